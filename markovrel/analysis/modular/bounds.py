"""Values side by side with their upper bounds. Sums of products then carry their own errors."""

import numpy as np

from markovrel.solvers.estimate import Estimate, Wide

_ROUNDING = 4 * float(np.finfo(Wide).eps)


class Inseparable(Exception):
    """This question needs one chain. The message says why."""


def with_bounds(found: Estimate) -> np.ndarray:
    """Along the last axis, all the values and then all the bounds. Balls need none."""
    if found.error is None:
        return found.value
    return np.concatenate([found.value, found.value + found.error], axis=-1)


def from_bounds(table: np.ndarray, steps: int) -> Estimate:
    """``steps`` counts the roundings on a path."""
    if table.dtype == object:
        return Estimate(table, None)
    values, bounds = np.split(table, 2, axis=-1)
    return Estimate(values, np.maximum(bounds - values, 0) + bounds * _ROUNDING * (steps + 4))
