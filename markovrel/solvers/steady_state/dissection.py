"""Finds an order of elimination with little fill-in, and forecasts the cost of eliminating in it.

Method: nested dissection of the symmetrised graph, with the middle level of a breadth-first search as the separator
(George and Liu, 1978). A symbolic factorisation then gives the elimination tree and the fill-in.

Accuracy: the count of the fill-in is exact for the symmetrised graph. The order affects only the cost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.support.compiled import kernel

_SMALLEST_PART = 12  # a part with no more states than this is not dissected; empirical
_FLOPS_PER_SECOND = 1.5e9  # a nominal speed for the forecast; empirical


@dataclass(frozen=True)
class Ordering:
    """An order of elimination with its symbolic factorisation."""

    order: np.ndarray  # the states, first eliminated first
    links: Any  # the symmetrised adjacency matrix, numbered by ``order``
    parents: np.ndarray  # the elimination tree
    counts: np.ndarray  # for each state, the later ones that it is joined to when its turn comes

    @property
    def fill(self) -> int:
        return int(self.counts.sum())

    @property
    def seconds(self) -> float:
        """A rough forecast of the time that one factorisation takes."""
        return float(np.square(self.counts, dtype=float).sum() + 20 * self.fill) / _FLOPS_PER_SECOND


def order_states(edges: Edges, max_fill: int, last: int | None = None) -> Ordering | None:
    """Return a nested dissection order, or None if each factor would have more than ``max_fill`` entries.

    The state ``last``, if it is given, is eliminated last.
    """
    links = edges.sparse(np.ones(int(edges.codes.max(initial=0)) + 1, dtype=bool))
    links = (links + links.T).tocsr()
    degrees = np.diff(links.indptr)
    # A hub, such as the target of a common-cause failure, would make every level a neighbour of every other.
    is_hub = degrees > max(30, 10 * degrees.mean())
    if last is not None:
        is_hub[last] = True
    hubs = np.flatnonzero(is_hub)
    order = np.concatenate([np.flatnonzero(~is_hub), hubs[hubs != last], hubs[hubs == last]]).astype(np.int32)
    starts = links.indptr.astype(np.int64)
    neighbours = links.indices.astype(np.int32, copy=False)
    if not _dissect(starts, neighbours, order, len(order) - len(hubs), max_fill):
        return None
    links = links[order][:, order]
    links.indptr = links.indptr.astype(np.int32)
    links.indices = links.indices.astype(np.int32)
    parents = np.full(len(order), -1, dtype=np.int32)
    counts = np.zeros(len(order), dtype=np.int64)
    nothing = np.zeros(0, dtype=np.uint32)
    fits = trace_fill(links.indptr, links.indices, parents, counts, nothing, max_fill)
    return Ordering(order, links, parents, counts) if fits else None


@kernel()
def _search(
    starts: np.ndarray,
    neighbours: np.ndarray,
    root: int,
    marks: np.ndarray,
    queue: np.ndarray,
    at: int,
    levels: np.ndarray,
) -> int:
    """Search breadth first from ``root`` through the states that share its mark, and raise their marks by 1.

    The states go into ``queue`` from position ``at`` on. Return the position after the last.
    """
    mark = marks[root]
    end = at + 1
    queue[at] = root
    levels[root] = 0
    marks[root] = mark + 1
    while at < end:
        state = queue[at]
        at += 1
        for edge in range(starts[state], starts[state + 1]):
            other = neighbours[edge]
            if marks[other] == mark:
                queue[end] = other
                levels[other] = levels[state] + 1
                marks[other] = mark + 1
                end += 1
    return end


@kernel()
def _dissect(starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, count: int, max_fill: int) -> bool:
    """Reorder the first ``count`` states of ``order`` in place. Return False once the fill-in passes ``max_fill``."""
    size = len(order)
    marks = np.zeros(size, np.int64)
    levels = np.zeros(size, np.int32)
    queue = np.zeros(size, np.int32)
    pending = np.zeros((size // _SMALLEST_PART + 2, 2), np.int64)
    pending[0, 1] = count
    waiting = 1
    mark = 0
    fill = 0
    while waiting:
        waiting -= 1
        first, last = pending[waiting, 0], pending[waiting, 1]
        mark += 3
        for i in range(first, last):
            marks[order[i]] = mark
        low = first
        for i in range(first, last):
            if marks[order[i]] != mark:
                continue
            high = _search(starts, neighbours, np.int64(order[i]), marks, queue, low, levels)
            if high - low > _SMALLEST_PART:
                _search(starts, neighbours, np.int64(queue[high - 1]), marks, queue, low, levels)
                level = min(levels[queue[(low + high) // 2]], levels[queue[high - 1]] - 1)
                end = high
                for j in range(high - 1, low - 1, -1):  # the middle level is the separator, and goes last
                    if levels[queue[j]] == level:
                        end -= 1
                        queue[j], queue[end] = queue[end], queue[j]
                fill += (high - end) ** 2 // 2
                if fill > max_fill:
                    return False
                if end - low > _SMALLEST_PART and level > 0:
                    pending[waiting, 0] = low
                    pending[waiting, 1] = end
                    waiting += 1
            low = high
        for i in range(first, last):
            order[i] = queue[i]
    return True


@kernel()
def trace_fill(
    starts: np.ndarray, neighbours: np.ndarray, parents: np.ndarray, slots: np.ndarray, later: np.ndarray, max_fill: int
) -> bool:
    """Do the symbolic factorisation, and return whether the fill-in stays within ``max_fill``.

    It builds the elimination tree in ``parents``, and advances a state's entry of ``slots`` for each of its later
    neighbours. Unless ``later`` is empty, it also lists the neighbours there.
    """
    visited = np.full(len(parents), -1, np.int32)
    fill = 0
    for state in range(len(parents)):
        visited[state] = state
        for edge in range(starts[state], starts[state + 1]):
            other = neighbours[edge]
            while other < state and visited[other] != state:
                visited[other] = state
                if parents[other] < 0:
                    parents[other] = state
                if len(later):
                    later[slots[other]] = state
                slots[other] += 1
                fill += 1
                other = parents[other]
        if fill > max_fill:
            return False
    return True
