"""The value of one parameter at which a measure meets a target, or is least or greatest."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import exact_value, show
from markovrel.expressions.expr import Number
from markovrel.model.questions.answer import Answer
from markovrel.studies.assessment import side_in_doubt
from markovrel.studies.variation import Variation
from markovrel.support import progress
from markovrel.support.diagnostics import Diagnostic, Error, InputError, NoAnswer, warning
from markovrel.support.options import flag

_SCAN, _SIMULATED_SCAN = 25, 7
_SIMULATED_RTOL = 2e-3  # of the parameter; noise hides anything finer


@dataclass(frozen=True)
class SearchOutcome:
    name: str
    value: Number
    answer: Answer
    warnings: list[Diagnostic]
    good_side: int = 0  # 1 if higher values better the target, and -1 if lower ones do
    plausible: tuple[Number, Number] | None = None  # what a simulation cannot tell from the value
    error: float = 0  # how far the measure's own error can move the value


class Search:
    def __init__(self, variation: Variation, name: str, low: Number, high: Number) -> None:
        if not low < high:
            raise InputError(f"the range of {name} must rise, and {show(low)}..{show(high)} does not")
        self._variation, self._name, self._low, self._high = variation, name, low, high
        current = variation.instance.system.definitions.get(name)
        counts = current is not None and current.op == "number" and current.value.denominator == 1
        self._is_whole = (
            counts and low.denominator == high.denominator == 1 and (low, high) != (0, 1)
        )  # that may be a share
        self._answers: dict[Number, Answer] = {}
        self._warnings: list[Diagnostic] = []

    def _exact(self, x: Number | float) -> Number:
        return min(max(round(x) if self._is_whole else exact_value(x), self._low), self._high)

    def _answer(self, x: Number | float) -> Answer:
        value = self._exact(x)
        if value not in self._answers:
            progress.report("searching", len(self._answers))
            [self._answers[value]] = self._variation.answers({self._name: value})
        return self._answers[value]

    def _level(self, x: Number | float) -> Any:
        """Near 1 the complement holds the digits. A pfh is taken as a requirement judges it."""
        answer = self._answer(x)
        if answer.judged_scale(0) > 1:
            return min(1e300, float(answer.values[0] + 1e-300) * answer.judged_scale(0))
        return 1 - Fraction(answer.complements[0]) if answer.complements[0] < 0.5 else float(answer.values[0])

    @property
    def _is_simulated(self) -> bool:
        return any(answer.sampling for answer in self._answers.values())

    def _doubt(self, x: Number) -> float:
        answer = self._answer(x)
        return float((answer.complement_errors if answer.complements[0] < 0.5 else answer.errors)[0])

    def _plausible(self, value: Number, is_ruled_out: Callable[[Number], bool]) -> tuple[Number, Number]:
        """On each side, the nearest value that the confidence intervals rule out; or else the end of the range."""

        def edge(sign: int, end: Number) -> Number:
            x, step = value, 0.005 * (abs(float(value)) or float(self._high - self._low))
            while x != end and (x == value or not is_ruled_out(x)):
                x, step = self._exact(float(f"{float(value) + sign * step:.6g}")), 2 * step
                x = end if self._is_invalid(x) else x
            return x

        return edge(-1, self._low), edge(1, self._high)

    def _error(self, value: Number, beside: Sequence[Number], order: int) -> float:
        """From the change to the farthest point ``beside``, as a power ``order`` of the distance."""
        other = max(beside, key=lambda x: abs(float(x - value)))
        change = abs(float(self._level(other) - self._level(value)))
        if self._is_whole or not 0 < change < math.inf:
            return 0
        return abs(float(other - value)) * min(1, self._doubt(value) / change) ** (1 / order)

    def _is_invalid(self, x: Number) -> bool:
        try:
            self._answer(x)
        except Error:
            return True
        return False

    def _edge(self, invalid: Number, valid: Number) -> Number:
        """The last valid value. Each step takes the shortest decimal near the middle, so an edge such as 1 is hit."""
        for _ in range(8 if self._is_simulated else 60):
            middle, gap = float(invalid + valid) / 2, abs(float(invalid - valid))
            x = self._exact(round(middle, math.ceil(-math.log10(gap / 4))))
            if x in (invalid, valid) or gap < 1e-13 * abs(middle):
                break
            invalid, valid = (x, valid) if self._is_invalid(x) else (invalid, x)
        return valid

    def _printable(self, value: Number, is_good: Callable[[Number], bool]) -> Number:
        """Beside a jump or an edge, the nearest value of eight digits that is valid and good."""
        ends = (Context(prec=8, rounding=way).create_decimal(float(value)) for way in (ROUND_FLOOR, ROUND_CEILING))
        near = sorted((self._exact(Fraction(end)) for end in ends), key=lambda x: abs(float(x - value)))
        return next((x for x in near if not self._is_invalid(x) and is_good(x)), value)

    def _scan(self) -> list[Number]:
        """Evenly over the range, and over its decades too if it spans some."""
        low, high = float(self._low), float(self._high)
        _ = self._is_invalid(self._high) and self._is_invalid(self._low)  # one answer tells the method
        count = _SIMULATED_SCAN if self._is_simulated else _SCAN
        points = [self._low, self._high, *np.linspace(low, high, count)]
        if low >= 0 and high > 10 * low:
            points += [*np.geomspace(low or high * 1e-12, high, count)]
        usable, failures = [], []
        for point in sorted({self._exact(float(f"{x:.12g}") if isinstance(x, float) else x) for x in points}):
            try:
                self._answer(point)
                usable.append(point)
            except Error as problem:
                failures.append((point, problem))
        if not usable:
            raise failures[0][1]
        valid, scanned = set(usable), sorted([*usable, *(point for point, _ in failures)])
        for pair in itertools.pairwise(scanned):
            if len(valid.intersection(pair)) == 1:
                usable = sorted({*usable, self._edge(*sorted(pair, key=valid.__contains__))})
        for point, failure in failures[:1]:
            self._warnings.append(
                warning(
                    f"part of the range was left out: at {self._name} = {show(point, 6)}, "
                    f"{failure.diagnostics[0].message}"
                )
            )
        return usable

    def _extreme(self, points: list[Number], sign: int) -> Number:
        from scipy.optimize import minimize_scalar

        best = min(range(len(points)), key=lambda i: sign * self._level(points[i]))
        low, high, base = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], self._level(points[best])
        if low < high and math.isfinite(base):
            tolerance = 0.3 if self._is_whole else (0.03 if self._is_simulated else 1e-9) * float(high - low)
            with np.errstate(all="ignore"):
                minimize_scalar(
                    lambda x: sign * float(self._level(x) - base),
                    bounds=(float(low), float(high)),
                    method="bounded",
                    options={"xatol": tolerance},
                )
        near = [points[best], *(x for x in self._answers if low <= x <= high)]
        inner = min(near, key=lambda x: sign * self._level(x))
        return inner if abs(self._level(inner) - base) > 1e-13 * min(abs(base), abs(1 - base)) else points[best]

    def optimum(self, *, greatest: bool) -> SearchOutcome:
        sign, plausible = -1 if greatest else 1, None
        points, error = self._scan(), 0.0
        value = self._extreme(points, sign)
        best = self._level(value)

        def is_as_good(x: Number) -> bool:
            return not self._is_invalid(x) and sign * float(self._level(x) - best) <= 1e-5 * abs(float(best))

        beside = (self._exact(float(value) * (1 + shift)) for shift in (-1e-7, 1e-7))
        if not self._is_simulated and math.isfinite(best) and not all(map(is_as_good, beside)):
            value = self._printable(value, is_as_good)
        elif value in (self._low, self._high):
            self._warnings.append(
                warning("the best value lies at an end of the range", hint="a wider range may hold a better one")
            )
        else:
            error = self._error(value, sorted(points, key=lambda x: abs(float(x - value)))[:2], 2)

        def is_worse(x: Number) -> bool:
            return bool(sign * float(self._level(x) - self._level(value)) > self._doubt(x) + self._doubt(value))

        if self._is_simulated:
            ends = [*self._plausible(value, is_worse), *(x for x in self._answers if not is_worse(x))]
            plausible = min(ends), max(ends)
        return SearchOutcome(self._name, value, self._answer(value), self._warnings, plausible=plausible, error=error)

    def crossing(self, target: Number, is_good: bool | None) -> SearchOutcome:
        """``is_good`` says whether values above the target are the good ones; None if that is not known."""
        from scipy.optimize import brentq

        scale = min(abs(float(target)), abs(float(1 - target))) or 1

        def excess(x: Number | float) -> float:
            return math.asinh(max(-1e300, min(1e300, float(self._level(x) - target) / scale)))

        def outcome(value: Number, good_side: int = 0) -> SearchOutcome:
            def misses(x: Number) -> bool:
                return abs(float(self._level(x) - target)) > self._doubt(x)

            plausible = self._plausible(value, misses) if self._is_simulated else None
            return SearchOutcome(self._name, value, self._answer(value), self._warnings, good_side, plausible)

        def brackets(points: list[Number]) -> list[tuple[Number, Number]]:
            exact = [(x, x) for x in points if excess(x) == 0]
            return sorted(
                exact + [(a, b) for a, b in itertools.pairwise(points) if np.sign(excess(a)) * np.sign(excess(b)) < 0]
            )

        points = self._scan()
        found = brackets(points)
        if not found:
            ends = [self._extreme(points, sign) for sign in (1, -1)]
            found = brackets(sorted({*points, *ends}))
            reach = " to ".join(f"{_text(self._level(x))} at {self._name} = {show(x, 6)}" for x in ends)
            if not found:
                query = self._answer(points[0]).query
                verdict = (
                    "is bettered all over this range"
                    if (excess(points[0]) > 0) == is_good
                    else "is out of reach in this range"
                )
                verdict = "is not crossed in this range" if is_good is None else verdict
                reach += ", by simulation" if self._is_simulated else ""
                raise NoAnswer(f"the target {_text(target)} {verdict}: {query.name} runs from {reach}")
        low, high = found[0]
        if len(found) > 1:
            self._warnings.append(
                warning(
                    f"the target is met again from {self._name} = {show(found[1][0], 6)} on; this is the least value"
                )
            )
        if self._is_whole:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if excess(middle) * excess(low) > 0 else (low, middle)
            if is_good is None and excess(low) * excess(high) != 0:
                raise side_in_doubt(flag("--target"), target)
            value = low if (excess(low) > 0) == is_good and excess(high) != 0 or excess(low) == 0 else high
            if excess(value) != 0:
                self._warnings.append(
                    warning(
                        f"{self._name} is a whole number, so this is the nearest one on the good side of the target"
                    )
                )
            return outcome(value)
        rtol = _SIMULATED_RTOL * min(1, float(high - low) / (abs(float(high)) or 1)) if self._is_simulated else 1e-14
        value = (
            low
            if low == high
            else self._exact(
                brentq(excess, float(low), float(high), xtol=1e-300, rtol=max(rtol, 1e-14), maxiter=300, disp=False)
            )
        )
        if self._is_simulated:
            return outcome(value)
        good_side = 0 if low == high or is_good is None else 1 if (excess(high) > 0) == is_good else -1
        # A hair to the good side, so that a limit that is met exactly does not read as missed.
        doubt = self._doubt(value) / scale
        shifts = (0, *(sign * 10.0**power for power in range(-13, -6) for sign in (1, -1)))
        nearby = (self._exact(float(value) * (1 + shift)) for shift in shifts)
        nearby = (x for x in nearby if not self._is_invalid(x))
        value = next(
            (x for x in nearby if 1e-15 + doubt < excess(x) * (1 if is_good else -1) < 1e-9 + 20 * doubt), value
        )
        if good_side and excess(value) * (1 if is_good else -1) < 0:
            good = (x for x in list(self._answers) if low <= x <= high and excess(x) * (1 if is_good else -1) >= 0)
            value = min(good, key=lambda x: abs(float(x - value)))
        if abs(excess(value)) > 1e-5:
            self._warnings.append(warning("the measure jumps past the target here, and does not take its value"))
            return outcome(self._printable(value, lambda x: (excess(x) > 0) == (excess(value) > 0)))
        return replace(outcome(value, good_side), error=self._error(value, [low, high], 1))


def _text(level: Number | float) -> str:
    return f"1 − {show(1 - level, 4)}" if 0 < 1 - level < 1e-6 else show(level, 8)
