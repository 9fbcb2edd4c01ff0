"""Parallel projections onto the page of a lattice of three or four counts, so that like moves are parallel arrows."""

import itertools
from collections.abc import Iterator

import numpy as np

_CELLS = ((1.5, 2), (2, 2), (2, 3), (2.5, 3))  # the width and the height of a front cell, in grid units
_STEPS = np.arange(-2, 2.1, 0.5)  # the components that a receding axis may have
_TRIPOD = np.array([(1.2, 0), (-0.6, 1.4), (-0.6, -1.4)])  # three axes at equal angles


def projections(counts: np.ndarray) -> np.ndarray:
    """Return a stack of placements for the states whose ``counts`` are given, one row for each state."""
    return np.array([counts @ axes for axes in _axes(counts.shape[1])])


def _axes(dimensions: int) -> Iterator[np.ndarray]:
    """Yield the step on the page for each count. One count runs rightward, one downward, and the others recede."""
    if dimensions == 3:
        yield _TRIPOD
        for (width, height), receding in itertools.product(_CELLS, itertools.product(_STEPS, _STEPS)):
            yield np.array([(width, 0), (0, -height), receding])
    else:
        for slopes in itertools.permutations((1.5, 0.5, -0.5, -2.5)):
            yield np.column_stack([np.full(4, 1.5), slopes])
        for across, up in itertools.product(_STEPS[_STEPS > 0], _STEPS[_STEPS > 0]):
            yield np.array([(3, 0), (0, -3), (across, -up), (-up / 2, -across)])
