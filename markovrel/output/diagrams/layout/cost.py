"""How hard a placement of states is to read, judged with straight lines for the arrows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from markovrel.output.diagrams.layout.geometry import distance_to_segment, length, segments_cross

CROSSING = 3.0
_ARC, _DETOUR = 0.8, 2.5  # for each state in a line's way: in the line's own row, and elsewhere
_NARROW = 0.5  # for two lines that leave a state in nearly the same direction
_CLEARANCE, _ROOM = 0.47, 0.99  # between a line and a state, and between two states, in rows
_COLUMN = 1.6  # the width of a column, in rows


class PlacementCost:
    """Placements are arrays (..., states, 2) in grid units."""

    def __init__(self, links: np.ndarray, levels: np.ndarray) -> None:
        """``links`` are the pairs of joined states; each should lead rightward, from the lower level."""
        swapped = levels[links[:, 0]] > levels[links[:, 1]]
        self.links, self.size = np.where(swapped[:, None], links[:, ::-1], links), len(levels)
        self._rises = levels[links[:, 0]] != levels[links[:, 1]]
        self._touches = (self.links[:, :, None] == np.arange(self.size)).any(axis=1)
        degrees = self._touches.sum(axis=0)
        self._pull = 0.06 / np.maximum(degrees[self.links].max(axis=1, initial=0), 2)

    def faults(self, places: np.ndarray) -> tuple[int, int]:
        """The crossings, and the states that stand in a line's way."""
        _, crossings, blocked = self._parts(places[None], np.arange(self.size))
        return round(crossings[0]), round(blocked[0])

    def __call__(self, places: np.ndarray, moved: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        """For a stack of placements. With ``moved``, only the terms that depend on those states."""
        return self._parts(places, np.arange(self.size) if moved is None else np.asarray(moved))[0]

    def _parts(self, places: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = (places * (_COLUMN, 1)).astype(np.float32)
        is_own = self._touches[:, moved].any(axis=1)
        own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
        a, b = points[:, self.links[:, 0]], points[:, self.links[:, 1]]
        steps, twice = b - a, np.where(is_own, 0.5, 1)
        crossings = (segments_cross(a[:, own, None], b[:, own, None], a[:, None], b[:, None]) * twice).sum(axis=(1, 2))
        is_square = (np.abs(steps) < 1e-4).any(axis=-1)
        total, blocked = CROSSING * crossings, np.zeros(len(points))
        for lines, states in ((own, np.arange(self.size)), (others, moved)):
            gaps = distance_to_segment(points[:, None, states], a[:, lines, None], b[:, lines, None])
            hit = (gaps < _CLEARANCE) & ~self._touches[np.ix_(lines, states)]
            blocked += hit.sum(axis=(1, 2))
            is_level = np.abs(steps[:, lines, 1, None]) < 1e-4
            total += (hit * np.where(is_level & (gaps < 1e-3), _ARC, _DETOUR)).sum(axis=(1, 2))
        lengths = length(steps) + 1e-9
        total += (self._pull * lengths**2 + 0.02 * ~is_square)[:, own].sum(axis=1)
        total += (self._rises * (0.4 * (steps[..., 0] < -1e-4) + 0.02 * (steps[..., 0] < 1e-4)))[:, own].sum(axis=1)
        close = np.abs(places[:, moved, None] - places[:, None]) < (0.74, _ROOM)
        total += 1000 * (close.all(axis=-1).sum(axis=(1, 2)) - len(moved))
        return total + self._narrow_angles(steps / lengths[..., None], is_own), crossings, blocked

    @cached_property
    def _forks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs of links that share a state, and whether both start or both end there."""
        same = self.links[:, None, :, None] == self.links[None, :, None, :]
        first, second = np.nonzero(np.triu(same.any(axis=(2, 3)), 1))
        return first, second, np.where((self.links[first] == self.links[second]).any(axis=1), 1, -1)

    def _narrow_angles(self, directions: np.ndarray, is_own: np.ndarray) -> np.ndarray:
        first, second, sign = (part[is_own[self._forks[0]] | is_own[self._forks[1]]] for part in self._forks)
        cosines = (directions[:, first] * directions[:, second]).sum(axis=-1) * sign
        return _NARROW * ((cosines > 0.972) & (cosines < 0.99999)).sum(axis=1)
