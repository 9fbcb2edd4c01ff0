"""Finds a table's header by the usual names of its columns, and applies the units that it gives."""

import itertools
import re
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from markovrel.expressions.expr import Expr
from markovrel.formats.tables.sheets import Grid, chosen_sheet, names_a_total
from markovrel.formats.tables.units import is_other_unit, other_unit_in, split_heading, unit_of
from markovrel.support.choices import choices
from markovrel.support.diagnostics import Diagnostic, InputError, Span, warning
from markovrel.support.options import flag
from markovrel.support.units import unit_named

Synonyms = Mapping[str, str]  # for each column, its names with commas between them
RATE = "rate, rates, transition rate, failure rate, intensity, lambda, λ, интенсивность"
RATE_UNIT = "rate unit, rate units, unit of rate, unit, units, uom, единица, единицы"
_ROWS_SEARCHED = 100
_NAMING_COLUMNS = ("from", "to", "name", "state", "outcome")
_REMARKS = ("note", "caption")  # they change no number, so the first such column is taken
_OUR_COLUMNS = (
    "expression",
    "lower",
    "upper",
    "#",
    "no",
    "no.",
)  # what markovrel writes beside values, and numbers of rows
_NUMBER_OR_DATE = re.compile(r"[-−+$€£]?\s*[.,]?\d[\d\s.,:/%eE+T-]*( ?/?[^\W\d]+)?")
_NO_NAME = ("", "-", "–", "—", "unit", "units")


@dataclass(frozen=True)
class Header:
    grid: Grid
    row: int
    columns: dict[str, int]  # by their roles
    roles: Synonyms

    def factor(self, name: str, power: int | None) -> Expr | None:
        """The unit of a column, from its heading or from a row of units below that."""
        column = self.columns[name]
        if self._units_row is not None and (text := self.grid.text(self._units_row, column).strip("()[]")) not in (
            "",
            "-",
            self.text(self.row, name).strip("()[]"),
        ):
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
        texts = {self.text(row, "unit") for row in self.records} if "unit" in self.columns else set()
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
        cells |= {name: "" for name in self.columns if self.text(row, name) == self.text(self.row, name)}  # merged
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

    @cached_property
    def records(self) -> list[int]:
        """The rows below, without blank ones, rules, repeats of the header, units, totals and notes."""
        own, found = [self.text(self.row, name) for name in self.columns], []
        for row in self.grid.filled(self.row + 1):
            cells = [self.text(row, name) for name in self.columns]
            is_data = any(cell.strip("-–—:=") for cell in cells) and cells != own and row != self._units_row
            if is_data and not (self._is_total(row) or self.grid.is_note(row, self.columns.values())):
                found.append(row)
        return found

    def _is_total(self, row: int) -> bool:
        """An edge from a state named "total" has a target, and a parameter of that name is not the last row."""
        cells = self.grid.rows[row]
        if not any(map(names_a_total, cells)):
            return False
        words = [self.text(row, name) for name in _NAMING_COLUMNS if name in self.columns]
        if "name" not in self.columns:
            return not all(words) or ("time" in self.columns and names_a_total(cells[0]))
        is_last = next(self.grid.filled(row + 1), None) is None
        return not all(words) or (
            is_last and ("cost" in self.columns or not words[0].islower()) and names_a_total(words[0])
        )

    def accept(self) -> tuple[Diagnostic, ...]:
        """Record which heading has which role, and warn of each column of numbers or dates that has none."""
        choices().headings.update({role: self.text(self.row, role).removeprefix("# ") for role in self.columns})
        choices().used.update(flag("--column", role) for role in self.columns)
        found = []
        for column, heading in enumerate(self.grid.rows[self.row]):
            if heading and column not in self.columns.values() and heading.lower() not in _OUR_COLUMNS:
                cells = [text for row in self.records[:_ROWS_SEARCHED] if (text := self.grid.text(row, column))]
                if 2 * sum(bool(_NUMBER_OR_DATE.fullmatch(text)) for text in cells) > len(cells):
                    hint = (
                        f"if it has one of the roles {', '.join(self.roles)}, "
                        f"say so with {flag('--column', 'ROLE=HEADING')}"
                    )
                    found.append(warning(f"the column '{heading}' is not read", self.grid.span(self.row, column), hint))
        return tuple(found)

    def refuse_units_elsewhere(self, name: str, unit: str, example: str) -> None:
        """For a column of bare numbers in that unit, while a title or a note may name another."""
        cells = (self.text(row, role) for row in self.records for role in (name, "unit"))
        if not self.factor(name, None) and not any(
            unit_named(word) for text in cells for word in re.findall(r"[^\W\d]+", text)
        ):
            grid, width = self.grid, len(self.grid.rows[self.row])
            refuse_units_in_notes(grid, {self.row, *self.records}, range(width), unit, example)
            unread = set(range(width)) - {column for role, column in self.columns.items() if role not in _REMARKS}
            for row, column in itertools.product(self.records[:_ROWS_SEARCHED], sorted(unread)):
                if is_other_unit(grid.text(row, column), unit):
                    hint = "head its column 'unit'"
                    raise InputError("this is a unit, and its column is not read", grid.span(row, column), hint)
            if other_unit_in(self.text(self.row, name), unit):
                hint = f"write it as in '{example}'"
                raise InputError("the unit in this heading cannot be read", self.span(self.row, name), hint)


def refuse_units_in_notes(grid: Grid, rows: Container[int], columns: Container[int], unit: str, example: str) -> None:
    """Titles and notes are what stands outside the rows and columns of the table."""
    if other_unit_in(grid.title, unit):
        raise InputError(f"the name of {grid.place} has a unit in it", hint=f"put it in the heading, as in '{example}'")
    for row, cells in enumerate(grid.rows):
        for column, text in enumerate(cells) if row < _ROWS_SEARCHED or row not in rows else ():
            if not (row in rows and column in columns) and other_unit_in(text, unit):
                hint = f"put the unit in the heading, as in '{example}'"
                raise InputError(
                    f"'{text[:80]}' names a unit, and the table's bare numbers are in {unit}",
                    grid.span(row, column),
                    hint,
                )


def _fitting_columns(cells: Sequence[str], synonyms: Synonyms) -> dict[str, list[int]]:
    """For each role, the columns whose headings fit it. A heading that --column names comes before all others."""
    known = {word: role for role, words in synonyms.items() for word in words.split(", ")}
    given = {heading.strip().casefold(): role for role, heading in choices().columns.items() if role in synonyms}
    found = defaultdict(list)
    for column, cell in enumerate(cells):
        text = cell.removeprefix("# ")
        heading = split_heading(text)[0]
        chosen = given.get(text.casefold()) or (
            None if any(c.casefold() == heading for c in cells) else given.get(heading)
        )
        if role := chosen or (known.get(heading) if known.get(heading) not in given.values() else None):
            found[role].append(column)
    return found


def find_header(grid: Grid, synonyms: Synonyms, needed: Sequence[str]) -> Header | None:
    """The first row that names every needed role; ``a|b`` needs either."""
    searched = range(min(len(grid.rows), _ROWS_SEARCHED))
    for row in sorted(searched, key=grid.is_comment):  # NumPy writes its header as a comment
        found = _fitting_columns(grid.rows[row], synonyms)
        if all(found.keys() & set(choice.split("|")) for choice in needed):
            return Header(grid, row, {role: columns[0] for role, columns in found.items()}, synonyms)
    return None


def checked(header: Header) -> Header:
    """Each role must have one heading, and each heading that --column names must exist."""
    grid, cells = header.grid, header.grid.rows[header.row]
    found = _fitting_columns(cells, header.roles)
    for role, columns in found.items():
        if columns[1:] and role not in _REMARKS:
            first, second = (cells[column] for column in columns[:2])
            span = grid.span(header.row, columns[1])
            if first.casefold() == second.casefold():
                raise InputError(f"two columns are named '{first}'", span, "rename one of them")
            hint = f"choose one, as in {flag('--column', role + '=' + first)}"
            raise InputError(f"both '{first}' and '{second}' may be the column of the {role}", span, hint)
    for role, heading in choices().columns.items():
        if role in header.roles and role not in found:
            raise InputError(f"{grid.place} has no column '{heading}'", hint=f"it has {_listed(cells)}")
    return header


def _listed(cells: Sequence[str]) -> str:
    return ", ".join(f"'{text[:40]}'" for text in cells[:20] if text)


def require_header(grids: Sequence[Grid], synonyms: Synonyms, needed: Sequence[str], name: str) -> Header:
    headers = {grid: header for grid in grids if (header := find_header(grid, synonyms, needed))}
    if not headers:
        raise no_header(grids, synonyms, needed, name)
    return checked(headers[chosen_sheet(list(headers))])


def no_header(grids: Sequence[Grid], synonyms: Synonyms, needed: Sequence[str], name: str) -> InputError:
    """It lists the headings of the row that is most like a header, and the roles that they lack."""
    rows = [grid.rows[row] for grid in grids for row in itertools.islice(grid.filled(), 10)]
    if not rows:
        return InputError(f"{name} is empty")
    cells = max(rows, key=lambda own: (len(_fitting_columns(own, synonyms)), min(2, sum(map(bool, own)))))
    found = _fitting_columns(cells, synonyms)
    missing = [choice for choice in needed if not found.keys() & set(choice.split("|"))]
    hint = (
        f"its headings are {_listed(cells)}; name one, as in {flag('--column', missing[0].split('|')[0] + '=HEADING')}"
    )
    return InputError(f"{name} has no column named {' and none named '.join(missing).replace('|', ' or ')}", hint=hint)
