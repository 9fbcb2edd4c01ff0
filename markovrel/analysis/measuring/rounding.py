"""From wide floats and balls to the doubles of an Answer, with errors that cover the last rounding too."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from fractions import Fraction
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import ball
from markovrel.model.questions.answer import Answer, Basis, Method, Provenance
from markovrel.model.questions.estimate import EPS, Estimate
from markovrel.model.questions.query import Query, Time

_TINY = float(np.finfo(float).tiny)  # the least normal double
_LARGEST = float(np.finfo(float).max)
_LEAST = math.ulp(0)  # the least subnormal double
NEGLIGIBLE = 1e-290  # below this, a bound counts as an answer


def _from_floats(reading: Estimate) -> tuple[np.ndarray, ...]:
    """Values, errors, relative errors, and the logarithms of what a double cannot hold."""
    value, error = reading.value, reading.error
    assert error is not None
    with np.errstate(all="ignore"):
        relative = np.where(error == 0, 0, error / np.abs(value)).astype(float)
        beyond = ((np.abs(value) < _TINY) | (np.abs(value) > _LARGEST)) & (relative < 0.1) & (error > 0)
        beyond &= np.isfinite(value)
        log10 = np.where(beyond, np.log10(np.abs(value)), np.nan).astype(float)
        doubles = value.astype(float)
        errors = np.where(error == 0, 0, np.maximum((error + np.abs(value - doubles)).astype(float), _LEAST))
    return (
        doubles,
        np.nan_to_num(errors, nan=np.inf, posinf=np.inf),
        np.nan_to_num(relative, nan=np.inf, posinf=np.inf),
        log10,
    )


def _from_ball(entry: Any) -> tuple[float, ...]:
    """The four results of ``_from_floats`` for one ball, followed by its ends rounded outward."""
    if isinstance(entry, float):
        return entry, 0.0, 0.0, math.nan, entry, entry
    entry = ball(entry)
    if not entry.is_finite():
        return math.nan, math.inf, math.inf, math.nan, -math.inf, math.inf
    value = float(entry.mid())
    if entry.is_exact() and entry == value and float(Fraction(repr(value))) == Fraction(repr(value)):
        return value, 0.0, 0.0, math.nan, value, value
    relative = math.inf if entry.contains(0) else float((entry.rad() / abs(entry).lower()).upper())
    beyond = not _TINY <= abs(value) <= _LARGEST and relative < 0.1
    log10 = float(abs(entry).log().mid() / ball(10).log()) if beyond else math.nan
    # Two steps outward: one for the conversion, and one so that the printed decimals enclose it too.
    lower = math.nextafter(math.nextafter(float(entry.lower()), -math.inf), -math.inf)
    upper = math.nextafter(math.nextafter(float(entry.upper()), math.inf), math.inf)
    error = max(float(entry.rad().upper()) + math.ulp(value), _LEAST)
    return value, error, relative, log10, max(lower, 0.0) if entry > 0 else lower, upper


def _convert(reading: Estimate) -> tuple[np.ndarray, ...]:
    if reading.error is not None:
        return _from_floats(reading)
    return tuple(np.array(part) for part in zip(*map(_from_ball, reading.value)))


def to_answer(
    query: Query,
    times: Sequence[Time],
    value: Estimate,
    complement: Estimate | None,
    provenances: Sequence[Provenance],
    rtol: float,
    certify: bool = False,
) -> Answer:
    """Round a value and its complement to doubles, and mark the rows that reach the tolerance ``rtol``."""
    values, errors, relative, log10, *bounds = _convert(value)
    complements, complement_errors = np.full(len(values), np.nan), np.full(len(values), np.nan)
    if complement is not None:
        complements, complement_errors, *_ = _convert(complement)
        # Near 1, the complement is the better witness; where it is exactly 0, the value is exactly 1.
        better = (
            (complements < 0.5)
            & (complements >= 0)
            & (complement_errors + EPS / 2 < errors)
            & (provenances[0].method != Method.EXPM)
        )
        better |= complement_errors == 0
        values = np.where(better, 1 - complements, values)
        errors = np.where(better, complement_errors + EPS / 2 * (complement_errors > 0), errors)
        relative = np.where(better, 2 * complement_errors, relative)
        if provenances[0].method != Method.EXPM:
            values = np.clip(values, 0, 1)
        if bounds:
            bounds = [np.where(errors == 0, values, np.clip(bound, 0, 1)) for bound in bounds]
    in_range = np.isnan(log10)
    with np.errstate(invalid="ignore"):
        reached = np.where(in_range, errors <= rtol * np.abs(values), relative <= rtol) | (errors == 0)
        reached &= np.isfinite(relative) | (errors == 0)
        reached |= np.abs(values) + errors < NEGLIGIBLE
    return Answer(
        query,
        times if query.takes_time else None,
        values,
        errors,
        reached,
        [replace(provenance, basis=Basis.PROVED) for provenance in provenances] if certify else provenances,
        rtol,
        log10,
        np.where(in_range, np.nan, relative / math.log(10) + EPS * np.abs(log10)),
        complements,
        complement_errors,
        lower=bounds[0] if certify and bounds else None,
        upper=bounds[1] if certify and bounds else None,
    )


def patched(answer: Answer, rows: np.ndarray, better: Answer) -> Answer:
    """``answer`` with some of its rows taken from ``better``."""
    provenances = list(answer.provenances)
    for row, provenance in zip(rows, better.provenances):
        provenances[row] = provenance
    changes: dict[str, Any] = {"provenances": provenances}
    for field in fields(answer):
        old = getattr(answer, field.name)
        if isinstance(old, np.ndarray):
            changes[field.name] = old.copy()
            changes[field.name][rows] = getattr(better, field.name)
    return replace(answer, **changes)
