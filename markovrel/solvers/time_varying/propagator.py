"""What the ways of following a schedule have in common."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from markovrel.expressions.expr import Number
from markovrel.model.chains.chain import Edges
from markovrel.model.questions.estimate import Estimate
from markovrel.model.schedule import CONSTANT_RATES, ENDLESS_AGEING, Enter, Jump, Schedule, Series
from markovrel.solvers.task import SolverResult, SolverTask

FLOORS = (1e-30, 1e-100, 1e-305)  # absolute tolerances of the integrator, tried in turn


class Propagator(Protocol):
    @property
    def method(self) -> str: ...

    def begin(self, start: np.ndarray | None = None) -> "Position": ...

    def advance(self, position: "Position", plan: Series, end: Number) -> "Position": ...

    def distribution(self, position: "Position") -> Estimate: ...

    def read(self, position: "Position", regime: int) -> tuple[Estimate, Estimate]:
        """The value of each column at this position, and its integral so far."""


def schedule_of(task: SolverTask) -> Schedule:
    events, valuation, regimes = task.absorbing.chain.system.events, task.valuation, range(len(task.absorbing.regimes))
    return Schedule(
        task.beginnings,
        [valuation.one(event.period, event.span) for event in events],
        [valuation.one(event.start, event.span) for event in events],
        [task.profile(regime).repetition or ENDLESS_AGEING if task.ages else CONSTANT_RATES for regime in regimes],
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
    """Where a run stands: its distribution, and what each column has earned."""

    time: Number
    vector: np.ndarray
    earned: np.ndarray


def instant_step(task: SolverTask, step: Jump | Enter) -> tuple[Edges | None, np.ndarray, np.ndarray]:
    """The moves of an instant, their probabilities, and what each column earns from each state."""
    regime, index = task.absorbing.regimes[step.regime], step.regime
    if isinstance(step, Jump):
        edges: Edges | None = regime.event_matrices[step.event]
        gains = task.matrix(index, lambda column: column.at_jumps and column.at_jumps[index][step.event] or None)
    else:
        edges = regime.entry
        gains = task.matrix(index, lambda column: column.at_entry and column.at_entry[index] or None)
    return edges, task.numbers(edges.table if edges else (), regime.phase), gains


def tolerances_for(rtol: float) -> list[float]:
    """Each stretch is integrated at both; the gap between the two results shows the error."""
    return [max(rtol * 1e-5, 3e-14), max(rtol * 1e-3, 1e-12)]
