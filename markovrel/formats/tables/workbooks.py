"""Excel workbooks as grids of what a user sees in the cells."""

import io
import os
import re
import warnings
import zipfile
from datetime import timedelta
from typing import Any

from markovrel.formats.tables.sheets import UNSAVED, Grid, tidy
from markovrel.formats.tables.units import as_displayed
from markovrel.support.choices import choices
from markovrel.support.diagnostics import InputError, LimitError
from markovrel.support.files import PathLike, read_bytes
from markovrel.support.limits import MAX_CELLS, MAX_FILE_BYTES

# In the XML of a sheet: the tag of a formula, and the range of merged cells.
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >]")
_MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="(\w+:\w+)"')


def workbook_grids(path: PathLike) -> list[Grid]:
    """Return a grid for each sheet of a workbook. A hidden sheet is read only if --sheet names it."""
    import openpyxl

    data = read_bytes(path)
    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which do not matter here
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > 4 * MAX_FILE_BYTES:
                raise LimitError(f"{path} unpacks to more than the limit of {4 * MAX_FILE_BYTES // 10**6} MB")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            grids = []
            for sheet in book.worksheets:
                if sheet.sheet_state == "visible" or sheet.title in choices().sheets:
                    grids.append(_grid(os.fspath(path), sheet))
                    xml = archive.read(sheet._worksheet_path)  # the quick reader keeps no formulas or merged cells
                    if _FORMULA_TAG.search(xml):
                        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
                        _mark_unsaved(grids[-1], sheet, formulas)
                    for cells in _MERGED_RANGE.findall(xml):
                        _fill_merged(grids[-1], *openpyxl.utils.range_boundaries(cells.decode()))
            return grids
    except InputError:
        raise
    except Exception as problem:  # a damaged file can fail in any of the layers below openpyxl
        raise InputError(
            f"cannot read {path} as an Excel workbook: {problem}", hint="save it as .xlsx, with no password"
        ) from None


def _grid(name: str, sheet: Any) -> Grid:
    grid = Grid(f"{name}, sheet '{sheet.title}'", [], title=sheet.title)
    count = 0
    sheet.reset_dimensions()  # files often state a wrong size
    for row, cells in enumerate(sheet.iter_rows()):
        count += len(cells)
        if count > MAX_CELLS:
            raise LimitError(f"{grid.place} passes the limit of {MAX_CELLS:,} cells")
        grid.rows.append([])
        for column, cell in enumerate(cells):
            if type(cell.value) in (int, float):
                grid.typed.add((row, column))
                grid.rows[-1].append(as_displayed(cell.value, cell.number_format))
            elif isinstance(cell.value, timedelta) and cell.value >= timedelta(0):
                grid.durations.add((row, column))
                hours, rest = divmod(cell.value, timedelta(hours=1))
                grid.rows[-1].append(f"{hours}{str(rest).removeprefix('0')}")  # as in 1200:30:00
            else:
                grid.rows[-1].append("" if cell.value is None else tidy(str(cell.value)))
    return grid


def _mark_unsaved(grid: Grid, sheet: Any, formulas: Any) -> None:
    formulas.reset_dimensions()
    for texts, written, stored in zip(grid.rows, formulas.iter_rows(), sheet.iter_rows()):
        for column, (cell, result) in enumerate(zip(written, stored)):
            if cell.data_type == "f" and result.value is None and result.data_type != "str":
                texts[column] = f"{UNSAVED}{cell.value}"


def _fill_merged(grid: Grid, left: int, top: int, _: int, bottom: int) -> None:
    """Copy the value of merged cells into each of their rows. The bounds count from 1."""
    column = left - 1
    for row in range(top, min(bottom, len(grid.rows))):
        grid.rows[row] += [""] * (left - len(grid.rows[row]))
        grid.rows[row][column] = grid.text(top - 1, column)
        if (top - 1, column) in grid.typed:
            grid.typed.add((row, column))
