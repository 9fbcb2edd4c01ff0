"""The spread of a total at one time: its chance of exceeding each amount, and the quantiles of a year's downtime."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from markovrel.analysis.asking.questions import queries_for, questions_for
from markovrel.analysis.instance import Instance
from markovrel.analysis.planning.solution import accuracy_warnings, solve
from markovrel.expressions.arithmetic import exact_value, show
from markovrel.language.given.values import grid
from markovrel.model.questions.answer import Answer, Options
from markovrel.model.questions.query import Exceeds, Question, Time, question_at
from markovrel.support.diagnostics import Diagnostic
from markovrel.support.options import flag
from markovrel.support.units import unit_value

_RTOLS = 1e-3, 0.05  # enough for a picture, when computed and when simulated
_FIRST_LEVEL = "1%"  # a curve runs between quantiles
_LAST_SIMULATED_LEVEL = "99.5%"
_LAST_LEVEL = "99.9999%"
_MOST_SIMULATED_POINTS = 21  # each takes runs of its own
_YEARLY_LEVELS = ("50%", "90%", "95%", "99%", "99.9%")


@dataclass(frozen=True)
class TailCurve:
    total: str  # its name
    time: Time
    amounts: list[float]
    answers: list[Answer]  # one for each amount
    marked: list[float]  # the amounts that were asked about
    warnings: list[Diagnostic]


def tail_curve(
    instance: Instance, total: str, time: Time, marked: Sequence[Time], points: int, options: Options
) -> TailCurve:
    """The chance that a total exceeds each amount, over a range that shows its tail and holds the marked amounts."""

    def quantile(level: str) -> Answer:
        return solve(instance, questions_for(instance, [f"quantile:{total}:{level}"], [time]), options, _RTOLS).answers[
            0
        ]

    [query] = queries_for(instance, [f"exceeds:{total}:0"])
    assert isinstance(query, Exceeds)
    question_at(replace(query, name=f"exceeds:{total}"), [time])
    first = quantile(_FIRST_LEVEL)
    last = quantile(_LAST_SIMULATED_LEVEL if first.sampling else _LAST_LEVEL)
    if last.values[0] == first.values[0] and not last.sampling:  # even the last level is rarely passed
        at_least = replace(query, amount=exact_value(float(first.values[0])))
        chance = solve(instance, [Question(at_least, [time])], options, _RTOLS).answers[0].values[0]
        if 1e-200 < chance < 1e-5:
            last = quantile(f"0.{'9' * math.ceil(4 - math.log10(chance))}")
    ends = [float(end) for end in (first.values[0], last.values[0], *marked)]
    low = exact_value(min(ends))
    high = exact_value(max(ends)) if max(ends) > min(ends) else low + 1
    if first.sampling and points > _MOST_SIMULATED_POINTS:
        points = _MOST_SIMULATED_POINTS
    amounts = grid(low, high, points, False, flag("--points"))
    if query.total_dimension == 0:  # a count
        amounts = sorted({math.floor(amount) for amount in amounts})
    asked = [replace(query, name=f"exceeds:{total}:{show(amount, 6)}", amount=amount) for amount in amounts]
    solution = solve(instance, [Question(each, [time]) for each in asked], options, _RTOLS)
    warnings = [*solution.warnings, *accuracy_warnings(each for each in solution.answers if not each.reached.all())]
    return TailCurve(
        total, time, np.array(amounts, float).tolist(), solution.answers, list(map(float, marked)), warnings
    )


def yearly_downtime(instance: Instance, options: Options) -> list[Answer]:
    """The chance of any downtime in the first year, and then some quantiles of that downtime."""
    measures = ["exceeds:downtime:0", *(f"quantile:downtime:{level}" for level in _YEARLY_LEVELS)]
    year = unit_value("yr", instance.system.unit)
    return solve(instance, questions_for(instance, measures, [year]), options, (1e-5, _RTOLS[1])).answers
