"""The random deviates that a model file declares for its parameters, as distributions that can be sampled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from markovrel.analysis.instance import Instance
from markovrel.expressions.expr import Undefined, leaves
from markovrel.language.expansion.deviates import deviates_in
from markovrel.model import spec
from markovrel.model.system import System
from markovrel.support.diagnostics import InputError
from markovrel.support.options import flag


def _lognormal(first: float, second: float, level: float | None = None) -> Any:
    """The lognormal law with a mean and an error factor at a confidence level, or with μ and σ if none is given."""
    if level is None:
        return stats.lognorm(second, scale=math.exp(first))
    sigma = math.log(second) / float(stats.norm.ppf(level))
    return stats.lognorm(sigma, scale=first * math.exp(-(sigma**2) / 2))


def _histogram(low: float, *bins: float) -> Any:
    bounds, weights = np.array([low, *bins[::2]]), np.array(bins[1::2])
    if (np.diff(bounds) <= 0).any() or (weights < 0).any():
        raise ValueError
    return stats.rv_histogram((weights, bounds), density=False)


class _Quantiles(NamedTuple):
    """A distribution, as far as sampling needs it."""

    ppf: Callable[[Any], Any]


def _steps(low: float, *bins: float) -> _Quantiles:
    """A discrete law in which each bin holds a value, which is as likely as the bin is wide."""
    widths, values = np.diff([low, *bins[::2]]), np.array(bins[1::2])
    if (widths <= 0).any():
        raise ValueError
    return _Quantiles(lambda level: np.quantile(values, level, weights=widths, method="inverted_cdf"))


def _scaled(law: Any, scale: float) -> _Quantiles:
    return _Quantiles(lambda level: scale * law.ppf(level))


_LAWS: dict[str, Callable[..., Any]] = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "normal": stats.norm,
    "lognormal": _lognormal,
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "beta": stats.beta,
    "histogram": _histogram,
    "steps": _steps,
}


def _parameters_behind(deviate: spec.Deviate, system: System) -> set[str]:
    names: set[str] = set()
    waiting = leaves(deviate.arguments, "param")
    for name in waiting:
        if name not in names and (definition := system.parameters[name].definition) is not None:
            waiting += leaves([definition], "param")
        names.add(name)
    return names


def own_distributions(instance: Instance) -> dict[str, Any]:
    """The distribution of each parameter for which the model itself declares one."""
    deviates = deviates_in(instance.spec, instance.system)
    distributions = {}
    uncertain = {deviate.parameter for deviate in deviates}
    for deviate in deviates:
        if inner := _parameters_behind(deviate, instance.system) & uncertain:
            message = f"this deviate depends on '{min(inner)}', which is uncertain too, so it cannot be sampled"
            raise InputError(
                message,
                deviate.span,
                f"fix that one with {flag('--set', min(inner) + '=VALUE')}, or use {flag('--vary')}",
            )
        values = instance.valuation.attempt(deviate.arguments)
        try:
            law = _LAWS[deviate.law](*(math.nan if isinstance(value, Undefined) else float(value) for value in values))
            with np.errstate(all="ignore"):
                if not math.isfinite(law.ppf(0.5)):
                    raise ValueError
        except (ValueError, ArithmeticError):
            raise InputError(f"these arguments make no {deviate.law} distribution", deviate.span) from None
        distributions[deviate.parameter] = law if deviate.scale is None else _scaled(law, float(deviate.scale.value))
    return distributions
