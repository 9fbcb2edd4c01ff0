"""Estimate: an array of values that carries its own errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)

Wide = np.longdouble  # where the platform has it, its range keeps 1e-400 from becoming 0


@dataclass(frozen=True)
class Estimate:
    """Values with absolute errors. Balls carry their own, so beside them ``error`` is None."""

    value: Any
    error: Any

    def __iter__(self) -> Iterator[Any]:
        """So that it unpacks as ``value, error``."""
        return iter((self.value, self.error))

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
