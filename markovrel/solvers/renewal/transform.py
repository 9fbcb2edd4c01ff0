"""Solves the Markov renewal equations in the Laplace domain.

Method: with the global kernel K and the local kernel E, the transform is V(s) = (I − K(s))⁻¹ E(s). The regeneration
states are eliminated one by one, for many s at once. Where K is near 1, a pivot is formed as a sum, as in GTH
elimination. The module also finds what the inversion must know beforehand: the support, the jumps and the lasting
oscillations of the solution.

Accuracy: ``error`` is the sum of the kernels' relative errors, times an empirical margin of 20.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from markovrel.expressions.expr import Number
from markovrel.model.chains.connectivity import reachable
from markovrel.solvers.renewal.kernel import Kernel
from markovrel.solvers.renewal.periods import SubordinatedChain
from markovrel.support import progress
from markovrel.support.diagnostics import Declined

_MOST_ENTRIES = 2_000_000  # complex matrix entries that are held at once, which is 32 MB
_CACHED_POINTS = 4096  # the most values of s in one batch; empirical
_MOST_JUMPS = 20_000  # the limit on the jumps of the solution that are listed; empirical


class FixedJumps(NamedTuple):
    """The discontinuities that deterministic delays cause: at each time, each column's step and its impulse."""

    times: list[Number]
    steps: np.ndarray
    impulses: np.ndarray


class RenewalEquations:
    """The Markov renewal equations of some subordinated chains, for times from ``shortest`` to ``longest``."""

    def __init__(
        self,
        periods: Sequence[SubordinatedChain],
        start: np.ndarray,
        shortest: float,
        longest: float,
        *,
        with_tails: bool = False,
    ) -> None:
        self.periods = periods
        self.start = start
        self._shortest = shortest
        self._longest = longest
        self.kernels = [Kernel(period, shortest, 2 * longest, with_tail=with_tails) for period in periods]
        self.error = 20 * sum(kernel.error for kernel in self.kernels)
        self.width = periods[0].running.shape[1] - len(periods[0].targets) - 1
        self._links = np.zeros((len(periods),) * 2, dtype=bool)
        for row, period in zip(self._links, periods):
            row[period.targets] = True

    @cached_property
    def with_tails(self) -> "RenewalEquations":
        """The same equations with kernels that are accurate in their tails, for values that have nearly died away."""
        return RenewalEquations(self.periods, self.start, self._shortest, self._longest, with_tails=True)

    def _system(self, s: np.ndarray, until: float) -> np.ndarray:
        """Return the augmented matrix [K

        1 − ΣK

        E] for each s, with the initial distribution as its last row.
        """
        size = len(self.periods)
        matrix = np.zeros((size + 1, size + 1 + self.width, len(s)), dtype=complex)
        for row, kernel in zip(matrix, self.kernels):
            row[[*kernel.period.targets, *range(size + 1, len(row)), size]] = kernel.transform(s, until)
        matrix[size, :size] = self.start[:, None]
        return matrix

    def solve(self, s: np.ndarray, until: float, only: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the transform of each column at each s, and for which s all pivots are positive.

        With ``only``, the regeneration states that cannot lead to that column are left out, and their poles with them.
        """
        size = len(self.periods)
        step = max(1, min(_CACHED_POINTS, _MOST_ENTRIES // (size * (size + self.width))))
        if len(s) > step:
            pieces = [self.solve(s[i : i + step], until, only) for i in range(0, len(s), step)]
            return np.hstack([values for values, _ in pieces]), np.hstack([valid for _, valid in pieces])
        progress.report("renewal equations", 0)
        with np.errstate(all="ignore"):
            matrix = self._system(s, until)
            is_valid = np.ones(len(s), dtype=bool)
            links = np.vstack([self._links, self.start > 0])
            is_left = self._leading_to(only)
            matrix[:size, size] += matrix[:size, np.flatnonzero(~is_left)].sum(axis=1)
            for k in np.flatnonzero(is_left)[::-1]:
                is_left[k] = False
                rows = np.flatnonzero(links[:, k] & np.append(is_left, True))
                onward = np.flatnonzero(links[k] & is_left)
                pivot = matrix[k, size] + matrix[k, onward].sum(axis=0)
                pivot = np.where(np.abs(matrix[k, k]) < 0.5, 1 - matrix[k, k], pivot)
                is_valid &= pivot.real > 0
                columns = np.concatenate([onward, np.arange(size, matrix.shape[1])])
                matrix[rows[:, None], columns] += (matrix[rows, k] / pivot)[:, None] * matrix[k, columns]
                links[rows[:, None], onward] = True
        return matrix[size, size + 1 :], is_valid

    def _leading_to(self, column: int | None) -> np.ndarray:
        """Mark the regeneration states from which the column can still earn a reward."""
        if column is None:
            return np.ones(len(self.periods), dtype=bool)
        earns = [period.onsets[len(period.targets) + column] < math.inf for period in self.periods]
        return reachable(sparse.csr_array(self._links.T), np.flatnonzero(earns))

    @cached_property
    def peaks(self) -> np.ndarray:
        """An upper bound on each column; infinite for one that counts firings."""
        rows = [
            np.where(sum(period.firing, 0 * period.running) > 0, math.inf, period.running)[:, period.reward_outputs]
            for period in self.periods
        ]
        return np.vstack(rows).max(axis=0)

    def support(self) -> tuple[list[Any], list[Any]]:
        """Return, for each column, the time up to which it is 0, and the time after which it is 0 again."""
        earliest: list[Any] = [0 if share else math.inf for share in self.start]
        latest: list[Any] = [0 if share else -math.inf for share in self.start]
        for turn in itertools.count():
            before = [*earliest, *latest]
            for i, period in enumerate(self.periods):
                if not earliest[i] < math.inf:
                    continue
                for target, onset in zip(period.targets, period.onsets):
                    earliest[target] = min(earliest[target], earliest[i] + onset)
                    if latest[i] + period.length > latest[target]:  # after so many turns, only a cycle does this
                        latest[target] = math.inf if turn > len(latest) else latest[i] + period.length
            if before == [*earliest, *latest]:
                break
        onsets = [period.onsets[period.reward_outputs] for period in self.periods]
        ends = [last + period.length for last, period in zip(latest, self.periods)]
        return (
            [min(first + onset for first, onset in zip(earliest, column_onsets)) for column_onsets in zip(*onsets)],
            [
                max((end for end, onset in zip(ends, column_onsets) if onset < math.inf), default=0)
                for column_onsets in zip(*onsets)
            ],
        )

    def jumps(self) -> FixedJumps:
        """List the discontinuities of the solution in order of time.

        A regeneration may have a positive probability at one instant, or a density that steps there. A deterministic
        delay passes both on to a later instant.
        """
        starts: dict[tuple[Number, int], np.ndarray] = {}
        starts |= {(0, i): np.array([share, 0.0]) for i, share in enumerate(self.start) if share}
        pending = sorted(starts)
        jumps_by_time: dict[Number, np.ndarray] = defaultdict(lambda: np.zeros((2, self.width)))
        counts_firings = any(chain.at_deadline[chain.reward_outputs].any() for chain in self.periods)

        def arrive(time: Number, period: SubordinatedChain, chances: np.ndarray, steps: np.ndarray) -> None:
            if time <= 2 * self._longest:
                jumps_by_time[time] += np.array([steps, chances])[:, period.reward_outputs]
                for target, chance, step in zip(period.targets, chances, steps * counts_firings):
                    if chance > 1e-300 or (abs(step) > 1e-300 and self.periods[target].has_deadline):
                        if (time, target) not in starts:
                            heapq.heappush(pending, (time, target))
                        starts[time, target] = starts.get((time, target), 0) + np.array([chance, step])

        while pending:
            time, i = key = heapq.heappop(pending)
            period = self.periods[i]
            chance, step = starts.pop(key)
            if chance:
                for age, change in period.steps:
                    arrive(time + age, period, 0 * change, chance * change)
            if period.has_deadline:
                arrive(time + Fraction(period.length), period, chance * period.at_deadline, step * period.at_deadline)
            if len(jumps_by_time) > _MOST_JUMPS:
                raise Declined(f"the model's fixed delays keep exact time for more than {_MOST_JUMPS:,} rounds")
        times = sorted(time for time in jumps_by_time if time)
        table = np.array([jumps_by_time[time] for time in times]).reshape(len(times), 2, self.width)
        return FixedJumps(times, table[:, 0], table[:, 1])

    def lasting_frequency(self, time: float, slowest: float) -> float:
        """The highest angular frequency, above ``slowest``, of an oscillation that may not have died out by then.

        Such a pole needs a cycle of periods that loses nothing at that frequency, and is long enough to turn the phase.
        Its first few harmonics are enough: a series that has those shows by itself whether it needs more.
        """
        size = len(self.periods)
        lengths = [timer.typical for period in self.periods for timer in period.timers]
        fastest = 16 * math.pi / min(lengths, default=math.inf)
        if fastest <= slowest:
            return 0.0
        grid = np.geomspace(slowest, fastest, 2 + int(4 * math.log(fastest / slowest)))

        def gains(s: np.ndarray) -> np.ndarray:
            flows = np.abs(self._system(s, time / 8)[:size, :size]).transpose(2, 0, 1)
            return np.log(np.abs(np.linalg.eigvals(flows)).max(axis=1) + 1e-300)

        now, damped = (gains(1j * grid - 25 / time + share * grid) for share in (0, 0.01))
        is_low_harmonic = (damped > -0.5) & (100 * size * (now - damped) >= 1)
        return 1.3 * float(grid[(now > -1e-13) & is_low_harmonic].max(initial=0))
