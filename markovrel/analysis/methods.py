"""Which method solves a chain. Every such choice is made here, by size and a rough forecast of the work."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from markovrel.expressions.expr import Number
from markovrel.model.answer import Method, Options
from markovrel.model.chain import Edges
from markovrel.model.system import System
from markovrel.solvers.estimate import EPS, Wide
from markovrel.solvers.steady_state.elimination import steady_state_gth
from markovrel.solvers.steady_state.limiting_distribution import LimitingDistribution, limiting_distribution
from markovrel.solvers.task import SolverResult, SolverTask, TransientSolver, is_accurate
from markovrel.solvers.time_varying.operators import BallOperators, DenseOperators
from markovrel.solvers.time_varying.propagator import FLOORS, Propagator
from markovrel.solvers.time_varying.stepping import Stepper
from markovrel.solvers.transient import squaring
from markovrel.solvers.transient.expm import expm_transient
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.limits import MAX_DENSE_STATES
from markovrel.support.resources import free_memory

if TYPE_CHECKING:
    from markovrel.solvers.steady_state.dissection import Ordering

SMALL = 1_002  # a thousand states, and the two in which a run may be absorbed
PATIENCE = 1800  # seconds of forecast work that "auto" will start on
_TRANSIENT_METHODS = (Method.SQUARING, Method.UNIFORMIZATION, Method.IMPLICIT, Method.EXPM)
_MANY_PERIODS = 5_000  # from here on, powers of a matrix beat stepping through the events
_MOST_INTEGRATED_ROWS = 40  # a matrix for smooth rates takes one integration for each state
_MOST_BATCHED_STATES = 24
_ASKED = "--method asks for it"


def default_rtol(system: System, size: int) -> float:
    return 1e-7 if system.ages else 1e-10 if size <= 1000 else 1e-8


def suits_batches(size: int, options: Options) -> bool:
    """Whether many values of the parameters are best solved at once, as a stack of matrices."""
    return size <= _MOST_BATCHED_STATES and options.method == Method.AUTO and not options.certify


def _ordering(edges: Edges, max_fill: float = math.inf, last: int = 0) -> "Ordering | None":
    from markovrel.solvers.steady_state.dissection import order_states

    return order_states(edges, int(min(max_fill, free_memory() / 40, 2e9)), last)


def _check_dense(size: int, method: str) -> None:
    if size > MAX_DENSE_STATES:
        raise InputError(f"the method {method} has a limit of {MAX_DENSE_STATES:,} states, and this chain has {size:,}")


@dataclass(frozen=True)
class _Choice:
    method: Method
    reason: str
    ordering: "Ordering | None" = None
    most_steps: float = math.inf  # that the implicit method may refine to
    fallback: Method | None = None  # what to use if that is not enough


class Methods:
    """The MethodChoice for one set of options."""

    def __init__(self, options: Options) -> None:
        self._options, self._wanted = options, options.method
        self._solvers: dict[tuple[int, int, Method], tuple[Any, TransientSolver]] = {}

    @property
    def in_balls(self) -> bool:
        return self._wanted == Method.BALLS

    def propagators(self, task: SolverTask, periods: Number = 1) -> Iterator[Propagator]:
        size, record = task.absorbing.size, partial(self._options.record, "the schedule")
        if self.in_balls:
            record("matrices of balls", "a proof is asked for, or doubles fell short")
            yield BallOperators(task)
        elif task.ages and self._ageing_suits_matrices(task):
            from markovrel.solvers.time_varying.ageing import AgeingOperators

            record("powers of matrices", "the rates are steps in t or periodic in t, and the chain is small")
            yield AgeingOperators(task)
        elif task.ages:
            record("stiff integrator", "the rates depend on t")
            yield from (Stepper(task, floor) for floor in FLOORS)
        elif self._wanted == Method.SQUARING or (
            size <= (MAX_DENSE_STATES if periods > _MANY_PERIODS else SMALL)
            and self._wanted not in (Method.UNIFORMIZATION, Method.IMPLICIT)
        ):
            _check_dense(size, Method.SQUARING)
            record("powers of matrices", f"{size:,} states fit in a dense matrix, so repetitions cost their logarithm")
            yield DenseOperators(task)
        else:
            record("steps on a vector", f"{size:,} states are too many for dense matrices" if size > SMALL else _ASKED)
            yield Stepper(task)

    @staticmethod
    def _ageing_suits_matrices(task: SolverTask) -> bool:
        profiles = [task.profile(regime) for regime in range(len(task.absorbing.regimes))]
        if all(profile.is_stepwise for profile in profiles):
            return task.absorbing.size <= SMALL // 3
        is_periodic = any(profile.repetition and profile.repetition.period for profile in profiles)
        return is_periodic and task.absorbing.size <= _MOST_INTEGRATED_ROWS

    def transient(
        self, edges: Edges, values: np.ndarray, times: np.ndarray, rtol: float, repeats: int = 1
    ) -> TransientSolver:
        choose = cache(lambda: self._choose_transient(edges, values, times, rtol, repeats))

        def solve(start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool) -> SolverResult:
            shortcut = None
            if self._wanted == Method.AUTO and edges.size > SMALL and weights is not None and repeats == 1:
                from markovrel.solvers.transient.quasi_stationary import quasi_stationary_transient

                shortcut = quasi_stationary_transient(edges, values, start, times, weights, integrate, rtol)
            if shortcut is not None and self._is_best(shortcut, choose, weights, integrate, rtol):
                self._options.record("values at a time", "uniformization, extrapolated", "the chain mixes quickly")
                return shortcut
            return self._solver(edges, values, choose(), rtol / repeats)(start, times, weights, integrate)

        return solve

    @staticmethod
    def _is_best(
        shortcut: SolverResult, choose: Callable[[], _Choice], weights: np.ndarray | None, integrate: bool, rtol: float
    ) -> bool:
        if is_accurate(shortcut.point, shortcut.integral, integrate, rtol, weights):
            return True
        try:  # taking every step would round no better
            return choose().method == Method.UNIFORMIZATION and bool((shortcut.point.value > 1e-260).all())
        except NoAnswer:
            return True  # its error says how far it falls short

    def _choose_transient(
        self, edges: Edges, values: np.ndarray, times: np.ndarray, rtol: float, repeats: int
    ) -> _Choice:
        """The quickest method that can reach the accuracy."""
        if self._wanted == Method.IMPLICIT:
            if (ordering := _ordering(edges)) is None:
                raise NoAnswer("the factors that the implicit method needs do not fit in memory")
            return _Choice(self._wanted, _ASKED, ordering)
        if self._wanted in _TRANSIENT_METHODS:
            return _Choice(self._wanted, _ASKED)
        if edges.size <= SMALL:
            return _Choice(
                Method.SQUARING, f"{edges.size:,} states fit in a dense matrix, and stiffness costs it little"
            )
        from markovrel.solvers.inflow import exit_rates

        jumps = float(exit_rates(edges, values).max() * times.max())
        seconds = {Method.UNIFORMIZATION: repeats * jumps * (len(edges) + 3 * edges.size) * 5e-10}
        rounds_well = 4 * EPS * jumps * repeats < rtol
        if rounds_well and (seconds[Method.UNIFORMIZATION] < 3 or jumps < 5000):
            return _Choice(Method.UNIFORMIZATION, f"the chain is large, and about {jumps:.2g} steps are enough")
        from markovrel.solvers.transient.implicit import SOLVES

        ordering = _ordering(edges)
        if ordering is not None:
            groups = min(len(times), 1 + math.log(times.max() / times.min(), 8))
            solves = SOLVES * (groups + min(len(times) / 8, 10 * groups))
            solving = repeats * solves * (ordering.fill + 10 * edges.size) * 2e-9
            seconds[Method.IMPLICIT] = groups * ordering.seconds + solving
        if edges.size <= MAX_DENSE_STATES:
            seconds[Method.SQUARING] = repeats * edges.size**3 * (20 + math.log2(jumps + 1)) * 3e-11
        if not rounds_well and len(seconds) > 1:
            del seconds[Method.UNIFORMIZATION]
        # The implicit method may need more steps than foreseen, and the others never do.
        best, *others = sorted(seconds, key=lambda name: seconds[name] * (3 if name == Method.IMPLICIT else 1))
        if seconds[best] > PATIENCE:
            raise NoAnswer(
                f"this chain of {edges.size:,} states is large and stiff: the best method, {best}, "
                f"would take about {seconds[best] / 3600:.2g} hours",
                hint=f"try a shorter time; --method {best} runs it anyway",
            )
        fallback = others[0] if others and seconds[others[0]] < PATIENCE else None
        most_steps = SOLVES * (seconds[fallback] / 2 if fallback else PATIENCE) / seconds[best]
        forecasts = ", ".join(f"{name} {seconds[name]:.2g} s" for name in (best, *others))
        return _Choice(best, f"the chain is large and stiff; forecasts: {forecasts}", ordering, most_steps, fallback)

    def _solver(self, edges: Edges, values: np.ndarray, choice: _Choice, rtol: float) -> TransientSolver:
        """Prepared once for each chain, however many stretches of time it serves."""
        self._options.record("values at a time", choice.method, choice.reason)
        key = id(edges), id(values), choice.method
        if key not in self._solvers:
            self._solvers[key] = (edges, values), self._prepare(edges, values, choice, rtol)
        return self._solvers[key][1]

    def _prepare(self, edges: Edges, values: np.ndarray, choice: _Choice, rtol: float) -> TransientSolver:
        if choice.method in (Method.SQUARING, Method.EXPM):
            _check_dense(edges.size, choice.method)
            return partial(expm_transient if choice.method == Method.EXPM else squaring.transient, edges.dense(values))
        if choice.ordering is None or choice.method != Method.IMPLICIT:
            from markovrel.solvers.transient.uniformization import Uniformization

            return partial(Uniformization(edges, values).solve, rtol=rtol)
        from markovrel.solvers.transient.implicit import Implicit

        implicit = Implicit(edges, values, choice.ordering)

        def solve(start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool) -> SolverResult:
            found = implicit.transient(start, times, weights, integrate, rtol, choice.most_steps)
            if choice.fallback is None or is_accurate(found.point, found.integral, integrate, rtol, weights):
                return found
            other = _Choice(choice.fallback, "the implicit method fell short")
            return self._solver(edges, values, other, rtol)(start, times, weights, integrate)

        return solve

    def steady_state(self, rtol: float) -> "SteadyStateSolver":
        return SteadyStateSolver(self._options, rtol)


class SteadyStateSolver:
    """Finds the steady states of irreducible chains, and remembers which methods that took."""

    def __init__(self, options: Options, rtol: float) -> None:
        self._options, self._wanted, self._rtol = options, options.method, rtol / 4
        self._used: dict[str, None] = {}
        self._is_sparse = False

    @property
    def method(self) -> str:
        return " + ".join(self._used) or "graph structure"

    def _use(self, method: Method, reason: str) -> None:
        self._used[method] = None
        self._options.record("limits and mean times", method, _ASKED if method == self._wanted else reason)

    def __call__(self, edges: Edges, values: np.ndarray) -> tuple[np.ndarray, float]:
        if values.dtype == object or (edges.size <= SMALL and self._wanted != Method.GAUSS_SEIDEL):
            self._use(Method.ELIMINATION, f"{edges.size:,} states fit in a dense matrix")
            return steady_state_gth(edges, values)
        from markovrel.solvers.steady_state.gauss_seidel import GaussSeidel

        self._is_sparse, values = True, values.astype(float)
        ordering, iterated, sweeps = None, None, cache(lambda: GaussSeidel(edges, values))
        if self._wanted != Method.GAUSS_SEIDEL and len(edges) < 3 * edges.size + 200_000:
            ordering = _ordering(edges, 30 * edges.size + 2e6)  # thin chains are best eliminated
        if self._wanted != Method.ELIMINATION and (ordering is None or ordering.seconds > 2):
            iterated = sweeps().steady_state(self._rtol, 0)  # enough for a chain that mixes quickly
            if iterated[1] > self._rtol and self._wanted != Method.GAUSS_SEIDEL:
                ordering = _ordering(edges, 200 * edges.size, int(iterated[0].argmax()))
            if iterated[1] > self._rtol and (ordering is None or ordering.seconds > 2):
                seconds = ordering.seconds * 0.6 if ordering else 1 + 1e-6 * len(edges)
                iterated = sweeps().steady_state(self._rtol, seconds)
        if iterated is None or iterated[1] > self._rtol:
            likeliest = 0 if iterated is None else int(iterated[0].argmax())
            ordering = None if self._wanted == Method.GAUSS_SEIDEL else ordering or _ordering(edges, last=likeliest)
            if ordering is not None and (ordering.seconds < PATIENCE or self._wanted == Method.ELIMINATION):
                self._use(Method.ELIMINATION, "the chain is thin" if iterated is None else "sweeps converge slowly")
                return _eliminated(edges, values, ordering)
            if iterated is None:
                raise NoAnswer("the factors that elimination needs do not fit in memory", hint="leave out --method")
            iterated = sweeps().steady_state(self._rtol, min(PATIENCE / 3, 5 + 1e-4 * len(edges)))
        self._use(Method.GAUSS_SEIDEL, f"{edges.size:,} states are too tangled to eliminate quickly")
        return iterated

    def limiting_distribution(
        self, edges: Edges, values: np.ndarray, start: np.ndarray, *, timed: bool
    ) -> LimitingDistribution:
        run = limiting_distribution(edges, values, start, self, timed=timed, floor=np.finfo(Wide).tiny * edges.size)
        floor = Wide(1e-280 if Method.GAUSS_SEIDEL in self._used else 1e-300)
        return replace(run, floor=floor) if self._is_sparse else run


def _eliminated(edges: Edges, values: np.ndarray, ordering: "Ordering") -> tuple[np.ndarray, float]:
    """Sparse elimination has only doubles. Where their range is too small, the dense one goes on in wider numbers."""
    from markovrel.solvers.steady_state.sparse_elimination import steady_state_sparse

    if edges.size > MAX_DENSE_STATES:
        return steady_state_sparse(edges, values, ordering)
    with suppress(NoAnswer):
        found = steady_state_sparse(edges, values, ordering)
        if found[0][0] > 1e-290:  # a mean time is divided by this share
            return found
    return steady_state_gth(edges, values)
