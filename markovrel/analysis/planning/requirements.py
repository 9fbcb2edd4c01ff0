"""What some queries require of a chain, so that the rest can be merged or left out."""

import itertools
from collections.abc import Iterable
from dataclasses import replace

from markovrel.analysis.planning.aliases import equal_parameters
from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import DOWN, FALSE, ZERO, Expr
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.chains.rewards import terms_of
from markovrel.model.questions.query import Quantity, Query
from markovrel.model.system import RewardTerm, System
from markovrel.model.valuation import Valuation


def primitive_queries(queries: Iterable[Query]) -> list[Query]:
    """With each formula in other queries replaced by those."""
    return [
        part for query in queries for part in ([query] if query.formula is None else primitive_queries(query.operands))
    ]


def requirements_of(system: System, queries: Iterable[Query]) -> BuildRequirements:
    queries = primitive_queries(queries)
    if not system.variables or any(query.observable.kind == Quantity.EACH_STATE for query in queries):
        return BuildRequirements()
    downs = [system.down_in(phase) for phase in [None, *system.phases]]
    observed: list[Expr] = []
    stops, may_lump = set(), True
    for query in queries:
        goal, avoid, opens = query.absorbing_sets.goal, query.absorbing_sets.avoid, query.absorbing_sets.opens
        read = [observable for observable in (query.observable, query.per) if observable]
        sets = [goal, avoid, *(own.entered if own.kind == Quantity.FAILURES else own.states for own in read)]
        observed += [part for down in downs for part in substitute(sets, {DOWN: down})]
        for own, down in itertools.product(read, dict.fromkeys(downs)):
            terms = terms_of(system, own.reward, down)
            level = [t for t in terms if t.after is None and (own.with_actions or not t.by_action)]
            observed.append(apply("add", *(apply("if", t.where, t.value, ZERO) for t in level)))  # type: ignore[arg-type]
            moves = [term for term in terms if term.after is not None and own.with_actions]
            observed += [
                expr for term in moves for expr in (term.where, term.value, term.after) if isinstance(expr, Expr)
            ]
            may_lump &= not any(_may_count_swaps(system, term) for term in moves)
        stop = apply("or", FALSE if opens else goal, avoid)
        stops.add(apply("and", *(substitute([stop], {DOWN: down})[0] for down in downs)))
    told_apart = tuple(dict.fromkeys(e for e in observed if e.uses)) if may_lump else None
    return BuildRequirements(stops.pop() if len(stops) == 1 else FALSE, told_apart)


def requirements_at(system: System, queries: Iterable[Query], valuation: Valuation) -> BuildRequirements:
    """For numbers at these values, where like parts with equal parameters may be lumped too."""
    found = requirements_of(system, queries)
    if found.observed is None:
        return found
    return replace(found, aliases=equal_parameters(valuation), may_forget=may_forget(system))


def may_forget(system: System) -> bool:
    """A reward on the moves between two sets also counts those that change nothing else of note."""
    return all(term.after is None for terms in system.rewards.values() for term in terms)


def _may_count_swaps(system: System, term: RewardTerm) -> bool:
    """Whether a move may earn although it only hands values round among like parts, which lumping would hide."""
    sets = [system.transitions, *(event.transitions for event in system.events)]
    if not system.instants and all(len(rule.updates) < 2 for own in sets for rule in own.rules):
        return False
    before, after = substitute([term.where, term.after], {}, inline=True)  # type: ignore[list-item]
    return apply("not", before) is not after and apply("not", after) is not before
