"""A fault tree, from the top down. One that is too wide stacks its basic events, and then goes on by transfers."""

import itertools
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
_UNORDERED = (GateKind.AND, GateKind.OR, GateKind.VOTE, GateKind.MUTEX, GateKind.FDEP, GateKind.PDEP)


class _Subtree(NamedTuple):
    """Hangs from the point where its output leaves."""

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
    pages = _Pages(figure, stacks=False)
    if max(pages.subtree(top).width for top in (figure.top, *figure.asides, *figure.shared.values())) > room - 40:
        pages = _Pages(figure, stacks=True)
    first, *others = pages.within(room)
    rows: list[list[_Subtree]] = [[first]]
    for tree in others:
        if len(rows) == 1 or sum(own.width + _BETWEEN_TREES for own in rows[-1]) + tree.width > room:
            rows.append([])
        rows[-1].append(tree)
    scene, y = Scene(), 0.0
    for row in rows:
        x = -(sum(tree.width + _BETWEEN_TREES for tree in row) - _BETWEEN_TREES) / 2
        for tree in row:
            tree.draw(scene, x + tree.left, y)
            x += tree.width + _BETWEEN_TREES
        y -= max(tree.height for tree in row) + _BETWEEN_TREES
    notes = ["A triangle leads to the tree with the same number."] * (len(others) > len(figure.asides))
    return finished(scene, replace(figure, notes=[*figure.notes, *notes]), style)


def _add_box(scene: Scene, gate: DrawnGate, centre: Point, size: Point) -> None:
    fill = SHADED if gate.is_repeated else "#ffffff"
    scene.add(Shape(centre, *size, Outline.BOX, box_lines(gate), fill, refers_to=gate.origin))


class _Pages:
    def __init__(self, figure: StructureFigure, *, stacks: bool) -> None:
        self._tops, self._stacks = [figure.top, *figure.asides], stacks
        self._apart: dict[Gate | None, DrawnGate] = {**figure.shared}  # type: ignore[dict-item]
        self._numbers: dict[Gate | None, str] = {}

    def within(self, room: float) -> list[_Subtree]:
        """The main tree, the gates with no output, and then what transfers lead to, in the order of reading."""
        tops = list(self._tops)
        found: list[_Subtree] = []
        for top in tops:
            top = self._narrowed(top, room - 40 * bool(found))
            waiting = [top]
            while waiting:
                gate = waiting.pop()
                waiting += reversed(gate.inputs)
                if gate.kind == Cut.TRANSFER and gate.source not in self._numbers:
                    self._numbers[gate.source] = str(len(self._numbers) + 1)
                    tops.append(self._apart[gate.source])
            found.append(self._transferred(top) if len(found) >= len(self._tops) else self.subtree(top))
        return found

    def _narrowed(self, top: DrawnGate, room: float) -> DrawnGate:
        while self.subtree(top).width > room and any(gate.inputs for gate in top.inputs):
            widest = max((gate for gate in top.inputs if gate.inputs), key=lambda gate: self.subtree(gate).width)
            self._apart[widest.source] = replace(widest, caption="")
            transfer = replace(widest, kind=Cut.TRANSFER, inputs=(), vote="")
            top = replace(top, inputs=tuple(transfer if gate is widest else gate for gate in top.inputs))
        return top

    def _words(self, gate: DrawnGate) -> str:
        return self._numbers.get(gate.source, "") if gate.kind == Cut.TRANSFER else gate.vote

    def _transferred(self, top: DrawnGate) -> _Subtree:
        """With the triangle that others lead to, at the side of its top."""
        number = self._numbers[top.source]
        top = top if top.text else replace(top, text=f"gate {number}")
        tree, (width, height), mark = self.subtree(top), box_size(top), symbol_for(Cut.TRANSFER, number)
        reach = width / 2 + 10 + mark.width / 2

        def draw(scene: Scene, x: float, y: float) -> None:
            tree.draw(scene, x, y)
            add_symbol(scene, Cut.TRANSFER, (x - reach, y - height / 2 + mark.height / 2), number)
            add_wire(scene, (x - reach + mark.width / 4, y - height / 2), (x - width / 2, y - height / 2))

        return _Subtree(max(tree.left, reach + mark.width / 2), tree.right, tree.height, draw)

    def subtree(self, gate: DrawnGate, level: Point | None = None) -> _Subtree:
        """``level`` is the least size of its box, which keeps it in line with its neighbours."""
        if gate.kind == Cut.GAP:
            return _gap(gate, level[1] if level else 22)
        if gate.is_negated:
            return _negated(self.subtree(replace(gate, is_negated=False), level))
        has_box, symbol = bool(gate.text or gate.caption), symbol_for(gate.kind, self._words(gate))
        width, height = map(max, box_size(gate), level or (0, 0)) if has_box else (0, level[1] if level else 0)
        foot = height + (_STEM if gate.inputs or gate.kind == Cut.TRANSFER else 0)
        is_alias = len(gate.inputs) == 1 and gate.kind == GateKind.OR
        inputs = (
            self._inputs(gate.inputs, gate.kind in _UNORDERED) if gate.inputs else _Subtree(0, 0, 0, lambda *_: None)
        )
        bar = height if is_alias else foot + symbol.height + _DROP * bool(gate.inputs)

        def draw(scene: Scene, x: float, y: float) -> None:
            if has_box:
                _add_box(scene, gate, (x, y - height / 2), (width, height))
            if not is_alias:
                if has_box or gate not in self._tops:
                    add_wire(scene, (x, y - height * has_box), (x, y - foot))
                add_symbol(scene, gate.kind, (x, y - foot), self._words(gate))
                add_wire(scene, (x, y - foot - symbol.inlet * symbol.height), (x, y - bar))
            inputs.draw(scene, x, y - bar)

        half = max(width, symbol.width) / 2
        return _Subtree(max(half, inputs.left), max(half, inputs.right), bar + inputs.height, draw)

    def _inputs(self, gates: Sequence[DrawnGate], is_unordered: bool) -> _Subtree:
        """Side by side, under one bar."""
        boxed = [box_size(gate) for gate in gates if gate.text]
        level = (min(max(w for w, _ in boxed), 76), max(h for _, h in boxed)) if boxed else None
        stacked = [gate for gate in gates if not gate.inputs and not gate.is_negated] if self._stacks else []
        stacked = stacked if is_unordered or len(stacked) == len(gates) > 4 else []
        # Dots stay with the inputs that they stand for.
        stacked = [gate for gate in stacked if gate.kind != Cut.GAP or not gates[gates.index(gate) - 1].inputs]
        stacked = stacked if len(stacked) > 1 else []
        trees = [self.subtree(gate, level) for gate in gates if gate not in stacked]
        if stacked:
            columns = 1 if trees or len(stacked) <= 8 else 2 if len(stacked) <= 16 else 3
            length = -(-len(stacked) // columns)
            stacks = [self._stack(stacked[start : start + length]) for start in range(0, len(stacked), length)]
            trees = [*stacks, *trees] if gates[0] in stacked else [*trees, *stacks]
        places = [0, *itertools.accumulate(a.right + _BETWEEN + b.left for a, b in itertools.pairwise(trees))]
        wired = [place for place, tree in zip(places, trees) if not tree.is_gap]
        middle = next((place for place in wired if abs(place - places[-1] / 2) < 12), places[-1] / 2)

        def draw(scene: Scene, x: float, y: float) -> None:
            first, last = x - middle, x - middle + places[-1]
            add_wire(scene, (first, y - _DROP), (first, y), (last, y), (last, y - _DROP))
            for place, tree in zip(places, trees):
                tree.draw(scene, first + place, y - _DROP)
                if place in wired[1:-1]:
                    add_wire(scene, (first + place, y), (first + place, y - _DROP))

        height = _DROP + max(tree.height for tree in trees)
        return _Subtree(middle + trees[0].left, places[-1] - middle + trees[-1].right, height, draw)

    def _stack(self, gates: Sequence[DrawnGate]) -> _Subtree:
        """Inputs one below another, on one wire, each with its symbol at its side."""
        width = max(box_size(gate)[0] for gate in gates)
        heights = [14 if gate.kind == Cut.GAP else box_size(gate)[1] for gate in gates]
        tops = [0, *itertools.accumulate(height + 5 for height in heights)]

        def draw(scene: Scene, x: float, y: float) -> None:
            for gate, top, height in zip(gates, tops, heights):
                middle, end = y - top - height / 2, x + _STUB + width
                if gate.kind == Cut.GAP:
                    label = plain_label(gate.caption, SMALL_SIZE)
                    add_dots(scene, (x + _STUB + 4, middle), is_upright=True)
                    add_words(scene, (x + _STUB + 11 + label.width / 2, middle), [label])
                    continue
                symbol, is_transfer = symbol_for(gate.kind, self._words(gate)), gate.kind == Cut.TRANSFER
                add_wire(scene, (x, middle), (x + _STUB, middle))
                _add_box(scene, gate, (end - width / 2, middle), (width, height))
                add_wire(scene, (end, middle), (end + (2 + symbol.width / 4) * is_transfer, middle))
                side = end + 2 * is_transfer + symbol.width / 2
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
