"""Tables of lifetimes: how long each unit ran, and whether it then failed.

A table has one of three layouts: ages, dates of installation and removal, or totals of exposure and failures.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markovrel.formats.tables.dates import is_date, read_dates
from markovrel.formats.tables.headers import Header, find_header, require_header
from markovrel.formats.tables.outcomes import (
    FAILURES_HEADINGS,
    OUTCOME_HEADINGS,
    read_outcomes,
    with_outcome_by_content,
)
from markovrel.formats.tables.reading import read_grids
from markovrel.formats.tables.sheets import Grid
from markovrel.formats.tables.times import column_unit, observations, read_amounts, time_headings, with_units
from markovrel.formats.tables.units import has_unit
from markovrel.language.given.values import read_value
from markovrel.support.choices import choices
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, warning
from markovrel.support.files import PathLike
from markovrel.support.options import flag
from markovrel.support.units import unit_value


def _date_headings(events: str) -> str:
    forms = ("{}", "{} date", "{} on", "date {}", "date of {}")
    return ", ".join(form.format(event) for event in events.split(", ") for form in forms)


_OF_A_UNIT = {
    "outcome": OUTCOME_HEADINGS,
    "count": "count, counts, quantity, qty, number, number of units, weight, weights, количество",
    "entry": with_units("entry, entry age, entry time, age at entry, late entry, left truncation, truncation"),
    "earliest": with_units("earliest, left, last good, last seen working, interval start"),
    "unit": "time unit, unit",
}
_AGES = {
    "time": time_headings(
        "lifetime, lifetimes, life, time to failure, ttf, failure time, failure times, operating time, running time, "
        "run time, runtime, age, duration, time, times, t, right, interval end, exit, exit age, наработка, время"
    ),
    **_OF_A_UNIT,
}
_DATES = {
    "start": _date_headings(
        "start, started, install, installed, installation, commissioned, commissioning, first seen"
    ),
    "end": _date_headings("end, ended, stop, removal, removed, retired, decommissioned, last seen"),
    **_OF_A_UNIT,
}
_TOTALS = {
    "exposure": with_units("exposure, total time, time on test", "total, cumulative, unit, drive, disk, device, fleet"),
    "failures": FAILURES_HEADINGS,
    "unit": "time unit, unit",
}
# Each layout with the roles that it needs, in the order in which they are tried.
_LAYOUTS = ((_TOTALS, ["exposure", "failures"]), (_AGES, ["time"]), (_DATES, ["start", "end"]))
_NO_END = ("", "inf", "+inf", "infinity", "∞", "na", "nan", "-", "–")  # the right end of a survivor's interval
_BARE_NUMBER = re.compile(r"[\d.,]+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Lifetimes:
    """Life data, with a row for each distinct observation."""

    times: np.ndarray  # the age at which a unit was found failed, or was last seen working
    failed: np.ndarray
    counts: np.ndarray
    earliest: np.ndarray  # a failure lies between this age and the time; elsewhere the two are equal
    entries: np.ndarray  # the age at which observation began
    is_summary: bool = False  # if so, only the failures and the exposure have a meaning

    @classmethod
    def merged(
        cls,
        times: np.ndarray,
        failed: np.ndarray,
        counts: np.ndarray,
        earliest: np.ndarray | None = None,
        entries: np.ndarray | None = None,
    ) -> "Lifetimes":
        """Return these observations in the order of time, with like ones in one row."""
        entries = np.zeros(len(times)) if entries is None else entries
        earliest = times if earliest is None else np.where(failed, np.maximum(earliest, entries), times)
        table = np.array([entries, earliest, failed, times])[:, counts > 0]
        order = np.lexsort(table)
        table = table[:, order]
        is_new = np.diff(table, prepend=-1).any(axis=0)
        totals = np.bincount(np.cumsum(is_new) - 1, counts[counts > 0][order])
        entries, earliest, failed, times = table[:, is_new]
        return cls(times, failed > 0, totals, earliest, entries)

    @cached_property
    def is_interval(self) -> np.ndarray:
        """Whether each row is a failure whose age is known only to lie in an interval."""
        return self.earliest < self.times

    @property
    def failures(self) -> int:
        return int(self.counts[self.failed].sum())

    @property
    def exposure(self) -> float:
        """The total time under observation, up to the end of any interval."""
        return float(self.counts @ (self.times - self.entries))


def _header(grids: Sequence[Grid], name: str) -> Header:
    """Return the header in the layout that --column asks for, or else in the first that the headings fit."""
    given = choices().columns.keys()
    layouts = [(roles, needed) for roles, needed in _LAYOUTS if given & set(needed)]
    if len(layouts) > 1:
        first, second = (min(given & set(needed)) for _, needed in layouts[:2])
        hint = "give a time, or a start and an end, or an exposure and failures"
        raise InputError(f"the roles {first} and {second} do not go together", hint=hint)
    if not layouts:
        layouts = [layout for layout in _LAYOUTS if any(find_header(grid, *layout) for grid in grids)]
    if not layouts and len(grids) == 1 and _is_bare_list(grids[0]):
        grids[0].rows.append(["time"])  # as the row −1, the header leaves the other rows their numbers
        return Header(grids[0], -1, {"time": 0}, _AGES)
    roles, needed = layouts[0] if layouts else (_AGES, ["time"])
    return require_header(grids, roles, needed, name)


def _is_bare_list(grid: Grid) -> bool:
    rows = [grid.rows[row] for row in grid.filled()]
    return bool(rows) and all(_BARE_NUMBER.fullmatch(first) and not any(rest) for first, *rest in rows)


def _refuse(header: Header, rows: Sequence[int], is_wrong: np.ndarray, role: str, message: str, hint: str = "") -> None:
    """Raise an error that names each row for which ``is_wrong`` holds."""
    problems = Problems()
    for index in np.flatnonzero(is_wrong).tolist():
        problems.error(message, header.span(rows[index], role), hint or None)
    problems.raise_errors()


def _counts(header: Header, rows: list[int], role: str) -> np.ndarray:
    problems = Problems()
    counts = header.plain_numbers(rows, role)
    for index in np.flatnonzero(np.isnan(counts)).tolist():
        with problems:
            counts[index] = read_value(header.expression(rows[index], role), "h", "the count", 0)
    problems.raise_errors()
    _refuse(header, rows, (counts < 0) | (counts % 1 > 0), role, "a count is a whole number, and not negative")
    return counts


def _ages(header: Header, rows: list[int], role: str, unit: str, notes: list[Diagnostic]) -> np.ndarray:
    """Return a column of ages, with NaN for the open end of an interval. One with no unit takes another's."""
    age_roles = [own for own in ("time", "earliest", "entry", "exposure") if own in header.columns]
    source = next((own for own in (role, *age_roles) if has_unit(column_unit(header, own))), role)
    if source != role and has_unit(column_unit(header, source), other_than=unit):
        message = f"this column has no unit, so it is read in that of '{header.text(header.row, source)}'"
        notes.append(warning(message, header.span(header.row, role)))
    is_given = np.ones(len(rows), bool)
    if "earliest" in header.columns and role != "entry":
        is_given = np.array([text.casefold() not in _NO_END for text in header.texts(rows, role)])
    problems = Problems()
    amounts = read_amounts(header, np.array(rows)[is_given].tolist(), unit, problems, role, source)
    problems.raise_errors()
    ages = np.full(len(rows), np.nan)
    ages[is_given] = amounts
    _refuse(header, rows, ages < 0, role, "a lifetime cannot be negative")
    return ages


def _ages_from_dates(header: Header, rows: list[int], unit: str) -> dict[str, np.ndarray]:
    """Return the time from the start to each other column of dates. All have one order of day and month."""
    texts = {role: header.texts(rows, role) for role in ("start", "end", "entry", "earliest") if role in header.columns}
    for role in ("start", "end"):
        hint = f"write dates as 2024-01-31; for ages, give {flag('--column', 'time=HEADING')}, and the role entry"
        is_number = np.array([bool(_BARE_NUMBER.fullmatch(text)) and not is_date(text) for text in texts[role][:1]])
        _refuse(header, rows, is_number, role, f"the {role} is a number, and not a date", hint)
    texts = {role: own for role, own in texts.items() if role in ("start", "end") or any(map(is_date, own))}
    for role, own in texts.items():
        if role != "earliest" and not (role == "end" and "earliest" in texts):
            hint = "for a unit that still runs, write the date on which it was last seen" if role == "end" else ""
            _refuse(header, rows, np.array([not text for text in own]), role, f"the {role} date is missing", hint)
    places: dict[str, tuple[int, str]] = {}  # the first cell with each date
    for role, own in texts.items():
        for row, text in zip(rows, own):
            if text:
                places.setdefault(text, (row, role))
    first_rows, roles = zip(*places.values())
    seconds = dict(zip(places, read_dates(header, first_rows, list(places), "s", roles)))
    instants = {role: np.array([seconds.get(text, np.nan) for text in own]) for role, own in texts.items()}
    start = instants.pop("start")
    _refuse(header, rows, instants["end"] < start, "end", "the end lies before the start")
    if "earliest" in instants:
        _refuse(header, rows, instants["earliest"] < start, "earliest", "this date lies before the start")
    seconds_in_unit = float(unit_value(unit, "s"))
    # A unit that was installed after observation began was watched from new.
    return {role: np.maximum(own - start, 0) / seconds_in_unit for role, own in instants.items()}


def _totals(header: Header, rows: list[int], unit: str, notes: list[Diagnostic]) -> Lifetimes:
    exposures = _ages(header, rows, "exposure", unit, notes)
    failures = _counts(header, rows, "failures")
    if len(rows) > 1:
        notes.append(warning(f"the {len(rows):,} rows are added up, as if all had one rate"))
    times = np.array([0, exposures.sum()])
    return Lifetimes(times, np.array([True, False]), np.array([failures.sum(), 1]), times, np.zeros(2), True)


def _units(header: Header, rows: list[int], unit: str, notes: list[Diagnostic]) -> Lifetimes:
    """Return the lifetimes of a table that has ages or dates."""
    problems = Problems()
    outcomes = read_outcomes(header, rows, problems) if "outcome" in header.columns else None
    ages = _ages_from_dates(header, rows, unit) if "end" in header.columns else {}
    for role in ("time", "earliest", "entry"):
        if role in header.columns and role not in ages:
            ages[role] = _ages(header, rows, role, unit, notes)
    problems.raise_errors()
    last = "end" if "end" in ages else "time"
    earliest = ages.get("earliest", ages[last])
    is_open = np.isnan(ages[last])
    failed = ~is_open if outcomes is None else outcomes
    times = np.where(is_open, earliest, ages[last])
    _refuse(header, rows, np.isnan(times) | (is_open & failed), last, f"the {last} is missing")
    hint = "write 0 if the unit was never seen working, or repeat its time if that is exact"
    _refuse(header, rows, np.isnan(earliest) & failed, "earliest", "the earliest age of this failure is missing", hint)
    _refuse(header, rows, earliest > times, "earliest", f"the earliest age lies after the {last}")
    entries = ages.get("entry", np.zeros(len(rows)))
    _refuse(
        header, rows, entries > times, "entry", f"the entry lies after the {last}", "both are ages, counted from new"
    )
    if outcomes is None and failed.all():
        hint = "survivors need a column 'status' with F and S; without them, every life looks too short"
        notes.append(warning("the table has no column of outcomes, so every unit is taken to have failed", hint=hint))
    counts = _counts(header, rows, "count") if "count" in header.columns else np.ones(len(rows))
    if len(rows) > 3 and (np.diff(counts) == 1).all():
        message = "this column is read as counts of units, but it may only number the rows"
        notes.append(warning(message, header.span(header.row, "count"), "if it does, head it '#'"))
    return Lifetimes.merged(times, failed, counts, earliest, entries)


def read_lifetimes(path: PathLike, unit: str) -> tuple[Lifetimes, tuple[Diagnostic, ...]]:
    """Return the lifetimes in a table, in ``unit``, and the warnings."""
    grids, file_notes = read_grids(path)
    header = _header(grids, os.fspath(path))
    if not header.columns.keys() & {"outcome", "exposure"}:
        header = with_outcome_by_content(header)
    rows = observations(header)
    if header.grid.separator == " ":  # a space between thousands would leave only the first digits
        width = len(header.grid.rows[header.row])
        role = max(header.columns, key=header.columns.__getitem__)
        is_split = np.array([header.grid.text(row, width)[:1].isdigit() for row in rows])
        _refuse(header, rows, is_split, role, "this row has more cells than the header", "write 1200 for 1 200")
    notes = list(file_notes)
    read = _totals if "exposure" in header.columns else _units
    return read(header, rows, unit, notes), (*notes, *header.accept())
