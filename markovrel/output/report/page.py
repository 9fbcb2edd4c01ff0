"""The contents of a report, laid out on one page."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from markupsafe import Markup
from matplotlib.figure import Figure

from markovrel.analysis.graphs import Summary
from markovrel.analysis.shares import Explanation
from markovrel.analysis.solution import Solution
from markovrel.formats.tables.writing import Sheet
from markovrel.language.write import write_model
from markovrel.model.answer import Answer
from markovrel.model.closed_form import ClosedForm, Step
from markovrel.model.spec import Spec
from markovrel.output.charts.curves import time_chart
from markovrel.output.charts.rendering import render_chart
from markovrel.output.diagrams.dot import picture_of
from markovrel.output.diagrams.drawing import draw_figures
from markovrel.output.diagrams.state_diagram import Style
from markovrel.output.formulas.reading import equations_as, latex_rows
from markovrel.output.report.html import inline_svg, mathml, page
from markovrel.output.tables import decisions
from markovrel.output.tables.findings import Findings
from markovrel.output.tables.parts import explained_parts
from markovrel.output.tables.results import solution_findings
from markovrel.output.tables.summary import summary_findings
from markovrel.studies.report import Omission, ReportContents
from markovrel.studies.sensitivity import Sensitivity
from markovrel.studies.subsystems import PartsExplanation
from markovrel.support.diagnostics import Diagnostic, printable
from markovrel.support.version import __version__

_MOST_FORMULA_ROWS = 40


@dataclass
class Section:
    heading: str
    shown: list[Sheet | str] = field(default_factory=list)
    mathematics: list[Markup] = field(default_factory=list)
    pictures: list[Markup] = field(default_factory=list)
    listing: str = ""
    notes: list[str] = field(default_factory=list)


class Report:
    def __init__(self, contents: ReportContents) -> None:
        self._contents, self._unit = contents, contents.system.unit
        self.warnings = list(contents.warnings)

    def html(self) -> str:
        contents, sections = self._contents, []
        parts: list[tuple[str, Any, Callable[[Section, Any], None]]] = [
            ("Results", contents.solution, self._results),
            ("Model", contents.summary, self._model),
            ("Formula", contents.formula, self._formula),
            ("Curves", contents.curves, self._curves),
            ("Sensitivity", contents.sensitivity, self._sensitivity),
            *self._reasons(contents.explanation),
            ("Equations", contents.equations, self._equations),
            ("Source", contents.spec, self._text),
        ]
        for heading, part, fill in parts:
            sections.append(Section(heading))
            if isinstance(part, Omission):
                sections[-1].notes.append(f"Left out: {part.reason}.")
            else:
                fill(sections[-1], part)
        system, warnings = contents.system, list(dict.fromkeys(item.summary for item in self.warnings))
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
        self.warnings += findings.warnings

    def _results(self, section: Section, solution: Solution) -> None:
        self._add(section, solution_findings(solution))
        if not all(answer.sampling for answer in solution.answers):
            section.notes.append("The error is an estimate of the absolute error, on the safe side.")

    def _model(self, section: Section, summary: Summary) -> None:
        findings = summary_findings(summary)
        self._add(section, replace(findings, shown=[str(findings.shown[0]).split("\n", 1)[1], *findings.shown[1:]]))
        if not isinstance(self._contents.figures, Omission):
            scene = draw_figures(self._contents.figures, Style(has_title=False)).scene
            section.pictures.append(inline_svg(picture_of(scene, "svg")))
            if isinstance(self._contents.figures[0], Figure):
                section.notes.append("Light grey: degraded. Dark grey: down. Dashed: periodic.")

    def _equations(self, section: Section, steps: list[Step]) -> None:
        section.listing = equations_as("text", steps, self._contents.system.definitions)

    def _formula(self, section: Section, form: ClosedForm) -> None:
        if form.request.use_values:
            section.notes.append("The general form divides by zero at these values, so they are substituted.")
        rows = [row.replace("&", " ") for block in latex_rows(form) for row in block.split("\\\\\n")]
        if len(rows) > _MOST_FORMULA_ROWS:
            section.notes.append(f"Left out: it takes {len(rows)} lines; `markovrel formula` prints it.")
            return
        when = " in the long run, not at the time above" if form.request.time == math.inf != self._contents.time else ""
        section.shown.append(f"For {form.request.query.name}{when}; checked against the numeric solver.")
        section.mathematics = list(map(mathml, rows))

    def _curves(self, section: Section, curves: list[list[Answer]]) -> None:
        for answers in curves:
            section.pictures.append(inline_svg(render_chart(time_chart([("", self._unit, answers)], "", False), "svg")))

    def _charted(self, section: Section, findings: Findings) -> None:
        self._add(section, findings)
        section.pictures += [inline_svg(render_chart(findings.chart, "svg"))] if findings.chart else []

    def _sensitivity(self, section: Section, found: tuple[Answer, list[Sensitivity], list[Diagnostic]]) -> None:
        self._charted(section, decisions.sensitivity_findings(found[0], found[1], self._contents.system, found[2]))

    def _reasons(self, found: Explanation | PartsExplanation | Omission) -> list[tuple[str, Any, Any]]:
        if isinstance(found, PartsExplanation):
            sections = explained_parts(found, self._unit).items()
            return [
                (heading, own, self._charted if heading == "Importance" else self._add) for heading, own in sections
            ]
        findings = found if isinstance(found, Omission) else decisions.explanation_findings(found, self._unit, [])
        return [("Why it fails", findings, self._add)]

    def _text(self, section: Section, model: Spec) -> None:
        text = write_model(model, self._contents.system.powers)
        section.listing = "\n".join(map(printable, text.expandtabs(4).splitlines()[:2000]))
        if text.count("\n") > 2000:
            section.notes.append("The listing ends after 2,000 lines.")
        if model.is_edited or model.text is None:
            section.notes.append("This is the model as it was solved, with any values that were set.")
        checksum = model.checksum or hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()
        section.notes.append(f"SHA-256 of {model.name if model.checksum else 'this text'}: {checksum}")
        section.notes += [f"SHA-256 of {file}: {own}" for file, own in model.files if own]
