"""Carries the error of each submodel's result into the answers of the model that uses it.

Method: the model is solved once more for each submodel, with that result shifted by several times its error. The change
in the answer, scaled back and doubled, is added to the answer's own error. This holds to first order.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from markovrel.model.questions.answer import Answer
from markovrel.model.submodel import Submodel, submodels_of
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import Error, NoAnswer

_SHIFT = 16  # errors; it lifts the change above the rounding of the two answers
_T = TypeVar("_T")
Solve = Callable[[Valuation], list[Answer]]


def with_errors_of_submodels(answers: list[Answer], valuation: Valuation, solve: Solve) -> list[Answer]:
    for shifted in shifted_results(valuation, solve):
        answers = [widened(answer, other) for answer, other in zip(answers, shifted, strict=True)]
    return answers


def shifted_results(valuation: Valuation, solve: Callable[[Valuation], _T]) -> list[_T]:
    """What ``solve`` gives with the result of each submodel shifted in turn."""
    return [_shifted_result(submodel, valuation, solve) for submodel in submodels_of(valuation.system)]


def _shifted_result(submodel: Submodel, valuation: Valuation, solve: Callable[[Valuation], _T]) -> _T:
    reason = ""
    for shift in (_SHIFT, -_SHIFT):  # one side may lie past the edge of the valid values
        try:
            return solve(Valuation(valuation.system, valuation.given | {submodel.key: shift}))
        except Error as problem:
            reason = problem.diagnostics[0].message
    raise NoAnswer(f"{submodel.text} is known too roughly: within its error, {reason}", submodel.span)


def spread(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The error that a submodel adds to some values, from those after its shift."""
    with np.errstate(invalid="ignore"):
        return np.where((ours == theirs) | np.isnan(ours), 0, np.abs(ours - theirs) * 2 / _SHIFT)


def widened(answer: Answer, shifted: Answer) -> Answer:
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
