"""How a state shows the sets that it is in: a grey for degraded or down, a rim for any other label, and their key."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from markovrel.output.diagrams.labels import SMALL_SIZE, plain_label
from markovrel.output.diagrams.scene import Outline, Scene, Shape
from markovrel.studies.figures.figure import DrawnState, Role

FILLS = {Role.UP: "#ffffff", Role.DEGRADED: "#ececec", Role.DOWN: "#c4c4c4"}
_SAMPLE = 12  # the diameter of a sample in the key, in points
_AFTER_SAMPLE = 4
_BETWEEN_ENTRIES = 12
_ROW = 17


class Rim(NamedTuple):
    is_bold: bool = False
    is_dashed: bool = False
    is_doubled: bool = False

    def on(self, shape: Shape) -> Shape:
        is_doubled = self.is_doubled or shape.is_doubled
        return replace(shape, is_bold=self.is_bold, is_dashed=self.is_dashed, is_doubled=is_doubled)


_RIMS = (
    Rim(is_bold=True),
    Rim(is_dashed=True),
    Rim(is_doubled=True),
    Rim(is_bold=True, is_dashed=True),
    Rim(is_dashed=True, is_doubled=True),
)


def rims_of(states: Sequence[DrawnState]) -> dict[tuple[str, ...], Rim]:
    """Give each combination of labels a rim. If there are too few rims, none gets one, and states name their labels."""
    is_shaded = any(state.probability is not None for state in states)  # two rims then mark a down state
    rims = [rim for rim in _RIMS if not (is_shaded and rim.is_doubled)]
    combinations = dict.fromkeys(state.labels for state in states if state.labels)
    return dict(zip(combinations, rims)) if len(combinations) <= len(rims) else {}


def add_key(scene: Scene, states: Sequence[DrawnState], width: float) -> None:
    """Add the key below the picture, in rows of at most ``width``, if some states have rims."""
    rims = rims_of(states)
    if not rims:
        return
    sample = Shape((0, 0), _SAMPLE, _SAMPLE, Outline.ELLIPSE)
    roles = {state.role for state in states if state.probability is None}
    entries = [(replace(sample, fill=FILLS[role]), role.value) for role in (Role.DEGRADED, Role.DOWN) if role in roles]
    entries += [(rim.on(sample), " and ".join(labels)) for labels, rim in rims.items()]

    shapes = []
    x = y = 0.0
    for shape, text in entries:
        label = plain_label(text, SMALL_SIZE)
        if x and x + _SAMPLE + _AFTER_SAMPLE + label.width > width:
            x = 0
            y -= _ROW
        shapes.append(replace(shape, centre=(x + _SAMPLE / 2, y)))
        x += _SAMPLE + _AFTER_SAMPLE
        shapes.append(Shape((x + label.width / 2, y), label.width, _SAMPLE, lines=[label], is_flush_left=True))
        x += label.width + _BETWEEN_ENTRIES
    left, bottom, right, _ = scene.bounds()
    margin = (left + right - max(shape.centre[0] + shape.width / 2 for shape in shapes)) / 2
    for shape in shapes:
        scene.add(replace(shape, centre=(margin + shape.centre[0], bottom - _ROW + shape.centre[1])))
