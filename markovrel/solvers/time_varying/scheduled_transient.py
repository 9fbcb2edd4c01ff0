"""The values of a chain with phases, periodic events or ageing, at given times.

The schedule is followed from one instant to the next, so the accuracy is that of the propagator.
"""

from collections.abc import Sequence
from dataclasses import replace

from markovrel.expressions.arithmetic import exact_value
from markovrel.model.questions.estimate import stack
from markovrel.model.questions.query import Time
from markovrel.solvers.task import SolverResult, SolverTask
from markovrel.solvers.time_varying.propagator import needs_lower_floor, schedule_of


def scheduled_transient(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    """Return each column's value and integral at rising times. Tiny values are retried with a finer propagator."""
    schedule = schedule_of(task)
    event_count = sum(exact_value(times[-1]) // period for period in schedule.periods)
    for propagator in task.methods.propagators(task, event_count):
        position = replace(propagator.begin(), time=task.since)
        rows = []
        for time in map(exact_value, times):
            if time > position.time:
                position = propagator.advance(position, schedule.plan(position.time, time), time)
            rows.append(propagator.read(position, schedule.regime_at(time)))
        readings = SolverResult(propagator.method, stack([row[0] for row in rows]), stack([row[1] for row in rows]))
        if not needs_lower_floor(readings, task):
            break
    return readings
