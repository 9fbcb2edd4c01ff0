"""The state graph of one part. What it needs of other parts stays a condition on its arrows."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from markovrel.analysis.graphs import part_title, symbols_without_path
from markovrel.expressions.arithmetic import apply, constant, literal, substitute
from markovrel.expressions.expr import FALSE, ONE, TRUE, ZERO, Expr, Variable, node
from markovrel.expressions.operations import STATE
from markovrel.expressions.shapes import signed_sum, symbol
from markovrel.model.logic.condition_text import ConditionText
from markovrel.model.system import Part, Rule, System
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Note, Role
from markovrel.studies.figures.simplification import Simplify
from markovrel.support.diagnostics import InputError
from markovrel.support.options import flag

_Values = tuple[int, ...]  # of the part's variables, which make one of its states
_LONGEST_REMARK = 16  # letters; a longer condition gets a short name and a note


class _Move(NamedTuple):
    """What makes an arrow distinct. The rates of rules that agree in all of this are added."""

    source: int
    target: int
    guard: Expr
    event: int | None
    is_instant: bool
    clock: Any  # that of its delay, or None


def coupled_figure(system: System, part: Part, simplify: Simplify, most: int) -> Figure:
    """Return the figure of a part that depends on others. It may have at ``most`` so many states."""
    short = symbols_without_path(system, part)
    return _CoupledPart(system, part, lambda rate: short(simplify(rate))).figure(most)


class _CoupledPart:
    def __init__(self, system: System, part: Part, simplify: Simplify) -> None:
        self._system = system
        self._part = part
        self._simplify = simplify
        self._text = ConditionText(system).text
        self._notes: dict[Expr, tuple[str, str]] = {}  # the short name and the text of each long expression
        blocks = [
            (None, False, system.transitions),
            *((None, True, block) for block in system.instants),
            *((index, False, event.transitions) for index, event in enumerate(system.events)),
        ]
        self._rules = [
            (event, is_instant, rule)
            for event, is_instant, block in blocks
            for rule in block.rules
            if any(variable in part.variables for variable, _ in rule.updates)
        ]

    def _literal(self, variable: Variable, value: int) -> Expr:
        if isinstance(variable.kind, frozenset):
            return node("choice", value=(self._system.choice_names[value], value))
        return constant(bool(value) if variable.kind == "bool" else value)

    def _at(self, values: _Values, *exprs: Expr) -> list[Expr]:
        """Substitute one state of the part into expressions."""
        known = {node("var", value=v): self._literal(v, value) for v, value in zip(self._part.variables, values)}
        return substitute(exprs, known)

    def _targets(self, values: _Values, rule: Rule) -> Iterator[tuple[_Values, Expr]]:
        """Yield the states that a rule can lead to, each with the condition on other parts under which it does."""
        updates = dict(rule.updates)
        options = []
        for variable, old in zip(self._part.variables, values):
            [new] = self._at(values, updates.get(variable, self._literal(variable, old)))
            is_known = not new.uses and not new.args
            candidates = [int(literal(new))] if is_known else range(variable.low, variable.high + 1)
            allowed = [
                value
                for value in candidates
                if variable.low <= value <= variable.high
                and (not isinstance(variable.kind, frozenset) or self._system.choice_names.get(value) in variable.kind)
            ]
            options.append([(value, apply("eq", new, self._literal(variable, value))) for value in allowed])
        for choice in itertools.product(*options):
            yield tuple(value for value, _ in choice), apply("and", *(condition for _, condition in choice))

    def _named(self, stem: str, expr: Expr) -> str:
        """Give an expression a short name such as C1, which a note defines."""
        taken = {*self._system.definitions, *(name for name, _ in self._notes.values())}
        fresh = next(name for k in itertools.count(1) if (name := f"{stem}{k}") not in taken)
        return self._notes.setdefault(expr, (fresh, self._text(expr)))[0]

    def _shown(self, stem: str, amount: Expr) -> Expr:
        return symbol(self._named(stem, amount)) if amount.uses & STATE else self._simplify(amount)

    def _arrow(self, move: _Move, rate: Expr) -> Arrow:
        remarks = ["at once"] if move.is_instant else []
        if (guard := move.guard) is not TRUE:
            is_negated = guard.op == "not" and len(self._text(guard)) > _LONGEST_REMARK
            plain = guard.args[0] if is_negated else guard
            text = self._text(plain) if len(self._text(plain)) <= _LONGEST_REMARK else self._named("C", plain)
            remarks.append(f"{'unless' if is_negated else 'when'} {text}")
        remark = " ".join(remarks)
        if rate.op == "delay":
            delay = node("delay", *(self._shown("d", arg) for arg in rate.args), value=rate.value)
            return Arrow(move.source, move.target, ONE, remark=remark, delay=delay)
        rate = self._shown("r", signed_sum([rate]))
        label = None if move.is_instant and rate is ONE else rate
        return Arrow(move.source, move.target, label, move.event, remark=remark)

    def _state(self, values: _Values, is_first: bool) -> DrawnState:
        names = [
            self._system.choice_names[value] if isinstance(variable.kind, frozenset) else str(value)
            for variable, value in zip(self._part.variables, values)
        ]
        name = names[0] if len(names) == 1 else f"({','.join(names)})"
        [down] = self._at(values, self._part.down or FALSE)
        caption = f"down when {self._text(down)}" if down.uses else ""
        return DrawnState(name, caption, Role.DOWN if down is TRUE else Role.UP, ONE if is_first else None, origin=name)

    def _explored(self, most: int) -> tuple[list[_Values], dict[_Move, Expr]]:
        """Return the states that the part can reach, by breadth-first search, and the rate of each move."""
        states = [tuple(variable.initial for variable in self._part.variables)]
        moves: dict[_Move, Expr] = {}
        for source, values in enumerate(states):
            for event, is_instant, rule in self._rules:
                guard, rate = self._at(values, rule.guard, rule.rate)
                if guard is FALSE or rate is ZERO:
                    continue
                clock = rate.value if rate.op == "delay" else None
                for target, condition in self._targets(values, rule):
                    if target == values or condition is FALSE:
                        continue
                    if target not in states:
                        states.append(target)
                    move = _Move(source, states.index(target), apply("and", guard, condition), event, is_instant, clock)
                    moves[move] = apply("add", moves.get(move, ZERO), rate)
            if len(states) > most:
                hint = f"draw one of its inner parts, or allow more with {flag('--show')}"
                raise InputError(
                    f"'{self._part.name}' depends on other parts, and has more than {most} states", hint=hint
                )
        return states, moves

    def figure(self, most: int) -> Figure:
        states, moves = self._explored(most)
        arrows = [self._arrow(move, rate) for move, rate in moves.items()]
        names = [variable.name for variable in self._part.variables]
        notes: list[Note] = [[f"Each state shows ({', '.join(names)})."]] if len(names) > 1 else []
        notes += [
            [symbol(name) if expr.kind == "number" else name, f" = {text}"]
            for expr, (name, text) in self._notes.items()
        ]
        drawn = [self._state(values, i == 0) for i, values in enumerate(states)]
        return Figure(replace(self._system, title=part_title(self._system, self._part)), drawn, arrows, notes)
