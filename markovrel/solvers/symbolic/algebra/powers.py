"""The curves of a chain in steps, from the Laplace transform F(s) that its generator P − I would have.

The generating function Σ f(n)zⁿ is F((1 − z)/z)/z. So the two have the same partial fractions, and the term
1/(s − r)^(k+1) stands for binomial(n, k)·(1 + r)^(n − k), where with rates it stands for tᵏ/k!·exp(rt).
"""

from collections.abc import Iterator, Mapping, Sequence

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, node, number
from markovrel.expressions.shapes import is_negative, signed_sum, times
from markovrel.solvers.symbolic.algebra.exponentials import ExponentialSum, Mode
from markovrel.solvers.symbolic.algebra.residues import Pole
from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, degree
from markovrel.solvers.symbolic.curves import Curve, Horizon
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.solvers.symbolic.writing.wording import PolynomialWriter


class PowerSum(ExponentialSum):
    """Writes poles as sums of powers."""

    def arrangements(self, poles: Sequence[Pole], time: Expr) -> Iterator[Expr]:
        """Yield the sum term by term, and with names for the coefficients."""
        poles = self.ordered(poles)
        self.wording.differences |= dict.fromkeys(self.gaps(poles))
        modes = [(mode, self.eigenvalue(pole, mode)) for pole in poles for mode in self.modes(pole)]
        yield signed_sum(_term(mode, base, time) for mode, base in modes)
        yield signed_sum(_term(self._named(mode), base, time) for mode, base in modes)

    def eigenvalue(self, pole: Pole, mode: Mode) -> Expr:
        """One plus the pole, in the easier of two forms."""
        factor = self.ring.factors[pole.factor]
        if degree(factor) > 1:
            return signed_sum([ONE, mode.exponent])
        return complement_of(factor - self.ring.s, self.decays([pole.factor])[0], self.wording)

    def _oscillation(
        self, factor: Polynomial, ratios: Sequence[Ratio], slope: Polynomial, square: Polynomial
    ) -> list[Mode]:
        """A complex pair is a sum over two roots."""
        return self._over_roots(self.ring.factors.index(factor), ratios)


def complement_of(chance: Polynomial, written: Expr, wording: PolynomialWriter) -> Expr:
    """One minus a probability, as 1 − a unless multiplying out is shorter."""
    plain = subtract(ONE, written)
    expanded = wording.factored(1 - chance)
    return expanded if effort(expanded) + 1 < effort(plain) else plain


def _term(mode: Mode, base: Expr, time: Expr) -> Expr:
    falling = times(*(subtract(time, number(k)) for k in range(mode.power)))
    exponent = subtract(time, number(mode.power))
    if base is ZERO:
        growth = apply("if", apply("eq", time, number(mode.power)), ONE, ZERO)
    else:
        growth = ONE if base is ONE else apply("pow", base, exponent)
    term = times(mode.amplitude, falling, growth)
    sign = number(-1 if is_negative(term) else 1)
    return term if mode.over is None else times(sign, node("roots", times(sign, term), mode.over))


def generating_function(transform: Ratio, z: Expr, wording: PolynomialWriter) -> Expr:
    """Return F((1 − z)/z)/z as one fraction."""
    ring = transform.ring

    def in_z(polynomial: Polynomial) -> Expr:
        highest = degree(polynomial)
        coefficients = ring.coefficients(polynomial)
        if highest == 1 and coefficients[1] == 1:
            return subtract(ONE, times(complement_of(coefficients[0], wording.factored(coefficients[0]), wording), z))
        terms = (c * (1 - ring.s) ** k * ring.s ** (highest - k) for k, c in enumerate(coefficients))
        by_power = ring.coefficients(sum(terms, ring.zero))
        return signed_sum(times(wording.factored(c), apply("pow", z, number(k))) for k, c in enumerate(by_power))

    if transform.above == 0:
        return ZERO
    poles = transform.poles
    scale = Ratio(ring, ring.one, {index: power for index, power in transform.below.items() if index not in poles})
    delay = sum(degree(ring.factors[index]) * power for index, power in poles.items()) - degree(transform.above) - 1
    below = [apply("inv", apply("pow", in_z(ring.factors[index]), number(power))) for index, power in poles.items()]
    return times(wording.ratio(scale), in_z(transform.above), apply("pow", z, number(delay)), *below)


def matrix_power(rows: Sequence[Mapping[int, Expr]], curve: Curve) -> Expr:
    """Return a curve as start·Pⁿ·weights, which code evaluates without cancellation.

    For a sum over the steps, the block matrix [[P, I], [0, I]] takes the place of P.
    """
    size = len(rows)

    def listed(entries: Mapping[int, Expr]) -> list[Expr]:
        return [entries.get(state, ZERO) for state in range(size)]

    matrix = [listed(row) for row in rows]
    start = listed(curve.start)
    end = listed(curve.weights)
    if curve.over == Horizon.INTEGRAL:
        zeros = listed({})
        identity = [listed({state: ONE}) for state in range(size)]
        matrix = [left + right for left, right in zip([*matrix, *[zeros] * size], identity * 2)]
        start = start + zeros
        end = zeros + end
    return node("after_events", curve.time, number(size), *(node("list", *row) for row in (start, end, *matrix)))
