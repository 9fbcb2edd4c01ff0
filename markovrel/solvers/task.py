"""What the solvers take and give: a SolverTask, and a SolverResult."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from markovrel.expressions.expr import Number
from markovrel.model.chains.chain import Edges, StateWeights
from markovrel.model.chains.rate_table import RateTable
from markovrel.model.questions.estimate import EPS, Estimate, Wide
from markovrel.model.system import Phase
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import AbsorbingChain, RewardVector

if TYPE_CHECKING:
    from markovrel.solvers.time_varying.age_profile import AgeProfile

Numbers = Callable[[RateTable, Phase | None], np.ndarray]


@dataclass(frozen=True)
class SolverResult:
    """A solver's values and integrals, with a row for each time and a column for each reward vector.

    At t = inf, NaN marks a limit that does not exist.
    """

    method: str
    point: Estimate
    integral: Estimate | None = None
    mean: Estimate | None = None  # only at t = inf


# Its arguments are the initial distribution, rising positive times, the weights, and whether integrals are wanted.
TransientSolver = Callable[[np.ndarray, np.ndarray, np.ndarray | None, bool], SolverResult]


class MethodChoice(Protocol):
    """The planner's choice of methods. A solver that needs another solver asks this, and never picks one itself."""

    @property
    def in_balls(self) -> bool: ...

    def transient(
        self, edges: Edges, values: np.ndarray, times: np.ndarray, rtol: float, repeats: int = 1
    ) -> TransientSolver:
        """Return a transient solver for constant rates. ``repeats`` says how often it is expected to be called."""

    def powers(self, edges: Edges, steps: int, rtol: float) -> str:
        """Return the method by which a chain in discrete time takes so many steps."""

    def steady_state(self, rtol: float) -> Any:
        """Return a solver that has ``limiting_distribution``, and names the ``method`` that it took."""

    def propagators(self, task: "SolverTask", periods: Number = 1) -> Iterator[Any]:
        """Yield the propagator that suits the task, and then any more accurate ones to retry with."""


@dataclass(frozen=True)
class SolverTask:
    """A chain with values for its parameters, the rewards to compute (its *columns*), and the accuracy to reach."""

    absorbing: AbsorbingChain
    valuation: Valuation
    columns: Sequence[RewardVector] | None  # None: the probability of every state
    beginnings: Sequence[Number]  # the time at which each regime begins
    integrate: bool
    rtol: float
    methods: MethodChoice
    fixed_numbers: Numbers | None = None  # takes the place of rates that depend on age
    since: Number = 0  # the time at which the run begins; times still count from 0
    restart: np.ndarray | None = None  # the distribution at that time, in the place of the initial one

    @property
    def ages(self) -> bool:
        """Whether some rate depends on the age t."""
        return self.absorbing.chain.system.ages and self.fixed_numbers is None

    def at_age(self, age: float) -> "SolverTask":
        """Return the task with each rate frozen at its value at this age."""

        def numbers(table: RateTable, phase: Phase | None) -> np.ndarray:
            at = self.valuation.by_age(table, phase)
            values = at(age)
            return np.where(np.isnan(values), at(age + 1e-300), values)  # k/t · t^k has a limit at 0

        return replace(self, fixed_numbers=numbers) if self.ages else self

    def profile(self, regime: int) -> "AgeProfile":
        from markovrel.solvers.time_varying.age_profile import AgeProfile

        current = self.absorbing.regimes[regime]
        return self.valuation.derived(AgeProfile, current.rates.table, current.phase)

    @property
    def in_balls(self) -> bool:
        return self.methods.in_balls

    @property
    def numbers(self) -> Numbers:
        return self.fixed_numbers or (self.valuation.balls if self.in_balls else self.valuation.floats)

    def vector(self, weights: StateWeights, phase: Phase | None) -> np.ndarray:
        return weights.vector(self.absorbing.size, self.numbers(weights.table, phase))

    @property
    def start(self) -> np.ndarray:
        if self.restart is not None:
            return self.restart
        return self.vector(self.absorbing.initial, self.absorbing.chain.first_phase)

    def rates(self, regime: int = -1) -> np.ndarray:
        current = self.absorbing.regimes[regime]
        return self.numbers(current.rates.table, current.phase)

    def matrix(self, regime: int, part: Callable[[RewardVector], StateWeights | None]) -> np.ndarray:
        """Return a matrix of states by columns, from one part of each reward vector. Each column is contiguous."""
        columns = self.columns or []
        matrix = np.zeros((len(columns), self.absorbing.size), dtype=object if self.in_balls else float)
        for row, column in zip(matrix, columns):
            weights = part(column)
            if weights is not None:
                row[:] = self.vector(weights, self.absorbing.regimes[regime].phase)
        return matrix.T

    def levels(self, regime: int = -1) -> np.ndarray | None:
        """Return the reward rates as a matrix of states by columns, or None if the whole distribution is asked for."""
        return None if self.columns is None else self.matrix(regime, lambda column: column.level[regime])


def observe(distribution: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the expected value of each column of ``weights``; without weights, the distribution itself."""
    return distribution if weights is None else distribution @ weights


def peaks(weights: np.ndarray | None) -> Any:
    """Return the greatest weight of each column, which bounds the effect of an absolute error in the distribution."""
    return Wide(1) if weights is None else weights.max(axis=0, initial=0).astype(Wide)


def is_accurate(
    point: Estimate, integral: Estimate | None, integrate: bool, rtol: float, weights: np.ndarray | None
) -> bool:
    """Whether the wanted readings meet ``rtol``. In a whole distribution, minute entries need not."""
    readings = [point, integral] if integrate and weights is not None else [point]
    slack = 1e-300 if weights is not None else EPS**1.5 * rtol
    return all(
        (part.error <= rtol / 2 * np.abs(part.value) + slack).all()
        for part in readings
        if part and part.error is not None
    )
