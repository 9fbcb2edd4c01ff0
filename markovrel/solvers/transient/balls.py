"""Proven enclosures of a chain's transition matrix and of what it earns.

Method: the exponential of the generator, with extra columns for the integrals (Van Loan, IEEE Trans. Autom.
Control 23(3), 1978), in python-flint's ball arithmetic.

Accuracy: each result is a ball that holds the exact value. The caller raises the precision until it is narrow.
"""

from typing import Any

import flint
import numpy as np

from markovrel.expressions.arithmetic import ball
from markovrel.expressions.expr import Number


def to_matrix(entries: np.ndarray) -> Any:
    return flint.arb_mat(*entries.shape, entries.ravel().tolist())


def to_array(matrix: Any) -> np.ndarray:
    return np.array(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def augmented(square: np.ndarray, gains: np.ndarray, corner: int) -> Any:
    """Return the block matrix [[square, gains], [0, corner·I]], whose extra columns accumulate the rewards."""
    size, count = gains.shape
    entries = np.zeros((size + count, size + count), dtype=object)
    entries[:size, :size] = square
    entries[:size, size:] = gains
    entries[size:, size:] = np.eye(count, dtype=int).astype(object) * corner
    return to_matrix(entries)


def flow_operator(rates: np.ndarray, gains: np.ndarray, time: Number) -> Any:
    """Return exp(tQ), with the rewards that each starting state accumulates in extra columns."""
    generator = rates.copy()
    generator[np.diag_indices_from(rates)] = -rates.sum(axis=1)
    return (augmented(generator, gains, 0) * ball(time)).exp()
