"""The inverse Laplace transform of a rational function, by residues (Heaviside's partial fraction expansion).

The coefficients at a pole of order m are the first m Taylor coefficients of the function without that pole. They are
found by dividing power series, exactly, and for all the roots of an irreducible factor at once.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, Ring, degree, total


@dataclass(frozen=True)
class Pole:
    """The sum, over the roots r of ``factor``, of coefficients[j] · tʲ/j! · exp(rt) / factor′(r)^order.

    Where the factor is not linear, s stands for r in the coefficients.
    """

    factor: int
    coefficients: list[Ratio]


def _taylor(ring: Ring, polynomial: Polynomial, point: Polynomial | None, count: int) -> list[Ratio]:
    """Return the first Taylor coefficients in s about ``point``; with None, about s itself."""
    series = []
    for k in range(count):
        series.append(Ratio(ring, (polynomial if point is None else ring.at(polynomial, point)) / math.factorial(k)))
        polynomial = polynomial.derivative(0)
    return series


def _divide(ring: Ring, above: list[Ratio], below: list[Ratio]) -> list[Ratio]:
    """Return the quotient of two power series, to as many terms as ``above`` has."""
    scale = below[0].inverse()
    quotient: list[Ratio] = []
    for k, term in enumerate(above):
        quotient.append((term + -total(ring, (quotient[j] * below[k - j] for j in range(k)))) * scale)
    return quotient


def poles_of(ratio: Ratio) -> list[Pole]:
    ring = ratio.ring
    poles = ratio.poles
    expansion = []
    plain = Ratio(ring, ring.one, {index: power for index, power in ratio.below.items() if index not in poles})
    for index, order in poles.items():
        factor = ring.factors[index]
        point = ring.s - factor if degree(factor) == 1 else None
        series = _taylor(ring, ratio.above, point, order)
        for other, power in poles.items():
            if other != index:
                divisor = _taylor(ring, ring.factors[other], point, order)
            elif point is None and order > 1:
                slope, *higher = _taylor(ring, factor, None, order + 1)[1:]
                divisor = [Ratio(ring, ring.one), *(term * slope.inverse() for term in higher)]
            else:
                continue
            for _ in range(power):
                series = _divide(ring, series, divisor)
        expansion.append(Pole(index, [term * plain for term in series[::-1]]))
    return expansion


def partial_fractions(ring: Ring, terms: Iterable[Ratio]) -> list[Ratio]:
    """Return the partial fractions of a sum whose poles are all linear: one term for each pole and power."""
    merged: dict[tuple[int, int], Ratio] = {}
    for term in terms:
        for pole in poles_of(term):
            for power, coefficient in enumerate(pole.coefficients, 1):
                key = pole.factor, power
                merged[key] = merged[key] + coefficient if key in merged else coefficient
    return [
        Ratio(ring, part.above, part.below | {index: power})
        for (index, power), part in merged.items()
        if part.above != 0
    ]


def invert(ring: Ring, terms: list[Ratio]) -> list[Pole]:
    """Return the poles of a sum of terms, with the coefficients of its inverse transform."""
    if any(degree(ring.factors[index]) > 1 for term in terms for index in term.poles):
        return poles_of(total(ring, terms))
    by_factor: dict[int, list[Ratio]] = {}
    for term in partial_fractions(ring, terms):
        [(index, power)] = term.poles.items()
        row = by_factor.setdefault(index, [])
        row += [Ratio(ring, ring.zero)] * (power - len(row))
        row[power - 1] = Ratio(ring, term.above, {i: k for i, k in term.below.items() if i != index})
    return [Pole(index, row) for index, row in by_factor.items()]
