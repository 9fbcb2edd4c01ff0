"""Everything about a model on one page. A part that cannot be made says why, and the rest stays."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

from markupsafe import Markup

from markovrel.analysis.formula import find_formula
from markovrel.analysis.instance import Instance, accuracy_warnings
from markovrel.analysis.shares import explain
from markovrel.expressions.arithmetic import exact_value
from markovrel.language.values import grid
from markovrel.language.write import write_model
from markovrel.model.answer import Options
from markovrel.model.closed_form import FormulaRequest
from markovrel.model.query import Quantity, Time
from markovrel.output.charts.curves import time_chart
from markovrel.output.charts.rendering import render_chart
from markovrel.output.diagrams import dot
from markovrel.output.diagrams.figure import figure_of
from markovrel.output.formulas.equations import equations
from markovrel.output.formulas.reading import latex_rows
from markovrel.output.report.html import inline_svg, mathml, page
from markovrel.output.tables import decisions
from markovrel.output.tables.findings import Findings, Sheet
from markovrel.output.tables.results import solution_findings
from markovrel.output.tables.summary import summary_findings
from markovrel.studies.curves import curves
from markovrel.studies.sensitivity import sensitivities
from markovrel.studies.variation import Variation
from markovrel.support.diagnostics import Diagnostic, Error, InputError, printable
from markovrel.support.version import __version__

_FORMULA_SECONDS = 5
_MOST_EQUATIONS, _MOST_FORMULA_ROWS = 60, 40
_MOST_ANALYSED = 20_000  # states
_COMPLEMENTS = {
    "reliability": "unreliability",
    "availability": "unavailability",
    "mean-availability": "mean-unavailability",
}
_LEADING = ("pfd-avg", "pfh", "mean-unavailability", "unavailability", "unreliability", "mttf")


@dataclass
class Section:
    heading: str
    shown: list[Sheet | str] = field(default_factory=list)
    mathematics: list[Markup] = field(default_factory=list)
    pictures: list[Markup] = field(default_factory=list)
    listing: str = ""
    notes: list[str] = field(default_factory=list)


class Report:
    def __init__(self, instance: Instance, measures: Sequence[Any], times: Sequence[Time] | None) -> None:
        queries = instance.queries(measures)
        self._measures = {query.name: measure for query, measure in zip(queries, measures)}
        self._instance, self._unit = instance, instance.system.unit
        self._asked = instance.pair(queries, times) if queries else instance.usual_questions(times)
        self._solution = instance.solve(self._asked, Options())
        self._size = instance.chain(instance.requirements([query for query, _ in self._asked])).size
        self._states = math.inf  # of the whole graph, once they are counted
        self.warnings: list[Diagnostic] = [*self._solution.warnings, *accuracy_warnings(self._solution.answers)]
        ranks = {} if queries else {name: i - len(_LEADING) for i, name in enumerate(_LEADING)}
        self._leading, own = min(self._asked, key=lambda item: ranks.get(item[0].name, 0))
        self._time = max(own) if self._leading.takes_time else None
        self._horizon = max((time for time in times or () if time < math.inf), default=0)

    def html(self) -> str:
        parts: dict[str, Callable[[Section], None]] = {
            "Results": self._results,
            "Model": self._model,
            "Formula": self._formula,
            "Curves": self._curves,
            "Sensitivity": self._sensitivity,
            "Why it fails": self._explanation,
            "Equations": self._equations,
            "Source": self._text,
        }
        sections = [Section(heading) for heading in parts]
        for section, fill in zip(sections, parts.values()):
            try:
                fill(section)
            except Error as problem:
                section.notes.append(f"Left out: {problem.diagnostics[0].message}.")
        system, warnings = self._instance.system, list(dict.fromkeys(item.summary for item in self.warnings))
        return page(
            "report.html",
            title=system.title or system.name,
            name=system.name,
            version=__version__,
            warnings=warnings,
            sections=sections,
        )

    def _add(self, section: Section, findings: Findings) -> None:
        section.shown += findings.shown
        self.warnings += [item for item in findings.warnings if item not in self.warnings]

    def _within(self, most: int) -> None:
        if self._size > most:
            raise InputError(f"a report has this part for up to {most:,} states, and this chain has {self._size:,}")

    def _results(self, section: Section) -> None:
        self._add(section, solution_findings(self._solution))
        section.notes.append("The error is an estimate of the absolute error, on the safe side.")

    def _model(self, section: Section) -> None:
        summary = summary_findings(self._instance, False)
        self._states = summary.data["states"]
        self._add(section, replace(summary, shown=[str(summary.shown[0]).split("\n", 1)[1], *summary.shown[1:]]))
        figure = replace(figure_of(self._instance), title="")
        section.pictures.append(inline_svg(dot.render(dot.as_dot(figure), "svg")))
        section.notes.append("Bold: initial. Light grey: degraded. Dark, with a double rim: down. Dashed: periodic.")

    def _equations(self, section: Section) -> None:
        if self._states > _MOST_EQUATIONS:
            raise InputError(f"there are more than {_MOST_EQUATIONS}; `markovrel equations` lists them")
        section.listing = equations(self._instance.chain(), False)

    def _formula(self, section: Section) -> None:
        self._within(_MOST_EQUATIONS)
        query, is_periodic = self._leading, bool(self._instance.system.events)
        if query.observable.kind == Quantity.EACH_STATE:
            raise InputError("a formula is for one quantity")
        time = math.inf if query.takes_time and (is_periodic or self._time == math.inf) else None
        form = find_formula(self._instance, FormulaRequest(query, time), _FORMULA_SECONDS)
        is_later = time == math.inf != self._time
        if is_later and not form.whole.uses:
            raise InputError("under periodic events only the long run has one, which says nothing here")
        if form.warnings:
            form = find_formula(self._instance, FormulaRequest(query, time, use_values=True), _FORMULA_SECONDS)
            section.notes.append("The general form divides by zero at these values, so they are substituted.")
        rows = [row.replace("&", " ") for block in latex_rows(form) for row in block.split("\\\\\n")]
        if len(rows) > _MOST_FORMULA_ROWS:
            raise InputError(f"it takes {len(rows)} lines; `markovrel formula` prints it")
        when = " in the long run, not at the time above" if is_later else ""
        section.shown.append(f"For {query.name}{when}; checked against the numeric solver.")
        section.mathematics = list(map(mathml, rows))

    def _curves(self, section: Section) -> None:
        names = [query.name for query, _ in self._asked if query.takes_time]
        names = [name for name in names if _COMPLEMENTS.get(name) not in names]
        lives = [
            float(a.values[0]) for a in self._solution.answers if a.query.name == "mttf" and 0 < a.values[0] < math.inf
        ]
        horizon = exact_value(self._horizon) or (Fraction(f"{3 * lives[0]:.1g}") if lives else 0)
        if not horizon:
            raise InputError("curves need a finite time, given with -t")
        self._within(_MOST_ANALYSED)
        for name in names[:4] or ["unreliability"]:
            shown = (
                [name, "unavailability"]
                if name in ("pfd-avg", "mean-unavailability") and self._instance.system.events
                else [self._measures.get(name, name)]
            )
            answers, notes = curves(self._instance, shown, grid(0, horizon, 201, False, "-t"))
            self.warnings += [item for item in notes if item not in self.warnings]
            section.pictures.append(inline_svg(render_chart(time_chart([("", self._unit, answers)], "", False), "svg")))

    def _sensitivity(self, section: Section) -> None:
        self._within(_MOST_ANALYSED)
        if not self._instance.system.parameters or self._leading.observable.kind == Quantity.EACH_STATE:
            raise InputError("it needs parameters, and a single measure")
        variation = Variation(
            self._instance,
            [self._measures.get(self._leading.name, self._leading.name)],
            None if self._time is None else [self._time],
            Options(),
        )
        base, slopes, notes = sensitivities(variation)
        findings = decisions.sensitivity_findings(base, slopes, self._instance.system, notes)
        self._add(section, findings)
        section.pictures += [inline_svg(render_chart(findings.chart, "svg"))] if findings.chart else []

    def _explanation(self, section: Section) -> None:
        self._within(_MOST_ANALYSED)
        self._add(
            section, decisions.explanation_findings(explain(self._instance, self._leading, self._time), self._unit, [])
        )

    def _text(self, section: Section) -> None:
        model = self._instance.spec
        text = write_model(model, self._instance.system.powers)
        section.listing = "\n".join(map(printable, text.expandtabs(4).splitlines()[:2000]))
        if text.count("\n") > 2000:
            section.notes.append("The listing ends after 2,000 lines.")
        if model.is_edited or model.text is None:
            section.notes.append("This is the model as it was solved, with any values that were set.")
        checksum = model.checksum or hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()
        section.notes.append(f"SHA-256 of {model.name if model.checksum else 'this text'}: {checksum}")
