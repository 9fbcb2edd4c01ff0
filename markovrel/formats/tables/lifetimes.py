"""Tables of lifetimes: how long each unit ran, and whether it then failed."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from markovrel.formats.tables.headers import Header, find_header
from markovrel.formats.tables.sheets import read_grids
from markovrel.formats.tables.times import heading_of, observations, read_amounts, time_headings
from markovrel.language.values import read_value
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, warning
from markovrel.support.files import PathLike

_REVERSED = "censored, censored?, is censored, right censored, suspended, suspension, survived, running"
_COLUMNS = {
    "time": time_headings(
        "lifetime, lifetimes, life, time to failure, ttf, failure time, operating time, running time, run time, "
        "runtime, age, duration, time, times, t, наработка, время"
    ),
    "state": f"failed, failed?, is failed, has failed, failure, {_REVERSED}, status, event, state, outcome, result, "
    "f/s, f, f or s, type, отказ, состояние",
    "count": "count, counts, quantity, qty, number of units, количество",
    "number": "number, n, frequency, freq, units",
    "unit": "time unit, unit",
}
_PLURAL = re.compile(r"[^\Ws]s$|\b(count|number|no\.?) of\b|\bcount$|\bhow many\b", re.IGNORECASE)
_FAILED = "failed, fail, failure, f, dead, broken, отказ".split(", ")
_RUNNING = (
    "running, s, suspended, suspension, survived, survivor, surviving, censored, right censored, c, working, ok, "
    "alive, operating, in service, работает"
).split(", ")
_YES, _NO = "yes y true t 1 1.0 1,0 да ja wahr".split(), "no n false 0 0.0 0,0 нет nein falsch".split()


@dataclass(frozen=True)
class Lifetimes:
    times: np.ndarray
    failed: np.ndarray
    counts: np.ndarray

    @property
    def failures(self) -> int:
        return int(self.counts[self.failed].sum())

    @property
    def exposure(self) -> float:
        return float(self.counts @ self.times)


def _has_failed(header: Header, row: int, is_reversed: bool, has_truths: bool) -> bool:
    text = header.word(row, "state", "status")
    word = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
    word = "false" if has_truths and word == "f" else word
    if word in _FAILED or word in _RUNNING:
        return word in _FAILED
    if word in _YES or word in _NO:
        return (word in _YES) != is_reversed
    hint = "write failed or running, yes or no, 1 or 0, F or S; a number of units goes in a column 'count'"
    raise InputError(f"'{text}' does not tell a failure from a survivor", header.span(row, "state"), hint)


def _count(header: Header, row: int) -> int:
    if "count" not in header.columns:
        return 1
    count = read_value(header.expression(row, "count"), "h", "the count", 0)
    if count < 0 or count % 1:
        raise InputError("a count is a whole number, and not negative", header.span(row, "count"))
    return int(count)


def _possible_counts(header: Header, rows: list[int]) -> Iterator[int]:
    """Columns that are not read and may count units. To pass one over would make every row a single unit."""
    for column, heading in enumerate(header.grid.rows[header.row]):
        if column == header.columns.get("number"):
            yield column
        elif heading and column not in header.columns.values() and _PLURAL.search(heading):
            cells = [header.grid.text(row, column) for row in rows]
            if all(cell.isdecimal() for cell in cells) and set(cells) != {"1"}:
                yield column


def read_lifetimes(path: PathLike, unit: str) -> tuple[Lifetimes, tuple[Diagnostic, ...]]:
    grids, notes = read_grids(path)
    header = next(filter(None, (find_header(grid, _COLUMNS, ["time", "state"]) for grid in grids)), None)
    if header is None:
        hint = "head them 'hours' and 'failed', for example"
        raise InputError(f"{os.fspath(path)} has no header row with a column of times and one of failures", hint=hint)
    rows, problems = observations(header), Problems()
    for column in () if "count" in header.columns else _possible_counts(header, rows):
        span = header.grid.span(header.row, column)
        notes += (warning(f"the column '{span.text}' is not read", span, "if it counts units, name it 'count'"),)
    words = {header.text(row, "state").casefold() for row in rows}
    if not words & {*_FAILED, *_RUNNING, *_YES, *_NO} and heading_of(header, "state") == "state":
        raise InputError(f"{os.fspath(path)} looks like a log of states", hint="name its model with --model")
    times, is_reversed = (
        read_amounts(header, rows, unit, problems),
        heading_of(header, "state") in _REVERSED.split(", "),
    )
    problems.raise_errors()
    merged: Counter[tuple[float, bool]] = Counter()
    for row, time in zip(rows, times):
        with problems:
            if time < 0:
                raise InputError("a lifetime cannot be negative", header.span(row, "time"))
            merged[time, _has_failed(header, row, is_reversed, "t" in words)] += _count(header, row)
    problems.raise_errors()
    columns = np.array([(*key, count) for key, count in sorted((+merged).items())], dtype=float).reshape(-1, 3).T
    return Lifetimes(columns[0], columns[1] > 0, columns[2]), (*notes, *problems.warnings)
