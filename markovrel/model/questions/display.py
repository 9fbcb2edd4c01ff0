"""Everyday units in which to show a value: years, FIT, minutes a year and nines."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from markovrel.expressions.expr import DOWN
from markovrel.model.questions.answer import Answer
from markovrel.model.questions.observables import EACH_STATE, DeclaredReward
from markovrel.model.questions.query import AbsorbingSets, Exceeds, Over, Query
from markovrel.support.diagnostics import InputError
from markovrel.support.options import flag
from markovrel.support.units import HOURS, power_text, unit_named

NINES = "nines"
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class DisplayUnit:
    name: str
    dimension: int  # its power of time
    size: Fraction = Fraction(1)  # in hours to that power
    is_opposed: bool = False  # it serves the opposite measure, as minutes a year do for an availability

    @property
    def label(self) -> str:
        return f"{self.name} down" if self.is_opposed and self.name != NINES else self.name

    @property
    def reads_complement(self) -> bool:
        return (self.name == NINES) != self.is_opposed

    def suits(self, query: Query) -> bool:
        if isinstance(query.observable, DeclaredReward) and query.over == Over.MEAN:
            return self.dimension == -1 and (query.counts_moves or self.name != "FIT")  # only counts come in FIT
        if self.dimension:
            return query.dimension == self.dimension and not query.is_verdict
        if query.dimension != 0 or not (query.complement or query.observable == EACH_STATE):
            return False
        if self.name == NINES:
            is_of_failure = (query.subject is DOWN or isinstance(query, Exceeds)) and not query.is_benefit
            return is_of_failure == self.is_opposed
        is_share_of_time = query.absorbing_sets == AbsorbingSets() and not isinstance(query, Exceeds)
        return is_share_of_time and query.is_benefit == self.is_opposed

    def per_model_unit(self, unit: str) -> Fraction:
        """What a bare 1 comes to, in a model whose unit of time is ``unit``."""
        return HOURS[unit] ** self.dimension / self.size

    def convert(self, values: Any, errors: Any, rests: Any, rest_errors: Any, unit: str) -> tuple[Any, Any]:
        """Values and errors in this unit, from those of a measure and of its complement.

        Nines with an infinite error are a lower bound.
        """
        own, blur = (rests, rest_errors) if self.reads_complement else (values, errors)
        other, other_blur = (values, errors) if self.reads_complement else (rests, rest_errors)
        with np.errstate(all="ignore"):
            if self.name == NINES:
                is_lost = (blur >= own) & (blur > 0)
                found = -np.log10(np.where(is_lost, np.minimum(own + blur, 1), own))
                ratio = np.where(blur == 0, 0, np.minimum(np.divide(blur, own), 1))
                is_high = other + other_blur < 0.5  # a number near 1 has lost the digits of its logarithm
                found = np.where(is_high, -np.log1p(-other) / math.log(10), found) + 0.0
                spread = -np.log1p(-np.where(is_high, other_blur / (1 - other), ratio)) / math.log(10)
            else:
                factor = float(self.per_model_unit(unit))
                found, spread = own * factor, blur * factor
            return found, np.where(spread > 0, spread + _ROUNDING * np.abs(found), spread)


class Shown(NamedTuple):
    value: float
    error: float
    unit: str


def display_unit(text: str) -> DisplayUnit | None:
    if text.strip().lower() in (NINES, "nine"):
        return DisplayUnit(NINES, 0)
    above, slash, below = (part.strip() for part in text.partition("/"))
    top, bottom = unit_named(above), unit_named(below)
    if top and not slash:
        return DisplayUnit(top, -1, Fraction(1, 10**9)) if top == "FIT" else DisplayUnit(top, 1, HOURS[top])
    if bottom in HOURS and above in ("", "1"):
        return DisplayUnit(f"1/{bottom}", -1, 1 / HOURS[bottom])
    if top in HOURS and bottom in HOURS:
        return DisplayUnit(f"{top}/{bottom}", 0, HOURS[top] / HOURS[bottom])
    return None


def read_units(texts: Iterable[str], queries: Sequence[Query]) -> tuple[DisplayUnit, ...]:
    """The units of ``--in``. A measure takes the first that suits it, and each must be taken."""
    chosen: list[DisplayUnit] = []
    for text in texts:
        own = display_unit(str(text))
        if own is None:
            hint = "use a time such as yr, a rate such as FIT or 1/yr, a share of time such as min/yr, or nines"
            raise InputError(f"{flag('--in')}: unknown unit '{text}'", hint=hint)
        if any(own.name == other.name for other in chosen):
            continue
        own = own if any(map(own.suits, queries)) else replace(own, is_opposed=not own.dimension)
        suited = [query for query in queries if own.suits(query)]
        if not suited:
            kind = {1: "a time, such as mttf", -1: "a rate, such as pfh", 0: "a share of time, such as unavailability"}
            raise InputError(
                f"{flag('--in', own.name)} suits none of the measures: "
                f"{', '.join(dict.fromkeys(q.name for q in queries))}",
                hint=f"it is for {'a probability' if own.name == NINES else kind[own.dimension]}",
            )
        if all(taken := [unit_for(query, chosen) for query in suited]):
            message = (
                f"{flag('--in', own.name)} is left over: {suited[0].name} is shown in {taken[0] and taken[0].name}"
            )
            raise InputError(message, hint="a measure takes one unit")
        chosen.append(own)
    return tuple(chosen)


def unit_for(query: Query, units: Iterable[DisplayUnit]) -> DisplayUnit | None:
    return next((own for own in units if own.suits(query)), None)


def shown_value(answer: Answer, row: int, unit: str, units: Sequence[DisplayUnit] = ()) -> Shown:
    """In the first of ``units`` that suits it. Otherwise, and beyond the range of a double, in the model's ``unit``."""
    own, value, error = unit_for(answer.query, units), answer.values[row], answer.errors[row]
    is_beyond = not math.isnan(answer.log10[row]) or (abs(value) < np.finfo(float).tiny and 0 < error < 1e-280)
    if own is not None and not is_beyond:
        found, spread = own.convert(value, error, answer.complements[row], answer.complement_errors[row], unit)
        if math.isfinite(found) or not spread:
            return Shown(float(found), float(spread), own.label)
    return Shown(float(value), float(error), power_text(answer.query.dimension, unit))
