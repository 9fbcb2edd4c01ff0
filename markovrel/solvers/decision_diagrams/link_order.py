"""The order in which the decision diagram of a network takes its nodes and links.

The *frontier* holds the nodes that have both decided and undecided links. The diagram grows about threefold with each
node in it. The narrowest order is hard to find, so several greedy and breadth-first orders are tried from several
starts, and the cheapest is kept. The order changes no result.
"""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache

from markovrel.expressions.connectivity import Topology

GROWTH = 3.0  # of the number of states, with each node of the frontier; empirical
_MOST_WORK = 6_000  # nodes and links visited for each kind of order, over all starts; empirical

_Neighbours = Sequence[Sequence[int]]


def _breadth_first(neighbours: _Neighbours, start: int) -> list[int]:
    order: list[int] = []
    seen = set()
    for root in (start, *range(len(neighbours))):
        component = [] if root in seen else [root]
        seen.add(root)
        for node in component:
            fresh = [other for other in neighbours[node] if other not in seen]
            seen.update(fresh)
            component += fresh
        order += component
    return order


def _greedy(neighbours: _Neighbours, start: int, *, prefers_new: bool) -> list[int]:
    """Take next the node that widens the frontier least. Ties go to the oldest candidate, or to the newest."""
    untaken = [set(others) for others in neighbours]
    closes = [0] * len(neighbours)  # the nodes of the frontier that wait only for this one
    found: dict[int, int] = {}
    order: dict[int, None] = {}
    for root in (start, *range(len(neighbours))):
        queue = [(0, 0, root)]
        while queue:
            node = heapq.heappop(queue)[-1]
            if node in order:
                continue
            order[node] = None
            changed = sorted(untaken[node])
            for other in neighbours[node]:
                untaken[other].discard(node)
            for other in (node, *neighbours[node]):
                if other in order and len(untaken[other]) == 1:
                    [awaited] = untaken[other]
                    closes[awaited] += 1
                    changed.append(awaited)
            for other in changed:
                age = found.setdefault(other, len(found))
                heapq.heappush(queue, (bool(untaken[other]) - closes[other], -age if prefers_new else age, other))
    return list(order)


def _cost(neighbours: _Neighbours, order: Sequence[int]) -> float:
    places = {node: place for place, node in enumerate(order)}
    changes = [0] * (len(order) + 1)
    for node, place in places.items():
        changes[place] += 1
        changes[max([place, *(places[other] for other in neighbours[node])])] -= 1
    return sum(GROWTH ** min(width, 500) for width in itertools.accumulate(changes))


def _node_orders(topology: Topology, neighbours: _Neighbours) -> Iterator[list[int]]:
    first = topology.terminals[0]
    farthest = _breadth_first(neighbours, first)[-1]
    by_degree = sorted(range(len(neighbours)), key=lambda node: len(neighbours[node]))
    starts = list(dict.fromkeys([first, farthest, *by_degree]))
    for start in starts[: max(2, _MOST_WORK // (len(neighbours) + len(topology.links)))]:
        yield _breadth_first(neighbours, start)
        yield _greedy(neighbours, start, prefers_new=False)
        yield _greedy(neighbours, start, prefers_new=True)


@lru_cache(16)
def element_order(topology: Topology) -> tuple[int, ...]:
    """Order the arguments of ``connects``: each node is followed by its links to the nodes before it."""
    links_at: list[list[tuple[int, int]]] = [[] for _ in topology.nodes]
    for index, (source, target, _) in enumerate(topology.links):
        links_at[source].append((target, index))
        links_at[target].append((source, index))
    neighbours = [sorted({other for other, _ in links}) for links in links_at]
    nodes = min(_node_orders(topology, neighbours), key=lambda order: _cost(neighbours, order))
    places = {node: place for place, node in enumerate(nodes)}
    elements = []
    for node in nodes:
        backward = sorted((places[other], index) for other, index in links_at[node] if places[other] < places[node])
        elements += [len(topology.links) + node, *(index for _, index in backward)]
    return tuple(elements)
