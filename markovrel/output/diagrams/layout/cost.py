"""The cost of a placement of states: how hard it is to read, judged with a straight line for each link.

A link joins two states that have an arrow between them, in either direction. The cost is a weighted sum of the usual
criteria of graph drawing: edge crossings, states in a line's way, edge lengths, links that point against the flow, and
narrow angles. All weights and thresholds are empirical, and only their ratios matter.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from markovrel.output.diagrams.layout.geometry import distance_to_segment, length, segments_cross

CROSSING = 3.0  # for two links that cross
_ARC = 0.8  # for a state in the way of a horizontal link, which an arc can pass
_DETOUR = 2.5  # for a state in the way of any other link
_NARROW = 0.5  # for two links that leave a state in nearly the same direction
_STRETCH = 0.06  # for the squared length of a link, divided by the degree of its busier end
_SLANT = 0.02  # for a link that is neither horizontal nor vertical
_BACKWARD = 0.4  # for a link to a higher level that points leftward
_NOT_FORWARD = 0.02  # for a link to a higher level that does not point rightward
OVERLAP = 1000  # for two states on top of each other

_CLEARANCE = 0.47  # the least distance between a link and a state, in rows
_LEAST_APART = (0.74, 0.99)  # states overlap if they are closer than this both in columns and in rows
_COLUMN_WIDTH = 1.6  # in rows
_NARROW_COSINE = 0.972  # an angle under about 14° is narrow
_NARROW_BESIDE_PAIR = 0.85  # about 32°, since two opposite arrows bulge out from their link
_COLLINEAR_COSINE = 0.99999  # of two links in one line, a state is in the way of the longer, which is charged already
_NEGLIGIBLE = 1e-4  # a difference between coordinates that is only rounding


class PlacementCost:
    """The cost function for one graph. A placement is an array (states, 2) in grid units."""

    def __init__(self, links: np.ndarray, levels: np.ndarray, arrows: Sequence[tuple[int, int]] = ()) -> None:
        """``links`` are the pairs of joined states. Each should lead rightward, from the lower of its ``levels``."""
        is_reversed = levels[links[:, 0]] > levels[links[:, 1]]
        self.links = np.where(is_reversed[:, None], links[:, ::-1], links)
        self.size = len(levels)
        self._is_two_way = np.array([(a, b) in arrows and (b, a) in arrows for a, b in links.tolist()], dtype=bool)
        self._changes_level = levels[links[:, 0]] != levels[links[:, 1]]
        self._incidence = (self.links[:, :, None] == np.arange(self.size)).any(axis=1)  # by link and state
        degrees = self._incidence.sum(axis=0)
        self._stiffness = _STRETCH / np.maximum(degrees[self.links].max(axis=1, initial=0), 2)

    def faults(self, places: np.ndarray) -> tuple[int, int]:
        """Count the crossings, and the times that a state stands in a link's way."""
        _, crossings, blocked = self._evaluate(places[None], np.arange(self.size))
        return round(crossings[0]), round(blocked[0])

    def __call__(self, places: np.ndarray, moved: Sequence[int] | np.ndarray | None = None) -> np.ndarray:
        """Return the cost of each placement in a stack, or only the terms that depend on the ``moved`` states."""
        return self._evaluate(places, np.arange(self.size) if moved is None else np.asarray(moved))[0]

    def _evaluate(self, places: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each placement's cost, its number of crossings, and its number of states in a link's way."""
        points = (places * (_COLUMN_WIDTH, 1)).astype(np.float32)
        is_moved = self._incidence[:, moved].any(axis=1)
        moved_links = np.flatnonzero(is_moved)
        fixed_links = np.flatnonzero(~is_moved)
        tails = points[:, self.links[:, 0]]
        heads = points[:, self.links[:, 1]]
        steps = heads - tails

        crosses = segments_cross(
            tails[:, moved_links, None], heads[:, moved_links, None], tails[:, None], heads[:, None]
        )
        shares = np.where(is_moved, 0.5, 1)  # a crossing of two moved links is seen from both
        crossings = (crosses * shares).sum(axis=(1, 2))
        total = CROSSING * crossings

        blocked = np.zeros(len(points))
        for links, states in ((moved_links, np.arange(self.size)), (fixed_links, moved)):
            gaps = distance_to_segment(points[:, None, states], tails[:, links, None], heads[:, links, None])
            is_in_the_way = (gaps < _CLEARANCE) & ~self._incidence[np.ix_(links, states)]
            blocked += is_in_the_way.sum(axis=(1, 2))
            is_horizontal = np.abs(steps[:, links, 1, None]) < _NEGLIGIBLE
            total += (is_in_the_way * np.where(is_horizontal & (gaps < 1e-3), _ARC, _DETOUR)).sum(axis=(1, 2))

        lengths = length(steps) + 1e-9
        is_slanted = ~(np.abs(steps) < _NEGLIGIBLE).any(axis=-1)
        total += (self._stiffness * lengths**2 + _SLANT * is_slanted)[:, moved_links].sum(axis=1)

        rightward = steps[..., 0]
        against_the_flow = _BACKWARD * (rightward < -_NEGLIGIBLE) + _NOT_FORWARD * (rightward < _NEGLIGIBLE)
        total += (self._changes_level * against_the_flow)[:, moved_links].sum(axis=1)

        overlaps = (np.abs(places[:, moved, None] - places[:, None]) < _LEAST_APART).all(axis=-1)
        total += OVERLAP * (overlaps.sum(axis=(1, 2)) - len(moved))  # each moved state overlaps itself
        return total + self._narrow_angles(steps / lengths[..., None], is_moved), crossings, blocked

    @cached_property
    def _adjacent_links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs of links that share a state, with a sign that is 1 if both start or both end there, else −1."""
        same = self.links[:, None, :, None] == self.links[None, :, None, :]
        first, second = np.nonzero(np.triu(same.any(axis=(2, 3)), 1))
        return first, second, np.where((self.links[first] == self.links[second]).any(axis=1), 1, -1)

    def _narrow_angles(self, directions: np.ndarray, is_moved: np.ndarray) -> np.ndarray:
        first, second, signs = self._adjacent_links
        changed = is_moved[first] | is_moved[second]
        cosines = (directions[:, first[changed]] * directions[:, second[changed]]).sum(axis=-1) * signs[changed]
        has_pair = self._is_two_way[first[changed]] | self._is_two_way[second[changed]]
        narrow = np.where(has_pair, _NARROW_BESIDE_PAIR, _NARROW_COSINE)
        is_narrow = (cosines > narrow) & (cosines < _COLLINEAR_COSINE)
        return _NARROW * (is_narrow * (1 + has_pair)).sum(axis=1)
