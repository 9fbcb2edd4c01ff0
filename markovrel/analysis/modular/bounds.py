"""Error bounds that pass through a decision diagram.

A diagram computes sums of products of nonnegative numbers, which rise with each input. So it is evaluated on the values
and on their upper bounds side by side, and the difference of the two results bounds the error.
"""

from collections.abc import Iterable

import numpy as np

from markovrel.model.questions.answer import Provenance
from markovrel.model.questions.estimate import Estimate, Wide
from markovrel.support.diagnostics import Declined, Obstacle

_ROUNDING = 4 * float(np.finfo(Wide).eps)  # the relative error allowed for each step of an evaluation


def inseparable(what: str) -> Declined:
    """The exception by which the modules decline a question that needs their joint chain."""
    return Declined(f"the modules cannot be solved apart for {what}", obstacle=Obstacle.COUPLING)


def with_bounds(estimate: Estimate) -> np.ndarray:
    """The values followed by their upper bounds, along the last axis. Balls are returned as they are."""
    if estimate.error is None:
        return estimate.value
    return np.concatenate([estimate.value, estimate.value + estimate.error], axis=-1)


def from_bounds(table: np.ndarray, steps: int) -> Estimate:
    """The inverse of ``with_bounds``, with the error of ``steps`` further roundings added."""
    if table.dtype == object:
        return Estimate(table, None)
    values, bounds = np.split(table, 2, axis=-1)
    return Estimate(values, np.maximum(bounds - values, 0) + bounds * _ROUNDING * (steps + 4))


def of_modules(provenances: Iterable[Provenance]) -> Provenance:
    """The provenance of a value that a decision diagram made from those of the modules."""
    return Provenance.joined(provenances, " + ", "modules: ")
