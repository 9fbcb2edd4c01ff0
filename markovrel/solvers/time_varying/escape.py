"""Proves that an ageing chain leaves a set of transient states for good, and bounds the mean time that this takes.

Method: each rate is bounded by powers of t from some age on. If the set has no cycle, the bounds on the mean sojourn
times are multiplied. Otherwise Dijkstra's algorithm finds a likely path out of each state, whose probability gives a
geometric bound on the chance of staying.

Accuracy: the result is a coarse upper bound. It holds for all later ages, whatever the rates do there.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovrel.model.chains.chain import add_up
from markovrel.model.chains.connectivity import adjacency, components
from markovrel.model.questions.estimate import Wide
from markovrel.model.schedule import CONSTANT_RATES, Flow, Plan, Schedule, steps_of
from markovrel.solvers.task import SolverTask
from markovrel.solvers.time_varying.age_profile import FAR

_FAR_OUT = 70.0  # the value of ln(t/A) at which paths are compared; empirical, and any choice gives a valid bound


@dataclass(frozen=True)
class Escape:
    """A bound on the mean exit time: a run that is inside at age t leaves by ``growth`` · max(t, ``age``)."""

    age: float
    growth: float  # infinite if leaving is certain, but no bound on its time is known


class RateBounds(NamedTuple):
    """Bounds on each edge's rate from an age A on: low·u^low_power ≤ rate ≤ high·u^high_power, where u = t/A."""

    low: np.ndarray
    low_power: np.ndarray
    high: np.ndarray
    high_power: np.ndarray

    @classmethod
    def of(cls, task: SolverTask, age: float) -> "RateBounds":
        rows = [[*bounds.low, *bounds.high] for bounds in task.profile(-1).beyond(age)]
        return cls(*np.array(rows, dtype=Wide).reshape(-1, 4)[task.absorbing.regimes[-1].rates.codes].T)

    @property
    def persists(self) -> np.ndarray:
        """Whether the integral of each rate over all time is proved infinite."""
        return (self.low > 0) & (self.low_power >= -1)


def prove_escape(task: SolverTask, schedule: Schedule, inside: np.ndarray) -> Escape | None:
    """Return the first finite bound among rising ages, or else a proof without a bound, or else None."""
    unbounded_proof, age = None, 1.0
    while age < FAR:
        bounds = RateBounds.of(task, age)
        with np.errstate(all="ignore"):
            growth = _without_cycles(task, bounds, inside, age)
            if growth is None or growth > 100:
                growth = _along_paths(task, schedule, bounds, inside, age) or growth
        if growth is not None and growth < math.inf:
            return Escape(age, growth)
        if growth is not None:
            unbounded_proof = Escape(age, growth)
        age *= 8 if age < 1e24 else 1e8
    return unbounded_proof


def _without_cycles(task: SolverTask, bounds: RateBounds, inside: np.ndarray, age: float) -> float | None:
    """Return the growth factor of ``Escape`` for a set of states that has no cycle, or None.

    A hazard of at least c/t ends a stay that begins at t by t·c/(c − 1) on average, and no state is visited twice.
    """
    regime = task.absorbing.regimes[-1]
    moves = [regime.rates.where(bounds.high > 0), *regime.event_matrices]
    labels, _ = components(adjacency([edges.where(edges.spread(inside) & inside[edges.targets]) for edges in moves]))
    exits = add_up(len(inside), regime.rates.sources, np.where(bounds.persists, bounds.low, 0))
    c = float(min(age * exits[inside].min(), 1e300))
    if len(np.unique(labels[inside])) < inside.sum() or not c > 0:
        return None
    return float(np.float64(c / (c - 1)) ** inside.sum()) if c > 1 else math.inf


def _along_paths(
    task: SolverTask, schedule: Schedule, bounds: RateBounds, inside: np.ndarray, age: float
) -> float | None:
    """From each state some path leads out, and is followed within a set time with a chance that can be bounded.

    If a quarter of the time from t to 2t is enough to expect that, for every t from this age on, then fewer
    than one run in 20 is left after each doubling, and the mean age of leaving is less than 3t.
    """
    flow = task.absorbing.regimes[-1].rates
    steps = int(inside.sum())
    usable = bounds.persists & flow.spread(inside)
    low = bounds.low * 2 ** np.minimum(bounds.low_power, 0)
    high = bounds.high * 2 ** np.maximum(bounds.high_power, 0)
    if schedule.periods:  # all the steps of a path must fit between two events
        gaps = [step.duration for step in steps_of(_event_cycle(schedule)) if isinstance(step, Flow)]
        pace = steps / float(min(gaps))
        pace_power = 0.0
        duration = (steps + 1) * float(schedule.cycle)
    elif usable.any():
        pace = low[usable].min()
        pace_power = bounds.low_power[usable].min()
        duration = steps / pace
    else:
        return None
    links = []
    for edge in np.flatnonzero(usable).tolist():
        source = int(np.searchsorted(flow.starts, edge, side="right")) - 1
        competitors = [i for i in range(flow.starts[source], flow.starts[source + 1]) if i != edge and high[i] > 0]
        # An edge wins within the time 1/pace with a chance of at least 1/(1 + (rivals + pace)/rate).
        log_cost = float(np.log1p((high[competitors].sum() + pace) / low[edge]))
        power = float(max(0, bounds.high_power[competitors].max(initial=pace_power) - bounds.low_power[edge]))
        links.append((source, int(flow.targets[edge]), log_cost, power))
    log_cost, power = _worst_best_path([*links, *_event_links(task, schedule, high, bounds.high_power)], inside)
    return 3.0 if power - pace_power <= 1 and np.log(duration) + log_cost <= math.log(age / 4) else None


def _event_cycle(schedule: Schedule) -> Plan:
    """Return the plan of one cycle of the periodic events, ignoring any period of the rates."""
    events = Schedule(
        schedule.beginnings, schedule.periods, schedule.firsts, [CONSTANT_RATES] * len(schedule.beginnings)
    )
    return events.plan(events.settled, events.settled + events.cycle, entered=True)


def _event_links(
    task: SolverTask, schedule: Schedule, high: np.ndarray, high_power: np.ndarray
) -> Iterator[tuple[int, int, float, float]]:
    """Yield a link for each periodic move, weighted by the chance that its state lasts until the event."""
    regime = task.absorbing.regimes[-1]
    exits = add_up(regime.rates.size, regime.rates.sources, np.where((high_power > 0) & (high > 0), np.inf, high))
    chances = [jump.sparse(task.valuation.floats(jump.table, regime.phase)).tocoo() for jump in regime.event_matrices]
    staying_costs = [
        -np.log(matrix.diagonal()) * float(schedule.cycle / p) for matrix, p in zip(chances, schedule.periods)
    ]
    for event, matrix in enumerate(chances):
        waiting = exits * float(schedule.cycle) + sum(
            log_cost for other, log_cost in enumerate(staying_costs) if other != event
        )
        for source, target, chance in zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data):
            yield source, target, float(waiting[source] - np.log(chance)), 0.0


def _worst_best_path(links: Sequence[tuple[int, int, float, float]], inside: np.ndarray) -> tuple[float, float]:
    """Return the cost of the best path out of the state that is hardest to leave.

    A link is a source, a target, −log of its probability at first, and the power of age by which that probability
    falls. A cost is the sum of each of the last two along a path.
    """
    import networkx

    graph = networkx.DiGraph()
    outside = -1
    graph.add_node(outside)
    for source, target, log_cost, power in sorted(links, key=lambda link: -(link[2] + _FAR_OUT * link[3])):
        if inside[source] and math.isfinite(log_cost + power):
            weight = max(log_cost, 0) + _FAR_OUT * power
            graph.add_edge(target if inside[target] else outside, source, weight=weight, cost=(log_cost, power))
    paths = networkx.single_source_dijkstra_path(graph, outside)
    if len(paths) <= inside.sum():
        return math.inf, math.inf
    costs = [np.sum([(0, 0), *(graph.edges[e]["cost"] for e in itertools.pairwise(p))], 0) for p in paths.values()]
    log_cost, power = np.max(costs, axis=0)
    return log_cost, power
