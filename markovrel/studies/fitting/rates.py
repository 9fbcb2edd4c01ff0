"""A model's parameters by maximum likelihood, from the transitions and the sojourn times in a log of changes.

The log-likelihood of a continuous-time Markov chain is the sum over its moves of count·log(rate) − sojourn·rate. It is
maximised by Fisher scoring from several starts, with derivatives by the complex step. Each count is raised by a
pseudocount that shrinks towards 0. That is a logarithmic barrier: it keeps the rates positive, and still lets the rate
of a move that was never seen end at 0.

A parameter that is a plain factor of its rates gets the chi-squared interval of a counted rate. Any other gets the
interval of its profile likelihood, and is rounded to ten digits. A parameter that the log does not identify is refused.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.studies.fitting.chain_likelihood import (
    Likelihood,
    LogFit,
    Profile,
    cautions,
    moved,
    standard_errors,
    unidentified,
)
from markovrel.studies.fitting.inspections import fit_inspections
from markovrel.studies.fitting.intervals import Fitted, counted_rate
from markovrel.studies.fitting.moves import Tally, lacking_move
from markovrel.support.diagnostics import NoAnswer

# The path of the barrier: each search starts from the result of the one before. The values are empirical.
_PSEUDOCOUNTS = (0.1, 1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
# The most steps of one search, and the most halvings of one step. Both are empirical.
_MOST_STEPS = 400
_MOST_HALVINGS = 60


class _Changes(Likelihood):
    """The log-likelihood of a log of changes. A term that is only a part of a move's rate has no count or sojourn."""

    def __init__(self, instance: Instance, tally: Tally, names: Sequence[str]) -> None:
        seen = {source for source, _ in tally.moves} | set(np.flatnonzero(tally.stays).tolist())
        super().__init__(instance, tally.chain, names, seen, max(tally.moves.total(), 1) / tally.stays.sum())
        for move in sorted(tally.moves.keys() - set(self.moves)):
            raise lacking_move(tally.chain, move, tally.firsts[move], "its rate is 0")
        parts = [0] * (self.term_count - len(self.moves))
        self.counts = np.array([tally.moves[move] for move in self.moves] + parts, dtype=np.longdouble)
        self.stays = np.array([tally.stays[source] for source, _ in self.moves] + parts)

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


def _standard_errors(likelihood: _Changes, point: np.ndarray) -> np.ndarray:
    weights = np.sqrt(likelihood.stays / likelihood.rates(point))
    return standard_errors(
        likelihood.names,
        (likelihood.slopes(point) * weights[:, None]).astype(float),
        if_unused="no rate out of a state in which time was spent depends on that",
        if_confounded="other values give the same rates",
    )


def _exact_interval(likelihood: _Changes, inner: np.ndarray, index: int, confidence: float) -> Fitted | None:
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
        scaled_back = likelihood.rates(moved(inner, index, inner[index] * factor))[:watched] / factor
        if not np.allclose(scaled_back[depends], rates[depends], rtol=1e-13, atol=0):
            return None
    exposure = float(likelihood.stays[:watched] @ slopes[:, index])
    events = float(likelihood.counts[:watched][depends].sum())
    return counted_rate(events, exposure, confidence) if exposure > 0 else None


def fit_parameters(instance: Instance, tally: Tally, names: Sequence[str], confidence: float) -> LogFit:
    """Estimate the named parameters from a log of either kind."""
    if not tally.stays.any():
        raise NoAnswer("the log covers no time", hint="each unit needs two rows or more, at different times")
    with np.errstate(all="ignore"):
        if tally.gaps is not None:
            return fit_inspections(instance, tally, names, confidence)
        likelihood = _Changes(instance, tally, names)
        if not likelihood.moves:
            raise unidentified(names, "no move leaves the states in which time was spent")
        peaks = [likelihood.maximise(start, _PSEUDOCOUNTS[0])[0] for start in likelihood.starts(_PSEUDOCOUNTS[0])]
        values = np.array([likelihood.value_at(peak, _PSEUDOCOUNTS[0]) for peak in peaks])
        best = [peak for peak, value in zip(peaks, values) if value > values.max() - 1e-9]
        # Of equally good maxima, the one with the fewest negative parameters is followed.
        path = [max(best, key=lambda peak: (peak >= 0).sum())]
        is_reached = True
        errors = _standard_errors(likelihood, path[0])
        for pseudocount in _PSEUDOCOUNTS[1:]:
            top, is_reached = likelihood.maximise(path[-1], pseudocount)
            path.append(top)
        # An estimate that converges takes ever shorter steps as the pseudocount shrinks.
        before, last = np.abs(np.diff(path[-3:], axis=0))
        if (runs_off := (last > before / 2) & (last > 1e-3 * errors)).any():
            raise unidentified(np.array(names)[runs_off].tolist(), "a move was never seen, so no finite value is best")
        parameters = {}
        for index, name in enumerate(names):
            fitted = _exact_interval(likelihood, path[0], index, confidence)
            fitted = fitted or Profile(likelihood, top, index).interval(errors[index], errors[index] * 1e12, confidence)
            parameters[name] = fitted._replace(power=instance.system.powers.get(name))
        expected = dict(zip(likelihood.moves, (likelihood.stays * likelihood.rates(top)).astype(float)))
    is_unique = not any((np.abs(peak - path[0]) > 1e-3 * errors).any() for peak in best)
    return LogFit(parameters, tally, expected, cautions(parameters, is_unique), is_reached, is_unique)
