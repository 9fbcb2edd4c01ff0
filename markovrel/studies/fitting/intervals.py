"""Confidence intervals: the exact one of a rate, and those of a profile likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import optimize, special


class Fitted(NamedTuple):
    """An estimate with the ends of its confidence interval."""

    value: float
    lower: float
    upper: float
    power: int | None = 0  # of time in its unit: −1 for a rate, 1 for a time, and None if it is unknown


def counted_rate(events: float, exposure: float, confidence: float) -> Fitted:
    """Return a constant rate, with the two-sided chi-squared interval of a time-terminated test."""
    tail = (1 - confidence) / 2
    lower = special.gammaincinv(events, tail) if events else 0.0
    return Fitted(events / exposure, lower / exposure, special.gammainccinv(events + 1, tail) / exposure, -1)


def profile_end(fall: Callable[[float], float], peak: float, step: float, depth: float, reach: float) -> float:
    """Return the end of a profile-likelihood interval, on the side of ``peak`` to which ``step`` points.

    ``fall`` gives how far the profile log-likelihood lies below its maximum, and the end is where that is ``depth``.
    Doubling steps bracket the end, and Brent's method finds it. ``fall`` is NaN outside the parameter's range, whose
    edge is then the end. An end that is further than ``reach`` from the peak is infinite.
    """
    inner = peak
    least = abs(step) * 1e-11  # the smallest step that is tried
    while abs(step) > least and inner + step != inner:
        drop = fall(inner + step)
        if drop >= depth:
            return optimize.brentq(lambda x: fall(x) - depth, inner, inner + step, xtol=least * 100, rtol=1e-10)
        if math.isnan(drop):
            step /= 4
        elif abs(inner + step - peak) > reach:
            return math.copysign(math.inf, step)
        else:
            inner, step = inner + step, step * 2
    return 0.0 if abs(inner) < 100 * least else inner
