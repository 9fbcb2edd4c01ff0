"""The transient distribution of a chain that is large and stiff at once, and its integral over time.

Method: implicit Euler steps with a correction of high order, a rational approximation of the exponential with one
repeated pole (compare van den Eshof and Hochbruck, SIAM J. Sci. Comput. 27(4), 2006).
With Z = σ(σ − Q)⁻¹, N steps of implicit Euler give Zᴺ, and exp(tQ) = Zᴺ ψ(Z) for
ψ(z) = exp(σt(1 − 1/z)) / zᴺ. A short Taylor series of ψ about 1 is enough, since Zᴺ removes whatever
is far from 1.
Accuracy: Z is applied without subtracting, so rare states keep their relative accuracy. The last terms of the
series give the estimate of the error.
"""

from collections.abc import Iterator

import numpy as np

from markovrel.model.answer import Method
from markovrel.model.chain import Edges
from markovrel.solvers.estimate import Estimate, Wide, stack, with_error
from markovrel.solvers.steady_state.dissection import Ordering
from markovrel.solvers.steady_state.sparse_elimination import Factors
from markovrel.solvers.task import SolverResult, is_accurate, observe, peaks
from markovrel.support import progress

_ORDER = 24
_SMOOTHING = 40  # steps taken after the series, to damp its rounding errors
_FEWEST_STEPS = 96
_WINDOW = 8  # times this many steps apart share their differences
SOLVES = 250  # about how many one time takes
_SCALE = 2.0**200  # on every vector, so that what the solves drop as 0 lies far below the least answer


def _series(scaled_time: float, steps: int) -> np.ndarray:
    """The Taylor coefficients of ψ about 1, from those of its logarithm."""
    orders = np.arange(1, _ORDER + 1, dtype=Wide)
    slopes = (-1) ** (orders + 1) * (scaled_time * orders - steps)
    series = np.ones(_ORDER + 1, dtype=Wide)
    for k in range(1, _ORDER + 1):
        series[k] = slopes[:k] @ series[:k][::-1] / k
    return series.astype(float)


class Implicit:
    def __init__(self, edges: Edges, values: np.ndarray, ordering: Ordering) -> None:
        self._given, self._order = (edges, values, ordering), ordering.order
        self._factored: tuple[float, Factors] | None = None

    def _factors(self, shortest: float, longest: float, fewest: int) -> tuple[float, Factors]:
        shift = self._factored[0] if self._factored else 0.0
        if self._factored is None or not fewest <= shift * shortest <= shift * longest <= 8 * fewest:
            self._factored = None  # free the old factors first
            shift = 1.0001 * fewest / shortest
            self._factored = shift, Factors(*self._given, shift)
        return self._factored

    def _readings(
        self, start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, fewest: int
    ) -> Iterator[tuple[Estimate, Estimate]]:
        """For rising times that one factorisation can serve."""
        shift, factors = self._factors(times[0], times[-1], fewest)

        def forward(vector: np.ndarray, count: int) -> Iterator[np.ndarray]:
            for _ in range(count):
                progress.report("implicit steps", taken, shift * times[-1])
                vector = shift * factors.solve_left(vector)
                yield vector

        def smoothed(vector: np.ndarray) -> np.ndarray:
            return [*forward(vector, _SMOOTHING)][-1]

        ahead, passed = None, None  # the weights after the smoothing steps, and their sum over those steps
        if weights is not None:
            ahead, passed = weights.copy(), np.zeros_like(weights)
            for _ in range(_SMOOTHING):
                ahead = shift * np.column_stack([factors.solve_right(column) for column in ahead.T])
                passed += ahead
        vector, total, taken, differences = start, np.zeros_like(start), 0, np.zeros(0)
        for time in times:
            if not taken or shift * time > taken + _SMOOTHING + _WINDOW / 2:
                more = round(shift * time) + (_WINDOW // 2 - 1) * (len(times) > 1) - _SMOOTHING - taken
                for vector in forward(vector, more):  # noqa: B020
                    total, taken = total + vector, taken + 1
                rows, difference = [observe(vector, ahead)], vector
                for _ in range(_ORDER):
                    difference = shift * factors.solve_left(difference) - difference
                    rows.append(observe(difference, ahead))
                differences = np.array(rows)
            series = _series(shift * time, taken + _SMOOTHING)
            terms = [series[:, None] * differences, series[1:, None] * (differences[:-1] + differences[1:])]
            sums = [part[begin:end].sum(axis=0) for part in terms for begin, end in ((0, None), (-4, -2), (-2, None))]
            if weights is None:
                sums = [smoothed(part) for part in sums]
                so_far = total + sum(forward(vector, _SMOOTHING))
            else:
                so_far = total @ weights + vector @ passed
            relative, floor = factors.rounding(taken + 100), 1e-280 * peaks(weights)
            point = with_error(sums[0], relative, 2 * (abs(sums[1]) + abs(sums[2])) + floor)
            rest = 2 * (abs(sums[4]) + abs(sums[5])) / shift + floor * time
            yield (
                point.scaled(1 / Wide(_SCALE)),
                with_error((so_far + sums[3]) / shift, relative, rest).scaled(1 / Wide(_SCALE)),
            )

    def transient(
        self,
        start: np.ndarray,
        times: np.ndarray,
        weights: np.ndarray | None,
        integrate: bool,
        rtol: float,
        most_steps: float,
    ) -> SolverResult:
        """``times`` must rise. Without weights, the error is judged on the whole distribution.

        The steps are made four times as many while that is needed, up to ``most_steps``.
        """
        start, weights = start[self._order].astype(float) * _SCALE, None if weights is None else weights[self._order]
        found: list[tuple[Estimate, Estimate]] = []
        while len(found) < len(times):
            group = times[len(found) :]
            group = group[group <= 7.9 * group[0]]
            for fewest in (_FEWEST_STEPS, 4 * _FEWEST_STEPS, 16 * _FEWEST_STEPS, 64 * _FEWEST_STEPS):
                rows = list(self._readings(start, group, weights, fewest))
                if 4 * fewest > most_steps or all(is_accurate(*row, integrate, rtol, weights) for row in rows):
                    break
            found += rows
        point, integral = stack([row[0] for row in found]), stack([row[1] for row in found])
        if weights is None:
            back = np.argsort(self._order)
            point, integral = point[:, back], integral[:, back]
        return SolverResult(Method.IMPLICIT, point, integral)
