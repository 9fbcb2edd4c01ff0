"""Rules to the chain of reachable states, within a budget of size."""

from collections.abc import Mapping, Sequence

import numpy as np

from markovrel.expressions.arithmetic import show, substitute
from markovrel.expressions.expr import FALSE, Expr, Undefined, node
from markovrel.model.chain import BuildRequirements, Chain, Edges, StateSpace, StateWeights
from markovrel.model.guards import can_fire
from markovrel.model.rate_table import LongTable
from markovrel.model.system import Rule, System
from markovrel.statespace.compiled import machine as m
from markovrel.statespace.compiled.evaluator import PLAIN_WORK, Evaluator, slots_for
from markovrel.statespace.compiled.lowering import layout
from markovrel.statespace.compiled.rule_table import RuleTable
from markovrel.statespace.events import with_staying
from markovrel.statespace.forgetting import NOTHING_FORGOTTEN, forgetting_for
from markovrel.statespace.packed import PackedStates
from markovrel.statespace.symmetry import Group, Symmetry
from markovrel.statespace.vanishing import at_rest
from markovrel.support import progress
from markovrel.support.collector import without_collecting
from markovrel.support.diagnostics import InputError, LimitError
from markovrel.support.limits import MAX_STATES, MAX_TRANSITIONS
from markovrel.support.resources import free_memory

_PLAIN_STATES = 2_000
_WORK_BETWEEN_REPORTS = 50_000_000
# What a state and a transition cost at the peak of solving, in bytes.
_STATE_BYTES, _TRANSITION_BYTES = 120, 36


def rule_sets(system: System) -> list[list[Rule]]:
    """The rules of the flow, and then those of each periodic event."""
    return [system.transitions.rules, *(event.transitions.rules for event in system.events)]


def explore(system: System, requirements: BuildRequirements, max_states: int | None) -> Chain:
    if requirements.may_forget and requirements.observed is not None:
        forgetting = forgetting_for(system, [requirements.stop, *requirements.observed])
        try:
            return _explored(system, requirements, max_states, forgetting)
        except InputError as problem:  # it may lie in a state that the model cannot reach
            if isinstance(problem, LimitError) or forgetting is NOTHING_FORGOTTEN:
                raise
    return _explored(system, requirements, max_states, NOTHING_FORGOTTEN)


@without_collecting()
def _explored(
    system: System, requirements: BuildRequirements, max_states: int | None, forgetting: tuple[np.ndarray, ...]
) -> Chain:
    rules, groups = rule_sets(system), []
    blocks: Sequence[Sequence[Rule]] = [block.rules for block in system.instants]
    if requirements.observed is not None:
        symmetry = symmetry_of(system, requirements)
        rules, blocks, groups = symmetry.folded_rules(), symmetry.blocks, symmetry.groups
    values = [variable.initial - variable.low for variable in system.variables]
    for group in groups:
        for part, ordered in zip(group, sorted([values[v.slot] for v in part] for part in group)):
            for variable, value in zip(part, ordered):
                values[variable.slot] = value
    fields = layout(system.variables)
    first = np.zeros(fields[-1].word + 1, dtype=np.int64)
    for field, value in zip(fields, values):
        first[field.word] |= value << field.shift
    space, (flow, *jumps) = Exploration(system, rules, blocks, requirements.stop, groups, max_states, forgetting).run(
        first
    )
    instants = jumps.pop() if blocks else None
    initial = StateWeights.indicator(np.ones(1, dtype=bool))
    chain = Chain(
        system,
        space,
        initial,
        flow,
        with_staying(system, jumps),
        is_connected=True,
        is_reduced=bool(groups),
        forgets=forgetting is not NOTHING_FORGOTTEN,
    )
    if instants is None:
        return chain

    def step_by_step(state: int) -> tuple[StateSpace, Edges, int]:
        exploration = Exploration(system, [[]], blocks, FALSE, [], max_states)
        wider, (_, moves) = exploration.run(space.restricted(np.array([state])).states, follow=False)
        return wider, moves, 0

    return at_rest(chain, instants, step_by_step)


def symmetry_of(system: System, requirements: BuildRequirements) -> Symmetry:
    aliases = {node("param", value=name): node("param", value=other) for name, other in requirements.aliases}
    observed = [requirements.stop, *(requirements.observed or ())]
    blocks = _substituted([block.rules for block in system.instants], aliases)
    observed = substitute(observed, aliases) if aliases else observed
    rules = _substituted(rule_sets(system), aliases)
    return Symmetry(system, rules, observed, blocks, with_subtrees=requirements.may_forget)


def _substituted(sets: list[list[Rule]], aliases: Mapping[Expr, Expr]) -> list[list[Rule]]:
    if not aliases:
        return sets
    exprs = [expr for own in sets for rule in own for expr in (rule.rate, *(value for _, value in rule.earns))]
    new = dict(zip(exprs, substitute(exprs, aliases)))
    return [
        [rule._replace(rate=new[rule.rate], earns=tuple((name, new[v]) for name, v in rule.earns)) for rule in own]
        for own in sets
    ]


class Exploration:
    """Its edges come by kind: those of each set of ``rules``, and then, if there are ``blocks``, the instant ones."""

    def __init__(
        self,
        system: System,
        rules: Sequence[Sequence[Rule]],
        blocks: Sequence[Sequence[Rule]],
        stop: Expr,
        groups: Sequence[Group],
        max_states: int | None,
        forgetting: tuple[np.ndarray, ...] = NOTHING_FORGOTTEN,
    ) -> None:

        self._system, self._stop, self._max_states = system, stop, max_states
        self._kinds = len(rules) + bool(blocks)
        self._rules = [rule for own in (*blocks, *rules) for rule in own]
        self._instant_count = sum(map(len, blocks))
        fields = layout(system.variables)
        self._words = fields[-1].word + 1
        table = RuleTable(fields, rules, blocks, stop)
        sorting = [
            entry
            for group in groups
            for entry in (
                len(group),
                len(group[0]),
                *(x for part in group for v in part for x in fields[v.slot]),
            )
        ]
        arrays = table.arrays(sorting)
        self._model = arrays[:3]
        self._extras = arrays[3:] if blocks else None, forgetting if len(forgetting[1]) else None
        self._evaluator = Evaluator(table.lowering, table.results, self._words)
        self._evaluator.counters[m.BITS] = min(m.WORD_BITS, sum(field.mask.bit_length() for field in fields))
        self._steps = 64 + 4 * len(blocks)  # a longer run of instant moves may be a loop
        self._work_per_state = self._evaluator.instructions + 4 * len(self._rules) + 1
        self._work_per_edge = 25 + 4 * self._words + 3 * len(sorting) + 50 * min(len(blocks), 8) + len(forgetting[0])
        # Unless something stops it, any number of a group's parts is likely to fail.
        foreseen = max(map(len, groups), default=0) if stop is FALSE else 0
        self._evaluator.compiled |= foreseen * self._work_per_state > PLAIN_WORK

    def run(
        self, seeds: np.ndarray, *, one_step: bool = False, follow: bool = True
    ) -> tuple[PackedStates, list[Edges]]:
        """Everything that the packed ``seeds`` reach; with ``one_step``, only they are left."""
        evaluator, counters = self._evaluator, self._evaluator.counters
        counters[m.STATES], counters[m.STEPS] = len(seeds) // self._words, self._steps if follow else 0
        last = int(counters[m.STATES]) if one_step else 2**62
        self._states, self._slots, self._starts = seeds.copy(), np.zeros(0, dtype=np.int32), np.zeros(1, dtype=np.int64)
        self._targets, self._codes = np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int32)
        self._memory: int | None = None
        while counters[m.DONE] < min(counters[m.STATES], last):
            done, known, edges = counters[:3].tolist()
            progress.report("exploring states", known)
            work = done * self._work_per_state + edges * self._work_per_edge
            evaluator.compiled |= known > _PLAIN_STATES or work > PLAIN_WORK
            self._make_room(known, edges)
            stride = (_WORK_BETWEEN_REPORTS if evaluator.compiled else 100_000) * (done + 1) // (work + 10_000)
            graph = self._slots, self._starts, self._targets, self._codes
            end = min(done + stride + 1, last)
            if evaluator.run(m.add_successors, self._states, end, self._model, graph, *self._extras) == m.FAULT:
                raise self._fault(int(counters[m.DETAIL]), int(counters[m.DONE]))
            self._check_size(int(counters[m.STATES]), int(counters[m.EDGES]))
        return self._result(*counters[:3].tolist())

    def _make_room(self, known: int, edges: int) -> None:
        # Resizing in place lets the system move the pages, so the old and the new array never coexist.
        margin = 2 * len(self._rules) + 2
        if known + margin >= len(self._starts):
            self._starts.resize(known * 3 // 2 + margin + 4096, refcheck=False)
            self._states.resize(len(self._starts) * self._words, refcheck=False)
        bits = int(self._evaluator.counters[m.BITS])
        if 3 * len(self._starts) > 2 * len(self._slots) and not len(self._slots) >> bits:
            self._slots = np.zeros(0, dtype=np.int32)
            self._slots = slots_for(self._states, known, self._words, len(self._starts), self._evaluator.compiled, bits)
        if edges + margin >= len(self._targets):
            for array in (self._targets, self._codes):
                array.resize(edges * 5 // 4 + margin + 16_384, refcheck=False)

    def _check_size(self, states: int, edges: int) -> None:
        limit, hint = self._max_states or MAX_STATES, "--max-states moves the limit"
        if states > min(limit, MAX_TRANSITIONS):
            raise LimitError(f"the model passes the limit of {min(limit, MAX_TRANSITIONS):,} states", hint=hint)
        if edges > MAX_TRANSITIONS:
            raise LimitError(f"the model passes the limit of {MAX_TRANSITIONS:,} transitions")
        needed = states * (_STATE_BYTES + 8 * self._words) + edges * _TRANSITION_BYTES
        if self._max_states is None and needed > 1e8:
            self._memory = self._memory or free_memory()
            if needed > self._memory:
                size = f"{states:,} states and {edges:,} transitions"
                raise LimitError(f"the model passes the limit of {size} that fit in memory", hint=hint)

    def _fault(self, index: int, state: int) -> InputError:
        space, rule = PackedStates(self._system, self._states), self._rules[index]
        if index >= self._instant_count and isinstance(space.exact(self._stop, state), Undefined):
            return space.undecided(self._stop, state)
        where = f"in the state {space.name(state)}"
        for what, expr in [
            ("guard", rule.guard),
            ("rate", can_fire(rule.rate)),
            *(("update", e) for _, e in rule.updates),
        ]:
            if isinstance(value := space.exact(expr, state), Undefined):
                return InputError(f"this rule's {what} has no value {where}: {value.reason}", rule.span)
        for variable, expr in rule.updates:
            value = space.exact(expr, state)
            if value.denominator != 1 or not variable.low <= value <= variable.high:
                fault = "no whole number" if value.denominator != 1 else f"outside {variable.low}..{variable.high}"
                message = f"{where}, this rule sets {variable.name} to {show(value)}, which is {fault}"
                return InputError(message, rule.span, "tighten the guard, or widen the range")
        raise AssertionError

    def _result(self, done: int, known: int, count: int) -> tuple[PackedStates, list[Edges]]:
        del self._slots
        for array, size in (
            (self._states, known * self._words),
            (self._starts, known + 1),
            (self._targets, count),
            (self._codes, count),
        ):
            array.resize(size, refcheck=False)
        self._starts[done:] = count
        table, tags = self._evaluator.tabulate(self._codes, may_be_long=self._kinds == 1)
        space = PackedStates(self._system, self._states)
        if isinstance(table, LongTable) or (self._kinds == 1 and len(set(table)) == len(table)):
            return space, [Edges(self._starts, self._targets, self._codes, table, tuple(span for _, span in tags))]
        found = []
        for kind in range(self._kinds):
            spans = {rate: span for rate, (own, span) in zip(table[::-1], tags[::-1]) if own == kind}
            place = {rate: code for code, rate in enumerate(spans)}
            codes = np.array(
                [place[rate] if own == kind else -1 for rate, (own, _) in zip(table, tags)], dtype=np.int32
            )
            edges = Edges(self._starts, self._targets, codes[self._codes], tuple(spans), tuple(spans.values()))
            found.append(edges.where(edges.codes >= 0))
        return space, found


def successors(system: System, space: PackedStates, max_states: int | None) -> tuple[PackedStates, list[Edges]]:
    """The moves out of some states, with nothing merged. Those states keep their numbers."""
    return Exploration(system, rule_sets(system), [], FALSE, [], max_states).run(space.states, one_step=True)
