"""Why a system of parts fails: the shares of its subsystems, the importance of its parts, and its cut sets."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from markovrel.analysis.asking.questions import queries_for
from markovrel.analysis.causes.cut_sets import CutSets, cut_sets_of
from markovrel.analysis.causes.importance import Importance, importance_of
from markovrel.analysis.causes.portions import is_loss
from markovrel.analysis.causes.shares import as_failure, share_in, subject_of
from markovrel.analysis.instance import Instance
from markovrel.analysis.modular.first_failure import alternatives
from markovrel.analysis.planning.any_method import answers_by_any_method
from markovrel.expressions.expr import DOWN, Expr, postorder
from markovrel.model.questions.answer import Answer, Options
from markovrel.model.questions.observables import FAILURES, REACHED
from markovrel.model.questions.query import AbsorbingSets, Hazard, Over, Query, Question, Ratio, Read, Time, question_at
from markovrel.model.system import System
from markovrel.support.diagnostics import Error, NoAnswer
from markovrel.support.options import spelt

_MOST_SETS = 10  # cut sets that an explanation lists
_MOST_NAMED = 4  # parts that the name of a subsystem lists in full
_T = TypeVar("_T")


@dataclass(frozen=True)
class PartsExplanation:
    answer: Answer
    whole: str  # what the subsystems are compared by
    subsystems: list[tuple[str, Answer]]
    importance: Importance | None
    cut_sets: CutSets | None
    omissions: list[str]


def _name(system: System, condition: Expr) -> str:
    """The name of a subsystem: that of its gate, or those of the parts it reads. A whole array is named once."""
    pieces = postorder([condition], lambda piece: piece.op != "let")
    read = [piece.value if piece.op == "let" else piece.value.name for piece in pieces if piece.op in ("let", "var")]
    names = list(dict.fromkeys(re.sub(r"\.(down|up)$", "", name) for name in read))
    stems = Counter(name.rpartition("[")[0] for name in names if name.endswith("]"))
    sizes = Counter(part.name.rpartition("[")[0] for part in system.all_parts if part.name.endswith("]"))
    whole = {stem for stem, count in stems.items() if count == sizes[stem]}
    names = list(dict.fromkeys(stem if (stem := name.rpartition("[")[0]) in whole else name for name in names))
    return ", ".join(names if len(names) <= _MOST_NAMED else [*names[:2], "…", names[-1]])


def _alone(query: Query, part: Query, when: Time, condition: Expr) -> Question:
    """The question that measures the failure of one subsystem, which is down under ``condition``."""
    stopped = AbsorbingSets(condition)
    if query.absorbing_sets.goal is DOWN and (query.over == Over.INTEGRAL or isinstance(query, Ratio)):
        return Question(replace(query, absorbing_sets=stopped), [when])
    if query.absorbing_sets.goal is DOWN:
        return Question(Read("a share", REACHED, absorbing_sets=stopped), [when])
    return Question(share_in(part, condition), [when])


def explain_parts(instance: Instance, query: Query, time: Time | None, options: Options) -> PartsExplanation:
    if is_loss(query) and query.observable != FAILURES:
        [when] = question_at(query, None if time is None else [time]).times
        ranking = importance_of(instance, query, when, options)
        return PartsExplanation(ranking.answer, query.name, [], ranking, None, [])
    instance, query = as_failure(instance, query)
    system = instance.system
    omissions = []
    [answer] = answers_by_any_method(instance, [question_at(query, None if time is None else [time])], options)
    whole, part, when = subject_of(query, answer, time)
    is_final = query.absorbing_sets.goal is DOWN
    if is_final and (query.over == Over.INTEGRAL or isinstance(query, Ratio)):
        whole = "hazard" if isinstance(query, Hazard) else "mttf"

    def attempt(what: str, make: Callable[[], _T]) -> _T | None:
        try:
            return make()
        except Error as problem:
            omissions.append(f"{what}: {spelt(problem.diagnostics[0].message)}")
            return None

    def shares() -> list[tuple[str, Answer]]:
        [down, *others] = {system.down_in(phase) for phase in [*system.phases, None]}
        if others or len({phase.down for phase in system.repeated_phases}) > 1:
            raise NoAnswer("the down set changes with the phase")
        if len(conditions := alternatives(down, keep_names=True)) < 2:
            return []
        answers = answers_by_any_method(
            instance, [_alone(query, part, when, condition) for condition in conditions], options, rtols=(1e-6, None)
        )
        return [(_name(system, condition), answer) for condition, answer in zip(conditions, answers)]

    # In the end, all that is not repaired has failed. So for a mean life, the parts are ranked at that age.
    age = float(f"{answer.values[0]:.3g}") if whole == "mttf" and answer.values[0] < math.inf else when
    over = Over.MEAN if part.over == Over.MEAN or (age == math.inf and system.events) else Over.POINT
    [ranked] = queries_for(instance, ["mean-unavailability" if over == Over.MEAN else "unavailability"])
    if is_loss(query):
        ranked = query
    return PartsExplanation(
        answer,
        whole,
        attempt("shares", shares) or [],
        attempt("importance", lambda: importance_of(instance, ranked, age, options)),
        attempt("cut sets", lambda: cut_sets_of(instance, age, _MOST_SETS, options, over)),
        omissions,
    )
