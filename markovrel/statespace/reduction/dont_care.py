"""Forgets the variables that can no longer matter, by giving each a value that it never leaves.

From any state on, each variable stays among the values that its own rules can lead to. Interval arithmetic on that box
shows which conditions are settled for good. A variable matters if an observed quantity that is not settled reads it, or
a rule does that can still set a variable which matters. All states of the box that agree on those variables have the
same future, as far as it is observed. So the others may take any value in the box.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, Variable, postorder
from markovrel.expressions.operations import STATE
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.guards import can_fire
from markovrel.model.system import Rule, System
from markovrel.statespace.compiled import machine as m
from markovrel.statespace.compiled.lowering import YES, Lowering, layout
from markovrel.statespace.reduction.modules import valuations_of

_LEAST_VALUATIONS = 256  # a smaller chain is explored sooner than its rules are examined
_MOST_VARIABLES, _MOST_VALUES, _MOST_WORK = 1000, 64, 400_000

NOTHING_FORGOTTEN = tuple(np.zeros(0, dtype=np.int64) for _ in range(m.FORGETTING_ARRAYS))


class _Reader(NamedTuple):
    """A rule in registers."""

    rule: Rule
    possible: int  # it cannot fire where this is 0
    needs: list[int]  # all that decides whether it fires, and how fast


class Forgetting:
    def __init__(self, system: System, observed: Sequence[Expr]) -> None:
        self._variables, self._fields = system.variables, layout(system.variables)
        self._lowering = lowering = Lowering(self._fields)
        self._loads = [lowering.emit(m.LOAD, *field) for field in self._fields]
        self._flow = [self._reader(rule) for rule in system.transitions.rules]
        self._events = [self._reader(rule) for event in system.events for rule in event.transitions.rules]
        self._blocks = [[self._reader(rule) for rule in block.rules] for block in system.instants]
        self._readers = [*self._flow, *self._events, *itertools.chain(*self._blocks)]
        self._observed = self._parts(observed)
        # For each variable: the place of a rule that sets it, the register of the new value if there is one, its needs.
        self._writers: dict[int, list[tuple[int, int | None, list[int]]]] = defaultdict(list)
        for place, reader in enumerate(self._readers):
            for variable, expr in reader.rule.updates:
                value = lowering.value(expr)
                register = value.register if value and value.scale == 1 else None
                self._writers[variable.slot].append((place, register, self._parts([expr])))

    def _parts(self, exprs: Iterable[Expr]) -> list[int]:
        """The registers through which some expressions read the state."""
        value = self._lowering.value
        parts = postorder(exprs, lambda part: bool(part.uses & STATE) and value(part) is None)
        found = [value(part) for part in parts if part.uses & STATE]
        return [register for own in found if own for register in (own.register, own.defined)]

    def _reader(self, rule: Rule) -> _Reader:
        guard, possible = apply("and", rule.guard, can_fire(rule.rate)), YES
        for factor in guard.args if guard.op == "and" else [guard]:
            if (value := self._lowering.value(factor)) and value.defined == YES:
                possible = self._lowering.both(possible, value.register)
        needs = self._parts([guard, rule.rate, *(amount for _, amount in rule.impulses)])
        return _Reader(rule, possible, needs)

    def arrays(self) -> tuple[np.ndarray, ...]:
        """As ``machine._forget`` reads them."""
        wanted = [
            [r for place, new, _ in self._writers[slot] for r in (self._readers[place].possible, new) if r is not None]
            for slot in range(len(self._variables))
        ]
        needs = [own.needs for own in self._readers] + [own for w in self._writers.values() for *_, own in w]
        everything = list(itertools.chain(self._observed, *wanted, *needs, (own.possible for own in self._readers)))
        (whole, *programs), constants = self._lowering.assemble([everything, *wanted])
        if not np.isin(whole[::5], m.BOUNDED).all():
            return NOTHING_FORGOTTEN
        sizes = [variable.high - variable.low + 1 for variable in self._variables]
        if sum(len(own) // 5 * min(size, _MOST_VALUES) for own, size in zip(programs, sizes)) > _MOST_WORK:
            return NOTHING_FORGOTTEN
        lows, highs = constants.tolist(), constants.tolist()
        for load, size in zip(self._loads, sizes):
            highs[load] = max(highs[load], size - 1)
        futures = [self._futures(v, own.tolist(), lows, highs) for v, own in zip(self._variables, programs)]
        if not any(final != value for own in futures for value, (_, _, final) in enumerate(own)):
            return NOTHING_FORGOTTEN
        return self._tables(whole.reshape(-1, 5), futures, lows, highs)

    def _futures(self, variable: Variable, program: list[int], lows: Any, highs: Any) -> list[tuple[int, int, int]]:
        """For each value, the least and the greatest that can follow, and the one to which it is forgotten."""
        size, load = variable.high - variable.low + 1, self._loads[variable.slot]
        if not 1 < size <= _MOST_VALUES:
            return []
        codes = range(size)
        onward = [{value} for value in range(size)]
        for value in codes:
            lows[load] = highs[load] = value
            m.bound(program, lows, highs)
            for place, new, _ in self._writers[variable.slot]:
                if highs[self._readers[place].possible]:
                    ends = (0, size) if new is None else (lows[new] - variable.low, highs[new] - variable.low)
                    onward[value].update(other for other in codes if ends[0] <= other <= ends[1])
        lows[load], highs[load] = 0, size - 1
        for middle, own in itertools.product(codes, onward):
            if middle in own:
                own |= onward[middle]
        finals = {value for value in codes if len(onward[value]) == 1}
        return [(min(own), max(own), max(own & finals, default=value)) for value, own in enumerate(onward)]

    def _tables(
        self, program: np.ndarray, futures: Sequence[Sequence[tuple[int, int, int]]], lows: Any, highs: Any
    ) -> tuple[np.ndarray, ...]:
        """Rules join the registers as nodes of one graph, in which a node is followed unless it is settled."""
        rows = [row for row in program.tolist() if row[0] != m.LOAD]
        links: list[list[int]] = [[] for _ in lows]
        for op, out, *args in rows:
            links[out] = args if op == m.SELECT else args[:2]
        selects = [out for op, out, *_ in rows if op == m.SELECT]

        def added(onward: list[int]) -> int:
            links.append(onward)
            lows.append(0)
            highs.append(1)
            return len(links) - 1

        unsettled = added([])

        def while_possible(reader: _Reader, onward: list[int]) -> int:
            rows.append([m.MINIMUM, added(onward), reader.possible, unsettled, 0])
            return len(links) - 1

        rules = [while_possible(reader, list(reader.needs)) for reader in self._readers]
        first = len(self._flow) + len(self._events)
        roots = [*self._observed, *rules[len(self._flow) : first]]
        roots += [own for own, reader in zip(rules, self._readers) if reader.rule.impulses]
        for block in self._blocks:  # its moves are alternatives, so each one's chance depends on all
            members, first = rules[first : first + len(block)], first + len(block)
            together = added(members)
            for member in members:
                links[member].append(together)
        variables, table = [], list[int]()
        for slot, (load, field, own) in enumerate(zip(self._loads, self._fields, futures)):
            if not field.mask:
                continue
            links[load] = [
                while_possible(self._readers[place], [rules[place], *needs]) if needs else rules[place]
                for place, _, needs in self._writers[slot]
            ]
            # One that may go on moving for ever is kept, with all that it depends on.
            if not own or any(own[final][0] < own[final][1] for _, _, final in own):
                roots.append(load)
            variables += [*field, load, len(table) if own else -1, highs[load]]
            table += itertools.chain(*own)
        added(roots)
        is_select = np.zeros(len(links))
        is_select[selects] = 1
        starts = [0, *itertools.accumulate(map(len, links))]
        parts: Any = (rows, variables, table, starts, list(itertools.chain(*links)), is_select, lows, highs, lows, lows)
        return tuple(np.array(part, dtype=np.int64).ravel() for part in parts)


def forgetting_for(system: System, requirements: BuildRequirements) -> tuple[np.ndarray, ...]:
    if not requirements.allows_dont_cares or requirements.observed is None:
        return NOTHING_FORGOTTEN
    is_worthwhile = len(system.variables) <= _MOST_VARIABLES and valuations_of(system.variables) > _LEAST_VALUATIONS
    if not is_worthwhile or (system.phases and system.instants):  # a phase may switch instant moves on and off
        return NOTHING_FORGOTTEN
    return Forgetting(system, [requirements.stop, *requirements.observed]).arrays()
