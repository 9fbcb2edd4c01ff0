"""A bounded cache of the states that runs have visited, each with its moves and with what is observed in it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.moves import MoveFinder
from markovrel.expressions.expr import FALSE, TRUE, Expr
from markovrel.model.system import Phase, RewardTerm
from markovrel.support.diagnostics import InputError

_MOST_EDGES = 3_000_000


@dataclass(frozen=True)
class Watch:
    """What is observed during one regime."""

    phase: Phase | None
    goal: Expr
    avoid: Expr
    level: Sequence[RewardTerm]  # earned for each unit of time
    crossings: Sequence[RewardTerm]  # earned from one rest to the next


class _Rows:
    """An array that grows at its end."""

    def __init__(self, rows: np.ndarray) -> None:
        self._all, self.count = rows.copy(), len(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Rows, (self.rows,)

    @property
    def rows(self) -> np.ndarray:
        return self._all[: self.count]

    def add(self, rows: np.ndarray) -> None:
        first, self.count = self.count, self.count + len(rows)
        if self.count > len(self._all):
            self._all, old = np.empty((2 * self.count, *rows.shape[1:]), self._all.dtype), self._all
            self._all[:first] = old[:first]
        self._all[first : self.count] = rows


class MoveCache:
    """State 0 comes before the start: its instant edges are the initial distribution."""

    def __init__(self, moves: MoveFinder, watches: Sequence[Watch]) -> None:
        self.moves, self.watches = moves, watches
        self.nearness: Expr | None = None  # gives the ranks of new states
        keys, codes = moves.initial()
        self._ids: dict[bytes, int] = {}
        self._keys, self._target_keys = _Rows(keys[:1]), _Rows(keys)
        self._starts = _Rows(np.where(np.arange(moves.groups + 1) > c.INSTANT, len(keys), 0)[None].astype(np.int64))
        self._states = _Rows(np.zeros((1, len(watches), c.LEAVES + 2 * len(watches[0].crossings))))
        self._edges = _Rows(np.zeros((len(keys), 4), dtype=np.int32))
        self.states[0, :, c.VANISHES], self.edges[:, c.TARGET], self.edges[:, c.CODE] = 1, -1, codes
        self._kept = 1, len(keys)

    starts = property(lambda self: self._starts.rows)
    states = property(lambda self: self._states.rows)
    edges = property(lambda self: self._edges.rows)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.starts, self.states, self.edges, self.moves.values, self.moves.laws, self.moves.tables

    @property
    def is_whole(self) -> bool:
        return bool((self.edges[self._is_live(self.edges[:, c.CODE]), c.TARGET] >= 0).all())

    def copy(self) -> "MoveCache":
        other = copy.copy(self)
        for name in ("moves", "_ids", "_keys", "_target_keys", "_starts", "_states", "_edges"):
            setattr(other, name, copy.copy(getattr(self, name)))
        return other

    def name(self, state: int) -> str:
        return self.moves.space(self._keys.rows[state][None]).name(0)

    def _is_live(self, codes: np.ndarray) -> np.ndarray:
        is_timed = (self.moves.laws[:, 0] != c.OFF).reshape(len(self.moves.values), -1)
        return ((self.moves.values[:, :, c.VALUE] > 0) | is_timed).any(axis=1)[codes]

    def fill(self, most: int) -> None:
        """With the states nearest the start. These stay for good, and keep their numbers."""
        while len(self.states) < most:
            waiting = np.flatnonzero((self.edges[:, c.TARGET] < 0) & self._is_live(self.edges[:, c.CODE]))
            if not len(waiting):
                break
            self.resolve(waiting[: 4 * most])
        self._kept = len(self.states), len(self.edges)

    def rank_by(self, nearness: Expr) -> None:
        self.nearness = nearness
        self.edges[:, c.ITS_RANK] = self._ranks(self._target_keys.rows)

    def _ranks(self, keys: np.ndarray) -> np.ndarray:
        if self.nearness is None:
            return np.zeros(len(keys))
        return self._weighed(self.moves.space(keys), len(keys), [RewardTerm(TRUE, self.nearness, None)], None)

    def resolve(self, edges: np.ndarray) -> None:
        """Find the targets of these edges."""
        self.edges[edges, c.TARGET] = self._numbers(self._target_keys.rows[edges])

    def _numbers(self, keys: np.ndarray) -> list[int]:
        known, ids = len(self.states), self._ids
        names = np.ascontiguousarray(keys).view(f"V{8 * keys.shape[1]}").ravel().tolist()
        found = [ids.setdefault(name, len(ids) + 1) for name in names]
        numbers, firsts = np.unique(found, return_index=True)
        if numbers[-1] >= known:
            self._add(keys[firsts[numbers >= known]])
        return found

    def make_room(self, frames: np.ndarray) -> np.ndarray | None:
        """If it is full, forget all but what these frames use. Then the result is the frames, renumbered."""
        states, edges = self._kept
        if len(self.edges) < edges + _MOST_EDGES:
            return None
        used = frames[:, [c.STATE, c.REST]].astype(np.int64)
        is_taking = frames[:, c.STAGE] == c.TAKE
        frames[is_taking, c.EDGE] -= self.starts[used[is_taking, 0], 0]
        keys = self._keys.rows[used[used >= states]]
        self._ids = {name: number for name, number in self._ids.items() if number < states}
        self._keys.count = self._starts.count = self._states.count = states
        self._edges.count = self._target_keys.count = edges
        self.edges[self.edges[:, c.TARGET] >= states, c.TARGET] = -1
        if len(keys):
            used[used >= states] = self._numbers(keys)
        frames[:, [c.STATE, c.REST]] = used
        frames[is_taking, c.EDGE] += self.starts[used[is_taking, 0], 0]
        return frames

    def _weighed(self, space: Any, size: int, terms: Sequence[RewardTerm], phase: Phase | None) -> np.ndarray:
        if not terms:
            return np.zeros(size)
        weights, valuation = space.weigh(terms), self.moves.valuation
        return weights.vector(size, np.array([float(valuation.exact((e,), phase)[0]) for e in weights.table]))

    def _add(self, keys: np.ndarray) -> None:
        moves, size = self.moves, len(keys)
        sources, targets, codes, reached = moves.leaving(keys)
        places = sources.astype(np.int64) * moves.groups + moves.kinds[codes, 0]
        states = np.zeros((size, *self.states.shape[1:]))
        for regime, watch in enumerate(self.watches):
            totals = np.bincount(places, moves.values[codes, regime, c.VALUE], size * moves.groups).reshape(size, -1)
            for state, event in np.argwhere(totals[:, c.INSTANT + 1 :] > 1 + 1e-12)[:1]:
                name, total = moves.space(keys).name(state), totals[state, c.INSTANT + 1 + event]
                message = f"the probabilities of the moves from '{name}' sum to {total:g}, more than 1"
                raise InputError(message, moves.system.events[event].span, "the moves of a block are alternatives")
            states[:, regime, c.VANISHES] = totals[:, c.INSTANT] > 0
            rests = np.flatnonzero(totals[:, c.INSTANT] == 0)
            if len(rests):
                states[rests, regime, c.STOPS :] = self._observed(keys[rests], watch)
        kept = np.flatnonzero(states[:, :, c.STOPS].min(axis=1)[sources] == 0)
        kept = kept[np.lexsort((moves.kinds[codes[kept], 1], places[kept]))]
        ends = len(self.edges) + np.searchsorted(places[kept], np.arange(size * moves.groups + 1))
        self._starts.add(ends[np.arange(size)[:, None] * moves.groups + np.arange(moves.groups + 1)])
        codes, targets = codes[kept], targets[kept]
        clocks = np.where(moves.kinds[codes, 0] == c.CLOCKS, moves.kinds[codes, 1], 0)
        self._edges.add(np.column_stack([np.full(len(kept), -1), codes, self._ranks(reached)[targets], clocks]))
        self._target_keys.add(reached[targets])
        self._keys.add(keys)
        self._states.add(states)

    def _observed(self, keys: np.ndarray, watch: Watch) -> np.ndarray:
        space, size = self.moves.space(keys), len(keys)
        goal, avoid = (np.zeros(size, bool) if e is FALSE else space.holds(e) for e in (watch.goal, watch.avoid))
        columns = [np.where(goal, c.GOAL, avoid * c.AVOIDED), self._weighed(space, size, watch.level, watch.phase)]
        for term in watch.crossings:
            columns += [self._weighed(space, size, [term], watch.phase), space.holds(term.after)]
        return np.column_stack(columns)
