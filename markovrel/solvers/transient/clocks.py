"""Clocks: one-way rings of stages, such as an Erlang interval between tests.

A clock makes the values swing for many rounds. Implicit steps that are longer than a round would smooth that away,
and leave no trace for their estimate of the error. So the rings are looked for in the graph.
"""

import math

import numpy as np

from markovrel.model.chain import Edges
from markovrel.support.compiled import kernel

_FEWEST_STAGES = 6  # with fewer, a swing dies before the usual steps could miss it
_DEAD = 25  # times that a swing has fallen by e


class Clocks:
    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        means, variances = _rings(edges.starts, edges.targets, edges.codes, values)
        with np.errstate(all="ignore"):
            self._speeds, self._decays = 2 * math.pi / means, 2 * math.pi**2 * variances / means**3

    def steps_needed(self, time: float) -> float:
        """The implicit steps up to ``time`` that leave enough of every swing to be seen."""
        return (float(self._speeds[self._decays * time < _DEAD].max(initial=0)) * time) ** 2 / 8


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
