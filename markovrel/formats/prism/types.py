"""PRISM's types. It keeps truth values apart from numbers, and never takes a double where an int belongs."""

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
        """A double may be given as an int."""
        found = None if expr is None else self.type_of(expr)
        if expr is None or None in (found, wanted) or found == wanted or (found, wanted) == ("int", "double"):
            return found
        hint = "'/' and a decimal point give a double; floor(…) makes an int of it" if found == "double" else None
        hint = "write (condition ? 1 : 0) for a number" if found == "bool" else hint if wanted == "int" else None
        kind = "a number" if wanted == "double" else f"of type {wanted}"
        self._problems.error(f"in PRISM {what} must be {kind}, and this is of type {found}", expr.span, hint)
        return None

    def _widest(self, args: Sequence[Expr]) -> str | None:
        found = [self.expect(arg, "double", "an operand of arithmetic") for arg in args]
        return None if None in found else "double" if "double" in found else "int"

    def _alike(self, left: Expr, right: Expr) -> str | None:
        if self.type_of(left) == "bool":
            return self.expect(right, "bool", "what goes with a truth value")
        return self._widest([left, right]) if self.type_of(left) else None

    def type_of(self, expr: Expr) -> str | None:
        """None where a name is unknown, or a mistake is already reported."""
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
        widest, name = self._widest(args), expr.value if op == "call" else op
        if op in COMPARISONS:
            return "bool"
        return "int" if name in ("floor", "ceil", "round") else "double" if name in ("inv", "log") else widest
