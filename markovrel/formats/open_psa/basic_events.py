"""The Open-PSA law that each part follows, judged by the part's moves and not by the name of its component."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, Variable
from markovrel.expressions.operations import STATE, TIME
from markovrel.language.expansion.resolve import UNDECIDED
from markovrel.model.system import Event, Part, Rule, System, Transitions
from markovrel.model.valuation import Valuation
from markovrel.model.weibull import weibull_hazard
from markovrel.support.diagnostics import InputError, Span

_Moves = dict[tuple[str, str], Expr]


class BasicEvent(NamedTuple):
    part: Part
    failed: str  # the state in which it is down
    law: str | None  # None for a plain probability
    arguments: tuple[Expr, ...]


def cannot_hold(what: str, span: Span | None = None) -> NoReturn:
    hint = "it holds a fault tree over independent parts like Chance, Unit, Weibull and Tested"
    raise InputError(f"an Open-PSA file cannot hold {what}", span, hint)


def state_test(condition: Expr) -> tuple[Variable, str] | None:
    """Return the variable and the state if a condition says that a part is in one state, and else None."""
    while condition.op == "let":
        condition = condition.args[0]
    if condition.op == "eq" and [arg.op for arg in condition.args] == ["var", "choice"]:
        return condition.args[0].value, condition.args[1].value[0]
    return None


@dataclass
class _Behaviour:
    """One part's moves by their two states: those with rates, those of its random start, and the periodic ones."""

    rates: _Moves = field(default_factory=dict)
    starts: _Moves = field(default_factory=dict)
    tests: list[tuple[Event, _Moves]] = field(default_factory=list)


def _local_move(rule: Rule) -> tuple[Variable, _Moves]:
    test = state_test(rule.guard)
    variable, target = rule.updates[0]
    if test is None or test[0] != variable or rule.updates[1:] or target.op != "choice" or rule.rate.uses & STATE:
        cannot_hold("a move that depends on or sets other states, or variables", rule.span)
    return variable, {(test[1], target.value[0]): rule.rate}


def basic_events(system: System) -> dict[Variable, BasicEvent]:
    for kind, name, _, span in system.resources:
        cannot_hold(f"the {kind} '{name}'", span)
    if system.has_delays:
        cannot_hold("delays")
    if system.phases or system.repeated_phases:
        cannot_hold("phases")
    if not system.parts:
        cannot_hold("a model that is not made of parts")
    behaviours: dict[Variable, _Behaviour] = defaultdict(_Behaviour)
    blocks: list[Transitions | Event] = [system.transitions, *system.instants, *system.events]
    for block in blocks:
        rules = block.transitions.rules if isinstance(block, Event) else block.rules
        for rule in (rule for rule in rules if rule.updates and rule.rate is not ZERO):
            variable, move = _local_move(rule)
            behaviour = behaviours[variable]
            [ends] = move
            if isinstance(block, Event):
                behaviour.tests.append((block, move))
            elif block is system.transitions:
                behaviour.rates[ends] = apply("add", behaviour.rates.get(ends, ZERO), rule.rate)
            elif ends[0] == UNDECIDED:
                behaviour.starts[ends] = apply("add", behaviour.starts.get(ends, ZERO), rule.rate)
            else:
                cannot_hold("instant moves", rule.span)
    parts = [part for part in system.all_parts if not part.parts and part.variables]
    return {part.variables[0]: _basic_event(system, part, behaviours[part.variables[0]]) for part in parts}


def _basic_event(system: System, part: Part, behaviour: _Behaviour) -> BasicEvent:
    variable = part.variables[0]
    test = part.down and state_test(part.down)
    states = set(variable.kind) - {UNDECIDED}
    if not test or test[0] != variable or part.variables[1:] or len(states) != 2:
        cannot_hold(f"the part '{part.name}', which has not just one up state and one down state", part.span)
    failed = test[1]
    [ok] = states - {failed}
    starts_failed = system.choice_names[variable.initial] == failed
    at_start = behaviour.starts.get((UNDECIDED, failed), ONE if starts_failed else ZERO)
    failure = behaviour.rates.get((ok, failed), ZERO)
    repair = behaviour.rates.get((failed, ok), ZERO)
    is_plain = at_start is ZERO and repair is ZERO
    ages = (failure.uses | repair.uses) & TIME
    failure_value, repair_value, start_value = (
        None if expr.uses & TIME else Valuation(system).attempt((expr,))[0] for expr in (failure, repair, at_start)
    )
    if failure_value == 0:  # SCRAM refuses a law with no failures
        if start_value != 0 and (repair_value != 0 or behaviour.tests):
            cannot_hold(f"the part '{part.name}', which is repaired and never fails again", part.span)
        return BasicEvent(part, failed, None, (at_start,))
    if behaviour.tests:
        event, move = behaviour.tests[0]
        if not is_plain or ages or behaviour.tests[1:] or move != {(failed, ok): ONE}:
            cannot_hold(f"the periodic events of the part '{part.name}', which are no plain test", part.span)
        return BasicEvent(part, failed, "periodic-test", (failure, event.period, event.start, AGE))
    if ages:
        hazard = weibull_hazard(failure)
        if not is_plain or hazard is None or hazard.scale is None or hazard.provisos:
            cannot_hold(f"the ageing of the part '{part.name}', which is no plain Weibull life", part.span)
        return BasicEvent(part, failed, "Weibull", (hazard.scale, hazard.shape, hazard.start, AGE))
    if not behaviour.rates:
        return BasicEvent(part, failed, None, (at_start,))
    if is_plain:
        return BasicEvent(part, failed, "exponential", (failure, AGE))
    return BasicEvent(part, failed, "GLM", (at_start, failure, repair, AGE))
