"""Units of time and of rate."""

from fractions import Fraction

from markovrel.support.diagnostics import InputError

STEP = "step"  # the unit of a model in discrete time


class _Lengths(dict[str, Fraction]):
    """The length of each unit of time. Whatever asks for that of a step is refused."""

    def __missing__(self, unit: str) -> Fraction:
        if unit != STEP:
            raise KeyError(unit)
        raise InputError("a step has no length, so a model in steps cannot be used with units of time")


HOURS: dict[str, Fraction] = _Lengths(
    {
        "ms": Fraction(1, 3_600_000),
        "s": Fraction(1, 3600),
        "min": Fraction(1, 60),
        "h": Fraction(1),
        "day": Fraction(24),
        "week": Fraction(168),
        "month": Fraction(730),
        "yr": Fraction(8760),
    }
)
KINDS = {-1: "a rate", 0: "a plain number", 1: "a time"}  # by the power of time
_SPELT_OUT = {
    "ms": "millisecond msec",
    "s": "second sec",
    "min": "minute min",
    "h": "hour hr",
    "day": "day",
    "week": "week wk",
    "month": "month",
    "yr": "year yr",
    "FIT": "fit",
}
_LONG = {word + end: unit for unit, words in _SPELT_OUT.items() for word in words.split() for end in ("", "s")}


def unit_named(name: str) -> str | None:
    """The short name of a unit. Long names may be plural and in any case; ``S`` and ``H`` are no units."""
    return name if name in HOURS else _LONG.get(name.lower())


def model_unit_named(name: str) -> str | None:
    """The short name of a unit in which a model can count its time: a unit of time, or the step."""
    if name.lower() in (STEP, "steps"):
        return STEP
    return unit_named(name) if unit_named(name) in HOURS else None


def spellings_of(unit: str) -> list[str]:
    return [*_SPELT_OUT[unit].split(), unit]


def unit_value(unit: str, base: str) -> Fraction:
    """What one ``unit`` is as a bare number, in a model whose time unit is ``base``."""
    if unit == base:
        return Fraction(1)
    return HOURS[base] / 10**9 if unit == "FIT" else HOURS[unit] / HOURS[base]


def power_text(power: int | None, unit: str) -> str:
    """The unit of a time or of a rate, and nothing for any other quantity."""
    return {1: unit, -1: f"1/{unit}"}.get(power or 0, "")
