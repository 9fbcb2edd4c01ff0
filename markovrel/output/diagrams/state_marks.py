"""What a state diagram puts on the page: the shapes of its states, its arrows, and its text. Sizes are in points."""

import math
import textwrap
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from markovrel.expressions.expr import ONE, number, postorder
from markovrel.output.diagrams.labels import SMALL_SIZE, Label, Typesetter, name_labels, wrapped_labels
from markovrel.output.diagrams.layout.geometry import length
from markovrel.output.diagrams.layout.routing import STUB_RADIUS, Route, part_of
from markovrel.output.diagrams.scene import ARROW_LENGTH, Connector, Outline, Scene, Shape, bezier, text_block
from markovrel.output.diagrams.set_styles import FILLS, Rim, rims_of
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Note, Role, delay_note, joined, timing

_DARK_BLUE = (33, 102, 172)
_LEAST_SIZE = 26.0  # of a state
_LARGEST_CIRCLE = 40  # a state that needs a greater diameter is an ellipse
_WIDEST_IN_ELLIPSE = 62  # a wider text makes every state a box
_LOOP_MARGIN = 4.0  # how far a self-loop swings out to each side
_MOST_SEPARATE_NOTES = 6  # more notes run on in one paragraph


def _shade(probability: float) -> str:
    """Return a colour on a logarithmic scale, from white at 1e-8 and less to dark blue at 1."""
    depth = float(np.clip(1 + math.log10(max(probability, 1e-300)) / 8, 0, 1)) ** 1.5
    return "#" + "".join(f"{round(255 + (dark - 255) * depth):02x}" for dark in _DARK_BLUE)


def _state_text(state: DrawnState, setter: Typesetter, *, names_labels: bool) -> list[Label]:
    lines = name_labels(state.name) + wrapped_labels(state.caption, 18, SMALL_SIZE)
    if names_labels:
        lines += wrapped_labels(", ".join(state.labels), 18, SMALL_SIZE, most_lines=len(state.labels) + 2)
    if state.probability is not None:
        lines.append(setter.label([number(Fraction(f"{state.probability:.3g}"))], SMALL_SIZE))
    return lines


def state_shapes(states: Sequence[DrawnState], setter: Typesetter) -> list[Shape]:
    """Return the states' shapes, at the origin. All are circles, or all ellipses, or all boxes of one height."""
    rims = rims_of(states)
    texts = [_state_text(state, setter, names_labels=not rims) for state in states]
    sizes = np.array([text_block(lines) for lines in texts])
    widest, tallest = sizes[[state.role != Role.GAP for state in states]].max(axis=0)
    is_round = widest <= _WIDEST_IN_ELLIPSE and tallest < _LEAST_SIZE
    outline = Outline.ELLIPSE if is_round else Outline.ROUNDED
    diameter = max(_LEAST_SIZE, math.hypot(widest, tallest * 0.7) + 7)
    shapes = []
    for state, lines, (text_width, _) in zip(states, texts, sizes):
        if state.role == Role.GAP:
            shapes.append(Shape((0, 0), _LEAST_SIZE, _LEAST_SIZE, lines=lines))
            continue
        if is_round and diameter <= _LARGEST_CIRCLE:
            width = height = diameter
        elif is_round:
            is_one_line = tallest < 15
            width = widest * (1.15 if is_one_line else 1.3) + 8
            height = tallest * 1.25 + 10
        else:
            width = max(text_width + 14, 36)
            height = max(tallest + 10, _LEAST_SIZE)
        fill = FILLS[state.role] if state.probability is None else _shade(state.probability)
        # Where the fill shows a probability, a second rim marks the down states.
        is_doubled = state.probability is not None and state.role == Role.DOWN
        rim = 3 if is_doubled else 0
        shape = Shape(
            (0, 0), width + rim, height + rim, outline, lines, fill, is_doubled=is_doubled, refers_to=state.origin
        )
        shapes.append(rims.get(state.labels, Rim()).on(shape))
    return shapes


def arrow_text(arrow: Arrow, figure: Figure) -> list[Any]:
    """Return the pieces of an arrow's label: its rate or probability, its timing, and its condition."""
    phrases: list[Note] = []
    is_certain = (arrow.event is not None or arrow.delay is not None) and arrow.rate is ONE
    if arrow.rate is not None and not is_certain:
        phrases.append([arrow.rate])
    if arrow.delay is not None:
        phrases.append(delay_note(arrow.delay, figure.system.unit))
    if arrow.event is not None:
        phrases.append(timing(figure.system, arrow.event))
    if arrow.remark:
        phrases.append([arrow.remark])
    return joined(", ", phrases)


def _loop(tail: np.ndarray, tip: np.ndarray) -> np.ndarray:
    """Return the Bézier controls of a self-loop, in the place of the stub between these points."""
    along = (tip - tail) / length(tip - tail)
    across = np.array([-along[1], along[0]])
    reach = 4 / 3 * length(tip - tail)
    return tail + np.array([[-0.5, 3.5], [reach, 11], [reach, -11], [-0.5, -3.5]]) @ np.array([along, across])


def add_arrow(
    scene: Scene, figure: Figure, route: Route, arrow: Arrow | None, label: Label | None, label_centre: Any
) -> None:
    """Add a routed arrow to the scene. Without ``arrow``, it is the entry arrow of an initial state."""
    source, target = route.ends
    tail, tip = route.points[0], route.points[-1]
    if source is None:
        source = scene.add(Shape(tuple(tail), 0, 0))
    controls = route.controls
    if arrow is not None and arrow.source == arrow.target:
        target = source
        controls = _loop(tail, tip)
        if label is not None:  # it was placed beside the stub, and the loop is wider
            across = (controls[0] - controls[-1]) / length(controls[0] - controls[-1])
            label_centre = label_centre + across * _LOOP_MARGIN * np.sign((label_centre - tail) @ across)
        tip = controls[-1]
    if target is None:
        dot = tip + (tip - tail) * (STUB_RADIUS + 0.4) / length(tip - tail)
        target = scene.add(Shape(tuple(dot), 2 * STUB_RADIUS, 2 * STUB_RADIUS, Outline.ELLIPSE, fill="#000000"))
    backward = np.linspace(1, 0, 200)
    shaft_end = backward[np.argmax(length(bezier(controls, backward) - tip) >= ARROW_LENGTH)]
    baseline = (label_centre[0], label_centre[1] - (label.ascent - label.descent) / 2) if label else (0, 0)
    names = [figure.states[end].origin for end in (arrow.source, arrow.target)] if arrow else [""]
    connector = Connector(
        ends=(source, target),
        curve=list(map(tuple, part_of(controls, 0, shaft_end))),
        tip=tuple(tip),
        label=label,
        label_at=baseline,
        is_dashed=arrow is not None and arrow.event is not None,
        refers_to=" -> ".join(names) if all(names) else "",
        is_thick=arrow is not None and arrow.delay is not None,
    )
    scene.connectors.append(connector)


def _delay_key(figure: Figure) -> list[Note]:
    """Return the note that explains thick arrows, if the figure has any."""
    clocks_and_sources = {(arrow.delay.value, arrow.source) for arrow in figure.arrows if arrow.delay}
    if not clocks_and_sources:
        return []
    text = "A thick arrow has a delay in the place of a rate."
    if len({clock for clock, _ in clocks_and_sources}) < len(clocks_and_sources):
        text += " Those of one rule share a clock, which other moves do not restart."
    return [[text]]


def _legend(figure: Figure) -> list[Note]:
    """Return the note that defines the named expressions on the arrows, if there are any."""
    shown = [expr for arrow in figure.arrows for expr in (arrow.rate, arrow.delay) if expr is not None]
    definitions = [(name, "\xa0=\xa0", name.args[0]) for name in postorder(shown) if name.op == "let"]
    return [joined(";  ", definitions)] if definitions else []


def add_title_and_notes(scene: Scene, figure: Figure, setter: Typesetter, width: float, *, has_title: bool) -> None:
    notes = [*_delay_key(figure), *figure.notes]
    if len(notes) > _MOST_SEPARATE_NOTES:
        notes = [joined("  ", notes)]
    title = textwrap.shorten(figure.system.title, 240, placeholder=" …") if has_title else ""
    scene.add_text(
        setter.paragraph([title], width, 12) if title else [],
        [line for note in [*_legend(figure), *notes] for line in setter.paragraph(note, width)],
    )
