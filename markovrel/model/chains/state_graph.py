"""StateGraph: the graph of a chain at some values of its parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markovrel.expressions.expr import FALSE
from markovrel.model.chains.chain import Chain, Edges
from markovrel.model.chains.connectivity import adjacency, reachable
from markovrel.model.system import Phase
from markovrel.model.valuation import Valuation


@dataclass(frozen=True)
class StateGraph:
    """A chain with its zero rates and self-loops left out."""

    chain: Chain
    valuation: Valuation

    def _present(self, edges: Edges) -> Edges:
        phases: list[Phase | None] = [None, *self.chain.system.phases]
        return edges.nonzero(np.any([self.valuation.signs(edges.table, phase) for phase in phases], axis=0))

    @cached_property
    def rates(self) -> Edges:
        return self._present(self.chain.rates)

    @cached_property
    def event_matrices(self) -> list[Edges]:
        return [self._present(jump).without_loops() for jump in self.chain.event_matrices]

    @cached_property
    def all_moves(self) -> list[Edges]:
        on_entry = [self._present(entry).without_loops() for entry in self.chain.on_entry]
        return [self.rates, *self.event_matrices, *on_entry]

    @cached_property
    def starts(self) -> np.ndarray:
        """The states with an initial probability other than 0."""
        initial = self.chain.initial
        return initial.states[self.valuation.signs(initial.table, self.chain.first_phase)[initial.codes] != 0]

    @cached_property
    def live(self) -> np.ndarray:
        """A mask of the states that can be reached."""
        is_whole = self.rates is self.chain.rates and len(self.starts) == len(self.chain.initial.states)
        if self.chain.is_connected and is_whole and len(self.all_moves) == 1:
            return np.ones(self.chain.size, dtype=bool)
        return reachable(adjacency(self.all_moves), self.starts)

    @cached_property
    def down(self) -> np.ndarray:
        """A mask of the model's down set or, if only phases have down sets, of the states in all of those."""
        system = self.chain.system
        in_phases = [phase.down for phase in system.phases if phase.down] or [FALSE]
        sets = [system.down] if system.down else in_phases
        return np.logical_and.reduce([self.chain.space.holds(condition) for condition in sets])

    def successor_counts(self) -> np.ndarray:
        return np.diff(adjacency(self.all_moves).indptr)
