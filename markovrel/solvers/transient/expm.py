"""The transient distribution by SciPy's ``expm``, for comparison only.

It is accurate beside the largest entry, and not beside each small one, so its error is measured against squaring.
"""

import numpy as np

from markovrel.model.questions.answer import Method
from markovrel.model.questions.estimate import Estimate, Wide
from markovrel.solvers.task import SolverResult, observe
from markovrel.solvers.transient import squaring


def expm_transient(
    rates: np.ndarray, start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool
) -> SolverResult:
    """Return the values and integrals by ``expm``, with their distance from those of squaring as the error."""
    from scipy.linalg import expm

    size = len(start)
    gains = weights if integrate and weights is not None else np.zeros((len(start), 0))
    generator = np.zeros((size + gains.shape[1],) * 2)
    generator[:size] = np.hstack([rates - np.diag(rates.sum(axis=1)), gains])
    with np.errstate(all="ignore"):
        rows = np.nan_to_num([start @ expm(generator * time)[:size] for time in times])
    reference = squaring.transient(rates, start, times, weights, integrate)

    def measured(value: np.ndarray, known: Estimate) -> Estimate:
        return Estimate(value.astype(Wide), np.abs(value - known.value) + known.error)

    integral = reference.integral and measured(rows[:, size:], reference.integral)
    return SolverResult(Method.EXPM, measured(observe(rows[:, :size], weights), reference.point), integral)
