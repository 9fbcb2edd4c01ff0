"""Lifetime distributions by maximum likelihood, from failures and right-censored survivors.

The exponential law has a closed form. The Weibull, lognormal and gamma laws are fitted in two coordinates:

- the *location* is the logarithm of the scale;
- the *spread* is ln σ for the lognormal law, and −ln of the shape for the other two.

Nested line searches come near the maximum, and Newton's method refines it to 1e-8 in both coordinates. The intervals
are those of the profile likelihood, widened for small samples as `_depths` says. Laws are ranked by Akaike's
information criterion (AIC).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from markovrel.formats.tables.lifetimes import Lifetimes
from markovrel.model.laws import LAWS, Z95
from markovrel.studies.fitting.intervals import Fitted, counted_rate, profile_end
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import flag

LIFE_LAWS = ("exponential", "weibull", "lognormal", "gamma")
# Newton's method has converged when its step is below this. Both coordinates are logarithms, so it is relative.
_ACCURACY = 1e-8
# The most steps of Newton's method, and the spacing of its differences in standard errors. Both are empirical.
_NEWTON_STEPS = 8
_SPACING = 0.002
# Central differences on seven points: the first derivative (times 60) to sixth order, and the second to second order.
_FIRST_DIFFERENCE = [-1, 9, -45, 0, 45, -9, 1]
_SECOND_DIFFERENCE = [0, 0, 1, -2, 1, 0, 0]
# A float overflows at exp(709), so a larger logarithm of the scale than this counts as infinite.
_LARGEST_LOG_SCALE = 650
# An interval has no end if it reaches further than this from the estimate. Both are empirical.
_LOCATION_REACH = 600
_SPREAD_REACH = 15


@dataclass(frozen=True)
class LawFit:
    """A law that is fitted to lifetimes."""

    law: str
    parameters: dict[str, Fitted]
    log_likelihood: float
    is_reached: bool = True  # whether the search converged

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def failed_by(self, times: np.ndarray) -> np.ndarray:
        """Return the fitted distribution function at these times."""
        values = [fitted.value for fitted in self.parameters.values()]
        return -np.expm1(-values[0] * times) if len(values) == 1 else LAWS[self.law].distribution(*values).cdf(times)


def _exp(z: Any) -> Any:
    """Return exp(z), continued as a straight line beyond z = 300, so that a search never meets an overflow."""
    return np.exp(np.minimum(z, 300)) * np.maximum(z - 299, 1)


def _gamma_survival(y: np.ndarray, shape: float) -> np.ndarray:
    """Return the logarithm of the gamma survival function at exp(y), with asymptotic forms in both tails."""
    x = _exp(y)
    is_tiny = y < -40
    cdf = np.where(is_tiny, np.exp(shape * y - special.gammaln(shape + 1)), special.gammainc(shape, x))
    survival = np.where(is_tiny, 1 - cdf, special.gammaincc(shape, x))
    log_far_tail = (shape - 1) * y - x - special.gammaln(shape) - np.log1p((1 - shape) / x)
    log_upper_tail = np.where(survival > 1e-300, np.log(survival), log_far_tail)
    return np.where(cdf < 0.5, np.log1p(-cdf), log_upper_tail)


class _Family(NamedTuple):
    """The law of y = ln(time/scale). Each function takes y and k = exp(−spread), which is the shape or 1/σ."""

    log_density: Callable[[np.ndarray, float], np.ndarray]
    log_survival: Callable[[np.ndarray, float], np.ndarray]


_FAMILIES = {
    "weibull": _Family(lambda y, k: np.log(k) + k * y - _exp(k * y), lambda y, k: -_exp(k * y)),
    "lognormal": _Family(
        lambda y, k: np.log(k / math.sqrt(2 * math.pi)) - (k * y) ** 2 / 2, lambda y, k: special.log_ndtr(-k * y)
    ),
    "gamma": _Family(lambda y, k: k * y - _exp(y) - special.gammaln(k), _gamma_survival),
}


def _maximise(log_likelihood: Callable[[float], float], start: float, step: float) -> tuple[float, float]:
    """Return where a function of one variable is greatest, and its value. The arcsinh tames its steep sides."""
    result = optimize.minimize_scalar(lambda x: np.arcsinh(-log_likelihood(start + step * x)), (0, 1), tol=1e-6)
    return start + step * result.x, -np.sinh(result.fun)


def _newton(
    log_likelihood: Callable[..., float], point: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Refine a maximum by Newton's method, and return it, its standard errors, and whether the steps converged.

    The derivatives are finite differences. Each step turns the axes to the Hessian's eigenvectors, and scales them
    to one standard error, so that a narrow ridge is differenced as accurately as a round peak.
    """
    axes = np.diag([width, 1.0]) / 100
    step = np.ones(2)

    def at(a: float, b: float) -> float:
        return log_likelihood(*(point + axes @ [a * _SPACING, b * _SPACING]))

    for iteration in range(_NEWTON_STEPS):
        samples = np.array([[at(i, 0) for i in range(-3, 4)], [at(0, i) for i in range(-3, 4)]])
        mixed = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
        information = -(np.diag(samples @ _SECOND_DIFFERENCE) + mixed * (1 - np.eye(2))) / _SPACING**2
        if not np.isfinite(information).all():
            break
        curvatures, directions = np.linalg.eigh(information)
        if iteration > 1 and curvatures.min() > 0:  # the first two iterations only fit the axes
            gradient = samples @ _FIRST_DIFFERENCE / (60 * _SPACING)
            step = axes @ np.linalg.solve(information, gradient)
            point = point + step
        axes = axes @ directions / np.sqrt(np.maximum(np.abs(curvatures), 1e-4))
        if np.abs(step).max() < _ACCURACY / 10:
            break
    return point, np.linalg.norm(axes, axis=1), bool(np.abs(step).max() < _ACCURACY)


def _depths(failures: float, confidence: float) -> tuple[list[float], list[float]]:
    """Return how far the log-likelihood falls at the two ends of a location's interval, and of a spread's.

    These are exact for a normal sample with as many members as there are failures. The usual chi-squared
    limit, which they approach, gives intervals that are too short for a few failures.
    """
    tail = (1 - confidence) / 2
    freedom = failures - 1
    location = failures / 2 * math.log1p(special.stdtrit(freedom, tail) ** 2 / freedom)
    ratios = [special.chdtri(freedom, tail) / failures, special.chdtri(freedom, 1 - tail) / failures]
    ratios[0] = max(ratios[0], 1 + 1e-3)  # at a low confidence, the interval must still hold the estimate
    return [location] * 2, [failures / 2 * (ratio - 1 - math.log(ratio)) for ratio in ratios]


def _two_parameters(lives: Lifetimes, law: str, confidence: float) -> LawFit:
    family = _FAMILIES[law]
    is_gamma = law == "gamma"
    is_censored = ~lives.failed & (lives.times > 0)
    log_times = np.log(lives.times[lives.failed])
    failure_counts = lives.counts[lives.failed]
    survivor_counts = lives.counts[is_censored]
    # Logarithms of times, and the location, are measured from the mean of those of the failures.
    centre = np.average(log_times, weights=failure_counts)
    failures = log_times - centre
    survivors = np.log(lives.times[is_censored]) - centre
    width = math.sqrt(np.average(failures**2, weights=failure_counts))

    def log_likelihood(location: float, spread: float) -> float:
        shape = np.exp(-spread)
        total = failure_counts @ family.log_density(failures - location, shape)
        if len(survivors):
            total += survivor_counts @ family.log_survival(survivors - location, shape)
        return total if total > -1e300 else -1e300  # the line search needs a finite value, also in place of NaN

    def best_location(spread: float) -> tuple[float, float]:
        start = spread if is_gamma else 0.0  # a gamma law's scale is its mean over its shape
        return _maximise(lambda location: log_likelihood(location, spread), start, width)

    first_spread = 2 * math.log(width) if is_gamma else math.log(width)
    spread = _maximise(lambda spread: best_location(spread)[1], first_spread, 0.3)[0]
    near_maximum = np.array([best_location(spread)[0], spread])
    point, standard_errors, is_reached = _newton(log_likelihood, near_maximum, min(width, 1))
    maximum = log_likelihood(*point)
    if not abs(point[0] + centre) < _LARGEST_LOG_SCALE:
        raise NoAnswer(
            f"these lifetimes give the {law} law no finite scale", hint=f"try {flag('--law', 'exponential')}"
        )

    def location_fall(location: float) -> float:
        start = min(location, point[1] + 1) if is_gamma else point[1]
        return maximum - _maximise(lambda spread: log_likelihood(location, spread), start, 0.1)[1]

    def spread_fall(spread: float) -> float:
        return maximum - best_location(spread)[1]

    def with_interval(index: int, fall: Callable[[float], float], depths: list[float], reach: float) -> np.ndarray:
        """Return the estimate of a coordinate, its lower end and its upper end."""
        steps = np.array([-2, 2]) * min(standard_errors[index], 0.5)
        ends = [profile_end(fall, point[index], step, depth, reach) for step, depth in zip(steps, depths)]
        return np.array([point[index], *ends])

    location_depths, spread_depths = _depths(lives.failures, confidence)
    # The scale of a gamma law is its variance over its mean, so it behaves as a spread.
    locations = with_interval(0, location_fall, spread_depths if is_gamma else location_depths, _LOCATION_REACH)
    scale = Fitted(*np.exp(centre + locations))._replace(power=1)
    sigmas = np.exp(with_interval(1, spread_fall, spread_depths, _SPREAD_REACH))
    if law == "lognormal":
        error_factor = Fitted(*np.exp(Z95 * sigmas))
        values = [scale, error_factor]
    else:
        sigma, lower, upper = sigmas
        values = [Fitted(1 / sigma, 1 / upper, 1 / lower), scale]
    # The density of a time is that of its logarithm over the time.
    return LawFit(law, dict(zip(LAWS[law].arguments, values)), maximum - failure_counts @ log_times, is_reached)


def fit_law(lives: Lifetimes, law: str, confidence: float) -> LawFit:
    """Fit one of `LIFE_LAWS`, with two-sided intervals at this confidence."""
    failures = lives.failures
    failure_times = np.unique(lives.times[lives.failed])
    if not lives.exposure:
        raise NoAnswer("every time is 0, so nothing can be estimated")
    if law == "exponential":
        rate = counted_rate(failures, lives.exposure, confidence)
        return LawFit(law, {"rate": rate}, special.xlogy(failures, rate.value) - failures)
    if len(failure_times) < 2 or failure_times[0] == 0:
        reason = {0: "nothing has failed", 1: "there is only one failure"}.get(failures, "all failures have one time")
        reason = "a failure has the time 0" if len(failure_times) > 1 else reason
        raise NoAnswer(
            f"{reason}, so a law with two parameters cannot be fitted",
            hint=f"{flag('--law', 'exponential')} gives a rate",
        )
    with np.errstate(all="ignore"):
        return _two_parameters(lives, law, confidence)


def ranked_laws(lives: Lifetimes, confidence: float) -> tuple[list[LawFit], list[str]]:
    """Return the fits of all laws, the best by AIC first, and the reasons why any law is left out."""
    fits = [fit_law(lives, LIFE_LAWS[0], confidence)]
    reasons = []
    for law in LIFE_LAWS[1:]:
        try:
            fits.append(fit_law(lives, law, confidence))
        except NoAnswer as problem:
            reasons.append(problem.diagnostics[0].message)
    return sorted(fits, key=lambda fit: fit.aic), list(dict.fromkeys(reasons))


def plotting_positions(lives: Lifetimes) -> tuple[np.ndarray, np.ndarray]:
    """Return each time of failure, and the middle of the Kaplan–Meier estimate's step there."""
    times, which = np.unique(lives.times, return_inverse=True)
    failures = np.bincount(which, lives.counts * lives.failed)
    at_risk = np.cumsum(np.bincount(which, lives.counts)[::-1])[::-1]
    survival_after = np.cumprod(1 - failures / at_risk)
    survival_before = np.append(1, survival_after[:-1])
    shown = (failures > 0) & (times > 0)
    return times[shown], (1 - (survival_after + survival_before) / 2)[shown]
