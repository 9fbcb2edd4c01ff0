"""What block diagrams and fault trees share: boxes, wires at right angles, and the text around the picture."""

import math
import re
import textwrap
from collections.abc import Sequence

from markovrel.output.diagrams.labels import SMALL_SIZE, Label, Typesetter, plain_label
from markovrel.output.diagrams.scene import Connector, Outline, Point, Scene, Shape, straight, text_block
from markovrel.output.diagrams.state_diagram import Drawing, Style
from markovrel.studies.figures.of_network import NetworkFigure
from markovrel.studies.figures.of_structure import DrawnGate, StructureFigure
from markovrel.support.diagnostics import printable

SHADED = "#dcdcdc"
_LINE_LETTERS = 18


def box_lines(gate: DrawnGate) -> list[Label]:
    """Return the lines in a gate's box. Long names break after their dots and underscores too."""
    lines = [""]
    for word in re.findall(r"[^ ._]{1,24}[ ._]*|[ ._]+", printable(gate.text)):
        if lines[-1] and len((lines[-1] + word).rstrip()) > _LINE_LETTERS:
            lines.append("")
        lines[-1] += word
    lines = lines if len(lines) <= 5 else [*lines[:4], "…"]
    named = [plain_label(line.strip()) for line in lines if line.strip()]
    return named + ([plain_label(gate.caption, SMALL_SIZE)] if gate.caption else [])


def box_size(gate: DrawnGate) -> Point:
    width, height = text_block(box_lines(gate))
    return max(width + 16, 40), max(height + 9, 22)


def add_wire(scene: Scene, *corners: Point, is_dashed: bool = False) -> None:
    if len(set(corners)) > 1:
        anchor = scene.add(Shape(corners[0], 0, 0))
        scene.connectors.append(Connector((anchor, anchor), straight(*corners), is_dashed=is_dashed))


def add_words(scene: Scene, centre: Point, lines: Sequence[Label], refers_to: str = "") -> None:
    scene.add(Shape(centre, *text_block(lines), lines=lines, refers_to=refers_to))


def add_dots(scene: Scene, centre: Point, *, is_upright: bool) -> None:
    for step in (-4.5, 0, 4.5):
        place = (centre[0], centre[1] + step) if is_upright else (centre[0] + step, centre[1])
        scene.add(Shape(place, 1, 1, Outline.ELLIPSE, fill="#000000"))


def finished(scene: Scene, figure: StructureFigure | NetworkFigure, style: Style) -> Drawing:
    """Add the title and the notes to a scene, and scale it to the width that the style asks for."""
    left, _, right, _ = scene.bounds()
    room = min(max(right - left, 300), style.widest)
    setter = Typesetter()
    title = textwrap.shorten(figure.title, 240, placeholder=" …") if style.has_title else ""
    notes = [line for note in figure.notes for line in setter.paragraph([note], room)]
    scene.add_text(setter.paragraph([title], room, 12) if title else [], notes)
    left, _, right, _ = scene.bounds()
    scene.scale = min(1.0, (style.width or math.inf) / (right - left + 4))
    return Drawing(scene, faults=0, crossings=0, is_too_wide=right - left > style.widest, awkwardness=0)
