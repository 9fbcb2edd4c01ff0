"""The derivative of an expression, by the chain rule. A step function has the derivative 0 that holds between steps."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, node, number, postorder
from markovrel.expressions.shapes import as_sum, binomial_term, rebuilt, signed_sum, times
from markovrel.support.diagnostics import NoAnswer

Rule = Callable[[Expr, Sequence[Expr]], Expr]  # from an expression and the derivatives of its arguments


def scaled(*factors: Expr) -> Expr:
    """Return a product that is 0 if any factor is 0, even beside a reciprocal."""
    return ZERO if ZERO in factors else times(*factors)


def _product(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    return signed_sum(scaled(*expr.args[:i], slope, *expr.args[i + 1 :]) for i, slope in enumerate(slopes))


def power_rule(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    base, exponent = expr.args
    by_base = scaled(exponent, apply("pow", base, subtract(exponent, ONE)), slopes[0])
    return signed_sum([by_base, scaled(expr, apply("log", base), slopes[1])])


def _logarithm(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    natural = [scaled(slope, apply("inv", arg)) for arg, slope in zip(expr.args, slopes)]
    if len(natural) == 1:
        return natural[0]
    above = signed_sum([natural[0], scaled(number(-1), expr, natural[1])])
    return scaled(above, apply("inv", apply("log", expr.args[1])))


def _extreme(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    """Differentiate min or max: take the derivative of whichever argument is chosen."""

    def chosen(later: Expr, i: int) -> Expr:
        rest = apply(expr.op, *expr.args[i + 1 :]) if expr.args[i + 2 :] else expr.args[-1]
        return apply("if", apply("le" if expr.op == "min" else "ge", expr.args[i], rest), slopes[i], later)

    return reduce(chosen, range(len(slopes) - 2, -1, -1), slopes[-1])


def _convolution(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    """Differentiate a convolution of exponentials. Its derivative by a rate is minus the one with that rate twice."""
    time, *rates = expr.args

    def of(*chosen: Expr) -> Expr:
        return node("convolution", time, *chosen, value=expr.value)

    by_time = signed_sum([of(*rates[1:]) if rates[1:] else ZERO, times(number(-1), rates[0], expr)])
    by_rates = [scaled(number(-1), slope, of(rate, *rates)) for rate, slope in zip(rates, slopes[1:])]
    return signed_sum([scaled(slopes[0], by_time), *by_rates])


def _long_product(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    """Differentiate an indexed product by its logarithmic derivative."""
    body, *index_and_ends = expr.args
    return times(expr, node("sum", times(slopes[0], apply("inv", body)), *index_and_ends))


def _tail(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    """Differentiate a binomial tail. Its terms telescope, since the two probabilities add up to 1."""
    count, least, yes, no = expr.args
    density = binomial_term(subtract(count, ONE), subtract(least, ONE), yes, no)
    return apply(
        "if", apply("and", apply("le", ONE, least), apply("le", least, count)), times(count, density, slopes[2]), ZERO
    )


def _after_events(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    """Differentiate a matrix power: the power of [[M, M′], [0, M]] holds the derivative of the power of M."""
    count, block, start, end, *rows = expr.args
    start_slope, end_slope, *row_slopes = slopes[2:]

    def joined(left: Expr, right: Expr) -> Expr:
        zeros = (ZERO,) * len(start.args)
        return node("list", *(left.args or zeros), *(right.args or zeros))

    if all(slope is ZERO for slope in (start_slope, *row_slopes)):
        return node(expr.op, count, block, start, end_slope, *rows)
    upper = map(joined, rows, row_slopes)
    lower = (joined(ZERO, row) for row in rows)
    return node(expr.op, count, block, joined(start, start_slope), joined(end_slope, end), *upper, *lower)


def _least_root(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    """Differentiate a root of a polynomial implicitly."""
    [polynomial] = expr.args
    variable = polynomial.args[0]
    by_root = derivative(polynomial, lambda leaf: ONE if leaf is variable else ZERO)
    slope = times(number(-1), slopes[0], apply("inv", by_root))
    return substitute(
        [rebuilt(slope, lambda part: as_sum(part) if part.op == "polynomial" else part)], {variable: expr}
    )[0]


def _polynomial(expr: Expr, slopes: Sequence[Expr]) -> Expr:
    variable, *coefficients = expr.args

    def of(terms: list[Expr]) -> Expr:
        while terms and terms[-1] is ZERO:
            terms.pop()
        return node("polynomial", variable, *terms) if terms[1:] else signed_sum(terms)

    by_variable = of([scaled(number(k), c) for k, c in enumerate(coefficients)][1:])
    return signed_sum([of(list(slopes[1:])), scaled(by_variable, slopes[0])])


_RULES: dict[str, Rule] = {
    "add": lambda _, slopes: signed_sum(slopes),
    "mul": _product,
    "neg": lambda _, slopes: times(number(-1), slopes[0]),
    "let": lambda _, slopes: slopes[0],
    "inv": lambda expr, slopes: times(number(-1), slopes[0], apply("inv", apply("pow", expr.args[0], number(2)))),
    "pow": power_rule,
    "sqrt": lambda expr, slopes: times(slopes[0], apply("inv", times(number(2), expr))),
    "exp": lambda expr, slopes: times(slopes[0], expr),
    "log": _logarithm,
    "sin": lambda expr, slopes: times(slopes[0], node("cos", *expr.args)),
    "cos": lambda expr, slopes: times(number(-1), slopes[0], node("sin", *expr.args)),
    "abs": lambda expr, slopes: apply("if", apply("lt", expr.args[0], ZERO), times(number(-1), slopes[0]), slopes[0]),
    "min": _extreme,
    "max": _extreme,
    "floor": lambda *_: ZERO,
    "ceil": lambda *_: ZERO,
    "mod": lambda expr, slopes: signed_sum(
        [slopes[0], scaled(number(-1), slopes[1], apply("floor", times(expr.args[0], apply("inv", expr.args[1]))))]
    ),
    "if": lambda expr, slopes: slopes[1] if slopes[1] is slopes[2] else apply("if", expr.args[0], *slopes[1:]),
    "pick": lambda expr, slopes: apply("pick", expr.args[0], *slopes[1:]),
    "list": lambda _, slopes: node("list", *slopes),
    "sum": lambda expr, slopes: node("sum", slopes[0], *expr.args[1:]),
    "product": _long_product,
    "polynomial": _polynomial,
    "convolution": _convolution,
    "tail": _tail,
    "after_events": _after_events,
    "least_root": _least_root,
}


def derivative(
    expr: Expr, of_leaf: Callable[[Expr], Expr], own_rules: Mapping[str, Callable[[Expr], Expr]] | None = None
) -> Expr:
    """Return the derivative of an expression.

    ``of_leaf`` gives the derivative of each name. ``own_rules`` maps an operation to a function that differentiates a
    whole node of that kind.
    """
    rules = own_rules or {}
    slopes = dict[Expr, Expr]()
    for part in postorder([expr], lambda inner: inner.op not in rules and inner.kind != "bool"):
        if part.op in rules:
            slopes[part] = rules[part.op](part)
        elif part.kind == "bool" or part.op in ("number", "infinity"):
            slopes[part] = ZERO
        elif not part.args:
            slopes[part] = of_leaf(part)
        elif all(slopes[arg] is ZERO for arg in part.args):
            slopes[part] = ZERO
        elif part.op in _RULES:
            slopes[part] = _RULES[part.op](part, [slopes[arg] for arg in part.args])
        else:
            raise NoAnswer(f"this formula holds {part.op}(…) of that parameter, which has no derivative here")
    return slopes[expr]
