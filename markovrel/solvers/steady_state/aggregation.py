"""The fixed point of an iteration that never subtracts, with a bound on its error that no slow mode escapes.

Iterates look settled long before weakly joined parts of a chain hold their true shares. So the error is
bounded as the last change times the number of steps in which every state feels an *anchor* state. A part
that hardly feels any anchor becomes a block with an anchor of its own, and the shares of the blocks are
solved for exactly: aggregation and disaggregation (Koury, McAllister and Stewart, SIAM J. Alg. Disc.
Meth. 5(2), 1984). The bound is relative, and holds for every entry above 1e-280.
"""

import math
from typing import Any, Protocol

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.chains.connectivity import closed_classes, components
from markovrel.solvers.steady_state.elimination import steady_state_gth
from markovrel.solvers.steady_state.limiting_distribution import restricted
from markovrel.support import progress

NEGLIGIBLE_SHARE = 1e-280
_WINDOW = 8
_MOST_SPLITS = 24


class Iteration(Protocol):
    """A linear map with no negative entry, whose fixed point is the steady state."""

    rounding: float  # the relative error of one step

    def step(self, vector: np.ndarray, damping: float, held: np.ndarray) -> float:
        """Apply it in place, but not to the ``held`` states, keeping a share of the old vector. Return ``spread``."""

    def block_factors(self, vector: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """The factor on each block that balances the flows between them."""

    def nearly_closed_blocks(self) -> np.ndarray:
        """A first guess from the sizes of the rates: a block for each state, numbered from 0."""


def spread(before: np.ndarray, after: np.ndarray) -> float:
    """How far two vectors are from being proportional."""
    matters = np.maximum(before, after) > NEGLIGIBLE_SHARE
    factors = after[matters] / np.maximum(before[matters], 1e-300)
    return float(1 - factors.min() / factors.max())


def basins(fast: Any, most: int) -> np.ndarray:
    """For each state, the nearest closed class of a graph of fast moves; all 0 if there are more than ``most``."""
    from scipy.sparse.csgraph import dijkstra

    labels, closed = components(fast)
    if not 1 < closed.sum() <= most:
        return np.zeros(len(labels), dtype=np.int32)
    nearest = dijkstra(
        fast.T, indices=np.flatnonzero(closed[labels]), unweighted=True, min_only=True, return_predecessors=True
    )[2]
    return np.unique(labels[nearest], return_inverse=True)[1].astype(np.int32)


class FixedPoint:
    """Improves ``vector`` in place, over one call of ``refine`` or several."""

    def __init__(self, iteration: Iteration, vector: np.ndarray, task: str) -> None:
        self._iteration, self.vector, self._task = iteration, vector, task
        self._blocks = np.zeros(len(vector), dtype=np.int32)
        self._count, self._splits, self._taken, self._damping = 1, 0, 0, 0.0

    def refine(self, rtol: float, steps: int) -> float:
        """The relative error that is reached, after about so many steps at most."""
        self._last = self._taken + steps
        patience, error = 4 * _WINDOW, math.inf
        while self._taken < self._last:
            began = self._taken
            change, estimate = self._converge(patience, most_error=rtol / 20)
            felt, reach = self._reach_of_anchors(max(patience, self._taken - began))
            if self._split(felt):
                continue
            if estimate > 1000 * change and felt.min() > 0.1:
                self._damping = 0.2  # the iterates go round in a cycle, which this ends
            factor = 2 * reach * min(self._count, 4)
            if estimate <= rtol / 20 and math.isfinite(reach):
                change, estimate = self._converge(self._last, most_change=rtol / 2 / factor)
            error = max(factor * (change + self._iteration.rounding), estimate if self._count > 1 else 0)
            if error <= rtol or (change <= self._iteration.rounding and felt.min() > 0.1):
                break
            patience *= 4
        return error

    def _step(self, vector: np.ndarray, held: np.ndarray) -> float:
        progress.report(self._task, self._taken)
        self._taken += 1
        return self._iteration.step(vector, self._damping, held)

    def _converge(self, patience: int, *, most_error: float = 0, most_change: float = 0) -> tuple[float, float]:
        """The last change, and the error that its rate of decline suggests. It stops early if that is slow."""
        changes: list[float] = []
        estimate = math.inf
        while True:
            change = self._step(self.vector, np.zeros(0, dtype=int))
            if self._count > 1:
                factors = self._iteration.block_factors(self.vector, self._blocks)
                self.vector *= factors.take(self._blocks, mode="clip")
                change += 1 - factors.min() / factors.max()
            self.vector *= 1 / self.vector.sum()
            changes.append(change)
            if change <= max(most_change, self._iteration.rounding * min(self._count, 4)):
                return change, 10 * change
            if len(changes) > _WINDOW:
                ratio = max((change / changes[-1 - _WINDOW]) ** (1 / _WINDOW), change / changes[-2])
                estimate = 3 * change / (1 - ratio) if ratio < 1 else math.inf
            is_stalled = len(changes) >= min(patience, 400) and change > changes[len(changes) // 2] / 2
            if estimate <= most_error or is_stalled or self._taken >= self._last:
                return change, estimate

    def _reach_of_anchors(self, most_steps: int) -> tuple[np.ndarray, float]:
        """The part of each state's mass that has come from an anchor, and a bound on the steps since it did."""
        matters = self.vector > NEGLIGIBLE_SHARE
        heaviest = np.zeros(self._count)
        np.maximum.at(heaviest, self._blocks, self.vector)
        candidates = np.flatnonzero(self.vector == heaviest[self._blocks])
        anchors = candidates[np.unique(self._blocks[candidates], return_index=True)[1]]
        arrived, felt, reach = np.zeros(len(self.vector)), np.ones(len(self.vector)), math.inf
        arrived[anchors] = self.vector[anchors]
        for step in range(1, most_steps + 1):
            self._step(arrived, anchors)
            if step & (step - 1) == 0 or step % 16 == 0 or step == most_steps:
                np.divide(arrived, self.vector, out=felt, where=matters)
                least = float(felt.min())
                reach = min(reach, (step + 1) / least) if least > 0 else reach
                if least > 0.1:
                    break
        return felt, reach

    def _split(self, felt: np.ndarray) -> bool:
        """Give a block of their own to the states that feel the anchors far less than the others do."""
        is_remote = felt < 0.5 * float(np.quantile(felt[self.vector > 1e-3 * self.vector.max()], 0.9))
        is_remote &= felt.min() < 0.01 * felt[~is_remote].min(initial=1)
        if not is_remote.any() or self._splits >= _MOST_SPLITS:
            return False
        guess = self._iteration.nearly_closed_blocks() if not self._splits else self._blocks
        self._splits += 1
        blocks = guess if guess.max() >= self._count else np.where(is_remote, self._count, self._blocks)
        self._blocks = np.unique(blocks, return_inverse=True)[1].astype(np.int32)
        self._count = int(self._blocks.max()) + 1
        return True


def balancing_factors(count: int, sources: np.ndarray, targets: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """The factors on some blocks at which the flows between them balance; 1 where that says nothing yet."""

    is_used = (flows > 0) & (sources != targets)
    edges = Edges.from_lists(count, sources[is_used], targets[is_used], np.arange(is_used.sum()), ())
    _, classes = closed_classes(edges.sparse(np.ones(len(edges), dtype=bool)), np.arange(count))
    factors = np.ones(count)
    for members in (members for members in classes if len(members) > 1):
        weights = steady_state_gth(restricted(edges, members, -1), flows[is_used])[0]
        factors[members] = np.maximum(weights / weights.max(), 1e-290)
    return factors
