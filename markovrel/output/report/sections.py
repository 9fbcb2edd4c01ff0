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
from markovrel.analysis.graphs import Summary
from markovrel.expressions.arithmetic import show
from markovrel.formats.tables.writing import Sheet
from markovrel.model.questions.answer import Answer
from markovrel.model.questions.display import NINES, unit_for
from markovrel.model.questions.query import Time
from markovrel.output.charts.chart import Bars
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
from markovrel.studies.report import ReportContents
from markovrel.support.diagnostics import Diagnostic, printable
from markovrel.support.files import PathLike
from markovrel.support.version import __version__

_DIGITS, _MOST_LINES = 4, 2000
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)(%| \(trend\))?")
VERDICT, MODEL, SENSITIVITY, SOURCE = "Verdict", "Model", "Sensitivity", "Source"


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
    """Four digits after any leading nines, and all the whole ones of a number below ten million."""
    value, rest = record["value"], record.get("complement", 1)
    if isinstance(value, bool) or "log10" in record or not math.isfinite(value):
        return value_text(record, _DIGITS)
    nines = int(-math.log10(rest)) if 1e-6 <= rest < 0.1 and "shown_unit" not in record else 0
    text = value_text(record, len(f"{abs(value):.0f}") if 1e4 <= abs(value) < 1e7 else _DIGITS + nines)
    return ShownNumber(f"{int(text):,}" if text.isdigit() and len(text) > 4 else text, value)


def _shortened(cell: Any) -> Any:
    found = _NUMBER.fullmatch(cell) if isinstance(cell, str) else None
    if not found or not 1e-300 < abs(value := float(found[1])) < 1e300:
        return cell
    if found[2] == "%":
        return ShownNumber(f"{value:.3g}%" if value < 99.95 or value == 100 else cell, value / 100)
    return (
        min(cell, f"{value:.{_DIGITS}g}{found[2]}", key=len)
        if found[2]
        else ShownNumber(min(cell, f"{value:.{_DIGITS}g}", key=len), value)
    )


def _without_empty_columns(sheet: Sheet) -> Sheet:
    used = [i for i in range(len(sheet.columns)) if any(row[i] not in ("", None) for row in sheet.rows)]
    return Sheet([sheet.columns[i] for i in used], [[row[i] for i in used] for row in sheet.rows], sheet.title)


class ReportText:
    def __init__(self, contents: ReportContents, files: Sequence[PathLike] = ()) -> None:
        self._files = sorted((os.fspath(file) for file in files), key=len, reverse=True)
        self.contents, self._unit, self._spell = contents, contents.system.unit, contents.spellings.text
        self._leading_warnings = list(contents.warnings)  # the others stand in the sections that they are about
        self.warnings = [*contents.warnings, *contents.curve_warnings]
        self.title = contents.system.title or Path(contents.system.name).name
        self.subtitle = f"{Path(contents.system.name).name} · markovrel {__version__} · {date.today():%Y-%m-%d}"
        shares, *details = self._reasons()
        sections = [self._results(), shares, self._assumptions(), self._signature(), self._model(contents.summary)]
        sections += [*details, self._sensitivity(), self._source()]
        warned = Section("Warnings", list(dict.fromkeys(self.told(item) for item in self._leading_warnings)))
        self.sections = [own for own in (self._verdict(), warned, *sections) if own and (own.shown or own.listing)]

    def told(self, item: Diagnostic) -> str:
        """A report is passed on, so it names no folder."""
        return reduce(lambda text, file: text.replace(file, Path(file).name), self._files, item.summary)

    def _retimed(self, text: str) -> str:
        """The tables of the other commands give times in the model's unit."""
        for time in self.contents.request.times or ():
            text = (
                text.replace(f"t = {show(time)} {self._unit}", f"t = {self._spell(time)}") if time < math.inf else text
            )
        return text.replace("at t = inf", "in the long run").replace("up to t = inf", "in the long run")

    def _when(self, time: Time | None) -> str:
        return "" if time is None else "long run" if time == math.inf else self._spell(time)

    def _verdict(self) -> Section | None:
        verdicts = self.contents.verdicts
        if not verdicts:
            return None
        missed, closest = [own.text for own in verdicts if not own.met], min(own.margin for own in verdicts)
        if len(verdicts) == 1:
            lead = f"The requirement {verdicts[0].text} is {'not met' if missed else 'met'}"
        else:
            lead = (
                f"{len(missed)} of {len(verdicts)} requirements {'is' if len(missed) == 1 else 'are'} not met"
                if missed
                else f"{'Both' if len(verdicts) == 2 else f'All {len(verdicts)}'} requirements are met"
            )
        if 0 < closest < math.inf:
            lead += (
                f", with a margin of {factor_text(closest)}" + " at the least" * (len(verdicts) > 1)
                if not missed
                else f": the margin is {factor_text(closest)}, and must be 1 or more"
            )
        table, *remarks = verdict_table(verdicts, self._unit, self.contents.units)
        assert isinstance(table, Sheet)
        rows = [
            [text, word, self._retimed(value), limit, ShownNumber(margin, own.margin) if margin else ""]
            for own, (text, word, value, limit, margin) in zip(verdicts, table.rows)
        ]
        notes = ["The margin is the factor by which the worse end of the error interval clears the limit."]
        if any(own.text.upper().startswith("SIL") for own in verdicts):
            notes.append(
                "A SIL is judged here by its probability target alone. "
                "IEC 61508 also constrains the architecture and the systematic capability."
            )
        return Section(VERDICT, [lead + ".", _without_empty_columns(replace(table, rows=rows)), *remarks], notes)

    def _records(self, answer: Answer) -> Iterator[tuple[Record, str]]:
        for record in map(as_shown, records_of(answer, self._unit, self.contents.units)):
            yield record, record.get("shown_unit", unit_text(answer, self._unit))

    def _results(self) -> Section:
        pairs = [pair for answer in self.contents.solution.answers for pair in self._records(answer)]
        rows, is_sharp = [], True
        for record, unit in pairs:
            value = _value_cell(record)
            error = error_beside(value, record)
            matters = "confidence" in record or not record["reached"]
            is_sharp &= not matters
            # A band looks like a pass, where a stricter requirement may be missed.
            band = band_text(record) if "sil" in record and not self.contents.verdicts else ""
            rows.append(
                [
                    record["measure"],
                    self._when(record["time"]),
                    value,
                    unit,
                    _shortened(error_text(error)) if matters else "",
                    band,
                    record["method"],
                ]
            )
        table = _without_empty_columns(Sheet(["measure", "time", "value", "unit", "error", "band", "method"], rows))
        notes = ["The error of the computation is smaller than the last digit shown."] * is_sharp
        return Section("Results", [table, *simulation_notes([record for record, _ in pairs])], notes)

    def _subject(self, answer: Answer) -> str:
        [(record, unit)] = self._records(answer)
        when = (
            self._retimed(f" at t = {show(answer.times[0])} {self._unit}".replace(f"inf {self._unit}", "inf"))
            if answer.times and answer.query.takes_time
            else ""
        )
        return f"For {answer.query.name}{when}, which is {_value_cell(record)} {unit}".strip() + "."

    def _section(self, heading: str, findings: Findings, answer: Answer | None = None) -> Section:
        """With ``answer``, the findings begin with its value, which is said again with fewer digits."""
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
        found = self.contents.explanation
        if found is None:
            return [None]
        if isinstance(found, Explanation):
            findings = explanation_findings(found, self._unit, [])
            subject, _, *remarks = str(findings.shown[0]).split("\n")
            tables = [own for own in findings.shown if isinstance(own, Sheet) and len(own.rows) > 1]
            shares = [Sheet(own.columns[:2], [row[:2] for row in own.rows]) for own in tables]
            note = " ".join([f"The shares are of {found.whole}.", *remarks[: -1 if found.paths else None]])
            return [self._section("Shares", replace(findings, shown=[subject, *shares, note]), found.answer)]
        own = explained_parts(found, self._unit)
        sections = [self._section("Shares of the subsystems", own["Why it fails"], found.answer)]
        if sections[0].shown:
            sections[0].shown[1] = self._in_shown_unit(sections[0].shown[1], found.answer, found.subsystems[0][1])
        if found.importance and len(found.importance.parts) > 1:
            headline, table, *notes = own["Importance"].shown
            assert isinstance(table, Sheet)
            # A part on which the down set does not depend has a Birnbaum importance of 0.
            shown = [headline, replace(table, rows=[row for row in table.rows if row[2] != "0"]), *notes]
            sections.append(
                self._section("Importance", replace(own["Importance"], shown=shown), found.importance.answer)
            )
        if found.cut_sets and len(self.contents.system.all_parts) > 1:
            sections.append(replace(self._section("Cut sets", own["Cut sets"]), chart=None))
        return sections

    def _in_shown_unit(self, shares: Any, whole: Answer, part: Answer) -> Sheet:
        """The subsystems' values in the unit of the whole, where they are the same quantity."""
        own, query = unit_for(whole.query, self.contents.units), whole.query
        kinds = {(type(asked), type(asked.observable), asked.is_benefit, asked.over) for asked in (part.query, query)}
        if len(kinds) > 1:
            return shares
        scale, label = 1.0, unit_text(whole, self._unit)
        if own and own.name != NINES and not own.is_opposed:
            scale, label = float(own.per_model_unit(self._unit)), own.label
        rows = [
            [
                *row[:2],
                _shortened(f"{row[2].number * scale:.6g}")
                if isinstance(row[2], ShownNumber)
                else row[2] and f"{scale:g} × {row[2]}".removeprefix("1 × "),
            ]
            for row in shares.rows
        ]
        return Sheet([*shares.columns[:2], f"value ({label})" if label else "value"], rows)

    def _assumptions(self) -> Section:
        return Section("Assumptions", [Sheet(["about", "the model assumes"], self.contents.assumptions)])

    def _signature(self) -> Section | None:
        given = {"author": self.contents.request.author, "revision": self.contents.request.revision}
        given = {name: str(text) for name, text in given.items() if text not in (None, "")}
        return (
            Section(" and ".join(given).capitalize(), [Sheet(list(given), [list(given.values())])]) if given else None
        )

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
            shown[-1] = _without_empty_columns(Sheet(["parameter", "value", "note"], rows))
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
            *(str(own).split("\n")[0] for own in remarks),
        ]
        return self._section(
            SENSITIVITY,
            replace(findings, shown=[subject, Sheet(["parameter", "value", "elasticity"], rows), *notes]),
            base,
        )

    def _source(self) -> Section:
        model, text = self.contents.spec, self.contents.source
        section = Section(SOURCE, listing="\n".join(map(printable, text.expandtabs(4).splitlines()[:_MOST_LINES])))
        if text.count("\n") > _MOST_LINES:
            section.notes.append(f"The listing ends after {_MOST_LINES:,} lines.")
        if model.is_edited or model.text is None:
            section.notes.append("This is the model as it was solved, with any values that were set.")
        checksum = model.checksum or hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()
        section.notes.append(f"SHA-256 of {Path(model.name).name if model.checksum else 'this text'}: {checksum}")
        section.notes += [f"SHA-256 of {Path(file).name}: {own}" for file, own in model.files if own]
        return section
