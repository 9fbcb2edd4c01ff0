"""A table's column of times: amounts with their units, or dates."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime

from markovrel.expressions.expr import Expr
from markovrel.formats.tables.headers import Header
from markovrel.formats.tables.units import has_unit, split_heading, unit_of
from markovrel.language.expansion.check import power_of_time, scaled
from markovrel.language.given.values import read_value
from markovrel.support.diagnostics import InputError, Problems
from markovrel.support.units import HOURS, unit_named, unit_value

_UNITS = "hours, hour, hrs, hr, h, days, day, years, year, yr, months, weeks, minutes, min, seconds, s".split(", ")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}\b|(\d\d?[-. ]+)?[A-Za-z]{3,9}[-. ]+\d.*\d")
_CLOCK = re.compile(r"(.*?)(?:[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?)?", re.IGNORECASE | re.DOTALL)
_YEAR_FIRST = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_SHORT_YEAR_FIRST = ("%y %m %d",)


def time_headings(stems: str) -> str:
    """The stems, and with them such headings as ``days``, ``age days`` and ``operating hours``."""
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
            found = problem.diagnostics[0]
            raise InputError(found.message, found.span, f"a time is in {', '.join(HOURS)}, or has no unit") from None
        factor = None
    named = next((word for word in heading_of(header, "time").split() if word in _UNITS), None)
    if factor is not None and power_of_time(factor, {}) not in (None, 0, 1):
        raise InputError("this is no unit of time", span)
    if named is None or (factor is not None and power_of_time(factor, {})):
        return factor
    return unit_of(named, span, None) if factor is None else scaled(factor, unit_of(named, span, None), {})


def read_amounts(header: Header, rows: Sequence[int], unit: str, problems: Problems) -> list[float]:
    common, found = _column_unit(header), []
    if not has_unit(common):
        header.refuse_units_elsewhere("time", unit, "time (day)")
    size = 1 if common is None else read_value(common, unit, "the unit")
    # A column headed "unit" may also name pieces of equipment.
    texts = {header.text(row, "unit") for row in rows}
    has_units = any(unit_named(text.lower()) in HOURS for text in texts if len(text) > 1 or text.islower())
    for row in rows:
        with problems:
            written, own = header.expression(row, "time"), header.own_unit(row, None) if has_units else None
            if written.op == "number" and own is None and written.value < 1e300:
                found.append(float(written.value * size))
            else:
                found.append(float(read_value(scaled(written, own or common, {}), unit, "the time", 1)))
    return found


def refuse_serial_dates(header: Header, rows: Sequence[int]) -> None:
    """A spreadsheet counts days from 1900, and shows the count when a cell has lost its format."""
    texts = [header.text(row, "time") for row in rows]
    counts = [re.fullmatch(r"(\d{5})([.,]\d+)?", text) for text in texts]
    has_units = _column_unit(header) is not None or any(header.text(row, "unit") for row in rows)
    if not has_units and all(count and 20_000 <= int(count[1]) <= 60_000 for count in counts):
        hint = "head the column 'time (day)' if they are dates, and else give their unit, as in 'time (h)'"
        raise InputError("these times may be a spreadsheet's dates", header.span(rows[0], "time"), hint)


def is_date(text: str) -> bool:
    return bool(_DATE.match(text))


def _moment(text: str, patterns: Sequence[str]) -> datetime | None:
    if _ISO.match(text):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(re.sub(r" ?UTC$", "Z", text))
    parts = _CLOCK.fullmatch(text)
    assert parts is not None
    hour = int(parts[2] or 0)
    hour = hour % 12 + 12 * (parts[5].lower() == "pm") if parts[5] else hour
    second = float((parts[4] or "0").replace(",", "."))
    for pattern in (*_YEAR_FIRST, *patterns):
        with contextlib.suppress(ValueError):
            day = datetime.strptime(" ".join(re.split(r"[-./, ]+", parts[1])), pattern)
            return day.replace(
                hour=hour, minute=int(parts[3] or 0), second=int(second), microsecond=int(second % 1 * 1e6)
            )
    return None


def read_dates(header: Header, rows: Sequence[int], texts: Sequence[str], unit: str) -> list[float]:
    """As times since the first. Days and months are told apart by the whole column, and never by a guess."""
    orders: list[Sequence[str]] = (
        [_DAY_FIRST] if any(re.match(r"\d\d?\.\d", text) for text in texts) else [_DAY_FIRST, _MONTH_FIRST]
    )
    if all(re.match(r"\d\d-\d\d-\d\d\b", text) for text in texts):
        orders.append(_SHORT_YEAR_FIRST)
    readings = sorted(([_moment(text, order) for text in texts] for order in orders), key=lambda own: own.count(None))
    rival = next((own for own in readings if None not in own and own != readings[0]), readings[0])
    moments: list[datetime] = []
    for row, text, moment, other in zip(rows, texts, readings[0], rival):
        span, hint = (
            header.grid.span(row, header.columns["time"], text),
            "write dates as 2024-01-31 or 2024-01-31 14:30",
        )
        if moment is None:
            raise InputError(f"'{text}' is no date like the others" if text else "the time is missing", span, hint)
        if other and moment != other:
            raise InputError(f"'{text}' can be read as {moment:%Y-%m-%d} or as {other:%Y-%m-%d}", span, hint)
        if moments and (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise InputError("some dates have a time zone, and others have none", span)
        moments.append(moment)
    return [(moment - moments[0]).total_seconds() / float(unit_value(unit, "s")) for moment in moments]
