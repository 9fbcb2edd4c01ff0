"""Frame: one copy of a Blueprint, the outermost model or a part, with its names, states and sets."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import DOWN, FALSE, Expr, Variable, node, number
from markovrel.expressions.operations import PARAMETERS, STATE, TIME
from markovrel.language.expansion.check import names_in, power_of_time
from markovrel.language.expansion.components import Blueprint
from markovrel.language.expansion.declarations import (
    Declarations,
    Declared,
    Whole,
    checked_constant,
    chosen_block,
    shaped,
)
from markovrel.language.expansion.pending import BROKEN, FROM_DEFAULT, FROM_INDEX, Pending
from markovrel.language.expansion.resolve import UNDECIDED, Resolver, Scope, flatten
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.model.system import Parameter, state_set
from markovrel.support.diagnostics import Diagnostic, InputError, LimitError, Problems, Span, closest, suggest
from markovrel.support.limits import MAX_PART_DEPTH, MAX_PARTS
from markovrel.support.names import find_name, spelt_out, unused_name


class Unrolled(NamedTuple):
    """One run of a statement, with loops and choices worked out."""

    line: spec.Statement
    scope: Scope
    within: int | None  # the place among the steps of the block around it
    states: tuple[str, ...] = ()  # those that an edge or a state line names


class _Given(NamedTuple):
    argument: spec.PartArgument
    frame: "Frame"  # where it was written
    scope: Scope


class _NamingThePart:
    """Records mistakes as Problems does, and says in which part they are."""

    def __init__(self, problems: Problems, part: str) -> None:
        self._problems, self._part = problems, part

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, problem: BaseException | None, trace: object) -> bool:
        if isinstance(problem, InputError) and not isinstance(problem, LimitError):
            problem = InputError(
                d if f"'{self._part}'" in d.message else replace(d, message=f"{d.message}, in the part '{self._part}'")
                for d in problem.diagnostics
            )
        return self._problems.__exit__(kind, problem, trace)


class Frame(Declarations, Resolver):
    name = ""
    outer: "Frame | None" = None  # the one whose declarations it sees

    def __init__(self, blueprint: Blueprint, whole: Whole, unit: str, holder: "Frame | None" = None) -> None:
        Resolver.__init__(self, unit, {}, holder.work if holder else None)
        Declarations.__init__(self, self, whole)
        self.blueprint, self.holder = blueprint, holder
        self.all_parts: dict[str, PartFrame] = holder.all_parts if holder else {}
        self.parts: dict[str, list[PartFrame]] = {}
        self.steps: list[Unrolled] = []
        self.states: dict[str, Span | None] = {}
        self.variable: Expr | None = None  # holds the named states, unless they are those of the whole chain
        self.sets: dict[str | None, Pending] = {}  # the labels, and the down set as None
        self.skipped = False  # whether a mistake may have hidden some states
        self.passed_on: dict[str, list[_Given]] = {}  # arguments for inner parts
        self._state_tests: dict[str, Expr] = {}
        self._is_laid_out = False

    def lay_out(self) -> None:
        """Find the states, variables and inner parts. Only constants are worked out for that."""
        self.read(self.blueprint.statements, self.blueprint.faulty)
        self._has_variables = any(isinstance(line, spec.VariableLine) for line in self.lines.values())
        self._unroll(self.blueprint.statements, {}, None, 1)
        members: dict[str | None, list[Unrolled]] = {name: [] for name in self.blueprint.labels}
        for step in self.steps:
            if isinstance(step.line, spec.StateSet) and step.within is None:
                members.setdefault(step.line.label, []).append(step)
        for label, steps in members.items():
            span = steps[0].line.span if steps else None
            self.sets[label] = self.pending(label or "down", span, partial(self._set, label, steps))
        # States with a line of their own come first, in the order of those lines.
        listed = [step.states[0] for step in self.steps if isinstance(step.line, spec.StateLine)]
        self.states = {name: self.states[name] for name in (*listed, *self.states)} if listed else self.states
        if self.states and (self.holder or any(isinstance(line, spec.PartLine) for line in self.lines.values())):
            with self.reporting:
                self._hold_states()
        self._is_laid_out = True
        self.settle((spec.VariableLine, spec.PartLine))

    def _unroll(self, statements: Sequence[spec.Statement], scope: Scope, within: int | None, repeats: int) -> None:
        """``repeats`` says how often this is sure to be run; nested loops past the limit are refused at once."""
        for line in statements:
            finished, is_faulty = False, id(line) in self.blueprint.faulty
            with self.reporting:
                if isinstance(line, spec.Edge):
                    if is_faulty and (line.source.indices or line.target.indices):
                        self.skipped = True
                        continue
                    states = self._state(line.source, scope), self._state(line.target, scope)
                    if not is_faulty:  # its states count even if its rate is wrong
                        self.steps.append(Unrolled(line, scope, within, states))
                elif isinstance(line, spec.Declaration) and scope and line.kind in (Declares.CONST, Declares.LET):
                    meaning = self.pending(line.name, line.span, partial(self.define, line, scope))
                    meaning.value = BROKEN if is_faulty else None
                    scope = {**scope, line.name: meaning}
                    self.steps.append(Unrolled(line, scope, within))
                elif not is_faulty:
                    self._unroll_one(line, scope, within, repeats)
                finished = not is_faulty
            self.skipped |= not finished and bool(spec.blocks_of(line))

    def _unroll_one(self, line: spec.Statement, scope: Scope, within: int | None, repeats: int) -> None:
        if isinstance(line, spec.For):
            repeats = 1 if scope.keys() & set(names_in([line.first, line.last])) else repeats
            indices, errors = self.span_of_range(line.first, line.last, scope, repeats), self.whole.problems.error_count
            for index in indices:
                ahead = (indices.stop - index) * (repeats if index == indices.start else 1)
                self._unroll(line.body, {**scope, line.name: number(index)}, within, ahead)
                if self.whole.problems.error_count > errors and index > indices.start + 1000:
                    self.skipped = True
                    break
        elif isinstance(line, spec.If):
            self._unroll(chosen_block(self, line, scope), scope, within, 1)
        elif isinstance(line, spec.StateLine):
            self.steps.append(Unrolled(line, scope, within, (self._state(line.state, scope),)))
        else:
            if isinstance(line, spec.Initial) and self.blueprint.only_starts:
                for state, _ in line.entries:
                    self._state(state, scope)
            self.steps.append(Unrolled(line, scope, within))
            for block in spec.blocks_of(line):
                self._unroll(block, scope, len(self.steps) - 1, repeats)

    def _state_name(self, state: spec.StateRef, scope: Scope) -> str:
        if self._has_variables:
            hint = "a file uses named states or variables, not both; with variables, use 'when'"
            raise InputError(f"'{state.name}' is a named state in a model with variables", state.span, hint)
        if state.bare and state.name in scope:
            hint = f"for the state with this number, write S[{state.name}]"
            raise InputError(f"the loop variable '{state.name}' is used as a state", state.span, hint)
        return self.indexed_name(state.name, state.indices, scope) if state.indices else state.name

    def _state(self, state: spec.StateRef, scope: Scope) -> str:
        name = self._state_name(state, scope)
        self.states.setdefault(name, state.span)
        return name

    def known_states(self, states: Sequence[spec.StateRef], scope: Scope) -> list[str]:
        """Raises one error with all those that no edge mentions."""
        names, unknown = [self._state_name(state, scope) for state in states], []
        for name, state in zip(names, states):
            if name not in self.states:
                hint = suggest(name, self.states) or f"add an edge to it, or the line 'state {name}'"
                if not self.states and self.parts:
                    hint = "a part has its own start and states; for a condition, write 'down when a.down'"
                unknown.append(Diagnostic(f"no edge mentions the state '{name}'", state.span, hint))
        if unknown:
            raise InputError([] if self.skipped else unknown)
        return names

    @cached_property
    def state_numbers(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.states)}

    @cached_property
    def starts(self) -> list[tuple[str, Expr | None, Unrolled | None]]:
        """The initial states, each with its share as written."""
        found: list[tuple[str, Expr | None, Unrolled | None]] = []
        for step in self.steps:
            if isinstance(step.line, spec.Initial):
                with self.reporting:
                    names = self.known_states([state for state, _ in step.line.entries], step.scope)
                    found += [(name, share, step) for name, (_, share) in zip(names, step.line.entries)]
        if found or not self.states:
            return found
        edges = [step for step in self.steps if isinstance(step.line, spec.Edge)]
        usual = (s for s in edges if s.within is None or isinstance(self.steps[s.within].line, spec.Instantly))
        first = next(usual if any(s.within is None for s in edges) else iter(edges), None)
        return [(first.states[0] if first else next(iter(self.states)), None, None)]

    @property
    def start_is_drawn(self) -> bool:
        return len(self.starts) > 1 or self.starts[0][1] is not None

    def _hold_states(self) -> None:
        names = [*self.states, *([UNDECIDED] if self.start_is_drawn else [])]
        codes = [self.whole.choice(name).value[1] for name in names]
        start = self.whole.choice(UNDECIDED if self.start_is_drawn else self.starts[0][0]).value[1]
        self.whole.make_room(1, self.states[names[0]])
        name, array, index = self._variable_place()
        slot = len(self.whole.variables)
        self.variables.append(Variable(slot, name, min(codes), max(codes), start, frozenset(names), array, index))
        self.whole.variables.append(self.variables[-1])
        self.variable = node("var", value=self.variables[-1])

    def _variable_place(self) -> tuple[str, str | None, tuple[int, ...]]:
        return unused_name("state", self.blueprint.declared), None, ()

    def in_state(self, name: str) -> Expr:
        assert self.variable is not None
        if name not in self._state_tests:
            self._state_tests[name] = node("eq", self.variable, self.whole.choice(name))
        return self._state_tests[name]

    @property
    def _shaping(self) -> set[str]:
        return self.blueprint.shaping

    @cached_property
    def shaped_members(self) -> dict[str, list[str]]:
        """Those that guards and the like need, by their parts."""
        found: dict[str, list[str]] = {}
        for part, _, member in (name.rpartition(".") for name in self._shaping if "." in name):
            found.setdefault(part, []).append(member)
        return found

    def guard(self, written: Expr, scope: Scope, what: str = "a condition") -> Expr:
        return self.forbid(self.condition(written, scope), PARAMETERS | TIME, what, written.span)

    def union(self, steps: Sequence[Unrolled]) -> Expr:
        """The condition for being in the set that these lines add up to."""
        names, conditions, errors = [], [], self.whole.problems.error_count
        for line, scope, *_ in steps:
            assert isinstance(line, spec.StateSet)
            with self.reporting:
                names += self.known_states(line.states, scope)
                conditions += [] if line.condition is None else [self.guard(line.condition, scope)]
        if self.whole.problems.error_count > errors:
            raise InputError([])
        if self.variable is None and names:
            return apply("or", state_set([self.state_numbers[name] for name in names]), *conditions)
        return apply("or", *map(self.in_state, names), *conditions)

    def _set(self, label: str | None, steps: Sequence[Unrolled]) -> Expr:
        found = self.union(steps)
        if label in self.states:
            span = steps[0].line.span if steps else None
            raise InputError(f"the label '{label}' has the name of a state", span, "rename one of them")
        if label is None and self.holder:
            return node("let", found, value=self.prefix + "down")
        return found

    def _down(self) -> Expr:
        if any(isinstance(step.line, spec.StateSet) and step.within is not None for step in self.steps):
            return DOWN
        return self.sets[None].get() if None in self.sets else FALSE

    @cached_property
    def _conditions(self) -> dict[str, Pending]:
        down = self.pending("down", None, self._down)
        return {"down": down, "up": self.pending("up", None, lambda: apply("not", down.get()))}

    def find(self, name: str, as_unit: bool) -> Expr | Pending | None:
        if name in self.names:
            return self.names[name]
        if not as_unit and self._is_laid_out:
            if name in self.blueprint.labels:
                return self.sets[name]
            if name in ("up", "down") and self.blueprint.has_down:
                return self._conditions[name]
            around = self.outer.find(name, True) if self.outer else None  # a declaration comes before a state
            if self.variable is not None and name in self.states and name != "t" and around is None:
                return self.in_state(name)
        elif not as_unit and name in self.blueprint.labels:
            raise InputError(f"only constants may shape the graph, and '{name}' is a label")
        return self.outer.find(name, as_unit) if self.outer else None

    def find_member(self, part: str, name: str) -> Expr | Pending | None:
        return self.all_parts[part].member(name)

    def member_names(self, part: str) -> list[str]:
        return self.all_parts[part].members

    def named_value(self, name: str) -> Expr:
        return self.whole.choice(name)

    def whereabouts(self, name: str) -> str | None:
        return "its declaration is in another block" if name in self.blueprint.declared else super().whereabouts(name)

    def _meaning(self, line: Declared) -> Expr:
        if not isinstance(line, spec.PartLine):
            return super()._meaning(line)
        blueprint, depth = self.blueprint.component_for(line), 0
        around: Frame | None = self
        while around is not None:
            if around.blueprint is blueprint:
                raise InputError(f"the component '{line.component}' contains itself", line.span)
            around, depth = around.holder, depth + 1
        if depth > MAX_PART_DEPTH:
            raise LimitError(f"parts within parts pass the limit of {MAX_PART_DEPTH} levels", line.span)
        ranges = [self.span_of_range(first, last, {}) for _, first, last in line.axes]
        if len(self.all_parts) + math.prod(map(len, ranges)) > MAX_PARTS:
            raise LimitError(f"the model passes the limit of {MAX_PARTS:,} parts", line.span)
        arguments = _checked_arguments(line, blueprint, self.passed_on.get(line.name, []))
        made = self.parts[line.name] = []
        for index in itertools.product(*ranges):
            scope = {name: self._index(name, value) for (name, *_), value in zip(line.axes, index) if name}
            given = [_Given(argument, self, scope) for argument in arguments] + self.passed_on.get(line.name, [])
            made.append(PartFrame(blueprint, self, line, index, given))
            made[-1].lay_out()
        return shaped([node("part", value=part.name) for part in made], ranges)

    def _index(self, name: str, value: int) -> Pending:
        index = self.pending(name, None, partial(number, value))
        index.value, index.marks = number(value), FROM_INDEX
        return index


def _checked_arguments(line: spec.PartLine, blueprint: Blueprint, passed: Sequence[_Given]) -> list[spec.PartArgument]:
    """With each name spelt as it is declared."""
    found: dict[tuple[str, ...], spec.PartArgument] = {}
    for argument in line.arguments:
        path = settable_path(blueprint, argument.path, line.component, argument.span)
        if path in found:
            raise InputError(f"the argument '{'.'.join(path)}' is given twice", argument.span)
        found[path] = argument if path == argument.path else replace(argument, path=path)
    supplied = {*found, *(given.argument.path for given in passed)}
    for name, own in blueprint.settable.items():
        if own.value is None and own.kind != Declares.PARAM and (name,) not in supplied:
            message = f"the part '{line.name}' needs a value for the {own.kind} '{name}'"
            raise InputError(message, line.span, f"write {line.component}({name} = …)")
    return list(found.values())


def settable_path(blueprint: Blueprint, path: Sequence[str], component: str, span: Span | None) -> tuple[str, ...]:
    """The declared names of the inner parts and the value that an argument means."""
    known: Mapping[str, Any] = blueprint.settable
    if path[1:]:
        known = {name: line for name, line in blueprint.declared.items() if isinstance(line, spec.PartLine)}
    name = path[0] if path[0] in known else find_name(path[0], known)
    if name is None:
        meant = find_name(closest(path[0], [*known, *map(spelt_out, known)]) or "", known)
        hint = f"did you mean '{meant}'?" if meant else f"it has {', '.join(list(known)[:20]) or 'none'}"
        raise InputError(f"{component} has no {'part' if path[1:] else 'argument'} '{path[0]}'", span, hint)
    if not path[1:]:
        return (name,)
    return name, *settable_path(blueprint.component_for(known[name]), path[1:], known[name].component, span)


class PartFrame(Frame):
    def __init__(
        self, blueprint: Blueprint, holder: Frame, line: spec.PartLine, index: tuple[int, ...], given: Sequence[_Given]
    ) -> None:
        super().__init__(blueprint, holder.whole, holder.unit, holder)
        self.line, self.index = line, index
        self._array: str = holder.prefix + line.name
        self.name = f"{self._array}[{','.join(map(str, index))}]" if index else self._array
        self.prefix: str = self.name + "."
        self.shared_prefix: str = f"{getattr(holder, 'shared_prefix', '')}{line.name}."  # the same for a whole array
        self.reporting = _NamingThePart(self.whole.problems, self.name)
        if self.all_parts.setdefault(self.name, self) is not self:
            raise InputError(f"two parts have the name '{self.name}'", line.span)
        self.outer = holder if blueprint.outer else None
        while self.outer is not None and self.outer.blueprint is not blueprint.outer:
            self.outer = self.outer.outer
        self.given: dict[str, _Given] = {one.argument.path[0]: one for one in given if len(one.argument.path) == 1}
        for one in given:
            if one.argument.path[1:]:
                inner = one._replace(argument=replace(one.argument, path=one.argument.path[1:]))
                self.passed_on.setdefault(one.argument.path[0], []).append(inner)

    def _variable_place(self) -> tuple[str, str | None, tuple[int, ...]]:
        return (
            (self.name, self._array, self.index)
            if self.index and not self.blueprint.has_parts
            else (self.name, None, ())
        )

    def define(self, line: spec.Declaration, scope: Scope) -> Expr:
        if scope or line.name not in self.given:
            return super().define(line, scope)
        argument, frame, scope = self.given[line.name]
        value = frame.resolve(argument.value, scope)
        self.powers[line.name] = power_of_time(argument.value, frame.powers)
        if line.kind == Declares.PARAM or any(item.kind == "part" for item in flatten(value)):
            value = frame.quantity(argument.value, scope) if value.kind != "number" or value.op == "list" else value
        if line.kind == Declares.CONST:
            return checked_constant(self, replace(line, value=argument.value), value)
        is_plain = not (value.uses or self.whole.agenda.marks) and value.kind == "number" and value.op != "list"
        if is_plain and line.name not in self.blueprint.shaping and line.name not in self._needed_outside:
            return self._parameter(line, value, argument.span)
        self.whole.agenda.mark(0 if value.uses else FROM_DEFAULT)
        return value

    @cached_property
    def _needed_outside(self) -> set[str]:
        """Its names that the guards of the models around it need."""
        members = {name for holder in self._holders() for name in holder.shaped_members.get(self.line.name, ())}
        return self.blueprint.behind(frozenset(members))

    def _holders(self) -> Iterator[Frame]:
        around = self.holder
        while around is not None:
            yield around
            around = around.holder

    @property
    def _shaping(self) -> set[str]:
        return self.blueprint.shaping | self._needed_outside

    def _parameter(self, line: spec.Declaration, value: Expr | None, span: Span | None = None) -> Expr:
        if value is not None and (value.uses & (STATE | TIME) or self.whole.agenda.marks & FROM_INDEX):
            return value  # a default that follows such an argument
        name = self.shared_prefix + line.name
        if name not in self.whole.parameters:
            role, is_set = f"{self.line.component}.{line.name}", name in self.whole.set_names
            self.whole.parameters[name] = Parameter(name, value, line.doc, span or self.line.span, is_set, role)
            self.whole.powers[name] = self.powers[line.name]
        elif self.whole.parameters[name].definition is not value or not self.whole.parameters[name].role:
            raise InputError(f"two parameters have the name '{name}'", self.line.span)
        return node("param", value=name)

    def _let_name(self, name: str, value: Expr) -> str:
        differs = value.uses & STATE or self.whole.agenda.marks & FROM_INDEX
        return (self.prefix if differs else self.shared_prefix) + name

    def member(self, name: str) -> Expr | Pending | None:
        if name in ("up", "down") and None in self.sets:
            return self.sets[None] if name == "down" else self._conditions[name]
        if name in self.states and self.variable is not None:
            return self.in_state(name)
        if name in self.lines:
            return self.names[name]
        return self.sets.get(name) if name else self.variable

    @property
    def members(self) -> list[str]:
        sets = [name for label in self.sets for name in ([label] if label else ["up", "down"])]
        return list(dict.fromkeys([*sets, *self.states, *self.lines, ""]))
