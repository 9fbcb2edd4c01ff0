"""The outputs of one period as polynomials on panels, and from those their integrals and Laplace transforms.

Method: Legendre series on panels that are halved until their last terms are negligible. A transform integrates the
series against exp(−su) exactly, after Filon, so that it costs the same at any frequency.
Accuracy: about 1e-11, relative to the integral of each output up to that panel, since nothing in it is negative.
"""

import itertools
import math
from typing import Any

import numpy as np

from markovrel.solvers.renewal.periods import Period

_ORDER, _TOLERANCE, _MOST_ROUNDS, _MOST_PANELS = 16, 1e-11, 40, 4_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_TO_SERIES = (np.polynomial.legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (np.arange(_ORDER) + 0.5)).T
_LONG = 400  # more points than any search along the real or the imaginary axis has
_TAILS = np.array([1e-300, 1e-100, 1e-30, 1e-12, 1e-6, 1e-3, 0.05, 0.5])


def _first_cuts(period: Period, shortest: float, longest: float) -> np.ndarray:
    laws = [timer.law for timer in period.timers if timer.law is not None]
    with np.errstate(all="ignore"):
        end = min(float(period.length), longest, 1e250, *(law.isf(_TAILS[0]) for law in laws))
        marks = [x for law in laws for x in (*law.ppf(_TAILS[3:]), *law.isf(_TAILS[3:]))]
    scales = [end, shortest / 8, *(timer.typical for timer in period.timers)]
    scales += [1 / period.rates.sum(axis=1).max()] if period.rates.any() else []
    marks += [float(corner) for timer in period.timers for corner in timer.corners]
    steps = np.arange(math.ceil(math.log2(end / min(scales))) + 3)
    return np.unique([0, *np.ldexp(end, -steps), *(mark for mark in marks if min(scales) / 8 < mark < end)])


def _decays(ages: Any, s: np.ndarray) -> np.ndarray:
    """exp(−age·s), by age. A long ``s`` rises in equal steps, so that products can replace most exponentials."""
    ages = np.reshape(ages, (-1, 1))
    if len(s) < _LONG:
        return np.exp(-ages * s)
    within = np.exp(-ages * np.arange(64) * ((s[-1] - s[0]) / (len(s) - 1)))
    return (np.exp(-ages * s[::64])[:, :, None] * within[:, None]).reshape(len(ages), -1)[:, : len(s)]


def _moments(z: np.ndarray) -> np.ndarray:
    """Half the integral of exp(−z(x + 1)) times each Legendre polynomial, for z away from 0."""
    found, far, inverse = np.empty((_ORDER, len(z)), dtype=complex), _decays(2, z)[0], 1 / z
    found[0] = (1 - far) * inverse / 2
    found[1] = (found[0] - (1 + far) / 2) * inverse
    for n in range(1, _ORDER - 1):
        found[n + 1] = found[n - 1] + (2 * n + 1) * inverse * found[n]
    return found


class Kernel:
    """It serves times from ``shortest`` to ``longest``; with neither, only totals.

    ``with_tail`` keeps the relative accuracy of what is left of each output, too.
    """

    def __init__(
        self, period: Period, shortest: float = math.inf, longest: float = math.inf, *, with_tail: bool = False
    ) -> None:
        self.period, self.error, self._with_tail = period, 1e-13, with_tail
        if period.timers:
            self._refine(_first_cuts(period, shortest, longest), shortest / 8)

    def _refine(self, cuts: np.ndarray, early: float) -> None:
        known: dict[tuple[float, float], np.ndarray] = {}
        for _ in range(_MOST_ROUNDS):
            panels = list(itertools.pairwise(cuts.tolist()))
            lows, highs = np.array(fresh := [panel for panel in panels if panel not in known]).T
            ages = lows[:, None] + (highs - lows)[:, None] * (_NODES + 1) / 2
            known |= dict(zip(fresh, self.period.outputs(ages.ravel()).reshape(*ages.shape, -1)))
            self._cuts = cuts
            self._masses = np.array([known[panel] for panel in panels]) * np.diff(cuts)[:, None, None]
            self._series = _TO_SERIES @ self._masses
            so_far = np.cumsum(self._series[:, 0], axis=0)
            so_far = np.maximum(so_far, so_far[min(int(np.searchsorted(cuts, early)), len(panels)) - 1])
            if self._with_tail:
                so_far = np.minimum(so_far, np.cumsum(self._series[::-1, 0], axis=0)[::-1])
            doubts = (np.abs(self._series[:, -2:]).sum(axis=1) / (so_far + 1e-290)).max(axis=1)
            rough = np.flatnonzero((doubts > _TOLERANCE) & (np.diff(cuts) > 1e-13 * cuts[1:] + 1e-280))
            if not len(rough) or len(cuts) > _MOST_PANELS:
                break
            towards_zero = np.ldexp(cuts[1], -np.arange(1, 30)) if rough[0] == 0 else []
            cuts = np.unique([*cuts, *(cuts[rough] + cuts[rough + 1]) / 2, *towards_zero])
        self.error += float(doubts.sum()) * (1 if doubts[0] <= _TOLERANCE else 1000)

    @property
    def panels(self) -> int:
        return len(self._series) if self.period.timers else 0

    def totals(self) -> np.ndarray:
        return self._series[:, 0].sum(axis=0) + self.period.at_deadline

    def moments(self) -> np.ndarray:
        """The totals, with each part weighted by the age at which it comes."""
        middles, widths = (self._cuts[1:] + self._cuts[:-1]) / 2, np.diff(self._cuts)
        last = self.period.at_deadline * (float(self.period.length) if self.period.has_deadline else 0)
        return middles @ self._series[:, 0] + widths / 6 @ self._series[:, 1] + last

    def transform(self, s: np.ndarray, until: float) -> np.ndarray:
        """One row for each output, of a period that is cut off some time after ``until``.

        The last row is one less the sum of the flows, found without subtracting.
        """
        period = self.period
        if not period.timers:
            found = period.running[0][:, None] / (s + period.rates[0, 1])
            found[-1] *= s
            return found
        count = min(int(np.searchsorted(self._cuts, until)), len(self._series))
        found = np.zeros((self._series.shape[2], len(s)), dtype=complex)
        for (low, high), series, masses in zip(itertools.pairwise(self._cuts[: count + 1]), self._series, self._masses):
            z = s * ((high - low) / 2)
            near = np.abs(z) < 4
            far = ~near
            if near.any():
                ages = low + (high - low) * (_NODES + 1) / 2
                found[:, near] += (masses.T * _WEIGHTS / 2) @ _decays(ages, s[near])
            if far.any():
                found[:, far] += series.T @ _moments(z[far]) * _decays(low, s[far])
        found[-1] *= s
        end = float(self._cuts[count])
        if period.has_deadline and end == float(period.length):
            return found + period.at_deadline[:, None] * np.exp(-end * s)
        found[-1] += max(0, self._series[count - 1, :, -1].sum() / (end - self._cuts[count - 1])) * np.exp(-end * s)
        return found
