"""Sheets as an Excel workbook. Text stays text, never a formula."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from markovrel.output.tables.findings import FORMAT_VERSION, Findings, Sheet, plain
from markovrel.support.diagnostics import InputError, printable

_SHEET_ROWS, _CELL_LETTERS = 1_048_575, 32_767


class CellFormula(str):
    """A formula that markovrel itself wrote."""


def as_workbook(sheets: Sequence[Sheet]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book, stream = Workbook(write_only=True), io.BytesIO()
    texts = (cell for sheet in sheets for row in sheet.rows for cell in row if isinstance(cell, str))
    if max(len(sheet.rows) for sheet in sheets) > _SHEET_ROWS or max(map(len, texts), default=0) > _CELL_LETTERS:
        raise InputError("this passes a spreadsheet's limits on rows or on the length of a cell")

    def cell(page: Any, given: Any) -> Any:
        value = " ".join(map(str, plain(given))) if isinstance(given, list | tuple) else plain(given)
        if isinstance(value, CellFormula) or not isinstance(value, str):
            return WriteOnlyCell(page, str(value) if isinstance(value, str) else value)
        made = WriteOnlyCell(page, printable(value) or None)
        if value:
            made.data_type, made.quotePrefix = "s", value.startswith(("=", "+", "-", "@"))
        return made

    for sheet in sheets:
        page = book.create_sheet(re.sub(r"[\\/*?:\[\]]", " ", sheet.title)[:31] or "results")
        for letter in "ABCDEFGH":
            page.column_dimensions[letter].width = 18
        for row in [sheet.columns, *sheet.rows] if sheet.columns else sheet.rows:
            page.append([cell(page, value) for value in row])
    book.save(stream)
    return stream.getvalue()


def findings_workbook(findings: Findings) -> bytes:
    settings = [["unit", findings.data["unit"]]] if "unit" in findings.data else []
    notes: list[list[Any]] = [
        ["format", FORMAT_VERSION],
        *settings,
        *(["warning", item.summary] for item in findings.warnings),
    ]
    return as_workbook([replace(findings.records, title="results"), Sheet(["note", "value"], notes, "notes")])


def formula_workbook(cells: str) -> bytes:
    """From the two columns of the Excel export."""

    def value(text: str) -> Any:
        return CellFormula(text) if text.startswith("=") else text if " " in text else float(text)

    rows = [line.split("\t") for line in cells.splitlines()]
    return as_workbook([Sheet([], [[name, value(text)] for name, text in rows], "formula")])
