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
    """Also for balls, where only an exact zero is zero."""
    return ~np.asarray(values == 0, dtype=bool)


@dataclass(frozen=True)
class LimitingDistribution:
    limit: np.ndarray
    occupancy: np.ndarray  # the mean time in each transient state
    recurrent: np.ndarray
    transient: np.ndarray
    relative: float
    floor: Wide

    def _read(self, vector: np.ndarray, states: np.ndarray, weights: np.ndarray | None) -> Estimate:
        if vector.dtype == object:
            return Estimate(observe(vector, weights), None)
        peak = states if weights is None else peaks(weights[states])
        floor = self.floor * peak * max(1, vector.sum())
        return with_error(observe(vector, weights), self.relative + 4 * EPS, floor)

    def average(self, weights: np.ndarray | None) -> Estimate:
        return self._read(self.limit, self.recurrent, weights)

    def total(self, weights: np.ndarray) -> Estimate:
        """The integral over all time; infinite if a closed class earns anything."""
        total = self._read(self.occupancy, self.transient, weights)
        if total.error is not None:
            total.error[~np.isfinite(total.value)] = np.inf  # an overflow is no proof of infinity
        endless = is_nonzero(weights[self.recurrent]).any(axis=0)
        total.value[endless] = np.inf
        if total.error is not None:
            total.error[endless] = 0
        return total


def restricted(edges: Edges, states: np.ndarray, outside: int) -> Edges:
    """The edges that leave ``states``, renumbered in their order; the rest of the chain becomes ``outside``."""
    if len(states) == edges.size and outside < 0:
        return edges
    place = np.full(edges.size, outside, dtype=np.int32)
    place[states] = np.arange(len(states)) + (1 if outside == 0 else 0)
    counts = edges.starts[states + 1] - edges.starts[states]
    starts = np.concatenate([[0], np.cumsum(counts)])
    chosen = np.repeat(edges.starts[states] - starts[:-1], counts) + np.arange(starts[-1])
    return replace(edges, starts=starts, targets=place[edges.targets[chosen]], codes=edges.codes[chosen])


def occupancy_of(
    edges: Edges, values: np.ndarray, start: np.ndarray, states: np.ndarray, balance: SteadyState
) -> tuple[np.ndarray, float]:
    """The mean time in each of ``states`` before they are left for good.

    A restart state, entered on leaving and left as ``start`` says, makes this a long-run distribution.
    That also lets an iteration converge as fast as the chain mixes, however rare failure is.
    """
    inner, shares = restricted(edges, states, outside=0), start[states]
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
    """Closed classes come from the graph alone. With ``timed``, the occupancy is always worked out."""
    graph = adjacency([edges]) if edges.table else edges.sparse(np.ones(len(values), dtype=bool))
    passing, classes = closed_classes(graph, np.flatnonzero(is_nonzero(start)))
    kind = object if start.dtype == object else Wide
    limit, occupancy = np.zeros(edges.size, dtype=kind), np.zeros(edges.size, dtype=kind)
    recurrent, transient = np.zeros(edges.size, dtype=bool), np.zeros(edges.size, dtype=bool)
    transient[passing] = True
    relative, worst = 0.0, 0.0
    if len(passing) and (timed or len(classes) > 1):
        # Components come numbered against the flow, and an iteration does best along it.
        passing = passing[np.argsort(-components(graph)[0][passing], kind="stable")]
        occupancy[passing], relative = occupancy_of(edges, values, start, passing, balance)
    arrived = start.astype(kind)
    if len(passing) and len(classes) > 1:
        last = edges.where(edges.spread(transient) & ~transient[edges.targets])
        arrived = arrived + add_up(edges.size, last.targets, last.spread(occupancy) * values[last.codes])
    for members in classes:
        recurrent[members] = True
        share = arrived[members].sum() if len(classes) > 1 else arrived.sum()
        weights, error = balance(restricted(edges, members, -1), values) if len(members) > 1 else (1, 0.0)
        limit[members], worst = share * weights, max(worst, error)
    return LimitingDistribution(limit, occupancy, recurrent, transient, relative + worst, floor)


def slowest_decay(edges: Edges, values: np.ndarray, balance: SteadyState) -> float:
    """The rate at which the mass outside the closed classes finally falls.

    It is the least over the components, each found as the dominant root of its matrix of mean times.
    """
    labels, closed = components(adjacency([edges]))
    rates = []
    for label in np.flatnonzero(~closed):
        states = np.flatnonzero(labels == label)
        starts = (np.arange(edges.size) == state for state in states)
        times = np.array([occupancy_of(edges, values, start.astype(float), states, balance)[0] for start in starts])
        power = (times / times.max()).astype(float)
        for _ in range(64):
            power = power @ power
            power /= power.max()
        shape = power.sum(axis=0)
        rates.append(shape.sum() / (shape @ times).sum())
    return min(rates)
