"""Values at a time, and their integrals, of a chain with delays.

Method: the Fourier series of the damped solution (Abate and Whitt, Queueing Syst. 10, 1992), with a smooth filter.
Terms are added until they resolve the kinks nearby and every oscillation that is still alive; at a kink itself the
sums are extrapolated. Jumps are taken out beforehand. A small value gets a contour through its own saddle point.
Accuracy: the error is the change with half the terms, plus that with another damping, plus the rounding.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.special import erfc

from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Number
from markovrel.model.questions.estimate import EPS, Estimate, Wide, stack, with_error
from markovrel.model.questions.query import Time
from markovrel.model.schedule import common_multiple
from markovrel.solvers.renewal.periods import Period, earliest_ends, periods_of
from markovrel.solvers.renewal.transform import FixedJumps, RenewalEquations
from markovrel.solvers.task import SolverResult, SolverTask
from markovrel.support.diagnostics import Declined

_FIRST_TERMS, _MOST_TERMS, _MOST_WORK = 512, 1 << 18, 2e8
_MOST_PERIODS, _MOST_SADDLES = 300, 8
_SPAN = 3  # of the times that share a series, and of its period beside the last of them
_DAMPINGS = (29, 23)  # over one period


class _Inversion:
    """For some times that lie close together. The columns are followed by their integrals."""

    def __init__(self, equations: RenewalEquations, jumps: FixedJumps, times: Sequence[Number], rtol: float) -> None:
        self._equations, self._rtol, self.times = equations, rtol, np.array(times, dtype=float)
        self._period, self._until = _SPAN * self.times[-1], 1.5 * self.times[-1]
        near = [i for i, time in enumerate(jumps.times) if times[0] / 2 <= time <= self._until]
        self._jump_times = np.array([jumps.times[i] for i in near], dtype=float)
        self._impulses, self._steps = jumps.impulses[near], np.hstack([jumps.steps[near], jumps.impulses[near]])
        passed = np.array([[jumps.times[i] < time for i in near] for time in times], dtype=float)
        self._stepped = passed.reshape(len(times), len(near)) @ self._steps
        corners = [x for period in equations.periods for timer in period.timers for x in timer.corners if x]
        spacing = 1 / common_multiple([1 / Fraction(corner) for corner in corners]) if corners else Fraction(0)
        self._kink_terms = np.array(
            [24 * self._period / spacing if corners and not t % spacing else math.inf for t in times]
        )
        work = sum(16 * kernel.panels + len(kernel.period.targets) ** 2 + 10 for kernel in equations.kernels)
        self._most = max(
            2 * _FIRST_TERMS, min(_MOST_TERMS, _MOST_WORK / (work + len(equations.periods) ** 2 + len(near)))
        )
        self._is_unresolved = np.zeros((len(times), 2 * equations.width), dtype=bool)  # even with the most terms
        unit = 2 * math.pi / self._period
        self._least = max(_FIRST_TERMS, 4 * equations.lasting_frequency(self.times[0], 32 * unit) / unit)
        if self._least > self._most:
            raise Declined("the model's delays keep it oscillating for too many rounds")

    def _transforms(self, s: np.ndarray, only: int | None) -> np.ndarray:
        found = (self._equations if only is None else self._equations.with_tails).solve(s, self._until, only)[0]
        with np.errstate(all="ignore"):
            found = np.vstack([found, found / s])
            for first in range(0, len(self._jump_times), 50):
                rows = slice(first, first + 50)
                shifts = np.exp(-self._jump_times[rows, None] * s)
                found -= self._steps[rows].T @ ((shifts - np.exp(-2 * self.times[-1] * s)) / s)
                found[: len(found) // 2] -= self._impulses[rows].T @ shifts
        return found.T

    def _sums(self, terms: np.ndarray, damping: float, rows: np.ndarray) -> np.ndarray:
        """With all, half and a quarter of the terms; and the rounding."""
        orders, found = np.arange(len(terms)), []
        filters = [erfc(11 * (orders * share / len(terms) - 0.5)) * np.where(orders, 1, 0.5) for share in (1, 2, 4)]
        weighted = np.hstack([terms * own[:, None] for own in filters])
        for part in np.array_split(rows, 1 + len(rows) * len(terms) // 2_000_000):
            turns = (np.outer(self.times[part] / Wide(self._period), orders) % 1).astype(float)
            found.append((np.exp(2j * math.pi * turns) @ weighted).real)
        sums = np.vstack(found).reshape(len(rows), 3, -1).swapaxes(0, 1)
        sizes = np.abs(terms) * filters[0][:, None]
        noise = EPS * (20 * sizes.sum(axis=0) + np.hypot.reduce(sizes * orders[:, None], axis=0))
        scale = np.exp(damping * self.times[rows])[:, None] / self._period
        return np.array([*(sums * scale + self._stepped[rows]), noise * scale + 4 * EPS * np.abs(self._stepped[rows])])

    def _along(self, damping: float, wanted: np.ndarray, only: int | None) -> np.ndarray:
        """Values and errors from one contour."""
        found, rows = (
            np.array([np.zeros(wanted.shape), np.full(wanted.shape, math.inf)]),
            np.flatnonzero(wanted.any(axis=1)),
        )
        terms, count, is_open = np.zeros((0, wanted.shape[1])), int(self._least), wanted[rows]
        while len(rows) and count > len(terms):
            s = damping + 2j * math.pi * np.arange(len(terms), count) / self._period
            terms = np.vstack([terms, self._transforms(s, only)])
            with np.errstate(all="ignore"):
                full, half, quarter, noise = self._sums(terms, damping, rows)
                gap, kinked = 2 * np.abs(full - half), np.abs(2 * full - 3 * half + quarter)
                is_kink = (self._kink_terms[rows, None] <= count / 4) & (kinked < gap)
                value, gap = np.where(is_kink, 2 * full - half, full), np.where(is_kink, kinked, gap)
                found[:, rows] = value, gap + noise
                is_open = wanted[rows] & (gap > np.maximum(self._rtol / 4 * np.abs(value), 8 * noise))
            rows, count = rows[is_open.any(axis=1)], min(2 * count, int(self._most))
        self._is_unresolved[rows] |= is_open[is_open.any(axis=1)]
        return found

    def _around(self, saddle: float, wanted: np.ndarray, only: int | None = None) -> np.ndarray:
        first, peaks = self._along(saddle + _DAMPINGS[0] / self._period, wanted, only), self._equations.peaks
        aliasing = 2 * math.exp(-_DAMPINGS[0]) * np.append(peaks, 2 * peaks * self._period)
        with np.errstate(invalid="ignore"):
            is_open = wanted & (~(aliasing < self._rtol / 100 * first[0]) | (only is not None))
            second = self._along(saddle + _DAMPINGS[1] / self._period, is_open, only)
            first[1] += np.where(
                is_open, np.abs(first[0] - second[0]) / 10, aliasing
            )  # the second has e⁶ times as much
        return np.where(np.isfinite(first).all(axis=0), first, np.reshape([0, math.inf], (2, 1, 1)))

    def _saddle(self, time: float, column: int) -> float:
        width = self._equations.width
        s = np.concatenate([np.geomspace(600, 2, 40), np.arange(1, -600 if column < width else 0, -3.0)]) / time
        values, is_valid = self._equations.with_tails.solve(s.astype(complex), self._until, column % width)
        with np.errstate(all="ignore"):
            heights = np.log(values[column % width].real / (1 if column < width else s)) + s * time
        is_usable = np.logical_and.accumulate(is_valid) & np.isfinite(heights)
        return float(s[np.argmin(np.where(is_usable, heights, math.inf))])

    def values(self, wanted: np.ndarray) -> np.ndarray:
        found = self._around(0, wanted)
        is_unresolved = self._is_unresolved.copy()
        for column in np.flatnonzero(wanted.any(axis=0)).tolist():
            is_tried = ~wanted[:, column] | (
                is_unresolved[:, column] & (found[1, :, column] < found[0, :, column] / 100)
            )
            for _ in range(_MOST_SADDLES):
                value, error = found[..., column]
                if not (is_short := ~is_tried & (error > self._rtol / 2 * np.abs(value) + 1e-300)).any():
                    break
                row = int(np.argmax(is_short))
                saddle, is_tried[row] = self._saddle(self.times[row], column), True
                if abs(saddle) * self.times[row] > 3:
                    again = np.outer(is_short, np.arange(wanted.shape[1]) == column)
                    other = self._around(saddle, again, column % self._equations.width)[..., column]
                    other[1] += np.abs(other[0]) * self._equations.with_tails.error
                    found[..., column] = np.where(other[1] < error, other, found[..., column])
        return np.where(wanted, found, 0)


def renewal_transient(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    """``times`` must be finite, distinct and rising. At a jump, the value is that just before it.

    A clock that cannot have fired yet is left out, and with it the kinks that lie just ahead.
    """
    ends = earliest_ends(task)
    runs = itertools.groupby(
        times, lambda time: {place for place, end in ends.items() if end and end >= exact_value(time)}
    )
    found = stack([_values(task, list(run), *periods_of(task, ignored)) for ignored, run in runs])
    point, integral = (found[:, half] for half in np.split(np.arange(found.value.shape[1]), 2))
    return SolverResult("renewal equations", point, integral if task.integrate else None)


def _values(task: SolverTask, times: Sequence[Time], periods: Sequence[Period], start: np.ndarray) -> Estimate:
    if len(periods) > _MOST_PERIODS:
        raise Declined("the model's chain is too large for the renewal equations")
    later = [exact_value(time) for time in times if time > 0]
    equations = RenewalEquations(periods, start, float(min(later, default=1)), float(max(later, default=1)))
    width, jumps, (onsets, ends), blocks = equations.width, equations.jumps(), equations.support(), []
    if len(later) < len(times):
        levels = [
            (own.outputs(np.zeros(1)) if own.timers else own.running)[0, len(own.targets) : -1] for own in periods
        ]
        opening = np.append(start @ levels, np.zeros(width))
        for period in itertools.compress(periods, start):  # a density may have no bound as its clock starts
            for timer, weights in zip(period.timers, period.firing):
                with np.errstate(all="ignore"):
                    if timer.law is not None and timer.law.pdf(0) == math.inf:
                        opening[:width][weights[0, len(period.targets) : -1] > 0] = math.inf
        blocks.append(np.array([[opening], [np.zeros(2 * width)]]))
    while later:
        count = bisect.bisect_right(later, _SPAN * later[0])
        close, later = later[:count], later[count:]
        wanted = [
            [first < time <= last for first, last in zip(onsets, ends)] + [task.integrate and x < time for x in onsets]
            for time in close
        ]
        blocks.append(_Inversion(equations, jumps, close, task.rtol).values(np.array(wanted)))
        blocks[-1][1] += 1e-305 * np.array(wanted)
    values, errors = np.concatenate(blocks, axis=1)
    return with_error(np.maximum(values, 0), equations.error, errors)
