"""Takes the states that instant moves leave at once out of a chain. Weights stay symbols, and nothing is subtracted."""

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

_MOST_SHOWN = 8  # states of a loop
_MOST_LAYERS = 64
_FEW_MOVES = 100  # so many are eliminated one by one sooner than as arrays

# While it is worked out, ~state stands for staying there.
# Keyed by a state, for the chance of going on to it; or by a reward's name and an amount, for how often that is earned.
Row = dict[Any, Expr]
StepByStep = Callable[[int], tuple[StateSpace, Edges, int]]  # a state among instant edges that skip no step


def resting(instants: Edges) -> np.ndarray:
    """The states with no instant edge, and those that have none in some phase."""
    stays = np.array([STAYS in label.value for label in instants.table], dtype=bool)
    found = np.diff(instants.starts) == 0
    found[instants.sources[stays[instants.codes]]] = True
    return found


def at_rest(chain: Chain, instants: Edges, step_by_step: StepByStep) -> Chain:
    """The chain on the resting states."""
    vanishes, rests = np.diff(instants.starts) > 0, resting(instants)
    if not vanishes.any():
        return chain
    layers, is_left = _layers(instants, vanishes, chain.initial.states)
    elimination = _Elimination(chain.space, instants.where(instants.spread(is_left)), step_by_step)
    rows, kept = elimination.rows(), np.flatnonzero(rests)
    place = np.cumsum(rests, dtype=np.int32) - 1
    ends = _as_edges(chain.size, [(v, key, p) for v, row in rows.items() for key, p in row.items() if type(key) is int])
    for layer in layers:
        if (layer := layer & ~is_left).any():
            shares = elimination.shares(instants.where(instants.spread(layer)))
            ends = _joined(ends, _merged(_passed_on(shares, ends, vanishes)))
    sets = [edges.where(edges.spread(rests)) for edges in (chain.rates, *chain.event_matrices)]
    if (vanishes & rests).any():  # a change of phase is a move from each state to itself
        sets.append(Edges.from_lists(chain.size, kept, kept, np.zeros(len(kept)), (ONE,), (None,)))
    flow, *jumps = (_led_on(edges, ends, vanishes, rests, place) for edges in sets)
    start: Row = {}
    for state, share in entries_of(chain.initial).items():
        elimination.add(start, share, rows.get(state, {state: ONE}))
    earned: dict[str, list[tuple[int, int, Expr]]] = {}
    for state, row in rows.items():
        for key, count in row.items():
            if type(key) is tuple:
                earned.setdefault(key[0], []).append((state, 0, node("tuple", count, key[1])))
    instant_impulses = {
        name: InstantImpulses(
            tuple(
                node("tuple", count, key[1]) for key, count in start.items() if type(key) is tuple and key[0] == name
            ),
            tuple(_earned_after(edges, _as_edges(chain.size, entries), place) for edges in sets),
        )
        for name, entries in earned.items()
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
    """Sets of states whose moves earn nothing and lead to rest or to earlier sets; and the states to take one by one.

    Those are the start, the loops, whatever earns, and all that they lead to.
    """
    if len(instants) <= _FEW_MOVES:
        return [], vanishes
    sources, layers, is_left = instants.sources, list[np.ndarray](), vanishes.copy()
    is_marked = np.array([bool(label.value) for label in instants.table])[instants.codes]
    while len(layers) < _MOST_LAYERS:
        layer = is_left.copy()
        layer[sources[is_marked | is_left[instants.targets]]] = False
        if not layer.any():
            break
        layers.append(layer)
        is_left &= ~layer
    return layers, vanishes & reachable(adjacency([instants]), np.union1d(np.flatnonzero(is_left), starts))


def _passed_on(shares: Edges, ends: Edges, vanishes: np.ndarray) -> Edges:
    passes = vanishes[shares.targets]
    into = shares.where(passes)
    owners, onward = gathered(ends.starts, into.targets)
    codes, table, _ = paired_codes(
        into.codes[owners], ends.codes[onward], lambda a, b: apply("mul", shares.table[a], ends.table[b])
    )
    return _joined(
        shares.where(~passes), Edges.from_lists(ends.size, into.sources[owners], ends.targets[onward], codes, table)
    )


def _merged(shares: Edges) -> Edges:
    """With one edge to each target. A state's only edge is certain."""
    keys = shares.sources.astype(np.int64) * shares.size + shares.targets
    order = np.argsort(keys, kind="stable")
    pairs, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    codes, table = shares.codes[order[firsts]], [*shares.table, ONE]
    for place in range(1, counts.max()):
        more = counts > place
        sums, found, _ = paired_codes(
            codes[more], shares.codes[order[firsts[more] + place]], lambda a, b: _total(table[a], table[b])
        )
        codes[more] = sums + len(table)
        table.extend(found)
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


def _led_on(edges: Edges, ends: Edges, vanishes: np.ndarray, rests: np.ndarray, place: np.ndarray) -> Edges:
    """With each edge into a vanishing state split over the states where that comes to rest."""
    passes, starts = vanishes[edges.targets], edges.starts[np.append(rests, True)]
    if not passes.any():
        return replace(edges, starts=starts, targets=place[edges.targets])
    direct, into = edges.where(~passes), edges.where(passes)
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
    def entry(rate: int, code: int) -> Expr:
        count, amount = earned.table[code].args
        return node("tuple", apply("mul", edges.table[rate], count), amount)

    owners, entries = gathered(earned.starts, edges.targets)
    codes, table, _ = paired_codes(edges.codes[owners], earned.codes[entries], entry)
    return StateWeights(place[edges.sources[owners]], codes, table)


def _total(*weights: Expr) -> Expr:
    """The sum, in which c and 1 − c make 1."""
    total = apply("add", *weights)
    terms = Counter(total.args if total.op == "add" else ())
    cancelled = Counter({term: min(count, terms[apply("neg", term)]) for term, count in terms.items() if term.uses})
    return apply("add", *(terms - cancelled).elements()) if cancelled.total() else total


class _Elimination:
    """Gaussian elimination in which a state's divisor is the sum of its ways on, as Grassmann, Taksar and Heyman do."""

    def __init__(self, space: StateSpace, instants: Edges, step_by_step: StepByStep) -> None:
        self._space, self._instants, self._step_by_step = space, instants, step_by_step
        self._times = cache(lambda a, b: apply("mul", a, b))
        self._sum = cache(_total)
        self._moves: dict[int, list[tuple[int, int]]] = {}
        for source, target, code in zip(instants.sources.tolist(), instants.targets.tolist(), instants.codes.tolist()):
            self._moves.setdefault(source, []).append((target, code))
        self.weights: dict[tuple[Expr, bool], InstantWeight] = {}

    def add(self, row: Row, factor: Expr, other: Row) -> None:
        for key, value in other.items():
            term = self._times(factor, value)
            row[key] = self._sum(row[key], term) if key in row else term

    def rows(self) -> dict[int, Row]:
        """For each vanishing state, where it comes to rest and what it earns on the way."""
        order = list(self._successors_first())
        rank = {state: i for i, state in enumerate(order)}
        rows: dict[int, Row] = {}
        for state in order:
            row = self._own_row(state)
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
                raise _endless(*self._step_by_step(state))
            total = self._sum(*ways)
            self._note(total, True, state, self._moves[state][0][1])
            scale, ends = apply("inv", total), [key for key in row if type(key) is int]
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

    def shares(self, tosses: Edges) -> Edges:
        """With each weight over its state's sum. States with the same weights are worked out once."""
        states = np.flatnonzero(np.diff(tosses.starts))
        widths, kinds = np.diff(tosses.starts)[states], np.zeros(len(states), dtype=np.int64)
        for place in range(widths.max()):
            codes = np.where(place < widths, tosses.codes.take(tosses.starts[states] + place, mode="clip") + 1, 0)
            _, examples, kinds = np.unique(
                kinds * (len(tosses.table) + 1) + codes, return_index=True, return_inverse=True
            )
        scales = []
        for state in states[examples].tolist():
            own = tosses.codes[tosses.starts[state] : tosses.starts[state + 1]].tolist()
            weights = [tosses.table[code].args[0] for code in own]
            for weight, code in zip(weights, own):
                self._note(weight, False, state, code)
            self._note(self._sum(*weights), True, state, own[0])
            scales.append(apply("inv", self._sum(*weights)) if len(own) > 1 else None)

        def share(code: int, kind: int) -> Expr:
            return ONE if scales[kind] is None else self._times(tosses.table[code].args[0], scales[kind])

        codes, table, _ = paired_codes(tosses.codes, np.repeat(kinds, widths), share)
        return Edges(tosses.starts, tosses.targets, codes, table)

    def _own_row(self, state: int) -> Row:
        row: Row = {}
        for target, code in self._moves[state]:
            label = self._instants.table[code]
            weight, *amounts = label.args
            self._note(weight, False, state, code)
            earned = [pair for pair in zip(label.value, amounts) if pair[0] not in (SWITCHED, STAYS)]
            for key in (~state if STAYS in label.value else target, *earned):
                row[key] = self._sum(row[key], weight) if key in row else weight
        return row

    def _note(self, value: Expr, is_sum: bool, state: int, code: int) -> None:
        if (value, is_sum) not in self.weights:
            span = self._instants.spans[code]
            self.weights[value, is_sum] = InstantWeight(value, is_sum, self._space.name(state), span)

    def _successors_first(self) -> Iterator[int]:
        seen: set[int] = set()
        stack = [(state, False) for state in reversed(self._moves)]
        while stack:
            state, is_ready = stack.pop()
            if is_ready:
                yield state
            elif state not in seen and state in self._moves:
                seen.add(state)
                stack += [(state, True), *((target, False) for target, _ in self._moves[state])]


def _endless(space: StateSpace, moves: Edges, state: int) -> InputError:
    """No way from this state comes to rest, so any walk from it finds a loop."""
    path: dict[int, int] = {}
    while state not in path:
        path[state] = len(path)
        state = int(moves.targets[moves.starts[state]])
    loop = list(path)[path[state] :]
    names = [f"'{space.name(member)}'" for member in loop[:_MOST_SHOWN]] + ["…"] * (len(loop) > _MOST_SHOWN)
    return InputError(
        f"these instant moves form a loop with no way out: {' -> '.join([*names, names[0]])}",
        moves.spans[moves.codes[moves.starts[state]]],
        "no time could ever pass: give one of them a guard, or a rate",
    )
