"""The networks that conditions ask about, and their connectivity as plain logic for the readers that need that."""

from collections.abc import Iterable
from functools import partial

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import FALSE, Expr, postorder


def connections_in(conditions: Iterable[Expr]) -> list[Expr]:
    """The ``connects`` nodes under some conditions, without the reversed halves of ``connected``."""
    return [part for part in postorder(conditions) if part.op == "connects" and not part.value.is_reversed]


def as_logic(connects: Expr) -> Expr:
    """A ``connects`` node as ANDs and ORs of its arguments."""
    return connects.value.circuit(connects.args, partial(apply, "and"), partial(apply, "or")) or FALSE
