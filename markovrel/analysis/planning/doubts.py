"""Answers that rest on something unsure: the order of dependent failures, a recovery, or that a system is up at all."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.model.questions.answer import Answer
from markovrel.model.questions.measures import MEASURES
from markovrel.model.questions.query import AbsorbingSets, Query, Question
from markovrel.model.valuation import Valuation

_MOST_ORDERS = 24  # all the orders of up to four dependent failures are tried
_ORDER = "{} depends on the order in which dependent events fail"


def other_orders(instance: Instance) -> Iterator[Instance]:
    """The model with its dependent failures in every other order, or only in reverse if there are too many."""
    blocks = list(instance.system.instants)
    places = [place for place, block in enumerate(blocks) if block.is_unordered]
    has_few = math.factorial(len(places)) <= _MOST_ORDERS
    for order in list(itertools.permutations(places))[1:] if has_few else [places[::-1]]:
        moved = dict(zip(places, order))
        instants = [blocks[moved.get(place, place)] for place in range(len(blocks))]
        yield instance.of_subsystem(replace(instance.system, instants=instants))


def over_all_orders(
    instance: Instance, answers_of: Callable[[Instance], list[Answer]], answers: list[Answer]
) -> list[Answer]:
    """The answers, with errors widened to cover every value that another order of dependent failures gives."""
    others = [answers_of(other) for other in other_orders(instance)]
    if any(
        [answer.query.name for answer in reordered] != [answer.query.name for answer in answers] for reordered in others
    ):
        return [
            _in_doubt(answer, np.ones(len(answer.values), bool), _ORDER.format(answer.query.name)) for answer in answers
        ]
    return [_widened(answer, [reordered[place] for reordered in others]) for place, answer in enumerate(answers)]


def _widened(answer: Answer, others: Sequence[Answer]) -> Answer:
    differs = np.zeros(len(answer.values), dtype=bool)
    with np.errstate(invalid="ignore"):
        for other in others:
            for ours, theirs, errors in (
                (answer.values, other.values, answer.errors + other.errors),
                (answer.complements, other.complements, answer.complement_errors + other.complement_errors),
            ):
                differs |= np.abs(ours - theirs) > 2 * errors + 1e-12 * np.minimum(np.abs(ours), np.abs(theirs))
        if not differs.any():
            return answer
        least, most = (pick([each.values for each in (answer, *others)], axis=0) for pick in (np.min, np.max))
        row = int(np.argmax(differs))
        error = np.max([each.errors for each in (answer, *others)], axis=0)
        spread = np.where(differs, np.nan_to_num(most - least, posinf=np.inf), 0)
    doubt = f"{_ORDER.format(answer.query.name)}: the values found run from {least[row]:.8g} to {most[row]:.8g}"
    widened = replace(answer, errors=error + spread, complement_errors=answer.complement_errors + spread)
    return replace(_in_doubt(widened, differs, doubt), lower=least - error, upper=most + error)


def _in_doubt(answer: Answer, rows: np.ndarray, doubt: str) -> Answer:
    return replace(answer, reached=answer.reached & ~rows, doubt=doubt)


def with_up_time_asked(questions: Sequence[Question]) -> list[Question]:
    """The questions, and after them the mean availability that each pfh is judged by."""
    up = replace(MEASURES["mean-availability"].lowered(), name="mean-availability")
    return [
        *questions,
        *(Question(up.beginning_at(query.since), times) for query, times in questions if query.band == "pfh"),
    ]


def with_up_time_read(answers: Sequence[Answer]) -> list[Answer]:
    """Remove the answers that ``with_up_time_asked`` added, and store each in the pfh that it belongs to."""
    count = len(answers) - sum(answer.query.band == "pfh" for answer in answers)
    shares = (np.maximum(0, answer.values - answer.errors) for answer in answers[count:])
    return [
        replace(answer, up_shares=next(shares)) if answer.query.band == "pfh" else answer for answer in answers[:count]
    ]


def _is_long_run(query: Query) -> bool:
    return any(primitive.absorbing_sets == AbsorbingSets() for primitive in query.primitives)


def with_recovery_checked(answers: list[Answer], valuation: Valuation) -> list[Answer]:
    """The answers, with estimated limits marked as unproven unless the system provably recovers.

    A state that was never seen may hold the system for ever, and then it alone decides the limit.
    """
    rows = [answer.is_estimate & _is_long_run(answer.query) for answer in answers]
    if not any(estimated.any() for estimated in rows):
        return answers
    from markovrel.analysis.recovery.proof import always_recovers

    if always_recovers(valuation):
        return answers
    doubt = "the limit of {} holds only if the system always recovers, and no proof of that was found"
    return [
        replace(_in_doubt(answer, estimated, doubt.format(answer.query.name)), is_unproven=True)
        if estimated.any()
        else answer
        for answer, estimated in zip(answers, rows)
    ]
