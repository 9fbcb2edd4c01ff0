"""The binary decision diagram (BDD) of a network's connectivity, built from its graph.

Method: the frontier method of Hardy, Lucet and Limnios (IEEE Trans. Reliab. 56(3), 2007). Links are decided one at a
time. All that the rest needs to know is how the nodes of the frontier are joined, so decisions that leave them joined
alike share one node of the diagram. With one-way links, a state says which node reaches which. No path is listed.

All the states of a level are the columns of one array, and a set of the frontier's nodes is a mask of bits.

Accuracy: everything here is exact.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from markovrel.expressions.connectivity import Link, Topology
from markovrel.solvers.decision_diagrams.diagram import ALWAYS, NEVER
from markovrel.solvers.decision_diagrams.link_order import GROWTH, element_order
from markovrel.support import progress
from markovrel.support.diagnostics import LimitError
from markovrel.support.limits import MAX_FRONTIER_WIDTH, MAX_NETWORK_NODES
from markovrel.support.options import flag

_OPEN = -1  # the outcome of a state that is still undecided
_MOST_STATES = MAX_NETWORK_NODES // 8  # in one level
_TELLING_STATES = 50_000  # from so many states on, their growth is extrapolated; empirical


class Frontiers(NamedTuple):
    """A reduced BDD. Its nodes are numbered from the bottom up, after NEVER and ALWAYS."""

    levels: list[np.ndarray]  # from the top; a row for each node, with its children if the element fails and works
    root: int


class _Step(NamedTuple):
    """The decision on one node or link. A *slot* is the place of a node in the frontier."""

    element: int
    link: Link | None  # between slots
    slot: int  # of a node
    is_source: bool
    is_terminal: bool
    has_all_terminals: bool  # none is still to come
    leaving: list[int]  # the slots of the nodes that have no link left
    width: int


def _steps(topology: Topology) -> list[_Step]:
    links_left = Counter(end for link in topology.links for end in link[:2])
    awaited = set(topology.terminals)
    slots: dict[int, int] = {}
    steps = []
    for element in element_order(topology):
        node = element - len(topology.links)
        link = None
        ends: Sequence[int] = [node]
        if node >= 0:
            slots[node] = min(set(range(len(slots) + 1)).difference(slots.values()))
            if len(slots) > MAX_FRONTIER_WIDTH:
                raise _too_wide(topology, f"more than {MAX_FRONTIER_WIDTH}")
        else:
            *ends, is_one_way = topology.links[element]
            link = Link(slots[ends[0]], slots[ends[1]], is_one_way)
            links_left.subtract(ends)
        is_terminal = node in awaited
        awaited.discard(node)
        slot = slots.get(node, 0)
        width = len(slots)
        leaving = [slots.pop(end) for end in ends if not links_left[end]]
        is_source = node == topology.terminals[0]
        steps.append(_Step(element, link, slot, is_source, is_terminal, not awaited, leaving, width))
    return steps


def _too_wide(topology: Topology, width: object) -> LimitError:
    return LimitError(
        f"the network '{topology.name}' is too wide for a decision diagram: "
        f"with {width} nodes in its frontier, it would pass the limit of {MAX_NETWORK_NODES:,} nodes",
        hint=f"{flag('--method', 'simulation')} has no such limit, but is slow for a large network",
    )


class _TwoWay:
    """States of a network whose links all go both ways.

    The row of a slot holds its connected component, or 0 if it is free or its node has failed. The last row holds the
    components that have a terminal.
    """

    def __init__(self, table: np.ndarray, outcomes: np.ndarray, width: int) -> None:
        self.table = table
        self.outcomes = outcomes
        self._width = width

    def _decide(self, where: np.ndarray | bool, outcome: int) -> None:
        self.outcomes[where & (self.outcomes == _OPEN)] = outcome

    def take(self, step: _Step, works: bool) -> None:
        if works:
            if step.link is None:
                self._enter(step)
            else:
                self._join(step.link)
            if step.has_all_terminals:
                self._decide(self._is_connected(), ALWAYS)
        elif step.is_terminal:
            self._decide(True, NEVER)
        for slot in step.leaving:
            self._leave(slot)

    def _enter(self, step: _Step) -> None:
        self.table[step.slot] = 1 << step.slot
        if step.is_terminal:
            self.table[-1] |= 1 << step.slot

    def _join(self, link: Link) -> None:
        one, other = self.table[link.source], self.table[link.target]
        merged = (one | other) * ((one != 0) & (other != 0))
        self.table |= merged * (self.table & merged != 0)

    def _is_connected(self) -> np.ndarray:
        return (self.table[:-1] == self.table[-1]).any(axis=0)

    def _leave(self, slot: int) -> None:
        bit = self.table.dtype.type(1 << slot)
        self._decide(self.table[slot] & self.table[-1] == bit, NEVER)  # a terminal is cut off for good
        self.table[slot] = 0
        self.table &= ~bit


class _OneWay(_TwoWay):
    """States of a network with one-way links.

    The row of a slot holds what it reaches, and the next row what the first terminal reaches. Each further row is a
    *demand*: the nodes that reach a terminal which is not reached yet. A demand that is met has all its bits set.
    """

    @property
    def _met(self) -> int:
        return int(np.iinfo(self.table.dtype).max)

    def _enter(self, step: _Step) -> None:
        self.table[step.slot] = 1 << step.slot
        if step.is_source:
            self.table[self._width] |= 1 << step.slot
        elif step.is_terminal:
            self.table = np.vstack([self.table, self.table[step.slot]])

    def _join(self, link: Link) -> None:
        reach, demands = np.split(self.table, [self._width + 1])
        bits = (1 << np.arange(self._width)).astype(reach.dtype)[:, None]
        for source, target in link.arcs:
            has_source = reach & bits[source] != 0
            before = np.bitwise_or.reduce(bits * has_source[:-1], axis=0)
            demands |= before * (demands & bits[target] != 0)
            reach |= reach[target] * has_source
        demands[demands & reach[-1] != 0] = self._met
        # It no longer matters who else reaches a node that the first terminal reaches.
        reach[:-1] &= ~reach[-1]
        reach[:-1] |= bits & reach[-1]

    def _is_connected(self) -> np.ndarray:
        return (self.table[self._width + 1 :] == self._met).all(axis=0)

    def _leave(self, slot: int) -> None:
        bit = self.table.dtype.type(1 << slot)
        reach, demands = np.split(self.table, [self._width + 1])
        self._decide((reach[-1] == bit) | (demands == bit).any(axis=0), NEVER)
        reach[slot] = 0
        reach &= ~bit
        demands[demands != self._met] &= ~bit
        for one, other in itertools.permutations(demands, 2):
            other[one & other == one] = self._met  # meeting the one meets the other
        demands.sort(axis=0)
        self.table = self.table[: len(reach) + (demands != self._met).any(axis=1).sum()]


def _distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct columns, and the index of each column among them."""
    hashes = np.zeros(table.shape[1], dtype=np.uint64)
    for row in table:
        hashes += row
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    # With its index in the low bits of each hash, a plain sort does the work of the slower argsort.
    shift = np.uint64(len(hashes).bit_length())
    keys = np.sort(hashes >> shift << shift | np.arange(len(hashes), dtype=np.uint64))
    order = (keys - (keys >> shift << shift)).astype(np.int64)
    # Columns are compared whole, so a collision of hashes can only leave a duplicate, which the reduction merges.
    table = table.take(order, axis=1)
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = (table[:, 1:] != table[:, :-1]).any(axis=0)
    indices = np.empty(len(order), dtype=np.int32)
    indices[order] = np.cumsum(is_new) - 1
    return table.compress(is_new, axis=1), indices


def _reduced(levels: list[np.ndarray]) -> Frontiers:
    """Merge equal nodes and drop needless tests. In ``levels``, the child 2 + i is state i of the next level."""
    numbers = np.array([NEVER, ALWAYS], dtype=np.int32)
    count = 2
    reduced = []
    while levels:
        children = numbers[levels.pop()]
        is_test = children[0] != children[1]
        pairs, indices = _distinct_columns(children.compress(is_test, axis=1).view(np.uint32))
        children[0, is_test] = count + indices
        numbers = np.concatenate([numbers[:2], children[0]])
        reduced.append(pairs.T.view(np.int32))
        count += pairs.shape[1]
    return Frontiers(reduced[:-1][::-1], int(numbers[2]))


@lru_cache(2)
def frontiers(topology: Topology, fixed: tuple[bool | None, ...]) -> Frontiers:
    """Build the diagram, with a level for each element that can fail, in the order of ``element_order``.

    ``fixed`` says of each link and node whether it always works, never does, or (None) depends on the state.
    """
    steps = _steps(topology)
    widest = max(step.width for step in steps)
    widest_ahead = [*itertools.accumulate((step.width for step in reversed(steps)), max)][::-1]
    kind = _OneWay if topology.has_one_way_links else _TwoWay
    table = np.zeros((widest + 1, 1), dtype=np.uint16 if widest < 16 else np.uint32)
    starts = [i for i, step in enumerate(steps) if fixed[step.element] is None]
    levels = []
    total = 0
    # The level above the first has no choice. It takes the elements that come before any that can fail.
    for first, end in itertools.pairwise([-1, *starts, len(steps)]):
        progress.report("links of the network", first + 1, len(steps))
        branches = []
        for works in (False, True):
            states = kind(table.copy(), np.full(table.shape[1], _OPEN, dtype=np.int32), widest)
            for i in range(max(first, 0), end):
                states.take(steps[i], works if i == first else bool(fixed[steps[i].element]))
            branches.append(states)
        children = np.array([states.outcomes for states in branches])
        is_open = children == _OPEN
        height = max(len(states.table) for states in branches)
        both = np.full((height, children.size), np.iinfo(table.dtype).max, dtype=table.dtype)  # demands that are met
        for half, states in zip(np.hsplit(both, 2), branches):
            half[: len(states.table)] = states.table
        table, indices = _distinct_columns(both.compress(is_open.ravel(), axis=1))
        children[is_open] = 2 + indices
        levels.append(children)
        total += table.shape[1]
        count = float(table.shape[1])
        if count > _TELLING_STATES:
            count *= GROWTH ** (widest_ahead[end - 1] - max(step.width for step in steps[:end]))
        if count > _MOST_STATES or total > MAX_NETWORK_NODES:
            raise _too_wide(topology, widest)
    return _reduced(levels)
