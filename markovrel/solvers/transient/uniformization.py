"""The transient distribution of a large chain, and its integral over time.

Method: uniformization (Jensen, 1953), a Poisson mixture of the steps of a discrete chain. It takes about
rate × time sparse products, shared among threads.

Accuracy: nothing is subtracted, and the sum stops only when its tail is small beside each answer. The
relative error is about three roundings for each step.
"""

import math
from functools import partial

import numpy as np

from markovrel.model.answer import Method
from markovrel.model.chain import Edges
from markovrel.solvers.estimate import EPS, Estimate, Wide, stack, with_error
from markovrel.solvers.inflow import exit_rates, gather, inflow_of
from markovrel.solvers.task import SolverResult, peaks
from markovrel.support import progress
from markovrel.support.compiled import kernel, meet
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.threads import in_threads, thread_count

_NEGLIGIBLE = 1e-305  # less counts as 0, which keeps the front of the distribution short and free of subnormals
_SCALE = 2.0**100  # on every vector, so that what counts as 0 lies far below the least answer
_FLOOR = max(Wide(_NEGLIGIBLE) / _SCALE, np.finfo(Wide).tiny)
_EDGES_FOR_THREADS = 40_000
_WORK_BETWEEN_REPORTS = 2e8


def steps_for(jumps: float, deviations: float = 7) -> int:
    return math.ceil(jumps + deviations * math.sqrt(jumps) + 2 * deviations)


def _poisson(mean: float) -> tuple[int, np.ndarray, np.ndarray]:
    """The first count that matters at all, the weights from there on, and the sum of those after each."""
    mode, width = int(mean), int(40 * math.sqrt(mean)) + 400
    first = max(0, mode - width)
    with np.errstate(under="ignore"):
        rising = np.cumprod(Wide(mean) / np.arange(mode + 1, mode + width, dtype=Wide))
        falling = np.cumprod(np.arange(mode, first, -1, dtype=Wide) / Wide(mean))
        weights = np.concatenate([falling[::-1], [1], rising])
        weights /= weights.sum()
    return first, weights, np.concatenate([np.cumsum(weights[:0:-1])[::-1], [0]])


def _mixture(mean: float, count: int) -> tuple[np.ndarray, np.ndarray, Wide, Wide]:
    """For the first ``count`` steps: their weights in the value and in the integral, and what each leaves out."""
    first, weights, tails = _poisson(mean)
    kept = max(0, min(count - first, len(weights)))
    point, integral = np.zeros(count, dtype=Wide), np.zeros(count, dtype=Wide)
    point[first : first + kept], integral[first : first + kept], integral[:first] = weights[:kept], tails[:kept], 1
    return point, integral, weights[kept:].sum(), tails[kept:].sum()


class Uniformization:
    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        exits = exit_rates(edges, values)
        # The margin keeps the chance of staying put from being a difference of nearly equal numbers.
        self.rate = 1.01 * float(exits.max()) or 1e-300
        self.size = edges.size
        self._threads = min(thread_count(), 1 + len(edges) // _EDGES_FOR_THREADS)
        self._inflow = inflow_of(edges, len(values))
        self._table, self._stay = values / self.rate, 1 - exits / self.rate
        self._steps_between_reports = max(1, min(100_000, int(_WORK_BETWEEN_REPORTS / (len(edges) + edges.size))))

    def rounding(self, steps: int) -> float:
        return EPS * (3 * steps + 10 * math.sqrt(self.size) + 100)

    def _run(
        self, state: list[np.ndarray], weights: np.ndarray, mix: np.ndarray, sums: np.ndarray, goal: float
    ) -> np.ndarray:
        """Take ``len(mix)`` steps. Return each step's observations, and add it to ``sums`` as ``mix`` says."""
        inflow, seen = self._inflow, np.zeros((len(mix), len(weights)))
        matrix = inflow.starts, inflow.sources, inflow.codes, self._table, self._stay
        vectors, counters = state
        for first in range(0, len(mix), self._steps_between_reports):
            progress.report("uniformization", int(counters[0]), goal)
            rows = slice(first, first + self._steps_between_reports)
            shares = np.zeros((self._threads, *seen[rows].shape))
            arrivals = np.zeros(1, dtype=np.int64)
            work = partial(_steps, matrix, inflow.reach, vectors, counters, weights, shares, mix[rows], sums, arrivals)
            in_threads(self._threads, work)
            seen[rows] = shares.sum(axis=0)
        return seen.astype(Wide) / _SCALE

    def steps(self, state: list[np.ndarray], weights: np.ndarray, count: int, goal: float = 0) -> np.ndarray:
        """Take some steps, and return what each row of ``weights`` reads before each."""
        return self._run(state, weights, np.zeros((count, 0)), np.zeros((0, self.size)), goal or count)

    def begin(self, start: np.ndarray) -> list[np.ndarray]:
        vectors = np.zeros((2, self.size))
        vectors[0] = start * _SCALE
        return [vectors, np.array([0, np.flatnonzero(vectors[0]).max(initial=0) + 1])]

    def distribution(self, state: list[np.ndarray]) -> np.ndarray:
        return state[0][state[1][0] % 2] / _SCALE

    def solve(
        self, start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool, rtol: float
    ) -> SolverResult:
        """Without weights, the whole distribution."""
        if self.rate * times.max() > 2e8:
            raise NoAnswer(
                f"uniformization would take {self.rate * times.max():.1e} steps here", hint="leave out --method"
            )
        if weights is not None:
            return self.transient(start, times, weights, integrate, rtol)
        rows = [self.advance(start, time, 40) for time in times]
        return SolverResult(Method.UNIFORMIZATION, stack([row[0] for row in rows]), stack([row[1] for row in rows]))

    def transient(
        self, start: np.ndarray, times: np.ndarray, weights: np.ndarray, integrate: bool, rtol: float
    ) -> SolverResult:
        """All times and columns from one pass, which ends when what is left out is small beside each answer."""
        jumps, peak = self.rate * times.max(), peaks(weights)
        state, seen = self.begin(start), np.zeros((0, weights.shape[1]), dtype=Wide)
        by_column = np.ascontiguousarray(weights.T)
        for deviations in (6.5, 8, 10, 12, 15, 19, 24, 30, 39, 60, 100, 200):
            count = steps_for(jumps, deviations)
            more = self.steps(state, by_column, count - len(seen), count)
            seen = np.vstack([seen, more])
            parts = [[], [], [], []]  # type: list[list[np.ndarray]]
            for time in times:
                own = min(count, steps_for(self.rate * time, 200))
                point, integral, point_rest, integral_rest = _mixture(self.rate * time, own)
                found = (
                    point @ seen[:own],
                    integral @ seen[:own] / self.rate,
                    point_rest * peak,
                    integral_rest * peak / self.rate,
                )
                for part, row in zip(parts, found):
                    part.append(row)
            points, integrals, point_rests, integral_rests = map(np.array, parts)
            floor = _FLOOR * self.size * count * peak
            is_enough = (point_rests <= rtol / 10 * points + floor).all()
            if is_enough and (
                not integrate or (integral_rests <= rtol / 10 * integrals + floor * times[:, None]).all()
            ):
                break
        relative = self.rounding(count)
        integral_found = with_error(integrals, relative, integral_rests + floor * times[:, None])
        return SolverResult(Method.UNIFORMIZATION, with_error(points, relative, point_rests + floor), integral_found)

    def advance(self, start: np.ndarray, time: float, deviations: float) -> tuple[Estimate, Estimate]:
        """The whole distribution after ``time``, and its integral."""
        count = steps_for(self.rate * time, deviations)
        point, integral, point_rest, integral_rest = _mixture(self.rate * time, count)
        mix, sums = np.column_stack([point, integral / self.rate]).astype(float), np.zeros((2, self.size))
        self._run(self.begin(start), np.zeros((0, self.size)), mix, sums, count)
        at_end, over_time = sums.astype(Wide) / _SCALE
        relative, floor = self.rounding(count), _FLOOR * self.size * count
        return with_error(at_end, relative, point_rest + floor), with_error(
            over_time, relative, integral_rest / self.rate + floor * time
        )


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
