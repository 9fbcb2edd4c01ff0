"""The steady state of a small chain, by GTH elimination. ``stationary_gth`` gives the method and its accuracy."""

import numpy as np

from markovrel.expressions.arithmetic import ball, precision
from markovrel.model.chains.chain import Edges
from markovrel.model.questions.estimate import EPS, Wide


def stationary_gth(rates: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """Return the long-run distribution of an irreducible chain, up to a factor.

    ``rates[..., i, j]`` is the rate from i to j, as floats, balls or symbols; the diagonal is ignored.
    ``linked`` says which entries are not zero. Both are overwritten.

    Method: state elimination (Grassmann, Taksar and Heyman, Oper. Res. 33(5), 1985). A pivot is the
    sum of the rates that leave a state, so every entry keeps its relative accuracy, whatever the stiffness.

    >>> rates = np.array([[0, 1e-20], [1, 0]])
    >>> float(stationary_gth(rates, rates > 0)[1])
    1e-20
    """
    size = rates.shape[-1]
    for k in range(size - 1, 0, -1):
        rows = np.flatnonzero(linked[:k, k])
        columns = np.flatnonzero(linked[k, :k])
        leaving = rates[..., k, columns]
        rates[..., rows, k] /= leaving.sum(axis=-1, keepdims=True)
        if rates.dtype != object and 8 * len(rows) * len(columns) > k * k:
            rates[..., :k, :k] += rates[..., :k, k, None] * rates[..., k, None, :k]
            linked[rows, :k] |= linked[k, :k]
        else:
            rates[..., rows[:, None], columns] += rates[..., rows, k, None] * leaving[..., None, :]
            linked[rows[:, None], columns] = True
    weights = np.ones(rates.shape[:-1], dtype=rates.dtype)
    for k in range(1, size):
        rows = np.flatnonzero(linked[:k, k])
        weights[..., k] = (weights[..., rows] * rates[..., rows, k]).sum(axis=-1)
    return weights


def elimination_rounding(size: int) -> float:
    """Return the relative error that is allowed for the elimination of so many states."""
    return (4 * size + 16) * EPS


def steady_state_gth(edges: Edges, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the steady state and its relative error.

    On overflow or underflow it retries in wide floats, then balls.
    """
    rates = edges.dense(values)
    linked = edges.dense(np.ones(len(values))) > 0
    if rates.dtype == object:
        weights = stationary_gth(rates, linked)
        return weights / weights.sum(), 0.0
    for kind in (np.float64, Wide):
        try:
            with np.errstate(all="raise"):
                weights = stationary_gth(rates.astype(kind), linked.copy()).astype(Wide)
                return weights / weights.sum(), elimination_rounding(edges.size)
        except FloatingPointError:
            continue
    with precision(128):
        balls = np.zeros(rates.shape, dtype=object)
        balls[linked] = [ball(n) / d for n, d in (rate.as_integer_ratio() for rate in rates[linked])]
        weights = stationary_gth(balls, linked)
        parts = [share.mid().man_exp() for share in weights / weights.sum()]
    with np.errstate(under="ignore"):
        wide = [np.ldexp(Wide(float(int(digits))), max(int(power), -(10**6))) for digits, power in parts]
    return np.array(wide), elimination_rounding(edges.size)
