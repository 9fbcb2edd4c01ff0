"""The values of a time-homogeneous chain: at given times, and in the long run.

The task's ``MethodChoice`` picks the solver, and the accuracy is that solver's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.questions.answer import Method
from markovrel.model.questions.estimate import EPS, Estimate, stack, with_error
from markovrel.model.questions.query import Time, elapsed_since
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero
from markovrel.solvers.task import SolverResult, SolverTask, observe

_LEAST_MERGED_EDGES = 100_000  # below this, merging parallel edges is not tried; empirical
_SAMPLE_STRIDE = 97  # one edge in this many is sampled to see where the edges lead


def _merge_parallel_edges(edges: Edges, rates: np.ndarray) -> tuple[Edges, np.ndarray]:
    """Merge parallel edges if many lead into one state, such as the sink of a truncated chain."""
    if len(edges) < _LEAST_MERGED_EDGES:
        return edges, rates
    most_into_one_state = np.bincount(edges.targets[::_SAMPLE_STRIDE]).max() * _SAMPLE_STRIDE
    if most_into_one_state < len(edges) / 3:
        return edges, rates
    matrix = edges.sparse(rates)
    matrix.sum_duplicates()
    sums, codes = np.unique(matrix.data, return_inverse=True)
    return Edges(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), codes.astype(np.int32), ()), sums


def homogeneous_transient(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    """Return each column's value and integral at times that are finite, distinct and rising."""
    times = elapsed_since(task.since, times)
    start = task.start
    weights = task.levels()
    positive = np.array([time for time in times if time > 0], dtype=float)
    first = observe(start, weights)[None]
    at_zero = SolverResult("initial distribution", with_error(first, 2 * EPS), with_error(0 * first, 0))
    if not len(positive):
        return at_zero
    edges, rates = _merge_parallel_edges(task.absorbing.regimes[0].rates, task.rates())
    solver = task.methods.transient(edges, rates, positive, task.rtol)
    result = solver(start, positive, weights, task.integrate)
    if len(positive) == len(times) or at_zero.integral is None:
        return result
    return SolverResult(
        result.method,
        stack([at_zero.point, result.point]),
        result.integral and stack([at_zero.integral, result.integral]),
    )


def homogeneous_limit(task: SolverTask, start: np.ndarray) -> SolverResult:
    """Return the long run from the distribution ``start``, under the rates of the last regime."""
    rates = task.rates()
    weights = task.levels()
    solver = task.methods.steady_state(task.rtol)
    edges = task.absorbing.regimes[-1].rates.nonzero(is_nonzero(rates))
    run = solver.limiting_distribution(edges, rates, start, timed=task.integrate)
    limit = run.average(weights)[None]
    total = run.total(weights)[None] if task.integrate and weights is not None else None
    return SolverResult(Method.BALLS if task.in_balls else solver.method, limit, total, limit)


def homogeneous_moment(task: SolverTask) -> Estimate:
    """Return the integral of t times each column.

    It equals the total reward of a second run, whose initial vector holds the mean times in the states.
    """
    rates = task.rates()
    solver = task.methods.steady_state(task.rtol)
    edges = task.absorbing.regimes[-1].rates.nonzero(is_nonzero(rates))
    first = solver.limiting_distribution(edges, rates, task.start, timed=True)
    scale = first.occupancy.sum()
    start = first.occupancy / scale
    second = solver.limiting_distribution(edges, rates, start if task.in_balls else start.astype(float), timed=True)
    return replace(second, relative=first.relative + second.relative).total(task.levels())[None].scaled(scale)
