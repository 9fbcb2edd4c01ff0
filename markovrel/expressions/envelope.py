"""Bounds on an expression in t that hold over a whole range of ages, which may have no end.

Over a finite range this is interval arithmetic. From an age A on, each bound is a monomial c·(t/A)^p,
which is enough to prove that a rate settles, or that its integral is finite. The bounds are
worked out in extended precision; only overflow and underflow are rounded outward.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

_Wide = np.longdouble
_INFINITY = _Wide("inf")
_TINY = np.finfo(_Wide).tiny
_HUGE = np.finfo(_Wide).max


class Monomial(NamedTuple):
    """The function ``factor`` · u^``power`` of the relative age u = t/A, for every u ≥ 1."""

    factor: Any
    power: Any = 0

    def __neg__(self) -> "Monomial":
        return Monomial(-self.factor, self.power)

    @property
    def infimum(self) -> Any:
        if self.power == 0 or self.factor == 0 or (self.factor > 0) == (self.power > 0):
            return self.factor
        return _Wide(0) if self.factor > 0 else -_INFINITY


class Envelope(NamedTuple):
    """A lower and an upper bound on a function of age. A condition counts as 0 or 1."""

    low: Monomial
    high: Monomial

    @property
    def least(self) -> Any:
        return self.low.infimum

    @property
    def greatest(self) -> Any:
        return -(-self.high).infimum

    @property
    def is_constant(self) -> bool:
        return bool(self.least == self.greatest)

    @property
    def keeps_sign(self) -> bool:
        return bool(self.least >= 0 or self.greatest <= 0)


def between(low: Any, high: Any) -> Envelope:
    """Return the envelope with these constant bounds."""
    return Envelope(Monomial(_Wide(low)), Monomial(_Wide(high)))


def from_age(age: float) -> Envelope:
    """Return the envelope of t itself, from a positive age on."""
    return Envelope(Monomial(_Wide(age), 1), Monomial(_Wide(age), 1))


UNBOUNDED = between(-_INFINITY, _INFINITY)
_UNDECIDED = between(0, 1)
_UNITY = between(1, 1)


def _kept_in_range(low: Monomial, high: Monomial, is_positive: bool) -> Envelope:
    """Round outward: an upper bound that underflows is not 0, and a lower bound that overflows is not infinite."""
    if is_positive and high.factor < _TINY:
        high = Monomial(_TINY, high.power)
    return Envelope(Monomial(min(low.factor, _HUGE), low.power), Monomial(max(high.factor, -_HUGE), high.power))


def _below_all(bounds: Sequence[Monomial]) -> Monomial:
    """Return a monomial that lies below each of these for every u ≥ 1."""
    negative = [bound for bound in bounds if bound.factor < 0]
    if negative:
        return Monomial(min(bound.factor for bound in negative), max(bound.power for bound in negative))
    return Monomial(min(bound.factor for bound in bounds), min(bound.power for bound in bounds))


def _below_sum(a: Monomial, b: Monomial) -> Monomial:
    """Return a monomial that lies below a + b for every u ≥ 1."""
    if a.factor == 0 or b.factor == 0:
        return b if a.factor == 0 else a
    leading, minor = (a, b) if a.power >= b.power else (b, a)
    total = a.factor + b.factor
    if a.power == b.power or minor.factor < 0:
        return Monomial(total, leading.power)
    if leading.factor > 0 and minor.power >= 0:  # the weighted geometric mean, which is sharp at u = 1
        return Monomial(min(total, _HUGE), leading.power - (leading.power - minor.power) * (minor.factor / total))
    return leading


def _negated(a: Envelope) -> Envelope:
    return Envelope(-a.high, -a.low)


def _sum(a: Envelope, b: Envelope) -> Envelope:
    return _kept_in_range(_below_sum(a.low, b.low), -_below_sum(-a.high, -b.high), False)


def _product(a: Envelope, b: Envelope) -> Envelope:
    if a.low.factor >= 0 and b.low.factor >= 0:
        low, high = _times(a.low, b.low), _times(a.high, b.high)
        return _kept_in_range(low, high, a.high.factor > 0 and b.high.factor > 0)
    corners = [_times(x, y) for x in a for y in b]
    return _kept_in_range(_below_all(corners), -_below_all([-corner for corner in corners]), False)


def _times(a: Monomial, b: Monomial) -> Monomial:
    if a.factor == 0 or b.factor == 0:
        return Monomial(_Wide(0))
    return Monomial(a.factor * b.factor, a.power + b.power)


def _hull(*parts: Envelope) -> Envelope:
    """Return an envelope that holds each of these."""
    return Envelope(_below_all([part.low for part in parts]), -_below_all([-part.high for part in parts]))


def _reciprocal(a: Envelope) -> Envelope:
    if a.low.factor < 0:
        return _negated(_reciprocal(_negated(a))) if a.high.factor <= 0 else UNBOUNDED
    low, high = (Monomial(1 / abs(bound.factor), -bound.power) for bound in (a.high, a.low))
    return _kept_in_range(low, high, True)


def _minimum(a: Envelope, b: Envelope) -> Envelope:
    gap = _sum(a, _negated(b))
    if gap.keeps_sign:
        return a if gap.greatest <= 0 else b
    return Envelope(_below_all([a.low, b.low]), a.high if a.greatest <= b.greatest else b.high)


def _maximum(a: Envelope, b: Envelope) -> Envelope:
    return _negated(_minimum(_negated(a), _negated(b)))


def _magnitude(a: Envelope) -> Envelope:
    if a.keeps_sign:
        return a if a.least >= 0 else _negated(a)
    return Envelope(Monomial(_Wide(0)), _hull(a, _negated(a)).high)


def _exponential(a: Envelope) -> Envelope:
    def bound(exponent: Monomial, side: int, otherwise: Any) -> Monomial:
        if exponent.power > 0 and side * exponent.factor < 0:  # because u^p ≥ 1 + p·ln u
            return Monomial(np.exp(exponent.factor), exponent.factor * exponent.power)
        return Monomial(np.exp(otherwise))

    return _kept_in_range(bound(a.low, -1, a.least), bound(a.high, 1, a.greatest), True)


def _logarithm(a: Envelope, base: Envelope | None = None) -> Envelope:
    def bound(argument: Monomial, side: int) -> Monomial:
        value = np.log(max(argument.factor, _Wide(0)))
        if side * argument.power <= 0 or not np.isfinite(value):
            return Monomial(value)
        return Monomial(side * (abs(value) + 1), abs(argument.power) / (abs(value) + 1))

    natural = _kept_in_range(bound(a.low, -1), bound(a.high, 1), False)
    return natural if base is None else _product(natural, _reciprocal(_logarithm(base)))


def _power(base: Envelope, exponent: Envelope) -> Envelope:
    if not exponent.is_constant:
        return _exponential(_product(exponent, _logarithm(base)))
    k = exponent.least
    if k <= 0:
        return _reciprocal(_power(base, _negated(exponent))) if k else _UNITY
    if k % 2 == 0:
        base = _magnitude(base)
    elif k % 1:  # a negative base has no value, which the integrator reports
        base = _maximum(base, between(0, 0))
    low, high = (Monomial(np.sign(end.factor) * abs(end.factor) ** k, end.power * k) for end in base)
    return _kept_in_range(low, high, base.high.factor > 0)


def _floor(a: Envelope) -> Envelope:
    if np.isfinite(a.least) and np.isfinite(a.greatest):
        return between(np.floor(a.least), np.floor(a.greatest))
    return _sum(a, between(-1, 0))


def _modulo(a: Envelope, modulus: Envelope) -> Envelope:
    turns = _floor(_product(a, _reciprocal(modulus)))
    return _sum(a, _negated(_product(modulus, turns))) if turns.is_constant else _hull(between(0, 0), modulus)


def _less(a: Envelope, b: Envelope) -> Envelope:
    gap = _sum(b, _negated(a))
    if gap.low.factor > 0:
        return _UNITY
    return between(0, 0) if gap.high.factor <= 0 else _UNDECIDED


def _opposite(condition: Envelope) -> Envelope:
    return _sum(_UNITY, _negated(condition))


def _unequal(a: Envelope, b: Envelope) -> Envelope:
    return _maximum(_less(a, b), _less(b, a))


def _chosen(condition: Envelope, yes: Envelope, no: Envelope) -> Envelope:
    if condition.is_constant:
        return yes if condition.least else no
    return _hull(yes, no)


def _over_all(pair: Callable[[Envelope, Envelope], Envelope]) -> Callable[..., Envelope]:
    return lambda *args: reduce(pair, args)


ENVELOPES: dict[str, Callable[..., Envelope]] = {
    "let": lambda a: a,
    "neg": _negated,
    "add": _over_all(_sum),
    "mul": _over_all(_product),
    "inv": _reciprocal,
    "pow": _power,
    "sqrt": lambda a: _power(a, between(0.5, 0.5)),
    "exp": _exponential,
    "log": _logarithm,
    "abs": _magnitude,
    **dict.fromkeys(["min", "and"], _over_all(_minimum)),
    **dict.fromkeys(["max", "or"], _over_all(_maximum)),
    "floor": _floor,
    "ceil": lambda a: _negated(_floor(_negated(a))),
    "mod": _modulo,
    "not": _opposite,
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _opposite(_less(b, a)),
    "ge": lambda a, b: _opposite(_less(a, b)),
    "ne": _unequal,
    "eq": lambda a, b: _opposite(_unequal(a, b)),
    "if": _chosen,
    "pick": lambda _, *items: _hull(*items),
    "binomial": lambda *_: between(0, _INFINITY),
}
