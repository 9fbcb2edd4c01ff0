"""How far a state is from a condition, read off the condition itself. It ranks the states of a large model."""

from collections.abc import Sequence

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, number, postorder
from markovrel.expressions.operations import COMPARISONS

MOST_RANKS = 256
_LOGIC = ("and", "or", "not", "let")


def distance_to(conditions: Sequence[Expr]) -> Expr:
    """About the number of steps of one that the variables must take until one of the conditions holds."""
    found: dict[Expr, tuple[Expr, Expr]] = {}  # to being true, and to being false
    for part in postorder(conditions, lambda inner: inner.op in _LOGIC):
        if part.op in _LOGIC:
            true, false = zip(*(found[arg] for arg in part.args))
            joins = ("add", "min") if part.op == "and" else ("min", "add")
            pair = apply(joins[0], *true), apply(joins[1], *false)
            found[part] = pair[::-1] if part.op == "not" else pair
            continue
        gap = ZERO
        if part.op in COMPARISONS and part.args[0].kind == part.args[1].kind == "number":
            gap = apply("floor", apply("abs", subtract(*part.args)))
        on_edge = part.op in ("eq", "le", "ge")  # whether it holds where the sides are equal
        near, far = apply("max", gap, ONE), apply("add", gap, ONE)
        if part.op in ("eq", "ne"):
            far = ONE
        found[part] = (
            apply("if", part, ZERO, near if on_edge else far),
            apply("if", part, far if on_edge else near, ZERO),
        )
    return apply("min", *(found[condition][0] for condition in conditions))


def nearness(distance: Expr, at_start: int) -> Expr:
    """A rank that rises from 0 as the distance falls."""
    ranks = min(at_start, MOST_RANKS - 1)
    gained = apply("mul", subtract(number(at_start), distance), number(ranks), apply("inv", number(max(1, at_start))))
    return apply("max", ZERO, apply("floor", gained))
