"""Spec to text of the model language."""

import re
from collections.abc import Iterator, Mapping, Sequence

from markovrel.expressions.expr import Expr
from markovrel.expressions.notation import OR, SUM, Notation, quoted
from markovrel.language.check import rate_of
from markovrel.model import spec
from markovrel.support.names import RESERVED, normalise


def _word(name: str) -> str:
    is_plain = re.fullmatch(r"[^\W\d]\w*", name) and name.isidentifier() and normalise(name) == name
    return name if is_plain and name.lower() not in (*RESERVED, "per") else quoted(name)


class _Writer:
    def __init__(self, powers: Mapping[str, int | None]) -> None:
        self._powers = powers
        self._notation = Notation()
        self._indices: list[str] = []

    def _expr(self, expr: Expr, level: int = 0) -> str:
        return self._notation.within(self._notation.piece(expr), level)

    def _optional(self, lead: str, expr: Expr | None) -> str:
        return "" if expr is None else lead + self._expr(expr)

    def _range(self, ends: Sequence[Expr]) -> str:
        return "..".join(self._expr(end, SUM) for end in ends)

    def _state(self, state: spec.StateRef) -> str:
        if state.indices:
            return f"{state.name}[{', '.join(map(self._expr, state.indices))}]"
        return quoted(state.name) if state.name in self._indices else _word(state.name)

    def _weighted(self, entries: Sequence[tuple[spec.StateRef, Expr | None]]) -> str:
        return ", ".join(self._state(state) + self._optional(" = ", value) for state, value in entries)

    def _update(self, update: spec.Update | spec.UpdateEach) -> str:
        body, clauses = self._notation.clauses(update.value)
        target, value = (update.target, body) if isinstance(update, spec.Update) else body.args
        return f"{self._expr(target)} {update.operator} {self._expr(value)}{clauses}"

    def block(self, statements: Sequence[spec.Statement]) -> Iterator[str]:
        for line in statements:
            if not spec.blocks_of(line):
                yield from filter(None, [self._simple(line)])
                continue
            self._indices.append(line.name if isinstance(line, spec.For) else "")
            for opening, body in zip([f"{self._heading(line)} {{", "} else {"], spec.blocks_of(line)):
                yield from [opening, *("  " + inner for inner in self.block(body))] if body or opening[0] != "}" else []
            yield "}"
            self._indices.pop()

    def _heading(self, line: spec.Statement) -> str:
        match line:
            case spec.For(name, first, last):
                return f"for {name} in {self._range([first, last])}"
            case spec.If(condition):
                return f"if {self._expr(condition)}"
            case spec.Every(period, start):
                return f"every {self._expr(period)}{self._optional(' from ', start)}"
        assert isinstance(line, spec.PhaseBlock)
        return f"phase {line.name} for {self._expr(line.duration)}"

    def _simple(self, line: spec.Statement) -> str:
        match line:
            case spec.Title(text):
                return f"title {quoted(text)}" if text else ""
            case spec.Unit(name):
                return f"unit {name}"
            case spec.Declaration(kind, name, value, doc):
                return f"{kind} {name}{self._optional(' = ', value)}" + (f"  {quoted(doc)}" if doc else "")
            case spec.StateLine(state, caption, pin):
                place = f" at ({', '.join(map(self._expr, pin))})" if pin else ""
                return f"state {self._state(state)}" + (f" {quoted(caption)}" if caption else "") + place
            case spec.Initial(entries):
                return f"initial: {self._weighted(entries)}"
            case spec.StateSet(label, states, condition):
                members = f": {', '.join(map(self._state, states))}" if states else self._optional(" when ", condition)
                return members and ("down" if label is None else f"label {_word(label)}") + members
            case spec.StateRewards(name, entries):
                return f"reward {_word(name)}: {self._weighted(entries)}"
            case spec.RewardRule(name, condition, value):
                where = "=" if condition is None else f"when {self._expr(condition)} :"
                return f"reward {_word(name)} {where} {self._expr(value)}"
            case spec.Edge(source, target):
                rate = rate_of(line, self._powers)
                return f"{self._state(source)} -> {self._state(target)}{self._optional(' : ', rate)}"
            case spec.VariableLine(name, dimensions, bounds, choices, initial):
                shape = f"[{', '.join(map(self._range, dimensions))}]" if dimensions else ""
                domain = self._range(bounds) if bounds else f"{{{', '.join(choices)}}}" if choices else "bool"
                return f"var {name}{shape}: {domain}{self._optional(' = ', initial)}"
            case spec.RuleLine(guard, updates, rate):
                changes = ", ".join(map(self._update, updates))
                return changes and f"when {self._expr(guard, OR)} -> {changes}{self._optional(' : ', rate)}"
        assert isinstance(line, spec.Override)
        return f"{line.name} = {self._expr(line.value)}"


def write_model(model: spec.Spec, powers: Mapping[str, int | None]) -> str:
    """The text that it came from, comments included, unless it was changed since. ``powers`` are those of time."""
    if model.text is not None and not model.is_edited:
        return model.text.rstrip("\n") + "\n"
    return "\n".join(_Writer(powers).block(model.statements)) + "\n"
