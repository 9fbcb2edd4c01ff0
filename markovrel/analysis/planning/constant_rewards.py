"""Rewards that are the same in every state, such as the price of a design.

A solver multiplies such a reward by probabilities that sum to 1 only within rounding. Its error would then leave
``reward:price <= 30`` in doubt for a design that costs exactly 30, so the exact value takes its place.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from markovrel.expressions.expr import TRUE, Undefined
from markovrel.expressions.operations import PARAMETERS
from markovrel.model.chains.rewards import is_on_moves
from markovrel.model.questions.answer import Answer
from markovrel.model.questions.observables import DeclaredReward
from markovrel.model.questions.query import AbsorbingSets, Over, Query, Read
from markovrel.model.submodel import measured_parameters
from markovrel.model.system import System
from markovrel.model.valuation import Valuation


def exact_if_constant(answer: Answer, system: System, valuation: Valuation) -> Answer:
    """The answer with no error, if it is a constant reward that a double holds as a short decimal."""
    value = _constant_value(answer.query, system, valuation)
    if value is None or not abs(value) < 1e300 or Fraction(repr(float(value))) != value:
        return answer
    values = np.full_like(answer.values, float(value))
    reached = np.ones_like(answer.reached)
    return replace(answer, values=values, errors=np.zeros_like(answer.errors), reached=reached, lower=None, upper=None)


def _constant_value(query: Query, system: System, valuation: Valuation) -> Fraction | None:
    is_plain = type(query) is Read and query.over != Over.INTEGRAL and query.absorbing_sets == AbsorbingSets()
    if not (is_plain and isinstance(query.observable, DeclaredReward)) or system.phases:
        return None
    if is_on_moves(system, query.observable.name) or measured_parameters(system):
        return None
    terms = system.rewards.get(query.observable.name, [])
    for term in terms:
        if term.where is not TRUE or term.by_action or term.value.uses & ~PARAMETERS:
            return None
    values = valuation.attempt(tuple(term.value for term in terms))
    if not values or any(isinstance(value, Undefined) for value in values):
        return None
    return sum(values, Fraction(0))
