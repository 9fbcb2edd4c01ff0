"""Measures of a fitted law, with bounds from the profile likelihood.

At a fixed spread, each measure is monotone in the location. So a value of the measure fixes the location as a function
of the spread, and its profile is the greatest likelihood along that curve. A bound lies where the profile has fallen
by the depth of a location's interval, which Student's t widens for few failures.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from markovrel.model.questions.measures import read_level
from markovrel.studies.fitting.intervals import Fitted, profile_end
from markovrel.studies.fitting.lifetimes import LOCATION, REACH, SPREAD, LawFit, depths, maximise
from markovrel.support.diagnostics import InputError
from markovrel.support.options import flag

_AT_A_TIME = ("reliability", "unreliability")
# With one free parameter, a measure's range is sought at this many of its values.
_RANGE_POINTS = 401
# No end is sought for a cumulative hazard whose logarithm moves further than this. It is empirical.
_HAZARD_REACH = 200


class LifeQuestion(NamedTuple):
    text: str  # as it was typed
    measure: str
    time: float | None = None
    level: float | None = None  # the reliability of a mission time


class LifeAnswer(NamedTuple):
    question: LifeQuestion
    estimate: Fitted
    complement: float | None = None  # of a reliability, with its own digits


def life_questions(measures: Sequence[str], times: Sequence[float] | None) -> list[LifeQuestion]:
    """Return a question for each measure and each of its times. Times alone ask for the reliability."""
    questions = []
    for text in measures or (["reliability"] if times else []):
        typed, colon, argument = text.partition(":")
        name = typed.strip().lower().replace("_", "-")
        if name == "mission-time":
            level = read_level(argument.strip(), "mission-time needs a reliability")
            questions.append(LifeQuestion(text, name, level=float(level)))
        elif colon or name not in (*_AT_A_TIME, "mttf"):
            hint = "use reliability, unreliability, mttf, or mission-time:0.9 for the B10 life"
            raise InputError(f"'{text}' is no measure of a fitted law", hint=hint)
        elif name == "mttf":
            questions.append(LifeQuestion(text, name))
        elif times:
            questions += [LifeQuestion(text, name, time) for time in times]
        else:
            raise InputError(f"{name} needs a time", hint=f"add {flag('-t', '1000')}")
    if times and all(question.time is None for question in questions):
        raise InputError(f"none of these measures takes a time, so {flag('-t')} has no use")
    return questions


class _Quantity(NamedTuple):
    """The logarithm of a life or of a cumulative hazard. The last argument of each function is exp(−spread)."""

    at: Callable[[float, float], float]  # from the location
    location_for: Callable[[float, float], float]  # its inverse
    reach: float


def _quantity(fit: LawFit, question: LifeQuestion) -> _Quantity:
    family = fit.likelihood.family
    if question.time is not None:
        log_time = np.log(question.time)
        return _Quantity(
            lambda location, shape: np.log(-family.log_survival(log_time - location, shape)),
            lambda value, shape: log_time - family.quantile(np.exp(value), shape),
            _HAZARD_REACH,
        )

    def offset(shape: float) -> float:
        if question.level is None:
            return family.log_mean(shape)
        return family.quantile(-math.log(question.level), shape)

    return _Quantity(
        lambda location, shape: location + offset(shape), lambda value, shape: value - offset(shape), REACH[LOCATION]
    )


def _with_bounds(fit: LawFit, quantity: _Quantity, failures: int, confidence: float) -> list[float]:
    """Return the estimate of a quantity, its lower bound and its upper bound."""
    peak = fit.peak
    best = float(quantity.at(peak.point[LOCATION], np.exp(-peak.point[SPREAD])))
    if fit.estimated == 1:
        points = peak.ranges.T
        if failures:  # with none, one end is infinite, and every measure is monotone between the ends
            points = np.linspace(points[0], points[1], _RANGE_POINTS)
        values = [best, *(float(quantity.at(location, np.exp(-spread))) for location, spread in points)]
        return [best, min(values), max(values)]
    depth = depths(failures, confidence)[0][0]
    # The confidence region lies within these spreads, and a search that starts among them starts near its goal.
    spreads = np.clip(peak.ranges[SPREAD], peak.point[SPREAD] - 3, peak.point[SPREAD] + 3)
    starts = np.linspace(spreads[0], spreads[1], 5)

    def fall(value: float) -> float:
        def along(spread: float) -> float:
            return fit.likelihood(quantity.location_for(value, np.exp(-spread)), spread)

        return peak.height - maximise(along, max(starts, key=along), np.ptp(spreads) / 20)[1]

    step = 1 / math.sqrt(failures)
    if best == -math.inf:  # the estimate underflows, but its upper bound may not
        least = math.log(1e-300)
        return [best, best, profile_end(fall, least, 1, depth, -least * 2) if fall(least) < depth else best]
    lower = profile_end(fall, best, -step, depth, quantity.reach)
    return [best, lower, profile_end(fall, best, step, depth, max(quantity.reach, 10 - best))]


def answer(fit: LawFit, question: LifeQuestion, failures: int, confidence: float) -> LifeAnswer:
    """Return a measure of the fitted law, with two-sided bounds at this confidence."""
    with np.errstate(all="ignore"):
        if question.time in (0, math.inf):
            values = np.full(3, question.time, dtype=float)
        else:
            values = np.exp(_with_bounds(fit, _quantity(fit, question), failures, confidence))
    if question.time is None:
        return LifeAnswer(question, Fitted(*values.tolist())._replace(power=1))
    failed = (-np.expm1(-values)).tolist()
    if question.measure == "unreliability":
        return LifeAnswer(question, Fitted(*failed))
    value, upper, lower = np.exp(-values).tolist()
    return LifeAnswer(question, Fitted(value, lower, upper), failed[0])
