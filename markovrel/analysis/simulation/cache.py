"""A bounded cache of the states that runs have visited, each with its moves and with what is observed in it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.moves import MoveFinder
from markovrel.expressions.expr import FALSE, TRUE, Expr
from markovrel.model.system import Phase, RewardTerm
from markovrel.support.diagnostics import InputError

_MOST_EDGES = 3_000_000  # beyond those that stay for good; it bounds the memory, and is empirical


@dataclass(frozen=True)
class Watch:
    """What is observed during one regime."""

    phase: Phase | None
    goal: Expr
    avoid: Expr
    rate_rewards: Sequence[RewardTerm]  # earned for each unit of time
    crossings: Sequence[RewardTerm]  # earned from one tangible state to the next


_EDGES_BETWEEN_CHECKS = 250_000  # of the time limit, while the first states are added; empirical


class _Rows:
    """An array that grows at its end."""

    def __init__(self, rows: np.ndarray) -> None:
        self._all = rows.copy()
        self.count = len(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Rows, (self.rows,)

    @property
    def rows(self) -> np.ndarray:
        return self._all[: self.count]

    def add(self, rows: np.ndarray) -> None:
        first = self.count
        self.count = self.count + len(rows)
        if self.count > len(self._all):
            self._all, old = np.empty((2 * self.count, *rows.shape[1:]), self._all.dtype), self._all
            self._all[:first] = old[:first]
        self._all[first : self.count] = rows


class MoveCache:
    """The part of the state graph that runs have needed, in the arrays that the compiled runs read.

    A state's *key* is its packed variables. State 0 comes before the start: its instant edges are the initial
    distribution.
    """

    def __init__(self, moves: MoveFinder, watches: Sequence[Watch]) -> None:
        self.moves = moves
        self.watches = watches
        self.importance_function: Expr | None = None  # gives the levels of new states
        keys, codes = moves.initial()
        self._ids: dict[bytes, int] = {}
        self._keys = _Rows(keys[:1])
        self._target_keys = _Rows(keys)
        self._starts = _Rows(np.where(np.arange(moves.groups + 1) > c.INSTANT, len(keys), 0)[None].astype(np.int64))
        self._states = _Rows(np.zeros((1, len(watches), c.LEAVES + 2 * len(watches[0].crossings))))
        self._edges = _Rows(np.zeros((len(keys), 4), dtype=np.int32))
        self.states[0, :, c.VANISHES] = 1
        self.edges[:, c.TARGET] = -1
        self.edges[:, c.CODE] = codes
        self._permanent = 1, len(keys)  # so many states and edges are never evicted

    starts = property(lambda self: self._starts.rows)
    states = property(lambda self: self._states.rows)
    edges = property(lambda self: self._edges.rows)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.starts, self.states, self.edges, self.moves.values, self.moves.laws, self.moves.tables

    @property
    def is_whole(self) -> bool:
        """Whether every reachable state is in the cache."""
        return bool((self.edges[self._is_live(self.edges[:, c.CODE]), c.TARGET] >= 0).all())

    def copy(self) -> "MoveCache":
        """A cache that can grow apart from this one, in another thread."""
        other = copy.copy(self)
        for name in ("moves", "_ids", "_keys", "_target_keys", "_starts", "_states", "_edges"):
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    def name(self, state: int) -> str:
        return self.moves.space(self._keys.rows[state][None]).name(0)

    def _is_live(self, codes: np.ndarray) -> np.ndarray:
        """Whether each code's move can happen in some regime."""
        is_timed = (self.moves.laws[:, 0] != c.OFF).reshape(len(self.moves.values), -1)
        return ((self.moves.values[:, :, c.VALUE] > 0) | is_timed).any(axis=1)[codes]

    def fill(self, most: int, check: Callable[[], None]) -> None:
        """Add states breadth first, until there are about ``most``. These stay for good, and keep their numbers.

        ``check`` is called now and then, and may interrupt the work.
        """
        while len(self.states) < most:
            waiting = np.flatnonzero((self.edges[:, c.TARGET] < 0) & self._is_live(self.edges[:, c.CODE]))
            if not len(waiting):
                break
            waiting = waiting[: 4 * most]
            step = max(1, _EDGES_BETWEEN_CHECKS * len(self.states) // len(self.edges))
            for first in range(0, len(waiting), step):
                check()
                self.resolve(waiting[first : first + step])
        self._permanent = len(self.states), len(self.edges)

    def set_levels(self, importance_function: Expr) -> None:
        self.importance_function = importance_function
        self.edges[:, c.TARGET_LEVEL] = self._levels(self._target_keys.rows)

    def _levels(self, keys: np.ndarray) -> np.ndarray:
        if self.importance_function is None:
            return np.zeros(len(keys))
        return self._reward_in(
            self.moves.space(keys), len(keys), [RewardTerm(TRUE, self.importance_function, None)], None
        )

    def resolve(self, edges: np.ndarray) -> None:
        """Find the targets of these edges."""
        self.edges[edges, c.TARGET] = self._numbers(self._target_keys.rows[edges])

    def _numbers(self, keys: np.ndarray) -> list[int]:
        """The number of the state with each key. New states are added."""
        known = len(self.states)
        ids = self._ids
        names = np.ascontiguousarray(keys).view(f"V{8 * keys.shape[1]}").ravel().tolist()
        numbered = [ids.setdefault(name, len(ids) + 1) for name in names]
        distinct, firsts = np.unique(numbered, return_index=True)
        if distinct[-1] >= known:
            self._add(keys[firsts[distinct >= known]])
        return numbered

    def make_room(self, frames: np.ndarray) -> np.ndarray | None:
        """If the cache is full, evict all states but the permanent ones and those that these frames use.

        Return the frames with their states and edges renumbered, or None if nothing was evicted.
        """
        states, edges = self._permanent
        if len(self.edges) < edges + _MOST_EDGES:
            return None
        used = frames[:, [c.STATE, c.LAST_TANGIBLE]].astype(np.int64)
        is_taking = frames[:, c.STAGE] == c.TAKE
        frames[is_taking, c.EDGE] -= self.starts[used[is_taking, 0], 0]
        keys = self._keys.rows[used[used >= states]]
        self._ids = {name: number for name, number in self._ids.items() if number < states}
        self._keys.count = self._starts.count = self._states.count = states
        self._edges.count = self._target_keys.count = edges
        self.edges[self.edges[:, c.TARGET] >= states, c.TARGET] = -1
        if len(keys):
            used[used >= states] = self._numbers(keys)
        frames[:, [c.STATE, c.LAST_TANGIBLE]] = used
        frames[is_taking, c.EDGE] += self.starts[used[is_taking, 0], 0]
        return frames

    def _reward_in(self, space: Any, size: int, terms: Sequence[RewardTerm], phase: Phase | None) -> np.ndarray:
        if not terms:
            return np.zeros(size)
        weights = space.weigh(terms)
        valuation = self.moves.valuation
        return weights.vector(size, np.array([float(valuation.exact((e,), phase)[0]) for e in weights.table]))

    def _add(self, keys: np.ndarray) -> None:
        """Add new states, with their edges sorted by group. A state that stops runs in every regime gets no edges."""
        moves = self.moves
        size = len(keys)
        sources, targets, codes, reached = moves.leaving(keys)
        places = sources.astype(np.int64) * moves.groups + moves.kinds[codes, 0]
        states = np.zeros((size, *self.states.shape[1:]))
        for regime, watch in enumerate(self.watches):
            totals = np.bincount(places, moves.values[codes, regime, c.VALUE], size * moves.groups).reshape(size, -1)
            for state, event in np.argwhere(totals[:, c.INSTANT + 1 :] > 1 + 1e-12)[:1]:
                name = moves.space(keys).name(state)
                total = totals[state, c.INSTANT + 1 + event]
                message = f"the probabilities of the moves from '{name}' sum to {total:g}, more than 1"
                raise InputError(message, moves.system.events[event].span, "the moves of a block are alternatives")
            states[:, regime, c.VANISHES] = totals[:, c.INSTANT] > 0
            tangible = np.flatnonzero(totals[:, c.INSTANT] == 0)
            if len(tangible):
                states[tangible, regime, c.STOPS :] = self._observed(keys[tangible], watch)
        kept = np.flatnonzero(states[:, :, c.STOPS].min(axis=1)[sources] == 0)
        kept = kept[np.lexsort((moves.kinds[codes[kept], 1], places[kept]))]
        ends = len(self.edges) + np.searchsorted(places[kept], np.arange(size * moves.groups + 1))
        self._starts.add(ends[np.arange(size)[:, None] * moves.groups + np.arange(moves.groups + 1)])
        codes = codes[kept]
        targets = targets[kept]
        clocks = np.where(moves.kinds[codes, 0] == c.CLOCKS, moves.kinds[codes, 1], 0)
        self._edges.add(np.column_stack([np.full(len(kept), -1), codes, self._levels(reached)[targets], clocks]))
        self._target_keys.add(reached[targets])
        self._keys.add(keys)
        self._states.add(states)

    def _observed(self, keys: np.ndarray, watch: Watch) -> np.ndarray:
        """The columns of some tangible states in one regime, from STOPS on."""
        space = self.moves.space(keys)
        size = len(keys)
        goal, avoid = (np.zeros(size, bool) if e is FALSE else space.holds(e) for e in (watch.goal, watch.avoid))
        columns = [
            np.where(goal, c.GOAL, np.where(avoid, c.AVOIDED, 0)),
            self._reward_in(space, size, watch.rate_rewards, watch.phase),
        ]
        for term in watch.crossings:
            columns += [self._reward_in(space, size, [term], watch.phase), space.holds(term.after)]
        return np.column_stack(columns)
