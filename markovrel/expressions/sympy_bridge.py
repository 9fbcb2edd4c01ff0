"""Expressions to and from SymPy, which is loaded only when one of these is called."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, Program, node, number
from markovrel.expressions.operations import COMPARISONS
from markovrel.expressions.shapes import as_sum
from markovrel.support.diagnostics import NoAnswer

# The SymPy function for each operation that is one.
FUNCTIONS = {
    **{op: op for op in ("sqrt", "exp", "log", "floor", "binomial", "sin", "cos", "factorial", "gamma")},
    **{op: op.title() for op in ("abs", "min", "max", "mod", "and", "or", "not", "add", "mul", "pow", *COMPARISONS)},
    "ceil": "ceiling",
}


def to_sympy(expr: Expr) -> Any:
    """Built node by node, so that no text is ever parsed."""
    import sympy

    def leaf(part: Expr) -> Any:
        if part.op == "roots":
            body, polynomial = part.args
            root = to_sympy(polynomial.args[0])
            return sympy.RootSum(sympy.Poly(to_sympy(polynomial), root), sympy.Lambda(root, to_sympy(body)), auto=False)
        if part.op == "polynomial":
            return to_sympy(as_sum(part))
        if part.op == "number":
            return sympy.Rational(part.value.numerator, part.value.denominator)
        constants = {
            "time": sympy.Symbol("t"),
            "infinity": sympy.oo,
            "truth": sympy.true if part.value else sympy.false,
        }
        return constants[part.op] if part.op in constants else sympy.Symbol(part.value)

    operations: dict[str, Any] = {op: getattr(sympy, name) for op, name in FUNCTIONS.items()} | {
        "neg": lambda value: -value,
        "inv": lambda value: 1 / value,
        "let": lambda value: value,
        "sum": lambda body, *limits: sympy.Sum(body, limits),
        "product": lambda body, *limits: sympy.Product(body, limits),
        "if": lambda condition, yes, no: sympy.Piecewise((yes, condition), (no, True)),
    }
    return Program([expr], lambda part: part.op not in ("roots", "polynomial")).run(operations, leaf)[0]


def _from_sympy(value: Any) -> Expr:
    if value.is_Rational:
        return number(Fraction(int(value.p), int(value.q)))
    if value.is_Symbol:
        return node("param", value=value.name)
    op = {name: op for op, name in FUNCTIONS.items()}[type(value).__name__]
    return apply(op, *map(_from_sympy, value.args))


def leading_term(expr: Expr, small: Sequence[str]) -> tuple[Fraction, Expr]:
    import sympy

    scale = sympy.Dummy(positive=True)
    scaled = to_sympy(expr).xreplace({sympy.Symbol(name): scale * sympy.Symbol(name) for name in small})
    try:
        term, order = scaled.leadterm(scale)
        if not term.has(scale):
            return Fraction(int(order.p), int(order.q)), _from_sympy(term)
    except (ValueError, NotImplementedError, KeyError, AttributeError, TypeError, sympy.PoleError):
        pass
    raise NoAnswer(f"a rate is no simple power of {', '.join(small)} as they go to 0, so it has no leading order")
