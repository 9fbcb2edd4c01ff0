"""The report as a workbook: the words and tables, with the numbers as numbers."""

from collections.abc import Iterator
from typing import Any

from markovrel.formats.tables.writing import Sheet, as_workbook
from markovrel.output.report.sections import ReportText, Section, ShownNumber

_CELL_LETTERS = 32_000  # a little under the 32,767 that Excel allows in a cell


def _cell(cell: Any) -> Any:
    if isinstance(cell, ShownNumber):
        return cell.number
    return cell[:_CELL_LETTERS] if isinstance(cell, str) else cell


def _rows(section: Section) -> Iterator[list[Any]]:
    for part in [*section.shown, section.listing, *section.notes]:
        if isinstance(part, Sheet):
            yield []
            if part.title:
                yield [part.title]
            yield list(part.columns)
            yield from map(list, part.rows)
            yield []
        else:
            yield from ([line] for line in part.splitlines())


def report_workbook(report: ReportText) -> bytes:
    """Return a workbook with a sheet for each section. The first also has the title."""
    sheets: list[Sheet] = []
    for section in report.sections:
        rows = [*([] if sheets else [[report.title], [report.subtitle], []]), *_rows(section)]
        sheets.append(Sheet([], [list(map(_cell, row)) for row in rows], section.heading))
    return as_workbook(sheets)
