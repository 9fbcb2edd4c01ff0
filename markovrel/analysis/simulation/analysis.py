"""Answers by simulation."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from markovrel.analysis.asking.conditions import find_states
from markovrel.analysis.instance import Instance
from markovrel.analysis.measuring.combinations import compound_answer
from markovrel.analysis.measuring.interface import Analysis
from markovrel.analysis.simulation.batches import Interrupted, compile_runs
from markovrel.analysis.simulation.designs import RunDesign, at_times, fixed_flow, in_the_long_run
from markovrel.analysis.simulation.preparation import Setup
from markovrel.analysis.simulation.statistics import CONFIDENCE
from markovrel.model.questions.answer import Answer, Basis, Method, Options, Provenance, Sampling
from markovrel.model.questions.estimate import Estimate
from markovrel.model.questions.observables import EACH_STATE, REACHED, InStates
from markovrel.model.questions.query import Combination, Crossing, Over, Query, Question, Read, Time, question_at
from markovrel.model.valuation import Valuation
from markovrel.statespace.graph_checks import GraphChecks
from markovrel.support.diagnostics import Declined, Diagnostic, InputError, LimitError
from markovrel.support.limits import MAX_SIMULATED_STATES

DEFAULT_SAMPLING_RTOL = 0.01
_SAMPLED = Provenance(Method.SIMULATION, Basis.SAMPLED)
_BAND = 4  # times within this factor share their runs
_ROUNDING = 1e-12


class SimulationAnalysis(Analysis):
    def __init__(self, instance: Instance) -> None:
        self._instance = instance

    @property
    def size(self) -> int:
        return 0

    def warnings(self, valuation: Valuation) -> list[Diagnostic]:
        """Named states are listed anyway, so their graph is checked. Rules are not explored for this."""
        instance = self._instance
        return [] if instance.system.variables else GraphChecks(instance.chain(), valuation).warnings()

    def _state_by_state(self, query: Query) -> list[Query]:
        """A simulation follows one quantity, so a question about every state becomes one for each."""
        if query.observable != EACH_STATE:
            return [query]
        names = self._instance.listable_chain("listing every probability").names
        if len(names) > MAX_SIMULATED_STATES:
            message = f"simulation lists every probability of up to {MAX_SIMULATED_STATES} states, not {len(names):,}"
            raise LimitError(message, hint="ask for that of a set of states")
        return [Read(f"probability:{name}", InStates(find_states(self._instance, name))) for name in names]

    def answers(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[Answer]:
        if options.certify:
            raise InputError("a simulated answer cannot be certified")
        questions = [Question(single, times) for query, times in questions for single in self._state_by_state(query)]
        compile_runs()
        deadline = time.monotonic() + options.timeout
        found = []
        for index, question in enumerate(questions):
            now = time.monotonic()
            own = _Simulation(valuation, options, now + (deadline - now) / (len(questions) - index))
            found.append(own.answer(question))
        return found


class _Simulation:
    def __init__(self, valuation: Valuation, options: Options, deadline: float) -> None:
        self._valuation, self._deadline, self._samples = valuation, deadline, 0
        self._options = replace(options, rtol=options.rtol or DEFAULT_SAMPLING_RTOL)
        self._rtol, self._experiments = options.rtol or DEFAULT_SAMPLING_RTOL, 0

    def answer(self, question: Question) -> Answer:
        query, times = question
        if isinstance(query, Combination):
            operands = [self.answer(question_at(part, times)) for part in query.operands]
            return replace(
                compound_answer(query, times, operands, self._valuation, self._options), sampling=self._drawn
            )
        if isinstance(query, Crossing):
            return self._answer(query, [], *self._mission_time(query), None, [_SAMPLED])
        bands: list[list[Time]] = []
        for instant in sorted(set(times), reverse=True):
            if bands and _BAND * instant > bands[-1][0] and bands[-1][0] < math.inf:
                bands[-1].append(instant)
            else:
                bands.append([instant])
        rows: dict[Time, tuple[Any, ...]] = {}
        for index, band in enumerate(bands):
            now = time.monotonic()
            found, others, method = self._interval(
                query, band[::-1], now + (self._deadline - now) / (len(bands) - index)
            )
            rows |= {instant: (*row, method) for instant, *row in zip(band[::-1], *found, others)}
        values, errors, complements, methods = zip(*(rows[instant] for instant in times))
        is_probability = query.complement is not None
        return self._answer(query, times, values, errors, complements if is_probability else None, methods)

    @property
    def _drawn(self) -> Sampling:
        return Sampling(CONFIDENCE, self._samples, self._options.seed)

    def _answer(
        self,
        query: Query,
        times: Sequence[Time],
        found: Sequence[float],
        widths: Sequence[float],
        complements: Sequence[float] | None,
        methods: Sequence[Provenance],
    ) -> Answer:
        values, errors, nothing = np.array(found), np.array(widths), np.full(len(found), np.nan)
        reached = np.isfinite(errors) & (errors <= self._rtol * np.abs(values))
        others = (nothing, nothing) if complements is None else (np.clip(complements, 0, 1), errors)
        return Answer(
            query,
            times if query.takes_time else None,
            values if complements is None else np.clip(values, 0, 1),
            errors,
            reached,
            list(methods),
            self._rtol,
            nothing,
            nothing,
            *others,
            sampling=self._drawn,
        )

    def _interval(
        self,
        query: Query,
        times: Sequence[Time],
        deadline: float,
        shortfall: Callable[[Estimate], float] | None = None,
    ) -> tuple[Estimate, np.ndarray, Provenance]:
        """At rising times, or in the long run. With one minus the values, and the method."""
        self._experiments += 1
        seed, readings = (int(self._options.seed), self._experiments), [float(instant) for instant in times]

        def setup_at(own: Sequence[float]) -> Setup:
            return Setup(self._valuation, query, own, seed, deadline)

        try:
            if readings[0] == math.inf:
                design = in_the_long_run(query, setup_at, ages=self._valuation.system.ages)
            else:
                design = at_times(setup_at(readings))
        except Interrupted:
            design = RunDesign(None, np.full(len(times), np.nan))
        whole = np.array(readings) if query.over == Over.INTEGRAL else 1
        is_known = ~np.isnan(design.known)

        def completed(found: Estimate | None) -> Estimate:
            value, error = found or (np.zeros(len(times)), np.inf)
            is_whole = (design.known == np.round(design.known)) & is_known
            rounding = np.where(is_whole, 0, _ROUNDING * np.abs(design.known))
            return Estimate(np.where(is_known, design.known, value), np.where(is_known, rounding, error))

        def turned(found: Estimate) -> Estimate:
            return Estimate(whole - found.value, found.error) if design.is_opposite else found

        def too_wide(found: Estimate) -> float:
            with np.errstate(all="ignore"):
                return np.where(found.error == 0, 0, found.error / np.abs(found.value)).max() / self._rtol

        found = None
        if design.experiment is not None:
            found, count = design.experiment.result(
                lambda own: (shortfall or too_wide)(turned(completed(own))), deadline, self._options.map_batches
            )
            self._samples += count
            if design.experiment.is_spoilt and readings[0] < math.inf:
                raise fixed_flow(query)
            if design.experiment.is_spoilt:
                message = "a rare run never fails, or stays in one state for ever"
                raise Declined(f"the limit of {query.name} cannot be simulated: {message}", hint="ask at a late time")
        if design.assumption:
            self._options.record(query.name, "simulation (estimate)", f"it assumes that {design.assumption}")
        own = completed(found)
        own = replace(own, value=np.where(np.isinf(own.error), np.nan_to_num(own.value, posinf=0), own.value))
        method = _SAMPLED.assuming(design.assumption) if design.assumption else _SAMPLED
        return turned(own), own.value if design.is_opposite else 1 - own.value, method

    def _mission_time(self, query: Crossing) -> tuple[list[float], list[float]]:
        """The times at which the interval of the unreliability lies wholly below the level, and wholly above it."""
        curve, level = replace(query.plain_reading(), observable=REACHED), float(1 - query.level)

        def sides(found: Estimate) -> tuple[np.ndarray, np.ndarray]:
            return found.value + found.error < level, found.value - found.error >= level

        def is_past(instant: float) -> bool | None:
            """None where it is close, or the time is up."""

            def undecided(found: Estimate) -> float:
                is_blank = np.isinf(found.error[0]) and found.value[0] == 0
                return (
                    0 if is_blank else found.error[0] / max(abs(found.value[0] - level), 0.05 * min(level, 1 - level))
                )

            found = self._interval(curve, [instant], self._deadline, undecided)[0]
            below, above = sides(found)
            return bool(above[0]) if above[0] or below[0] or found.value[0] == 0 else None

        if is_past(0):
            return [0.0], [0.0]
        low, high, instant, stride = 0.0, math.inf, 1.0, 4.0
        while high > 1.5 * low and 1e-100 < instant < 1e100 and time.monotonic() < self._deadline:
            if (past := is_past(instant)) is None:
                low, high = max(low, instant / 1.5), min(high, instant * 1.5)
                break
            low, high = (low, instant) if past else (instant, high)
            instant = low * stride if high == math.inf else math.sqrt(low * high) or high / stride
        while 0 < low < high < math.inf and time.monotonic() < self._deadline:
            # Fresh runs judge both ends, since the search may have erred.
            margin = math.sqrt(high / low)
            low, high = low / margin, high * margin
            grid = np.geomspace(low, high, min(400, math.ceil(4 * math.log(high / low) / self._rtol) + 1))

            def bracket(found: Estimate, grid: np.ndarray = grid) -> tuple[float, float]:
                below, above = sides(found)
                return grid[below].max(initial=0), grid[above].min(initial=math.inf)

            def too_wide(found: Estimate, grid: np.ndarray = grid) -> float:
                (first, last), (below, above) = bracket(found), sides(found)
                if above[0] or below[-1] or found.error.max() < self._rtol * min(level, 1 - level) / 100:
                    return 0
                return (1 - first / last) / max(2 * self._rtol * first / last, 3 * (grid[1] / grid[0] - 1))

            first, last = bracket(self._interval(curve, grid.tolist(), self._deadline, too_wide)[0])
            is_narrow = last - first <= self._rtol * (last + first) < math.inf
            if is_narrow or (first and last < math.inf and time.monotonic() > self._deadline):
                return [(first + last) / 2], [(last - first) / 2]
            low, high = first or low / 2, last if last < math.inf else high * 2
        return [low], [math.inf]
