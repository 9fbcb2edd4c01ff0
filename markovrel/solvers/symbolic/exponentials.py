"""A list of poles as a sum of exponentials that a person can read."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, node, number, postorder
from markovrel.expressions.shapes import size, symbol
from markovrel.solvers.symbolic.paths import PathSums
from markovrel.solvers.symbolic.residues import Pole
from markovrel.solvers.symbolic.ring import Polynomial, Ratio, degree
from markovrel.solvers.symbolic.wording import Glossary, PolynomialWriter, is_negative, signed_sum, times

_SHORT_LINE = 26  # names and numbers
_SHORT_RESIDUE = 14
_HALF = number(Fraction(1, 2))


class ExponentialSum:
    """The ring's variable must be the symbol for a root."""

    def __init__(self, wording: PolynomialWriter, glossary: Glossary, *, real_at_values: bool) -> None:
        self.wording, self.glossary, self.ring = wording, glossary, wording.ring
        self._real_at_values = real_at_values
        self._root = self.ring.atoms[0]
        self._pairs: dict[int, tuple[Expr, Expr]] = {}
        self._polynomials: dict[int, tuple[Expr, Expr]] = {}
        self._decays: dict[int, Expr] = {}

    def write(self, poles: Sequence[Pole], time: Expr, paths: PathSums | None = None) -> Expr:
        """``paths`` gives the residue of a pole that has none, or a shorter one."""
        factors = self.ring.factors
        poles = sorted(
            poles,
            key=lambda pole: (
                degree(factors[pole.factor]),
                self.wording.value(self.ring.at(factors[pole.factor], self.ring.zero)),
            ),
        )
        self._name_decays([pole.factor for pole in poles if degree(factors[pole.factor]) == 1])
        longest = 10**9
        for _ in range(2):
            terms = [term for pole in poles for term in self._terms(pole, time, longest, paths)]
            if sum(map(size, terms)) <= _SHORT_LINE:
                break
            longest = 3
        return signed_sum(terms)

    def _name_decays(self, linear: Sequence[int]) -> None:
        rates = {index: self.ring.factors[index] - self.ring.s for index in linear if index not in self._decays}
        for index, rate in rates.items():
            self._decays[index] = self.wording.factored(rate)
            if size(self._decays[index]) > 2 + 2 * (len(rates) < 4) and len(rate) > 2:
                self._decays[index] = self.glossary.shorten("Λ", self._decays[index], 0)
                self.wording.learn(self._decays[index], rate)
        named = [index for index in rates if self._decays[index].op == "symbol"]
        for low, high in itertools.combinations(named[:40], 2):
            if len(rates[high] - rates[low]) > 2:
                self.wording.learn(subtract(self._decays[high], self._decays[low]), rates[high] - rates[low])

    def _signed(self, expr: Expr, longest: int) -> Expr:
        """A long coefficient gets a name, and its sign stays outside."""
        if is_negative(expr):
            return apply("neg", self.glossary.shorten("A", apply("neg", expr), longest))
        return self.glossary.shorten("A", expr, longest)

    def _in_time(self, coefficients: Sequence[Ratio], time: Expr, longest: int = 10**9) -> Expr:
        terms = []
        for k, ratio in enumerate(coefficients):
            if ratio.above != 0:
                scaled = Ratio(self.ring, ratio.above / math.factorial(k), ratio.below)
                terms.append(
                    times(
                        self._signed(self.wording.ratio(scaled), longest), apply("pow", time, number(k)) if k else ONE
                    )
                )
        if len(terms) > 1 and all(map(is_negative, terms)):
            return apply("neg", signed_sum(apply("neg", term) for term in terms))
        return signed_sum(terms)

    def _amplitude(self, pole: Pole, time: Expr, longest: int, paths: PathSums | None) -> Expr:
        flat = size(self._in_time(pole.coefficients, time)) if pole.coefficients else math.inf
        if paths is not None and pole.factor not in paths.repeated and flat > _SHORT_RESIDUE:
            nested = paths.residue(pole.factor)
            if size(nested) < flat:
                return self._signed(self._with_named_sums(nested), longest)
        return self._in_time(pole.coefficients, time, longest)

    def _with_named_sums(self, expr: Expr) -> Expr:
        done: dict[Expr, Expr] = {}
        for part in postorder([expr]):
            rebuilt = node(part.op, *(done[arg] for arg in part.args), value=part.value)
            is_inner_sum = part.op == "add" and part is not expr
            done[part] = self.glossary.shorten("B", rebuilt, _SHORT_LINE) if is_inner_sum else rebuilt
        return done[expr]

    def _terms(self, pole: Pole, time: Expr, longest: int, paths: PathSums | None) -> list[Expr]:
        factor = self.ring.factors[pole.factor]
        if degree(factor) == 1:
            decay, amplitude = self._decays[pole.factor], self._amplitude(pole, time, longest, paths)
            if decay is ZERO:
                return list(amplitude.args) if amplitude.op == "add" else [amplitude]
            return [times(amplitude, apply("exp", apply("neg", times(decay, time))))]
        if degree(factor) > 2:
            return [self._over_roots(pole, time)]
        constant, slope, _ = self.ring.coefficients(factor)
        discriminant = slope**2 - 4 * constant
        always_complex = all(c < 0 for c in discriminant.coeffs())
        if always_complex or (self._real_at_values and self.wording.value(discriminant) < 0):
            return [self._oscillation(pole, slope, discriminant, time, longest)]
        return self._two_roots(pole, slope, discriminant, time, longest)

    def _two_roots(
        self, pole: Pole, slope: Polynomial, discriminant: Polynomial, time: Expr, longest: int
    ) -> list[Expr]:
        if pole.factor not in self._pairs:
            width = apply("sqrt", self.glossary.shorten("D", self.wording.factored(discriminant), 3))
            middle = self.glossary.shorten("B", self.wording.factored(slope), 4)
            roots = times(_HALF, subtract(width, middle)), times(number(-1), _HALF, apply("add", width, middle))
            first, second = (self.glossary.define(self.glossary.fresh(self._root.value), root) for root in roots)
            self._pairs[pole.factor] = first, second
        pair, amplitude = self._pairs[pole.factor], self._in_time(pole.coefficients, time)
        gap, order, terms = subtract(*pair), len(pole.coefficients), []
        self.wording.differences[gap] = None
        for sign, root in zip((1, (-1) ** order), pair):
            here = times(
                number(sign),
                substitute([amplitude], {self._root: root})[0],
                apply("inv", apply("pow", gap, number(order))),
            )
            here = self._signed(here, longest) if order == 1 else here
            terms.append(times(here, apply("exp", times(root, time))))
        return terms

    def _oscillation(self, pole: Pole, slope: Polynomial, discriminant: Polynomial, time: Expr, longest: int) -> Expr:
        """A complex pair −σ ± iω gives exp(−σt) times a cosine and a sine."""
        ring, factor = self.ring, self.ring.factors[pole.factor]
        cosines, sines = [], []
        for coefficient in pole.coefficients:
            ratio = coefficient * Ratio(ring, factor.derivative(0)).inverse() ** len(pole.coefficients)
            above, scale = (
                ratio.above,
                Ratio(ring, ring.one, {i: k for i, k in ratio.below.items() if i not in ratio.poles}),
            )
            for index, power in ratio.poles.items():
                conjugate = ring.at(ring.factors[index], -slope - ring.s)
                above, scale = (
                    above * conjugate**power,
                    scale * Ratio(ring, ring.factors[index] * conjugate % factor).inverse() ** power,
                )
            plain, linear, *_ = [*ring.coefficients(above % factor), ring.zero]
            cosines.append(scale * (2 * plain - linear * slope))
            sines.append(scale * (-2 * linear))
        frequency = times(_HALF, apply("sqrt", self.wording.factored(-discriminant)))
        omega = self.glossary.shorten("ω", frequency, 0)
        angle = times(omega, time)
        waves = [
            times(self._in_time(cosines, time, longest), node("cos", angle)),
            times(self._in_time(sines, time, longest), omega, node("sin", angle)),
        ]
        return times(signed_sum(waves), apply("exp", apply("neg", times(self.wording.factored(slope / 2), time))))

    def _over_roots(self, pole: Pole, time: Expr) -> Expr:
        ring, root, glossary = self.ring, self._root, self.glossary

        def in_root(polynomial: Polynomial) -> Expr:
            return node("polynomial", root, *map(self.wording.factored, ring.coefficients(polynomial)))

        if pole.factor not in self._polynomials:
            name, factor = glossary.fresh("p", numbered=False), ring.factors[pole.factor]
            slope = symbol(f"{name}′({root.value})")
            glossary.implied[slope] = in_root(factor.derivative(0))
            self._polynomials[pole.factor] = glossary.define(f"{name}({root.value})", in_root(factor)), slope
        polynomial, slope = self._polynomials[pole.factor]
        self.wording.differences[slope] = None
        amplitude, order = self._in_time(pole.coefficients, time), len(pole.coefficients)
        sign = number(-1 if is_negative(amplitude) else 1)
        amplitude = times(sign, amplitude)
        if size(amplitude) > 7 and order == 1:
            amplitude = glossary.define(f"{glossary.fresh('N', numbered=False)}({root.value})", amplitude)
        body = times(amplitude, apply("inv", apply("pow", slope, number(order))), apply("exp", times(root, time)))
        return times(sign, node("roots", body, polynomial))
