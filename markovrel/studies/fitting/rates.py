"""A model's parameters by maximum likelihood, from the transitions and the sojourn times in a log of its states.

The log-likelihood of a continuous-time Markov chain is the sum over its moves of count·log(rate) − sojourn·rate. It is
maximised by Fisher scoring from several starts, with derivatives by the complex step. Each count is raised by a
pseudocount that shrinks towards 0. That is a logarithmic barrier: it keeps the rates positive, and still lets the rate
of a move that was never seen end at 0.

A parameter that is a plain factor of its rates gets the chi-squared interval of a counted rate. Any other gets the
interval of its profile likelihood, and is rounded to ten digits. A parameter that the log does not identify is refused.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import FLOATS, literal
from markovrel.expressions.expr import Expr, Undefined
from markovrel.model.valuation import Missing, parameter_values, program_of
from markovrel.studies.fitting.intervals import Fitted, counted_rate, profile_end
from markovrel.studies.fitting.moves import Tally, lacking_move
from markovrel.support.diagnostics import Diagnostic, InputError, NoAnswer, warning
from markovrel.support.options import flag

# The path of the barrier: each search starts from the result of the one before. The values are empirical.
_PSEUDOCOUNTS = (0.1, 1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
# The imaginary step for derivatives. Nothing is subtracted, so it can be so small that its square has no effect.
_COMPLEX_STEP = 1e-100
# The numbers of random guesses, and of the best of them from which a search starts. Both are empirical.
_GUESSES = 200
_STARTS = 4
# The most steps of one search, and the most halvings of one step. Both are empirical.
_MOST_STEPS = 400
_MOST_HALVINGS = 60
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
    expected: dict[tuple[int, int], float]  # the number of each move, at the fitted rates
    warnings: list[Diagnostic]
    is_reached: bool  # whether the search converged
    is_unique: bool  # whether no other values were found that fit equally well


def _long_double(leaf: Expr) -> Any:
    value = literal(leaf)
    return value if isinstance(value, bool) else np.longdouble(float(value))


class _Likelihood:
    """The log-likelihood of a log, as a function of a point: a value for each parameter that is fitted.

    It has a term for each move out of a state that was seen. Where a move's rate is a sum of several rates, each of
    those has a term too, with no count and no sojourn, so that the barrier keeps it positive.
    """

    def __init__(self, instance: Instance, tally: Tally, names: Sequence[str]) -> None:
        self.instance = instance
        self.names = names
        edges = tally.chain.rates
        self.table = tuple(edges.table)
        seen = {source for source, _ in tally.moves} | set(np.flatnonzero(tally.stays).tolist())
        codes: dict[tuple[int, int], list[int]] = {}
        for source, target, code in zip(edges.sources.tolist(), edges.targets.tolist(), edges.codes.tolist()):
            if source in seen and source != target:
                codes.setdefault((source, target), []).append(code)
        probes = self._probes(max(tally.moves.total(), 1) / tally.stays.sum())
        tables = np.array([self._entries(point) for point in probes])
        is_used = (tables != 0).any(axis=0)
        self.moves = [move for move, move_codes in codes.items() if is_used[move_codes].any()]
        for move in sorted(tally.moves.keys() - set(self.moves)):
            raise lacking_move(tally.chain, move, tally.firsts[move], "its rate is 0")
        shared = sorted(
            {code for move_codes in codes.values() if len(set(move_codes)) > 1 for code in move_codes if is_used[code]}
        )
        terms = [codes[move] for move in self.moves] + [[code] for code in shared]
        self._codes = np.array([code for term in terms for code in term], dtype=int)
        self._starts = np.cumsum([0, *map(len, terms)])[:-1]
        self.counts = np.array([tally.moves[move] for move in self.moves] + [0] * len(shared), dtype=np.longdouble)
        self.stays = np.array([tally.stays[source] for source, _ in self.moves] + [0] * len(shared))
        values = [self.value_at(point, _PSEUDOCOUNTS[0]) for point in probes]
        self.starts = [probes[i] for i in np.argsort(values)[::-1][:_STARTS] if values[i] > -np.inf]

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
        nudged = point + 1j * _COMPLEX_STEP * np.eye(len(point))
        return np.array([self.rates(row).imag / _COMPLEX_STEP for row in nudged]).T

    def value_at(self, point: np.ndarray, pseudocount: float = 0) -> Any:
        """Return the log-likelihood, which is −∞ where the model is not valid."""
        rates = self.rates(point)
        counts = self.counts + pseudocount
        total = counts @ np.log(np.where(counts > 0, rates, 1)) - self.stays @ rates
        return total if np.isfinite(total) else -np.inf

    def maximise(
        self, point: np.ndarray, pseudocount: float, held: int = -1, tolerance: float = 1e-11
    ) -> tuple[np.ndarray, bool]:
        """Return the maximum by Fisher scoring, and whether it converged. The parameter at ``held`` stays fixed."""
        free = np.arange(len(point)) != held
        value = self.value_at(point, pseudocount)
        if not free.any():
            return point, True
        counts = self.counts + pseudocount
        for _ in range(_MOST_STEPS):
            # A step of scoring is a weighted least-squares fit, here with its columns scaled to length 1.
            rates = self.rates(point)
            weights = np.sqrt(np.maximum(counts, self.stays * rates))
            design = (self.slopes(point)[:, free] * (weights / rates)[:, None]).astype(float)
            if not np.isfinite(design).all():
                return point, False
            norms = np.linalg.norm(design, axis=0) + 1e-300
            residuals = ((counts - self.stays * rates) / weights).astype(float)
            step = np.zeros_like(point)
            step[free] = np.linalg.lstsq(design / norms, residuals, rcond=1e-13)[0] / norms
            if (np.abs(step[free]) <= tolerance * np.maximum(np.abs(point[free]), 1e-3 * pseudocount / norms)).all():
                return point, True

            # The step is halved until the log-likelihood falls by no more than its rounding error.
            rounding = 8 * np.finfo(point.dtype).eps * (abs(value) + counts.sum())
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                next_value = self.value_at(point + share * step, pseudocount)
                if next_value >= value - rounding:
                    break
            else:
                return point, False
            has_stalled = next_value <= value + rounding and np.abs(step[free] * norms).max() < 1e-9
            if has_stalled and (share < 1 or pseudocount > 1e-10):
                return point, True
            point = point + share * step
            value = next_value
        return point, False


def _unidentified(names: Sequence[str], reason: str) -> NoAnswer:
    hint = f"give a value with {flag('--set')}, or name the others with {flag('--vary')}"
    return NoAnswer(f"the log does not identify {', '.join(names)}: {reason}", hint=hint)


def _standard_errors(likelihood: _Likelihood, point: np.ndarray) -> np.ndarray:
    """Return rough standard errors from the Fisher information, or refuse the parameters in which it is singular."""
    names = np.array(likelihood.names)
    weights = np.sqrt(likelihood.stays / likelihood.rates(point))
    design = (likelihood.slopes(point) * weights[:, None]).astype(float)
    norms = np.linalg.norm(design, axis=0)
    if not norms.all():
        raise _unidentified(
            names[norms == 0].tolist(), "no rate out of a state in which time was spent depends on that"
        )
    padded = np.vstack([design / norms, np.zeros((len(names), len(names)))])
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    if (is_free := (np.abs(directions[singular_values < 1e-9]) > 1e-6).any(axis=0)).any():
        raise _unidentified(names[is_free].tolist(), "other values give the same rates")
    return np.linalg.norm(directions / singular_values[:, None], axis=0) / norms


def _moved(point: np.ndarray, index: int, value: Any) -> np.ndarray:
    """Return a copy of the point in which one parameter has another value."""
    return np.where(np.arange(len(point)) == index, value, point)


def _exact_interval(likelihood: _Likelihood, inner: np.ndarray, index: int, confidence: float) -> Fitted | None:
    """Return the chi-squared interval of a parameter, or None if that does not apply.

    It applies if the rates that depend on the parameter are proportional to it, and hold no other that is fitted.
    """
    watched = len(likelihood.moves)
    rates = likelihood.rates(inner)[:watched]
    slopes = likelihood.slopes(inner)[:watched]
    depends = slopes[:, index] != 0
    if np.delete(slopes[depends], index, axis=1).any():
        return None
    for factor in (1e-6, 0.7, 1e6):
        scaled_back = likelihood.rates(_moved(inner, index, inner[index] * factor))[:watched] / factor
        if not np.allclose(scaled_back[depends], rates[depends], rtol=1e-13, atol=0):
            return None
    exposure = float(likelihood.stays[:watched] @ slopes[:, index])
    events = float(likelihood.counts[:watched][depends].sum())
    return counted_rate(events, exposure, confidence) if exposure > 0 else None


def _profile_interval(likelihood: _Likelihood, top: np.ndarray, index: int, step: float, confidence: float) -> Fitted:
    """Return a parameter's estimate at the maximum ``top``, with the interval of its profile likelihood."""
    pseudocount = _PSEUDOCOUNTS[3]
    tail = (1 - confidence) / 2
    value = float(top[index])
    peak = likelihood.value_at(top)
    known = [likelihood.maximise(top, pseudocount)[0]]  # points on the profile; a search starts from the nearest
    falls = [0.0]

    def fall(x: float) -> float:
        start = _moved(min(known, key=lambda point: abs(point[index] - x)), index, x)
        if likelihood.value_at(start, pseudocount) == -np.inf:
            return math.nan if x != value else 0.0
        known.append(likelihood.maximise(start, pseudocount, index, 1e-6)[0])
        falls.append(float(peak - likelihood.value_at(known[-1])))
        return falls[-1]

    # At the edge of the range a move was never seen, and the chance of that is the likelihood itself.
    sides = (_moved(top, index, top[index] + side * step * 1e-6) for side in (-1, 1))
    is_at_edge = any(likelihood.value_at(point) == -np.inf for point in sides)
    depth = -math.log(tail) if is_at_edge else special.ndtri(tail) ** 2 / 2
    lower, upper = (profile_end(fall, value, side * step, depth, step * 1e12) for side in (-1, 1))
    if max(falls) < 1e-4:
        raise _unidentified([likelihood.names[index]], "every value fits it equally well")
    value = 0.0 if is_at_edge and abs(value) < 1e-6 * step else value
    value, lower, upper = (float(f"{x:.10g}") for x in (value, min(lower, value), max(upper, value)))
    return Fitted(value, lower, upper)


def fit_parameters(instance: Instance, tally: Tally, names: Sequence[str], confidence: float) -> LogFit:
    if not tally.stays.any():
        raise NoAnswer("the log covers no time", hint="each unit needs two rows or more, at different times")
    with np.errstate(all="ignore"):
        likelihood = _Likelihood(instance, tally, names)
        if not likelihood.moves:
            raise _unidentified(names, "no move leaves the states in which time was spent")
        if not likelihood.starts:
            raise NoAnswer(
                "no values were found that make every rate positive", hint=f"give first guesses with {flag('--set')}"
            )
        peaks = [likelihood.maximise(start, _PSEUDOCOUNTS[0])[0] for start in likelihood.starts]
        values = np.array([likelihood.value_at(peak, _PSEUDOCOUNTS[0]) for peak in peaks])
        best = [peak for peak, value in zip(peaks, values) if value > values.max() - 1e-9]
        # Of equally good maxima, the one with the fewest negative parameters is followed.
        path = [max(best, key=lambda peak: (peak >= 0).sum())]
        is_reached = True
        standard_errors = _standard_errors(likelihood, path[0])
        for pseudocount in _PSEUDOCOUNTS[1:]:
            top, is_reached = likelihood.maximise(path[-1], pseudocount)
            path.append(top)
        # An estimate that converges takes ever shorter steps as the pseudocount shrinks.
        before, last = np.abs(np.diff(path[-3:], axis=0))
        if (runs_off := (last > before / 2) & (last > 1e-3 * standard_errors)).any():
            raise _unidentified(np.array(names)[runs_off].tolist(), "a move was never seen, so no finite value is best")
        parameters = {}
        for index, name in enumerate(names):
            fitted = _exact_interval(likelihood, path[0], index, confidence)
            fitted = fitted or _profile_interval(likelihood, top, index, standard_errors[index], confidence)
            parameters[name] = fitted._replace(power=instance.system.powers.get(name))
        expected = dict(zip(likelihood.moves, (likelihood.stays * likelihood.rates(top)).astype(float)))
    warnings = [
        warning(f"the estimate of {name} is negative") for name, fitted in parameters.items() if fitted.value < 0
    ]
    is_unique = True
    if any((np.abs(peak - path[0]) > 1e-3 * standard_errors).any() for peak in best):
        warnings.append(warning("other values fit the log equally well", hint=f"fix one of them with {flag('--set')}"))
        is_unique = False
    return LogFit(parameters, tally, expected, warnings, is_reached, is_unique)
