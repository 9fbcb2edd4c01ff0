"""The transition probabilities of a small chain over many lengths of time."""

from collections.abc import Sequence

import numpy as np

from markovrel.solvers.transient.squaring import SCALE, exponential


def transition_matrices(
    size: int, edges: Sequence[tuple[int, int]], rates: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return exp(Qt) for each positive time, in long doubles, which hold the smallest entries too.

    Each edge is a distinct pair of a source and a target. Rates may be complex, for derivatives by the complex step.
    """
    matrices = np.zeros((len(times), size, size), dtype=complex if np.iscomplexobj(rates) else float)
    sources, targets = zip(*edges)
    matrices[:, sources, targets] = rates
    scaled = exponential(matrices, times)[0]
    return scaled.astype(np.result_type(scaled, np.longdouble)) / SCALE
