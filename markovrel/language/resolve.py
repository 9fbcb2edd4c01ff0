"""Written expressions to resolved ones: names looked up, types checked, constants worked out."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from markovrel.expressions.arithmetic import apply, constant, evaluate, show, subtract
from markovrel.expressions.expr import AGE, FALSE, ONE, TRUE, ZERO, Expr, Undefined, leaves, node, number
from markovrel.expressions.operations import COMPARISONS, PARAMETERS, STATE, TIME
from markovrel.support.diagnostics import InputError, LimitError, Span
from markovrel.support.limits import MAX_LOOP_WORK
from markovrel.support.units import unit_named, unit_value

Scope = Mapping[str, Expr]  # loop indices, and the names declared inside loops
BROKEN = Expr("broken")  # the meaning of a name whose declaration was already reported as wrong
_FOLDS = {"sum": ("add", ZERO), "prod": ("mul", ONE), "any": ("or", FALSE), "all": ("and", TRUE)}


def listing(items: Sequence[Expr], first: int = 1) -> Expr:
    """A list or an array. Its value is the index of its first item."""
    return node("list", *items, value=first)


def flatten(expr: Expr) -> list[Expr]:
    return [leaf for item in expr.args for leaf in flatten(item)] if expr.op == "list" else [expr]


def describe(expr: Expr) -> str:
    if expr.op == "list":
        return "a list"
    if isinstance(expr.kind, frozenset):
        return f"a named value ({', '.join(sorted(expr.kind))})"
    return "a condition" if expr.kind == "bool" else "a number"


class Resolver:
    def __init__(self, unit: str, names: dict[str, Expr]) -> None:
        self.unit = unit
        self.names = names
        self.labels: Sequence[str] = ()  # the names that give way to a unit
        self._work = 0

    def spend(self, steps: int, span: Span | None, repeats: int = 1) -> None:
        """Count loop work before it is done. ``repeats`` foresees the loops around this one."""
        if self._work + steps * repeats > MAX_LOOP_WORK:
            hint = "a large graph is better written as rules, with 'var' and 'when'"
            raise LimitError(f"the loops pass the limit of {MAX_LOOP_WORK:,} rounds", span, hint)
        self._work += steps

    def resolve(self, expr: Expr, scope: Scope) -> Expr:
        op, args = expr.op, expr.args
        if op == "number":
            return number(expr.value)
        if op in ("name", "unit"):
            return self._named(expr, scope)
        if op == "group":
            return self.resolve(args[0], scope)
        if op in ("add", "neg", "mul", "beside", "inv", "pow"):
            return apply("mul" if op == "beside" else op, *[self.quantity(arg, scope) for arg in args])
        if op in COMPARISONS:
            return self._compare(expr, scope)
        if op in ("and", "or"):
            parts = []
            for arg in args:
                parts.append(self.condition(arg, scope))
                if parts[-1] is (FALSE if op == "and" else TRUE):
                    break  # what follows may index out of range
            return apply(op, *parts)
        if op == "not":
            return apply("not", self.condition(args[0], scope))
        if op == "if":
            return self._conditional(expr, scope)
        if op == "truth":
            return constant(expr.value)
        if op == "list":
            return listing([self.resolve(arg, scope) for arg in args])
        if op == "resolved":
            return expr.value
        return self._element(expr, scope) if op == "element" else self._call(expr, scope)

    def quantity(self, expr: Expr, scope: Scope) -> Expr:
        return self._as_number(self.resolve(expr, scope), expr.span)

    def condition(self, expr: Expr, scope: Scope) -> Expr:
        return self._as_condition(self.resolve(expr, scope), expr.span)

    def _as_number(self, found: Expr, span: Span | None) -> Expr:
        if found.kind == "bool":
            return apply("if", found, ONE, ZERO)
        if found.kind != "number" or found.op == "list":
            raise InputError(f"a number belongs here, and this is {describe(found)}", span)
        return found

    def _as_condition(self, found: Expr, span: Span | None) -> Expr:
        if found.kind != "bool":
            hint = "compare it with something, as in 'x > 0'"
            raise InputError(f"a condition belongs here, and this is {describe(found)}", span, hint)
        return found

    def forbid(self, found: Expr, uses: int, what: str, span: Span | None) -> Expr:
        """Refuse an expression that depends on parameters, the state or the time where it may not."""
        if found.uses & uses & PARAMETERS:
            name = leaves([found], "param")[0]
            hint = f"only constants may shape the graph: declare it as 'const {name}'"
            raise InputError(f"{what} cannot depend on the parameter '{name}'", span, hint)
        if found.uses & uses & STATE:
            named = [f"variable '{variable.name}'" for variable in leaves([found], "var")]
            raise InputError(f"{what} cannot depend on the {named[0] if named else 'state'}", span)
        if found.uses & uses & TIME:
            raise InputError(f"{what} cannot depend on the time t", span, "only a rate may")
        return found

    def fixed(self, found: Expr, what: str, span: Span | None) -> Any:
        value = evaluate(self.forbid(found, PARAMETERS | STATE | TIME, what, span))
        if isinstance(value, Undefined):
            raise InputError(f"{what} has no value: {value.reason}", span)
        return value

    def integer(self, expr: Expr, scope: Scope, what: str) -> int:
        value = self.fixed(self.quantity(expr, scope), what, expr.span)
        if value.denominator != 1:
            raise InputError(f"{what} must be a whole number, and this is {show(value)}", expr.span)
        return int(value)

    def span_of_range(self, first: Expr, last: Expr, scope: Scope, repeats: int = 1) -> range:
        low, high = self.integer(first, scope, "a bound"), self.integer(last, scope, "a bound")
        self.spend(max(0, high - low + 1), last.span, repeats)
        return range(low, high + 1)

    def _named(self, expr: Expr, scope: Scope) -> Expr:
        name = expr.value
        found = scope.get(name) or self.names.get(name)
        if found is BROKEN:
            raise InputError([])
        if found is not None and not (expr.op == "unit" and name in self.labels and name not in scope):
            return found
        if expr.op == "unit":
            return number(unit_value(unit_named(name) or "", self.unit))
        if name == "t":
            return AGE
        if name.lower() in ("true", "false"):
            return constant(name.lower() == "true")
        raise InputError(f"'{name}' is not declared here", expr.span, "its declaration is in another block")

    def _alike(self, left: Expr, right: Expr, span: Span | None) -> tuple[Expr, Expr]:
        """Two values of one type; a condition beside a number counts as 0 or 1."""
        named = isinstance(left.kind, frozenset), isinstance(right.kind, frozenset)
        if "list" in (left.op, right.op) or named[0] != named[1]:
            raise InputError(f"{describe(left)} does not go with {describe(right)}", span)
        if named[0] or left.kind == right.kind:
            return left, right
        return self._as_number(left, span), self._as_number(right, span)

    def _compare(self, expr: Expr, scope: Scope) -> Expr:
        if expr.op not in ("eq", "ne"):
            return apply(expr.op, *[self.quantity(arg, scope) for arg in expr.args])
        left, right = self._alike(self.resolve(expr.args[0], scope), self.resolve(expr.args[1], scope), expr.span)
        named = isinstance(left.kind, frozenset) and left.uses | right.uses
        if named and not set(left.kind) & set(right.kind):
            raise InputError(f"{describe(left)} can never equal {describe(right)}", expr.span)
        return apply(expr.op, left, right)

    def _conditional(self, expr: Expr, scope: Scope) -> Expr:
        condition = self.condition(expr.args[0], scope)
        if condition.op == "truth":
            return self.resolve(expr.args[1 if condition.value else 2], scope)
        yes, no = (self.resolve(arg, scope) for arg in expr.args[1:])
        return apply("if", condition, *self._alike(yes, no, expr.span))

    def _element(self, expr: Expr, scope: Scope) -> Expr:
        found = self._named(expr, scope)
        for written in expr.args:
            if found.op != "list":
                raise InputError(f"'{expr.value}' does not take this many indices", expr.span)
            first, last = found.value, found.value + len(found.args) - 1
            index = self.forbid(self.quantity(written, scope), PARAMETERS | TIME, "an index", written.span)
            if index.uses and found.args:
                found = self._pick(subtract(index, number(first - 1)), found.args, expr.span)
                continue
            position = self.integer(written, scope, "an index")
            if not first <= position <= last:
                raise InputError(f"{expr.value}[{position}] is outside {first}..{last}", expr.span)
            found = found.args[position - first]
        return found

    def _pick(self, position: Expr, items: Sequence[Expr], span: Span | None) -> Expr:
        if all(item.op == "list" for item in items) and len({len(item.args) for item in items}) == 1:
            columns = zip(*(item.args for item in items))
            return listing([self._pick(position, column, span) for column in columns], items[0].value)
        for item in items:
            self._alike(items[0], item, span)
        return apply("pick", position, *items)

    def rounds(self, expr: Expr, scope: Scope) -> Iterator[tuple[Expr, Expr, Scope]]:
        """For each value of the indices: the condition under which it counts, the body, and its scope."""
        if expr.op != "each":
            yield TRUE, expr, scope
            return
        body, first, last, written = expr.args
        for index in self.span_of_range(first, last, scope):
            inner = {**scope, expr.value: number(index)}
            condition = self.condition(written, inner)
            if condition is not FALSE:
                for also, innermost, indices in self.rounds(body, inner):
                    yield apply("and", condition, also), innermost, indices

    def _members(self, expr: Expr, scope: Scope) -> Iterator[tuple[Expr, Expr]]:
        """What an aggregate ranges over, each with the condition under which it counts."""
        for condition, body, inner in self.rounds(expr, scope):
            found = self.resolve(body, inner)
            self.spend(len(found.args) // 100 if found.op == "list" else 0, body.span)
            yield from ((condition, item) for item in flatten(found))

    def _call(self, expr: Expr, scope: Scope) -> Expr:
        name, span = expr.value.lower(), expr.span
        if name not in (*_FOLDS, "count", "min", "max"):
            if any(arg.op == "each" for arg in expr.args):
                raise InputError(f"{name} cannot range over an index", span)
            return apply(name, *[self.quantity(arg, scope) for arg in expr.args])
        members = [member for arg in expr.args for member in self._members(arg, scope)]
        if name == "count":
            both = [apply("and", condition, self._as_condition(item, span)) for condition, item in members]
            return apply("add", *[self._as_number(condition, span) for condition in both])
        convert = self._as_condition if name in ("any", "all") else self._as_number
        members = [(condition, convert(item, span)) for condition, item in members]
        if name in _FOLDS:
            op, neutral = _FOLDS[name]
            return apply(op, *[apply("if", condition, item, neutral) for condition, item in members])
        if not members:
            raise InputError(f"{name} of nothing has no value", span)
        # Those that do not count are replaced by the first that does.
        first = node("pick", ZERO, ZERO)
        for condition, item in reversed(members):
            first = apply("if", condition, item, first)
        return apply(name, *[apply("if", condition, item, first) for condition, item in members])
