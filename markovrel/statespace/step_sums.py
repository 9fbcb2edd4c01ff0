"""Checks that the moves of a model in steps are alternatives: in each state their probabilities sum to at most 1."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from markovrel.expressions.arithmetic import apply, show
from markovrel.expressions.expr import Undefined, node
from markovrel.expressions.operations import STATE
from markovrel.model.chains.chain import Chain
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.system import Move, RewardTerm, Rule, at_named_state
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import InputError, Problems, Span

_SLACK = Fraction(1, 10**15)  # probabilities that were computed in doubles pass 1 by this much
_RULE_SLACK = 1e-5  # by which rules with a self-loop may miss 1, since six digits are often typed for a third
_DECIMAL = re.compile(r"[01](?:[.,](\d*))?|\.(\d+)")


def printed_slack(loop: Span | None, row: Sequence[Span | None]) -> Fraction:
    """How far the rounding of printed digits may leave a row's sum from 1. Each has at least two decimals."""

    def decimals(span: Span | None) -> int | None:
        match = _DECIMAL.fullmatch(span.text.strip()) if span else None
        return len(match[1] or match[2] or "") if match else None

    places = decimals(loop)
    if places is None or places > 12:
        return Fraction(1, 10**12)
    rounded = [decimals(span) for span in row].count(places) if places >= 2 else 1
    return Fraction(max(1, rounded), 2 * 10 ** max(2, places))


def _too_likely(state: str, total: Fraction | float, span: Span | None) -> InputError:
    message = f"the probabilities of the moves from '{state}' sum to {show(Fraction(total), 15)}, more than 1"
    return InputError(message, span, "in steps, the moves that are enabled in a state are alternatives")


def _not_one(state: str, total: Fraction | float, span: Span | None) -> InputError:
    message = f"with its self-loop, the probabilities from '{state}' sum to {show(Fraction(total), 15)}, not 1"
    return InputError(message, span, "correct them, or leave out the self-loop: what does not move stays")


def check_step_sums(chain: Chain, valuation: Valuation) -> None:
    """Raise InputError for a state whose moves sum to more than 1, or to anything but 1 with a written self-loop."""
    if chain.system.variables:
        _check_rules(chain, valuation)
        return
    rows: dict[int, list[Move]] = defaultdict(list)
    for move in chain.system.transitions.moves:
        rows[move.source].append(move)
    problems = Problems()
    for state, moves in rows.items():
        with problems:
            _check_row(chain.system.states[state], moves, valuation)
    problems.raise_errors()


def _check_row(name: str, moves: Sequence[Move], valuation: Valuation) -> None:
    values = valuation.attempt(tuple(at_named_state(move.rate, move.source) for move in moves))
    if any(isinstance(value, Undefined) for value in values):
        return
    leaving = sum(value for move, value in zip(moves, values) if move.source != move.target)
    if leaving > 1 + _SLACK:
        raise _too_likely(name, leaving, moves[0].span)
    loops = [move for move in moves if move.source == move.target]
    if loops and abs(sum(values) - 1) >= printed_slack(loops[0].span, [move.span for move in moves]):
        raise _not_one(name, sum(values), loops[0].span)


def _is_loop(rule: Rule) -> bool:
    return all(value is node("var", value=variable) for variable, value in rule.updates)


def _check_rules(chain: Chain, valuation: Valuation) -> None:
    rules = chain.system.transitions.rules
    loops = [rule for rule in rules if _is_loop(rule)]
    if not loops and not any(rule.rate.uses & STATE for rule in rules):
        values = valuation.attempt(tuple(rule.rate for rule in rules))
        if any(isinstance(value, Undefined) for value in values) or sum(map(abs, values)) <= 1:
            return
    enabled = chain.space.weigh([RewardTerm(rule.guard, rule.rate, rule.span) for rule in rules])
    try:
        totals = enabled.vector(chain.size, valuation.floats(enabled.table))
    except InputError:
        return  # a value is missing, which whatever needs it reports
    has_loop = chain.space.holds(apply("or", *(rule.guard for rule in loops))) if loops else np.zeros(1, dtype=bool)
    is_wrong = np.where(has_loop, np.abs(totals - 1) > _RULE_SLACK, totals > 1 + 1e-14)
    if is_wrong.any():
        is_wrong &= StateGraph(chain, valuation).live
    for state in np.flatnonzero(is_wrong)[:1].tolist():
        span = next(rule.span for rule in rules if chain.space.holds(rule.guard)[state])
        raise (_too_likely if totals[state] > 1 else _not_one)(chain.space.name(state), totals[state], span)
