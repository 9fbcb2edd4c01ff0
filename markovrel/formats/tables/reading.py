"""The one reader of tables: it turns a CSV, TSV or XLSX file into grids."""

import csv
import io
import re
from collections import Counter

from markovrel.formats.tables.sheets import Grid, tidy
from markovrel.formats.tables.workbooks import workbook_grids
from markovrel.support.cells import restored
from markovrel.support.diagnostics import Diagnostic, InputError, LimitError
from markovrel.support.files import PathLike, locate, read_source
from markovrel.support.limits import MAX_CELLS


def read_grids(path: PathLike) -> tuple[list[Grid], tuple[Diagnostic, ...]]:
    suffix = locate(path).suffix.lower()
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"cannot read {path}: {suffix} files are not supported", hint="save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return workbook_grids(path), ()
    source, notes = read_source(path)
    return [_delimited(source.name, source.text)], notes


def _split(text: str, separator: str) -> list[list[str]]:
    if separator != " ":
        return list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
    lines = io.StringIO(re.sub(r"(?m)^ +| +$", "", text))
    rows = list(csv.reader(lines, delimiter=" ", skipinitialspace=True))
    return [[" ".join(row)] if _is_remark(row) else row[: row.index("#", 1)] if "#" in row[1:] else row for row in rows]


def _is_remark(words: list[str]) -> bool:
    """A first column may be headed "#", and a state may be named "#1"."""
    is_header = len(words) > 3 and {"from", "to", "rate"} <= set(map(str.lower, words)) and len(words) < 7
    return bool(words) and bool(re.fullmatch(r"#+\D*", words[0])) and not is_header


def _delimited(name: str, text: str) -> Grid:
    def fit(separator: str) -> int:
        """The number of rows, among the first, that split into the most usual number of cells."""
        widths = Counter(len(row) for row in _split(sample, separator) if len(row) > 1 and any(row))
        return max(widths.values(), default=0)

    try:
        declared = re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE)
        text = text[declared.end() - 1 :] if declared else text
        sample = re.sub(r"(?m)^\s*(# |```).*", "", text[:100_000])
        separator = declared[1] if declared else max("\t;|,", key=fit)
        separator = separator if declared or 2 * fit(separator) > fit(" ") else " "
        rows = _split(text, separator)
    except (csv.Error, ValueError) as problem:
        raise InputError(f"cannot read {name} as a table: {problem}", hint="is a quote left open?") from None
    if sum(map(len, rows)) > MAX_CELLS:
        raise LimitError(f"{name} passes the limit of {MAX_CELLS:,} cells")
    return Grid(name, [[restored(tidy(cell)) for cell in row] for row in rows], separator)
