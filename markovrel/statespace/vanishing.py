"""Eliminates the vanishing states of a chain, as is done for generalized stochastic Petri nets (GSPNs).

A *vanishing* state has an instant move, so no time is spent in it. All others are *tangible*. Each edge into a
vanishing state is split over the tangible states that it leads to, by their probabilities. Impulse rewards that are
earned on the way are kept as expected counts.

States on no loop are eliminated a layer at a time, as arrays. The rest are eliminated one by one, in the way of
Grassmann, Taksar and Heyman (GTH). Weights stay symbols and nothing is subtracted, so the result is exact.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, Expr, node
from markovrel.model.chains.chain import (
    Chain,
    Edges,
    InstantImpulses,
    InstantWeight,
    StateSpace,
    StateWeights,
    entries_of,
    gathered,
    paired_codes,
)
from markovrel.model.chains.connectivity import adjacency, reachable
from markovrel.statespace.instants import STAYS, SWITCHED
from markovrel.support.diagnostics import InputError

_MOST_SHOWN = 8  # states of a loop, in a message
# These two are empirical, and bear only on the speed.
_MOST_LAYERS = 64  # deeper states are eliminated one by one
_FEW_MOVES = 100  # so many are eliminated one by one sooner than as arrays

# What follows a vanishing state. A key is a state, for the probability of going on to it; or a reward's name and an
# amount, for how often that is earned. During elimination, the key ~state stands for staying in that state.
Row = dict[Any, Expr]
# For naming a loop: gives instant edges that skip no state, with their state space and a given state's number in it.
StepByStep = Callable[[int], tuple[StateSpace, Edges, int]]


def tangible_states(instants: Edges) -> np.ndarray:
    """A mask of the states with no instant edge, and of those that have none in some phase."""
    stays = np.array([STAYS in label.value for label in instants.table], dtype=bool)
    is_tangible = np.diff(instants.starts) == 0
    is_tangible[instants.sources[stays[instants.codes]]] = True
    return is_tangible


def eliminate_vanishing(chain: Chain, instants: Edges, step_by_step: StepByStep) -> Chain:
    """The chain on the tangible states alone."""
    vanishes = np.diff(instants.starts) > 0
    is_tangible = tangible_states(instants)
    if not vanishes.any():
        return chain
    layers, is_remaining = _layers(instants, vanishes, chain.initial.states)
    elimination = _Elimination(chain.space, instants.where(instants.spread(is_remaining)), step_by_step)
    rows = elimination.rows()
    kept = np.flatnonzero(is_tangible)
    place = np.cumsum(is_tangible, dtype=np.int32) - 1
    outcomes = _as_edges(
        chain.size, [(v, key, p) for v, row in rows.items() for key, p in row.items() if type(key) is int]
    )
    for layer in layers:
        if (layer := layer & ~is_remaining).any():
            shares = elimination.shares(instants.where(instants.spread(layer)))
            outcomes = _joined(outcomes, _merged(_passed_on(shares, outcomes, vanishes)))
    edge_sets = [edges.where(edges.spread(is_tangible)) for edges in (chain.rates, *chain.event_matrices)]
    if (vanishes & is_tangible).any():  # a change of phase is a move from each state to itself
        edge_sets.append(Edges.from_lists(chain.size, kept, kept, np.zeros(len(kept)), (ONE,), (None,)))
    flow, *jumps = (_redirected(edges, outcomes, vanishes, is_tangible, place) for edges in edge_sets)
    start: Row = {}
    for state, share in entries_of(chain.initial).items():
        elimination.add(start, share, rows.get(state, {state: ONE}))
    impulses: dict[str, list[tuple[int, int, Expr]]] = {}
    for state, row in rows.items():
        for key, count in row.items():
            if type(key) is tuple:
                impulses.setdefault(key[0], []).append((state, 0, node("tuple", count, key[1])))
    instant_impulses = {
        name: InstantImpulses(
            tuple(
                node("tuple", count, key[1]) for key, count in start.items() if type(key) is tuple and key[0] == name
            ),
            tuple(_earned_after(edges, _as_edges(chain.size, entries), place) for edges in edge_sets),
        )
        for name, entries in impulses.items()
    }
    return replace(
        chain,
        space=chain.space.restricted(kept),  # type: ignore[attr-defined]
        initial=StateWeights.from_pairs([(place[key], share) for key, share in start.items() if type(key) is int]),
        rates=flow.without_idle_loops(),
        event_matrices=tuple(jumps[: len(chain.event_matrices)]),
        on_entry=tuple(jumps[len(chain.event_matrices) :]),
        weights=tuple(elimination.weights.values()),
        instant_impulses=instant_impulses,
    )


def _layers(instants: Edges, vanishes: np.ndarray, starts: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Masks of the layers that can be eliminated as arrays, and of the states to take one by one.

    A layer's moves earn nothing, and lead to tangible states or to earlier layers. The others are the start, the loops,
    whatever earns a reward, and all that those lead to.
    """
    if len(instants) <= _FEW_MOVES:
        return [], vanishes
    sources = instants.sources
    layers = list[np.ndarray]()
    is_remaining = vanishes.copy()
    is_marked = np.array([bool(label.value) for label in instants.table])[instants.codes]
    while len(layers) < _MOST_LAYERS:
        layer = is_remaining.copy()
        layer[sources[is_marked | is_remaining[instants.targets]]] = False
        if not layer.any():
            break
        layers.append(layer)
        is_remaining &= ~layer
    return layers, vanishes & reachable(adjacency([instants]), np.union1d(np.flatnonzero(is_remaining), starts))


def _passed_on(shares: Edges, ends: Edges, vanishes: np.ndarray) -> Edges:
    """The probabilities ``shares``, with each edge into a vanishing state continued by that state's ``ends``."""
    into_vanishing = vanishes[shares.targets]
    into = shares.where(into_vanishing)
    owners, onward = gathered(ends.starts, into.targets)
    codes, table, _ = paired_codes(
        into.codes[owners], ends.codes[onward], lambda a, b: apply("mul", shares.table[a], ends.table[b])
    )
    return _joined(
        shares.where(~into_vanishing),
        Edges.from_lists(ends.size, into.sources[owners], ends.targets[onward], codes, table),
    )


def _merged(shares: Edges) -> Edges:
    """The probabilities with parallel edges summed. A state's only edge gets exactly 1."""
    keys = shares.sources.astype(np.int64) * shares.size + shares.targets
    order = np.argsort(keys, kind="stable")
    pairs, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    codes = shares.codes[order[firsts]]
    table = [*shares.table, ONE]
    for place in range(1, counts.max()):
        more = counts > place
        sums, sum_table, _ = paired_codes(
            codes[more], shares.codes[order[firsts[more] + place]], lambda a, b: _total(table[a], table[b])
        )
        codes[more] = sums + len(table)
        table.extend(sum_table)
    sources, targets = np.divmod(pairs, shares.size)
    codes[np.bincount(sources)[sources] == 1] = len(shares.table)
    return Edges.from_lists(shares.size, sources, targets, codes, tuple(table))


def _joined(a: Edges, b: Edges) -> Edges:
    columns = (a.sources, b.sources), (a.targets, b.targets), (a.codes, b.codes + len(a.table))
    sources, targets, codes = map(np.concatenate, columns)
    return Edges.from_lists(a.size, sources, targets, codes, (*a.table, *b.table))


def _as_edges(size: int, entries: list[tuple[int, int, Expr]]) -> Edges:
    table: dict[Expr, int] = {}
    codes = [table.setdefault(value, len(table)) for *_, value in entries]
    return Edges.from_lists(size, [e[0] for e in entries], [e[1] for e in entries], codes, tuple(table))


def _redirected(edges: Edges, ends: Edges, vanishes: np.ndarray, is_tangible: np.ndarray, place: np.ndarray) -> Edges:
    """The edges among the tangible states, with each edge into a vanishing state split over that state's ``ends``."""
    into_vanishing = vanishes[edges.targets]
    starts = edges.starts[np.append(is_tangible, True)]
    if not into_vanishing.any():
        return replace(edges, starts=starts, targets=place[edges.targets])
    direct = edges.where(~into_vanishing)
    into = edges.where(into_vanishing)
    owners, onward = gathered(ends.starts, into.targets)
    shares, rates, origins = paired_codes(
        into.codes[owners], ends.codes[onward], lambda rate, share: apply("mul", edges.table[rate], ends.table[share])
    )
    used = np.flatnonzero(np.bincount(direct.codes, minlength=len(edges.table)))
    spans = {edges.table[code]: edges.spans[code] for code in used.tolist()}
    for rate, code in zip(rates, origins.tolist()):
        spans.setdefault(rate, edges.spans[code])
    index = {rate: code for code, rate in enumerate(spans)}
    old, new = (np.array([index.get(rate, 0) for rate in table], dtype=np.int32) for table in (edges.table, rates))
    return Edges.from_lists(
        len(starts) - 1,
        place[np.concatenate([direct.sources, into.sources[owners]])],
        place[np.concatenate([direct.targets, ends.targets[onward]])],
        np.concatenate([old[direct.codes], new[shares]]),
        tuple(spans),
        tuple(spans.values()),
    )


def _earned_after(edges: Edges, earned: Edges, place: np.ndarray) -> StateWeights:
    """For each tangible state, the impulse rewards of the instant moves that its edges set off."""

    def entry(rate: int, code: int) -> Expr:
        count, amount = earned.table[code].args
        return node("tuple", apply("mul", edges.table[rate], count), amount)

    owners, entries = gathered(earned.starts, edges.targets)
    codes, table, _ = paired_codes(edges.codes[owners], earned.codes[entries], entry)
    return StateWeights(place[edges.sources[owners]], codes, table)


def _total(*weights: Expr) -> Expr:
    """The sum of some weights, simplified so that c and 1 − c make 1."""
    total = apply("add", *weights)
    terms = Counter(total.args if total.op == "add" else ())
    cancelled = Counter({term: min(count, terms[apply("neg", term)]) for term, count in terms.items() if term.uses})
    return apply("add", *(terms - cancelled).elements()) if cancelled.total() else total


class _Elimination:
    """Gaussian elimination in which a state's divisor is the sum of its ways on, as in the GTH algorithm."""

    def __init__(self, space: StateSpace, instants: Edges, step_by_step: StepByStep) -> None:
        self._space = space
        self._instants = instants
        self._step_by_step = step_by_step
        self._times = cache(lambda a, b: apply("mul", a, b))
        self._sum = cache(_total)
        self._moves: dict[int, list[tuple[int, int]]] = {}
        for source, target, code in zip(instants.sources.tolist(), instants.targets.tolist(), instants.codes.tolist()):
            self._moves.setdefault(source, []).append((target, code))
        self.weights: dict[tuple[Expr, bool], InstantWeight] = {}

    def add(self, row: Row, factor: Expr, other: Row) -> None:
        """Add a multiple of another row to a row."""
        for key, value in other.items():
            term = self._times(factor, value)
            row[key] = self._sum(row[key], term) if key in row else term

    def rows(self) -> dict[int, Row]:
        """For each vanishing state, the tangible states that it leads to and what it earns on the way."""
        order = list(self._successors_first())
        rank = {state: i for i, state in enumerate(order)}
        rows: dict[int, Row] = {}
        for state in order:
            row = self._direct_row(state)
            ways = [weight for key, weight in row.items() if type(key) is int]
            pending = sorted(rank[key] for key in row if key in rows)
            while pending:
                if (done := order[heapq.heappop(pending)]) in row:
                    self.add(row, row.pop(done), rows[done])
                    for key in rows[done].keys() & rows.keys():
                        heapq.heappush(pending, rank[key])
            if row.pop(state, None) is not None:
                ways = [weight for key, weight in row.items() if type(key) is int]
            if not ways:
                raise _endless_loop_error(*self._step_by_step(state))
            total = self._sum(*ways)
            self._record_weight(total, True, state, self._moves[state][0][1])
            scale = apply("inv", total)
            ends = [key for key in row if type(key) is int]
            rows[state] = {key: self._times(weight, scale) for key, weight in row.items()}
            if len(ends) == 1:
                rows[state][ends[0]] = ONE
        for state in reversed(order):
            row = rows[state]
            for later in [key for key in row if key in rows]:
                self.add(row, row.pop(later), rows[later])
        return {
            state: {~key if type(key) is int and key < 0 else key: value for key, value in row.items()}
            for state, row in rows.items()
        }

    def shares(self, instants: Edges) -> Edges:
        """The edges with each weight divided by its state's sum. States with equal weights are worked out once."""
        states = np.flatnonzero(np.diff(instants.starts))
        widths = np.diff(instants.starts)[states]
        kinds = np.zeros(len(states), dtype=np.int64)
        for place in range(widths.max()):
            codes = np.where(place < widths, instants.codes.take(instants.starts[states] + place, mode="clip") + 1, 0)
            _, examples, kinds = np.unique(
                kinds * (len(instants.table) + 1) + codes, return_index=True, return_inverse=True
            )
        scales = []
        for state in states[examples].tolist():
            state_codes = instants.codes[instants.starts[state] : instants.starts[state + 1]].tolist()
            weights = [instants.table[code].args[0] for code in state_codes]
            for weight, code in zip(weights, state_codes):
                self._record_weight(weight, False, state, code)
            self._record_weight(self._sum(*weights), True, state, state_codes[0])
            scales.append(apply("inv", self._sum(*weights)) if len(state_codes) > 1 else None)

        def share(code: int, kind: int) -> Expr:
            return ONE if scales[kind] is None else self._times(instants.table[code].args[0], scales[kind])

        codes, table, _ = paired_codes(instants.codes, np.repeat(kinds, widths), share)
        return Edges(instants.starts, instants.targets, codes, table)

    def _direct_row(self, state: int) -> Row:
        row: Row = {}
        for target, code in self._moves[state]:
            label = self._instants.table[code]
            weight, *amounts = label.args
            self._record_weight(weight, False, state, code)
            earned = [pair for pair in zip(label.value, amounts) if pair[0] not in (SWITCHED, STAYS)]
            for key in (~state if STAYS in label.value else target, *earned):
                row[key] = self._sum(row[key], weight) if key in row else weight
        return row

    def _record_weight(self, value: Expr, is_sum: bool, state: int, code: int) -> None:
        """Keep a weight or a sum of weights, to be checked once the parameters have values."""
        if (value, is_sum) not in self.weights:
            span = self._instants.spans[code]
            self.weights[value, is_sum] = InstantWeight(value, is_sum, self._space.name(state), span)

    def _successors_first(self) -> Iterator[int]:
        """The vanishing states in depth-first postorder, which keeps the fill-in small."""
        seen: set[int] = set()
        stack = [(state, False) for state in reversed(self._moves)]
        while stack:
            state, is_ready = stack.pop()
            if is_ready:
                yield state
            elif state not in seen and state in self._moves:
                seen.add(state)
                stack += [(state, True), *((target, False) for target, _ in self._moves[state])]


def _endless_loop_error(space: StateSpace, moves: Edges, state: int) -> InputError:
    """The error for a state that leads to no tangible one. Any walk from it finds a loop to show."""
    path: dict[int, int] = {}
    while state not in path:
        path[state] = len(path)
        state = int(moves.targets[moves.starts[state]])
    loop = list(path)[path[state] :]
    names = [f"'{space.name(member)}'" for member in loop[:_MOST_SHOWN]]
    if len(loop) > _MOST_SHOWN:
        names.append("…")
    return InputError(
        f"these instant moves form a loop with no way out: {' -> '.join([*names, names[0]])}",
        moves.spans[moves.codes[moves.starts[state]]],
        "no time could ever pass: give one of them a guard, or a rate",
    )
