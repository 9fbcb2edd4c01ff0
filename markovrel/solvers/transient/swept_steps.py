"""Implicit Euler steps on a chain that is too tangled to factor.

Method: rounds of ``sweeps``, from a guess that extrapolates the earlier steps.

Accuracy: nothing is subtracted. That the iterates look settled says nothing until it is known how fast the
iteration forgets. So a copy is disturbed at random, and must come back in every state. The rounds that this takes,
times the last change, give the error. What does not come back is a slow mode, and shows where to split the blocks.
"""

import math
from typing import Any

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.questions.estimate import EPS
from markovrel.solvers.transient.sweeps import MATTERS, Level
from markovrel.support import progress
from markovrel.support.compiled import kernel
from markovrel.support.diagnostics import NoAnswer

SECONDS_PER_EDGE = 1e-9
_ROUNDING = 8 * EPS  # the change that rounding alone makes in a round
_FORGOTTEN = 1e-8  # far less than the part of a random disturbance that falls on any one mode
_PATIENCE = 24  # rounds, before blocks are split
_MOST_SPLITS = 6
_HISTORY = 7
_EARLY = 16  # so many steps come long before any that is read, so the correction does not amplify their errors


class Sweeps(Level):
    """The whole chain, with the blocks that have been found so far and a count of the work."""

    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        super().__init__(edges, values)
        self._splits = 0
        self.allow(math.inf, 1e-8)

    def allow(self, seconds: float, rtol: float) -> None:
        """Set the forecast of work that the next answer may take, and the accuracy that it needs."""
        self._work_left = seconds / SECONDS_PER_EDGE
        self.tolerance = rtol / 20_000  # for one step: there are hundreds, and the correction amplifies some

    def split(self, remainder: np.ndarray) -> bool:
        """Make finer blocks: first from the sizes of the rates, and then from what is left of a disturbance."""
        self._splits += 1
        before, parts = self.count, min(8, self.edges.size // (2 * self.count))
        if self._splits == 1:
            self.use(self.basins())
        if self.count == before and self._splits <= _MOST_SPLITS and parts > 1 and np.ptp(remainder) > 0:
            levels = ((remainder - remainder.min()) / np.ptp(remainder) * (parts - 0.01)).astype(np.int32)
            self.use(self.blocks * parts + levels)
        return self.count > before

    def change(self, vector: np.ndarray, given: np.ndarray, supplies: np.ndarray, shift: float) -> float:
        """The greatest relative change in one round."""
        before = vector.copy()
        self._work_left -= self.improve(vector, given, supplies, shift)
        if self._work_left < 0:
            raise NoAnswer(
                f"this chain of {len(vector):,} states is large and stiff, and sweeps converge too slowly on it",
                hint="try a shorter time",
            )
        return _distance(vector, before, 1.0, self.is_passing)


class SweptSteps:
    drift = 8 * EPS

    def __init__(self, sweeps: Sweeps, shift: float) -> None:
        self._sweeps, self._shift = sweeps, shift
        self._random = np.random.default_rng(0)
        self._differences: list[np.ndarray] = []  # the last vector that was solved for, and its backward differences
        self._solved: tuple[np.ndarray, float, np.ndarray, float] | None = None
        self._last: Any = None
        self._tested, self._memory, self._count, self._next_test = np.zeros(0), _PATIENCE, 0, 0

    def step(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        sweeps = self._sweeps
        if vector is not self._last:  # a new start
            self._differences, self._count, self._next_test = [vector], 0, 0
        self._count += 1
        mass = float(sweeps.masses(vector)[:-1].sum())
        found = self._repeated(vector, mass) if mass > 0 else (np.zeros_like(vector), 0.0)
        if found is None:
            found = self._solve(vector)
            self._solved = vector, mass, *found
        else:
            self._differences = []
        self._last = sweeps.absorb(found[0], vector, self._shift)
        return self._last, found[1]

    def _repeated(self, vector: np.ndarray, mass: float) -> tuple[np.ndarray, float] | None:
        """A step has no negative entry. So if its input is a multiple of an earlier one, its output is as nearly so."""
        if self._solved is None:
            return None
        given, old_mass, result, error = self._solved
        gap = _distance(vector, given, mass / old_mass, self._sweeps.is_passing)
        is_close = max(gap, error / 2) <= self._sweeps.tolerance / 2 or gap <= error <= 1e-13
        return (result * (mass / old_mass), error + gap) if is_close else None

    def _guess(self, given: np.ndarray) -> np.ndarray:
        """Extrapolate the earlier steps, by as many differences as keep falling."""
        self._differences = self._differences or [given]
        guess, size = given.copy(), 1.0
        for lower, higher in zip(self._differences[1:], self._differences[2:]):
            size, before = _relative_size(higher, given), size
            if size >= min(before, _relative_size(lower, given) if before == 1 else 1):
                break
            guess += lower
        return np.maximum(guess, given / 4, out=guess)

    def _solve(self, given: np.ndarray) -> tuple[np.ndarray, float]:
        vector = self._guess(given)
        change, is_settled = self._settle(vector, given)
        if not is_settled or (self._count >= self._next_test and self._has_moved(vector)):
            self._test(vector, given)
            change = self._settle(vector, given)[0]
        differences = [self._sweeps.absorb(vector, given, self._shift)]
        for older in self._differences[: _HISTORY - 1]:
            differences.append(differences[-1] - older)
        self._differences = differences
        return vector, self._gain * (change + EPS)

    @property
    def _gain(self) -> float:
        """The error for each unit of the last change."""
        return 1 + self._memory / 4

    def _has_moved(self, vector: np.ndarray) -> bool:
        """How well the rescaling works depends on the shape of the distribution."""
        if len(self._tested) != len(vector):
            return True
        factor = vector.sum(where=self._sweeps.is_passing) / self._tested.sum(where=self._sweeps.is_passing)
        return bool(_distance(vector, self._tested, factor, self._sweeps.is_passing) > 0.5)

    def _settle(self, vector: np.ndarray, given: np.ndarray) -> tuple[float, bool]:
        supplies, change = self._sweeps.masses(given), math.inf
        tolerance = self._sweeps.tolerance * (50 if self._count <= _EARLY else 1)
        for _ in range(3 * self._memory):
            change, before = self._sweeps.change(vector, given, supplies, self._shift), change
            if change <= max(tolerance / self._gain, _ROUNDING) or before <= change <= 20 * _ROUNDING:
                return change, True
        return change, False

    def _test(self, vector: np.ndarray, given: np.ndarray) -> None:
        """Count the rounds in which a disturbance is forgotten, and split the blocks while those are many."""
        sweeps, patience = self._sweeps, max(_PATIENCE, 2 * self._memory if len(self._tested) else 0)
        while True:
            supplies, change, rounds = sweeps.masses(given), math.inf, 0
            other = vector * self._random.uniform(0.5, 1.5, len(vector))
            while _distance(other, vector, 1.0, sweeps.is_passing) > _FORGOTTEN:
                progress.report("implicit steps", self._count)
                if rounds == patience and sweeps.split(self._remainder(other, vector)):
                    break
                if change > 20 * _ROUNDING:
                    change = sweeps.change(vector, given, supplies, self._shift)
                sweeps.change(other, given, supplies, self._shift)
                rounds += 1
            else:
                self._tested, self._memory, self._next_test = vector.copy(), max(rounds, 4), 3 * self._count
                return

    def _remainder(self, other: np.ndarray, vector: np.ndarray) -> np.ndarray:
        matters = self._sweeps.is_passing & (np.minimum(other, vector) > MATTERS)
        return np.log(np.divide(other, vector, out=np.ones(len(vector)), where=matters))


@kernel()
def _distance(vector: np.ndarray, other: np.ndarray, factor: float, counts: np.ndarray) -> float:
    """The greatest relative difference between a vector and a multiple of another."""
    most = 0.0
    for state in range(len(vector)):
        own, theirs = vector[state], factor * other[state]
        larger = max(own, theirs)
        if abs(own - theirs) > most * larger and larger > MATTERS and counts[state]:
            most = abs(own - theirs) / larger
    return most


@kernel()
def _relative_size(change: np.ndarray, vector: np.ndarray) -> float:
    most = 0.0
    for state in range(len(vector)):
        if abs(change[state]) > most * vector[state] and vector[state] > MATTERS:
            most = abs(change[state]) / vector[state]
    return most
