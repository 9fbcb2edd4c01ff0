"""A distribution function from its Laplace transform, accurate relative to its own size.

Method: the Fourier series of the damped function, with Euler summation (Abate and Whitt's method). The damping is put
just beyond the saddle point, where the Chernoff bound exp(su) E[exp(-sT)] is least. The terms are then about as large
as the answer, however small that is.

Accuracy: the error has three parts. The Chernoff bound limits the aliasing. The rounding of each term is carried
through the sum. The truncation is estimated from a shorter sum, at the time itself and just beside it, since the sums
at a jump all agree on its middle.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import bdtrc

from markovrel.model.questions.estimate import EPS, Estimate

_PERIOD = 4  # of the series, as a multiple of the time; two terms then make half a turn
_BEYOND_SADDLE = 6.5  # times 1/time, which leaves an aliasing of exp(-26)
_FIRST_PAIRS = 26  # of terms; empirical
_RUNGS = 64  # dampings to try in each octave
_UNDERFLOW = 1e-300


class Transform(Protocol):
    """The transform E[exp(-sT)] of a random time T."""

    def __call__(self, s: complex, lift: float) -> tuple[complex, float]:
        """Return the transform times exp(lift), which keeps it in range, and the absolute error of that."""

    def conditioning(self, s: float, lift: float) -> float:
        """Return the relative change of the transform for each relative change of the exit rates."""


def distribution_at(transform: Transform, time: float, rtol: float, most_terms: int) -> Estimate:
    """Return P(T <= time) and its error. Terms are added until that meets ``rtol``, or ``most_terms`` are used."""
    scale = 2 ** (round(8 * math.log2(time)) / 8)  # nearby times share their values of s, and so their factors
    with np.errstate(all="ignore"):
        saddle, chernoff = _saddle(lambda s: transform(s, s * time)[0].real, scale)
        if chernoff < _UNDERFLOW:
            return Estimate(0.0, _UNDERFLOW)
        damping = saddle + _BEYOND_SADDLE / scale
        lift = damping * time
        period = _PERIOD * scale
        aliasing = chernoff / math.expm1(_BEYOND_SADDLE * _PERIOD)
        rounding = EPS * (20 + lift + 2 * transform.conditioning(damping, lift))
        terms: list[complex] = []
        noise = 0.0
        pairs = _FIRST_PAIRS
        while True:
            for index in range(len(terms), 2 * pairs + 1):
                s = complex(damping, 2 * math.pi * index / period)
                value, error = transform(s, lift)
                weight = (2 if index else 1) / (period * s)
                terms.append(weight * value)
                noise += abs(weight) * (error + rounding * abs(value))
            turns = time / period + np.array([0, -0.5, 0.5]) / len(terms)
            sums = _euler_sums(terms, pairs, turns)
            truncation = 2 * np.abs(sums - _euler_sums(terms, 4 * pairs // 5, turns)).max()
            pairs = 3 * pairs // 2
            if not truncation > max(rtol / 2 * abs(sums[0]), 4 * noise) or 2 * pairs > most_terms:
                break
    error = truncation + noise + aliasing
    if not error < min(chernoff, 1):
        return Estimate(min(chernoff, 1) / 2, min(chernoff, 1) / 2)
    return Estimate(float(np.clip(sums[0], 0, 1)), float(error))


def _saddle(bound_at: Callable[[float], float], scale: float) -> tuple[float, float]:
    """Return a damping at which the Chernoff bound is within a small factor of its least, and that bound."""

    def damping(rung: int) -> float:
        return 2 ** (rung / _RUNGS) / scale

    @cache
    def bound(rung: int) -> float:
        value = bound_at(damping(rung))
        return value if value >= 0 else math.inf

    best = 0
    while bound(best + _RUNGS) < bound(best):
        best += _RUNGS
    step = _RUNGS
    while step > 1 and best and max(bound(best - step), bound(best + step)) > 10 * bound(best):
        step //= 2
        best = min(best, best - step, best + step, key=bound)
    return damping(best), bound(best)


def _euler_sums(terms: list[complex], pairs: int, turns: np.ndarray) -> np.ndarray:
    """Sum the series at some shares of its period. The later half of the pairs of terms fades out binomially."""
    indices = np.arange(2 * pairs + 1)
    fading = pairs // 2
    weights = bdtrc(np.maximum((indices + 1) // 2 - (pairs - fading) - 1, -1), fading, 0.5)
    return (np.exp(2j * np.pi * np.outer(turns, indices)) @ (weights * terms[: len(indices)])).real
