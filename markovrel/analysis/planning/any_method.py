"""Answers for users: by any method, simulation included, and marked where they rest on something unsure."""

from collections.abc import Sequence
from dataclasses import replace

from markovrel.analysis.hierarchy.errors import with_errors_of_submodels
from markovrel.analysis.instance import Instance
from markovrel.analysis.planning.doubts import (
    over_all_orders,
    with_recovery_checked,
    with_up_time_asked,
    with_up_time_read,
)
from markovrel.analysis.planning.planner import Planner
from markovrel.model.questions.answer import Answer, Options
from markovrel.model.questions.query import Question
from markovrel.model.valuation import Valuation

DefaultRtols = tuple[float | None, float | None]  # for the other methods, and for simulation; None leaves it to them


def answers_by_any_method(
    instance: Instance,
    questions: Sequence[Question],
    options: Options,
    valuation: Valuation | None = None,
    rtols: DefaultRtols = (None, None),
) -> list[Answer]:
    """Only the questions that need it are simulated. An answer that rests on something unsure is not reached."""

    def planned(model: Instance, asked: Sequence[Question], values: Valuation | None, chosen: Options) -> list[Answer]:
        numeric, sampling = (replace(chosen, rtol=chosen.rtol or rtol) for rtol in rtols)
        return Planner(model, numeric, values).answers(asked, sampling)

    def in_another_order(other: Instance) -> list[Answer]:
        values = valuation and Valuation(other.system, valuation.given)
        return planned(other, questions, values, replace(options, plan=None))

    def with_a_result_shifted(values: Valuation) -> list[Answer]:
        return planned(instance, asked, values, replace(options, plan=None))

    asked = with_up_time_asked(questions)
    answers = planned(instance, asked, valuation, options)
    answers = with_errors_of_submodels(answers, valuation or instance.valuation, with_a_result_shifted)
    answers = with_up_time_read(answers)
    answers = with_recovery_checked(answers, valuation or instance.valuation)
    return over_all_orders(instance, in_another_order, answers) if instance.system.has_races else answers
