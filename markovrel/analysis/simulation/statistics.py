"""From the scores of independent runs to an estimate with its 99% confidence interval.

The interval is the normal one, with the delta method for ratios, so it is asymptotic. With rare events a few runs may
carry the whole sum, and then it means nothing. So it is given only if the effective sample size, (Σx)² / Σx², is large
enough both for the value and for its variance. Otherwise the error is infinite.
Tails and quantiles of totals come from unweighted runs, and have binomial intervals.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovrel.model.questions.estimate import Estimate

CONFIDENCE = 0.99
_Z = 2.5758293035489004  # the standard normal quantile of 0.995
_UNSEEN = 5.3  # −ln(0.005): an event with a chance of 5.3 / n stays unseen in n runs with the chance 0.005
_ROUNDING = 1e-12  # the relative error allowed for rounding in a run's total
# The least effective sample sizes for an interval to be trusted. Both are empirical.
_FOR_VALUE = 200
_FOR_VARIANCE = 30


def _estimate(means: Any) -> tuple[Any, np.ndarray]:
    """The estimator's value and gradient at the means. One variable gives x, two give x/y, and four give a + r·x/y."""
    if len(means) == 1:
        return means[0], np.ones_like(means)
    x, y, a, r = means if len(means) == 4 else (*means, 0, 1)
    return a + r * x / y, np.array([r / y, -r * x / y / y, np.ones_like(x), x / y])[: len(means)]


@dataclass(frozen=True)
class SampleMoments:
    """The moments of some runs' variables. Adding two pools their runs.

    The last axis is that of the readings. Long doubles hold the fourth powers of very small scores.
    """

    count: int
    means: np.ndarray
    products: np.ndarray  # of the deviations from the means, summed
    powers: np.ndarray  # the sums of the second and fourth powers of each run's effect on the value

    @classmethod
    def of(cls, variables: np.ndarray) -> "SampleMoments":
        """The moments of an array that is indexed by variable, reading and run."""
        with np.errstate(all="ignore"):
            scale = np.abs(variables).max(axis=2)
            scale[scale == 0] = 1
            scaled = variables / scale[:, :, None]
            means = scaled.mean(axis=2)
            wide = scale.astype(np.longdouble)
            scaled -= means[:, :, None]
            gradient = np.nan_to_num(_estimate(means * wide)[1] * wide, posinf=0, neginf=0)
            unit = np.abs(gradient).max(axis=0)
            squares = np.einsum("vt,vtr->tr", np.nan_to_num(gradient / unit).astype(float), scaled) ** 2
            products = np.einsum("vtr,wtr->vwt", scaled, scaled) * wide * wide[:, None]
            powers = np.array([squares.sum(axis=1) * unit**2, (squares**2).sum(axis=1) * unit**4])
        return cls(variables.shape[2], means * wide, products, powers)

    def __add__(self, other: "SampleMoments") -> "SampleMoments":
        count = self.count + other.count
        gap = other.means - self.means
        products = self.products + other.products + gap * gap[:, None] * (self.count * other.count / count)
        return SampleMoments(count, self.means + gap * (other.count / count), products, self.powers + other.powers)

    @property
    def has_nan(self) -> bool:
        return bool(np.isnan(self.means).any())

    def interval(self) -> Estimate:
        """The value and the half-width of its interval, by the delta method."""
        with np.errstate(all="ignore"):
            value, gradient = _estimate(self.means)
            variance = np.einsum("vt,vwt,wt->t", gradient, self.products, gradient).clip(0) / (self.count - 1)
            variance_samples = np.nan_to_num(self.powers[0] ** 2 / self.powers[1])
            # The variance is itself an estimate, from so many samples: Student's quantile, to the first order.
            error = _Z * (1 + 1 / np.maximum(variance_samples, 1)) * np.sqrt(variance / self.count)
            squares = np.einsum("vvt->vt", self.products) + self.count * self.means**2
            value_samples = np.nan_to_num((self.count * self.means) ** 2 / squares)[:2].min(axis=0)
            # Where nearly all runs agree, what counts is a kind of run that none has shown.
            unseen = _UNSEEN * np.abs(value) / value_samples
            agree = error <= 2 * unseen
            is_trusted = (value_samples >= _FOR_VALUE) & ((variance_samples >= _FOR_VARIANCE) | agree)
            is_trusted |= variance_samples >= 10 * _FOR_VALUE  # gains and losses may cancel
            error = np.where(agree & (value_samples >= _FOR_VALUE), error + unseen, error)
            is_trusted &= np.isfinite(value) & np.isfinite(error)
            return Estimate(value.astype(float), np.where(is_trusted, error, np.inf).astype(float))


@dataclass(frozen=True)
class SampleTotals:
    """The totals of some runs, by reading and run, for their quantile at a level. Adding two pools their runs."""

    level: float
    totals: np.ndarray

    @classmethod
    def of(cls, level: float, variables: np.ndarray) -> "SampleTotals":
        return cls(level, variables[0])

    def __add__(self, other: "SampleTotals") -> "SampleTotals":
        return SampleTotals(self.level, np.hstack([self.totals, other.totals]))

    @property
    def count(self) -> int:
        return self.totals.shape[1]

    @property
    def has_nan(self) -> bool:
        return bool(np.isnan(self.totals).any())

    def interval(self) -> Estimate:
        """The sample's quantile, and its distance from the farther of two order statistics that enclose the true one.

        The number of runs below a quantile is binomial, so the interval holds for any distribution.
        """
        from scipy.stats import binom

        outside = (1 - CONFIDENCE) / 2
        first, last = binom.ppf([outside, 1 - outside], self.count, self.level).astype(int)
        ranks = np.array([first - 1, math.ceil(self.level * self.count) - 1, last])
        places = ranks.clip(0, self.count - 1)
        low, value, high = np.partition(self.totals, places, axis=1)[:, places].T
        is_enclosed = (ranks == places).all() and self.count >= _FOR_VALUE
        reach = np.maximum(high - value, value - low) + _ROUNDING * np.abs(value)
        return Estimate(value, np.where(is_enclosed, reach, np.inf))


@dataclass(frozen=True)
class SampleHits:
    """How many of some unweighted runs met a condition, by reading. Adding two pools their runs."""

    count: int
    hits: np.ndarray

    has_nan = False

    @classmethod
    def of(cls, variables: np.ndarray) -> "SampleHits":
        return cls(variables.shape[2], variables[0].sum(axis=1))

    def __add__(self, other: "SampleHits") -> "SampleHits":
        return SampleHits(self.count + other.count, self.hits + other.hits)

    def interval(self) -> Estimate:
        """The share, and its distance from the farther end of the Clopper–Pearson interval. It needs no hit."""
        from scipy.special import betaincinv

        outside = (1 - CONFIDENCE) / 2
        misses = self.count - self.hits
        low = np.where(self.hits > 0, betaincinv(np.maximum(self.hits, 1), misses + 1, outside), 0)
        high = np.where(misses > 0, betaincinv(self.hits + 1, np.maximum(misses, 1), 1 - outside), 1)
        share = self.hits / self.count
        return Estimate(share, np.maximum(high - share, share - low))


Sample = SampleMoments | SampleTotals | SampleHits
