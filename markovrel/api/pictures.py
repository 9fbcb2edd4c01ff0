"""The diagram of a model, with its options read."""

import html
import itertools
import re
from typing import Any

from markovrel.analysis.graphs import part_named
from markovrel.analysis.instance import Instance
from markovrel.api.widths import read_width
from markovrel.model import spec
from markovrel.output.diagrams.dot import picture_of
from markovrel.output.diagrams.drawing import Pace, draw_figures
from markovrel.output.diagrams.state_diagram import Direction, Drawing, Style
from markovrel.studies.figures.choices import FigureRequest, View, figures_for
from markovrel.studies.figures.figure import Figure
from markovrel.studies.figures.of_network import NetworkFigure
from markovrel.support.diagnostics import Diagnostic, InputError, Span, printable, suggest, warning
from markovrel.support.limits import MAX_DRAWN_STATES
from markovrel.support.options import flag

PICTURE_KINDS = ("svg", "png", "pdf", "dot", "tex")
_DIRECTIONS = {"right": Direction.RIGHT, "lr": Direction.RIGHT, "down": Direction.DOWN, "tb": Direction.DOWN}


def read_style(direction: str | None, title: bool, width: float | str | None) -> Style:
    """Return the style of a diagram from its options."""
    if direction is not None and direction.lower() not in _DIRECTIONS:
        raise InputError(f"the direction is right or down, not '{direction}'")
    return Style(None if direction is None else _DIRECTIONS[direction.lower()], title, read_width(width))


def read_view(given: str | None) -> View | None:
    """Return the kind of diagram that ``as_`` names."""
    if given is not None and given.lower() not in list(View):
        raise InputError(
            f"a model is drawn as blocks, tree, states or network, not '{given}'", hint=suggest(given, list(View))
        )
    return None if given is None else View(given.lower())


def model_drawing(
    instance: Instance, request: FigureRequest, style: Style, pace: Pace = Pace.FRESH
) -> tuple[Drawing, list[Diagnostic]]:
    """Return the laid-out diagram, and any warnings about it."""
    if request.show is not None and not 3 <= request.show <= MAX_DRAWN_STATES:
        raise InputError(f"a diagram can show from 3 to {MAX_DRAWN_STATES} states, not {request.show}")
    figures, warnings = figures_for(instance, request)
    first = next(figures)
    is_structure = not isinstance(first, Figure)
    if is_structure and style.direction is not None:
        raise InputError(
            f"{flag('--direction')} is only for a state graph", hint=f"leave it out, or add {flag('--as', 'states')}"
        )
    drawing = draw_figures(itertools.chain([first], figures), style, pace)
    if isinstance(first, NetworkFigure):
        if drawing.faults:
            warnings.append(warning("some labels or links of this network collide"))
        if drawing.is_too_wide and style.width:
            warnings.append(warning("at this width the text is smaller than 7 points"))
        return drawing, warnings
    if drawing.faults:
        warnings.append(warning("some labels or arrows of this diagram collide", hint="show fewer states, or pin some"))
    if drawing.is_too_wide and style.width:
        hint = f"draw less, with {flag('--depth')} or {flag('--gate')}" if is_structure else "show fewer states"
        warnings.append(warning("at this width the text is smaller than 7 points", hint=hint))
    return drawing, warnings


def _spans_by_name(instance: Instance, part: str | None) -> dict[str, Span]:
    """The place in the model's own file of each name that a diagram may refer to, and under "" that of any other."""
    system, statements = instance.system, list(spec.walk(instance.spec.statements))
    spans = [(own.name, own.span) for own in system.all_parts]
    spans += [(line.name, line.span) for line in statements if isinstance(line, spec.Declaration)]
    if part is None:
        blocks = [system.transitions, *system.instants, *(event.transitions for event in system.events)]
        moves = [move for block in blocks for move in block.moves]
        spans = [*zip(system.states, system.state_spans), *spans]
        spans += [(f"{system.states[move.source]} -> {system.states[move.target]}", move.span) for move in moves]
        spans += [("", rule.span) for rule in system.transitions.rules[:1] if not system.parts]
    else:
        own = part_named(system, part)
        bodies = [s.body or () for s in statements if isinstance(s, spec.Component) and s.name == own.component]
        for edge in (line for body in bodies for line in spec.walk(body) if isinstance(line, spec.Edge)):
            for before in ("", f"{own.name}="):
                names = before + edge.source.name, before + edge.target.name
                spans += [(name, edge.span) for name in (*names, " -> ".join(names))]
        spans.append(("", own.span))
    return {name: span for name, span in reversed(spans) if span and span.source.name == instance.spec.name}


def model_sketch(instance: Instance, view: str | None, part: str | None, may_draft: bool) -> dict[str, Any]:
    """Return the fields of ``Model.sketch``."""
    system = instance.system
    request = FigureRequest(view=read_view(view), part=part)
    drawing, _ = model_drawing(instance, request, Style(has_title=False), Pace.DRAFT if may_draft else Pace.LIVE)
    scene = drawing.scene
    spans = _spans_by_name(instance, part)
    shapes = {printable(shape.refers_to): shape for shape in scene.shapes if any(scene.grid)}
    numbers = {name: i for i, name in enumerate(system.states)}
    across, up = (float(step * scene.scale) for step in scene.grid)
    found: dict[str, Any] = {"lines": {}, "states": {}, "step": [across, -up], "is_draft": drawing.is_draft}
    keys = (f"element-{i}" for i in itertools.count())

    def with_id(mark: re.Match[str]) -> str:
        key, name = next(keys), html.unescape(mark[1])
        stem = re.split(r"[.\[]", name)[0]  # an inner part may be declared in another file
        if span := spans.get(name) or spans.get(name.partition(" -> ")[0]) or spans.get(stem) or spans.get(""):
            found["lines"][key] = span.line
        if name in shapes:
            x, y = (round(float(at / step), 2) + 0.0 for at, step in zip(shapes[name].centre, scene.grid))
            can_pin = name in numbers and not instance.spec.is_edited and instance.spec.text is not None
            is_pinned = numbers.get(name) in system.pins
            found["states"][key] = {"name": name, "x": x, "y": y, "can_pin": can_pin, "is_pinned": is_pinned}
        return f'<g id="{key}" data-name="{mark[1]}"'

    svg = picture_of(scene, "svg").decode()
    return {"svg": re.sub(r'<g data-name="([^"]*)"', with_id, svg[svg.index("<svg") :]), **found}
