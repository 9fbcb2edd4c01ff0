"""Spec to System: runs the loops and choices, and gathers states, edges, rules and sets."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import FALSE, ONE, TRUE, ZERO, Expr, Variable, leaves, node, number
from markovrel.expressions.operations import PARAMETERS, STATE, TIME
from markovrel.language.check import NameCheck, check_units, declared_names, names_in, rate_of, usable_labels
from markovrel.language.declarations import Declarations, check_assignable, chosen_block
from markovrel.language.labels import label_use, with_labels_filled_in
from markovrel.language.resolve import Resolver, Scope
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.model.system import Event, Move, Parameter, Phase, RewardTerm, Rule, System, Transitions, state_set
from markovrel.support.diagnostics import InputError, Problems, Span, suggest
from markovrel.support.limits import MAX_PIN
from markovrel.support.units import HOURS, unit_named

_Mention = tuple[str, Span | None]


def expand(model: spec.Spec, set_names: frozenset[str] = frozenset()) -> System:
    """Check a Spec and work it out. Raises InputError with every independent mistake."""
    problems = Problems()
    for warning in model.warnings:
        problems.add(warning)
    declared = declared_names(model.statements)
    labels = usable_labels(model.statements)
    names = NameCheck(declared, problems, labels)
    names.block(model.statements)
    expansion = _Expansion(model, problems, set_names, labels)
    expansion.run(model.statements, _Place({}, expansion.transitions))
    system = expansion.finish()
    problems.raise_errors()
    if labels:
        system = with_labels_filled_in(system, {name: found.span for name, found in expansion.sets.items() if name})
    check_units(model.statements, expansion.declarations.powers, problems)
    for name, parameter in system.parameters.items():
        if name not in names.used and not set_names and not _is_for_properties(model, parameter):
            problems.warn(f"the parameter '{name}' is never used", parameter.span)
    return replace(system, warnings=problems.warnings)


def _is_for_properties(model: spec.Spec, parameter: Parameter) -> bool:
    return parameter.span is not None and parameter.span.source.name in model.property_files


@dataclass
class _Set:
    mentions: list[_Mention] = field(default_factory=list)
    conditions: list[Expr] = field(default_factory=list)
    span: Span | None = None


@dataclass
class _PhaseDraft:
    line: spec.PhaseBlock
    duration: Expr
    overrides: dict[str, Expr] = field(default_factory=dict)
    down: _Set | None = None


@dataclass(frozen=True)
class _Place:
    """Where a statement stands."""

    scope: Scope
    transitions: Transitions
    phase: _PhaseDraft | None = None
    repeats: int = 1  # how often it is sure to be run; nested loops past the limit are refused before they start


class _Expansion:
    def __init__(self, model: spec.Spec, problems: Problems, set_names: frozenset[str], labels: list[str]) -> None:
        self.model, self.problems = model, problems
        self.resolver = Resolver(self._unit(), {name: label_use(name) for name in labels})
        self.resolver.labels = labels
        self.declarations = Declarations(self.resolver, problems, set_names)
        self.faulty = self._faulty_statements()
        self.declarations.read(model.statements, self.faulty)
        self.title = ""
        self.states: dict[str, int] = {}
        self.state_spans: list[Span | None] = []
        self.captions: dict[int, str] = {}
        self.pins: dict[int, tuple[float, float]] = {}
        self.transitions = Transitions()
        self.events: list[Event] = []
        self.phases: list[_PhaseDraft] = []
        self.sets: dict[str | None, _Set] = {}
        self.starts: list[tuple[_Mention, Expr, Span | None]] = []
        self.rewards: dict[str, list[tuple[_Mention | Expr, Expr, Span | None, bool]]] = {}
        self.skipped = False  # whether a mistake may have hidden some states

    def _unit(self) -> str:
        lines = [s for s in self.model.statements if isinstance(s, spec.Unit)]
        for line in lines:
            if unit_named(line.name) not in HOURS:
                self.problems.error(f"unknown time unit '{line.name}'", line.span, f"use one of {', '.join(HOURS)}")
                return "h"
            if unit_named(line.name) != unit_named(lines[0].name):
                self.problems.error("the unit is given twice", line.span)
        return (unit_named(lines[0].name) if lines else None) or "h"

    def _faulty_statements(self) -> set[int]:
        """Those with a name or a call that is already reported as wrong."""
        if not self.problems.error_count:
            return set()
        faulty = set()
        statements = list(spec.walk(self.model.statements))
        known = {*declared_names(statements), *(s.name for s in statements if isinstance(s, spec.For))}
        for statement in statements:
            trial = Problems()
            for expr in spec.expressions_of(statement):
                NameCheck(known, trial, self.resolver.labels).expression(expr)
            if trial.error_count:
                faulty.add(id(statement))
        return faulty

    def run(self, statements: Sequence[spec.Statement], place: _Place) -> None:
        for statement in statements:
            finished = False
            with self.problems:
                if isinstance(statement, spec.Edge):
                    self._edge(statement, place)  # its states count even if its rate is wrong
                elif id(statement) not in self.faulty:
                    place = self._statement(statement, place) or place
                finished = id(statement) not in self.faulty
            self.skipped |= not finished and bool(spec.blocks_of(statement))

    def _statement(self, line: spec.Statement, place: _Place) -> _Place | None:
        in_event = place.transitions is not self.transitions
        if isinstance(line, spec.For):
            self._loop(line, place)
        elif isinstance(line, spec.If):
            self.run(chosen_block(self.resolver, line, place.scope), replace(place, repeats=1))
        elif isinstance(line, spec.Declaration) and place.scope and line.kind != Declares.PARAM:
            return replace(place, scope={**place.scope, line.name: self.declarations.define(line, place.scope)})
        elif in_event and not isinstance(line, spec.RuleLine):
            raise InputError("an 'every' block holds only moves", line.span)
        elif place.phase is not None:
            self._in_phase(line, place.phase, place.scope)
        elif isinstance(line, spec.RuleLine):
            self._rule(line, place)
        else:
            self._top_level(line, place)
        return None

    def _loop(self, line: spec.For, place: _Place) -> None:
        same_each_time = not place.scope.keys() & set(names_in([line.first, line.last]))
        repeats = place.repeats if same_each_time else 1
        indices = self.resolver.span_of_range(line.first, line.last, place.scope, repeats)
        errors_before = self.problems.error_count
        for index in indices:
            scope = {**place.scope, line.name: number(index)}
            self.run(
                line.body,
                _Place(
                    scope,
                    place.transitions,
                    place.phase,
                    (indices.stop - index) * (repeats if index == indices.start else 1),
                ),
            )
            if self.problems.error_count > errors_before and index > indices.start + 1000:
                self.skipped = True
                break

    def _top_level(self, line: spec.Statement, place: _Place) -> None:
        scope = place.scope
        if isinstance(line, spec.StateSet):
            self._add_to_set(self.sets.setdefault(line.label, _Set(span=line.span)), line, scope)
        elif isinstance(line, spec.StateRewards):
            for state, value in line.entries:
                term = self._mention(state, scope), self._value(value, scope, "a reward"), value.span, False
                self.rewards.setdefault(line.name, []).append(term)
        elif isinstance(line, spec.RewardRule):
            terms = self.rewards.setdefault(line.name, [])
            where = TRUE if line.condition is None else self._guard(line.condition, scope, "a condition")
            if where is not FALSE:
                amount = self._value(line.value, scope, "a reward", TIME)
                terms.append((where, amount, line.value.span, line.by_action))
        elif isinstance(line, spec.StateLine):
            index = self._state(line.state, scope)
            self.captions[index] = line.caption or self.captions.get(index, "")
            if line.pin is not None:
                self._pin(index, line.pin, scope)
        elif isinstance(line, spec.Initial):
            for state, share in line.entries:
                weight = ONE if share is None else self._value(share, scope, "an initial probability")
                self.starts.append((self._mention(state, scope), weight, line.span))
        elif isinstance(line, spec.Every):
            period = self._value(line.period, scope, "a period")
            start = period if line.start is None else self._value(line.start, scope, "a first instant")
            self.events.append(Event(period, start, Transitions(), line.span))
            self.run(line.body, replace(place, transitions=self.events[-1].transitions))
        elif isinstance(line, spec.PhaseBlock):
            if any(other.line.name == line.name and other.line is not line for other in self.phases):
                raise InputError(f"the phase '{line.name}' is declared twice", line.span)
            self.phases.append(_PhaseDraft(line, self._value(line.duration, scope, "a duration")))
            self.run(line.body, replace(place, phase=self.phases[-1]))
        elif isinstance(line, spec.Title):
            self.title = line.text
        elif isinstance(line, spec.Override):
            hint = f"to declare it, write 'param {line.name} = …'"
            raise InputError("an assignment stands only inside a phase", line.span, hint)
        elif scope or (isinstance(line, spec.Unit) and line not in self.model.statements):
            raise InputError("this cannot stand inside a block", line.span, "move it to the top level")

    def _pin(self, state: int, written: tuple[Expr, Expr], scope: Scope) -> None:
        x, y = (self.resolver.fixed(self.resolver.quantity(part, scope), "a place", part.span) for part in written)
        if max(abs(x), abs(y)) > MAX_PIN:
            raise InputError(f"a place must stay within the limit of ±{MAX_PIN} grid units", written[0].span)
        if any(other != state and place == (x, y) for other, place in self.pins.items()):
            raise InputError("another state is pinned at this place", written[0].span)
        self.pins[state] = float(x), float(y)

    def _in_phase(self, line: spec.Statement, phase: _PhaseDraft, scope: Scope) -> None:
        if isinstance(line, spec.StateSet) and line.label is None:
            phase.down = phase.down or _Set()
            self._add_to_set(phase.down, line, scope)
        elif not isinstance(line, spec.Override):
            raise InputError("a phase holds only values of parameters and a down set", line.span)
        elif line.name not in self.declarations.parameters:
            hint = suggest(line.name, self.declarations.parameters) or "a phase can change only a 'param'"
            raise InputError(f"'{line.name}' is not a parameter", line.span, hint)
        elif line.name in phase.overrides:
            raise InputError(f"this phase sets '{line.name}' twice", line.span)
        else:
            phase.overrides[line.name] = self._value(line.value, scope, "a parameter")

    def _value(self, written: Expr, scope: Scope, what: str, forbidden: int = STATE | TIME) -> Expr:
        return self.resolver.forbid(self.resolver.quantity(written, scope), forbidden, what, written.span)

    def _guard(self, written: Expr, scope: Scope, what: str) -> Expr:
        return self.resolver.forbid(self.resolver.condition(written, scope), PARAMETERS | TIME, what, written.span)

    def _add_to_set(self, found: _Set, line: spec.StateSet, scope: Scope) -> None:
        found.mentions += [self._mention(state, scope) for state in line.states]
        if line.condition is not None:
            found.conditions.append(self._guard(line.condition, scope, "a condition"))

    def _mention(self, state: spec.StateRef, scope: Scope) -> _Mention:
        if self.declarations.variables:
            hint = "a file uses named states or variables, not both; with variables, use 'when'"
            raise InputError(f"'{state.name}' is a named state in a model with variables", state.span, hint)
        if state.bare and state.name in scope:
            hint = f"for the state with this number, write S[{state.name}]"
            raise InputError(f"the loop variable '{state.name}' is used as a state", state.span, hint)
        if not state.indices:
            return state.name, state.span
        indices = [str(self.resolver.integer(index, scope, "an index")) for index in state.indices]
        return f"{state.name}[{','.join(indices)}]", state.span

    def _state(self, state: spec.StateRef, scope: Scope) -> int:
        name, span = self._mention(state, scope)
        if name not in self.states:
            self.states[name] = len(self.states)
            self.state_spans.append(span)
        return self.states[name]

    def _rate(self, line: spec.Edge | spec.RuleLine, place: _Place) -> tuple[Expr, Span | None]:
        if place.phase is not None:
            raise InputError("a phase holds only values of parameters and a down set", line.span)
        in_event = place.transitions is not self.transitions
        if rate := rate_of(line, self.declarations.powers):
            return self._value(rate, place.scope, "a probability", TIME if in_event else 0), rate.span or line.span
        if not in_event:
            raise InputError("this has no rate", line.span, "end it with ': rate'")
        return ONE, line.span

    def _edge(self, line: spec.Edge, place: _Place) -> None:
        if id(line) in self.faulty and (line.source.indices or line.target.indices):
            self.skipped = True
            return
        source, target = self._state(line.source, place.scope), self._state(line.target, place.scope)
        if id(line) not in self.faulty:
            place.transitions.moves.append(Move(source, target, *self._rate(line, place)))

    def _rule(self, line: spec.RuleLine, place: _Place) -> None:
        guard = self._guard(line.guard, place.scope, "a guard")
        if guard is FALSE:
            return
        rate, _ = self._rate(line, place)
        options = []
        for update in line.updates:
            if isinstance(update, spec.Update):
                options.append(self._update(update, place.scope, TRUE))
                continue
            for condition, body, scope in self.resolver.rounds(update.value, place.scope):
                options.append(self._update(spec.Update(body.args[0], update.operator, body.args[1]), scope, condition))
        for combination in itertools.product(*options):
            self.resolver.spend(1 if len(options) > 1 else 0, line.span)
            updates = tuple((variable, value) for _, variable, value in combination)
            conditions = [condition for condition, _, _ in combination]
            if len(dict(updates)) < len(updates):
                if all(condition is TRUE for condition in conditions):
                    raise InputError("this rule updates one variable twice", line.span)
                updates = ((updates[0][0], node("pick", ZERO, ZERO)),)  # an error, if it is ever enabled
            place.transitions.rules.append(Rule(apply("and", guard, *conditions), updates, rate, line.span))

    def _update(self, update: spec.Update, scope: Scope, applies: Expr) -> list[tuple[Expr, Variable, Expr]]:
        """The variables that an update may write, each with the condition under which it does."""
        target, span = self.resolver.resolve(update.target, scope), update.value.span
        choices = _targets(target, update.target.span)
        if update.operator == "=":
            value = self.resolver.resolve(update.value, scope)
        else:
            change = self.resolver.quantity(update.value, scope)
            value = apply("add", target, change) if update.operator == "+=" else subtract(target, change)
        check_assignable(update.target.value, target.kind, value, span)
        value = self.resolver.forbid(apply("if", applies, value, target), PARAMETERS | TIME, "an update", span)
        return [(condition, variable, value) for condition, variable in choices]

    def _index_of(self, mention: _Mention, order: Sequence[int]) -> int:
        name, span = mention
        if name in self.states:
            return order[self.states[name]]
        if not self.skipped:
            hint = suggest(name, self.states) or f"add an edge to it, or the line 'state {name}'"
            self.problems.error(f"no edge mentions the state '{name}'", span, hint)
        return 0

    def _condition_of(self, found: _Set | None, order: Sequence[int]) -> Expr | None:
        if found is None:
            return None
        members = [state_set([self._index_of(mention, order) for mention in found.mentions])] if found.mentions else []
        return apply("or", *members, *found.conditions)

    def finish(self) -> System:
        variables, problems = self.declarations.variables, self.problems
        if not (self.states or variables or problems.error_count):
            hint = "a model needs at least one edge, such as 'ok -> failed : 1e-4'"
            raise InputError(f"{self.model.name} is empty: it has no states", hint=hint)
        # States with a line of their own come first, in the order of those lines.
        listed = [*self.captions, *(i for i in range(len(self.states)) if i not in self.captions)]
        order = sorted(range(len(listed)), key=listed.__getitem__)
        for transitions in [self.transitions, *(event.transitions for event in self.events)] if self.captions else []:
            transitions.moves = [Move(order[a], order[b], *rest) for a, b, *rest in transitions.moves]  # type: ignore[arg-type]
        for label, found in self.sets.items():
            if label in self.states:
                problems.error(f"the label '{label}' has the name of a state", found.span, "rename one of them")
        initial = [RewardTerm(self._index_of(state, order), share, span) for state, share, span in self.starts]
        if not initial and self.states:
            moves = self.transitions.moves or [move for event in self.events for move in event.transitions.moves]
            initial = [RewardTerm(moves[0].source if moves else 0, ONE, None)]
        rewards = {
            name: [RewardTerm(at if isinstance(at, Expr) else self._index_of(at, order), *rest) for at, *rest in terms]  # type: ignore[arg-type]
            for name, terms in self.rewards.items()
        }
        phases = [
            Phase(
                draft.line.name, draft.duration, draft.overrides, self._condition_of(draft.down, order), draft.line.span
            )
            for draft in self.phases
        ]
        self._check_periods(phases)
        sets = {label: self._condition_of(found, order) or FALSE for label, found in self.sets.items()}
        names = list(self.states)
        return System(
            name=self.model.name,
            title=self.title,
            unit=self.resolver.unit,
            parameters=self.declarations.parameters,
            definitions=self.resolver.names,
            states=[names[i] for i in listed],
            captions={order[i]: caption for i, caption in self.captions.items() if caption},
            pins={order[i]: place for i, place in self.pins.items()},
            state_spans=[self.state_spans[i] for i in listed],
            initial=initial,
            variables=variables,
            transitions=self.transitions,
            events=self.events,
            phases=phases,
            down=sets.get(None),
            labels={label: condition for label, condition in sets.items() if label is not None},
            rewards=rewards,
            powers=self.declarations.powers,
            warnings=(),
        )

    def _check_periods(self, phases: Sequence[Phase]) -> None:
        overridden = {name: phase for phase in phases for name in phase.overrides}
        parameters = self.declarations.parameters
        for event in self.events if overridden else []:
            used = leaves([event.period, event.start], "param")
            for name in used:
                definition = parameters[name].definition
                used += [other for other in leaves([definition] if definition else [], "param") if other not in used]
                if name in overridden:
                    message = f"a period cannot depend on '{name}', which the phase '{overridden[name].name}' changes"
                    self.problems.error(message, event.span)


def _targets(target: Expr, span: Span | None) -> list[tuple[Expr, Variable]]:
    if target.op == "var":
        return [(TRUE, target.value)]
    if target.op != "pick":
        raise InputError("only a variable, or one element of an array, can be updated", span)
    position, *items = target.args
    # Picking from the positions themselves makes an index out of range an error, not a silent no.
    checked = node("pick", position, *map(number, range(1, len(items) + 1)))
    return [
        (apply("and", apply("eq", checked, number(i)), condition), variable)
        for i, item in enumerate(items, 1)
        for condition, variable in _targets(item, span)
    ]
