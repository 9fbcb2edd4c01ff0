"""Places for the states, from the structure of the graph: a line, a grid, a ring, or columns of equal depth.

Several are tried, and a seeded search improves each, so the same graph always gets the same places.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from markovrel.output.diagrams.layout.cost import CROSSING, PlacementCost
from markovrel.output.diagrams.layout.geometry import length
from markovrel.support import progress

_MOST_SEARCHED = 40  # states
_MOST_ANNEALED = 16
_HOPELESS = 60 * CROSSING


@dataclass(frozen=True)
class Placement:
    places: np.ndarray  # in grid units, with the first initial state at the origin
    cost: float
    is_square: bool = False  # both axes need the same unit


class Placer:
    def __init__(
        self,
        size: int,
        arrows: Sequence[tuple[int, int]],
        starts: Sequence[int],
        ends: Sequence[int],
        periodic: Sequence[Any] = (),
    ) -> None:
        """``ends`` are the down states, and ``periodic`` the arrows that are no failures."""
        self._periodic = set(periodic)
        self.size, self._arrows, self._starts, self._ends = size, list(arrows), list(starts) or [0], list(ends)
        self._links = np.array(sorted({tuple(sorted(arrow)) for arrow in arrows}), dtype=int).reshape(-1, 2)
        self._joined = np.zeros((size, size), dtype=bool)
        self._joined[tuple(self._links.T)] = True
        self._joined |= self._joined.T
        self._levelings = _distinct([self._longest_paths(), self._depths()])
        self.cost = PlacementCost(self._links, self._levelings[0])
        self._random = np.random.default_rng(0)

    def _depths(self) -> np.ndarray:
        """The fewest moves from the start. What cannot be reached begins a graph of its own."""
        depths = np.full(self.size, -1)
        for roots in [self._starts, *([state] for state in range(self.size))]:
            frontier, depth = [state for state in roots if depths[state] < 0], 0
            while frontier:
                depths[frontier] = depth
                frontier = sorted({b for a, b in self._arrows if depths[a] == depth and depths[b] < 0})
                depth += 1
        return depths

    def _longest_paths(self) -> np.ndarray:
        """The most failures on a way to each state. A move that would close a cycle counts as a repair."""
        depths, reaches = self._depths(), np.eye(self.size, dtype=bool)
        is_end, forward = np.isin(np.arange(self.size), self._ends), []
        for a, b in sorted(
            self._arrows,
            key=lambda e: (
                is_end[e[0]] and not is_end[e[1]] and depths[e[0]] >= depths[e[1]],
                depths[e[0]] > depths[e[1]],
                *e,
            ),
        ):
            if not reaches[b, a] and b not in self._starts and ((a, b) not in self._periodic or depths[a] < depths[b]):
                reaches |= np.outer(reaches[:, a], reaches[b])
                forward.append((a, b))
        levels = np.zeros(self.size, dtype=int)
        for a, b in sorted(forward, key=lambda edge: reaches[:, edge[0]].sum()):
            levels[b] = max(levels[b], levels[a] + 1)
        return levels

    def structured(self, coordinates: Sequence[tuple[int, ...]]) -> list[Placement]:
        """The best first."""
        found = [*self._rings(), *self._grids(coordinates)]
        if not any(self.cost.faults(own.places) == (0, 0) and own.cost < 0 for own in found):
            levelings = _distinct([*self._levelings, *self._failure_counts(coordinates)])
            found += [self._placement(self._columns(levels), 0.15 * i) for i, levels in enumerate(levelings)]
            found += self._with_hub_below()
        return sorted(found, key=lambda own: own.cost)

    def _placement(self, places: np.ndarray, bias: float, *, is_square: bool = False) -> Placement:
        cost = float(self.cost(places[None] * (1.5 if is_square else 1))[0]) + bias + 0.02 * np.ptp(places[:, 0])
        return Placement(places - places[self._starts[0]], cost, is_square)

    def _rings(self) -> Iterator[Placement]:
        if self.size < 4 or (self._joined.sum(axis=1) != 2).any():
            return
        order = [self._starts[0]]
        while onward := [b for b in np.flatnonzero(self._joined[order[-1]]) if b not in order]:
            order.append(int(min(onward, key=lambda b: (order[-1], b) not in self._arrows)))
        steps = set(itertools.pairwise([*order, order[0]]))
        is_diamond = self.size == 4 and len(self._arrows) > 4
        if len(order) == self.size and steps <= set(self._arrows) and not is_diamond:
            angles = np.pi - 2 * np.pi * np.argsort(order) / self.size
            radius = 0.5 / np.sin(np.pi / self.size)
            yield Placement(radius * np.column_stack([np.cos(angles) + 1, np.sin(angles)]), -1, is_square=True)

    def _grids(self, coordinates: Sequence[tuple[int, ...]]) -> Iterator[Placement]:
        """From the two indices of each state, or from the distances to three corners."""
        trials = []
        if self.size >= 6 and all(len(own) == 2 for own in coordinates):
            trials.append(np.abs(np.array(coordinates, dtype=float) - coordinates[self._starts[0]]))
        corners = np.flatnonzero(self._joined.sum(axis=1) == 2)
        if self.size >= 6 and len(corners) == 4:
            far = csgraph.shortest_path(self._joined, unweighted=True, indices=corners)
            first = int(np.argmin(self._depths()[corners]))
            for sides in itertools.combinations(set(range(4)) - {first}, 2) if np.isfinite(far).all() else ():
                trials.append(np.column_stack([(far[first] - far[k] + far[first, corners[k]]) / 2 for k in sides]))
        for places in trials:
            places = (places if np.ptp(places[:, 0]) >= np.ptp(places[:, 1]) else places[:, ::-1]) * (1, -1)
            steps = np.abs(places[self._links[:, 0]] - places[self._links[:, 1]])
            if len(np.unique(places, axis=0)) == self.size and (steps.sum(axis=1) == 1).mean() > 0.6:
                found = self._placement(places, 0)
                yield replace(found, cost=-1) if steps.max() == 1 and self.cost.faults(places) == (0, 0) else found

    def _failure_counts(self, coordinates: Sequence[tuple[int, ...]]) -> Iterator[np.ndarray]:
        if len({len(own) for own in coordinates}) == 1 and len(coordinates[0]) > 1:
            counts = np.abs(np.array(coordinates) - coordinates[self._starts[0]]).sum(axis=1)
            yield np.unique(counts, return_inverse=True)[1]

    def _columns(self, levels: np.ndarray) -> np.ndarray:
        """Sweeps that put each state beside its neighbours, from several first orders, and then a search."""
        columns = [np.flatnonzero(levels == level) for level in np.unique(levels)]
        trials = []
        for attempt in range(1 if self.size > _MOST_SEARCHED or len(columns) == self.size else 8):
            rows = -np.arange(self.size, dtype=float) if attempt == 0 else self._random.random(self.size)
            for sweep in range(4):
                for column in columns[:: 1 if sweep % 2 == 0 else -1]:
                    weights = self._joined[column] & (
                        (levels < levels[column[0]]) if sweep % 2 == 0 else (levels > levels[column[0]])
                    )
                    wanted = np.where(
                        weights.any(axis=1), weights @ rows / np.maximum(weights.sum(axis=1), 1), rows[column]
                    )
                    order = (
                        np.lexsort((rows[column], wanted.round(6))) if sweep or attempt < 4 else rows[column].argsort()
                    )
                    rows[column[order]] = np.arange(len(column)) - (len(column) - 1) / 2
                trials.append(np.column_stack([levels, rows]))
        if self.size > _MOST_SEARCHED:
            return trials[2]
        stack = np.array(_distinct(trials))
        costs = self.cost(stack).round(4)
        if costs.min() > _HOPELESS:
            return stack[costs.argmin()]
        best = [
            self._improved(stack[i], columns)
            for i in costs.argsort(kind="stable")[: 3 if len(self._links) <= 16 else 1]
        ]
        return best[int(self.cost(np.array(best)).round(4).argmin())]

    def _improved(self, places: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Reorder each column, stretch it, and move its states up and down, while that helps."""
        for _ in range(4):
            progress.report("laying out the diagram", 0)
            before = places
            for column in columns:
                rows, trials = places[column, 1], [places[column, 1]]
                for i, j in itertools.combinations(range(len(column)), 2):
                    trials.append(rows.copy())
                    trials[-1][[i, j]] = rows[[j, i]]
                trials += [rows + shift for shift in (-1, -0.5, 0.5, 1)]
                trials += [np.round(2 * (rows.mean() + (rows - rows.mean()) * factor)) / 2 for factor in (1.5, 2)]
                trials += [
                    rows + shift * (np.arange(len(rows)) == i)
                    for i in range(len(rows))
                    for shift in (-2, -1.5, -1, -0.5, 0.5, 1, 1.5, 2)
                ]
                trials += [rows + side * 0.5 * (side * rows >= side * row) for row in rows for side in (-1, 1, -2, 2)]
                stack = np.repeat(places[None], len(trials), axis=0)
                stack[:, column, 1] = trials
                costs = self.cost(stack, column)
                places = stack[costs.argmin()] if costs.min() < costs[0] - 0.03 else places
            if places is before:
                break
        return places

    def _with_hub_below(self) -> Iterator[Placement]:
        """A state that many others lead to goes under the rest."""
        inflow = np.bincount([b for _, b in self._arrows], minlength=self.size)
        inflow[self._starts] = 0
        hub = int(inflow.argmax())
        if inflow[hub] < 3 or self.size > _MOST_SEARCHED:
            return
        rest = [state for state in range(self.size) if state != hub]
        arrows = [(rest.index(a), rest.index(b)) for a, b in self._arrows if hub not in (a, b)]
        inner = Placer(len(rest), arrows, [rest.index(state) for state in self._starts], [])
        places = np.insert(inner._columns(inner._levelings[0]), hub, 0, axis=0)
        near = places[self._joined[hub]]
        drop = 1 + min(2, round(np.ptp(near[:, 0]) * 0.8) / 2)
        places[hub] = (near[:, 0].min() + near[:, 0].max()) / 2, places[rest, 1].min() - drop
        found = self._placement(places, -0.4 * int((near[:, 0] > places[hub, 0]).sum()) + 0.3)
        is_fan = np.ptp(places[rest, 1]) == 0 and self.cost.faults(places) == (0, 0)
        yield replace(found, cost=-CROSSING) if is_fan else found

    def _resampled(self, places: np.ndarray, free: Sequence[int], heats: Iterable[float]) -> np.ndarray:
        """Each free state in turn takes a place drawn by its cost, and at no heat the best."""
        places = places.copy()
        for heat in heats:
            low, high = np.floor(places.min(axis=0)) - 1, np.ceil(places.max(axis=0)) + 1
            step = 0.5 if np.prod(high - low) < 90 else 1.0
            cells = np.stack(np.meshgrid(*(np.arange(a, b + 0.1, step) for a, b in zip(low, high))), axis=-1).reshape(
                -1, 2
            )
            for state in free:
                nearest = cells[length(cells - places[state]).argsort(kind="stable")[:250]]
                stack = np.repeat(places[None], len(nearest) + 1, axis=0)
                stack[1:, state] = nearest
                noise = heat * self._random.gumbel(size=len(stack)) if heat else np.eye(1, len(stack))[0] * 0.01
                places = stack[int((self.cost(stack, [state]) - noise).argmin())]
        return places

    @cached_property
    def _embedding(self) -> Any:
        """Of a small planar graph, and else None."""
        import networkx

        return (
            networkx.check_planarity(networkx.from_numpy_array(self._joined))[1]
            if self.size <= _MOST_ANNEALED
            else None
        )

    @property
    def is_small_and_planar(self) -> bool:
        return self._embedding is not None

    def untangled(self, first: Placement) -> Iterator[Placement]:
        """For a small planar graph, placements with no crossing, whatever that does to the columns."""
        import networkx

        everyone = range(self.size)
        relaxed = [own for own in map(self._relaxed, range(6)) if not self.cost.faults(own.places)[0]]
        yield from sorted(relaxed, key=lambda own: round(own.cost, 1))[:1]
        for heat in (0.3, 0.8):
            places = self._resampled(first.places, everyone, [*np.geomspace(heat, 0.05, 6), 0, 0])
            if self.cost.faults(places) == (0, 0):
                yield self._placement(places, 0)
        drawn = networkx.combinatorial_embedding_to_pos(self._embedding)
        places = np.array([drawn[state] for state in everyone], dtype=float) * (1, 2)
        yield self._placement(self._resampled(places, everyone, [0, 0, 0]), 0)

    def _relaxed(self, seed: int) -> Placement:
        """Stress majorization: distances on the page follow those in the graph, which brings out its symmetry."""
        wanted = np.minimum(csgraph.shortest_path(self._joined, unweighted=True), self.size / 2)
        weights = np.where(wanted > 0, 1 / np.maximum(wanted, 1) ** 2, 0)
        inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
        places = np.random.default_rng(seed).random((self.size, 2))
        for _ in range(100):
            pulls = weights * wanted / (length(places[:, None] - places) + 1e-9)
            places = inverse @ (np.diag(pulls.sum(axis=1)) - pulls) @ places
        points = places @ (1, 1j)
        start = points[self._starts[0]]
        leading = -start if abs(start) > 0.2 else points[self._joined[self._starts[0]].argmax()] - start
        points = points / leading * abs(leading)
        nearest = np.abs(points[:, None] - points)[wanted > 0].min()
        return self._placement(np.column_stack([points.real, points.imag]) / max(nearest, 0.5), 0, is_square=True)

    def folded(self, line: Placement) -> Iterator[Placement]:
        """A chain that is too long for the page winds down it in rows."""
        if np.ptp(line.places[:, 1]) > 0 or np.abs(np.diff(line.places[self._links, 0])).max(initial=0) > 1:
            return
        for rows in range(2, self.size // 3 + 1):
            row, column = np.divmod(line.places[:, 0] - line.places[:, 0].min(), across := -(-self.size // rows))
            yield Placement(np.column_stack([np.where(row % 2, across - 1 - column, column), -row]), line.cost)

    def completed(self, known: Sequence[np.ndarray | None]) -> np.ndarray:
        """With the best free place for each state that has none."""
        free = [state for state, place in enumerate(known) if place is None]
        places = np.array([(-1.0, -1.0 - state % 3) if place is None else place for state, place in enumerate(known)])
        return self._resampled(places, free, [0] * bool(free))

    def pinned(self, first: Placement, pins: Mapping[int, tuple[float, float]]) -> Placement:
        """A free state keeps its place unless a pinned one crowds it, or it has lines that cross."""
        places = first.places + pins.get(self._starts[0], (0, 0))
        places[list(pins)] = list(pins.values())
        free = [state for state in range(self.size) if state not in pins]
        if (
            self.cost.faults(places) > self.cost.faults(first.places)
            or self.cost(places[None])[0] > 500
            or len(pins) > 1
        ):
            places = self._resampled(places, free if self.size <= _MOST_SEARCHED else [], [0, 0, 0])
        return Placement(places, first.cost, is_square=False)


def _distinct(arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
    return list({array.tobytes(): array for array in arrays}.values())
