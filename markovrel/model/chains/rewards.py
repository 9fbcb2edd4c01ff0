"""What one reward earns in a chain: in states, on moves, at periodic events and at the start."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import DOWN, ZERO, Expr, node
from markovrel.model.chains.chain import Chain, Edges, StateWeights, paired_codes
from markovrel.model.chains.rate_table import RateTable, joined
from markovrel.model.guards import can_fire
from markovrel.model.system import Move, RewardTerm, Rule, System, Transitions


class Earned(NamedTuple):
    """An ageing rate has no sign before it has an age, so the amounts are kept beside their products with rates."""

    weights: StateWeights
    amounts: RateTable  # one for each entry of the weights' table


def is_on_moves(system: System, reward: str) -> bool:
    sets = [system.transitions, *(event.transitions for event in system.events), *system.instants]
    return any(term.after is not None for term in system.rewards.get(reward, ())) or any(
        name == reward for own in sets for move in own.moves + own.rules for name, _ in move.earns
    )


def terms_of(system: System, reward: str, down: Expr) -> list[RewardTerm]:
    """With this down set in the place of ``down``."""
    terms = system.rewards.get(reward, [])
    exprs = [expr for term in terms for expr in (term.where, term.value, term.after) if isinstance(expr, Expr)]
    new: dict[Any, Any] = dict(zip(exprs, substitute(exprs, {DOWN: down})))
    return [t._replace(where=new.get(t.where, t.where), value=new[t.value], after=new.get(t.after)) for t in terms]


def earned_at_start(chain: Chain, reward: str) -> Expr:
    entries = chain.earnings[reward].at_start if reward in chain.earnings else ()
    return apply("add", *(apply("mul", *entry.args) for entry in entries)) if entries else ZERO


def earned_in_states(chain: Chain, terms: Sequence[RewardTerm], *, with_actions: bool) -> Earned:
    weights = chain.space.weigh([t for t in terms if t.after is None and (with_actions or not t.by_action)])
    return Earned(weights, weights.table)


def earned_on_moves(chain: Chain, reward: str, terms: Sequence[RewardTerm]) -> list[Earned]:
    """By the state that is left: for each unit of time, at each periodic event, and at a change of phase."""
    system, found = chain.system, []
    written = [system.transitions, *(event.transitions for event in system.events), Transitions()]
    for kind, (moves, edges) in enumerate(zip(written, (chain.rates, *chain.event_matrices, *chain.on_entry))):
        parts = [_fired(chain, moves, reward), *(_crossed(chain, edges, term) for term in terms if term.after)]
        if reward in chain.earnings:
            parts.append(chain.earnings[reward].after_moves[kind])
        found.append(together([_multiplied(part) for part in parts]))
    return found


def together(parts: Sequence[Earned]) -> Earned:
    firsts = np.cumsum([0, *(len(part.amounts) for part in parts)])
    weights = StateWeights(
        np.concatenate([part.weights.states for part in parts]),
        np.concatenate([part.weights.codes.astype(np.int32) + np.int32(at) for part, at in zip(parts, firsts)]),
        joined([part.weights.table for part in parts]),
    )
    return Earned(weights, joined([part.amounts for part in parts]))


def _multiplied(pairs: StateWeights) -> Earned:
    """From entries that each pair a rate or a probability with an amount."""
    table = tuple(pairs.table)
    products = tuple(apply("mul", *entry.args) for entry in table)
    return Earned(replace(pairs, table=products), tuple(entry.args[1] for entry in table))


def _fired(chain: Chain, moves: Transitions, reward: str) -> StateWeights:
    """A move that changes nothing fires too, so these come from the moves as written and not from the edges."""
    places: list[tuple[Any, Move | Rule]] = [(move.source, move) for move in moves.moves if move.earns]
    places += [(apply("and", rule.guard, can_fire(rule.rate)), rule) for rule in moves.rules if rule.earns]
    return chain.space.weigh(
        [
            RewardTerm(where, node("tuple", move.rate, amount), move.span)
            for where, move in places
            for name, amount in move.earns
            if name == reward
        ]
    )


def _crossed(chain: Chain, edges: Edges, term: RewardTerm) -> StateWeights:
    assert term.after is not None
    amounts, codes_by_state = chain.space.weigh([term]), np.full(chain.size, -1, dtype=np.int32)
    codes_by_state[amounts.states] = amounts.codes
    taken = edges.where(edges.spread(codes_by_state >= 0) & chain.space.holds(term.after)[edges.targets])
    taken = taken.without_loops()
    codes, table, _ = paired_codes(
        taken.codes,
        taken.spread(codes_by_state),
        lambda rate, amount: node("tuple", edges.table[rate], amounts.table[amount]),
    )
    return StateWeights(taken.sources, codes, table)


def moves_earn(system: System, name: str) -> bool:
    """Whether some of the reward has no value at an instant."""
    return is_on_moves(system, name) or any(term.by_action for term in system.rewards[name])
