"""What the cached states show of the model's graph: where runs can end, and how much each state matters."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.cache import MoveCache
from markovrel.model.chains.connectivity import components
from markovrel.model.laws import Z95

_NEGLIGIBLE = 1e-3  # of all that is scored


def mean_delays(laws: np.ndarray) -> np.ndarray:
    """0 for what is no delay."""
    from scipy.special import gamma

    law, a, b, high = laws.T
    with np.errstate(all="ignore"):
        means = [
            a,
            (a + b) / 2,
            (a + b + high) / 3,
            b * gamma(1 + 1 / a),
            a * b,
            a * np.exp((np.log(b) / Z95) ** 2 / 2),
        ]
    return np.select([law == code for code in range(c.FIXED_TIME, c.AGEING)], means)


class CachedGraph:
    def __init__(self, cache: MoveCache) -> None:
        self._cache, self.size, self.is_whole = cache, len(cache.states), cache.is_whole
        counts, moves = np.diff(cache.starts), cache.moves
        self._sources, self._groups = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        self._targets, self._codes = cache.edges[:, c.TARGET], cache.edges[:, c.CODE]
        self._laws = moves.laws.reshape(len(moves.values), -1, 4)[self._codes]
        self._values, self._amounts = moves.values[self._codes].transpose(2, 0, 1)
        own = cache.states[self._sources]
        self._is_taken = (own[:, :, c.VANISHES] > 0) == (self._groups == c.INSTANT)[:, None]
        self._is_taken &= (own[:, :, c.STOPS] == 0) & ((self._values > 0) | (self._laws[:, :, 0] != c.OFF))
        self._rests = ~cache.states[:, :, c.VANISHES].all(axis=1)

    @property
    def first_rest(self) -> int:
        return int(self._rests.argmax())

    def _matrix(self, chosen: np.ndarray, values: Any = 1.0) -> Any:
        data = np.broadcast_to(values, chosen.shape)[chosen]
        return sparse.csr_array((data, (self._sources[chosen], self._targets[chosen])), (self.size, self.size))

    @property
    def is_faithful(self) -> bool:
        """Whether every path can be taken. Of two bounded clocks or schedules, one may always win."""
        laws, system = self._laws[:, -1, 0], self._cache.moves.system
        bounded = np.bincount(self._sources[(laws > c.OFF) & (laws <= c.TRIANGULAR)], minlength=1).max()
        return self.is_whole and not system.ages and bounded + bool(system.events) < 2

    @property
    def may_oscillate(self) -> bool:
        """Whether fixed delays alone can lead round in a circle."""
        is_fixed = self._laws[:, -1, 0] == c.FIXED_TIME
        chosen = self._is_taken[:, -1] & (self._targets >= 0) & (is_fixed | (self._groups == c.INSTANT))
        labels = components(self._matrix(chosen))[0]
        return bool((labels[self._sources[chosen & is_fixed]] == labels[self._targets[chosen & is_fixed]]).any())

    @property
    def is_silent(self) -> bool:
        """Whether no run can ever score."""
        states = self._cache.states
        crosses = (
            states[:, :, c.LEAVES :: 2].any(axis=(0, 1)) & states[:, :, c.LEAVES + 1 :: 2].any(axis=(0, 1))
        ).any()
        scores = (states[:, :, c.STOPS] == c.GOAL).any() or states[:, :, c.RATE].any() or self._amounts.any()
        return self.is_whole and not (scores or crosses)

    @cached_property
    def ends(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """In the last regime: the states in which nothing observed can change, and the other closed classes."""
        taken, states = self._is_taken[:, -1], self._cache.states[:, -1]
        labels, is_closed = components(self._matrix(taken & (self._targets >= 0)))
        is_closed[labels[self._sources[taken & (self._targets < 0)]]] = False
        is_closed[labels[states[:, c.STOPS] > 0]] = False
        impulses = np.isin(np.arange(self.size), self._sources[taken & (self._amounts[:, -1] != 0)])
        traps, classes = np.zeros(self.size, dtype=bool), []
        for label in np.flatnonzero(is_closed):
            members = np.flatnonzero(labels == label)
            rests = states[members[states[members, c.VANISHES] == 0]]
            crosses = len(rests) > 1 and (rests[:, c.LEAVES :: 2].any(0) & rests[:, c.LEAVES + 1 :: 2].any(0)).any()
            if crosses or impulses[members].any() or not len(rests) or np.ptp(rests[:, c.RATE]):
                classes.append(members)
            else:
                traps[members] = states[members, c.VANISHES] == 0
        return traps, classes

    def _mean_rates(self, regime: int, periods: np.ndarray, horizon: float) -> np.ndarray:
        """The edges' rates in a Markov chain that stands in for the model. They only steer the trials."""
        laws, taken, tables = self._laws[:, regime], self._is_taken[:, regime], self._cache.moves.tables
        rates = self._values[:, regime] / np.concatenate([np.ones(c.INSTANT + 1), periods])[self._groups]
        ages = laws[:, 0] == c.AGEING
        rates[ages] = tables[1, laws[ages, 2].astype(int) - 1] / horizon
        others = np.bincount(self._sources, rates * taken, self.size)[self._sources]
        means, is_first = mean_delays(laws), self._sources == self.first_rest
        clocks = self._cache.edges[:, c.ITS_CLOCK]
        races = (laws[:, 0] <= c.TRIANGULAR) & ~np.isin(clocks, clocks[is_first & (means > 0)])
        with np.errstate(all="ignore"):
            lead = np.where(races, np.clip(others * means, 1e-9, 600), 1e-9)
            early = np.where(laws[:, 0] == c.WEIBULL, np.minimum(1, horizon / means) ** (laws[:, 1] - 1), 1)
            rates = np.where(means > 0, early * lead / np.expm1(lead) / means, rates) * taken
            return np.where(self._groups == c.INSTANT, np.nan_to_num(rates / others) * 1e6 * rates.max(), rates)

    def rank(self, home: int, shares: np.ndarray, periods: np.ndarray, horizon: float, cycle: float) -> None:
        """Rank the states by the doublings of what a run goes on to score before it is back at ``home``.

        ``shares`` are those of the regimes in the time. A ``cycle`` of the periodic events also ends a stay at home.
        """
        states, known = self._cache.states, self._targets >= 0
        rates = sum(share * self._mean_rates(regime, periods, horizon) for regime, share in enumerate(shares))
        leaves = np.abs(states[:, :, c.LEAVES :: 2]).max(axis=1)
        leaves[~self._rests] = leaves.max(axis=0, initial=0)
        arrives = states[:, :, c.LEAVES + 1 :: 2].max(axis=1)
        amounts = np.abs(self._amounts).max(axis=1) + (leaves[self._sources] * arrives[self._targets]).sum(axis=1)
        stops, is_endless = states[:, :, c.STOPS], horizon == math.inf
        is_end = stops[:, -1] > 0 if is_endless else stops.all(axis=1)
        rates = rates * ~is_end[self._sources]
        total = np.bincount(self._sources, rates, self.size) * (1 + 1e-12) + 1 / horizon
        total[home] += 1 / cycle if cycle and is_endless else 0
        total[total == 0] = 1
        scores = np.column_stack(
            [
                np.bincount(self._sources, rates * amounts, self.size) / total,
                np.abs(states[:, :, c.RATE]) @ shares / total,
                np.where(is_end, (stops == c.GOAL).any(axis=1), (stops == c.GOAL) @ shares / horizon / total),
                is_end * is_endless,
                ~is_end * is_endless / total,
            ]
        )
        onward = self._matrix(known & (self._targets != home), rates / total[self._sources])
        # Without pivoting, nothing off the diagonal is subtracted, and small values keep their size.
        system = sparse.csc_array(sparse.eye_array(self.size) - onward)
        factors = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        worth = np.abs(factors.solve(scores))
        visits = np.abs(factors.solve(np.isin(np.arange(self.size), [0, home]).astype(float), "T"))
        usual = np.where(worth[home] > 0, worth[home], worth[0])
        np.maximum.at(worth[:, 0], self._targets[known], (amounts + worth[self._targets, 0])[known])
        with np.errstate(all="ignore"):
            gains = np.nan_to_num(worth[:, usual > 0] / usual[usual > 0]).max(axis=1, initial=1)
        gains[[0, home]] = 1
        ranks = np.unique(np.round(np.log2(gains)), return_inverse=True)[1]
        # The highest ranks may be far rarer than they are worth, as where a system that is down fails further.
        matters = np.bincount(ranks, visits * gains)[::-1].cumsum()[::-1] > _NEGLIGIBLE
        ranks = np.minimum(ranks, max(0, matters.sum() - 1))
        self._cache.edges[:, c.ITS_RANK] = np.where(known, ranks[self._targets], 0)
