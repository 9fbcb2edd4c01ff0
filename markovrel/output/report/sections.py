"""What a report says in words and tables, in the order in which an assessor reads it."""

import hashlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import reduce
from pathlib import Path
from typing import Any

from markupsafe import Markup

from markovrel.analysis.causes.shares import Explanation
from markovrel.analysis.summary import Summary
from markovrel.expressions.arithmetic import show
from markovrel.formats.tables.writing import Sheet
from markovrel.model.questions.answer import Answer
from markovrel.model.questions.display import NINES, unit_for
from markovrel.model.questions.query import Time
from markovrel.output.charts.chart import Bars
from markovrel.output.report import safety_groups
from markovrel.output.tables.decisions import explanation_findings, sensitivity_findings
from markovrel.output.tables.findings import Findings
from markovrel.output.tables.parts import explained_parts
from markovrel.output.tables.results import (
    Record,
    as_shown,
    band_text,
    error_beside,
    error_text,
    records_of,
    simulation_notes,
    unit_text,
    value_text,
)
from markovrel.output.tables.summary import parameter_sheet, summary_findings
from markovrel.output.tables.verdicts import factor_text, verdict_table
from markovrel.studies.assessment import Verdict
from markovrel.studies.report import ReportContents
from markovrel.support.diagnostics import Diagnostic, printable
from markovrel.support.files import PathLike
from markovrel.support.version import __version__

_DIGITS = 4
_MOST_LINES = 2000  # of the model's listing
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)(%| \(trend\))?")
MODEL = "Model"  # the heading of the section that gets the diagram


class ShownNumber(str):
    """A number as a reader sees it, rounded. A workbook holds the number itself."""

    number: float

    def __new__(cls, text: str, number: float) -> "ShownNumber":
        made = super().__new__(cls, text)
        made.number = number
        return made


@dataclass
class Section:
    heading: str
    shown: list[Sheet | str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    listing: str = ""
    chart: Bars | None = None
    mathematics: list[Markup] = field(default_factory=list)
    pictures: list[Markup] = field(default_factory=list)


def _value_cell(record: Record) -> str:
    """Write a value with four digits after any leading nines, or with all its whole digits if below ten million."""
    value = record["value"]
    complement = record.get("complement", 1)
    if isinstance(value, bool) or "log10" in record or not math.isfinite(value):
        return value_text(record, _DIGITS)
    nines = int(-math.log10(complement)) if 1e-6 <= complement < 0.1 and "shown_unit" not in record else 0
    text = value_text(record, len(f"{abs(value):.0f}") if 1e4 <= abs(value) < 1e7 else _DIGITS + nines)
    return ShownNumber(f"{int(text):,}" if text.isdigit() and len(text) > 4 else text, value)


def _shortened(cell: Any) -> Any:
    """Round a cell that holds a number, as other commands print it, to the digits of a report."""
    match = _NUMBER.fullmatch(cell) if isinstance(cell, str) else None
    if not match or not 1e-300 < abs(value := float(match[1])) < 1e300:
        return cell
    suffix = match[2] or ""
    if suffix == "%":
        return ShownNumber(f"{value:.3g}%" if value < 99.95 or value == 100 else cell, value / 100)
    text = min(cell, f"{value:.{_DIGITS}g}{suffix}", key=len)
    return text if suffix else ShownNumber(text, value)


def _verdict_sentence(verdicts: Sequence[Verdict]) -> str:
    """Say whether the requirements are met, and by what margin."""
    missed = sum(not verdict.met for verdict in verdicts)
    if len(verdicts) == 1:
        text = f"The requirement {verdicts[0].text} is {'not met' if missed else 'met'}"
    elif missed:
        text = f"{missed} of {len(verdicts)} requirements {'is' if missed == 1 else 'are'} not met"
    elif len(verdicts) == 2:
        text = "Both requirements are met"
    else:
        text = f"All {len(verdicts)} requirements are met"
    closest = min(verdict.margin for verdict in verdicts)
    if not 0 < closest < math.inf:
        return f"{text}."
    if missed:
        return f"{text}: the margin is {factor_text(closest)}, and must be 1 or more."
    return f"{text}, with a margin of {factor_text(closest)}{' at the least' if len(verdicts) > 1 else ''}."


def without_empty_columns(sheet: Sheet) -> Sheet:
    used = [i for i in range(len(sheet.columns)) if any(row[i] not in ("", None) for row in sheet.rows)]
    return Sheet([sheet.columns[i] for i in used], [[row[i] for i in used] for row in sheet.rows], sheet.title)


class ReportText:
    """The sections of a report, without their pictures. ``files`` are the paths whose folders it must not show."""

    def __init__(self, contents: ReportContents, files: Sequence[PathLike] = ()) -> None:
        self._files = sorted((os.fspath(file) for file in files), key=len, reverse=True)
        self.contents = contents
        self._unit = contents.system.unit
        self._spell = contents.spellings.text
        self._leading_warnings = list(contents.warnings)  # the others stand in the sections that they are about
        self.warnings = [*contents.warnings, *contents.curve_warnings]
        self.title = contents.system.title or Path(contents.system.name).name
        self.subtitle = f"{Path(contents.system.name).name} · markovrel {__version__} · {date.today():%Y-%m-%d}"
        shares, *details = self._reasons()
        sections = [
            self._results(),
            self._yearly_downtime(),
            shares,
            self._assumptions(),
            self._signature(),
            self._groups(),
        ]
        sections.append(self._model(contents.summary))
        sections += [*details, self._sensitivity(), self._source()]
        warned = Section("Warnings", list(dict.fromkeys(self.told(item) for item in self._leading_warnings)))
        sections = [self._verdict(), warned, *sections]
        self.sections = [section for section in sections if section and (section.shown or section.listing)]

    def told(self, item: Diagnostic) -> str:
        """Return a warning's text without the folders of its files, since a report is passed on."""
        return reduce(lambda text, file: text.replace(file, Path(file).name), self._files, item.summary)

    def _retimed(self, text: str) -> str:
        """Respell the times in a text as the user wrote them. Other commands give them in the model's unit."""
        for time in self.contents.request.times or ():
            if time < math.inf:
                text = text.replace(f"t = {show(time)} {self._unit}", f"t = {self._spell(time)}")
        return text.replace("at t = inf", "in the long run").replace("up to t = inf", "in the long run")

    def _when(self, time: Time | None) -> str:
        if time is None:
            return ""
        return "long run" if time == math.inf else self._spell(time)

    def _verdict(self) -> Section | None:
        verdicts = self.contents.verdicts
        if not verdicts:
            return None
        table, *remarks = verdict_table(verdicts, self._unit, self.contents.units)
        assert isinstance(table, Sheet)
        rows = [
            [text, word, self._retimed(value), limit, ShownNumber(margin, verdict.margin) if margin else ""]
            for verdict, (text, word, value, limit, margin) in zip(verdicts, table.rows)
        ]
        notes = ["The margin is the factor by which the worse end of the error interval clears the limit."]
        if any(verdict.text.upper().startswith("SIL") for verdict in verdicts):
            notes.append(
                "A SIL is judged here by its probability target alone. "
                "IEC 61508 also constrains the architecture and the systematic capability."
            )
        table = without_empty_columns(replace(table, rows=rows))
        return Section("Verdict", [_verdict_sentence(verdicts), table, *remarks], notes)

    def _records(self, answer: Answer) -> Iterator[tuple[Record, str]]:
        for record in map(as_shown, records_of(answer, self._unit, self.contents.units)):
            yield record, record.get("shown_unit", unit_text(answer, self._unit))

    def _yearly_downtime(self) -> Section | None:
        if not self.contents.yearly_downtime:
            return None
        section = self._table_of("Spread of the yearly downtime", self.contents.yearly_downtime)
        section.notes.append(
            "The first row is the chance of any downtime in the first year. "
            "A quantile is the downtime that the year stays within with that chance."
        )
        return section

    def _results(self) -> Section:
        return self._table_of("Results", self.contents.solution.answers)

    def _table_of(self, heading: str, answers: Sequence[Answer]) -> Section:
        pairs = [pair for answer in answers for pair in self._records(answer)]
        rows = []
        shows_any_error = False
        for record, unit in pairs:
            value = _value_cell(record)
            error = error_beside(value, record)
            shows_error = "confidence" in record or not record["reached"]
            shows_any_error |= shows_error
            # A band looks like a pass, where a stricter requirement may be missed.
            band = band_text(record) if "sil" in record and not self.contents.verdicts else ""
            rows.append(
                [
                    record["measure"],
                    self._when(record["time"]),
                    value,
                    unit,
                    _shortened(error_text(error)) if shows_error else "",
                    band,
                    record["method"],
                ]
            )
        table = without_empty_columns(Sheet(["measure", "time", "value", "unit", "error", "band", "method"], rows))
        notes = [] if shows_any_error else ["The error of the computation is smaller than the last digit shown."]
        return Section(heading, [table, *simulation_notes([record for record, _ in pairs])], notes)

    def _subject(self, answer: Answer) -> str:
        [(record, unit)] = self._records(answer)
        when = ""
        if answer.times and answer.query.takes_time:
            when = self._retimed(f" at t = {show(answer.times[0])} {self._unit}".replace(f"inf {self._unit}", "inf"))
        return f"For {answer.query.name}{when}, which is {_value_cell(record)} {unit}".strip() + "."

    def _section(self, heading: str, findings: Findings, answer: Answer | None = None) -> Section:
        """Turn findings into a section. With ``answer``, their first line is its value, which gets fewer digits."""
        self.warnings += findings.warnings
        first, *rest = findings.shown
        if answer:
            first = "\n".join([self._subject(answer), *str(first).split("\n")[1:]])
        section = Section(heading, [first])
        for part in rest:
            if isinstance(part, str):
                section.notes.append(part.replace("\n", " "))
            elif part.rows:
                rows = [[row[0], *map(_shortened, row[1:])] for row in part.rows]
                section.shown.append(Sheet(part.columns, rows, self._retimed(part.title)))
        section.notes += [self.told(item) for item in findings.warnings if item not in self._leading_warnings]
        if isinstance(chart := findings.chart, Bars) and len(bars := [bar for bar in chart.bars if bar[1]]) > 2:
            section.chart = replace(chart, bars=bars, title=self._retimed(chart.title))
        return section if section.shown[1:] else Section(heading)

    def _reasons(self) -> Sequence[Section | None]:
        """Return the sections on why the system fails, starting with that of the shares."""
        explanation = self.contents.explanation
        if explanation is None:
            return [None]
        if isinstance(explanation, Explanation):
            return [self._shares_of_states(explanation)]
        findings = explained_parts(explanation, self._unit)
        shares = self._section("Shares of the subsystems", findings["Why it fails"], explanation.answer)
        if shares.shown:
            _, first_subsystem = explanation.subsystems[0]
            shares.shown[1] = self._in_shown_unit(shares.shown[1], explanation.answer, first_subsystem)
        sections = [shares]
        if (importance := explanation.importance) and len(importance.parts) > 1:
            headline, table, *notes = findings["Importance"].shown
            assert isinstance(table, Sheet)
            # A part on which the down set does not depend has a Birnbaum importance of 0.
            birnbaum = table.columns.index("Birnbaum")
            shown = [headline, replace(table, rows=[row for row in table.rows if row[birnbaum] != "0"]), *notes]
            sections.append(
                self._section("Importance", replace(findings["Importance"], shown=shown), importance.answer)
            )
        if explanation.cut_sets and len(self.contents.system.all_parts) > 1:
            sections.append(replace(self._section("Cut sets", findings["Cut sets"]), chart=None))
        return sections

    def _shares_of_states(self, explanation: Explanation) -> Section:
        """Return the tables of ``explain`` with only their names and shares, and the remarks on those."""
        findings = explanation_findings(explanation, self._unit, [])
        subject, _, *remarks = str(findings.shown[0]).split("\n")
        if explanation.paths:
            remarks = remarks[:-1]  # the last is about the column of chances
        tables = [part for part in findings.shown if isinstance(part, Sheet) and len(part.rows) > 1]
        shares = [Sheet(table.columns[:2], [row[:2] for row in table.rows]) for table in tables]
        note = " ".join([f"The shares are of {explanation.whole}.", *remarks])
        return self._section("Shares", replace(findings, shown=[subject, *shares, note]), explanation.answer)

    def _in_shown_unit(self, shares: Any, whole: Answer, part: Answer) -> Sheet:
        """Convert the subsystems' values to the unit of the whole, if they are the same quantity."""
        queries = (part.query, whole.query)
        if len({(type(query), type(query.observable), query.is_benefit, query.over) for query in queries}) > 1:
            return shares
        display = unit_for(whole.query, self.contents.units)
        scale = 1.0
        label = unit_text(whole, self._unit)
        if display and display.name != NINES and not display.is_opposed:
            scale = float(display.per_model_unit(self._unit))
            label = display.label

        def converted(value: str) -> Any:
            if isinstance(value, ShownNumber):
                return _shortened(f"{value.number * scale:.6g}")
            return value and f"{scale:g} × {value}".removeprefix("1 × ")

        rows = [[name, share, converted(value)] for name, share, value in shares.rows]
        return Sheet([*shares.columns[:2], f"value ({label})" if label else "value"], rows)

    def _assumptions(self) -> Section:
        return Section("Assumptions", [Sheet(["about", "the model assumes"], self.contents.assumptions)])

    def _groups(self) -> Section:
        tables = safety_groups.group_tables(self.contents.groups, self.contents.spellings)
        return Section("Voted groups", [*tables], list(safety_groups.NOTES))

    def _signature(self) -> Section | None:
        given = {"author": self.contents.request.author, "revision": self.contents.request.revision}
        given = {name: str(text) for name, text in given.items() if text not in (None, "")}
        if not given:
            return None
        return Section(" and ".join(given).capitalize(), [Sheet(list(given), [list(given.values())])])

    def _parameter(self, name: str, value: Any) -> Any:
        return value if isinstance(value, str) else self._spell(value, self.contents.system.powers.get(name))

    def _model(self, summary: Summary | None) -> Section | None:
        if summary is None:
            return None
        findings = summary_findings(summary)
        self.warnings += findings.warnings
        self._leading_warnings += findings.warnings
        shown = [str(findings.shown[0]).split("\n", 1)[1], *findings.shown[1:]]
        if self.contents.system.parameters:
            rows = [
                [name, self._parameter(name, value), note]
                for name, value, _, note in parameter_sheet(summary.valuation).rows
            ]
            shown[-1] = without_empty_columns(Sheet(["parameter", "value", "note"], rows))
        return Section(MODEL, shown)

    def _sensitivity(self) -> Section | None:
        if self.contents.sensitivity is None:
            return None
        base, slopes, warnings = self.contents.sensitivity
        findings = sensitivity_findings(base, slopes, self.contents.system, warnings)
        subject, table, *remarks = findings.shown
        assert isinstance(table, Sheet)
        rows = [[name, self._parameter(name, value), elasticity] for name, value, _, elasticity in table.rows]
        notes = [
            "The elasticity is the change of the measure in %, for 1% more of the parameter.",
            *(str(remark).split("\n")[0] for remark in remarks),
        ]
        return self._section(
            "Sensitivity",
            replace(findings, shown=[subject, Sheet(["parameter", "value", "elasticity"], rows), *notes]),
            base,
        )

    def _source(self) -> Section:
        model, text = self.contents.spec, self.contents.source
        section = Section("Source", listing="\n".join(map(printable, text.expandtabs(4).splitlines()[:_MOST_LINES])))
        if text.count("\n") > _MOST_LINES:
            section.notes.append(f"The listing ends after {_MOST_LINES:,} lines.")
        if model.is_edited or model.text is None:
            section.notes.append("This is the model as it was solved, with any values that were set.")
        checksum = model.checksum or hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()
        section.notes.append(f"SHA-256 of {Path(model.name).name if model.checksum else 'this text'}: {checksum}")
        section.notes += [f"SHA-256 of {Path(file).name}: {digest}" for file, digest in model.files if digest]
        return section
