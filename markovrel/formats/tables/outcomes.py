"""The column of a table of lifetimes that tells failures from survivors."""

import unicodedata
from dataclasses import replace

import numpy as np

from markovrel.formats.tables.headers import Header
from markovrel.formats.tables.times import heading_of
from markovrel.formats.tables.units import split_heading
from markovrel.support.diagnostics import InputError, Problems
from markovrel.support.options import flag

# Under these headings, "yes" means that a unit has not failed.
_REVERSED = "censored, censored?, is censored, right censored, suspended, suspension, survived, running"
OUTCOME_HEADINGS = (
    f"failed, failed?, is failed, has failed, failure, {_REVERSED}, status, event, state, outcome, result, "
    "f/s, f, f or s, type, отказ, состояние"
)
FAILURES_HEADINGS = "failures, number of failures, failure count, drive failures, total failures, events, отказы"
_FAILED = "failed, fail, failure, f, dead, broken, отказ".split(", ")
_RUNNING = (
    "running, s, suspended, suspension, survived, survivor, surviving, censored, right censored, c, working, ok, "
    "alive, operating, in service, работает"
).split(", ")
_YES = "yes y true t 1 1.0 1,0 да ja wahr".split()
_NO = "no n false 0 0.0 0,0 нет nein falsch".split()
_HINT = (
    "write failed or running, yes or no, 1 or 0, F or S; a number of units goes in a column 'count', "
    "and totals take the roles exposure and failures"
)


def _word(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def with_outcome_by_content(header: Header) -> Header:
    """Return the header with the column of only F and S, or the like, as its outcome, if it has one.

    Without an outcome every unit has failed, so a column that may be one is never passed over.
    """
    grid = header.grid
    fitting = []
    doubtful = []
    for column, heading in enumerate(grid.rows[header.row]):
        if column in header.columns.values():
            continue
        words = set(map(_word, {grid.text(row, column) for row in header.records}))
        if words <= {*_FAILED, *_RUNNING} and words & set(_FAILED):
            fitting.append(column)
        elif split_heading(heading)[0] in FAILURES_HEADINGS.split(", "):
            hint = f"give {flag('--column', 'ROLE=' + heading)}, with outcome or count as the role; totals take "
            raise InputError(
                f"the column '{heading}' can be read in several ways",
                grid.span(header.row, column),
                hint + "the roles exposure and failures",
            )
        elif words - {""} and words <= {"", *_FAILED, *_RUNNING, *_YES, *_NO} and not words <= set(_YES):
            doubtful.append(column)
    if len(fitting) == 1:
        return replace(header, columns=header.columns | {"outcome": fitting[0]})
    if candidates := fitting or doubtful:
        headings = [grid.text(header.row, column) for column in candidates]
        hint = f"give {flag('--column', 'outcome=' + headings[0])}; if every unit failed, delete the column"
        listed = " or ".join(f"'{heading}'" for heading in headings)
        raise InputError(f"{listed} may be the column of the outcome", grid.span(header.row, candidates[0]), hint)
    return header


def read_outcomes(header: Header, rows: list[int], problems: Problems) -> np.ndarray:
    """Return whether each row is a failure."""
    texts = header.texts(rows, "outcome")
    words = {text: _word(text) for text in set(texts)}
    used = set(words.values())
    heading = heading_of(header, "outcome")
    is_reversed = heading in _REVERSED.split(", ")
    meanings = dict.fromkeys(_YES, not is_reversed) | dict.fromkeys(_NO, is_reversed)
    meanings |= dict.fromkeys(_FAILED, True) | dict.fromkeys(_RUNNING, False)
    if "t" in used:  # the column holds T and F, so F means false
        meanings["f"] = meanings["false"]
    if not used & meanings.keys() and heading == "state":
        raise InputError(
            f"{header.grid.place} looks like a log of states", hint=f"name its model with {flag('--model')}"
        )
    if used <= {"0", "1"} and heading in ("state", "состояние"):
        hint = "head the column 'failed' if 1 is a failure, or 'running' if it is not"
        raise InputError("0 and 1 do not say which state is the failed one", header.span(header.row, "outcome"), hint)
    for row, text in zip(rows, texts) if used - meanings.keys() else ():
        if words[text] not in meanings:
            with problems:
                header.word(row, "outcome", "status")
                raise InputError(
                    f"'{text}' does not tell a failure from a survivor", header.span(row, "outcome"), _HINT
                )
    return np.array([meanings.get(words[text], False) for text in texts])
