"""The limiting distribution of any chain, reducible ones too, and the mean times until absorption.

Method: the closed classes come from the graph. Each has its own steady state, and one more steady state, of the
transient states with a restart, gives the chances of absorption and the mean times.

Accuracy: that of the steady-state solver. Every exact 0 and infinity comes from the graph, never from a threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from markovrel.model.chains.chain import Edges, add_up
from markovrel.model.chains.connectivity import adjacency, closed_classes, components
from markovrel.model.questions.estimate import EPS, Estimate, Wide, with_error
from markovrel.solvers.task import observe, peaks

# The long-run distribution of an irreducible chain, and its relative error.
SteadyState = Callable[[Edges, np.ndarray], tuple[np.ndarray, float]]


def is_nonzero(values: np.ndarray) -> np.ndarray:
    """Mark the entries that are not zero. A ball counts as zero only if it is exactly zero."""
    return ~np.asarray(values == 0, dtype=bool)


@dataclass(frozen=True)
class LimitingDistribution:
    """The limit of a chain from one initial distribution, with masks of its recurrent and transient states."""

    limit: np.ndarray
    occupancy: np.ndarray  # the mean time in each transient state
    recurrent: np.ndarray
    transient: np.ndarray
    relative: float  # the relative error of both vectors
    floor: Wide

    def _read(self, vector: np.ndarray, states: np.ndarray, weights: np.ndarray | None) -> Estimate:
        if vector.dtype == object:
            return Estimate(observe(vector, weights), None)
        peak = states if weights is None else peaks(weights[states])
        floor = self.floor * peak * max(1, vector.sum())
        return with_error(observe(vector, weights), self.relative + 4 * EPS, floor)

    def average(self, weights: np.ndarray | None) -> Estimate:
        """Return the long-run mean of each column of ``weights``; without weights, the limiting distribution."""
        return self._read(self.limit, self.recurrent, weights)

    def total(self, weights: np.ndarray) -> Estimate:
        """Return the integral of each column over all time; infinite if a closed class earns anything."""
        total = self._read(self.occupancy, self.transient, weights)
        if total.error is not None:
            total.error[~np.isfinite(total.value)] = np.inf  # an overflow is no proof of infinity
        is_infinite = is_nonzero(weights[self.recurrent]).any(axis=0)
        total.value[is_infinite] = np.inf
        if total.error is not None:
            total.error[is_infinite] = 0
        return total


def restricted(edges: Edges, states: np.ndarray, outside: int) -> Edges:
    """Return the edges that leave ``states``, renumbered in their order. All other states become ``outside``."""
    if len(states) == edges.size and outside < 0:
        return edges
    place = np.full(edges.size, outside, dtype=np.int32)
    first = 1 if outside == 0 else 0
    place[states] = np.arange(len(states)) + first
    counts = edges.starts[states + 1] - edges.starts[states]
    starts = np.concatenate([[0], np.cumsum(counts)])
    chosen = np.repeat(edges.starts[states] - starts[:-1], counts) + np.arange(starts[-1])
    return replace(edges, starts=starts, targets=place[edges.targets[chosen]], codes=edges.codes[chosen])


def occupancy_of(
    edges: Edges, values: np.ndarray, start: np.ndarray, states: np.ndarray, balance: SteadyState
) -> tuple[np.ndarray, float]:
    """Return the mean time in each of ``states`` before they are left for good.

    A restart state, entered on leaving and left as ``start`` says, makes this a long-run distribution.
    That also lets an iteration converge as fast as the chain mixes, however rare failure is.
    """
    inner = restricted(edges, states, outside=0)
    shares = start[states]
    entries = np.flatnonzero(is_nonzero(shares)).astype(np.int32)
    renewing = Edges(
        np.concatenate([[0], inner.starts + len(entries)]),
        np.concatenate([entries + 1, inner.targets]),
        np.concatenate([np.arange(len(entries), dtype=np.int32) + len(values), inner.codes]),
        (),
    )
    weights, relative = balance(renewing, np.concatenate([values, shares[entries]]))
    with np.errstate(all="ignore"):
        return weights[1:] / weights[0], 2 * relative


def limiting_distribution(
    edges: Edges, values: np.ndarray, start: np.ndarray, balance: SteadyState, *, timed: bool, floor: Wide
) -> LimitingDistribution:
    """Return the limit from ``start``, using ``balance`` to solve each irreducible chain.

    The mean times in the transient states are computed if ``timed`` is set, or if there are several closed classes.
    """
    graph = adjacency([edges]) if edges.table else edges.sparse(np.ones(len(values), dtype=bool))
    transient_states, classes = closed_classes(graph, np.flatnonzero(is_nonzero(start)))
    kind = object if start.dtype == object else Wide
    limit = np.zeros(edges.size, dtype=kind)
    occupancy = np.zeros(edges.size, dtype=kind)
    recurrent = np.zeros(edges.size, dtype=bool)
    transient = np.zeros(edges.size, dtype=bool)
    transient[transient_states] = True
    relative, worst_error = 0.0, 0.0
    if len(transient_states) and (timed or len(classes) > 1):
        # Components come numbered against the flow, and an iteration does best along it.
        transient_states = transient_states[np.argsort(-components(graph)[0][transient_states], kind="stable")]
        occupancy[transient_states], relative = occupancy_of(edges, values, start, transient_states, balance)
    arrived = start.astype(kind)
    if len(transient_states) and len(classes) > 1:
        absorbing_edges = edges.where(edges.spread(transient) & ~transient[edges.targets])
        arrived = arrived + add_up(
            edges.size, absorbing_edges.targets, absorbing_edges.spread(occupancy) * values[absorbing_edges.codes]
        )
    for members in classes:
        recurrent[members] = True
        share = arrived[members].sum() if len(classes) > 1 else arrived.sum()
        weights, error = balance(restricted(edges, members, -1), values) if len(members) > 1 else (1, 0.0)
        limit[members] = share * weights
        worst_error = max(worst_error, error)
    return LimitingDistribution(limit, occupancy, recurrent, transient, relative + worst_error, floor)


def slowest_decay(edges: Edges, values: np.ndarray, balance: SteadyState) -> float:
    """Return the rate at which the mass outside the closed classes finally falls.

    It is the least over the components, each found as the dominant root of its matrix of mean times.
    """
    labels, closed = components(adjacency([edges]))
    rates = []
    for label in np.flatnonzero(~closed):
        states = np.flatnonzero(labels == label)
        starts = (np.arange(edges.size) == state for state in states)
        times = np.array([occupancy_of(edges, values, start.astype(float), states, balance)[0] for start in starts])
        power = (times / times.max()).astype(float)
        for _ in range(64):  # the power method, by repeated squaring
            power = power @ power
            power /= power.max()
        shape = power.sum(axis=0)
        rates.append(shape.sum() / (shape @ times).sum())
    return min(rates)
