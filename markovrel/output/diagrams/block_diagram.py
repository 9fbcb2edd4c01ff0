"""A reliability block diagram (RBD). The inputs of an OR gate are in series, and those of an AND gate in parallel.

The layout is recursive: each gate becomes a `_Span`, which knows its size and can draw itself at any point.
Sizes are in points, and are empirical.
"""

import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from markovrel.model.logic.structure import GateKind
from markovrel.output.diagrams.labels import SMALL_SIZE, plain_label
from markovrel.output.diagrams.scene import Outline, Scene, Shape
from markovrel.output.diagrams.state_diagram import PAGE_WIDTH, Drawing, Style
from markovrel.output.diagrams.wiring import SHADED, add_dots, add_wire, add_words, box_lines, box_size, finished
from markovrel.studies.figures.of_structure import Cut, DrawnGate, StructureFigure

_LEAD = 14  # points of wire between blocks in series
_BRANCH = 11  # from a bar to the blocks that hang on it
_BETWEEN = 9  # between branches
_FRAME = 7  # between a dashed frame and what it holds
_HEADING = 13  # the height of a frame's heading
_WIDEST_USUAL = 76  # a block with a longer name does not widen the others


class _Span(NamedTuple):
    """A stretch of the diagram. Its wire comes in on the left at the height 0, and leaves on the right."""

    width: float
    above: float
    below: float
    draw: Callable[[Scene, float, float], None]
    drop: float = 0  # how much lower its wire leaves
    is_gap: bool = False


def draw_blocks(figure: StructureFigure, style: Style) -> Drawing:
    """Draw a block diagram between two terminals."""
    scene = Scene()
    room = min(style.widest, (style.width or PAGE_WIDTH) * 1.2) - 2 * _LEAD - 12
    whole = _span(figure.top, _block_width(figure.top), room)
    whole.draw(scene, 0, 0)
    for x, y, lead in ((0.0, 0.0, -_LEAD - 4), (whole.width, -whole.drop, _LEAD + 4)):
        add_wire(scene, (x, y), (x + lead - math.copysign(2.5, lead), y))
        scene.add(Shape((x + lead, y), 5, 5, Outline.ELLIPSE))
    return finished(scene, figure, style)


def _block_width(gate: DrawnGate) -> float:
    """Return the width that all blocks under a gate share, except those with long names."""
    return max(map(_block_width, gate.inputs)) if gate.inputs else min(box_size(gate)[0], _WIDEST_USUAL)


def _span(gate: DrawnGate, block_width: float, room: float) -> _Span:
    """Lay out a gate, within the width ``room`` if that is possible."""
    if not gate.inputs:
        return _gap(gate) if gate.kind == Cut.GAP else _block(gate, block_width)
    heading = ", ".join(filter(None, [gate.text, gate.caption]))
    if heading:
        room -= 2 * _FRAME
    if gate.kind == GateKind.OR:
        inner = _series([_span(child, block_width, room - 2 * _LEAD) for child in gate.inputs], room)
    else:
        room -= 2 * _BRANCH + (40 if gate.vote else 0)
        if not any(child.inputs for child in gate.inputs):  # single blocks in parallel are equally wide
            block_width = max(block_width, *(box_size(child)[0] for child in gate.inputs))
        branches = [
            _gap(child, is_upright=True) if child.kind == Cut.GAP else _span(child, block_width, room)
            for child in gate.inputs
        ]
        inner = _parallel(branches, gate.vote)
    return _framed(inner, heading, gate.origin) if heading else inner


def _block(gate: DrawnGate, least_width: float) -> _Span:
    width = max(box_size(gate)[0], least_width)
    height = box_size(gate)[1] + 2
    fill = SHADED if gate.is_repeated else "#ffffff"
    is_doubled = gate.kind == Cut.UNDEVELOPED

    def draw(scene: Scene, x: float, y: float) -> None:
        centre = (x + width / 2, y)
        lines = box_lines(gate)
        scene.add(Shape(centre, width, height, Outline.BOX, lines, fill, is_doubled=is_doubled, refers_to=gate.origin))

    return _Span(width, height / 2, height / 2, draw)


def _gap(gate: DrawnGate, *, is_upright: bool = False) -> _Span:
    """Lay out the dots that stand for the blocks that are left out."""
    label = plain_label(gate.caption, SMALL_SIZE)
    width = label.width + (10 if is_upright else 0)

    def draw(scene: Scene, x: float, y: float) -> None:
        add_dots(scene, (x + (1 if is_upright else width / 2), y), is_upright=is_upright)
        add_words(scene, (x + width - label.width / 2, y if is_upright else y - 11), [label])

    return _Span(width, 6, 6 if is_upright else 17, draw, is_gap=True)


def _row(spans: Sequence[_Span]) -> _Span:
    starts = [0, *itertools.accumulate(span.width + _LEAD for span in spans)]
    drops = [0, *itertools.accumulate(span.drop for span in spans)]

    def draw(scene: Scene, x: float, y: float) -> None:
        for span, start, drop in zip(spans, starts, drops):
            if start:
                add_wire(scene, (x + start - _LEAD, y - drop), (x + start, y - drop))
            span.draw(scene, x + start, y - drop)

    above = max(span.above - drop for span, drop in zip(spans, drops))
    return _Span(starts[-1] - _LEAD, above, max(span.below + drop for span, drop in zip(spans, drops)), draw, drops[-1])


def _series(spans: Sequence[_Span], room: float) -> _Span:
    """Lay out spans in series. If one row would be too wide, the wire winds through rows of about equal width."""
    if len(spans) == 1 or (whole := _row(spans)).width <= room:
        return _row(spans)
    groups: list[list[_Span]] = [[]]
    even_width = whole.width / math.ceil(whole.width / max(room - 2 * _LEAD, 1))
    for span in spans:
        used = sum(earlier.width + _LEAD for earlier in groups[-1])
        if groups[-1] and (used + span.width > room - 2 * _LEAD or used > even_width):
            groups.append([])
        groups[-1].append(span)
    rows = list(map(_row, groups))
    width = max(row.width for row in rows) + 2 * _LEAD
    levels = [0, *itertools.accumulate(a.below + 2 * _LEAD + b.above for a, b in itertools.pairwise(rows))]

    def draw(scene: Scene, x: float, y: float) -> None:
        lead = [(x, y)]
        for row, level in zip(rows, levels):
            add_wire(scene, *lead, (x + _LEAD, y - level))
            row.draw(scene, x + _LEAD, y - level)
            end = (x + _LEAD + row.width, y - level - row.drop)
            if row is rows[-1]:
                add_wire(scene, end, (x + width, end[1]))
            else:
                right = end[0] + _LEAD / 2
                left = x + _LEAD / 4
                between_rows = y - level - row.below - _LEAD
                next_row = y - levels[rows.index(row) + 1]
                lead = [end, (right, end[1]), (right, between_rows), (left, between_rows), (left, next_row)]

    return _Span(width, rows[0].above, levels[-1] + rows[-1].below, draw, levels[-1] + rows[-1].drop)


def _parallel(branches: Sequence[_Span], vote: str) -> _Span:
    """Lay out branches between two bars. A k-out-of-n vote is a circle where they meet."""
    label = plain_label(vote, 10)
    inner = max(branch.width for branch in branches) + 2 * _BRANCH
    node_width = max(label.width + 10, 26)
    levels = [0, *itertools.accumulate(a.below + _BETWEEN + b.above for a, b in itertools.pairwise(branches))]
    middle = levels[-1] / 2
    # A branch that is nearly in the middle goes in line with the wire.
    central = (level for level, branch in zip(levels, branches) if abs(level - middle) < 6 and not branch.is_gap)
    middle = next(central, middle)

    def draw(scene: Scene, x: float, y: float) -> None:
        first = y + middle
        last = first - levels[-1]
        for branch, level in zip(branches, levels):
            start = x + (inner - branch.width) / 2
            height = first - level
            branch.draw(scene, start, height)
            if not branch.is_gap:
                add_wire(scene, (x, height), (start, height))
                add_wire(scene, (start + branch.width, height - branch.drop), (x + inner, height - branch.drop))
        add_wire(scene, (x + 1, first), (x, first), (x, last), (x + 1, last))
        high = max(first - branches[0].drop, y)
        low = last - branches[-1].drop
        add_wire(scene, (x + inner - 1, high), (x + inner, high), (x + inner, low), (x + inner - 1, low))
        if vote:
            add_wire(scene, (x + inner, y), (x + inner + _BRANCH, y))
            scene.add(Shape((x + inner + _BRANCH + node_width / 2, y), node_width, 26, Outline.ELLIPSE, [label]))

    width = inner + (_BRANCH + node_width if vote else 0)
    return _Span(width, middle + branches[0].above, levels[-1] - middle + branches[-1].below, draw)


def _framed(inner: _Span, heading: str, origin: str) -> _Span:
    """Put a dashed frame with a heading around a span."""
    label = plain_label(textwrap.shorten(heading, 60, placeholder=" …") if " " in heading else heading[:60], 10)
    width = max(inner.width, label.width) + 2 * _FRAME
    above = inner.above + _FRAME + _HEADING - 3
    below = inner.below + _FRAME
    lead = (width - inner.width) / 2

    def draw(scene: Scene, x: float, y: float) -> None:
        corners = [(x, y + above), (x + width, y + above), (x + width, y - below), (x, y - below)]
        add_wire(scene, *corners, corners[0], is_dashed=True)
        add_words(scene, (x + 5 + label.width / 2, y + above - _HEADING / 2 - 2), [label], origin)
        add_wire(scene, (x, y), (x + lead, y))
        inner.draw(scene, x + lead, y)
        add_wire(scene, (x + width - lead, y - inner.drop), (x + width, y - inner.drop))

    return _Span(width, above, below, draw, inner.drop)
