"""Formulas under periodic events, such as proof tests, that share one period.

The method is the embedded discrete-time Markov chain of the states just after each event. Its transition
probabilities are transient probabilities of the continuous chain over the gap between two events. A value at a time
is a power of its matrix. Long-run averages and the MTTF follow from its balance equations, which GTH elimination
solves on symbols without subtracting. The results are exact.
"""

import math
from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from markovrel.expressions.arithmetic import apply, exact_value, subtract
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, node, number
from markovrel.expressions.shapes import times
from markovrel.model.chains.chain import Edges, Entries, entries_of, summed
from markovrel.model.chains.connectivity import adjacency, closed_classes, reachable
from markovrel.model.questions.closed_form import FormulaRequest, Purpose
from markovrel.model.questions.observables import Observable
from markovrel.model.questions.query import Crossing, Over, Ratio, Time
from markovrel.solvers.absorbing_chain import AbsorbingChain
from markovrel.solvers.steady_state.elimination import stationary_gth
from markovrel.solvers.symbolic.algebra.transform import InfiniteTotal
from markovrel.solvers.symbolic.curves import Curve, CurveFormula, Horizon, SymbolicNumber
from markovrel.solvers.symbolic.symbols import FormulaSymbols
from markovrel.solvers.symbolic.writing.glossary import Glossary
from markovrel.solvers.symbolic.writing.wording import cancelled
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import command, flag

# The limit on the states of the embedded chain, whose matrix is dense and symbolic. It is empirical.
_MOST_STATES = 40
_NUMBERS = f"{command('solve')} gives its numbers"
# A state of the embedded chain: the index of the next instant of events (-1 before the very first), and the state.
_Epoch = tuple[int, int]


def periodic_skeleton(
    absorbing: AbsorbingChain, request: FormulaRequest, time: Time | None, symbols: FormulaSymbols, glossary: Glossary
) -> CurveFormula:
    """Return the measure as arithmetic on the curves of the chain between its events."""
    query = request.query
    if isinstance(query, Crossing) or (time == math.inf) == (query.over == Over.POINT):
        hint = (
            f"ask for reliability or availability with no {flag('-t')}, "
            f"for mttf, or for an average such as pfd-avg with {flag('-t', 'inf')}"
        )
        what = "for its limit" if time == math.inf else "at a finite time"
        raise NoAnswer(f"under periodic events, {query.name} has no formula {what}", hint=hint)
    if time != math.inf:
        at = AGE if time is None else number(exact_value(time))
        return _at_a_time(_Cycle(absorbing, symbols, from_the_start=True), request, at, glossary)
    cycle = _Cycle(absorbing, symbols, from_the_start=query.over == Over.INTEGRAL)
    shares = {} if query.over == Over.INTEGRAL else cycle.shares()

    def read(observable: Observable, over: Over) -> SymbolicNumber:
        if over == Over.INTEGRAL:
            return SymbolicNumber(apply("add", absorbing.at_start(observable), cycle.total(observable)))
        gain = SymbolicNumber(cycle.gain(observable, shares))
        turns = apply("add", *(share for (instant, _), share in shares.items() if instant == 0))
        if isinstance(query, Ratio):  # the time of a cycle cancels
            return gain
        return gain / SymbolicNumber(apply("mul", turns, cycle.period))

    cycle.skeleton.expr = query.value_from(read).expr
    return cycle.skeleton


def _at_a_time(cycle: "_Cycle", request: FormulaRequest, time: Expr, glossary: Glossary) -> CurveFormula:
    """Return the measure at a time. After k events the distribution is start·Mᵏ, and a curve covers the rest."""
    query = request.query
    if request.small:
        hint = f"leave out {flag('--approx')}, or ask for mttf or an average with {flag('-t', 'inf')}"
        raise NoAnswer(f"under periodic events, {query.name} at a time has no approximation here", hint=hint)
    count, rest = cycle.events_before(time, query.observables, glossary)
    start, matrix = cycle.start_and_matrix()
    moving = [i for i, row in enumerate(matrix) if row[i] is not ONE]

    def read(observable: Observable, _: Over) -> SymbolicNumber:
        end = cycle.values_after(rest, observable)
        if len(matrix) == 1:
            return SymbolicNumber(end[0])
        if request.purpose == Purpose.READING and len(matrix) == 2 and moving == [0] and start[0] is ONE:
            survives = apply("pow", matrix[0][0], count)  # each event renews a system that is up
            if end[1] is ZERO:
                return SymbolicNumber(times(survives, end[0]))
            if end[1] is ONE and observable.complement is not None:
                return SymbolicNumber(
                    subtract(ONE, times(survives, cycle.values_after(rest, observable.complement)[0]))
                )
        lists = (node("list", *entries) for entries in (start, end, *matrix))
        return SymbolicNumber(node("after_events", count, number(len(matrix)), *lists))

    cycle.skeleton.expr = query.value_from(read).expr
    return cycle.skeleton


class _Cycle:
    """The embedded chain over one period. The curves that its probabilities need are added to ``skeleton``."""

    def __init__(self, absorbing: AbsorbingChain, symbols: FormulaSymbols, *, from_the_start: bool) -> None:
        self._absorbing = absorbing
        self._symbols = symbols
        self.skeleton = CurveFormula()
        self._regime = absorbing.regimes[0]
        events = absorbing.chain.system.events
        self.period = events[0].period
        if any(self._simplified(subtract(event.period, self.period)) is not ZERO for event in events):
            raise NoAnswer("a formula needs one period, and this model has several", hint=_NUMBERS)
        offsets = [self._simplified(subtract(event.start, events[0].start)) for event in events]
        by_offset: dict[Expr, list[int]] = {}
        for index in sorted(range(len(events)), key=lambda i: symbols.typical(offsets[i])):
            by_offset.setdefault(offsets[index], []).append(index)
        instants = list(by_offset)
        self._events = list(by_offset.values())
        self._gaps = [
            self._simplified(subtract(b, a)) for a, b in zip([subtract(instants[-1], self.period), *instants], instants)
        ]
        if not all(symbols.typical(gap) > 0 for gap in self._gaps):
            raise NoAnswer("a formula needs the first events to lie less than one period apart", hint=_NUMBERS)
        self._lead = self._simplified(events[self._events[0][0]].start)
        is_in_step = self._lead is self._gaps[0] or not from_the_start
        self._start = {
            (0 if is_in_step else -1, state): share for state, share in entries_of(absorbing.initial).items()
        }
        self._moves = self._explore()

    def _simplified(self, expr: Expr) -> Expr:
        return cancelled(self._symbols.prepare([expr])[0], self._symbols.conventions, always=True)

    def events_before(self, time: Expr, observables: Iterable[Observable], glossary: Glossary) -> tuple[Expr, Expr]:
        """Names for the number of events before a time, and for the time since the last of them.

        At the instant of an event a measure has its value just before it, as it has in the solver.
        """
        [period] = self._symbols.prepare([self.period])
        if len(self._gaps) == 1 and self._lead is self._gaps[0]:
            turns = times(time, apply("inv", period))
            levels = [entries_of(self._absorbing.column(observable).level[0]) for observable in observables]
            if all(self._through(self._events[0], weights) == weights for weights in levels):
                count = glossary.define("k", apply("floor", turns))
            else:
                count = glossary.define("k", apply("max", ZERO, subtract(apply("ceil", turns), ONE)))
            return count, glossary.define("τ", subtract(time, times(count, period)))
        counts = []
        rests = []
        for first in accumulate(self._gaps[1:], lambda a, b: self._simplified(apply("add", a, b)), initial=self._lead):
            since = subtract(time, first)
            count = glossary.define("k", apply("max", ZERO, apply("ceil", times(since, apply("inv", period)))))
            counts.append(count)
            rests.append(
                apply("if", apply("gt", count, ZERO), subtract(since, times(subtract(count, ONE), period)), time)
            )
        return apply("add", *counts), glossary.define("τ", apply("min", *rests) if rests[1:] else rests[0])

    def start_and_matrix(self) -> tuple[list[Expr], list[list[Expr]]]:
        """Return the initial distribution and the transition matrix of the embedded chain."""

        def probability(at: _Epoch, following: _Epoch) -> Expr:
            if following not in self._moves[at]:
                return ZERO
            return ONE if len(self._moves[at]) == 1 else self._curve(at, self._moves[at][following], Horizon.POINT, "P")

        start = [self._start.get(at, ZERO) for at in self._moves]
        return start, [[probability(at, following) for following in self._moves] for at in self._moves]

    def values_after(self, time: Expr, observable: Observable) -> list[Expr]:
        """The observable at some time after an event, from each state in which an event can leave the chain."""
        weights = entries_of(self._absorbing.column(observable).level[0])
        rates = self._regime.rates
        return [
            self._curve(at, weights, Horizon.POINT, "Y", time) if rates.merged(at[1]) else weights.get(at[1], ZERO)
            for at in self._moves
        ]

    def _curve(self, at: _Epoch, weights: Entries, over: Horizon, stem: str, time: Expr | None = None) -> Expr:
        """Return the expected weight from a state, at or up to ``time``; by default that is the next event."""
        ahead = reachable(adjacency([self._regime.rates]), np.array([at[1]]))
        weights = {state: weight for state, weight in weights.items() if ahead[state]}
        gap = time or (self._lead if at[0] < 0 else self._gaps[at[0]])
        if not weights or gap is ZERO:
            return weights.get(at[1], ZERO) if over == Horizon.POINT else ZERO
        return self.skeleton.add(Curve({at[1]: ONE}, weights, over, gap, stem))

    def _through(self, events: Iterable[int], after: Entries) -> dict[int, Expr]:
        """Turn weights on the states after some events into weights on the states before them."""
        weights = dict(after)
        for event in reversed(list(events)):
            rows = ((state, self._regime.event_matrices[event].merged(state)) for state in range(self._absorbing.size))
            weights = summed(
                (i, apply("mul", p, weights[j])) for i, row in rows for j, p in row.items() if j in weights
            )
        return weights

    def _explore(self) -> dict[_Epoch, dict[_Epoch, Entries]]:
        """Return the transitions of the embedded chain, each as the weights whose curve is its probability."""
        size = self._absorbing.size
        graph = adjacency([self._regime.rates])
        if size > 10 * _MOST_STATES:
            raise NoAnswer(f"a periodic formula has a limit of {10 * _MOST_STATES} states", hint=_NUMBERS)
        arrivals = [[self._through(events, {state: ONE}) for state in range(size)] for events in self._events]
        moves: dict[_Epoch, dict[_Epoch, Entries]] = {}
        pending = list(self._start)
        while pending:
            at = pending.pop(0)
            instant = max(at[0], 0)
            ahead = reachable(graph, np.array([at[1]]))
            if at not in moves:
                following = (instant + 1) % len(self._gaps)
                moves[at] = {(following, j): w for j, w in enumerate(arrivals[instant]) if ahead[list(w)].any()}
                pending += moves[at]
            if len(moves) > _MOST_STATES:
                raise NoAnswer(
                    f"a periodic formula has a limit of {_MOST_STATES} states after the events", hint=_NUMBERS
                )
        return moves

    def _classes(self) -> tuple[list[_Epoch], list[list[_Epoch]]]:
        """Return the transient states of the embedded chain, and its closed classes."""
        nodes = list(self._moves)
        pairs = np.array([(i, nodes.index(other)) for i, at in enumerate(nodes) for other in self._moves[at]])
        graph = adjacency([Edges.from_lists(len(nodes), pairs[:, 0], pairs[:, 1], np.zeros(len(pairs)), (ONE,))])
        transient, classes = closed_classes(graph, np.arange(len(self._start)))
        return [nodes[i] for i in transient], [[nodes[i] for i in members] for members in classes]

    def _balance(self, nodes: list[_Epoch], start: dict[_Epoch, Expr] | None) -> dict[_Epoch, Expr]:
        """Solve the balance equations on ``nodes``, relative to the first of them.

        With ``start``, a run that leaves the nodes starts afresh, so the result is the mean number of visits to
        each.
        """
        first = int(start is not None)
        rates = np.zeros((len(nodes) + first,) * 2, dtype=object)
        for i, at in enumerate(nodes, first):
            leaving = summed(pair for other, w in self._moves[at].items() if other not in nodes for pair in w.items())
            targets = {
                nodes.index(other) + first: w for other, w in self._moves[at].items() if other in nodes and other != at
            }
            for j, weights in (targets | ({0: leaving} if leaving else {})).items():
                is_certain = len(self._moves[at]) == 1
                probability = ONE if is_certain else self._curve(at, weights, Horizon.POINT, "P")
                rates[i, j] = 0 if probability is ZERO else SymbolicNumber(probability)
            if start and at in start:
                rates[0, i] = SymbolicNumber(start[at])
        shares = stationary_gth(rates, rates != 0)
        return {at: SymbolicNumber.of(share) for at, share in zip(nodes, shares[first:])}

    def shares(self) -> dict[_Epoch, Expr]:
        """Return the stationary distribution of the embedded chain, up to a factor."""
        _, classes = self._classes()
        if len(classes) > 1:
            raise NoAnswer(
                "this periodic chain can end in several closed classes, so it has no formula here", hint=_NUMBERS
            )
        return self._balance(classes[0], None)

    def gain(self, observable: Observable, visits: dict[_Epoch, Expr]) -> Expr:
        """Return the reward of so many visits to each state: that until the next event, and the event's impulse."""
        column = self._absorbing.column(observable)
        terms = []
        for at, count in visits.items():
            events = self._events[max(at[0], 0)]
            at_jumps = summed(
                pair
                for k, event in enumerate(events if column.at_jumps else [])
                for pair in self._through(events[:k], entries_of((column.at_jumps or ())[0][event])).items()
            )
            gains = (
                self._curve(at, entries_of(column.level[0]), Horizon.INTEGRAL, "Y"),
                self._curve(at, at_jumps, Horizon.POINT, "J"),
            )
            terms.append(apply("mul", count, apply("add", *gains)))
        return apply("add", *terms)

    def total(self, observable: Observable) -> Expr:
        """Return the expected reward until absorption."""
        transient, classes = self._classes()
        if self.gain(observable, {at: ONE for members in classes for at in members}) is not ZERO:
            raise InfiniteTotal
        return self.gain(observable, self._balance(transient, self._start))
