"""The interface of a propagator, which carries a distribution through a schedule, and what all propagators share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from markovrel.expressions.expr import Number
from markovrel.model.chains.chain import Edges
from markovrel.model.questions.estimate import Estimate
from markovrel.model.schedule import CONSTANT_RATES, ENDLESS_AGEING, Enter, Jump, RateCycle, Schedule, Series
from markovrel.solvers.task import SolverResult, SolverTask

FLOORS = (1e-30, 1e-100, 1e-305)  # absolute tolerances of the integrator, tried in turn


class Propagator(Protocol):
    """Carries a distribution and its accumulated rewards forward through the plans of a schedule."""

    @property
    def method(self) -> str: ...

    def begin(self, start: np.ndarray | None = None) -> "Position": ...

    def advance(self, position: "Position", plan: Series, end: Number) -> "Position": ...

    def distribution(self, position: "Position") -> Estimate: ...

    def read(self, position: "Position", regime: int) -> tuple[Estimate, Estimate]:
        """Return the expected reward rate of each column at this position, and its integral so far."""


def schedule_of(task: SolverTask) -> Schedule:
    """Return the timetable of the task's phases, periodic events and periodic rates."""

    def rate_cycle(regime: int) -> RateCycle:
        if not task.ages:
            return CONSTANT_RATES
        return task.profile(regime).repetition or ENDLESS_AGEING

    events = task.absorbing.chain.system.events
    valuation = task.valuation
    regimes = range(len(task.absorbing.regimes))
    return Schedule(
        task.beginnings,
        [valuation.one(event.period, event.span) for event in events],
        [valuation.one(event.start, event.span) for event in events],
        [rate_cycle(regime) for regime in regimes],
    )


def needs_lower_floor(readings: SolverResult, task: SolverTask) -> bool:
    """Whether some value is inaccurate, and so small that the integrator's absolute tolerance may be the cause."""
    tables = [readings.point, *([readings.integral] if task.integrate else [])]
    return task.ages and any(
        ((table.error > task.rtol / 4 * np.abs(table.value)) & (table.error < 1e-15)).any()
        for table in tables
        if table is not None and table.error is not None
    )


@dataclass(frozen=True)
class Position:
    """The distribution at one time, and the reward that each column has accumulated up to then."""

    time: Number
    vector: np.ndarray
    accumulated: np.ndarray


def instant_step(task: SolverTask, step: Jump | Enter) -> tuple[Edges | None, np.ndarray, np.ndarray]:
    """Return the transitions of an event or a change of phase, their probabilities, and their impulse rewards."""
    regime = task.absorbing.regimes[step.regime]
    index = step.regime
    if isinstance(step, Jump):
        edges: Edges | None = regime.event_matrices[step.event]
        gains = task.matrix(index, lambda column: column.at_jumps and column.at_jumps[index][step.event] or None)
    else:
        edges = regime.entry
        gains = task.matrix(index, lambda column: column.at_entry and column.at_entry[index] or None)
    return edges, task.numbers(edges.table if edges else (), regime.phase), gains


def tolerances_for(rtol: float) -> list[float]:
    """Return a fine and a coarse tolerance for the integrator. The gap between their results shows the error.

    Their margins below ``rtol`` are empirical, and their lower limits keep them clear of rounding.
    """
    return [max(rtol * 1e-5, 3e-14), max(rtol * 1e-3, 1e-12)]
