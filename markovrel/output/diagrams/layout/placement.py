"""Graph layout for state diagrams: a place on a grid for each state.

A graph that is a ring or a lattice is drawn as one. Any other gets a layered (Sugiyama-style) drawing: the states go
into columns by their number of failures, barycentre sweeps order each column, and a local search improves the result.
If a small planar graph still has crossings, stress majorization, simulated annealing and a planar straight-line drawing
are tried as well. `PlacementCost` ranks the candidates.

These are heuristics, with no guarantee of the fewest crossings, and their constants are empirical. The random numbers
are seeded, so the same graph always gets the same places.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from markovrel.output.diagrams.layout.cost import CROSSING, OVERLAP, PlacementCost
from markovrel.output.diagrams.layout.geometry import length
from markovrel.output.diagrams.layout.projection import projections
from markovrel.support import progress

_MOST_SEARCHED = 40  # a graph with more states gets one order of sweeps, and no search
_MOST_ANNEALED = 16  # a graph with more states keeps its crossings, even if it is planar
_HOPELESS = 60 * CROSSING  # a layered drawing that costs more is not worth a local search
_PERFECT = -1  # the cost given to a ring or a faultless lattice, so that it wins
_RESTARTS = 8  # the initial orders from which the barycentre sweeps start
_SWEEPS = 4  # from each initial order, rightward and leftward in turn
_SEARCH_ROUNDS = 4  # the most passes of the local search over the columns
_LEAST_GAIN = 0.03  # the local search ignores a smaller fall in cost
_NEAREST_CELLS = 250  # the grid points to which annealing may move a state
_PROJECTIONS = 2  # the views of a lattice that are worth drawing
_MAJORIZATION_STEPS = 100


@dataclass(frozen=True)
class Placement:
    places: np.ndarray  # in grid units, with the first initial state at the origin
    cost: float
    is_square: bool = False  # both axes need the same unit
    is_projected: bool = False  # it is a view of a lattice of more than two dimensions


class Placer:
    """Proposes placements for the states of one graph."""

    def __init__(
        self,
        size: int,
        arrows: Sequence[tuple[int, int]],
        starts: Sequence[int],
        down: Sequence[int],
        periodic: Sequence[Any] = (),
    ) -> None:
        """``starts`` and ``down`` are the initial and the down states. ``periodic`` are the periodic events' arrows."""
        self.size = size
        self._arrows = list(arrows)
        self._starts = list(starts) or [0]
        self._down = list(down)
        self._periodic = set(periodic)
        self._links = np.array(sorted({tuple(sorted(arrow)) for arrow in arrows}), dtype=int).reshape(-1, 2)
        self._joined = np.zeros((size, size), dtype=bool)  # the adjacency matrix of the undirected graph
        self._joined[tuple(self._links.T)] = True
        self._joined |= self._joined.T
        self._layerings = _distinct([self._longest_paths(), self._depths])
        self.cost = PlacementCost(self._links, self._layerings[0], self._arrows)
        self._random = np.random.default_rng(0)

    @cached_property
    def _depths(self) -> np.ndarray:
        """The fewest moves from an initial state to each state. One that cannot be reached is a new root."""
        adjacency = np.zeros((self.size, self.size))
        for source, target in self._arrows:
            adjacency[source, target] = 1
        depths = np.full(self.size, -1)
        roots = self._starts
        while roots:
            distances = csgraph.dijkstra(adjacency, indices=roots, unweighted=True, min_only=True)
            is_new = np.isfinite(distances) & (depths < 0)
            depths[is_new] = distances[is_new]
            roots = np.flatnonzero(depths < 0)[:1].tolist()
        return depths

    def _longest_paths(self) -> np.ndarray:
        """Return the most failures on a path to each state. A move that would close a cycle counts as a repair."""
        depths = self._depths
        is_down = np.isin(np.arange(self.size), self._down)

        def repairs_last(arrow: tuple[int, int]) -> tuple[bool, bool, int, int]:
            source, target = arrow
            restores = is_down[source] and not is_down[target] and depths[source] >= depths[target]
            return restores, depths[source] > depths[target], source, target

        reaches = np.eye(self.size, dtype=bool)  # the transitive closure of the failures
        failures = []
        for source, target in sorted(self._arrows, key=repairs_last):
            is_maintenance = (source, target) in self._periodic and depths[source] >= depths[target]
            if not reaches[target, source] and target not in self._starts and not is_maintenance:
                reaches |= np.outer(reaches[:, source], reaches[target])
                failures.append((source, target))
        levels = np.zeros(self.size, dtype=int)
        # Sorting by the number of ancestors gives a topological order.
        for source, target in sorted(failures, key=lambda arrow: reaches[:, arrow[0]].sum()):
            levels[target] = max(levels[target], levels[source] + 1)
        return levels

    def structured(self, coordinates: Sequence[tuple[int, ...]]) -> list[Placement]:
        """Return the placements as a ring, as a lattice and in columns, the cheapest first."""
        candidates = [*self._rings(), *self._lattices(coordinates)]
        if not any(self._is_faultless(candidate.places) and candidate.cost < 0 for candidate in candidates):
            layerings = _distinct([*self._layerings, *self._failure_counts(coordinates)])
            candidates += [self._placement(self._layered(levels), 0.15 * i) for i, levels in enumerate(layerings)]
            candidates += self._with_hub_below()
        return sorted(candidates, key=lambda candidate: candidate.cost)

    def projected(self, coordinates: Sequence[tuple[int, ...]]) -> list[Placement]:
        """Return the best views of a lattice of three or four counts, if most links change one count by one."""
        if {len(indices) for indices in coordinates} not in ({3}, {4}) or not 8 <= self.size <= _MOST_SEARCHED:
            return []
        counts = np.abs(np.array(coordinates) - coordinates[self._starts[0]])
        is_step = np.abs(counts[self._links[:, 0]] - counts[self._links[:, 1]]).sum(axis=1) == 1
        if is_step.sum() <= 0.6 * len(is_step):
            return []
        stack = projections(counts)
        # A longer move passes the states between its ends in every view, and no direction is against the flow.
        cost = PlacementCost(self._links[is_step], np.zeros(self.size))
        costs = cost(stack).round(4)
        for i in np.flatnonzero(costs < min(costs.min() + 5 * CROSSING, OVERLAP)):
            costs[i] += CROSSING * cost.faults(stack[i])[1]  # an arc around a state would hide the lattice's lines
        best = [i for i in costs.argsort(kind="stable")[:_PROJECTIONS] if costs[i] < OVERLAP / 2]
        return [Placement(stack[i], costs[i], is_projected=True) for i in best]

    def _is_faultless(self, places: np.ndarray) -> bool:
        return self.cost.faults(places) == (0, 0)

    def _placement(self, places: np.ndarray, bias: float, *, is_square: bool = False) -> Placement:
        """Give some places their cost, with ``bias`` and a small charge for width added."""
        scale = 1.5 if is_square else 1
        cost = float(self.cost(places[None] * scale)[0]) + bias + 0.02 * np.ptp(places[:, 0])
        return Placement(places - places[self._starts[0]], cost, is_square)

    def _rings(self) -> Iterator[Placement]:
        """Yield a clockwise circle, if the graph is one cycle."""
        if self.size < 4 or (self._joined.sum(axis=1) != 2).any():
            return
        order = [self._starts[0]]
        while onward := [state for state in np.flatnonzero(self._joined[order[-1]]) if state not in order]:
            order.append(int(min(onward, key=lambda state: (order[-1], state) not in self._arrows)))
        steps = set(itertools.pairwise([*order, order[0]]))
        is_diamond = self.size == 4 and len(self._arrows) > 4
        if len(order) == self.size and steps <= set(self._arrows) and not is_diamond:
            angles = np.pi - 2 * np.pi * np.argsort(order) / self.size
            radius = 0.5 / np.sin(np.pi / self.size)
            yield Placement(radius * np.column_stack([np.cos(angles) + 1, np.sin(angles)]), _PERFECT, is_square=True)

    def _lattices(self, coordinates: Sequence[tuple[int, ...]]) -> Iterator[Placement]:
        """Yield the two-dimensional lattices in which most links join neighbouring points."""
        if self.size < 6:
            return
        for places in self._lattice_coordinates(coordinates):
            if np.ptp(places[:, 0]) < np.ptp(places[:, 1]):
                places = places[:, ::-1]  # the longer side runs across the page
            places = places * (1, -1)
            steps = np.abs(places[self._links[:, 0]] - places[self._links[:, 1]])
            if len(np.unique(places, axis=0)) == self.size and (steps.sum(axis=1) == 1).mean() > 0.6:
                placement = self._placement(places, 0)
                is_perfect = steps.max() == 1 and self._is_faultless(places)
                yield replace(placement, cost=_PERFECT) if is_perfect else placement

    def _lattice_coordinates(self, coordinates: Sequence[tuple[int, ...]]) -> Iterator[np.ndarray]:
        """Guess each state's row and column from its two indices, or from its distances to three corners."""
        if all(len(indices) == 2 for indices in coordinates):
            yield np.abs(np.array(coordinates, dtype=float) - coordinates[self._starts[0]])
        corners = np.flatnonzero(self._joined.sum(axis=1) == 2)
        if len(corners) != 4:
            return
        distances = csgraph.shortest_path(self._joined, unweighted=True, indices=corners)
        if not np.isfinite(distances).all():
            return
        origin = int(np.argmin(self._depths[corners]))
        for axes in itertools.combinations(set(range(4)) - {origin}, 2):
            yield np.column_stack(
                [(distances[origin] - distances[k] + distances[origin, corners[k]]) / 2 for k in axes]
            )

    def _failure_counts(self, coordinates: Sequence[tuple[int, ...]]) -> Iterator[np.ndarray]:
        """Yield a layering by how far each state's indices are from the initial state's, if it has several."""
        if len({len(indices) for indices in coordinates}) == 1 and len(coordinates[0]) > 1:
            counts = np.abs(np.array(coordinates) - coordinates[self._starts[0]]).sum(axis=1)
            yield np.unique(counts, return_inverse=True)[1]

    def _layered(self, levels: np.ndarray) -> np.ndarray:
        """Return places with a column for each level, ordered by barycentre sweeps and then by local search."""
        columns = [np.flatnonzero(levels == level) for level in np.unique(levels)]
        is_large = self.size > _MOST_SEARCHED
        restarts = 1 if is_large or len(columns) == self.size else _RESTARTS
        trials = [places for restart in range(restarts) for places in self._barycentre_sweeps(levels, columns, restart)]
        if is_large:
            return trials[2]  # the result of the last rightward sweep
        stack = np.array(_distinct(trials))
        costs = self.cost(stack).round(4)
        if costs.min() > _HOPELESS:
            return stack[costs.argmin()]
        searches = 3 if len(self._links) <= 16 else 1
        improved = [self._local_search(stack[i], columns) for i in costs.argsort(kind="stable")[:searches]]
        return improved[int(self.cost(np.array(improved)).round(4).argmin())]

    def _barycentre_sweeps(
        self, levels: np.ndarray, columns: Sequence[np.ndarray], restart: int
    ) -> Iterator[np.ndarray]:
        """Yield the places after each sweep, which sorts each column by the mean row of the neighbours behind it."""
        rows = -np.arange(self.size, dtype=float) if restart == 0 else self._random.random(self.size)
        for sweep in range(_SWEEPS):
            is_rightward = sweep % 2 == 0
            for column in columns if is_rightward else reversed(columns):
                level = levels[column[0]]
                is_behind = levels < level if is_rightward else levels > level
                neighbours = self._joined[column] & is_behind
                means = neighbours @ rows / np.maximum(neighbours.sum(axis=1), 1)
                barycentres = np.where(neighbours.any(axis=1), means, rows[column])
                if sweep == 0 and restart >= _RESTARTS // 2:
                    order = rows[column].argsort()  # half the restarts keep their random order for one sweep
                else:
                    order = np.lexsort((rows[column], barycentres.round(6)))
                rows[column[order]] = np.arange(len(column)) - (len(column) - 1) / 2
            yield np.column_stack([levels, rows])

    def _local_search(self, places: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Give each column in turn its best small rearrangement, for as long as that lowers the cost."""
        for _ in range(_SEARCH_ROUNDS):
            progress.report("laying out the diagram", 0)
            before = places
            for column in columns:
                trials = _rearrangements(places[column, 1])
                stack = np.repeat(places[None], len(trials), axis=0)
                stack[:, column, 1] = trials
                costs = self.cost(stack, column)
                if costs.min() < costs[0] - _LEAST_GAIN:
                    places = stack[costs.argmin()]
            if places is before:
                break
        return places

    def _with_hub_below(self) -> Iterator[Placement]:
        """Yield a placement in which a state that many others lead to lies under the rest."""
        inflow = np.bincount([b for _, b in self._arrows], minlength=self.size)
        inflow[self._starts] = 0
        hub = int(inflow.argmax())
        if inflow[hub] < 3 or self.size > _MOST_SEARCHED:
            return
        rest = [state for state in range(self.size) if state != hub]
        arrows = [(rest.index(a), rest.index(b)) for a, b in self._arrows if hub not in (a, b)]
        inner = Placer(len(rest), arrows, [rest.index(state) for state in self._starts], [])
        places = np.insert(inner._layered(inner._layerings[0]), hub, 0, axis=0)
        across = places[self._joined[hub], 0]  # of the hub's neighbours
        drop = 1 + min(2, round(np.ptp(across) * 0.8) / 2)
        places[hub] = (across.min() + across.max()) / 2, places[rest, 1].min() - drop
        leftward_links = int((across > places[hub, 0]).sum())  # which are no fault here, so their charge is refunded
        placement = self._placement(places, -0.4 * leftward_links + 0.3)
        is_fan = np.ptp(places[rest, 1]) == 0 and self._is_faultless(places)
        yield replace(placement, cost=-CROSSING) if is_fan else placement

    def _annealed(self, places: np.ndarray, free: Sequence[int], temperatures: Iterable[float]) -> np.ndarray:
        """At each temperature, move each free state to a grid point drawn from the Boltzmann distribution of the cost.

        The draw uses the Gumbel-max trick. At temperature 0 the state takes the cheapest point.
        """
        places = places.copy()
        for temperature in temperatures:
            cells = _grid_around(places)
            for state in free:
                nearest = cells[length(cells - places[state]).argsort(kind="stable")[:_NEAREST_CELLS]]
                stack = np.repeat(places[None], len(nearest) + 1, axis=0)
                stack[1:, state] = nearest
                if temperature:
                    bonus = temperature * self._random.gumbel(size=len(stack))
                else:
                    bonus = np.zeros(len(stack))
                    bonus[0] = 0.01  # in a tie, the state stays where it is
                places = stack[int((self.cost(stack, [state]) - bonus).argmin())]
        return places

    @cached_property
    def _embedding(self) -> Any:
        """A planar embedding of the graph, or None if it is large or not planar."""
        if self.size > _MOST_ANNEALED:
            return None
        import networkx

        return networkx.check_planarity(networkx.from_numpy_array(self._joined))[1]

    @property
    def is_small_and_planar(self) -> bool:
        return self._embedding is not None

    def planar(self, first: Placement) -> Iterator[Placement]:
        """Yield placements of a small planar graph that give up the columns in order to avoid every crossing."""
        import networkx

        states = range(self.size)
        majorized = [self._stress_majorized(seed) for seed in range(6)]
        uncrossed = [placement for placement in majorized if not self.cost.faults(placement.places)[0]]
        if uncrossed:
            yield min(uncrossed, key=lambda placement: round(placement.cost, 1))
        for hottest in (0.3, 0.8):
            places = self._annealed(first.places, states, [*np.geomspace(hottest, 0.05, 6), 0, 0])
            if self._is_faultless(places):
                yield self._placement(places, 0)
        positions = networkx.combinatorial_embedding_to_pos(self._embedding)
        places = np.array([positions[state] for state in states], dtype=float) * (1, 2)
        yield self._placement(self._annealed(places, states, [0, 0, 0]), 0)

    def _stress_majorized(self, seed: int) -> Placement:
        """Make the distances on the page follow those in the graph, which brings out its symmetry."""
        distances = np.minimum(csgraph.shortest_path(self._joined, unweighted=True), self.size / 2)
        weights = np.where(distances > 0, 1 / np.maximum(distances, 1) ** 2, 0)
        inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
        places = np.random.default_rng(seed).random((self.size, 2))
        for _ in range(_MAJORIZATION_STEPS):
            pulls = weights * distances / (length(places[:, None] - places) + 1e-9)
            places = inverse @ (np.diag(pulls.sum(axis=1)) - pulls) @ places
        # As complex numbers, the points are easily rotated so that the initial state is on the left.
        points = places @ (1, 1j)
        start = points[self._starts[0]]
        leading = -start if abs(start) > 0.2 else points[self._joined[self._starts[0]].argmax()] - start
        points = points / leading * abs(leading)
        nearest = np.abs(points[:, None] - points)[distances > 0].min()
        return self._placement(np.column_stack([points.real, points.imag]) / max(nearest, 0.5), 0, is_square=True)

    def folded(self, line: Placement) -> Iterator[Placement]:
        """Yield a chain of states that is too long for the page as two rows, three rows and so on, back and forth."""
        if np.ptp(line.places[:, 1]) > 0 or np.abs(np.diff(line.places[self._links, 0])).max(initial=0) > 1:
            return
        for rows in range(2, self.size // 3 + 1):
            across = -(-self.size // rows)
            row, column = np.divmod(line.places[:, 0] - line.places[:, 0].min(), across)
            yield Placement(np.column_stack([np.where(row % 2, across - 1 - column, column), -row]), line.cost)

    def completed(self, known: Sequence[np.ndarray | None]) -> np.ndarray:
        """Return the ``known`` places, with the best free place for each state that has None."""
        free = [state for state, place in enumerate(known) if place is None]
        places = np.array([(-1.0, -1.0 - state % 3) if place is None else place for state, place in enumerate(known)])
        return self._annealed(places, free, [0]) if free else places

    def pinned(self, first: Placement, pins: Mapping[int, tuple[float, float]]) -> Placement:
        """Move the pinned states to their pins. The rest move too if there are several pins, overlaps or new faults."""
        places = first.places + pins.get(self._starts[0], (0, 0))
        places[list(pins)] = list(pins.values())
        free = [state for state in range(self.size) if state not in pins]
        has_new_faults = self.cost.faults(places) > self.cost.faults(first.places)
        has_overlap = self.cost(places[None])[0] > OVERLAP / 2
        if (has_new_faults or has_overlap or len(pins) > 1) and self.size <= _MOST_SEARCHED:
            places = self._annealed(places, free, [0, 0, 0])
        return Placement(places, first.cost, is_square=False)


def _rearrangements(rows: np.ndarray) -> list[np.ndarray]:
    """List the rows that the local search tries for the states of one column, starting with those that they have."""
    indices = np.arange(len(rows))
    swapped = []
    for i, j in itertools.combinations(indices, 2):
        swapped.append(rows.copy())
        swapped[-1][[i, j]] = rows[[j, i]]
    shifted = [rows + shift for shift in (-1, -0.5, 0.5, 1)]
    stretched = [np.round(2 * (rows.mean() + (rows - rows.mean()) * factor)) / 2 for factor in (1.5, 2)]
    one_moved = [rows + shift * (indices == i) for i in indices for shift in (-2, -1.5, -1, -0.5, 0.5, 1, 1.5, 2)]
    pushed_outward = [rows + side * 0.5 * (side * rows >= side * row) for row in rows for side in (-1, 1, -2, 2)]
    return [rows, *swapped, *shifted, *stretched, *one_moved, *pushed_outward]


def _grid_around(places: np.ndarray) -> np.ndarray:
    """List the grid points in and just around a placement, with half steps if it is small."""
    low = np.floor(places.min(axis=0)) - 1
    high = np.ceil(places.max(axis=0)) + 1
    step = 0.5 if np.prod(high - low) < 90 else 1.0
    axes = [np.arange(first, last + 0.1, step) for first, last in zip(low, high)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def _distinct(arrays: Iterable[np.ndarray]) -> list[np.ndarray]:
    return list({array.tobytes(): array for array in arrays}.values())
