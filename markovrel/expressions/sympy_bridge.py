"""Expressions to and from SymPy, which is loaded only when one of these is called."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import ONE, ZERO, Expr, Program, leaves, node, number, postorder
from markovrel.expressions.operations import COMPARISONS
from markovrel.expressions.shapes import as_sum, rebuilt, times
from markovrel.expressions.thresholds import OF_FLOATS
from markovrel.support.diagnostics import NoAnswer

# The SymPy function for each operation that is one.
FUNCTIONS = {
    **{op: op for op in ("sqrt", "exp", "log", "floor", "binomial", "sin", "cos", "factorial", "gamma", "atanh")},
    **{op: op.title() for op in ("abs", "min", "max", "mod", "and", "or", "not", "add", "mul", "pow", *COMPARISONS)},
    "ceil": "ceiling",
    "list": "Tuple",
}
# The classes of sympy_functions.py, by their operations.
OWN_FUNCTIONS = {
    "exp_difference": "ExpDifference",
    "invert": "SumOverRoots",
    "least_root": "LeastRoot",
    "after_events": "AfterEvents",
    "recurrence": "Recurrence",
    "floor": "WholePart",
    "rounded_binomial": "Binomial",
    "sum": "FiniteSum",
    "product": "FiniteProduct",
}


def in_sympy_operations(expr: Expr) -> Expr:
    """Rewrite an expression with only those operations that SymPy or ``sympy_functions`` has."""

    def lowered(part: Expr) -> Expr:
        if part.op == "invert":
            time, numerator, *factors = part.args
            if len(numerator.args) == 1 and all(len(factor.args) == 2 for factor in factors):
                nodes = (apply("neg", factor.args[0]) for factor in factors)
                return times(numerator.args[0], node("exp_difference", time, *nodes))
        if part.op == "expm1":
            return node("exp_difference", part.args[0], ZERO, ONE)
        if part.op == "log1p":
            ratio = times(part.args[0], apply("inv", apply("add", number(2), part.args[0])))
            return times(number(2), node("atanh", ratio))
        if part.op == "binomial" and part.value == OF_FLOATS:
            return node("rounded_binomial", *part.args)
        if part.op == "ceil":
            return apply("neg", node("floor", apply("neg", part.args[0])))
        if part.op == "least_root" and part.args[0].op == "polynomial":
            return node(part.op, *part.args[0].args[1:])
        return part

    return rebuilt(rebuilt(expr, lowered), lambda part: as_sum(part) if part.op == "polynomial" else part)


def to_sympy(expr: Expr) -> Any:
    """Convert an expression to SymPy. It is built node by node, so that no text is ever parsed."""
    import sympy

    from markovrel.expressions import sympy_functions

    def leaf(part: Expr) -> Any:
        if part.op == "number":
            return sympy.Rational(part.value.numerator, part.value.denominator)
        constants = {
            "time": sympy.Symbol("t"),
            "infinity": sympy.oo,
            "truth": sympy.true if part.value else sympy.false,
        }
        return constants[part.op] if part.op in constants else sympy.Symbol(part.value)

    operations: dict[str, Any] = {
        **{op: getattr(sympy, name) for op, name in FUNCTIONS.items()},
        **{op: getattr(sympy_functions, name) for op, name in OWN_FUNCTIONS.items()},
        "neg": lambda value: -value,
        "inv": lambda value: 1 / value,
        "let": lambda value: value,
        "lambda": lambda names, body: sympy.Lambda(tuple(names), body),
        "sum": lambda body, *limits: sympy_functions.FiniteSum(body, limits),
        "product": lambda body, *limits: sympy_functions.FiniteProduct(body, limits),
        "if": lambda condition, yes, no: sympy.Piecewise((yes, condition), (no, True)),
    }
    return Program([in_sympy_operations(expr)]).run(operations, leaf)[0]


def _from_sympy(value: Any) -> Expr:
    if value.is_Rational:
        return number(Fraction(int(value.p), int(value.q)))
    if value.is_Symbol:
        return node("param", value=value.name)
    op = {name: op for op, name in (*FUNCTIONS.items(), *OWN_FUNCTIONS.items())}[type(value).__name__]
    return apply(op, *map(_from_sympy, value.args))


def power_series(expr: Expr, orders: Mapping[str, int], depth: int) -> dict[Fraction, Expr]:
    """Expand an expression for small parameters. Return its terms by order, up to ``depth`` beyond the leading one.

    ``orders`` gives the order of smallness of each parameter.
    """
    import sympy

    no_order = NoAnswer(f"a rate is no simple power of {', '.join(orders)} in that limit, so it has no leading order")
    if choice := next((part for part in postorder([expr]) if part.op == "if"), None):
        yes, no = (power_series(substitute([expr], {choice: branch})[0], orders, depth) for branch in choice.args[1:])
        if orders.keys() & set(leaves(choice.args[:1], "param")) or min(yes) != min(no):
            raise no_order
        return {k: apply("if", choice.args[0], yes.get(k, ZERO), no.get(k, ZERO)) for k in sorted({*yes, *no})}
    scale = sympy.Dummy(positive=True)
    scaled = to_sympy(expr).xreplace({sympy.Symbol(name): scale**k * sympy.Symbol(name) for name, k in orders.items()})
    try:
        leading, least = scaled.leadterm(scale)
        terms = {least: leading}
        if depth:
            series = sympy.series(scaled / scale**least, scale, 0, depth + 1).removeO()
            terms = {}
            for term in sympy.Add.make_args(sympy.expand(series)):
                coefficient, power = term.as_coeff_exponent(scale)
                terms[least + power] = terms.get(least + power, 0) + coefficient
        if not any(term.has(scale) for term in terms.values()):
            return {Fraction(int(order.p), int(order.q)): _from_sympy(term) for order, term in terms.items()}
    except (ValueError, NotImplementedError, KeyError, AttributeError, TypeError, sympy.PoleError):
        pass
    raise no_order
