"""Small helpers for the expressions of formulas."""

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, node, number, postorder

INFINITY = node("infinity")


def symbol(name: str) -> Expr:
    return node("symbol", value=name)


def size(expr: Expr) -> int:
    """How long the expression is when written out, in names and numbers."""
    sizes: dict[Expr, int] = {}
    for part in postorder([expr], lambda inner: inner.op != "let"):
        sizes[part] = 1 if part.op == "let" else sum(sizes[arg] for arg in part.args) or 1
    return sizes[expr]


def as_sum(polynomial: Expr) -> Expr:
    """A ``polynomial`` node in powers of its variable, the highest first."""
    x, *coefficients = polynomial.args
    terms = [apply("mul", c, apply("pow", x, number(k))) if k else c for k, c in enumerate(coefficients)]
    return apply("add", *terms[::-1])
