"""The diagram of a model, with its options read."""

import itertools
import re

from markovrel.analysis.instance import Instance
from markovrel.output.diagrams.dot import picture_of
from markovrel.output.diagrams.drawing import draw_figures
from markovrel.output.diagrams.state_diagram import Direction, Style
from markovrel.studies.figures.choices import FigureRequest, View, figures_for
from markovrel.studies.figures.of_structure import StructureFigure
from markovrel.support.diagnostics import Diagnostic, InputError, suggest, warning
from markovrel.support.limits import MAX_DRAWN_STATES

PICTURE_KINDS = ("svg", "png", "pdf", "dot", "tex")
_POINTS = {"in": 72, "cm": 72 / 2.54, "mm": 7.2 / 2.54, "pt": 1}
_DIRECTIONS = {"right": Direction.RIGHT, "lr": Direction.RIGHT, "down": Direction.DOWN, "tb": Direction.DOWN}


def read_width(given: float | str | None) -> float | None:
    """In points. A bare number is in inches."""
    if given is None:
        return None
    parts = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(in|cm|mm|pt)?\s*", str(given).lower())
    if parts is None or not 72 <= (points := float(parts[1]) * _POINTS[parts[2] or "in"]) <= 7200:
        raise InputError(f"'{given}' is no width from 1 to 100 inches", hint="write it as 3.5in, 8.9cm, 89mm or 252pt")
    return points


def read_style(direction: str | None, title: bool, width: float | str | None) -> Style:
    if direction is not None and direction.lower() not in _DIRECTIONS:
        raise InputError(f"the direction is right or down, not '{direction}'")
    return Style(None if direction is None else _DIRECTIONS[direction.lower()], title, read_width(width))


def read_view(given: str | None) -> View | None:
    if given is not None and given.lower() not in list(View):
        raise InputError(f"a model is drawn as blocks, tree or states, not '{given}'", hint=suggest(given, list(View)))
    return None if given is None else View(given.lower())


def model_picture(
    instance: Instance, kind: str, request: FigureRequest, style: Style
) -> tuple[bytes, list[Diagnostic]]:
    if request.show is not None and not 3 <= request.show <= MAX_DRAWN_STATES:
        raise InputError(f"a diagram can show from 3 to {MAX_DRAWN_STATES} states, not {request.show}")
    figures, warnings = figures_for(instance, request)
    first = next(figures)
    is_structure = isinstance(first, StructureFigure)
    if is_structure and style.direction is not None:
        raise InputError("--direction is only for a state graph", hint="leave it out, or add --as states")
    drawing = draw_figures(itertools.chain([first], figures), style)
    if drawing.faults:
        warnings.append(warning("some labels or arrows of this diagram collide", hint="show fewer states, or pin some"))
    if drawing.is_too_wide and style.width:
        hint = "draw less, with --depth or --gate" if is_structure else "show fewer states"
        warnings.append(warning("at this width the text is smaller than 7 points", hint=hint))
    return picture_of(drawing.scene, kind), warnings
