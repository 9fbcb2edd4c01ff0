"""Builders of conditions in the model language, which fold away the constants true and false."""

from collections.abc import Iterable

from markovrel.expressions.expr import FALSE, TRUE, Expr, number


def named(name: str, member: str | None = None) -> Expr:
    reference = Expr("name", (), name)
    return reference if member is None else Expr("member", (reference,), member)


def opposite(condition: Expr) -> Expr:
    if condition.op == "truth":
        return FALSE if condition.value else TRUE
    if condition.op == "member" and condition.value == "down":
        return Expr("member", condition.args, "up")
    return condition.args[0] if condition.op == "not" else Expr("not", (condition,))


def at_least(least: int, conditions: Iterable[Expr]) -> Expr:
    """Return the condition that at least ``least`` of the conditions hold."""
    given = list(conditions)
    least -= given.count(TRUE)
    rest = tuple(condition for condition in given if condition.op != "truth")
    if not 0 < least <= len(rest):
        return FALSE if least > 0 else TRUE
    if len(rest) == 1:
        return rest[0]
    if least in (1, len(rest)):
        return Expr("or" if least == 1 else "and", rest)
    return Expr("call", (number(least), *rest), "atleast")


def any_of(*conditions: Expr) -> Expr:
    return at_least(1, conditions)


def all_of(*conditions: Expr) -> Expr:
    return at_least(len(conditions), conditions)
