"""The distribution of a total of rewards on states, by uniformization.

Method: Sericola's recursion. Given n steps of the uniformized chain, the tail between two neighbouring reward rates is
a polynomial in Bernstein form. Its coefficients are convex combinations of those for n - 1 steps, and depend on
neither the time nor the amount. The work grows with the square of the steps, so this is for chains that are not stiff.

Accuracy: nothing is subtracted, so both the tail and its complement keep their relative accuracy, at jumps too.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.special import gammaln, pdtrc, xlogy

from markovrel.model.questions.estimate import EPS, Estimate
from markovrel.support import progress
from markovrel.support.compiled import kernel

_MOST_WORK = 2e9  # multiplications: a few seconds
_MOST_COEFFICIENTS = 2e7


@kernel()
def _sweep(stepped: np.ndarray, levels: np.ndarray, level_of: np.ndarray, coefficients: np.ndarray) -> None:
    """Fill the coefficients for n steps, from those for n - 1 after one step of the chain.

    Both are indexed by state, side (the tail, then its complement), interval between levels, and power.
    """
    last = coefficients.shape[3] - 1
    for state in range(len(level_of)):
        reward = levels[level_of[state]]
        for side in range(2):
            value = 1.0 - side
            for interval in range(level_of[state]):
                low, high = levels[interval], levels[interval + 1]
                kept, fresh = (reward - high) / (reward - low), (high - low) / (reward - low)
                coefficients[state, side, interval, 0] = value
                for power in range(last):
                    value = kept * value + fresh * stepped[state, side, interval, power]
                    coefficients[state, side, interval, power + 1] = value
            value = 1.0 * side
            for interval in range(len(levels) - 2, level_of[state] - 1, -1):
                low, high = levels[interval], levels[interval + 1]
                kept, fresh = (low - reward) / (high - reward), (high - low) / (high - reward)
                coefficients[state, side, interval, last] = value
                for power in range(last - 1, -1, -1):
                    value = kept * value + fresh * stepped[state, side, interval, power]
                    coefficients[state, side, interval, power] = value


class Occupation:
    """Keeps the coefficients, so that further times and amounts cost little."""

    def __init__(self, rates: Any, start: np.ndarray, levels: np.ndarray, level_of: np.ndarray) -> None:
        exits = rates.sum(axis=1)
        self._rate = 1.02 * exits.max() or 1.0  # the margin keeps the digits of the diagonal
        self._step = csr_array(rates / self._rate + diags_array(1 - exits / self._rate))
        self._start = start
        self._levels = levels
        self._level_of = level_of
        self._by_state = np.zeros((len(start), 2, len(levels) - 1, 0))
        self._from_start: list[np.ndarray] = []

    def _steps(self, time: float) -> int:
        """Return a number of steps beyond which the Poisson weights sum to less than 1e-45."""
        mean = self._rate * time
        return math.ceil(mean + 15 * math.sqrt(mean) + 45)

    def is_affordable(self, time: float) -> bool:
        per_state = float(self._steps(time)) ** 2 * (len(self._levels) - 1)
        return per_state <= _MOST_COEFFICIENTS and per_state * (self._step.nnz + 4 * len(self._start)) <= _MOST_WORK

    def tails(self, time: float, amount: float) -> tuple[Estimate, Estimate]:
        """Return the chance that the total is above an amount within its range, and the chance that it is not."""
        steps = self._steps(time)
        while len(self._from_start) <= steps:
            progress.report("uniformization", len(self._from_start), steps)
            shape = self._by_state.shape
            stepped = (self._step @ self._by_state.reshape(shape[0], -1)).reshape(shape)
            self._by_state = np.empty((*shape[:3], shape[3] + 1))
            _sweep(stepped, self._levels, self._level_of, self._by_state)
            self._from_start.append(np.tensordot(self._start, self._by_state, 1))
        ends = self._levels * time
        interval = int(np.searchsorted(ends, amount, side="right")) - 1
        low, high = ends[interval : interval + 2]
        mean = self._rate * time
        below, above = (_poisson(mean * part / (high - low), steps) for part in (amount - low, high - amount))
        sides = sum(
            coefficients[:, interval] @ (below[: count + 1] * above[count::-1])
            for count, coefficients in enumerate(self._from_start[: steps + 1])
        )
        nearest = min(part for part in (amount - low, high - amount) if part > 0)
        rounding = EPS * (8 * steps * math.log(steps) + 20 * abs(amount) / nearest)
        tail, rest = (Estimate(side, side * rounding + pdtrc(steps, mean) + 1e-300) for side in np.asarray(sides))
        return tail, rest


def _poisson(mean: float, last: int) -> np.ndarray:
    counts = np.arange(last + 1)
    return np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
