"""The integral of an ageing rate as a table, from which the runs draw its moves by inversion."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from markovrel.analysis.simulation.codes import NARROW
from markovrel.expressions.arithmetic import FLOATS
from markovrel.expressions.expr import Expr, Number, Program, Undefined
from markovrel.expressions.operations import TIME
from markovrel.model.system import Phase
from markovrel.model.valuation import Valuation
from markovrel.solvers.time_varying.age_profile import AgeProfile
from markovrel.support.diagnostics import InputError, Span

_CELLS = 4096  # in each range of ages; a straight line through each misses a smooth integral by about 1e-5 of it


_ON_ARRAYS: dict[str, Any] = {
    **FLOATS,
    "if": np.where,
    "not": np.logical_not,
    **{
        op: lambda *args, own=own: reduce(own, args)
        for op, own in {"min": np.minimum, "max": np.maximum, "and": np.logical_and, "or": np.logical_or}.items()
    },
    **{op: np.vectorize(FLOATS[op]) for op in ("binomial", "pick")},
}


def hazard_table(
    valuation: Valuation,
    rate: Expr,
    regimes: Sequence[tuple[Phase | None, Number]],
    readings: Sequence[float],
    span: Span | None,
) -> np.ndarray:
    """A row of ages, which holds every jump and peak of the rate; and a row of its integrals up to them."""
    horizon, ages, parts = readings[-1], [np.zeros(1)], [np.zeros(1)]
    usual = horizon * np.concatenate([np.geomspace(1e-200, 1e-9, 700), np.geomspace(1e-9, 1, _CELLS)])
    usual = np.concatenate([usual, readings, np.multiply(readings, 1 - NARROW)])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    for (phase, begins), ends in zip(regimes, [*(begins for _, begins in regimes[1:]), math.inf]):
        low, high = float(begins), min(float(ends), horizon)
        if low >= high:
            continue
        cuts = np.array(AgeProfile(valuation, (rate,), phase).cuts(low, high))
        between = np.linspace(cuts[:-1], cuts[1:], max(16, _CELLS // len(cuts)))
        grid = np.unique(np.concatenate([between.ravel(), usual[(low < usual) & (usual < high)]]))
        points = grid[:-1, None] + np.diff(grid)[:, None] * (nodes + 1) / 2
        found = _rates(valuation, rate, phase, points)
        if not (found >= 0).all():
            raise InputError(f"this rate is negative or has no value at t = {points[~(found >= 0)][0]:g}", span)
        ages.append(grid[1:])
        parts.append(np.minimum(found @ weights * np.diff(grid) / 2, 1e200))
    return np.array([np.concatenate([*ages, [horizon * 2 + 1]]), np.cumsum(np.concatenate([*parts, [0]]))], float)


def _rates(valuation: Valuation, rate: Expr, phase: Phase | None, ages: np.ndarray) -> np.ndarray:
    program = Program([rate], lambda expr: bool(expr.uses & TIME))
    steady = tuple(expr for expr in program.nodes if not expr.uses & TIME)
    fixed = dict(zip(steady, valuation.floats(steady, phase).astype(np.longdouble)))
    with np.errstate(all="ignore"):
        [found] = program.run(_ON_ARRAYS, lambda leaf: fixed.get(leaf, ages.astype(np.longdouble)))
    return np.broadcast_to(np.nan if isinstance(found, Undefined) else found, ages.shape)
