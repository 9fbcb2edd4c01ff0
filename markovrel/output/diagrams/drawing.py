"""From the figures that could show a model to the drawing of one, of whichever kind."""

import itertools
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from markovrel.output.diagrams.block_diagram import draw_blocks
from markovrel.output.diagrams.fault_tree import draw_tree
from markovrel.output.diagrams.state_diagram import Drawing, Style, draw_states, redrawn
from markovrel.studies.figures.of_structure import StructureFigure

_last_searched: list[Drawing] = []


def draw_figures(figures: Iterable[Figure | StructureFigure], style: Style, *, is_live: bool = False) -> Drawing:
    """A live drawing follows the one before where it can, so that it comes quickly and holds still."""
    others: Any = iter(figures)
    first = next(others)
    if isinstance(first, StructureFigure):
        return draw_tree(first, style) if first.is_tree else draw_blocks(first, style)
    if not is_live:
        return draw_states(itertools.chain([first], others), style)
    tried, searched = itertools.tee(itertools.chain([first], others))
    for old in _last_searched[:]:
        if (new := redrawn(old, tried, style)) is not None:
            return new
    _last_searched[:] = [found := draw_states(searched, style)]
    return found
