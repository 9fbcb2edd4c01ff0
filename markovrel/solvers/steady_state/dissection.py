"""An order of elimination that keeps a large chain sparse, and the cost of eliminating in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.support.compiled import kernel

_SMALLEST_PART = 12
_FLOPS_PER_SECOND = 1.5e9


@dataclass(frozen=True)
class Ordering:
    order: np.ndarray  # the states, first eliminated first
    links: Any  # who is joined to whom in either direction, numbered by ``order``
    parents: np.ndarray  # the elimination tree
    counts: np.ndarray  # for each state, the later ones that it is joined to when its turn comes

    @property
    def fill(self) -> int:
        return int(self.counts.sum())

    @property
    def seconds(self) -> float:
        """A rough forecast of one factorisation."""
        return float(np.square(self.counts, dtype=float).sum() + 20 * self.fill) / _FLOPS_PER_SECOND


def order_states(edges: Edges, max_fill: int, last: int | None = None) -> Ordering | None:
    """Nested dissection by the levels of a breadth-first search (George and Liu, 1978).

    None if the factors would have more than ``max_fill`` entries each.
    """
    links = edges.sparse(np.ones(int(edges.codes.max(initial=0)) + 1, dtype=bool))
    links = (links + links.T).tocsr()
    degrees = np.diff(links.indptr)
    # A hub, such as the target of a common-cause failure, would make every level a neighbour of every other.
    is_hub = degrees > max(30, 10 * degrees.mean())
    is_hub[[] if last is None else [last]] = True
    hubs = np.flatnonzero(is_hub)
    order = np.concatenate([np.flatnonzero(~is_hub), hubs[hubs != last], hubs[hubs == last]]).astype(np.int32)
    starts, neighbours = links.indptr.astype(np.int64), links.indices.astype(np.int32, copy=False)
    if not _dissect(starts, neighbours, order, len(order) - len(hubs), max_fill):
        return None
    links = links[order][:, order]
    links.indptr, links.indices = links.indptr.astype(np.int32), links.indices.astype(np.int32)
    parents, counts = np.full(len(order), -1, dtype=np.int32), np.zeros(len(order), dtype=np.int64)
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
    """Put the states that share the root's mark and are joined to it into ``queue[at:]``, and raise their mark."""
    mark, end = marks[root], at + 1
    queue[at], levels[root], marks[root] = root, 0, mark + 1
    while at < end:
        state = queue[at]
        at += 1
        for edge in range(starts[state], starts[state + 1]):
            other = neighbours[edge]
            if marks[other] == mark:
                queue[end], levels[other], marks[other] = other, levels[state] + 1, mark + 1
                end += 1
    return end


@kernel()
def _dissect(starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, count: int, max_fill: int) -> bool:
    size = len(order)
    marks, levels, queue = np.zeros(size, np.int64), np.zeros(size, np.int32), np.zeros(size, np.int32)
    pending = np.zeros((size // _SMALLEST_PART + 2, 2), np.int64)
    pending[0, 1], waiting, mark, fill = count, 1, 0, 0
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
                for j in range(high - 1, low - 1, -1):  # the middle level goes last, and parts the rest
                    if levels[queue[j]] == level:
                        end -= 1
                        queue[j], queue[end] = queue[end], queue[j]
                fill += (high - end) ** 2 // 2
                if fill > max_fill:
                    return False
                if end - low > _SMALLEST_PART and level > 0:
                    pending[waiting, 0], pending[waiting, 1] = low, end
                    waiting += 1
            low = high
        for i in range(first, last):
            order[i] = queue[i]
    return True


@kernel()
def trace_fill(
    starts: np.ndarray, neighbours: np.ndarray, parents: np.ndarray, slots: np.ndarray, later: np.ndarray, max_fill: int
) -> bool:
    """Walk the elimination tree. Count each state's later neighbours in ``slots``, and list them if there is room."""
    visited, fill = np.full(len(parents), -1, np.int32), 0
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
