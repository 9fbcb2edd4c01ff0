"""From the primitives to the quantity that a Query asks for. Queries with one view share their work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovrel.analysis.methods import SMALL, SteadyStateSolver
from markovrel.expressions.arithmetic import ball, exact_value
from markovrel.expressions.expr import DOWN
from markovrel.model.answer import Method
from markovrel.model.chain import Chain
from markovrel.model.connectivity import adjacency, closed_classes, reachable
from markovrel.model.query import Observable, Over, Quantity, Query, Time
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import AbsorbingChain, RewardVector, absorbing_chain, stretches
from markovrel.solvers.homogeneous import at_times, in_the_long_run
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero, slowest_decay
from markovrel.solvers.task import EPS, Estimate, SolverResult, SolverTask, Wide, stack
from markovrel.support.diagnostics import NoAnswer

Asked = tuple[Query, Sequence[Time]]
_AVERAGED = {"in": "mean-unavailability (pfd-avg)", "out": "mean-availability", "failures": "mean-frequency (pfh)"}


@dataclass(frozen=True)
class MeasureValue:
    """One row for each time. It has one column, or one for each state."""

    value: Estimate
    complement: Estimate | None
    methods: list[str]


def _observables(query: Query) -> list[Observable]:
    extra = [Observable(Quantity.UNREACHED)] if query.needs_goal else []
    return [
        observable for observable in (query.observable, query.per, query.complement, *extra) if observable is not None
    ]


class _Batch:
    """The readings that some queries need, either at finite times or in the long run."""

    def __init__(self, blank: SolverTask, queries: Sequence[Query], times: Sequence[Time]) -> None:
        self.places: dict[Observable, list[int]] = {}
        columns: list[RewardVector] = []
        is_each = queries[0].observable.kind == Quantity.EACH_STATE
        for observable in (
            {} if is_each else dict.fromkeys(observable for query in queries for observable in _observables(query))
        ):
            signed = blank.absorbing.signed_columns(observable, blank.valuation)
            self.places[observable] = list(range(len(columns), len(columns) + len(signed)))
            columns += signed
        wants = {query.over for query in queries}
        integrate = Over.INTEGRAL in wants or (Over.MEAN in wants and bool(times))
        self.task = SolverTask(
            blank.absorbing,
            blank.valuation,
            None if is_each else columns,
            blank.beginnings,
            integrate,
            blank.rtol,
            blank.method,
        )
        self.times = times
        self.readings: SolverResult = at_times(self.task, times) if times else in_the_long_run(self.task)

    def read(self, observable: Observable, over: str) -> Estimate:
        readings = self.readings
        if over == Over.POINT or observable.kind == Quantity.EACH_STATE:
            table = readings.point
        elif over == Over.MEAN and readings.mean is not None:
            table = readings.mean
        else:
            assert readings.integral is not None
            table = readings.integral if over == Over.INTEGRAL else self._means(readings.integral)
        if observable.kind == Quantity.EACH_STATE:
            return table
        gains, *losses = (table[:, [place]] for place in self.places[observable])
        if not losses:
            return gains
        if not self.times and over == Over.INTEGRAL and gains.value[0, 0] == losses[0].value[0, 0] == math.inf:
            drift = self.read(observable, Over.MEAN)
            if not abs(drift.value[0, 0]) > (0 if drift.error is None else drift.error[0, 0]):
                raise NoAnswer(
                    "gains and losses balance in the long run, so their total has no limit that can be computed"
                )
            return gains if drift.value[0, 0] > 0 else Estimate(-gains.value, gains.error)
        return gains - losses[0]

    def _means(self, integral: Estimate) -> Estimate:
        """The mean over no time at all is the value at the start."""
        skip = int(self.times[0] == 0)
        if integral.error is None:
            lengths = Estimate(np.array([[ball(exact_value(time))] for time in self.times[skip:]], dtype=object), None)
        else:
            spans = np.array(self.times[skip:], dtype=float).astype(Wide)[:, None]
            lengths = Estimate(spans, spans * EPS)
        parts = (
            [self.readings.point[:skip], integral[skip:] / lengths] if len(self.times) > skip else [self.readings.point]
        )
        return stack(parts)

    def quantity(self, query: Query) -> tuple[Estimate, Estimate | None]:
        value = self.read(query.observable, query.over)
        if query.needs_cycle:
            _check_cycle(query, self.task.absorbing, self.read(Observable(Quantity.FAILURES), Over.MEAN))
        if not self.times and any(entry != entry for entry in value.value[0] if isinstance(entry, float | Wide)):
            if query.over != Over.POINT or self.task.absorbing.is_homogeneous:
                raise NoAnswer(f"{query.name} is too large for the floats of this machine")
            other = (
                f"mean-reward:{query.observable.reward}"
                if query.observable.reward
                else _AVERAGED.get(query.observable.kind)
            )
            hint = (
                f"its long-run average has one: ask for {other}"
                if other
                and (
                    query.observable.reward
                    or query.observable.states is DOWN
                    or query.observable.kind == Quantity.FAILURES
                )
                else None
            )
            hint = hint or "for its long-run average, give the states a reward of 1 and ask for mean-reward"
            cause = "events" if self.task.absorbing.chain.system.events else "rates"
            raise NoAnswer(f"{query.name} keeps changing with the periodic {cause}, so it has no limit", hint=hint)
        if query.per is not None:
            divisor = self.read(query.per, query.over)
            if _is_zero(divisor).any():
                return self._final_hazard(query), None
            value = value / divisor
        if query.needs_goal and not _is_zero(self.read(Observable(Quantity.UNREACHED), Over.MEAN)).all():
            value = Estimate(np.full_like(value.value, math.inf), None if value.error is None else 0 * value.error)
        return value, self.read(query.complement, query.over) if query.complement else None

    def _final_hazard(self, query: Query) -> Estimate:
        absorbing = self.task.absorbing
        if self.times or not len(absorbing.origin):
            raise NoAnswer(f"{query.name} has no value where failure is certain")
        if not absorbing.is_homogeneous or self.task.in_balls or absorbing.size > SMALL // 4:
            hint = "ask for it at a late time, or for mttf"
            raise NoAnswer(
                f"the limit of {query.name} is known only for small chains with constant rates, uncertified", hint=hint
            )
        rate = np.array(
            [[slowest_decay(absorbing.regimes[0].rates, self.task.rates(), SteadyStateSolver(Method.AUTO, 1))]],
            dtype=Wide,
        )
        return Estimate(rate, rate * EPS * 100 * absorbing.size)


def _is_zero(reading: Estimate) -> np.ndarray:
    return ~is_nonzero(reading.value) & (True if reading.error is None else reading.error == 0)


def _check_cycle(query: Query, absorbing: AbsorbingChain, failures: Estimate) -> None:
    graph = adjacency([edges for regime in absorbing.regimes[-1:] for edges in (regime.rates, *regime.event_matrices)])
    everything = adjacency([edges for regime in absorbing.regimes for edges in (regime.rates, *regime.event_matrices)])
    _, classes = closed_classes(graph, np.flatnonzero(reachable(everything, absorbing.initial.states)))
    if _is_zero(failures).any():
        hint = "for the time to the first failure, ask for mttf"
        raise NoAnswer(
            f"{query.name} needs a system that fails and recovers for ever, and this one does not", hint=hint
        )
    if len(classes) > 1:
        raise NoAnswer(f"{query.name} needs one closed class of states, and this chain can end in {len(classes)}")


def quantities(
    chain: Chain, valuation: Valuation, asked: Sequence[Asked], rtol: float, method: str
) -> list[MeasureValue]:
    groups: dict[object, list[int]] = {}
    for index, (query, _) in enumerate(asked):
        groups.setdefault((query.absorbing_sets, query.observable.kind == Quantity.EACH_STATE), []).append(index)
    found: dict[int, MeasureValue] = {}
    for members in groups.values():
        absorbing_sets = asked[members[0]][0].absorbing_sets
        absorbing = absorbing_chain(chain, absorbing_sets, valuation)
        blank = SolverTask(
            absorbing, valuation, None, stretches(chain, absorbing_sets, valuation)[1], False, rtol, method
        )
        own_times = [set(asked[index][1]) for index in members]
        finite = sorted(set().union(*own_times) - {math.inf})
        rows = {time: row for row, time in enumerate(finite)}
        early = [asked[i][0] for i, times in zip(members, own_times) if len(times) > (math.inf in times)]
        late = [asked[i][0] for i, times in zip(members, own_times) if math.inf in times]
        batches = (_Batch(blank, early, finite) if early else None, _Batch(blank, late, []) if late else None)
        for index in members:
            query, times = asked[index]
            used = [batch for batch, queries in zip(batches, (early, late)) if batch and query in queries]
            parts = [batch.quantity(query) for batch in used]
            chosen = [rows.get(time, -1) for time in times]
            value = stack([part[0] for part in parts])[chosen]
            if query.observable.kind == Quantity.EACH_STATE:
                value = _for_all_states(value, absorbing)
            complement = stack([part[1] for part in parts if part[1]])[chosen] if query.complement else None
            found[index] = MeasureValue(value, complement, [used[-(row < 0)].readings.method for row in chosen])
    return [found[index] for index in range(len(asked))]


def _for_all_states(value: Estimate, absorbing: AbsorbingChain) -> Estimate:
    def widen(table: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(table), absorbing.chain.size), dtype=table.dtype)
        wide[:, absorbing.origin] = table
        return wide

    return Estimate(widen(value.value), None if value.error is None else widen(value.error))
