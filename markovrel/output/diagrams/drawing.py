"""From the figures that could show a model to the drawing of one, of whichever kind."""

import itertools
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

from markovrel.output.diagrams.block_diagram import draw_blocks
from markovrel.output.diagrams.fault_tree import draw_tree
from markovrel.output.diagrams.state_diagram import Drawing, Style, draw_states
from markovrel.studies.figures.of_structure import StructureFigure


def draw_figures(figures: Iterable[Figure | StructureFigure], style: Style) -> Drawing:
    others: Any = iter(figures)
    first = next(others)
    if isinstance(first, StructureFigure):
        return draw_tree(first, style) if first.is_tree else draw_blocks(first, style)
    return draw_states(itertools.chain([first], others), style)
