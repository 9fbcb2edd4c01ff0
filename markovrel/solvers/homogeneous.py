"""The primitives of a SolverTask, at finite times and in the long run, by whichever path suits it."""

from collections.abc import Sequence

import numpy as np

from markovrel.analysis.methods import SMALL, choose_transient, homogeneous_limit, transient_solver
from markovrel.model.answer import Method
from markovrel.model.query import Time
from markovrel.solvers.task import EPS, SolverResult, SolverTask, is_accurate, observe, stack, with_error
from markovrel.support.diagnostics import NoAnswer


def at_times(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    """``times`` must be finite, distinct and rising."""
    if task.in_balls or not task.absorbing.is_homogeneous:
        from markovrel.solvers.time_varying.scheduled_transient import scheduled_transient

        return scheduled_transient(task, times)
    start, weights = task.start, task.levels()
    positive = np.array(times[int(times[0] == 0) :], dtype=float)
    first = observe(start, weights)[None]
    opening = SolverResult("initial distribution", with_error(first, 2 * EPS), with_error(0 * first, 0))
    if not len(positive):
        return opening
    found = _at_positive_times(task, start, positive, weights)
    if len(positive) == len(times) or opening.integral is None:
        return found
    return SolverResult(
        found.method, stack([opening.point, found.point]), found.integral and stack([opening.integral, found.integral])
    )


def _at_positive_times(
    task: SolverTask, start: np.ndarray, times: np.ndarray, weights: np.ndarray | None
) -> SolverResult:
    flow, rates, shortcut = task.absorbing.regimes[0].rates, task.rates(), None
    if task.method == Method.AUTO and flow.size > SMALL and weights is not None:
        from markovrel.solvers.transient.quasi_stationary import quasi_stationary_transient

        shortcut = quasi_stationary_transient(flow, rates, start, times, weights, task.integrate, task.rtol)
        if shortcut is not None and is_accurate(shortcut.point, shortcut.integral, task.integrate, task.rtol, weights):
            return shortcut
    try:
        choice = choose_transient(flow, rates, times, task.rtol, task.method)
    except NoAnswer:
        if shortcut is None:
            raise
        return shortcut  # its error says how far it falls short
    if shortcut is not None and choice.method == Method.UNIFORMIZATION and (shortcut.point.value > 1e-260).all():
        return shortcut  # taking every step would round no better
    return transient_solver(flow, rates, choice, task.rtol)(start, times, weights, task.integrate)


def in_the_long_run(task: SolverTask) -> SolverResult:
    if task.absorbing.is_homogeneous:
        return homogeneous_limit(task, task.start)
    from markovrel.solvers.time_varying.scheduled_limit import scheduled_limit

    return scheduled_limit(task)
