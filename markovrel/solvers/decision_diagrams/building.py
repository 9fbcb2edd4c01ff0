"""Builds binary decision diagrams with OxiDD, and hands them over as arrays.

A module with k values takes the bits of a number below k, in a row; a greater number means the last value.
"""

import itertools
import math
import operator
import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from markovrel.expressions.expr import Number
from markovrel.solvers.decision_diagrams.diagram import ALWAYS, Diagram, Layer, too_many_nodes
from markovrel.support.diagnostics import LimitError
from markovrel.support.limits import MAX_DIAGRAM_NODES, MAX_PARTIAL_SUMS
from markovrel.support.threads import on_stack_of

Condition = Any  # a function of OxiDD
Cases = list[tuple[Number, Condition]]  # the values of a quantity, each with where it has that value
_T = TypeVar("_T")


_MOST_SHALLOW = 500  # modules
_CAPACITIES = (1 << 18, 1 << 23, MAX_DIAGRAM_NODES)


class Conditions:
    def __init__(self, capacity: int) -> None:
        from oxidd.bcdd import BCDDManager

        os.environ.setdefault("OXIDD_STACK_SIZE", str(8 << 20))  # of its idle worker, which would reserve 1 GiB
        self._manager = BCDDManager(capacity, min(capacity // 8, 1 << 22), 1)
        self.never, self.always = self._manager.false(), self._manager.true()
        self.gates_built = 0  # how far a build has come

    def declare(self, sizes: Sequence[int]) -> None:
        """The number of values of each module, from the top."""
        self.sizes = sizes
        self._widths = np.array([max(1, (size - 1).bit_length()) for size in sizes], dtype=np.int64)
        self._bundles: dict[int, Sequence[Sequence[int]]] = {}
        self._firsts = np.concatenate([[0], np.cumsum(self._widths)])
        self._manager.add_vars(int(self._firsts[-1]))

    def among(self, place: int, chosen: Sequence[bool]) -> Condition:
        """That a module has one of the chosen values."""
        width, first = int(self._widths[place]), int(self._firsts[place])
        level = [self.always if chosen[min(k, len(chosen) - 1)] else self.never for k in range(1 << width)]
        for bit in range(first + width - 1, first - 1, -1):
            level = [self._manager.var(bit).ite(high, low) for low, high in zip(level[::2], level[1::2])]
        return level[0]

    def bits_of(self, places: Iterable[int]) -> Condition:
        """The bits of these modules, as ``exists`` takes them."""
        bits = (bit for place in places for bit in range(self._firsts[place], self._firsts[place + 1]))
        return self.fold(map(self._manager.var, bits), is_and=True)

    def bundle(self, place: int, jumps: Sequence[Sequence[int]]) -> Condition:
        """One variable for a condition on the modules from ``place`` on, which no other condition reads.

        For each of them and each of its values, ``jumps`` has the next to ask; past the last come false and true.
        """
        self._bundles[place] = jumps
        return self._manager.var(int(self._firsts[place]))

    @staticmethod
    def _depth(condition: Condition) -> float:
        level = condition.node_level()
        return math.inf if level is None else level

    def fold(self, conditions: Iterable[Condition], *, is_and: bool) -> Condition:
        """From the bottom up, so that each step only walks the new condition."""
        total = self.always if is_and else self.never
        for condition in sorted(conditions, key=self._depth, reverse=True):
            total = condition & total if is_and else condition | total
        return total

    def _from_the_top(self, terms: Iterable[Cases]) -> list[Cases]:
        return sorted(terms, key=lambda cases: min(self._depth(condition) for _, condition in cases))

    def at_least(self, terms: Iterable[Cases], bound: Number, *, strictly: bool = False) -> Condition:
        """That a sum reaches a bound. Only the partial sums that leave it open are followed."""
        terms = self._from_the_top(terms)
        lows, highs = (
            [*accumulate((pick(value for value, _ in cases) for cases in terms[::-1]), initial=0)][::-1]
            for pick in (min, max)
        )
        passes = operator.gt if strictly else operator.ge

        def is_open(i: int, need: Number) -> bool:
            return passes(highs[i], need) and not passes(lows[i], need)

        needs = [{bound} if is_open(0, bound) else set()]
        for i, cases in enumerate(terms, 1):
            needs.append({need - value for need in needs[-1] for value, _ in cases if is_open(i, need - value)})
            _check_sums(len(needs[-1]) * i // 2)
        known: dict[Number, Condition] = {}

        def rest(i: int, need: Number) -> Condition:
            return known[need] if need in known else self.always if passes(lows[i], need) else self.never

        for i in range(len(terms) - 1, -1, -1):
            *others, (last, _) = terms[i]
            found = {need: rest(i + 1, need - last) for need in needs[i]}
            for value, condition in others:
                found = {need: condition.ite(rest(i + 1, need - value), other) for need, other in found.items()}
            known = found
        return rest(0, bound)

    def combined(self, combine: Callable[..., Any], terms: Sequence[Cases]) -> Cases:
        """The cases of a function of some quantities."""
        _check_sums(math.prod(map(len, terms)) * 10)
        found: dict[Any, Condition] = {}
        for choice in itertools.product(*terms):
            where = reduce(operator.and_, (condition for _, condition in choice))
            if where.satisfiable():
                value = combine(*(value for value, _ in choice))
                found[value] = found[value] | where if value in found else where
        return list(found.items())

    def accumulated(self, combine: Callable[..., Any], terms: Iterable[Cases]) -> Cases:
        """For an operation whose order does not matter."""
        return reduce(lambda total, cases: self.combined(combine, [cases, total]), self._from_the_top(terms)[::-1])

    def _exported(self, roots: Sequence[Condition]) -> tuple[np.ndarray, ...]:
        """The bit and the two children of each node, and the roots; a node n with its sign is 2n or 2n + 1."""
        with tempfile.TemporaryDirectory() as folder:
            self._manager.export_dddmp(Path(folder, "nodes"), [self.always, *roots], ascii=True)
            head, _, body = Path(folder, "nodes").read_text().partition(".nodes\n")
        lists = {name: np.array(items, dtype=np.int64) for name, *items in map(str.split, head.splitlines()[2:])}
        table = np.fromstring(body[body.index("\n") : body.index(".end")], np.int64, sep=" ")
        table = table[: len(table) // 4 * 4].reshape(-1, 4)

        def signed(ids: np.ndarray) -> np.ndarray:
            return 2 * (np.abs(ids) - 1) + (ids > 0)

        bits = np.concatenate([self._firsts[-1:], lists[".ids"][table[:, 1]]])
        children = np.concatenate([[[ALWAYS, ALWAYS]], signed(table[:, [3, 2]])])
        return bits, children, signed(lists[".rootids"][1:])

    def diagram(self, roots: Sequence[Condition]) -> tuple[Diagram, list[int]]:
        bits, children, tops = self._exported(roots)
        places = np.searchsorted(self._firsts, bits, side="right") - 1
        is_entry = np.zeros(len(bits), dtype=bool)
        is_entry[tops >> 1] = True
        is_entry[(children >> 1)[places[children >> 1] != places[:, None]]] = True
        is_entry[0] = False
        entries = np.flatnonzero(is_entry)
        entries = entries[np.argsort(places[entries], kind="stable")]
        ranks = np.zeros(len(bits), dtype=np.int64)
        bounds = np.searchsorted(places[entries], np.arange(len(self.sizes) + 1))
        copies = np.array([len(self._bundles.get(place, [()])) for place in range(len(self.sizes))])
        firsts = np.concatenate([[1], 1 + np.cumsum(np.diff(bounds) * copies)])
        ranks[entries] = np.arange(len(entries)) + (firsts - bounds)[places[entries]]
        layers, size = [], 2 * int(firsts[-1])
        if size > 2 * MAX_DIAGRAM_NODES:
            raise too_many_nodes()
        for place, (low, high) in enumerate(itertools.pairwise(bounds.tolist())):
            if low == high:
                continue
            ends = 2 * entries[low:high, None] + np.array([0, 1])
            ends = ends.reshape(-1, 1)
            start, width = self._firsts[place], 1 if place in self._bundles else self._widths[place]
            for bit in range(start, start + width):
                below = children[ends >> 1] ^ (1 - (ends & 1))[..., None]
                ends = np.where((bits[ends >> 1] == bit)[..., None], below, ends[..., None]).reshape(len(ends), -1)
            first, nodes = 2 * int(firsts[place]), 2 * ranks[ends >> 1] + (ends & 1)
            if place not in self._bundles:
                layers.append(Layer(place, first, nodes[:, : self.sizes[place]]))
                continue
            jumps, own = self._bundles[place], first + np.arange(len(nodes))
            targets = [*(own + i * len(own) for i in range(len(jumps))), *nodes.T]
            for i, row in enumerate(jumps):
                layers.append(Layer(place + i, first + i * len(own), np.column_stack([targets[k] for k in row])))
        return Diagram(self.sizes, layers, size), (2 * ranks[tops >> 1] + (tops & 1)).tolist()


def _check_sums(count: int) -> None:
    if count > MAX_PARTIAL_SUMS:
        hint = "round the weights, so that more of their sums are equal"
        raise LimitError(f"the decision diagram passes the limit of {MAX_PARTIAL_SUMS:,} partial sums", hint=hint)


def first_that_fits(orders: Iterable[list[int]], build: Callable[[list[int], Conditions], _T]) -> _T:
    """Tries each order of the variables in a small store, and in larger ones those first that came furthest."""
    from oxidd.util import DDMemoryError

    reached: dict[tuple[int, ...], int] = {}
    for capacity in _CAPACITIES:
        ranked = sorted(reached, key=lambda order: -reached[order])
        for order in ranked[: 1 if capacity == MAX_DIAGRAM_NODES else None] or map(tuple, orders):
            if ranked or order not in reached:
                store = Conditions(capacity)
                with suppress(DDMemoryError):
                    work = partial(build, list(order), store)
                    is_deep = len(order) > _MOST_SHALLOW  # OxiDD recurses once for each variable
                    return on_stack_of((16 + len(order) // 1000) << 20, work) if is_deep else work()
                reached[order] = store.gates_built
    raise too_many_nodes()
