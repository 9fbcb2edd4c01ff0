"""Follows an ageing chain until its age provably no longer matters.

From then on its rates are constant or periodic, or all but a known small share of its mass has reached
the classes of states that it will stay in. Without such a proof there is no answer.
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

_OLDEST = 1e150


@dataclass(frozen=True)
class Handover:
    """Where the long run takes over."""

    task: SolverTask
    time: Number
    distribution: Estimate
    earned: Estimate
    doubt: Any = 0  # for each column, the error of its limit from the mass whose fate is still open


def _final_values(valuation: Valuation, table: RateTable, phase: Phase | None) -> np.ndarray:
    """The limit of each entry; 0 if its integral is finite, and NaN if no limit is proved."""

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
    """``totals`` says whether integrals over all time are asked for."""
    rates, step = schedule.rate_cycles[-1], schedule.cycle or 1
    fate = None if rates.period else _Fate(task, schedule, totals)
    if totals and any(amount.uses & TIME for column in task.columns or () for amount in column.level[-1].table):
        if rates is ENDLESS_AGEING:
            raise NoAnswer("what ageing moves earn has no proven total over all time", hint="ask for a finite time")
        fate = None
    while position.time < rates.onset:
        if position.time > _OLDEST:
            raise _no_limit()
        end = position.time + step
        position = propagator.advance(position, schedule.plan(position.time, end, entered=True), end)
        step = schedule.cycle * (1 + (end - schedule.settled) // schedule.cycle // 4) if schedule.cycle else 3 * end
        if fate and (found := fate.handover(end, propagator.distribution(position), propagator.read(position, -1)[1])):
            return found
    rest = task if rates.period else task.at_age(float(position.time) + 1)
    return Handover(
        rest, position.time, _with_support(propagator.distribution(position)), propagator.read(position, -1)[1]
    )


def _no_limit() -> NoAnswer:
    return NoAnswer(
        "no limit can be proved: survival falls too slowly with age, or a rate never settles",
        hint="ask for a finite time",
    )


def _with_support(distribution: Estimate) -> Estimate:
    """A share that has underflowed still decides whether a mean time is finite."""
    assert distribution.error is not None
    is_lost = (distribution.value < 1e-300) & (distribution.error > 0)
    return Estimate(np.where(is_lost, 1e-300, distribution.value), distribution.error + 1e-300 * is_lost)


class _Fate:
    """The graph that is left once the fading rates are gone, and what can still happen on the way there."""

    def __init__(self, task: SolverTask, schedule: Schedule, totals: bool) -> None:
        self._task, self._schedule, self._totals = task, schedule, totals
        self._regime = regime = task.absorbing.regimes[-1]
        limits = partial(_final_values, task.valuation)
        self._final = replace(task, fixed_numbers=lambda table, phase: np.nan_to_num(limits(table, phase), nan=1))
        rates, self._weights = limits(regime.rates.table, regime.phase), replace(task, fixed_numbers=limits).levels()
        self._fading = (rates == 0)[regime.rates.codes]
        lasting = adjacency([regime.rates.where(~self._fading), *regime.event_matrices])
        passing, self._classes = closed_classes(lasting, np.arange(regime.rates.size))
        self._passing = np.isin(np.arange(regime.rates.size), passing)
        restless, weights = regime.rates.sources[np.isnan(rates)[regime.rates.codes]], self._weights
        for members in self._classes:
            is_level = weights is not None and (np.ptp(weights[members], axis=0) == 0).all()
            is_known = weights is None or not np.isnan(weights[members]).any()
            if not is_known or (np.isin(restless, members).any() and not is_level):
                raise NoAnswer(
                    "the rates of this repaired system keep changing with its age, so no limit can be computed",
                    hint="ask for a finite time, or for reliability or mttf",
                )

    @cached_property
    def _escape(self) -> Escape | None:
        return prove_escape(self._task, self._schedule, self._passing) if self._passing.any() else Escape(0, 1)

    def _faded(self, age: float, edges: np.ndarray, moment: int) -> Any:
        """A bound on the integral of t^moment times these rates, from this age on."""
        _, _, high, power = (part[edges] for part in RateBounds.of(self._task, age))
        with np.errstate(all="ignore"):
            integrals = np.where(power + moment < -1, high * Wide(age) ** (1 + moment) / (-1 - moment - power), np.inf)
        return integrals[high > 0].sum()

    def handover(self, time: Number, start: Estimate, earned: Estimate) -> Handover | None:
        assert start.error is not None and earned.error is not None
        age, flow, passing, goal = float(time), self._regime.rates, self._passing, self._task.rtol / 100
        occupied = start.value + start.error > 0
        possible = flow.where(RateBounds.of(self._task, age).high > 0)
        ahead = reachable(adjacency([possible, *self._regime.event_matrices]), np.flatnonzero(occupied))
        stray = (start.value + start.error)[passing].sum()
        unsettled = stray + self._faded(age, self._fading & flow.spread(ahead), 0)
        shares = [start.value[members].sum() for members in self._classes if ahead[members].any()]
        if unsettled > max(goal * min(shares, default=1), 1e-26):
            return None
        ends = ahead & ~passing if self._escape else ahead
        kept = _with_support(Estimate(start.value * ~passing, start.error * ~passing))
        if self._weights is None:
            return Handover(self._final, time, kept, earned, unsettled * ends)
        weights = np.nan_to_num(self._weights, nan=np.inf)
        doubt = unsettled * peaks(weights[ends]) if unsettled else 0
        if self._totals:
            is_finite = ~weights[occupied & ~passing].any(axis=0)
            if unsettled and (is_finite & weights[ahead & ~passing].any(axis=0)).any():
                return None  # a class that earns for ever may yet be reached
            peak = np.where(is_finite, peaks(weights[ahead & passing]), 0)
            tail = self._time_left(age, stray, ahead) * peak if peak.any() else peak
            if not (tail <= np.maximum(goal * earned.value, 1e-290)).all():
                return None
            earned = Estimate(earned.value, earned.error + tail)
        return Handover(self._final, time, kept, earned, doubt)

    def _time_left(self, age: float, stray: Any, ahead: np.ndarray) -> Any:
        """A bound on the mean time that is still to be spent in the passing states."""
        escape, flow = self._escape, self._regime.rates
        if escape is None or escape.growth == math.inf:
            if self._schedule.rate_cycles[-1] is ENDLESS_AGEING:
                raise _no_limit()
            return math.inf
        returning = self._fading & flow.spread(ahead & ~self._passing) & self._passing[flow.targets]
        late = self._faded(age, returning, 1) + escape.age * self._faded(age, returning, 0)
        return escape.growth * (stray * max(age, escape.age) + late)
