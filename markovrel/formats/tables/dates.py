"""A table's column of dates, as times since the first of them.

dateutil reads each date. Left alone, it guesses the order of day and month cell by cell. So the whole column is read in
each order that it may have, and a cell counts only if dateutil kept to that order. Rival readings are refused.
"""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime
from enum import Enum

from dateutil import parser

from markovrel.formats.tables.headers import Header
from markovrel.support.diagnostics import InputError
from markovrel.support.units import unit_value

_START_OF_A_DATE = re.compile(
    r"""
      \d{1,4}([-./])\d\d?\1\d{1,4}\b               # 2024-01-31, or 31.1.24
    | (\d\d?[-. ]+)?[A-Za-z]{3,9}[-. ]+\d.*\d      # 31 Jan 2024, or Jan 31, 2024
    """,
    re.VERBOSE,
)
# Only this shape goes to dateutil, which would fill in a missing field and pass over an unknown time zone.
_DATE_AND_CLOCK = re.compile(
    r"""
    (?P<first>\d{1,4}|[a-z]+) [-./, ]+ (?P<second>\d\d?|[a-z]+) [-./, ]+ (?P<third>\d{1,4})
    (?:
        [ T,]+ (?P<clock>(?P<hour>\d\d?):\d\d(?::\d\d(?:[.,]\d+)?)?) \s* (?P<half>[ap]m)?
    )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_UTC = re.compile(r" ?UTC$")
_DOTTED = re.compile(r"\d\d?\.\d")  # as in 31.1.2024, which always has the day first
_THREE_PAIRS = re.compile(r"\d\d-\d\d-\d\d\b")  # as in 24-01-31, which may have the year first
_HINT = "write dates as 2024-01-31 or 2024-01-31 14:30"


class _Order(Enum):
    """The places of the year, the month and the day among the three fields of a date."""

    DAY_FIRST = (2, 1, 0)
    MONTH_FIRST = (2, 0, 1)
    YEAR_FIRST = (0, 1, 2)


class _Calendar(parser.parserinfo):
    """Two digits are a year from 1969 to 2068, as in POSIX. dateutil's own range moves with today's date."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        if century_specified or year >= 100:
            return year
        return year + (1900 if year >= 69 else 2000)


_CALENDAR = _Calendar()
_PARSER = parser.parser(_CALENDAR)


def is_date(text: str) -> bool:
    return bool(_START_OF_A_DATE.match(text))


def _order_of(fields: Sequence[str], column_order: _Order) -> _Order:
    """Return the order that a long year or a month's name shows, and else that of the column."""
    if fields[0].isalpha():
        return _Order.MONTH_FIRST
    if fields[1].isalpha():
        return _Order.DAY_FIRST
    return _Order.YEAR_FIRST if len(fields[0]) == 4 else column_order


def _timestamp(text: str, column_order: _Order) -> datetime | None:
    """Return the instant that a cell names, or None if it names none in this order."""
    if _ISO.match(text):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(_UTC.sub("Z", text))
    parts = _DATE_AND_CLOCK.fullmatch(text)
    if parts is None:
        return None
    fields = parts.group("first", "second", "third")
    order = _order_of(fields, column_order)
    year, month, day = (fields[place] for place in order.value)
    month_number = int(month) if month.isdigit() else _CALENDAR.month(month)
    if month_number is None or len(year) not in (2, 4) or len(day) > 2:
        return None
    clock = parts["clock"] or ""
    half = (parts["half"] or "").lower()
    if half == "pm" and int(parts["hour"]) > 12:
        half = ""  # people write 14:30 PM, which dateutil refuses
    try:
        timestamp = _PARSER.parse(
            f"{'/'.join(fields)} {clock} {half}",
            dayfirst=order is _Order.DAY_FIRST,
            yearfirst=order is _Order.YEAR_FIRST,
        )
    except ValueError:
        return None
    kept_order = (timestamp.year % 100, timestamp.month, timestamp.day) == (int(year) % 100, month_number, int(day))
    return timestamp if kept_order else None


def _possible_orders(texts: Sequence[str]) -> list[_Order]:
    orders = [_Order.DAY_FIRST]
    if not any(map(_DOTTED.match, texts)):
        orders.append(_Order.MONTH_FIRST)
    if all(map(_THREE_PAIRS.match, texts)):
        orders.append(_Order.YEAR_FIRST)
    return orders


def read_dates(
    header: Header, rows: Sequence[int], texts: Sequence[str], unit: str, roles: Sequence[str] = ()
) -> list[float]:
    """Return the dates in ``texts``, one for each row, as times in ``unit`` since the first.

    ``roles`` gives the column of each date, if they are not all in that of the time.
    """
    readings = [[_timestamp(text, order) for text in texts] for order in _possible_orders(texts)]
    best = min(readings, key=lambda reading: reading.count(None))
    rival = next((reading for reading in readings if None not in reading and reading != best), best)
    timestamps: list[datetime] = []
    for row, role, text, timestamp, other in zip(rows, roles or ["time"] * len(rows), texts, best, rival):
        span = header.grid.span(row, header.columns[role], text)
        if timestamp is None:
            raise InputError(f"'{text}' is no date like the others" if text else "the time is missing", span, _HINT)
        if other and timestamp != other:
            raise InputError(f"'{text}' can be read as {timestamp:%Y-%m-%d} or as {other:%Y-%m-%d}", span, _HINT)
        if timestamps and (timestamp.tzinfo is None) != (timestamps[0].tzinfo is None):
            raise InputError("some dates have a time zone, and others have none", span)
        timestamps.append(timestamp)
    return [(timestamp - timestamps[0]).total_seconds() / float(unit_value(unit, "s")) for timestamp in timestamps]
