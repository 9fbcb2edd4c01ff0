"""The symbols of fault trees, as IEC 61025 draws them. Each hangs from the point where its output leaves."""

from collections.abc import Sequence
from typing import NamedTuple

from markovrel.model.logic.structure import GateKind
from markovrel.output.diagrams.labels import SMALL_SIZE, plain_label
from markovrel.output.diagrams.scene import Point, Scene, Symbol, straight
from markovrel.output.diagrams.wiring import add_words
from markovrel.studies.figures.of_structure import Cut


class GateSymbol(NamedTuple):
    outlines: Sequence[Sequence[Point]]  # closed curves, for a symbol one unit wide and high
    width: float
    height: float
    inlet: float = 1  # how far down the wire of its inputs begins, in heights
    words: float = 0.55  # and how far down the middle of its text is
    name: str = ""  # written inside it


def _polygon(*corners: Point) -> list[Point]:
    return straight(*corners, corners[0])


def _disc(y: float, across: float, up: float) -> list[Point]:
    bulge = 0.5523  # makes a cubic curve a quarter of a circle
    quarter = [(bulge, 1.0), (1.0, bulge), (1.0, 0.0)]
    points = [(0.0, 1.0)]
    for _ in range(4):
        points += quarter
        quarter = [(b, -a) for a, b in quarter]
    return [(a * across, y + b * up) for a, b in points]


_AND = [(0, 0), (0.28, 0), (0.5, -0.22), *straight((0.5, -0.5), (0.5, -1), (-0.5, -1), (-0.5, -0.5))]
_AND += [(-0.5, -0.22), (-0.28, 0), (0, 0)]
_OR = [(0, 0), (0.38, -0.2), (0.5, -0.5), (0.5, -1), (0.25, -0.76), (-0.25, -0.76), (-0.5, -1)]
_OR += [(-0.5, -0.5), (-0.38, -0.2), (0, 0)]

_BOX = _polygon((-0.5, 0), (0.5, 0), (0.5, -1), (-0.5, -1))
_AND_BAR = _polygon((-0.5, -0.82), (0.5, -0.82), (0.5, -1), (-0.5, -1))

_SLOTS = [_polygon((x, -0.68), (x + 0.25, -0.68), (x + 0.25, -1), (x, -1)) for x in (-0.5, 0, 0.25)]
_FLAG = _polygon((-0.36, 0), (0.5, 0), (0.5, -1), (-0.36, -1), (-0.5, -0.5))
_ARROW = _polygon(
    (-0.3, -0.76), (0.16, -0.76), (0.16, -0.67), (0.32, -0.77), (0.16, -0.87), (0.16, -0.78), (-0.3, -0.78)
)
_HEXAGON = _polygon((0, 0), (0.5, -0.27), (0.5, -0.73), (0, -1), (-0.5, -0.73), (-0.5, -0.27))

SYMBOLS: dict[str, GateSymbol] = {
    GateKind.AND: GateSymbol([_AND], 26, 27),
    GateKind.OR: GateSymbol([_OR], 26, 30, 0.82),
    GateKind.VOTE: GateSymbol([_OR], 30, 32, 0.82, 0.53),
    GateKind.PAND: GateSymbol([_AND, _AND_BAR], 26, 29, words=0.45),
    GateKind.POR: GateSymbol([_OR], 30, 32, 0.82, 0.55),
    GateKind.SPARE: GateSymbol([_BOX, *_SLOTS], 46, 24, words=0.35, name="SPARE"),
    GateKind.FDEP: GateSymbol([_FLAG], 48, 20, words=0.5, name="FDEP"),
    GateKind.PDEP: GateSymbol([_FLAG], 48, 20, words=0.5, name="PDEP"),
    GateKind.SEQ: GateSymbol([_BOX, _ARROW], 40, 26, words=0.35, name="SEQ"),
    GateKind.MUTEX: GateSymbol([_BOX], 50, 20, words=0.5, name="MUTEX"),
    GateKind.INHIBIT: GateSymbol([_HEXAGON], 24, 27),
    GateKind.EVENT: GateSymbol([_disc(-0.5, 0.5, 0.5)], 17, 17),
    Cut.UNDEVELOPED: GateSymbol([_polygon((0, 0), (0.5, -0.5), (0, -1), (-0.5, -0.5))], 26, 17),
    Cut.TRANSFER: GateSymbol([_polygon((0, 0), (0.5, -1), (-0.5, -1))], 24, 20, words=0.68),
    "not": GateSymbol([_disc(-0.14, 0.16, 0.14), _polygon((0, -0.28), (0.5, -1), (-0.5, -1))], 18, 21),
}


def symbol_for(kind: str, words: str = "") -> GateSymbol:
    """Return the symbol of a kind of gate, made wide enough for the words inside it."""
    symbol = SYMBOLS[kind]
    return symbol._replace(width=max(symbol.width, 1.15 * plain_label(words, SMALL_SIZE).width + 10))


def add_symbol(scene: Scene, kind: str, top: Point, words: str = "") -> None:
    symbol = symbol_for(kind, words)
    x, y = top
    scene.symbols += [
        Symbol([(x + a * symbol.width, y + b * symbol.height) for a, b in curve]) for curve in symbol.outlines
    ]
    if words := words or symbol.name:
        add_words(scene, (x, y - symbol.words * symbol.height), [plain_label(words, SMALL_SIZE)])
