"""Reduces the long run of an ageing chain to that of a chain with constant or periodic rates.

Method: the chain is followed over ever longer steps, until its age provably no longer matters. That is so once its
rates are constant or periodic, or once all but a bounded share of the probability has reached the closed classes of the
limiting graph. That graph lacks the *fading* rates, whose integrals over all time are finite.

Accuracy: the probability that has not yet settled, and the reward that it may still earn, are added to the error.
Without such a proof there is no answer.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from markovrel.expressions.envelope import Envelope
from markovrel.expressions.expr import Number
from markovrel.expressions.operations import TIME
from markovrel.model.chains.connectivity import adjacency, closed_classes, reachable
from markovrel.model.chains.rate_table import RateTable
from markovrel.model.questions.estimate import Estimate, Wide
from markovrel.model.schedule import ENDLESS_AGEING, Schedule
from markovrel.model.system import Phase
from markovrel.model.valuation import Valuation
from markovrel.solvers.task import SolverTask, peaks
from markovrel.solvers.time_varying.age_profile import FAR, AgeProfile
from markovrel.solvers.time_varying.escape import Escape, RateBounds, prove_escape
from markovrel.solvers.time_varying.propagator import Position, Propagator
from markovrel.support.diagnostics import NoAnswer

_OLDEST = 1e150  # the search for a limit ends at this age, whose square still fits in a double
_UNDERFLOW = 1e-300  # stands for a probability that is positive, but too small for a double


@dataclass(frozen=True)
class Handover:
    """The time, distribution and accumulated rewards from which a solver of the long run continues."""

    task: SolverTask
    time: Number
    distribution: Estimate
    accumulated: Estimate
    limit_error: Any = 0  # for each column, the error of its limit from the probability that has not settled


def _final_values(valuation: Valuation, table: RateTable, phase: Phase | None) -> np.ndarray:
    """Return the limit of each entry as the age grows: 0 if its integral is finite, and NaN if none is proved."""

    def limit(bounds: Envelope) -> float:
        if bounds.high.factor <= 0 or (bounds.high.power < -1 and np.isfinite(bounds.high.factor)):
            return 0.0
        return float(bounds.least) if bounds.greatest <= bounds.least * (1 + 1e-14) < 1e300 else math.nan

    ageing = np.array([bool(expr.uses & TIME) for expr in table], dtype=bool)
    if not ageing.any():
        return valuation.floats(table, phase)
    limits = [limit(bounds) for bounds in valuation.derived(AgeProfile, table, phase).beyond(FAR)]
    return np.where(ageing, limits, valuation.by_age(table, phase)(1.0))


def ageing_limit(
    task: SolverTask, schedule: Schedule, propagator: Propagator, position: Position, *, totals: bool
) -> Handover:
    """Advance until age no longer matters. ``totals`` says whether integrals over all time are asked for."""
    rate_cycle = schedule.rate_cycles[-1]
    step = schedule.cycle or 1
    limiting_graph = None if rate_cycle.period else _LimitingGraph(task, schedule, totals)
    if totals and any(amount.uses & TIME for column in task.columns or () for amount in column.level[-1].table):
        if rate_cycle is ENDLESS_AGEING:
            raise NoAnswer("what ageing moves earn has no proven total over all time", hint="ask for a finite time")
        limiting_graph = None
    while position.time < rate_cycle.onset:
        if position.time > _OLDEST:
            raise _no_limit()
        end = position.time + step
        position = propagator.advance(position, schedule.plan(position.time, end, entered=True), end)
        if schedule.cycle:
            cycles_so_far = (end - schedule.settled) // schedule.cycle
            step = schedule.cycle * (1 + cycles_so_far // 4)
        else:
            step = 3 * end
        if limiting_graph and (
            handover := limiting_graph.handover(
                end, propagator.distribution(position), propagator.read(position, -1)[1]
            )
        ):
            return handover
    remaining_task = task if rate_cycle.period else task.at_age(float(position.time) + 1)
    return Handover(
        remaining_task,
        position.time,
        _with_support(propagator.distribution(position)),
        propagator.read(position, -1)[1],
    )


def _no_limit() -> NoAnswer:
    return NoAnswer(
        "no limit can be proved: survival falls too slowly with age, or a rate never settles",
        hint="ask for a finite time",
    )


def _with_support(distribution: Estimate) -> Estimate:
    """Keep underflowed probabilities positive, since they still decide whether a mean time is finite."""
    assert distribution.error is not None
    is_lost = (distribution.value < _UNDERFLOW) & (distribution.error > 0)
    return Estimate(np.where(is_lost, _UNDERFLOW, distribution.value), distribution.error + _UNDERFLOW * is_lost)


class _LimitingGraph:
    """The closed classes that remain without the fading rates, and bounds on what happens before they are reached."""

    def __init__(self, task: SolverTask, schedule: Schedule, totals: bool) -> None:
        self._task = task
        self._schedule = schedule
        self._totals = totals
        self._regime = regime = task.absorbing.regimes[-1]
        limits = partial(_final_values, task.valuation)
        self._limit_task = replace(task, fixed_numbers=lambda table, phase: np.nan_to_num(limits(table, phase), nan=1))
        rates = limits(regime.rates.table, regime.phase)
        self._weights = replace(task, fixed_numbers=limits).levels()
        self._fading = (rates == 0)[regime.rates.codes]
        lasting = adjacency([regime.rates.where(~self._fading), *regime.event_matrices])
        transient, self._classes = closed_classes(lasting, np.arange(regime.rates.size))
        self._is_transient = np.isin(np.arange(regime.rates.size), transient)
        sources_without_limit = regime.rates.sources[np.isnan(rates)[regime.rates.codes]]
        weights = self._weights
        for members in self._classes:
            has_equal_rewards = weights is not None and (np.ptp(weights[members], axis=0) == 0).all()
            is_known = weights is None or not np.isnan(weights[members]).any()
            if not is_known or (np.isin(sources_without_limit, members).any() and not has_equal_rewards):
                raise NoAnswer(
                    "the rates of this repaired system keep changing with its age, so no limit can be computed",
                    hint="ask for a finite time, or for reliability or mttf",
                )

    @cached_property
    def _escape(self) -> Escape | None:
        return (
            prove_escape(self._task, self._schedule, self._is_transient) if self._is_transient.any() else Escape(0, 1)
        )

    def _tail_integral(self, age: float, edges: np.ndarray, moment: int) -> Any:
        """Bound the integral of t^moment times the rates of these edges, from this age on."""
        _, _, high, power = (part[edges] for part in RateBounds.of(self._task, age))
        with np.errstate(all="ignore"):
            integrals = np.where(power + moment < -1, high * Wide(age) ** (1 + moment) / (-1 - moment - power), np.inf)
        return integrals[high > 0].sum()

    def handover(self, time: Number, start: Estimate, accumulated: Estimate) -> Handover | None:
        """Return the handover at this time, or None if too much probability or reward has yet to settle."""
        assert start.error is not None and accumulated.error is not None
        age = float(time)
        flow = self._regime.rates
        transient = self._is_transient
        tolerance = self._task.rtol / 100
        occupied = start.value + start.error > 0
        possible = flow.where(RateBounds.of(self._task, age).high > 0)
        is_reachable = reachable(adjacency([possible, *self._regime.event_matrices]), np.flatnonzero(occupied))
        transient_mass = (start.value + start.error)[transient].sum()
        unsettled = transient_mass + self._tail_integral(age, self._fading & flow.spread(is_reachable), 0)
        shares = [start.value[members].sum() for members in self._classes if is_reachable[members].any()]
        if unsettled > max(tolerance * min(shares, default=1), 1e-26):
            return None
        ends = is_reachable & ~transient if self._escape else is_reachable
        kept = _with_support(Estimate(start.value * ~transient, start.error * ~transient))
        if self._weights is None:
            return Handover(self._limit_task, time, kept, accumulated, unsettled * ends)
        weights = np.nan_to_num(self._weights, nan=np.inf)
        limit_error = unsettled * peaks(weights[ends]) if unsettled else 0
        if self._totals:
            is_finite = ~weights[occupied & ~transient].any(axis=0)
            if unsettled and (is_finite & weights[is_reachable & ~transient].any(axis=0)).any():
                return None  # a class that earns for ever may yet be reached
            peak = np.where(is_finite, peaks(weights[is_reachable & transient]), 0)
            tail = self._time_left(age, transient_mass, is_reachable) * peak if peak.any() else peak
            if not (tail <= np.maximum(tolerance * accumulated.value, 1e-290)).all():
                return None
            accumulated = Estimate(accumulated.value, accumulated.error + tail)
        return Handover(self._limit_task, time, kept, accumulated, limit_error)

    def _time_left(self, age: float, transient_mass: Any, is_reachable: np.ndarray) -> Any:
        """Bound the mean time that is still to be spent in the transient states."""
        escape, flow = self._escape, self._regime.rates
        if escape is None or escape.growth == math.inf:
            if self._schedule.rate_cycles[-1] is ENDLESS_AGEING:
                raise _no_limit()
            return math.inf
        returning = self._fading & flow.spread(is_reachable & ~self._is_transient) & self._is_transient[flow.targets]
        late = self._tail_integral(age, returning, 1) + escape.age * self._tail_integral(age, returning, 0)
        return escape.growth * (transient_mass * max(age, escape.age) + late)
