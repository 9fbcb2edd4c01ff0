"""Values side by side with their upper bounds. Sums of products then carry their own errors."""

from collections.abc import Iterable

import numpy as np

from markovrel.model.questions.answer import Provenance
from markovrel.model.questions.estimate import Estimate, Wide
from markovrel.support.diagnostics import Declined, Obstacle

_ROUNDING = 4 * float(np.finfo(Wide).eps)


def inseparable(what: str) -> Declined:
    """How the modules decline a question that needs their joint chain."""
    return Declined(f"the modules cannot be solved apart for {what}", obstacle=Obstacle.COUPLING)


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


def of_modules(provenances: Iterable[Provenance]) -> Provenance:
    """The provenance of a value that a decision diagram made from those of the modules."""
    return Provenance.joined(provenances, " + ", "modules: ")
