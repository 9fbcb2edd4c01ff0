"""The curves of the arrows: straight where they can be, and mirrored arcs for an opposite pair."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from markovrel.output.diagrams.layout.cost import CROSSING
from markovrel.output.diagrams.layout.geometry import distance_to_segment, length, segments_cross
from markovrel.output.diagrams.scene import bezier

_SAMPLES = np.linspace(0, 1, 17)
_THIRDS = np.linspace(0, 1, 4)
_THROUGH_THIRDS = np.linalg.inv(bezier(np.eye(4), _THIRDS))
_BENDS = (0, 22, -22, 36, -36, 52, -52, 75, -75)  # degrees between a curve and its chord, at both ends
_CLEARANCE = 5.0  # points between an arrow and a state that is not one of its ends
_STUB, _ENTRY, STUB_RADIUS = 30.0, 17.0, 2.7
_PREFERRED = {
    False: (-50, 50, 0, -90, 90, -25, 25, -130, 130, -70, 70, 180, -155, 155),
    True: (180, 135, 90, -135, -90, 45, -45),
}


@dataclass(frozen=True)
class Bodies:
    """The outlines of the states."""

    centres: np.ndarray
    halves: np.ndarray
    is_round: np.ndarray

    def gap(self, points: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        """From points (..., 2) to the states, in a new last axis; negative inside. It is exact on the outline."""
        offsets, halves = np.abs(points[..., None, :] - self.centres[which]), self.halves[which]
        to_ellipse = length(offsets) * (1 - 1 / np.maximum(length(offsets / halves), 1e-9))
        corner = np.minimum(halves.min(axis=-1), 4)
        beyond = offsets - halves + corner[:, None]
        to_box = length(np.maximum(beyond, 0)) + np.minimum(beyond.max(axis=-1), 0) - corner
        return np.where(self.is_round[which], np.where(length(offsets) < 1e-6, -1, to_ellipse), to_box)


@dataclass(frozen=True)
class Route:
    """From the outline of one state to that of another. None is the free end of a stub, or of the way in."""

    ends: tuple[int | None, int | None]
    controls: np.ndarray
    side: int = 0  # where its label belongs: 1 on the left, −1 on the right, 0 on either

    @cached_property
    def points(self) -> np.ndarray:
        return bezier(self.controls, _SAMPLES)


def part_of(controls: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """The pieces of cubic curves (..., 4, 2) between two values of their parameters."""
    at = np.asarray(low)[..., None] + np.asarray(high - low)[..., None] * _THIRDS
    return _THROUGH_THIRDS @ bezier(controls, at)


def _arcs(bodies: Bodies, source: int, target: int, bends: np.ndarray) -> np.ndarray:
    """The control points of a curve for each bend, cut off at the two outlines."""
    a, b = (complex(*bodies.centres[end]) for end in (source, target))
    arms, spins = (b - a) * (1 / 3 + np.abs(bends) / 600), np.exp(1j * np.radians(bends))
    points = np.stack([a + 0 * arms, a + arms * spins, b - arms / spins, b + 0 * arms], axis=-1)
    controls, at = np.stack([points.real, points.imag], axis=-1), np.linspace(0, 0.49, 40)
    low, high = (
        np.array(
            [
                np.interp(0.4, gaps, at)
                for gaps in np.maximum.accumulate(bodies.gap(bezier(own, at), [end])[..., 0], axis=1)
            ]
        )
        for end, own in ((source, controls), (target, controls[:, ::-1]))
    )
    return part_of(controls, low, 1 - high)


def _spokes(bodies: Bodies, state: int, angles: Sequence[float], reach: float) -> np.ndarray:
    directions = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])[:, None]
    radii = np.linspace(0, bodies.halves[state].max() * 1.5, 40)
    rims = [
        np.interp(0.4, gaps, radii)
        for gaps in bodies.gap(bodies.centres[state] + radii[:, None] * directions, [state])[..., 0]
    ]
    return bodies.centres[state] + (np.array(rims)[:, None] + reach * _THIRDS)[..., None] * directions


class _Options(NamedTuple):
    """Ways to draw the arrows between two states, the plainest first."""

    costs: np.ndarray
    controls: np.ndarray  # by option and arrow
    sides: np.ndarray


class Router:
    def __init__(self, bodies: Bodies, arrows: Sequence[tuple[int | None, int | None]]) -> None:
        self._bodies, self._arrows = bodies, arrows
        groups: dict[object, list[int]] = defaultdict(list)
        for i, ends in enumerate(arrows):
            groups[i if None in ends else frozenset(ends)].append(i)
        self._groups = sorted(groups.values(), key=lambda group: None in arrows[group[0]])
        self.routes: dict[int, Route] = {}
        choices = [(group, self._options(group)) for group in self._groups]
        for group, options in choices:
            if None not in arrows[group[0]]:
                self._take(group, options, 0)
        for group, options in choices * (2 if len(arrows) < 60 else 1):
            self._choose(group, options)

    def _options(self, group: Sequence[int]) -> _Options:
        source, target = self._arrows[group[0]]
        if source is None or target is None:
            state, is_entry = target if source is None else source, source is None
            assert state is not None
            lines = _spokes(self._bodies, state, _PREFERRED[is_entry], _ENTRY if is_entry else _STUB)
            return _Options(
                0.04 * np.arange(len(lines)), lines[:, None, :: -1 if is_entry else 1], np.zeros((len(lines), 1))
            )
        chord = self._bodies.centres[target] - self._bodies.centres[source]
        spread = float(np.clip(2600 / (length(chord) + 20), 7, 26))
        lean = -1 if chord[0] > 0 and chord[1] == 0 else 1  # a lone arc goes under its row, where no label is
        fans = [(middle * lean, spread * (1 if middle == 0 else 0.7)) for middle in _BENDS]
        fans += [(0, wide) for wide in (spread / 2, 40, 55)] if len(group) > 1 else []
        middles, halves = np.array(fans).T[:, :, None]
        signs = np.array([1 if self._arrows[i][0] == source else -1 for i in group])
        offsets = len(group) - 1 - 2 * np.argsort(np.argsort(-signs, kind="stable"))
        bends = middles + halves * offsets
        controls = _arcs(self._bodies, source, target, bends.ravel()).reshape(*bends.shape, 4, 2)
        controls[:, signs < 0] = controls[:, signs < 0, ::-1]
        costs = np.abs(middles[:, 0]) * max(1, length(chord) / 150) ** 2 / 100 + 0.3 * (np.arange(len(fans)) > 0)
        return _Options(costs, controls, signs * np.sign(bends - middles if len(group) > 1 else bends))

    def _take(self, group: Sequence[int], options: _Options, chosen: int) -> None:
        for i, controls, side in zip(group, options.controls[chosen], options.sides[chosen]):
            self.routes[i] = Route(self._arrows[i], controls, int(side))

    def _choose(self, group: Sequence[int], options: _Options) -> None:
        others = [route.points for i, route in self.routes.items() if i not in group]
        lines, ends = np.array(others, dtype=np.float32).reshape(-1, len(_SAMPLES), 2), self._arrows[group[0]]
        plainest = self._trouble(options.controls[0], ends, lines).sum()
        rivals = np.flatnonzero(options.costs < plainest)[1:]
        if len(rivals):
            trouble = self._trouble(options.controls[rivals].reshape(-1, 4, 2), ends, lines)
            totals = options.costs[rivals] + trouble.reshape(len(rivals), -1).sum(axis=1)
        self._take(group, options, rivals[totals.argmin()] if len(rivals) and totals.min() < plainest else 0)

    def _trouble(self, controls: np.ndarray, ends: tuple[int | None, int | None], lines: np.ndarray) -> np.ndarray:
        """For each of several curves."""
        points, margin = bezier(controls, _SAMPLES).astype(np.float32), 30 if None in ends else 5
        a, b, owners = _segments_near(points, lines, margin)
        gaps = np.full(points.shape[:2], 99.0)
        which, segment = np.nonzero(_overlap(points, a, b, margin))
        np.minimum.at(gaps, which, distance_to_segment(points[which], a[segment, None], b[segment, None]))
        crossed = _crossed(points[which], a[segment], b[segment])
        pairs = np.unique(which[crossed] * len(lines) + owners[segment[crossed]])
        trouble = CROSSING * np.bincount(pairs // max(len(lines), 1), minlength=len(points))
        trouble += 20.0 * self._blocked(controls, ends, _CLEARANCE)
        trouble += 0.25 * (gaps[:, 3:-2] < 4).sum(axis=1) + (gaps[:, [0, -1]] < 4.5) @ (0.2, 1)
        if None in ends:  # it needs room for its label too
            tip = 0 if ends[0] is None else -1
            states = np.delete(self._bodies.gap(points[:, tip]), ends[1 + tip] or 0, axis=1)
            room = np.minimum(gaps[:, tip], states.min(axis=1, initial=99))
            trouble += 0.06 * np.maximum(0, (12 if tip == 0 else 26) - room)
        return trouble

    def _blocked(self, controls: np.ndarray, ends: tuple[int | None, int | None], clearance: float) -> np.ndarray:
        """The number of states that each curve runs through or grazes."""
        points = bezier(controls, np.linspace(0, 1, max(9, int(length(controls[0, 3] - controls[0, 0]) / 7))))
        centres, reach = self._bodies.centres, self._bodies.halves + clearance
        is_near = ((centres + reach > points.min(axis=(0, 1))) & (centres - reach < points.max(axis=(0, 1)))).all(
            axis=1
        )
        is_near[[end for end in ends if end is not None]] = False
        return (self._bodies.gap(points, is_near).min(axis=1) < clearance).sum(axis=1)

    def blocked(self) -> int:
        return sum(int(self._blocked(route.controls[None], route.ends, 1)[0]) for route in self.routes.values())

    def crossings(self) -> int:
        lines = np.array([route.points for route in self.routes.values()]).reshape(-1, len(_SAMPLES), 2)
        count = 0
        for i, points in enumerate(lines):
            a, b, owners = _segments_near(points[None], lines[:i], 0)
            count += len(set(owners[_crossed(points[None], a, b)]))
        return count

    def bent(self) -> int:
        """The lone arrows that are not straight."""
        return sum(self.routes[group[0]].side != 0 for group in self._groups if len(group) == 1)


def _overlap(curves: np.ndarray, a: np.ndarray, b: np.ndarray, margin: float) -> np.ndarray:
    """Whether the box around each curve comes near that around each segment."""
    low, high = curves.min(axis=1)[:, None] - margin, curves.max(axis=1)[:, None] + margin
    return ((np.maximum(a, b) >= low) & (np.minimum(a, b) <= high)).all(axis=-1)


def _segments_near(curves: np.ndarray, lines: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their two ends, and the line that each belongs to."""
    a, b = lines[:, :-1].reshape(-1, 2), lines[:, 1:].reshape(-1, 2)
    near = np.flatnonzero(_overlap(curves.reshape(1, -1, 2), a, b, margin)[0])
    return a[near], b[near], near // (len(_SAMPLES) - 1)


def _crossed(curves: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    nudged = curves + np.array([1e-2, 1.7e-2], np.float32)  # so that no crossing falls exactly between two segments
    return np.asarray(segments_cross(nudged[:, :-1], nudged[:, 1:], a[:, None], b[:, None]).any(axis=1))
