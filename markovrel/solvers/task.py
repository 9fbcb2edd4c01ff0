"""What the solvers take and give: a SolverTask, and SolverResult that carry their own error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from markovrel.expressions.expr import Number
from markovrel.model.answer import Method
from markovrel.model.chain import StateWeights
from markovrel.model.rate_table import RateTable
from markovrel.model.system import Phase
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import AbsorbingChain, RewardVector

if TYPE_CHECKING:
    from markovrel.solvers.time_varying.age_profile import AgeProfile

EPS = float(np.finfo(float).eps)
Wide = np.longdouble  # where the platform has it, its range keeps 1e-400 from becoming 0
Numbers = Callable[[RateTable, Phase | None], np.ndarray]


@dataclass(frozen=True)
class Estimate:
    """Values with absolute errors. Balls carry their own, so beside them ``error`` is None."""

    value: np.ndarray
    error: np.ndarray | None

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], None if self.error is None else self.error[index])

    def __add__(self, other: "Estimate") -> "Estimate":
        value = self.value + other.value
        if self.error is None or other.error is None:
            is_endless = np.vectorize(lambda entry: isinstance(entry, float))(self.value)  # a ball cannot hold infinity
            return Estimate(np.where(is_endless, self.value, value), None)
        return Estimate(value, np.where(np.isinf(self.value), self.error, self.error + other.error))

    def __sub__(self, other: "Estimate") -> "Estimate":
        with np.errstate(invalid="ignore"):
            value = self.value - other.value
        if self.error is None or other.error is None:
            is_endless = np.vectorize(lambda entry: isinstance(entry, float))  # a ball cannot hold infinity
            value = np.where(is_endless(self.value), self.value, value)
            return Estimate(np.where(is_endless(other.value), -other.value, value), None)
        error = np.where(np.isinf(other.value), other.error, self.error + other.error)
        return Estimate(value, np.where(np.isinf(self.value), self.error, error))

    def scaled(self, factor: Any) -> "Estimate":
        return Estimate(self.value * factor, None if self.error is None else self.error * factor)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        with np.errstate(all="ignore"):
            value = self.value / other.value
            if self.error is None or other.error is None:
                return Estimate(value, None)
            margin = np.abs(other.value) - other.error
            error = np.where(margin > 0, (self.error + np.abs(value) * other.error) / margin, np.inf)
        vanishes = (self.value == 0) & (self.error == 0)
        is_exact = vanishes | (np.isinf(self.value) & (self.error == 0))
        return Estimate(np.where(vanishes, 0, value), np.where(is_exact, 0, error))


def with_error(value: np.ndarray, relative: Any, floor: Any = 0) -> Estimate:
    if value.dtype == object:
        return Estimate(value, None)
    value = value.astype(Wide, copy=False)
    return Estimate(value, np.where(np.isinf(value), 0, np.abs(value)) * relative + floor)


def split_error(reading: Estimate, most: float) -> tuple[float, float]:
    """A distribution's errors as a relative one of up to ``most``, and the sum of those that pass it."""
    assert reading.error is not None
    is_close = (reading.error <= most * reading.value) & (reading.value > 0)
    relative = (reading.error[is_close] / reading.value[is_close]).max(initial=0)
    return float(relative), reading.error[~is_close].sum()


def stack(rows: Sequence[Estimate]) -> Estimate:
    errors = [row.error for row in rows if row.error is not None]
    return Estimate(np.vstack([row.value for row in rows]), np.vstack(errors) if errors else None)


@dataclass(frozen=True)
class SolverResult:
    """One row for each time, one column for each RewardVector. At t = inf, ``point`` is NaN where it has no limit."""

    method: str
    point: Estimate
    integral: Estimate | None = None
    mean: Estimate | None = None  # only at t = inf


@dataclass(frozen=True)
class SolverTask:
    absorbing: AbsorbingChain
    valuation: Valuation
    columns: Sequence[RewardVector] | None  # None: the probability of every state
    beginnings: Sequence[Number]  # of the regimes
    integrate: bool
    rtol: float
    method: str = Method.AUTO
    fixed_numbers: Numbers | None = None  # takes the place of rates that depend on age

    @property
    def ages(self) -> bool:
        return self.absorbing.chain.system.ages and self.fixed_numbers is None

    def at_age(self, age: float) -> "SolverTask":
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
        return self.method == Method.BALLS

    @property
    def numbers(self) -> Numbers:
        return self.fixed_numbers or (self.valuation.balls if self.in_balls else self.valuation.floats)

    def vector(self, weights: StateWeights, phase: Phase | None) -> np.ndarray:
        return weights.vector(self.absorbing.size, self.numbers(weights.table, phase))

    @property
    def start(self) -> np.ndarray:
        return self.vector(self.absorbing.initial, None)

    def rates(self, regime: int = -1) -> np.ndarray:
        current = self.absorbing.regimes[regime]
        return self.numbers(current.rates.table, current.phase)

    def matrix(self, regime: int, part: Callable[[RewardVector], StateWeights | None]) -> np.ndarray:
        """States by columns, each column contiguous."""
        columns = self.columns or []
        matrix = np.zeros((len(columns), self.absorbing.size), dtype=object if self.in_balls else float)
        for row, column in zip(matrix, columns):
            weights = part(column)
            if weights is not None:
                row[:] = self.vector(weights, self.absorbing.regimes[regime].phase)
        return matrix.T

    def levels(self, regime: int = -1) -> np.ndarray | None:
        return None if self.columns is None else self.matrix(regime, lambda column: column.level[regime])


def observe(distribution: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return distribution if weights is None else distribution @ weights


def peaks(weights: np.ndarray | None) -> Any:
    """The greatest weight of each column: what an error in the distribution is multiplied by."""
    return Wide(1) if weights is None else weights.max(axis=0, initial=0).astype(Wide)


def is_accurate(
    point: Estimate, integral: Estimate | None, integrate: bool, rtol: float, weights: np.ndarray | None
) -> bool:
    """Each wanted reading must be; of a whole distribution, only the point's entries that are not minute."""
    readings = [point, integral] if integrate and weights is not None else [point]
    slack = 1e-280 if weights is not None else EPS**1.5 * rtol
    return all(
        (part.error <= rtol / 2 * np.abs(part.value) + slack).all()
        for part in readings
        if part and part.error is not None
    )
