"""The one reader of tables: CSV, TSV and XLSX, as sheets of text that know where each cell stands."""

import csv
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from markovrel.expressions.expr import Expr
from markovrel.language.syntax.grammars import read_number
from markovrel.language.syntax.parse import parse_expression
from markovrel.support.cells import restored
from markovrel.support.diagnostics import Diagnostic, InputError, LimitError, Span, whole
from markovrel.support.files import PathLike, locate, read_bytes, read_source
from markovrel.support.limits import MAX_CELLS, MAX_FILE_BYTES

_PLAIN_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#[^\W\d][\w/]*[!?]|#N/A|#{3,}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '’\xa0\u202f])\d{3}(\1\d{3})*(?P<rest>(?!\1)[.,]\d+)?")
_NO_NUMBERS = ("nan", "inf", "infinity", "∞", "n/a", "na", "null", "none", "tbd", "")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_UNSAVED = "\0"  # marks a formula whose value the file does not hold
_NOTE = re.compile(r"(notes?|sources?|remarks?|comments?|примечание)\s*:", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |row |column )?(totals?|sums?)( rate)?:?|σ|∑|итого:?|всего:?|сумма", re.IGNORECASE)


def names_a_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(text))


def column_letters(index: int) -> str:
    return (column_letters(index // 26 - 1) if index >= 26 else "") + chr(65 + index % 26)


@dataclass
class Grid:
    place: str
    rows: list[list[str]]
    separator: str = ""  # empty in a workbook
    typed: set[tuple[int, int]] = field(default_factory=set)  # the cells that a workbook holds as numbers

    def text(self, row: int, column: int) -> str:
        cells = self.rows[row]
        return cells[column] if column < len(cells) else ""

    def span(self, row: int, column: int, text: str | None = None) -> Span:
        shown = self.text(row, column).removeprefix(_UNSAVED) if text is None else text
        return whole(f"{self.place}, row {row + 1}, column {column_letters(column)}", shown)

    def filled(self, first: int = 0) -> Iterator[int]:
        """The rows that are neither blank nor comments."""
        for row in range(first, len(self.rows)):
            if any(self.rows[row]) and not self.is_comment(row):
                yield row

    def is_comment(self, row: int) -> bool:
        first, *rest = self.rows[row] or [""]
        return first.startswith("# ") or (
            first.startswith("#") and not any(rest) and not _SPREADSHEET_ERROR.fullmatch(first)
        )

    def is_note(self, row: int, columns: Iterable[int]) -> bool:
        """Whether these columns hold nothing but one sentence, below a blank row or with a word such as "Note"."""
        texts = [text for column in columns if (text := self.text(row, column))]
        is_apart = row > 0 and not any(self.rows[row - 1])
        return len(texts) == 1 and (bool(_NOTE.match(texts[0])) or (is_apart and len(texts[0].split()) > 2))

    def word(self, row: int, column: int, what: str) -> str:
        text = self.text(row, column)
        if not text:
            raise InputError(f"the {what} is missing", self.span(row, column))
        if text.startswith(_UNSAVED):
            hint = "open the workbook in a spreadsheet program, and save it"
            raise InputError("this formula has no stored value", self.span(row, column), hint)
        if _SPREADSHEET_ERROR.fullmatch(text):
            raise InputError(f"the {what} is the spreadsheet error {text}", self.span(row, column))
        return text

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those that some cell uses in a way that cannot be a separator of thousands."""
        texts = (text for i, row in enumerate(self.rows) for j, text in enumerate(row) if (i, j) not in self.typed)
        found = ((re.fullmatch(r"-?\d*([.,])\d+([eE][-+]?\d+)?", text), text) for text in texts)
        return {match[1] for match, text in found if match and not _GROUPED.fullmatch(text.lstrip("-"))}

    def _with_point(self, text: str, span: Span) -> str:
        """The text with decimal points, and with nothing between thousands."""
        sign, digits = ("-", text[1:]) if text.startswith(("-", "−")) else ("", text)
        grouped = _GROUPED.fullmatch(digits)
        if grouped is None:
            return text if re.search(r"\w\(", text) else re.sub(r"(?<=\d),(?=\d)", ".", text)
        mark = grouped[1]
        if grouped[2] or grouped["rest"] or mark not in ".,":
            return sign + digits.replace(mark, "").replace(",", ".")
        marks = self._decimal_marks or {"," if self.separator == ";" and mark == "," else "."}
        if mark in marks:
            return sign + digits.replace(",", ".")
        hint = f"write {digits.replace(mark, '')} for thousands, or add a zero at its end for a decimal fraction"
        raise InputError(f"'{text}' can be read in two ways", span, hint)

    def expression(self, row: int, column: int, what: str) -> Expr:
        text, span = self.word(row, column, what), self.span(row, column)
        if (row, column) not in self.typed:
            if text.casefold().lstrip("+-") in _NO_NUMBERS:
                raise InputError(f"the {what} is '{text}', which is no number", span)
            text = text.translate(_FULL_WIDTH)
            if re.fullmatch(r"\d{1,4}([-./])\d\d?\1\d{2,4}([ T][\d:]+)?|\d\d?[-.][A-Z][a-z]{2}|\d+:\d\d(:\d\d)?", text):
                raise InputError(
                    f"the {what} is a date or a time of day", span, "give the cell a number format, and type it again"
                )
            text = self._with_point(re.sub(r"^[$€£¥₽]\s*|\s*[$€£¥₽]$", "", text), span)
        if _PLAIN_NUMBER.fullmatch(text):
            return Expr("number", (), read_number(text, span), span)
        return parse_expression(self.span(row, column, text).source)


def read_grids(path: PathLike) -> tuple[list[Grid], tuple[Diagnostic, ...]]:
    suffix = locate(path).suffix.lower()
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"cannot read {path}: {suffix} files are not supported", hint="save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return _workbook(path), ()
    source, notes = read_source(path)
    return [_delimited(source.name, source.text)], notes


def _tidy(text: str) -> str:
    text = text.strip().strip("\ufeff\u200b")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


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
        sample = re.sub(r"(?m)^\s*# .*", "", text[:100_000])
        separator = declared[1] if declared else max("\t;|,", key=fit)
        separator = separator if declared or 2 * fit(separator) > fit(" ") else " "
        rows = _split(text, separator)
    except (csv.Error, ValueError) as problem:
        raise InputError(f"cannot read {name} as a table: {problem}", hint="is a quote left open?") from None
    if sum(map(len, rows)) > MAX_CELLS:
        raise LimitError(f"{name} passes the limit of {MAX_CELLS:,} cells")
    return Grid(name, [[restored(_tidy(cell)) for cell in row] for row in rows], separator)


def _workbook(path: PathLike) -> list[Grid]:
    import openpyxl

    data = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > 4 * MAX_FILE_BYTES:
                raise LimitError(f"{path} unpacks to more than the limit of {4 * MAX_FILE_BYTES // 10**6} MB")
            has_formulas = any(
                re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in archive.namelist() if "sheet" in name
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None
            return [_sheet(os.fspath(path), sheet, formulas and formulas[sheet.title]) for sheet in values.worksheets]
    except InputError:
        raise
    except Exception as problem:  # a damaged file can fail in any of the layers below openpyxl
        raise InputError(
            f"cannot read {path} as an Excel workbook: {problem}", hint="save it as .xlsx, with no password"
        ) from None


def _sheet(name: str, sheet: Any, formulas: Any) -> Grid:
    grid, cells = Grid(f"{name}, sheet '{sheet.title}'", []), 0
    sheet.reset_dimensions()  # files often state a wrong size
    for row, values in enumerate(sheet.iter_rows(values_only=True)):
        cells += len(values)
        if cells > MAX_CELLS:
            raise LimitError(f"{grid.place} passes the limit of {MAX_CELLS:,} cells")
        grid.typed |= {(row, column) for column, value in enumerate(values) if type(value) in (int, float)}
        grid.rows.append(
            ["" if v is None else repr(v).removesuffix(".0") if type(v) is float else _tidy(str(v)) for v in values]
        )
    if formulas is not None:
        formulas.reset_dimensions()
        for texts, written, stored in zip(grid.rows, formulas.iter_rows(), sheet.iter_rows()):
            for column, (cell, result) in enumerate(zip(written, stored)):
                if cell.data_type == "f" and result.value is None and result.data_type != "str":
                    texts[column] = f"{_UNSAVED}{cell.value}"
    return grid
