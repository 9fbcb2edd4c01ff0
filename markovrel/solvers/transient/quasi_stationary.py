"""Late values of a large chain that mixes quickly, from the first few thousand steps of uniformization.

Method: once the chain is in its quasi-stationary distribution, its later values form a geometric series.

Accuracy: steps that merely look settled prove nothing. But if over some steps every state's mass changes by
nearly the same factor, then it does so over every later stretch as long, since the matrix is not negative
(the bounds of Collatz and Wielandt). The spread of those factors, times the stretches left, bounds the error.
"""

import math
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import precision
from markovrel.model.answer import Method
from markovrel.model.chain import Edges, add_up
from markovrel.solvers.estimate import EPS, Wide, stack, with_error
from markovrel.solvers.inflow import exit_rates
from markovrel.solvers.task import SolverResult, peaks
from markovrel.solvers.transient.uniformization import Uniformization

_FEWEST_JUMPS = 10_000
_MOST_STEPS, _MOST_WORK = 16_384, 1e11
_NEGLIGIBLE = 1e-280


def _later(jumps: float, taken: int, loss: float) -> tuple[float, ...]:
    """Over the steps that follow the first ``taken``, with the share ``loss`` absorbed in each.

    The mean of: the mass left, the steps that it lives, the steps, and the sum of its lives so far.
    """
    from flint import arb

    with precision(2200):
        rest, loss_ = arb(jumps) - taken, arb(max(loss, 1e-320))
        left = (-loss_ * jumps - taken * (-loss_).log1p()).exp()
        lived = (1 - left) / loss_
        return tuple(float(part) for part in (left, lived, rest, (rest - lived) / loss_))


def quasi_stationary_transient(
    edges: Edges,
    values: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    integrate: bool,
    rtol: float,
) -> SolverResult | None:
    """None if the times are early, or the shape of the distribution does not settle soon."""
    exits = exit_rates(edges, values)
    most = min(exits.max() * times.max() / 8, _MOST_STEPS, _MOST_WORK / (len(edges) + 3 * edges.size))
    if not _FEWEST_JUMPS < exits.max() * times.max() < 0.1 / EPS:
        return None
    chain, by_column, is_live = Uniformization(edges, values), np.ascontiguousarray(weights.T), exits > 0
    run, total, taken, drift = chain.begin(start), np.zeros(weights.shape[1], dtype=Wide), 0, math.inf
    jumps = chain.rate * times
    while drift * jumps[-1] > max(rtol / 10, EPS * jumps[-1] / 4):
        stride, before = max(128, taken // 2), chain.distribution(run)[is_live]
        if taken + stride > most:
            return None
        total, taken = total + chain.steps(run, by_column, stride, most).sum(axis=0), taken + stride
        after = chain.distribution(run)[is_live]
        matters = np.maximum(before, after) > _NEGLIGIBLE
        if not matters.any():
            return None
        drift = float(np.ptp(np.log(np.maximum(after[matters], 1e-305) / np.maximum(before[matters], 1e-305)))) / stride

    now, ending = chain.distribution(run), edges.where(~is_live[edges.targets])
    absorbed = add_up(edges.size, ending.targets, ending.spread(now) * values[ending.codes]) / chain.rate
    live, resting, arriving = ((part @ weights).astype(Wide) for part in (now * is_live, now * ~is_live, absorbed))
    is_late = jumps - 40 * np.sqrt(jumps) > taken
    if not is_late.any():
        return None
    loss = float(absorbed.sum() / now[is_live].sum())
    left, lived, rest, summed = np.array([_later(count, taken, loss) for count in jumps[is_late]]).T[:, :, None]
    # A drift of less than half a rounding in each step would not have shown.
    relative: Any = (chain.rounding(taken) + (drift + EPS / 2) * jumps[is_late, None]) * (
        1 + np.minimum(loss * rest, 800)
    )
    floor = _NEGLIGIBLE * edges.size * peaks(weights)
    point = with_error(live * left + resting + arriving * lived, relative, floor)
    integral = with_error(
        (total + live * lived + resting * rest + arriving * summed) / chain.rate, relative, floor * times[is_late, None]
    )
    if not is_late.all():
        early = chain.transient(start, times[~is_late], weights, integrate, rtol)
        point, integral = stack([early.point, point]), stack([*filter(None, [early.integral]), integral])
    return SolverResult(Method.UNIFORMIZATION, point, integral)
