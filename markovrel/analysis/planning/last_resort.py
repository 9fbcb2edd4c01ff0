"""Simulation as the planner's last resort. Work that needs exact numbers asks the planner itself instead."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from markovrel.analysis.asking.questions import queries_for
from markovrel.analysis.chains.truncated import BeyondTruncation
from markovrel.analysis.instance import Instance
from markovrel.analysis.planning.doubts import (
    over_all_orders,
    with_recovery_checked,
    with_up_time_asked,
    with_up_time_read,
)
from markovrel.analysis.planning.planner import answers_to
from markovrel.model.delays import NotRegenerative
from markovrel.model.questions.answer import Answer, Method, Options
from markovrel.model.questions.query import Quantity, Query, Question
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import Error, LimitError, NoAnswer, TooLarge
from markovrel.support.limits import MAX_SIMULATED_STATES

_WIDE = 0.01  # bounds that are narrower than this are better than what a simulation usually gives
_WIDE_BOUNDS = "the bounds of a truncation stay wide"
DefaultRtols = tuple[float | None, float | None]  # for the other methods, and for simulation; None leaves it to them


def answers_by_any_method(
    instance: Instance,
    questions: Sequence[Question],
    options: Options,
    valuation: Valuation | None = None,
    rtols: DefaultRtols = (None, None),
) -> list[Answer]:
    """Only the questions that need it are simulated. An answer that rests on something unsure is not reached."""
    asked = with_up_time_asked(questions)
    found = with_up_time_read(_answers(instance, asked, options, valuation, rtols))
    found = with_recovery_checked(found, valuation or instance.valuation)

    def in_another_order(other: Instance) -> list[Answer]:
        own = valuation and Valuation(other.system, valuation.given)
        return _answers(other, questions, replace(options, plan=None), own, rtols)

    return over_all_orders(instance, in_another_order, found) if instance.system.has_races else found


def _answers(
    instance: Instance,
    questions: Sequence[Question],
    options: Options,
    valuation: Valuation | None,
    rtols: DefaultRtols,
) -> list[Answer]:
    numeric, sampled = (replace(options, rtol=options.rtol or rtol) for rtol in rtols)
    if options.method == Method.SIMULATION:
        return answers_to(instance, _state_by_state(instance, questions), sampled, valuation)
    if options.method != Method.AUTO or options.certify:
        try:
            return answers_to(instance, questions, numeric, valuation)
        except NotRegenerative as problem:
            hint = "leave out --method, and it is simulated"
            raise NoAnswer(problem.diagnostics[0].message, hint=hint) from None
    if any(query.observable.kind == Quantity.EACH_STATE for query, _ in questions):
        try:
            return answers_to(instance, questions, numeric, valuation)
        except NotRegenerative:
            questions = _state_by_state(instance, questions)

    def attempt(asked: Sequence[Question]) -> list[Answer | Error]:
        own = replace(numeric, plan={})
        try:
            found = answers_to(instance, asked, own, valuation)
        except (NotRegenerative, TooLarge, BeyondTruncation) as problem:
            if isinstance(problem, TooLarge) and not instance.budget.reduce:
                raise  # whoever turns the reductions off wants the whole chain or nothing
            return [problem] if len(asked) == 1 else [one for question in asked for one in attempt([question])]
        for decision in own.plan or ():
            options.record(*decision)
        return [*found]

    def simulated(places: list[int], reasons: list[str]) -> list[Answer]:
        own = replace(sampled, method=Method.SIMULATION, plan={})
        found = answers_to(instance, [questions[place] for place in places], own, valuation)
        for answer, reason in zip(found, reasons):
            options.record(answer.query.name, Method.SIMULATION, reason)
        for decision in own.plan or ():
            if decision.choice != Method.SIMULATION:
                options.record(*decision)
        return [
            replace(answer, sampling=answer.sampling and answer.sampling._replace(reason=reason))
            for answer, reason in zip(found, reasons)
        ]

    tried = dict(enumerate(attempt(questions)))
    answers = {place: own for place, own in tried.items() if isinstance(own, Answer)}
    if wide := [place for place, answer in answers.items() if _is_wide(answer)]:
        with suppress(Error):  # the bounds still stand
            for place, better in zip(wide, simulated(wide, [_WIDE_BOUNDS] * len(wide))):
                if _widest(better) < _widest(answers[place]):
                    answers[place] = replace(better, lower=answers[place].lower, upper=answers[place].upper)
    if refused := {place: own.diagnostics[0].message for place, own in tried.items() if isinstance(own, Error)}:
        answers |= zip(refused, simulated(list(refused), list(refused.values())))
    return [answers[place] for place in tried]


def _state_by_state(instance: Instance, questions: Sequence[Question]) -> list[Question]:
    """A simulation follows one quantity, so a question about every state becomes one for each."""

    def each(query: Query) -> list[Query]:
        if query.observable.kind != Quantity.EACH_STATE:
            return [query]
        names = instance.listable_chain("listing every probability").names
        if len(names) > MAX_SIMULATED_STATES:
            message = f"simulation lists every probability of up to {MAX_SIMULATED_STATES} states, not {len(names):,}"
            raise LimitError(message, hint="ask for that of a set of states")
        return queries_for(instance, [f"probability:{name}" for name in names])

    return [Question(own, times) for query, times in questions for own in each(query)]


def _widest(answer: Answer) -> float:
    """The greatest relative error; near 1, that of the complement."""
    by_complement = answer.complements < 0.5
    sizes = np.abs(np.where(by_complement, answer.complements, answer.values))
    errors = np.where(by_complement, answer.complement_errors, answer.errors)
    with np.errstate(all="ignore"):
        return float(np.where(errors == 0, 0, np.nan_to_num(errors / sizes, nan=np.inf, posinf=np.inf)).max())


def _is_wide(answer: Answer) -> bool:
    is_truncated = any(Method.TRUNCATION in method for method in answer.methods)
    return is_truncated and not answer.reached.all() and _widest(answer) > _WIDE
