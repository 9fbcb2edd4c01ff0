"""When a rule fires: its guard holds, and the state does not make its rate zero."""

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import TRUE, ZERO, Expr, postorder
from markovrel.expressions.operations import STATE


def _is_opened(part: Expr) -> bool:
    """Whether the arguments of a node are examined. A sum of variables is compared with 0 as a whole."""
    return bool(part.uses & STATE) and part.kind == "number" and not (part.op == "add" and part.uses == STATE)


def can_fire(rate: Expr) -> Expr:
    """A condition on the state that is false only where the rate is zero whatever the parameters are."""
    nonzero: dict[Expr, Expr] = {}
    for part in postorder([rate], _is_opened):
        if not part.uses & STATE or part.kind != "number" or part.op in ("inv", "exp"):
            nonzero[part] = apply("ne", part, ZERO) if part.op == "number" else TRUE
            continue
        args = [nonzero[arg] for arg in part.args] if _is_opened(part) else []
        if part.op in ("mul", "let", "neg", "abs", "sqrt") or (part.op == "min" and part.uses != STATE):
            nonzero[part] = apply("and", *args)
        elif part.op == "if" and not part.args[0].uses & ~STATE:
            nonzero[part] = TRUE if args[1] is args[2] is TRUE else apply("if", part.args[0], *args[1:])
        elif part.op == "pow" and not part.args[1].uses & STATE:
            nonzero[part] = args[0] if part.args[1].op == "number" and part.args[1].value > 0 else TRUE
        elif part.op == "pick" and part.uses != STATE:
            nonzero[part] = apply("pick", part.args[0], *args[1:])
        elif part.uses == STATE:
            nonzero[part] = apply("ne", part, ZERO)
        else:
            nonzero[part] = apply("or", *args) if part.op in ("add", "max") else TRUE
    return nonzero[rate]
