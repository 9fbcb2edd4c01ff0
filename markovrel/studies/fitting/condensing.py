"""Gauss rules that stand in for a sum over many thousands of lifetimes.

Each term of a log-likelihood is a smooth function of the logarithm of an age. So the ages in a narrow bin can be
replaced by two weighted points with the same first three moments, and the sum changes only in the fourth order.
"""

from typing import NamedTuple

import numpy as np

# A sum with more terms than this is condensed.
MOST_TERMS = 2000
# So many bins of equal width are cut again at as many quantiles: for ages, and for the ends and lengths of intervals.
_AGE_BINS = 256
_END_BINS = 24
_LENGTH_BINS = 12


class Terms(NamedTuple):
    """The logarithms of ages, or two rows with those of the ends of intervals, and how many units each stands for."""

    logs: np.ndarray
    counts: np.ndarray


def _bins(values: np.ndarray, number: int) -> np.ndarray:
    equal_widths = np.linspace(values.min(), values.max(), number)
    return np.searchsorted(np.union1d(equal_widths, np.quantile(values, np.linspace(0, 1, number))), values)


class _Bins:
    """Weighted values in bins, of which none is empty."""

    def __init__(self, labels: np.ndarray, counts: np.ndarray) -> None:
        self.of_value = np.unique(labels, return_inverse=True)[1]
        self._counts = counts
        self._totals = np.bincount(self.of_value, counts)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_value, self._counts * values) / self._totals

    def offsets(self, values: np.ndarray) -> np.ndarray:
        """Return each value less the mean of its bin."""
        return values - self.means(values)[self.of_value]

    def gauss_rule(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two points for each bin, as offsets from its mean, and their weights. Both have two rows."""
        offsets = self.offsets(values)
        deviations = np.sqrt(self.means(offsets**2))
        skewness = self.means(offsets**3) / np.maximum(deviations, 1e-12) ** 3
        above = skewness / 2 + np.sqrt(1 + skewness**2 / 4)
        weights = np.array([self._totals, self._totals * above**2]) / (1 + above**2)
        return deviations * np.array([above, -1 / above]), weights


def condensed_ages(ages: np.ndarray, counts: np.ndarray) -> Terms:
    """Return the terms of the ages above 0."""
    logs, which = np.unique(np.log(ages[ages > 0]), return_inverse=True)
    counts = np.bincount(which, counts[ages > 0])
    if len(logs) <= MOST_TERMS:
        return Terms(logs, counts)
    bins = _Bins(_bins(logs, _AGE_BINS), counts)
    offsets, weights = bins.gauss_rule(logs)
    return Terms((bins.means(logs) + offsets).ravel(), weights.ravel())


def condensed_intervals(intervals: Terms) -> Terms:
    """Return four intervals for each bin, with its means and covariances of the right end and the log of the length."""
    ends = intervals.logs[1]
    lengths = np.log(np.maximum(ends - intervals.logs[0], 1e-15))
    length_bins = _bins(lengths, _LENGTH_BINS)
    bins = _Bins(_bins(ends, _END_BINS) * (length_bins.max() + 1) + length_bins, intervals.counts)
    offsets, weights = bins.gauss_rule(ends)
    end_offsets = bins.offsets(ends)
    slopes = bins.means(end_offsets * bins.offsets(lengths)) / (bins.means(end_offsets**2) + 1e-20)
    scatter = np.sqrt(bins.means((bins.offsets(lengths) - slopes[bins.of_value] * end_offsets) ** 2))
    on_the_line = bins.means(lengths) + slopes * offsets
    new_lengths = np.exp([on_the_line - scatter, on_the_line + scatter]).ravel()
    new_ends = np.tile((bins.means(ends) + offsets).ravel(), 2)
    return Terms(np.array([new_ends - new_lengths, new_ends]), np.tile(weights.ravel() / 2, 2))
