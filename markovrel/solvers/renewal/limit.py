"""The long run and the mean times of a chain with delays.

Method: each period becomes one state of a Markov chain, whose rates are its flows over its mean length. That chain has
the same long-run shares and mean times, and is solved by elimination.
Accuracy: that of the integrals of the periods, times a few for each period.
"""

import math
from collections.abc import Sequence

import numpy as np

from markovrel.expressions.expr import ONE
from markovrel.model.chains.chain import Edges, add_up
from markovrel.model.chains.connectivity import adjacency, closed_classes
from markovrel.model.questions.estimate import Estimate, stack, with_error
from markovrel.solvers.renewal.kernel import Kernel
from markovrel.solvers.renewal.periods import Period, periods_of
from markovrel.solvers.steady_state.limiting_distribution import LimitingDistribution
from markovrel.solvers.task import SolverResult, SolverTask

_LEAST_CHANCES = (1e-300, 1e-295)  # stand-ins for an underflow; what they change is counted as error


class _EquivalentChain:
    def __init__(self, task: SolverTask, *, with_tails: bool = False) -> None:
        self.periods, self.start = periods_of(task)
        self.kernels = [Kernel(period, with_tail=with_tails) for period in self.periods]
        self.totals = [own.totals() if own.period.timers else own.period.running[0] for own in self.kernels]
        self.possible = [np.array(period.onsets) < math.inf for period in self.periods]
        sources = np.repeat(np.arange(len(self.periods)), [len(period.targets) for period in self.periods])
        targets, codes = [target for period in self.periods for target in period.targets], np.arange(len(sources))
        self.edges = Edges.from_lists(len(self.periods), sources, targets, codes, (ONE,) * len(sources))
        self._solver, self.relative = task.methods.steady_state(task.rtol), 4 * sum(own.error for own in self.kernels)

    def split(self, rows: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The outputs of the periods, as the values of the edges and the columns."""
        pairs = [(row[: len(own.targets)], row[len(own.targets) : -1]) for row, own in zip(rows, self.periods)]
        return np.concatenate([flows for flows, _ in pairs]), np.array([columns for _, columns in pairs])

    def run(self, start: np.ndarray, least: float, *, timed: bool) -> tuple[LimitingDistribution, np.ndarray]:
        rates, weights = self.split(
            [np.maximum(own / own[-1], least * can) for own, can in zip(self.totals, self.possible)]
        )
        return self._solver.limiting_distribution(self.edges.without_loops(), rates, start, timed=timed), weights


def renewal_limit(task: SolverTask) -> SolverResult:
    chain = _EquivalentChain(task)

    def solved(least: float) -> Estimate:
        run, weights = chain.run(chain.start, least, timed=task.integrate)
        return stack([run.average(weights)[None], *([run.total(weights)[None]] if task.integrate else [])])

    found, gap = solved(_LEAST_CHANCES[0]), 0
    if any((can & (own < own[-1] * _LEAST_CHANCES[1])).any() for own, can in zip(chain.totals, chain.possible)):
        with np.errstate(invalid="ignore"):
            gap = 2 * np.nan_to_num(np.abs(solved(_LEAST_CHANCES[1]).value - found.value))
    assert found.error is not None
    found = with_error(found.value, chain.relative, found.error + gap)
    point = Estimate(found.value[:1].copy(), found[:1].error)
    for members in closed_classes(adjacency([chain.edges]), np.flatnonzero(chain.start))[1]:
        point.value[0, _oscillating([chain.periods[member] for member in members])] = np.nan
    return SolverResult("renewal equations", point, found[1:] if task.integrate else None, found[:1])


def renewal_moment(task: SolverTask) -> Estimate:
    """The integral of t times each column: the ages within each period, and what its length adds to later ones."""
    chain = _EquivalentChain(task, with_tails=True)
    first, weights = chain.run(chain.start, _LEAST_CHANCES[0], timed=True)
    rows = [
        (kernel.moments() if kernel.period.timers else own / (kernel.period.rates[0, 1] or 1)) / own[-1]
        for kernel, own in zip(chain.kernels, chain.totals)
    ]
    flows, columns = chain.split(rows)
    onward = add_up(chain.edges.size, chain.edges.targets, chain.edges.spread(first.occupancy) * flows)
    later = chain.run((onward / onward.sum()).astype(float), _LEAST_CHANCES[0], timed=True)[0].total(weights)
    relative = 10 * chain.relative + 2 * first.relative
    return (
        later.scaled(onward.sum())
        + with_error(first.occupancy @ columns, relative, later.value * onward.sum() * relative)
    )[None]


def _oscillating(periods: Sequence[Period]) -> np.ndarray:
    """The columns that have no limit in a closed class, since its fixed delays keep time for ever."""
    levels = np.vstack([period.running[:, len(period.targets) : -1] for period in periods])
    if not all(period.is_punctual for period in periods):
        return np.zeros(levels.shape[1], dtype=bool)
    impulses = np.vstack([period.firing[0][:, len(period.targets) : -1] for period in periods])
    return (levels != levels[0]).any(axis=0) | impulses.any(axis=0)
