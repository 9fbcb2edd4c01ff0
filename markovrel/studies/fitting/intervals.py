"""Confidence intervals: the exact one of a rate, and those of a profile likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import optimize, special


class Fitted(NamedTuple):
    value: float
    lower: float
    upper: float
    power: int | None = 0  # of time


def counted_rate(events: float, exposure: float, confidence: float) -> Fitted:
    """With the chi-squared interval of a test that ends at a set time."""
    tail = (1 - confidence) / 2
    lower = special.gammaincinv(events, tail) if events else 0.0
    return Fitted(events / exposure, lower / exposure, special.gammainccinv(events + 1, tail) / exposure, -1)


def profile_end(fall: Callable[[float], float], peak: float, step: float, depth: float, reach: float) -> float:
    """Where the log-likelihood has fallen by ``depth``, in the direction of ``step``.

    ``fall`` is NaN outside the parameter's range, whose edge is then the end. Beyond ``reach`` there is no end.
    """
    inner, least = peak, abs(step) * 1e-11
    while abs(step) > least and inner + step != inner:
        found = fall(inner + step)
        if found >= depth:
            return optimize.brentq(lambda x: fall(x) - depth, inner, inner + step, xtol=least * 100, rtol=1e-10)
        if math.isnan(found):
            step /= 4
        elif abs(inner + step - peak) > reach:
            return math.copysign(math.inf, step)
        else:
            inner, step = inner + step, step * 2
    return 0.0 if abs(inner) < 100 * least else inner
