"""The probability laws of delays and of uncertain parameters, by the names and arguments that users write."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import scipy  # it loads its statistics when first used, which is slow

Z95 = 1.6448536269514722  # the standard normal's 95th percentile; an error factor is that percentile over the median


class Law(NamedTuple):
    arguments: tuple[str, ...]
    is_valid: Callable[..., bool]
    rule: str  # what ``is_valid`` asks, in words
    distribution: Callable[..., Any]  # SciPy's form of it


def _positive(*values: Any) -> bool:
    return min(values) > 0


LAWS = {
    "lognormal": Law(
        ("median", "error_factor"),
        lambda median, factor: median > 0 and factor > 1,
        "a median above 0 and an error factor above 1",
        lambda median, factor: scipy.stats.lognorm(math.log(factor) / Z95, scale=median),
    ),
    "uniform": Law(
        ("low", "high"),
        lambda low, high: low < high,
        "LOW < HIGH",
        lambda low, high: scipy.stats.uniform(low, high - low),
    ),
    "loguniform": Law(
        ("low", "high"), lambda low, high: 0 < low < high, "0 < LOW < HIGH", lambda *ends: scipy.stats.loguniform(*ends)
    ),
    "triangular": Law(
        ("low", "mode", "high"),
        lambda low, mode, high: low <= mode <= high and low < high,
        "LOW <= MODE <= HIGH",
        lambda low, mode, high: scipy.stats.triang((mode - low) / (high - low), low, high - low),
    ),
    "gamma": Law(
        ("shape", "scale"), _positive, "both above 0", lambda shape, scale: scipy.stats.gamma(shape, scale=scale)
    ),
    "beta": Law(("a", "b"), _positive, "both above 0", lambda a, b: scipy.stats.beta(a, b)),
    "weibull": Law(
        ("shape", "scale"), _positive, "both above 0", lambda shape, scale: scipy.stats.weibull_min(shape, scale=scale)
    ),
    "exponential": Law(("mean",), _positive, "a mean above 0", lambda mean: scipy.stats.expon(scale=mean)),
}
