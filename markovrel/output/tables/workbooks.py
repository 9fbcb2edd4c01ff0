"""Results and formulas as Excel workbooks."""

from dataclasses import replace
from typing import Any

from markovrel.formats.tables.writing import CellFormula, Sheet, as_workbook
from markovrel.output.tables.findings import FORMAT_VERSION, Findings


def findings_workbook(findings: Findings) -> bytes:
    settings = [["unit", findings.data["unit"]]] if "unit" in findings.data else []
    notes: list[list[Any]] = [
        ["format", FORMAT_VERSION],
        *settings,
        *(["warning", item.summary] for item in findings.warnings),
    ]
    return as_workbook([replace(findings.records, title="results"), Sheet(["note", "value"], notes, "notes")])


def formula_workbook(cells: str) -> bytes:
    """Return a workbook from the tab-separated rows of a formula's Excel export."""

    def value(text: str) -> Any:
        if text.startswith("="):
            return CellFormula(text)
        return text if " " in text else float(text)

    rows = [line.split("\t") for line in cells.splitlines()]
    return as_workbook([Sheet([], [[name, *map(value, cells)] for name, *cells in rows], "formula")])
