"""Rules and instant blocks, as the arrays from which the machine finds successors."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, Variable, leaves
from markovrel.expressions.operations import DELAY, STATE
from markovrel.model.guards import can_fire
from markovrel.model.system import Rule
from markovrel.statespace.compiled import machine as m
from markovrel.statespace.compiled.lowering import NO, YES, Field, Lowering
from markovrel.statespace.instants import instant_label, is_switched


class RuleTable:
    """The rows of the instant rules come first. A rate is tagged with its kind of edge and its place in the source."""

    def __init__(
        self, fields: Sequence[Field], rules: Sequence[Sequence[Rule]], blocks: Sequence[Sequence[Rule]], stop: Expr
    ) -> None:
        self._fields = fields
        self.lowering = Lowering(fields)
        self.results = [NO]
        self._rows: list[int] = []
        self._updates: list[int] = []
        self._wakes: list[int] = []
        self._blocks: list[tuple[int, int, list[int]]] = []  # the ends of its rows, and the registers that it needs
        self._readers: dict[Variable, set[int]] = defaultdict(set)
        for index, block in enumerate(blocks):
            for variable in leaves(map(_guard, block), "var"):
                self._readers[variable].add(index)
        lowering = self.lowering
        is_tangible = YES
        self._always_woken = {index for index, block in enumerate(blocks) if any(map(is_switched, block))}
        for index, block in enumerate(blocks):
            first = len(self._rows)
            needs = []
            is_tried = is_tangible
            for rule in block:
                offered, rule_needs = self._add(
                    rule, instant_label(rule), len(rules), m.INSTANT, is_tried, YES, {index}
                )
                is_tangible = (
                    is_tangible if is_switched(rule) else lowering.both(is_tangible, lowering.negation(offered))
                )
                needs += rule_needs
            self._blocks.append((first, len(self._rows), needs))
        stops = lowering.condition(stop)
        is_explored = lowering.both(is_tangible, lowering.negation(stops.register))
        for kind, timed in enumerate(rules):
            for rule in timed:
                keeps_loops = kind or rule.rate.uses & DELAY
                self._add(
                    rule, rule.rate, kind, m.PERIODIC if keeps_loops else m.TIMED, is_explored, stops.defined, set()
                )

    def _add(
        self, rule: Rule, label: Expr, kind: int, timing: int, is_tried: int, is_known: int, woken: set[int]
    ) -> tuple[int, list[int]]:
        """The register that tells whether the rule offers itself, and all those needed to take it."""
        lowering = self.lowering
        is_positive = timing == m.INSTANT and bool(rule.rate.uses & STATE) and self._is_positive(rule.rate)
        guard = lowering.condition(rule.guard if is_positive else _guard(rule))
        is_sound = lowering.both(is_known, guard.defined)
        first = len(self._updates)
        values = []
        offered = lowering.either(guard.register, lowering.negation(is_sound))
        for variable, expr in rule.updates:
            value = lowering.within(expr, variable.low, variable.high)
            is_sound = lowering.both(is_sound, value.defined)
            values.append(lowering.emit(m.SUBTRACT, value.register, lowering.constant(variable.low)))
            self._updates += [values[-1], *self._fields[variable.slot]]
        wakes = sorted(woken.union(self._always_woken, *(self._readers[variable] for variable, _ in rule.updates)))
        enabled = lowering.both(offered, is_tried)
        faulty = lowering.negation(is_sound)
        rate = lowering.case(label, lowering.both(guard.register, is_tried), (kind, rule.span))
        is_plain = not rule.impulses and (is_positive or not rule.rate.uses & STATE)
        self._rows += [enabled, faulty, rate, first, len(self._updates), timing]
        self._rows += [len(self._wakes), len(self._wakes) + len(wakes), offered, is_plain]
        self._wakes += wakes
        self.results += [enabled, faulty, rate, *values]
        return offered, [offered, faulty, *values]

    def _is_positive(self, weight: Expr) -> bool:
        """Whether a weight is positive in every state, so that a move which is offered alone needs no check of it."""
        value = self.lowering.value(weight)
        return value is not None and value.low > 0 and value.defined == YES

    def arrays(self, sorting: Sequence[int]) -> tuple[np.ndarray, ...]:
        programs, values = self.lowering.assemble([needs for *_, needs in self._blocks])
        ends = [0, *itertools.accumulate(map(len, programs))]
        blocks = [x for i, (first, end, _) in enumerate(self._blocks) for x in (ends[i], ends[i + 1], first, end)]
        code = np.concatenate([values[:0], *programs])
        parts = (self._rows, self._updates, sorting, blocks, code, values, self._wakes, [0] * len(programs))
        return tuple(np.array(part, dtype=np.int64) for part in parts)


def _guard(rule: Rule) -> Expr:
    return apply("and", rule.guard, can_fire(rule.rate))
