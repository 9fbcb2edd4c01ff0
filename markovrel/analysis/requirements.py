"""What some queries require of a chain, so that the rest can be merged or left out."""

from collections.abc import Iterable

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import DOWN, FALSE, ZERO, Expr
from markovrel.model.chain import BuildRequirements
from markovrel.model.query import Quantity, Query
from markovrel.model.system import System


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
    stops = set()
    for query in queries:
        goal, avoid, opens = query.absorbing_sets.goal, query.absorbing_sets.avoid, query.absorbing_sets.opens
        read = [observable for observable in (query.observable, query.per) if observable]
        sets = [goal, avoid, *(DOWN if own.kind == Quantity.FAILURES else own.states for own in read)]
        observed += [part for down in downs for part in substitute(sets, {DOWN: down})]
        terms = [
            t for own in read if own.reward for t in system.rewards[own.reward] if own.with_actions or not t.by_action
        ]
        observed.append(apply("add", *(apply("if", term.where, term.value, ZERO) for term in terms)))  # type: ignore[arg-type]
        stop = apply("or", FALSE if opens else goal, avoid)
        stops.add(apply("and", *(substitute([stop], {DOWN: down})[0] for down in downs)))
    return BuildRequirements(
        stops.pop() if len(stops) == 1 else FALSE, tuple(dict.fromkeys(e for e in observed if e.uses))
    )
