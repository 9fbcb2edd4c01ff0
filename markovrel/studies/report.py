"""Everything that a report says about a model. A part that cannot be made says why, and the rest stays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

from markovrel.analysis.equations import equations_of
from markovrel.analysis.formula import find_formulas
from markovrel.analysis.graphs import Summary, summarise
from markovrel.analysis.instance import Instance
from markovrel.analysis.planner import plan
from markovrel.analysis.questions import Asked, questions_for, usual_questions
from markovrel.analysis.shares import Explanation, explain
from markovrel.analysis.solution import Solution, accuracy_warnings, simulation_shortfalls, solve
from markovrel.expressions.arithmetic import exact_value
from markovrel.language.values import grid
from markovrel.model.answer import Answer, Options
from markovrel.model.closed_form import ClosedForm, FormulaRequest, Step
from markovrel.model.query import Quantity, Time
from markovrel.model.spec import Spec
from markovrel.model.system import System
from markovrel.studies.curves import curves
from markovrel.studies.figures.choices import FigureRequest, figures_for
from markovrel.studies.figures.figure import Figure
from markovrel.studies.figures.of_structure import StructureFigure
from markovrel.studies.sensitivity import Sensitivity, sensitivities
from markovrel.studies.subsystems import PartsExplanation, explain_parts
from markovrel.studies.variation import Variation
from markovrel.support.diagnostics import Diagnostic, Error, InputError

_FORMULA_SECONDS = 5
_MOST_EQUATIONS = 60
_MOST_ANALYSED = 20_000  # states
_COMPLEMENTS = {
    "reliability": "unreliability",
    "availability": "unavailability",
    "mean-availability": "mean-unavailability",
}
_LEADING = ("pfd-avg", "pfh", "mean-unavailability", "unavailability", "unreliability", "mttf")
_T = TypeVar("_T")


class Omission(NamedTuple):
    reason: str


@dataclass(frozen=True)
class ReportContents:
    spec: Spec
    system: System
    solution: Solution
    summary: Summary | Omission
    figures: list[Figure | StructureFigure] | Omission
    equations: list[Step] | Omission
    formula: ClosedForm | Omission
    curves: list[list[Answer]] | Omission
    sensitivity: tuple[Answer, list[Sensitivity], list[Diagnostic]] | Omission
    explanation: Explanation | PartsExplanation | Omission
    time: Time | None  # of the leading measure
    warnings: list[Diagnostic]
    shortfalls: list[Diagnostic]  # those of the warnings that a simulation gave


def gather_report(
    instance: Instance, measures: Sequence[Asked], times: Sequence[Time] | None, options: Options
) -> ReportContents:
    """The first measure is the one that is derived, ranked and explained."""
    parts = _Parts(instance, measures, times, options)
    summary = _attempt(lambda: summarise(instance))
    return ReportContents(
        instance.spec,
        instance.system,
        parts.solution,
        summary,
        _attempt(lambda: list(figures_for(instance, FigureRequest())[0])),
        _attempt(lambda: parts.equations(summary)),
        _attempt(parts.formula),
        _attempt(parts.curves),
        _attempt(parts.sensitivity),
        _attempt(parts.explanation),
        parts.time,
        [*parts.warnings, *parts.shortfalls],
        parts.shortfalls,
    )


def _attempt(make: Callable[[], _T]) -> _T | Omission:
    try:
        return make()
    except Error as problem:
        return Omission(problem.diagnostics[0].message)


class _Parts:
    def __init__(
        self, instance: Instance, measures: Sequence[Asked], times: Sequence[Time] | None, options: Options
    ) -> None:
        self._instance, self._options = instance, options
        self._asked = questions_for(instance, measures, times) if measures else usual_questions(instance, times)
        self._measures = {question.query.name: measure for question, measure in zip(self._asked, measures)}
        self.solution = solve(instance, self._asked, options)
        computed = [answer for answer in self.solution.answers if not answer.sampling]
        self._is_simulated = len(computed) < len(self.solution.answers)
        self._size = 0 if self._is_simulated else plan(instance, self._asked, options).size
        self.warnings = [*self.solution.warnings, *accuracy_warnings(computed)]
        self.shortfalls = simulation_shortfalls(self.solution.answers)
        ranks = {} if measures else {name: i - len(_LEADING) for i, name in enumerate(_LEADING)}
        self._leading, own = min(self._asked, key=lambda question: ranks.get(question.query.name, 0))
        self.time = max(own) if self._leading.takes_time else None
        self._horizon = max((time for time in times or () if time < math.inf), default=0)

    def _within(self, most: int) -> None:
        if self._size > most and self._instance.system.parts:
            raise InputError(f"a report has this for modules of up to {most:,} states, and one here may have more")
        if self._size > most:
            raise InputError(f"a report has this part for up to {most:,} states, and this chain has {self._size:,}")

    def equations(self, summary: Summary | Omission) -> list[Step]:
        if self._instance.system.has_delays:
            raise InputError("a model with delays has no Kolmogorov equations")
        if self._instance.system.parts:
            raise InputError(
                "they are about the states of the whole, and not its parts; `markovrel equations` lists them"
            )
        if isinstance(summary, Omission) or summary.counts["states"] > _MOST_EQUATIONS:
            raise InputError(f"there are more than {_MOST_EQUATIONS}; `markovrel equations` lists them")
        return equations_of(self._instance)[0]

    def formula(self) -> ClosedForm:
        if self._is_simulated:
            raise InputError("the results are simulated; `markovrel formula` looks for one")
        self._within(_MOST_ANALYSED if self._instance.system.parts else _MOST_EQUATIONS)
        query, is_periodic = self._leading, bool(self._instance.system.events) or self._instance.system.has_delays
        if query.observable.kind == Quantity.EACH_STATE:
            raise InputError("a formula is for one quantity")
        time = math.inf if query.takes_time and (is_periodic or self.time == math.inf) else None
        time = math.inf if query.takes_time and self._instance.system.has_delays else time
        [form] = find_formulas(self._instance, [FormulaRequest(query, time)], _FORMULA_SECONDS)
        if time == math.inf != self.time and not form.whole.uses:
            raise InputError("under periodic events or delays only the long run has one, which says nothing here")
        if form.warnings:
            [form] = find_formulas(self._instance, [FormulaRequest(query, time, use_values=True)], _FORMULA_SECONDS)
        return form

    def curves(self) -> list[list[Answer]]:
        names = [query.name for query, _ in self._asked if query.takes_time]
        names = [name for name in names if _COMPLEMENTS.get(name) not in names]
        lives = [a.values[0] for a in self.solution.answers if a.query.name == "mttf" and 0 < a.values[0] < math.inf]
        horizon = exact_value(self._horizon) or (Fraction(f"{3 * lives[0]:.1g}") if lives else 0)
        if not horizon:
            raise InputError("curves need a finite time, given with -t")
        self._within(_MOST_ANALYSED)
        found = []
        for name in names[:4] or ["unreliability"]:
            shown = [self._measures.get(name, name)]
            if name in ("pfd-avg", "mean-unavailability") and self._instance.system.events:
                shown.append("unavailability")
            answers, notes = curves(self._instance, shown, grid(0, horizon, 201, False, "-t"), self._options)
            self.warnings += notes
            self.shortfalls += simulation_shortfalls(answers)
            found.append(answers)
        return found

    def sensitivity(self) -> tuple[Answer, list[Sensitivity], list[Diagnostic]]:
        self._within(_MOST_ANALYSED)
        if not self._instance.system.parameters or self._leading.observable.kind == Quantity.EACH_STATE:
            raise InputError("it needs parameters, and a single measure")
        if self._is_simulated:
            raise InputError("it takes four more simulations for each parameter; `markovrel sensitivity` runs them")
        measure = self._measures.get(self._leading.name, self._leading.name)
        return sensitivities(
            Variation(self._instance, [measure], None if self.time is None else [self.time], Options())
        )

    def explanation(self) -> Explanation | PartsExplanation:
        if self._is_simulated:
            raise InputError("a simulation gives no shares")
        if self._instance.system.parts:
            return explain_parts(self._instance, self._leading, self.time)
        self._within(_MOST_ANALYSED)
        return explain(self._instance, self._leading, self.time)
