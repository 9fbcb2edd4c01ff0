"""What some queries require of a chain, so that the rest can be merged or left out."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

from markovrel.analysis.planning.aliases import equal_parameters
from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import FALSE, Expr
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.questions.observables import in_phase
from markovrel.model.questions.query import Query
from markovrel.model.system import RewardTerm, System
from markovrel.model.valuation import Valuation


def requirements_of(system: System, queries: Iterable[Query]) -> BuildRequirements:
    """What a chain must tell apart for these queries, and the states that it need not leave."""
    queries = [primitive for query in queries for primitive in query.primitives]
    if not system.variables or any(query.tells_all_apart for query in queries):
        return BuildRequirements()
    downs = list(dict.fromkeys(system.down_in(phase) for phase in [None, *system.phases]))
    observed: list[Expr] = []
    stops = set()
    may_lump = True
    for query in queries:
        sets = query.absorbing_sets
        observed += [in_phase(part, down) for down in downs for part in (sets.goal, sets.avoid)]
        for observable, down in itertools.product(query.observables, downs):
            observed += observable.distinctions(system, down)
            if observable.impulse_reward:
                moves = [term for term in observable.terms(system, down) if term.after is not None]
                may_lump &= not any(_may_count_swaps(system, term) for term in moves)
        stop = apply("or", FALSE if sets.opens else sets.goal, sets.avoid)
        stops.add(apply("and", *(in_phase(stop, down) for down in downs)))
    told_apart = tuple(dict.fromkeys(expr for expr in observed if expr.uses)) if may_lump else None
    return BuildRequirements(stops.pop() if len(stops) == 1 else FALSE, told_apart)


def requirements_at(system: System, queries: Iterable[Query], valuation: Valuation) -> BuildRequirements:
    """The requirements at given values of the parameters, where like parts with equal values may be lumped."""
    requirements = requirements_of(system, queries)
    if requirements.observed is None:
        return requirements
    return replace(requirements, aliases=equal_parameters(valuation), allows_dont_cares=allows_dont_cares(system))


def allows_dont_cares(system: System) -> bool:
    """Whether don't-care propagation is sound for this model.

    It is not if a reward counts the moves between two sets, since that counts moves of variables that no longer matter.
    Nor is it in steps, where every move counts in the check that a state's probabilities sum to at most 1.
    """
    return not system.in_steps and all(term.after is None for terms in system.rewards.values() for term in terms)


def _may_count_swaps(system: System, term: RewardTerm) -> bool:
    """Whether a move may earn although it only hands values round among like parts, which lumping would hide."""
    sets = [system.transitions, *(event.transitions for event in system.events)]
    if not system.instants and all(len(rule.updates) < 2 for block in sets for rule in block.rules):
        return False
    before, after = substitute([term.where, term.after], {}, inline=True)  # type: ignore[list-item]
    return apply("not", before) is not after and apply("not", after) is not before
