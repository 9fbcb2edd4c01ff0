"""Bounds on measures by truncating the state space: Munsky and Khammash's finite state projection.

Method: only the likely states are explored, and every move out of them leads to one absorbing sink. Counting the sink
first as the best state and then as the worst bounds the answer from both sides. More states are explored until the
bounds meet the tolerance.

Accuracy: at a finite time the bounds assume nothing. For a total over all time, or the long run of a repaired system,
they assume how long a run stays among the states left out, and the answer is marked as an estimate.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from markovrel.analysis.chains.ranges import extent_of
from markovrel.analysis.chains.whole import ChainReadings
from markovrel.analysis.measuring.crossings import mission_time
from markovrel.analysis.measuring.numeric import NumericAnalysis
from markovrel.analysis.measuring.readings import MeasureValue, ReadingRequest, Readings
from markovrel.analysis.measuring.rounding import NEGLIGIBLE
from markovrel.analysis.planning.requirements import requirements_at
from markovrel.expressions.expr import FALSE
from markovrel.model.chains.chain import BuildRequirements, Chain, StateWeights
from markovrel.model.chains.connectivity import adjacency, closed_classes, components
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.questions.answer import Answer, Basis, Method, Options, Provenance
from markovrel.model.questions.estimate import EPS, Estimate, Wide
from markovrel.model.questions.observables import (
    SURVIVING,
    Absorbed,
    DeclaredReward,
    Entries,
    InStates,
    Observable,
    StateVector,
)
from markovrel.model.questions.query import (
    AbsorbingSets,
    Combination,
    Crossing,
    Hazard,
    Over,
    Query,
    Question,
    Read,
    TotalUntilGoal,
)
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.statespace.build import Budget
from markovrel.support import progress
from markovrel.support.diagnostics import Declined, InputError, NoAnswer
from markovrel.support.limits import MAX_TRUNCATED_TRANSITIONS
from markovrel.support.options import flag

if TYPE_CHECKING:
    from markovrel.statespace.truncation import Truncation

TRUNCATION_RTOL = 1e-4  # the default relative tolerance of the bounds
_BOUNDED = Provenance(Method.TRUNCATION, Basis.BOUNDED)
_ASSUMING = _BOUNDED.assuming("the unlikely states last no longer than a few usual lives or excursions")
# The longest that a run is assumed to stay among the states left out. Both factors are empirical.
_LIVES = 2  # times the mean life, for a total over all time
_EXCURSIONS = 20  # times the mean excursion from the regeneration state, for a long-run value

Bounds = tuple[np.ndarray, np.ndarray]


def _bounds(estimate: Estimate) -> Bounds:
    assert estimate.error is not None
    return estimate.value - estimate.error, estimate.value + estimate.error


def _times(amount: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    """The product, in which 0 times infinity is 0."""
    with np.errstate(invalid="ignore"):
        return np.where((amount == 0) | (factor == 0), 0, amount * factor)


def _in_state(chain: Chain, state: int) -> Observable:
    return StateVector(StateWeights.indicator(np.arange(chain.size) == state))


def _flow(chain: Chain, edges: np.ndarray) -> Observable:
    """The observable whose value is the frequency of the chosen edges."""
    taken = chain.rates.where(edges)
    return StateVector(StateWeights(taken.sources, taken.codes, taken.table))


class TruncatedReadings(Readings):
    """Readings whose errors span the least and the most that a run in the sink could earn."""

    def __init__(
        self, truncation: "Truncation", request: ReadingRequest, valuation: Valuation, options: Options
    ) -> None:
        chain, sink = truncation.chain, truncation.sink
        assert sink is not None
        self.system = chain.system
        self.times = request.times
        self.provenance = _BOUNDED
        self._valuation = valuation
        self._request = request
        horizon = float(self.times[-1]) if self.times else math.inf
        self._extents = {
            observable: extent_of(self.system, observable, valuation, horizon) for observable in request.observables
        }
        if not np.isfinite(list(self._extents.values())).all():
            raise Declined(
                "truncation finds no bound on this rate or reward in the states that it leaves out",
                hint="it needs sums, products and powers of the variables, and no reward on an instant move",
            )
        self._in_sink = _in_state(chain, sink)
        self._alive = InStates()
        self._leaving = _flow(chain, chain.rates.targets == sink)
        self._in_regeneration_state: Observable | None = None  # set only for the long run of a repaired system
        more = [self._in_sink, self._alive]
        if any(any(extent.move) for extent in self._extents.values()):
            more.append(self._leaving)
        if not self.times and self._never_settles(truncation):
            chain, more = self._regenerating(truncation)
        observables = tuple(dict.fromkeys([*request.observables, *more]))
        self._known = ChainReadings(chain, replace(request, observables=observables), valuation, options)

    def _never_settles(self, truncation: "Truncation") -> bool:
        """Whether every run of a chain with no goal ends in the sink, so that its limit tells nothing."""
        if self._request.absorbing_sets != AbsorbingSets() or self._request.overs == {Over.INTEGRAL}:
            return False
        graph = StateGraph(truncation.chain, self._valuation)
        moves = adjacency(graph.all_moves)
        if len(closed_classes(moves, np.flatnonzero(graph.live))[1]) > 1 or not graph.live[truncation.sink]:
            return False
        labels = components(moves)[0]
        self._recurs = (np.bincount(labels)[labels] > 1) & graph.live
        return bool(self._recurs.any())

    def _regenerating(self, truncation: "Truncation") -> tuple[Chain, list[Observable]]:
        """The chain in which the moves into the sink lead to a regeneration state, and the observables it needs.

        The regeneration state is the recurrent state in which the most time is spent.
        """
        if not self.system.is_homogeneous:
            raise Declined(
                "truncation gives no long-run value of a repaired system with events, phases or ageing",
                hint=f"ask for it over the mission time, as in {flag('-t', '10yr')}",
            )
        chain, rates = truncation.chain, truncation.chain.rates
        stays = truncation.likelihoods(self._valuation, math.inf)[0]
        state = int(np.argmax(stays * self._recurs[: len(stays)]))
        self._in_regeneration_state = _in_state(chain, state)
        self._departures = _flow(chain, rates.sources == state)
        targets = np.where(rates.targets == truncation.sink, np.int32(state), rates.targets)
        start = StateWeights.indicator(np.arange(chain.size) == state)
        chain = replace(chain, rates=replace(rates, targets=targets).without_loops(), initial=start, memo={})
        return chain, [self._in_regeneration_state, self._departures, self._leaving]

    def _upper_bound(self, observable: Observable, over: Over) -> np.ndarray:
        """An upper bound on a reading of the truncated chain."""
        return _bounds(self._known.read(observable, over))[1]

    def bounds(self, observable: Observable, over: Over) -> Bounds:
        if not self.times and over == Over.INTEGRAL:
            return self._total(observable)
        low, high = _bounds(self._known.read(observable, over))
        level, move = self._extents[observable]
        if self._in_regeneration_state is not None:
            self.provenance = _ASSUMING
            leaving = self._upper_bound(self._leaving, over)
            excursion = (1 - self._known.read(self._in_regeneration_state, over).value) / self._known.read(
                self._departures, over
            ).value
            unseen = np.minimum(1, _EXCURSIONS * excursion * leaving)
            low, high = low - unseen * np.maximum(low, 0), high - unseen * np.minimum(high, 0)
            return low - unseen * level[0] - leaving * move[1], high + unseen * level[1] + leaving * sum(move)
        lost = self._upper_bound(self._in_sink, over)
        if observable == SURVIVING:  # the sink has not reached the goal, so it counts already
            return low - lost, high
        moves = self._unseen_moves(over) if any(move) else 0 * lost
        return low - lost * level[0] - moves * move[0], high + lost * level[1] + moves * move[1]

    def _unseen_moves(self, over: Over) -> np.ndarray:
        """A bound on the moves into the sink, and on the events and changes of phase that follow them."""
        if over == Over.POINT:
            return self._upper_bound(self._leaving, over)
        lost = self._upper_bound(self._in_sink, Over.POINT)
        frequency = sum(1 / float(self._valuation.one(event.period)) for event in self.system.events)
        if not self.times:
            return lost * frequency
        times = np.array(self.times, dtype=float)[:, None]
        count = lost * (1 + len(self.system.events) + len(self.system.phases) + frequency * times)
        if over == Over.INTEGRAL:
            return count
        return np.where(times > 0, count / np.where(times > 0, times, 1), self._upper_bound(self._leaving, Over.POINT))

    def _total(self, observable: Observable) -> Bounds:
        """Bounds on a total over all time. They assume how long a run lasts among the states left out."""
        if self._in_regeneration_state is not None:
            raise NoAnswer("truncation cannot give a total over all time together with a limit", hint="ask for each")
        if observable == SURVIVING and self._request.absorbing_sets.avoid is FALSE:
            observable = self._alive
        elif isinstance(observable, Absorbed):
            raise Declined("truncation gives no total of this over all time", hint="ask for a finite time")
        low, high = _bounds(self._known.read(observable, Over.INTEGRAL))
        lost = self._upper_bound(self._in_sink, Over.POINT)
        level, move = self._extents.get(observable, ((0, 1), (0, 0)))
        if not lost.any() or (np.isposinf(low).all() and not level[0]):
            return low, high
        self.provenance = _ASSUMING
        life = self._upper_bound(self._alive, Over.INTEGRAL)
        with np.errstate(divide="ignore"):
            unseen = _times(lost, _LIVES * life / np.maximum(0, 1 - lost))
        loss, gain = (_times(unseen, level[side]) + lost * move[side] for side in (0, 1))
        return low - loss, high + gain

    def read(self, observable: Observable, over: Over) -> Estimate:
        low, high = self.bounds(observable, over)
        if not any(bounds[0] for bounds in self._extents[observable]):
            low = np.maximum(low, 0)
        if observable.complement is not None and over != Over.INTEGRAL:
            high = np.minimum(high, 1)
        with np.errstate(invalid="ignore"):
            is_open = np.isinf(high) | np.isinf(low)
            middle = np.where(is_open, np.where(np.isneginf(low), high, low), (low + high) / 2)
            error = np.where(low == high, 0, np.where(is_open, np.inf, (high - low) / 2 + EPS * np.abs(middle)))
        return Estimate(middle.astype(Wide), error.astype(Wide))

    def measure(self, query: Query) -> tuple[Estimate, Estimate | None]:
        if isinstance(query, TotalUntilGoal) and not (self.bounds(SURVIVING, Over.MEAN)[0] > 0).any():
            query = query.plain_reading()  # no run has been seen to miss the goal
        if isinstance(query, Hazard) and not self.times:
            raise Declined(f"truncation gives no limit of {query.name}", hint="ask for it at a late time, or for mttf")
        return super().measure(query)

    def _check_limit(self, query: Query) -> None:
        if query.over != Over.INTEGRAL:
            super()._check_limit(query)

    def closed_class_count(self) -> int:
        return max(1, self._known.closed_class_count() - (self._in_regeneration_state is None))

    def gap(self) -> float:
        """The greatest relative error of what was asked for."""
        gaps = [0.0]
        request = self._request
        for observable, over in itertools.product(request.observables, request.overs):
            is_limit = not self.times and over != Over.INTEGRAL
            if not self.times and over == Over.INTEGRAL and observable != SURVIVING and len(request.overs) > 1:
                continue
            reading = self.read(observable, over)
            if is_limit and observable == SURVIVING and not (self.bounds(observable, over)[0] > 0).any():
                continue  # no width would show that it is 0
            assert reading.error is not None
            is_open = reading.error > NEGLIGIBLE
            with np.errstate(all="ignore"):
                gaps += (reading.error[is_open] / np.abs(reading.value[is_open])).astype(float).tolist()
        return float(np.nan_to_num(gaps, nan=1, posinf=1).max())


def bounded_readings(
    truncation: "Truncation", request: ReadingRequest, valuation: Valuation, options: Options
) -> Readings:
    """Widen until the bounds meet the accuracy, or the limits allow no more."""
    may_divide = any(isinstance(observable, Entries) for observable in request.observables)
    rtol = (options.rtol or TRUNCATION_RTOL) * (0.45 if may_divide else 0.9)
    method = Method.AUTO if options.method == Method.TRUNCATION else options.method
    inner = Options(min(rtol / 20, 1e-6), method)
    horizon = float(request.times[-1]) if request.times else math.inf
    while True:
        progress.report("widening the truncation", truncation.size)
        truncation.validate(valuation)
        if truncation.sink is None:
            whole = ChainReadings(truncation.chain, request, valuation, inner)
            whole.provenance = _BOUNDED
            return whole
        readings = TruncatedReadings(truncation, request, valuation, inner)
        gap = readings.gap()
        if gap <= rtol or not truncation.widen(valuation, horizon, rtol / gap / 4):
            return readings


class TruncationAnalysis(NumericAnalysis):
    def __init__(self, system: System, budget: Budget, reason: str) -> None:
        self.system = system
        self._budget = budget
        self._reason = reason
        self._truncations: dict[BuildRequirements, Truncation] = {}

    @property
    def size(self) -> int:
        """The most that a truncation may grow to, since its size is not known beforehand."""
        return MAX_TRUNCATED_TRANSITIONS

    def default_rtol(self) -> float:
        return TRUNCATION_RTOL

    def truncation(self, queries: Sequence[Query], valuation: Valuation) -> "Truncation":
        from markovrel.statespace.truncation import Truncation

        requirements = requirements_at(self.system, queries, valuation)
        if requirements not in self._truncations:
            self._truncations[requirements] = Truncation(self.system, requirements, self._budget)
        return self._truncations[requirements]

    def readings(self, request: ReadingRequest, valuation: Valuation, options: Options) -> Readings:
        if options.method == Method.BALLS:
            raise InputError("a model that needs truncation cannot be solved in balls")
        queries = [Read("", observable, absorbing_sets=request.absorbing_sets) for observable in request.observables]
        truncation = self.truncation(queries, valuation)
        bounded = bounded_readings(truncation, request, valuation, options)
        if options.plan is not None:  # a search widens many times, and only the last counts
            for old in [decision for decision in options.plan.decisions if decision.subject == "the bounds"]:
                del options.plan.decisions[old]
        size = max(explored.size for explored in self._truncations.values())
        options.record("the model", "truncation", self._reason)
        options.record("the bounds", f"up to {size:,} likely states", "all others are counted as good, and then as bad")
        return bounded

    def values(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[MeasureValue]:
        """The values, with totals over all time read apart: those may be estimates where the limits are not."""
        by_index: dict[int, MeasureValue] = {}
        for is_total in (False, True):
            group = {i: item for i, item in enumerate(questions) if (item.query.over == Over.INTEGRAL) == is_total}
            by_index |= zip(group, super().values(list(group.values()), valuation, options))
        return [by_index[index] for index in range(len(questions))]

    def answers(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[Answer]:
        if options.certify:
            raise InputError("truncation cannot be certified", hint=f"its bounds come without {flag('--certify')}")
        rtol = options.rtol or TRUNCATION_RTOL
        if not any(isinstance(item.query, Crossing) for item in questions):
            return list(map(enclosed, super().answers(questions, valuation, options)))
        rest = iter(
            self.answers([item for item in questions if not isinstance(item.query, Crossing)], valuation, options)
        )

        def search(query: Crossing) -> Answer:
            def solve(question: Question) -> Answer:
                is_limit = math.inf in question.times  # it need only tell whether the level is ever crossed
                [answer] = self.answers([question], valuation, replace(options, rtol=0.1 if is_limit else rtol / 20))
                level = float(query.level)
                level = level if question.query.observable == query.observable else 1 - level
                if is_limit and abs(answer.values[0] - level) <= answer.errors[0]:
                    raise NoAnswer("the bounds leave open whether reliability falls so far")
                return answer

            return mission_time(query, solve, replace(options, rtol=rtol), is_costly=False)

        return [enclosed(search(query)) if isinstance(query, Crossing) else next(rest) for query, _ in questions]


def enclosed(answer: Answer) -> Answer:
    """The answer with ``lower`` and ``upper`` set, if it rests on a truncation."""
    if answer.query.is_verdict or not answer.rests_on(Basis.BOUNDED):
        return answer
    values, errors, is_exact = answer.values, answer.errors, answer.errors == 0
    with np.errstate(invalid="ignore"):
        lower = np.where(is_exact, values, np.nextafter(np.fmax(values - errors, -np.inf), -np.inf))
    upper = np.where(is_exact, values, np.nextafter(values + errors, np.inf))
    if not (isinstance(answer.query, Combination) or isinstance(answer.query.observable, DeclaredReward)):
        is_total = answer.query.over == Over.INTEGRAL
        is_least = np.isinf(errors) & is_total  # with no upper bound, the value is the lower one
        lower = np.where(is_least, values, np.maximum(lower, 0))
    is_probability = answer.query.complement is not None
    return replace(answer, lower=lower, upper=np.minimum(upper, 1) if is_probability else upper)
