"""Picks a method by size and stiffness, for a chain whose rates never change."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from markovrel.model.answer import Method
from markovrel.model.chain import Edges
from markovrel.solvers.steady_state.elimination import steady_state_gth
from markovrel.solvers.steady_state.limiting_distribution import LimitingDistribution, is_nonzero, limiting_distribution
from markovrel.solvers.task import EPS, Estimate, SolverResult, SolverTask, Wide, is_accurate, observe, stack
from markovrel.solvers.transient import squaring
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.limits import MAX_DENSE_STATES
from markovrel.support.resources import free_memory

if TYPE_CHECKING:
    from markovrel.solvers.steady_state.dissection import Ordering

TRANSIENT_METHODS = ("squaring", "uniformization", "implicit", "expm")
METHODS = ("auto", *TRANSIENT_METHODS, "elimination", "gauss-seidel", "balls")
SMALL = 1_002  # a thousand states, and the two in which a run may stop
PATIENCE = 1800  # seconds of forecast work that "auto" will start on

Transient = Callable[[np.ndarray, np.ndarray, np.ndarray | None, bool], SolverResult]


def _ordering(edges: Edges, max_fill: float = math.inf) -> "Ordering | None":
    from markovrel.solvers.steady_state.dissection import order_states

    return order_states(edges, int(min(max_fill, free_memory() / 40, 2e9)), last=0)


def check_dense(size: int, method: str) -> None:
    if size > MAX_DENSE_STATES:
        raise InputError(f"the method {method} has a limit of {MAX_DENSE_STATES:,} states, and this chain has {size:,}")


@dataclass(frozen=True)
class Choice:
    method: str
    ordering: "Ordering | None" = None
    most_steps: float = math.inf  # that the implicit method may refine to
    fallback: str | None = None  # what to use if that is not enough


def choose_transient(
    edges: Edges, values: np.ndarray, times: np.ndarray, rtol: float, method: str, repeats: int = 1
) -> Choice:
    """The quickest method that can reach the accuracy, by a rough forecast of each."""
    if method == Method.IMPLICIT:
        ordering = _ordering(edges)
        if ordering is None:
            raise NoAnswer("the factors that the implicit method needs do not fit in memory")
        return Choice(method, ordering)
    if method in TRANSIENT_METHODS or edges.size <= SMALL:
        return Choice(method if method in TRANSIENT_METHODS else "squaring")
    from markovrel.solvers.inflow import exit_rates

    jumps = float(exit_rates(edges, values).max() * times.max())
    seconds = {"uniformization": repeats * jumps * (len(edges) + 3 * edges.size) * 5e-10}
    rounds_well = 4 * EPS * jumps * repeats < rtol
    if rounds_well and (seconds["uniformization"] < 3 or jumps < 5000):
        return Choice("uniformization")
    from markovrel.solvers.transient.implicit import SOLVES

    ordering = _ordering(edges)
    if ordering is not None:
        groups = min(len(times), 1 + math.log(times.max() / times.min(), 8))
        solves = SOLVES * (groups + min(len(times) / 8, 10 * groups))
        seconds["implicit"] = groups * ordering.seconds + repeats * solves * (ordering.fill + 10 * edges.size) * 2e-9
    if edges.size <= MAX_DENSE_STATES:
        seconds["squaring"] = repeats * edges.size**3 * (20 + math.log2(jumps + 1)) * 3e-11
    if not rounds_well and len(seconds) > 1:
        del seconds["uniformization"]
    # The implicit method may need more steps than foreseen, and the others never do.
    best, *others = sorted(seconds, key=lambda name: seconds[name] * (3 if name == "implicit" else 1))
    if seconds[best] > PATIENCE:
        raise NoAnswer(
            f"this chain of {edges.size:,} states is large and stiff: the best method, {best}, "
            f"would take about {seconds[best] / 3600:.2g} hours",
            hint=f"try a shorter time, or fold the fastest moves into their neighbours; --method {best} runs it anyway",
        )
    fallback = others[0] if others and seconds[others[0]] < PATIENCE else None
    return Choice(best, ordering, SOLVES * (seconds[fallback] / 2 if fallback else PATIENCE) / seconds[best], fallback)


def transient_solver(edges: Edges, values: np.ndarray, choice: Choice, rtol: float) -> Transient:
    """A function of the start, rising positive times, the weights, and whether integrals are wanted."""
    method = choice.method
    if method in (Method.SQUARING, Method.EXPM):
        check_dense(edges.size, method)
        return partial(_by_expm if method == Method.EXPM else squaring.transient, edges.dense(values))
    if choice.ordering is not None and method == Method.IMPLICIT:
        from markovrel.solvers.transient.implicit import Implicit

        implicit = Implicit(edges, values, choice.ordering)

        def step(start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool) -> SolverResult:
            found = implicit.transient(start, times, weights, integrate, rtol, choice.most_steps)
            if choice.fallback is None or is_accurate(found.point, found.integral, integrate, rtol, weights):
                return found
            return transient_solver(edges, values, Choice(choice.fallback), rtol)(start, times, weights, integrate)

        return step
    from markovrel.solvers.transient.uniformization import Uniformization

    chain = Uniformization(edges, values)

    def uniformize(start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool) -> SolverResult:
        if chain.rate * times.max() > 2e8:
            steps = f"{chain.rate * times.max():.1e}"
            raise NoAnswer(f"uniformization would take {steps} steps here", hint="leave out --method")
        if weights is not None:
            return chain.transient(start, times, weights, integrate, rtol)
        rows = [chain.advance(start, time, 40) for time in times]
        return SolverResult(method, stack([row[0] for row in rows]), stack([row[1] for row in rows]))

    return uniformize


def _by_expm(
    rates: np.ndarray, start: np.ndarray, times: np.ndarray, weights: np.ndarray | None, integrate: bool
) -> SolverResult:
    """SciPy's answer. It has no error bound for small entries, so its error is measured against squaring."""
    from scipy.linalg import expm

    size, gains = len(start), weights if integrate and weights is not None else np.zeros((len(start), 0))
    generator = np.zeros((size + gains.shape[1],) * 2)
    generator[:size] = np.hstack([rates - np.diag(rates.sum(axis=1)), gains])
    with np.errstate(all="ignore"):
        rows = np.nan_to_num([start @ expm(generator * time)[:size] for time in times])
    reference = squaring.transient(rates, start, times, weights, integrate)

    def measured(value: np.ndarray, known: Estimate) -> Estimate:
        return Estimate(value.astype(Wide), np.abs(value - known.value) + known.error)

    integral = reference.integral and measured(rows[:, size:], reference.integral)
    return SolverResult(Method.EXPM, measured(observe(rows[:, :size], weights), reference.point), integral)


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


class SteadyStateSolver:
    """Finds long-run distributions, and remembers which methods that took."""

    def __init__(self, method: str, rtol: float) -> None:
        self._wanted, self._rtol = method, rtol / 4
        self._used: dict[str, None] = {}
        self.is_sparse = False

    @property
    def method(self) -> str:
        return " + ".join(self._used) or "graph structure"

    def __call__(self, edges: Edges, values: np.ndarray) -> tuple[np.ndarray, float]:
        if values.dtype == object or (edges.size <= SMALL and self._wanted != Method.GAUSS_SEIDEL):
            self._used["elimination"] = None
            return steady_state_gth(edges, values)
        from markovrel.solvers.steady_state.gauss_seidel import GaussSeidel

        self.is_sparse, values = True, values.astype(float)
        ordering, iterated, sweeps = None, None, cache(lambda: GaussSeidel(edges, values))
        if self._wanted != Method.GAUSS_SEIDEL and len(edges) < 3 * edges.size + 200_000:
            ordering = _ordering(edges, 30 * edges.size + 2e6)  # thin chains are best eliminated
        if self._wanted != Method.ELIMINATION and (ordering is None or ordering.seconds > 2):
            iterated = sweeps().steady_state(self._rtol, 1 + 1e-6 * len(edges))
        if iterated is None or iterated[1] > self._rtol:
            ordering = None if self._wanted == Method.GAUSS_SEIDEL else ordering or _ordering(edges)
            if ordering is not None and (ordering.seconds < PATIENCE or self._wanted == Method.ELIMINATION):
                self._used["elimination"] = None
                return _eliminated(edges, values, ordering)
            if iterated is None:
                raise NoAnswer("the factors that elimination needs do not fit in memory", hint="leave out --method")
            iterated = sweeps().steady_state(self._rtol, min(PATIENCE / 3, 5 + 1e-4 * len(edges)))
        self._used["gauss-seidel"] = None
        return iterated

    def limiting_distribution(
        self, edges: Edges, values: np.ndarray, start: np.ndarray, *, timed: bool
    ) -> LimitingDistribution:
        run = limiting_distribution(edges, values, start, self, timed=timed, floor=np.finfo(Wide).tiny * edges.size)
        return replace(run, floor=Wide(1e-280 if "gauss-seidel" in self._used else 1e-300)) if self.is_sparse else run


def homogeneous_limit(task: SolverTask, start: np.ndarray) -> SolverResult:
    """The long run from ``start``, under the rates of the last regime."""
    rates, weights, solver = task.rates(), task.levels(), SteadyStateSolver(task.method, task.rtol)
    run = solver.limiting_distribution(
        task.absorbing.regimes[-1].rates.nonzero(is_nonzero(rates)), rates, start, timed=task.integrate
    )
    limit = run.average(weights)[None]
    total = run.total(weights)[None] if task.integrate and weights is not None else None
    return SolverResult(Method.BALLS if task.in_balls else solver.method, limit, total, limit)
