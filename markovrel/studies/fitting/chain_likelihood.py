"""What the likelihoods of logs share: a chain's rates as functions of the fitted parameters, and profile intervals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import FLOATS, literal
from markovrel.expressions.expr import Expr, Undefined
from markovrel.model.chains.chain import Chain
from markovrel.model.valuation import Missing, parameter_values, program_of
from markovrel.studies.fitting.intervals import Fitted, profile_end
from markovrel.studies.fitting.moves import Tally
from markovrel.support.diagnostics import Diagnostic, InputError, NoAnswer, warning
from markovrel.support.options import flag

# The imaginary step for derivatives. Nothing is subtracted, so it can be so small that its square has no effect.
COMPLEX_STEP = 1e-100
# The numbers of random guesses, and of the best of them from which a search starts. Both are empirical.
_GUESSES = 200
_STARTS = 4
# The weight of the barrier along a profile.
_PROFILE_PSEUDOCOUNT = 1e-7
# The operations on floats, extended to the complex step.
_ANALYTIC: dict[str, Any] = {
    **FLOATS,
    **{op: lambda x, op=op: FLOATS[op](np.real(x)) for op in ("floor", "ceil")},
    "mod": lambda x, modulus: x - modulus * np.floor(np.real(x / modulus)),
    "gamma": lambda x: special.gamma(complex(x) if np.iscomplexobj(x) else float(x)),
    "binomial": lambda n, k: FLOATS["binomial"](np.real(n), np.real(k)),
    "pick": lambda index, *items: FLOATS["pick"](np.real(index), *items),
}


@dataclass(frozen=True)
class LogFit:
    parameters: dict[str, Fitted]
    tally: Tally
    expected: dict[tuple[int, int], float]  # the number of each pair of successive states, at the fitted rates
    warnings: list[Diagnostic]
    is_reached: bool  # whether the search converged
    is_unique: bool  # whether no other values were found that fit equally well


def _long_double(leaf: Expr) -> Any:
    value = literal(leaf)
    return value if isinstance(value, bool) else np.longdouble(float(value))


class Likelihood(ABC):
    """The log-likelihood of a log, as a function of a point: a value for each parameter that is fitted.

    It has a term for each move out of the states ``sources``. Where a move's rate is a sum of several rates, each of
    those has a term too, so that a barrier can keep it positive. The pseudocount is the weight of that barrier.
    """

    def __init__(
        self, instance: Instance, chain: Chain, names: Sequence[str], sources: Container[int], typical_rate: float
    ) -> None:
        self.instance = instance
        self.names = names
        edges = chain.rates
        self.table = tuple(edges.table)
        codes: dict[tuple[int, int], list[int]] = {}
        for source, target, code in zip(edges.sources.tolist(), edges.targets.tolist(), edges.codes.tolist()):
            if source in sources and source != target:
                codes.setdefault((source, target), []).append(code)
        self.probes = self._probes(typical_rate)
        tables = np.array([self._entries(point) for point in self.probes])
        is_used = (tables != 0).any(axis=0)
        self.moves = [move for move, move_codes in codes.items() if is_used[move_codes].any()]
        shared = sorted(
            {code for move_codes in codes.values() if len(set(move_codes)) > 1 for code in move_codes if is_used[code]}
        )
        terms = [codes[move] for move in self.moves] + [[code] for code in shared]
        self._codes = np.array([code for term in terms for code in term], dtype=int)
        self._starts = np.cumsum([0, *map(len, terms)])[:-1]
        self.term_count = len(terms)

    @abstractmethod
    def value_at(self, point: np.ndarray, pseudocount: float = 0) -> Any:
        """Return the log-likelihood, which is −∞ where the model is not valid."""

    @abstractmethod
    def maximise(
        self, point: np.ndarray, pseudocount: float, held: int = -1, tolerance: float = 1e-11
    ) -> tuple[np.ndarray, bool]:
        """Return the maximum near a point, and whether the search converged. The parameter at ``held`` stays fixed."""

    def starts(self, pseudocount: float) -> list[np.ndarray]:
        """Return the best of the random guesses."""
        values = [self.value_at(point, pseudocount) for point in self.probes]
        starts = [self.probes[i] for i in np.argsort(values)[::-1][:_STARTS] if values[i] > -np.inf]
        if not starts:
            hint = f"give first guesses with {flag('--set')}, and check the rates that are known"
            raise NoAnswer("no values were found that make every rate positive and the log possible", hint=hint)
        return starts

    def _probes(self, rate: float) -> list[np.ndarray]:
        """Return random guesses, in which a parameter may be a rate, a time, a probability or a factor.

        Every third guess has the values that the model gives.
        """
        random = np.random.default_rng(0)
        known = self.instance.valuation.parameters()
        guesses = random.choice([rate, rate, 1 / rate, 0.5, 0.5, 3], (_GUESSES, len(self.names)))
        guesses[:2] = [[rate], [0.5]]
        guesses *= random.uniform(0.6, 1.4, guesses.shape)
        for column, name in enumerate(self.names):
            if not isinstance(known[name], Undefined):
                guesses[2::3, column] = float(known[name])
        return list(guesses.astype(np.longdouble))

    def _entries(self, point: np.ndarray) -> np.ndarray:
        """Return the value of each entry in the chain's table of distinct rates."""
        known = parameter_values(self.instance.system, None, _ANALYTIC, _long_double, dict(zip(self.names, point)))
        values = program_of(self.table).run(_ANALYTIC, lambda x: known[x.value] if x.op == "param" else _long_double(x))
        if missing := next((value.reason for value in values if isinstance(value, Missing)), None):
            raise InputError(
                f"no value for {missing}",
                hint=f"add {flag('--set', missing + '=VALUE')}, or name it in {flag('--vary')} too",
            )
        return np.array([np.nan if isinstance(value, Undefined) else value for value in values], dtype=point.dtype)

    def rates(self, point: np.ndarray) -> np.ndarray:
        """Return the rate of each term, or all NaN if some rate of the model is negative or undefined."""
        entries = self._entries(point)
        return np.add.reduceat(entries[self._codes], self._starts) * (1 if (entries.real >= 0).all() else np.nan)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the rates, with a row for each term and a column for each parameter."""
        nudged = point + 1j * COMPLEX_STEP * np.eye(len(point))
        return np.array([self.rates(row).imag / COMPLEX_STEP for row in nudged]).T


def unidentified(names: Sequence[str], reason: str) -> NoAnswer:
    hint = f"give a value with {flag('--set')}, or name the others with {flag('--vary')}"
    return NoAnswer(f"the log does not identify {', '.join(names)}: {reason}", hint=hint)


def standard_errors(names: Sequence[str], design: np.ndarray, if_unused: str, if_confounded: str) -> np.ndarray:
    """Return rough standard errors from the Fisher information, which is designᵀ·design.

    Parameters in which it is singular are refused, with one of the two reasons.
    """
    norms = np.linalg.norm(design, axis=0)
    if not norms.all():
        raise unidentified(np.array(names)[norms == 0].tolist(), if_unused)
    padded = np.vstack([design / norms, np.zeros((len(names), len(names)))])
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    if (is_free := (np.abs(directions[singular_values < 1e-9]) > 1e-6).any(axis=0)).any():
        raise unidentified(np.array(names)[is_free].tolist(), if_confounded)
    return np.linalg.norm(directions / singular_values[:, None], axis=0) / norms


def moved(point: np.ndarray, index: int, value: Any) -> np.ndarray:
    """Return a copy of the point in which one parameter has another value."""
    return np.where(np.arange(len(point)) == index, value, point)


class Profile:
    """The profile likelihood of one parameter around the maximum ``top``. It keeps the points that it has visited."""

    def __init__(self, likelihood: Likelihood, top: np.ndarray, index: int) -> None:
        self.likelihood = likelihood
        self.top = top
        self.index = index
        self.peak = likelihood.value_at(top)
        self.points = [likelihood.maximise(top, _PROFILE_PSEUDOCOUNT)[0]]
        self.falls = [0.0]  # how far the log-likelihood at each point lies below the peak
        self._fall_at: dict[float, float] = {}

    def point_near(self, x: float) -> np.ndarray:
        """Return the visited point at which the parameter is nearest to ``x``."""
        return min(self.points, key=lambda point: abs(point[self.index] - x))

    def fall(self, x: float) -> float:
        """Return how far the profile at ``x`` lies below the peak, or NaN outside the parameter's range."""
        if x not in self._fall_at:
            start = moved(self.point_near(x), self.index, x)
            if self.likelihood.value_at(start, _PROFILE_PSEUDOCOUNT) == -np.inf:
                return 0.0 if x == float(self.top[self.index]) else math.nan
            self.points.append(self.likelihood.maximise(start, _PROFILE_PSEUDOCOUNT, self.index, 1e-6)[0])
            self.falls.append(float(self.peak - self.likelihood.value_at(self.points[-1])))
            self._fall_at[x] = self.falls[-1]
        return self._fall_at[x]

    def interval(self, step: float, reach: float, confidence: float) -> Fitted:
        """Return the estimate with its interval. ``step`` is a rough standard error, and ``reach`` counts as ∞."""
        tail = (1 - confidence) / 2
        value = float(self.top[self.index])
        # At the edge of the range a move was never seen, and the chance of that is the likelihood itself.
        sides = (moved(self.top, self.index, self.top[self.index] + side * step * 1e-6) for side in (-1, 1))
        is_at_edge = any(self.likelihood.value_at(point) == -np.inf for point in sides)
        depth = -math.log(tail) if is_at_edge else special.ndtri(tail) ** 2 / 2
        lower, upper = (profile_end(self.fall, value, side * step, depth, reach) for side in (-1, 1))
        if max(self.falls) < 1e-4:
            raise unidentified([self.likelihood.names[self.index]], "every value fits it equally well")
        if is_at_edge and abs(value) < 1e-6 * step:
            value = 0.0
        value, lower, upper = (float(f"{x:.10g}") for x in (value, min(lower, value), max(upper, value)))
        return Fitted(value, lower, upper)


def cautions(parameters: dict[str, Fitted], is_unique: bool) -> list[Diagnostic]:
    warnings = [
        warning(f"the estimate of {name} is negative") for name, fitted in parameters.items() if fitted.value < 0
    ]
    if not is_unique:
        warnings.append(warning("other values fit the log equally well", hint=f"fix one of them with {flag('--set')}"))
    return warnings
