"""The steady state of a chain whose elimination would fill the memory.

Method: Gauss-Seidel sweeps (Stewart, Introduction to the Numerical Solution of Markov Chains, chapter 3), with
slow modes removed by ``aggregation``.

Accuracy: a sweep subtracts nothing. The bound on the relative error of every entry comes from ``aggregation``.
"""

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.questions.estimate import EPS, Wide
from markovrel.solvers.inflow import exit_rates, gather, inflow_of
from markovrel.solvers.steady_state.aggregation import NEGLIGIBLE_SHARE, FixedPoint, balancing_factors, basins
from markovrel.support.compiled import kernel

_FAST = 1e-3  # the share of its state's exit rate from which a move counts as fast
_MOST_BLOCKS = 1000
_LEAST_SWEEPS = 128
_SECONDS_PER_EDGE = 1.5e-9


class GaussSeidel:
    """Sweeps over an irreducible chain."""

    rounding = 4 * EPS

    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        self._edges, self._values = edges, values
        self._inflow, self._exits = inflow_of(edges, len(values)), exit_rates(edges, values)
        self._crossing: tuple[np.ndarray, ...] | None = None
        self._swept: np.ndarray | None = None
        self._is_awake = np.ones(edges.size, dtype=bool)
        start = np.zeros(edges.size)
        start[0] = 1
        self._search = FixedPoint(self, start, "Gauss-Seidel")

    def steady_state(self, rtol: float, seconds: float) -> tuple[np.ndarray, float]:
        """The distribution and its relative error. ``seconds`` is a forecast of work; a later call goes on."""
        sweeps = seconds / (_SECONDS_PER_EDGE * (len(self._edges) + 3 * self._edges.size) + 2e-5)
        error = self._search.refine(rtol, max(_LEAST_SWEEPS, int(sweeps)))
        return self._search.vector.astype(Wide), error + 1000 * EPS

    def step(self, vector: np.ndarray, damping: float, held: np.ndarray) -> float:
        inflow, exits, own = self._inflow, self._exits, self._exits[held]
        exits[held] = 0
        if vector is not self._swept:
            self._swept, self._is_awake[:] = vector, True
        matrix, ahead = (inflow.starts, inflow.sources, inflow.codes), (self._edges.starts, self._edges.targets)
        change = _sweep(*matrix, *ahead, self._is_awake, self._values, exits, vector, damping)
        exits[held] = own
        return change

    def block_factors(self, vector: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        if self._crossing is None or self._crossing[0] is not blocks:
            edges = self._edges.where(self._edges.spread(blocks) != blocks[self._edges.targets])
            sources, count = edges.spread(np.arange(edges.size)), np.int64(blocks.max()) + 1
            pairs, kinds = np.unique(blocks[sources] * count + blocks[edges.targets], return_inverse=True)
            self._crossing = blocks, sources, self._values[edges.codes], kinds, np.array(np.divmod(pairs, count))
        _, sources, rates, kinds, (left, right) = self._crossing
        return balancing_factors(int(blocks.max()) + 1, left, right, np.bincount(kinds, vector[sources] * rates))

    def nearly_closed_blocks(self) -> np.ndarray:
        fast = self._edges.where(self._values[self._edges.codes] >= _FAST * self._edges.spread(self._exits))
        return basins(fast.sparse(np.ones(len(self._values), dtype=bool)), _MOST_BLOCKS)


@kernel(_nrt=False, fastmath={"contract"})
def _sweep(
    starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    out_starts: np.ndarray,
    targets: np.ndarray,
    is_awake: np.ndarray,
    values: np.ndarray,
    exits: np.ndarray,
    vector: np.ndarray,
    keep: float,
) -> float:
    """One sweep, with state 0 last. Return the spread of the change. A state with no exit rate is held.

    Under a strong drift most shares underflow. An empty state with empty sources sleeps until one of them fills.
    """
    size, least, most = len(vector), np.inf, 0.0
    for turn in range(1, size + 1):
        state = np.uint64(turn if turn < size else 0)
        if not is_awake[state]:
            continue
        low, high = np.uint64(starts[state]), np.uint64(starts[state + np.uint64(1)])
        inflow = gather(sources, codes, values, vector, low, high)
        old = vector[state]
        new = keep * old + (1 - keep) * inflow / exits[state] if exits[state] > 0 else old
        vector[state] = new if new > 1e-305 else 0.0
        if old == 0 and new > 1e-305:
            for edge in range(out_starts[state], out_starts[state + np.uint64(1)]):
                is_awake[targets[edge]] = True
        elif old == 0 and inflow == 0:
            is_awake[state] = False
            for link in range(low, high):
                is_awake[state] |= vector[sources[link]] > 0
        if new > NEGLIGIBLE_SHARE or old > NEGLIGIBLE_SHARE:
            factor = new / max(old, 1e-300)
            least, most = min(least, factor), max(most, factor)
    return 1 - least / most if most > 0 else 0.0
