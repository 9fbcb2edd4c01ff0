"""Puts the diagram of a network into a larger diagram, in the place of the one variable that stood for it.

This spares a network of millions of nodes the way through the BDD library. It needs links that are independent of each
other and of the rest. Everything here is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markovrel.solvers.decision_diagrams.diagram import ALWAYS, NEVER, Diagram, Layer, too_many_nodes
from markovrel.solvers.decision_diagrams.frontiers import Frontiers
from markovrel.support.limits import MAX_DIAGRAM_NODES

STAND_IN = ((1, 2),)  # the jumps of a bundle whose layer has just two columns: if it is false, and if it is true


class Graft(NamedTuple):
    """A network whose levels test the modules from ``place`` on, one each."""

    place: int
    network: Frontiers
    works: Sequence[Sequence[bool]]  # for each level, whether its element works at each value of the module


def grafted(
    diagram: Diagram, roots: Sequence[int], grafts: Sequence[Graft], tests: Sequence[tuple[int, Sequence[bool]]]
) -> tuple[Diagram, list[int], list[int]]:
    """Return the whole diagram, the new nodes of the roots, and a node for each test.

    A test is a condition on one module of a network: its place, and whether it holds at each value.
    """
    old_layers = {layer.place: layer for layer in diagram.layers}
    grafts = [graft for graft in grafts if graft.place in old_layers]
    counts = np.zeros(len(diagram.sizes), dtype=np.int64)
    for layer in diagram.layers:
        counts[layer.place] = len(layer.children)
    for graft in grafts:
        sizes = [len(level) for level in graft.network.levels]
        counts[graft.place : graft.place + len(sizes)] = counts[graft.place] * np.array(sizes)
    test_rows = []
    for place, _ in tests:
        test_rows.append(int(counts[place]))
        counts[place] += 2
    firsts = 2 + np.concatenate([[0], np.cumsum(counts)])
    if firsts[-1] > 2 * MAX_DIAGRAM_NODES:
        raise too_many_nodes()

    tables = [np.empty((count, size), dtype=np.int64) for count, size in zip(counts, diagram.sizes)]
    numbers = np.arange(diagram.size)
    by_place = {graft.place: graft for graft in grafts}
    for layer in reversed(diagram.layers):
        children = numbers[layer.children]
        if layer.place in by_place:
            numbers[layer.nodes] = _fill(by_place[layer.place], children, tables, firsts)
        else:
            tables[layer.place][:] = children
            numbers[layer.nodes] = firsts[layer.place] + np.arange(len(children))
    test_nodes = []
    for (place, holds), row in zip(tests, test_rows):
        tables[place][row : row + 2] = np.where(holds, [[NEVER], [ALWAYS]], [[ALWAYS], [NEVER]])
        test_nodes.append(int(firsts[place]) + row + 1)
    layers = [Layer(place, int(firsts[place]), table) for place, table in enumerate(tables) if len(table)]
    return Diagram(diagram.sizes, layers, int(firsts[-1])), numbers[list(roots)].tolist(), test_nodes


def _fill(graft: Graft, exits: np.ndarray, tables: Sequence[np.ndarray], firsts: np.ndarray) -> np.ndarray:
    """Write a copy of the network for each row of ``exits``, which says where it ends. Return the copies' roots."""
    levels = graft.network.levels
    copies = len(exits)
    numbers = np.empty((2 + sum(map(len, levels)), copies), dtype=np.int64)
    numbers[:2] = exits.T
    done = 2
    for depth in reversed(range(len(levels))):
        place = graft.place + depth
        count = len(levels[depth])
        for value, works in enumerate(graft.works[depth]):
            tables[place][: count * copies, value] = numbers.take(levels[depth][:, int(works)], axis=0).ravel()
        numbers[done : done + count] = firsts[place] + np.arange(count * copies).reshape(count, copies)
        done += count
    return numbers[graft.network.root]
