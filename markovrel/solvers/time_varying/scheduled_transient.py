"""Follows a chain through its phases and periodic events, up to given times."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from markovrel.analysis.methods import SMALL, check_dense
from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Number
from markovrel.model.answer import Method
from markovrel.model.query import Time
from markovrel.model.schedule import CONSTANT_RATES, ENDLESS_AGEING, Schedule, Series
from markovrel.solvers.task import Estimate, SolverResult, SolverTask, stack
from markovrel.solvers.time_varying.operators import BallOperators, DenseOperators, Position
from markovrel.solvers.time_varying.stepping import FLOORS, Stepper
from markovrel.support.limits import MAX_DENSE_STATES

_MANY_PERIODS = 5_000
_MOST_INTEGRATED_ROWS = 40  # a matrix for smooth rates takes one integration for each state


class Propagator(Protocol):
    @property
    def method(self) -> str: ...

    def begin(self, start: np.ndarray | None = None) -> Position: ...

    def advance(self, position: Position, plan: Series, end: Number) -> Position: ...

    def distribution(self, position: Position) -> Estimate: ...

    def read(self, position: Position, regime: int) -> tuple[Estimate, Estimate]:
        """The value of each column at this position, and its integral so far."""


def schedule_of(task: SolverTask) -> Schedule:
    events, valuation, regimes = task.absorbing.chain.system.events, task.valuation, range(len(task.absorbing.regimes))
    return Schedule(
        task.beginnings,
        [valuation.one(event.period, event.span) for event in events],
        [valuation.one(event.start, event.span) for event in events],
        [task.profile(regime).repetition or ENDLESS_AGEING if task.ages else CONSTANT_RATES for regime in regimes],
    )


def _ageing_suits_matrices(task: SolverTask) -> bool:
    profiles = [task.profile(regime) for regime in range(len(task.absorbing.regimes))]
    if all(profile.is_stepwise for profile in profiles):
        return task.absorbing.size <= SMALL // 3
    is_periodic = any(profile.repetition and profile.repetition.period for profile in profiles)
    return is_periodic and task.absorbing.size <= _MOST_INTEGRATED_ROWS


def propagators_for(task: SolverTask, periods: Number = 1) -> Iterator[Propagator]:
    """The propagator that suits the task, and then any more careful ones."""
    most = MAX_DENSE_STATES if periods > _MANY_PERIODS else SMALL
    if task.in_balls:
        yield BallOperators(task)
    elif task.ages and _ageing_suits_matrices(task):
        from markovrel.solvers.time_varying.ageing import AgeingOperators

        yield AgeingOperators(task)
    elif task.ages:
        yield from (Stepper(task, floor) for floor in FLOORS)
    elif task.method == Method.SQUARING or (
        task.absorbing.size <= most and task.method not in (Method.UNIFORMIZATION, Method.IMPLICIT)
    ):
        check_dense(task.absorbing.size, "squaring")
        yield DenseOperators(task)
    else:
        yield Stepper(task)


def needs_lower_floor(readings: SolverResult, task: SolverTask) -> bool:
    """Whether some value is inaccurate, and so small that the integrator's absolute tolerance may be the cause."""
    tables = [readings.point, *([readings.integral] if task.integrate else [])]
    return task.ages and any(
        ((table.error > task.rtol / 4 * np.abs(table.value)) & (table.error < 1e-15)).any()
        for table in tables
        if table is not None and table.error is not None
    )


def scheduled_transient(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    schedule = schedule_of(task)
    for propagator in propagators_for(task, sum(exact_value(times[-1]) // period for period in schedule.periods)):
        position, rows = propagator.begin(), []
        for time in map(exact_value, times):
            if time > position.time:
                position = propagator.advance(position, schedule.plan(position.time, time), time)
            rows.append(propagator.read(position, schedule.regime_at(time)))
        readings = SolverResult(propagator.method, stack([row[0] for row in rows]), stack([row[1] for row in rows]))
        if not needs_lower_floor(readings, task):
            break
    return readings
