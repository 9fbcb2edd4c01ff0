"""The value of a ClosedForm, in complex ball arithmetic, and in doubles as a spreadsheet would have it."""

import math
import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

import flint
import numpy as np

from markovrel.expressions.arithmetic import ENCLOSING, FLOATS, apply, ball, literal, precision
from markovrel.expressions.cancellation import without_cancellation
from markovrel.expressions.expr import Expr, Number, Program, Undefined, number, postorder
from markovrel.model.closed_form import ClosedForm

_MOST_UNROLLED = 120  # rounds of a loop whose length depends on the time
_FORMULA_OPS = ("symbol", "time", "roots", "polynomial", "invert", "list", "infinity", "sin", "cos")


def _inverse_transform(time: Any, above: list[Any], *factors: list[Any]) -> Any:
    """Through the exponential of the companion matrix, which repeated poles do not trouble."""
    below = reduce(operator.mul, map(flint.acb_poly, factors)).coeffs()
    size = len(below) - 1
    companion = flint.acb_mat(size, size)
    for i in range(size):
        companion[size - 1, i] = -below[i] * time
        if i:
            companion[i - 1, i] = time
    exponential = companion.exp()
    return sum((c * exponential[k, size - 1] for k, c in enumerate(above)), flint.acb(0))


_COMPLEX: dict[str, Any] = {
    **{op: FLOATS[op] for op in ("add", "mul", "neg", "inv", "if", "eq")},
    **{op: operator.methodcaller(op) for op in ("sqrt", "exp", "sin", "cos")},
    "pow": operator.pow,
    "list": lambda *items: list(items),
    "polynomial": lambda x, *coefficients: flint.acb_poly(list(coefficients))(x),
    "invert": _inverse_transform,
}


def roots_of(polynomial: Expr, point: Mapping[Expr, Any]) -> list[Any]:
    coefficients = [complex_value(c, point) for c in polynomial.args[1:]]
    return flint.acb_poly(coefficients).roots(tol=flint.arb(2) ** (-flint.ctx.prec // 2), maxprec=4 * flint.ctx.prec)


def unrolled(form: ClosedForm, sizes: Mapping[Expr, Expr]) -> Expr:
    """The whole formula at given lengths, with its sums, products and loop written out."""

    def at(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
        done = dict(values)
        for part in postorder([expr], lambda inner: inner.op not in ("sum", "product") and inner not in values):
            if part.op in ("sum", "product"):
                body, index, *ends = part.args
                low, high = (at(end, values).value for end in ends)
                terms = [at(body, {**values, index: number(k)}) for k in range(low, high + 1)]
                done[part] = apply("add" if part.op == "sum" else "mul", *terms)
            elif part.op == "factorial":
                done[part] = number(math.factorial(done[part.args[0]].value))
            elif part not in done:
                done[part] = apply(part.op, *(done[arg] for arg in part.args), value=part.value) if part.args else part
        return done[expr]

    values = dict(sizes)
    if (loop := form.loop) is not None:
        values |= {name: at(form.written_out(start), values) for name, start in loop.starts}
        last = at(loop.last, values)
        for k in range(1, (last.value if last.op == "number" else _MOST_UNROLLED) + 1):
            values[loop.index] = number(k)
            for name, value in loop.assignments:
                values[name] = at(form.written_out(value), values)
    return at(form.whole, values)


def complex_value(expr: Expr, point: Mapping[Expr, Any]) -> Any:
    plain: set[Expr] = set()  # what the model's own arithmetic can evaluate
    rooted: set[Expr] = set()  # what may be complex all the same
    for part in postorder([expr]):
        if part.op not in _FORMULA_OPS and all(arg in plain for arg in part.args):
            plain.add(part)
        if part.op == "sqrt" or (part.op in _COMPLEX and rooted.intersection(part.args)):
            rooted.add(part)

    def leaf(part: Expr) -> Any:
        if part.op == "roots":
            body, polynomial = part.args
            roots = roots_of(polynomial, point)
            return sum((complex_value(body, {**point, polynomial.args[0]: root}) for root in roots), flint.acb(0))
        value = (
            point[part]
            if part not in plain
            else Program([part]).run(ENCLOSING, lambda p: point[p] if p in point else literal(p))[0]
        )
        if isinstance(value, Undefined):
            return flint.acb("nan")
        return value if isinstance(value, bool | flint.acb) else flint.acb(ball(value))

    def descend(part: Expr) -> bool:
        return part.op != "roots" and (part not in plain or part in rooted)

    value = Program([expr], descend).run(_COMPLEX, leaf)[0]
    return flint.acb("nan") if isinstance(value, Undefined) else value


def value_of(expr: Expr, point: Mapping[Expr, Number]) -> float:
    """NaN where the expression has no value, as at a pole."""
    if expr.op == "infinity":
        return math.inf
    for bits in (256, 1024, 4096):
        with precision(bits):
            try:
                value = complex_value(expr, point)
            except ValueError:  # roots too close to tell apart at this precision
                continue
            if value.is_finite() and (value.rad() < abs(value.real) * 1e-15 or abs(value) < 1e-310):
                return float(value.real.mid())
    return math.nan


def value_in_doubles(form: ClosedForm, point: Mapping[Expr, Number]) -> float:
    operations = FLOATS | {"sin": np.sin, "cos": np.cos, "expm1": np.expm1, "log1p": np.log1p}
    with np.errstate(all="ignore"):
        [value] = Program([without_cancellation(form.whole)]).run(
            operations, lambda leaf: np.float64(point.get(leaf, leaf.value))
        )
    return math.nan if isinstance(value, Undefined) else float(value)
