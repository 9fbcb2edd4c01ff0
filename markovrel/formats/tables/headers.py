"""Finds a table's header by the usual names of its columns, and applies the units that it gives."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from markovrel.expressions.expr import Expr, postorder
from markovrel.formats.tables.sheets import Grid, names_a_total
from markovrel.language.check import power_of_time
from markovrel.language.syntax.parse import parse_expression
from markovrel.support.diagnostics import InputError, Span, whole
from markovrel.support.units import unit_named

Synonyms = Mapping[str, str]  # for each column, its names with commas between them
RATE = "rate, rates, transition rate, failure rate, intensity, lambda, λ, интенсивность"
RATE_UNIT = "rate unit, rate units, unit of rate, unit, units, uom, единица, единицы"
_ROWS_SEARCHED = 100
_NAMING_COLUMNS = ("from", "to", "name", "state")
_NO_NAME = ("", "-", "–", "—", "unit", "units")
_AMOUNTS = {
    "million": "1e6",
    "billion": "1e9",
    "thousand": "1e3",
    "fpmh": "per 1e6 h",
    "ч": "h",
    "час": "h",
    "год": "yr",
}
_NAME_AND_UNIT = re.compile(
    r"(.*?)\s*(?:[(\[](.*)[)\]]|,(.*)|\b(per\b.*|fits?)|\bin (.*)|((?:\b1)?/.*))?", re.IGNORECASE | re.DOTALL
)


def split_heading(text: str) -> tuple[str, str]:
    """``Rate (1/yr)`` as ``rate`` and ``1/yr``."""
    match = _NAME_AND_UNIT.fullmatch(text[:200].replace("_", " ").rstrip(":*"))
    assert match is not None
    return " ".join(match[1].casefold().replace("-", " ").split()), next(filter(None, match.groups()[1:]), "").strip()


def unit_of(text: str, span: Span, power: int | None) -> Expr | None:
    """The factor that a unit such as ``1/yr``, ``FIT`` or ``per 10^6 h`` stands for."""
    if text.casefold() in ("", "-", "λ", "lambda", "q"):
        return None
    words = re.sub(r"[^\W\d¹²³]+", lambda word: _AMOUNTS.get(word[0].lower(), word[0].lower()), text)
    words = re.sub(r"^(failures?|events?|transitions?|in\b|[x×*])\s*", "", words).replace("per ", "/ ")
    words = re.sub(r"(\w+)-1$", r"\1^-1", words) if re.fullmatch(r"[a-z]+-1", words) else words
    try:
        factor = parse_expression(
            whole(
                span.source.name, words if words[:1].isdigit() else "1" + (" " if words != "%" else "") + words
            ).source
        )
        found = power_of_time(factor, {}) or 0
        is_known = all(part.op != "name" for part in postorder([factor]))
    except InputError:
        is_known = False
    if not is_known:
        raise InputError(f"unknown unit '{text}'", span, "write it as 1/h, 1/yr, FIT or per 10^6 h, or leave it out")
    if power is not None and found not in (power, 0):
        raise InputError(
            f"'{text}' is no unit of a {'rate' if power else 'plain number'}", span, "a rate is in 1/h, 1/yr or FIT"
        )
    return factor


def names_a_unit(text: str) -> bool:
    words = re.findall(r"(?:\bper\s+|1/)(?:\S*\d\S*\s+|million\s+)?([a-z]+)|\b(FIT)\b", text, re.IGNORECASE)
    return any(unit_named(word.lower()) not in (None, "h") or fit == "FIT" for word, fit in words)


@dataclass(frozen=True)
class Header:
    grid: Grid
    row: int
    columns: dict[str, int]

    def factor(self, name: str, power: int | None) -> Expr | None:
        """The unit of a column, from its heading or from a row of units below that."""
        column = self.columns[name]
        if self._units_row is not None and (text := self.grid.text(self._units_row, column).strip("()[]")):
            return unit_of(text, self.grid.span(self._units_row, column), power)
        return unit_of(split_heading(self.grid.text(self.row, column))[1], self.grid.span(self.row, column), power)

    def own_unit(self, row: int, power: int | None) -> Expr | None:
        """From the row's cell in a column of units."""
        text = self.text(row, "unit")
        return unit_of(text, self.span(row, "unit"), power) if text else None

    def rate_unit(self, row: int) -> Expr | None:
        """A column headed "unit" may also name pieces of equipment; then none of its cells is a unit of time."""
        return self.own_unit(row, -1) if self._has_rate_units else None

    @cached_property
    def _has_rate_units(self) -> bool:
        texts = {self.text(row, "unit") for row in self.records()} if "unit" in self.columns else set()
        words = {word for text in texts for word in re.findall(r"[^\W\d]+", text)}
        is_unit = (
            word.lower() in ("fpmh", "ч", "per") or (unit_named(word) or unit_named(word.lower())) for word in words
        )
        return any(is_unit) and not all(len(text) < 2 and text != "h" for text in texts)

    @cached_property
    def _units_row(self) -> int | None:
        """A row just below the header that has units, and nothing in the columns of names."""
        row = next(self.grid.filled(self.row + 1), None)
        if row is None or not self.columns.keys() & set(_NAMING_COLUMNS):
            return None
        cells = {name: self.text(row, name).strip("()[]") for name in self.columns}
        is_blank = all(cells[name].casefold() in _NO_NAME for name in _NAMING_COLUMNS if name in cells)
        units = [text for name, text in cells.items() if name not in _NAMING_COLUMNS and text not in ("", "-")]
        return row if is_blank and any(re.search(r"[^\W\deE]|%", text) for text in units) else None

    def text(self, row: int, name: str) -> str:
        return self.grid.text(row, self.columns[name]) if name in self.columns else ""

    def word(self, row: int, name: str, what: str = "") -> str:
        return self.grid.word(row, self.columns[name], what or name)

    def span(self, row: int, name: str) -> Span:
        return self.grid.span(row, self.columns[name])

    def expression(self, row: int, name: str) -> Expr:
        grid, column = self.grid, self.columns[name]
        here, after = grid.text(row, column), grid.text(row, column + 1)
        if grid.separator == "," and here.lstrip("-").isdigit() and re.fullmatch(r"\d+([eE][-+]?\d+)?", after):
            is_longer = any(grid.rows[row][max(i for i, cell in enumerate(grid.rows[self.row]) if cell) + 1 :])
            is_spare = column + 1 not in self.columns.values()
            if is_longer or re.match(r"0\d", after) or (is_spare and (here == "0" or not after.isdigit())):
                hint = f"write {here}.{after}, or put the number in quotes"
                raise InputError(
                    f"'{here},{after}' has a decimal comma, and commas part the cells", grid.span(row, column), hint
                )
        return grid.expression(row, column, name)

    def records(self) -> Iterator[int]:
        """The rows below, without blank ones, repeats of the header, units, totals and notes."""
        own = [self.text(self.row, name) for name in self.columns]
        for row in self.grid.filled(self.row + 1):
            cells = [self.text(row, name) for name in self.columns]
            is_data = any(cells) and cells != own and row != self._units_row
            if is_data and not (self._is_total(row) or self.grid.is_note(row, self.columns.values())):
                yield row

    def _is_total(self, row: int) -> bool:
        """An edge from a state named "total" has a target, and a parameter of that name has a value alone."""
        names = [self.text(row, name) for name in _NAMING_COLUMNS if name in self.columns]
        if "from" in self.columns:
            return not all(names) and any(map(names_a_total, self.grid.rows[row]))
        is_last = next(self.grid.filled(row + 1), None) is None
        return "cost" in self.columns and is_last and any(map(names_a_total, names))


def find_header(grid: Grid, synonyms: Synonyms, needed: Sequence[str]) -> Header | None:
    """The first row that names every needed column; ``a|b`` needs either. Of two names, the earlier synonym wins."""
    known = {word: (name, rank) for name, words in synonyms.items() for rank, word in enumerate(words.split(", "))}
    searched = range(min(len(grid.rows), _ROWS_SEARCHED))
    for row in sorted(searched, key=grid.is_comment):  # NumPy writes its header as a comment
        headings = [split_heading(text.removeprefix("# "))[0] for text in grid.rows[row]]
        found = sorted((*known[heading], column) for column, heading in enumerate(headings) if heading in known)
        columns = {name: column for name, _, column in found[::-1]}
        if all(columns.keys() & set(choice.split("|")) for choice in needed):
            for name, _, column in found:
                if column != columns[name] and headings[column] == headings[columns[name]]:
                    raise InputError(
                        f"two columns are named '{headings[column]}'", grid.span(row, column), "rename one of them"
                    )
            return Header(grid, row, columns)
    return None


def require_header(grids: Sequence[Grid], synonyms: Synonyms, needed: Sequence[str], name: str) -> Header:
    for grid in grids:
        if header := find_header(grid, synonyms, needed):
            return header
    wanted = ", ".join(needed).replace("|", " or ")
    raise InputError(f"{name} has no header row with the columns {wanted}")
