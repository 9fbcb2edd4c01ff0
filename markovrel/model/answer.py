"""Answer: the values of one measure, with their errors and the method that gave them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markovrel.model.query import Query, Time


@dataclass(frozen=True)
class Options:
    rtol: float | None = None  # None: the default for the chain
    method: str = "auto"
    certify: bool = False


@dataclass(frozen=True, eq=False)
class Answer:
    """Arrays have one entry for each time. NaN marks an entry that does not apply."""

    query: Query
    times: Sequence[Time] | None
    values: np.ndarray
    errors: np.ndarray  # absolute, on the safe side; 0 only for an exact value
    reached: np.ndarray
    methods: Sequence[str]
    rtol: float
    log10: np.ndarray  # of the magnitude, where it is beyond the range of a double
    log10_errors: np.ndarray
    complements: np.ndarray  # one minus the value, computed directly
    complement_errors: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    @property
    def too_small(self) -> np.ndarray:
        """Where the value is not 0, but smaller than a double can hold."""
        return (np.abs(self.values) < np.finfo(float).tiny) & (self.errors > 0) & (self.errors < 1e-280)
