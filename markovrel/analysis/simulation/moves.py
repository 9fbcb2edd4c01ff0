"""The moves out of given states, found by the explorer's machine, and their values in each regime."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.ageing import hazard_table
from markovrel.expressions.arithmetic import apply, show
from markovrel.expressions.expr import FALSE, ONE, ZERO, Expr, Number, leaves, node
from markovrel.expressions.operations import DELAY, TIME
from markovrel.model.delays import FIXED, WEAR, Clock, by_delay, delay_fault
from markovrel.model.guards import can_fire
from markovrel.model.system import Move, Phase, Rule, System, at_named_state
from markovrel.model.valuation import Valuation
from markovrel.statespace.compiled.lowering import layout
from markovrel.statespace.explore import Exploration
from markovrel.statespace.instants import STAYS, idle_choices, is_switched, with_switches, without_idle_choices
from markovrel.statespace.named import NamedStates
from markovrel.statespace.packed import PackedStates
from markovrel.support.diagnostics import InputError, Span

_LAWS = {
    FIXED: c.FIXED_TIME,
    "uniform": c.UNIFORM,
    "triangular": c.TRIANGULAR,
    "weibull": c.WEIBULL,
    WEAR: c.WEIBULL,  # with 1 as its third argument
    "exponential": c.WEIBULL,  # with the shape 1
    "gamma": c.GAMMA,
    "lognormal": c.LOGNORMAL,
}
_NAMES = {c.FLOW: "rate", c.INSTANT: "weight"}


class MoveFinder:
    """Finds the moves out of states, each of which is given by its key, a row of words.

    A *code* stands for one move with a state's values put into its rate. It indexes ``kinds``, ``values`` and ``laws``.
    """

    def __init__(
        self,
        valuation: Valuation,
        regimes: Sequence[tuple[Phase | None, Number]],
        reward: str,
        readings: Sequence[float],
    ) -> None:
        """Each regime is a phase and its beginning. Ageing is followed up to the last of the ``readings``."""
        system = valuation.system
        idle_by_phase = [idle_choices(system, valuation, phase) for phase in [None, *system.phases]]
        idle = frozenset.intersection(*idle_by_phase)
        self.system: System = with_switches(without_idle_choices(system, idle), frozenset.union(*idle_by_phase) - idle)
        self._given = valuation.given
        self._regimes = regimes
        self._reward = reward
        self._readings = readings
        self._original = system
        self.groups = c.INSTANT + 1 + len(system.events)
        flow: list[Any] = system.transitions.moves + system.transitions.rules
        timed = [move for move in flow if move.rate.uses & (DELAY | TIME)]
        timed.sort(key=lambda move: min((clock.place for clock in leaves([move.rate], "delay")), default=math.inf))
        self.clocks = len(timed)
        self._moves: list[tuple[int, Any]] = [(c.CLOCKS, move) for move in timed]
        self._moves += [(c.FLOW, move) for move in flow if not move.rate.uses & (DELAY | TIME)]
        for group, event in enumerate(system.events, c.INSTANT + 1):
            self._moves += [(group, move) for move in event.transitions.moves + event.transitions.rules]
        self._timed_count = len(self._moves)
        self._blocks = []
        for block in self.system.instants:
            block_moves = block.moves + block.rules
            self._blocks.append(range(len(self._moves), len(self._moves) + len(block_moves)))
            self._moves += [(c.INSTANT, move) for move in block_moves]
        self._codes: dict[Expr, int] = {}
        self._tabled: dict[Expr, tuple[int, int]] = {}
        self.kinds = np.zeros((0, 2), dtype=np.int64)  # the group of each code, and its move
        self.values = np.zeros((0, len(regimes), 2))
        self.laws = np.zeros((0, 4))
        self.tables = np.zeros((2, 0))

    def __getstate__(self) -> dict[str, Any]:
        """What pickling and ``copy.copy`` keep. The copy shares no dictionary, so it can grow in another thread."""
        kept = {name: value for name, value in vars(self).items() if name not in ("_exploration", "valuation")}
        return kept | {"_codes": dict(self._codes), "_tabled": dict(self._tabled)}

    @cached_property
    def valuation(self) -> Valuation:
        return Valuation(self._original, self._given)

    def _label(self, index: int) -> Expr:
        """The expression that the explorer is given as a move's rate, and hands back with each edge.

        It is a tuple of a marker that tells which move this is, the rate, and the impulse reward. The marker is a
        delay, so that the explorer never takes the tuple for zero.
        """
        move = self._moves[index][1]
        amount = apply("add", *(amount for name, amount in move.impulses if name == self._reward))
        return node("tuple", node("delay", value=Clock(index, "")), move.rate, amount)

    @cached_property
    def _exploration(self) -> Exploration:
        def rule(index: int) -> Rule:
            old = self._moves[index][1]
            return old._replace(guard=apply("and", old.guard, can_fire(old.rate)), rate=self._label(index))

        # As rules of an event, those that change nothing keep their edges.
        timed = [*map(rule, range(self._timed_count))]
        blocks = [[*map(rule, block)] for block in self._blocks]
        return Exploration(self.system, [[], timed], blocks, FALSE, [], 2**40)

    @cached_property
    def _by_source(self) -> dict[int, list[int]]:
        """For each named state, the moves that leave it. The first instant block that is enabled rules out the rest."""
        by_source: dict[int, list[int]] = defaultdict(list)
        vanishing: set[int] = set()
        for block in [*self._blocks, range(self._timed_count)]:
            moves: list[tuple[int, Move]] = [(index, self._moves[index][1]) for index in block]
            moves = [
                (i, m) for i, m in moves if m.source not in vanishing and at_named_state(m.rate, m.source) is not ZERO
            ]
            for index, move in moves:
                by_source[move.source].append(index)
            vanishing |= {move.source for _, move in moves if not is_switched(move)}
        return by_source

    def space(self, keys: np.ndarray) -> Any:
        if self.system.variables:
            return PackedStates(self.system, np.ascontiguousarray(keys).ravel())
        return NamedStates(self.system.states, keys[:, 0])

    def initial(self) -> tuple[np.ndarray, np.ndarray]:
        """The states at the start, and the codes of their probabilities."""
        system = self.system
        if system.variables:
            fields = layout(system.variables)
            keys = np.zeros((1, fields[-1].word + 1), dtype=np.int64)
            shares = [ONE]
            for field, variable in zip(fields, system.variables):
                keys[0, field.word] |= (variable.initial - variable.low) << field.shift
        else:
            weights = self.space(np.arange(len(system.states))[:, None]).weigh(system.initial)
            keys = weights.states.astype(np.int64)[:, None]
            shares = [weights.table[code] for code in weights.codes]
        phase = self._regimes[0][0] if system.instants else None
        probabilities = self.valuation.floats(tuple(shares), phase)
        if probabilities.min() < 0 or abs(probabilities.sum() - 1) > 1e-12:
            raise InputError(f"the initial probabilities sum to {probabilities.sum():g}, not 1", system.initial[0].span)
        first = len(self.kinds)
        for share in probabilities:
            self._append(c.INSTANT, 0, [(share, 0)] * len(self._regimes), [(c.OFF, 0, 0, 0)] * len(self._regimes))
        return keys, np.arange(first, len(self.kinds))

    def leaving(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The edges out of some distinct states, as sources, targets and codes, and the keys that the targets index."""
        if not self.system.variables:
            pairs = [(i, index) for i, key in enumerate(keys[:, 0].tolist()) for index in self._by_source.get(key, ())]
            moves = [self._moves[index][1] for _, index in pairs]
            codes = [self._code(at_named_state(self._label(k), m.source)) for (_, k), m in zip(pairs, moves)]
            columns = [i for i, _ in pairs], [move.target for move in moves], codes
            sources, targets, edge_codes = (np.array(column, dtype=np.int64) for column in columns)
            return sources, targets, edge_codes, np.arange(len(self.system.states))[:, None]
        space, edge_sets = self._exploration.run(keys.ravel(), last=len(keys), follow=False)
        parts = []
        for edges, is_instant in zip(edge_sets[1:], (False, True)):
            labels = [label.args[0] if is_instant else label for label in edges.table]
            parts.append((edges.sources, edges.targets, np.array([*map(self._code, labels)], np.int64)[edges.codes]))
        sources, targets, edge_codes = map(np.concatenate, zip(*parts))
        return sources, targets, edge_codes, space.states.reshape(len(space), -1)

    def _append(self, group: int, index: int, values: Any, laws: Any) -> None:
        self.kinds = np.concatenate([self.kinds, [(group, index)]])
        self.values = np.concatenate([self.values, np.array([values], dtype=float)])
        self.laws = np.concatenate([self.laws, np.array(laws, dtype=float)])

    def _code(self, label: Expr) -> int:
        """The code of a label. A new one is evaluated in every regime."""
        if label not in self._codes:
            index = label.args[0].value.place
            rate, amount = label.args[1:]
            group, move = self._moves[index]
            values = []
            laws = []
            for phase, _ in self._regimes:
                is_plain = group != c.CLOCKS and all(name != STAYS for name, _ in move.impulses)
                value, impulse = self.valuation.exact((rate if is_plain else ZERO, amount), phase, move.span)
                if value < 0:
                    raise InputError(f"this {_NAMES.get(group, 'probability')} is negative: {show(value)}", move.span)
                values.append((value, impulse))
                laws.append(self._law(rate, phase, move.span) if group == c.CLOCKS else (c.OFF, 0, 0, 0))
            self._codes[label] = len(self.kinds)
            self._append(group, index, values, laws)
        return self._codes[label]

    def _law(self, rate: Expr, phase: Phase | None, span: Span | None) -> tuple[Any, ...]:
        """The row of laws for a delay or an ageing rate, in one phase."""
        if not rate.uses & DELAY:
            if rate not in self._tabled:
                table = hazard_table(self.valuation, rate, self._regimes, self._readings, span)
                self._tabled[rate] = self.tables.shape[1], self.tables.shape[1] + table.shape[1]
                self.tables = np.concatenate([self.tables, table], axis=1)
            return c.AGEING, *self._tabled[rate], 0
        for delay, factor in by_delay(rate).items():
            if delay is not None and self.valuation.exact((factor,), phase, span)[0]:
                name = delay.value.law
                given = self.valuation.exact(delay.args, phase, span)
                if fault := delay_fault(name, given):
                    raise InputError(f"this delay {fault}", span)
                shape = [1] if name == "exponential" else []
                arguments = [*shape, *given, name == WEAR, 0]
                return _LAWS[name], *arguments[:3]
        return c.OFF, 0, 0, 0
