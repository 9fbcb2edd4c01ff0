"""A place for each label: at its own arrow, nearer to it than to any other, and touching nothing."""

from collections.abc import Sequence

import numpy as np

from markovrel.output.diagrams.layout.geometry import distance_to_box, length
from markovrel.output.diagrams.layout.routing import STUB_RADIUS, Bodies, Route
from markovrel.output.diagrams.scene import bezier

_ALONG = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.74, 0.18, 0.82])
_GAP = 1.8  # points between a label's box and its arrow
FAULT = 100.0


class Labeller:
    def __init__(self, bodies: Bodies, routes: Sequence[Route], halves: Sequence[tuple[float, float] | None]) -> None:
        """``halves`` are half the width and height of each arrow's label, if it has one."""
        self._bodies, self._routes = bodies, routes
        traces = [
            bezier(r.controls, np.linspace(0, 1, 2 + int(length(np.diff(r.points, axis=0)).sum() / 2))) for r in routes
        ]
        self._points = np.concatenate([np.zeros((0, 2)), *traces])
        self._owners = np.repeat(np.arange(len(routes)), [len(trace) for trace in traces])
        self._marks = np.array([route.points[-1] for route in routes]).reshape(-1, 2)
        self._halves = {i: np.array(half) for i, half in enumerate(halves) if half is not None}
        options = {i: self._options(i) for i in self._halves}
        self.centres: dict[int, np.ndarray] = {}
        self._costs: dict[int, float] = {}
        hardest_first = sorted(options, key=lambda i: (options[i][1] < FAULT).sum())
        for i in hardest_first * 3:
            centres, costs = options[i]
            others = [j for j in self.centres if j != i]
            placed, sizes = (np.array([own[j] for j in others]).reshape(-1, 2) for own in (self.centres, self._halves))
            apart = (np.abs(centres[:, None] - placed) - sizes - self._halves[i] - (2, 0)).max(axis=-1)
            total = costs + FAULT * (apart < 0.5).sum(axis=1) + 0.1 * np.maximum(0, 4 - apart).sum(axis=1)
            self.centres[i], self._costs[i] = centres[total.argmin()], float(total.min())

    @property
    def faults(self) -> int:
        return sum(cost >= FAULT for cost in self._costs.values())

    def _options(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres that a label could have, and the cost of each before the other labels are placed."""
        route, half = self._routes[index], self._halves[index]
        at = bezier(route.controls, _ALONG)
        tangents = bezier(route.controls, _ALONG + 0.01) - at
        normals = tangents[:, ::-1] * (-1, 1) / (length(tangents)[:, None] + 1e-9)
        centres, costs = [], []
        for side in (1, -1):
            outward = side * normals
            reach = np.abs(outward) @ half + _GAP
            # Beside a slanting arrow, the label's nearest corner should be at the chosen point.
            cornered = at + outward * _GAP + np.clip(3 * outward, -1, 1) * half
            centres += [cornered, at + outward * reach[:, None]]
            wrong_side = 3.0 if route.side == -side else 0 if route.side else 0.25 * (outward[0] @ (0.1, 1) < 0)
            costs += [3 * np.abs(_ALONG - 0.5) + wrong_side + extra for extra in (0.1, 0)]
        if route.ends[1] is None:  # past the end of a stub
            onward = tangents[-1] / length(tangents[-1])
            centres.append(
                (route.points[-1] + onward * (2 * STUB_RADIUS + 2) + np.clip(2 * onward, -1, 1) * half)[None]
            )
            costs.append(np.array([0.6]))
        found = np.concatenate(centres)
        return found, np.concatenate(costs) + self._trouble(index, found)

    def _trouble(self, index: int, centres: np.ndarray) -> np.ndarray:
        half = self._halves[index]
        is_near = (
            (self._points > centres.min(axis=0) - half - 15) & (self._points < centres.max(axis=0) + half + 15)
        ).all(axis=1)
        gaps, is_own = distance_to_box(self._points[is_near], centres[:, None], half), self._owners[is_near] == index
        own, other = (gaps[:, chosen].min(axis=1, initial=99) for chosen in (is_own, ~is_own))
        inked = distance_to_box(
            self._points[is_near], centres[:, None] - (0, 1.5), half - (0, 3)
        )  # as of a small letter
        is_astray = inked[:, ~is_own].min(axis=1, initial=99) < inked[:, is_own].min(axis=1, initial=99) + 1
        to_mark = distance_to_box(self._marks, centres[:, None], half).min(axis=1)
        nearest = centres[:, None] + np.clip(self._bodies.centres - centres[:, None], -half, half)
        close = np.flatnonzero((length(nearest - self._bodies.centres) < length(self._bodies.halves) + 6).any(axis=0))
        to_state = np.einsum("cii->ci", self._bodies.gap(nearest[:, close], close)).min(axis=1, initial=99)
        is_wrong = (own < 1.1) | (other < own + 1.5) | is_astray | (to_state < 1.5) | (to_mark < 3.5)
        return FAULT * is_wrong + 0.12 * np.maximum(0, 10 - other) + 0.1 * np.maximum(0, 5 - to_state) + 0.05 * own
