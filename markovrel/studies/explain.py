"""Why a system fails: the share of each down state and of each edge into one, and the likeliest paths."""

import math
from dataclasses import dataclass, replace

import numpy as np

from markovrel.analysis import interface as numeric
from markovrel.analysis.instance import Study
from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import DOWN, FALSE, TRUE, Expr
from markovrel.language.settings import with_statement
from markovrel.model import spec
from markovrel.model.answer import Answer, Options
from markovrel.model.chain import Chain
from markovrel.model.query import Gauge, Query, Time, View
from markovrel.statespace.tagged import OTHER, START, TaggedStates, tagged_chain
from markovrel.studies.routes import FailurePath, Routes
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


def _subject(query: Query, answer: Answer, time: Time | None) -> tuple[str, Query, Time]:
    """The quantity that is split, in words and as a query of one part, and its time."""
    gauge, over = query.gauge, "point" if query.over == "integral" else query.over
    when = float(answer.values[0]) if query.level else query.time if query.time is not None else time
    assert when is not None
    if query.view.goal is DOWN and gauge.kind != "arrivals":
        return "unreliability", Query("", Gauge("in"), view=query.view), when
    if gauge.kind == "arrivals":
        return "the density of first failure", Query("", Gauge("failures"), view=query.view), when
    if gauge.kind == "failures" or (query.needs_cycle and gauge != Gauge("in", DOWN)):
        return "the frequency of failure", Query("", Gauge("failures"), over), when
    if gauge.states is DOWN:
        return "the mean " * (over == "mean") + "unavailability", Query("", Gauge("in"), over), when
    raise InputError(
        f"{query.name} is no measure of failure",
        hint="explain takes unreliability, unavailability, frequency, mttf and their kin",
    )


def _as_failure(study: Study, query: Query) -> tuple[Study, Query]:
    """A question about any set of states is explained as if those were the down states."""
    goal = query.view.goal if query.gauge.kind in ("reached", "unreached") else query.gauge.states
    is_about_a_set = query.gauge.kind in ("reached", "unreached", "in") and query.view.avoid is FALSE
    if not is_about_a_set or goal in (DOWN, TRUE) or query.view.opens or study.system.phases:
        return study, query
    [condition] = substitute([goal], {DOWN: study.system.down_in(None)})
    model = with_statement(study.spec, spec.StateSet(None, (), Expr("resolved", (), condition)))
    query = replace(query, gauge=Gauge("in", DOWN)) if query.gauge.kind == "in" else replace(query, view=View(DOWN))
    return Study(model, study.budget, study.set_names), query


def explain(study: Study, query: Query, time: Time | None) -> Explanation:
    study, query = _as_failure(study, query)
    system, options = study.system, Options()
    [answer] = study.answers(study.pair([query], None if time is None else [time]), options)
    whole, part, when = _subject(query, answer, time)
    chain = study.chain(study.needs([query]))
    downs = [chain.space.holds(system.down_in(phase)) for phase in [None, *system.phases]]
    is_down, always_down = np.logical_or.reduce(downs), np.logical_and.reduce(downs)
    is_final = part.view.goal is DOWN
    if is_final and system.phases and part.gauge.kind == "failures":
        raise NoAnswer("the hazard of a phased model is not split", hint="explain its unreliability")
    start = chain.initial.vector(chain.size, study.valuation.floats(chain.initial.table))
    ends = always_down if always_down.any() else is_down
    routes = Routes(chain, study.valuation, start, ends, when)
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

    def asking(mask: np.ndarray) -> tuple[Query, list[Time]]:
        inside: Expr = apply("and", DOWN, space.condition(mask))
        if is_final and system.phases:  # a state may stop a run in one phase only
            return Query("a share", Gauge("reached"), view=View(inside, DOWN)), [when]
        return Query("a share", replace(part.gauge, states=inside), part.over), [when]

    asked = [asking(mask) for mask in [*masks, ~np.isin(space.origin, states)]]
    parts = [group[0] for group in numeric.solve(tagged, study.valuation, asked, replace(options, rtol=1e-6))]
    values, name = [float(found.values[0]) for found in parts], chain.space.name
    total = math.fsum(values[: len(told) + 2])
    if not total > 0:
        raise NoAnswer(f"{whole} is 0 here, or too small for a double, so it has no shares")
    edges = [
        Share((name(source), name(target)), value, "periodic" * bool(kind))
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
    jumps = tuple(replace(j, targets=np.where(j.spread(states), j.sources, j.targets)) for j in chain.jumps)
    return replace(chain, flow=chain.flow.where(~chain.flow.spread(states)), jumps=jumps, memo={})
