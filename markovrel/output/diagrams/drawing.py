"""From the figures that could show a model to the drawing of one, of whichever kind."""

import itertools
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any

from markovrel.output.diagrams.block_diagram import draw_blocks
from markovrel.output.diagrams.fault_tree import draw_tree
from markovrel.output.diagrams.state_diagram import Drawing, Style, drafted, draw_states, redrawn
from markovrel.studies.figures.figure import Figure
from markovrel.studies.figures.of_network import NetworkFigure
from markovrel.studies.figures.of_structure import StructureFigure

_last_searched: list[Drawing] = []  # the last drawing that a live search found, if there is one


class Pace(Enum):
    """How far a drawing may reuse the last one, to keep up with someone who is editing the model."""

    FRESH = auto()  # the same model always gets the same drawing
    LIVE = auto()  # it follows the last drawing where that reads as well, so that it comes quickly and holds still
    DRAFT = auto()  # it follows the last drawing even where that reads worse


def draw_figures(
    figures: Iterable[Figure | StructureFigure | NetworkFigure], style: Style, pace: Pace = Pace.FRESH
) -> Drawing:
    others: Any = iter(figures)
    first = next(others)
    if isinstance(first, NetworkFigure):
        from markovrel.output.diagrams.network_diagram import draw_network  # networkx is slow to import

        return draw_network(first, style)
    if isinstance(first, StructureFigure):
        return draw_tree(first, style) if first.is_tree else draw_blocks(first, style)
    if pace == Pace.FRESH:
        return draw_states(itertools.chain([first], others), style)
    for_redrawing, for_drafting, for_searching = itertools.tee(itertools.chain([first], others), 3)
    for old in _last_searched[:]:
        if new := redrawn(old, for_redrawing, style):
            return new
        if pace == Pace.DRAFT and (draft := drafted(old, for_drafting, style)):
            return draft
    drawing = draw_states(for_searching, style)
    _last_searched[:] = [drawing]
    return drawing
