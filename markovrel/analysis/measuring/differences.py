"""A question that begins at a later time S, for a back end that can only start at 0.

The readings at S are subtracted from the later ones. That loses digits where the two are close, and the error says so.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from markovrel.analysis.measuring.readings import ReadingRequest, Readings, is_zero, time_averages
from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import FALSE, ZERO, Number
from markovrel.model.questions.estimate import Estimate
from markovrel.model.questions.observables import REACHED, SURVIVING, Observable
from markovrel.model.questions.query import Over, Query
from markovrel.support.diagnostics import Declined, NoAnswer, Obstacle
from markovrel.support.options import flag


def certain_by(since: Number) -> NoAnswer:
    return NoAnswer(f"no run lasts until t = {show(since)}, so nothing can be asked of those that do")


class DifferenceReadings(Readings):
    def __init__(self, request: ReadingRequest, read: Callable[[ReadingRequest], Readings]) -> None:
        if request.absorbing_sets.discount is not ZERO:
            message = f"a present value takes {flag('--since')} only on one chain without delays"
            raise Declined(message, obstacle=Obstacle.COUPLING)
        self._has_goal = request.absorbing_sets.goal is not FALSE
        observables = (*request.observables, *((SURVIVING, REACHED) if self._has_goal else ()))
        whole = replace(request, observables=tuple(dict.fromkeys(observables)), since=0)
        has_total = Over.INTEGRAL in request.overs or (Over.MEAN in request.overs and bool(request.times))
        overs = frozenset({Over.POINT, Over.INTEGRAL} if has_total else {Over.POINT})
        self._before = read(replace(whole, overs=overs, times=[request.since]))
        self._after = read(replace(whole, overs=overs) if request.times else whole)
        self.system = self._after.system
        self.provenance = self._after.provenance
        self.times = request.elapsed
        if self._has_goal and is_zero(self._before.read(SURVIVING, Over.POINT)).any():
            raise certain_by(request.since)

    def read(self, observable: Observable, over: Over) -> Estimate:
        if over == Over.MEAN and self.times:
            return time_averages(self.times, self.read(observable, Over.POINT), self.read(observable, Over.INTEGRAL))
        reading = self._after.read(observable, over)
        survival = self._before.read(SURVIVING, Over.POINT) if self._has_goal else None
        if over == Over.INTEGRAL:
            reading = self._zero_at_start(reading - self._before.read(observable, over))
        elif observable == REACHED and survival is not None:
            # Of the probabilities of failure and of survival, the smaller ones have the smaller errors.
            if float(survival.value[0, 0]) < 0.5:
                reading = self._zero_at_start(survival - self._after.read(SURVIVING, over))
            else:
                reading = self._zero_at_start(reading - self._before.read(REACHED, Over.POINT))
        return reading if survival is None else reading / survival

    def _zero_at_start(self, difference: Estimate) -> Estimate:
        if not self.times or self.times[0]:
            return difference
        is_later = np.arange(len(self.times))[:, None] > 0
        error = None if difference.error is None else np.where(is_later, difference.error, 0)
        return Estimate(np.where(is_later, difference.value, 0), error)

    def closed_class_count(self) -> int:
        return self._after.closed_class_count()

    def life_moment(self, query: Query, mean: Estimate) -> Estimate:
        message = f"{query.name} takes {flag('--since')} only on one chain with constant rates"
        raise Declined(message, obstacle=Obstacle.COUPLING)

    def final_hazard(self, query: Query) -> Estimate:
        return self._after.final_hazard(query)
