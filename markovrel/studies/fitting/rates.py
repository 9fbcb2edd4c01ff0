"""A model's parameters by maximum likelihood, from the moves and the stays of a log.

The log-likelihood is the sum over moves of count·log(rate) − stay·rate. It is climbed by Fisher scoring. Each count is
raised by a fraction that shrinks to nothing, which keeps rates positive and lets one that was never seen end at 0.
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

_EXTRAS = (0.1, 1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
_NUDGE = 1e-100  # an imaginary step gives derivatives with no rounding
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
    is_reached: bool
    is_unique: bool


def _widened(leaf: Expr) -> Any:
    value = literal(leaf)
    return value if isinstance(value, bool) else np.longdouble(float(value))


class _Likelihood:
    """Its terms are the moves out of the states that were seen, and then each rate of a move that has several."""

    def __init__(self, instance: Instance, tally: Tally, names: Sequence[str]) -> None:
        self.instance, self.names, edges = instance, names, tally.chain.rates
        self.table = tuple(edges.table)
        seen = {source for source, _ in tally.moves} | set(np.flatnonzero(tally.stays).tolist())
        codes: dict[tuple[int, int], list[int]] = {}
        for source, target, code in zip(edges.sources.tolist(), edges.targets.tolist(), edges.codes.tolist()):
            if source in seen and source != target:
                codes.setdefault((source, target), []).append(code)
        probes = self._probes(max(tally.moves.total(), 1) / tally.stays.sum())
        tables = np.array([self._entries(point) for point in probes])
        is_used = (tables != 0).any(axis=0)
        self.moves = [move for move, own in codes.items() if is_used[own].any()]
        for move in sorted(tally.moves.keys() - set(self.moves)):
            raise lacking_move(tally.chain, move, tally.firsts[move], "its rate is 0")
        shared = sorted({code for own in codes.values() if len(set(own)) > 1 for code in own if is_used[code]})
        terms = [codes[move] for move in self.moves] + [[code] for code in shared]
        self._codes = np.array([code for term in terms for code in term], dtype=int)
        self._starts = np.cumsum([0, *map(len, terms)])[:-1]
        self.counts = np.array([tally.moves[move] for move in self.moves] + [0] * len(shared), dtype=np.longdouble)
        self.stays = np.array([tally.stays[source] for source, _ in self.moves] + [0] * len(shared))
        heights = [self.height(point, _EXTRAS[0]) for point in probes]
        self.starts = [probes[i] for i in np.argsort(heights)[::-1][:4] if heights[i] > -np.inf]

    def _probes(self, rate: float) -> list[np.ndarray]:
        """The file's values, and guesses in which a parameter may be a rate, a time, a share or a factor."""
        random, known = np.random.default_rng(0), self.instance.valuation.parameters()
        guesses = random.choice([rate, rate, 1 / rate, 0.5, 0.5, 3], (200, len(self.names)))
        guesses[:2] = [[rate], [0.5]]
        guesses *= random.uniform(0.6, 1.4, guesses.shape)
        for column, name in enumerate(self.names):
            if not isinstance(known[name], Undefined):
                guesses[2::3, column] = float(known[name])
        return list(guesses.astype(np.longdouble))

    def _entries(self, point: np.ndarray) -> np.ndarray:
        known = parameter_values(self.instance.system, None, _ANALYTIC, _widened, dict(zip(self.names, point)))
        values = program_of(self.table).run(_ANALYTIC, lambda x: known[x.value] if x.op == "param" else _widened(x))
        if missing := next((value.reason for value in values if isinstance(value, Missing)), None):
            raise InputError(
                f"no value for {missing}",
                hint=f"add {flag('--set', missing + '=VALUE')}, or name it in {flag('--vary')} too",
            )
        return np.array([np.nan if isinstance(value, Undefined) else value for value in values], dtype=point.dtype)

    def rates(self, point: np.ndarray) -> np.ndarray:
        """NaN if the model is not valid there."""
        entries = self._entries(point)
        return np.add.reduceat(entries[self._codes], self._starts) * (1 if (entries.real >= 0).all() else np.nan)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        nudged = point + 1j * _NUDGE * np.eye(len(point))
        return np.array([self.rates(row).imag / _NUDGE for row in nudged]).T

    def height(self, point: np.ndarray, extra: float = 0) -> Any:
        rates, counts = self.rates(point), self.counts + extra
        total = counts @ np.log(np.where(counts > 0, rates, 1)) - self.stays @ rates
        return total if np.isfinite(total) else -np.inf

    def climb(self, point: np.ndarray, extra: float, held: int = -1, within: float = 1e-11) -> tuple[np.ndarray, bool]:
        """The top, with one parameter held if asked; and whether the steps came to an end."""
        free, height = np.arange(len(point)) != held, self.height(point, extra)
        for _ in range(400 if free.any() else 0):
            rates, counts = self.rates(point), self.counts + extra
            weights = np.sqrt(np.maximum(counts, self.stays * rates))
            design = (self.slopes(point)[:, free] * (weights / rates)[:, None]).astype(float)
            if not np.isfinite(design).all():
                return point, False
            sizes, step = np.linalg.norm(design, axis=0) + 1e-300, np.zeros_like(point)
            misses = ((counts - self.stays * rates) / weights).astype(float)
            step[free] = np.linalg.lstsq(design / sizes, misses, rcond=1e-13)[0] / sizes
            if (np.abs(step[free]) <= within * np.maximum(np.abs(point[free]), 1e-3 * extra / sizes)).all():
                break
            slack = 8 * np.finfo(point.dtype).eps * (abs(height) + counts.sum())
            for share in 0.5 ** np.arange(60):
                if (higher := self.height(point + share * step, extra)) >= height - slack:
                    break
            else:
                return point, False
            if higher <= height + slack and np.abs(step[free] * sizes).max() < 1e-9 and (share < 1 or extra > 1e-10):
                break
            point, height = point + share * step, higher
        else:
            return point, not free.any()
        return point, True


def _unidentified(names: Sequence[str], reason: str) -> NoAnswer:
    hint = f"give a value with {flag('--set')}, or name the others with {flag('--vary')}"
    return NoAnswer(f"the log does not identify {', '.join(names)}: {reason}", hint=hint)


def _deviations(likelihood: _Likelihood, point: np.ndarray) -> np.ndarray:
    """Rough standard errors. They exist only if each change of the parameters changes some rate that was watched."""
    names, weights = np.array(likelihood.names), np.sqrt(likelihood.stays / likelihood.rates(point))
    design = (likelihood.slopes(point) * weights[:, None]).astype(float)
    sizes = np.linalg.norm(design, axis=0)
    if not sizes.all():
        raise _unidentified(
            names[sizes == 0].tolist(), "no rate out of a state in which time was spent depends on that"
        )
    padded = np.vstack([design / sizes, np.zeros((len(names), len(names)))])
    _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
    if (is_free := (np.abs(directions[strengths < 1e-9]) > 1e-6).any(axis=0)).any():
        raise _unidentified(names[is_free].tolist(), "other values give the same rates")
    return np.linalg.norm(directions / strengths[:, None], axis=0) / sizes


def _moved(point: np.ndarray, index: int, value: Any) -> np.ndarray:
    return np.where(np.arange(len(point)) == index, value, point)


def _exact_interval(likelihood: _Likelihood, inner: np.ndarray, index: int, confidence: float) -> Fitted | None:
    """For a parameter that is a plain factor of its rates, where those hold no other that is estimated."""
    watched = len(likelihood.moves)
    rates, slopes = likelihood.rates(inner)[:watched], likelihood.slopes(inner)[:watched]
    own = slopes[:, index] != 0
    scaled = (likelihood.rates(_moved(inner, index, inner[index] * k))[:watched] / k for k in (1e-6, 0.7, 1e6))
    if np.delete(slopes[own], index, axis=1).any() or not all(
        np.allclose(s[own], rates[own], 1e-13, 0) for s in scaled
    ):
        return None
    exposure = float(likelihood.stays[:watched] @ slopes[:, index])
    return counted_rate(float(likelihood.counts[:watched][own].sum()), exposure, confidence) if exposure > 0 else None


def _profile_interval(likelihood: _Likelihood, top: np.ndarray, index: int, step: float, confidence: float) -> Fitted:
    extra, tail, value = _EXTRAS[3], (1 - confidence) / 2, float(top[index])
    peak, known = likelihood.height(top), [likelihood.climb(top, extra)[0]]
    falls = [0.0]

    def fall(x: float) -> float:
        start = _moved(min(known, key=lambda point: abs(point[index] - x)), index, x)
        if likelihood.height(start, extra) == -np.inf:
            return math.nan if x != value else 0.0
        known.append(likelihood.climb(start, extra, index, 1e-6)[0])
        falls.append(float(peak - likelihood.height(known[-1])))
        return falls[-1]

    # At the edge of the range a move was never seen, and the chance of that is the likelihood itself.
    sides = (_moved(top, index, top[index] + side * step * 1e-6) for side in (-1, 1))
    is_at_edge = any(likelihood.height(point) == -np.inf for point in sides)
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
        peaks = [likelihood.climb(start, _EXTRAS[0])[0] for start in likelihood.starts]
        heights = np.array([likelihood.height(peak, _EXTRAS[0]) for peak in peaks])
        best = [peak for peak, height in zip(peaks, heights) if height > heights.max() - 1e-9]
        path, is_reached = [max(best, key=lambda peak: (peak >= 0).sum())], True
        deviations = _deviations(likelihood, path[0])
        for extra in _EXTRAS[1:]:
            top, is_reached = likelihood.climb(path[-1], extra)
            path.append(top)
        before, last = np.abs(np.diff(path[-3:], axis=0))
        if (runs_off := (last > before / 2) & (last > 1e-3 * deviations)).any():
            raise _unidentified(np.array(names)[runs_off].tolist(), "a move was never seen, so no finite value is best")
        parameters = {}
        for index, name in enumerate(names):
            fitted = _exact_interval(likelihood, path[0], index, confidence)
            fitted = fitted or _profile_interval(likelihood, top, index, deviations[index], confidence)
            parameters[name] = fitted._replace(power=instance.system.powers.get(name))
        expected = dict(zip(likelihood.moves, (likelihood.stays * likelihood.rates(top)).astype(float)))
    warnings = [warning(f"the estimate of {name} is negative") for name, own in parameters.items() if own.value < 0]
    is_unique = True
    if any((np.abs(peak - path[0]) > 1e-3 * deviations).any() for peak in best):
        warnings.append(warning("other values fit the log equally well", hint=f"fix one of them with {flag('--set')}"))
        is_unique = False
    return LogFit(parameters, tally, expected, warnings, is_reached, is_unique)
