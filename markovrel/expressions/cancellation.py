"""Rewrites a formula so that floating point evaluates it without catastrophic cancellation.

Method: forms such as 1 − (1 − p)^n, 1 − exp(−a) and log(1 + a) are written with expm1 and log1p, so that they keep
their relative accuracy for tiny arguments. Other cancellations are left as they are.
"""

from collections.abc import Mapping
from fractions import Fraction
from functools import reduce

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, Expr, node, number, postorder

_HALF = number(Fraction(1, 2))


def _excess_over_one(expr: Expr) -> Expr | None:
    """Return a if the expression has the form 1 + a, written so that it does not cancel; otherwise None."""
    if expr.op == "number":
        return number(expr.value - 1) if 0 < abs(expr.value - 1) < 1e-3 else None
    if expr.op == "add" and ONE in expr.args:
        return subtract(expr, ONE)
    if expr.op == "exp":
        return node("expm1", *expr.args)
    if expr.op == "inv" and expr.args[0].op == "add" and (small := _excess_over_one(expr.args[0])) is not None:
        return apply("neg", apply("mul", small, expr))
    if expr.op == "pow" and (small := _excess_over_one(expr.args[0])) is not None:
        near_one = node("expm1", apply("mul", expr.args[1], node("log1p", small)))
        return node("if", _is_small(small), near_one, node("add", expr, number(-1)))
    if expr.op == "mul" and None not in (parts := [_excess_over_one(arg) for arg in expr.args]):
        return reduce(lambda a, b: node("add", a, b, node("mul", a, b)), filter(None, parts))
    return None


def _is_small(expr: Expr) -> Expr:
    return node("lt", node("abs", expr), _HALF)


def _signed(term: Expr) -> tuple[int, Expr]:
    return (-1, term.args[0]) if term.op == "neg" else (1, term)


def _stable_sum(whole: Expr, done: Mapping[Expr, Expr]) -> Expr | None:
    """Rewrite a sum whose terms of the form 1 + a cancel its constant; return None for any other sum."""
    constant = sum(term.value for term in whole.args if term.op == "number")
    kept, excesses = [], []
    for term in (term for term in whole.args if term.op != "number"):
        sign, size = _signed(term)
        if size.op in ("exp", "pow", "mul", "add", "inv") and (excess := _excess_over_one(size)) is not None:
            constant += sign
            excesses.append(apply("mul", number(sign), without_cancellation(excess) if size.op == "add" else excess))
        else:
            kept.append(done[term])
    return apply("add", *excesses, *kept) if excesses and constant == 0 else None


def without_cancellation(root: Expr) -> Expr:
    """Return an equal expression that uses expm1 and log1p wherever they avoid cancellation."""
    done: dict[Expr, Expr] = {}
    for part in postorder([root]):
        plain = done[part] = node(part.op, *(done[arg] for arg in part.args), value=part.value) if part.args else part
        if part.op == "add":
            done[part] = _stable_sum(part, done) or plain
        elif part.op == "log" and (small := _excess_over_one(part.args[0])) is not None:
            natural = node("if", _is_small(small), node("log1p", small), node("log", plain.args[0]))
            done[part] = apply("mul", natural, *(apply("inv", apply("log", base)) for base in plain.args[1:]))
        elif part.op == "pow" and _is_high(part.args[1]) and (small := _excess_over_one(part.args[0])) is not None:
            near_one = node("exp", apply("mul", plain.args[1], node("log1p", small)))
            done[part] = node("if", _is_small(small), near_one, plain)
    return done[root]


def _is_high(exponent: Expr) -> bool:
    """Whether a power with this exponent could magnify the rounding of its base."""
    return exponent.op != "number" or abs(exponent.value) > 64
