"""A proof of recovery by a ranking function. It needs no search, and so serves for thousands of parts.

Each value of a variable has a rank: the number of moves that it needs to get back to the initial value. If every other
state enables a move that lowers some rank and raises none, the initial state can always be reached again. That is
checked for all states at once, on decision diagrams (BDDs). The condition is sufficient, and not necessary.
"""

from collections.abc import Iterable, Sequence

import networkx

from markovrel.analysis.recovery.rules import SymbolicRules
from markovrel.expressions.expr import Variable, leaves
from markovrel.model.delays import BOUNDED_LAWS
from markovrel.model.system import Rule
from markovrel.solvers.decision_diagrams.building import Condition

_MOST_TRACED_VALUES = 64  # beyond that, the rank of a value is its distance from the start; empirical


class RankProof:
    def __init__(self, rules: SymbolicRules) -> None:
        self._rules = rules
        system = rules.system
        self._instants = [rule for block in system.instants for rule in block.rules]
        self._events = [rule for event in system.events for rule in event.transitions.rules]
        self._ranks = self._ranked([*system.transitions.rules, *self._events, *self._instants])

    def _ranked(self, rules: Sequence[Rule]) -> dict[Variable, dict[int, int]]:
        """The rank of each value of each variable."""
        graphs = {
            variable: networkx.DiGraph()
            for variable in self._rules.values
            if variable.high - variable.low < _MOST_TRACED_VALUES or variable.kind != "number"
        }
        for rule in rules:
            for variable, new in (update for update in rule.updates if update[0] in graphs):
                for old, value, where in self._rules.changes(variable, new):
                    is_old = self._rules.among(variable, {old})
                    if (self._rules.enabled(rule) & where & is_old).satisfiable():
                        graphs[variable].add_edge(value, old)
        ranks = {}
        for variable, values in self._rules.values.items():
            start = variable.initial if variable.initial in values else values[0]
            if variable in graphs:
                backwards = graphs[variable]
                backwards.add_node(start)
                reached = {start, *networkx.ancestors(backwards, start)} if variable.initial in values else set(values)
                moves = networkx.shortest_path_length(backwards, start)
                ranks[variable] = {value: moves.get(value, len(values)) for value in values if value in reached}
            else:
                updates = [update for rule in rules for update in rule.updates if update[0] == variable]
                assigned = {new for update in updates for _, new, _ in self._rules.changes(*update)}
                ranks[variable] = {value: abs(value - start) for value in (*values, *assigned)}
        return ranks

    def _moves(self, rule: Rule, sign: int, watched: Iterable[Variable]) -> Condition:
        """The states in which the rule lowers (``sign`` −1) or raises (1) the rank of a watched variable."""
        states = self._rules.conditions.never
        watched = set(watched)
        for variable, new in (update for update in rule.updates if update[0] in watched):
            ranks = self._ranks[variable]
            olds: dict[Condition, set[int]] = {}
            for old, value, where in self._rules.changes(variable, new):
                if old in ranks and value in ranks and sign * (ranks[value] - ranks[old]) > 0:
                    olds.setdefault(where, set()).add(old)
            for where, old_values in olds.items():
                states |= where & self._rules.among(variable, old_values)
        return states

    def _is_away(self, variables: Iterable[Variable]) -> Condition:
        """The states in which one of the variables has a rank above 0."""
        return self._rules.any(
            self._rules.among(variable, {value for value, rank in self._ranks[variable].items() if rank})
            for variable in variables
        )

    def _progress(self, watched: set[Variable]) -> Condition:
        """The states that enable a move that lowers a watched rank and raises none.

        A delayed or periodic move counts only if no other move that is certain to come can undo it or restart its
        clock.
        """

        def lowers(rule: Rule) -> Condition:
            changed = [variable for variable, _ in rule.updates if variable in watched]
            return self._moves(rule, -1, changed) & ~self._moves(rule, 1, changed)

        rules = self._rules.system.transitions.rules
        laws = [[clock.law for clock in leaves([rule.rate], "delay")] for rule in rules]
        certain = [*self._events, *(rule for rule, rule_laws in zip(rules, laws) if set(rule_laws) & set(BOUNDED_LAWS))]
        updated = {id(rule): [variable for variable, _ in rule.updates] for rule in certain}
        can_wait = not any(
            (
                self._rules.truth(rule.guard)
                & ~lowers(rule)
                & (self._moves(rule, 1, updated[id(rule)]) | self._moves(rule, -1, updated[id(rule)]))
            ).satisfiable()
            for rule in certain
        )
        usable = (
            [*rules, *self._events] if can_wait else [rule for rule, rule_laws in zip(rules, laws) if not rule_laws]
        )
        return self._rules.any(self._rules.enabled(rule) & lowers(rule) for rule in usable)

    def holds(self) -> bool:
        """Whether the proof succeeds.

        Variables that instant moves may raise, such as a switch to a spare, need to return only after the others have.
        """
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
        possible = (self._rules.among(variable, ranks) for variable, ranks in self._ranks.items())
        return not (stuck & self._rules.conditions.fold(possible, is_and=True)).satisfiable()
