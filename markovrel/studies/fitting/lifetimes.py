"""Lifetime distributions by maximum likelihood, in the two coordinates that `likelihood` describes.

Nested line searches come near the maximum, and Newton's method refines it to 1e-8 in both coordinates. The intervals
are those of the profile likelihood, widened for small samples as `depths` says. A constant rate has a closed form,
unless a failure lies in an interval. Laws are ranked by Akaike's information criterion (AIC).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from markovrel.formats.tables.lifetimes import Lifetimes
from markovrel.model.laws import Z95
from markovrel.studies.fitting.intervals import Fitted, counted_rate, profile_end
from markovrel.studies.fitting.likelihood import Likelihood
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import flag

LOCATION, SPREAD = 0, 1


class Parameter(NamedTuple):
    """A parameter of a law, as a monotone function of one coordinate."""

    coordinate: int
    power: int  # of time in its unit
    least: float  # it lies above this
    value_at: Callable[[np.ndarray], np.ndarray]
    coordinate_of: Callable[[float], float]


_SCALE = Parameter(LOCATION, 1, 0, np.exp, math.log)
_SHAPE = Parameter(SPREAD, 0, 0, lambda spread: np.exp(-spread), lambda shape: -math.log(shape))
_ERROR_FACTOR = Parameter(
    SPREAD, 0, 1, lambda spread: np.exp(Z95 * np.exp(spread)), lambda factor: math.log(math.log(factor) / Z95)
)
LIFE_LAWS = {
    "exponential": {"rate": _SHAPE._replace(coordinate=LOCATION, power=-1)},
    "weibull": {"shape": _SHAPE, "scale": _SCALE},
    "lognormal": {"median": _SCALE, "error_factor": _ERROR_FACTOR},
    "gamma": {"shape": _SHAPE, "scale": _SCALE},
}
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
# An interval has no end if it reaches further than this from the estimate, in each coordinate. Both are empirical.
REACH = (600, 15)
# A search that has not converged, and ends where a standard error is above this, is on a plateau. It is empirical.
_PLATEAU_ERROR = 10
# A median is far from the data if it lies beyond every observed age by this factor.
_FAR = 10


class Peak(NamedTuple):
    """The maximum of a likelihood, and the confidence intervals of its coordinates."""

    point: np.ndarray  # the location and the spread
    height: float
    ranges: np.ndarray  # the two ends for each coordinate; they are equal if it is known
    is_reached: bool = True  # whether the search converged


@dataclass(frozen=True)
class LawFit:
    """A law that is fitted to lifetimes."""

    law: str
    parameters: dict[str, Fitted]
    known: tuple[str, ...]  # the parameters that were given, and not estimated
    likelihood: Likelihood
    peak: Peak

    @property
    def estimated(self) -> int:
        """The number of parameters that were estimated."""
        return len(self.parameters) - len(self.known)

    @property
    def aic(self) -> float:
        return 2 * self.estimated - 2 * self.peak.height

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        location, spread = self.peak.point
        with np.errstate(all="ignore"):
            return self.likelihood.family.log_survival(np.log(times) - location, np.exp(-spread))

    def failed_by(self, times: np.ndarray) -> np.ndarray:
        """Return the fitted distribution function at these times."""
        return -np.expm1(self.log_survival(times))


def maximise(log_likelihood: Callable[[float], float], start: float, step: float) -> tuple[float, float]:
    """Return where a function of one variable is greatest, and its value. The arcsinh tames its steep sides."""
    first = log_likelihood(start)
    base = first if abs(first) < 1e9 else 0.0  # measured from here, a large sample's peak keeps its digits

    def cost(steps: float) -> float:
        return np.arcsinh(base - log_likelihood(start + step * (steps - 1)))

    result = optimize.minimize_scalar(cost, (1, 2), tol=1e-6)
    if not np.isfinite(result.x):  # the function is flat
        return start, first
    return start + step * (result.x - 1), base - np.sinh(result.fun)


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


def depths(failures: float, confidence: float) -> tuple[list[float], list[float]]:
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


def _interval(fall: Callable[[float], float], best: float, step: float, ends: list[float], reach: float) -> list[float]:
    """Return where the profile likelihood has fallen by the two depths in ``ends``, below and above ``best``."""
    found = [profile_end(fall, best, side * step, depth, reach) for side, depth in zip((-1, 1), ends)]
    # Beyond the reach, only rounding makes a flat profile fall.
    return [end if abs(end - best) < reach else math.copysign(math.inf, end - best) for end in found]


def _first_guess(lives: Lifetimes) -> tuple[float, float]:
    """Return the mean and the standard deviation of the logarithms of the ages at failure."""
    is_used = lives.failed & (lives.times > 0)
    logs = np.log((lives.earliest + lives.times)[is_used] / 2)
    centre = np.average(logs, weights=lives.counts[is_used])
    width = math.sqrt(np.average((logs - centre) ** 2, weights=lives.counts[is_used]))
    return centre, width or 1.0


def _no_maximum(law: str) -> NoAnswer:
    return NoAnswer(
        f"these lifetimes do not determine the {law} law: its likelihood has no finite maximum",
        hint=f"try {flag('--law', 'exponential')}, or give a known parameter with {flag('--set')}",
    )


def _two_parameters(lives: Lifetimes, law: str, likelihood: Likelihood, confidence: float) -> Peak:
    is_gamma = law == "gamma"
    centre, width = _first_guess(lives)

    def best_location(spread: float) -> tuple[float, float]:
        start = centre + spread if is_gamma else centre  # a gamma law's scale is its mean over its shape
        return maximise(lambda location: likelihood(location, spread), start, width)

    def refined(start: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        origin = np.array([centre, 0])
        point, errors, is_reached = _newton(partial(likelihood, origin=centre), start - origin, min(width, 1))
        return point + origin, errors, is_reached

    first_spread = 2 * math.log(width) if is_gamma else math.log(width)
    spread = maximise(lambda spread: best_location(spread)[1], first_spread, 0.3)[0]
    near_maximum = np.array([best_location(spread)[0], spread])
    point, standard_errors, is_reached = refined(near_maximum)
    if likelihood.anchor(point):
        point, standard_errors, is_reached = refined(point)
    height = likelihood(*point)
    is_on_plateau = not is_reached and not standard_errors[SPREAD] < _PLATEAU_ERROR
    if is_on_plateau or not abs(point[LOCATION]) < _LARGEST_LOG_SCALE:
        raise _no_maximum(law)

    def location_fall(location: float) -> float:
        start = min(location - centre, point[SPREAD] + 1) if is_gamma else point[SPREAD]
        return height - maximise(lambda spread: likelihood(location, spread), start, 0.1)[1]

    def spread_fall(spread: float) -> float:
        return height - best_location(spread)[1]

    location_depths, spread_depths = depths(lives.failures, confidence)
    if is_gamma:  # the scale of a gamma law is its variance over its mean, so it behaves as a spread
        location_depths = spread_depths
    steps = 2 * np.minimum(standard_errors, 0.5)
    ranges = [
        _interval(location_fall, point[LOCATION], steps[LOCATION], location_depths, REACH[LOCATION]),
        _interval(spread_fall, point[SPREAD], steps[SPREAD], spread_depths, REACH[SPREAD]),
    ]
    return Peak(point, height, np.array(ranges), is_reached)


def _one_parameter(
    lives: Lifetimes, law: str, likelihood: Likelihood, confidence: float, fixed: Mapping[int, float]
) -> Peak:
    """Return the maximum along the coordinate that is not in ``fixed``."""
    free = SPREAD if LOCATION in fixed else LOCATION
    start = math.log(lives.times.max()) if free == LOCATION else 0.0
    point = np.array([fixed.get(LOCATION, start), fixed.get(SPREAD, start)])
    ranges = np.column_stack([point, point])

    def along(value: float) -> float:
        return likelihood(value, point[SPREAD]) if free == LOCATION else likelihood(point[LOCATION], value)

    if not lives.failures:
        # The limit is the scale at which a test without a failure has the chance of one tail.
        depth = -math.log((1 - confidence) / 2)
        far = _LARGEST_LOG_SCALE
        ranges[free] = optimize.brentq(lambda value: np.arcsinh(along(value) + depth), -far, far), math.inf
        point[free] = math.inf
        return Peak(point, 0.0, ranges)
    best, height = maximise(along, start, 0.1)
    point[free] = best
    if likelihood.anchor(point):
        best, height = maximise(along, best, 0.1)
    depth = special.chdtri(1, 1 - confidence) / 2
    ranges[free] = _interval(lambda value: height - along(value), best, 0.1, [depth] * 2, REACH[free])
    if not np.isfinite(ranges[free]).all():
        raise _no_maximum(law)
    # The line search leaves an error near the square root of rounding. A zero of the slope has none.
    spacing = _SPACING * np.abs(ranges[free] - best).min()
    offsets = spacing * np.arange(-3, 4)
    samples = np.array([along(best + offset) for offset in offsets]) - height
    point[free] = best - spacing * (samples @ _FIRST_DIFFERENCE / 60) / (samples @ _SECOND_DIFFERENCE)
    if not abs(point[free] - best) < spacing:
        raise _no_maximum(law)
    return Peak(point, along(point[free]), ranges)


def _obstacle(lives: Lifetimes, law: str, fixed: Mapping[int, float]) -> str | None:
    """Return why these lifetimes cannot give this law, if that shows without a search."""
    if law == "exponential" and not lives.is_interval.any():
        return None
    if lives.is_summary:
        return "the table has only totals"
    if (lives.times[lives.failed] == 0).any():
        return "a failure has the time 0"
    if not lives.failures and SPREAD not in fixed:
        return "nothing has failed"
    if fixed:
        return None
    if lives.failures == 1:
        return "there is only one failure"
    if lives.is_interval.any():
        is_one_age = lives.earliest.max() <= lives.times[lives.failed].min()
        return "all failures may have one time" if is_one_age else None
    return "all failures have one time" if np.ptp(lives.times[lives.failed]) == 0 else None


def fit_law(lives: Lifetimes, law: str, confidence: float, known: Mapping[str, float] | None = None) -> LawFit:
    """Fit one of `LIFE_LAWS`, with two-sided intervals at this confidence. ``known`` may give one parameter."""
    known = known or {}
    parameters = LIFE_LAWS[law]
    fixed = {parameters[name].coordinate: parameters[name].coordinate_of(value) for name, value in known.items()}
    if law == "exponential":
        fixed[SPREAD] = 0.0
    if not lives.exposure:
        raise NoAnswer("no unit was watched for any time, so nothing can be estimated")
    if reason := _obstacle(lives, law, fixed):
        if law == "exponential":
            raise NoAnswer(f"{reason}, so it cannot be fitted beside failures in intervals")
        subject = f"the {law} law" if known else "a law with two parameters"
        raise NoAnswer(f"{reason}, so {subject} cannot be fitted", hint=f"{flag('--law', 'exponential')} gives a rate")
    estimates = {}
    with np.errstate(all="ignore"):
        likelihood = Likelihood(lives, law)
        if fixed:
            peak = _one_parameter(lives, law, likelihood, confidence, fixed)
        else:
            peak = _two_parameters(lives, law, likelihood, confidence)
        for name, parameter in parameters.items():
            index = parameter.coordinate
            values = parameter.value_at(np.array([peak.point[index], *peak.ranges[index]]))
            value, *ends = [known[name]] * 3 if name in known else values.tolist()
            estimates[name] = Fitted(value, min(ends), max(ends), parameter.power)
    if law == "exponential" and not lives.is_interval.any():
        estimates["rate"] = counted_rate(lives.failures, lives.exposure, confidence)
    return LawFit(law, estimates, tuple(known), likelihood, peak)


def ranked_laws(
    lives: Lifetimes, laws: list[str], confidence: float, known: Mapping[str, float]
) -> tuple[list[LawFit], list[str]]:
    """Return the fits of these laws, the best by AIC first, and the reasons why any law is left out."""
    fits = []
    problems = []
    for law in laws:
        try:
            fits.append(fit_law(lives, law, confidence, known))
        except NoAnswer as problem:
            problems.append(problem)
    if not fits:
        raise problems[0]
    reasons = [problem.diagnostics[0].message for problem in problems]
    return sorted(fits, key=lambda fit: fit.aic), list(dict.fromkeys(reasons))


def cautions(lives: Lifetimes, fit: LawFit, unit: str) -> list[str]:
    """Return the ways in which a fit says more than the data support."""
    if lives.is_summary or not lives.failures:
        return []
    messages = []
    location, spread = fit.peak.point
    with np.errstate(all="ignore"):
        median = np.exp(location + fit.likelihood.family.quantile(math.log(2), np.exp(-spread)))
    oldest = lives.times.max()
    ages = np.concatenate([lives.earliest, lives.times])
    youngest = ages[ages > 0].min()
    start = f"the {fit.law} law puts the median life at {median:.3g} {unit}"
    if median > _FAR * oldest:
        messages.append(
            f"{start}, far beyond every observation: the data say nothing of ages above {oldest:.6g} {unit}"
        )
    if median < youngest / _FAR:
        messages.append(
            f"{start}, far below every observation: the data say nothing of ages below {youngest:.6g} {unit}"
        )
    for name, parameter in LIFE_LAWS[fit.law].items():
        if not np.isfinite(fit.peak.ranges[parameter.coordinate]).all():
            messages.append(f"the data do not bound the {name} of the {fit.law} law on both sides")
    if fit.estimated > 1 and lives.failures < 5:
        messages.append(f"{lives.failures} failures say little about two parameters: heed the intervals")
    return messages
