"""Logs of states: each row says that a unit entered a state at a time, or was seen in it."""

import itertools
import os
import re
from dataclasses import replace
from typing import NamedTuple

from markovrel.formats.tables.dates import is_date, read_dates
from markovrel.formats.tables.headers import Header, require_header
from markovrel.formats.tables.reading import read_grids
from markovrel.formats.tables.times import (
    heading_of,
    observations,
    read_amounts,
    refuse_serial_dates,
    time_headings,
)
from markovrel.support.choices import choices
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, Span
from markovrel.support.files import PathLike
from markovrel.support.options import flag

_COLUMNS = {
    "item": "unit, unit id, unit no, unit name, serial, serial number, serial no, asset, asset id, equipment, machine, "
    "device, system, item, tag, id, объект",
    "time": time_headings("time, timestamp, time stamp, datetime, date time, when, t, age, время"),
    "date": "date, дата",
    "state": "state, new state, entered, status, состояние",
    "unit": "time unit",
}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


class LogEntry(NamedTuple):
    time: float
    state: str
    header: Header
    row: int

    @property
    def span(self) -> Span:
        return self.header.span(self.row, "state")


def _with_one_time(header: Header) -> Header:
    """Return the header with a date beside the time only if that is a time of day. Otherwise the user must choose."""
    if not {"date", "time"} <= header.columns.keys() or _TIME_OF_DAY.match(
        header.text(observations(header)[0], "time")
    ):
        return header
    unchosen = {"date", "time"} - choices().columns.keys()
    if len(unchosen) != 1:
        date, time = (header.text(header.row, role) for role in ("date", "time"))
        hint = f"choose one, as in {flag('--column', 'time=' + time)}"
        raise InputError(
            f"both '{date}' and '{time}' may be the column of the time", header.span(header.row, "time"), hint
        )
    return replace(header, columns={role: column for role, column in header.columns.items() if role not in unchosen})


def read_log(path: PathLike, unit: str) -> tuple[list[list[LogEntry]], list[Diagnostic]]:
    """Return the history of each unit in the order of time, and the warnings."""
    grids, notes = read_grids(path)
    header = _with_one_time(require_header(grids, _COLUMNS, ["time|date", "state"], os.fspath(path)))
    warnings = [*notes, *header.accept()]
    if "time" not in header.columns:
        header = replace(header, columns={"time": header.columns["date"]} | header.columns)
    rows = observations(header)
    problems = Problems()
    leading = [header.grid.text(row, 0) for row in rows]
    if "item" not in header.columns and 0 not in header.columns.values() and 1 < len(set(leading)) <= len(rows) / 2:
        span = header.grid.span(header.row, 0)
        hint = f"give {flag('--column', 'item=' + span.text)} if it does, and else delete it"
        raise InputError("this column may name the unit that each row is about", span, hint)
    texts = [header.text(row, "time") for row in rows]
    if "date" in header.columns and _TIME_OF_DAY.match(texts[0]):
        texts = [f"{header.word(row, 'date').removesuffix(' 00:00:00')} {text}" for row, text in zip(rows, texts)]
    if is_date(texts[0]) or heading_of(header, "time") in _COLUMNS["date"].split(", "):
        times = read_dates(header, rows, texts, unit)
    else:
        refuse_serial_dates(header, rows)
        times = read_amounts(header, rows, unit, problems)
    problems.raise_errors()
    histories: dict[str, list[LogEntry]] = {}
    for row, time in zip(rows, times):
        with problems:
            item = header.word(row, "item", "unit") if "item" in header.columns else ""
            histories.setdefault(item, []).append(LogEntry(time, header.word(row, "state"), header, row))
    problems.raise_errors()
    for history in histories.values():
        early = [entry for before, entry in itertools.pairwise(history) if entry.time < before.time]
        if early and all(before.time >= entry.time for before, entry in itertools.pairwise(history)):
            history.reverse()
        elif early:
            hint = "correct the time, or sort each unit's rows by time"
            hint = hint if "item" in header.columns else "name each row's unit in a column 'unit'"
            raise InputError("the time goes back here", early[0].span, hint)
    if len(histories) > 1 and all(len(history) == 1 for history in histories.values()):
        raise InputError(
            f"no unit in {os.fspath(path)} has two rows", hint=f"for lifetimes, leave out {flag('--model')}"
        )
    return list(histories.values()), warnings
