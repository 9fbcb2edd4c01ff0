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
    """A value is spelt as in the first of ``texts`` that has it with a unit."""

    def __init__(self, unit: str, texts: Iterable[str]) -> None:
        self._unit = unit
        self._typed: dict[tuple[Time, int | None], str] = {}
        for number, slash, word in (found for text in texts for found in _QUANTITY.findall(text)):
            if (own := unit_named(word)) in HOURS or (own and not slash):
                size = unit_value(str(own), unit)
                key = Fraction(number) * (1 / size if slash else size), -1 if slash or own == "FIT" else 1
                self._typed.setdefault(key, f"{number}{slash or ' '}{word}")

    def text(self, value: Time, power: int | None = 1) -> str:
        """``power`` is 1 for a time and -1 for a rate."""
        if value == math.inf:
            return "inf"
        if typed := self._typed.get((exact_value(value), power)):
            return typed
        if power == -1 and value and (mean := self._typed.get((1 / Fraction(exact_value(value)), 1))):
            return f"1/({mean})"
        return f"{show(value)} {power_text(power, self._unit)}".strip()
