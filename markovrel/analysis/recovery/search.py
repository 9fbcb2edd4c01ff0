"""A proof of recovery by symbolic reachability analysis, in which sets of states are decision diagrams (BDDs).

Forward and backward images are iterated to their fixed points, so no state is ever listed. The search is exact, and
declines if it takes too much work.
"""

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

# These limits are empirical.
_LONGEST_APPROACH = 30  # moves; a longer path through transient states is taken for a cycle
_MOST_MOVES = 20_000  # outcomes of one rule
_MOST_WORK = 20_000_000  # nodes of the sets whose images are taken, times the number of moves


class _Move(NamedTuple):
    before: Condition
    bits: Condition  # of the variables that it sets
    after: Condition  # on those variables alone


def _moves_of(rules: SymbolicRules, rule: Rule, allowed: Condition) -> Iterator[_Move]:
    """The moves of a rule in the ``allowed`` states, one for each combination of new values."""
    choices = []
    for variable, new in rule.updates:
        olds: dict[tuple[int, Condition], set[int]] = defaultdict(set)
        for old, value, where in rules.changes(variable, new):
            olds[value, where].add(old)
        choices.append(
            [
                (where & rules.among(variable, old_values), rules.among(variable, {value}))
                for (value, where), old_values in olds.items()
                if value in rules.values[variable]
            ]
        )
    bits = rules.bits_of(variable for variable, _ in rule.updates)
    moves = [_Move(rules.enabled(rule) & allowed, bits, rules.conditions.always)]
    for choice in choices:
        pairs = itertools.product(moves, choice)
        moves = [
            _Move(before, bits, move.after & new)
            for move, (old, new) in pairs
            if (before := move.before & old).satisfiable()
        ]
        if len(moves) > _MOST_MOVES:
            raise inseparable("a rule with too many outcomes")
    yield from moves


def _all_moves(rules: SymbolicRules) -> list[_Move]:
    """The moves of the model. An instant block fires only if no earlier one can, and time passes only if none can."""
    system = rules.system
    allowed = rules.conditions.always
    moves: list[_Move] = []
    for block in system.instants:
        moves += [move for rule in block.rules for move in _moves_of(rules, rule, allowed)]
        allowed &= ~rules.any(map(rules.enabled, block.rules))
    for block in (system.transitions, *(event.transitions for event in system.events)):
        moves += [move for rule in block.rules for move in _moves_of(rules, rule, allowed)]
    return moves


def has_one_closed_class(rules: SymbolicRules) -> bool:
    """Whether all runs end in one closed class, and go round no cycle before it.

    Truncation and simulation take a state that runs come back to as their regeneration state, which then lies in that
    class.
    """
    if rules.has_wide_counters or rules.system.phases:
        raise inseparable("a model whose states cannot all be held as one diagram")
    moves = _all_moves(rules)
    work = 0

    def closure(states: Condition, step: Callable[[Condition, _Move], Condition], order: Sequence[_Move]) -> Condition:
        nonlocal work
        before = None
        while states != before:
            before = states
            work += len(moves) * states.node_count()
            if work > _MOST_WORK:
                raise inseparable("a search that takes too long")
            for move in order:
                states |= step(states, move)
        return states

    def onward(states: Condition) -> Condition:
        return closure(states, lambda sources, move: (sources & move.before).exists(move.bits) & move.after, moves)

    def leading_to(states: Condition) -> Condition:
        return closure(
            states,
            lambda targets, move: (targets & move.after).exists(move.bits) & move.before & reachable,
            moves[::-1],
        )

    def has_cycle(states: Condition) -> bool:
        """States with no move within the set are dropped, until none is left or none can be."""
        for _ in range(_LONGEST_APPROACH):
            if not states.satisfiable():
                return False
            states &= rules.any((states & move.after).exists(move.bits) & move.before for move in moves)
        return True

    starts = (
        rules.among(variable, {variable.initial} & {*values} or {*values}) for variable, values in rules.values.items()
    )
    candidate = reduce(operator.and_, starts)
    reachable = onward(candidate)
    while True:
        candidate = rules.one_state(candidate)
        returning = leading_to(candidate)
        if not (reachable & ~returning).satisfiable():
            return not has_cycle(reachable & ~onward(candidate))
        candidate = onward(candidate) & ~returning
        if not candidate.satisfiable():  # its class is closed, and some state cannot reach it
            return False
