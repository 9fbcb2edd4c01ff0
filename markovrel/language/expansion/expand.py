"""Spec to System: gathers the edges, rules and rewards of a model and all its parts."""

import graphlib
import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

from markovrel.expressions.arithmetic import apply, show, substitute, subtract
from markovrel.expressions.expr import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Expr,
    Undefined,
    Variable,
    leaves,
    node,
    number,
    postorder,
)
from markovrel.expressions.operations import PARAMETERS, STATE, TIME
from markovrel.language.expansion.check import rate_of
from markovrel.language.expansion.components import Blueprint
from markovrel.language.expansion.declarations import Whole, check_assignable
from markovrel.language.expansion.dimensions import check_dimensions
from markovrel.language.expansion.frame import Frame, PartFrame, Unrolled
from markovrel.language.expansion.pending import Pending
from markovrel.language.expansion.resolve import UNDECIDED, Scope
from markovrel.language.expansion.state_names import check_state_names
from markovrel.model import spec
from markovrel.model.delays import WEAR, Clock, delay_fault
from markovrel.model.system import (
    Event,
    Impulses,
    Move,
    Parameter,
    Part,
    Phase,
    RewardTerm,
    Rule,
    System,
    Transitions,
    at_named_state,
)
from markovrel.model.valuation import Valuation
from markovrel.support.collector import without_collecting
from markovrel.support.diagnostics import InputError, Problems, Span, suggest
from markovrel.support.limits import MAX_PIN
from markovrel.support.units import HOURS, unit_named

_MOST_SUMS = 1000
_IN_A_PHASE = "a phase holds only values of parameters and a down set"


@without_collecting()
def expand(model: spec.Spec, set_names: frozenset[str] = frozenset()) -> System:
    """Check a Spec and work it out. Raises InputError with every independent mistake."""
    problems = Problems()
    for warning in model.warnings:
        problems.add(warning)
    blueprint = Blueprint(model.statements)
    used = blueprint.check_names(problems)
    top = Frame(blueprint, Whole(problems, set_names), _unit(model.statements, problems))
    top.lay_out()
    for frame in [top, *top.all_parts.values()]:
        frame.settle()
    expansion = _Expansion(top)
    _Reading(expansion, top).read()
    expansion.check_periods()
    if not (top.states or top.whole.variables or problems.error_count):
        hint = "a model needs at least one edge, such as 'ok -> failed : 1e-4'"
        hint = "a component is used as in 'part a = NAME()'" if blueprint.components else hint
        raise InputError(f"{model.name} is empty: it has no states", hint=hint)
    problems.raise_errors()
    system = expansion.finish(model.name)
    check_dimensions(top, problems)
    for frame in {frame.blueprint: frame for frame in [top, *top.all_parts.values()]}.values():
        check_state_names(frame, problems)
    problems.raise_errors()
    for name, parameter in system.parameters.items():
        if not (name in used or set_names or parameter.role or _is_for_properties(model, parameter)):
            problems.warn(f"the parameter '{name}' is never used", parameter.span)
    return replace(system, warnings=problems.warnings)


def _is_for_properties(model: spec.Spec, parameter: Parameter) -> bool:
    return parameter.span is not None and parameter.span.source.name in model.property_files


def _unit(statements: spec.Block, problems: Problems) -> str:
    lines = [s for s in statements if isinstance(s, spec.Unit)]
    for line in lines:
        if unit_named(line.name) not in HOURS:
            problems.error(f"unknown time unit '{line.name}'", line.span, f"use one of {', '.join(HOURS)}")
            return "h"
        if unit_named(line.name) != unit_named(lines[0].name):
            problems.error("the unit is given twice", line.span)
    return (unit_named(lines[0].name) if lines else None) or "h"


@dataclass
class _PhaseDraft:
    line: spec.PhaseBlock
    duration: Expr
    overrides: dict[str, Expr] = field(default_factory=dict)
    down: list[Unrolled] = field(default_factory=list)


class _Expansion:
    """What the outermost model and its parts add up to."""

    def __init__(self, top: Frame) -> None:
        self.top, self.whole = top, top.whole
        self.title = ""
        self.captions: dict[int, str] = {}
        self.pins: dict[int, tuple[float, float]] = {}
        self.transitions = Transitions()
        self.places = itertools.count()  # of the clocks
        self.draws: list[Transitions] = []  # of the starts of parts; they come before all other instant moves
        self.instants: list[Transitions] = []
        self.events: list[Event] = []
        self.phases: list[Phase] = []
        self.initial: list[RewardTerm] = []
        self.rewards: dict[str, list[RewardTerm]] = {}

    def finish(self, name: str) -> System:
        top, whole = self.top, self.whole

        states = {} if top.variable else top.states
        sets = {label: found.get() for label, found in top.sets.items() if found.span or self._is_written(label)}
        own = [name for name in top.lines if name in whole.parameters]
        order = {part.shared_prefix + name: None for part in top.all_parts.values() for name in part.lines}
        system = System(
            name=name,
            title=self.title,
            unit=top.unit,
            parameters={name: whole.parameters[name] for name in (*own, *order) if name in whole.parameters},
            definitions=self._definitions(),
            states=list(states),
            captions={state: caption for state, caption in self.captions.items() if caption},
            pins=self.pins,
            state_spans=list(states.values()),
            initial=self.initial,
            variables=whole.variables,
            transitions=self.transitions,
            events=self.events,
            phases=self.phases,
            down=sets.get(None),
            labels={label: condition for label, condition in sets.items() if label is not None},
            rewards=self.rewards,
            powers=top.powers | whole.powers,
            warnings=(),
            instants=[*self._ordered_draws(), *(block for block in self.instants if block.rates)],
            parts=_parts_of(top),
        )
        self._check_draws(system)
        if any(phase.down is not None for phase in self.phases):
            self._refuse_moves_by_down(system)
        return system

    def _is_written(self, label: str | None) -> bool:
        return any(isinstance(line, spec.StateSet) and line.label == label for line, *_ in self.top.steps)

    def _definitions(self) -> dict[str, Expr]:
        top, whole = self.top, self.whole
        found: dict[str, Expr | Pending | None] = {name: top.sets[name] for name in top.blueprint.labels}
        found |= top.names
        for name in top.states if top.variable else ():
            found.setdefault(name, top.in_state(name))
        for part in top.all_parts.values():
            for name in part.members:
                found.setdefault(part.prefix + name, part.member(name))
        for name in whole.parameters:
            found.setdefault(name, node("param", value=name))
        for name, choice in whole.choices.items():
            if found.get(name) is not choice:
                found["." + name] = choice  # the state of a part is no name of the model
        meanings = {name: m.get() if isinstance(m, Pending) else m for name, m in found.items()}
        return {name: meaning for name, meaning in meanings.items() if meaning is not None}

    def check_periods(self) -> None:
        overridden = {name: phase for phase in self.phases for name in phase.overrides}
        parameters = self.whole.parameters
        for event in self.events if overridden else []:
            used = leaves([event.period, event.start], "param")
            for name in used:
                definition = parameters[name].definition
                used += [other for other in leaves([definition] if definition else [], "param") if other not in used]
                if name in overridden:
                    message = f"a period cannot depend on '{name}', which the phase '{overridden[name].name}' changes"
                    self.whole.problems.error(message, event.span)

    def _refuse_moves_by_down(self, system: System) -> None:
        for block in [system.transitions, *system.instants, *(event.transitions for event in system.events)]:
            reads = [(move.span, [move.rate]) for move in block.moves]
            reads += [(rule.span, [rule.guard, rule.rate, *(new for _, new in rule.updates)]) for rule in block.rules]
            for span, exprs in reads:
                if leaves(exprs, "down"):
                    message = "a move cannot depend on 'up' or 'down' where the down set changes with the phase"
                    raise InputError(message, span, "write out the condition")

    def _ordered_draws(self) -> list[Transitions]:
        """A start whose chances depend on the starts of other parts is drawn after them."""
        draws = {draw.rules[0].updates[0][0]: draw for draw in self.draws}
        reads = {own: [v for v in leaves(draw.rates, "var") if v in draws] for own, draw in draws.items()}
        try:
            order = graphlib.TopologicalSorter(reads).static_order() if any(reads.values()) else draws
            return [draws[variable] for variable in order]
        except graphlib.CycleError as problem:
            circle = problem.args[1]
            message = f"the chances of a start depend on that start: {' -> '.join(own.name for own in circle[:12])}"
            raise InputError(message, draws[circle[0]].rules[0].span) from None

    def _check_draws(self, system: System) -> None:
        """Instant moves go by proportion, which would hide shares that do not add up."""
        sums = [(draw, total) for draw in self.draws for total in _in_each_state(apply("add", *draw.rates), draw)]
        totals = Valuation(system).attempt(tuple(total for _, total in sums)) if sums else []
        for (draw, _), total in zip(sums, totals):
            if not isinstance(total, Undefined) and abs(total - 1) > 1e-12:
                name = draw.rules[0].updates[0][0].name
                message = f"the initial probabilities of '{name}' sum to {show(total)}, not 1"
                self.whole.problems.error(message, draw.rules[0].span)


def _in_each_state(total: Expr, draw: Transitions) -> list[Expr]:
    """What a sum can be, for all truth values of the conditions on the state in it."""
    found = [total]
    for condition in postorder([total], lambda own: own.kind != "bool"):
        if condition.kind == "bool" and condition.uses & STATE and len(found) <= _MOST_SUMS:
            cases = (substitute(found, {condition: truth}, inline=True) for truth in (FALSE, TRUE))
            found = list(dict.fromkeys(itertools.chain.from_iterable(cases)))
    if any(own.uses & STATE for own in found):
        message = "an initial probability can depend on the state only through a few conditions"
        raise InputError(message, draw.rules[0].span, "write it as in '0.5 if a.down else 0.01'")
    return found


def _parts_of(frame: Frame) -> tuple[Part, ...]:
    found = []
    for part in (part for name in frame.lines for part in frame.parts.get(name, ())):
        inner = _parts_of(part)
        variables = sorted([*part.variables, *(v for own in inner for v in own.variables)], key=lambda v: v.slot)
        down = part.sets[None].get() if None in part.sets else None
        role = next((line.role for line in part.blueprint.statements if isinstance(line, spec.RoleLine)), "")
        found.append(Part(part.name, part.line.component, tuple(variables), down, inner, part.line.span, role))
    return tuple(found)


class _Reading:
    """Goes through the steps of one frame."""

    def __init__(self, expansion: _Expansion, frame: Frame) -> None:
        self.into, self.frame = expansion, frame
        self.blocks: dict[int, Transitions | _PhaseDraft] = {}  # by their places among the steps
        self.instant_impulses: dict[tuple[str, ...], Impulses] = {}
        # An argument may depend on the state.
        self.not_of_named_states = TIME if frame.variable else STATE | TIME

    def read(self) -> None:
        frame, agenda = self.frame, self.frame.whole.agenda
        for step in frame.steps:
            if isinstance(step.line, spec.EdgeRewards):
                with frame.reporting:
                    self._edge_rewards(step.line, step.scope)
        for place, step in enumerate(frame.steps):
            if step.within is None or step.within in self.blocks:
                with frame.reporting:
                    self._step(step, place)
        for found in frame.sets.values():
            agenda.settle(found)
        for draft in self.blocks.values():
            if isinstance(draft, _PhaseDraft):
                with frame.reporting:
                    down = frame.union(draft.down) if draft.down else None
                    self.into.phases.append(
                        Phase(draft.line.name, draft.duration, draft.overrides, down, draft.line.span)
                    )
        with frame.reporting:
            self._start()

    def _step(self, step: Unrolled, place: int) -> None:
        line, scope, frame = step.line, step.scope, self.frame
        block = self.into.transitions if step.within is None else self.blocks[step.within]
        if isinstance(line, spec.Declaration) and isinstance(meaning := scope.get(line.name), Pending):
            frame.whole.agenda.settle(meaning)
        elif isinstance(block, _PhaseDraft):
            self._in_phase(step, block)
        elif isinstance(line, spec.Edge):
            self._edge(line, step, block)
        elif isinstance(line, spec.RuleLine):
            self._rule(line, scope, block)
        elif step.within is not None:
            word = "every" if isinstance(frame.steps[step.within].line, spec.Every) else "instantly"
            raise InputError(f"an '{word}' block holds only moves", line.span)
        elif isinstance(line, spec.Every | spec.Instantly | spec.PhaseBlock):
            self.blocks[place] = self._block(line, scope)
        else:
            self._top_level(step)

    def _block(self, line: spec.Every | spec.Instantly | spec.PhaseBlock, scope: Scope) -> Transitions | _PhaseDraft:
        if isinstance(line, spec.Instantly):
            self.into.instants.append(Transitions(is_unordered=line.is_unordered))
            return self.into.instants[-1]
        if isinstance(line, spec.Every):
            period = self._value(line.period, scope, "a period")
            start = period if line.start is None else self._value(line.start, scope, "a first instant")
            if period is ZERO and self.frame.holder:  # an input that was left out
                return Transitions()
            self.into.events.append(Event(period, start, Transitions(), line.span))
            return self.into.events[-1].transitions
        if self.frame.holder:
            raise InputError("only the outermost model has phases", line.span)
        if line.name in self.frame.parts:
            raise InputError(f"a part and a phase are both named '{line.name}'", line.span, "rename one of them")
        others = (other.line for other in self.blocks.values() if isinstance(other, _PhaseDraft))
        if any(other.name == line.name and other is not line for other in others):
            raise InputError(f"the phase '{line.name}' is declared twice", line.span)
        return _PhaseDraft(line, self._value(line.duration, scope, "a duration"))

    def _top_level(self, step: Unrolled) -> None:
        line, scope, frame, into = step.line, step.scope, self.frame, self.into
        is_nested = isinstance(line, spec.Unit | spec.RoleLine | spec.Component) and not any(
            line is s for s in frame.blueprint.statements
        )
        if isinstance(line, spec.StateSet | spec.Initial | spec.EdgeRewards):
            return
        if isinstance(line, spec.StateRewards):
            terms = into.rewards.setdefault(line.name, [])
            for name, (_, value) in zip(frame.known_states([state for state, _ in line.entries], scope), line.entries):
                where = frame.in_state(name) if frame.variable else frame.state_numbers[name]
                terms.append(
                    RewardTerm(where, self._value(value, scope, "a reward", self.not_of_named_states), value.span)
                )
        elif isinstance(line, spec.RewardRule):
            terms = into.rewards.setdefault(line.name, [])
            where = TRUE if line.condition is None else frame.guard(line.condition, scope)
            if where is not FALSE:
                amount, after = (
                    self._value(line.value, scope, "a reward", TIME),
                    line.after and frame.guard(line.after, scope),
                )
                terms.append(RewardTerm(where, amount, line.value.span, line.by_action, after))
        elif isinstance(line, spec.StateLine):
            if frame.variable is None:
                index = frame.state_numbers[step.states[0]]
                into.captions[index] = line.caption or into.captions.get(index, "")
                if line.pin is not None:
                    self._pin(index, line.pin, scope)
        elif isinstance(line, spec.Title):
            into.title = into.title if frame.holder else line.text
        elif isinstance(line, spec.Override):
            hint = f"to declare it, write 'param {line.name} = …'"
            raise InputError("an assignment stands only inside a phase", line.span, hint)
        elif scope or is_nested:
            hint = "write an array, as in 'part a[i in 1..n] = …'" if isinstance(line, spec.PartLine) else ""
            raise InputError("this cannot stand inside a block", line.span, hint or "move it to the top level")
        elif isinstance(line, spec.PartLine) and frame.lines.get(line.name) is line:
            for part in frame.parts.get(line.name, ()):
                _Reading(into, part).read()
        elif isinstance(line, spec.Unit) and isinstance(frame, PartFrame) and unit_named(line.name) != frame.unit:
            message = f"the time unit of {frame.line.component} is {line.name}, and the model's is {frame.unit}"
            raise InputError(message, line.span, "give both the same 'unit' line; a file with none has h")

    def _start(self) -> None:
        frame, terms = self.frame, []
        for name, share, step in frame.starts:
            weight = ONE
            if share is not None and step is not None:
                weight = self._value(share, step.scope, "an initial probability", self.not_of_named_states)
            terms.append((name, weight, step.line.span if step else None))
        if frame.variable is None:
            self.into.initial += [RewardTerm(frame.state_numbers[name], weight, span) for name, weight, span in terms]
        elif frame.start_is_drawn:
            variable, choice = frame.variable.value, frame.whole.choice
            rules = [Rule(frame.in_state(UNDECIDED), ((variable, choice(name)),), *rest) for name, *rest in terms]  # type: ignore[arg-type]
            self.into.draws.append(Transitions([], rules))

    def _pin(self, state: int, written: tuple[Expr, Expr], scope: Scope) -> None:
        x, y = (self.frame.fixed(self.frame.quantity(part, scope), "a place", part.span) for part in written)
        if max(abs(x), abs(y)) > MAX_PIN:
            raise InputError(f"a place must stay within the limit of ±{MAX_PIN} grid units", written[0].span)
        if any(other != state and place == (x, y) for other, place in self.into.pins.items()):
            raise InputError("another state is pinned at this place", written[0].span)
        self.into.pins[state] = float(x), float(y)

    def _in_phase(self, step: Unrolled, phase: _PhaseDraft) -> None:
        line, parameters = step.line, self.frame.whole.parameters
        if isinstance(line, spec.StateSet) and line.label is None:
            phase.down.append(step)
        elif not isinstance(line, spec.Override):
            raise InputError(_IN_A_PHASE, line.span)
        elif line.name not in parameters:
            hint = suggest(line.name, parameters) or "a phase can change only a 'param'"
            raise InputError(f"'{line.name}' is not a parameter", line.span, hint)
        elif line.name in phase.overrides:
            raise InputError(f"this phase sets '{line.name}' twice", line.span)
        else:
            phase.overrides[line.name] = self._value(line.value, step.scope, "a parameter")

    def _value(self, written: Expr, scope: Scope, what: str, forbidden: int = STATE | TIME) -> Expr:
        return self.frame.forbid(self.frame.quantity(written, scope), forbidden, what, written.span)

    def _rate(self, line: spec.Edge | spec.RuleLine, scope: Scope, block: Transitions) -> tuple[Expr, Span | None]:
        is_timed = block is self.into.transitions
        if line.rate and line.rate.op == "delay":
            if not is_timed:
                hint = "a move in an 'every' or 'instantly' block has a probability or a weight; move this one out"
                raise InputError("a move in this block takes no time, so it cannot have a delay", line.rate.span, hint)
            return self._delay(line.rate, scope), line.rate.span
        if rate := rate_of(line, self.frame.powers):
            what = "a weight" if self.into.instants and block is self.into.instants[-1] else "a probability"
            return self._value(rate, scope, what, 0 if is_timed else TIME), rate.span or line.span
        if is_timed:
            raise InputError("this has no rate", line.span, "end it with ': rate'")
        return ONE, line.span

    def _delay(self, written: Expr, scope: Scope) -> Expr:
        law, arguments = written.value.law, [self._value(arg, scope, "a delay", TIME) for arg in written.args]
        if not any(arg.uses for arg in arguments):
            values = [self.frame.fixed(arg, "this delay", written.span) for arg in arguments]
            if fault := delay_fault(law, values):
                raise InputError(f"this delay {fault}", written.span)
        if law == WEAR and not any(arg.uses & STATE for arg in arguments):
            law = "weibull"
        if law == "exponential" and not arguments[0].uses & STATE:
            return apply("inv", arguments[0])
        return node("delay", *arguments, value=Clock(next(self.into.places), law))

    def _edge_rewards(self, line: spec.EdgeRewards, scope: Scope) -> None:
        self.into.rewards.setdefault(line.name, [])
        for source, target, value in line.entries:
            ends = tuple(self.frame.known_states([source, target], scope))
            if ends not in self._edges:
                raise InputError(f"there is no edge from '{ends[0]}' to '{ends[1]}'", source.span)
            amount = self._value(value, scope, "a reward", self.not_of_named_states)
            self.instant_impulses[ends] = (*self.instant_impulses.get(ends, ()), (line.name, amount))

    @cached_property
    def _edges(self) -> set[tuple[str, ...]]:
        return {step.states for step in self.frame.steps}

    def _edge(self, line: spec.Edge, step: Unrolled, block: Transitions) -> None:
        frame, (source, target) = self.frame, step.states
        guard = TRUE if line.guard is None else frame.guard(line.guard, step.scope, "a guard")
        guard = guard if frame.variable else at_named_state(guard, frame.state_numbers[source])
        if guard is FALSE:
            return
        (rate, span), impulses = self._rate(line, step.scope, block), self.instant_impulses.get(step.states, ())
        if frame.variable is None:
            first, second = frame.state_numbers[source], frame.state_numbers[target]
            block.moves.append(
                Move(first, second, at_named_state(apply("if", guard, rate, ZERO), first), span, impulses)
            )
        elif rate is not ZERO:
            update = frame.variable.value, frame.whole.choice(target)
            guard = frame.in_state(source) if guard is TRUE else apply("and", frame.in_state(source), guard)
            block.rules.append(Rule(guard, (update,), rate, line.span, impulses))

    def _rule(self, line: spec.RuleLine, scope: Scope, block: Transitions) -> None:
        guard = self.frame.guard(line.guard, scope, "a guard")
        if guard is FALSE:
            return
        rate, _ = self._rate(line, scope, block)
        options = []
        for update in line.updates:
            if isinstance(update, spec.Update):
                options.append(self._update(update, scope, TRUE))
                continue
            for condition, body, inner in self.frame.rounds(update.value, scope):
                options.append(self._update(spec.Update(body.args[0], update.operator, body.args[1]), inner, condition))
        for combination in itertools.product(*options):
            self.frame.spend(1 if len(options) > 1 else 0, line.span)
            updates = tuple((variable, value) for _, variable, value in combination)
            conditions = [condition for condition, _, _ in combination]
            if len(dict(updates)) < len(updates):
                if all(condition is TRUE for condition in conditions):
                    raise InputError("this rule updates one variable twice", line.span)
                updates = ((updates[0][0], node("pick", ZERO, ZERO)),)  # an error, if it is ever enabled
            block.rules.append(Rule(apply("and", guard, *conditions), updates, rate, line.span))

    def _update(self, update: spec.Update, scope: Scope, applies: Expr) -> list[tuple[Expr, Variable, Expr]]:
        """The variables that an update may write, each with the condition under which it does."""
        frame, span = self.frame, update.value.span
        target, is_part = frame.subject(update.target, scope)
        choices = _targets(target, update.target.span)
        if update.operator == "=":
            value = frame.value_for(target, is_part, update.value, scope)
        else:
            change = frame.quantity(update.value, scope)
            value = apply("add", target, change) if update.operator == "+=" else subtract(target, change)
        check_assignable(update.target.value, target.kind, value, span)
        value = frame.forbid(apply("if", applies, value, target), PARAMETERS | TIME, "an update", span)
        return [(condition, variable, value) for condition, variable in choices]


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
