"""Follows the schedule of a small chain whose rates are piecewise constant or periodic in its age.

Method: each stretch of time becomes a transition matrix, as in ``operators``. Piecewise constant rates are solved by
squaring between their breakpoints. Other rates go to ``integrator``, once for each starting state.

Accuracy: that of the integrator for one stretch, times a factor that grows with the logarithm of a small value.
"""

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Number
from markovrel.model.questions.estimate import Estimate, with_error
from markovrel.model.schedule import Flow, Plan, Series
from markovrel.solvers.task import SolverTask
from markovrel.solvers.time_varying.integrator import JUMP_MARGIN, AgeingFlow, boolean_product
from markovrel.solvers.time_varying.operators import DenseOperators
from markovrel.solvers.time_varying.propagator import FLOORS, Position, tolerances_for
from markovrel.solvers.transient import squaring

_RESOLVED = 1e14  # an entry counts as accurate if it exceeds the absolute tolerance by this factor; empirical


def _boolean_power(links: np.ndarray, count: int) -> np.ndarray:
    """Return a Boolean power of a matrix, by repeated squaring."""
    power = np.eye(len(links), dtype=bool)
    for digit in f"{count:b}":
        power = boolean_product(power, power)
        if digit == "1":
            power = boolean_product(power, links)
    return power


@dataclass(frozen=True)
class _PositionWithSupport(Position):
    """A position that also tracks which states have a positive probability."""

    support: np.ndarray  # the states that may hold any mass, however little


class AgeingOperators(DenseOperators):
    """Transition matrices for rates that are piecewise constant or periodic, so that n periods cost log n."""

    def __init__(self, task: SolverTask) -> None:
        super().__init__(task)
        self._flows: dict[int, AgeingFlow] = {}
        self._inaccuracy = 0.0  # the greatest relative error in an entry of one stretch's matrix
        self._links: dict[Plan, np.ndarray] = {}

    def begin(self, start: np.ndarray | None = None) -> Position:
        position = super().begin(start)
        return _PositionWithSupport(position.time, position.vector, position.accumulated, position.vector > 0)

    def advance(self, position: Any, plan: Series, end: Number) -> Position:
        later = super().advance(position, plan, end)
        return _PositionWithSupport(end, later.vector, later.accumulated, position.support @ self._links_in(plan))

    def distribution(self, position: Any) -> Estimate:
        """Return the distribution.

        An unreachable state has no error, since any mass there could make a mean infinite.
        """
        shares = super().distribution(position)
        return Estimate(shares.value, shares.error * (position.support | (shares.value > 0)))

    def _links_in(self, plan: Plan) -> np.ndarray:
        """Return which states can reach which in a plan. ``_stretch`` has already recorded this for each flow."""
        if plan not in self._links:
            if isinstance(plan, Series):
                once = reduce(
                    boolean_product, map(self._links_in, plan.parts), np.eye(self.task.absorbing.size, dtype=bool)
                )
                self._links[plan] = _boolean_power(once, plan.count)
            else:
                self._links[plan] = self.operator(plan).matrix > 0
        return self._links[plan]

    def _stretch(self, step: Flow) -> Any:
        if step.regime not in self._flows:
            self._flows[step.regime] = AgeingFlow(self.task, step.regime)
        flow = self._flows[step.regime]
        start = float(step.age)
        end = float(step.age + step.duration)
        self._links[step] = flow.links(start, end)
        if not self.task.profile(step.regime).is_stepwise:
            return self._integrated(flow, start, end)
        cuts = flow.cuts(start, end)
        pieces = []
        instants = [step.age, *map(exact_value, cuts[1:-1]), step.age + step.duration]
        for low, high in itertools.pairwise(instants):
            middle = float(low + high) / 2
            flow.checked_values(middle)
            pieces.append(self._exponential(*self._generator(self.task.at_age(middle), step.regime), high - low))
            if len(cuts) > 2:  # each cut is known to a few roundings
                self._inaccuracy = max(self._inaccuracy, JUMP_MARGIN * float(high / (high - low)))
        return reduce(self._compose, pieces)

    def _integrated(self, flow: AgeingFlow, start: float, end: float) -> Any:
        """Build the transition matrix row by row, by integrating from each state in turn."""
        self.method = "stiff integrator"
        size = self.task.absorbing.size
        rows = []
        tolerances = tolerances_for(self.task.rtol)
        for vector in np.eye(size):
            for floor in FLOORS:
                fine, coarse = (np.concatenate(flow.advance(vector, start, end, rtol, floor)) for rtol in tolerances)
                if not ((fine > 0) & (fine < _RESOLVED * floor)).any():
                    break
            is_resolved = fine > _RESOLVED * floor
            gap = float(np.abs(coarse[is_resolved] / fine[is_resolved] - 1).max())
            self._inaccuracy = max(self._inaccuracy, gap + 10 * tolerances[0], flow.neglected)
            rows.append(fine)
        table = np.array(rows)
        return self._record(squaring.stochastic(table[:, :size] * squaring.SCALE), table[:, size:], 1)

    def with_error_bound(self, value: np.ndarray, peak: Any) -> Estimate:
        rounded = super().with_error_bound(value, peak)
        with np.errstate(all="ignore"):
            e_foldings = np.nan_to_num(-np.log(np.clip(value / (1 if peak is None else peak), 1e-308, 1)))
        return with_error(value, self._inaccuracy * (2 + e_foldings), rounded.error)
