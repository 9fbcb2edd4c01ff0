"""The Markov renewal equations in the Laplace domain, and what can be told of their solution without inverting it."""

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
from markovrel.solvers.renewal.periods import Period
from markovrel.support import progress
from markovrel.support.diagnostics import Declined

_MOST_ENTRIES, _CACHED_POINTS = 2_000_000, 4096
_MOST_JUMPS = 20_000


class FixedJumps(NamedTuple):
    """Where fixed delays alone lead from the start, values jump at known times, and moves earn at an instant."""

    times: list[Number]
    steps: np.ndarray
    impulses: np.ndarray


class RenewalEquations:
    def __init__(
        self, periods: Sequence[Period], start: np.ndarray, shortest: float, longest: float, *, with_tails: bool = False
    ) -> None:
        self.periods, self.start, self._shortest, self._longest = periods, start, shortest, longest
        self.kernels = [Kernel(period, shortest, 2 * longest, with_tail=with_tails) for period in periods]
        self.error = 20 * sum(kernel.error for kernel in self.kernels)
        self.width = periods[0].running.shape[1] - len(periods[0].targets) - 1
        self._links = np.zeros((len(periods),) * 2, dtype=bool)
        for row, period in zip(self._links, periods):
            row[period.targets] = True

    @cached_property
    def with_tails(self) -> "RenewalEquations":
        """For values that have all but died away."""
        return RenewalEquations(self.periods, self.start, self._shortest, self._longest, with_tails=True)

    def _system(self, s: np.ndarray, until: float) -> np.ndarray:
        """A row for each period and one for the start; columns for the flows, what they lack of 1, and the rewards."""
        size = len(self.periods)
        matrix = np.zeros((size + 1, size + 1 + self.width, len(s)), dtype=complex)
        for row, kernel in zip(matrix, self.kernels):
            row[[*kernel.period.targets, *range(size + 1, len(row)), size]] = kernel.transform(s, until)
        matrix[size, :size] = self.start[:, None]
        return matrix

    def solve(self, s: np.ndarray, until: float, only: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The transform of each column, and where all pivots are positive. Pivots are sums, as in state elimination.

        With ``only``, the periods that cannot lead to that column are left out, and their poles with them.
        """
        size = len(self.periods)
        step = max(1, min(_CACHED_POINTS, _MOST_ENTRIES // (size * (size + self.width))))
        if len(s) > step:
            pieces = [self.solve(s[i : i + step], until, only) for i in range(0, len(s), step)]
            return np.hstack([values for values, _ in pieces]), np.hstack([valid for _, valid in pieces])
        progress.report("renewal equations", 0)
        with np.errstate(all="ignore"):
            matrix, is_valid = self._system(s, until), np.ones(len(s), dtype=bool)
            links, is_left = np.vstack([self._links, self.start > 0]), self._leading_to(only)
            matrix[:size, size] += matrix[:size, np.flatnonzero(~is_left)].sum(axis=1)
            for k in np.flatnonzero(is_left)[::-1]:
                is_left[k] = False
                rows, onward = (
                    np.flatnonzero(links[:, k] & np.append(is_left, True)),
                    np.flatnonzero(links[k] & is_left),
                )
                pivot = matrix[k, size] + matrix[k, onward].sum(axis=0)
                pivot = np.where(np.abs(matrix[k, k]) < 0.5, 1 - matrix[k, k], pivot)
                is_valid &= pivot.real > 0
                columns = np.concatenate([onward, np.arange(size, matrix.shape[1])])
                matrix[rows[:, None], columns] += (matrix[rows, k] / pivot)[:, None] * matrix[k, columns]
                links[rows[:, None], onward] = True
        return matrix[size, size + 1 :], is_valid

    def _leading_to(self, column: int | None) -> np.ndarray:
        if column is None:
            return np.ones(len(self.periods), dtype=bool)
        earns = [period.onsets[len(period.targets) + column] < math.inf for period in self.periods]
        return reachable(sparse.csr_array(self._links.T), np.flatnonzero(earns))

    @cached_property
    def peaks(self) -> np.ndarray:
        """A bound on each column; none is known for one that counts firings."""
        rows = [
            np.where(sum(period.firing, 0 * period.running) > 0, math.inf, period.running)[:, len(period.targets) : -1]
            for period in self.periods
        ]
        return np.vstack(rows).max(axis=0)

    def support(self) -> tuple[list[Any], list[Any]]:
        """For each column, the time up to which it is 0, and the time after which it is 0 again."""
        earliest: list[Any] = [0 if share else math.inf for share in self.start]
        latest: list[Any] = [0 if share else -math.inf for share in self.start]
        for turn in itertools.count():
            before = [*earliest, *latest]
            for i, period in enumerate(self.periods):
                for target, onset in zip(period.targets, period.onsets) if earliest[i] < math.inf else ():
                    earliest[target] = min(earliest[target], earliest[i] + onset)
                    if latest[i] + period.length > latest[target]:  # after so many turns, only a cycle does this
                        latest[target] = math.inf if turn > len(latest) else latest[i] + period.length
            if before == [*earliest, *latest]:
                break
        onsets = [period.onsets[len(period.targets) : -1] for period in self.periods]
        ends = [last + period.length for last, period in zip(latest, self.periods)]
        return (
            [min(first + onset for first, onset in zip(earliest, own)) for own in zip(*onsets)],
            [max((end for end, onset in zip(ends, own) if onset < math.inf), default=0) for own in zip(*onsets)],
        )

    def jumps(self) -> FixedJumps:
        """A period may begin at an instant with some chance, or at a rate that jumps. A deadline passes both on."""
        starts: dict[tuple[Number, int], np.ndarray] = {}
        starts |= {(0, i): np.array([share, 0.0]) for i, share in enumerate(self.start) if share}
        pending = sorted(starts)
        found: dict[Number, np.ndarray] = defaultdict(lambda: np.zeros((2, self.width)))
        counts_firings = any(own.at_deadline[len(own.targets) : -1].any() for own in self.periods)

        def arrive(time: Number, period: Period, chances: np.ndarray, steps: np.ndarray) -> None:
            if time <= 2 * self._longest:
                found[time] += np.array([steps, chances])[:, len(period.targets) : -1]
                for target, chance, step in zip(period.targets, chances, steps * counts_firings):
                    if chance > 1e-300 or (abs(step) > 1e-300 and self.periods[target].has_deadline):
                        if (time, target) not in starts:
                            heapq.heappush(pending, (time, target))
                        starts[time, target] = starts.get((time, target), 0) + np.array([chance, step])

        while pending:
            time, i = key = heapq.heappop(pending)
            period, (chance, step) = self.periods[i], starts.pop(key)
            for age, change in period.steps if chance else ():
                arrive(time + age, period, 0 * change, chance * change)
            if period.has_deadline:
                arrive(time + Fraction(period.length), period, chance * period.at_deadline, step * period.at_deadline)
            if len(found) > _MOST_JUMPS:
                raise Declined(f"the model's fixed delays keep exact time for more than {_MOST_JUMPS:,} rounds")
        times = sorted(time for time in found if time)
        table = np.array([found[time] for time in times]).reshape(len(times), 2, self.width)
        return FixedJumps(times, table[:, 0], table[:, 1])

    def lasting_frequency(self, time: float, slowest: float) -> float:
        """The highest angular frequency, above ``slowest``, of an oscillation that may not have died out by then.

        Such a pole needs a cycle of periods that loses nothing at that frequency, and is long enough to turn the phase.
        Its first few harmonics are enough: a series that has those shows by itself whether it needs more.
        """
        size, lengths = len(self.periods), [timer.typical for period in self.periods for timer in period.timers]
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
