"""Why a system fails: the share of each down state and of each edge into one, and the likeliest paths.

Method: the down states are copied once for each likely edge into them, so that a copy is tagged with the edge by which
it was entered. The shares are measures of this tagged chain, and are as accurate as any other answer. The paths are
only ranked approximately, by ``routes``.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markovrel.analysis.causes.by_state import MOST_LISTED, Label, Listing, labelled_portions
from markovrel.analysis.causes.portions import Portions, is_loss
from markovrel.analysis.causes.routes import FailurePath, Routes
from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.instance import WHOLE_GRAPH, Instance
from markovrel.analysis.planning.any_method import answers_by_any_method
from markovrel.analysis.planning.first_of import first_for_one
from markovrel.analysis.planning.planner import answers_to
from markovrel.analysis.planning.requirements import requirements_of
from markovrel.analysis.planning.strategies import SHARE_BY_SHARE, SHARES, TAGGED_CHAIN
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import DOWN, FALSE, TRUE, Expr
from markovrel.language.given.settings import with_statement
from markovrel.model import spec
from markovrel.model.chains.chain import Chain
from markovrel.model.questions.answer import Answer, Method, Options
from markovrel.model.questions.estimate import Estimate
from markovrel.model.questions.observables import FAILURES, IS_DOWN, REACHED, Absorbed, Entries, InStates, in_phase
from markovrel.model.questions.query import (
    AbsorbingSets,
    Combination,
    Crossing,
    OfTotal,
    Over,
    PerCycle,
    Query,
    Question,
    Read,
    Time,
    question_at,
)
from markovrel.statespace.tagged import OTHER, START, TaggedStates, tagged_chain
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.options import command, flag

_MOST_COPIED = 300_000  # copies of down states in the tagged chain; empirical


@dataclass(frozen=True)
class Share:
    ends: tuple[str | None, ...]  # a state, or an edge's source and target; None where there is no single one
    value: float
    note: str = ""
    error: float | None = None  # the half-width of its interval, if it is simulated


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
    state_heading: str = "down state"


def subject_of(query: Query, answer: Answer, time: Time | None) -> tuple[str, Read, Time]:
    """The quantity that is split, in words and as a query of one share, and its time."""
    if isinstance(query, OfTotal):
        raise InputError(f"{query.name} cannot be split into shares", hint="a mean can: ask for mean-unavailability")
    is_time_in_states = query.absorbing_sets.goal is DOWN and isinstance(query.observable, InStates)
    if is_time_in_states or (isinstance(query, PerCycle) and query.per != FAILURES):
        raise _no_measure_of_failure(query)
    observable, over = query.observable, Over.POINT if query.over == Over.INTEGRAL else query.over
    if isinstance(query, Crossing):
        when: Time | None = float(answer.values[0])
    else:
        when = time if query.time is None else query.time
    assert when is not None
    if query.absorbing_sets.goal is DOWN and observable == FAILURES:
        return "the density of first failure", Read("", FAILURES, absorbing_sets=query.absorbing_sets), when
    if query.absorbing_sets.goal is DOWN:
        return "unreliability", Read("", InStates(), absorbing_sets=query.absorbing_sets), when
    if observable == FAILURES or (isinstance(query, PerCycle) and observable != IS_DOWN):
        return "the frequency of failure", Read("", FAILURES, over), when
    if query.subject is DOWN:
        return "the mean unavailability" if over == Over.MEAN else "unavailability", Read("", InStates(), over), when
    raise _no_measure_of_failure(query)


def _no_measure_of_failure(query: Query) -> InputError:
    return InputError(
        f"{query.name} is no measure of failure",
        hint="explain takes unreliability, unavailability, frequency, mttf, a reward and their kin",
    )


def share_in(share: Query, states: Expr) -> Read:
    """The query of the share that falls to some of the down states."""
    return Read("a share", Entries(DOWN, states) if share.observable == FAILURES else InStates(states), share.over)


def as_failure(instance: Instance, query: Query) -> tuple[Instance, Query]:
    """The model and query rewritten so that the set of states that the query asks about is the down set."""
    sets, observable = query.absorbing_sets, query.observable
    is_about_a_set = isinstance(observable, Absorbed) or (
        observable == InStates(query.subject) and isinstance(query, Read)
    )
    is_plain = sets.avoid is FALSE and not sets.opens and not instance.system.phases
    if not (is_about_a_set and is_plain) or query.subject in (DOWN, TRUE) or isinstance(query, Combination):
        return instance, query
    condition = in_phase(query.subject, instance.system.down_in(None))
    model = with_statement(instance.spec, spec.StateSet(None, (), Expr("resolved", (), condition)))
    if isinstance(observable, Absorbed):
        query = replace(query, absorbing_sets=AbsorbingSets(DOWN))
    else:
        query = replace(query, observable=IS_DOWN)
    return Instance(model, instance.budget, instance.set_names, prepare=instance.prepare), query


def explain(instance: Instance, query: Query, time: Time | None, options: Options) -> Explanation:
    """Split a measure of failure among the down states, the edges into them, and the paths to those."""
    if options.method == Method.TRUNCATION:
        message = f"the shares of edges and paths need the whole chain, which {options.method} does not build"
        raise InputError(message, hint=f"leave out {flag('--method')}")
    runs = {}
    is_simulated = options.method == Method.SIMULATION
    if not is_simulated and (query.observable == FAILURES or not is_loss(query)):
        runs[TAGGED_CHAIN] = partial(_by_tagged_chain, instance, query, time, options)
    if not runs or instance.system.has_delays:
        runs[SHARE_BY_SHARE] = partial(_of_loss if is_loss(query) else _of_down_states, instance, query, time, options)
    hint = f"{command('sensitivity')} ranks the parameters, and the measure 'probabilities' gives each state"
    return first_for_one(SHARES, runs, instance.system, Question(query, []), "{} cannot be explained", hint)


def _ranked(shares: list[Share]) -> list[Share]:
    return sorted(
        (share for share in shares if share.value), key=lambda share: (share.ends[0] is None, -abs(share.value))
    )


def _from_answers(
    answer: Answer, whole: str, labels: list[Label], values: Estimate, terms: list[Answer]
) -> Explanation:
    """The explanation by shares that add up to the whole, and were each found by the planner."""
    total = float(values.value.sum())
    if not 0 < abs(total) < math.inf:
        raise NoAnswer(f"{whole} is {total:g} here, so it has no shares")
    is_sampled = any(term.sampling for term in terms)
    shares = [
        Share(ends, float(value), note, float(error) if is_sampled else None)
        for (ends, note), value, error in zip(labels, *values)
    ]
    states, edges = ([share for share in _ranked(shares) if len(share.ends) == count] for count in (1, 2))
    return Explanation(answer, whole, total, states, edges, [], terms, is_reduced=False)


def _of_loss(instance: Instance, query: Query, time: Time | None, options: Options) -> Explanation:
    """A reward or a frequency, split by the states and the edges that earn it."""
    portions = Portions(instance, query, question_at(query, None if time is None else [time]).times[0], options)
    answer = portions.whole()
    labelled = labelled_portions(portions)
    labels = [label for label, _ in labelled]
    values = portions.of([portion for _, portion in labelled])
    with np.errstate(invalid="ignore"):
        rest = Estimate(answer.values, answer.errors) - Estimate(values.value.sum(), values.error.sum())
    if abs(rest.value[0]) > 2 * rest.error[0] + 1e-12 * abs(values.value).sum():
        labels.append(((None, None), "other edges"))
        values = Estimate(*map(np.append, values, rest))
    return replace(_from_answers(answer, query.name, labels, values, portions.answers), state_heading="state")


def _of_down_states(instance: Instance, query: Query, time: Time | None, options: Options) -> Explanation:
    """A measure of failure, split by the down states alone."""
    instance, query = as_failure(instance, query)
    [answer] = answers_by_any_method(instance, [question_at(query, None if time is None else [time])], options)
    whole, part, when = subject_of(query, answer, time)
    is_final = part.absorbing_sets.goal is DOWN
    if is_final and isinstance(part.observable, Entries):
        raise NoAnswer("a hazard is not split under delays or by simulation", hint="explain the unreliability")
    states, others = Listing(instance, when).states([DOWN])
    if others is not FALSE:
        states.append((((None,), "other states"), others))

    def asking(condition: Expr) -> Question:
        inside = apply("and", DOWN, condition)
        if is_final:
            return Question(Read("a share", REACHED, absorbing_sets=AbsorbingSets(inside, DOWN)), [when])
        return Question(share_in(part, inside), [when])

    terms = answers_by_any_method(instance, [asking(condition) for _, condition in states], options)
    values = Estimate(np.array([term.values[0] for term in terms]), np.array([term.errors[0] for term in terms]))
    return _from_answers(answer, whole, [label for label, _ in states], values, terms)


def _by_tagged_chain(instance: Instance, query: Query, time: Time | None, options: Options) -> Explanation:
    instance, query = as_failure(instance, query)
    system = instance.system
    [answer] = answers_to(instance, [question_at(query, None if time is None else [time])], options)
    whole, part, when = subject_of(query, answer, time)
    chain = instance.chain(requirements_of(system, [query]))
    downs = [chain.space.holds(system.down_in(phase)) for phase in [None, *system.phases]]
    is_down, always_down = np.logical_or.reduce(downs), np.logical_and.reduce(downs)
    is_final = part.absorbing_sets.goal is DOWN
    if is_final and system.phases and isinstance(part.observable, Entries):
        raise NoAnswer("the hazard of a phased model is not split", hint="explain its unreliability")
    start = chain.initial.vector(chain.size, instance.valuation.floats(chain.initial.table, chain.first_phase))
    ends = always_down if always_down.any() else is_down
    routes = Routes(chain, instance.valuation, start, ends, when)
    most = MOST_LISTED
    if not is_final:
        most = max(1, min(MOST_LISTED, _MOST_COPIED // max(1, int(is_down.sum()))))
    listed_edges = routes.likeliest_edges(downs, most)
    plain = _stopped(chain, always_down) if is_final else chain
    tagged = tagged_chain(plain, downs, listed_edges)
    space = tagged.space
    assert isinstance(space, TaggedStates)
    states = (
        np.flatnonzero(is_down).tolist()
        if is_down.sum() <= MOST_LISTED
        else list(dict.fromkeys(target for *_, target in listed_edges))
    )
    tag_count = len(listed_edges) + 2  # OTHER and START come before the tags of the edges
    masks = [space.tags == tag for tag in range(tag_count)] + [space.origin == state for state in states]

    def asking(mask: np.ndarray) -> Question:
        inside: Expr = apply("and", DOWN, space.condition(mask))
        if is_final and system.phases:  # a state may stop a run in one phase only
            return Question(Read("a share", REACHED, absorbing_sets=AbsorbingSets(inside, DOWN)), [when])
        return Question(share_in(part, inside), [when])

    asked = [asking(mask) for mask in [*masks, ~np.isin(space.origin, states)]]
    parts = ChainAnalysis(tagged, WHOLE_GRAPH).answers(
        asked, instance.valuation, replace(options, rtol=options.rtol or 1e-6)
    )
    values = [float(share.values[0]) for share in parts]
    name = chain.space.name
    total = math.fsum(values[:tag_count])
    if not total > 0:
        raise NoAnswer(f"{whole} is 0 here, or too small for a double, so it has no shares")
    edges = [
        Share((name(source), name(target)), value, ("periodic" if kind else ""))
        for (kind, source, target), value in zip(listed_edges, values[2:])
    ]
    edges += [
        Share((None, None), values[OTHER], "other edges"),
        Share((None, None), values[START], "down at the start"),
    ]
    by_state = [Share((name(state),), value) for state, value in zip(states, values[tag_count:])]
    by_state.append(Share((None,), values[-1], "other states"))

    paths = routes.paths(
        [(source, target, value / total) for (_, source, target), value in zip(listed_edges, values[2:])]
    )
    return Explanation(answer, whole, total, _ranked(by_state), _ranked(edges), paths, parts, chain.is_reduced)


def _stopped(chain: Chain, states: np.ndarray) -> Chain:
    """The chain with the given states made absorbing, for rates and for periodic events."""
    jumps = tuple(replace(j, targets=np.where(j.spread(states), j.sources, j.targets)) for j in chain.event_matrices)
    return replace(chain, rates=chain.rates.where(~chain.rates.spread(states)), event_matrices=jumps, memo={})
