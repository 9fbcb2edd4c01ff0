"""Conditions on parts in the words in which users write them."""

from markovrel.expressions.expr import ONE, ZERO, Expr, node
from markovrel.expressions.notation import ATOM, NOT, Notation, Piece
from markovrel.model.system import System

_MOST_LISTED = 4  # a count of more conditions shows only the first and the last


class ConditionText(Notation):
    """Writes ``pump.failed``, ``pump.up`` and ``count(…)`` for the forms that resolving gave them."""

    def __init__(self, system: System) -> None:
        self._parts = {part.name for part in system.all_parts}

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        if expr.op in ("eq", "ne") and [arg.op for arg in expr.args] == ["var", "choice"]:
            part, state = expr.args[0].value.name, expr.args[1].value[0]
            if part in self._parts:
                return (f"{part}.{state}", ATOM) if expr.op == "eq" else (f"not {part}.{state}", NOT)
        if expr.op == "not" and expr.args[0].op == "let" and expr.args[0].value.removesuffix(".down") in self._parts:
            return expr.args[0].value.removesuffix(".down") + ".up", ATOM
        terms = expr.args if expr.op == "add" else (expr,)
        if counts := [term for term in terms if term.op == "if" and term.args[1:] == (ONE, ZERO)]:
            names = [done[term.args[0]][0] for term in counts]
            if len(names) > _MOST_LISTED:
                names = [names[0], "…", names[-1]]
            count = f"count({', '.join(names)})", ATOM
            rest = [term for term in terms if term not in counts]
            if not rest:
                return count
            return super()._node(
                node("add", counts[0], *rest), {other: done[other] for other in rest} | {counts[0]: count}
            )
        return super()._node(expr, done)

    def text(self, condition: Expr) -> str:
        text = self.write(condition)
        for typed, sign in (("==", "="), ("!=", "≠"), ("<=", "≤"), (">=", "≥")):
            text = text.replace(f" {typed} ", f" {sign} ")
        return text
