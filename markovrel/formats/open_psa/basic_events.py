"""Which law of Open-PSA each part follows. It is judged by the part's moves, whatever its component is called."""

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
    while condition.op == "let":
        condition = condition.args[0]
    if condition.op == "eq" and [arg.op for arg in condition.args] == ["var", "choice"]:
        return condition.args[0].value, condition.args[1].value[0]
    return None


@dataclass
class _Behaviour:
    rates: _Moves = field(default_factory=dict)
    starts: _Moves = field(default_factory=dict)
    tests: list[tuple[Event, _Moves]] = field(default_factory=list)


def _own_move(rule: Rule) -> tuple[Variable, _Moves]:
    test, (variable, target) = state_test(rule.guard), rule.updates[0]
    if test is None or test[0] != variable or rule.updates[1:] or target.op != "choice" or rule.rate.uses & STATE:
        cannot_hold("a move that depends on or sets other states, or variables", rule.span)
    return variable, {(test[1], target.value[0]): rule.rate}


def basic_events(system: System) -> dict[Variable, BasicEvent]:
    if system.has_delays:
        cannot_hold("delays")
    if system.phases or not system.parts:
        cannot_hold("phases" if system.phases else "a model that is not made of parts")
    found: dict[Variable, _Behaviour] = defaultdict(_Behaviour)
    blocks: list[Transitions | Event] = [system.transitions, *system.instants, *system.events]
    for block in blocks:
        rules = block.transitions.rules if isinstance(block, Event) else block.rules
        for rule in (rule for rule in rules if rule.updates and rule.rate is not ZERO):
            variable, move = _own_move(rule)
            own, [ends] = found[variable], move
            if isinstance(block, Event):
                own.tests.append((block, move))
            elif block is system.transitions:
                own.rates[ends] = apply("add", own.rates.get(ends, ZERO), rule.rate)
            elif ends[0] == UNDECIDED:
                own.starts[ends] = apply("add", own.starts.get(ends, ZERO), rule.rate)
            else:
                cannot_hold("instant moves", rule.span)
    parts = [part for part in system.all_parts if not part.parts and part.variables]
    return {part.variables[0]: _basic_event(system, part, found[part.variables[0]]) for part in parts}


def _basic_event(system: System, part: Part, own: _Behaviour) -> BasicEvent:
    variable, test = part.variables[0], part.down and state_test(part.down)
    states = set(variable.kind) - {UNDECIDED}
    if not test or test[0] != variable or part.variables[1:] or len(states) != 2:
        cannot_hold(f"the part '{part.name}', which has not just one up state and one down state", part.span)
    failed, [ok] = test[1], states - {test[1]}
    at_start = own.starts.get((UNDECIDED, failed), ONE if system.choice_names[variable.initial] == failed else ZERO)
    failure, repair = own.rates.get((ok, failed), ZERO), own.rates.get((failed, ok), ZERO)
    is_plain, ages = at_start is ZERO and repair is ZERO, (failure.uses | repair.uses) & TIME
    values = [None if x.uses & TIME else Valuation(system).attempt((x,))[0] for x in (failure, repair, at_start)]
    if values[0] == 0:  # SCRAM refuses a law with no failures
        if values[2] != 0 and (values[1] != 0 or own.tests):
            cannot_hold(f"the part '{part.name}', which is repaired and never fails again", part.span)
        return BasicEvent(part, failed, None, (at_start,))
    if own.tests:
        event, move = own.tests[0]
        if not is_plain or ages or own.tests[1:] or move != {(failed, ok): ONE}:
            cannot_hold(f"the periodic events of the part '{part.name}', which are no plain test", part.span)
        return BasicEvent(part, failed, "periodic-test", (failure, event.period, event.start, AGE))
    if ages:
        hazard = weibull_hazard(failure)
        if not is_plain or hazard is None or hazard.scale is None or hazard.provisos:
            cannot_hold(f"the ageing of the part '{part.name}', which is no plain Weibull life", part.span)
        return BasicEvent(part, failed, "Weibull", (hazard.scale, hazard.shape, hazard.start, AGE))
    if not own.rates:
        return BasicEvent(part, failed, None, (at_start,))
    if is_plain:
        return BasicEvent(part, failed, "exponential", (failure, AGE))
    return BasicEvent(part, failed, "GLM", (at_start, failure, repair, AGE))
