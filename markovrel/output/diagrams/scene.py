"""Scene: a picture in which everything has its place, in points with y upward. Each format draws the same one."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto

import numpy as np

from markovrel.output.diagrams.labels import Label

LINE_HEIGHT = 1.2  # times the size of the font
ARROW_LENGTH = 6.5  # of an arrowhead
_POWERS = np.arange(4)
_BERNSTEIN = np.array([[1.0, 0, 0, 0], [-3, 3, 0, 0], [3, -6, 3, 0], [-1, 3, -3, 1]])  # the cubic basis, by powers
Point = tuple[float, float]


class Outline(StrEnum):
    ELLIPSE = auto()
    ROUNDED = auto()
    BOX = auto()
    NONE = auto()


@dataclass(frozen=True)
class Shape:
    """A state, a box or a piece of text."""

    centre: Point
    width: float
    height: float
    outline: Outline = Outline.NONE
    lines: Sequence[Label] = ()
    fill: str = "#ffffff"
    is_bold: bool = False
    is_doubled: bool = False
    is_dashed: bool = False
    refers_to: str = ""  # the state or part that it stands for
    is_flush_left: bool = False  # for a format whose font has other widths
    line_width: float | None = None  # if it is not the usual one

    @property
    def ink(self) -> str:
        """The colour of the text, which is white on a dark fill."""
        return "#ffffff" if int(self.fill[3:5], 16) < 110 else "#000000"


@dataclass(frozen=True)
class Connector:
    """An arrow or a wire."""

    ends: tuple[int, int]  # the indices of two shapes
    curve: Sequence[Point]  # cubic Bézier pieces, which share their ends
    tip: Point | None = None  # of the arrowhead, just past the curve
    label: Label | None = None
    label_at: Point = (0, 0)  # the middle of its baseline
    is_dashed: bool = False
    refers_to: str = ""
    is_thick: bool = False
    line_width: float | None = None  # if it is neither the usual one nor the thick one


@dataclass(frozen=True)
class Symbol:
    """A closed outline of cubic Bézier pieces, behind everything else."""

    curve: Sequence[Point]


@dataclass
class Scene:
    shapes: list[Shape] = field(default_factory=list)
    connectors: list[Connector] = field(default_factory=list)
    symbols: list[Symbol] = field(default_factory=list)
    grid: Point = (0, 0)  # the length of one grid unit along each axis
    scale: float = 1

    def add(self, shape: Shape) -> int:
        """Add a shape, and return its index."""
        self.shapes.append(shape)
        return len(self.shapes) - 1

    def bounds(self) -> tuple[float, float, float, float]:
        """Return the left, bottom, right and top edges of all that is drawn."""
        points = [point for symbol in self.symbols for point in symbol.curve]
        for shape in self.shapes:
            x, y = shape.centre
            points += [(x - shape.width / 2, y - shape.height / 2), (x + shape.width / 2, y + shape.height / 2)]
        for connector in self.connectors:
            for i in range(0, len(connector.curve) - 1, 3):
                points += map(tuple, bezier(np.array(connector.curve[i : i + 4]), np.linspace(0, 1, 9)))
            if (label := connector.label) is not None:
                x, y = connector.label_at
                points += [(x - label.width / 2, y - label.descent), (x + label.width / 2, y + label.ascent)]
        left, bottom = np.min(points, axis=0)
        right, top = np.max(points, axis=0)
        return float(left), float(bottom), float(right), float(top)

    def add_text(self, above: Sequence[Label], below: Sequence[Label]) -> None:
        """Add a centred heading above the picture, and a centred block of left-aligned notes below it."""
        left, bottom, right, top = self.bounds()
        middle = (left + right) / 2
        y = top + 7
        for line in reversed(above):
            height = LINE_HEIGHT * line.points
            self.add(Shape((middle, y + height / 2), line.width, height, lines=[line]))
            y += height
        margin = middle - max((line.width for line in below), default=0) / 2
        y = bottom - 8
        for line in below:
            height = 1.3 * line.points
            self.add(
                Shape((margin + line.width / 2, y - height / 2), line.width, height, lines=[line], is_flush_left=True)
            )
            y -= height


def bezier(controls: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Evaluate cubic Bézier curves. ``controls`` has the shape (..., 4, 2), and the result (..., len(at), 2)."""
    return at[..., None] ** _POWERS @ _BERNSTEIN @ controls


def straight(*corners: Point) -> list[Point]:
    """Return the polyline through some corners as cubic Bézier pieces."""
    return [corners[0], *(point for a, b in itertools.pairwise(corners) for point in (a, b, b))]


def text_block(lines: Sequence[Label]) -> tuple[float, float]:
    """Return the width and the height of some lines of text."""
    return max((line.width for line in lines), default=0), sum(LINE_HEIGHT * line.points for line in lines)
