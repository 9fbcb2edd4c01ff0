"""Delays as they stand in rates.

A move with ``after`` has a ``delay`` expression in the place of its rate. Whatever is built from rates, such as the
edges of a chain or the earnings of moves, is then linear in those expressions, and needs to know nothing of clocks.
"""

from collections import defaultdict
from typing import NamedTuple

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, Expr
from markovrel.expressions.operations import DELAY
from markovrel.support.diagnostics import NoAnswer

FIXED = "fixed"
DELAY_LAWS = ("weibull", "lognormal", "gamma", "uniform", "triangular", "exponential")


class NotRegenerative(NoAnswer):
    """A model with delays is beyond the numerical methods, and the message says why. Simulation can answer it."""


class Clock(NamedTuple):
    """The value of a ``delay``. Each move has its own, and of two that end together the lower place fires first."""

    place: int
    law: str  # FIXED, or one of DELAY_LAWS


def by_delay(expr: Expr) -> dict[Expr | None, Expr]:
    """The factor of each delay in an expression; and under None, what has no delay."""
    if not expr.uses & DELAY:
        return {None: expr}
    if expr.op == "delay":
        return {expr: ONE}
    if expr.op == "add":
        terms = defaultdict(list)
        for arg in expr.args:
            for delay, factor in by_delay(arg).items():
                terms[delay].append(factor)
        return {delay: apply("add", *own) for delay, own in terms.items()}
    [inner] = [arg for arg in expr.args if arg.uses & DELAY]
    return {
        delay: own if expr.op == "let" else apply(expr.op, *(own if arg is inner else arg for arg in expr.args))
        for delay, own in by_delay(inner).items()
    }
