"""Sparse LU factors of a generator, for its steady state and for implicit steps.

Method: elimination in which each pivot is the sum of what leaves its state (Grassmann, Taksar and Heyman,
Oper. Res. 33(5), 1985), in the order that ``dissection`` gives.

Accuracy: nothing is subtracted, so every entry above 1e-300 keeps its relative accuracy, whatever the stiffness.
"""

import math

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.questions.estimate import EPS, Wide
from markovrel.solvers.inflow import add_compensated
from markovrel.solvers.steady_state.dissection import Ordering, order_states, trace_fill
from markovrel.support import progress
from markovrel.support.compiled import kernel
from markovrel.support.diagnostics import NoAnswer

_WORK_BETWEEN_REPORTS = 200_000_000  # multiplications between two reports of progress; empirical
_NEGLIGIBLE = 1e-305  # less counts as 0, since arithmetic on subnormal numbers is many times slower
# Relative to the least rate; a smaller pivot shows that the last state is too unlikely; empirical.
_SMALLEST_PIVOT = 1e-250
_LONGEST_SUM = 2048  # a state that collects more terms than this is a hub, and is summed in parts; empirical


class Factors:
    """The LU factors of (shift − Q), numbered by ``ordering.order``."""

    def __init__(self, edges: Edges, values: np.ndarray, ordering: Ordering, shift: float) -> None:
        order = ordering.order
        links = ordering.links
        size = edges.size
        starts = np.concatenate([[0], np.cumsum(ordering.counts)])
        later = np.zeros(max(1, starts[-1]), dtype=np.uint32)
        trace_fill(links.indptr, links.indices, ordering.parents, starts[:-1].copy(), later, ordering.fill)
        self.pivots = np.zeros(size)
        self._parts = starts, later, np.zeros(len(later)), np.zeros(len(later)), self.pivots
        rates = edges.sparse(values)[order][:, order]
        given = rates.indptr.astype(np.int32), rates.indices.astype(np.int32), rates.data
        tree = links.indptr, links.indices, ordering.parents
        leaks = np.full(size, shift)
        slots = starts[:-1].copy()
        done = 0
        terms = np.zeros(size, dtype=np.int32)
        scratch = np.zeros(size), np.zeros(size + 1), np.full(size, -1, np.int32), np.zeros(size, np.int32)
        while done < size:
            progress.report("elimination", done, size)
            done = _eliminate(given, tree, self._parts, leaks, slots, terms, scratch, done)
        self._hubs = np.flatnonzero(terms > _LONGEST_SUM)
        self._most_terms = int(terms.max())

    def rounding(self, solves: int) -> float:
        """Return the relative error after so many solves in a row."""
        return EPS * (solves * (100 + min(self._most_terms, _LONGEST_SUM) / 4) + self._most_terms)

    def solve_left(self, row: np.ndarray) -> np.ndarray:
        """Return the x with x (shift − Q) = row."""
        starts, later, upper, lower, pivots = self._parts
        result = row.copy()
        _scatter(starts, later, upper, pivots, self._hubs, result)
        result /= pivots
        _gather(starts, later, lower, result)
        return result

    def null_vector(self) -> np.ndarray:
        """Return the x with xQ = 0 whose last entry is 1. The shift must be 0."""
        starts, later, _, lower, _ = self._parts
        result = np.zeros(len(self.pivots))
        result[-1] = 1
        _gather(starts, later, lower, result)
        return result


def steady_state_sparse(edges: Edges, values: np.ndarray, ordering: Ordering) -> tuple[np.ndarray, float]:
    """Return the steady state and its relative error.

    The solution is found relative to the last state of the order. If that state is so unlikely that the others
    overflow, a likelier one is put last and the chain is factored again.
    """
    for _ in range(40):
        factors = Factors(edges, values, ordering, 0.0)
        weights = factors.null_vector()
        traps = np.flatnonzero(~(factors.pivots[:-1] > _SMALLEST_PIVOT * values[values > 0].min()))
        if not len(traps) and weights.max() < 1e290:
            distribution = np.zeros(edges.size, dtype=Wide)
            distribution[ordering.order] = weights
            return distribution / distribution.sum(), EPS * (100 + min(4 * edges.size, 400 * math.sqrt(edges.size)))
        likelier = traps[0] if len(traps) else np.argmax(np.nan_to_num(weights))
        again = order_states(edges, 4 * ordering.fill + 10 * edges.size, int(ordering.order[likelier]))
        if again is None:
            break
        ordering = again
    raise NoAnswer("the long-run probabilities of this chain span more than double precision can hold")


@kernel(fastmath={"contract"})
def _add_row(work: np.ndarray, share: float, later: np.ndarray, rates: np.ndarray) -> None:
    """Add a multiple of a sparse row to a dense one."""
    count = len(later)
    if count > 16 and later[count - 1] - later[0] == count - 1:  # a dense run needs no indices
        run = work[later[0] : later[count - 1] + 1]
        for i in range(count):
            run[i] += share * rates[i]
    else:
        for i in range(count):
            work[later[i]] += share * rates[i]


@kernel(inline="always")
def _row_pattern(tree: tuple[np.ndarray, ...], state: int, visited: np.ndarray, path: np.ndarray) -> int:
    """List the columns of this state's row of L at the end of ``path``, and return where the list begins."""
    link_starts, neighbours, parents = tree
    top = len(parents)
    for edge in range(link_starts[state], link_starts[state + 1]):
        other = neighbours[edge]
        length = 0
        while other < state and visited[other] != state:
            visited[other], path[length] = state, other
            other = parents[other]
            length = length + 1
        for i in range(length - 1, -1, -1):  # each state must come before its ancestors in the tree
            top -= 1
            path[top] = path[i]
    return top


@kernel(_nrt=False, fastmath={"contract"})
def _eliminate(
    given: tuple[np.ndarray, ...],
    tree: tuple[np.ndarray, ...],
    parts: tuple[np.ndarray, ...],
    leaks: np.ndarray,
    slots: np.ndarray,
    terms: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    first: int,
) -> int:
    """Compute rows of L and U from ``first`` on, until it is time to report progress. Return the next row.

    A state's *leak* is its rate out of the matrix, which starts as the shift. Its pivot is the leak plus its row of U,
    so nothing is subtracted.
    """
    row_starts, targets, rates = given
    parents = tree[2]
    starts, later, upper, lower, pivots = parts
    size = len(pivots)
    spent = 0
    work, dense, visited, path = scratch
    for state in range(first, size):
        if spent > _WORK_BETWEEN_REPORTS:
            return state
        for edge in range(row_starts[state], row_starts[state + 1]):
            work[targets[edge]] += rates[edge]
        top = _row_pattern(tree, state, visited, path)
        terms[state] = size - top
        leak = leaks[state]
        excess = 0.0
        while top < size:
            # States in a row with the same later neighbours, a supernode, are added up in a dense array.
            head = np.int64(path[top])
            count = 1
            low = starts[head]
            width = starts[head + 1] - starts[head]
            while top + count < size and path[top + count] == head + count == parents[head + count - 1]:
                if starts[head + count + 1] - starts[head + count] != width - count:
                    break
                count += 1
            dense[0] = work[head]
            work[head] = 0.0
            top = top + count
            is_used = False
            for i in range(1, count):
                dense[i] = work[head + i]
                work[head + i] = 0.0
            for i in range(count):
                other = head + i
                share = dense[i] / pivots[other] if dense[i] > 0 else 0.0
                lower[slots[other]] = share
                slots[other] += 1
                if share > 0:
                    into = dense[i + 1 :]
                    row = upper[starts[other] : starts[other + 1]]
                    is_used = True
                    for j in range(len(row)):
                        into[j] += share * row[j]
                    leak, excess = add_compensated(leak, excess, share * leaks[other])
                    spent += len(row)
                dense[i] = 0.0
            sums = dense[count:]
            places = later[low + count - 1 : low + width]
            for j in range(len(places) if is_used else 0):
                work[places[j]] += sums[j]
                sums[j] = 0.0
        work[state] = 0.0
        leaks[state] = leak
        pivots[state] = leak
        for slot in range(starts[state], starts[state + 1]):
            upper[slot] = work[later[slot]]
            work[later[slot]] = 0.0
            pivots[state], excess = add_compensated(pivots[state], excess, upper[slot])
    return size


@kernel()
def _scatter(
    starts: np.ndarray, later: np.ndarray, entries: np.ndarray, pivots: np.ndarray, hubs: np.ndarray, vector: np.ndarray
) -> None:
    """Substitute forwards through U, in place.

    A hub's sum is set aside at intervals, or it would swallow the small terms that follow.
    """
    aside = np.zeros(len(hubs))
    passed = 0
    for state in range(len(vector)):
        if state % (_LONGEST_SUM // 2) == 0:
            for i in range(passed, len(hubs)):
                aside[i] += vector[hubs[i]]
                vector[hubs[i]] = 0.0
        if passed < len(hubs) and hubs[passed] == state:
            vector[state] = vector[state] + aside[passed]
            passed = passed + 1
        if abs(vector[state]) < _NEGLIGIBLE:
            vector[state] = 0.0
        else:
            low = starts[state]
            high = starts[state + 1]
            _add_row(vector, vector[state] / pivots[state], later[low:high], entries[low:high])


@kernel(_nrt=False, fastmath={"reassoc", "contract"})
def _gather(starts: np.ndarray, later: np.ndarray, entries: np.ndarray, vector: np.ndarray) -> None:
    """Substitute backwards through L, in place."""
    for state in range(len(vector) - 1, -1, -1):
        total = vector[state]
        for slot in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            total += entries[slot] * vector[later[slot]]
        vector[state] = 0.0 if abs(total) < _NEGLIGIBLE else total
