"""From measures and properties as they are typed to Questions."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from markovrel.analysis.asking.conditions import find_states
from markovrel.analysis.asking.repairability import can_recover
from markovrel.analysis.instance import Instance
from markovrel.expressions.expr import Number
from markovrel.language.given.values import read_value
from markovrel.model.chains.rewards import moves_earn
from markovrel.model.chains.single_states import up_states
from markovrel.model.questions.answer import Method
from markovrel.model.questions.measures import query_for
from markovrel.model.questions.observables import EACH_STATE
from markovrel.model.questions.query import PassageTimes, Query, Question, Time, TimesInStates, question_at
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import InputError, Problems
from markovrel.support.limits import MAX_FORMULA_STATES
from markovrel.support.options import flag

Asked = Any  # the name of a measure, or a parsed PRISM property


def queries_for(instance: Instance, measures: Iterable[Asked], valuation: Valuation | None = None) -> list[Query]:
    def read_amount(text: str, power: int | None) -> Number:
        return read_value(text, instance.system.unit, "the amount", power)

    problems = Problems()
    queries = []
    for measure in measures:
        with problems:
            if isinstance(measure, str):
                queries.append(query_for(measure, instance.system, partial(find_states, instance), read_amount))
            elif instance.since:
                raise InputError(f"a property takes no {flag('--since')}", hint="give it an interval, as in F[10,20]")
            else:
                from markovrel.analysis.asking.properties import property_query

                queries.append(property_query(instance, measure, valuation or instance.valuation))
    problems.raise_errors()
    return [query.beginning_at(instance.since) for query in queries]


def questions_for(
    instance: Instance, measures: Iterable[Asked], times: Sequence[Time] | None, valuation: Valuation | None = None
) -> list[Question]:
    return [question_at(query, times) for query in queries_for(instance, measures, valuation)]


def single_measures(instance: Instance, measure: str) -> list[str]:
    """The measures of one value that a measure of every state stands for, if they are few enough for formulas."""
    [query] = queries_for(instance, [measure])
    if query.observable != EACH_STATE:
        return [measure]
    chain = instance.listable_chain("listing the states")
    if isinstance(query, PassageTimes):
        if chain.size**2 > MAX_FORMULA_STATES:
            message = f"{query.name} would be {chain.size**2:,} formulas, and the limit is {MAX_FORMULA_STATES:,}"
            raise InputError(message, hint="ask for one with passage-time:FROM:TO")
        names = [f"passage-time:{source}:{target}" for source in chain.names for target in chain.names]
    elif isinstance(query, TimesInStates):
        names = [f"time-in:{chain.names[state]}" for state in up_states(chain)]
    else:
        names = [f"probability:{name}" for name in chain.names]
    return names if 0 < len(names) <= MAX_FORMULA_STATES else [measure]


def usual_questions(instance: Instance, times: Sequence[Time] | None, method: Method = Method.AUTO) -> list[Question]:
    """The measures that suit the model, for a user who names none."""
    system = instance.system
    averaged = "mean-" if system.events else ""
    names: list[str] = []
    if system.has_down and not (system.transitions.rates or system.events or system.phases):
        return questions_for(
            instance, ["unavailability"], times or [instance.since]
        )  # nothing moves, as in a static tree
    if system.has_down:
        names = ["reliability", "unreliability"] if times else []
        if (times or not system.ages) and can_recover(instance, method):
            names += [f"{averaged}availability", f"{averaged}unavailability"]
        names.append("mttf")
    if times or not (system.ages or system.has_down):
        names += [f"{'mean-' if moves_earn(system, name) else averaged}reward:{name}" for name in system.rewards]
    names = names or [f"probability:{label}" for label in system.labels] or ["probabilities"]
    return questions_for(instance, names, times or [math.inf])
