"""The cumulative hazard of an ageing rate as a table, from which the runs draw its moves by inverse transform sampling.

The grid of ages holds every jump and peak of the rate, and its steep cells are halved. Each cell is integrated by
four-point Gauss-Legendre quadrature, and the runs interpolate linearly within it.
"""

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
# A cell is halved while the change of the rate in it, times its width, is more than this share of the integral up to
# the next reading. That product estimates the error of interpolation in the cell. The share is empirical.
_MOST_SLANT = 1e-4
_MOST_HALVINGS = 60  # a double has 53 bits, so more would split nothing
_LARGEST_AREA = 1e200  # a cell's integral is cut off here, so that sums stay finite


_ON_ARRAYS: dict[str, Any] = {
    **FLOATS,
    "if": np.where,
    "not": np.logical_not,
    **{
        op: lambda *args, ufunc=ufunc: reduce(ufunc, args)
        for op, ufunc in {"min": np.minimum, "max": np.maximum, "and": np.logical_and, "or": np.logical_or}.items()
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
    """A table of two rows: the ages up to the last reading, and the integral of the rate up to each."""
    horizon = readings[-1]
    ages = [np.zeros(1)]
    cell_integrals = [np.zeros(1)]
    base_grid = horizon * np.concatenate([np.geomspace(1e-200, 1e-9, 700), np.geomspace(1e-9, 1, _CELLS)])
    base_grid = np.concatenate([base_grid, readings, np.multiply(readings, 1 - NARROW)])
    for (phase, begins), ends in zip(regimes, [*(begins for _, begins in regimes[1:]), math.inf]):
        low = float(begins)
        high = min(float(ends), horizon)
        if low >= high:
            continue
        cuts = np.array(AgeProfile(valuation, (rate,), phase).cuts(low, high))
        between = np.linspace(cuts[:-1], cuts[1:], max(16, _CELLS // len(cuts)))
        grid = np.unique(np.concatenate([between.ravel(), base_grid[(low < base_grid) & (base_grid < high)]]))
        grid, areas = _refined(valuation, rate, phase, grid, readings, span)
        ages.append(grid[1:])
        cell_integrals.append(areas)
    return np.array(
        [np.concatenate([*ages, [horizon * 2 + 1]]), np.cumsum(np.concatenate([*cell_integrals, [0]]))], float
    )


def _refined(
    valuation: Valuation,
    rate: Expr,
    phase: Phase | None,
    grid: np.ndarray,
    readings: Sequence[float],
    span: Span | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The grid with its steep cells halved, and the integral over each cell.

    A peak lies on the grid, so the ends of a cell show its flank even where all the inner points miss it.
    """
    nodes, weights = np.polynomial.legendre.leggauss(4)
    shares = np.concatenate([[1e-12], (nodes + 1) / 2, [1 - 1e-12]])
    for halvings in range(_MOST_HALVINGS + 1):
        widths = np.diff(grid)
        points = grid[:-1, None] + widths[:, None] * shares
        rates = _rates(valuation, rate, phase, points)
        inner_rates = rates[:, 1:-1]
        if not (inner_rates >= 0).all():
            age = points[:, 1:-1][~(inner_rates >= 0)][0]
            raise InputError(f"this rate is negative or has no value at t = {age:g}", span)
        areas = np.minimum(inner_rates @ weights * widths / 2, _LARGEST_AREA)
        next_readings = np.asarray(readings)[np.searchsorted(readings, grid[1:])]
        last_cells = np.searchsorted(grid[1:], next_readings, side="right") - 1
        with np.errstate(all="ignore"):
            slants = np.minimum(np.abs(rates[:, -1] - rates[:, 0]) * widths, _LARGEST_AREA)
        can_be_halved = (areas < _LARGEST_AREA) & (widths > 1e-14 * grid[1:])
        is_steep = can_be_halved & (slants > _MOST_SLANT * np.cumsum(areas)[last_cells])
        if halvings == _MOST_HALVINGS or not is_steep.any():
            break
        grid = np.union1d(grid, (grid[:-1] + widths / 2)[is_steep])
    return grid, areas


def _rates(valuation: Valuation, rate: Expr, phase: Phase | None, ages: np.ndarray) -> np.ndarray:
    """The rate at each of the ages, or NaN where it has no value."""
    program = Program([rate], lambda expr: bool(expr.uses & TIME))
    constant_parts = tuple(expr for expr in program.nodes if not expr.uses & TIME)
    constants = dict(zip(constant_parts, valuation.floats(constant_parts, phase).astype(np.longdouble)))
    with np.errstate(all="ignore"):
        [rates] = program.run(_ON_ARRAYS, lambda leaf: constants.get(leaf, ages.astype(np.longdouble)))
    return np.broadcast_to(np.nan if isinstance(rates, Undefined) else rates, ages.shape)
