"""Tables of parameters: names and values."""

import os
from collections.abc import Iterator

from markovrel.expressions.expr import Expr
from markovrel.formats.tables.headers import Header, require_header
from markovrel.formats.tables.reading import read_grids
from markovrel.formats.tables.units import has_unit
from markovrel.language.expansion.check import scaled
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.support.diagnostics import Diagnostic, InputError, Problems
from markovrel.support.files import PathLike
from markovrel.support.names import normalise

PARAMETER_COLUMNS = {
    "name": "name, symbol, parameter, param, parameter name, variable, имя, параметр",
    "value": "value, values, значение",
    "unit": "unit, units, uom",
    "kind": "kind",
    "note": "note, notes, description, comment",
}


def parameter_rows(header: Header, unit: str, problems: Problems) -> Iterator[spec.Declaration]:
    common = header.factor("value", None)
    if not has_unit(common):
        header.refuse_units_elsewhere("value", unit, "value (1/yr)")
    for row in header.records:
        with problems:
            name, span = normalise(header.word(row, "name")), header.span(row, "name")
            if not all(map(str.isidentifier, name.split("."))):
                raise InputError(f"'{name}' is no name of a parameter", span)
            row_unit = header.row_unit(row, None)
            value = (
                scaled(header.expression(row, "value"), row_unit or common, {}) if header.text(row, "value") else None
            )
            kind = Declares.LET if header.text(row, "kind").casefold() == Declares.LET else Declares.PARAM
            yield spec.Declaration(kind, name, value, header.text(row, "note"), span=span)


def read_parameters(path: PathLike, unit: str) -> tuple[dict[str, Expr], tuple[Diagnostic, ...]]:
    grids, warnings = read_grids(path)
    problems = Problems()
    values: dict[str, Expr] = {}
    header = require_header(grids, PARAMETER_COLUMNS, ["name", "value"], os.fspath(path))
    for line in parameter_rows(header, unit, problems):
        if line.name in values or line.value is None:
            problems.error(f"'{line.name}' {'has no value' if line.value is None else 'is given twice'}", line.span)
        elif line.kind == Declares.PARAM:
            values[line.name] = line.value
    problems.raise_errors()
    return values, (*warnings, *header.accept())
