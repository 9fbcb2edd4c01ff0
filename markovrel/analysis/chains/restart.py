"""A question that begins at a later time S, as a new start of the chain.

Method: the distribution at S, among the runs that have not been stopped, becomes the initial one.
Nothing is subtracted.

Accuracy: every reading is linear in the start, with weights that are never negative. So a second solution, which
starts from the errors of that distribution, bounds their effect.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from markovrel.analysis.chains.methods import Methods
from markovrel.analysis.measuring.differences import certain_by
from markovrel.expressions.arithmetic import precision, show
from markovrel.expressions.expr import Number
from markovrel.model.questions.answer import Method, Options
from markovrel.model.questions.estimate import EPS, Estimate, Wide
from markovrel.model.questions.query import Time
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero
from markovrel.solvers.task import SolverResult, SolverTask
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.limits import MAX_CERTIFIED_STATES

Solve = Callable[[SolverTask, Sequence[Time]], SolverResult]

_LEAST_SURVIVAL = 1e-200  # below this, doubles may have lost the less likely of the surviving states
_BITS = 512  # of precision in the balls that then take over
_TINY = float(np.finfo(float).tiny)


def _start_at(task: SolverTask, since: Number, solve: Solve) -> Estimate:
    """The distribution at that time, given that the run has not been stopped."""
    absorbing = task.absorbing
    whole = solve(replace(task, columns=None, integrate=False, rtol=task.rtol / 8), [since]).point[0]
    if absorbing.size == len(absorbing.origin):
        return whole
    is_live = np.arange(absorbing.size) < len(absorbing.origin)
    live = Estimate(np.where(is_live, whole.value, 0), None if whole.error is None else whole.error * is_live)
    survival = live.value.sum(keepdims=True)
    if live.error is None:
        if not is_nonzero(survival).any():
            raise certain_by(since)
        return live / Estimate(survival, None)
    if not (survival.any() or live.error.any()):
        raise certain_by(since)
    if survival[0] > max(_LEAST_SURVIVAL, 100 * live.error.sum()):
        return live / Estimate(survival, live.error.sum(keepdims=True))
    if task.ages or absorbing.size > MAX_CERTIFIED_STATES:
        raise NoAnswer(f"too few runs last until t = {show(since)} for their states to be computed")
    with precision(_BITS):
        balls = _start_at(replace(task, methods=Methods(Options(method=Method.BALLS))), since, solve).value
        shares = np.array([float(share) for share in balls], dtype=Wide)
        radii = np.array([float(share.rad()) for share in balls], dtype=Wide)
    return Estimate(shares, radii + EPS * shares + _TINY * is_nonzero(balls))


def _widened(reading: Estimate, effect: Estimate) -> Estimate:
    """The reading, with the effect of the start's errors added to its own."""
    bound = np.where(np.isfinite(reading.value) & ~np.isnan(effect.value), np.abs(effect.value) + effect.error, 0)
    return Estimate(reading.value, reading.error + bound)


class Restart:
    """A task that begins at a later time."""

    def __init__(self, task: SolverTask, since: Number, solve: Solve) -> None:
        self._solve = solve
        start = _start_at(task, since, solve)
        self._errors: np.ndarray | None = None
        shares = start.value
        if start.error is not None:
            shares = np.maximum(start.value, 0).astype(float)
            errors = start.error + np.abs(start.value - shares)
            self._errors = errors if errors.any() else None
        self.task = replace(task, since=since, restart=shares, rtol=task.rtol / 2)

    def _from_errors(self, errors: np.ndarray) -> SolverTask:
        return replace(self.task, restart=(errors / errors.sum()).astype(float))

    def reading(self, read: Callable[[SolverTask], Estimate]) -> Estimate:
        """A reading that is linear in the start."""
        if self._errors is None:
            return read(self.task)
        return _widened(read(self.task), read(self._from_errors(self._errors)).scaled(self._errors.sum()))

    def result(self, times: Sequence[Time]) -> SolverResult:
        result = self._solve(self.task, times)
        if self._errors is None:
            return result
        effect = self._solve(self._from_errors(self._errors), times)
        mass = self._errors.sum()
        return SolverResult(
            result.method,
            _widened(result.point, effect.point.scaled(mass)),
            result.integral and effect.integral and _widened(result.integral, effect.integral.scaled(mass)),
            result.mean and effect.mean and _widened(result.mean, effect.mean.scaled(mass)),
        )
