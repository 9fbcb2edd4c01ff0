"""The range over which a search varies one name, and the values in it that can be printed exactly."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from fractions import Fraction
from functools import cached_property

from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import Number
from markovrel.support.diagnostics import InputError

_DIGITS = 8  # of a real value, beyond those that the ends of its range share


@dataclass(frozen=True)
class Range:
    """The values of a parameter or constant from ``low`` to ``high``, in the model's unit."""

    name: str
    low: Number
    high: Number
    is_whole: bool = False
    unit: str = ""  # in which a value is printed
    unit_size: Fraction = Fraction(1)  # of that unit, in the model's

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise InputError(f"the range of {self.name} must rise, and {show(self.low)}..{show(self.high)} does not")

    @property
    def whole_values(self) -> range:
        return range(int(self.low), int(self.high) + 1)

    @cached_property
    def digits(self) -> int:
        """The significant digits of a printed value. A narrow range, such as 0.99999..1, needs more."""
        narrowness = max(-self.low, self.high) / Fraction(self.high - self.low)
        return _DIGITS + max(0, math.floor(math.log10(narrowness)))

    def rounded(self, value: Number | float, digits: int, rounding: str = ROUND_HALF_EVEN) -> Fraction:
        """The value with so many significant digits in the unit in which it is printed."""
        shown = Fraction(value) / self.unit_size
        return Fraction(Context(digits, rounding).divide(shown.numerator, shown.denominator)) * self.unit_size

    @cached_property
    def ends(self) -> tuple[Number, Number]:
        """The least and the greatest value that can be printed exactly."""
        if self.is_whole:
            return self.low, self.high
        return self.rounded(self.low, self.digits, ROUND_CEILING), self.rounded(self.high, self.digits, ROUND_FLOOR)

    def printable(self, value: Number | float, digits: int | None = None) -> Number:
        """The nearest value in the range that can be printed exactly."""
        nearest = round(value) if self.is_whole else self.rounded(value, digits or self.digits)
        return min(max(nearest, self.ends[0]), self.ends[1])

    @cached_property
    def _log_offset(self) -> float | None:
        """What is added to a value before its logarithm is taken; None if the range is spaced evenly."""
        is_probability = (self.low, self.high) == (0, 1)
        if self.is_whole or is_probability or self.low < 0 or self.high <= 10 * self.low:
            return None
        return 0.0 if self.low else float(self.high) / 1000

    def at(self, position: float) -> Number:
        """The value at a position from 0 to 1. A real range that spans a decade is spaced logarithmically."""
        if not 0 < position < 1:
            return self.ends[int(position >= 1)]
        if self.is_whole:
            return self.printable(self.low + math.floor(position * (self.high - self.low + 1)))
        if self._log_offset is None:
            return self.printable(self.low + Fraction(position) * (self.high - self.low))
        first, last = (math.log(end + self._log_offset) for end in (self.low, self.high))
        return self.printable(math.exp(first + position * (last - first)) - self._log_offset)

    def position(self, value: Number) -> float:
        """The inverse of ``at``."""
        if self.is_whole:
            return (value - self.low + 0.5) / (self.high - self.low + 1)
        if self._log_offset is None:
            return float((value - self.low) / (self.high - self.low))
        first, own, last = (math.log(x + self._log_offset) for x in (self.low, value, self.high))
        return (own - first) / (last - first)

    def setting(self, value: Number) -> str:
        """Write a printable value as ``--set`` takes it."""
        if self.is_whole:
            return f"{self.name} = {value}"
        shown = self.rounded(value, self.digits) / self.unit_size
        number = show(shown, self.digits)
        if self.digits > 15:  # more than a double holds
            number = str(Context(self.digits).divide(shown.numerator, shown.denominator))
        unit = self.unit.removeprefix("1") if self.unit.startswith("1/") else f" {self.unit}"
        return f"{self.name} = {number}{unit}".strip()
