"""A search of the whole graph with sets of states as decision diagrams, so that no state is listed."""

import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from markovrel.analysis.modular.bounds import inseparable
from markovrel.analysis.recovery.rules import SymbolicRules
from markovrel.model.system import Rule
from markovrel.solvers.decision_diagrams.building import Condition

_LONGEST_APPROACH = 30  # moves
_MOST_MOVES, _MOST_WORK = 20_000, 20_000_000  # the work counts the nodes of the sets that are moved


class _Move(NamedTuple):
    before: Condition
    bits: Condition  # of the variables that it sets
    after: Condition  # on those variables alone


def _moves_of(rules: SymbolicRules, rule: Rule, allowed: Condition) -> Iterator[_Move]:
    """One for each combination of new values."""
    choices = []
    for variable, new in rule.updates:
        olds: dict[tuple[int, Condition], set[int]] = defaultdict(set)
        for old, value, where in rules.changes(variable, new):
            olds[value, where].add(old)
        choices.append(
            [
                (where & rules.among(variable, own), rules.among(variable, {value}))
                for (value, where), own in olds.items()
                if value in rules.values[variable]
            ]
        )
    bits = rules.bits_of(variable for variable, _ in rule.updates)
    found = [_Move(rules.enabled(rule) & allowed, bits, rules.conditions.always)]
    for choice in choices:
        pairs = itertools.product(found, choice)
        found = [
            _Move(before, bits, own.after & new)
            for own, (old, new) in pairs
            if (before := own.before & old).satisfiable()
        ]
        if len(found) > _MOST_MOVES:
            raise inseparable("a rule with too many outcomes")
    yield from found


def _all_moves(rules: SymbolicRules) -> list[_Move]:
    """An instant block fires only if no earlier one can, and time passes only if none can."""
    system, allowed, found = rules.system, rules.conditions.always, list[_Move]()
    for block in system.instants:
        found += [move for rule in block.rules for move in _moves_of(rules, rule, allowed)]
        allowed &= ~rules.any(map(rules.enabled, block.rules))
    for block in (system.transitions, *(event.transitions for event in system.events)):
        found += [move for rule in block.rules for move in _moves_of(rules, rule, allowed)]
    return found


def has_one_closed_class(rules: SymbolicRules) -> bool:
    """Whether all runs end in one closed class, and go round no cycle before it.

    A truncation or a simulation takes a state that runs come back to as home, which then lies in that class.
    """
    if rules.has_wide_counters or rules.system.phases:
        raise inseparable("a model whose states cannot all be held as one diagram")
    moves, work = _all_moves(rules), 0

    def closure(states: Condition, step: Callable[[Condition, _Move], Condition], order: Sequence[_Move]) -> Condition:
        nonlocal work
        before = None
        while states != before:
            before, work = states, work + len(moves) * states.node_count()
            if work > _MOST_WORK:
                raise inseparable("a search that takes too long")
            for move in order:
                states |= step(states, move)
        return states

    def onward(states: Condition) -> Condition:
        return closure(states, lambda own, move: (own & move.before).exists(move.bits) & move.after, moves)

    def leading_to(states: Condition) -> Condition:
        return closure(states, lambda own, move: (own & move.after).exists(move.bits) & move.before & live, moves[::-1])

    def has_cycle(states: Condition) -> bool:
        """States with no move within the set are dropped, until none is left or none can be."""
        for _ in range(_LONGEST_APPROACH):
            if not states.satisfiable():
                return False
            states &= rules.any((states & move.after).exists(move.bits) & move.before for move in moves)
        return True

    starts = (rules.among(own, {own.initial} & {*values} or {*values}) for own, values in rules.values.items())
    home = reduce(operator.and_, starts)
    live = onward(home)
    while True:
        home = rules.one_state(home)
        returning = leading_to(home)
        if not (live & ~returning).satisfiable():
            return not has_cycle(live & ~onward(home))
        home = onward(home) & ~returning
        if not home.satisfiable():  # its class is closed, and some state cannot reach it
            return False
