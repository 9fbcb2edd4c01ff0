"""The importance function of a model that is too large to explore, read off the structure of the condition.

A comparison is as far from holding as its sides are apart. Distances add under ``and``, and the least counts under
``or``. This is a heuristic: it steers the retrials, and biases no estimate.
"""

from collections.abc import Sequence

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, number, postorder
from markovrel.expressions.operations import COMPARISONS

MOST_LEVELS = 256  # empirical; a batch keeps a square table of the flux between levels
_LOGIC = ("and", "or", "not", "let")


def distance_to(conditions: Sequence[Expr]) -> Expr:
    """An expression for about how many unit steps the variables must take until one of the conditions holds."""
    distances: dict[Expr, tuple[Expr, Expr]] = {}  # to being true, and to being false
    for part in postorder(conditions, lambda inner: inner.op in _LOGIC):
        if part.op in _LOGIC:
            to_true, to_false = zip(*(distances[arg] for arg in part.args))
            joins = ("add", "min") if part.op == "and" else ("min", "add")
            pair = apply(joins[0], *to_true), apply(joins[1], *to_false)
            distances[part] = pair[::-1] if part.op == "not" else pair
            continue
        gap = ZERO
        if part.op in COMPARISONS and part.args[0].kind == part.args[1].kind == "number":
            gap = apply("floor", apply("abs", subtract(*part.args)))
        holds_if_equal = part.op in ("eq", "le", "ge")
        near = apply("max", gap, ONE)
        far = apply("add", gap, ONE)
        if part.op in ("eq", "ne"):
            far = ONE
        distances[part] = (
            apply("if", part, ZERO, near if holds_if_equal else far),
            apply("if", part, far if holds_if_equal else near, ZERO),
        )
    return apply("min", *(distances[condition][0] for condition in conditions))


def importance_function(distance: Expr, at_start: int) -> Expr:
    """An expression for a state's level, which rises from 0 at the start as the distance falls."""
    top_level = min(at_start, MOST_LEVELS - 1)
    gained = apply(
        "mul", subtract(number(at_start), distance), number(top_level), apply("inv", number(max(1, at_start)))
    )
    return apply("max", ZERO, apply("floor", gained))
