"""A formula with numbers only, as a sum of terms a·tᵏ·exp(−bt) with rounded a and b."""

from collections.abc import Iterable
from decimal import Context
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import flint

from markovrel.expressions.arithmetic import midpoint, precision
from markovrel.expressions.expr import AGE, ZERO, Expr, node, number, postorder
from markovrel.solvers.symbolic.algebra.exponentials import Mode, sum_of
from markovrel.solvers.symbolic.evaluation import complex_value, roots_of

# The working precision. It is empirical: wide enough that terms which cancel leave the digits that are shown.
_BITS = 2048


class _Term(NamedTuple):
    """The term amplitude · t^power · exp(exponent · t), in complex balls."""

    amplitude: Any
    power: int
    exponent: Any


class _NoSum(Exception):
    """The expression is no sum of such terms, as a hazard is not."""


def in_decimals(expr: Expr, digits: int) -> Expr:
    with precision(_BITS):
        return _Rounding(digits).of(expr)


def _merged(terms: Iterable[_Term]) -> list[_Term]:
    """Add up the terms with the same power and exponent, and drop those that may be 0."""
    sums: dict[Any, _Term] = {}
    for term in terms:
        parts = (
            0 if part.contains(0) else part.mid().str(60, radius=False)
            for part in (term.exponent.real, term.exponent.imag)
        )
        key = (term.power, *parts)
        sums[key] = term._replace(amplitude=term.amplitude + sums[key].amplitude) if key in sums else term
    return [term for term in sums.values() if not term.amplitude.contains(0)]


def _product(left: list[_Term], right: list[_Term]) -> list[_Term]:
    return _merged(
        _Term(a.amplitude * b.amplitude, a.power + b.power, a.exponent + b.exponent) for a in left for b in right
    )


def _terms(expr: Expr, point: dict[Expr, Any]) -> list[_Term]:
    """Return the expression as a sum of such terms, or raise _NoSum."""
    zero = flint.acb(0)
    parts = postorder([expr])
    if expr is AGE:
        return [_Term(flint.acb(1), 1, zero)]
    if any(part.op in ("param", "infinity") for part in parts) or (expr.op == "symbol" and expr not in point):
        raise _NoSum
    if expr.op == "least_root":
        return [_Term(complex_value(expr, point), 0, zero)]
    if expr.op == "roots":
        body, polynomial = expr.args
        return _merged(
            term for root in roots_of(polynomial, point) for term in _terms(body, {polynomial.args[0]: root})
        )
    if AGE not in parts and all(part in point for part in parts if part.op == "symbol"):
        return [_Term(complex_value(expr, point), 0, zero)]
    args = [_terms(arg, point) for arg in expr.args]
    if expr.op in ("add", "neg"):
        return _merged(t._replace(amplitude=-t.amplitude) if expr.op == "neg" else t for arg in args for t in arg)
    if expr.op == "mul" or (expr.op == "pow" and expr.args[1].op == "number" and expr.args[1].value in range(1, 65)):
        return reduce(_product, args if expr.op == "mul" else args[:1] * expr.args[1].value)
    if len(args) != 1 or len(args[0]) != 1:
        raise _NoSum
    [[(amplitude, power, exponent)]] = args
    if expr.op == "inv":
        return [_Term(1 / amplitude, -power, -exponent)]
    # Euler's formulas: each function of x is a sum of share · exp(turn · x).
    halves: dict[str, list[Any]] = {"exp": [(1, 1)], "cos": [(0.5, 1j), (0.5, -1j)], "sin": [(-0.5j, 1j), (0.5j, -1j)]}
    if expr.op not in halves or power != 1 or not exponent.contains(0):
        raise _NoSum
    return [_Term(flint.acb(share), 0, amplitude * turn) for share, turn in halves[expr.op]]


class _Rounding:
    def __init__(self, digits: int) -> None:
        self._context = Context(prec=digits)

    def _rounded(self, value: Any) -> Expr:
        if value.contains(0):
            return ZERO
        exact = midpoint(value)
        return number(Fraction(self._context.divide(exact.numerator, exact.denominator)))

    def of(self, expr: Expr) -> Expr:
        if expr.op == "number" and expr.value.denominator == 1 and abs(expr.value) < 1000:
            return expr
        try:
            terms = _terms(expr, {})
        except _NoSum:
            return node(expr.op, *map(self.of, expr.args), value=expr.value)
        modes = []
        for amplitude, power, exponent in sorted(terms, key=lambda t: (-float(t.exponent.real.mid()), abs(t.power))):
            decay = self._rounded(exponent.real)
            is_real = exponent.imag.contains(0)
            if is_real:
                modes.append(Mode(self._rounded(amplitude.real), power, decay))
            elif exponent.imag > 0:
                for kind, share in (("cos", 2 * amplitude.real), ("sin", -2 * amplitude.imag)):
                    modes.append(Mode(self._rounded(share), power, decay, (kind, self._rounded(exponent.imag))))
        return sum_of([mode for mode in modes if mode.amplitude is not ZERO], AGE)
