"""Answers from readings: in doubles first, and in balls where a proof is asked for or doubles fall short."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovrel.analysis.chains.methods import default_rtol
from markovrel.analysis.measuring.combinations import compound_answer
from markovrel.analysis.measuring.crossings import mission_steps, mission_time
from markovrel.analysis.measuring.differences import DifferenceReadings
from markovrel.analysis.measuring.interface import Analysis
from markovrel.analysis.measuring.readings import MeasureValue, ReadingRequest, Readings, measure_values
from markovrel.analysis.measuring.rounding import NEGLIGIBLE, patched, to_answer
from markovrel.expressions.arithmetic import precision
from markovrel.model.features import Feature
from markovrel.model.questions.answer import Answer, Method, Options
from markovrel.model.questions.observables import EACH_STATE
from markovrel.model.questions.query import Combination, Crossing, Query, Question, Time, question_at
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.support import progress
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.options import flag

# These limits are empirical. Work is in the units of ``work_in_balls``, times the number of values.
_PRECISIONS = (192, 512, 1280, 3200, 8000, 20_000)  # bits, tried in turn
_COSTLY = 200  # states, from which a search for a time is worth a good first guess
_RESCUE_WORK = 4e7  # the most to spend in balls on values that missed their tolerance: about a minute
_LOGARITHM_WORK = 3e6  # the most to spend on the logarithm of a value below the range of doubles a good first guess
_RESCUE_WORK = 4e7  # states cubed, times the number of values: about a minute
_LOGARITHM_WORK = 3e6  # what the logarithm of a value below the range of doubles is worth


class NumericAnalysis(Analysis):
    """An Analysis that can read observables. Such analyses nest, since one can ask another for readings."""

    system: System

    @abstractmethod
    def readings(self, request: ReadingRequest, valuation: Valuation, options: Options) -> Readings: ...

    def readings_since(self, request: ReadingRequest, valuation: Valuation, options: Options) -> Readings:
        """The readings of a request that begins later than at the time 0."""
        return DifferenceReadings(request, lambda whole: self.readings(whole, valuation, options))

    def state_names(self) -> Sequence[str]:
        raise NotImplementedError("the planner gives a question about every state to a whole chain")

    def work_in_balls(self, question: Question, valuation: Valuation) -> float:
        """About how many operations one value takes in ball arithmetic."""
        return math.inf

    def check_certifiable(self, question: Question, valuation: Valuation) -> None:
        raise InputError(f"{question.query.name} cannot be certified by the method that this model needs")

    def default_rtol(self) -> float:
        return default_rtol(self.system, self.size)

    def values(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[MeasureValue]:
        """The value of each question, before it is rounded to doubles."""

        def read(request: ReadingRequest) -> Readings:
            return (self.readings_since if request.since else self.readings)(request, valuation, options)

        return measure_values(questions, read)

    def answers(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[Answer]:
        method = Method.BALLS if options.certify else options.method
        options = replace(options, rtol=options.rtol or self.default_rtol(), method=method)
        direct = [item for item in questions if not isinstance(item.query, Crossing | Combination)]
        solve = self._in_balls if method == Method.BALLS else self._in_doubles
        direct_answers = iter(solve(direct, valuation, options))

        def answer(question: Question) -> Answer:
            return self.answers([question], valuation, options)[0]

        def answers_to(query: Query, times: Sequence[Time]) -> list[Answer]:
            if isinstance(query, Combination):
                operands = [answer(question_at(part, times)) for part in query.operands]
                return [compound_answer(query, times, operands, valuation, options)]
            if not isinstance(query, Crossing):
                return next(direct_answers)
            if self.system.in_steps:
                return [mission_steps(query, answer, options)]
            return [mission_time(query, answer, options, is_costly=self.size > _COSTLY and self.system.is_homogeneous)]

        return [result for question in questions for result in answers_to(*question)]

    def _rounded(self, question: Question, measured: MeasureValue, options: Options) -> list[Answer]:
        query, times = question
        is_each = query.observable == EACH_STATE
        names = [f"probability:{name}" for name in self.state_names()] if is_each else [query.name]
        complement = measured.complement and measured.complement[:, 0]
        rtol = options.rtol or 0
        return [
            to_answer(
                replace(query, name=name),
                times,
                measured.value[:, i],
                complement,
                measured.provenances,
                rtol,
                options.certify,
            )
            for i, name in enumerate(names)
        ]

    def _in_doubles(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[list[Answer]]:
        groups = [self._rounded(*pair, options) for pair in zip(questions, self.values(questions, valuation, options))]
        if options.method != Method.AUTO or self.system.ages or self.system.has_delays:
            return groups
        return [self._rescued(question, group, valuation, options) for question, group in zip(questions, groups)]

    def _rescued(
        self, question: Question, answers: list[Answer], valuation: Valuation, options: Options
    ) -> list[Answer]:
        """The answers, with the rows that doubles got too roughly solved again in balls, if that is cheap enough."""
        missed = np.any([~answer.reached for answer in answers], axis=0)
        vague = missed | np.any([_is_vague(answer) for answer in answers], axis=0)
        if not vague.any():
            return answers
        work = self.work_in_balls(question, valuation)
        rows = np.flatnonzero(vague if work * vague.sum() <= _LOGARITHM_WORK else missed)
        if not len(rows) or work * len(rows) > _RESCUE_WORK:
            return answers
        options.record(question.query.name, Method.BALLS, "doubles fell short, and the chain is small")
        try:
            again = Question(question.query, [question.times[row] for row in rows.tolist()])
            [better] = self._in_balls([again], valuation, options)
        except (InputError, NoAnswer):
            return answers
        return [
            patched(old, rows, new) if new.reached.sum() >= old.reached[rows].sum() else old
            for old, new in zip(answers, better)
        ]

    def _in_balls(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[list[Answer]]:
        """The answers in ball arithmetic, at a precision that is raised until every ball is as narrow as a double."""
        if self.system.has_delays:
            raise InputError(
                "a model with delays cannot be certified",
                self.system.features[Feature.DELAYS],
                f"without {flag('--certify')} it has an error estimate",
            )
        if self.system.ages:
            raise InputError(
                "a model whose rates depend on t cannot be certified", self.system.features[Feature.AGEING]
            )
        for question in questions:
            self.check_certifiable(question, valuation)
        sharp = replace(options, rtol=4e-16)
        for step, bits in enumerate(_PRECISIONS):
            progress.report("ball arithmetic", step)
            with precision(bits):
                pairs = list(zip(questions, self.values(questions, valuation, replace(options, method=Method.BALLS))))
                is_last = bits == _PRECISIONS[-1] or bits * self.size**2 > 5e7
                if is_last or all(_is_sharp(answer) for pair in pairs for answer in self._rounded(*pair, sharp)):
                    return [self._rounded(*pair, options) for pair in pairs]
        raise AssertionError


def _is_vague(answer: Answer) -> np.ndarray:
    """For each row, whether the value is very small and only a bound on it is known."""
    is_small = (np.abs(answer.values) < NEGLIGIBLE) & (answer.errors > answer.rtol * np.abs(answer.values))
    return is_small & ~(answer.log10_errors <= answer.rtol)


def _is_sharp(answer: Answer) -> bool:
    """Whether the values, their complements and their logarithms are all known closely enough."""
    is_blurred = _is_vague(replace(answer, rtol=1e-9)) | (answer.complement_errors > 1e-6 * answer.complements + 1e-300)
    return bool(answer.reached.all() and not is_blurred.any())
