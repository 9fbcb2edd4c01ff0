"""Tables of lifetimes: how long each unit ran, and whether it then failed."""

import os
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from markovrel.formats.tables.headers import Header, require_header
from markovrel.formats.tables.reading import read_grids
from markovrel.formats.tables.times import heading_of, observations, read_amounts, time_headings
from markovrel.language.given.values import read_value
from markovrel.support.diagnostics import Diagnostic, InputError, Problems
from markovrel.support.files import PathLike
from markovrel.support.options import flag

# Under these headings, "yes" means that a unit has not failed.
_REVERSED = "censored, censored?, is censored, right censored, suspended, suspension, survived, running"
_COLUMNS = {
    "time": time_headings(
        "lifetime, lifetimes, life, time to failure, ttf, failure time, operating time, running time, run time, "
        "runtime, age, duration, time, times, t, наработка, время"
    ),
    "outcome": f"failed, failed?, is failed, has failed, failure, {_REVERSED}, status, event, state, outcome, result, "
    "f/s, f, f or s, type, отказ, состояние",
    "count": "count, counts, quantity, qty, number of units, количество",
    "unit": "time unit, unit",
}
_FAILED = "failed, fail, failure, f, dead, broken, отказ".split(", ")
_RUNNING = (
    "running, s, suspended, suspension, survived, survivor, surviving, censored, right censored, c, working, ok, "
    "alive, operating, in service, работает"
).split(", ")
_YES = "yes y true t 1 1.0 1,0 да ja wahr".split()
_NO = "no n false 0 0.0 0,0 нет nein falsch".split()


@dataclass(frozen=True)
class Lifetimes:
    """Right-censored life data: each time, whether it ended in a failure, and how many units had that outcome."""

    times: np.ndarray
    failed: np.ndarray
    counts: np.ndarray

    @property
    def failures(self) -> int:
        return int(self.counts[self.failed].sum())

    @property
    def exposure(self) -> float:
        """The total time on test."""
        return float(self.counts @ self.times)


def _has_failed(header: Header, row: int, is_reversed: bool, has_truths: bool) -> bool:
    """Return whether a row is a failure. With ``has_truths`` the column holds T and F, so F means false."""
    text = header.word(row, "outcome", "status")
    word = unicodedata.normalize("NFKC", text).casefold().removesuffix(".")
    word = "false" if has_truths and word == "f" else word
    if word in _FAILED or word in _RUNNING:
        return word in _FAILED
    if word in _YES or word in _NO:
        return (word in _YES) != is_reversed
    hint = "write failed or running, yes or no, 1 or 0, F or S; a number of units goes in a column 'count'"
    raise InputError(f"'{text}' does not tell a failure from a survivor", header.span(row, "outcome"), hint)


def _count(header: Header, row: int) -> int:
    if "count" not in header.columns:
        return 1
    count = read_value(header.expression(row, "count"), "h", "the count", 0)
    if count < 0 or count % 1:
        raise InputError("a count is a whole number, and not negative", header.span(row, "count"))
    return int(count)


def read_lifetimes(path: PathLike, unit: str) -> tuple[Lifetimes, tuple[Diagnostic, ...]]:
    grids, notes = read_grids(path)
    header = require_header(grids, _COLUMNS, ["time", "outcome"], os.fspath(path))
    rows = observations(header)
    problems = Problems()
    words = {header.text(row, "outcome").casefold() for row in rows}
    if not words & {*_FAILED, *_RUNNING, *_YES, *_NO} and heading_of(header, "outcome") == "state":
        raise InputError(f"{os.fspath(path)} looks like a log of states", hint=f"name its model with {flag('--model')}")
    if words <= {"0", "1"} and heading_of(header, "outcome") in ("state", "состояние"):
        hint = "head the column 'failed' if 1 is a failure, or 'running' if it is not"
        raise InputError("0 and 1 do not say which state is the failed one", header.span(header.row, "outcome"), hint)
    times = read_amounts(header, rows, unit, problems)
    is_reversed = heading_of(header, "outcome") in _REVERSED.split(", ")
    problems.raise_errors()
    merged: Counter[tuple[float, bool]] = Counter()
    for row, time in zip(rows, times):
        with problems:
            if time < 0:
                raise InputError("a lifetime cannot be negative", header.span(row, "time"))
            merged[time, _has_failed(header, row, is_reversed, "t" in words)] += _count(header, row)
    problems.raise_errors()
    table = [(time, failed, count) for (time, failed), count in sorted(merged.items()) if count > 0]
    distinct_times, failed, counts = np.array(table, dtype=float).reshape(-1, 3).T
    return Lifetimes(distinct_times, failed > 0, counts), (*notes, *header.accept())
