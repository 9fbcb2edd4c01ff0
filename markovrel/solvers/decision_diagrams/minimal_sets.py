"""The minimal cut sets of a condition, as a zero-suppressed decision diagram (ZDD).

Method: Rauzy's minimal solutions of a BDD (Reliab. Eng. Syst. Saf. 40, 1993), stored in a ZDD (Minato, 1993). The sets
are counted and ranked without being listed. An *element* is a basic event. A set is a solution if the condition can
hold with just its elements failed, so negations need no special care.

Accuracy: the sets and their counts are exact.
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

# The three recursive operations of ``_minimise``.
_SOLVE = 0  # the minimal solutions of BDD node a
_UNITE = 1  # the minimal sets among those of the families a and b
_WITHOUT = 2  # the sets of family a that contain no set of family b

# The columns of a table of nodes.
_ELEMENT = 0
_LOW = 1  # the child without the element
_HIGH = 2  # the child with the element

# The columns of the stack.
_OPERATION, _OPERAND_A, _OPERAND_B, _STEP, _LOW_RESULT = range(5)

# Large odd multipliers for the hash tables; their values are arbitrary.
_HASH_A = 12582917
_HASH_B = 4256249
_HASH_ELEMENT = 741457

_MOST_INTERPRETED = 1_500  # with more nodes than about this, the compiled kernel is used; empirical


def _binary(diagram: Diagram, root: int, failures: Sequence[Failures]) -> tuple[np.ndarray, int]:
    """Convert the diagram to a BDD that tests one element at each node. Return its table of nodes and its root."""
    rows = [np.zeros((2, 3), dtype=np.int32)]
    size = 2
    is_used = np.zeros(diagram.size, dtype=bool)
    ids = np.arange(diagram.size)
    is_used[root] = True
    for layer in diagram.layers:
        is_used[layer.children[is_used[layer.nodes]]] = True

    def add_nodes(element: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Append nodes with this element and these children, and return their numbers."""
        nonlocal size
        rows.append(np.column_stack([np.full(len(low), element), low, high]).astype(np.int32))
        size += len(low)
        return np.arange(size - len(low), size)

    def element_tests(cases: list[tuple[Sequence[int], np.ndarray]]) -> np.ndarray:
        """Build the nodes that test a module's elements, given the failed elements and the children of each value."""
        by_first = defaultdict(list)
        for failed, children in cases:
            by_first[failed[0] if failed else _EITHER].append((failed[1:], children))
        ends = [children for _, children in by_first.pop(_EITHER, [])] or [np.full(len(cases[0][1]), NEVER)]
        while len(ends) > 1:
            ends = [*ends[2:], add_nodes(_EITHER, *ends[:2])]
        top = ends[0]
        for element in sorted(by_first, reverse=True):
            top = add_nodes(element, top, element_tests(by_first[element]))
        return top

    for layer in diagram.layers[::-1]:
        if len(used := np.flatnonzero(is_used[layer.nodes])):
            children = ids[layer.children[used]]
            ids[layer.first + used] = element_tests(
                [(failed_elements, children[:, k]) for k, failed_elements in failures[layer.place].items()]
            )
    return np.concatenate(rows), int(ids[root])


def _minimise(  # noqa: C901, PLR0912, PLR0915
    bdd: np.ndarray, root: int, nodes: np.ndarray, unique: np.ndarray, computed: np.ndarray, stack: np.ndarray
) -> int:
    """Fill ``nodes`` with the ZDD of the minimal solutions, and return its root; or −1 if ``nodes`` is too short.

    The three recursive operations share one explicit stack, and this is one function, so that it runs unchanged both
    interpreted and compiled. A frame holds the operation, its operands a and b, its next step, and its low child. Step
    0 finds the low child, steps 1 and 2 find the high child, and step 3 makes the node.
    """
    solved = np.full(len(bdd), -1, np.int32)
    size = 2
    depth = 0
    result = 0
    solved[0], solved[1] = NEVER, ALWAYS
    op = _SOLVE
    a = root
    b = 0
    while True:
        # Call (op, a, b): take the result from a terminal case or a cache, or else push a frame.
        while op == _WITHOUT and a > ALWAYS and nodes[b, _ELEMENT] < nodes[a, _ELEMENT]:
            b = int(nodes[b, _LOW])
        if op == _SOLVE:
            result = int(solved[a])  # −1 if it is not known yet
        elif op == _WITHOUT and (a == b or min(a, b) <= ALWAYS):
            result = NEVER if b == ALWAYS or a == b else a  # noqa: SIM109
        elif op == _UNITE and (a == b or min(a, b) <= ALWAYS):
            result = ALWAYS if min(a, b) == ALWAYS else max(a, b)
        else:
            slot = (a * _HASH_A + b * _HASH_B + op) & (len(computed) - 1)
            is_cached = computed[slot, 0] == 2 * a + op and computed[slot, 1] == b
            result = int(computed[slot, 2]) if is_cached else -1
        if result < 0:
            depth += 1
            stack[depth, _OPERATION] = op
            stack[depth, _OPERAND_A] = a
            stack[depth, _OPERAND_B] = b
            stack[depth, _STEP] = 0
        while True:
            # Resume the top frame with the last result, until it makes another call.
            if depth == 0:
                return result
            op = int(stack[depth, _OPERATION])
            a = int(stack[depth, _OPERAND_A])
            b = int(stack[depth, _OPERAND_B])
            step = int(stack[depth, _STEP])
            stack[depth, _STEP] += 1
            if op == _SOLVE:
                element = int(bdd[a, _ELEMENT])
                a0 = int(bdd[a, _LOW])
                a1 = int(bdd[a, _HIGH])
                b0 = 0
                b1 = 0
            else:
                element = int(min(nodes[a, _ELEMENT], nodes[b, _ELEMENT]))
                a0, a1 = (int(nodes[a, _LOW]), int(nodes[a, _HIGH])) if nodes[a, _ELEMENT] == element else (a, NEVER)
                b0, b1 = (int(nodes[b, _LOW]), int(nodes[b, _HIGH])) if nodes[b, _ELEMENT] == element else (b, NEVER)
            if step == 1:
                stack[depth, _LOW_RESULT] = result
            low = int(stack[depth, _LOW_RESULT])
            if step == 0:
                a, b = a0, b0
            elif step == 1:
                a, b = a1, b1
            elif step == 2:  # drop the sets that the low side makes non-minimal, or unite two alternatives
                a = result
                b = b0 if op == _WITHOUT else low
                op = _UNITE if element == _EITHER else _WITHOUT
            if step < 3:
                break
            # Both children are known. Apply the zero-suppression rule, or find the node in the unique table.
            if element != _EITHER and result == NEVER:
                result = low
            elif element != _EITHER:
                high = result
                slot = (low * _HASH_A + result * _HASH_B + element * _HASH_ELEMENT) & (len(unique) - 1)
                result = int(unique[slot])
                while result and not (
                    nodes[result, _ELEMENT] == element and nodes[result, _LOW] == low and nodes[result, _HIGH] == high
                ):
                    slot = (slot + 1) & (len(unique) - 1)
                    result = int(unique[slot])
                if not result:
                    if size == len(nodes):
                        return -1
                    nodes[size, _ELEMENT] = element
                    nodes[size, _LOW] = low
                    nodes[size, _HIGH] = high
                    unique[slot] = size
                    result = size
                    size += 1
            if op == _SOLVE:
                solved[a] = result
            else:
                slot = (a * _HASH_A + b * _HASH_B + op) & (len(computed) - 1)
                computed[slot, 0] = 2 * a + op
                computed[slot, 1] = b
                computed[slot, 2] = result
            depth -= 1


@cache
def _compiled() -> Any:
    from markovrel.support.compiled import kernel

    return kernel()(_minimise)


class MinimalSets:
    """The family of minimal cut sets of one root. Elements are numbered from 0, in the order of their modules."""

    def __init__(self, diagram: Diagram, root: int, failures: Sequence[Failures], elements: int) -> None:
        bdd, root = _binary(diagram, root, failures)
        stack = np.zeros(
            (3 * elements + sum(len(module_failures).bit_length() for module_failures in failures) + 8, 5),
            dtype=np.int32,
        )
        capacity = 1 << (4 * len(bdd)).bit_length()
        self._root = -1
        while self._root < 0:
            self._nodes = np.zeros((min(capacity, MAX_DIAGRAM_NODES), 3), dtype=np.int32)
            self._nodes[:2, _ELEMENT] = elements
            unique = np.zeros(2 * capacity, dtype=np.int32)
            computed = np.zeros((2 * capacity, 3), dtype=np.int32)
            minimise = _minimise if capacity <= 8 * _MOST_INTERPRETED else _compiled()
            self._root = minimise(bdd, root, self._nodes, unique, computed, stack)
            if self._root < 0 and capacity >= MAX_DIAGRAM_NODES:
                raise too_many_nodes()
            capacity *= 4
        self._drop_unused()

    def _levels(self) -> list[np.ndarray]:
        """Return the nodes of each element, from the top down."""
        inner = np.flatnonzero(self._nodes[:, _HIGH])
        inner = inner[np.argsort(self._nodes[inner, _ELEMENT], kind="stable")]
        return np.split(inner, np.flatnonzero(np.diff(self._nodes[inner, _ELEMENT])) + 1) if len(inner) else []

    def _drop_unused(self) -> None:
        is_used = np.zeros(len(self._nodes), dtype=bool)
        is_used[[NEVER, ALWAYS, self._root]] = True
        for level in self._levels():
            is_used[self._nodes[level[is_used[level]], 1:]] = True
        ids = np.cumsum(is_used) - 1
        self._nodes = self._nodes[is_used]
        self._nodes[:, 1:] = ids[self._nodes[:, 1:]]
        self._root = int(ids[self._root])

    def _greatest(self, weights: np.ndarray) -> np.ndarray:
        """Return, for each node, the greatest sum of weights over any of its sets."""
        best = np.zeros(len(self._nodes))
        best[NEVER] = -np.inf
        for level in self._levels()[::-1]:
            element, low, high = self._nodes[level].T
            best[level] = np.maximum(best[low], best[high] + weights[element])
        return best

    @cached_property
    def orders(self) -> dict[int, int]:
        """The number of sets of each size, exactly."""
        ones = np.ones(self._nodes[0, _ELEMENT])
        least = -self._greatest(-ones)
        most = self._greatest(ones)
        least[NEVER] = most[NEVER] = 0
        least, width = least.astype(np.int64), int((most - least).max()) + 1
        counts = np.zeros((len(self._nodes), width + 1), dtype=np.int64)  # from a node's least size; the last stays 0
        counts[ALWAYS, 0] = 1
        for level in self._levels()[::-1]:
            for added, children in enumerate(self._nodes[level, 1:].T):
                columns = np.arange(width) + (least[level] - least[children] - added)[:, None]
                columns = np.where((columns < 0) | (columns > width), -1, columns)
                counts[level, :-1] += counts[children[:, None], columns]
            if counts.dtype != object and counts[level].max() >= 2**62:
                counts = counts.astype(object)
        return {int(least[self._root]) + k: int(count) for k, count in enumerate(counts[self._root]) if count}

    def heaviest(self, weights: np.ndarray) -> Iterator[list[int]]:
        """Yield the sets in falling order of the sum of their elements' weights, by best-first search."""
        best = self._greatest(weights)
        tie_breaker = itertools.count()
        waiting: list[tuple[float, int, int, float, Any]] = [(0, 0, self._root, 0, None)] if self._root else []
        while waiting:
            *_, node, weight, taken = heapq.heappop(waiting)
            while node != ALWAYS:
                element, low, high = self._nodes[node].tolist()
                ways = [(high, weight + weights[element], (element, taken)), (low, weight, taken)]
                (node, weight, taken), other = sorted(ways, key=lambda way: -best[way[0]] - way[1])
                if other[0] != NEVER:
                    heapq.heappush(waiting, (-best[other[0]] - other[1], next(tie_breaker), *other))
            elements = []
            while taken:
                element, taken = taken
                elements.append(element)
            yield elements[::-1]
