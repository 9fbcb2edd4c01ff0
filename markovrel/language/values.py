"""Times, lists and grids as they are typed in options: ``10yr``, ``10,100,inf``, ``0..1e4``."""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import Number, postorder
from markovrel.language.check import NameCheck, power_of_time
from markovrel.language.resolve import Resolver
from markovrel.language.settings import written_value
from markovrel.model.query import Time
from markovrel.support.diagnostics import InputError, Problems, whole
from markovrel.support.limits import MAX_POINTS
from markovrel.support.units import unit_named

_ENDLESS = ("inf", "infinity", "∞", "oo")


def read_value(value: Any, unit: str, place: str, power: int | None = None) -> Number:
    """A number, or a text of numbers and units. ``power`` is 1 for a time and -1 for a rate."""
    written, problems = written_value(value, place), Problems()
    for part in postorder([written]):
        if part.op == "name" and not unit_named(part.value) and part.value.lower() not in ("true", "false"):
            raise InputError(f"a number belongs here, and '{part.value}' is a name", part.span)
    NameCheck((), problems).expression(written)
    problems.raise_errors()
    if power is not None and power_of_time(written, {}) not in (None, power):
        hint = "a unit binds tighter than '/': half a year is (1/2) yr, and 1/2 yr is a rate"
        raise InputError(
            f"this is not {'a time' if power == 1 else 'a rate' if power else 'a plain number'}", written.span, hint
        )
    resolver = Resolver(unit, {})
    found = resolver.fixed(resolver.quantity(written, {}), "this", written.span)
    if found and not 1e-300 <= abs(found) <= 1e300:
        raise InputError(f"{show(found)} is outside the limits of 1e-300 to 1e+300", written.span)
    return found


def split_list(text: str, place: str) -> list[str]:
    """At the commas that stand outside brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    if any(re.match(r"0\d", part) for part in parts[1:]):
        raise InputError(
            "a comma here separates values", whole(place, text), "write numbers with a point, as in 1000 or 0.05"
        )
    return [part.strip() for part in parts]


def grid(low: Number, high: Number, points: int, log: bool, place: str) -> list[Number]:
    if not 2 <= points <= MAX_POINTS:
        raise InputError(f"a grid needs from 2 to {MAX_POINTS:,} points, not {points:,}")
    if not log:
        return [low + Fraction(high - low) * i / (points - 1) for i in range(points)]
    if min(low, high) <= 0:
        raise InputError(f"{place}: a logarithmic grid needs ends above 0")
    inner = np.geomspace(float(low), float(high), points)[1:-1]
    return [low, *(Fraction(f"{value:.13g}") for value in inner), high]


def read_values(text: str, unit: str, place: str, points: int, log: bool, power: int | None = None) -> list[Time]:
    found: list[Time] = []
    for part in split_list(text, place):
        low, dots, high = part.replace("…", "..").partition("..")
        if dots and high.strip().lower() in _ENDLESS:
            raise InputError(
                "a grid must end at a finite value", whole(place, text), "add infinity to it, as in 0..100,inf"
            )
        if dots:
            found += grid(read_value(low, unit, place, power), read_value(high, unit, place, power), points, log, place)
        else:
            found.append(math.inf if part.lower() in _ENDLESS else read_value(part, unit, place, power))
    return found


def read_times(times: Any, unit: str, points: int = 11, log: bool = False) -> list[Time] | None:
    if times is None:
        return None
    if isinstance(times, np.ndarray):
        times = times.ravel().tolist()
    found: list[Time] = []
    for item in times if isinstance(times, Iterable) and not isinstance(times, str) else [times]:
        if isinstance(item, float) and (1e-300 <= item <= 1e300 or item in (0, math.inf)):
            found.append(float(item))
        elif isinstance(item, str):
            found += read_values(item, unit, "-t", points, log, power=1)
        else:
            found.append(item if type(item) is int and 0 <= item < 10**300 else read_value(item, unit, "the time"))
    if not found:
        raise InputError("the list of times is empty")
    if min(found) < 0:
        raise InputError(f"a time cannot be negative, and {show(min(found))} is")
    return found
