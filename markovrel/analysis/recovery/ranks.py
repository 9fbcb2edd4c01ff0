"""A proof of recovery that needs no search, and so serves for thousands of parts.

Each value of a variable has a rank: the number of moves that it needs to get back to the start.
If every other state enables a move that lowers some rank and raises none, the start can always be reached again.
"""

from collections.abc import Iterable, Sequence

import networkx

from markovrel.analysis.recovery.rules import SymbolicRules
from markovrel.expressions.expr import Variable, leaves
from markovrel.model.delays import BOUNDED_LAWS
from markovrel.model.system import Rule
from markovrel.solvers.decision_diagrams.building import Condition

_MOST_TRACED_VALUES = 64  # beyond that, the rank of a value is its distance from the start


class RankProof:
    def __init__(self, rules: SymbolicRules) -> None:
        self._rules, system = rules, rules.system
        self._instants = [rule for block in system.instants for rule in block.rules]
        self._events = [rule for event in system.events for rule in event.transitions.rules]
        self._ranks = self._ranked([*system.transitions.rules, *self._events, *self._instants])

    def _ranked(self, rules: Sequence[Rule]) -> dict[Variable, dict[int, int]]:
        graphs = {
            own: networkx.DiGraph()
            for own in self._rules.values
            if own.high - own.low < _MOST_TRACED_VALUES or own.kind != "number"
        }
        for rule in rules:
            for variable, new in (update for update in rule.updates if update[0] in graphs):
                for old, value, where in self._rules.changes(variable, new):
                    is_old = self._rules.among(variable, {old})
                    if (self._rules.enabled(rule) & where & is_old).satisfiable():
                        graphs[variable].add_edge(value, old)
        ranks = {}
        for own, values in self._rules.values.items():
            start = own.initial if own.initial in values else values[0]
            near = {
                new
                for rule in rules
                for u in rule.updates
                if u[0] == own and own not in graphs
                for _, new, _ in self._rules.changes(*u)
            }
            ranks[own] = {value: abs(value - start) for value in (*values, *near)}
            if own in graphs:
                graphs[own].add_node(start)
                reached = {start, *networkx.ancestors(graphs[own], start)} if own.initial in values else set(values)
                moves = networkx.shortest_path_length(graphs[own], start)
                ranks[own] = {value: moves.get(value, len(values)) for value in values if value in reached}
        return ranks

    def _moves(self, rule: Rule, sign: int, watched: Iterable[Variable]) -> Condition:
        """Where the rule lowers (−1) or raises (1) the rank of one of these variables."""
        found, watched = self._rules.conditions.never, set(watched)
        for variable, new in (update for update in rule.updates if update[0] in watched):
            ranks, olds = self._ranks[variable], dict[Condition, set[int]]()
            for old, value, where in self._rules.changes(variable, new):
                if old in ranks and value in ranks and sign * (ranks[value] - ranks[old]) > 0:
                    olds.setdefault(where, set()).add(old)
            for where, own in olds.items():
                found |= where & self._rules.among(variable, own)
        return found

    def _is_away(self, variables: Iterable[Variable]) -> Condition:
        return self._rules.any(
            self._rules.among(own, {value for value, rank in self._ranks[own].items() if rank}) for own in variables
        )

    def _progress(self, watched: set[Variable]) -> Condition:
        """A move that takes time counts only if no other that is bound to come can undo it or start it afresh."""

        def lowers(rule: Rule) -> Condition:
            own = [variable for variable, _ in rule.updates if variable in watched]
            return self._moves(rule, -1, own) & ~self._moves(rule, 1, own)

        rules = self._rules.system.transitions.rules
        laws = [[clock.law for clock in leaves([rule.rate], "delay")] for rule in rules]
        bound = [*self._events, *(rule for rule, own in zip(rules, laws) if set(own) & set(BOUNDED_LAWS))]
        updated = {id(rule): [variable for variable, _ in rule.updates] for rule in bound}
        can_wait = not any(
            (
                self._rules.truth(rule.guard)
                & ~lowers(rule)
                & (self._moves(rule, 1, updated[id(rule)]) | self._moves(rule, -1, updated[id(rule)]))
            ).satisfiable()
            for rule in bound
        )
        usable = [*rules, *self._events] if can_wait else [rule for rule, own in zip(rules, laws) if not own]
        return self._rules.any(self._rules.enabled(rule) & lowers(rule) for rule in usable)

    def holds(self) -> bool:
        """Variables that instant moves may raise, such as a switch to a spare, need to return only after the others."""
        every = set(self._ranks)
        raising = [
            (variable, self._rules.truth(rule.guard) & self._moves(rule, 1, [variable]))
            for rule in self._instants
            for variable, _ in rule.updates
        ]
        first = every - {variable for variable, where in raising if where.satisfiable()}
        is_away = self._is_away(first)
        recovers = is_away & self._progress(first) | self._rules.any(map(self._rules.enabled, self._instants))
        recovers |= ~is_away & (~self._is_away(every) | (self._progress(every) if first != every else is_away))
        stuck = ~recovers | (~is_away & self._rules.any(where for _, where in raising))
        possible = (self._rules.among(own, ranks) for own, ranks in self._ranks.items())
        return not (stuck & self._rules.conditions.fold(possible, is_and=True)).satisfiable()
