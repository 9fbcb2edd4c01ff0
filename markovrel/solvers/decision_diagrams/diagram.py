"""The probability of a condition on independent modules, and of the moves that change it.

Method: one pass over an ordered multi-valued decision diagram (Rauzy, Reliab. Eng. Syst. Saf. 40, 1993), a layer at a
time, for many times at once. A condition and its negation are separate nodes.

Accuracy: only sums of products of probabilities occur, so relative errors add up along a path and nothing cancels.
The arithmetic is that of the arrays: wide floats, balls, or truth values for "is it possible".
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovrel.support.diagnostics import LimitError
from markovrel.support.limits import MAX_DIAGRAM_NODES

NEVER, ALWAYS = 0, 1  # the two terminal nodes
Chances = Sequence[np.ndarray]  # for each layer, one row for each value of its module


class Layer(NamedTuple):
    place: int  # in the order of the modules
    first: int  # its nodes are numbered from here
    children: np.ndarray  # one row for each node, and one column for each value

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + len(self.children))


def _mixed(values: np.ndarray, children: np.ndarray, chances: np.ndarray) -> np.ndarray:
    total = values[children[:, 0]] * chances[0]
    for k in range(1, len(chances)):
        total += values[children[:, k]] * chances[k]
    return total


def _summed_by(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the sum of the rows of each. ``np.add.at`` is slow for wide floats."""
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order[firsts]], np.add.reduceat(rows[order], firsts, dtype=rows.dtype)


def _spread(layers: Sequence[Layer], size: int, roots: np.ndarray, chances: Chances) -> np.ndarray:
    """The probability that a walk from a root passes each node."""
    passing = np.zeros((size, chances[0].shape[1]), dtype=chances[0].dtype)
    np.add.at(passing, roots, np.ones(1, dtype=passing.dtype))
    for layer in layers:
        for column, chance in zip(layer.children.T, chances[layer.place]):
            np.add.at(passing, column, passing[layer.nodes] * chance)
    return passing


@dataclass(frozen=True, eq=False)
class Diagram:
    """The negation of node n is n ^ 1."""

    sizes: Sequence[int]  # the number of values of each module
    layers: Sequence[Layer]  # from the top
    size: int

    @cached_property
    def places(self) -> np.ndarray:
        """The layer of each node; past the last for a terminal."""
        places = np.full(self.size, len(self.sizes))
        for layer in self.layers:
            places[layer.nodes] = layer.place
        return places

    @cached_property
    def _by_place(self) -> dict[int, Layer]:
        return {layer.place: layer for layer in self.layers}

    def children(self, place: int, nodes: np.ndarray) -> np.ndarray:
        """A node that does not ask this module is its own child."""
        found = np.repeat(nodes[:, None], self.sizes[place], axis=1)
        if (layer := self._by_place.get(place)) is not None:
            asks = self.places[nodes] == place
            found[asks] = layer.children[nodes[asks] - layer.first]
        return found

    def probabilities(self, chances: Chances, extra: Sequence[Layer] = ()) -> np.ndarray:
        """Of every node, and of the ``extra`` nodes that are built on them."""
        size = self.size + sum(len(layer.children) for layer in extra)
        values = np.zeros((size, chances[0].shape[1]), dtype=chances[0].dtype)
        values[ALWAYS] = 1
        for layer in (*self.layers[::-1], *extra[::-1]):
            values[layer.nodes] = _mixed(values, layer.children, chances[layer.place])
        return values

    def count(self, root: int, counts: Sequence[np.ndarray]) -> int:
        """The states in which the root holds, exactly. ``counts`` has the states for each value of each module."""
        totals = [int(own.sum()) for own in counts]
        if self.size * sum(total.bit_length() for total in totals) > 1e11:
            raise too_many_nodes()
        values = np.zeros(self.size, dtype=object)
        values[ALWAYS] = math.prod(totals)
        for layer in self.layers[::-1]:
            values[layer.nodes] = (values[layer.children] * counts[layer.place]).sum(axis=1) // totals[layer.place]
        return values[root]

    def given_each_value(self, root: int, chances: Chances, values: np.ndarray) -> list[np.ndarray]:
        """For each module, the probability of the root given each of its values."""
        passing = _spread(self.layers, self.size, np.array([root]), chances)
        count, zero = len(self.sizes), np.zeros_like(values[:1])
        starts, ends, masses = [np.zeros(1, int)], [self.places[[root]]], [values[[root]]]
        found = [np.repeat(zero, size, axis=0) for size in self.sizes]
        for layer in self.layers:
            for k, column in enumerate(layer.children.T):
                through = passing[layer.nodes] * values[column]
                found[layer.place][k] = through.sum(axis=0)
                places, sums = _summed_by(self.places[column], through)
                starts.append(np.full(len(places), layer.place + 1))
                ends.append(places)
                masses.append(sums * chances[layer.place][k])
        # An edge that skips layers counts in each of them. Ranges are added in blocks of 2^j, never by differences.
        start, length, mass = np.concatenate(starts), np.concatenate(ends), np.concatenate(masses)
        length -= start
        skipped = np.repeat(zero, 2 * count + 1, axis=0)
        for j in range(count.bit_length(), -1, -1):
            skipped[1 << j :] += skipped[: max(0, len(skipped) - (1 << j))].copy()
            has = (length >> j & 1).astype(bool)
            np.add.at(skipped, start[has], mass[has])
            start[has] += 1 << j
        return [own + skipped[place] for place, own in enumerate(found)]


def _unfold(
    diagram: Diagram,
    roots: np.ndarray,
    first: int,
    settle: Callable[[np.ndarray], np.ndarray],
    most: int,
    *,
    skips: bool = True,
) -> tuple[list[Layer], np.ndarray, list[np.ndarray]]:
    """The diagram of pairs of nodes (a, b), each coded as a·size + b, or as −1 − n once it is settled as node n.

    Returns its layers, numbered from ``first``, its roots, and the pairs of each layer.
    """
    size, count = diagram.size, len(diagram.sizes)
    waiting: dict[int, list[np.ndarray]] = defaultdict(list)

    def noted(pairs: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = settle(pairs) if skips or least == count else np.where(np.minimum(*divmod(pairs, size)), pairs, -1)
        a, b = divmod(np.maximum(pairs, 0), size)
        places = np.minimum(diagram.places[a], diagram.places[b]) if skips else np.full(pairs.shape, least)
        for place in np.unique(places[pairs >= 0]).tolist():
            waiting[place].append(pairs[(places == place) & (pairs >= 0)])
        return pairs, places

    found, top, total = [], noted(roots, 0), first
    for place in range(count):
        if place in waiting:
            pairs = np.unique(np.concatenate(waiting.pop(place)))
            below = diagram.children(place, pairs // size) * size + diagram.children(place, pairs % size)
            found.append((place, total, pairs, noted(below, place + 1)))
            total += len(pairs)
            if total - first > most:
                raise too_many_nodes()
    known = {place: (start, pairs) for place, start, pairs, _ in found}

    def numbered(pairs: np.ndarray, places: np.ndarray) -> np.ndarray:
        nodes = -1 - pairs
        for place in np.unique(places[pairs >= 0]).tolist():
            there = (places == place) & (pairs >= 0)
            nodes[there] = known[place][0] + np.searchsorted(known[place][1], pairs[there])
        return nodes

    layers = [Layer(place, start, numbered(*below)) for place, start, _, below in found]
    return layers, numbered(*top), [pairs for _, _, pairs, _ in found]


def too_many_nodes() -> LimitError:
    hint = "parts that are used in many distant places make it grow; gather those that belong together"
    return LimitError(f"the decision diagram passes the limit of {MAX_DIAGRAM_NODES:,} nodes", hint=hint)


class Crossing:
    """When a move of one module leads from one condition to another: Birnbaum's critical states, for any two."""

    def __init__(
        self,
        diagram: Diagram,
        before: Sequence[int],
        after: Sequence[int],
        *,
        may_overlap: bool,
        most: int = MAX_DIAGRAM_NODES,
    ) -> None:
        """With several pairs of conditions, their chances are added."""
        self._diagram, size = diagram, diagram.size

        def ended(pairs: np.ndarray) -> np.ndarray:
            return np.where(np.minimum(*divmod(pairs, size)) <= ALWAYS, -1, pairs)

        def conjunction(pairs: np.ndarray) -> np.ndarray:
            a, b = np.minimum(*divmod(pairs, size)), np.maximum(*divmod(pairs, size))
            return np.where((a == NEVER) | (a == b ^ 1), -1, np.where((a == ALWAYS) | (a == b), -1 - b, a * size + b))

        starts = np.array(before, dtype=np.int64) * size + np.array(after, dtype=np.int64)
        self._walks, self._roots, pairs = _unfold(diagram, starts, 2, ended, most, skips=not may_overlap)
        moved = [
            diagram.children(layer.place, own // size)[:, :, None] * size
            + diagram.children(layer.place, own % size)[:, None, :]
            for layer, own in zip(self._walks, pairs)
        ]
        seeds = np.concatenate([own.ravel() for own in moved] or [starts[:0]])
        self._joint, nodes, _ = _unfold(diagram, seeds, size, conjunction, most)
        pieces = np.split(nodes, np.cumsum([own.size for own in moved])[:-1])
        self._rests = [piece.reshape(own.shape) for piece, own in zip(pieces, moved)]
        self.size = size + sum(len(layer.children) for layer in (*self._walks, *self._joint))

    def critical(self, chances: Chances) -> dict[int, np.ndarray]:
        """For each module, and each old and new value, the probability that the others make that move a crossing."""
        values = self._diagram.probabilities(chances, self._joint)
        passing = _spread(self._walks, 2 + sum(len(layer.children) for layer in self._walks), self._roots, chances)
        return {
            layer.place: (values[rest] * passing[layer.nodes][:, None, None]).sum(axis=0, dtype=values.dtype)
            for layer, rest in zip(self._walks, self._rests)
        }
