"""From the primitives to the quantity that a Query asks for. Queries with one view share their work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovrel.analysis.methods import SMALL, Balancer
from markovrel.expressions.arithmetic import ball, exact_value
from markovrel.expressions.expr import DOWN
from markovrel.model.chain import Chain
from markovrel.model.connectivity import adjacency, closed_classes, reachable
from markovrel.model.query import Gauge, Query, Time
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import Column, Process, process_for, stretches
from markovrel.solvers.primitives import at_times, in_the_long_run
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero, slowest_decay
from markovrel.solvers.task import EPS, Inexact, Readings, Task, Wide, stack
from markovrel.support.diagnostics import NoAnswer

Asked = tuple[Query, Sequence[Time]]
_AVERAGED = {"in": "mean-unavailability (pfd-avg)", "out": "mean-availability", "failures": "mean-frequency (pfh)"}


@dataclass(frozen=True)
class Quantity:
    """One row for each time. It has one column, or one for each state."""

    value: Inexact
    complement: Inexact | None
    methods: list[str]


def _gauges(query: Query) -> list[Gauge]:
    extra = [Gauge("unreached")] if query.needs_goal else []
    return [gauge for gauge in (query.gauge, query.per, query.complement, *extra) if gauge is not None]


class _Batch:
    """The readings that some queries need, either at finite times or in the long run."""

    def __init__(self, blank: Task, queries: Sequence[Query], times: Sequence[Time]) -> None:
        self.places: dict[Gauge, list[int]] = {}
        columns: list[Column] = []
        is_each = queries[0].gauge.kind == "each"
        for gauge in {} if is_each else dict.fromkeys(gauge for query in queries for gauge in _gauges(query)):
            signed = blank.process.signed_columns(gauge, blank.valuation)
            self.places[gauge] = list(range(len(columns), len(columns) + len(signed)))
            columns += signed
        wants = {query.over for query in queries}
        integrate = "integral" in wants or ("mean" in wants and bool(times))
        self.task = Task(
            blank.process,
            blank.valuation,
            None if is_each else columns,
            blank.beginnings,
            integrate,
            blank.rtol,
            blank.method,
        )
        self.times = times
        self.readings: Readings = at_times(self.task, times) if times else in_the_long_run(self.task)

    def read(self, gauge: Gauge, over: str) -> Inexact:
        readings = self.readings
        if over == "point" or gauge.kind == "each":
            table = readings.point
        elif over == "mean" and readings.mean is not None:
            table = readings.mean
        else:
            assert readings.integral is not None
            table = readings.integral if over == "integral" else self._means(readings.integral)
        if gauge.kind == "each":
            return table
        gains, *losses = (table[:, [place]] for place in self.places[gauge])
        if not losses:
            return gains
        if not self.times and over == "integral" and gains.value[0, 0] == losses[0].value[0, 0] == math.inf:
            drift = self.read(gauge, "mean")
            if not abs(drift.value[0, 0]) > (0 if drift.error is None else drift.error[0, 0]):
                raise NoAnswer(
                    "gains and losses balance in the long run, so their total has no limit that can be computed"
                )
            return gains if drift.value[0, 0] > 0 else Inexact(-gains.value, gains.error)
        return gains - losses[0]

    def _means(self, integral: Inexact) -> Inexact:
        """The mean over no time at all is the value at the start."""
        skip = int(self.times[0] == 0)
        if integral.error is None:
            lengths = Inexact(np.array([[ball(exact_value(time))] for time in self.times[skip:]], dtype=object), None)
        else:
            spans = np.array(self.times[skip:], dtype=float).astype(Wide)[:, None]
            lengths = Inexact(spans, spans * EPS)
        parts = (
            [self.readings.point[:skip], integral[skip:] / lengths] if len(self.times) > skip else [self.readings.point]
        )
        return stack(parts)

    def quantity(self, query: Query) -> tuple[Inexact, Inexact | None]:
        value = self.read(query.gauge, query.over)
        if query.needs_cycle:
            _check_cycle(query, self.task.process, self.read(Gauge("failures"), "mean"))
        if not self.times and any(entry != entry for entry in value.value[0] if isinstance(entry, float | Wide)):
            if query.over != "point" or self.task.process.is_homogeneous:
                raise NoAnswer(f"{query.name} is too large for the floats of this machine")
            other = f"mean-reward:{query.gauge.reward}" if query.gauge.reward else _AVERAGED.get(query.gauge.kind)
            hint = (
                f"its long-run average has one: ask for {other}"
                if other and (query.gauge.reward or query.gauge.states is DOWN or query.gauge.kind == "failures")
                else None
            )
            hint = hint or "for its long-run average, give the states a reward of 1 and ask for mean-reward"
            cause = "events" if self.task.process.chain.system.events else "rates"
            raise NoAnswer(f"{query.name} keeps changing with the periodic {cause}, so it has no limit", hint=hint)
        if query.per is not None:
            divisor = self.read(query.per, query.over)
            if _is_zero(divisor).any():
                return self._final_hazard(query), None
            value = value / divisor
        if query.needs_goal and not _is_zero(self.read(Gauge("unreached"), "mean")).all():
            value = Inexact(np.full_like(value.value, math.inf), None if value.error is None else 0 * value.error)
        return value, self.read(query.complement, query.over) if query.complement else None

    def _final_hazard(self, query: Query) -> Inexact:
        process = self.task.process
        if self.times or not len(process.origin):
            raise NoAnswer(f"{query.name} has no value where failure is certain")
        if not process.is_homogeneous or self.task.in_balls or process.size > SMALL // 4:
            hint = "ask for it at a late time, or for mttf"
            raise NoAnswer(
                f"the limit of {query.name} is known only for small chains with constant rates, uncertified", hint=hint
            )
        rate = np.array([[slowest_decay(process.regimes[0].flow, self.task.rates(), Balancer("auto", 1))]], dtype=Wide)
        return Inexact(rate, rate * EPS * 100 * process.size)


def _is_zero(reading: Inexact) -> np.ndarray:
    return ~is_nonzero(reading.value) & (True if reading.error is None else reading.error == 0)


def _check_cycle(query: Query, process: Process, failures: Inexact) -> None:
    graph = adjacency([edges for regime in process.regimes[-1:] for edges in (regime.flow, *regime.jumps)])
    everything = adjacency([edges for regime in process.regimes for edges in (regime.flow, *regime.jumps)])
    _, classes = closed_classes(graph, np.flatnonzero(reachable(everything, process.initial.states)))
    if _is_zero(failures).any():
        hint = "for the time to the first failure, ask for mttf"
        raise NoAnswer(
            f"{query.name} needs a system that fails and recovers for ever, and this one does not", hint=hint
        )
    if len(classes) > 1:
        raise NoAnswer(f"{query.name} needs one closed class of states, and this chain can end in {len(classes)}")


def quantities(chain: Chain, valuation: Valuation, asked: Sequence[Asked], rtol: float, method: str) -> list[Quantity]:
    groups: dict[object, list[int]] = {}
    for index, (query, _) in enumerate(asked):
        groups.setdefault((query.view, query.gauge.kind == "each"), []).append(index)
    found: dict[int, Quantity] = {}
    for members in groups.values():
        view = asked[members[0]][0].view
        process = process_for(chain, view, valuation)
        blank = Task(process, valuation, None, stretches(chain, view, valuation)[1], False, rtol, method)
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
            if query.gauge.kind == "each":
                value = _for_all_states(value, process)
            complement = stack([part[1] for part in parts if part[1]])[chosen] if query.complement else None
            found[index] = Quantity(value, complement, [used[-(row < 0)].readings.method for row in chosen])
    return [found[index] for index in range(len(asked))]


def _for_all_states(value: Inexact, process: Process) -> Inexact:
    def widen(table: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(table), process.chain.size), dtype=table.dtype)
        wide[:, process.origin] = table
        return wide

    return Inexact(widen(value.value), None if value.error is None else widen(value.error))
