"""Swings of the values, such as a one-way ring of stages makes for many rounds.

Implicit steps that are longer than a round would smooth a swing away, and leave no trace in their last readings.
So rings are looked for in the graph beforehand, and swings of any cause in the first readings of each run.
"""

import math

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.support.compiled import kernel

_FEWEST_STAGES = 6  # with fewer, a swing dies before the usual steps could miss it
_MOST_SEARCHES = 6
_DEAD = 25  # times that a swing has fallen by e


class Clocks:
    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        """Slow shortcuts hide a ring from the search, so it is repeated without the rates below each decade."""
        floors = 10.0 ** np.unique(np.floor(np.log10(values[values > 0])))
        floors = (
            floors[np.unique(np.linspace(0, len(floors) - 1, _MOST_SEARCHES).astype(int))] if len(floors) else [0.0]
        )
        found = [_rings(edges.starts, edges.targets, edges.codes, values * (values >= floor)) for floor in floors]
        means, variances = map(np.concatenate, zip(*found))
        with np.errstate(all="ignore"):
            self._speeds, self._decays = 2 * math.pi / means, 2 * math.pi**2 * variances / means**3

    def steps_needed(self, time: float) -> float:
        """The implicit steps up to ``time`` that leave enough of every swing to be seen."""
        return (float(self._speeds[self._decays * time < _DEAD].max(initial=0)) * time) ** 2 / 8


def steps_for_swings(readings: np.ndarray, scaled_time: float, noise: float) -> float:
    """The implicit steps that the swings in the first readings need; 0 if none lasts for ``scaled_time`` steps.

    A step multiplies the mode λ by 1/(1 − λh). The matrix pencil method (Hua and Sarkar, 1990) finds these factors.
    """
    needed = 0.0
    for column in readings.T:
        changes = np.diff(column) / (column.max() or 1)
        hankel = np.lib.stride_tricks.sliding_window_view(changes, len(changes) // 2)
        _, sizes, rows = np.linalg.svd(hankel, full_matrices=False)
        rows = rows[: min(np.count_nonzero(sizes > 1e3 * noise), len(sizes) - 2)].T
        if rows.size:
            factors = np.linalg.eigvals(np.linalg.lstsq(rows[:-1], rows[1:], rcond=None)[0])
            modes = (1 / factors[np.abs(factors) > 0.02] - 1) * scaled_time
            lasting = modes[(modes.real > -2) & (modes.real < _DEAD) & (modes.imag > 2 * _DEAD)]
            needed = max(needed, float(lasting.imag.max(initial=0)) ** 2 / 8)
    return needed


@kernel()
def _rings(
    starts: np.ndarray, targets: np.ndarray, codes: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a round, for each edge that leads many levels back in a breadth-first search."""
    size = len(starts) - 1
    levels, queue, parents = np.full(size, -1, np.int32), np.zeros(size, np.int32), np.full(size, -1, np.int32)
    paths = np.zeros((size, 2))  # the mean and variance of the one-way stages on the way to each state
    last_rates, found = np.zeros(size), np.zeros((size, 2))
    taken = end = 0
    for root in range(size):
        if levels[root] < 0:
            levels[root], queue[end], end = 0, root, end + 1
        while taken < end:
            state, taken = queue[taken], taken + 1
            back = 0.0
            for edge in range(starts[state], starts[state + 1]):
                if targets[edge] == parents[state]:
                    back += values[codes[edge]]
            if back < last_rates[state] / 2:
                paths[state, 0] += 1 / last_rates[state]
                paths[state, 1] += 1 / last_rates[state] ** 2
            for edge in range(starts[state], starts[state + 1]):
                other, rate = targets[edge], values[codes[edge]]
                if rate == 0:
                    continue
                if levels[other] < 0:
                    levels[other], queue[end], end = levels[state] + 1, other, end + 1
                    parents[other], last_rates[other] = state, rate
                    paths[other, 0], paths[other, 1] = paths[state, 0], paths[state, 1]
                elif levels[state] - levels[other] >= _FEWEST_STAGES - 1 and starts[other + 1] > starts[other]:
                    mean = paths[state, 0] - paths[other, 0] + 1 / rate
                    variance = paths[state, 1] - paths[other, 1] + 1 / rate**2
                    if mean > 0 and 0 < (_FEWEST_STAGES - 0.5) * variance < mean**2:
                        found[state, 0], found[state, 1] = mean, variance
    count = 0
    for state in range(size):
        if found[state, 0] > 0:
            found[count, 0], found[count, 1], count = found[state, 0], found[state, 1], count + 1
    return found[:count, 0], found[:count, 1]
