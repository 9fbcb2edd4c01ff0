"""The shares of states and edges in a measure, each found as a question of its own.

This serves rewards, and models whose shares must be simulated. Where there are too many states or edges to list, those
with the most time or flow are told apart, and the rest are summed.
"""

import math
from collections.abc import Sequence

import numpy as np

from markovrel.analysis.asking.conditions import find_states
from markovrel.analysis.causes.portions import Portion, Portions, condition_of, paying_moves, terms_of, within
from markovrel.analysis.causes.routes import Routes
from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import FALSE, Expr
from markovrel.model.questions.observables import in_phase
from markovrel.model.questions.query import Time
from markovrel.model.system import Move, RewardTerm, Rule, state_set

MOST_LISTED = 40  # edges, and states, that get a share of their own; empirical
_LONG = 1e9  # the time that stands for the long run in a ranking

Label = tuple[tuple[str | None, ...], str]  # a state or the ends of an edge, and a note


class Listing:
    """Chooses the states and edges of the whole chain that are worth a share."""

    def __init__(self, instance: Instance, time: Time) -> None:
        self._instance = instance
        self._time = time
        self._chain = instance.listable_chain("a split by state")
        self.name = self._chain.space.name

    def condition(self, state: int) -> Expr:
        if self._instance.system.variables:
            return find_states(self._instance, self.name(state))
        return state_set({state})

    def _holds(self, condition: Expr) -> np.ndarray:
        """The states in which a condition holds in some phase."""
        system = self._instance.system
        downs = {system.down_in(phase) for phase in [*system.phases, None]}
        return np.logical_or.reduce([self._chain.space.holds(in_phase(condition, down)) for down in downs])

    def _first(self, states: np.ndarray) -> np.ndarray:
        """The places of the states in which the most time is spent. Under delays, those of the first states."""
        chain, valuation = self._chain, self._instance.valuation
        if len(states) <= MOST_LISTED or chain.system.has_delays:
            return np.arange(len(states))[:MOST_LISTED]
        start = chain.initial.vector(chain.size, valuation.floats(chain.initial.table, chain.first_phase))
        horizon = _LONG if self._time == math.inf else self._time
        occupancy = Routes(chain, valuation, start, np.zeros(chain.size, dtype=bool), horizon).occupancy
        return np.argsort(-occupancy[states], kind="stable")[:MOST_LISTED]

    def states(self, conditions: Sequence[Expr]) -> tuple[list[tuple[Label, Expr]], Expr]:
        """The listed states among those where a condition holds, and the condition of being in another of them."""
        states = np.flatnonzero(self._holds(apply("or", FALSE, *conditions)))
        listed = [(((self.name(s),), ""), self.condition(s)) for s in states[self._first(states)].tolist()]
        if len(listed) == len(states):
            return list(listed), FALSE
        return list(listed), apply("not", apply("or", *(condition for _, condition in listed)))

    def edges(self, terms: Sequence[RewardTerm]) -> list[tuple[int, int]]:
        """The listed edges among those on which the terms earn."""
        pairs: dict[tuple[int, int], None] = {}
        for term in terms:
            before, after = self._holds(condition_of(term)), self._holds(term.after or FALSE)
            for edges in (self._chain.rates, *self._chain.event_matrices):
                taken = edges.where(edges.spread(before) & after[edges.targets]).without_loops()
                pairs |= dict.fromkeys(zip(taken.sources.tolist(), taken.targets.tolist()))
        ends = list(pairs)
        return [ends[i] for i in self._first(np.array([source for source, _ in ends], dtype=int))]


def labelled_portions(portions: Portions) -> list[tuple[Label, Portion]]:
    """The portions of a reward or a frequency: first what states earn, and then what edges earn."""
    system, observable = portions.instance.system, portions.query.observable
    listing = Listing(portions.instance, portions.time)
    in_states, on_moves = terms_of(system, observable)
    states, others = listing.states(list(map(condition_of, in_states)))
    terms = {label: within(in_states, condition) for label, condition in [*states, (((None,), "other states"), others)]}
    for source, target in listing.edges(on_moves):
        label = ((listing.name(source), listing.name(target)), "")
        terms[label] = within(on_moves, listing.condition(source), listing.condition(target))
    moves: dict[Label, list[Move | Rule]] = {}
    for move in paying_moves(system, observable):
        if isinstance(move, Move):
            moves.setdefault(((system.states[move.source], system.states[move.target]), ""), []).append(move)
        else:
            moves.setdefault(((None, None), f"the rule in line {move.span.line}" if move.span else "rules"), []).append(
                move
            )
    return [(label, Portion("a share", terms.get(label, ()), moves.get(label, ()))) for label in {**terms, **moves}]
