"""The values of a chain whose rates never change: at given times, and in the long run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.questions.answer import Method
from markovrel.model.questions.estimate import EPS, Estimate, stack, with_error
from markovrel.model.questions.query import Time
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero
from markovrel.solvers.task import SolverResult, SolverTask, observe


def _gathered(edges: Edges, rates: np.ndarray) -> tuple[Edges, np.ndarray]:
    """Where most edges end in a few states, as in the sink of a truncation, those from one state become one."""
    if len(edges) < 100_000 or np.bincount(edges.targets[::97]).max() * 97 < len(edges) / 3:
        return edges, rates
    matrix = edges.sparse(rates)
    matrix.sum_duplicates()
    sums, codes = np.unique(matrix.data, return_inverse=True)
    return Edges(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), codes.astype(np.int32), ()), sums


def homogeneous_transient(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    """``times`` must be finite, distinct and rising."""
    start, weights = task.start, task.levels()
    positive = np.array([time for time in times if time > 0], dtype=float)
    first = observe(start, weights)[None]
    opening = SolverResult("initial distribution", with_error(first, 2 * EPS), with_error(0 * first, 0))
    if not len(positive):
        return opening
    edges, rates = _gathered(task.absorbing.regimes[0].rates, task.rates())
    solver = task.methods.transient(edges, rates, positive, task.rtol)
    found = solver(start, positive, weights, task.integrate)
    if len(positive) == len(times) or opening.integral is None:
        return found
    return SolverResult(
        found.method, stack([opening.point, found.point]), found.integral and stack([opening.integral, found.integral])
    )


def homogeneous_limit(task: SolverTask, start: np.ndarray) -> SolverResult:
    """The long run from ``start``, under the rates of the last regime."""
    rates, weights, solver = task.rates(), task.levels(), task.methods.steady_state(task.rtol)
    edges = task.absorbing.regimes[-1].rates.nonzero(is_nonzero(rates))
    run = solver.limiting_distribution(edges, rates, start, timed=task.integrate)
    limit = run.average(weights)[None]
    total = run.total(weights)[None] if task.integrate and weights is not None else None
    return SolverResult(Method.BALLS if task.in_balls else solver.method, limit, total, limit)


def homogeneous_moment(task: SolverTask) -> Estimate:
    """The integral of t times each column: the total of a run that starts as the mean times in the states."""
    rates, solver = task.rates(), task.methods.steady_state(task.rtol)
    edges = task.absorbing.regimes[-1].rates.nonzero(is_nonzero(rates))
    first = solver.limiting_distribution(edges, rates, task.start, timed=True)
    scale = first.occupancy.sum()
    start = first.occupancy / scale
    second = solver.limiting_distribution(edges, rates, start if task.in_balls else start.astype(float), timed=True)
    return replace(second, relative=first.relative + second.relative).total(task.levels())[None].scaled(scale)
