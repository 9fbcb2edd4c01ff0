"""The global and local kernels of one subordinated chain, with their integrals and Laplace transforms.

Method: each output is a Legendre series on panels, which are halved until the last terms are negligible. A transform
integrates the series against exp(−su) exactly, as in Filon quadrature, so that it costs the same at any frequency.

Accuracy: about 1e-11, relative to the integral of each output up to that panel, since no output is negative.
"""

import itertools
import math
from typing import Any

import numpy as np

from markovrel.solvers.renewal.periods import SubordinatedChain

_ORDER = 16  # terms of the Legendre series on each panel; empirical
_TOLERANCE = 1e-11  # the relative size of the last two terms at which a panel is accepted; empirical
_MOST_ROUNDS = 40  # rounds of halving; empirical
_MOST_PANELS = 4_000  # halving stops beyond this many panels; empirical
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
# Turns the values at the Gauss nodes into Legendre coefficients.
_TO_SERIES = (np.polynomial.legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (np.arange(_ORDER) + 0.5)).T
_EVENLY_SPACED_FROM = 400  # more points than any search along the real or the imaginary axis has
# Tail probabilities: the first ends the range, and those from 1e-12 on give the first panels.
_TAILS = np.array([1e-300, 1e-100, 1e-30, 1e-12, 1e-6, 1e-3, 0.05, 0.5])


def _first_cuts(period: SubordinatedChain, shortest: float, longest: float) -> np.ndarray:
    """Return the first panel boundaries: a geometric grid, with the quantiles and corners of the delays."""
    laws = [timer.law for timer in period.timers if timer.law is not None]
    with np.errstate(all="ignore"):
        end = min(float(period.length), longest, 1e250, *(law.isf(_TAILS[0]) for law in laws))
        marks = [x for law in laws for x in (*law.ppf(_TAILS[3:]), *law.isf(_TAILS[3:]))]
    scales = [end, shortest / 8, *(timer.typical for timer in period.timers)]
    if period.rates.any():
        scales.append(1 / period.rates.sum(axis=1).max())
    marks += [float(corner) for timer in period.timers for corner in timer.corners]
    steps = np.arange(math.ceil(math.log2(end / min(scales))) + 3)
    return np.unique([0, *np.ldexp(end, -steps), *(mark for mark in marks if min(scales) / 8 < mark < end)])


def _decays(ages: Any, s: np.ndarray) -> np.ndarray:
    """Return exp(−age·s), with a row for each age.

    A long ``s`` must be evenly spaced, so products can replace most exponentials.
    """
    ages = np.reshape(ages, (-1, 1))
    if len(s) < _EVENLY_SPACED_FROM:
        return np.exp(-ages * s)
    within = np.exp(-ages * np.arange(64) * ((s[-1] - s[0]) / (len(s) - 1)))
    return (np.exp(-ages * s[::64])[:, :, None] * within[:, None]).reshape(len(ages), -1)[:, : len(s)]


def _moments(z: np.ndarray) -> np.ndarray:
    """Return half the integral over [−1, 1] of exp(−z(x + 1)) times each Legendre polynomial, for z away from 0."""
    integrals = np.empty((_ORDER, len(z)), dtype=complex)
    far = _decays(2, z)[0]
    inverse = 1 / z
    integrals[0] = (1 - far) * inverse / 2
    integrals[1] = (integrals[0] - (1 + far) / 2) * inverse
    for n in range(1, _ORDER - 1):
        integrals[n + 1] = integrals[n - 1] + (2 * n + 1) * inverse * integrals[n]
    return integrals


class Kernel:
    """A piecewise polynomial approximation of the outputs of one subordinated chain.

    It is accurate for times from ``shortest`` to ``longest``; if neither is given, only for totals. With ``with_tail``,
    the integral of each output from any age onward keeps its relative accuracy too.
    """

    def __init__(
        self,
        period: SubordinatedChain,
        shortest: float = math.inf,
        longest: float = math.inf,
        *,
        with_tail: bool = False,
    ) -> None:
        self.period = period
        self.error = 1e-13
        self._with_tail = with_tail
        if period.timers:
            self._refine(_first_cuts(period, shortest, longest), shortest / 8)

    def _refine(self, cuts: np.ndarray, early: float) -> None:
        """Halve the panels until each series has converged, and add the remaining terms to ``error``."""
        outputs_by_panel: dict[tuple[float, float], np.ndarray] = {}
        for _ in range(_MOST_ROUNDS):
            panels = list(itertools.pairwise(cuts.tolist()))
            fresh = [panel for panel in panels if panel not in outputs_by_panel]
            lows, highs = np.array(fresh).T
            ages = lows[:, None] + (highs - lows)[:, None] * (_NODES + 1) / 2
            outputs_by_panel |= dict(zip(fresh, self.period.outputs(ages.ravel()).reshape(*ages.shape, -1)))
            self._cuts = cuts
            self._masses = np.array([outputs_by_panel[panel] for panel in panels]) * np.diff(cuts)[:, None, None]
            self._series = _TO_SERIES @ self._masses
            so_far = np.cumsum(self._series[:, 0], axis=0)
            so_far = np.maximum(so_far, so_far[min(int(np.searchsorted(cuts, early)), len(panels)) - 1])
            if self._with_tail:
                so_far = np.minimum(so_far, np.cumsum(self._series[::-1, 0], axis=0)[::-1])
            panel_errors = (np.abs(self._series[:, -2:]).sum(axis=1) / (so_far + 1e-290)).max(axis=1)
            rough = np.flatnonzero((panel_errors > _TOLERANCE) & (np.diff(cuts) > 1e-13 * cuts[1:] + 1e-280))
            if not len(rough) or len(cuts) > _MOST_PANELS:
                break
            towards_zero = np.ldexp(cuts[1], -np.arange(1, 30)) if rough[0] == 0 else []
            cuts = np.unique([*cuts, *(cuts[rough] + cuts[rough + 1]) / 2, *towards_zero])
        self.error += float(panel_errors.sum()) * (1 if panel_errors[0] <= _TOLERANCE else 1000)

    @property
    def panels(self) -> int:
        return len(self._series) if self.period.timers else 0

    def totals(self) -> np.ndarray:
        """Return the integral of each output: the transition probabilities, the mean rewards and the mean length."""
        return self._series[:, 0].sum(axis=0) + self.period.at_deadline

    def moments(self) -> np.ndarray:
        """Return the integral of the age times each output."""
        middles = (self._cuts[1:] + self._cuts[:-1]) / 2
        widths = np.diff(self._cuts)
        last = self.period.at_deadline * (float(self.period.length) if self.period.has_deadline else 0)
        return middles @ self._series[:, 0] + widths / 6 @ self._series[:, 1] + last

    def transform(self, s: np.ndarray, until: float) -> np.ndarray:
        """Return the Laplace transform of each output as a row, cutting the period off some time after ``until``.

        The last row is 1 minus the sum of the transforms of the global kernel. It is found without subtracting, from
        the transform of the survival function.
        """
        period = self.period
        if not period.timers:
            transforms = period.running[0][:, None] / (s + period.rates[0, 1])
            transforms[-1] *= s
            return transforms
        count = min(int(np.searchsorted(self._cuts, until)), len(self._series))
        transforms = np.zeros((self._series.shape[2], len(s)), dtype=complex)
        for (low, high), series, masses in zip(itertools.pairwise(self._cuts[: count + 1]), self._series, self._masses):
            z = s * ((high - low) / 2)
            near = np.abs(z) < 4
            far = ~near
            if near.any():
                ages = low + (high - low) * (_NODES + 1) / 2
                transforms[:, near] += (masses.T * _WEIGHTS / 2) @ _decays(ages, s[near])
            if far.any():
                transforms[:, far] += series.T @ _moments(z[far]) * _decays(low, s[far])
        transforms[-1] *= s
        end = float(self._cuts[count])
        if period.has_deadline and end == float(period.length):
            return transforms + period.at_deadline[:, None] * np.exp(-end * s)
        transforms[-1] += max(0, self._series[count - 1, :, -1].sum() / (end - self._cuts[count - 1])) * np.exp(
            -end * s
        )
        return transforms
