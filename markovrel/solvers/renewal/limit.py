"""The long run and the mean times of a chain with delays.

Method: each period becomes one state of a Markov chain, whose rates are its flows over its mean length. That chain has
the same long-run shares and mean times, and is solved by elimination.
Accuracy: that of the integrals of the periods, times a few for each period.
"""

import math
from collections.abc import Sequence

import numpy as np

from markovrel.expressions.expr import ONE
from markovrel.model.chain import Edges
from markovrel.model.connectivity import adjacency, closed_classes
from markovrel.solvers.estimate import Estimate, stack, with_error
from markovrel.solvers.renewal.kernel import Kernel
from markovrel.solvers.renewal.periods import Period, periods_of
from markovrel.solvers.task import SolverResult, SolverTask

_LEAST_CHANCES = (1e-300, 1e-295)  # stand-ins for an underflow; what they change is counted as error


def renewal_limit(task: SolverTask) -> SolverResult:
    periods, start = periods_of(task)
    kernels = [Kernel(period) for period in periods]
    totals = [kernel.totals() if kernel.period.timers else kernel.period.running[0] for kernel in kernels]
    possible = [np.array(period.onsets) < math.inf for period in periods]
    sources = np.repeat(np.arange(len(periods)), [len(period.targets) for period in periods])
    targets = [target for period in periods for target in period.targets]
    edges = Edges.from_lists(len(periods), sources, targets, np.arange(len(sources)), (ONE,) * len(sources))
    solver, relative = task.methods.steady_state(task.rtol), 4 * sum(kernel.error for kernel in kernels)

    def solved(least: float) -> Estimate:
        rows = [np.maximum(own / own[-1], least * can) for own, can in zip(totals, possible)]
        rates = np.concatenate([row[: len(period.targets)] for row, period in zip(rows, periods)])
        weights = np.array([row[len(period.targets) : -1] for row, period in zip(rows, periods)])
        run = solver.limiting_distribution(edges.without_loops(), rates, start, timed=task.integrate)
        return stack([run.average(weights)[None], *([run.total(weights)[None]] if task.integrate else [])])

    found = solved(_LEAST_CHANCES[0])
    gap = 0
    if any((can & (own < own[-1] * _LEAST_CHANCES[1])).any() for own, can in zip(totals, possible)):
        with np.errstate(invalid="ignore"):
            gap = 2 * np.nan_to_num(np.abs(solved(_LEAST_CHANCES[1]).value - found.value))
    assert found.error is not None
    found = with_error(found.value, relative, found.error + gap)
    point = Estimate(found.value[:1].copy(), found[:1].error)
    for members in closed_classes(adjacency([edges]), np.flatnonzero(start))[1]:
        point.value[0, _oscillating([periods[member] for member in members])] = np.nan
    return SolverResult("renewal equations", point, found[1:] if task.integrate else None, found[:1])


def _oscillating(periods: Sequence[Period]) -> np.ndarray:
    """The columns that have no limit in a closed class, since its fixed delays keep time for ever."""
    levels = np.vstack([period.running[:, len(period.targets) : -1] for period in periods])
    if not all(period.is_punctual for period in periods):
        return np.zeros(levels.shape[1], dtype=bool)
    impulses = np.vstack([period.firing[0][:, len(period.targets) : -1] for period in periods])
    return (levels != levels[0]).any(axis=0) | impulses.any(axis=0)
