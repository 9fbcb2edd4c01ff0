"""The steady state of a chain whose elimination would fill the memory.

Method: Gauss-Seidel sweeps (Stewart, Introduction to the Numerical Solution of Markov Chains, chapter 3), with
slow modes removed by ``aggregation``.

Accuracy: a sweep subtracts nothing. The bound on the relative error of every entry comes from ``aggregation``.
"""

import numpy as np

from markovrel.model.chain import Edges
from markovrel.solvers.estimate import EPS, Wide
from markovrel.solvers.inflow import exit_rates, gather, inflow_of
from markovrel.solvers.steady_state.aggregation import NEGLIGIBLE_SHARE, FixedPoint, balancing_factors, basins
from markovrel.support.compiled import kernel

_FAST = 1e-3  # the share of its state's exit rate from which a move counts as fast
_MOST_BLOCKS = 1000
_SECONDS_PER_EDGE = 1.5e-9


class GaussSeidel:
    """Sweeps over an irreducible chain."""

    rounding = 4 * EPS

    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        self._edges, self._values = edges, values
        self._inflow, self._exits = inflow_of(edges, len(values)), exit_rates(edges, values)
        self._crossing: tuple[np.ndarray, Edges] | None = None
        start = np.zeros(edges.size)
        start[0] = 1
        self._search = FixedPoint(self, start, "Gauss-Seidel")

    def steady_state(self, rtol: float, seconds: float) -> tuple[np.ndarray, float]:
        """The distribution and its relative error. ``seconds`` is a forecast of work; a later call goes on."""
        sweeps = seconds / (_SECONDS_PER_EDGE * (len(self._edges) + 3 * self._edges.size) + 2e-5)
        error = self._search.refine(rtol, max(200, int(sweeps)))
        return self._search.vector.astype(Wide), error + 1000 * EPS

    def step(self, vector: np.ndarray, damping: float, held: np.ndarray) -> float:
        inflow, exits, own = self._inflow, self._exits, self._exits[held]
        exits[held] = 0
        change = _sweep(inflow.starts, inflow.sources, inflow.codes, self._values, exits, vector, damping)
        exits[held] = own
        return change

    def block_factors(self, vector: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        if self._crossing is None or self._crossing[0] is not blocks:
            self._crossing = blocks, self._edges.where(self._edges.spread(blocks) != blocks[self._edges.targets])
        edges, count = self._crossing[1], int(blocks.max()) + 1
        pairs = edges.spread(blocks).astype(np.int64) * count + blocks[edges.targets]
        flows = np.bincount(pairs, edges.spread(vector) * self._values[edges.codes])
        used = np.flatnonzero(flows)
        return balancing_factors(count, used // count, used % count, flows[used])

    def nearly_closed_blocks(self) -> np.ndarray:
        fast = self._edges.where(self._values[self._edges.codes] >= _FAST * self._edges.spread(self._exits))
        return basins(fast.sparse(np.ones(len(self._values), dtype=bool)), _MOST_BLOCKS)


@kernel(fastmath={"contract"})
def _sweep(
    starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    exits: np.ndarray,
    vector: np.ndarray,
    keep: float,
) -> float:
    """One sweep, with state 0 last. Return the spread of the change. A state with no exit rate is held."""
    size, least, most = len(vector), np.inf, 0.0
    for turn in range(1, size + 1):
        state = np.uint64(turn if turn < size else 0)
        low, high = np.uint64(starts[state]), np.uint64(starts[state + np.uint64(1)])
        inflow = gather(sources, codes, values, vector, low, high)
        old = vector[state]
        new = keep * old + (1 - keep) * inflow / exits[state] if exits[state] > 0 else old
        vector[state] = new if new > 1e-305 else 0.0
        if new > NEGLIGIBLE_SHARE or old > NEGLIGIBLE_SHARE:
            factor = new / max(old, 1e-300)
            least, most = min(least, factor), max(most, factor)
    return 1 - least / most if most > 0 else 0.0
