"""Polynomials and ratios as the expressions a textbook would print, in the user's own names."""

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction

from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import ONE, Expr, Undefined, node, number, postorder
from markovrel.expressions.shapes import size, symbol
from markovrel.model.closed_form import Definition
from markovrel.solvers.symbolic.ring import Polynomial, Ratio, Ring, degree, fraction, split_reciprocals
from markovrel.support.names import in_greek

_MOST_FACTORED_TERMS = 400


class Glossary:
    """The names that a formula defines under "where"."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = {in_greek(name).replace("_", "") for name in taken} | {"t"}
        self.entries: dict[Expr, Expr] = {}
        self.implied: dict[Expr, Expr] = {}

    def fresh(self, stem: str, *, numbered: bool = True) -> str:
        candidates = (f"{stem}{k or ''}" for k in range(numbered, 10**6))
        name = next(name for name in candidates if name not in self._taken)
        self._taken.add(name)
        return name

    def define(self, name: str, meaning: Expr) -> Expr:
        self.entries[symbol(name)] = meaning
        return symbol(name)

    def shorten(self, stem: str, meaning: Expr, longest: int) -> Expr:
        if size(meaning) <= longest:
            return meaning
        known = next((name for name, other in self.entries.items() if other is meaning), None)
        return known or self.define(self.fresh(stem), meaning)

    def needed(self, roots: Iterable[Expr]) -> tuple[Definition, ...]:
        """The entries that ``roots`` use, each before those that it uses itself."""
        depth: dict[Expr, int] = {}
        level, current = 0, list(roots)
        while current:
            names = [part for part in postorder(current) if part in self.entries or part in self.implied]
            depth |= dict.fromkeys(names, level)
            level, current = level + 1, [self.entries.get(name) or self.implied[name] for name in names]
        used = [name for name in self.entries if name in depth]
        return tuple((name, self.entries[name]) for name in sorted(used, key=depth.__getitem__))


def signed_sum(terms: Iterable[Expr]) -> Expr:
    """A sum that starts with a positive term, if it has one."""
    whole = apply("add", *terms)
    if whole.op != "add":
        return whole
    first = next((i for i, term in enumerate(whole.args) if not is_negative(term)), 0)
    return node("add", whole.args[first], *whole.args[:first], *whole.args[first + 1 :])


def is_negative(expr: Expr) -> bool:
    return expr.op == "neg" or (expr.op == "number" and expr.value < 0)


def times(*factors: Expr) -> Expr:
    """A product with its sign and its number in front."""
    flips = sum(map(is_negative, factors))
    product = apply("mul", *(apply("neg", factor) if is_negative(factor) else factor for factor in factors))
    if product.op == "mul":
        product = node("mul", *sorted(product.args, key=lambda factor: factor.op != "number"))
    return apply("neg", product) if flips % 2 else product


class PolynomialWriter:
    def __init__(self, ring: Ring, names: Mapping[Expr, Expr], typical: Callable[[Expr], float]) -> None:
        """``names`` are the user's abbreviations. ``typical`` values decide which way round a difference goes."""
        self.ring = ring
        self._typical = [typical(atom) for atom in ring.atoms]
        self._names: dict[str, tuple[Expr, Polynomial]] = {}
        self._complements: list[int] = []
        self.differences: dict[Expr, None] = {}
        for name, meaning in names.items():
            if ring.knows(meaning):
                self.learn(name, ring.convert([meaning])[0])

    def learn(self, name: Expr, polynomial: Polynomial) -> None:
        if len(polynomial) > 1:
            self._names.setdefault(str(polynomial / polynomial.leading_coefficient()), (name, polynomial))

    def notice_complements(self, exprs: Iterable[Expr]) -> None:
        """Where the user writes 1 − c, the formula should too."""
        parts = set(postorder(exprs))
        self._complements = [
            i for i, atom in enumerate(self.ring.atoms) if i and node("add", ONE, node("neg", atom)) in parts
        ]

    def value(self, polynomial: Polynomial) -> float:
        try:
            return sum(
                float(c) * math.prod(x ** int(k) for x, k in zip(self._typical, powers))
                for powers, c in polynomial.terms()
            )
        except OverflowError:
            return 1.0

    def named(self, polynomial: Polynomial) -> tuple[Fraction, Expr] | None:
        known = (
            self._names.get(str(polynomial / polynomial.leading_coefficient()))
            if self._names and 1 < len(polynomial) < 200
            else None
        )
        return known and (fraction(polynomial.leading_coefficient() / known[1].leading_coefficient()), known[0])

    def _monomials(self, polynomial: Polynomial) -> list[Expr]:
        return [
            times(
                number(fraction(c)),
                *(apply("pow", atom, number(int(k))) for atom, k in zip(self.ring.atoms, powers) if k),
            )
            for powers, c in polynomial.terms()
        ]

    def expanded(self, polynomial: Polynomial) -> Expr:
        if polynomial == 0:
            return number(0)
        known = self.named(polynomial)
        if known is not None:
            return times(number(known[0]), known[1])
        for i in self._complements:
            if degree(polynomial, i) == 1 and _negative_terms(polynomial):
                atom = self.ring.atoms[i]
                slope = self.ring.coefficients(polynomial, i)[1]
                falling = self.ring.context.from_dict({powers: -c for powers, c in slope.terms() if c < 0})
                rest = polynomial - falling * (1 - self.ring.generators[atom])
                if _negative_terms(rest) < _negative_terms(polynomial) and len(rest) + len(falling) <= len(polynomial):
                    return signed_sum([self.expanded(rest), times(self.factored(falling), subtract(ONE, atom))])
        if degree(polynomial) and len(self.ring.atoms) > 1:
            rows = list(enumerate(self.ring.coefficients(polynomial)))[::-1]
            variable = self.ring.atoms[0]
            return signed_sum(
                times(self.factored(c), apply("pow", variable, number(k))) if k else self.expanded(c)
                for k, c in rows
                if c != 0
            )
        return signed_sum(sorted(self._monomials(polynomial), key=is_negative))

    def _factors(self, powers: Mapping[int, int], dividing: bool = False) -> tuple[Fraction, list[Expr]]:
        scale, found = Fraction(1), []
        for index, power in sorted(
            powers.items(), key=lambda item: (len(self.ring.factors[item[0]]), _descending(self.ring.factors[item[0]]))
        ):
            factor = self.ring.factors[index]
            known = self.named(factor)
            if known is None:
                is_reversed = _negative_terms(factor) and not degree(factor) and self.value(factor) < 0
                known = Fraction(-1 if is_reversed else 1), self.expanded(-factor if is_reversed else factor)
            if dividing and _negative_terms(factor) and not degree(factor):
                self.differences[known[1]] = None
            scale *= known[0] ** power
            found.append(apply("pow", known[1], number(power)))
        return scale, found

    def _with_factors(self, polynomial: Polynomial) -> tuple[Fraction, list[Expr]]:
        known = self.named(polynomial) if polynomial != 0 else (Fraction(0), ONE)
        if known is not None:
            return known[0], [known[1]]
        if len(polynomial) > _MOST_FACTORED_TERMS:
            return Fraction(1), [self.expanded(polynomial)]
        constant, powers = self.ring.factorise(polynomial)
        scale, factors = self._factors(powers)
        return scale * fraction(constant), factors

    def factored(self, polynomial: Polynomial) -> Expr:
        scale, factors = self._with_factors(polynomial)
        return times(number(scale), *factors)

    def ratio(self, ratio: Ratio) -> Expr:
        scale, above = self._with_factors(ratio.above)
        divisor, below = self._factors(ratio.below, dividing=True)
        scale /= divisor
        if below:
            return times(number(scale.numerator), *above, apply("inv", times(number(scale.denominator), *below)))
        return times(number(scale), *above)


def _descending(polynomial: Polynomial) -> list[int]:
    return [-int(power) for power in polynomial.monomial(0)]


def _negative_terms(polynomial: Polynomial) -> int:
    return sum(c < 0 for c in polynomial.coeffs())


def cancelled(expr: Expr, typical: Callable[[Expr], float], *, always: bool = False) -> Expr:
    """As one fraction in lowest terms, if that is shorter."""
    if size(expr) > 2000:
        return expr
    ring = Ring([expr], symbol(""), dividing=True)
    [ratio] = ring.convert([expr])
    if isinstance(ratio, Undefined):
        return expr
    wording = PolynomialWriter(ring, {}, typical)
    wording.notice_complements([expr])
    result = wording.ratio(ratio)
    return result if always or size(result) <= size(expr) else expr


def prepared(exprs: list[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    """Expressions with the set values in place, in the form that a Ring takes."""
    return split_reciprocals(substitute(exprs, values, inline=True))
