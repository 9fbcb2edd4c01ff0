"""The chain of a model whose states have names."""

from collections.abc import Sequence

import numpy as np

from markovrel.expressions.arithmetic import evaluate
from markovrel.expressions.expr import Expr, Undefined, leaves
from markovrel.model.chain import Chain, Edges, StateWeights
from markovrel.model.system import Move, RewardTerm, System, at_named_state
from markovrel.support.diagnostics import InputError, Span


class NamedStates:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names

    def name(self, state: int) -> str:
        return self._names[state]

    def values(self, state: int) -> list[int]:
        return []

    def holds(self, condition: Expr) -> np.ndarray:
        """Worked out once for each combination of the sets that the condition names."""
        sets = leaves([condition], "states")
        membership = np.zeros((len(self._names), len(sets) + 1), dtype=bool)
        for column, members in enumerate(sets):
            membership[list(members), column] = True
        _, examples, kinds = np.unique(np.packbits(membership, axis=1), axis=0, return_index=True, return_inverse=True)
        values = [evaluate(at_named_state(condition, state)) for state in examples.tolist()]
        for state, value in zip(examples.tolist(), values):
            if isinstance(value, Undefined):
                raise InputError(f"a condition has no value in the state {self._names[state]}: {value.reason}")
        return np.array(values, dtype=bool)[kinds.ravel()]

    def weigh(self, terms: Sequence[RewardTerm]) -> StateWeights:
        return StateWeights.from_pairs(
            [
                (state, at_named_state(term.value, int(state)))
                for term in terms
                for state in ([term.where] if isinstance(term.where, int) else np.flatnonzero(self.holds(term.where)))
            ]
        )


def _edges(size: int, moves: Sequence[Move]) -> Edges:
    table: dict[Expr, int] = {}
    spans: dict[Expr, Span | None] = {}
    for move in moves:
        table.setdefault(move.rate, len(table))
        spans.setdefault(move.rate, move.span)
    sources, targets = [move.source for move in moves], [move.target for move in moves]
    codes = [table[move.rate] for move in moves]
    return Edges.from_lists(size, sources, targets, codes, tuple(table), tuple(spans.values()))


def named_chain(system: System) -> Chain:
    size, space = len(system.states), NamedStates(system.states)
    jumps = tuple(_edges(size, event.transitions.moves) for event in system.events)
    return Chain(
        system, space, space.weigh(system.initial), _edges(size, system.transitions.moves).without_loops(), jumps
    )
