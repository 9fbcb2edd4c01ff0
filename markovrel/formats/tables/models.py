"""Models from edge lists and rate matrices, with a workbook's sheets of parameters and states."""

import os
from collections.abc import Iterator

from markovrel.formats.edge_list import spec_of
from markovrel.formats.tables.headers import RATE, RATE_UNIT, Header, find_header, names_a_unit
from markovrel.formats.tables.matrix_layout import Layout, find_matrix, matrix_statements, state_in
from markovrel.formats.tables.parameters import PARAMETER_COLUMNS, parameter_rows
from markovrel.formats.tables.sheets import Grid, read_grids
from markovrel.model import spec
from markovrel.support.diagnostics import InputError, Problems
from markovrel.support.files import PathLike
from markovrel.support.names import normalise

_ENDS = {
    "from": "from, from state, source, source state, src, start, start state, origin, "
    "current state, state from, из, откуда",
    "to": "to, to state, target, target state, destination, destination state, dest, dst, "
    "end, end state, next state, state to, в, куда",
}
_EDGES = _ENDS | {"rate": RATE + ", weight, value, q"}
_STATES = {"state": "state, states, name", "initial": "initial, start", "down": "down, failed", "caption": "caption"}
_SETTINGS = {"setting": "setting", "value": "value"}
_YES, _NO = ("yes", "y", "true", "x", "1", "да"), ("", "no", "n", "false", "0", "нет")


def _edges(header: Header, problems: Problems) -> Iterator[spec.Statement]:
    factor = header.factor("rate", -1)
    for row in header.records():
        with problems:
            ends = [state_in(header.grid, row, header.columns[end]) for end in _ENDS]
            rate = header.expression(row, "rate")
            yield spec.Edge(ends[0], ends[1], rate, header.rate_unit(row) or factor, span=rate.span)


def _state_lines(header: Header, problems: Problems) -> Iterator[spec.Statement]:
    grid = header.grid
    extras = {
        column: text.split(":", 1)
        for column, text in enumerate(grid.rows[header.row])
        if text.lower().startswith(("label:", "reward:"))
    }

    def is_marked(row: int, column: int) -> bool:
        if grid.text(row, column).casefold() not in (*_YES, *_NO):
            raise InputError("this cell must be yes, no or empty", grid.span(row, column))
        return grid.text(row, column).casefold() in _YES

    for row in header.records():
        with problems:
            state = state_in(grid, row, header.columns["state"])
            yield spec.StateLine(state, header.text(row, "caption"), span=state.span)
            if header.text(row, "initial").casefold() not in _NO:
                share = None if header.text(row, "initial").casefold() in _YES else header.expression(row, "initial")
                yield spec.Initial(((state, share),), span=header.span(row, "initial"))
            if "down" in header.columns and is_marked(row, header.columns["down"]):
                yield spec.StateSet(None, (state,))
            for column, (kind, name) in extras.items():
                if kind.lower() == "label":
                    yield spec.StateSet(normalise(name.strip()), (state,) * is_marked(row, column))
                elif grid.text(row, column):
                    yield spec.StateRewards(normalise(name.strip()), ((state, grid.expression(row, column, "reward")),))


def _settings(header: Header) -> Iterator[spec.Statement]:
    for row in header.records():
        kind = {"title": spec.Title, "unit": spec.Unit}.get(header.text(row, "setting").casefold())
        if kind is not None:
            yield kind(header.text(row, "value"), span=header.span(row, "value"))


def _no_model(name: str, grids: list[Grid]) -> InputError:
    for grid in grids:
        if header := find_header(grid, _ENDS | {"chance": "probability, prob, p"}, list(_ENDS)):
            if "chance" in header.columns:
                hint = "that is a discrete-time chain; give rates, in a column named rate"
                return InputError("this table holds probabilities", header.span(header.row, "chance"), hint)
            return InputError("this table has no column named rate", header.span(header.row, "to"))
    if not any(any(row) for grid in grids for row in grid.rows):
        return InputError(f"{name} is empty")
    hint = (
        "an edge list has a header row 'from, to, rate'; a matrix has the same state names along its top and its left"
    )
    return InputError(f"{name} holds neither an edge list nor a rate matrix", hint=hint)


def _side_sheet(grid: Grid, problems: Problems) -> list[spec.Statement] | None:
    """The statements of a sheet of settings, parameters or states; None for any other."""
    if header := find_header(grid, _SETTINGS, list(_SETTINGS)):
        return list(_settings(header))
    if header := find_header(grid, PARAMETER_COLUMNS, ["name", "value"]):
        return list(parameter_rows(header, problems))
    header = find_header(grid, _STATES, ["state", "initial|down|caption"])
    is_matrix = header and (layout := find_matrix(grid)) and layout.corner and layout.top == header.row
    return list(_state_lines(header, problems)) if header and not is_matrix else None


def _warn_of_units_above(grid: Grid, top: int, unit: str, problems: Problems, beside: int | None = None) -> None:
    """Notes above a table, or in the columns from ``beside`` on, are not read as units."""
    places = [(row, column) for row in range(top) for column in range(len(grid.rows[row]))]
    places += [(row, c) for row, cells in enumerate(grid.rows[:100]) for c in range(beside or len(cells), len(cells))]
    for row, column in places:
        if names_a_unit(grid.text(row, column)):
            hint = "put the unit in the header, as in 'rate (1/yr)', or give --unit"
            problems.warn(f"this names a unit, and the rates are still read as 1/{unit}", grid.span(row, column), hint)


def _matrix(layout: Layout, unit: str, problems: Problems) -> list[spec.Statement]:
    edges = matrix_statements(layout, unit, problems)
    if not any(isinstance(line, spec.Edge) and line.unit for line in edges):
        top = layout.rows[0] if layout.top is None else layout.top
        _warn_of_units_above(layout.grid, top, unit, problems, layout.columns.stop)
    return edges


def table_spec(path: PathLike, unit: str) -> spec.Spec:
    (grids, warnings), problems = read_grids(path), Problems()
    edges: list[spec.Statement] | None = None
    others: list[spec.Statement] = []
    loose: list[Layout] = []
    for grid in grids:
        header = find_header(grid, _EDGES | {"unit": RATE_UNIT}, list(_EDGES))
        side = None if header or len(grids) == 1 else _side_sheet(grid, problems)
        layout = None if header or side is not None or find_header(grid, _ENDS, list(_ENDS)) else find_matrix(grid)
        others += side or []
        if layout and not layout.corner:  # a bare square of numbers may be scratch work
            loose.append(layout)
        elif (header or layout) and edges is not None:
            problems.warn(f"{grid.place} holds a second model, which was not read", None)
        elif header:
            edges = list(_edges(header, problems))
            if header.factor("rate", -1) is None and "unit" not in header.columns:
                _warn_of_units_above(grid, header.row, unit, problems)
        elif layout:
            edges = _matrix(layout, unit, problems)
    if edges is None and loose:
        edges = _matrix(loose[0], unit, problems)
    problems.raise_errors()
    if edges is None:
        raise _no_model(os.fspath(path), grids)
    return spec_of(os.fspath(path), [*others, *edges], [*warnings, *problems.warnings])
