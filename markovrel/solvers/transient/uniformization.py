"""The transient distribution of a sparse chain, and its integral over time.

Method: uniformization (Jensen, 1953), a Poisson mixture of the steps of a discrete chain. It takes about
rate × time sparse products, shared among threads.

Accuracy: nothing is subtracted, and the sum stops only when its tail is small beside each answer. The
relative error is about three roundings for each step.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from markovrel.model.chains.chain import Edges, add_up
from markovrel.model.questions.answer import Method
from markovrel.model.questions.estimate import EPS, Estimate, Wide, stack, with_error
from markovrel.solvers.task import SolverResult, peaks
from markovrel.support import progress
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import flag

if TYPE_CHECKING:
    from markovrel.solvers.transient.products import CompiledProducts

_SCALE = 2.0**100  # on every vector, so that what counts as 0 lies far below the least answer
_FLOOR = max(Wide(1e-305) / _SCALE, np.finfo(Wide).tiny)
_WORK_BETWEEN_REPORTS = 2e8


def steps_for(jumps: float, deviations: float = 7) -> int:
    return math.ceil(jumps + deviations * math.sqrt(jumps) + 2 * deviations)


def _poisson(mean: float) -> tuple[int, np.ndarray, np.ndarray]:
    """The first count that matters at all, the weights from there on, and the sum of those after each."""
    mode, width = int(mean), int(40 * math.sqrt(mean)) + 400
    first = max(0, mode - width)
    with np.errstate(under="ignore"):
        rising = np.cumprod(Wide(mean) / np.arange(mode + 1, mode + width, dtype=Wide))
        falling = np.cumprod(np.arange(mode, first, -1, dtype=Wide) / Wide(mean))
        weights = np.concatenate([falling[::-1], [1], rising])
        weights /= weights.sum()
    return first, weights, np.concatenate([np.cumsum(weights[:0:-1])[::-1], [0]])


def _mixture(mean: float, count: int) -> tuple[np.ndarray, np.ndarray, Wide, Wide]:
    """For the first ``count`` steps: their weights in the value and in the integral, and what each leaves out."""
    first, weights, tails = _poisson(mean)
    kept = max(0, min(count - first, len(weights)))
    point, integral = np.zeros(count, dtype=Wide), np.zeros(count, dtype=Wide)
    point[first : first + kept], integral[first : first + kept], integral[:first] = weights[:kept], tails[:kept], 1
    return point, integral, weights[kept:].sum(), tails[kept:].sum()


class _PlainProducts:
    """For a small chain, whose steps take less time than it does to load the compiled ones."""

    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        self._edges, self._sources = edges, edges.sources
        self.exits = add_up(edges.size, self._sources, values[edges.codes].astype(Wide)).astype(float)

    def take(self, step: tuple[np.ndarray, np.ndarray], state: list[np.ndarray], *readers: np.ndarray) -> np.ndarray:
        """A step for each row of ``mix``; ``step`` holds the chances of moving and of staying."""
        (table, stay), (vectors, counters), (weights, mix, sums) = step, state, readers
        chances, seen, now = table[self._edges.codes], np.zeros((len(mix), len(weights))), vectors[counters[0] % 2]
        for row, shares in zip(seen, mix):
            row[:] = weights @ now
            sums += shares[:, None] * now
            now = np.bincount(self._edges.targets, chances * now[self._sources], len(now)) + stay * now
        counters[0] += len(mix)
        vectors[counters[0] % 2] = now
        return seen


class Uniformization:
    def __init__(self, edges: Edges, values: np.ndarray, *, compiled: bool = True) -> None:
        self._products: _PlainProducts | CompiledProducts
        if compiled:
            from markovrel.solvers.transient import products

            self._products = products.CompiledProducts(edges, values)
        else:
            self._products = _PlainProducts(edges, values)
        # The margin keeps the chance of staying put from being a difference of nearly equal numbers.
        self.rate = 1.01 * float(self._products.exits.max()) or 1e-300
        self.size = edges.size
        self._step = values / self.rate, 1 - self._products.exits / self.rate
        self._roundings = 3 if compiled else 3 + math.sqrt(np.bincount(edges.targets).max(initial=0))
        self._last: tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray] | None = None
        self._steps_between_reports = max(1, min(100_000, int(_WORK_BETWEEN_REPORTS / (len(edges) + edges.size))))

    def rounding(self, steps: int) -> float:
        return EPS * (self._roundings * steps + 10 * math.sqrt(self.size) + 100)

    def _run(
        self, state: list[np.ndarray], weights: np.ndarray, mix: np.ndarray, sums: np.ndarray, goal: float
    ) -> np.ndarray:
        """Take ``len(mix)`` steps. Return each step's observations, and add it to ``sums`` as ``mix`` says."""
        seen = np.zeros((len(mix), len(weights)))
        for first in range(0, len(mix), self._steps_between_reports):
            progress.report("uniformization", int(state[1][0]), goal)
            rows = slice(first, first + self._steps_between_reports)
            seen[rows] = self._products.take(self._step, state, weights, mix[rows], sums)
        return seen.astype(Wide) / _SCALE

    def steps(self, state: list[np.ndarray], weights: np.ndarray, count: int, goal: float = 0) -> np.ndarray:
        """Take some steps, and return what each row of ``weights`` reads before each."""
        return self._run(state, weights, np.zeros((count, 0)), np.zeros((0, self.size)), goal or count)

    def begin(self, start: np.ndarray) -> list[np.ndarray]:
        vectors = np.zeros((2, self.size))
        vectors[0] = start * _SCALE
        return [vectors, np.array([0, np.flatnonzero(vectors[0]).max(initial=0) + 1])]

    def solve(
        self, start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool, rtol: float
    ) -> SolverResult:
        """Without weights, the whole distribution."""
        if self.rate * times.max() > 2e8:
            raise NoAnswer(
                f"uniformization would take {self.rate * times.max():.1e} steps here",
                hint=f"leave out {flag('--method')}",
            )
        if weights is not None:
            return self.transient(start, times, weights, integrate, rtol)
        rows = [self.advance(start, time, 40) for time in times]
        return SolverResult(Method.UNIFORMIZATION, stack([row[0] for row in rows]), stack([row[1] for row in rows]))

    def transient(
        self, start: np.ndarray, times: np.ndarray, weights: np.ndarray, integrate: bool, rtol: float
    ) -> SolverResult:
        """All times and columns from one pass, which ends when what is left out is small beside each answer."""
        jumps, peak = self.rate * times.max(), peaks(weights)
        state, seen = self.begin(start), np.zeros((0, weights.shape[1]), dtype=Wide)
        last, self._last = self._last, None
        if last and np.array_equal(last[0], start) and np.array_equal(last[1], weights):
            state, seen = last[2:]  # a search for a time goes on from the steps that it has taken
        by_column = np.ascontiguousarray(weights.T)
        for deviations in (6.5, 8, 10, 12, 15, 19, 24, 30, 39, 60, 100, 200):
            count = steps_for(jumps, deviations)
            more = self.steps(state, by_column, max(0, count - len(seen)), count)
            seen = np.vstack([seen, more])
            parts = [[], [], [], []]  # type: list[list[np.ndarray]]
            for time in times:
                own = min(count, steps_for(self.rate * time, 200))
                point, integral, point_rest, integral_rest = _mixture(self.rate * time, own)
                found = (
                    point @ seen[:own],
                    integral @ seen[:own] / self.rate,
                    point_rest * peak,
                    integral_rest * peak / self.rate,
                )
                for part, row in zip(parts, found):
                    part.append(row)
            points, integrals, point_rests, integral_rests = map(np.array, parts)
            floor = _FLOOR * self.size * count * peak
            is_enough = (point_rests <= rtol / 10 * points + floor).all()
            if is_enough and (
                not integrate or (integral_rests <= rtol / 10 * integrals + floor * times[:, None]).all()
            ):
                break
        self._last, relative = (start, weights, state, seen), self.rounding(count)
        integral_found = with_error(integrals, relative, integral_rests + floor * times[:, None])
        return SolverResult(Method.UNIFORMIZATION, with_error(points, relative, point_rests + floor), integral_found)

    def advance(self, start: np.ndarray, time: float, deviations: float) -> tuple[Estimate, Estimate]:
        """The whole distribution after ``time``, and its integral."""
        count = steps_for(self.rate * time, deviations)
        point, integral, point_rest, integral_rest = _mixture(self.rate * time, count)
        mix, sums = np.column_stack([point, integral / self.rate]).astype(float), np.zeros((2, self.size))
        self._run(self.begin(start), np.zeros((0, self.size)), mix, sums, count)
        at_end, over_time = sums.astype(Wide) / _SCALE
        relative, floor = self.rounding(count), _FLOOR * self.size * count
        return with_error(at_end, relative, point_rest + floor), with_error(
            over_time, relative, integral_rest / self.rate + floor * time
        )
