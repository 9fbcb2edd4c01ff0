"""The drawing of a fault tree, from the top down.

The layout is recursive: each gate becomes a `_Subtree`, which knows its size and can draw itself at any point. A tree
that is too wide first stacks its basic events. If that is not enough, its widest subtrees are drawn apart, behind
transfer symbols. Sizes are in points, and are empirical.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from markovrel.model.logic.structure import Gate, GateKind
from markovrel.output.diagrams.gate_symbols import add_symbol, symbol_for
from markovrel.output.diagrams.labels import SMALL_SIZE, plain_label
from markovrel.output.diagrams.scene import Outline, Point, Scene, Shape
from markovrel.output.diagrams.state_diagram import PAGE_WIDTH, Drawing, Style
from markovrel.output.diagrams.wiring import SHADED, add_dots, add_wire, add_words, box_lines, box_size, finished
from markovrel.studies.figures.of_structure import Cut, DrawnGate, StructureFigure

_BETWEEN = 10  # points between neighbours
_STEM = 7  # from a box to its symbol
_DROP = 9  # from a gate to the bar of its inputs, and from there to each input
_STUB = 9  # from the side of a stack to its boxes
_BETWEEN_TREES = 26
_TRANSFER_ROOM = 40  # beside the top of a tree, for the triangle that leads to it
_UNORDERED = (GateKind.AND, GateKind.OR, GateKind.VOTE, GateKind.MUTEX, GateKind.FDEP, GateKind.PDEP)


class _Subtree(NamedTuple):
    """A part of the drawing. Its extent is measured from the point where its output leaves."""

    left: float
    right: float
    height: float
    draw: Callable[[Scene, float, float], None]
    is_gap: bool = False

    @property
    def width(self) -> float:
        return self.left + self.right


def draw_tree(figure: StructureFigure, style: Style) -> Drawing:
    room = min(style.widest, (style.width or PAGE_WIDTH) * 1.35)
    forest = _Forest(figure, stacks=False)
    tops = (figure.top, *figure.asides, *figure.shared.values())
    if max(forest.subtree(top).width for top in tops) > room - _TRANSFER_ROOM:
        forest = _Forest(figure, stacks=True)
    first, *others = forest.within(room)
    rows: list[list[_Subtree]] = [[first]]
    for tree in others:
        if len(rows) == 1 or sum(earlier.width + _BETWEEN_TREES for earlier in rows[-1]) + tree.width > room:
            rows.append([])
        rows[-1].append(tree)
    scene = Scene()
    y = 0.0
    for row in rows:
        x = -(sum(tree.width + _BETWEEN_TREES for tree in row) - _BETWEEN_TREES) / 2
        for tree in row:
            tree.draw(scene, x + tree.left, y)
            x += tree.width + _BETWEEN_TREES
        y -= max(tree.height for tree in row) + _BETWEEN_TREES
    if len(others) > len(figure.asides):
        figure = replace(figure, notes=[*figure.notes, "A triangle leads to the tree with the same number."])
    return finished(scene, figure, style)


def _add_box(scene: Scene, gate: DrawnGate, centre: Point, size: Point) -> None:
    fill = SHADED if gate.is_repeated else "#ffffff"
    scene.add(Shape(centre, *size, Outline.BOX, box_lines(gate), fill, refers_to=gate.origin))


class _Forest:
    """The trees of one figure. With ``stacks``, basic events stand one below another."""

    def __init__(self, figure: StructureFigure, *, stacks: bool) -> None:
        self._tops = [figure.top, *figure.asides]
        self._stacks = stacks
        # For each transfer, the tree that it leads to and the number in its triangle.
        self._apart: dict[Gate | None, DrawnGate] = {**figure.shared}  # type: ignore[dict-item]
        self._numbers: dict[Gate | None, str] = {}

    def within(self, room: float) -> list[_Subtree]:
        """Lay out the main tree, the gates with no output, and then the transferred trees, in the order of reading."""
        tops = list(self._tops)
        trees: list[_Subtree] = []
        for top in tops:
            top = self._narrowed(top, room - _TRANSFER_ROOM if trees else room)
            waiting = [top]
            while waiting:
                gate = waiting.pop()
                waiting += reversed(gate.inputs)
                if gate.kind == Cut.TRANSFER and gate.source not in self._numbers:
                    self._numbers[gate.source] = str(len(self._numbers) + 1)
                    tops.append(self._apart[gate.source])
            trees.append(self._transferred(top) if len(trees) >= len(self._tops) else self.subtree(top))
        return trees

    def _narrowed(self, top: DrawnGate, room: float) -> DrawnGate:
        """Replace a gate's widest inputs by transfers, until its tree fits."""
        while self.subtree(top).width > room and any(gate.inputs for gate in top.inputs):
            widest = max((gate for gate in top.inputs if gate.inputs), key=lambda gate: self.subtree(gate).width)
            self._apart[widest.source] = replace(widest, caption="")
            transfer = replace(widest, kind=Cut.TRANSFER, inputs=(), vote="")
            top = replace(top, inputs=tuple(transfer if gate is widest else gate for gate in top.inputs))
        return top

    def _words(self, gate: DrawnGate) -> str:
        return self._numbers.get(gate.source, "") if gate.kind == Cut.TRANSFER else gate.vote

    def _transferred(self, top: DrawnGate) -> _Subtree:
        """Lay out a tree that transfers lead to, with their triangle beside its top."""
        number = self._numbers[top.source]
        top = top if top.text else replace(top, text=f"gate {number}")
        tree = self.subtree(top)
        width, height = box_size(top)
        mark = symbol_for(Cut.TRANSFER, number)
        reach = width / 2 + 10 + mark.width / 2

        def draw(scene: Scene, x: float, y: float) -> None:
            tree.draw(scene, x, y)
            add_symbol(scene, Cut.TRANSFER, (x - reach, y - height / 2 + mark.height / 2), number)
            add_wire(scene, (x - reach + mark.width / 4, y - height / 2), (x - width / 2, y - height / 2))

        return _Subtree(max(tree.left, reach + mark.width / 2), tree.right, tree.height, draw)

    def subtree(self, gate: DrawnGate, level: Point | None = None) -> _Subtree:
        """Lay out a gate and its inputs. Its box is at least of the size ``level``, to line up with its neighbours."""
        if gate.kind == Cut.GAP:
            return _gap(gate, level[1] if level else 22)
        if gate.is_negated:
            return _negated(self.subtree(replace(gate, is_negated=False), level))
        has_box = bool(gate.text or gate.caption)
        symbol = symbol_for(gate.kind, self._words(gate))
        least_size = level or (0, 0)
        width, height = map(max, box_size(gate), least_size) if has_box else (0, least_size[1])
        foot = height + (_STEM if gate.inputs or gate.kind == Cut.TRANSFER else 0)  # the depth of the symbol's top
        bar = foot + symbol.height  # the depth of the bar that the inputs hang from
        inputs = _Subtree(0, 0, 0, lambda *_: None)
        if gate.inputs:
            bar += _DROP
            inputs = self._inputs(gate.inputs, gate.kind in _UNORDERED)
        is_alias = len(gate.inputs) == 1 and gate.kind == GateKind.OR  # it only names its input, so it has no symbol
        if is_alias:
            bar = height

        def draw(scene: Scene, x: float, y: float) -> None:
            if has_box:
                _add_box(scene, gate, (x, y - height / 2), (width, height))
            if not is_alias:
                if has_box or gate not in self._tops:
                    add_wire(scene, (x, y - height if has_box else y), (x, y - foot))
                add_symbol(scene, gate.kind, (x, y - foot), self._words(gate))
                add_wire(scene, (x, y - foot - symbol.inlet * symbol.height), (x, y - bar))
            inputs.draw(scene, x, y - bar)

        half = max(width, symbol.width) / 2
        return _Subtree(max(half, inputs.left), max(half, inputs.right), bar + inputs.height, draw)

    def _stacked(self, gates: Sequence[DrawnGate], is_unordered: bool) -> list[DrawnGate]:
        """Choose the inputs that go into stacks. Inputs whose order matters are stacked all together or not at all."""
        leaves = [gate for gate in gates if not gate.inputs and not gate.is_negated]
        if not self._stacks or not (is_unordered or len(leaves) == len(gates) > 4):
            return []
        # Dots stay with the inputs that they stand for.
        leaves = [gate for gate in leaves if gate.kind != Cut.GAP or not gates[gates.index(gate) - 1].inputs]
        return leaves if len(leaves) > 1 else []

    def _inputs(self, gates: Sequence[DrawnGate], is_unordered: bool) -> _Subtree:
        """Lay out the inputs of a gate side by side, under one bar."""
        boxed = [box_size(gate) for gate in gates if gate.text]
        level = (min(max(w for w, _ in boxed), 76), max(h for _, h in boxed)) if boxed else None
        stacked = self._stacked(gates, is_unordered)
        trees = [self.subtree(gate, level) for gate in gates if gate not in stacked]
        if stacked:
            columns = 1 if trees else min(math.ceil(len(stacked) / 8), 3)
            length = math.ceil(len(stacked) / columns)
            stacks = [self._stack(stacked[start : start + length]) for start in range(0, len(stacked), length)]
            trees = [*stacks, *trees] if gates[0] in stacked else [*trees, *stacks]
        places = [0, *itertools.accumulate(a.right + _BETWEEN + b.left for a, b in itertools.pairwise(trees))]
        wired = [place for place, tree in zip(places, trees) if not tree.is_gap]
        middle = next((place for place in wired if abs(place - places[-1] / 2) < 12), places[-1] / 2)

        def draw(scene: Scene, x: float, y: float) -> None:
            first = x - middle
            last = first + places[-1]
            add_wire(scene, (first, y - _DROP), (first, y), (last, y), (last, y - _DROP))
            for place, tree in zip(places, trees):
                tree.draw(scene, first + place, y - _DROP)
                if place in wired[1:-1]:
                    add_wire(scene, (first + place, y), (first + place, y - _DROP))

        height = _DROP + max(tree.height for tree in trees)
        return _Subtree(middle + trees[0].left, places[-1] - middle + trees[-1].right, height, draw)

    def _stack(self, gates: Sequence[DrawnGate]) -> _Subtree:
        """Lay out inputs one below another, on one wire, each with its symbol at its side."""
        width = max(box_size(gate)[0] for gate in gates)
        heights = [14 if gate.kind == Cut.GAP else box_size(gate)[1] for gate in gates]
        tops = [0, *itertools.accumulate(height + 5 for height in heights)]

        def draw(scene: Scene, x: float, y: float) -> None:
            for gate, top, height in zip(gates, tops, heights):
                middle = y - top - height / 2
                end = x + _STUB + width
                if gate.kind == Cut.GAP:
                    label = plain_label(gate.caption, SMALL_SIZE)
                    add_dots(scene, (x + _STUB + 4, middle), is_upright=True)
                    add_words(scene, (x + _STUB + 11 + label.width / 2, middle), [label])
                    continue
                symbol = symbol_for(gate.kind, self._words(gate))
                add_wire(scene, (x, middle), (x + _STUB, middle))
                _add_box(scene, gate, (end - width / 2, middle), (width, height))
                side = end + symbol.width / 2
                if gate.kind == Cut.TRANSFER:  # a wire reaches the triangle's sloping side
                    add_wire(scene, (end, middle), (end + (2 + symbol.width / 4), middle))
                    side = end + 2 + symbol.width / 2
                add_symbol(scene, gate.kind, (side, middle + symbol.height / 2), self._words(gate))
            add_wire(scene, (x, y), (x, middle), (x + 1, middle))

        marks = max(symbol_for(gate.kind).width for gate in gates if gate.kind != Cut.GAP)
        return _Subtree(0, _STUB + width + marks + 2, tops[-1] - 5, draw)


def _gap(gate: DrawnGate, height: float) -> _Subtree:
    label = plain_label(gate.caption, SMALL_SIZE)

    def draw(scene: Scene, x: float, y: float) -> None:
        add_dots(scene, (x, y - height / 2), is_upright=False)
        add_words(scene, (x, y - height / 2 - 11), [label])

    return _Subtree(label.width / 2, label.width / 2, height / 2 + 17, draw, is_gap=True)


def _negated(event: _Subtree) -> _Subtree:
    height = symbol_for("not").height

    def draw(scene: Scene, x: float, y: float) -> None:
        add_symbol(scene, "not", (x, y))
        add_wire(scene, (x, y - height), (x, y - height - _STEM))
        event.draw(scene, x, y - height - _STEM)

    return event._replace(height=event.height + height + _STEM, draw=draw)
