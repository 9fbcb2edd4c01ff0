"""A proof that a repaired system always recovers, which a limit from truncation or simulation needs.

Each value of a variable has a rank: the number of moves that it needs to get back to the start.
If every other state enables a move that lowers some rank and raises none, the start can always be reached again.
A decision diagram settles that for all states at once. Where it fails, a small chain is searched whole.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cache
from typing import Any

import networkx
import numpy as np

from markovrel.analysis.modular.bounds import Inseparable
from markovrel.analysis.modular.translation import Translation
from markovrel.expressions.arithmetic import apply, constant, evaluate, exact_value, substitute, subtract
from markovrel.expressions.expr import (
    FALSE,
    TRUE,
    ZERO,
    Expr,
    Number,
    Undefined,
    Variable,
    leaves,
    node,
    number,
    postorder,
)
from markovrel.expressions.operations import COMPARISONS, STATE, TIME
from markovrel.language.resolve import UNDECIDED
from markovrel.model.chain import BuildRequirements
from markovrel.model.connectivity import adjacency, closed_classes
from markovrel.model.delays import FIXED
from markovrel.model.state_graph import StateGraph
from markovrel.model.system import Rule
from markovrel.model.valuation import Valuation
from markovrel.solvers.decision_diagrams.building import Condition, Conditions, first_that_fits
from markovrel.statespace.build import Budget, ChainCache
from markovrel.support.diagnostics import Error

_MOST_SEARCHED_STATES = 200_000
_MOST_VALUES = 2000  # of a variable; a wider counter is followed at the ends of its stretches
_MOST_TRACED_VALUES = 64  # beyond that, the rank of a value is its distance from the start
_BOUNDED_LAWS = (FIXED, "uniform", "triangular")


def always_recovers(valuation: Valuation) -> bool:
    """False means only that no proof was found."""
    variables = valuation.system.variables
    if variables:
        with suppress(Error, Inseparable):
            if first_that_fits([list(range(len(variables)))], lambda _, made: _RankProof(valuation, made).holds()):
                return True
    with suppress(Error):
        chain = ChainCache(valuation.system, Budget(_MOST_SEARCHED_STATES)).get(BuildRequirements())
        graph = StateGraph(chain, valuation)
        return len(closed_classes(adjacency(graph.all_moves), np.flatnonzero(graph.live))[1]) == 1
    return False


class _Mixed:
    """In the place of a model's gates: each expression that reads several variables is taken apart."""

    def __init__(self) -> None:
        self.args: dict[Expr, Sequence[Expr]] = {}
        self._read: dict[Expr, frozenset[Variable]] = {}

    def outermost_bundles(self) -> list[Expr]:
        return []

    def noted(self, root: Expr) -> Expr:
        for part in postorder([root], lambda own: own not in self._read):
            if part not in self._read:
                read = frozenset([part.value] * (part.op == "var")).union(*map(self._read.__getitem__, part.args))
                self._read[part] = frozenset(sorted(read, key=hash)[:2])
                self.args |= {part: part.args} if len(read) > 1 else {}
        return root


def _is_nonzero(rate: Expr) -> Expr:
    """A condition. A rate that is negative or has no value is an error elsewhere."""
    if rate.op in ("inv", "exp", "delay"):
        return FALSE if rate.uses & TIME else TRUE
    if rate.op in ("mul", "let", "pow"):
        return apply("and", *map(_is_nonzero, rate.args[:1] if rate.op == "pow" else rate.args))
    if rate.op == "if" and not rate.args[0].uses & TIME:
        return apply("if", rate.args[0], *map(_is_nonzero, rate.args[1:]))
    return FALSE if rate.uses & TIME else apply("ne", rate, ZERO)


def _line(expr: Expr, counter: Variable, valuation: Valuation) -> tuple[Number, Number]:
    """The offset and the slope of an expression that is linear in the counter, and reads no other variable."""
    for part in postorder([expr], lambda own: bool(own.uses & STATE)):
        moving = [arg for arg in part.args if arg.uses & STATE]
        is_linear = part.op in ("add", "neg", "let") or (part.op == "mul" and len(moving) == 1) or part.value is counter
        if part.uses & STATE and not is_linear:
            raise Inseparable("a wide counter in a condition that is not linear")
    at = (substitute([expr], {node("var", value=counter): number(k)}, inline=True)[0] for k in (0, 1))
    offset, second = valuation.exact(tuple(at))
    return offset, second - offset


def _ends_of_stretches(counter: Variable, valuation: Valuation) -> list[int]:
    """Values that stand for all those of a wide counter. Between them, every rule does the same to its rank."""
    system, start = valuation.system, counter.initial
    blocks = [system.transitions, *system.instants, *(event.transitions for event in system.events)]
    rules = [rule for block in blocks for rule in block.rules]
    turns, step = {counter.low, counter.high, start}, 1
    for variable, new in (update for rule in rules for update in rule.updates):
        if variable is counter or counter in leaves([new], "var"):
            offset, slope = _line(new, counter, valuation)
            if variable is not counter or slope not in (0, 1) or system.phases:
                raise Inseparable("a wide counter that is neither stepped nor set")
            step, turns = (
                (max(step, int(abs(offset))), turns) if slope else (step, turns | {offset, 2 * start - offset})
            )
    conditions = [own for rule in rules for own in (rule.guard, _is_nonzero(rule.rate))]
    for part in postorder(conditions, lambda own: own.op not in COMPARISONS):
        if part.op in COMPARISONS and counter in leaves([part], "var"):
            offset, slope = _line(subtract(*part.args), counter, valuation)
            turns |= {math.floor(Fraction(-offset, slope))} if slope else set()
    if step * len(turns) > _MOST_VALUES:
        raise Inseparable("a wide counter with too many stretches")
    near = {int(turn) + shift for turn in turns for shift in range(-step - 1, step + 2)}
    return sorted(value for value in near if counter.low <= value <= counter.high)


class _RankProof:
    def __init__(self, valuation: Valuation, conditions: Conditions) -> None:
        self._valuation, self._system, self._conditions = valuation, valuation.system, conditions
        names = self._system.choice_names
        self._values = {
            own: [
                value
                for value in (
                    range(own.low, own.high + 1)
                    if own.high - own.low < _MOST_VALUES
                    else _ends_of_stretches(own, valuation)
                )
                if not isinstance(own.kind, frozenset) or (names.get(value) in own.kind and names[value] != UNDECIDED)
            ]
            for own in self._system.variables
        }
        self._places = {own: place for place, own in enumerate(self._values)}
        conditions.declare([len(values) for values in self._values.values()])
        self._mixed = _Mixed()
        self._translation = Translation(conditions, self._mixed, self._atom_values, valuation)  # type: ignore[arg-type]
        self._enabled = cache(self._enabled)  # type: ignore[method-assign]
        self._instants = [rule for block in self._system.instants for rule in block.rules]
        self._events = [rule for event in self._system.events for rule in event.transitions.rules]
        self._ranks = self._ranked([*self._system.transitions.rules, *self._events, *self._instants])

    def _atom_values(self, atom: Expr) -> tuple[int, list[Any]]:
        [variable] = leaves([atom], "var")
        names = self._system.choice_names

        def literal(value: int) -> Expr:
            if isinstance(variable.kind, frozenset):
                return node("choice", value=(names[value], value))
            return constant(bool(value)) if variable.kind == "bool" else number(value)

        at = (
            substitute([atom], {node("var", value=variable): literal(k)}, inline=True)[0]
            for k in self._values[variable]
        )
        return self._places[variable], self._valuation.attempt(tuple(at))

    def _truth(self, condition: Expr) -> Condition:
        return self._translation.condition(self._mixed.noted(condition))

    def _enabled(self, rule: Rule) -> Condition:
        """Where it surely can fire, in every phase."""
        found = self._truth(rule.guard)
        for phase in self._system.phases or [None]:
            known = self._valuation.parameters(phase).items()
            given = {
                node("param", value=name): number(exact_value(v)) for name, v in known if not isinstance(v, Undefined)
            }
            found &= self._truth(substitute([_is_nonzero(rule.rate)], given, inline=True)[0])
        return found

    def _among(self, variable: Variable, chosen: Iterable[bool]) -> Condition:
        return self._conditions.among(self._places[variable], list(chosen))

    def _changes(self, variable: Variable, new: Expr) -> list[tuple[int, int, Condition]]:
        """Each old value with a new one, and the condition on the other variables under which it gets that."""
        values = self._values[variable]
        if not new.uses & STATE:
            return [(old, int(evaluate(new)), self._conditions.always) for old in values]
        if leaves([new], "var") == [variable]:
            pairs = zip(values, self._atom_values(new)[1])
            return [(old, int(own), self._conditions.always) for old, own in pairs if not isinstance(own, Undefined)]
        return [
            (old, int(own), where) for own, where in self._translation.cases(self._mixed.noted(new)) for old in values
        ]

    def _ranked(self, rules: Sequence[Rule]) -> dict[Variable, dict[int, int]]:
        graphs = {
            own: networkx.DiGraph()
            for own in self._values
            if own.high - own.low < _MOST_TRACED_VALUES or own.kind != "number"
        }
        for rule in rules:
            for variable, new in (update for update in rule.updates if update[0] in graphs):
                for old, value, where in self._changes(variable, new):
                    is_old = self._among(variable, (own == old for own in self._values[variable]))
                    if (self._enabled(rule) & where & is_old).satisfiable():
                        graphs[variable].add_edge(value, old)
        ranks = {}
        for own, values in self._values.items():
            start = own.initial if own.initial in values else values[0]
            near = {
                new
                for rule in rules
                for u in rule.updates
                if u[0] == own and own not in graphs
                for _, new, _ in self._changes(*u)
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
        found, watched = self._conditions.never, set(watched)
        for variable, new in (update for update in rule.updates if update[0] in watched):
            ranks, olds = self._ranks[variable], dict[Condition, set[int]]()
            for old, value, where in self._changes(variable, new):
                if old in ranks and value in ranks and sign * (ranks[value] - ranks[old]) > 0:
                    olds.setdefault(where, set()).add(old)
            for where, own in olds.items():
                found |= where & self._among(variable, (value in own for value in self._values[variable]))
        return found

    def _any(self, conditions: Iterable[Condition]) -> Condition:
        return self._conditions.fold(conditions, is_and=False)

    def _is_away(self, variables: Iterable[Variable]) -> Condition:
        return self._any(self._among(own, map(bool, map(self._ranks[own].get, self._values[own]))) for own in variables)

    def _progress(self, watched: set[Variable]) -> Condition:
        """A move that takes time counts only if no other that is bound to come can undo it or start it afresh."""

        def lowers(rule: Rule) -> Condition:
            own = [variable for variable, _ in rule.updates if variable in watched]
            return self._moves(rule, -1, own) & ~self._moves(rule, 1, own)

        rules = self._system.transitions.rules
        laws = [[clock.law for clock in leaves([rule.rate], "delay")] for rule in rules]
        bound = [*self._events, *(rule for rule, own in zip(rules, laws) if set(own) & set(_BOUNDED_LAWS))]
        updated = {id(rule): [variable for variable, _ in rule.updates] for rule in bound}
        can_wait = not any(
            (
                self._truth(rule.guard)
                & ~lowers(rule)
                & (self._moves(rule, 1, updated[id(rule)]) | self._moves(rule, -1, updated[id(rule)]))
            ).satisfiable()
            for rule in bound
        )
        usable = [*rules, *self._events] if can_wait else [rule for rule, own in zip(rules, laws) if not own]
        return self._any(self._enabled(rule) & lowers(rule) for rule in usable)

    def holds(self) -> bool:
        """Variables that instant moves may raise, such as a switch to a spare, need to return only after the others."""
        every = set(self._ranks)
        raising = [
            (variable, self._truth(rule.guard) & self._moves(rule, 1, [variable]))
            for rule in self._instants
            for variable, _ in rule.updates
        ]
        first = every - {variable for variable, where in raising if where.satisfiable()}
        is_away = self._is_away(first)
        recovers = is_away & self._progress(first) | self._any(map(self._enabled, self._instants))
        recovers |= ~is_away & (~self._is_away(every) | (self._progress(every) if first != every else is_away))
        stuck = ~recovers | (~is_away & self._any(where for _, where in raising))
        possible = (
            self._among(own, (value in ranks for value in self._values[own])) for own, ranks in self._ranks.items()
        )
        return not (stuck & self._conditions.fold(possible, is_and=True)).satisfiable()
