"""Carries the error of each submodel's result into the answers of the model that uses it.

Method: the model is solved once more for each submodel, with that result shifted by several times its error. The change
in the answer, scaled back and doubled, is added to the answer's own error. This holds to first order.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from markovrel.model.questions.answer import Answer
from markovrel.model.submodel import Submodel, submodels_of
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import Error, NoAnswer

_SHIFT = 16  # errors; it lifts the change above the rounding of the two answers
Solve = Callable[[Valuation], list[Answer]]


def with_errors_of_submodels(answers: list[Answer], valuation: Valuation, solve: Solve) -> list[Answer]:
    for submodel in submodels_of(valuation.system):
        shifted = _shifted_answers(submodel, valuation, solve)
        answers = [_widened(answer, other) for answer, other in zip(answers, shifted, strict=True)]
    return answers


def _shifted_answers(submodel: Submodel, valuation: Valuation, solve: Solve) -> Sequence[Answer]:
    reason = ""
    for shift in (_SHIFT, -_SHIFT):  # one side may lie past the edge of the valid values
        try:
            return solve(Valuation(valuation.system, valuation.given | {submodel.key: shift}))
        except Error as problem:
            reason = problem.diagnostics[0].message
    raise NoAnswer(f"{submodel.text} is known too roughly: within its error, {reason}", submodel.span)


def _widened(answer: Answer, shifted: Answer) -> Answer:
    def spread(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where((ours == theirs) | np.isnan(ours), 0, np.abs(ours - theirs) * 2 / _SHIFT)

    added = spread(answer.values, shifted.values)
    errors = answer.errors + added
    return replace(
        answer,
        errors=errors,
        complement_errors=answer.complement_errors + spread(answer.complements, shifted.complements),
        reached=answer.reached & (added <= answer.rtol * np.abs(answer.values)),
        lower=None if answer.lower is None else answer.lower - added,
        upper=None if answer.upper is None else answer.upper + added,
    )
