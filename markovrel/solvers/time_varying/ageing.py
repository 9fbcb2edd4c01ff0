"""One stretch of a chain whose rates depend on its age.

Method: SciPy's LSODA on the Kolmogorov equations, or DOP853 or Radau above 300 states, stopping at each age that
``age_profile`` finds. Rates that are steps in t are solved by squaring instead.

Accuracy: about 1e-9 relative. The estimate is the gap between runs at two tolerances.
"""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import spsolve

from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Number
from markovrel.model.chains.connectivity import adjacency
from markovrel.model.chains.rate_table import joined
from markovrel.model.questions.estimate import Estimate, Wide, with_error
from markovrel.model.schedule import Flow, Plan, Series
from markovrel.solvers.task import SolverTask
from markovrel.solvers.time_varying.operators import DenseOperators
from markovrel.solvers.time_varying.propagator import FLOORS, Position, tolerances_for
from markovrel.solvers.transient import squaring
from markovrel.support import progress
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.options import flag

_DENSE_JACOBIAN = 300
_PILOT_STEPS = 12
_MOST_CALLS = 400_000


def _chained(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of two matrices of truth values. It is much faster in floats."""
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def _repeated(links: np.ndarray, count: int) -> np.ndarray:
    """A power of a matrix of truth values, by squaring."""
    power = np.eye(len(links), dtype=bool)
    for digit in f"{count:b}":
        power = _chained(power, power)
        if digit == "1":
            power = _chained(power, links)
    return power


def _log_clock(first: float, elapsed: float) -> tuple[float, float]:
    return math.exp(first + elapsed), math.exp(first + elapsed)


def _plain_clock(first: float, least: float, most: float, elapsed: float) -> tuple[float, float]:
    """Held inside its stretch, so that a rate is never read beyond a jump."""
    return min(max(first + elapsed, least), most), 1


class AgeingFlow:
    """The Kolmogorov equations of one regime, with one more equation for each column's integral."""

    def __init__(self, task: SolverTask, regime: int) -> None:
        current, size = task.absorbing.regimes[regime], task.absorbing.size
        flow = self._flow = current.rates
        table, sources, codes, rows = flow.table, [flow.sources], [flow.codes], [flow.targets]
        for index, column in enumerate(task.columns or () if task.integrate else ()):
            level = column.level[regime]
            sources.append(level.states)
            codes.append(level.codes.astype(int) + len(table))
            rows.append(np.full(len(level.states), size + index))
            table = joined([table, level.table])
        self._sources, self._codes = np.concatenate(sources), np.concatenate(codes)
        self._size, count = size + len(task.columns or ()), len(self._sources)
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
        values = self._table_at(age)
        rates = values[: len(self.seen)]
        if not (0 <= rates.min(initial=0) <= rates.max(initial=0) < math.inf):
            code = int(np.argmin((rates >= 0) & (rates < math.inf)))
            fault = f"is negative ({rates[code]:.3g})" if rates[code] < 0 else "has no finite value"
            raise InputError(f"this rate {fault} at t = {age:.6g}", self._flow.spans[code])
        self.seen |= rates > 0
        return values

    def advance(
        self, vector: np.ndarray, start: float, end: float, rtol: float, atol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distribution at ``end``, and what each column earns on the way."""
        state = np.zeros(self._size)
        state[: len(vector)] = vector
        for low, high in itertools.pairwise(self.cuts(start, end)):
            if low == 0 and not np.isfinite(self._table_at(0)).all():
                first = math.log(self._first_age(high))
                state = self._integrate(state, math.log(high) - first, partial(_log_clock, first), rtol, atol)
            elif high > low:
                margin = 4e-15 if self._profile.has_switches else 0
                inside = low * (1 + margin) + margin * 1e-15 * end, high * (1 - margin)
                state = self._integrate(state, high - low, partial(_plain_clock, low, *inside), rtol, atol)
                for end_of_piece, nearest in zip((low, high), inside) if margin else ():
                    self._note_singularity(end_of_piece, nearest, (low + high) / 2)
        state = np.maximum(state, 0)
        return state[: len(vector)], state[len(vector) :]

    def links(self, start: float, end: float) -> np.ndarray:
        """Which states lead to which between these ages, as a matrix of truth values."""
        links = np.eye(self._flow.size, dtype=bool)
        for low, high in itertools.pairwise(self.cuts(start, end)):
            ages = low + (high - low) * np.array([0.001, 0.5, 0.999])
            is_positive = np.any([self._table_at(age)[: len(self.seen)] > 0 for age in ages], axis=0)
            distances = shortest_path(adjacency([self._flow.nonzero(is_positive)]), unweighted=True)
            links = _chained(links, np.isfinite(distances))
        return links

    def _note_singularity(self, cut: float, nearest: float, middle: float) -> None:
        """A rate that grows without bound towards a cut has part of its integral closer to it than ages can tell."""
        gap, count = nearest - cut, len(self.seen)
        if not 0 < 1e4 * abs(gap) < abs(middle - cut):
            return
        near, far, typical = (self._table_at(age)[:count] for age in (nearest, cut + 1e3 * gap, middle))
        if (is_singular := (near > 1.1 * far) & (far > 1.1 * typical) & (typical > 0)).any():
            power = np.log(near[is_singular] / far[is_singular]) / math.log(1e3)
            lost = 2 * abs(gap) * near[is_singular] / np.maximum(1 - power, 1e-9)
            shares = lost / np.minimum(1, abs(middle - cut) * typical[is_singular])
            self.neglected = max(self.neglected, float(shares.max()))

    def _first_age(self, end: float) -> float:
        """For a rate that is infinite at age 0: an age so early that what comes before it does not matter."""
        age, most = end, np.zeros(len(self.seen))
        while True:
            hazards = age * self.checked_values(age)[: len(most)]
            most = np.maximum(most, np.minimum(hazards, 1))
            share = hazards / np.where(most > 0, most, 1)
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
        """``clock`` gives the age, and how fast it passes, at each value of the variable of integration."""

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
        first = length * max(1e-3 * math.sqrt(atol) / max(jumps, 1), 1e-200)
        floors = np.full(self._size, atol)
        warnings.filterwarnings("ignore", module=__name__)  # a failure of the integrator shows in its status
        warnings.filterwarnings("ignore", "^(lsoda|Internal error|Excess work)", module="scipy.integrate")
        with np.errstate(all="ignore"):
            if self._profile.has_switches:
                floors = np.maximum(floors, 1e-3 * rtol * _growth(state, length, jacobian))
            if self._size <= _DENSE_JACOBIAN:
                found, details = integrate.odeint(
                    slope, state, [0, length], Dfun=lambda at, y: jacobian(at, y).toarray(), tfirst=True,
                    tcrit=[length], rtol=rtol, atol=floors, h0=first, mxstep=_MOST_CALLS,
                    full_output=True,
                )  # fmt: skip
                if "successful" in details["message"] and np.isfinite(found).all():
                    return found[-1]
            method = {"method": "DOP853"} if jumps < 1000 else {"method": "Radau", "jac": jacobian}
            result = integrate.solve_ivp(
                slope,
                (0, length),
                state,
                t_eval=[length],
                rtol=rtol,
                atol=np.maximum(floors, 1e-140),
                first_step=max(first, 1e-70 * length),
                **method,
            )
        if not result.success:
            raise NoAnswer(f"the integrator gave up near t = {clock(length)[0]:.3g}: {result.message}")
        return result.y[:, -1]


def _growth(state: np.ndarray, length: float, jacobian: Callable[[float, np.ndarray], Any]) -> np.ndarray:
    """Roughly where the entries that start from 0 end, by a few implicit steps.

    A rate such as t − 20000 is all rounding noise as it leaves 0. The error must there be judged
    beside what the entry will become, and not beside the nothing that it is.
    """
    is_empty, step = state == 0, length / _PILOT_STEPS
    for k in range(_PILOT_STEPS if is_empty.any() else 0):
        state = spsolve(
            sparse.csc_array(sparse.eye_array(len(state)) - step * jacobian((k + 0.5) * step, state)), state
        )
    return np.where(is_empty & np.isfinite(state), state, 0)


@dataclass(frozen=True)
class _Supported(Position):
    support: np.ndarray  # the states that may hold any mass, however little


class AgeingOperators(DenseOperators):
    """Matrices for rates that are steps in t, or periodic in t: a repeated period then costs its logarithm."""

    def __init__(self, task: SolverTask) -> None:
        super().__init__(task)
        self._flows: dict[int, AgeingFlow] = {}
        self._inaccuracy = 0.0  # the greatest relative error in an entry of one stretch's matrix
        self._links: dict[Plan, np.ndarray] = {}

    def begin(self, start: np.ndarray | None = None) -> Position:
        position = super().begin(start)
        return _Supported(position.time, position.vector, position.earned, position.vector > 0)

    def advance(self, position: Any, plan: Series, end: Number) -> Position:
        later = super().advance(position, plan, end)
        return _Supported(end, later.vector, later.earned, position.support @ self._links_in(plan))

    def distribution(self, position: Any) -> Estimate:
        """A state that cannot hold any mass has no error, since any mass in it could make a mean time infinite."""
        shares = super().distribution(position)
        return Estimate(shares.value, shares.error * (position.support | (shares.value > 0)))

    def _links_in(self, plan: Plan) -> np.ndarray:
        """Which states lead to which in a plan. Those of its stretches were noted as their matrices were built."""
        if plan not in self._links:
            if isinstance(plan, Series):
                once = reduce(_chained, map(self._links_in, plan.parts), np.eye(self.task.absorbing.size, dtype=bool))
                self._links[plan] = _repeated(once, plan.count)
            else:
                self._links[plan] = self.operator(plan).matrix > 0
        return self._links[plan]

    def _stretch(self, step: Flow) -> Any:
        if step.regime not in self._flows:
            self._flows[step.regime] = AgeingFlow(self.task, step.regime)
        flow, start, end = self._flows[step.regime], float(step.age), float(step.age + step.duration)
        self._links[step] = flow.links(start, end)
        if not self.task.profile(step.regime).is_stepwise:
            return self._integrated(flow, start, end)
        cuts, pieces = flow.cuts(start, end), []
        instants = [step.age, *map(exact_value, cuts[1:-1]), step.age + step.duration]
        for low, high in itertools.pairwise(instants):
            middle = float(low + high) / 2
            flow.checked_values(middle)
            pieces.append(self._flow(*self._generator(self.task.at_age(middle), step.regime), high - low))
            if len(cuts) > 2:  # each cut is known to a few roundings
                self._inaccuracy = max(self._inaccuracy, 4e-15 * float(high / (high - low)))
        return reduce(self._then, pieces)

    def _integrated(self, flow: AgeingFlow, start: float, end: float) -> Any:
        self.method, size, rows = "stiff integrator", self.task.absorbing.size, []
        tolerances = tolerances_for(self.task.rtol)
        for vector in np.eye(size):
            for floor in FLOORS:
                fine, coarse = (np.concatenate(flow.advance(vector, start, end, rtol, floor)) for rtol in tolerances)
                if not ((fine > 0) & (fine < 1e14 * floor)).any():
                    break
            counts = fine > 1e14 * floor
            gap = float(np.abs(coarse[counts] / fine[counts] - 1).max())
            self._inaccuracy = max(self._inaccuracy, gap + 10 * tolerances[0], flow.neglected)
            rows.append(fine)
        found = np.array(rows)
        return self._made(squaring.stochastic(found[:, :size] * squaring.SCALE), found[:, size:], 1)

    def judge(self, value: np.ndarray, peak: Any) -> Estimate:
        found = super().judge(value, peak)
        with np.errstate(all="ignore"):
            folds = np.nan_to_num(-np.log(np.clip(value / (1 if peak is None else peak), 1e-308, 1)))
        return with_error(value, self._inaccuracy * (2 + folds), found.error)
