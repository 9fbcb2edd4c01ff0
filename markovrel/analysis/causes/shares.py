"""Why a system fails: the share of each down state and of each edge into one, and the likeliest paths."""

import math
from dataclasses import dataclass, replace

import numpy as np

from markovrel.analysis.causes.routes import FailurePath, Routes
from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.instance import WHOLE_GRAPH, Instance
from markovrel.analysis.planning.planner import answers_to
from markovrel.analysis.planning.requirements import requirements_of
from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import DOWN, FALSE, TRUE, Expr
from markovrel.language.given.settings import with_statement
from markovrel.model import spec
from markovrel.model.chains.chain import Chain
from markovrel.model.questions.answer import Answer, Options
from markovrel.model.questions.query import (
    AbsorbingSets,
    Observable,
    Over,
    Quantity,
    Query,
    Question,
    Time,
    question_at,
)
from markovrel.statespace.tagged import OTHER, START, TaggedStates, tagged_chain
from markovrel.support.diagnostics import InputError, NoAnswer

_MOST_TOLD = 40
_MOST_COPIED = 300_000  # states


@dataclass(frozen=True)
class Share:
    ends: tuple[str | None, ...]  # a state, or an edge's source and target; None where there is no single one
    value: float
    note: str = ""


@dataclass(frozen=True)
class Explanation:
    answer: Answer
    whole: str  # what the shares are shares of
    total: float
    states: list[Share]
    edges: list[Share]
    paths: list[FailurePath]
    parts: list[Answer]
    is_reduced: bool


def subject_of(query: Query, answer: Answer, time: Time | None) -> tuple[str, Query, Time]:
    """The quantity that is split, in words and as a query of one part, and its time."""
    observable, over = query.observable, Over.POINT if query.over == Over.INTEGRAL else query.over
    when = float(answer.values[0]) if query.level else query.time if query.time is not None else time
    assert when is not None
    if query.absorbing_sets.goal is DOWN and observable.kind != Quantity.ARRIVALS:
        return "unreliability", Query("", Observable(Quantity.INSIDE), absorbing_sets=query.absorbing_sets), when
    if observable.kind == Quantity.ARRIVALS:
        return (
            "the density of first failure",
            Query("", Observable(Quantity.FAILURES), absorbing_sets=query.absorbing_sets),
            when,
        )
    if observable == Observable(Quantity.FAILURES) or (
        query.needs_cycle and observable != Observable(Quantity.INSIDE, DOWN)
    ):
        return "the frequency of failure", Query("", Observable(Quantity.FAILURES), over), when
    if observable.states is DOWN:
        return (
            ("the mean " if over == Over.MEAN else "") + "unavailability",
            Query("", Observable(Quantity.INSIDE), over),
            when,
        )
    raise InputError(
        f"{query.name} is no measure of failure",
        hint="explain takes unreliability, unavailability, frequency, mttf and their kin",
    )


def as_failure(instance: Instance, query: Query) -> tuple[Instance, Query]:
    """A question about any set of states is explained as if those were the down states."""
    goal = (
        query.absorbing_sets.goal
        if query.observable.kind in (Quantity.REACHED, Quantity.UNREACHED)
        else query.observable.states
    )
    is_about_a_set = (
        query.observable.kind in (Quantity.REACHED, Quantity.UNREACHED, Quantity.INSIDE)
        and query.absorbing_sets.avoid is FALSE
    )
    if not is_about_a_set or goal in (DOWN, TRUE) or query.absorbing_sets.opens or instance.system.phases:
        return instance, query
    [condition] = substitute([goal], {DOWN: instance.system.down_in(None)})
    model = with_statement(instance.spec, spec.StateSet(None, (), Expr("resolved", (), condition)))
    query = (
        replace(query, observable=Observable(Quantity.INSIDE, DOWN))
        if query.observable.kind == Quantity.INSIDE
        else replace(query, absorbing_sets=AbsorbingSets(DOWN))
    )
    return Instance(model, instance.budget, instance.set_names), query


def explain(instance: Instance, query: Query, time: Time | None) -> Explanation:
    if instance.system.has_delays:
        hint = "`sensitivity` ranks the parameters, and the measure 'probabilities' gives each state"
        raise NoAnswer("the shares of edges and paths need rates, and this model has delays", hint=hint)
    instance, query = as_failure(instance, query)
    system, options = instance.system, Options()
    [answer] = answers_to(instance, [question_at(query, None if time is None else [time])], options)
    whole, part, when = subject_of(query, answer, time)
    chain = instance.chain(requirements_of(system, [query]))
    downs = [chain.space.holds(system.down_in(phase)) for phase in [None, *system.phases]]
    is_down, always_down = np.logical_or.reduce(downs), np.logical_and.reduce(downs)
    is_final = part.absorbing_sets.goal is DOWN
    if is_final and system.phases and part.observable.kind == Quantity.FAILURES:
        raise NoAnswer("the hazard of a phased model is not split", hint="explain its unreliability")
    start = chain.initial.vector(chain.size, instance.valuation.floats(chain.initial.table, chain.first_phase))
    ends = always_down if always_down.any() else is_down
    routes = Routes(chain, instance.valuation, start, ends, when)
    most = _MOST_TOLD if is_final else max(1, min(_MOST_TOLD, _MOST_COPIED // max(1, int(is_down.sum()))))
    told = routes.likeliest_edges(downs, most)
    plain = _stopped(chain, always_down) if is_final else chain
    tagged = tagged_chain(plain, downs, told)
    space = tagged.space
    assert isinstance(space, TaggedStates)
    states = (
        np.flatnonzero(is_down).tolist()
        if is_down.sum() <= _MOST_TOLD
        else list(dict.fromkeys(target for *_, target in told))
    )
    masks = [space.tags == tag for tag in range(len(told) + 2)] + [space.origin == state for state in states]

    def asking(mask: np.ndarray) -> Question:
        inside: Expr = apply("and", DOWN, space.condition(mask))
        if is_final and system.phases:  # a state may stop a run in one phase only
            return Question(
                Query("a share", Observable(Quantity.REACHED), absorbing_sets=AbsorbingSets(inside, DOWN)), [when]
            )
        return Question(Query("a share", replace(part.observable, states=inside), part.over), [when])

    asked = [asking(mask) for mask in [*masks, ~np.isin(space.origin, states)]]
    parts = ChainAnalysis(tagged, WHOLE_GRAPH).answers(asked, instance.valuation, replace(options, rtol=1e-6))
    values, name = [float(found.values[0]) for found in parts], chain.space.name
    total = math.fsum(values[: len(told) + 2])
    if not total > 0:
        raise NoAnswer(f"{whole} is 0 here, or too small for a double, so it has no shares")
    edges = [
        Share((name(source), name(target)), value, ("periodic" if kind else ""))
        for (kind, source, target), value in zip(told, values[2:])
    ]
    edges += [
        Share((None, None), values[OTHER], "other edges"),
        Share((None, None), values[START], "down at the start"),
    ]
    by_state = [Share((name(state),), value) for state, value in zip(states, values[len(told) + 2 :])]
    by_state.append(Share((None,), values[-1], "other states"))

    def ranked(shares: list[Share]) -> list[Share]:
        return sorted(
            (share for share in shares if share.value > 0), key=lambda share: (share.ends[0] is None, -share.value)
        )

    paths = routes.paths([(source, target, value / total) for (_, source, target), value in zip(told, values[2:])])
    return Explanation(answer, whole, total, ranked(by_state), ranked(edges), paths, parts, chain.is_reduced)


def _stopped(chain: Chain, states: np.ndarray) -> Chain:
    """Nothing leaves these states. A periodic event leaves them where they are."""
    jumps = tuple(replace(j, targets=np.where(j.spread(states), j.sources, j.targets)) for j in chain.event_matrices)
    return replace(chain, rates=chain.rates.where(~chain.rates.spread(states)), event_matrices=jumps, memo={})
