"""Times and rates as their user typed them: 10 yr, and not 87600 h."""

import math
import re
from collections.abc import Iterable
from fractions import Fraction

from markovrel.expressions.arithmetic import exact_value, show
from markovrel.model.questions.query import Time
from markovrel.support.units import HOURS, power_text, unit_named, unit_value

_QUANTITY = re.compile(r"(?<![\w.])((?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(?:[eE][-+]?\d{1,2})?) *(/?) *([A-Za-z]+)\b")


class Spellings:
    """Spells a time or a rate as the first of ``texts`` does that has this value with a unit."""

    def __init__(self, unit: str, texts: Iterable[str]) -> None:
        self._unit = unit
        self._typed: dict[tuple[Time, int | None], str] = {}
        for number, slash, word in (quantity for text in texts for quantity in _QUANTITY.findall(text)):
            if (typed_unit := unit_named(word)) in HOURS or (typed_unit and not slash):
                size = unit_value(str(typed_unit), unit)
                value = Fraction(number) * (1 / size if slash else size)
                power = -1 if slash or typed_unit == "FIT" else 1
                self._typed.setdefault((value, power), f"{number}{slash or ' '}{word}")

    def text(self, value: Time, power: int | None = 1) -> str:
        """The value with its unit. ``power`` is 1 for a time and -1 for a rate."""
        if value == math.inf:
            return "inf"
        if typed := self._typed.get((exact_value(value), power)):
            return typed
        if power == -1 and value and (mean := self._typed.get((1 / Fraction(exact_value(value)), 1))):
            return f"1/({mean})"
        return f"{show(value)} {power_text(power, self._unit)}".strip()
