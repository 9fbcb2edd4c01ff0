"""A chain with delays as a Markov regenerative process (Choi, Kulkarni and Trivedi, Perform. Eval. 20, 1994).

A period begins in a state whose clocks are all new. It lasts while moves at constant rates keep just those clocks
running, and ends when one of them fires or all are thrown away.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from markovrel.expressions.expr import ONE, Expr, Number
from markovrel.model.chains.chain import Chain, StateWeights
from markovrel.model.delays import BOUNDED_LAWS, FIXED, by_delay, law_named, refuse_wear
from markovrel.model.features import Feature
from markovrel.model.valuation import Valuation
from markovrel.solvers.task import SolverTask
from markovrel.solvers.transient import squaring
from markovrel.support.diagnostics import Declined, Obstacle

_MOST_WORK = 4e7  # the sum, over the periods, of the cube of their states
_MOST_PERIODS = 3_000


class Timer(NamedTuple):
    """A clock, with the values that its arguments have as it starts."""

    place: int
    law: Any  # SciPy's; None for a fixed time
    earliest: Number
    latest: Number | float
    corners: tuple[Number, ...]  # where its density jumps or bends

    @classmethod
    def of(cls, delay: Expr, valuation: Valuation) -> "Timer":
        (place, name), values = delay.value, tuple(valuation.exact(delay.args))
        law = None if name == FIXED else law_named(name).distribution(*map(float, values))
        if name in BOUNDED_LAWS:
            return cls(place, law, values[0], values[-1], values)
        return cls(place, law, 0, math.inf, ())

    @property
    def typical(self) -> float:
        return float(self.latest if self.law is None else self.law.median())


@dataclass(frozen=True, eq=False)
class Period:
    """Its outputs are the flows into each of ``targets``, then the reward columns, and last its own survival."""

    rates: np.ndarray  # between its states, of which it begins in the first; a last one stands for its end
    targets: list[int]
    timers: list[Timer]  # those that can end first
    running: np.ndarray  # the outputs of each state, for each unit of time
    firing: list[np.ndarray]  # the outputs of each state, as each timer fires

    @property
    def length(self) -> Number | float:
        """At most."""
        return min((timer.latest for timer in self.timers), default=math.inf)

    @property
    def has_deadline(self) -> bool:
        return any(timer.law is None for timer in self.timers)

    @property
    def is_punctual(self) -> bool:
        """Whether it always lasts the same time."""
        return len(self.timers) == 1 and self.has_deadline and not self.running[:, : len(self.targets)].any()

    def _chances(self, ages: np.ndarray) -> np.ndarray:
        if len(self.rates) == 2:
            return np.exp(-self.rates[0, 1] * ages)[:, None]
        found = np.repeat(np.eye(1, len(self.rates)), len(ages), axis=0)
        if (ages > 0).any():
            found[ages > 0] = squaring.transient(self.rates, found[0], ages[ages > 0], None, False).point.value
        return found[:, :-1]

    def _survivals(self, ages: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([np.ones(len(ages)) if own.law is None else own.law.sf(ages) for own in self.timers])

    def outputs(self, ages: np.ndarray) -> np.ndarray:
        """For each unit of time, at these ages of the clocks."""
        chances, survivals = self._chances(ages), self._survivals(ages)
        found = chances @ self.running * survivals.prod(axis=0)[:, None]
        for i, (timer, weights) in enumerate(zip(self.timers, self.firing)):
            if timer.law is not None:
                with np.errstate(all="ignore"):
                    density = np.nan_to_num(timer.law.pdf(ages), posinf=0)
                found += chances @ weights * (density * np.delete(survivals, i, axis=0).prod(axis=0))[:, None]
        return found

    @cached_property
    def at_deadline(self) -> np.ndarray:
        """The outputs as a fixed delay ends."""
        for timer, weights in zip(self.timers, self.firing):
            if timer.law is None:
                ages = np.array([float(timer.latest)])
                return (self._chances(ages) @ weights)[0] * self._survivals(ages).prod()
        return np.zeros(self.running.shape[1])

    @cached_property
    def steps(self) -> list[tuple[Number, np.ndarray]]:
        """The ages at which the outputs jump, with their changes: its own ends, and those of a uniform law."""
        if not self.timers:
            return [(0, self.running[0])]
        found: list[tuple[Number, np.ndarray]] = [(0, self.outputs(np.zeros(1))[0])]
        for age in sorted({corner for timer in self.timers for corner in timer.corners if 0 < corner <= self.length}):
            before, after = self.outputs(float(age) * np.array([1 - 1e-14, 1 + 1e-14]))
            change = (after if age < self.length else 0) - before
            found.append((age, np.where(np.abs(change) > 1e-9 * np.abs(before), change, 0)))
        return found

    @cached_property
    def onsets(self) -> list[Number | float]:
        """The age up to which each output is 0."""
        sources = [(0, self.running), *((timer.earliest, own) for timer, own in zip(self.timers, self.firing))]
        used = [(age, np.count_nonzero(weights, axis=0)) for age, weights in sources]
        return [min((age for age, own in used if own[k]), default=math.inf) for k in range(self.running.shape[1])]


class _Decomposed:
    """A matrix whose entries are linear in delays, as one matrix for each clock and one for the rest."""

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        entries: Sequence[Expr],
        shape: tuple[int, int],
        values: Valuation,
        ignored: Collection[int],
    ) -> None:
        split = {
            entry: {
                delay: own for delay, own in by_delay(entry).items() if not delay or delay.value.place not in ignored
            }
            for entry in set(entries)
        }
        factors = tuple({factor for own in split.values() for factor in own.values()})
        numbers = dict(zip(factors, values.floats(factors)))
        found: dict[Any, list[tuple[float, int, int]]] = defaultdict(list)
        self.delays: dict[int, dict[int, Expr]] = defaultdict(dict)  # of each row, by their clocks
        for row, column, entry in zip(rows.tolist(), columns.tolist(), entries):
            for delay, factor in split[entry].items():
                found[delay and delay.value.place].append((numbers[factor], row, column))
                if delay is not None:
                    self.delays[row][delay.value.place] = delay
        self.parts: dict[int | None, Any] = defaultdict(lambda: sparse.csr_array(shape))
        for place, triples in found.items():
            data, *indices = zip(*triples)
            self.parts[place] = sparse.csr_array((data, tuple(indices)), shape)
            self.parts[place].eliminate_zeros()

    def ends(self, place: int | None, row: int) -> list[int]:
        matrix = self.parts[place]
        return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist()


def _contenders(timers: Sequence[Timer]) -> list[Timer]:
    """Of fixed delays that end together, the first in the file fires."""
    first = min(timers, key=lambda timer: (timer.latest, timer.law is None, timer.place), default=None)
    return [timer for timer in timers if timer is first or (first is not None and timer.earliest < first.latest)]


def _period(
    moves: _Decomposed, rewards: _Decomposed, states: list[int], ends: Mapping[int, int], timers: list[Timer]
) -> Period:
    """``ends`` has the number of the period that begins in each state where this one may end."""

    def outputs(place: int | None) -> np.ndarray:
        flows, earned = moves.parts[place][states].toarray()[:, list(ends)], rewards.parts[place][states].toarray()
        return np.column_stack([flows, earned, np.full(len(states), float(place is None))])

    running, rates = outputs(None), np.zeros((len(states) + 1,) * 2)
    if timers:  # a move to one of its own states keeps the clocks, and so is no end
        running[:, : len(ends)] *= [end not in states for end in ends]
        rates[:-1, :-1] = moves.parts[None][states][:, states].toarray()
        np.fill_diagonal(rates, 0)
    rates[:-1, -1] = running[:, : len(ends)].sum(axis=1)
    return Period(rates, list(ends.values()), timers, running, [outputs(timer.place) for timer in timers])


def earliest_ends(task: SolverTask) -> dict[int, Number]:
    """For each clock, the time before which it cannot fire."""
    edges, found = task.absorbing.regimes[0].rates, dict[int, Number]()
    for delay in {own for code in set(edges.codes.tolist()) for own in by_delay(edges.table[code]) if own}:
        is_bounded = delay.value.law in BOUNDED_LAWS
        earliest = task.valuation.one(delay.args[0]) if is_bounded else 0
        found[delay.value.place] = min(earliest, found.get(delay.value.place, earliest))
    return found


def _overlapping_clocks(chain: Chain, state: int) -> Declined:
    span = chain.system.features[Feature.DELAYS]
    where = (
        f"in the state '{chain.space.name(state)}' " if span else ""
    )  # the chain that like modules share has no names
    message = f"{where}one delay goes on while another starts or stops, so the model has no renewal equations"
    return Declined(message, span, obstacle=Obstacle.CLOCKS)


def periods_of(task: SolverTask, ignored: Collection[int] = ()) -> tuple[list[Period], np.ndarray]:
    """Those that can occur, and the chance of starting with each. The ``ignored`` clocks never fire."""
    absorbing, valuation, size = task.absorbing, task.valuation, task.absorbing.size
    system, edges = absorbing.chain.system, absorbing.regimes[0].rates
    refuse_wear(system)
    if len(absorbing.regimes) > 1 or system.events or system.ages:
        timed = [feature for feature in system.features if feature not in (Feature.DELAYS, Feature.INSTANT_MOVES)]
        beside = timed[0] if timed else "a goal that opens late"
        raise Declined(f"the renewal equations do not hold for delays beside {beside}", obstacle=Obstacle.CLOCKS)
    entries = [edges.table[code] for code in edges.codes]
    moves = _Decomposed(edges.sources, edges.targets, entries, (size, size), valuation, ignored)
    columns = [column.level[0] for column in task.columns or ()]
    if task.columns is None:
        columns = [StateWeights.from_pairs([(state, ONE)]) for state in range(size)]
    rewards = _Decomposed(
        np.concatenate([column.states for column in columns]),
        np.repeat(np.arange(len(columns)), [len(column.states) for column in columns]),
        [column.table[code] for column in columns for code in column.codes],
        (size, len(columns)),
        valuation,
        ignored,
    )
    timer_of, start = cache(lambda delay: Timer.of(delay, valuation)), task.start
    numbers = {state: number for number, state in enumerate(np.flatnonzero(start).tolist())}
    firsts, periods, work = list(numbers), [], 0
    for first in firsts:
        clocks = moves.delays[first].keys()
        timers = _contenders([timer_of(delay) for delay in moves.delays[first].values()])
        states, ends = [first], dict[int, None]()
        for state in states:
            for place in (None, *(timer.place for timer in timers)):
                for target in moves.ends(place, state):
                    others = moves.delays[target].keys()
                    if not (clocks - {place}) & others:
                        ends[target] = None
                    elif place is not None or clocks != others:
                        raise _overlapping_clocks(absorbing.chain, int(absorbing.origin[target]))
                    elif target not in states:
                        states.append(target)
            if work + len(states) ** 3 > _MOST_WORK or len(firsts) > _MOST_PERIODS:
                raise Declined("the model's chain is too large for the renewal equations")
        work += len(states) ** 3
        for target in ends:
            if target not in numbers:
                numbers[target] = len(firsts)
                firsts.append(target)
        periods.append(_period(moves, rewards, states, {end: numbers[end] for end in ends}, timers))
    return periods, start[firsts]
