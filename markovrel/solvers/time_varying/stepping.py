"""Follows a schedule one step at a time on a vector, for chains that are large or whose rates depend on age.

Method: an event is a sparse product. A stretch with constant rates goes to a transient solver, and one with ageing
rates to ``integrator``.

Accuracy: the relative errors of the steps add up. Probability that a step may have misplaced is carried beside them as
an absolute error.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from markovrel.expressions.expr import Number
from markovrel.model.chains.connectivity import adjacency, reachable
from markovrel.model.questions.estimate import EPS, Estimate, Wide, split_error
from markovrel.model.schedule import Enter, Flow, Jump, Series, count_flows, steps_of
from markovrel.solvers.task import SolverTask, observe, peaks
from markovrel.solvers.time_varying.propagator import FLOORS, Position, instant_step, tolerances_for
from markovrel.support import progress
from markovrel.support.diagnostics import LimitError
from markovrel.support.limits import MAX_AGEING_STEPS, MAX_STEPPED_EVENTS


@dataclass(frozen=True)
class Stepped(Position):
    """A position with its error bounds. With ageing, the vectors have a second row from a coarser integration."""

    support: np.ndarray  # the states whose probability is not exactly 0
    relative_error: float  # the relative error of every entry
    absolute_error: float  # a bound on the misplaced mass, beyond the relative error
    reward_error: np.ndarray  # the absolute error of each accumulated reward


class Stepper:
    """The propagator that applies each step of a plan to a vector."""

    def __init__(self, task: SolverTask, floor: float = FLOORS[0], repeats: int = 1) -> None:
        """``floor`` is the integrator's absolute tolerance; the error is expected to add up over ``repeats`` runs."""
        self.task = task
        self._floor = floor
        self._repeats = repeats
        self._ages = task.ages
        self._tolerances = tolerances_for(task.rtol) if self._ages else [task.rtol]
        self._prepared: dict[Any, Any] = {}
        self._methods: dict[str, None] = {}
        self._flows = 0

    @property
    def method(self) -> str:
        if self._ages:
            return "stiff integrator"
        return " + ".join(self._methods) or "initial distribution"

    def begin(self, start: np.ndarray | None = None) -> Stepped:
        start = self.task.start if start is None else start.astype(float)
        accumulated = np.zeros((len(self._tolerances), len(self.task.columns or ())))
        return Stepped(0, np.tile(start, (len(accumulated), 1)), accumulated, start > 0, 2 * EPS, 0.0, accumulated[0])

    def advance(self, position: Any, plan: Series, end: Number) -> Stepped:
        before = self._flows
        limit = MAX_AGEING_STEPS if self._ages else MAX_STEPPED_EVENTS
        count = count_flows(plan)
        if count > limit:
            kind = "an ageing" if self._ages else "a large"
            raise LimitError(
                f"{kind} chain is stepped through each period, and this passes the limit of {limit:,} of them",
                hint="ask for an earlier time; for a very short period, write the move as a rate of 2/period",
            )
        for step in steps_of(plan):
            if isinstance(step, Flow):
                progress.report("periodic events", self._flows - before, count)
                self._flows += 1
                if self._ages:
                    position = self._apply_ageing_rates(position, step)
                else:
                    position = self._apply_constant_rates(position, step, count)
            else:
                position = self._apply_instant(position, step)
        return replace(position, time=end)

    def _cached(self, key: Any, make: Any) -> Any:
        if key not in self._prepared:
            self._prepared[key] = make()
        return self._prepared[key]

    def _reachable_from(self, support: np.ndarray, regime: int, present: np.ndarray) -> np.ndarray:
        """Return the states that are reachable from ``support`` by the rates that are marked as ``present``."""

        def search() -> np.ndarray:
            flow = self.task.absorbing.regimes[regime].rates.nonzero(present)
            return reachable(adjacency([flow]), np.flatnonzero(support))

        return support if support.all() else self._cached((regime, support.tobytes(), present.tobytes()), search)

    def _apply_instant(self, position: Stepped, step: Jump | Enter) -> Stepped:
        def prepare() -> tuple[Any, np.ndarray]:
            edges, values, gains = instant_step(self.task, step)
            return None if edges is None else edges.sparse(values).T.tocsr(), gains

        matrix, gains = self._cached(step, prepare)
        absolute_error = position.absolute_error * gains[position.support].max(axis=0, initial=0)
        position = replace(
            position,
            accumulated=position.accumulated + position.vector @ gains,
            reward_error=position.reward_error + absolute_error,
        )
        if matrix is None:
            return position
        vector = (matrix @ position.vector.T).T
        support = matrix @ position.support.astype(float) > 0
        return replace(position, vector=vector, support=support, relative_error=position.relative_error + 8 * EPS)

    def _apply_constant_rates(self, position: Stepped, step: Flow, repeats: int) -> Stepped:
        task = self.task
        times = np.array([float(step.duration)])
        flow = task.absorbing.regimes[step.regime].rates
        rates = task.rates(step.regime)
        repeats = max(repeats, self._repeats)
        solver = self._cached(step, lambda: task.methods.transient(flow, rates, times, task.rtol, repeats))
        support = self._reachable_from(position.support, step.regime, rates > 0)
        result = solver(position.vector[0], times, None, True)
        self._methods[result.method] = None
        relative, absolute_error = split_error(result.point, task.rtol / repeats)
        accumulated = position.accumulated
        reward_error = position.reward_error
        if task.integrate and task.columns:
            gains = self._cached(step.regime, lambda: task.levels(step.regime))
            if result.integral is None:
                gained = solver(position.vector[0], times, gains, True).integral
            else:
                gained = Estimate(
                    result.integral.value.astype(float) @ gains, result.integral.error.astype(float) @ gains
                )
            accumulated = accumulated + gained.value.astype(float)
            can_earn = gains[support].any(axis=0)
            reward_error = (
                reward_error + (gained.error[0] + position.absolute_error * times[0] * peaks(gains)) * can_earn
            )
        vector = np.maximum(result.point.value, 0).astype(float) * support
        return Stepped(
            position.time + step.duration,
            vector,
            accumulated,
            support,
            position.relative_error + relative,
            position.absolute_error + absolute_error,
            reward_error,
        )

    def _apply_ageing_rates(self, position: Stepped, step: Flow) -> Stepped:
        from markovrel.solvers.time_varying.integrator import AgeingFlow

        flow = self._cached(step.regime, lambda: AgeingFlow(self.task, step.regime))
        end = position.time + step.duration
        runs = [
            flow.advance(vector, float(step.age), float(step.age + step.duration), tolerance, self._floor)
            for vector, tolerance in zip(position.vector, self._tolerances)
        ]
        support = self._reachable_from(position.support, step.regime, flow.seen.copy())
        gained = np.array([run[1] for run in runs])
        # The integrator's tolerances are local, so they enter the error with empirical margins.
        absolute_error = position.absolute_error + 100 * self._floor * len(support) ** 0.5
        relative = max(position.relative_error + 10 * self._tolerances[0], 100 * self._tolerances[0], flow.neglected)
        reward_error = position.reward_error + absolute_error * (1 + float(step.duration)) * (gained[0] > 0)
        return Stepped(
            end,
            np.array([run[0] for run in runs]) * support,
            position.accumulated + gained,
            support,
            relative,
            absolute_error,
            reward_error,
        )

    def _estimate(self, position: Stepped, runs: np.ndarray, absolute_error: Any) -> Estimate:
        """Return the finest run, with the gap to the coarsest run and the carried errors as its error."""
        value = runs[0].astype(Wide)
        with np.errstate(invalid="ignore"):
            error = np.abs(value - runs[-1]) + position.relative_error * value + absolute_error
            return Estimate(value, np.where(np.isinf(value), 0, error))

    def distribution(self, position: Any) -> Estimate:
        return self._estimate(position, position.vector, position.absolute_error * position.support)

    def read(self, position: Any, regime: int) -> tuple[Estimate, Estimate]:
        accumulated = self._estimate(position, position.accumulated, position.reward_error)
        weights = self.task.at_age(float(position.time)).levels(regime)
        if weights is None:
            return self.distribution(position), accumulated
        is_singular = np.isinf(weights).any(axis=0)  # at age 0, an infinite rate times a probability of 0
        weights = weights[position.support]
        misplaced = position.absolute_error * peaks(weights) if position.absolute_error else 0
        absolute_error = np.where(is_singular, np.inf, misplaced)
        runs = observe(position.vector[:, position.support], weights)
        return self._estimate(position, runs, absolute_error), accumulated
