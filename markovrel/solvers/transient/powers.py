"""The distribution of a discrete-time chain after whole numbers of steps, and its sum over the steps before.

Method: a small chain takes powers of its matrix by repeated squaring, in doubles or in balls. A large one takes its
steps one by one, with the sparse products of uniformization.

Accuracy: nothing is subtracted. Squaring loses a few roundings for each state and squaring, and stepping a few for each
step. A value is an exact 0 only if the graph shows it.
"""

from collections.abc import Sequence

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.questions.answer import Method
from markovrel.model.questions.estimate import Estimate, Wide, with_error
from markovrel.solvers.task import SolverResult, observe, peaks
from markovrel.solvers.transient.squaring import FLOOR, SCALE, product, rounding, stochastic
from markovrel.solvers.transient.uniformization import STEP_FLOOR, Uniformization

_STEPS_AT_ONCE = 100_000  # whose readings are held in memory together


def _bits(counts: Sequence[int]) -> list[np.ndarray]:
    """For each power of 2, the places of the counts that contain it."""
    return [np.flatnonzero([count >> bit & 1 for count in counts]) for bit in range(max(counts).bit_length())]


def by_squaring(
    matrix: np.ndarray, start: np.ndarray, counts: Sequence[int], weights: np.ndarray | None
) -> SolverResult:
    """Return the values and sums of the columns of ``weights``; without weights, the whole distribution."""
    peak = peaks(weights)
    unit = np.zeros((len(start), 0)) if weights is None else weights / np.where(peak > 0, peak, 1).astype(float)
    vectors = np.tile(start * SCALE, (len(counts), 1))
    totals = np.zeros((len(counts), unit.shape[1]), dtype=Wide)
    power = matrix * SCALE
    mean = unit * SCALE  # over as many steps as the power takes
    bits = _bits(counts)
    for bit, rows in enumerate(bits):
        if bit:
            mean = (mean + product(power, mean)) / 2
            power = stochastic(power @ power)
        totals[rows] += np.ldexp(product(vectors[rows], mean).astype(Wide), bit)
        vectors[rows] = product(vectors[rows], power)
    points = observe(vectors, None if weights is None else unit).astype(Wide)
    floor = np.ldexp(FLOOR, min(len(bits), 400)) * len(start) * peak
    possible = (points > 0, totals > 0)
    if not (points.all() and totals.all()):
        possible = _possible(matrix, start, counts, weights)

    def finish(scaled: np.ndarray, steps: np.ndarray, is_possible: np.ndarray) -> Estimate:
        relative = rounding(len(start), len(bits), scaled / SCALE / steps)
        return with_error(scaled / SCALE * peak, relative, floor * steps * is_possible)

    lengths = np.maximum(np.array(counts, dtype=float), 1)[:, None]
    sums = None if weights is None else finish(totals, lengths, possible[1])
    return SolverResult(Method.SQUARING, finish(points, np.ones(1), possible[0]), sums)


def _possible(
    matrix: np.ndarray, start: np.ndarray, counts: Sequence[int], weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which values and sums are above 0, by the same squarings on the pattern of the matrix."""
    pattern = np.sign(matrix).astype(np.float32)
    ahead = np.zeros((len(start), 0)) if weights is None else np.sign(weights)
    vectors = np.tile(np.sign(start), (len(counts), 1))
    totals = np.zeros((len(counts), ahead.shape[1]))
    for rows in _bits(counts):
        totals[rows] += vectors[rows] @ ahead
        vectors[rows] = np.sign(vectors[rows] @ pattern)
        ahead = np.sign(ahead + pattern @ ahead)
        pattern = np.sign(pattern @ pattern)
    return observe(vectors, weights) > 0, totals > 0


def in_balls(matrix: np.ndarray, start: np.ndarray, counts: Sequence[int], weights: np.ndarray | None) -> SolverResult:
    """Return proven enclosures. Extra columns of the matrix add up the rewards."""
    from markovrel.solvers.transient.balls import augmented, to_array, to_matrix

    size = len(start)
    gains = np.zeros((size, 0), dtype=object) if weights is None else weights
    power = augmented(matrix, gains, 1)
    vectors = np.tile(np.concatenate([start, np.zeros(gains.shape[1], dtype=object)]), (len(counts), 1))
    for rows in _bits(counts):
        if len(rows):
            vectors[rows] = to_array(to_matrix(vectors[rows]) * power)
        power = power * power
    vectors = to_array(to_matrix(vectors))
    sums = None if weights is None else Estimate(vectors[:, size:], None)
    return SolverResult(Method.BALLS, Estimate(observe(vectors[:, :size], weights), None), sums)


def by_steps(
    edges: Edges,
    values: np.ndarray,
    stays: np.ndarray,
    start: np.ndarray,
    counts: Sequence[int],
    weights: np.ndarray | None,
) -> SolverResult:
    """Return the same as ``by_squaring`` for rising counts, from one pass of sparse products."""
    chain = Uniformization(edges, values, stays=stays)
    state = chain.begin(start)
    by_column = np.zeros((0, edges.size)) if weights is None else np.ascontiguousarray(weights.T)
    total = np.zeros(len(by_column), dtype=Wide)
    points = []
    totals = []
    for done, count in zip([0, *counts], counts):
        for first in range(done, count, _STEPS_AT_ONCE):
            total = total + chain.steps(state, by_column, min(_STEPS_AT_ONCE, count - first), counts[-1]).sum(axis=0)
        points.append(chain.reading(state, weights))
        totals.append(total)
    steps = np.array(counts, dtype=float)[:, None]
    relative = np.array([[chain.rounding(count)] for count in counts])
    floor = STEP_FLOOR * edges.size * steps * peaks(weights)
    # Without a path of so few steps, a value is exactly 0.
    distances = np.zeros(1) if np.all(points) and np.all(totals) else _distances(edges, start, weights)
    point = with_error(np.array(points), relative, floor * (distances <= steps))
    sums = None if weights is None else with_error(np.array(totals), relative, floor * steps * (distances < steps))
    return SolverResult(Method.UNIFORMIZATION, point, sums)


def _distances(edges: Edges, start: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The least number of steps to a state that each column weighs; without weights, to each state."""
    from scipy.sparse.csgraph import dijkstra

    graph = edges.sparse(np.ones(len(edges.table)))
    depths = dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return depths if weights is None else np.array([depths[column > 0].min(initial=np.inf) for column in weights.T])
