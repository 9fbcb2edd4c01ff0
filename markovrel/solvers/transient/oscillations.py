"""Detects oscillations of the transient solution, and says how many implicit steps will resolve them.

A one-way ring of stages, such as an Erlang approximation of a fixed interval, oscillates for many rounds. Implicit
steps that are longer than a round would damp that away, and their error estimate would not show it.

Method: rings are sought in the graph beforehand, by breadth-first search. A round with mean m and variance v gives the
angular frequency 2π/m and the decay rate 2π²v/m³. Oscillations of any other cause are sought in the first readings of
each run, by the matrix pencil method.

Accuracy: both searches are heuristics. They set the number of steps, and not the error that is reported.
"""

import math

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.support.compiled import kernel

_FEWEST_STAGES = 6  # a shorter ring is damped before the usual steps could miss it; empirical
_MOST_SEARCHES = 6  # searches of the graph, each without more of the slow rates; empirical
_DECAYED = 25  # an oscillation counts as gone once it has fallen by e^25, which is about 1e11


class Rings:
    """The angular frequencies and decay rates of the one-way rings in a chain."""

    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        """Slow shortcuts hide a ring from the search, so it is repeated without the rates below each decade."""
        floors = 10.0 ** np.unique(np.floor(np.log10(values[values > 0])))
        if len(floors):
            floors = floors[np.unique(np.linspace(0, len(floors) - 1, _MOST_SEARCHES).astype(int))]
        else:
            floors = np.zeros(1)
        rings = [_rings(edges.starts, edges.targets, edges.codes, values * (values >= floor)) for floor in floors]
        means, variances = map(np.concatenate, zip(*rings))
        with np.errstate(all="ignore"):
            self._frequencies = 2 * math.pi / means
            self._decays = 2 * math.pi**2 * variances / means**3

    def steps_needed(self, time: float) -> float:
        """Return the implicit steps up to ``time`` that damp no lasting oscillation beyond recognition."""
        return (float(self._frequencies[self._decays * time < _DECAYED].max(initial=0)) * time) ** 2 / 8


def steps_for_oscillations(readings: np.ndarray, scaled_time: float, noise: float) -> float:
    """Return the implicit steps that the oscillations in these readings need; 0 if none lasts ``scaled_time`` steps.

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
            lasting = modes[(modes.real > -2) & (modes.real < _DECAYED) & (modes.imag > 2 * _DECAYED)]
            needed = max(needed, float(lasting.imag.max(initial=0)) ** 2 / 8)
    return needed


@kernel()
def _rings(
    starts: np.ndarray, targets: np.ndarray, codes: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of the time round each ring that an edge closes in a breadth-first search."""
    size = len(starts) - 1
    levels = np.full(size, -1, np.int32)
    queue = np.zeros(size, np.int32)
    parents = np.full(size, -1, np.int32)
    paths = np.zeros((size, 2))  # the mean and variance of the one-way stages on the way to each state
    last_rates = np.zeros(size)
    rings = np.zeros((size, 2))
    taken = end = 0
    for root in range(size):
        if levels[root] < 0:
            levels[root] = 0
            queue[end] = root
            end = end + 1
        while taken < end:
            state = queue[taken]
            taken = taken + 1
            return_rate = 0.0
            for edge in range(starts[state], starts[state + 1]):
                if targets[edge] == parents[state]:
                    return_rate += values[codes[edge]]
            if return_rate < last_rates[state] / 2:
                paths[state, 0] += 1 / last_rates[state]
                paths[state, 1] += 1 / last_rates[state] ** 2
            for edge in range(starts[state], starts[state + 1]):
                other = targets[edge]
                rate = values[codes[edge]]
                if rate == 0:
                    continue
                if levels[other] < 0:
                    levels[other] = levels[state] + 1
                    queue[end] = other
                    end = end + 1
                    parents[other], last_rates[other] = state, rate
                    paths[other, 0], paths[other, 1] = paths[state, 0], paths[state, 1]
                elif levels[state] - levels[other] >= _FEWEST_STAGES - 1 and starts[other + 1] > starts[other]:
                    mean = paths[state, 0] - paths[other, 0] + 1 / rate
                    variance = paths[state, 1] - paths[other, 1] + 1 / rate**2
                    if mean > 0 and 0 < (_FEWEST_STAGES - 0.5) * variance < mean**2:
                        rings[state, 0], rings[state, 1] = mean, variance
    count = 0
    for state in range(size):
        if rings[state, 0] > 0:
            rings[count, 0], rings[count, 1], count = rings[state, 0], rings[state, 1], count + 1
    return rings[:count, 0], rings[:count, 1]
