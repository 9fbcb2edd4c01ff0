"""The long run of a large chain under periodic events, by power iteration over one cycle of the events.

Method: the discrete chain that is embedded at the starts of the cycles is never built; a vector is stepped through the
cycle instead. The closed classes and their periodicity come from the graph of the cycle's steps. The transient states
are solved with a restart, which gives the absorption probabilities and the total rewards.

Accuracy: the relative bound of ``steady_state.aggregation``, which drives the iteration.
"""

from typing import Any

import numpy as np
from scipy import sparse

from markovrel.model.chains.connectivity import adjacency, closed_classes
from markovrel.model.questions.estimate import EPS, Estimate, Wide, split_error, with_error
from markovrel.model.schedule import Flow, Jump, Series, count_flows, steps_of
from markovrel.solvers.steady_state.aggregation import NEGLIGIBLE_SHARE, FixedPoint, balancing_factors, basins, spread
from markovrel.solvers.task import SolverTask
from markovrel.solvers.time_varying.propagator import FLOORS, Propagator
from markovrel.solvers.time_varying.stepping import Stepper
from markovrel.support.diagnostics import NoAnswer

# These limits on the work are empirical.
_MOST_CYCLES = 20_000  # iterations for one steady state
_MOST_WORK = 2e9  # edges times stretches, over all cycles
_MOST_LINKS = 3e8  # edges in the unrolled graph of one cycle
_MOST_BLOCKS = 64  # blocks for aggregation, each of which costs one run through the cycle
_FAST = 1e-2  # the probability in one cycle from which a transition counts as fast; empirical


def _unrolled(task: SolverTask, cycle: Series) -> tuple[Any, np.ndarray]:
    """Return a graph with one copy of the states for each step of the cycle, and which edges begin a new cycle."""
    regime = task.absorbing.regimes[-1]
    size = task.absorbing.size
    if count_flows(cycle) * (len(regime.rates) + size) > _MOST_LINKS:
        raise NoAnswer("this chain is too large for a cycle of so many events", hint="ask for a finite time")
    stay = sparse.eye_array(size, dtype=bool, format="csr")
    flow = adjacency([regime.rates])
    steps: list[Any] = [(None, stay)]
    for step in steps_of(cycle):
        if isinstance(step, Jump):
            steps.append((None, adjacency([regime.event_matrices[step.event]])))
        elif isinstance(step, Flow) and steps[-1][0] is None:
            steps.append((flow, stay))
    within = sparse.block_diag([sparse.csr_array((size, size), dtype=bool) if a is None else a for a, _ in steps])
    onward = sparse.block_diag([b for _, b in steps], format="coo")
    onward.col = (onward.col + size) % onward.shape[0]
    graph = sparse.csr_array(within + onward)
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    return graph, graph.indices < size


def _is_periodic(graph: Any, wraps: np.ndarray, members: np.ndarray) -> bool:
    """Whether a closed class is periodic: the numbers of cycles in which it can return have a common divisor."""
    from scipy.sparse.csgraph import dijkstra

    lengths = sparse.csr_array((wraps + 1e-12, graph.indices, graph.indptr), graph.shape)
    turns = np.round(dijkstra(lengths, indices=members[0]))
    gaps = np.repeat(turns, np.diff(graph.indptr)) + wraps
    is_inside = np.isfinite(gaps)
    return int(np.gcd.reduce((gaps[is_inside] - turns[graph.indices[is_inside]]).astype(int))) > 1


class _CycleIteration:
    """One cycle as an ``aggregation.Iteration`` on some of the states.

    If ``entry`` is given, the probability that leaves these states restarts with that distribution.
    """

    def __init__(
        self, task: SolverTask, propagator: Propagator, cycle: Series, states: np.ndarray, entry: np.ndarray | None
    ) -> None:
        self._task = task
        self._propagator = propagator
        self._cycle = cycle
        self._states = states
        self._entry = entry
        self._outside = ~np.isin(np.arange(task.absorbing.size), states)
        self.rounding = 8 * EPS

    def run(self, shares: np.ndarray) -> tuple[np.ndarray, Estimate]:
        """Return the distribution over all states after one cycle, and the rewards that are earned during it."""
        vector = np.zeros(self._task.absorbing.size)
        total = shares.sum() or 1
        vector[self._states] = shares / total
        position = self._propagator.advance(self._propagator.begin(vector), self._cycle, 0)
        after = self._propagator.distribution(position)
        gain = self._propagator.read(position, -1)[1]
        self.rounding = max(self.rounding, split_error(after, self._task.rtol)[0])
        return (after.value * total).astype(float), gain.scaled(total)

    def _image(self, shares: np.ndarray) -> np.ndarray:
        after = self.run(shares)[0] if shares.any() else np.zeros(len(self._outside))
        return after[self._states] + (0 if self._entry is None else self.leaving(after) * self._entry)

    def leaving(self, distribution: np.ndarray) -> float:
        return float(distribution[self._outside].sum())

    def step(self, vector: np.ndarray, damping: float, held: np.ndarray) -> float:
        after = damping * vector + (1 - damping) * self._image(vector)
        after[held] = vector[held]
        change = spread(vector, after)
        vector[:] = after
        return change

    def block_factors(self, vector: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        count = int(blocks.max()) + 1
        flows = np.array([np.bincount(blocks, self._image(vector * (blocks == block))) for block in range(count)])
        sources, targets = np.nonzero(flows)
        return balancing_factors(count, sources, targets, flows[sources, targets])

    def nearly_closed_blocks(self) -> np.ndarray:
        task = self._task
        regime = self._task.absorbing.regimes[-1]
        length = float(sum(step.duration for step in steps_of(self._cycle) if isinstance(step, Flow)))
        fast = [regime.rates.nonzero(task.at_age(length).rates() * length >= _FAST)]
        fast += [
            jump.nonzero(task.valuation.floats(jump.table, regime.phase) >= _FAST) for jump in regime.event_matrices
        ]
        return basins(adjacency(fast)[self._states][:, self._states], _MOST_BLOCKS)

    def steady_state(self, first: np.ndarray) -> tuple[np.ndarray, float]:
        """Iterate from a first guess, and return the steady state with its relative error."""
        if len(first) == 1:
            return np.ones(1), 0.0
        work = count_flows(self._cycle) * (len(self._task.absorbing.regimes[-1].rates) + self._task.absorbing.size)
        search = FixedPoint(self, first / first.sum(), "cycles")
        error = search.refine(self._task.rtol / 4, int(np.clip(_MOST_WORK / work, 300, _MOST_CYCLES)))
        return search.vector, min(error, 1e30)


def repeat(task: SolverTask, cycle: Series, start: np.ndarray) -> tuple[Estimate, Estimate, Estimate, bool]:
    """Return the limit at a cycle's start, the reward per cycle, the total reward, and whether it is periodic."""
    size = task.absorbing.size
    start = start.astype(float)
    graph, wraps = _unrolled(task, cycle)
    transient, unrolled_classes = closed_classes(graph, np.flatnonzero(start))
    transient = transient[transient < size]
    classes = [members[members < size] for members in unrolled_classes]
    propagator = Stepper(task, FLOORS[1], repeats=1000)
    arrived = start.copy()
    transient_error = 0.0
    total = with_error(np.zeros(len(task.columns or ())), 0)
    if start[transient].any():
        mass = start[transient].sum()
        entry = start[transient] / start[transient].sum()
        iteration = _CycleIteration(task, propagator, cycle, transient, entry)
        shares, transient_error = iteration.steady_state(entry)
        after, gain = iteration.run(shares)
        cycles = Wide(mass) / iteration.leaving(after)  # the mean number that a run spends in these states
        arrived = arrived + (after * cycles).astype(float)
        total = gain.scaled(cycles)
    limit = np.zeros(size)
    worst_error = 0.0
    gain = with_error(np.zeros(len(task.columns or ())), 0)
    for members in classes:
        iteration = _CycleIteration(task, propagator, cycle, members, None)
        shares, error = iteration.steady_state(arrived[members] if arrived[members].any() else np.ones(len(members)))
        class_mass = max(arrived[members].sum(), 1e-300) if len(classes) > 1 else start.sum()
        limit[members] = shares * class_mass
        gain = gain + iteration.run(limit[members])[1]
        worst_error = max(worst_error, error)
    if len(classes) > 1:
        worst_error += 2 * transient_error
    assert gain.error is not None and total.error is not None
    is_infinite = gain.value + gain.error > 0
    return (
        with_error(limit, worst_error, NEGLIGIBLE_SHARE * np.isin(np.arange(size), np.concatenate(classes))),
        with_error(gain.value, worst_error, gain.error),
        with_error(
            np.where(is_infinite, np.inf, total.value), 2 * transient_error, np.where(is_infinite, 0, total.error)
        ),
        any(_is_periodic(graph, wraps, members) for members in classes if len(members) > 1),
    )
