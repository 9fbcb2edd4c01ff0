"""The mission time: the time at which reliability falls to a given level.

Method: the time is bracketed by geometric steps, and then found by Brent's method.

Accuracy: the error is the half-width of the narrowest bracket tried whose ends lie on either side of the level by more
than their own errors.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from markovrel.analysis.measuring.rounding import to_answer
from markovrel.model.questions.answer import Answer, Options, Provenance
from markovrel.model.questions.estimate import EPS, Estimate, Wide
from markovrel.model.questions.query import Crossing, Over, Question, exact_time
from markovrel.support.diagnostics import NoAnswer


def _first_guess(query: Crossing, solve: Callable[[Question], Answer]) -> float:
    """The time at which an exponential life with the same mean reaches the level."""
    try:
        mean = solve(Question(replace(query.plain_reading(), over=Over.INTEGRAL), [math.inf])).values[0]
    except NoAnswer:
        return 1.0
    guess = -mean * (math.log1p(query.level - 1) if query.level > 0.5 else math.log(max(float(query.level), 1e-300)))
    return float(guess) if 1e-280 < guess < 1e280 else 1.0


def mission_time(query: Crossing, solve: Callable[[Question], Answer], options: Options, *, is_costly: bool) -> Answer:
    """The time of the crossing. With ``is_costly``, a first guess is made to save calls of ``solve``."""
    from scipy.optimize import brentq

    assert query.observable.complement is not None
    # Follow whichever of reliability and unreliability is small, since that one is known relatively.
    rising = query.level > Fraction(1, 2)
    observable = query.observable.complement if rising else query.observable
    level = float(1 - query.level if rising else query.level)
    curve = replace(query.plain_reading(), observable=observable)
    provenances: list[Provenance] = []

    @cache
    def excess(time: float) -> tuple[float, float]:
        """How far past the level the curve is, and how uncertain that is."""
        answer = solve(Question(curve, [query.since + exact_time(time) if query.since else time]))
        provenances.append(answer.provenances[0])
        return (answer.values[0] - level) * (1 if rising else -1), answer.errors[0] + EPS * level

    def gap(time: float) -> float:
        """The excess, or 0 once it is far below its own error: on a large chain each further try is costly."""
        past, error_bound = excess(time)
        return past if abs(past) > error_bound / 1000 else 0.0

    def finish(time: float, error: float) -> Answer:
        value = Estimate(np.array([time], dtype=Wide), np.array([error], dtype=Wide))
        answer = to_answer(query, [], value, None, [provenances[-1]], options.rtol or 0)
        bounds = np.array([max(0, time - error)]), np.array([time + error])
        return replace(answer, lower=bounds[0], upper=bounds[1]) if options.certify else answer

    if excess(0)[0] >= 0:
        return finish(0, 0)
    try:
        final, error_bound = excess(math.inf)
        if final <= error_bound:
            return finish(math.inf, 0 if final < -error_bound else math.inf)
    except NoAnswer:
        pass  # an ageing chain may have no computable limit, and still cross the level
    low = high = _first_guess(query, solve) if is_costly else 1.0
    stride = 1.2 if is_costly else 4.0  # near a good guess, the solver's earlier steps serve again
    while excess(high)[0] < 0:
        low, high = high, high * stride
        stride = min(stride**2, 4 if high < 1e9 else 1e3)
        if high > 1e300:
            raise NoAnswer(f"reliability does not fall to {float(query.level):g} within 1e300 units of time")
    while low == high or excess(low)[0] >= 0:
        low, high = low / stride, low
        stride = min(stride**2, 16)
        if low < 1e-290:
            return finish(0, 0)  # an event at time 0 does it
    time = brentq(gap, low, high, xtol=1e-300, rtol=4 * EPS, maxiter=500)
    relative_error = excess(time)[1] / level
    widths = (factor * 10.0**power for power in range(-14, 0) for factor in (1, 2, 5))
    for width in (width for width in widths if width > relative_error / 100):
        (before, early_error), (after, late_error) = excess(time * (1 - width)), excess(time * (1 + width))
        if before < -early_error and after > late_error:
            return finish(time, time * (width + 2 * EPS))
    return finish(time, time)


def least_whole(is_reached: Callable[[int], bool], first: int = 0) -> int:
    """The least whole number from ``first`` on that meets a condition, which all greater ones meet too."""
    low = first - 1
    high = first
    while not is_reached(high):
        low, high = high, first + 2 * (high - first) + 1
        if high > 1e300:
            raise NoAnswer("the level is not reached within 1e300 steps")
    while high - low > max(1, high >> 50):
        middle = (low + high) // 2
        low, high = (low, middle) if is_reached(middle) else (middle, high)
    return high


def mission_steps(query: Crossing, solve: Callable[[Question], Answer], options: Options) -> Answer:
    """The least whole number of steps after which the curve is at or below the level.

    One value that equals the level to within its own error counts as equal, except in a proof.
    """
    assert query.observable.complement is not None
    rising = query.level > Fraction(1, 2)
    level = float(1 - query.level if rising else query.level)
    curve = replace(query.plain_reading(), observable=query.observable.complement if rising else query.observable)
    provenances: list[Provenance] = []

    @cache
    def side(steps: float) -> int:
        """1 if the curve is surely past the level, −1 if it is surely short of it, and otherwise 0."""
        answer = solve(Question(curve, [query.since + steps]))
        provenances.append(answer.provenances[0])
        past = (answer.values[0] - level) * (1 if rising else -1)
        return int(np.sign(past)) if abs(past) > answer.errors[0] + EPS * level else 0

    steps: float = math.inf
    error = 0.0 if side(math.inf) else math.inf
    if side(math.inf) > 0:
        first = least_whole(lambda count: side(count) >= 0)
        surely = least_whole(lambda count: side(count) > 0, first)
        steps = float(first)
        error = float(max(0, surely - first - (not options.certify)) + (first >> 50))
    value = Estimate(np.array([steps], dtype=Wide), np.array([error], dtype=Wide))
    answer = to_answer(query, [], value, None, [provenances[-1]], options.rtol or 0)
    if options.certify:
        return replace(answer, lower=np.array([0 if error == math.inf else steps]), upper=np.array([steps + error]))
    return answer
