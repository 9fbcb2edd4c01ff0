"""Implicit Euler steps on a chain that is too tangled to factor.

Method: Gauss-Seidel sweeps, forwards and backwards. After each pair, blocks of states are rescaled so that what
enters each balances what leaves it (Takahashi's aggregation). At first all passing states are one block.

Accuracy: nothing is subtracted. That the iterates look settled says nothing until it is known how fast the
iteration forgets. So a copy is disturbed at random, and must come back in every state. The sweeps that this takes,
times the last change, give the error. What does not come back is a slow mode, and shows where to split the blocks.
"""

import math
from typing import Any

import numpy as np

from markovrel.model.chain import Edges
from markovrel.solvers.estimate import EPS
from markovrel.solvers.inflow import add_compensated, exit_rates, gather, inflow_of
from markovrel.solvers.steady_state.aggregation import basins
from markovrel.support import progress
from markovrel.support.compiled import kernel
from markovrel.support.diagnostics import NoAnswer

_MATTERS = 1e-270
_ROUNDING = 8 * EPS  # the change that rounding alone makes in a pair of sweeps
_FORGOTTEN = 1e-8  # far less than the part of a random disturbance that falls on any one mode
_PATIENCE = 24  # pairs of sweeps, before blocks are split
_MOST_BLOCKS = 1100
_MOST_SPLITS = 6
_HISTORY = 7


class Sweeps:
    """A chain as the sweeps read it, with the blocks that have been found so far."""

    def __init__(self, edges: Edges, values: np.ndarray) -> None:
        self._edges, self._values, self._exits = edges, values, exit_rates(edges, values)
        inflow = inflow_of(edges, len(values))
        self._matrix = inflow.starts, inflow.sources, inflow.codes, values, self._exits
        self.is_passing, self._ends = self._exits > 0, np.flatnonzero(self._exits == 0)
        self._splits = 0
        self._use(np.zeros(edges.size, dtype=np.int32))
        self.allow(math.inf, 1e-8)

    def allow(self, sweeps: float, rtol: float) -> None:
        """Set the work that the next answer may take, and the accuracy that it needs."""
        self._taken, self._most_sweeps = 0, sweeps
        self.tolerance = rtol / 20_000  # for one step: there are hundreds, and the correction amplifies some

    def _use(self, labels: np.ndarray) -> None:
        """The absorbing states form a last block, which is never rescaled."""
        edges, is_used = self._edges, np.bincount(labels[self.is_passing], minlength=labels.max() + 1) > 0
        self.count = int(is_used.sum())
        self._blocks = np.where(self.is_passing, (np.cumsum(is_used) - 1)[labels], self.count).astype(np.int32)
        self._crossing = edges.starts[:1], edges.targets[:0], edges.codes[:0]
        if self.count > 1 or len(self._ends):
            crossing = edges.where(edges.spread(self._blocks) != self._blocks[edges.targets])
            self._crossing = crossing.starts, self._blocks[crossing.targets], crossing.codes

    def split(self, remainder: np.ndarray) -> bool:
        """Make finer blocks: first from the sizes of the rates, and then from what is left of a disturbance."""
        self._splits += 1
        before, parts = self.count, min(8, _MOST_BLOCKS // max(self.count, 1))
        if self._splits == 1:
            self._use(self._basins())
        if self.count == before and self._splits <= _MOST_SPLITS and parts > 1 and np.ptp(remainder) > 0:
            levels = ((remainder - remainder.min()) / np.ptp(remainder) * (parts - 0.01)).astype(np.int32)
            self._use(self._blocks * parts + levels)
        return self.count > before

    def _basins(self) -> np.ndarray:
        edges = self._edges.where(self.is_passing[self._edges.targets])
        rates, fastest = self._values[edges.codes], np.zeros(edges.size)
        np.maximum.at(fastest, edges.sources, rates)
        labels = np.zeros(edges.size, dtype=np.int32)
        for share in (0.3, 0.03, 0.003):
            fast = edges.where(rates >= share * edges.spread(fastest)).sparse(np.ones(len(self._values), dtype=bool))
            labels[self.is_passing] = basins(fast[self.is_passing][:, self.is_passing], _MOST_BLOCKS)
            if labels.any():
                break
        return labels

    def supplies(self, given: np.ndarray) -> np.ndarray:
        return _block_sums(self._blocks, self.count, given)

    def improve(self, vector: np.ndarray, given: np.ndarray, supplies: np.ndarray, shift: float) -> float:
        """One pair of sweeps and a rescaling, in place. Return the greatest relative change."""
        self._taken += 2 + self.count**3 // (20 * len(self._edges) + 1000)
        if self._taken > self._most_sweeps:
            raise NoAnswer(
                f"this chain of {len(vector):,} states is large and stiff, and sweeps converge too slowly on it",
                hint="try a shorter time",
            )
        before = vector.copy()
        _sweep_both_ways(self._matrix, shift, given, vector)
        masses = _block_sums(self._blocks, self.count, vector)
        _rescale(self._crossing, self._values, self._blocks, masses, supplies, shift, vector)
        return _distance(vector, before, 1.0, self.is_passing)

    def absorb(self, vector: np.ndarray, given: np.ndarray, shift: float) -> np.ndarray:
        _absorb(self._matrix, self._ends, shift, given, vector)
        return vector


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
        mass = float(sweeps.supplies(vector)[:-1].sum())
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
        return (result * (mass / old_mass), error + gap) if gap <= max(self._sweeps.tolerance / 4, error) else None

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
        supplies, change = self._sweeps.supplies(given), math.inf
        for _ in range(3 * self._memory):
            change, before = self._sweeps.improve(vector, given, supplies, self._shift), change
            if change <= max(self._sweeps.tolerance / self._gain, _ROUNDING) or before <= change <= 20 * _ROUNDING:
                return change, True
        return change, False

    def _test(self, vector: np.ndarray, given: np.ndarray) -> None:
        """Count the pairs of sweeps in which a disturbance is forgotten, and split the blocks while those are many."""
        sweeps, patience = self._sweeps, max(_PATIENCE, 2 * self._memory if len(self._tested) else 0)
        while True:
            supplies, change, pairs = sweeps.supplies(given), math.inf, 0
            other = vector * self._random.uniform(0.5, 1.5, len(vector))
            while _distance(other, vector, 1.0, sweeps.is_passing) > _FORGOTTEN:
                progress.report("implicit steps", self._count)
                if pairs == patience and sweeps.split(self._remainder(other, vector)):
                    break
                if change > 20 * _ROUNDING:
                    change = sweeps.improve(vector, given, supplies, self._shift)
                sweeps.improve(other, given, supplies, self._shift)
                pairs += 1
            else:
                self._tested, self._memory, self._next_test = vector.copy(), max(pairs, 4), 3 * self._count
                return

    def _remainder(self, other: np.ndarray, vector: np.ndarray) -> np.ndarray:
        matters = self._sweeps.is_passing & (np.minimum(other, vector) > _MATTERS)
        return np.log(np.divide(other, vector, out=np.ones(len(vector)), where=matters))


@kernel(fastmath={"contract"})
def _sweep_both_ways(matrix: tuple[np.ndarray, ...], shift: float, given: np.ndarray, vector: np.ndarray) -> None:
    starts, sources, codes, values, exits = matrix
    size = len(vector)
    for turn in range(2 * size - 1):
        state = np.uint64(turn if turn < size else 2 * size - 2 - turn)
        if exits[state] > 0:
            low, high = np.uint64(starts[state]), np.uint64(starts[state + np.uint64(1)])
            mass = (gather(sources, codes, values, vector, low, high) + shift * given[state]) / (shift + exits[state])
            vector[state] = mass if mass > 1e-290 else 0.0


@kernel()
def _absorb(
    matrix: tuple[np.ndarray, ...], ends: np.ndarray, shift: float, given: np.ndarray, vector: np.ndarray
) -> None:
    starts, sources, codes, values, _ = matrix
    for state in ends:
        flow = gather(sources, codes, values, vector, np.uint64(starts[state]), np.uint64(starts[state + 1]))
        vector[state] = given[state] + flow / shift


@kernel()
def _block_sums(blocks: np.ndarray, count: int, vector: np.ndarray) -> np.ndarray:
    sums, excess = np.zeros(count + 1), np.zeros(count + 1)
    block, total, over = 0, 0.0, 0.0
    for state in range(len(vector)):
        if blocks[state] != block:
            sums[block], excess[block], block = total, over, blocks[state]
            total, over = sums[block], excess[block]
        total, over = add_compensated(total, over, vector[state])
    sums[block] = total
    return sums


@kernel()
def _rescale(
    crossing: tuple[np.ndarray, ...],
    values: np.ndarray,
    blocks: np.ndarray,
    masses: np.ndarray,
    supplies: np.ndarray,
    shift: float,
    vector: np.ndarray,
) -> None:
    """Take the step on the chain between the blocks, by elimination with each pivot the sum of what leaves."""
    starts, targets, codes = crossing
    count = len(masses) - 1
    rates, excess = np.zeros((count, count + 1)), np.zeros((count, count + 1))
    for state in range(len(starts) - 1):
        block = blocks[state]
        for edge in range(starts[state], starts[state + 1]):
            to, flow = targets[edge], vector[state] * values[codes[edge]]
            rates[block, to], excess[block, to] = add_compensated(rates[block, to], excess[block, to], flow)
    found, pivots = supplies * shift, np.zeros(count)
    for block in range(count):
        for to in range(count + 1):
            rates[block, to] /= max(masses[block], 1e-300)
        rates[block, count] += shift
    for block in range(count):
        onward = rates[block, block + 1 :]
        for rate in onward:
            pivots[block] += rate
        for other in range(block + 1, count):
            found[other] += found[block] * (rates[block, other] / pivots[block])
            share, row = rates[other, block] / pivots[block], rates[other, block + 1 :]
            for i in range(len(row) if share > 0 else 0):
                row[i] += share * onward[i]
    factors = np.ones(count + 1)
    for block in range(count - 1, -1, -1):
        for other in range(block + 1, count):
            found[block] += found[other] * rates[other, block]
        found[block] /= pivots[block]
        factors[block] = found[block] / masses[block] if masses[block] > _MATTERS else 1.0
    for state in range(len(vector)):
        vector[state] *= factors[blocks[state]]


@kernel()
def _distance(vector: np.ndarray, other: np.ndarray, factor: float, counts: np.ndarray) -> float:
    """The greatest relative difference between a vector and a multiple of another."""
    most = 0.0
    for state in range(len(vector)):
        own, theirs = vector[state], factor * other[state]
        larger = max(own, theirs)
        if abs(own - theirs) > most * larger and larger > _MATTERS and counts[state]:
            most = abs(own - theirs) / larger
    return most


@kernel()
def _relative_size(change: np.ndarray, vector: np.ndarray) -> float:
    most = 0.0
    for state in range(len(vector)):
        if abs(change[state]) > most * vector[state] and vector[state] > _MATTERS:
            most = abs(change[state]) / vector[state]
    return most
