"""The long run and the mean times of a Markov regenerative process.

Method: each subordinated chain becomes one state of an equivalent Markov chain. Its rates are the transition
probabilities of the embedded chain, divided by the mean length of the regeneration period. That chain has the same
long-run rewards and mean times, and is solved by elimination.

Accuracy: four times the sum of the relative errors of the kernels, plus that of the elimination.
"""

import math
from collections.abc import Sequence

import numpy as np

from markovrel.expressions.expr import ONE
from markovrel.model.chains.chain import Edges, add_up
from markovrel.model.chains.connectivity import adjacency, closed_classes
from markovrel.model.questions.estimate import Estimate, stack, with_error
from markovrel.solvers.renewal.kernel import Kernel
from markovrel.solvers.renewal.periods import SubordinatedChain, subordinated_chains
from markovrel.solvers.steady_state.limiting_distribution import LimitingDistribution
from markovrel.solvers.task import SolverResult, SolverTask

# Two stand-ins for a rate that underflows; the gap between their results counts as error.
_LEAST_CHANCES = (1e-300, 1e-295)


class _EquivalentChain:
    """The Markov chain with one state for each regeneration state, and the same mean rewards and times."""

    def __init__(self, task: SolverTask, *, with_tails: bool = False) -> None:
        self.periods, self.start = subordinated_chains(task)
        self.kernels = [Kernel(period, with_tail=with_tails) for period in self.periods]
        self.totals = [kernel.totals() if kernel.period.timers else kernel.period.running[0] for kernel in self.kernels]
        self.possible = [np.array(period.onsets) < math.inf for period in self.periods]
        sources = np.repeat(np.arange(len(self.periods)), [len(period.targets) for period in self.periods])
        targets = [target for period in self.periods for target in period.targets]
        codes = np.arange(len(sources))
        self.edges = Edges.from_lists(len(self.periods), sources, targets, codes, (ONE,) * len(sources))
        self._solver = task.methods.steady_state(task.rtol)
        self.relative = 4 * sum(kernel.error for kernel in self.kernels)

    def split(self, rows: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Split one row of outputs for each subordinated chain into the edges' values and the reward columns."""
        flows = [row[: len(period.targets)] for row, period in zip(rows, self.periods)]
        rewards = [row[period.reward_outputs] for row, period in zip(rows, self.periods)]
        return np.concatenate(flows), np.array(rewards)

    def run(self, start: np.ndarray, least: float, *, timed: bool) -> tuple[LimitingDistribution, np.ndarray]:
        """Solve the chain, with each possible rate raised to ``least``. Return the solution and the reward rates."""
        rates, weights = self.split(
            [
                np.maximum(totals / totals[-1], least * is_possible)
                for totals, is_possible in zip(self.totals, self.possible)
            ]
        )
        return self._solver.limiting_distribution(self.edges.without_loops(), rates, start, timed=timed), weights


def renewal_limit(task: SolverTask) -> SolverResult:
    """Return the limit, the long-run mean and the total of each column. A limit that does not exist is NaN."""
    chain = _EquivalentChain(task)

    def solved(least: float) -> Estimate:
        run, weights = chain.run(chain.start, least, timed=task.integrate)
        rows = [run.average(weights)[None]]
        if task.integrate:
            rows.append(run.total(weights)[None])
        return stack(rows)

    estimates = solved(_LEAST_CHANCES[0])
    gap = 0
    if any(
        (is_possible & (totals < totals[-1] * _LEAST_CHANCES[1])).any()
        for totals, is_possible in zip(chain.totals, chain.possible)
    ):
        with np.errstate(invalid="ignore"):
            gap = 2 * np.nan_to_num(np.abs(solved(_LEAST_CHANCES[1]).value - estimates.value))
    assert estimates.error is not None
    estimates = with_error(estimates.value, chain.relative, estimates.error + gap)
    point = Estimate(estimates.value[:1].copy(), estimates[:1].error)
    for members in closed_classes(adjacency([chain.edges]), np.flatnonzero(chain.start))[1]:
        point.value[0, _oscillating([chain.periods[member] for member in members])] = np.nan
    return SolverResult("renewal equations", point, estimates[1:] if task.integrate else None, estimates[:1])


def renewal_moment(task: SolverTask) -> Estimate:
    """Return the integral of t times each column.

    The time t is the age within the current regeneration period, plus the lengths of all earlier periods. Each gives
    one term.
    """
    chain = _EquivalentChain(task, with_tails=True)
    first, weights = chain.run(chain.start, _LEAST_CHANCES[0], timed=True)
    rows = [
        (kernel.moments() if kernel.period.timers else totals / (kernel.period.rates[0, 1] or 1)) / totals[-1]
        for kernel, totals in zip(chain.kernels, chain.totals)
    ]
    flows, columns = chain.split(rows)
    onward = add_up(chain.edges.size, chain.edges.targets, chain.edges.spread(first.occupancy) * flows)
    later = chain.run((onward / onward.sum()).astype(float), _LEAST_CHANCES[0], timed=True)[0].total(weights)
    relative = 10 * chain.relative + 2 * first.relative
    return (
        later.scaled(onward.sum())
        + with_error(first.occupancy @ columns, relative, later.value * onward.sum() * relative)
    )[None]


def _oscillating(periods: Sequence[SubordinatedChain]) -> np.ndarray:
    """Mark the columns that have no limit in a closed class, because all its periods have fixed lengths."""
    levels = np.vstack([period.running[:, period.reward_outputs] for period in periods])
    if not all(period.has_fixed_length for period in periods):
        return np.zeros(levels.shape[1], dtype=bool)
    impulses = np.vstack([period.firing[0][:, period.reward_outputs] for period in periods])
    return (levels != levels[0]).any(axis=0) | impulses.any(axis=0)
