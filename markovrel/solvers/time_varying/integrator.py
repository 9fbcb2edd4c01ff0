"""Solves a non-homogeneous Markov chain, whose rates depend on its age, over one interval of time.

Method: the Kolmogorov forward equations are integrated by SciPy's LSODA, or above 300 equations by DOP853 or Radau. The
integrator stops at each breakpoint that ``age_profile`` finds. A rate that is infinite at age 0, such as a Weibull
hazard with a shape below 1, is integrated in log t.

Accuracy: about 1e-9 relative. The error is estimated as the gap between runs at two tolerances.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import spsolve

from markovrel.model.chains.connectivity import adjacency
from markovrel.model.chains.rate_table import joined
from markovrel.model.questions.estimate import Wide
from markovrel.solvers.task import SolverTask
from markovrel.support import progress
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.options import flag

_DENSE_JACOBIAN = 300  # the most equations for LSODA, which is given a dense Jacobian; empirical
_PILOT_STEPS = 12  # implicit Euler steps of the rough run that sets the absolute tolerances; empirical
_MOST_CALLS = 400_000  # evaluations of the derivative in one piece before giving up; empirical
JUMP_MARGIN = 4e-15  # the relative distance that is kept from a breakpoint, which is known to a few roundings
_STIFF_JUMPS = 1000  # from this product of rate and time on, an implicit method is used; empirical


def boolean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the Boolean product of two matrices. It is computed in floats, which is much faster."""
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def _log_clock(first: float, elapsed: float) -> tuple[float, float]:
    """Return the age and its derivative, when the variable of integration is log t."""
    return math.exp(first + elapsed), math.exp(first + elapsed)


def _plain_clock(first: float, least: float, most: float, elapsed: float) -> tuple[float, float]:
    """Return the age and its derivative. The age is clamped, so that no rate is read beyond a jump."""
    return min(max(first + elapsed, least), most), 1


class AgeingFlow:
    """The Kolmogorov forward equations of one regime, with one more equation for each accumulated reward."""

    def __init__(self, task: SolverTask, regime: int) -> None:
        current = task.absorbing.regimes[regime]
        size = task.absorbing.size
        flow = self._flow = current.rates
        table = flow.table
        sources = [flow.sources]
        codes = [flow.codes]
        rows = [flow.targets]
        integrated_columns = task.columns if task.integrate else None
        for index, column in enumerate(integrated_columns or ()):
            level = column.level[regime]
            sources.append(level.states)
            codes.append(level.codes.astype(int) + len(table))
            rows.append(np.full(len(level.states), size + index))
            table = joined([table, level.table])
        self._sources = np.concatenate(sources)
        self._codes = np.concatenate(codes)
        self._size = size + len(task.columns or ())
        count = len(self._sources)
        # The incidence matrix adds each flux to its target or its reward, and takes it from its source.
        places = np.concatenate([*rows, flow.sources]), np.concatenate([np.arange(count), np.arange(len(flow))])
        signs = np.concatenate([np.ones(count), -np.ones(len(flow))])
        # Each flux is added and taken away in wide floats, so that fast cycles do not leak mass.
        self._incidence = sparse.csr_array(
            (signs.astype(Wide if size <= _DENSE_JACOBIAN else float), places), (self._size, count)
        )
        self._table_at = task.valuation.by_age(table, current.phase)
        self._profile = task.profile(regime)
        self.cuts = lru_cache(maxsize=1)(self._profile.cuts)
        self.seen = np.zeros(len(flow.table), dtype=bool)  # the rates that have been above zero
        self.neglected = 0.0  # the share of a singular rate's integral that lies too near its pole

    def checked_values(self, age: float) -> np.ndarray:
        """Evaluate the rates and rewards at an age, and refuse a rate that is negative or not finite."""
        values = self._table_at(age)
        rates = values[: len(self.seen)]
        if not (0 <= rates.min(initial=0) <= rates.max(initial=0) < math.inf):
            code = int(np.argmin((rates >= 0) & (rates < math.inf)))
            fault = f"is negative ({rates[code]:.3g})" if rates[code] < 0 else "has no finite value"
            raise InputError(f"this rate {fault} at t = {age:.6g}", self._flow.spans[code])
        self.seen |= rates > 0
        return values

    def _refuse_pole(self, start: float, end: float) -> None:
        """Refuse a rate that is invalid behind a pole. The integrator would stall at the pole, and never see that."""

        def is_valid(age: float) -> bool:
            rates = self._table_at(age)[: len(self.seen)]
            return bool(0 <= rates.min(initial=0) <= rates.max(initial=0) < math.inf)

        valid, invalid = start, end - (end - start) * 1e-6
        if end <= start or is_valid(invalid):
            return
        for _ in range(40):
            middle = (valid + invalid) / 2
            valid, invalid = (middle, invalid) if is_valid(middle) else (valid, middle)
        if self._table_at(valid)[: len(self.seen)].max() * (end - start) > 1e9:
            self.checked_values(invalid)

    def advance(
        self, vector: np.ndarray, start: float, end: float, rtol: float, atol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distribution at ``end``, and the reward that each column accumulates on the way."""
        state = np.zeros(self._size)
        state[: len(vector)] = vector
        self._refuse_pole(start, end)
        for low, high in itertools.pairwise(self.cuts(start, end)):
            if low == 0 and not np.isfinite(self._table_at(0)).all():
                first = math.log(self._first_age(high))
                state = self._integrate(state, math.log(high) - first, partial(_log_clock, first), rtol, atol)
            elif high > low:
                margin = JUMP_MARGIN if self._profile.has_switches else 0
                inside = low * (1 + margin) + margin * 1e-15 * end, high * (1 - margin)
                state = self._integrate(state, high - low, partial(_plain_clock, low, *inside), rtol, atol)
                if margin:
                    for end_of_piece, nearest in zip((low, high), inside):
                        self._note_singularity(end_of_piece, nearest, (low + high) / 2)
        state = np.maximum(state, 0)
        return state[: len(vector)], state[len(vector) :]

    def links(self, start: float, end: float) -> np.ndarray:
        """Return the Boolean matrix of which states can reach which between these ages."""
        links = np.eye(self._flow.size, dtype=bool)
        for low, high in itertools.pairwise(self.cuts(start, end)):
            ages = low + (high - low) * np.array([0.001, 0.5, 0.999])
            is_positive = np.any([self._table_at(age)[: len(self.seen)] > 0 for age in ages], axis=0)
            distances = shortest_path(adjacency([self._flow.nonzero(is_positive)]), unweighted=True)
            links = boolean_product(links, np.isfinite(distances))
        return links

    def _note_singularity(self, cut: float, nearest: float, middle: float) -> None:
        """Estimate the share of a rate's integral that lies closer to a pole at ``cut`` than floats can resolve.

        A power law is fitted to the rate at two distances from the pole. The result raises ``neglected``.
        """
        gap = nearest - cut
        count = len(self.seen)
        if not 0 < 1e4 * abs(gap) < abs(middle - cut):
            return
        near, far, typical = (self._table_at(age)[:count] for age in (nearest, cut + 1e3 * gap, middle))
        if (is_singular := (near > 1.1 * far) & (far > 1.1 * typical) & (typical > 0)).any():
            power = np.log(near[is_singular] / far[is_singular]) / math.log(1e3)
            lost = 2 * abs(gap) * near[is_singular] / np.maximum(1 - power, 1e-9)
            shares = lost / np.minimum(1, abs(middle - cut) * typical[is_singular])
            self.neglected = max(self.neglected, float(shares.max()))

    def _first_age(self, end: float) -> float:
        """Return an age so early that the hazard before it is negligible, for rates that are infinite at age 0."""
        age = end
        peak_hazards = np.zeros(len(self.seen))
        while True:
            hazards = age * self.checked_values(age)[: len(peak_hazards)]
            peak_hazards = np.maximum(peak_hazards, np.minimum(hazards, 1))
            share = hazards / np.where(peak_hazards > 0, peak_hazards, 1)
            if share.max() < 1e-17 or age < 1e-285:
                break
            age *= 1e-5
        if share.max() > 0.5:
            raise InputError("the integral of this rate is infinite at t = 0", self._flow.spans[int(share.argmax())])
        self.neglected = max(self.neglected, 300 * self._flow.size * float(share.max()))
        return age

    def _integrate(
        self, state: np.ndarray, length: float, clock: Callable[[float], tuple[float, float]], rtol: float, atol: float
    ) -> np.ndarray:
        """Integrate over one smooth piece. ``clock`` maps the variable of integration to the age and its derivative."""

        calls = itertools.count()

        def rates(at: float) -> np.ndarray:
            age, pace = clock(at)
            return (self.checked_values(age) * pace)[self._codes]

        def slope(at: float, y: np.ndarray) -> np.ndarray:
            progress.report("ageing", at, length)
            if next(calls) > _MOST_CALLS:
                raise NoAnswer(
                    f"the integrator makes no headway near t = {clock(at)[0]:.6g}",
                    hint=f"{flag('--rtol')} asks for less",
                )
            return (self._incidence @ (rates(at).astype(self._incidence.dtype) * y[self._sources])).astype(float)

        def jacobian(at: float, _: np.ndarray) -> Any:
            count = len(self._sources)
            taken = sparse.csr_array((rates(at), self._sources, np.arange(count + 1)), (count, self._size))
            return (self._incidence @ taken).astype(float)

        jumps = length * max(rates(length * share).max(initial=0) for share in (0, 0.5, 1))
        first_step = length * max(1e-3 * math.sqrt(atol) / max(jumps, 1), 1e-200)
        absolute_tolerances = np.full(self._size, atol)
        warnings.filterwarnings("ignore", module=__name__)  # a failure of the integrator shows in its status
        warnings.filterwarnings("ignore", "^(lsoda|Internal error|Excess work)", module="scipy.integrate")
        with np.errstate(all="ignore"):
            if self._profile.has_switches:
                absolute_tolerances = np.maximum(
                    absolute_tolerances, 1e-3 * rtol * _final_sizes(state, length, jacobian)
                )
            if self._size <= _DENSE_JACOBIAN:
                solution, details = integrate.odeint(
                    slope, state, [0, length], Dfun=lambda at, y: jacobian(at, y).toarray(), tfirst=True,
                    tcrit=[length], rtol=rtol, atol=absolute_tolerances, h0=first_step, mxstep=_MOST_CALLS,
                    full_output=True,
                )  # fmt: skip
                if "successful" in details["message"] and np.isfinite(solution).all():
                    return solution[-1]
            method = {"method": "DOP853"} if jumps < _STIFF_JUMPS else {"method": "Radau", "jac": jacobian}
            result = integrate.solve_ivp(
                slope,
                (0, length),
                state,
                t_eval=[length],
                rtol=rtol,
                atol=np.maximum(absolute_tolerances, 1e-140),
                first_step=max(first_step, 1e-70 * length),
                **method,
            )
        if not result.success:
            raise NoAnswer(f"the integrator gave up near t = {clock(length)[0]:.3g}: {result.message}")
        return result.y[:, -1]


def _final_sizes(state: np.ndarray, length: float, jacobian: Callable[[float, np.ndarray], Any]) -> np.ndarray:
    """Estimate the final size of the entries that start from 0, by a few implicit Euler steps.

    A rate such as t − 20000 is all rounding noise as it leaves 0. The error of an entry that it feeds must therefore be
    judged against that final size, and not against the present value.
    """
    is_empty = state == 0
    step = length / _PILOT_STEPS
    if not is_empty.any():
        return np.zeros_like(state)
    for k in range(_PILOT_STEPS):
        state = spsolve(
            sparse.csc_array(sparse.eye_array(len(state)) - step * jacobian((k + 0.5) * step, state)), state
        )
    return np.where(is_empty & np.isfinite(state), state, 0)
