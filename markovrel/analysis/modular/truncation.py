"""Bounds for a model of modules when one chain, or one of the modules, is too large to build."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from markovrel.analysis.chains.truncated import TRUNCATION_RTOL, TruncationAnalysis, enclosed
from markovrel.analysis.measuring.numeric import NumericAnalysis
from markovrel.analysis.measuring.rounding import to_answer
from markovrel.analysis.modular.analysis import ModularAnalysis, modules_read_by
from markovrel.analysis.modular.bounds import inseparable, with_bounds
from markovrel.analysis.modular.combination import Decomposition
from markovrel.expressions.expr import DOWN
from markovrel.model.questions.answer import Answer, Options
from markovrel.model.questions.estimate import EPS, Estimate, with_error
from markovrel.model.questions.observables import FAILURES, IS_DOWN, REACHED, Absorbed
from markovrel.model.questions.query import AbsorbingSets, Over, Question, Read
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import NoAnswer


def with_large_modules_truncated(
    decomposition: Decomposition, question: Question, valuation: Valuation, options: Options
) -> Answer:
    """Bounds from truncating each module that is too large, carried through the diagram."""
    if not decomposition.has_large_modules:
        raise inseparable("this question")
    options = replace(options, rtol=options.rtol or TRUNCATION_RTOL)
    analysis = ModularAnalysis(decomposition.truncating(), valuation, [question.query])
    return enclosed(analysis.answers([question], valuation, options)[0])


def by_one_truncation(
    decomposition: Decomposition, question: Question, valuation: Valuation, options: Options, reason: str
) -> Answer:
    """Bounds from one truncation of the joint chain of all the modules that the question reads."""
    options = replace(options, rtol=options.rtol or TRUNCATION_RTOL)
    system = decomposition.partition().moving_only(modules_read_by(decomposition, question.query.primitives))
    [answer] = TruncationAnalysis(system, decomposition.budget, reason).answers([question], valuation, options)
    if not answer.reached.all():
        with suppress(NoAnswer):  # the bounds stand without the cap
            return _capped(answer, decomposition, question, valuation, options)
    return answer


def _capped(
    answer: Answer, decomposition: Decomposition, question: Question, valuation: Valuation, options: Options
) -> Answer:
    """Tighten the upper bound on unreliability by Markov's inequality.

    The probability of a failure by some time is at most the mean number of failures by then, which the modules give.
    """
    query, times = question
    is_first_failure = isinstance(query.observable, Absorbed) and query.absorbing_sets == AbsorbingSets(DOWN)
    if not (is_first_failure and query.complement) or math.inf in times:
        return answer
    questions = [Question(Read("", IS_DOWN), [0]), Question(Read("", FAILURES, Over.INTEGRAL), times)]
    modules = ModularAnalysis(decomposition, valuation, [query])
    at_start, later = NumericAnalysis.values(modules, questions, valuation, replace(options, rtol=1e-8, plan=None))
    cap = with_bounds(at_start.value + later.value)[:, 1]
    asks_for_failure = query.observable == REACHED
    chance = answer.values if asks_for_failure else answer.complements
    error = answer.errors if asks_for_failure else answer.complement_errors
    low, high = np.maximum(0, chance - error), np.minimum(cap, chance + error)
    failed = Estimate((low + high) / 2, (high - low) / 2 + EPS * high)
    survived = with_error(np.ones(len(times)), EPS) - failed
    value, complement = (failed, survived) if asks_for_failure else (survived, failed)
    options.record(query.name, "a cap from the modules", "a failure is no likelier than the mean number of them")
    return enclosed(to_answer(query, times, value, complement, answer.provenances, answer.rtol))
