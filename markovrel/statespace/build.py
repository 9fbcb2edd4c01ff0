"""System + BuildRequirements -> Chain."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE
from markovrel.model.chain import BuildRequirements, Chain, Edges
from markovrel.model.system import System
from markovrel.statespace.named import named_chain
from markovrel.support.diagnostics import LimitError, Span
from markovrel.support.limits import MAX_STATES


@dataclass(frozen=True)
class Budget:
    max_states: int | None = None  # None: the default, or less if memory demands
    reduce: bool = True


def _moves_of(system: System) -> tuple[Any, ...]:
    sets = [(own.moves, own.rules) for own in (system.transitions, *(event.transitions for event in system.events))]
    return system.states, system.variables, system.initial, sets


def _keep(chains: dict[BuildRequirements, Chain], requirements: BuildRequirements, chain: Chain) -> None:
    """Only the last few, since one chain may fill much of the memory."""
    chains[requirements] = chain
    for old in list(chains)[:-3]:
        chains.pop(old, None)


class ChainCache:
    """The chains of one System, each built when it is first needed."""

    def __init__(self, system: System, budget: Budget) -> None:
        self.system, self.budget = system, budget
        self._built: dict[BuildRequirements, Chain] = {}
        self._explored: dict[BuildRequirements, Chain] = {}  # perhaps for another System with the same rules

    def share_with(self, other: "ChainCache") -> None:
        """Explore once for both, if their systems differ only in the values of parameters."""
        if _moves_of(self.system) == _moves_of(other.system):
            self._explored = other._explored

    def get(self, requirements: BuildRequirements) -> Chain:
        if not self.system.variables:
            requirements = BuildRequirements()
        elif not self.budget.reduce:
            requirements = replace(requirements, observed=None)
        if requirements not in self._built:
            chain = self._explored.get(requirements) or self._build(requirements)
            _keep(self._explored, requirements, chain)
            _keep(self._built, requirements, replace(chain, system=self.system, memo={}))
        return self._built[requirements]

    def _build(self, requirements: BuildRequirements) -> Chain:
        system, limit = self.system, self.budget.max_states or MAX_STATES
        if system.variables:
            from markovrel.statespace.explore import explore

            chain = explore(system, requirements, self.budget.max_states)
        elif len(system.states) > limit:
            raise LimitError(f"the model passes the limit of {limit:,} states", hint="--max-states moves the limit")
        else:
            chain = named_chain(system)
        jumps = tuple(_with_staying(moves, event.span) for moves, event in zip(chain.event_matrices, system.events))
        return replace(chain, event_matrices=jumps)


def _with_staying(moves: Edges, span: Span | None) -> Edges:
    """Complete each row with the probability of staying put, as an exact expression."""
    # States whose moves have the same probabilities share one expression; a random sum tells them apart.
    marks = np.random.default_rng(0).integers(2**63, size=len(moves.table), dtype=np.uint64)
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(marks[moves.codes], dtype=np.uint64)])
    _, examples, kinds = np.unique(np.diff(running[moves.starts]), return_index=True, return_inverse=True)
    rests = tuple(
        subtract(ONE, apply("add", *(moves.table[c] for c in moves.codes[moves.starts[i] : moves.starts[i + 1]])))
        for i in examples
    )
    everyone = np.arange(moves.size)
    return Edges.from_lists(
        moves.size,
        np.concatenate([moves.sources, everyone]),
        np.concatenate([moves.targets, everyone]),
        np.concatenate([moves.codes, kinds + len(moves.table)]),
        (*moves.table, *rests),
        moves.spans + (span,) * len(rests),
    )
