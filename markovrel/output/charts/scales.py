"""The name of a varied quantity, and the unit in which it is shown."""

from collections.abc import Sequence
from dataclasses import dataclass

from markovrel.expressions.expr import Number
from markovrel.output.charts.chart import Math
from markovrel.output.formulas.typeset import Latex
from markovrel.support.names import SPELT


@dataclass(frozen=True)
class Scale:
    name: str
    unit: str = ""
    size: float = 1  # of that unit, in the model's
    is_range: bool = False  # its values stand for all between them
    is_log: bool | None = None  # None: by the spread of the values

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def label(self) -> str:
        """The label of an axis, with the name as a symbol unless matplotlib cannot typeset it."""
        symbol = Latex().name(self.name)
        if r"\text" in symbol or not all(letter.isascii() or letter in SPELT for letter in self.name):
            return self.heading
        return Math(f"${symbol}$" + self.heading.removeprefix(self.name))

    def shown(self, values: Sequence[Number | float]) -> list[float]:
        return [float(value) / self.size for value in values]

    def text(self, value: Number | float, digits: int = 10) -> str:
        """Write a value with its unit."""
        number = float(value) / self.size
        return "∞" if number == float("inf") else f"{number:.{digits}g} {self.unit}".strip()

    def setting(self, value: Number | float) -> str:
        return f"{self.name} = {self.text(value, 7)}"
