"""Errors that show only once the parameters have values: negative rates, a start that is no distribution."""

from fractions import Fraction
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import ONE, Expr, Undefined, leaves
from markovrel.expressions.operations import DELAY, STATE, TIME
from markovrel.model.chains.chain import Chain, Edges
from markovrel.model.chains.connectivity import adjacency, reachable
from markovrel.model.delays import by_delay, delay_fault
from markovrel.model.system import Phase
from markovrel.model.valuation import LARGEST, SMALLEST, Missing, Valuation
from markovrel.statespace.instants import choices, idle_choices, stated_weights
from markovrel.statespace.step_sums import check_step_sums
from markovrel.support.diagnostics import InputError, Problems, Span
from markovrel.support.options import flag

_RANGE = Fraction(SMALLEST), Fraction(LARGEST)
_ALL_AT_ONCE = "; one rule can change a whole array, as in 'when true -> ok[i] = true for i in 1..n'"
_START_SLACK = Fraction(1, 10**15)  # shares computed in doubles, or irrational ones, miss 1 by this much


def _fault(value: Any) -> str | None:
    """What is wrong with the value of a rate, weight or time, as the end of a sentence; or None."""
    if isinstance(value, Undefined):
        return None if isinstance(value, Missing) else f"has no value: {value.reason}"
    if value.numerator < 0:
        return f"is negative: {show(value)}"
    is_modest = value.numerator.bit_length() < 900 and value.denominator.bit_length() < 900
    if not is_modest and not _RANGE[0] <= value <= _RANGE[1]:
        return f"is {show(value)}, outside the limits of {SMALLEST:g} to {LARGEST:g}"
    return None


def _values_used(expr: Expr, valuation: Valuation, phase: Phase | None) -> str | None:
    """A hint that lists the values of the parameters in an expression."""
    known = valuation.parameters(phase)
    shown = [
        f"{name} = {show(known[name])}" for name in leaves([expr], "param") if not isinstance(known[name], Undefined)
    ]
    if not shown:
        return None
    where = f" in the phase '{phase.name}'" if phase else ""
    return f"with {', '.join(shown[:8])}{where}"


def _delay_fault(expr: Expr, valuation: Valuation, phase: Phase | None) -> str | None:
    """What is wrong with the delays in an expression, or None. Those that need the state or a missing value pass."""
    for delay in (term for term in by_delay(expr) if term is not None and not term.uses & STATE):
        values = valuation.attempt(delay.args, phase)
        unknown = [value for value in values if isinstance(value, Undefined)]
        if fault := _fault(unknown[0]) if unknown else delay_fault(delay.value.law, values):
            return fault
    return None


def validate_delays(valuation: Valuation) -> None:
    """Check the delays without a chain. Arguments that read the state are checked later, as each clock starts."""
    transitions = valuation.system.transitions
    problems = Problems()
    for move in (written for written in transitions.moves + transitions.rules if written.rate.uses & DELAY):
        for phase in [None, *valuation.system.phases]:
            if fault := _delay_fault(move.rate, valuation, phase):
                problems.error(f"this delay {fault}", move.span, _values_used(move.rate, valuation, phase))
                break
    problems.raise_errors()


def validate(chain: Chain, valuation: Valuation) -> None:
    """Raise InputError for the rates, weights, times and initial probabilities that these values make invalid."""
    system = chain.system
    problems = Problems()
    _check_weights(chain, valuation)
    for phase in [None, *system.phases]:
        _check_edges(chain, chain.rates, "probability" if system.in_steps else "rate", valuation, phase, problems)
        for jump in chain.event_matrices:
            _check_edges(chain, jump, "probability", valuation, phase, problems)

    def check(expr: Expr, what: str, span: Span | None, positive: bool = False) -> None:
        [value] = valuation.attempt((expr,))
        fault = _fault(value) or ("is zero" if positive and not isinstance(value, Missing) and value == 0 else None)
        if fault:
            problems.error(f"this {what} {fault}", span, _values_used(expr, valuation, None))

    for event in system.events:
        check(event.period, "period", event.span, positive=True)
        check(event.start, "first instant", event.span if event.start is not event.period else None)
    for phase in system.phases:
        check(phase.duration, "phase's duration", phase.span)
    if any(term.value is not ONE for term in system.initial) or len(system.initial) > 1:
        for term in system.initial:
            check(term.value, "initial probability", term.span)
        shares = valuation.attempt(tuple(term.value for term in system.initial))
        if not any(isinstance(share, Undefined) for share in shares) and abs(sum(shares) - 1) > _START_SLACK:
            message = f"the initial probabilities sum to {show(sum(shares), 16)}, not 1"
            problems.error(message, system.initial[0].span, "write them as 'initial: a = 0.9, b = 0.1'")
    problems.raise_errors()
    if system.in_steps:
        check_step_sums(chain, valuation)


def _check_weights(chain: Chain, valuation: Valuation) -> None:
    system = chain.system
    for phase in [None, *system.phases] if system.instants else []:
        weights = [*stated_weights(system), *chain.weights]
        values = valuation.attempt(tuple(weight.value for weight in weights), phase)
        for weight, value in zip(weights, values):
            where = f" from '{weight.state}'" if weight.state else ""
            fault = "depends on t, which only a rate may" if weight.value.uses & TIME else _fault(value)
            if fault and not weight.is_sum:
                hint = _values_used(weight.value, valuation, phase)
                raise InputError(f"the weight of this instant move{where} {fault}", weight.span, hint)
        changed = (idle_choices(system, valuation, phase) ^ chain.idle) - chain.switched
        for block, choice in sorted(changed, key=lambda idle: idle[0])[:1]:
            move = choices(system.instants[block])[choice][0]
            cause = "at some of the values asked for and not at others"
            message = f"this instant move and its alternatives all have the weight 0 {cause}, which changes the states"
            raise InputError(
                message, move.span, f"add an alternative for that case, or solve it apart with {flag('--set')}"
            )
        for weight, value in zip(weights, values):
            if weight.is_sum and not isinstance(value, Undefined) and value == 0:
                message = f"the instant moves from '{weight.state}' never come to rest: every way on has the weight 0"
                raise InputError(message, weight.span, _values_used(weight.value, valuation, phase))


def _check_edges(
    chain: Chain, edges: Edges, what: str, valuation: Valuation, phase: Phase | None, problems: Problems
) -> None:
    _, places, suspects = valuation.screened(edges.table, phase)
    values = dict(zip(places.tolist(), valuation.attempt(suspects, phase)))
    verdicts = (
        _delay_fault(expr, valuation, phase) if expr.uses & DELAY else _fault(value)
        for expr, value in zip(suspects, values.values())
    )
    faults = [(code, fault) for code, fault in zip(values, verdicts) if fault]
    if not faults:
        return
    matters = np.ones(len(edges), dtype=bool)
    if chain.system.variables:
        # Rules were explored through rates that are zero for these values; what lies beyond does not count.
        phases = [None, *chain.system.phases]
        present = [
            part.nonzero(valuation.signs(part.table, p))
            for part in (chain.rates, *chain.event_matrices, *chain.on_entry)
            for p in phases
        ]
        matters = edges.spread(reachable(adjacency(present), chain.initial.states))
    for code, fault in faults[:100]:
        for edge in np.flatnonzero((edges.codes == code) & matters)[:1]:
            source = int(np.searchsorted(edges.starts, edge, side="right")) - 1
            name = chain.space.name(source)
            span = edges.spans[code]
            noun = "delay" if edges.table[code].uses & DELAY else what
            message = f"the {noun} from '{name}' to '{chain.space.name(int(edges.targets[edge]))}' {fault}"
            hint = _values_used(edges.table[code], valuation, phase)
            if any(span is event.span for event in chain.system.events) and "negative" in fault:
                message = f"the probabilities of the moves from '{name}' sum to {show(1 - values[code])}, more than 1"
                hint = hint or "the moves of a block are alternatives" + (
                    _ALL_AT_ONCE if chain.system.variables else ""
                )
            problems.error(message, span, hint)
