"""A rate as a Weibull hazard, with its shape, scale and start. Only this file looks at how such a rate is written.

The data are read from a rate where it is used, since lumping and templates rewrite the rates of a model.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, number, postorder
from markovrel.expressions.operations import TIME


@dataclass(frozen=True)
class WeibullHazard:
    """A hazard that is 0 until ``start``, and factor·(pace·x)^(shape − 1) at the time x after that.

    A constant rate has the shape 1.
    """

    shape: Expr
    start: Expr
    factor: Expr
    pace: Expr
    paced_age: Expr  # pace·t, as it was written
    from_start: Expr  # the rate as it was written, with t counted from the start
    provisos: tuple[Expr, ...]  # it is this hazard only where these are all 0, as k − 2 must be in t^k + t^2

    @property
    def scale(self) -> Expr | None:
        """The η of a rate that is written as k/η·(t/η)^(k − 1). None if it names no scale."""
        pace = self.pace
        if self.shape is number(2):  # the power has vanished, which leaves 2·pace·pace as the factor
            half = apply("mul", number(Fraction(1, 2)), self.factor)
            pace = half.args[-1] if half.op == "mul" else apply("sqrt", half)
            names_it = half is apply("mul", pace, pace)
        else:
            names_it = self.factor is apply("mul", self.shape, pace)
        if not names_it:
            return None
        return pace.args[0] if pace.op == "inv" else apply("inv", pace)


def onset(rate: Expr) -> Expr | None:
    """The start of a rate that is ``… if t > start else 0``."""
    if rate.op != "if" or rate.args[2] is not ZERO or rate.args[0].op not in ("gt", "ge"):
        return None
    age, start = rate.args[0].args
    return start if age is AGE and not start.uses & TIME else None


@lru_cache(maxsize=1024)
def weibull_hazard(rate: Expr) -> WeibullHazard | None:
    """The rate as a Weibull hazard, or None unless it is c·t^a, or c·(t − start)^a from a start on."""
    provisos: list[Expr] = []
    start = onset(rate)
    if start is not None:
        rate = _counted_from(start, rate.args[1], provisos)
    if (exponent := _exponent(rate, provisos)) is None:
        return None
    factor, paced_age = _factor_and_paced_age(rate)
    return WeibullHazard(
        shape=apply("add", exponent, ONE),
        start=start or ZERO,
        factor=factor,
        pace=substitute([paced_age], {AGE: ONE})[0],
        paced_age=paced_age,
        from_start=rate,
        provisos=tuple(provisos),
    )


def _ageing(exprs: tuple[Expr, ...]) -> list[Expr]:
    return [expr for expr in exprs if expr.uses & TIME]


def _counted_from(start: Expr, rate: Expr, provisos: list[Expr]) -> Expr:
    """The f(t) of a rate that is f(t − start)."""
    sums = [part for part in postorder([rate]) if part.op == "add" and _ageing(part.args) == [AGE]]
    for part in sums:
        if part is not subtract(AGE, start):
            provisos.append(apply("add", start, *(term for term in part.args if term is not AGE)))
    if AGE in postorder([rate], lambda part: part not in sums):
        provisos.append(start)
    return substitute([rate], dict.fromkeys(sums, AGE))[0]


def _exponent(expr: Expr, provisos: list[Expr]) -> Expr | None:
    """The a of an expression that is c·t^a."""
    if expr is AGE:
        return ONE
    if not expr.uses & TIME:
        return ZERO
    exponents = [exponent for arg in expr.args if (exponent := _exponent(arg, provisos)) is not None]
    if len(exponents) < len(expr.args):
        return None
    if expr.op in ("mul", "let"):
        return apply("add", *exponents)
    if expr.op == "inv":
        return apply("neg", exponents[0])
    if expr.op == "pow" and not expr.args[1].uses & TIME:
        return apply("mul", exponents[0], expr.args[1])
    if expr.op == "add":
        provisos += [subtract(other, exponents[0]) for other in exponents if other is not exponents[0]]
        return exponents[0]
    return None


def _factor_and_paced_age(rate: Expr) -> tuple[Expr, Expr]:
    """The c and the pace·t of a power of the age. The pace is 1, unless the rate is written as c·(pace·t)^a."""
    while rate.op == "let":
        rate = rate.args[0]
    factors = rate.args if rate.op == "mul" else (rate,)
    match _ageing(factors):
        case [Expr(op="pow", args=(base, _)) as power] if base.op == "mul" and _ageing(base.args) == [AGE]:
            return apply("mul", *(factor for factor in factors if factor is not power)), base
    return substitute([rate], {AGE: ONE})[0], AGE
