"""The transient solution of a Markov regenerative process and its integral, by numerical Laplace inversion.

Method: the Fourier series of the damped solution (Abate and Whitt, Queueing Syst. 10, 1992), with a smooth filter.
Terms are added until they resolve the kinks nearby and every oscillation that is still alive. At a kink itself the sums
are extrapolated. Jumps are taken out beforehand. A small value gets a contour through its own saddle point.

Accuracy: the error is the change with half the terms, plus the change with another damping, plus the rounding.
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
from markovrel.solvers.renewal.periods import SubordinatedChain, earliest_ends, subordinated_chains
from markovrel.solvers.renewal.transform import FixedJumps, RenewalEquations
from markovrel.solvers.task import SolverResult, SolverTask
from markovrel.support.diagnostics import Declined

# The limits, the span and the dampings are empirical.
_FIRST_TERMS = 512  # terms of the series in the first attempt; each further attempt doubles them
_MOST_TERMS = 1 << 18  # the limit on the terms of one series
_MOST_WORK = 2e8  # the limit on the terms times the operations for each
_MOST_REGENERATION_STATES = 300  # a larger system is declined
_MOST_SADDLES = 8  # further contours for one column
_SPAN = 3  # the greatest ratio of times that share a series, and the ratio of its period to the last of them
_DAMPINGS = (29, 23)  # the damping times the series' period, for two contours; the aliasing error is about exp(−this)
_FILTER_STEEPNESS = 11  # erfc(11/2) is 7e-15, so the filter is flat at both ends to about the rounding


class _Inversion:
    """The Laplace inversion for a group of times that lie within a factor ``_SPAN`` of each other.

    Results are arrays indexed by [value or error, time, column]. The reward columns are followed by their integrals.
    ``wanted`` marks the pairs of time and column to compute.
    """

    def __init__(self, equations: RenewalEquations, jumps: FixedJumps, times: Sequence[Number], rtol: float) -> None:
        self._equations = equations
        self._rtol = rtol
        self.times = np.array(times, dtype=float)
        self._period = _SPAN * self.times[-1]
        self._until = 1.5 * self.times[-1]
        near = [i for i, time in enumerate(jumps.times) if times[0] / 2 <= time <= self._until]
        self._jump_times = np.array([jumps.times[i] for i in near], dtype=float)
        self._impulses = jumps.impulses[near]
        self._steps = np.hstack([jumps.steps[near], jumps.impulses[near]])
        passed = np.array([[jumps.times[i] < time for i in near] for time in times], dtype=float)
        self._stepped = passed.reshape(len(times), len(near)) @ self._steps
        corners = [x for period in equations.periods for timer in period.timers for x in timer.corners if x]
        spacing = 1 / common_multiple([1 / Fraction(corner) for corner in corners]) if corners else Fraction(0)
        # Kinks lie on a lattice with this spacing. At a time on it, extrapolation needs this many terms to be valid.
        self._kink_terms = np.array(
            [24 * self._period / spacing if corners and not t % spacing else math.inf for t in times]
        )
        work = sum(16 * kernel.panels + len(kernel.period.targets) ** 2 + 10 for kernel in equations.kernels)
        self._most_terms = max(
            2 * _FIRST_TERMS, min(_MOST_TERMS, _MOST_WORK / (work + len(equations.periods) ** 2 + len(near)))
        )
        self._is_unresolved = np.zeros((len(times), 2 * equations.width), dtype=bool)  # even with the most terms
        unit = 2 * math.pi / self._period
        self._fewest_terms = max(_FIRST_TERMS, 4 * equations.lasting_frequency(self.times[0], 32 * unit) / unit)
        if self._fewest_terms > self._most_terms:
            raise Declined("the model's delays keep it oscillating for too many rounds")

    def _transforms(self, s: np.ndarray, only: int | None) -> np.ndarray:
        """Return the transforms of the columns and of their integrals, less those of the known jumps."""
        transforms = (self._equations if only is None else self._equations.with_tails).solve(s, self._until, only)[0]
        with np.errstate(all="ignore"):
            transforms = np.vstack([transforms, transforms / s])
            for first in range(0, len(self._jump_times), 50):
                rows = slice(first, first + 50)
                shifts = np.exp(-self._jump_times[rows, None] * s)
                transforms -= self._steps[rows].T @ ((shifts - np.exp(-2 * self.times[-1] * s)) / s)
                transforms[: len(transforms) // 2] -= self._impulses[rows].T @ shifts
        return transforms.T

    def _sums(self, terms: np.ndarray, damping: float, rows: np.ndarray) -> np.ndarray:
        """Return the filtered Fourier sums with all, half and a quarter of the terms, and a bound on their rounding."""
        orders = np.arange(len(terms))
        blocks = []
        filters = [
            erfc(_FILTER_STEEPNESS * (orders * share / len(terms) - 0.5)) * np.where(orders, 1, 0.5)
            for share in (1, 2, 4)
        ]
        weighted = np.hstack([terms * window[:, None] for window in filters])
        for part in np.array_split(rows, 1 + len(rows) * len(terms) // 2_000_000):
            turns = (np.outer(self.times[part] / Wide(self._period), orders) % 1).astype(float)
            blocks.append((np.exp(2j * math.pi * turns) @ weighted).real)
        sums = np.vstack(blocks).reshape(len(rows), 3, -1).swapaxes(0, 1)
        sizes = np.abs(terms) * filters[0][:, None]
        noise = EPS * (20 * sizes.sum(axis=0) + np.hypot.reduce(sizes * orders[:, None], axis=0))
        scale = np.exp(damping * self.times[rows])[:, None] / self._period
        return np.array([*(sums * scale + self._stepped[rows]), noise * scale + 4 * EPS * np.abs(self._stepped[rows])])

    def _invert_on_contour(self, damping: float, wanted: np.ndarray, only: int | None) -> np.ndarray:
        """Invert along the contour Re s = ``damping``, doubling the terms until the sums converge."""
        results = np.array([np.zeros(wanted.shape), np.full(wanted.shape, math.inf)])
        rows = np.flatnonzero(wanted.any(axis=1))
        terms = np.zeros((0, wanted.shape[1]))
        count = int(self._fewest_terms)
        needs_more_terms = wanted[rows]
        while len(rows) and count > len(terms):
            s = damping + 2j * math.pi * np.arange(len(terms), count) / self._period
            terms = np.vstack([terms, self._transforms(s, only)])
            with np.errstate(all="ignore"):
                full, half, quarter, noise = self._sums(terms, damping, rows)
                gap = 2 * np.abs(full - half)
                kinked = np.abs(2 * full - 3 * half + quarter)
                # At a kink the error falls as 1/n, which Richardson extrapolation removes.
                is_kink = (self._kink_terms[rows, None] <= count / 4) & (kinked < gap)
                value = np.where(is_kink, 2 * full - half, full)
                gap = np.where(is_kink, kinked, gap)
                results[:, rows] = value, gap + noise
                needs_more_terms = wanted[rows] & (gap > np.maximum(self._rtol / 4 * np.abs(value), 8 * noise))
            rows = rows[needs_more_terms.any(axis=1)]
            count = min(2 * count, int(self._most_terms))
        self._is_unresolved[rows] |= needs_more_terms[needs_more_terms.any(axis=1)]
        return results

    def _invert_near(self, saddle: float, wanted: np.ndarray, only: int | None = None) -> np.ndarray:
        """Invert on a contour just right of ``saddle``, and add the aliasing error.

        A second contour estimates that error wherever its simple bound is not small enough.
        """
        first = self._invert_on_contour(saddle + _DAMPINGS[0] / self._period, wanted, only)
        peaks = self._equations.peaks
        aliasing = 2 * math.exp(-_DAMPINGS[0]) * np.append(peaks, 2 * peaks * self._period)
        with np.errstate(invalid="ignore"):
            needs_second_contour = wanted & (~(aliasing < self._rtol / 100 * first[0]) | (only is not None))
            second = self._invert_on_contour(saddle + _DAMPINGS[1] / self._period, needs_second_contour, only)
            # The aliasing error of the second contour is e⁶ times that of the first.
            first[1] += np.where(needs_second_contour, np.abs(first[0] - second[0]) / 10, aliasing)
        return np.where(np.isfinite(first).all(axis=0), first, np.reshape([0, math.inf], (2, 1, 1)))

    def _saddle(self, time: float, column: int) -> float:
        """Return the real s that minimises exp(st) times the column's transform, where the series cancels least."""
        width = self._equations.width
        s = np.concatenate([np.geomspace(600, 2, 40), np.arange(1, -600 if column < width else 0, -3.0)]) / time
        values, is_valid = self._equations.with_tails.solve(s.astype(complex), self._until, column % width)
        with np.errstate(all="ignore"):
            heights = np.log(values[column % width].real / (1 if column < width else s)) + s * time
        is_usable = np.logical_and.accumulate(is_valid) & np.isfinite(heights)
        return float(s[np.argmin(np.where(is_usable, heights, math.inf))])

    def values(self, wanted: np.ndarray) -> np.ndarray:
        """Invert on the usual contour, and then again through a saddle point for each value that is too inaccurate."""
        results = self._invert_near(0, wanted)
        is_unresolved = self._is_unresolved.copy()
        for column in np.flatnonzero(wanted.any(axis=0)).tolist():
            is_tried = ~wanted[:, column] | (
                is_unresolved[:, column] & (results[1, :, column] < results[0, :, column] / 100)
            )
            for _ in range(_MOST_SADDLES):
                value, error = results[..., column]
                if not (is_inaccurate := ~is_tried & (error > self._rtol / 2 * np.abs(value) + 1e-300)).any():
                    break
                row = int(np.argmax(is_inaccurate))
                saddle = self._saddle(self.times[row], column)
                is_tried[row] = True
                if abs(saddle) * self.times[row] > 3:
                    again = np.outer(is_inaccurate, np.arange(wanted.shape[1]) == column)
                    other = self._invert_near(saddle, again, column % self._equations.width)[..., column]
                    other[1] += np.abs(other[0]) * self._equations.with_tails.error
                    results[..., column] = np.where(other[1] < error, other, results[..., column])
        return np.where(wanted, results, 0)


def renewal_transient(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    """Return each column's value and integral at times that are finite, distinct and rising.

    At a jump, the value is that just before it. A clock that cannot have fired yet is left out, and with it the kinks
    that lie just ahead.
    """
    ends = earliest_ends(task)
    runs = itertools.groupby(
        times, lambda time: {place for place, end in ends.items() if end and end >= exact_value(time)}
    )
    table = stack([_values(task, list(run), *subordinated_chains(task, ignored)) for ignored, run in runs])
    point, integral = (table[:, half] for half in np.split(np.arange(table.value.shape[1]), 2))
    return SolverResult("renewal equations", point, integral if task.integrate else None)


def _at_time_zero(periods: Sequence[SubordinatedChain], start: np.ndarray, width: int) -> np.ndarray:
    """Return the values of the columns at t = 0, followed by their integrals, which are 0."""
    levels = []
    for period in periods:
        outputs = period.outputs(np.zeros(1)) if period.timers else period.running
        levels.append(outputs[0, period.reward_outputs])
    values = np.append(start @ levels, np.zeros(width))
    for period in itertools.compress(periods, start):  # a density may have no bound as its clock starts
        for timer, weights in zip(period.timers, period.firing):
            with np.errstate(all="ignore"):
                if timer.law is not None and timer.law.pdf(0) == math.inf:
                    values[:width][weights[0, period.reward_outputs] > 0] = math.inf
    return values


def _values(
    task: SolverTask, times: Sequence[Time], periods: Sequence[SubordinatedChain], start: np.ndarray
) -> Estimate:
    """Return a row for each time, which holds the values of the columns and then their integrals."""
    if len(periods) > _MOST_REGENERATION_STATES:
        raise Declined("the model's chain is too large for the renewal equations")
    later = [exact_value(time) for time in times if time > 0]
    equations = RenewalEquations(periods, start, float(min(later, default=1)), float(max(later, default=1)))
    width = equations.width
    jumps = equations.jumps()
    onsets, ends = equations.support()
    blocks = []
    if len(later) < len(times):
        blocks.append(np.array([[_at_time_zero(periods, start, width)], [np.zeros(2 * width)]]))
    while later:
        count = bisect.bisect_right(later, _SPAN * later[0])
        close = later[:count]
        later = later[count:]
        wanted = [
            [first < time <= last for first, last in zip(onsets, ends)] + [task.integrate and x < time for x in onsets]
            for time in close
        ]
        blocks.append(_Inversion(equations, jumps, close, task.rtol).values(np.array(wanted)))
        blocks[-1][1] += 1e-305 * np.array(wanted)
    values, errors = np.concatenate(blocks, axis=1)
    return with_error(np.maximum(values, 0), equations.error, errors)
