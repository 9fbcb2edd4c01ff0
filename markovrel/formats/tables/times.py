"""A table's column of times that are amounts, with their units. `dates` reads those that are dates."""

import re
from collections.abc import Sequence

from markovrel.expressions.expr import Expr
from markovrel.formats.tables.headers import Header
from markovrel.formats.tables.units import has_unit, split_heading, unit_of
from markovrel.language.expansion.check import power_of_time, scaled
from markovrel.language.given.values import read_value
from markovrel.support.diagnostics import InputError, Problems
from markovrel.support.units import HOURS, unit_named

_UNITS = "hours, hour, hrs, hr, h, days, day, years, year, yr, months, weeks, minutes, min, seconds, s".split(", ")
_SERIAL_DATE = re.compile(r"(?P<days>\d{5})([.,]\d+)?")
# The counts of days that a spreadsheet gives to the years from 1954 to 2064.
_SERIAL_DAYS = range(20_000, 60_001)


def time_headings(stems: str) -> str:
    """Return the stems, and with them such headings as ``days``, ``age days`` and ``operating hours``."""
    words = [*stems.split(", "), "operating", "running", "run", "service", "power on", "drive", "disk", "device"]
    joined = [f"{word} {unit}" for word in words for unit in _UNITS]
    phrases = [f"{unit} {end}" for unit in _UNITS for end in ("to failure", "run", "on test", "of service")]
    return ", ".join([stems, *joined, *phrases, *(unit for unit in _UNITS if unit != "s")])


def heading_of(header: Header, name: str) -> str:
    return split_heading(header.text(header.row, name).removeprefix("# "))[0]


def observations(header: Header) -> list[int]:
    if not header.records:
        raise InputError(f"{header.grid.place} has no rows below its header")
    return header.records


def _column_unit(header: Header) -> Expr | None:
    span = header.span(header.row, "time")
    try:
        factor = header.factor("time", None)
    except InputError as problem:
        if split_heading(span.text)[1].casefold() != "service":
            fault = problem.diagnostics[0]
            raise InputError(fault.message, fault.span, f"a time is in {', '.join(HOURS)}, or has no unit") from None
        factor = None
    named = next((word for word in heading_of(header, "time").split() if word in _UNITS), None)
    if factor is not None and power_of_time(factor, {}) not in (None, 0, 1):
        raise InputError("this is no unit of time", span)
    if named is None or (factor is not None and power_of_time(factor, {})):
        return factor
    return unit_of(named, span, None) if factor is None else scaled(factor, unit_of(named, span, None), {})


def read_amounts(header: Header, rows: Sequence[int], unit: str, problems: Problems) -> list[float]:
    """Return the times in these rows, converted to ``unit``."""
    common = _column_unit(header)
    times = []
    if not has_unit(common):
        header.refuse_units_elsewhere("time", unit, "time (day)")
    size = 1 if common is None else read_value(common, unit, "the unit")
    # A column headed "unit" may also name pieces of equipment.
    texts = {header.text(row, "unit") for row in rows}
    has_units = any(unit_named(text.lower()) in HOURS for text in texts if len(text) > 1 or text.islower())
    for row in rows:
        with problems:
            written = header.expression(row, "time")
            row_unit = header.row_unit(row, None) if has_units else None
            if written.op == "number" and row_unit is None and written.value < 1e300:
                times.append(float(written.value * size))
            else:
                times.append(float(read_value(scaled(written, row_unit or common, {}), unit, "the time", 1)))
    return times


def refuse_serial_dates(header: Header, rows: Sequence[int]) -> None:
    """Refuse times that may be counts of days from 1900, which a spreadsheet shows for a date with no format."""
    texts = [header.text(row, "time") for row in rows]
    counts = [_SERIAL_DATE.fullmatch(text) for text in texts]
    has_units = _column_unit(header) is not None or any(header.text(row, "unit") for row in rows)
    if not has_units and all(count and int(count["days"]) in _SERIAL_DAYS for count in counts):
        hint = "head the column 'time (day)' if they are dates, and else give their unit, as in 'time (h)'"
        raise InputError("these times may be a spreadsheet's dates", header.span(rows[0], "time"), hint)
