"""A model's parameters by maximum likelihood, from the states that were seen at inspections.

Method: the likelihood is the product, over the pairs of successive visits, of the entries of exp(QΔt). It is maximised
by Fisher scoring (Kalbfleisch and Lawless, JASA 80, 1985) from several starts, with derivatives by the complex step.
A barrier, whose weight shrinks towards 0, keeps each rate away from both 0 and ∞. Intervals are those of the profile
likelihood. A parameter is refused if the information is singular in it, or if ever faster rates fit as well as any.

Accuracy: exp(QΔt) comes from squaring, so that its smallest entries are as accurate as its largest. Irregular gaps are
condensed, on a grid that is refined until the log-likelihood at every estimate and bound is right to ``_GRID_ERROR``.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovrel.analysis.chains.transitions import transition_matrices
from markovrel.analysis.instance import Instance
from markovrel.studies.fitting.chain_likelihood import (
    COMPLEX_STEP,
    Likelihood,
    LogFit,
    Profile,
    cautions,
    standard_errors,
    unidentified,
)
from markovrel.studies.fitting.gaps import Grid, condensed
from markovrel.studies.fitting.intervals import Fitted
from markovrel.studies.fitting.moves import Tally
from markovrel.support.diagnostics import Diagnostic, InputError, NoAnswer, Problems, warning
from markovrel.support.options import flag

MOST_STATES = 100  # the matrices are dense
# The path of the barrier, the most steps of one search, and the most halvings of one step. All are empirical.
_PSEUDOCOUNTS = (0.1, 1e-3, 1e-5, 1e-7, 1e-9)
_MOST_STEPS = 200
_MOST_HALVINGS = 50
_GUESSES = 40  # fewer than for a log of changes, since each costs matrix exponentials
_BANDS_PER_OCTAVE = (1, 4, 16)
_GRID_ERROR = 1e-6
_NO_FALL = 1e-5  # log-likelihoods that differ by less are equally good
_REACH = 1e5  # a bound that is this many times the estimate and its error is taken as infinite


def _reached(size: int, sources: Iterable[int], targets: Iterable[int], starts: Sequence[int]) -> np.ndarray:
    """Return whether these edges lead from each of the ``starts`` to each state."""
    ends = np.array([list(sources), list(targets)], dtype=np.int32)
    graph = sparse.csr_matrix((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(size, size))
    return np.isfinite(csgraph.dijkstra(graph, indices=starts, unweighted=True))


class _Visits(Likelihood):
    """The log-likelihood of a log of inspections. Its matrices hold the states that a unit can have been in."""

    def __init__(self, instance: Instance, tally: Tally, names: Sequence[str]) -> None:
        assert tally.gaps is not None
        chain = tally.chain
        seen = sorted({source for source, _ in tally.gaps})
        is_reached = _reached(chain.size, chain.rates.sources, chain.rates.targets, seen[: MOST_STATES + 1])
        self.states = np.flatnonzero(is_reached.any(axis=0)).tolist()
        if len(self.states) > MOST_STATES:
            raise InputError(
                f"fitting inspections has a limit of {MOST_STATES} states, and this chain has {chain.size:,}",
                hint="fit a model of one part, with each part as a unit of the log",
            )
        changes = sum(count for (source, target), count in tally.moves.items() if source != target)
        super().__init__(instance, chain, names, set(self.states), max(changes, 1) / tally.stays.sum())
        self.probes = self.probes[:_GUESSES]
        self._refuse_unconnected(tally, seen)
        self.place = {state: place for place, state in enumerate(self.states)}
        self.gaps = {(self.place[a], self.place[b]): lengths for (a, b), lengths in tally.gaps.items()}
        self.mean_gap = tally.stays.sum() / tally.moves.total()
        self._edges = [(self.place[source], self.place[target]) for source, target in self.moves]
        self.grid = self.grid_of(_BANDS_PER_OCTAVE[0])

    def _refuse_unconnected(self, tally: Tally, seen: list[int]) -> None:
        sources = (source for source, _ in self.moves)
        targets = (target for _, target in self.moves)
        is_reached = _reached(tally.chain.size, sources, targets, seen)
        problems = Problems()
        for (source, target), span in tally.firsts.items():
            if not is_reached[seen.index(source), target]:
                names = tally.chain.names
                message = f"no sequence of the model's moves leads from '{names[source]}' to '{names[target]}'"
                problems.error(message, span, "add the missing move, or log a replacement as a new unit")
        problems.raise_errors()

    def grid_of(self, bands_per_octave: int) -> Grid:
        return condensed(self.gaps, len(self.states), bands_per_octave)

    def transitions(self, rates: np.ndarray, grid: Grid) -> np.ndarray:
        """Return exp(QΔt) for each length in the grid."""
        return transition_matrices(len(self.states), self._edges, rates[: len(self.moves)], grid.lengths)

    def value_on(self, grid: Grid, point: np.ndarray, pseudocount: float = 0) -> float:
        rates = self.rates(point).astype(float)
        if not (rates * self.mean_gap < 1e100).all():
            return -math.inf
        is_seen = grid.counts != 0
        total = grid.counts[is_seen] @ np.log(self.transitions(rates, grid)[is_seen])
        if pseudocount:
            total += pseudocount * (np.log(rates * self.mean_gap) - 2 * np.log1p(rates * self.mean_gap)).sum()
        return float(total) if np.isfinite(total) else -math.inf

    def value_at(self, point: np.ndarray, pseudocount: float = 0) -> float:
        return self.value_on(self.grid, point, pseudocount)

    def score(self, point: np.ndarray, pseudocount: float, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient in the free parameters, and a design matrix whose square is their Fisher information."""
        counts = self.grid.counts
        nudged = np.array([self.rates(row) for row in point + 1j * COMPLEX_STEP * np.eye(len(point))[free]], complex)
        matrices = np.array([self.transitions(rates, self.grid) for rates in nudged])
        chances = matrices[0].real
        is_possible = chances > 0
        log_slopes = (matrices.imag[:, is_possible] / COMPLEX_STEP / chances[is_possible]).T.astype(float)
        expected = (np.abs(counts.sum(axis=2, keepdims=True)) * chances)[is_possible].astype(float)
        gradient = counts[is_possible] @ log_slopes
        design = np.sqrt(expected)[:, None] * log_slopes
        if pseudocount:
            per_gap = nudged[0].real * self.mean_gap
            rate_slopes = (nudged.imag / COMPLEX_STEP / nudged.real).T
            gradient += pseudocount * ((1 - per_gap) / (1 + per_gap)) @ rate_slopes
            design = np.vstack([design, math.sqrt(pseudocount) * rate_slopes])
        return gradient, design

    def maximise(
        self, point: np.ndarray, pseudocount: float, held: int = -1, tolerance: float = 1e-11
    ) -> tuple[np.ndarray, bool]:
        free = np.arange(len(point)) != held
        if not free.any():
            return point, True
        value = self.value_at(point, pseudocount)
        rounding = 1e-14 * (abs(value) + np.abs(self.grid.counts).sum())
        last_step = last_gradient = np.zeros(free.sum())
        for _ in range(_MOST_STEPS):
            gradient, design = self.score(point, pseudocount, free)
            if not (np.isfinite(design).all() and np.isfinite(gradient).all()):
                return point, False
            step = _scoring_step(gradient, design, last_step, last_gradient - gradient)
            if gradient @ step < 1e-3 * tolerance:  # twice what the log-likelihood has still to gain
                return point, True
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = point.copy()
                trial[free] += share * step
                trial_value = self.value_at(trial, pseudocount)
                if trial_value >= value - rounding:
                    break
            else:
                return point, False
            point, value = trial, trial_value
            last_step, last_gradient = share * step, gradient
        return point, False


def _scoring_step(gradient: np.ndarray, design: np.ndarray, last_step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the step of Fisher scoring, with one BFGS update for the ``change`` by which the gradient last fell.

    Plain scoring is slow where the curvature is far from its expected value, as in a model that fits badly.
    """
    norms = np.linalg.norm(design, axis=0) + 1e-300
    root = np.linalg.pinv(design / norms, rcond=1e-12) / norms[:, None]
    inverse = root @ root.T
    curvature = last_step @ change
    if curvature > 0:
        projection = np.eye(len(gradient)) - np.outer(last_step, change) / curvature
        inverse = projection @ inverse @ projection.T + np.outer(last_step, last_step) / curvature
    return inverse @ gradient


def _differ(one: np.ndarray, other: np.ndarray, errors: np.ndarray) -> bool:
    return bool((np.abs(one - other) > 1e-2 * errors).any())


def _greatest(likelihood: _Visits) -> tuple[np.ndarray, np.ndarray, bool, bool]:
    """Return the maximum, rough standard errors, whether the search converged, and whether the maximum is unique."""
    first = _PSEUDOCOUNTS[0]
    peaks = [likelihood.maximise(start, first, tolerance=1e-6)[0] for start in likelihood.starts(first)]
    peaks.sort(key=lambda peak: (-round(likelihood.value_at(peak, first), 6), (peak < 0).sum()))
    errors = standard_errors(
        likelihood.names,
        likelihood.score(peaks[0], 0, np.ones(len(likelihood.names), dtype=bool))[1],
        if_unused="nothing that the visits can show depends on that",
        if_confounded="other values give the same chances of what is seen at a visit",
    )
    ends = []
    for index, point in enumerate(peaks):
        if all(_differ(point, earlier, errors) for earlier in peaks[:index]):
            for pseudocount in _PSEUDOCOUNTS[1:]:
                point, is_reached = likelihood.maximise(point, pseudocount, tolerance=pseudocount * 1e-3)
            ends.append((likelihood.value_at(point), point, is_reached))
    highest = max(value for value, _, _ in ends)
    (top, is_reached), *rivals = [(point, is_reached) for value, point, is_reached in ends if value > highest - 1e-7]
    return top, errors, is_reached, not any(_differ(rival, top, errors) for rival, _ in rivals)


def _runs_off(likelihood: _Visits, profile: Profile) -> bool:
    """Return whether the log fits as well where one of this parameter's rates is several times as fast."""
    inner = profile.points[0]
    depends = likelihood.slopes(inner)[:, profile.index] != 0
    fast = np.maximum(3 * likelihood.rates(inner), 1 / likelihood.mean_gap)
    equally_good = (point for point, fall in zip(profile.points, profile.falls) if fall < _NO_FALL)
    return any((likelihood.rates(point) > fast)[depends].any() for point in equally_good)


def _too_far_apart(parameters: dict[str, Fitted]) -> NoAnswer:
    reason = "the visits are so far apart that ever faster rates fit them as well as any"
    for name, fitted in parameters.items():
        if fitted.lower > 0 and fitted.upper == math.inf:
            reason += f"; {name} is above {fitted.lower:.3g}"
        elif fitted.lower == 0 and fitted.upper < math.inf:
            reason += f"; {name} is below {fitted.upper:.3g}"
    return unidentified(list(parameters), reason)


def _open_ends(parameters: dict[str, Fitted]) -> list[Diagnostic]:
    hint = f"inspect more often, or give a rate that is known with {flag('--set')}"
    return [
        warning(f"the visits bound {name} on one side only, so its estimate says little", hint=hint)
        for name, fitted in parameters.items()
        if math.isinf(fitted.upper - fitted.lower) or fitted.lower == 0 < fitted.value
    ]


def _expected_pairs(likelihood: _Visits, top: np.ndarray) -> dict[tuple[int, int], float]:
    """Return how often each state is expected to follow each at the next visit."""
    grid = likelihood.grid
    chances = likelihood.transitions(likelihood.rates(top), grid)
    expected = (grid.counts.sum(axis=2, keepdims=True) * chances).sum(axis=0)
    states = likelihood.states
    return {(states[i], states[j]): float(expected[i, j]) for i, j in np.argwhere(expected)}


def fit_inspections(instance: Instance, tally: Tally, names: Sequence[str], confidence: float) -> LogFit:
    likelihood = _Visits(instance, tally, names)
    if not likelihood.moves:
        raise unidentified(names, "no move leaves the states that were seen")
    for bands_per_octave in _BANDS_PER_OCTAVE:
        top, errors, is_reached, is_unique = _greatest(likelihood)
        profiles = {name: Profile(likelihood, top, index) for index, name in enumerate(names)}
        parameters = {}
        for (name, profile), error, value in zip(profiles.items(), errors, top):
            fitted = profile.interval(error, _REACH * (error + abs(float(value))), confidence)
            parameters[name] = fitted._replace(power=instance.system.powers.get(name))
        if likelihood.grid.is_exact:
            break
        finer = likelihood.grid_of(4 * bands_per_octave)
        checked = [
            top,
            *(profile.point_near(end) for name, profile in profiles.items() for end in parameters[name][1:3]),
        ]
        if all(abs(likelihood.value_on(finer, point) - likelihood.value_at(point)) < _GRID_ERROR for point in checked):
            break
        likelihood.grid = finer
    else:
        is_reached = False
    if too_fast := {name: parameters[name] for name in names if _runs_off(likelihood, profiles[name])}:
        raise _too_far_apart(too_fast)
    if any(min(profile.falls) < -_NO_FALL for profile in profiles.values()):
        is_reached = False  # a profile has come upon a higher peak
    warnings = [*cautions(parameters, is_unique), *_open_ends(parameters)]
    return LogFit(parameters, tally, _expected_pairs(likelihood, top), warnings, is_reached, is_unique)
