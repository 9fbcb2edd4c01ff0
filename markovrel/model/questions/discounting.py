"""From a yearly rate of interest to the continuous rate at which a present value is discounted."""

from fractions import Fraction

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, ZERO, Expr, Undefined, leaves, number
from markovrel.expressions.operations import STATE, TIME
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.names import normalise
from markovrel.support.units import HOURS

_NEGATIVE = "the discount rate of a present value must not be negative"


def discount_rate(text: str, system: System) -> Expr:
    """The rate log(1 + i) a year, in the model's unit. The text gives i as a number, a percentage or a name.

    In steps, i is the interest for each step, and the result is the probability i/(1 + i) of being stopped in one.
    """
    yearly = _named_rate(text, system) or _written_rate(text, system)
    if yearly is ZERO:
        return ZERO
    if system.in_steps:
        return apply("mul", yearly, apply("inv", apply("add", ONE, yearly)))
    years_per_unit = number(Fraction(HOURS[system.unit]) / HOURS["yr"])
    return apply("mul", years_per_unit, apply("log", apply("add", ONE, yearly)))


def _named_rate(text: str, system: System) -> Expr | None:
    name = text if text in system.definitions else normalise(text)
    meaning = system.definitions.get(name)
    if meaning is None:
        return None
    if meaning.kind != "number" or meaning.uses & (STATE | TIME):
        raise InputError(f"'{name}' cannot be a discount rate", hint="name a parameter, or write a rate such as 8%")
    if system.powers.get(name):
        raise InputError(f"the discount rate '{name}' must have no unit", hint="for 8% a year, give it the value 0.08")
    for phase in system.repeated_phases:
        if any(f"{phase.name}.{used}" in system.parameters for used in leaves([meaning], "param")):
            raise InputError(f"the discount rate '{name}' cannot change with a phase that repeats", phase.span)
    return meaning


def _written_rate(text: str, system: System) -> Expr:
    digits = text.removesuffix("%").strip()
    is_percentage = text.endswith("%")
    try:
        size = abs(float(digits))
        is_in_range = 1e-100 < size < 1e100 or not digits.strip("0.")
        yearly = Fraction(digits) / (100 if is_percentage else 1) if is_in_range else None
    except ValueError:
        yearly = None
    if yearly is None:
        message = f"a discount rate is a yearly percentage such as 8%, or a parameter, and not '{text}'"
        raise InputError(message, hint=suggest(text, system.parameters))
    if yearly < 0:
        raise InputError(_NEGATIVE)
    if yearly >= 1 and not is_percentage:
        raise InputError(
            f"the discount rate {text} would be {text} times 100%", hint=f"for a percentage, write {text}%"
        )
    return number(yearly)


def discounts_by_phase(discount: Expr, valuation: Valuation) -> tuple[bool, ...]:
    """Whether anything is discounted in each phase, and after the last. Raises InputError for a negative rate."""
    phases = [*valuation.system.phases, None]
    if discount is ZERO:
        return (False,) * len(phases)
    rates = [valuation.attempt((discount,), phase)[0] for phase in phases]
    if any(type(rate) is Undefined or (not isinstance(rate, Undefined) and rate < 0) for rate in rates):
        raise InputError(_NEGATIVE)
    if valuation.system.in_steps and not isinstance(rates[0], Undefined) and rates[0] > 1:  # i is below −1
        raise InputError(_NEGATIVE)
    return tuple(isinstance(rate, Undefined) or rate > 0 for rate in rates)
