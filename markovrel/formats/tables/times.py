"""A table's column of times that are amounts, with their units. `dates` reads those that are dates."""

import re
from collections.abc import Sequence

import numpy as np

from markovrel.expressions.expr import Expr
from markovrel.formats.tables.headers import Header
from markovrel.formats.tables.units import has_unit, split_heading, unit_of
from markovrel.language.expansion.check import power_of_time, scaled
from markovrel.language.given.values import read_value
from markovrel.support.diagnostics import InputError, Problems
from markovrel.support.units import HOURS, unit_named, unit_value

_UNITS = "hours, hour, hrs, hr, h, days, day, years, year, yr, months, weeks, minutes, min, seconds, s".split(", ")
_UNITS += "yrs, wk, wks, mins, sec, secs, ms, msec".split(", ")
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?", re.ASCII)  # as in 1200:30 or 1200:30:00
_SERIAL_DATE = re.compile(r"(?P<days>\d{5})([.,]\d+)?")
# The counts of days that a spreadsheet gives to the years from 1954 to 2064.
_SERIAL_DAYS = range(20_000, 60_001)


def time_headings(stems: str) -> str:
    """Return the stems, and with them such headings as ``days``, ``age days`` and ``operating hours``."""
    words = [*stems.split(", "), "operating", "running", "run", "service", "power on", "drive", "disk", "device"]
    joined = [f"{word} {unit}" for word in words for unit in _UNITS]
    phrases = [f"{unit} {end}" for unit in _UNITS for end in ("to failure", "run", "on test", "of service")]
    return ", ".join([stems, *joined, *phrases, *(unit for unit in _UNITS if unit != "s")])


def with_units(stems: str, qualifiers: str = "") -> str:
    """Return the stems, and each stem and qualifier before each unit, as in ``entry days``."""
    words = filter(None, f"{stems}, {qualifiers}".split(", "))
    return ", ".join([stems, *(f"{word} {unit}" for word in words for unit in _UNITS)])


def heading_of(header: Header, name: str) -> str:
    return split_heading(header.text(header.row, name).removeprefix("# "))[0]


def observations(header: Header) -> list[int]:
    if not header.records:
        raise InputError(f"{header.grid.place} has no rows below its header")
    return header.records


def column_unit(header: Header, role: str = "time") -> Expr | None:
    """Return the unit that a column of times has in its heading or in a row of units."""
    span = header.span(header.row, role)
    try:
        factor = header.factor(role, None)
    except InputError as problem:
        if split_heading(span.text)[1].casefold() != "service":
            fault = problem.diagnostics[0]
            raise InputError(fault.message, fault.span, f"a time is in {', '.join(HOURS)}, or has no unit") from None
        factor = None
    words = re.sub(r"^min (?!to |run|on |of )", "", heading_of(header, role)).split()  # "min age" is not in minutes
    named = next((word for word in words if word in _UNITS), None)
    if factor is not None and power_of_time(factor, {}) not in (None, 0, 1):
        raise InputError("this is no unit of time", span)
    if named is None or (factor is not None and power_of_time(factor, {})):
        return factor
    return unit_of(named, span, None) if factor is None else scaled(factor, unit_of(named, span, None), {})


def _durations(header: Header, rows: Sequence[int], role: str, is_in_hours: bool) -> dict[int, float]:
    """Return the hours in each cell such as 1200:30, unless the column may hold times of day, or minutes."""
    cells = zip(rows, header.texts(rows, role))
    matches = {row: match for row, text in cells if ":" in text and (match := _DURATION.fullmatch(text))}
    is_sure = is_in_hours or any(
        (row, header.columns[role]) in header.grid.durations or int(match[1]) > (24 if match[3] else 59)
        for row, match in matches.items()
    )
    return {
        row: int(match[1]) + int(match[2]) / 60 + float((match[3] or "0").replace(",", ".")) / 3600
        for row, match in matches.items()
        if is_sure
    }


def read_amounts(
    header: Header, rows: Sequence[int], unit: str, problems: Problems, role: str = "time", unit_role: str = ""
) -> list[float]:
    """Return the times in these rows, converted to ``unit``. Bare numbers have the unit of the column ``unit_role``."""
    common = column_unit(header, unit_role or role)
    if not has_unit(common):
        header.refuse_units_elsewhere(role, unit, f"{role} (day)")
    size = 1 if common is None else read_value(common, unit, "the unit")
    # A column headed "unit" may also name pieces of equipment.
    texts = set(header.texts(rows, "unit"))
    has_units = any(unit_named(text.lower()) in HOURS for text in texts if len(text) > 1 or text.islower())
    durations = _durations(header, rows, role, has_unit(common) and not has_unit(common, other_than="h"))
    times = np.full(len(rows), np.nan)
    if not has_units:
        numerator, denominator = size.as_integer_ratio()
        times = header.plain_numbers(rows, role) * float(numerator) / float(denominator)
    for index in np.flatnonzero(np.isnan(times)).tolist():
        row = rows[index]
        with problems:
            if row in durations:
                times[index] = durations[row] / unit_value(unit, "h")
                continue
            written = header.expression(row, role)
            row_unit = header.row_unit(row, None) if has_units else None
            times[index] = read_value(scaled(written, row_unit or common, {}), unit, "the time", 1)
    return times.tolist()


def refuse_serial_dates(header: Header, rows: Sequence[int]) -> None:
    """Refuse times that may be counts of days from 1900, which a spreadsheet shows for a date with no format."""
    texts = [header.text(row, "time") for row in rows]
    counts = [_SERIAL_DATE.fullmatch(text) for text in texts]
    has_units = column_unit(header) is not None or any(header.text(row, "unit") for row in rows)
    if not has_units and all(count and int(count["days"]) in _SERIAL_DAYS for count in counts):
        hint = "head the column 'time (day)' if they are dates, and else give their unit, as in 'time (h)'"
        raise InputError("these times may be a spreadsheet's dates", header.span(rows[0], "time"), hint)
