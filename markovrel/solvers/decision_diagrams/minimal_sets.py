"""The minimal sets of failures that make a condition hold, counted and ranked without being listed.

Method: Rauzy's minimal solutions (Reliab. Eng. Syst. Saf. 40, 1993), into a zero-suppressed diagram (Minato, 1993).
A set is a solution if the condition can hold with just its elements failed, so negations need no care.
"""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from markovrel.solvers.decision_diagrams.diagram import ALWAYS, NEVER, Diagram, too_many_nodes
from markovrel.support.limits import MAX_DIAGRAM_NODES

Failures = Mapping[int, Sequence[int]]  # for each value that a module can take, the elements that have failed in it
_EITHER = -1  # the element of a node whose two children are alternatives
_SOLVE, _UNITE, _WITHOUT = 0, 1, 2
_MOST_INTERPRETED = 1_500  # nodes; beyond this, compiling pays


def _binary(diagram: Diagram, root: int, failures: Sequence[Failures]) -> tuple[np.ndarray, int]:
    """The diagram with one element at a node. Each row is the element, and the children without it and with it."""
    rows, size = [np.zeros((2, 3), dtype=np.int32)], 2
    is_used, ids = np.zeros(diagram.size, dtype=bool), np.arange(diagram.size)
    is_used[root] = True
    for layer in diagram.layers:
        is_used[layer.children[is_used[layer.nodes]]] = True

    def joined(element: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        nonlocal size
        rows.append(np.column_stack([np.full(len(low), element), low, high]).astype(np.int32))
        size += len(low)
        return np.arange(size - len(low), size)

    def asking(cases: list[tuple[Sequence[int], np.ndarray]]) -> np.ndarray:
        by_first = defaultdict(list)
        for failed, children in cases:
            by_first[failed[0] if failed else _EITHER].append((failed[1:], children))
        ends = [children for _, children in by_first.pop(_EITHER, [])] or [np.full(len(cases[0][1]), NEVER)]
        while len(ends) > 1:
            ends = [*ends[2:], joined(_EITHER, *ends[:2])]
        found = ends[0]
        for element in sorted(by_first, reverse=True):
            found = joined(element, found, asking(by_first[element]))
        return found

    for layer in diagram.layers[::-1]:
        if len(used := np.flatnonzero(is_used[layer.nodes])):
            children = ids[layer.children[used]]
            ids[layer.first + used] = asking([(own, children[:, k]) for k, own in failures[layer.place].items()])
    return np.concatenate(rows), int(ids[root])


def _minimise(  # noqa: C901, PLR0912, PLR0915
    given: np.ndarray, root: int, nodes: np.ndarray, unique: np.ndarray, known: np.ndarray, stack: np.ndarray
) -> int:
    """Fill ``nodes``, and return the root; or −1 if they are too few.

    Three recursions share one stack: the solutions of a given node, the minimal sets of two families, and the sets of
    a family that contain none of another. Each finds its low child, and then its high child in two steps.
    """
    solved, size, depth, found = np.full(len(given), -1, np.int32), 2, 0, 0
    solved[0], solved[1] = NEVER, ALWAYS
    op, a, b = _SOLVE, root, 0
    while True:
        while op == _WITHOUT and a > ALWAYS and nodes[b, 0] < nodes[a, 0]:
            b = int(nodes[b, 1])
        if op == _SOLVE:
            found = int(solved[a])
        elif op == _WITHOUT and (a == b or min(a, b) <= ALWAYS):
            found = NEVER if b == ALWAYS or a == b else a  # noqa: SIM109
        elif op == _UNITE and (a == b or min(a, b) <= ALWAYS):
            found = ALWAYS if min(a, b) == ALWAYS else max(a, b)
        else:
            slot = (a * 12582917 + b * 4256249 + op) & (len(known) - 1)
            found = int(known[slot, 2]) if known[slot, 0] == 2 * a + op and known[slot, 1] == b else -1
        if found < 0:
            depth += 1
            stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3] = op, a, b, 0
        while True:
            if depth == 0:
                return found
            op, a, b, step = int(stack[depth, 0]), int(stack[depth, 1]), int(stack[depth, 2]), int(stack[depth, 3])
            stack[depth, 3] += 1
            if op == _SOLVE:
                element, a0, a1, b0, b1 = int(given[a, 0]), int(given[a, 1]), int(given[a, 2]), 0, 0
            else:
                element = int(min(nodes[a, 0], nodes[b, 0]))
                a0, a1 = (int(nodes[a, 1]), int(nodes[a, 2])) if nodes[a, 0] == element else (a, NEVER)
                b0, b1 = (int(nodes[b, 1]), int(nodes[b, 2])) if nodes[b, 0] == element else (b, NEVER)
            if step == 1:
                stack[depth, 4] = found
            low = int(stack[depth, 4])
            if step == 0:
                a, b = a0, b0
            elif step == 1:
                a, b = a1, b1
            elif step == 2:
                op, a, b = _UNITE if element == _EITHER else _WITHOUT, found, b0 if op == _WITHOUT else low
            if step < 3:
                break
            if element != _EITHER and found == NEVER:
                found = low
            elif element != _EITHER:
                high, slot = found, (low * 12582917 + found * 4256249 + element * 741457) & (len(unique) - 1)
                found = int(unique[slot])
                while found and not (nodes[found, 0] == element and nodes[found, 1] == low and nodes[found, 2] == high):
                    slot = (slot + 1) & (len(unique) - 1)
                    found = int(unique[slot])
                if not found:
                    if size == len(nodes):
                        return -1
                    nodes[size, 0], nodes[size, 1], nodes[size, 2], unique[slot] = element, low, high, size
                    found, size = size, size + 1
            if op == _SOLVE:
                solved[a] = found
            else:
                slot = (a * 12582917 + b * 4256249 + op) & (len(known) - 1)
                known[slot, 0], known[slot, 1], known[slot, 2] = 2 * a + op, b, found
            depth -= 1


@cache
def _compiled() -> Any:
    from markovrel.support.compiled import kernel

    return kernel()(_minimise)


class MinimalSets:
    """Elements are numbered from 0, in the order of their modules."""

    def __init__(self, diagram: Diagram, root: int, failures: Sequence[Failures], elements: int) -> None:
        given, root = _binary(diagram, root, failures)
        stack = np.zeros((3 * elements + sum(len(own).bit_length() for own in failures) + 8, 5), dtype=np.int32)
        room, self._root = 1 << (4 * len(given)).bit_length(), -1
        while self._root < 0:
            self._nodes = np.zeros((min(room, MAX_DIAGRAM_NODES), 3), dtype=np.int32)
            self._nodes[:2, 0] = elements
            unique, known = np.zeros(2 * room, dtype=np.int32), np.zeros((2 * room, 3), dtype=np.int32)
            minimise = _minimise if room <= 8 * _MOST_INTERPRETED else _compiled()
            self._root = minimise(given, root, self._nodes, unique, known, stack)
            if self._root < 0 and room >= MAX_DIAGRAM_NODES:
                raise too_many_nodes()
            room *= 4
        self._drop_unused()

    def _levels(self) -> list[np.ndarray]:
        """The nodes of each element, from the top."""
        inner = np.flatnonzero(self._nodes[:, 2])
        inner = inner[np.argsort(self._nodes[inner, 0], kind="stable")]
        return np.split(inner, np.flatnonzero(np.diff(self._nodes[inner, 0])) + 1) if len(inner) else []

    def _drop_unused(self) -> None:
        is_used = np.zeros(len(self._nodes), dtype=bool)
        is_used[[NEVER, ALWAYS, self._root]] = True
        for level in self._levels():
            is_used[self._nodes[level[is_used[level]], 1:]] = True
        ids, self._nodes = np.cumsum(is_used) - 1, self._nodes[is_used]
        self._nodes[:, 1:], self._root = ids[self._nodes[:, 1:]], int(ids[self._root])

    def _greatest(self, weights: np.ndarray) -> np.ndarray:
        """For each node, the greatest sum of weights over one of its sets."""
        best = np.zeros(len(self._nodes))
        best[NEVER] = -np.inf
        for level in self._levels()[::-1]:
            element, low, high = self._nodes[level].T
            best[level] = np.maximum(best[low], best[high] + weights[element])
        return best

    @cached_property
    def orders(self) -> dict[int, int]:
        """The number of sets of each size, exactly."""
        ones = np.ones(self._nodes[0, 0])
        least, most = -self._greatest(-ones), self._greatest(ones)
        least[NEVER] = most[NEVER] = 0
        least, width = least.astype(np.int64), int((most - least).max()) + 1
        counts = np.zeros((len(self._nodes), width + 1), dtype=np.int64)  # from a node's least size; the last stays 0
        counts[ALWAYS, 0] = 1
        for level in self._levels()[::-1]:
            for added, children in enumerate(self._nodes[level, 1:].T):
                columns = np.arange(width) + (least[level] - least[children] - added)[:, None]
                counts[level, :-1] += counts[
                    children[:, None], np.where((columns < 0) | (columns > width), -1, columns)
                ]
            if counts.dtype != object and counts[level].max() >= 2**62:
                counts = counts.astype(object)
        return {int(least[self._root]) + k: int(count) for k, count in enumerate(counts[self._root]) if count}

    def heaviest(self, weights: np.ndarray) -> Iterator[list[int]]:
        """The sets, by falling sums of their elements' weights."""
        best, turns = self._greatest(weights), itertools.count()
        waiting: list[tuple[float, int, int, float, Any]] = [(0, 0, self._root, 0, None)] if self._root else []
        while waiting:
            *_, node, weight, taken = heapq.heappop(waiting)
            while node != ALWAYS:
                element, low, high = self._nodes[node].tolist()
                ways = [(high, weight + weights[element], (element, taken)), (low, weight, taken)]
                (node, weight, taken), other = sorted(ways, key=lambda way: -best[way[0]] - way[1])
                if other[0] != NEVER:
                    heapq.heappush(waiting, (-best[other[0]] - other[1], next(turns), *other))
            found = []
            while taken:
                element, taken = taken
                found.append(element)
            yield found[::-1]
