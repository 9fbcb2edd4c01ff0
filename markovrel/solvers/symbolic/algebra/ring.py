"""Exact polynomials and rational functions of s and the parameters, on python-flint.

Denominators stay factored into irreducible polynomials, so cancelling needs only trial division and no gcd.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import flint

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, Program, number, postorder

Polynomial = Any
# A power with this exponent or a higher one stays an atom, and is not multiplied out. It is empirical.
_MOST_EXPANDED_POWER = 64


def fraction(value: Any) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def split_reciprocals(roots: Sequence[Expr]) -> list[Expr]:
    """Write 1/(2ab) as (1/2)(1/a)(1/b), so that equal reciprocals are recognised."""

    def invert(expr: Expr) -> Expr:
        if expr.op == "mul":
            return apply("mul", *map(invert, expr.args))
        if expr.op == "pow" and expr.args[1].op == "number":
            return apply("pow", invert(expr.args[0]), expr.args[1])
        return expr.args[0] if expr.op == "inv" else apply("inv", expr)

    done: dict[Expr, Expr] = {}
    for part in postorder(roots):
        args = [done[arg] for arg in part.args]
        if part.op == "inv":
            done[part] = invert(args[0])
        elif part.op == "pow" and args[1].op == "number" and args[1].value < 0:
            done[part] = apply("pow", invert(args[0]), number(-args[1].value))
        else:
            done[part] = apply(part.op, *args, value=part.value) if args else part
    return [done[root] for root in roots]


class Ring:
    """The polynomials in s and in the atoms of some expressions: whatever is no sum, product or power.

    With ``positive``, a difference such as 1 − c is an atom too, so that no coefficient is negative.
    With ``dividing``, a reciprocal is not an atom, and expressions become Ratios.
    """

    def __init__(
        self, exprs: Sequence[Expr], variable: Expr, *, positive: bool = False, dividing: bool = False
    ) -> None:
        self._positive = positive
        self._dividing = dividing
        parts = postorder(exprs, self._opens)
        atoms = [part for part in parts if part.op != "number" and not self._opens(part) and part is not variable]
        self.atoms = [variable, *sorted(atoms, key=lambda atom: atom.value if atom.op == "param" else "\uffff")]
        self.context = flint.fmpq_mpoly_ctx.get([f"x{i}" for i in range(len(self.atoms))], "lex")
        self.generators = dict(zip(self.atoms, self.context.gens()))
        self.s = self.generators[variable]
        self.zero = self.context.constant(0)
        self.one = self.context.constant(1)
        self.factors: list[Polynomial] = []
        self._factor_numbers: dict[str, int] = {}
        self._factorisations: dict[str, tuple[Any, dict[int, int]]] = {}

    def _opens(self, expr: Expr) -> bool:
        """Whether the ring looks into this operation, or else takes it for an atom."""
        if expr.op == "pow":
            return expr.args[1].op == "number" and expr.args[1].value in range(_MOST_EXPANDED_POWER)
        if expr.op == "add" and self._positive:
            return not any(_looks_negative(arg) for arg in expr.args)
        return expr.op in ("add", "mul", "neg") or (expr.op == "inv" and self._dividing)

    def knows(self, expr: Expr) -> bool:
        """Whether every atom of the expression is one of this ring's."""
        return all(
            part in self.generators or part.op == "number" or self._opens(part)
            for part in postorder([expr], self._opens)
        )

    def convert(self, exprs: Sequence[Expr]) -> list[Any]:
        """Return the expressions as polynomials, or as Ratios if the ring is ``dividing``."""

        def leaf(expr: Expr) -> Any:
            value = self.generators.get(expr)
            if value is None:
                value = self.context.constant(flint.fmpq(expr.value.numerator, expr.value.denominator))
            return Ratio(self, value) if self._dividing else value

        def power(base: Any, exponent: Any) -> Any:
            exponent = exponent.above if self._dividing else exponent
            return base ** int(exponent.leading_coefficient() if exponent != 0 else 0)

        operations: dict[str, Any] = {
            "add": lambda *args: reduce(lambda a, b: a + b, args),
            "mul": lambda *args: reduce(lambda a, b: a * b, args),
            "neg": lambda value: -value,
            "inv": lambda value: value.inverse(),
            "pow": power,
        }
        return Program(exprs, self._opens).run(operations, leaf)

    def factorise(self, polynomial: Polynomial) -> tuple[Any, dict[int, int]]:
        """A constant, and the power of each irreducible factor, by its number in ``factors``."""
        key = str(polynomial)
        if key not in self._factorisations:
            constant, parts = polynomial.factor()
            powers = {}
            for factor, power in parts:
                if degree(factor):
                    lead = factor.leading_coefficient()
                    factor = factor / lead
                    constant = constant * lead**power
                index = self._factor_numbers.setdefault(str(factor), len(self.factors))
                self.factors[index : index + 1] = [factor]
                powers[index] = int(power)
            self._factorisations[key] = constant, powers
        return self._factorisations[key]

    def product(self, powers: Iterable[tuple[int, int]]) -> Polynomial:
        return reduce(lambda a, b: a * b, (self.factors[index] ** power for index, power in powers if power), self.one)

    def coefficients(self, polynomial: Polynomial, generator: int = 0) -> list[Polynomial]:
        """Return the coefficients of the powers of one generator, from the lowest up. Generator 0 is s."""
        rows: list[dict[tuple[int, ...], Any]] = [{} for _ in range(degree(polynomial, generator) + 1)]
        for powers, coefficient in polynomial.terms():
            rows[powers[generator]][(*powers[:generator], 0, *powers[generator + 1 :])] = coefficient
        return [self.context.from_dict(row) for row in rows]

    def at(self, polynomial: Polynomial, s: Polynomial) -> Polynomial:
        return polynomial.compose(s, *self.context.gens()[1:]) if degree(polynomial) else polynomial


def _looks_negative(expr: Expr) -> bool:
    first = expr.args[0] if expr.op == "mul" else expr
    return first.op == "neg" or (first.op == "number" and first.value < 0)


def degree(polynomial: Polynomial, generator: int = 0) -> int:
    return max(0, int(polynomial.degrees()[generator]))


class Ratio:
    """A rational function in lowest terms, whose denominator stays factored.

    ``above`` is the numerator. ``below`` gives the power of each factor of the denominator, by its number in the
    ring.
    """

    __slots__ = ("above", "below", "ring")

    def __init__(self, ring: Ring, above: Polynomial, below: dict[int, int] | None = None) -> None:
        self.ring = ring
        self.above = above
        self.below = below if below and above != 0 else {}

    def cancelled(self, candidates: Iterable[int] | None = None) -> "Ratio":
        above = self.above
        below = dict(self.below)
        for index in list(below if candidates is None else candidates):
            while below.get(index):
                try:
                    above = above / self.ring.factors[index]
                except flint.utils.flint_exceptions.DomainError:
                    break
                below[index] -= 1
        return Ratio(self.ring, above, {index: power for index, power in below.items() if power})

    def __mul__(self, other: "Ratio | Polynomial") -> "Ratio":
        other = other if isinstance(other, Ratio) else Ratio(self.ring, self.ring.one * other)
        left = Ratio(self.ring, self.above, other.below).cancelled()
        right = Ratio(self.ring, other.above, self.below).cancelled()
        below = {index: left.below.get(index, 0) + right.below.get(index, 0) for index in {*left.below, *right.below}}
        return Ratio(self.ring, left.above * right.above, below)

    def __add__(self, other: "Ratio") -> "Ratio":
        below = {
            index: max(self.below.get(index, 0), other.below.get(index, 0)) for index in {*self.below, *other.below}
        }
        above = sum(
            (
                part.above * self.ring.product((i, k - part.below.get(i, 0)) for i, k in below.items())
                for part in (self, other)
            ),
            self.ring.zero,
        )
        return Ratio(self.ring, above, below).cancelled(i for i, k in self.below.items() if other.below.get(i) == k)

    def __neg__(self) -> "Ratio":
        return Ratio(self.ring, -self.above, self.below)

    def __pow__(self, power: int) -> "Ratio":
        return Ratio(self.ring, self.above**power, {index: k * power for index, k in self.below.items() if power})

    def inverse(self) -> "Ratio":
        if self.above == 0:
            raise ZeroDivisionError("it divides by zero")
        constant, powers = self.ring.factorise(self.above)
        return Ratio(self.ring, self.ring.product(self.below.items()) / constant, dict(powers))

    @property
    def is_zero(self) -> bool:
        return self.above == 0

    @property
    def poles(self) -> dict[int, int]:
        """The factors of the denominator that hold s."""
        return {index: power for index, power in sorted(self.below.items()) if degree(self.ring.factors[index])}


def total(ring: Ring, terms: Iterable[Ratio]) -> Ratio:
    return reduce(Ratio.__add__, terms, Ratio(ring, ring.zero))
