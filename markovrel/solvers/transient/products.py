"""The steps of uniformization on a large chain: compiled sparse products, shared among threads."""

from functools import partial

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.solvers.inflow import exit_rates, gather, inflow_of
from markovrel.support.compiled import kernel, meet
from markovrel.support.threads import in_threads, thread_count

_NEGLIGIBLE = 1e-305  # less counts as 0, which keeps the front of the distribution short and free of subnormals
_EDGES_FOR_THREADS = 40_000


class CompiledProducts:
    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        self.exits, self._inflow = exit_rates(edges, values), inflow_of(edges, len(values))
        self._threads = min(thread_count(), 1 + len(edges) // _EDGES_FOR_THREADS)

    def take(self, step: tuple[np.ndarray, np.ndarray], state: list[np.ndarray], *readers: np.ndarray) -> np.ndarray:
        inflow, (vectors, counters), (weights, mix, sums) = self._inflow, state, readers
        matrix = inflow.starts, inflow.sources, inflow.codes, *step
        shares, arrivals = np.zeros((self._threads, len(mix), len(weights))), np.zeros(1, dtype=np.int64)
        work = partial(_steps, matrix, inflow.reach, vectors, counters, weights, shares, mix, sums, arrivals)
        in_threads(self._threads, work)
        return shares.sum(axis=0)


@kernel(fastmath={"reassoc", "contract"})
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel(fastmath={"contract"})
def _rows(
    matrix: tuple[np.ndarray, ...],
    now: np.ndarray,
    after: np.ndarray,
    bounds: tuple[int, int],
    weights: np.ndarray,
    seen: np.ndarray,
    mix: np.ndarray,
    sums: np.ndarray,
) -> None:
    starts, sources, codes, table, stay = matrix
    first, last = bounds
    for column in range(len(weights)):
        seen[column] = _dot(weights[column, first:last], now[first:last])
    for row in range(len(sums)):
        share, total, part = mix[row], sums[row, first:last], now[first:last]
        for i in range(len(part) if share > 0 else 0):
            total[i] += share * part[i]
    for state in range(np.uint64(first), np.uint64(last)):
        # What stays is added last, or a full state would swallow each small inflow.
        low, high = np.uint64(starts[state]), np.uint64(starts[state + np.uint64(1)])
        mass = gather(sources, codes, table, now, low, high) + stay[state] * now[state]
        after[state] = mass if mass >= _NEGLIGIBLE else 0.0


@kernel(inline="always")
def _share_begins(starts: np.ndarray, active: int, part: int, parts: int) -> int:
    """The first state of one thread's part. A state costs about as much as three edges."""
    low, high = active * 0, active
    while low < high:
        middle = (low + high) // 2
        if (starts[middle] + 3 * middle) * parts < (starts[active] + 3 * active) * part:
            low = middle + 1
        else:
            high = middle
    return low


@kernel()
def _steps(
    matrix: tuple[np.ndarray, ...],
    reach: np.ndarray,
    vectors: np.ndarray,
    counters: np.ndarray,
    weights: np.ndarray,
    seen: np.ndarray,
    mix: np.ndarray,
    sums: np.ndarray,
    arrivals: np.ndarray,
    part: int,
) -> None:
    """One thread's part of some steps; ``seen`` has a table for each thread.

    ``counters`` holds the number of steps so far, and one past the last state that has had any mass.
    """
    starts, parts, taken, front = matrix[0], len(seen), counters[0], counters[1]
    for step in range(len(mix)):
        now, after = vectors[taken % 2], vectors[1 - taken % 2]
        active = np.int64(reach[front - 1])
        bounds = _share_begins(starts, active, part, parts), _share_begins(starts, active, part + 1, parts)
        _rows(matrix, now, after, bounds, weights, seen[part, step], mix[step], sums)
        meet(arrivals, parts * (step + 1))
        while active > front and after[active - 1] == 0:
            active -= 1
        taken, front = taken + 1, active
    if part == 0:
        counters[0], counters[1] = taken, front
