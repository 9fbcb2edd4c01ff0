"""Counts the states and transitions of a symmetric model from its lumped chain, without listing them.

A lumped state stands for its orbit: all ways to hand its values out to the interchangeable parts. Their number is a
multinomial coefficient for each group, and is exact.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovrel.expressions.expr import ONE
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.system import System
from markovrel.statespace.explore import symmetry_of, unmerged_step
from markovrel.statespace.packed import PackedStates
from markovrel.statespace.reduction.symmetry import Group

# Merged states times variables times rules, up to which each move is followed through every draw after it; empirical.
_MOST_WORK = 30_000_000


def _arrangements(space: PackedStates, group: Group) -> np.ndarray:
    """For each merged state, the number of ways to hand its values out to the group's parts."""
    values = np.stack([np.column_stack([space.column(variable) for variable in part]) for part in group], axis=1)
    patterns, which = np.unique((values[:, 1:] != values[:, :-1]).any(axis=2), axis=0, return_inverse=True)
    runs = (Counter([0, *np.cumsum(pattern).tolist()]).values() for pattern in patterns)
    counts = [math.factorial(len(group)) // math.prod(map(math.factorial, lengths)) for lengths in runs]
    return np.array(counts, dtype=object)[which.ravel()]


class StateCounts(NamedTuple):
    """For each state of a graph, how many states and transitions of the model it stands for."""

    graph: StateGraph
    states: np.ndarray
    transitions: np.ndarray | None  # None if they would take too long to count

    @classmethod
    def unmerged(cls, graph: StateGraph) -> "StateCounts":
        return cls(graph, graph.live.astype(np.int64), graph.successor_counts() * graph.live)


def count_by_orbits(
    system: System, requirements: BuildRequirements, reduced: Callable[[], StateGraph]
) -> StateCounts | None:
    """The counts for the graph that ``reduced`` builds, or None if orbits do not give them.

    Every arrangement of a reachable state must be reachable too, which a symmetric start ensures.
    """
    if any(weight is not ONE for block in system.instants for weight in block.rates):
        return None
    groups = symmetry_of(system, requirements).groups
    members = [variable for group in groups for part in group for variable in part]
    starts_alike = all(len({tuple(v.initial for v in part) for part in group}) == 1 for group in groups)
    if not groups or not starts_alike or len(set(members)) < len(members):
        return None
    graph = reduced()
    space = graph.chain.space
    assert isinstance(space, PackedStates)
    sizes = math.prod(_arrangements(space, group) for group in groups) * graph.live
    if system.instants and len(space) * len(members) * len(system.transitions.rules) > _MOST_WORK:
        return StateCounts(graph, sizes, None)
    moves = StateGraph(unmerged_step(system, space, graph.chain.initial), graph.valuation).successor_counts()
    return StateCounts(graph, sizes, sizes * moves[: len(space)].astype(object))
