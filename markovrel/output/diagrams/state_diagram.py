"""From the figures that could show a model to the Scene of the best one that can be read."""

import heapq
import itertools
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from markovrel.expressions.expr import ONE, number, postorder
from markovrel.output.diagrams.labels import FONT_SIZE, SMALL_SIZE, Label, Typesetter, name_labels, wrapped_labels
from markovrel.output.diagrams.layout.cost import CROSSING
from markovrel.output.diagrams.layout.geometry import length
from markovrel.output.diagrams.layout.labelling import Labeller
from markovrel.output.diagrams.layout.placement import Placement, Placer
from markovrel.output.diagrams.layout.routing import STUB_RADIUS, Bodies, Route, Router, part_of
from markovrel.output.diagrams.scene import ARROW_LENGTH, Connector, Outline, Scene, Shape, bezier, text_block
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Role, delay_note, timing
from markovrel.studies.figures.simplification import with_legend
from markovrel.support import progress

PAGE_WIDTH = 7.16 * 72  # points, across both columns of a journal's page
_LEAST_POINTS = 7.1  # of a label, once the figure is scaled to its width
_FILLS = {Role.UP: "#ffffff", Role.DEGRADED: "#ececec", Role.DOWN: "#c4c4c4", Role.GAP: "#ffffff"}
_LEAST_LOSS = 0.9  # of any simplification
_ROUTED = 180  # arrows, in all the tries to fit one placement
_QUICKLY_SEARCHED = 8  # arrows
_LONGEST_RATES = (9, 4, 2)
_SPACINGS = ((1, 1), (1.1, 1.3), (1.35, 1.35), (1.5, 1.9), (2, 2.4))


class Direction(StrEnum):
    RIGHT = auto()
    DOWN = auto()


@dataclass(frozen=True)
class Style:
    direction: Direction | None = None  # None: to the right, unless only downward fits the width
    has_title: bool = True
    width: float | None = None  # points

    @property
    def widest(self) -> float:
        """Before scaling."""
        return (self.width or PAGE_WIDTH) * FONT_SIZE / _LEAST_POINTS - 6


class _Plan(NamedTuple):
    """What the search for a drawing settled on."""

    figure: Figure  # before any rate was given a short name
    longest: int  # of the rates that keep their own
    placement: Placement
    direction: Direction
    spacing: tuple[float, float]
    unit: np.ndarray
    names: list[str]  # of the states that have places


class Drawing(NamedTuple):
    scene: Scene
    faults: int  # labels that touch something or stray, and arrows through states
    crossings: int
    is_too_wide: bool
    awkwardness: float  # bent arrows, short names and empty space, counted in crossings
    plan: _Plan | None = None
    is_draft: bool = False

    @property
    def is_legible(self) -> bool:
        return not self.faults and not self.is_too_wide

    def badness(self, crossing: float = 1) -> float:
        return 60 * (self.faults + self.is_too_wide) + crossing * self.crossings + self.awkwardness


def draw_states(figures: Iterable[Figure], style: Style) -> Drawing:
    """A crossing counts as much as a small simplification. The likeliest layouts are drawn until none can win."""
    waiting: list[tuple[float, int, _Layout, Callable[[], Drawing]]] = []
    best, least, order, crossing = None, math.inf, itertools.count(), 0.0

    def try_up_to(bound: float) -> None:
        nonlocal best, least
        while waiting and waiting[0][0] <= bound and waiting[0][0] < least:
            _, _, layout, draw = heapq.heappop(waiting)
            drawing = draw()
            if (score := drawing.badness(crossing) + layout.figure.loss) < least:
                best, least = drawing, score

    for figure in figures:
        try_up_to(figure.loss)
        if figure.loss < least:
            layout = _Layout(figure, style)
            crossing = crossing or (10 if layout.placer.is_small_and_planar else 1)
            for guess, draw in layout.attempts(crossing):
                heapq.heappush(waiting, (figure.loss + guess, next(order), layout, draw))
            try_up_to(figure.loss)
        if least < _LEAST_LOSS:
            break
    try_up_to(math.inf)
    assert best is not None
    return best


def redrawn(old: Drawing, figures: Iterable[Figure], style: Style) -> Drawing | None:
    """After a small edit, the states where they were, with no search; or None if that would read worse than ``old``."""
    if (plan := old.plan) is None:
        return None
    for figure in figures:
        if figure.loss > plan.figure.loss:
            break
        if figure.loss == plan.figure.loss and _names(figure) == _names(plan.figure):
            is_same = _wiring(figure) == _wiring(plan.figure)
            if not is_same and figure.loss:
                continue  # it may no longer need its simplification
            pins = [state.pin for state in figure.states]
            is_moved = pins != [state.pin for state in plan.figure.states]
            if is_moved and None in pins:
                break
            new = _Layout(figure, style).like(plan, is_moved)
            slack = math.inf if is_moved else 0.9 if is_same else 0.1
            if new.faults <= old.faults and new.badness() <= old.badness() + slack:
                return new
    return None


def drafted(old: Drawing, figures: Iterable[Figure], style: Style) -> Drawing | None:
    """A drawing to show during the search: the old one, with a place found for each of a few new states."""
    if (plan := old.plan) is None or len(plan.figure.arrows) < _QUICKLY_SEARCHED:
        return None
    like = list(itertools.takewhile(lambda figure: figure.loss <= plan.figure.loss, itertools.islice(figures, 3)))
    if not like or len(set(_names(like[-1])) ^ set(_names(plan.figure))) > 4:
        return None
    if {state.pin for state in like[-1].states} - {None} != {state.pin for state in plan.figure.states} - {None}:
        return None  # a state that was dragged would jump back
    return _Layout(like[-1], style).around(plan)._replace(is_draft=True)


def _names(figure: Figure) -> list[tuple[str, bool]]:
    return [(state.name, state.start is None) for state in figure.states]


def _wiring(figure: Figure) -> list[tuple[int, int, bool]]:
    return [(arrow.source, arrow.target, arrow.is_stub) for arrow in figure.arrows]


@lru_cache(maxsize=8)
def _routed(
    rows: tuple[tuple[float, ...], ...], ends: tuple[tuple[int | None, int | None], ...], boxes: tuple[Any, ...]
) -> tuple[Labeller, list[Route], int, int, int]:
    """``rows`` has the centre, half sizes and roundness of each state. Most edits change none of this."""
    bodies, routes, counts = _arrows_between(rows, ends)
    return Labeller(bodies, routes, boxes), routes, *counts


@lru_cache(maxsize=8)
def _arrows_between(
    rows: tuple[tuple[float, ...], ...], ends: tuple[tuple[int | None, int | None], ...]
) -> tuple[Bodies, list[Route], tuple[int, int, int]]:
    table = np.array(rows)
    router = Router(bodies := Bodies(table[:, :2], table[:, 2:4], table[:, 4] > 0), ends)
    return bodies, [router.routes[i] for i in range(len(ends))], (router.bent(), router.blocked(), router.crossings())


def _shade(probability: float) -> str:
    """From white at 1e-8 and less to dark blue at 1."""
    depth = float(np.clip(1 + math.log10(max(probability, 1e-300)) / 8, 0, 1)) ** 1.5
    return "#" + "".join(f"{round(255 + (dark - 255) * depth):02x}" for dark in (33, 102, 172))


def _shapes(states: Sequence[DrawnState], setter: Typesetter) -> list[Shape]:
    """All of one kind and one height, with circles where the names are short."""
    texts = []
    for state in states:
        lines = name_labels(state.name) + wrapped_labels(state.caption, 18, SMALL_SIZE)
        if state.probability is not None:
            lines.append(setter.label([number(Fraction(f"{state.probability:.3g}"))], SMALL_SIZE))
        texts.append(lines)
    sizes = np.array([text_block(lines) for lines in texts])
    real = sizes[[state.role != Role.GAP for state in states]]
    is_round = real[:, 0].max() <= 62 and real[:, 1].max() < 26
    diameter = max(26.0, math.hypot(real[:, 0].max(), real[:, 1].max() * 0.7) + 7)
    shapes = []
    for state, lines, (width, height) in zip(states, texts, sizes):
        if state.role == Role.GAP:
            shapes.append(Shape((0, 0), 26, 26, lines=lines))
            continue
        if is_round and diameter <= 40:
            width = height = diameter
        elif is_round:
            width, height = (
                real[:, 0].max() * (1.15 if real[:, 1].max() < 15 else 1.3) + 8,
                real[:, 1].max() * 1.25 + 10,
            )
        else:
            width, height = max(width + 14, 36), max(real[:, 1].max() + 10, 26)
        is_shaded = state.probability is not None
        rim = 3 if is_shaded and state.role == Role.DOWN else 0
        outline, fill = Outline.ELLIPSE if is_round else Outline.ROUNDED, _FILLS[state.role]
        fill = fill if state.probability is None else _shade(state.probability)
        shapes.append(Shape((0, 0), width + rim, height + rim, outline, lines, fill, False, bool(rim), state.origin))
    return shapes


class _Layout:
    def __init__(self, figure: Figure, style: Style) -> None:
        """A state that only stubs lead to, and that nothing leaves, stands in a note alone."""
        linked = {
            end
            for arrow in figure.arrows
            for end in ((arrow.source,) if arrow.is_stub else (arrow.source, arrow.target))
        }
        stubbed = {arrow.target for arrow in figure.arrows if arrow.is_stub} - linked
        self._shown = [i for i, state in enumerate(figure.states) if i not in stubbed or state.start]
        self._states = [figure.states[i] for i in self._shown]
        self.figure, self._style, self._setter = figure, style, Typesetter(figure.system.definitions)
        self._has_gap = any(state.role == Role.GAP for state in self._states)
        self._shapes = _shapes(self._states, self._setter)
        place = {state: i for i, state in enumerate(self._shown)}
        self._starts = [i for i, state in enumerate(self._states) if state.start is not None]
        self._ends: list[tuple[int | None, int | None]] = [
            *((place[arrow.source], None if arrow.is_stub else place[arrow.target]) for arrow in figure.arrows),
            *((None, state) for state in self._starts),
        ]
        lines = [(a, b) for a, b in self._ends if a is not None and b is not None]
        down = [i for i, state in enumerate(self._states) if state.role == Role.DOWN]
        periodic = [ends for ends, arrow in zip(self._ends, figure.arrows) if arrow.event is not None]
        self.placer = Placer(len(self._states), lines, self._starts, down, periodic)

    def attempts(self, crossing: float) -> Iterator[tuple[float, Callable[[], Drawing]]]:
        """Ways to draw the figure, each with a guess at its badness."""
        placer = self.placer
        if all(state.pin for state in self._states):
            yield 0, partial(self._fitted, self._at_pins(), has_pins=True)
            return
        placements = placer.structured([state.coordinates for state in self._states])
        if pins := {i: state.pin for i, state in enumerate(self._states) if state.pin is not None}:
            pinned = placer.pinned(placements[0], pins)
            yield placer.cost.faults(pinned.places)[0], partial(self._fitted, pinned, has_pins=True)
            return
        for own in placements[: 3 if len(self._ends) < 40 and not self._has_gap else 1]:
            crossings, blocked = placer.cost.faults(own.places)
            if own.cost < placements[0].cost + CROSSING:
                guess = (
                    crossing * crossings * (len(self._ends) / max(len(placer.cost.links), 1)) ** 2
                    + 0.3 * blocked
                    + (own is not placements[0]) * 0.5
                )
                yield guess, partial(self._folded_to_fit, own)
        if placer.cost.faults(placements[0].places) != (0, 0) and placer.is_small_and_planar and not self._has_gap:
            yield len(self._states) ** 2 / 40 + 0.7, partial(self._untangled, placements[0])

    def _at_pins(self) -> Placement:
        return Placement(np.array([state.pin for state in self._states], dtype=float), 0)

    def like(self, plan: _Plan, is_moved: bool) -> Drawing:
        """A state that was moved leaves the grid as it was, and so the other states too."""
        if is_moved:
            return self._drawn(plan.longest, self._at_pins(), Direction.RIGHT, plan.spacing, plan.unit)
        return self._drawn(plan.longest, plan.placement, plan.direction, plan.spacing, plan.unit, may_grow=True)

    def around(self, plan: _Plan) -> Drawing:
        old, names = dict(zip(plan.names, plan.placement.places)), [state.name for state in self._states]
        vacated = [place for name, place in old.items() if name not in names]  # a state may only have been renamed
        known = [old[name] if name in old else vacated.pop(0) if vacated else None for name in names]
        placement = replace(plan.placement, places=self.placer.completed(known))
        return self._drawn(plan.longest, placement, plan.direction, plan.spacing, plan.unit, may_grow=True)

    def _with_legend(self, longest: int) -> Figure | None:
        figure = with_legend(self.figure, _LONGEST_RATES[0]) or self.figure
        return figure if longest == _LONGEST_RATES[0] else with_legend(figure, longest)

    def _folded_to_fit(self, placement: Placement) -> Drawing:
        drawing = self._fitted(placement)
        for own in self.placer.folded(placement) if drawing.is_too_wide and not self._has_gap else ():
            if (folded := self._fitted(own)).is_legible:
                return folded
        return drawing

    def _untangled(self, tangled: Placement) -> Drawing:
        found = []
        for own in self.placer.untangled(tangled):
            found.append(self._fitted(own))
            if found[-1].is_legible and not found[-1].crossings:
                break
        best = min(found, key=lambda drawing: drawing.badness(10))
        return best._replace(awkwardness=best.awkwardness + 0.7)

    def _fitted(self, placement: Placement, *, has_pins: bool = False) -> Drawing:
        """With more room, and then with short names for long rates, until every label has a place."""
        lengths = [longest for longest in _LONGEST_RATES if self._with_legend(longest)]
        directions = [self._style.direction or Direction.RIGHT]
        if self._style.direction is None and not has_pins and (self._style.width or np.ptp(placement.places[:, 1])):
            directions.append(Direction.DOWN)
        is_dense = len(self._ends) > 40 and self.placer.cost.faults(placement.places)[0] > 8
        if np.ptp(placement.places[:, 0]) * (min(s.width for s in self._shapes) + 36) > self._style.widest:
            lengths = lengths[:1]  # no name is short enough
        found: list[Drawing] = []
        for own, direction in itertools.product(lengths[-1:] if is_dense else lengths, directions):
            if direction != directions[0] and not found[-1].is_too_wide:
                continue
            for spacing in _SPACINGS[2 if is_dense else 0 :]:
                found.append(self._drawn(own, placement, direction, spacing))
                if found[-1].is_too_wide or not 0 < found[-1].faults <= (2 if self._has_gap else 8):
                    break
            if found[-1].is_legible or len(found) * len(self._ends) > (_ROUTED / 4 if self._has_gap else _ROUTED):
                break
        return min(found, key=Drawing.badness)

    def _labels(self, figure: Figure) -> list[Label | None]:
        parts: list[list[Any]] = []
        for arrow in figure.arrows:
            is_certain = (arrow.event is not None or arrow.delay is not None) and arrow.rate is ONE
            parts.append([] if arrow.rate is None or is_certain else [arrow.rate])
            if arrow.delay is not None:
                parts[-1] += [*([", "] if parts[-1] else []), *delay_note(arrow.delay, figure.system.unit)]
            if arrow.event is not None:
                parts[-1] += [*([", "] if parts[-1] else []), *timing(figure.system, arrow.event)]
            if arrow.remark:
                parts[-1] += [*([", "] if parts[-1] else []), arrow.remark]
        parts += [[] if self._states[i].start is ONE else [self._states[i].start] for i in self._starts]
        return [self._setter.label(own) if own else None for own in parts]

    def _unit(self, places: np.ndarray, labels: Sequence[Label | None]) -> np.ndarray:
        """The least grid that leaves room for the states, and for the labels between them."""
        sizes = np.array([(shape.width, shape.height) for shape in self._shapes])
        across, up = sizes[:, 0].max() + 36, sizes[:, 1].max() + 26
        for (a, b), label in zip(self._ends, labels):
            if a is None or label is None:
                continue
            if b is None:
                across, up = max(across, sizes[a, 0] + 34 + 0.8 * label.width), max(up, sizes[a, 1] + 36)
                continue
            step, between = np.abs(places[a] - places[b]), (sizes[a] + sizes[b]) / 2
            if step[0] > 0.1:
                across = max(across, (between[0] + label.width + 20) / max(step[0], 1))
            else:
                across, up = (
                    max(across, 2 * label.width + 30 if len(set(places[:, 0])) > 1 else 0),
                    max(up, between[1] + 40),
                )
        return np.array([across, max(up, 0.45 * across)])

    def _drawn(
        self,
        longest: int,
        placement: Placement,
        direction: Direction,
        spacing: tuple[float, float],
        old_unit: np.ndarray | None = None,
        *,
        may_grow: bool = False,
    ) -> Drawing:
        progress.report("laying out the diagram", 0)
        figure = self._with_legend(longest) or self._with_legend(_LONGEST_RATES[0]) or self.figure
        places = placement.places if direction == Direction.RIGHT else -placement.places[:, ::-1]
        labels = self._labels(figure)
        unit = self._unit(places, labels) * spacing
        unit = np.full(2, unit.max()) if placement.is_square else unit
        if old_unit is not None and not (may_grow and (unit > 1.15 * old_unit).any()):
            unit = old_unit
        shapes = [replace(shape, centre=tuple(centre)) for shape, centre in zip(self._shapes, places * unit)]
        rows = tuple((*own.centre, own.width / 2, own.height / 2, own.outline != Outline.ROUNDED) for own in shapes)
        boxes = tuple((own.width / 2 + 0.5, (own.ascent + own.descent) / 2) if own else None for own in labels)
        labeller, routes, bent, blocked, crossings = _routed(rows, tuple(self._ends), boxes)
        scene = Scene(shapes)
        scene.grid = tuple(unit)
        for i, (route, label) in enumerate(zip(routes, labels)):
            arrow = figure.arrows[i] if i < len(figure.arrows) else None
            scene.connectors.append(self._connector(scene, route, arrow, label, labeller.centres.get(i)))
        left, bottom, right, top = scene.bounds()
        room = (right - left) * (top - bottom) / (len(routes) * 3000)
        renamed = {own.rate for own, given in zip(figure.arrows, self.figure.arrows) if own.rate is not given.rate}
        awkwardness = 0.3 * bent + 0.25 * len(renamed) + max(0, room - 1.5)
        self._add_text(scene, figure, min(max(right - left, 300), self._style.widest, 1.3 * PAGE_WIDTH))
        left, _, right, _ = scene.bounds()
        scene.scale = min(1.0, (self._style.width or math.inf) / (right - left + 4))
        plan = _Plan(self.figure, longest, placement, direction, spacing, unit, [state.name for state in self._states])
        is_too_wide = right - left > self._style.widest
        return Drawing(scene, labeller.faults + blocked, crossings, is_too_wide, awkwardness, plan)

    def _connector(
        self, scene: Scene, route: Route, arrow: Arrow | None, label: Label | None, centre: Any
    ) -> Connector:
        (source, target), tip = route.ends, route.points[-1]
        if source is None:
            source = scene.add(Shape(tuple(route.points[0]), 0, 0))
        if target is None:
            mark = tip + (tip - route.points[0]) * (STUB_RADIUS + 0.4) / length(tip - route.points[0])
            target = scene.add(Shape(tuple(mark), 2 * STUB_RADIUS, 2 * STUB_RADIUS, Outline.ELLIPSE, fill="#000000"))
        at = np.linspace(1, 0, 200)
        shaft = at[np.argmax(length(bezier(route.controls, at) - tip) >= ARROW_LENGTH)]
        baseline = (centre[0], centre[1] - (label.ascent - label.descent) / 2) if label else (0, 0)
        names = [self.figure.states[end].origin for end in (arrow.source, arrow.target)] if arrow else [""]
        return Connector(
            (source, target),
            list(map(tuple, part_of(route.controls, 0, shaft))),
            tuple(tip),
            label,
            baseline,
            arrow is not None and arrow.event is not None,
            " -> ".join(names) if all(names) else "",
            arrow is not None and arrow.delay is not None,
        )

    def _add_text(self, scene: Scene, figure: Figure, width: float) -> None:
        if clocks := {(arrow.delay.value, arrow.source) for arrow in figure.arrows if arrow.delay}:
            key = "A thick arrow has a delay in the place of a rate."
            shared = " Those of one rule share a clock, which other moves do not restart."
            figure = replace(figure, notes=[[key + shared * (len(dict(clocks)) < len(clocks))], *figure.notes])
        shown = [own for arrow in figure.arrows for own in (arrow.rate, arrow.delay) if own is not None]
        names = [part for part in postorder(shown) if part.op == "let"]
        meanings = [piece for name in names for piece in (";  ", name, "\xa0=\xa0", name.args[0])][1:]
        notes = [*([meanings] if names else []), *figure.notes]
        joined = [piece for note in figure.notes for piece in ("  ", *note)][1:]
        paragraphs = [*notes[: len(notes) - len(figure.notes)], joined] if len(figure.notes) > 4 else notes
        title = textwrap.shorten(figure.system.title, 240, placeholder=" …") if self._style.has_title else ""
        scene.add_text(
            self._setter.paragraph([title], width, 12) if title else [],
            [line for paragraph in paragraphs for line in self._setter.paragraph(paragraph, width)],
        )
