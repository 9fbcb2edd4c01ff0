"""The spread of a measure when its parameters are uncertain, from scrambled Sobol' points."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # it loads its statistics when first used; they are slow to load, and every table imports this module

from markovrel.expressions.expr import Number
from markovrel.expressions.running_error import widen
from markovrel.language.values import read_value, split_list
from markovrel.model.delays import PLAIN_ARGUMENTS
from markovrel.model.laws import LAWS
from markovrel.studies.assessment import Target, side_in_doubt
from markovrel.studies.cluster import Workers, evaluate_points
from markovrel.studies.sweep import SweepOutcome
from markovrel.studies.variation import Axis, Variation
from markovrel.support.diagnostics import InputError, suggest, whole
from markovrel.support.limits import MAX_POINTS

_REPLICATES = 16  # independent scramblings, whose spread gives the sampling error
QUANTILES = {"p5": 0.05, "p50": 0.5, "p95": 0.95}


def _form(name: str) -> str:
    return f"{name}({', '.join(LAWS[name].arguments).upper()})"


def read_distribution(given: Any, read: Callable[[str], Number]) -> Any:
    """From a text such as ``lognormal(1e-6, 3)``. Anything with a ``ppf``, as SciPy's have, passes as it is."""
    if hasattr(given, "ppf"):
        return given
    span, parts = whole("--vary", str(given)), re.fullmatch(r"\s*([\w -]+?)\s*\((.*)\)\s*", str(given))
    name = re.sub(r"[ _-]", "", parts[1].lower()) if parts else ""
    if not parts or name not in LAWS:
        forms = ", ".join(map(_form, LAWS))
        raise InputError("this is no known distribution", span, suggest(name, LAWS) or f"use one of {forms}")
    law, texts = LAWS[name], split_list(parts[2], "--vary")
    plain = [place for place, argument in enumerate(law.arguments) if argument in PLAIN_ARGUMENTS]
    values = [float(read_value(text, "h", "--vary", 0) if i in plain else read(text)) for i, text in enumerate(texts)]
    if name == "beta":
        read(f"{values[0]!r}/{sum(values)!r}" if sum(values) else "0")  # its values are bare numbers
    if len(values) != len(law.arguments) or not law.is_valid(*values):
        raise InputError(f"this is written {_form(name)}, with {law.rule}", span)
    return law.distribution(*values)


@dataclass(frozen=True)
class UncertaintyOutcome:
    swept: SweepOutcome
    values: np.ndarray
    seed: int
    limit: Target | None
    statistics: dict[str, tuple[float, float]]  # each with its standard error


def sample(
    variation: Variation,
    distributions: Mapping[str, Any],
    count: int,
    seed: int,
    limit: Target | None,
    workers: Workers,
) -> UncertaintyOutcome:
    if not 2 * _REPLICATES <= count <= MAX_POINTS:
        raise InputError(f"the samples must number from {2 * _REPLICATES} to {MAX_POINTS:,}")
    if limit is not None and limit.higher_is_good is None:
        raise side_in_doubt("--limit", limit.level)
    for name in distributions:
        if not variation.is_parameter(name):
            raise InputError(f"'{name}' is a constant, so it cannot be uncertain", hint=f"declare it as 'param {name}'")
    groups, generators = np.array_split(np.arange(count), _REPLICATES), np.random.default_rng(seed).spawn(_REPLICATES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a count that is no power of 2 only converges more slowly
        points = np.vstack(
            [
                scipy.stats.qmc.Sobol(len(distributions), rng=rng).random(len(group))
                for group, rng in zip(groups, generators)
            ]
        )
    columns = {name: law.ppf(column + 2.0**-31) for (name, law), column in zip(distributions.items(), points.T)}
    if not np.isfinite(list(columns.values())).all():
        raise InputError("a distribution gives values that are not finite")
    axes = {name: Axis(column.tolist(), widen(column.tolist()), np.arange(count)) for name, column in columns.items()}
    swept = SweepOutcome(variation, axes, evaluate_points(variation, axes, workers))
    values, sign = swept.array("values"), -1 if limit and limit.higher_is_good else 1

    def summary(chosen: np.ndarray) -> dict[str, float]:
        chosen = chosen[~np.isnan(chosen)] if not np.isnan(chosen).all() else chosen
        method: Any = "hazen" if np.isfinite(chosen).all() else "inverted_cdf"
        found = {
            "mean": chosen.mean(),
            **{name: np.quantile(chosen, level, method=method) for name, level in QUANTILES.items()},
        }
        return found if limit is None else found | {"missed": (sign * chosen > sign * float(limit.level)).mean()}

    with np.errstate(all="ignore"):
        parts = [summary(values[group]) for group in groups]
        statistics = {
            name: (float(value), float(np.std([part[name] for part in parts], ddof=1) / math.sqrt(_REPLICATES)))
            for name, value in summary(values).items()
        }
    if sampling := swept.sampling:
        # All points share their random numbers, so the errors of their simulations do not average out.
        doubt = swept.array("errors") / scipy.stats.norm.ppf((1 + sampling.confidence) / 2)
        with np.errstate(all="ignore"):
            low, high = summary(values - doubt), summary(values + doubt)
            gaps = {name: np.nan_to_num(abs(high[name] - low[name]) / 2, nan=np.inf, posinf=np.inf) for name in low}
        statistics = {name: (value, math.hypot(error, gaps[name])) for name, (value, error) in statistics.items()}
    if "missed" in statistics:
        statistics["missed"] = statistics["missed"][0], max(statistics["missed"][1], 1 / count)
    return UncertaintyOutcome(swept, values, seed, limit, statistics)
