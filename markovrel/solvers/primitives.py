"""The primitives of a Task, at finite times and in the long run, by whichever path suits it."""

from collections.abc import Sequence

import numpy as np

from markovrel.analysis.methods import SMALL, choose_transient, steady_limit, transient_solver
from markovrel.model.query import Time
from markovrel.solvers.task import EPS, Readings, Task, inexact, is_accurate, observe, stack
from markovrel.support.diagnostics import NoAnswer


def at_times(task: Task, times: Sequence[Time]) -> Readings:
    """``times`` must be finite, distinct and rising."""
    if task.in_balls or not task.process.is_homogeneous:
        from markovrel.solvers.time_varying.scheduled_transient import follow

        return follow(task, times)
    start, weights = task.start, task.levels()
    positive = np.array(times[int(times[0] == 0) :], dtype=float)
    first = observe(start, weights)[None]
    opening = Readings("initial distribution", inexact(first, 2 * EPS), inexact(0 * first, 0))
    if not len(positive):
        return opening
    found = _at_positive_times(task, start, positive, weights)
    if len(positive) == len(times) or opening.integral is None:
        return found
    return Readings(
        found.method, stack([opening.point, found.point]), found.integral and stack([opening.integral, found.integral])
    )


def _at_positive_times(task: Task, start: np.ndarray, times: np.ndarray, weights: np.ndarray | None) -> Readings:
    flow, rates, shortcut = task.process.regimes[0].flow, task.rates(), None
    if task.method == "auto" and flow.size > SMALL and weights is not None:
        from markovrel.solvers.transient.quasi_stationary import past_the_plateau

        shortcut = past_the_plateau(flow, rates, start, times, weights, task.integrate, task.rtol)
        if shortcut is not None and is_accurate(shortcut.point, shortcut.integral, task.integrate, task.rtol, weights):
            return shortcut
    try:
        choice = choose_transient(flow, rates, times, task.rtol, task.method)
    except NoAnswer:
        if shortcut is None:
            raise
        return shortcut  # its error says how far it falls short
    if shortcut is not None and choice.method == "uniformization" and (shortcut.point.value > 1e-260).all():
        return shortcut  # taking every step would round no better
    return transient_solver(flow, rates, choice, task.rtol)(start, times, weights, task.integrate)


def in_the_long_run(task: Task) -> Readings:
    if task.process.is_homogeneous:
        return steady_limit(task, task.start)
    from markovrel.solvers.time_varying.scheduled_limit import follow_for_ever

    return follow_for_ever(task)
