"""From the scores of runs to a value with its confidence interval, and whether that can be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovrel.model.questions.estimate import Estimate

CONFIDENCE = 0.99
_Z = 2.5758293035489004
_UNSEEN = 5.3  # what has a chance of so many in n stays unseen in n runs half a time in a hundred
# Effective samples: those that carry the value, and those that carry its variance.
_FOR_VALUE, _FOR_VARIANCE = 200, 30


def _estimate(means: Any) -> tuple[Any, np.ndarray]:
    """The value and its gradient. One variable gives x, two give x/y, and four give a + r·x/y."""
    if len(means) == 1:
        return means[0], np.ones_like(means)
    x, y, a, r = means if len(means) == 4 else (*means, 0, 1)
    return a + r * x / y, np.array([r / y, -r * x / y / y, np.ones_like(x), x / y])[: len(means)]


@dataclass(frozen=True)
class SampleMoments:
    """The last axis is that of the readings. Wide floats hold the fourth powers of very small scores."""

    count: int
    means: np.ndarray
    products: np.ndarray  # of the deviations from the means, summed
    powers: np.ndarray  # the sums of the second and fourth powers of each run's effect on the value

    @classmethod
    def of(cls, variables: np.ndarray) -> "SampleMoments":
        """By variable, reading and run."""
        with np.errstate(all="ignore"):
            scale = np.abs(variables).max(axis=2)
            scale[scale == 0] = 1
            scaled = variables / scale[:, :, None]
            means, wide = scaled.mean(axis=2), scale.astype(np.longdouble)
            scaled -= means[:, :, None]
            slopes = np.nan_to_num(_estimate(means * wide)[1] * wide, posinf=0, neginf=0)
            unit = np.abs(slopes).max(axis=0)
            squares = np.einsum("vt,vtr->tr", np.nan_to_num(slopes / unit).astype(float), scaled) ** 2
            products = np.einsum("vtr,wtr->vwt", scaled, scaled) * wide * wide[:, None]
            powers = np.array([squares.sum(axis=1) * unit**2, (squares**2).sum(axis=1) * unit**4])
        return cls(variables.shape[2], means * wide, products, powers)

    def __add__(self, other: "SampleMoments") -> "SampleMoments":
        count, gap = self.count + other.count, other.means - self.means
        products = self.products + other.products + gap * gap[:, None] * (self.count * other.count / count)
        return SampleMoments(count, self.means + gap * (other.count / count), products, self.powers + other.powers)

    def interval(self) -> Estimate:
        """By the delta method."""
        with np.errstate(all="ignore"):
            value, slopes = _estimate(self.means)
            variance = np.einsum("vt,vwt,wt->t", slopes, self.products, slopes).clip(0) / (self.count - 1)
            carriers = np.nan_to_num(self.powers[0] ** 2 / self.powers[1])
            # The variance is itself an estimate, from so many samples: Student's quantile, to the first order.
            error = _Z * (1 + 1 / np.maximum(carriers, 1)) * np.sqrt(variance / self.count)
            squares = np.einsum("vvt->vt", self.products) + self.count * self.means**2
            effective = np.nan_to_num((self.count * self.means) ** 2 / squares)[:2].min(axis=0)
            # Where nearly all runs agree, what counts is a kind of run that none has shown.
            unseen = _UNSEEN * np.abs(value) / effective
            agree = error <= 2 * unseen
            is_trusted = (effective >= _FOR_VALUE) & ((carriers >= _FOR_VARIANCE) | agree)
            is_trusted |= carriers >= 10 * _FOR_VALUE  # gains and losses may cancel
            error = np.where(agree & (effective >= _FOR_VALUE), error + unseen, error)
            is_trusted &= np.isfinite(value) & np.isfinite(error)
            return Estimate(value.astype(float), np.where(is_trusted, error, np.inf).astype(float))
