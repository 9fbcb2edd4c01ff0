"""Rewrites conditions, floor, ceil and mod, so that floating point decides them as the model's exact decimals do.

In doubles 0.3/0.1 is just under 3, and its floor is 2. The model has 3.
So two sides that differ by no more than their rounding count as equal.
The rounding is bounded to first order: one unit for each name and number, times the size of the terms.
"""

from collections.abc import Collection, Container
from fractions import Fraction

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ZERO, Expr, node, number, postorder
from markovrel.expressions.operations import COMPARISONS
from markovrel.expressions.shapes import size

_ROUNDING = Fraction(12, 10**17)  # just over 2⁻⁵³
OF_FLOATS = "of floats"  # the value of a binomial node whose arguments may be rounded


def magnitude(expr: Expr) -> Expr:
    """Return what the expression would come to if none of its terms cancelled."""
    done: dict[Expr, Expr] = {}
    for part in postorder([expr]):
        if part.op in ("add", "mul"):
            done[part] = apply(part.op, *(done[arg] for arg in part.args))
        elif part.op in ("neg", "let"):
            done[part] = done[part.args[0]]
        elif part.op == "inv" and part.args[0].args:
            done[part] = apply("mul", done[part.args[0]], apply("pow", part, number(2)))
        else:
            done[part] = apply("abs", part)
    return done[expr]


def _slack(expr: Expr) -> Expr:
    """Return a first-order bound on the rounding error of an expression."""
    return apply("mul", number(_ROUNDING * size(expr)), magnitude(expr))


def _is_whole(expr: Expr, whole_names: Container[Expr]) -> bool:
    """Whether the expression holds only whole numbers, so that floating point computes it exactly."""
    return all(
        part in whole_names
        or part.op in ("add", "neg", "mul", "min", "max", "floor", "ceil")
        or (part.op == "number" and part.value % 1 == 0)
        for part in postorder([expr], lambda inner: inner.op not in ("floor", "ceil"))
    )


def _compared(op: str, left: Expr, right: Expr, slack: Expr) -> Expr:
    """Return a comparison in which sides that differ by at most ``slack`` count as equal."""
    gap = subtract(left, right)
    if op in ("eq", "ne"):
        return node("le" if op == "eq" else "gt", node("abs", gap), slack)
    return node(op, gap, slack if op in ("le", "gt") else apply("neg", slack))


def as_typed_decimals(root: Expr, whole_names: Collection[Expr] = ()) -> Expr:
    """Rewrite each threshold to allow for rounding. ``whole_names`` are whole numbers, which are never rounded."""
    done: dict[Expr, Expr] = {}
    whole_names = {*whole_names, *(part.args[1] for part in postorder([root]) if part.op in ("sum", "product"))}
    for part in postorder([root]):
        args = [done[arg] for arg in part.args]
        done[part] = node(part.op, *args, value=part.value) if args else part
        if part.op not in (*COMPARISONS, "floor", "ceil", "mod", "binomial"):
            continue
        inexact = [arg for arg in part.args if not _is_whole(arg, whole_names)]
        is_plain = len(inexact) == 1 and not inexact[0].args and inexact[0].op != "symbol"
        if not inexact or (is_plain and part.op not in ("mod", "binomial")):
            continue  # rounding does not move a single typed value across a whole number
        if part.op in COMPARISONS:
            done[part] = _compared(part.op, args[0], args[1], _slack(node("add", *args)))
        elif part.op == "binomial":
            done[part] = node("binomial", *args, value=OF_FLOATS)
        elif part.op == "floor":
            done[part] = node("floor", node("add", args[0], _slack(args[0])))
        elif part.op == "ceil":
            done[part] = node("ceil", subtract(args[0], _slack(args[0])))
        else:
            ratio = apply("mul", args[0], apply("inv", args[1]))
            rest = subtract(args[0], apply("mul", args[1], node("floor", node("add", ratio, _slack(ratio)))))
            done[part] = node("if", node("le", node("abs", rest), _slack(node("add", args[0], args[0]))), ZERO, rest)
    return done[root]
