"""From the readings of observables to the values of measures, whichever back end made the readings."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from markovrel.expressions.arithmetic import ball, exact_value
from markovrel.expressions.expr import Number
from markovrel.model.questions.answer import Provenance
from markovrel.model.questions.estimate import EPS, Estimate, Wide, stack
from markovrel.model.questions.observables import (
    EACH_STATE,
    FAILURES,
    IS_DOWN,
    REACHED,
    SURVIVING,
    UP,
    DeclaredReward,
    Entries,
    Observable,
)
from markovrel.model.questions.query import (
    AbsorbingSets,
    Deviation,
    MeanIfReached,
    Over,
    PerCycle,
    Query,
    Question,
    Ratio,
    Time,
    TotalUntilGoal,
    elapsed_since,
)
from markovrel.model.system import System
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero
from markovrel.support.diagnostics import NoAnswer

_AVERAGES = {IS_DOWN: "mean-unavailability (pfd-avg)", UP: "mean-availability", FAILURES: "mean-frequency (pfh)"}


@dataclass(frozen=True)
class ReadingRequest:
    """The observables to read from one solution, with the sets of states that are made absorbing."""

    absorbing_sets: AbsorbingSets
    observables: tuple[Observable, ...]
    overs: frozenset[Over]
    times: Sequence[Time]  # finite and rising; none for the long run
    since: Number = 0  # the readings begin here, among the runs that have not been stopped

    @property
    def elapsed(self) -> Sequence[Time]:
        """The times, counted from ``since``."""
        return elapsed_since(self.since, self.times)

    @classmethod
    def of(cls, queries: Sequence[Query], times: Sequence[Time]) -> "ReadingRequest":
        observables = dict.fromkeys(observable for query in queries for observable in query.observables)
        overs = frozenset(query.over for query in queries)
        return cls(queries[0].absorbing_sets, tuple(observables), overs, times, queries[0].since)


class Readings(ABC):
    """The answer to a ReadingRequest."""

    provenance: Provenance
    system: System
    times: Sequence[Time]

    @abstractmethod
    def read(self, observable: Observable, over: Over) -> Estimate:
        """A row for each time, with one column or a column for each state. It is NaN where there is no limit."""

    @abstractmethod
    def closed_class_count(self) -> int: ...

    def final_hazard(self, query: Query) -> Estimate:
        """The limit of the hazard, where failure is certain."""
        raise NoAnswer(
            f"the limit of {query.name} is known only for small chains with constant rates, uncertified",
            hint="ask for it at a late time, or for mttf",
        )

    def life_moment(self, query: Query, mean: Estimate) -> Estimate:
        """The integral of t times the observable, such as R(t), whose own integral ``mean`` is finite."""
        raise NoAnswer(f"{query.name} is not given by the method that this model needs")

    def _deviation(self, query: Query, mean: Estimate) -> Estimate:
        """The standard deviation of a life, from its mean and its second moment."""
        first = mean.value[0, 0]
        if is_zero(mean).all() or (isinstance(first, float | Wide) and not 0 < first < math.inf):
            return mean
        moment = self.life_moment(query, mean)
        if self.system.in_steps:  # the variance is that under the generator P − I, less the mean
            moment = moment - mean.scaled(0.5)
        if mean.error is None or moment.error is None:
            return Estimate(np.array([[(2 * moment.value[0, 0] - first**2).nonnegative_part().sqrt()]]), None)
        variance = 2 * moment.value - first**2
        variance_error = 2 * moment.error + (2 * first + mean.error) * mean.error
        value = np.sqrt(np.maximum(variance, 0))
        return Estimate(value, variance_error / np.maximum(value, np.sqrt(variance_error)))

    def _mean_if_reached(self, query: Query) -> Estimate:
        """The first moment of the flow into the goal, over the probability of ever entering it."""
        reached = self.read(REACHED, Over.POINT)
        if is_zero(reached).any():
            raise NoAnswer(f"{query.name} has no value, since no run enters these states")
        if is_zero(self.read(SURVIVING, Over.POINT)).all():
            return self.read(SURVIVING, Over.INTEGRAL)
        if not (self.system.is_homogeneous or self.system.in_steps):
            raise NoAnswer(
                f"{query.name} needs constant rates where some runs never enter these states",
                hint="reach:X gives the probability of entering them by each time",
            )
        flow = self.read(query.observable, Over.INTEGRAL)
        return flow if is_zero(flow).all() else self.life_moment(query, flow) / reached

    def measure(self, query: Query) -> tuple[Estimate, Estimate | None]:
        """The value, and its complement if it is a probability."""
        if isinstance(query, MeanIfReached):
            return self._mean_if_reached(query), None
        if isinstance(query, PerCycle):
            self._check_cycle(query)
        if not self.times:
            self._check_limit(query)
        if isinstance(query, Ratio) and is_zero(self.read(query.per, query.over)).any():
            if self.times:
                raise NoAnswer(f"{query.name} has no value where failure is certain")
            return self.final_hazard(query), None
        value = query.value_from(self.read)
        if isinstance(query, Deviation):
            return self._deviation(query, value), None
        if isinstance(query, TotalUntilGoal) and not is_zero(self.read(SURVIVING, Over.MEAN)).all():
            value = Estimate(np.full_like(value.value, math.inf), None if value.error is None else 0 * value.error)
        return value, self.read(query.complement, query.over) if query.complement else None

    def _check_cycle(self, query: PerCycle) -> None:
        if is_zero(self.read(query.per, Over.MEAN)).any():
            if query.per != FAILURES:
                raise NoAnswer(f"{query.name} needs states that are entered and left for ever, and these are not")
            hint = "for the time to the first failure, ask for mttf"
            raise NoAnswer(
                f"{query.name} needs a system that fails and recovers for ever, and this one does not", hint=hint
            )
        if (count := self.closed_class_count()) > 1:
            raise NoAnswer(f"{query.name} needs one closed class of states, and this chain can end in {count}")

    def _check_limit(self, query: Query) -> None:
        observable = query.observable
        if not any(math.isnan(x) for x in self.read(observable, query.over).value[0] if isinstance(x, float | Wide)):
            return
        if query.over != Over.POINT or self.system.is_homogeneous:
            raise NoAnswer(f"{query.name} is too large for the floats of this machine")
        hint = "for its long-run average, give the states a reward of 1 and ask for mean-reward"
        if isinstance(observable, DeclaredReward):
            hint = f"its long-run average has one: ask for mean-reward:{observable.name}"
        elif observable in _AVERAGES:
            hint = f"its long-run average has one: ask for {_AVERAGES[observable]}"
        elif isinstance(observable, Entries):
            hint = f"its long-run average has one: ask for mean-{query.name}"
        if self.system.in_steps:
            raise NoAnswer(f"the chain is periodic, so {query.name} has no limit", hint=hint)
        if self.system.events:
            cause = "periodic events"
        elif self.system.ages:
            cause = "periodic rates"
        else:
            cause = "fixed delays"
        raise NoAnswer(f"{query.name} keeps changing with the {cause}, so it has no limit", hint=hint)


def is_zero(reading: Estimate) -> np.ndarray:
    return ~is_nonzero(reading.value) & (True if reading.error is None else reading.error == 0)


def time_averages(times: Sequence[Time], point: Estimate, integral: Estimate) -> Estimate:
    """The integrals divided by their times. The mean at time 0 is the value at that time."""
    skip = 1 if times[0] == 0 else 0
    if len(times) == skip:
        return point
    if integral.error is None:
        lengths = Estimate(np.array([[ball(exact_value(time))] for time in times[skip:]], dtype=object), None)
    else:
        spans = np.array(times[skip:], dtype=float).astype(Wide)[:, None]
        lengths = Estimate(spans, spans * EPS)
    return stack([point[:skip], integral[skip:] / lengths])


@dataclass(frozen=True)
class MeasureValue:
    """The value of a measure, with a row for each time and either one column or one for each state."""

    value: Estimate
    complement: Estimate | None
    provenances: list[Provenance]


def measure_values(questions: Sequence[Question], read: Callable[[ReadingRequest], Readings]) -> list[MeasureValue]:
    """The value of each question, from as few requests as possible.

    Questions with the same absorbing sets share one request for their finite times, and one for the long run.
    """
    groups: dict[object, list[int]] = defaultdict(list)
    for index, (query, _) in enumerate(questions):
        groups[query.absorbing_sets, query.since, query.observable == EACH_STATE].append(index)
    by_index: dict[int, MeasureValue] = {}
    for members in groups.values():
        times_of = {index: set(questions[index].times) for index in members}
        finite = sorted(set().union(*times_of.values()) - {math.inf})
        rows = {time: row for row, time in enumerate(finite)}
        at_finite_times = [index for index, times in times_of.items() if times != {math.inf}]
        in_the_limit = [index for index, times in times_of.items() if math.inf in times]
        made = [
            (indices, read(ReadingRequest.of([questions[index].query for index in indices], times)))
            for indices, times in ((at_finite_times, finite), (in_the_limit, []))
            if indices
        ]
        for index in members:
            query, times = questions[index]
            used = [readings for indices, readings in made if index in indices]
            values, complements = zip(*(readings.measure(query) for readings in used))
            chosen = [rows.get(time, -1) for time in times]
            sources = [used[-1 if row < 0 else 0].provenance for row in chosen]
            by_index[index] = MeasureValue(
                stack(values)[chosen], complements[0] and stack(complements)[chosen], sources
            )
    return [by_index[index] for index in range(len(questions))]
