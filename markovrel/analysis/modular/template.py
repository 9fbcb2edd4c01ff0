"""ModuleTemplate: the chain that like modules share, with its states gathered into the classes that a question sees."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from markovrel.analysis.chain_analysis import ChainReadings
from markovrel.analysis.methods import Methods
from markovrel.analysis.modular.bounds import Inseparable, with_bounds
from markovrel.analysis.readings import ReadingRequest
from markovrel.expressions.expr import FALSE, ONE, TRUE, ZERO, Number
from markovrel.model.answer import Method, Options
from markovrel.model.chain import BuildRequirements, Chain, Edges, StateWeights, add_up
from markovrel.model.connectivity import adjacency, closed_classes
from markovrel.model.query import AbsorbingSets, Observable, Over, Quantity, Time
from markovrel.model.rate_table import RateTable
from markovrel.model.schedule import common_multiple
from markovrel.model.state_graph import StateGraph
from markovrel.model.system import RewardTerm, System
from markovrel.model.valuation import Valuation
from markovrel.solvers.estimate import EPS, Estimate, Wide, stack
from markovrel.solvers.transient import squaring
from markovrel.solvers.transient.quadrature import Moments
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.templates import ModuleShape
from markovrel.support.limits import MAX_STEPPED_EVENTS

_MOST_STEPPED_STATES = 48
_TINY = np.finfo(Wide).tiny


class ModuleTemplate:
    def __init__(self, shape: ModuleShape, whole: System, budget: Budget) -> None:
        self.system, self._shape = shape.system(whole), shape
        self.requirements = BuildRequirements(shape.stop, shape.observed)
        self.chain = chain = ChainCache(self.system, budget).get(self.requirements)
        codes, self._tables = [np.zeros(chain.size, dtype=np.int64)], []
        for atom in shape.observed:
            if atom.kind == "bool":
                codes.append(chain.space.holds(atom))
                self._tables.append((FALSE, TRUE))
            else:
                weights = chain.space.weigh([RewardTerm(TRUE, atom, None)])
                codes.append(add_up(chain.size, weights.states, weights.codes.astype(np.int64) + 1))
                self._tables.append((ZERO, *weights.table))
        rows, classes = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        self._rows, self.classes, self.count = rows[:, 1:], classes.ravel(), len(rows)
        self.indicators = [StateWeights.indicator(self.classes == k) for k in range(self.count)]
        self._possible: dict[bytes, np.ndarray] = {}

    def unmerged(self, budget: Budget) -> "ModuleTemplate":
        """With the same classes, and no states lumped."""
        return ModuleTemplate(self._shape, self.system, replace(budget, reduce=False))

    def atom_values(self, atom: int, valuation: Valuation) -> list[Any]:
        """Its exact value in each class."""
        table = self._tables[atom]
        values = [False, True] if table[0] is FALSE else valuation.attempt(table)
        return [values[code] for code in self._rows[:, atom].tolist()]

    def between_classes(self, edges: Edges) -> dict[tuple[int, int], StateWeights]:
        """The moves to other states, by the classes of their ends."""
        if id(edges) not in self.chain.memo:
            moves = edges.without_loops()
            kinds = self.classes[moves.sources] * self.count + self.classes[moves.targets]
            self.chain.memo[id(edges)] = {
                divmod(kind, self.count): StateWeights(
                    moves.sources[kinds == kind], moves.codes[kinds == kind], edges.table
                )
                for kind in np.unique(kinds).tolist()
            }
        return self.chain.memo[id(edges)]

    def after(self, jump: Edges) -> list[StateWeights]:
        """The chance of each class just after an event."""
        arrivals = (jump.where(self.classes[jump.targets] == k) for k in range(self.count))
        return [StateWeights(own.sources, own.codes, jump.table) for own in arrivals]

    def possible(self, valuation: Valuation) -> np.ndarray:
        """Which classes can occur, and which moves between them: by the flow, and by events."""
        chain, phases = self.chain, [None, *self.system.phases]
        tables = [chain.initial.table, *(edges.table for edges in (chain.rates, *chain.event_matrices))]
        key = b"".join(valuation.signs(table, phase).tobytes() for table in tables for phase in phases)
        if key not in self._possible:
            graph, found = StateGraph(chain, valuation), np.zeros((3, self.count, self.count), dtype=bool)
            found[0, 0, self.classes[graph.live]] = True
            for kind, edges in ((1, graph.rates), *((2, jump) for jump in graph.event_matrices)):
                edges = edges.where(edges.spread(graph.live))
                found[kind, self.classes[edges.sources], self.classes[edges.targets]] = True
            self._possible[key] = found
        return self._possible[key]

    def earns(self, reward: str) -> bool:
        blocks = [self.system.transitions, *self.system.instants, *(event.transitions for event in self.system.events)]
        return any(name == reward for block in blocks for rule in block.rules for name, _ in rule.earns)

    def schedule(self, valuation: Valuation) -> tuple[tuple[Number, Number], ...]:
        """The period and the first instant of each event."""
        return tuple((valuation.one(event.period), valuation.one(event.start)) for event in self.system.events)

    @property
    def can_step(self) -> bool:
        system = self.system
        return not (system.ages or system.phases) and self.chain.size <= (_MOST_STEPPED_STATES if system.events else 2)

    def readings(
        self, columns: Sequence[StateWeights], over: Over, times: Sequence[Time], valuation: Valuation, options: Options
    ) -> tuple[Estimate, str]:
        """By the solvers of chains: one row for each column, and one column for each time."""
        observables = tuple(Observable(Quantity.REWARD, weights=weights) for weights in columns)
        request = ReadingRequest(AbsorbingSets(), observables, frozenset([over]), times)
        found = ChainReadings(self.chain, request, valuation, options)
        rows = [found.read(observable, over) for observable in observables]
        return stack([Estimate(row.value.T, None if row.error is None else row.error.T) for row in rows]), found.method

    def at(
        self,
        columns: Sequence[StateWeights],
        members: Sequence[Valuation],
        moments: Moments | None,
        options: Options,
        steady_from: Number | None = None,
    ) -> tuple[list[np.ndarray], str]:
        """For each member, its columns with their bounds. No moments mean the limit.

        With ``steady_from``, the periodic steady state has been reached at that instant.
        """
        is_stepped = self.can_step and options.method == Method.AUTO
        if moments is None or (steady_from is not None and not self.system.events):
            width = 1 if moments is None else len(moments.which)
            if is_stepped and not self.system.events:
                limit = _Stepping(self.chain, members, ()).limit(columns)
                return list(np.repeat(limit, width, axis=-1)), Method.ELIMINATION
            limits = [self.readings(columns, Over.POINT, [], valuation, options) for valuation in members]
            return [np.repeat(with_bounds(limit), width, axis=-1) for limit, _ in limits], limits[0][1]
        groups: dict[Any, list[int]] = defaultdict(list)
        for index, valuation in enumerate(members):
            groups[self.schedule(valuation)].append(index)
        found, method, last = {}, str(Method.SQUARING), moments.instants[moments.which.max()]
        for schedule, indices in groups.items():
            steps = sum((last - (steady_from or 0)) / period for period, _ in schedule)
            if is_stepped and (steps < 200 + 4 * len(moments.instants) or steady_from is not None):
                stepping = _Stepping(self.chain, [members[index] for index in indices], schedule)
                found |= dict(zip(indices, stepping.at(columns, moments, steady_from, options)))
                continue
            if steady_from is not None:
                raise Inseparable("the periodic steady state of a module with phases, ageing or many states")
            times = [
                moments.instants[i] + Fraction(x) for i, x in zip(moments.which.tolist(), moments.offsets.tolist())
            ]
            times = [float(time) for time in times] if self.system.is_homogeneous and moments.offsets.any() else times
            rows = {time: row for row, time in enumerate(sorted(set(times)))}
            for index in indices:
                own, method = self.readings(columns, Over.POINT, list(rows), members[index], options)
                found[index] = with_bounds(own[:, [rows[time] for time in times]])
        return [found[index] for index in range(len(members))], method


def instants_of_events(
    schedule: Sequence[tuple[Number, Number]], start: Number, end: Number
) -> dict[Number, list[int]]:
    """Those in [start, end), each with its events in their order."""
    found = defaultdict(list)
    for event, (period, first) in enumerate(schedule):
        low, high = (max(0, math.ceil(Fraction(time - first) / period)) for time in (start, end))
        if high - low > MAX_STEPPED_EVENTS:
            raise Inseparable(f"more than {MAX_STEPPED_EVENTS:,} periodic events")
        for k in range(low, high):
            found[first + k * period].append(event)
    return dict(sorted(found.items()))


class _Stepping:
    """Many small modules of one shape at once. The first axis of an array holds the value and its upper bound."""

    def __init__(self, chain: Chain, members: Sequence[Valuation], schedule: Sequence[tuple[Number, Number]]) -> None:
        self._chain, self._members, self._schedule = chain, members, schedule
        self._rates = chain.rates.dense(self._numbers(chain.rates.table))
        self._jumps = [self._bounded(jump.dense(self._numbers(jump.table))) for jump in chain.event_matrices]
        self._start = self._vectors(chain.initial)[:, :, None, :]

    def _numbers(self, table: RateTable) -> np.ndarray:
        return np.array([valuation.floats(table) for valuation in self._members]).reshape(len(self._members), -1).T

    @staticmethod
    def _bounded(table: np.ndarray) -> np.ndarray:
        return np.stack([table.astype(Wide), table * (1 + Wide(EPS) * (table != 1))])

    def _vectors(self, weights: StateWeights) -> np.ndarray:
        return self._bounded(weights.vector(self._chain.size, self._numbers(weights.table)).T)

    def _matrices(self, durations: np.ndarray) -> np.ndarray:
        """exp(Q·duration), by member and duration."""
        size, rates = self._chain.size, self._rates
        found = np.zeros((2, len(rates), len(durations), size, size), dtype=Wide)
        found[...] = np.eye(size)
        if size == 2 and rates.any():
            a, b = (rates[:, i, 1 - i, None].astype(Wide) for i in (0, 1))
            decay = (a + b) * durations
            with np.errstate(all="ignore"):
                stay, moved = np.exp(-decay), np.where(a + b > 0, -np.expm1(-decay) / (a + b), 0)
            doubt = 2 * EPS * decay * stay + _TINY * (decay > 0)
            for i, (away, back) in enumerate(((a, b), (b, a))):
                found[0, ..., i, 1 - i], found[0, ..., i, i] = away * moved, stay + back * moved
                found[1, ..., i, 1 - i] = away * moved * (1 + 3 * EPS)
                found[1, ..., i, i] = stay + doubt + back * moved * (1 + 3 * EPS)
        elif rates.any() and (is_later := durations > 0).any():
            for member, i in itertools.product(range(len(rates)), range(size)):
                row = squaring.transient(rates[member], np.eye(size)[i], durations[is_later], None, False).point
                found[0, member, is_later, i], found[1, member, is_later, i] = row.value, row.value + row.error
        return found

    def _walk(self, state: np.ndarray, start: Number, end: Number) -> tuple[list[Number], list[np.ndarray]]:
        """The instants from ``start`` to ``end``, and ``state`` just after each; at the end, just before."""
        due = instants_of_events(self._schedule, start, end)
        instants = [start, *due, end]
        gaps, kinds = np.unique([float(b - a) for a, b in itertools.pairwise(instants)], return_inverse=True)
        matrices, states = self._matrices(gaps), [state]
        for kind, events in zip(kinds.tolist(), [*due.values(), []]):
            states.append(reduce(np.matmul, [matrices[:, :, kind], *(self._jumps[e] for e in events)], states[-1]))
        return instants, states

    def _read(self, states: np.ndarray, columns: Sequence[StateWeights]) -> np.ndarray:
        found = states @ np.stack([self._vectors(column) for column in columns], axis=-1)
        return np.concatenate([*found.transpose(0, 1, 3, 2)], axis=-1)

    def limit(self, columns: Sequence[StateWeights]) -> np.ndarray:
        """Of a chain of one or two states."""
        flows = self._rates.astype(Wide).sum(axis=1)[:, None, :]
        total = flows.sum(axis=-1, keepdims=True)
        shares = flows / np.where(total > 0, total, 1)
        return self._read(np.where(total > 0, [shares, shares * (1 + 3 * EPS * (shares != 1))], self._start), columns)

    def _periodic_steady_state(self, instant: Number, options: Options) -> np.ndarray:
        size, state = self._chain.size, self._walk(self._start, 0, instant)[1][-1]
        cycle = common_multiple([period for period, _ in self._schedule])
        identity = np.broadcast_to(np.eye(size, dtype=Wide), (2, len(self._members), size, size))
        found = np.zeros_like(state)
        for member, (matrix, bound) in enumerate(zip(*self._walk(identity, instant, instant + cycle)[1][-1])):
            sources, targets = np.nonzero(matrix * (1 - np.eye(size)))
            edges = Edges.from_lists(size, sources, targets, np.arange(len(sources)), (ONE,) * len(sources))
            start, start_bound = state[:, member, 0]
            classes = closed_classes(adjacency([edges]), np.flatnonzero(start))[1]
            if not all(matrix.diagonal()[own].any() for own in classes):
                raise Inseparable("a module whose states alternate from one period to the next")
            solver = Methods(options).steady_state(options.rtol or 0)
            limit = solver.limiting_distribution(edges, matrix[sources, targets], start, timed=False).average(None)
            # Each share is a ratio of sums of products of at most ``size`` entries (the Markov chain tree theorem).
            doubts = [np.max((b - a)[a > 1e-250] / a[a > 1e-250]) for a, b in ((matrix, bound), (start, start_bound))]
            found[:, member, 0] = limit.value, (limit.value + limit.error) * (1 + 2 * size * doubts[0] + doubts[1])
        return found

    def at(
        self, columns: Sequence[StateWeights], moments: Moments, steady_from: Number | None, options: Options
    ) -> np.ndarray:
        state = self._start if steady_from is None else self._periodic_steady_state(steady_from, options)
        last = moments.instants[moments.which.max()]
        end = last + min(period for period, _ in self._schedule) if self._schedule else last
        instants, states = self._walk(state, steady_from or 0, end)
        anchors, durations = np.zeros(len(moments.which), dtype=int), moments.offsets.copy()
        for is_after, search in ((False, bisect.bisect_left), (True, bisect.bisect_right)):
            rows = np.flatnonzero((moments.offsets > 0) == is_after)
            used, kinds = np.unique(moments.which[rows], return_inverse=True)
            times = [moments.instants[i] for i in used.tolist()]
            places = [max(0, search(instants, time, hi=len(instants) - 1) - 1) for time in times]
            anchors[rows] = np.array(places, dtype=int)[kinds]
            durations[rows] += np.array([float(time - instants[place]) for time, place in zip(times, places)])[kinds]
        distinct, kinds = np.unique(durations, return_inverse=True)
        before = np.concatenate(states, axis=2)[:, :, anchors, None, :]
        return self._read((before @ self._matrices(distinct)[:, :, kinds])[:, :, :, 0], columns)
