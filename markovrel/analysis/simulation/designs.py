"""Which runs answer a query: runs up to a time, cycles between renewals, runs to their end, or long runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.experiment import Experiment
from markovrel.analysis.simulation.graph import mean_delays
from markovrel.analysis.simulation.preparation import Setup
from markovrel.model.questions.observables import Absorbed, Entries
from markovrel.model.questions.query import Over, PerCycle, Query, Ratio, TotalUntilGoal
from markovrel.support.diagnostics import Declined, NoAnswer
from markovrel.support.options import flag

_LEAST_RENEWALS = 20  # in a pilot
_SETTLING = 20  # a long run is read after so many of the longest mean delay or wait


@dataclass
class RunDesign:
    experiment: Experiment | None  # None if every value is known
    known: np.ndarray  # the values that nothing leaves to chance; NaN for the others
    is_opposite: bool = False  # the answer is what the values lack of 1, or of the time in an integral
    assumption: str = ""


def _until(query: Query, times: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
    def summed(*kinds: int) -> np.ndarray:
        return sum(scores[:, :, kind] for kind in kinds).cumsum(axis=1)  # type: ignore[union-attr]

    point, is_goal = scores[:, :, c.POINT], isinstance(query.observable, Absorbed)
    if isinstance(query, Ratio):
        return [point, 1 - summed(c.REACHED)]
    if query.over == Over.POINT or (query.over == Over.MEAN and not times[-1]):
        return [summed(c.REACHED) if is_goal else point]
    total = times - summed(c.DURATION) if is_goal else summed(c.LEVEL, c.EARNED)
    return [total / times if query.over == Over.MEAN else total]


def at_times(setup: Setup) -> RunDesign:
    query, times = setup.query, np.array(setup.readings)
    observable, is_point = query.observable, query.over == Over.POINT or not times[-1]
    if isinstance(observable, Absorbed) and not is_point and query.absorbing_sets.avoid.uses:
        raise Declined(f"{query.name} cannot be simulated")
    if setup.graph.is_silent:
        return RunDesign(None, np.zeros(len(times)), setup.is_opposite)
    if times[-1]:
        setup.rank_states(setup.graph.first_rest, times[-1])
    counts_moves = isinstance(observable, Entries) or bool(observable.impulse_reward)
    is_flow = is_point and query.over != Over.INTEGRAL and counts_moves
    course = setup.course(setup.readings, flow=is_flow)
    if is_flow and observable.impulse_reward:
        raise Declined(f"{query.name} cannot be simulated over no time at all", hint="ask for it at a later time")
    plain, variables = setup.pilot(course), partial(_until, query, times)
    one = plain if plain.is_complete or times[0] > plain.tally[c.FIRST_CHANCE] else setup.pilot(course, 1, math.inf)
    first, is_known = [variable[0] for variable in variables(one.scores)], times <= one.tally[c.FIRST_CHANCE]
    with np.errstate(all="ignore"):
        known = np.where(is_known, first[0] / (first[1] if isinstance(query, Ratio) else 1), np.nan)
    if np.isnan(plain.scores).any():
        raise fixed_flow(query)
    if is_known.all():
        return RunDesign(None, known, setup.is_opposite)
    is_brief = is_point and not isinstance(observable, Absorbed)
    experiment = setup.experiment([course], plain, variables, is_point=is_brief)
    return RunDesign(experiment, known, setup.is_opposite)


def fixed_flow(query: Query) -> Declined:
    return Declined(
        f"{query.name} at an instant cannot be simulated where a fixed delay ends in failure",
        hint="ask for mean-frequency or unreliability",
    )


def _per_time(query: Query, is_opposite: bool, scores: np.ndarray) -> list[np.ndarray]:
    """From cycles, or from the second half of long runs."""
    level, earned, duration, ended = (scores[:, -1:, kind] for kind in (c.LEVEL, c.EARNED, c.DURATION, c.ENDED))
    if not isinstance(query, PerCycle):
        return [level + earned, np.where(ended > 0, np.nan, duration) if scores.shape[1] == 1 else duration]
    return [duration - level if is_opposite else level, earned]


def _to_the_end(query: Query, scores: np.ndarray, before: np.ndarray | None = None) -> list[np.ndarray]:
    """From whole runs; or from cycles, of which a run has many before one ends it, and from what comes before them."""

    def total(own: np.ndarray) -> np.ndarray:
        if query.over != Over.INTEGRAL:
            return own[:, :, c.REACHED if isinstance(query.observable, Absorbed) else c.POINT]
        is_life = isinstance(query.observable, Absorbed)
        found = own[:, :, c.DURATION] if is_life else own[:, :, c.LEVEL] + own[:, :, c.EARNED]
        return np.where(
            own[:, :, c.TRAPPED if is_life or isinstance(query, TotalUntilGoal) else c.POINT] != 0, np.nan, found
        )

    if before is None:
        return [total(scores)]
    return [total(scores), scores[:, :, c.ENDED], total(before), before[:, :, c.RETURNED]]


def _within_horizon(query: Query, scores: np.ndarray) -> list[np.ndarray]:
    """A run that outlives the table of an ageing rate spoils the answer."""
    return [np.where(scores[:, :, c.ENDED] > 0, _to_the_end(query, scores)[0], np.nan)]


def _ageing_to_the_end(query: Query, setup_at: Callable[[Sequence[float]], Setup]) -> RunDesign:
    if not isinstance(query.observable, Absorbed) or query.over != Over.INTEGRAL:
        hint = f"ask for it at a late time, or without {flag('--method', 'simulation')}"
        raise Declined(f"the limit of {query.name} cannot be simulated where rates depend on t", hint=hint)
    for power in range(0, 100):
        setup = setup_at([10.0**power])
        course = setup.course(setup.readings)
        plain = setup.pilot(course, moves=math.inf)
        if plain.scores[:, 0, c.ENDED].all():
            setup = setup_at([10.0 ** (power + 2)])
            experiment = setup.experiment([setup.course(setup.readings)], plain, partial(_within_horizon, query))
            return RunDesign(experiment, np.array([np.nan]))
    raise Declined(f"some runs have not failed by t = 1e99, so {query.name} cannot be simulated")


def in_the_long_run(query: Query, setup_at: Callable[[Sequence[float]], Setup], *, ages: bool) -> RunDesign:
    if isinstance(query, Ratio) and not isinstance(query, PerCycle):
        raise Declined(f"the limit of {query.name} cannot be simulated", hint="ask for it at a late time, or for mttf")
    if ages:
        return _ageing_to_the_end(query, setup_at)
    setup = setup_at(())
    graph, states, is_total = setup.graph, setup.cache.states[:, -1], query.over == Over.INTEGRAL
    is_goal, (traps, classes) = isinstance(query.observable, Absorbed), graph.ends
    is_opposite = setup.is_opposite and not is_total and not isinstance(query, PerCycle)
    if is_total and setup.is_opposite != is_goal:
        raise Declined(f"{query.name} cannot be simulated over all time", hint="ask for it at a late time")

    def exactly(value: float) -> RunDesign:
        return RunDesign(None, np.array([value]), is_opposite)

    states[traps, c.STOPS] = c.TRAP
    stops = states[:, c.STOPS]
    if isinstance(query, PerCycle) and (stops.any() or len(classes) > 1):
        hint = "for the time to the first failure, ask for mttf"
        raise NoAnswer(
            f"{query.name} needs a system that fails and recovers for ever, in one class of states", hint=hint
        )
    if graph.is_silent:
        return exactly(math.inf if is_total and (is_goal or isinstance(query, TotalUntilGoal)) else 0)
    scouts = setup.pilot(setup.course(), moves=50_000)
    # An end that a run has come to is real. So is one in the graph, if no phase or clock can bar the way.
    is_sure = graph.is_faithful and len(setup.cache.watches) == 1
    if is_total:
        rates = [*scouts.scores[:, 0, c.POINT], *(states[traps, c.RATE] if is_sure else ())]
        rates += [rate for members in classes for rate in states[members, c.RATE]] if is_sure else []
        misses = scouts.scores[:, 0, c.TRAPPED].any() or (is_sure and (traps.any() or bool(classes)))
        if misses and (is_goal or isinstance(query, TotalUntilGoal)):
            return exactly(math.inf)
        if any(rates) and (min(rates) >= 0 or max(rates) <= 0) and not setup.cache.moves.values[..., c.AMOUNT].any():
            return exactly(math.copysign(math.inf, sum(rates)))
        if classes:
            raise Declined(f"{query.name} cannot be simulated over all time, since runs may go on earning for ever")
    elif graph.is_faithful and not classes and not setup.cache.states[:, :-1, c.STOPS].any():
        finals = (stops == c.GOAL if is_goal else states[:, c.RATE] * traps)[stops > 0]
        if len(finals) and not np.ptp(1.0 * finals):
            return exactly(float(finals[0]))
    is_ending = is_total or is_goal or (not classes and (stops.any() or scouts.scores[:, 0, c.ENDED].any()))
    is_instant = query.over == Over.POINT and not is_ending
    if is_instant and setup.system.events:
        raise _oscillating(query)
    visits = scouts.visits
    if classes and not is_ending:
        visits = visits * np.isin(np.arange(graph.size), classes[0]) * (len(classes) == 1 and not stops.any())
    home = int(np.argmax(visits >= 0.8 * visits.max()))
    assumption = "" if graph.is_whole else "no state that the runs have missed holds a run for ever, or very long"
    if visits[home] < _LEAST_RENEWALS and not is_ending:
        if is_instant and graph.may_oscillate:
            raise _oscillating(query)
        return _long_runs(setup, is_opposite)
    has_cycles = visits[home] >= _LEAST_RENEWALS
    setup.rank_states(home if has_cycles else graph.first_rest, math.inf)
    courses = [setup.course(home=home, is_cycle=True)] if has_cycles else []
    courses += [setup.course(home=home if has_cycles else -1)] if is_ending else []
    plain = setup.pilot(courses[0])
    variables = partial(_to_the_end, query) if is_ending else partial(_per_time, query, setup.is_opposite)
    if is_instant and graph.may_oscillate:
        lengths = plain.scores[: int(plain.tally[c.RUNS]), 0, c.DURATION].astype(np.float32)
        if len(np.unique(lengths)) < 0.99 * len(lengths):
            raise _oscillating(query)
    if plain.tally[c.FIRST_CHANCE] == scouts.tally[c.FIRST_CHANCE] == math.inf and plain.is_complete:
        found = variables(*(setup.pilot(course, 1).scores for course in courses))
        x, y, a, r = [*(float(own[0, 0]) for own in found), *[1.0, 0.0, 1.0][len(found) - 1 :]]
        return exactly(a + r * x / y if y else math.inf if is_total and x else a)
    return RunDesign(setup.experiment(courses, plain, variables), np.array([np.nan]), is_opposite, assumption)


def _long_runs(setup: Setup, is_opposite: bool) -> RunDesign:
    """Where runs never begin anew, each is read over its second half."""
    moves = setup.cache.moves
    rates = moves.values[moves.kinds[:, 0] == c.FLOW, -1, c.VALUE]
    slowest = max(mean_delays(moves.laws).max(), (1 / rates[rates > 0]).max(initial=0), float(setup.cycle))
    half = _SETTLING * slowest
    if setup.cycle:
        half = float(math.ceil(half / setup.cycle) * setup.cycle)
    readings = [float(setup.settled) + half, float(setup.settled) + 2 * half]
    setup.cache.states[:, :, c.STOPS] = 0
    setup.rank_states(setup.graph.first_rest, readings[-1])
    course = setup.course(readings)
    experiment = setup.experiment([course], setup.pilot(course), partial(_per_time, setup.query, setup.is_opposite))
    return RunDesign(experiment, np.array([np.nan]), is_opposite, f"runs have settled by t = {readings[0]:.3g}")


def _oscillating(query: Query) -> Declined:
    return Declined(
        f"{query.name} may keep changing with the periodic events or fixed delays, so its limit is not simulated",
        hint="its long-run average has one: ask for mean-unavailability, mean-frequency or mean-reward",
    )
