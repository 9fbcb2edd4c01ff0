"""Laws of life by maximum likelihood, from failures and survivors.

A law of two parameters is searched by its location and its spread: the logarithms of its scale and of its width.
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
_ACCURACY = 1e-8


@dataclass(frozen=True)
class LawFit:
    law: str
    parameters: dict[str, Fitted]
    log_likelihood: float
    is_reached: bool = True

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def failed_by(self, times: np.ndarray) -> np.ndarray:
        values = [fitted.value for fitted in self.parameters.values()]
        return -np.expm1(-values[0] * times) if len(values) == 1 else LAWS[self.law].distribution(*values).cdf(times)


def _exp(z: Any) -> Any:
    """It goes on as a straight line where it would overflow, so that a search finds its way back."""
    return np.exp(np.minimum(z, 300)) * np.maximum(z - 299, 1)


def _gamma_survival(y: np.ndarray, shape: float) -> np.ndarray:
    x = _exp(y)
    below = np.where(y < -40, np.exp(shape * y - special.gammaln(shape + 1)), special.gammainc(shape, x))
    above = np.where(y < -40, 1 - below, special.gammaincc(shape, x))
    far = (shape - 1) * y - x - special.gammaln(shape) - np.log1p((1 - shape) / x)
    return np.where(below < 0.5, np.log1p(-below), np.where(above > 1e-300, np.log(above), far))


class _Family(NamedTuple):
    """Functions of the logarithm of time over the scale, and of the exponential of minus the spread."""

    log_density: Callable[[np.ndarray, float], np.ndarray]
    log_survival: Callable[[np.ndarray, float], np.ndarray]


_FAMILIES = {
    "weibull": _Family(lambda y, k: np.log(k) + k * y - _exp(k * y), lambda y, k: -_exp(k * y)),
    "lognormal": _Family(
        lambda y, k: np.log(k / math.sqrt(2 * math.pi)) - (k * y) ** 2 / 2, lambda y, k: special.log_ndtr(-k * y)
    ),
    "gamma": _Family(lambda y, k: k * y - _exp(y) - special.gammaln(k), _gamma_survival),
}


def _highest(height: Callable[[float], float], start: float, step: float) -> tuple[float, float]:
    found = optimize.minimize_scalar(lambda x: np.arcsinh(-height(start + step * x)), (0, 1), tol=1e-6)
    return start + step * found.x, -np.sinh(found.fun)


def _polished(height: Callable[..., float], point: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """Newton's method, with differences along the axes of the peak: the top, its deviations, and if it is accurate."""
    axes, h, step = np.diag([width, 1.0]) / 100, 0.002, np.ones(2)

    def at(a: float, b: float) -> float:
        return height(*(point + axes @ [a * h, b * h]))

    for turn in range(8):
        rows = np.array([[at(i, 0) for i in range(-3, 4)], [at(0, i) for i in range(-3, 4)]])
        mixed = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
        bend = -(np.diag(rows @ [0, 0, 1, -2, 1, 0, 0]) + mixed * (1 - np.eye(2))) / h**2
        if not np.isfinite(bend).all():
            break
        sizes, directions = np.linalg.eigh(bend)
        if turn > 1 and sizes.min() > 0:
            step = axes @ np.linalg.solve(bend, rows @ [-1, 9, -45, 0, 45, -9, 1] / (60 * h))
            point = point + step
        axes = axes @ directions / np.sqrt(np.maximum(np.abs(sizes), 1e-4))
        if np.abs(step).max() < _ACCURACY / 10:
            break
    return point, np.linalg.norm(axes, axis=1), bool(np.abs(step).max() < _ACCURACY)


def _depths(failures: float, confidence: float) -> tuple[list[float], list[float]]:
    """How far the log-likelihood falls at the two ends of a location's interval, and of a spread's.

    These are exact for a normal sample with as many members as there are failures. The usual chi-squared
    limit, which they approach, gives intervals that are too short for a few failures.
    """
    tail, freedom = (1 - confidence) / 2, failures - 1
    location = failures / 2 * math.log1p(special.stdtrit(freedom, tail) ** 2 / freedom)
    ratios = [special.chdtri(freedom, tail) / failures, special.chdtri(freedom, 1 - tail) / failures]
    ratios[0] = max(ratios[0], 1 + 1e-3)  # at a low confidence, the interval must still hold the estimate
    return [location] * 2, [failures / 2 * (ratio - 1 - math.log(ratio)) for ratio in ratios]


def _two_parameters(lives: Lifetimes, law: str, confidence: float) -> LawFit:
    family, is_running = _FAMILIES[law], ~lives.failed & (lives.times > 0)
    logs, weights = np.log(lives.times[lives.failed]), lives.counts[lives.failed]
    centre = np.average(logs, weights=weights)
    ends, survivors, running = logs - centre, np.log(lives.times[is_running]) - centre, lives.counts[is_running]
    width = math.sqrt(np.average(ends**2, weights=weights))

    def height(location: float, spread: float) -> float:
        sharpness = np.exp(-spread)
        total = weights @ family.log_density(ends - location, sharpness)
        total += running @ family.log_survival(survivors - location, sharpness) if len(running) else 0
        return total if total > -1e300 else -1e300

    def best_location(spread: float) -> tuple[float, float]:
        return _highest(lambda location: height(location, spread), spread * (law == "gamma"), width)

    spread = _highest(lambda spread: best_location(spread)[1], math.log(width) * (1 + (law == "gamma")), 0.3)[0]
    point, deviations, is_reached = _polished(height, np.array([best_location(spread)[0], spread]), min(width, 1))
    top = height(*point)
    if not abs(point[0] + centre) < 650:
        raise NoAnswer(
            f"these lifetimes give the {law} law no finite scale", hint=f"try {flag('--law', 'exponential')}"
        )

    def location_fall(location: float) -> float:
        start = point[1] if law != "gamma" else min(location, point[1] + 1)
        return top - _highest(lambda spread: height(location, spread), start, 0.1)[1]

    def found(index: int, fall: Callable[[float], float], depths: list[float], reach: float) -> np.ndarray:
        steps = np.array([-2, 2]) * min(deviations[index], 0.5)
        return np.array([point[index], *(profile_end(fall, point[index], *end, reach) for end in zip(steps, depths))])

    by_location, by_spread = _depths(lives.failures, confidence)
    # The scale of a gamma law is its variance over its mean, so it behaves as a spread.
    locations = found(0, location_fall, by_spread if law == "gamma" else by_location, 600)
    scale = Fitted(*np.exp(centre + locations))._replace(power=1)
    widths = np.exp(found(1, lambda spread: top - best_location(spread)[1], by_spread, 15))
    values = [scale, Fitted(*np.exp(Z95 * widths))] if law == "lognormal" else [Fitted(*1 / widths[[0, 2, 1]]), scale]
    return LawFit(law, dict(zip(LAWS[law].arguments, values)), top - weights @ logs, is_reached)


def fit_law(lives: Lifetimes, law: str, confidence: float) -> LawFit:
    failures, moments = lives.failures, np.unique(lives.times[lives.failed])
    if not lives.exposure:
        raise NoAnswer("every time is 0, so nothing can be estimated")
    if law == "exponential":
        rate = counted_rate(failures, lives.exposure, confidence)
        return LawFit(law, {"rate": rate}, special.xlogy(failures, rate.value) - failures)
    if len(moments) < 2 or moments[0] == 0:
        reason = {0: "nothing has failed", 1: "there is only one failure"}.get(failures, "all failures have one time")
        reason = "a failure has the time 0" if len(moments) > 1 else reason
        raise NoAnswer(
            f"{reason}, so a law with two parameters cannot be fitted",
            hint=f"{flag('--law', 'exponential')} gives a rate",
        )
    with np.errstate(all="ignore"):
        return _two_parameters(lives, law, confidence)


def ranked_laws(lives: Lifetimes, confidence: float) -> tuple[list[LawFit], list[str]]:
    """The best first; and why any law is left out."""
    fits, reasons = [fit_law(lives, LIFE_LAWS[0], confidence)], []
    for law in LIFE_LAWS[1:]:
        try:
            fits.append(fit_law(lives, law, confidence))
        except NoAnswer as problem:
            reasons.append(problem.diagnostics[0].message)
    return sorted(fits, key=lambda fit: fit.aic), list(dict.fromkeys(reasons))


def plotting_positions(lives: Lifetimes) -> tuple[np.ndarray, np.ndarray]:
    """Each time of failure, and the middle of the Kaplan–Meier estimate's step there."""
    times, which = np.unique(lives.times, return_inverse=True)
    failures = np.bincount(which, lives.counts * lives.failed)
    after = np.cumprod(1 - failures / np.cumsum(np.bincount(which, lives.counts)[::-1])[::-1])
    shown = (failures > 0) & (times > 0)
    return times[shown], (1 - (after + np.append(1, after[:-1])) / 2)[shown]
