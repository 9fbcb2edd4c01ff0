"""The mean first passage times between all the states of a small chain, reducible ones too.

Method: state elimination, as in GTH. To find the times into one half of the states, the other half is eliminated, the
smaller chain is solved in the same way, and the eliminated states are substituted back. The work is cubic in the size.

Accuracy: nothing is subtracted, so each time keeps its relative accuracy. Every infinity comes from the graph.
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class _Equations:
    """For any target, the times m satisfy m[i]·Σ rates[i, k] = costs[i] + Σ rates[i, k]·m[k], over k other than i."""

    rates: np.ndarray
    linked: np.ndarray  # where a rate is not 0
    costs: np.ndarray
    strays: np.ndarray  # the states from which a run may never come to any other that is left

    def reordered(self, order: np.ndarray) -> "_Equations":
        block = np.ix_(order, order)
        return _Equations(self.rates[block], self.linked[block], self.costs[order], self.strays[order])

    def eliminate(self, state: int) -> None:
        """Remove a state from the equations of those before it. Its own row is divided by its exit rate."""
        sources = np.flatnonzero(self.linked[:state, state])
        targets = np.flatnonzero(self.linked[state, :state])
        if len(targets):
            leaving = self.rates[state, targets].sum()
            self.rates[state, targets] /= leaving
            self.costs[state] /= leaving
        else:
            self.strays[state] = True
        entering = self.rates[sources, state]
        self.rates[np.ix_(sources, targets)] += entering[:, None] * self.rates[state, targets]
        self.linked[np.ix_(sources, targets)] = True
        self.costs[sources] += entering * self.costs[state]
        self.strays[sources] |= self.strays[state]


def _solved(equations: _Equations) -> tuple[np.ndarray, np.ndarray]:
    """Return the times with a diagonal of 0, and a mask of those that are infinite."""
    size = len(equations.costs)
    times = np.zeros((size, size), dtype=equations.rates.dtype)
    is_endless = np.zeros((size, size), dtype=bool)
    if size == 1:
        return times, is_endless
    halves = np.array_split(np.arange(size), 2)
    for kept, removed in (halves, halves[::-1]):
        order = np.concatenate([kept, removed])
        reduced = equations.reordered(order)
        for state in reversed(range(len(kept), size)):
            reduced.eliminate(state)
        block = np.ix_(kept, kept)
        times[block], is_endless[block] = _solved(reduced.reordered(np.arange(len(kept))))
        for state in range(len(kept), size):
            targets = np.flatnonzero(reduced.linked[state, :state])
            onward = np.ix_(order[targets], kept)
            times[order[state], kept] = reduced.rates[state, targets] @ times[onward] + reduced.costs[state]
            is_endless[order[state], kept] = reduced.strays[state] | is_endless[onward].any(axis=0)
    return times, is_endless


def passage_times(rates: np.ndarray, linked: np.ndarray, *, in_steps: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean time from each state to each other, and a mask of the times that are infinite.

    ``rates`` holds floats or balls, and ``linked`` says which are not 0. Both have an empty diagonal. That of the
    result is the mean time from one entry to the next. With ``in_steps``, staying counts as an entry.

    >>> rates = np.array([[0, 0.5], [0.25, 0]])
    >>> passage_times(rates, rates > 0)[0].tolist()
    [[6.0, 2.0], [4.0, 6.0]]
    """
    size = len(rates)
    times, is_endless = _solved(_Equations(rates, linked, np.ones(size, rates.dtype), np.zeros(size, dtype=bool)))
    for state in range(size):
        targets = np.flatnonzero(linked[state])
        leaving = rates[state, targets]
        times[state, state] = 1 + (leaving * times[targets, state]).sum()
        is_endless[state, state] = is_endless[targets, state].any() if len(targets) else not in_steps
        if len(targets) and not in_steps:
            times[state, state] /= leaving.sum()
    return times, is_endless
