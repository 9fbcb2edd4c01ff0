"""The values of a chain in steps: after whole numbers of steps, and in the long run.

The edges hold the probabilities of leaving a state. Read as rates, they are the generator P − I, which has the chain's
long-run averages and mean times. Values at a time are powers of P.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovrel.expressions.arithmetic import exact_value
from markovrel.model.chains.chain import Edges
from markovrel.model.chains.connectivity import adjacency, closed_classes, components
from markovrel.model.chains.staying import periodic_classes, remainders, staying
from markovrel.model.questions.answer import Method
from markovrel.model.questions.estimate import Estimate, split_error, stack
from markovrel.model.questions.query import Time, elapsed_since, require_whole_steps
from markovrel.solvers.homogeneous import homogeneous_limit
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero
from markovrel.solvers.task import SolverResult, SolverTask, peaks
from markovrel.solvers.transient import powers


def discrete_values(task: SolverTask, times: Sequence[Time]) -> SolverResult:
    """Return each column's value and sum at times that are whole and rising; with no times, in the long run."""
    require_whole_steps([*times, *task.beginnings])
    counts = [int(exact_value(time)) for time in elapsed_since(task.since, times)]
    if len(task.absorbing.regimes) > 1:
        return _with_late_goal(task, counts)
    return _after(task, 0, task.start, counts, task.levels()) if counts else _limit(task, task.start)


def _after(
    task: SolverTask, regime: int, start: np.ndarray, counts: Sequence[int], weights: np.ndarray | None
) -> SolverResult:
    edges = task.absorbing.regimes[regime].rates
    values = task.rates(regime)
    if task.in_balls:
        diagonal = task.vector(remainders(edges), None)
        return powers.in_balls(edges.dense(values) + np.diag(diagonal), start, counts, weights)
    stays = staying(edges, task.valuation)
    if task.methods.powers(edges, counts[-1], task.rtol) == Method.SQUARING:
        return powers.by_squaring(edges.dense(values) + np.diag(stays), start, counts, weights)
    return powers.by_steps(edges, values, stays, start, counts, weights)


def _with_late_goal(task: SolverTask, counts: Sequence[int]) -> SolverResult:
    """Return the values where the goal counts only from some step on. Sums are not asked of such a query."""
    opens = int(task.beginnings[1])
    early = [count for count in counts if count < opens]
    late = [count - opens for count in counts if count >= opens]
    rows = [_after(task, 0, task.start, early, task.levels(0)).point] if early else []
    before = _after(task, 0, task.start, [opens], None)
    start = before.point.value[0] if task.in_balls else before.point.value[0].astype(float)
    if (entry := task.absorbing.regimes[1].entry) is not None:
        arrived = np.zeros_like(start)
        np.add.at(arrived, entry.targets, start[entry.sources])
        start = arrived
    if counts and not late:
        return SolverResult(before.method, rows[0])
    result = _after(task, 1, start, late, task.levels()) if late else _limit(task, start)
    point = result.point
    if point.error is not None:
        relative, absolute = split_error(before.point, 1e-6)
        point = Estimate(point.value, point.error + relative * point.value + absolute * peaks(task.levels()))
    return SolverResult(result.method, stack([*rows, point]), mean=None if counts else point)


def _limit(task: SolverTask, start: np.ndarray) -> SolverResult:
    """Return the long run. A column that varies within a periodic class has a mean, and NaN for its limit."""
    result = homogeneous_limit(task, start)
    edges = task.absorbing.regimes[-1].rates
    stays = staying(edges, task.valuation)
    if stays.all():
        return result
    weights = task.levels()
    point = result.point.value.copy()
    for members in periodic_classes(
        edges, stays, closed_classes(adjacency([edges]), np.flatnonzero(is_nonzero(start)))[1]
    ):
        if weights is None:
            point[0, members] = np.nan
        else:
            levels = weights[members].astype(float)
            point[0, (levels != levels[0]).any(axis=0)] = np.nan
    return replace(result, point=Estimate(point, result.point.error))


def has_periodic_part(edges: Edges, stays: np.ndarray) -> bool:
    """Whether any communicating class is periodic, closed or not."""
    labels, _ = components(adjacency([edges]))
    without_loop = np.flatnonzero((np.bincount(labels, stays) == 0) & (np.bincount(labels) > 1))
    return bool(periodic_classes(edges, stays, [np.flatnonzero(labels == label) for label in without_loop]))
