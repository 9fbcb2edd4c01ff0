"""Bounds on an observable in the states that a truncation leaves out.

Method: interval arithmetic over the declared ranges of the variables. The bounds may be loose, or infinite.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from markovrel.expressions.envelope import ENVELOPES, UNBOUNDED, Envelope, between
from markovrel.expressions.expr import ONE, Expr, Undefined, postorder
from markovrel.expressions.operations import STATE, TIME
from markovrel.model.questions.observables import Observable
from markovrel.model.system import Phase, Rule, System
from markovrel.model.valuation import Valuation

_KEEP_WHOLE = ("add", "mul", "neg", "let", "min", "max", "if")  # operations that give whole numbers from whole numbers


class Extent(NamedTuple):
    """Bounds on an observable. Each pair holds the greatest loss and the greatest gain, as magnitudes."""

    level: tuple[float, float]  # for each unit of time
    move: tuple[float, float] = 0, 0  # at one move


def _range(root: Expr, valuation: Valuation, phase: Phase | None, horizon: float) -> Envelope:
    """An interval that holds the expression in every state, and at every age up to the horizon."""
    ranges: dict[Expr, Envelope] = {}
    whole: set[Expr] = set()
    for expr in postorder([root], lambda part: bool(part.uses & (STATE | TIME)) and part.kind != "bool"):
        is_whole = expr.op in _KEEP_WHOLE and whole.issuperset(expr.args)
        if expr.kind == "bool":
            bounds, is_whole = between(0, 1), True
        elif not expr.uses & (STATE | TIME):
            [value] = valuation.attempt((expr,), phase)
            bounds = UNBOUNDED if isinstance(value, Undefined) else between(float(value), float(value))
            is_whole = not isinstance(value, Undefined) and value.denominator == 1
        elif expr.op == "var":
            bounds, is_whole = between(expr.value.low, expr.value.high), True
        elif expr.op == "time":
            bounds = between(0, horizon)
        elif (
            expr.op == "inv" and expr.args[0] in whole and (below := ranges[expr.args[0]]).least <= 0 <= below.greatest
        ):
            bounds = between(-1 if below.least < 0 else 0, 1)  # it has no value at 0, so the divisor is at least 1
        elif expr.op in ENVELOPES:
            bounds = ENVELOPES[expr.op](*(ranges[arg] for arg in expr.args))
        else:
            bounds = UNBOUNDED
        ranges[expr] = bounds
        if is_whole:
            whole.add(expr)
    return ranges[root]


def extent_of(system: System, observable: Observable, valuation: Valuation, horizon: float) -> Extent:
    """The bounds over all states and phases, up to the horizon. They are infinite where none is found."""
    if observable.complement is not None:
        return Extent((0, 1))
    with np.errstate(all="ignore"):
        by_phase = [_in_phase(system, observable, valuation, phase, horizon) for phase in [None, *system.phases]]
    level, move = np.max(by_phase, axis=0).tolist()
    return Extent(tuple(level), tuple(move))


def _in_phase(
    system: System, observable: Observable, valuation: Valuation, phase: Phase | None, horizon: float
) -> Extent:
    def total(products: Iterable[tuple[Expr, Expr]]) -> tuple[float, float]:
        ranges = [ENVELOPES["mul"](*(_range(expr, valuation, phase, horizon) for expr in pair)) for pair in products]
        losses = np.maximum(0, [-float(bounds.least) for bounds in ranges])
        gains = np.maximum(0, [float(bounds.greatest) for bounds in ranges])
        return losses.sum(), gains.sum()

    def impulses(rules: Iterable[Rule]) -> list[tuple[Rule, Expr]]:
        return [(rule, amount) for rule in rules for name, amount in rule.impulses if name == observable.impulse_reward]

    if impulses(rule for block in system.instants for rule in block.rules):
        return Extent((math.inf, math.inf))
    terms, rules = observable.terms(system, system.down_in(phase)), system.transitions.rules
    between_sets = [term.value for term in terms if term.after]
    level = [(ONE, term.value) for term in terms if not term.after]
    level += [(rule.rate, amount) for rule, amount in impulses(rules)]
    level += [(rule.rate, amount) for rule in rules for amount in between_sets]
    at_events = [amount for event in system.events for _, amount in impulses(event.transitions.rules)]
    return Extent(total(level), total((ONE, amount) for amount in [*between_sets, *at_events]))
