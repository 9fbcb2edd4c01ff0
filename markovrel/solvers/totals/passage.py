"""Laplace transforms of the time that a chain takes to earn an amount, or to make a number of counted moves.

A total passes x by the time t just if the time to earn x is below t, so these transforms give the tails of totals.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from markovrel.model.questions.estimate import EPS
from markovrel.support import progress

# These are empirical.
_NUDGE = 1e-10  # the relative change of the exit rates that measures the conditioning
_STEPS = 12  # the amount over the step of the resolvent
_MOST_VECTORS = 120  # in a Krylov basis
_CHECK_EVERY = 5  # vectors
_KRYLOV_RTOL = 1e-12
_MOST_KEPT = 2000  # projections
_MOST_DENSE = 60  # states


class Resolvent:
    """Solves y (D - Q) = b for diagonal matrices D. ``rates`` are the moves of Q, and ``exits`` its exit rates."""

    def __init__(self, rates: Any, exits: np.ndarray) -> None:
        self.exits = exits
        self.size = len(exits)
        self._matrix = csc_array(eye_array(self.size) - rates.T)
        self._matrix.sum_duplicates()
        columns = np.repeat(np.arange(self.size), np.diff(self._matrix.indptr))
        self._diagonal = np.flatnonzero(self._matrix.indices == columns)

    def solver(self, added: np.ndarray) -> Any:
        """Return the function from b to y. The matrix is diagonally dominant, so it needs no pivoting."""
        progress.report("inverting a transform", 0)
        matrix = self._matrix.astype(complex)
        matrix.data[self._diagonal] = self.exits + added
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


@dataclass(frozen=True)
class _Projection:
    """The Arnoldi projection of the resolvent (I - step B)^-1."""

    step: float
    hessenberg: np.ndarray
    sums: np.ndarray  # of each basis vector, times the norm of the first before it was scaled
    is_exact: bool  # the basis spans all that the chain can reach

    def at(self, amount: float, lift: float) -> tuple[complex, float, float]:
        """Return b exp(B amount + lift) 1, the error of the projection, and that of rounding."""
        value, rounding = self._from_first(len(self.sums), amount, lift)
        if self.is_exact:
            return value, 0.0, rounding
        shorter = [self._from_first(len(self.sums) - fewer, amount, lift)[0] for fewer in (1, 3)]
        return value, float(np.abs(value - np.array(shorter)).max()), rounding

    def _from_first(self, count: int, amount: float, lift: float) -> tuple[complex, float]:
        try:
            inverse = np.linalg.inv(self.hessenberg[:count, :count])
        except np.linalg.LinAlgError:
            return complex(math.nan), math.inf
        identity = np.eye(count)
        exponent = (identity - inverse) * (amount / self.step)
        power = expm(exponent + lift * identity)
        stiffness = np.abs(exponent).sum(axis=0).max()
        sizes = np.abs(self.sums[:count]) @ np.abs(power) @ np.abs(inverse[:, 0])
        return self.sums[:count] @ power @ inverse[:, 0], EPS * (10 + stiffness) * sizes


class Earning:
    """A chain whose states earn at rates from 0 to 1, and the time that it loses against the rate 1.

    Call the states that earn P, the others Z, and let R hold the rates of P. The time lost until x is earned has the
    transform b exp(B x) 1, where b = start_P + start_Z (sI - Q_ZZ)^-1 Q_ZP and
    B = R^-1 (Q_PP - sI + Q_PZ (sI - Q_ZZ)^-1 Q_ZP) + sI. B is dense and stiff, but (I - hB)^-1 takes one sparse solve
    on the whole chain. So the exponential comes from a shift-and-invert Arnoldi basis, which serves nearby amounts too.
    """

    def __init__(self, resolvent: Resolvent, start: np.ndarray, rewards: np.ndarray) -> None:
        self._resolvent = resolvent
        self._start = start
        self._rewards = rewards
        self._earning = np.flatnonzero(rewards > 0)
        self._kept: dict[complex, _Projection] = {}

    def transform(self, s: complex, amount: float, lift: float) -> tuple[complex, float]:
        projection = self._kept.get(s)
        if projection and _STEPS / 4 < amount / projection.step < _STEPS * 4:
            value, error, rounding = projection.at(amount, lift)
            if error <= 10 * max(_KRYLOV_RTOL * abs(value), rounding):
                return value, error + rounding
        if len(self._kept) > _MOST_KEPT:
            self._kept.clear()
        self._kept[s] = self.projected(s, amount, lift)
        value, error, rounding = self._kept[s].at(amount, lift)
        return value, error + rounding

    def projected(self, s: complex, amount: float, lift: float, nudge: float = 0) -> _Projection:
        step = amount / _STEPS
        solve = self._resolvent.solver(s * (1 - self._rewards) + self._rewards / step + nudge * self._resolvent.exits)
        weights = self._rewards[self._earning] / step
        most = min(len(self._earning), _MOST_VECTORS)
        basis = np.zeros((most + 1, len(self._earning)), dtype=complex)
        hessenberg = np.zeros((most + 1, most), dtype=complex)
        first = solve(self._start.astype(complex))[self._earning] * weights
        size = np.abs(first).max()
        if not size > 0:
            return _Projection(step, np.ones((1, 1)), np.zeros(1), True)
        size *= np.linalg.norm(first / size)
        basis[0] = first / size
        whole = np.zeros(self._resolvent.size, dtype=complex)
        for count in range(1, most + 1):
            whole[self._earning] = basis[count - 1]
            vector = solve(whole)[self._earning] * weights
            for _ in range(2):  # the second pass removes the rounding of the first
                overlaps = (basis[:count] @ vector.conj()).conj()
                vector -= overlaps @ basis[:count]
                hessenberg[:count, count - 1] += overlaps
            length = np.linalg.norm(vector)
            is_exact = count == len(self._earning) or length == 0
            if is_exact or count == most or (count > _CHECK_EVERY and count % _CHECK_EVERY == 0):
                sums = size * basis[:count].sum(axis=1)
                projection = _Projection(step, hessenberg[:count, :count].copy(), sums, is_exact)
                if is_exact:
                    break
                value, error, rounding = projection.at(amount, lift)
                if error <= max(_KRYLOV_RTOL * abs(value), rounding):
                    break
            hessenberg[count, count - 1] = length
            basis[count] = vector / length
        return projection


@dataclass(frozen=True)
class TimeLost:
    """The transform of the time that is lost until an amount is earned."""

    chain: Earning
    amount: float

    def __call__(self, s: complex, lift: float) -> tuple[complex, float]:
        return self.chain.transform(s, self.amount, lift)

    def conditioning(self, s: float, lift: float) -> float:
        nudged = self.chain.projected(s, self.amount, lift, _NUDGE).at(self.amount, lift)[0]
        return float(np.abs(np.divide(nudged, self(s, lift)[0]) - 1)) / _NUDGE


@dataclass(frozen=True)
class TimeToCount:
    """The transform of the time until a number of counted moves: start ((sI - Q_0)^-1 Q_1)^count 1."""

    resolvent: Resolvent  # of Q_0, which has the moves that do not count
    counted: Any  # Q_1
    start: np.ndarray
    count: int

    @property
    def solves(self) -> int:
        """About how many solves one value takes."""
        return self.resolvent.size if self.resolvent.size <= min(self.count, _MOST_DENSE) else self.count

    def __call__(self, s: complex, lift: float) -> tuple[complex, float]:
        value = self._value(np.full(self.resolvent.size, s), lift)
        return value, 2 * EPS * self.count * abs(value)

    def conditioning(self, s: float, lift: float) -> float:
        nudged = self._value(s + _NUDGE * self.resolvent.exits, lift)
        return float(np.abs(np.divide(nudged, self(s, lift)[0]) - 1)) / _NUDGE

    def _value(self, added: np.ndarray, lift: float) -> complex:
        solve = self.resolvent.solver(added)
        arriving = self.counted.T
        growth = np.exp(lift / self.count)
        if self.solves < self.count:
            one_move = growth * (arriving @ solve(np.eye(self.resolvent.size, dtype=complex)))
            return (np.linalg.matrix_power(one_move, self.count) @ self.start).sum()
        vector = self.start.astype(complex)
        for _ in range(self.count):
            vector = growth * (arriving @ solve(vector))
        return vector.sum()
