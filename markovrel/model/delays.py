"""Delays as they stand in rates.

A move with ``after`` has a ``delay`` expression in the place of its rate. Whatever is built from rates, such as the
edges of a chain or impulse rewards, is then linear in those expressions, and needs to know nothing of clocks.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from markovrel.expressions.arithmetic import apply, show
from markovrel.expressions.expr import ONE, Expr, leaves
from markovrel.expressions.operations import DELAY
from markovrel.model.laws import LAWS, Law
from markovrel.model.system import System
from markovrel.support.diagnostics import Declined

FIXED = "fixed"
WEAR = "wear"  # a Weibull life whose clock keeps its cumulative hazard when the state changes its arguments
DELAY_LAWS = ("weibull", "lognormal", "gamma", "uniform", "triangular", "exponential", WEAR)
BOUNDED_LAWS = (FIXED, "uniform", "triangular")  # their first and last arguments are the least and the greatest time
PLAIN_ARGUMENTS = ("shape", "error_factor")  # all others are times


class Clock(NamedTuple):
    """The value of a ``delay``. Each move has its own, and of two that end together the lower place fires first."""

    place: int
    law: str  # FIXED, or one of DELAY_LAWS


def law_named(name: str) -> Law:
    return LAWS["weibull" if name == WEAR else name]


def refuse_wear(system: System) -> None:
    """Decline a model with a ``wear`` delay. Only simulation can follow a clock whose pace changes."""
    for move in system.transitions.moves + system.transitions.rules:
        if move.rate.uses & DELAY and any(clock.law == WEAR for clock in leaves([move.rate], "delay")):
            raise Declined("a part keeps its wear while the pace of its ageing changes", move.span)


def argument_names(law: str) -> tuple[str, ...]:
    return ("time",) if law == FIXED else law_named(law).arguments


def times_among(delay: Expr) -> list[Expr]:
    """The arguments of a delay that are times."""

    names = argument_names(delay.value.law) if delay.value.law in (FIXED, *DELAY_LAWS) else ()
    return [arg for name, arg in zip(names, delay.args) if name not in PLAIN_ARGUMENTS]


def delay_fault(law: str, values: Sequence[Any]) -> str | None:
    """What is wrong with these arguments, as the rest of a sentence about the delay."""
    shown = ", ".join(map(show, values))
    if law == FIXED and values[0] <= 0:
        return f"is {shown}, and must be positive"
    if law != FIXED and not law_named(law).is_valid(*values):
        return f"is {law}({shown}), and {law}({', '.join(argument_names(law))}) needs {law_named(law).rule}"
    if min(values) < 0:
        return f"is {law}({shown}), which can be negative"
    if any(value and not 1e-300 <= value <= 1e300 for value in values):
        return f"has a value outside the limits of 1e-300 to 1e+300: {shown}"
    return None


def by_delay(expr: Expr) -> dict[Expr | None, Expr]:
    """The coefficient of each delay in an expression that is linear in them. The rest is under None."""
    if not expr.uses & DELAY:
        return {None: expr}
    if expr.op == "delay":
        return {expr: ONE}
    if expr.op == "add":
        terms = defaultdict(list)
        for arg in expr.args:
            for delay, factor in by_delay(arg).items():
                terms[delay].append(factor)
        return {delay: apply("add", *factors) for delay, factors in terms.items()}
    [inner] = [arg for arg in expr.args if arg.uses & DELAY]
    return {
        delay: factor if expr.op == "let" else apply(expr.op, *(factor if arg is inner else arg for arg in expr.args))
        for delay, factor in by_delay(inner).items()
    }
