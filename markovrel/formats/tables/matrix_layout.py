"""Finds a rate matrix on a sheet, however its states are named: along the top and the left, on one side, or not."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from markovrel.expressions.expr import Expr
from markovrel.formats.tables.matrix import matrix_edges
from markovrel.formats.tables.sheets import Grid, names_a_total
from markovrel.formats.tables.units import split_heading, unit_of
from markovrel.model import spec
from markovrel.support.diagnostics import InputError, Problems, Span

# A matrix's first cell is sought in this many filled rows, and in this many columns. Both are empirical.
_ROWS_SEARCHED = 100
_COLUMNS_SEARCHED = 10
_NO_RATE = ("", "0", "-", "–", "—")
_NUMERAL = re.compile(r"[-−+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Layout:
    """The place of a matrix and of its states' names on a sheet."""

    grid: Grid
    top: int | None  # the row of names
    names: range  # its columns
    left: int | None  # the column of names
    columns: range  # those of the rates
    rows: list[int]

    @property
    def corner(self) -> tuple[int, int] | None:
        """The cell where the row of names meets the column of names, if there is one."""
        if self.top is None or self.left is None or self.left in self.names:
            return None
        return self.top, self.left


def _run(grid: Grid, row: int, first: int) -> range:
    """Return the columns of filled cells from ``first`` up to a blank one, without a last one for totals."""
    end = first
    while grid.text(row, end):
        end += 1
    has_totals = end - first > 2 and names_a_total(grid.text(row, end - 1))
    return range(first, end - 1 if has_totals else end)


def _body(grid: Grid, rows: Iterable[int], columns: range) -> list[int]:
    """Return the rows that hold something in these columns, up to the totals or a note."""
    body: list[int] = []
    for row in rows:
        texts = [grid.text(row, column) for column in columns]
        if names_a_total(texts[0]) and len(body) >= len(columns) - 1 or grid.is_note(row, columns):
            break
        if any(texts):
            body.append(row)
    return body


def _is_numeric(grid: Grid, row: int, columns: Iterable[int]) -> bool:
    return all(grid.text(row, column) in _NO_RATE or _NUMERAL.fullmatch(grid.text(row, column)) for column in columns)


def _named_on_both_sides(grid: Grid, rows: list[int]) -> Layout | None:
    """Return the first layout in which most names in a row come again in a column below it."""
    for place, row in enumerate(rows[:_ROWS_SEARCHED]):
        below = rows[place + 1 :]
        candidates = [(column, column + 1) for column in range(min(len(grid.rows[row]), _COLUMNS_SEARCHED))]
        candidates.append((0, 0))  # R leaves out the corner, so its names begin above the column of names
        for left, first in candidates:
            names = _run(grid, row, first)
            texts = {grid.text(row, column) for column in names}
            sides = [grid.text(other, left) for other in below[: len(texts)]]
            is_matched = len(texts.intersection(sides)) > max(1, len(sides) / 2)
            if is_matched and len(set(sides)) == len(sides) and all(sides):
                if first and _lacks_a_corner(grid, row, below, left):
                    names = _run(grid, row, 0)
                columns = range(left + 1, left + 1 + len(names))
                return Layout(grid, row, names, left, columns, _body(grid, below, range(left, columns.stop)))
    return None


def _lacks_a_corner(grid: Grid, row: int, below: list[int], left: int) -> bool:
    names = _run(grid, row, 0)
    sides = {grid.text(other, 0) for other in below[: len(names)]}
    return (
        left == 0
        and len(names) > 1
        and sides == {grid.text(row, c) for c in names}
        and len(grid.rows[below[0]]) > len(names)
    )


def _square(grid: Grid, rows: list[int]) -> Layout | None:
    """Return the first square of rates, with names above it or to its left if there are any."""
    for place, row in enumerate(rows[:_ROWS_SEARCHED]):
        for first in range(min(len(grid.rows[row]), _COLUMNS_SEARCHED)):
            columns = range(first, len(grid.rows[row]))
            if not _is_numeric(grid, row, columns):
                columns = range(first, _run(grid, row, first + 1).stop)
            layout = _square_at(grid, rows[place:], columns) if len(columns) > 1 else None
            if layout is not None:
                return layout
    return None


def _square_at(grid: Grid, rows: list[int], columns: range) -> Layout | None:
    while (
        len(columns) > 2
        and not any(grid.text(row, columns[-1]) for row in rows[: len(columns)])
        and len(rows) < len(columns)
    ):
        columns = columns[:-1]
    body = _body(grid, rows, columns)
    size = len(columns)
    if not body or any(grid.text(row, columns.start - 1) for row in body[:size] if columns.start):
        return None
    heads = [grid.text(body[0], column) for column in columns]
    sides = [grid.text(row, columns.start) for row in body]

    def has_fit_diagonal(rate_rows: list[int], rate_columns: range) -> bool:
        """Return whether the diagonal is empty, 0 or negative. A matrix of plain numbers is checked later."""
        diagonal = (grid.text(row, column) for row, column in zip(rate_rows, rate_columns))
        is_plain = all(_is_numeric(grid, row, rate_columns) for row in rate_rows)
        return is_plain or all(text in _NO_RATE or text.startswith(("-", "−")) for text in diagonal)

    if len(body) == size and has_fit_diagonal(body, columns):
        return Layout(grid, None, range(0), None, columns, body)
    if len(body) == size + 1 and all(heads) and len(set(heads)) == size and has_fit_diagonal(body[1:], columns):
        return Layout(grid, body[0], columns, None, columns, body[1:])
    is_named = all(sides) and len(set(sides)) == len(sides) and not any(map(_NUMERAL.fullmatch, sides))
    if len(body) == size - 1 > 1 and is_named and has_fit_diagonal(body, columns[1:]):
        return Layout(grid, None, range(0), columns.start, columns[1:], body)
    return None


def find_matrix(grid: Grid) -> Layout | None:
    rows = list(grid.filled())
    named = _named_on_both_sides(grid, rows)
    if named is not None and not _may_be_rates(named):
        return named
    return _square(grid, rows) or named


def _may_be_rates(named: Layout) -> bool:
    """Return whether the supposed names may be the first row and column of a symmetric matrix without names.

    Whole numbers count as names, unless something else speaks against it.
    """
    if named.corner is None or named.top is None or named.left is None:
        return False
    grid = named.grid
    top, left = named.corner
    names = [grid.text(top, column) for column in named.names]
    corner = grid.text(top, left)
    if not _is_numeric(grid, top, [left, *named.names]):
        return corner.startswith(("-", "−")) and len(corner) > 1
    is_inner = any(_is_numeric(grid, row, named.columns) and grid.text(row, left) for row in range(top))
    is_same = sorted(names) == sorted(grid.text(row, left) for row in named.rows)
    if corner == "" and any(grid.text(row, column) for row, column in zip(named.rows, named.columns)):
        return False
    return (
        not all(map(str.isdigit, names)) or corner.startswith(("-", "−")) or is_inner or (not is_same and corner != "")
    )


def matrix_statements(layout: Layout, unit: str | None, problems: Problems) -> list[spec.Statement]:
    grid = layout.grid
    span = grid.span(*(layout.corner or (layout.rows[0], layout.columns[0])))
    factor = _corner_unit(grid.text(*layout.corner), span) if layout.corner else None
    states = _states(layout)
    place = {state.name: i for i, state in enumerate(states)}
    for i, state in enumerate(states):
        if place[state.name] != i:
            raise InputError(f"two columns are named '{state.name}'", state.span)
    cells: dict[tuple[int, int], Expr] = {}
    seen: set[str] = set()
    for position, row in enumerate(layout.rows):
        with problems:
            source = states[position] if layout.left is None else state_in(grid, row, layout.left)
            if len(seen) == len(states) and row - 1 not in layout.rows and source.name not in place:
                break  # scratch work below the table
            if source.name not in place or source.name in seen:
                fault = "has two rows" if source.name in seen else "has a row and no column"
                raise InputError(f"the state '{source.name}' {fault}", source.span)
            _check_length(layout, row)
            seen.add(source.name)
            for target, column in enumerate(layout.columns):
                if grid.text(row, column) not in _NO_RATE:
                    cells[place[source.name], target] = grid.expression(row, column, "rate")
    problems.raise_errors()
    for state in [state for state in states if state.name not in seen][:5]:
        problems.warn(f"the state '{state.name}' has a column and no row, so nothing leaves it", state.span)
    _warn_of_unread_columns(layout, problems)
    if layout.top is None and layout.left is None and not grid.text(layout.rows[0], layout.columns[0]):
        hint = "if they are names, write 'state' in the corner; if they are rates, write 0 there"
        raise InputError("the first row and column of this matrix may be names or rates", span, hint)
    statements = matrix_edges(states, cells, unit or ("h" if factor else None), span)
    return [replace(line, unit=factor) if isinstance(line, spec.Edge) else line for line in statements]


def _warn_of_unread_columns(layout: Layout, problems: Problems) -> None:
    """Warn of each headed column of numbers beside the matrix, unless it holds the totals of the rows."""
    if layout.top is None:
        return
    grid = layout.grid
    for column, heading in enumerate(grid.rows[layout.top]):
        is_read = column == layout.left or column in layout.columns or column in layout.names
        if is_read or not heading or names_a_total(heading):
            continue
        if 2 * sum(bool(_NUMERAL.fullmatch(grid.text(row, column))) for row in layout.rows) > len(layout.rows):
            problems.warn(f"the column '{heading}' is not read", grid.span(layout.top, column))


def state_in(grid: Grid, row: int, column: int) -> spec.StateRef:
    return spec.StateRef(grid.word(row, column, "state"), (), grid.span(row, column))


def _states(layout: Layout) -> list[spec.StateRef]:
    if layout.top is not None:
        return [state_in(layout.grid, layout.top, column) for column in layout.names]
    if layout.left is not None:
        return [state_in(layout.grid, row, layout.left) for row in layout.rows]
    return [spec.StateRef(str(i), (), layout.grid.span(row, layout.columns[0])) for i, row in enumerate(layout.rows, 1)]


def _corner_unit(corner: str, span: Span) -> Expr | None:
    if corner.casefold().replace(" ", "") in ("to\\from", "to/from"):
        raise InputError(
            "this matrix is transposed: its corner says that a column is the source", span, "a row must be the source"
        )
    heading, unit_text = split_heading(corner)
    return unit_of(unit_text, span, -1) if heading not in ("from", "source", "state") or "(" in corner else None


def _check_length(layout: Layout, row: int) -> None:
    """Refuse a number just past the last column, which is a rate that has slipped unless a heading explains it."""
    grid = layout.grid
    after = layout.columns.stop
    is_headed = layout.top is not None and grid.text(layout.top, layout.names.stop)
    if _NUMERAL.fullmatch(grid.text(row, after)) and not is_headed:
        raise InputError("this row is longer than the header", grid.span(row, after), "has a number a decimal comma?")
