"""The check of PRISM's types: a truth value is no number, and a double cannot stand where an int belongs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter

from markovrel.expressions.expr import Expr
from markovrel.expressions.operations import COMPARISONS
from markovrel.language.expansion.check import names_in
from markovrel.support.diagnostics import Problems


class TypeCheck:
    def __init__(self, types: Mapping[str, str], formulas: Mapping[str, Expr | None], problems: Problems) -> None:
        self._types: dict[str, str | None] = dict(types)
        self._problems = problems
        self._known: dict[Expr, str | None] = {}
        needs = {name: names_in(filter(None, [value])) for name, value in formulas.items()}
        with suppress(CycleError):  # reported later, with the rest of the names
            for name in TopologicalSorter(needs).static_order():
                if (value := formulas.get(name)) is not None:
                    self._types[name] = self.type_of(value)

    def expect(self, expr: Expr | None, wanted: str | None, what: str) -> str | None:
        """Return an expression's type, or report that it is not the wanted one. An int may stand for a double."""
        actual = None if expr is None else self.type_of(expr)
        if expr is None or None in (actual, wanted) or actual == wanted or (actual, wanted) == ("int", "double"):
            return actual
        hint = None
        if actual == "bool":
            hint = "write (condition ? 1 : 0) for a number"
        elif (actual, wanted) == ("double", "int"):
            hint = "'/' and a decimal point give a double; floor(…) makes an int of it"
        kind = "a number" if wanted == "double" else f"of type {wanted}"
        self._problems.error(f"in PRISM {what} must be {kind}, and this is of type {actual}", expr.span, hint)
        return None

    def _widest(self, args: Sequence[Expr]) -> str | None:
        """Return the type of arithmetic on these operands."""
        types = [self.expect(arg, "double", "an operand of arithmetic") for arg in args]
        if None in types:
            return None
        return "double" if "double" in types else "int"

    def _alike(self, left: Expr, right: Expr) -> str | None:
        """Return the common type of the two sides of an equality, or of the two branches of a conditional."""
        if self.type_of(left) == "bool":
            return self.expect(right, "bool", "what goes with a truth value")
        return self._widest([left, right]) if self.type_of(left) else None

    def type_of(self, expr: Expr) -> str | None:
        """Return an expression's type, or None if a name in it is unknown or a mistake is already reported."""
        if expr not in self._known:
            self._known[expr] = self._infer(expr)
        return self._known[expr]

    def _infer(self, expr: Expr) -> str | None:
        op, args = expr.op, expr.args
        if op == "number":
            return "int" if expr.span is None or expr.span.text.isdigit() else "double"
        if op == "name":
            return self._types.get(expr.value)
        if op == "group":
            return self.type_of(args[0])
        if op in ("and", "or", "not", "if"):
            for arg in args[:1] if op == "if" else args:
                self.expect(arg, "bool", "a condition")
            return self._alike(*args[1:]) if op == "if" else "bool"
        if op in ("eq", "ne"):
            self._alike(*args)
        if op in ("eq", "ne", "truth"):
            return "bool"
        if op == "call" and expr.value == "mod":
            for arg in args:
                self.expect(arg, "int", "an argument of mod")
            return "int"
        widest = self._widest(args)
        name = expr.value if op == "call" else op
        if op in COMPARISONS:
            return "bool"
        if name in ("floor", "ceil", "round"):
            return "int"
        return "double" if name in ("inv", "log") else widest
