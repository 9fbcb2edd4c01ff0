"""Gives every declared name its meaning, in the order that the definitions need."""

import itertools
import math
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, Kind, Variable, node
from markovrel.expressions.operations import PARAMETERS, STATE, TIME
from markovrel.language.check import names_in, power_of_time
from markovrel.language.resolve import BROKEN, Resolver, Scope, describe, flatten, listing
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.model.system import Parameter
from markovrel.support.diagnostics import InputError, LimitError, Problems, Span
from markovrel.support.limits import MAX_VARIABLE_VALUE, MAX_VARIABLES

Declared = spec.Declaration | spec.VariableLine


class Declarations:
    def __init__(self, resolver: Resolver, problems: Problems, set_names: frozenset[str]) -> None:
        self.resolver, self.problems, self.set_names = resolver, problems, set_names
        self.parameters: dict[str, Parameter] = {}
        self.variables: list[Variable] = []
        self.powers: dict[str, int | None] = {}
        self._lines: dict[str, Declared] = {}
        self._choices: dict[str, Expr] = {}
        self._faulty: set[int] = set()

    def read(self, statements: Sequence[spec.Statement], faulty: set[int]) -> None:
        """Define the file's names. Those inside an ``if`` exist once its condition is known.

        ``faulty`` holds the ids of statements whose mistakes are already reported.
        """
        self._faulty = faulty
        waiting: dict[str, Declared] = {}
        branches: list[spec.If] = []
        while statements or branches:
            for statement in statements:
                if isinstance(statement, Declared):
                    self._register(statement, waiting)
                elif isinstance(statement, spec.If) and any(isinstance(s, Declared) for s in spec.walk([statement])):
                    branches.append(statement)
            later = {s.name for s in spec.walk(branches) if isinstance(s, Declared)} - self._lines.keys()
            self._define_ready(waiting, later)
            statements = []
            if branches:
                ready = [b for b in branches if not {*later, *waiting} & set(names_in([b.condition]))]
                branch = (ready or branches)[0]
                branches.remove(branch)
                with self.problems:
                    statements = () if id(branch) in faulty else chosen_block(self.resolver, branch, {})
        self._define_ready(waiting, set())
        self.parameters = {name: self.parameters[name] for name in self._lines if name in self.parameters}

    def _register(self, line: Declared, waiting: dict[str, Declared]) -> None:
        earlier = self._lines.get(line.name)
        if line.name == "t":
            self.problems.error("'t' is the time, and cannot be declared", line.span, "choose another name")
        elif earlier is not None or line.name in self._choices:
            where = f"it is first declared at {earlier.span.place}" if earlier and earlier.span else None
            self.problems.error(f"'{line.name}' is declared twice", line.span, where)
        else:
            self._lines[line.name] = waiting[line.name] = line
        for choice in line.choices if isinstance(line, spec.VariableLine) else ():
            if choice in self._lines or choice == "t" or line.choices.count(choice) > 1:  # type: ignore[union-attr]
                self.problems.error(f"the value '{choice}' has a name that is already in use", line.span)
            elif choice not in self._choices:
                self._choices[choice] = self.resolver.names[choice] = node("choice", value=(choice, len(self._choices)))

    def _define_ready(self, waiting: dict[str, Declared], later: set[str]) -> None:
        uses = {name: names_in(spec.expressions_of(line)) for name, line in waiting.items()}
        while True:
            try:
                graph = {name: [other for other in uses[name] if other in waiting] for name in waiting}
                order = list(TopologicalSorter(graph).static_order())
                break
            except CycleError as cycle:
                names = cycle.args[1][::-1]
                self.problems.error(f"circular definition: {' -> '.join(names[:12])}", waiting[names[0]].span)
                for name in names[1:]:
                    self.resolver.names[name] = BROKEN
                    del waiting[name]
        self._lay_out_in_file_order(order, waiting, uses)
        for name in order:
            if any(other in later or other in waiting for other in uses[name]):
                continue
            line = waiting.pop(name)
            self.resolver.names[name] = BROKEN
            if id(line) in self._faulty:
                continue
            with self.problems:
                meaning = self._variable(line) if isinstance(line, spec.VariableLine) else self.define(line, {})
                self.resolver.names[name] = meaning

    @staticmethod
    def _lay_out_in_file_order(order: list[str], waiting: dict[str, Declared], uses: dict[str, list[str]]) -> None:
        """Reorder so that variables come as they were written: after constants, before what reads them."""
        stage: dict[str, int] = {}
        for name in order:
            reads_state = any(stage.get(other, 0) for other in uses[name])
            stage[name] = 2 if reads_state else int(isinstance(waiting[name], spec.VariableLine))
        place = {name: i for i, name in enumerate(waiting)}
        order.sort(key=lambda name: (stage[name], place[name] if stage[name] == 1 else 0))

    def define(self, line: spec.Declaration, scope: Scope) -> Expr:
        resolver, name = self.resolver, line.name
        self.powers[name] = None if line.value is None else power_of_time(line.value, self.powers)
        if line.kind == Declares.PARAM:
            value = None
            if line.value is not None:
                value = resolver.quantity(line.value, scope)
                resolver.forbid(value, STATE | TIME, "a parameter", line.value.span)
                _check_domain(line, value)
            is_set = name in self.set_names
            self.parameters[name] = Parameter(name, value, line.doc, line.span, is_set)
            return node("param", value=name)
        if line.value is None:
            hint = f"give it one here, or with --set {name}=VALUE" if line.kind == Declares.CONST else None
            raise InputError(f"'{name}' has no value", line.span, hint)
        value = resolver.resolve(line.value, scope)
        if line.kind == Declares.CONST:
            _check_domain(line, value)
            if value.uses & PARAMETERS:
                raise InputError("a constant cannot depend on a parameter", line.value.span, f"write 'let {name}'")
            for item in flatten(value):
                resolver.fixed(item, f"the constant '{name}'", line.value.span)
            return value
        return value if scope or value.op == "list" else apply("let", value, value=name)

    def _variable(self, line: spec.VariableLine) -> Expr:
        resolver = self.resolver
        kind: Kind = "bool"
        low, high = 0, 1
        if line.bounds is not None:
            kind = "number"
            low, high = (resolver.integer(bound, {}, "a bound") for bound in line.bounds)
            if low > high:
                raise InputError(f"the range {low}..{high} is empty", line.span)
            if max(-low, high) > MAX_VARIABLE_VALUE:
                raise InputError(f"a variable must stay within the limit of ±{MAX_VARIABLE_VALUE:.1e}", line.span)
        elif line.choices:
            kind = frozenset(line.choices)
            if not kind <= self._choices.keys():
                raise InputError([])
            codes = [self._choices[choice].value[1] for choice in line.choices]
            low, high = min(codes), max(codes)
        ranges = [resolver.span_of_range(first, last, {}) for first, last in line.dimensions]
        count = math.prod(map(len, ranges))
        if len(self.variables) + count > MAX_VARIABLES:
            raise LimitError(f"the model passes the limit of {MAX_VARIABLES:,} variables", line.span)
        default = self._choices[line.choices[0]].value[1] if line.choices else low
        starts = self._starts(line, kind, count) or [default] * count
        elements = []
        for index, start in zip(itertools.product(*ranges), starts):
            if not low <= start <= high or start.denominator != 1:
                raise InputError(f"the initial value {start} is outside {low}..{high}", line.span)
            name = f"{line.name}[{','.join(map(str, index))}]" if ranges else line.name
            array = line.name if ranges else None
            self.variables.append(Variable(len(self.variables), name, low, high, int(start), kind, array, index))
            elements.append(node("var", value=self.variables[-1]))
        if not count:
            return listing([])
        for axis in reversed(ranges):
            elements = [listing(elements[i : i + len(axis)], axis.start) for i in range(0, len(elements), len(axis))]
        return elements[0]

    def _starts(self, line: spec.VariableLine, kind: Kind, count: int) -> list[int] | None:
        if line.initial is None:
            return None
        written, span = self.resolver.resolve(line.initial, {}), line.initial.span
        items = flatten(written) if written.op == "list" else [written] * count
        if len(items) != count:
            raise InputError(f"'{line.name}' has {count} elements, and this list has {len(items)}", span)
        for item in items:
            check_assignable(line.name, kind, item, span)
        return [self.resolver.fixed(item, "an initial value", span) for item in items]


def _check_domain(line: spec.Declaration, value: Expr) -> None:
    span = line.value.span if line.value else line.span
    if line.domain == "bool" and value.kind != "bool":
        raise InputError(f"'{line.name}' is declared bool, and this is {describe(value)}", span)
    if line.domain == "int" and not value.uses and not (value.op == "number" and value.value.denominator == 1):
        raise InputError(f"'{line.name}' is declared int, and this is no whole number", span)


def check_assignable(name: str, kind: Kind, value: Expr, span: Span | None) -> None:
    both_named = isinstance(kind, frozenset) and isinstance(value.kind, frozenset)
    if value.op == "list" or not (set(value.kind) <= set(kind) if both_named else value.kind == kind):
        holds = {"bool": "true or false", "number": "a whole number"}.get(str(kind)) or " or ".join(sorted(kind))
        raise InputError(f"'{name}' holds {holds}, and this is {describe(value)}", span)


def chosen_block(resolver: Resolver, branch: spec.If, scope: Scope) -> spec.Block:
    holds = resolver.fixed(resolver.condition(branch.condition, scope), "an 'if'", branch.condition.span)
    return branch.body if holds else branch.otherwise
