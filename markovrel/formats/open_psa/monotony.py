"""A proof that an expression in the time is continuous and never falls, from time 0 on.

Each operation gets a direction and a range from those of its arguments, as a sum of rising terms rises. Where those
rules do not decide, SymPy is asked for the sign of the factored derivative. No value is sampled.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

from markovrel.expressions.arithmetic import apply, evaluate, substitute, subtract
from markovrel.expressions.derivatives import derivative
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, postorder
from markovrel.expressions.operations import TIME
from markovrel.expressions.shapes import rebuilt, size

_Value = Fraction | float
_LARGEST_FOR_SYMPY = 40  # names and numbers; it keeps factoring quick


class Unproved(Exception):
    """The proof failed. The text says why."""


class _Trend(NamedTuple):
    """What is known of an expression over a range of times. A constant neither rises nor falls."""

    low: _Value
    high: _Value
    may_rise: bool
    may_fall: bool


def slope_of(expr: Expr) -> Expr:
    return derivative(expr, lambda leaf: ONE if leaf is AGE else ZERO)


def _negated(a: _Trend) -> _Trend:
    return _Trend(-a.high, -a.low, a.may_fall, a.may_rise)


def _joined(combine: Callable[[_Value, _Value], _Value]) -> Callable[[_Trend, _Trend], _Trend]:
    """Return the rule of an operation that rises with both its arguments."""
    return lambda a, b: _Trend(
        combine(a.low, b.low), combine(a.high, b.high), a.may_rise or b.may_rise, a.may_fall or b.may_fall
    )


def _product(a: _Trend, b: _Trend) -> _Trend:
    corners = [x * y if x and y else 0 for x in a[:2] for y in b[:2]]
    pairs = [(a, b), (b, a)]
    may_rise = any((x.may_rise and y.high > 0) or (x.may_fall and y.low < 0) for x, y in pairs)
    may_fall = any((x.may_fall and y.high > 0) or (x.may_rise and y.low < 0) for x, y in pairs)
    return _Trend(min(corners), max(corners), may_rise, may_fall)


def _exponential(a: _Trend) -> _Trend:
    low, high = (math.inf if end > 700 else math.exp(max(end, -1000)) for end in a[:2])
    return a._replace(low=min(low, math.exp(700)), high=high)


def _logarithm(a: _Trend) -> _Trend:
    if a.low < 0 or a.high == 0:
        raise Unproved("it takes a logarithm or a power of something that may be negative")
    low, high = (math.log(end) if end else -math.inf for end in a[:2])
    return a._replace(low=low, high=high)


def _reciprocal(a: _Trend) -> _Trend:
    if a.high < 0:
        return _negated(_reciprocal(_negated(a)))
    if a.low <= 0:
        raise Unproved("it divides by something that may be 0")
    return _Trend(1 / a.high, 1 / a.low, a.may_fall, a.may_rise)


def _power(base: _Trend, exponent: _Trend) -> _Trend:
    if base.low == base.high == 0 and exponent.low > 0:
        return _Trend(0, 0, False, False)
    if base.low == 0 and exponent.low <= 0:
        raise Unproved("it raises something that may be 0 to a power that is not positive")
    return _exponential(_product(exponent, _logarithm(base)))


def _magnitude(a: _Trend) -> _Trend:
    if a.low >= 0:
        return a
    return _negated(a) if a.high <= 0 else _Trend(0, max(a.high, -a.low), True, True)


_FOLDS = {"add": _joined(lambda x, y: x + y), "min": _joined(min), "max": _joined(max), "mul": _product}
_RULES: dict[str, Callable[..., _Trend]] = {
    "neg": _negated,
    "inv": _reciprocal,
    "exp": _exponential,
    "log": _logarithm,
    "abs": _magnitude,
    "pow": _power,
    "sqrt": lambda a: _power(a, _Trend(0.5, 0.5, False, False)),
}


class _Proof:
    def __init__(self, values: Mapping[Expr, Expr]) -> None:
        self._values = values

    def _value(self, expr: Expr) -> Any:
        value = evaluate(substitute([expr], self._values)[0])
        if not isinstance(value, int | Fraction):
            raise Unproved("one of its terms has no value")
        return value

    def trend(self, expr: Expr, start: _Value, end: _Value) -> _Trend:
        if expr is AGE:
            return _Trend(start, end, True, False)
        if not expr.uses & TIME:
            value = Fraction(self._value(expr))
            return _Trend(value, value, False, False)
        if expr.op == "if":
            return self._branches(expr, start, end)
        if expr.op not in _FOLDS and expr.op not in _RULES:
            raise Unproved("it changes in steps, and only continuous expressions are supported")
        args = [self.trend(arg, start, end) for arg in expr.args]
        return reduce(_FOLDS[expr.op], args) if expr.op in _FOLDS else _RULES[expr.op](*args)

    def _branches(self, expr: Expr, start: _Value, end: _Value) -> _Trend:
        """Prove each branch of a condition over the times at which it is taken."""
        condition, early, late = expr.args
        if not condition.uses & TIME:
            return self.trend(early if self._value(condition) else late, start, end)
        if condition.op not in ("lt", "le", "gt", "ge"):
            raise Unproved("a condition on the time must compare it with one value")
        gap = subtract(*condition.args)
        slope = slope_of(gap)
        is_linear = all(part.op in ("time", "add", "mul", "neg") for part in postorder([gap]) if part.uses & TIME)
        if not is_linear or slope.uses & TIME or not self._value(slope):
            raise Unproved("a condition on the time must compare it with one value")
        if _at_threshold(early, condition) is not _at_threshold(late, condition):
            raise Unproved("it may jump where its condition changes, and only continuous expressions are supported")
        if (condition.op in ("gt", "ge")) == (self._value(slope) > 0):
            early, late = late, early
        threshold = -Fraction(self._value(substitute([gap], {AGE: ZERO})[0])) / self._value(slope)
        pieces = [(early, start, min(threshold, end)), (late, max(threshold, start), end)]
        trends = [self.trend(*piece) for piece in pieces if piece[1] < piece[2]]
        lows, highs, rises, falls = zip(*trends)
        return _Trend(min(lows), max(highs), any(rises), any(falls))

    def has_no_negative_slope(self, expr: Expr) -> bool:
        """Ask SymPy, which gets a positive symbol for the size of each constant that is no small whole number."""
        parts = postorder([expr], lambda part: bool(part.uses & TIME))
        known = ("time", "add", "mul", "neg", "inv", "exp", "log", "sqrt", "pow")
        if size(expr) > _LARGEST_FOR_SYMPY or any(part.uses & TIME and part.op not in known for part in parts):
            return False
        import sympy

        functions = {"add": sympy.Add, "mul": sympy.Mul, "pow": sympy.Pow, "neg": lambda x: -x, "inv": lambda x: 1 / x}
        done = {AGE: sympy.Symbol("t", positive=True)}
        for part in parts:
            if not part.uses & TIME:
                value = self._value(part)
                if value in range(-4, 5):
                    done[part] = sympy.Integer(int(value))
                else:
                    done[part] = sympy.Symbol(f"c{abs(value)}", positive=True) * (1 if value > 0 else -1)
            elif part is not AGE:
                done[part] = (functions.get(part.op) or getattr(sympy, part.op))(*(done[arg] for arg in part.args))
        return bool(sympy.factor(done[expr].diff(done[AGE])).is_nonnegative)


def _at_threshold(branch: Expr, condition: Expr) -> Expr:
    """Return a branch where the sides of its condition are equal. It is symbolic, so it holds for all parameters."""
    timed, other = sorted(condition.args, key=lambda side: not side.uses & TIME)
    vanishing = (subtract(timed, other), subtract(other, timed))

    def without_gap(part: Expr) -> Expr:
        if part in vanishing or (part.op in ("mul", "pow") and part.args[0] is ZERO):
            return ZERO
        if part.op == "mul" and ZERO in part.args:
            return ZERO
        return apply(part.op, *part.args, value=part.value) if part.args else part

    return substitute([rebuilt(branch, without_gap)], {timed: other})[0]


def prove_rising(expr: Expr, values: Mapping[Expr, Expr]) -> None:
    """Raise Unproved unless the expression is continuous and never falls, with these values of its parameters."""
    proof = _Proof(values)
    trend = proof.trend(expr, 0, math.inf)
    if trend.may_fall and not trend.may_rise:
        raise Unproved("it falls as time passes")
    if trend.may_fall and not proof.has_no_negative_slope(expr):
        raise Unproved("some of its terms fall as time passes, and the whole could not be proved never to fall")
