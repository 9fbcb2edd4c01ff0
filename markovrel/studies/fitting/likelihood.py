"""The likelihood of lifetimes under the Weibull, lognormal and gamma laws.

A law has two coordinates:

- the *location* is the logarithm of the scale;
- the *spread* is ln σ for the lognormal law, and −ln of the shape for the other two.

A failure at a known age gives its density, one between two ages the probability of that interval, and a survivor the
survival function. A late entry divides by the survival function at its age. The laws are written in the logarithm of
time, with `scipy.special`, because `scipy.stats` underflows in the far tails that a search visits.

A sum over many thousands of ages is replaced as `condensing` says, which keeps the estimates to about 1e-8.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from markovrel.formats.tables.lifetimes import Lifetimes
from markovrel.studies.fitting.condensing import MOST_TERMS, Terms, condensed_ages, condensed_intervals

# The step of the differences that compare the condensed intervals with the true ones.
_STEP = 1e-4


def _exp(z: Any) -> Any:
    """Return exp(z), continued as a straight line beyond z = 300, so that a search never meets an overflow."""
    return np.exp(np.minimum(z, 300)) * np.maximum(z - 299, 1)


def _gamma_density(y: np.ndarray, shape: float) -> np.ndarray:
    """Return the logarithm of the density of y. For a large shape, Stirling's series avoids a cancellation."""
    if shape < 1000:
        return shape * y - _exp(y) - special.gammaln(shape)
    from_mode = y - np.log(shape)
    at_mode = np.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3)
    return at_mode - shape * (np.expm1(np.minimum(from_mode, 300)) - from_mode)


def _gamma_survival(y: np.ndarray, shape: float) -> np.ndarray:
    """Return the logarithm of the gamma survival function at exp(y), with asymptotic forms in both tails."""
    x = _exp(y)
    is_tiny = y < -40
    cdf = np.where(is_tiny, np.exp(shape * y - special.gammaln(shape + 1)), special.gammainc(shape, x))
    survival = np.where(is_tiny, 1 - cdf, special.gammaincc(shape, x))
    log_far_tail = (shape - 1) * y - x - special.gammaln(shape) - np.log1p((1 - shape) / x)
    log_upper_tail = np.where(survival > 1e-300, np.log(survival), log_far_tail)
    return np.where(cdf < 0.5, np.log1p(-cdf), log_upper_tail)


def _gamma_quantile(hazard: float, shape: float) -> float:
    """Return the logarithm of the age at which a gamma law of scale 1 has this cumulative hazard."""
    failed = -np.expm1(-hazard)
    lower_tail = (np.log(failed) + special.gammaln(shape + 1)) / shape
    if lower_tail < -40:
        return lower_tail
    if hazard > 600:  # the survival function underflows, and its leading terms take its place
        return np.log(hazard + (shape - 1) * np.log(hazard) - special.gammaln(shape))
    return np.log(special.gammaincinv(shape, failed) if failed < 0.5 else special.gammainccinv(shape, np.exp(-hazard)))


class Family(NamedTuple):
    """The law of y = ln(time/scale). The last argument of each function is exp(−spread): the shape, or 1/σ."""

    log_density: Callable[[Any, float], Any]
    log_survival: Callable[[Any, float], Any]
    quantile: Callable[[float, float], float]  # the y at which the cumulative hazard −ln R has a given value
    log_mean: Callable[[float], float]  # of time/scale


FAMILIES = {
    "weibull": Family(
        lambda y, k: np.log(k) + k * y - _exp(k * y),
        lambda y, k: -_exp(k * y),
        lambda hazard, k: np.log(hazard) / k,
        lambda k: special.gammaln(1 + 1 / k),
    ),
    "lognormal": Family(
        lambda y, k: np.log(k / math.sqrt(2 * math.pi)) - (k * y) ** 2 / 2,
        lambda y, k: special.log_ndtr(-k * y),
        lambda hazard, k: -special.ndtri_exp(-hazard) / k,
        lambda k: 0.5 / k**2,
    ),
    "gamma": Family(_gamma_density, _gamma_survival, _gamma_quantile, np.log),
}
FAMILIES["exponential"] = FAMILIES["weibull"]  # with the shape 1


class Likelihood:
    """The log-likelihood of some lifetimes, as a function of a law's location and spread."""

    def __init__(self, lives: Lifetimes, law: str) -> None:
        self.family = FAMILIES[law]
        is_exact = lives.failed & ~lives.is_interval
        is_early = lives.is_interval & (lives.earliest == 0)
        is_between = lives.is_interval & ~is_early
        self._failures = condensed_ages(lives.times[is_exact], lives.counts[is_exact])
        self._survivors = condensed_ages(lives.times[~lives.failed], lives.counts[~lives.failed])
        self._entries = condensed_ages(lives.entries, lives.counts)
        self._early = condensed_ages(lives.times[is_early], lives.counts[is_early])
        ends = np.log([lives.earliest[is_between], lives.times[is_between]])
        self._all_intervals = Terms(ends, lives.counts[is_between])
        self._intervals = self._all_intervals
        if is_between.sum() > MOST_TERMS:
            self._intervals = condensed_intervals(self._all_intervals)
        self._correction = np.zeros(3)  # a constant, and the factors of the location and the spread
        # A constant rate needs only the totals, unless a failure lies in an interval.
        has_totals = law == "exponential" and not lives.is_interval.any()
        self._totals = (lives.failures, lives.exposure) if has_totals else None

    def __call__(self, location: float, spread: float, origin: float = 0.0) -> float:
        """The location is measured from ``origin``, so that a small step near it is not lost in rounding."""
        total = self._sum(location, np.exp(-spread), origin)
        if self._intervals is not self._all_intervals:
            total += float(self._correction @ [1, origin + location, spread])
        return total if -1e300 < total < math.inf else -1e300  # a line search needs a finite value, also for NaN

    def anchor(self, point: np.ndarray) -> bool:
        """Give condensed intervals the value and slopes of the true ones at a point, and return if there are any."""
        if self._intervals is self._all_intervals:
            return False

        def missing(location: float, spread: float) -> float:
            shape = np.exp(-spread)
            true = self._interval_sum(self._all_intervals, location, shape)
            return true - self._interval_sum(self._intervals, location, shape)

        differences = [missing(*point + step) - missing(*point - step) for step in _STEP * np.eye(2)]
        slopes = np.array(differences) / (2 * _STEP)
        self._correction = np.array([missing(*point) - slopes @ point, *slopes])
        return True

    def _interval_sum(self, intervals: Terms, location: float, shape: float, origin: float = 0.0) -> float:
        before, after = self.family.log_survival(intervals.logs - origin - location, shape)
        return intervals.counts @ (before + _log_complement(after - before))

    def _sum(self, location: float, shape: float, origin: float) -> float:
        if self._totals:
            failures, exposure = self._totals
            return -failures * (origin + location) - exposure * _exp(-origin - location)

        def log_survival(logs: np.ndarray) -> np.ndarray:
            return self.family.log_survival(logs - origin - location, shape)

        # The density of a time is that of its logarithm over the time.
        logs, counts = self._failures
        total = counts @ (self.family.log_density(logs - origin - location, shape) - logs)
        if len(self._survivors.logs):
            total += self._survivors.counts @ log_survival(self._survivors.logs)
        if len(self._early.logs):
            total += self._early.counts @ _log_complement(log_survival(self._early.logs))
        if len(self._intervals.counts):
            total += self._interval_sum(self._intervals, location, shape, origin)
        if len(self._entries.logs):
            at_entry = self._entries.counts @ log_survival(self._entries.logs)
            # Far in the tail, the difference would be nothing but rounding.
            total = total - at_entry if at_entry > -1e9 * self._entries.counts.sum() else -math.inf
        return total


def _log_complement(log_chance: np.ndarray) -> np.ndarray:
    """Return ln(1 − p) from ln p."""
    return np.log(-np.expm1(log_chance))
