"""Conditions on parts in the words in which users write them."""

from markovrel.expressions.expr import ONE, ZERO, Expr
from markovrel.expressions.notation import ATOM, NOT, Notation, Piece
from markovrel.model.system import System


class ConditionText(Notation):
    def __init__(self, system: System) -> None:
        self._parts = {part.name for part in system.all_parts}

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        if expr.op in ("eq", "ne") and [arg.op for arg in expr.args] == ["var", "choice"]:
            part, state = expr.args[0].value.name, expr.args[1].value[0]
            if part in self._parts:
                return (f"{part}.{state}", ATOM) if expr.op == "eq" else (f"not {part}.{state}", NOT)
        if expr.op == "not" and expr.args[0].op == "let" and expr.args[0].value.removesuffix(".down") in self._parts:
            return expr.args[0].value.removesuffix(".down") + ".up", ATOM
        if expr.op == "add" and all(arg.op == "if" and arg.args[1:] == (ONE, ZERO) for arg in expr.args):
            counted = [done[arg.args[0]][0] for arg in expr.args]
            return f"count({', '.join(counted if len(counted) < 5 else [counted[0], '…', counted[-1]])})", ATOM
        return super()._node(expr, done)

    def text(self, condition: Expr) -> str:
        text = self.write(condition)
        for typed, sign in (("==", "="), ("!=", "≠"), ("<=", "≤"), (">=", "≥")):
            text = text.replace(f" {typed} ", f" {sign} ")
        return text
