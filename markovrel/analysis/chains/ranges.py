"""What an observable can be in states that nobody has seen, by interval arithmetic on the ranges of the variables."""

import functools
import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovrel.expressions.expr import ONE, Expr, Undefined, postorder
from markovrel.expressions.operations import STATE, TIME
from markovrel.model.chains.rewards import terms_of
from markovrel.model.questions.query import Observable, Quantity
from markovrel.model.system import Phase, Rule, System
from markovrel.model.valuation import Valuation

Interval = tuple[float, float]
_ANYTHING = -math.inf, math.inf


class Extent(NamedTuple):
    """The greatest loss and the greatest gain, as magnitudes."""

    level: Interval  # for each unit of time
    move: Interval = 0, 0  # at one move


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _range(root: Expr, valuation: Valuation, phase: Phase | None, horizon: float) -> Interval:
    found: dict[Expr, Interval] = {}
    whole: set[Expr] = set()
    for expr in postorder([root], lambda part: bool(part.uses & (STATE | TIME)) and part.kind != "bool"):
        op, own = expr.op, _ANYTHING
        is_whole = op in ("add", "mul", "neg", "let", "min", "max", "if", "count") and whole.issuperset(expr.args)
        if expr.kind == "bool":
            own, is_whole = (0, 1), True
        elif not expr.uses & (STATE | TIME):
            [value] = valuation.attempt((expr,), phase)
            if not isinstance(value, Undefined):
                own, is_whole = (float(value), float(value)), value.denominator == 1
        elif op == "var":
            own, is_whole = (expr.value.low, expr.value.high), True
        elif op == "time":
            own = 0, horizon
        else:
            own = _applied(op, [found[arg] for arg in expr.args], whole.issuperset(expr.args))
        found[expr] = own
        whole |= {expr} if is_whole else set()
    return found[root]


def _applied(op: str, args: list[Interval], are_whole: bool) -> Interval:
    (low, high), lows, highs = args[0], [arg[0] for arg in args], [arg[1] for arg in args]
    match op:
        case "let":
            return low, high
        case "neg":
            return -high, -low
        case "add" | "count":
            return sum(lows), sum(highs)
        case "mul":
            return functools.reduce(_product, args)
        case "min":
            return min(lows), min(highs)
        case "max":
            return max(lows), max(highs)
        case "if":
            return min(lows[1:]), max(highs[1:])
        case "floor" | "ceil":
            return low - 1, high + 1
        case "inv" if low > 0 or high < 0:
            return 1 / high, 1 / low
        case "inv" if are_whole:  # it has no value at 0
            return -1 if low < 0 else 0, 1
        case "pow" if low > 0 or (low == 0 and lows[1] >= 0):
            with suppress(OverflowError):
                corners = [float(x) ** y for x in args[0] for y in args[1]]
                return min(corners), max(corners)
    return _ANYTHING


def extent_of(system: System, observable: Observable, valuation: Valuation, horizon: float) -> Extent:
    """Over all states and phases, up to the horizon. Infinite where no bound is found."""
    if observable.kind not in (Quantity.FAILURES, Quantity.ARRIVALS, Quantity.REWARD):
        return Extent((0, 1))
    found = [_in_phase(system, observable, valuation, phase, horizon) for phase in [None, *system.phases]]
    level, move = np.max(found, axis=0).tolist()
    return Extent(tuple(level), tuple(move))


def _in_phase(
    system: System, observable: Observable, valuation: Valuation, phase: Phase | None, horizon: float
) -> Extent:
    def total(products: Iterable[tuple[Expr, Expr]]) -> Interval:
        ranges = [_product(*(_range(expr, valuation, phase, horizon) for expr in pair)) for pair in products]
        return sum(max(0, -low) for low, _ in ranges), sum(max(0, high) for _, high in ranges)

    def earned(rules: Iterable[Rule]) -> list[tuple[Rule, Expr]]:
        pairs = [(rule, value) for rule in rules for name, value in rule.earns if name == observable.reward]
        return pairs if observable.with_actions else []

    if earned(rule for block in system.instants for rule in block.rules):
        return Extent((math.inf, math.inf))
    terms, rules = terms_of(system, observable.reward, system.down_in(phase)), system.transitions.rules
    terms = [term for term in terms if observable.with_actions or not (term.by_action or term.after)]
    crossing = [term.value for term in terms if term.after] if observable.kind == Quantity.REWARD else [ONE]
    level = [(ONE, term.value) for term in terms if not term.after]
    level += [(rule.rate, value) for rule, value in earned(rules)]
    level += [(rule.rate, value) for rule in rules for value in crossing]
    at_events = [value for event in system.events for _, value in earned(event.transitions.rules)]
    return Extent(total(level), total((ONE, value) for value in [*crossing, *at_events]))
