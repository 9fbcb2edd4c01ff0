"""A schedule taken one step at a time, on a vector: for large chains, and for rates that depend on age.

Accuracy: the relative errors of the steps add up. Mass that a step may have misplaced is carried as an
absolute error beside them.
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
    """With ageing, the vectors have a second row from a coarser run; the gap between the two shows the error."""

    support: np.ndarray  # the states whose probability is not exactly 0
    relative: float
    lost: float  # a bound on the misplaced mass, beyond the relative error
    earned_lost: np.ndarray


class Stepper:
    def __init__(self, task: SolverTask, floor: float = FLOORS[0], repeats: int = 1) -> None:
        """``repeats`` foresees how many runs the error will add up over."""
        self.task, self._floor, self._repeats = task, floor, repeats
        self._ages = task.ages
        self._tolerances = tolerances_for(task.rtol) if self._ages else [task.rtol]
        self._prepared: dict[Any, Any] = {}
        self._methods: dict[str, None] = {}
        self._flows = 0

    @property
    def method(self) -> str:
        return "stiff integrator" if self._ages else " + ".join(self._methods) or "initial distribution"

    def begin(self, start: np.ndarray | None = None) -> Stepped:
        start = self.task.start if start is None else start.astype(float)
        earned = np.zeros((len(self._tolerances), len(self.task.columns or ())))
        return Stepped(0, np.tile(start, (len(earned), 1)), earned, start > 0, 2 * EPS, 0.0, earned[0])

    def advance(self, position: Any, plan: Series, end: Number) -> Stepped:
        before, limit = self._flows, MAX_AGEING_STEPS if self._ages else MAX_STEPPED_EVENTS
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
                position = self._aged(position, step) if self._ages else self._flowed(position, step, count)
            else:
                position = self._jumped(position, step)
        return replace(position, time=end)

    def _once(self, key: Any, make: Any) -> Any:
        if key not in self._prepared:
            self._prepared[key] = make()
        return self._prepared[key]

    def _spread(self, support: np.ndarray, regime: int, present: np.ndarray) -> np.ndarray:
        def search() -> np.ndarray:
            flow = self.task.absorbing.regimes[regime].rates.nonzero(present)
            return reachable(adjacency([flow]), np.flatnonzero(support))

        return support if support.all() else self._once((regime, support.tobytes(), present.tobytes()), search)

    def _jumped(self, position: Stepped, step: Jump | Enter) -> Stepped:
        def prepare() -> tuple[Any, np.ndarray]:
            edges, values, gains = instant_step(self.task, step)
            return None if edges is None else edges.sparse(values).T.tocsr(), gains

        matrix, gains = self._once(step, prepare)
        lost = position.lost * gains[position.support].max(axis=0, initial=0)
        position = replace(
            position, earned=position.earned + position.vector @ gains, earned_lost=position.earned_lost + lost
        )
        if matrix is None:
            return position
        vector, support = (matrix @ position.vector.T).T, matrix @ position.support.astype(float) > 0
        return replace(position, vector=vector, support=support, relative=position.relative + 8 * EPS)

    def _flowed(self, position: Stepped, step: Flow, repeats: int) -> Stepped:
        task, times = self.task, np.array([float(step.duration)])
        flow, rates = task.absorbing.regimes[step.regime].rates, task.rates(step.regime)
        repeats = max(repeats, self._repeats)
        solver = self._once(step, lambda: task.methods.transient(flow, rates, times, task.rtol, repeats))
        support = self._spread(position.support, step.regime, rates > 0)
        found = solver(position.vector[0], times, None, True)
        self._methods[found.method] = None
        relative, lost = split_error(found.point, task.rtol / repeats)
        earned, earned_lost = position.earned, position.earned_lost
        if task.integrate and task.columns:
            gains = self._once(step.regime, lambda: task.levels(step.regime))
            if found.integral is None:
                gained = solver(position.vector[0], times, gains, True).integral
            else:
                gained = Estimate(
                    found.integral.value.astype(float) @ gains, found.integral.error.astype(float) @ gains
                )
            earned = earned + gained.value.astype(float)
            earned_lost = earned_lost + (gained.error[0] + position.lost * times[0] * peaks(gains)) * gains[
                support
            ].any(axis=0)
        vector = np.maximum(found.point.value, 0).astype(float) * support
        return Stepped(
            position.time + step.duration,
            vector,
            earned,
            support,
            position.relative + relative,
            position.lost + lost,
            earned_lost,
        )

    def _aged(self, position: Stepped, step: Flow) -> Stepped:
        from markovrel.solvers.time_varying.ageing import AgeingFlow

        flow = self._once(step.regime, lambda: AgeingFlow(self.task, step.regime))
        end = position.time + step.duration
        runs = [
            flow.advance(vector, float(step.age), float(step.age + step.duration), tolerance, self._floor)
            for vector, tolerance in zip(position.vector, self._tolerances)
        ]
        support = self._spread(position.support, step.regime, flow.seen.copy())
        gained = np.array([run[1] for run in runs])
        lost = position.lost + 100 * self._floor * len(support) ** 0.5
        relative = max(position.relative + 10 * self._tolerances[0], 100 * self._tolerances[0], flow.neglected)
        earned_lost = position.earned_lost + lost * (1 + float(step.duration)) * (gained[0] > 0)
        return Stepped(
            end,
            np.array([run[0] for run in runs]) * support,
            position.earned + gained,
            support,
            relative,
            lost,
            earned_lost,
        )

    def _judged(self, position: Stepped, runs: np.ndarray, lost: Any) -> Estimate:
        value = runs[0].astype(Wide)
        with np.errstate(invalid="ignore"):
            return Estimate(
                value, np.where(np.isinf(value), 0, np.abs(value - runs[-1]) + position.relative * value + lost)
            )

    def distribution(self, position: Any) -> Estimate:
        return self._judged(position, position.vector, position.lost * position.support)

    def read(self, position: Any, regime: int) -> tuple[Estimate, Estimate]:
        earned = self._judged(position, position.earned, position.earned_lost)
        weights = self.task.at_age(float(position.time)).levels(regime)
        if weights is None:
            return self.distribution(position), earned
        is_singular = np.isinf(weights).any(axis=0)  # at age 0, an infinite rate times a probability of 0
        weights = weights[position.support]
        lost = np.where(is_singular, np.inf, position.lost * peaks(weights) if position.lost else 0)
        return self._judged(position, observe(position.vector[:, position.support], weights), lost), earned
