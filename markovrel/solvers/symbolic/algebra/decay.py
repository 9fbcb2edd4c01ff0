"""The limit of the hazard: the rate at which the slowest mode of R(t) decays.

Each strongly connected set of up states has one slowest mode, which is real (Perron and Frobenius).
Its rate is the least root of the set's characteristic polynomial, with the sign of the variable turned.
That root is exact. An approximation finds its order from Newton's polygon, and its terms by fixed-point iteration.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import Expr, node, number
from markovrel.expressions.shapes import times
from markovrel.model.questions.closed_form import FormulaRequest, Note, NoteKind, Purpose
from markovrel.solvers.symbolic.algebra.exponentials import ExponentialSum
from markovrel.solvers.symbolic.algebra.orders import Expansion, Series, first_terms
from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, degree
from markovrel.solvers.symbolic.curves import SymbolicNumber
from markovrel.support.diagnostics import NoAnswer


def _least(rates: Sequence[Expr]) -> Expr:
    distinct = list(dict.fromkeys(rates))
    return apply("min", *distinct) if distinct[1:] else distinct[0]


class SteadyHazard:
    def __init__(
        self,
        factors: Sequence[Sequence[Polynomial]],
        exponentials: ExponentialSum,
        request: FormulaRequest,
        notes: list[Note],
        stated: list[Expr],
    ) -> None:
        """``factors`` are the irreducible factors of each set's characteristic polynomial.

        Any note is appended to ``notes``, and the names that only it uses to ``stated``.
        """
        self._exponentials = exponentials
        self._wording = exponentials.wording
        self._ring = exponentials.ring
        self._request = request
        self._notes = notes
        self._stated = stated
        slowest = {
            str(factor): factor for factor in (max(of_one_set, key=self._greatest_root) for of_one_set in factors)
        }
        self._factors = [
            factor for factor in slowest.values() if not any(_outlasts(other, factor) for other in slowest.values())
        ]

    def _greatest_root(self, factor: Polynomial) -> float:
        """Return the greatest real part of a root, at the file's values.

        The slowest mode is simple, so it stays in the same factor at all positive rates.
        """
        return np.roots([self._wording.value(c) for c in self._ring.coefficients(factor)[::-1]]).real.max()

    def exact(self) -> Expr:
        return _least([self._least_root(factor) for factor in self._factors])

    def _least_root(self, factor: Polynomial) -> Expr:
        coefficients = self._ring.coefficients(factor)
        root = self._ring.atoms[0]
        if len(coefficients) == 2:
            return self._wording.factored(coefficients[0])
        signs = (number((-1) ** (degree(factor) - k)) for k in range(len(coefficients)))
        polynomial = node("polynomial", root, *map(times, signs, map(self._wording.factored, coefficients)))
        if self._request.purpose != Purpose.READING:
            return node("least_root", polynomial)
        name = self._exponentials.glossary.define("p", polynomial, f"({root.value})")
        if len(coefficients) > 3 or len(self._factors) > 1:
            return node("least_root", name)
        self._stated.append(name)
        self._notes.append(Note(f"It is the least root of {name.value}.", NoteKind.ABOUT_VALUE))
        share, middle, width = self._exponentials.quadratic_roots(factor)
        return times(share, subtract(middle, width))

    def approximation(self) -> Expr:
        """Return the first terms of the limit. Of several sets, those with the highest order decay slowest."""
        leading = Expansion(self._ring, self._request.orders, 0)
        orders = [min(self._series(factor, leading)) for factor in self._factors]
        return _least([self._terms(factor) for factor, order in zip(self._factors, orders) if order == max(orders)])

    def _terms(self, factor: Polynomial) -> Expr:
        def to_depth(depth: int) -> Series[SymbolicNumber]:
            return self._series(factor, Expansion(self._ring, self._request.orders, depth))

        return first_terms(to_depth, self._request.terms, self._wording.conventions, self._notes)

    def _series(self, factor: Polynomial, expansion: Expansion) -> Series[SymbolicNumber]:
        """Newton's polygon gives the order of the least root, and the terms of the polynomial that balance there."""
        coefficients = [expansion.of_polynomial(c) for c in self._ring.coefficients(factor)]
        slopes = {k: (min(coefficients[0]) - min(c)) / k for k, c in enumerate(coefficients) if k}
        order = max(slopes.values())
        balancing = [0, *(k for k, slope in slopes.items() if slope == order)]
        if balancing == [0, 1]:
            series = self._by_iteration(coefficients, expansion)
            return {term_order: SymbolicNumber(self._wording.ratio(term)) for term_order, term in series.items()}
        if expansion.depth:
            raise NoAnswer("several modes decay at rates of one order, so the hazard has only its leading term here")
        leading = sum(
            (coefficients[k][min(coefficients[k])].above * self._ring.s**k for k in balancing), self._ring.zero
        )
        parts = [self._ring.factors[index] for index in Ratio(self._ring, leading).inverse().poles]
        if max(map(degree, parts)) == 1:
            return {order: SymbolicNumber(_least([self._least_root(part) for part in parts]))}
        if balancing[-1] < degree(factor):
            raise NoAnswer("several slow modes decay at rates of one order", hint="ask for the exact formula")
        return {order: SymbolicNumber(self._least_root(max(parts, key=self._greatest_root)))}

    @staticmethod
    def _by_iteration(coefficients: Sequence[Series[Ratio]], expansion: Expansion) -> Series[Ratio]:
        """Iterate x = c0/(c1 − c2·x + c3·x² − …). Each round gains at least the lowest order that is left out."""
        root: Series[Ratio] = {}
        gaps = [min(c) + (k - 1) * (min(coefficients[0]) - min(coefficients[1])) for k, c in enumerate(coefficients)]
        gain = min((gap - gaps[1] for gap in gaps[2:]), default=Fraction(expansion.depth + 1))
        for _ in range(int(expansion.depth / gain) + 1):
            below = coefficients[1]
            power = {order: -term for order, term in root.items()}
            minus_root = power
            for c in coefficients[2:]:
                below = expansion.sum(below, expansion.product(c, power))
                power = expansion.product(power, minus_root)
            root = expansion.product(coefficients[0], expansion.inverse(below))
        return root


def _outlasts(slower: Polynomial, quicker: Polynomial) -> bool:
    """Whether one single state is left more slowly than another, at all positive rates."""
    is_linear = degree(slower) == degree(quicker) == 1
    return is_linear and slower != quicker and all(c > 0 for c in (quicker - slower).coeffs())
