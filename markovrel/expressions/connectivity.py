"""The operation ``connects``: whether the first terminal of a network reaches all the others.

Its value is a ``Topology``. Its arguments say when each link works, and then when each node does.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

_T = TypeVar("_T")


class Link(NamedTuple):
    source: int
    target: int
    is_one_way: bool = False

    @property
    def arcs(self) -> list[tuple[int, int]]:
        """The directions in which the link can be passed."""
        if self.is_one_way:
            return [(self.source, self.target)]
        return [(self.source, self.target), (self.target, self.source)]


@dataclass(frozen=True)
class Topology:
    """The graph of a network, and the nodes that a condition asks about."""

    name: str
    nodes: tuple[str, ...]
    links: tuple[Link, ...]
    terminals: tuple[int, ...]
    is_reversed: bool = False  # every link is turned round, to ask whether the others reach the first terminal

    @cached_property
    def _hash(self) -> int:
        return hash((self.links, self.terminals))

    def __hash__(self) -> int:
        return self._hash

    @property
    def has_one_way_links(self) -> bool:
        return any(link.is_one_way for link in self.links)

    @property
    def is_all_terminal(self) -> bool:
        return len(self.terminals) == len(self.nodes)

    def reversed(self) -> "Topology":
        links = tuple(Link(link.target, link.source, link.is_one_way) for link in self.links)
        return replace(self, links=links, is_reversed=not self.is_reversed)

    @cached_property
    def _exits(self) -> dict[int, list[tuple[int, int]]]:
        """For each node, the links that leave it, each with its far end."""
        exits = defaultdict(list)
        for index, link in enumerate(self.links):
            for source, target in link.arcs:
                exits[source].append((index, target))
        return exits

    def connects(self, *works: Any) -> bool:
        """Decide the condition in one state, by a search from the first terminal."""
        node_works = works[len(self.links) :]
        if not node_works[self.terminals[0]]:
            return False
        reached = {self.terminals[0]}
        waiting = [self.terminals[0]]
        while waiting:
            for link, target in self._exits.get(waiting.pop(), ()):
                if target not in reached and works[link] and node_works[target]:
                    reached.add(target)
                    waiting.append(target)
        return reached.issuperset(self.terminals)

    def circuit(self, works: Sequence[_T], both: Callable[[_T, _T], _T], either: Callable[[_T, _T], _T]) -> _T | None:
        """Build the condition from AND and OR alone. None means that it never holds.

        This is Gaussian elimination over the truth values. Each node but the first terminal is replaced by links
        between its neighbours, the one with the fewest neighbours first, and back substitution tells which are reached.
        The size is at most cubic in the number of nodes, and a series-parallel network keeps its form.
        """
        node_works = works[len(self.links) :]
        into: list[dict[int, _T]] = [{} for _ in self.nodes]
        out_of: list[dict[int, _T]] = [{} for _ in self.nodes]

        def join(source: int, target: int, condition: _T) -> None:
            if target in out_of[source]:
                condition = either(out_of[source][target], condition)
            out_of[source][target] = into[target][source] = condition

        def rank(node: int) -> tuple[bool, int, int]:
            return node in last, len(into[node]) + len(out_of[node]), node

        for link, condition in zip(self.links, works):
            for source, target in link.arcs:
                join(source, target, condition)
        first = self.terminals[0]
        last = () if self.is_all_terminal else frozenset(self.terminals)
        queue = sorted(rank(node) for node in range(len(self.nodes)) if node != first)
        eliminated: dict[int, None] = {}
        while queue:
            node = (entry := heapq.heappop(queue))[-1]
            if node in eliminated or entry != rank(node):
                continue
            eliminated[node] = None
            for source in into[node]:
                del out_of[source][node]
            for target, onward in out_of[node].items():
                del into[target][node]
                for source, inward in into[node].items():
                    if source != target:
                        # The same order for both directions, so that they share one gate.
                        near, far = (inward, onward) if source < target else (onward, inward)
                        join(source, target, both(both(near, node_works[node]), far))
            for neighbour in {*into[node], *out_of[node]} - {first}:
                heapq.heappush(queue, rank(neighbour))
        return self._substituted_back([*eliminated], into, node_works, both, either)

    def _substituted_back(
        self,
        eliminated: Sequence[int],
        into: Sequence[dict[int, _T]],
        node_works: Sequence[_T],
        both: Callable[[_T, _T], _T],
        either: Callable[[_T, _T], _T],
    ) -> _T | None:
        first, *others = self.terminals
        terminals = set(self.terminals)
        reached = {first: node_works[first]}
        holds = node_works[first]
        for node in reversed(eliminated):
            entered = None
            for source, condition in into[node].items():
                if source in reached:
                    # The result asks for every terminal anyway, so a way from one need not ask for it again.
                    way = condition if source in terminals else both(reached[source], condition)
                    entered = way if entered is None else either(entered, way)
            if entered is not None:
                reached[node] = both(entered, node_works[node])
        for terminal in others:
            if terminal not in reached:
                return None
            holds = both(holds, reached[terminal])
        return holds
