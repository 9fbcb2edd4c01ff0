"""Products and sums over an index, closed where they can be: as powers, factorials and geometric sums."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, node, number, postorder
from markovrel.expressions.shapes import is_negative, size, times

# A sum of up to so many terms is written out. It is a matter of taste, and changes no value.
_MOST_LISTED = 3
Simplify = Callable[[Expr], Expr]


@dataclass(frozen=True)
class PowerProduct:
    """A product of powers. A base may be a factorial, a sum or a product."""

    powers: dict[Expr, Expr] = field(default_factory=dict)

    def __mul__(self, other: "PowerProduct") -> "PowerProduct":
        bases = self.powers | other.powers
        return PowerProduct({b: apply("add", self.powers.get(b, ZERO), other.powers.get(b, ZERO)) for b in bases})

    def __pow__(self, power: Expr) -> "PowerProduct":
        return PowerProduct({base: apply("mul", exponent, power) for base, exponent in self.powers.items()})


def _has(expr: Expr, index: Expr) -> bool:
    return index in postorder([expr])


class Summation:
    def __init__(self, simplify: Simplify, counts: Collection[Expr]) -> None:
        """``simplify`` gives one factored fraction, the same for equal expressions. ``counts`` are whole numbers."""
        self.simplify = simplify
        self._counts = counts
        self.divisors: list[Expr] = []

    def factors(self, expr: Expr) -> PowerProduct:
        """Return the expression as a product of powers."""

        def split(part: Expr) -> PowerProduct:
            if part.op == "mul":
                return PowerProduct() * split(part.args[0]) * split(apply("mul", *part.args[1:]))
            if part.op in ("inv", "pow"):
                return split(part.args[0]) ** (number(-1) if part.op == "inv" else part.args[1])
            return PowerProduct({} if part is ONE else {part: ONE})

        return split(self.simplify(expr))

    def at(self, factors: PowerProduct, index: Expr, value: Expr) -> PowerProduct:
        """Return the product with ``value`` in the place of ``index``."""
        result = PowerProduct()
        for base, power in factors.powers.items():
            base, power = substitute([base, power], {index: value})
            if base.op in ("factorial", "binomial", "sum", "product"):
                ends = base.args if base.op in ("factorial", "binomial") else base.args[2:]
                factor = PowerProduct({node(base.op, *base.args[: -len(ends)], *map(self.simplify, ends)): ONE})
            else:
                factor = self.factors(base)
            result *= factor**power
        return result

    def product(self, body: Expr, index: Expr, low: Expr, high: Expr, inner: Expr) -> PowerProduct:
        """Return the product of ``body`` from ``low`` to ``high``. ``inner`` is the index of whatever stays a
        product.
        """
        closed = PowerProduct()
        rest = PowerProduct()
        for base, power in self.factors(body).powers.items():
            slope = self.simplify(subtract(substitute([base], {index: apply("add", index, ONE)})[0], base))
            if not _has(base, index) and not _has(power, index):
                closed *= PowerProduct({base: apply("mul", power, apply("add", subtract(high, low), ONE))})
            elif slope in (ONE, number(-1)) and not _has(power, index) and self._is_whole(base):
                least, most = (substitute([base], {index: end})[0] for end in (low, high)[:: slope.value])
                above, below = (node("factorial", self.simplify(end)) for end in (most, subtract(least, ONE)))
                closed *= PowerProduct({above: power}) * PowerProduct({below: apply("neg", power)})
            else:
                rest *= PowerProduct({base: power})
        if not rest.powers:
            return closed
        [written] = substitute([self.written(rest)], {index: inner})
        return closed * PowerProduct({node("product", written, inner, low, self.simplify(high)): ONE})

    def _is_whole(self, base: Expr) -> bool:
        return all(
            part.args or part in self._counts or (part.op == "number" and part.value % 1 == 0)
            for part in postorder([base])
        )

    def sum(self, body: PowerProduct, index: Expr, low: Expr, high: Expr) -> PowerProduct:
        """Return the sum of ``body`` from ``low`` to ``high``, in closed form if it is short, constant or geometric."""
        count = self.simplify(apply("add", subtract(high, low), ONE))
        if count is ONE:
            return self.at(body, index, low)
        if count.op == "number" and count.value <= _MOST_LISTED:
            terms = [self.written(self.at(body, index, apply("add", low, number(k)))) for k in range(count.value)]
            return PowerProduct({apply("add", *terms): ONE})
        powers = self._tidy(body)
        varying = PowerProduct({b: p for b, p in powers.items() if _has(b, index) or _has(p, index)})
        steady = PowerProduct({b: p for b, p in powers.items() if b not in varying.powers})
        if not varying.powers:
            return steady * self.factors(count)
        ratio = self.at(varying, index, apply("add", index, ONE)) * varying ** number(-1)
        if any(_has(base, index) for base in varying.powers) or _has(x := self.written(ratio), index):
            return steady * PowerProduct(
                {node("sum", self.written(varying), index, self.simplify(low), self.simplify(high)): ONE}
            )
        self.divisors.append(gap := subtract(ONE, x))
        return (
            steady
            * self.at(varying, index, low)
            * PowerProduct({subtract(ONE, apply("pow", x, count)): ONE, gap: number(-1)})
        )

    def _tidy(self, factors: PowerProduct) -> dict[Expr, Expr]:
        """Return the powers with factorials simplified: x·(x − 1)! is x!, and x!/x is (x − 1)!."""
        powers = {base: self.simplify(power) for base, power in factors.powers.items()}
        for base, power in list(powers.items()):
            if base.op == "binomial" and base.args[1] in (ZERO, base.args[0]):
                powers[base] = ZERO
            if base.op != "factorial" or power is ZERO or powers[base] is not power:
                continue
            [x] = base.args
            if x.op == "number" and x.value in range(20):
                powers[base] = ZERO
                powers = (PowerProduct(powers) * PowerProduct({number(math.factorial(x.value)): power})).powers
                continue
            following = self.simplify(apply("add", x, ONE))
            if powers.get(larger := node("factorial", following)) is apply("neg", power):
                return self._tidy(
                    PowerProduct(powers | {base: ZERO, larger: ZERO}) * PowerProduct({following: powers[larger]})
                )
            for other, wanted, merged in ((following, power, following), (x, apply("neg", power), subtract(x, ONE))):
                if powers.get(other) is wanted:
                    powers |= {base: ZERO, other: ZERO}
                    return self._tidy(
                        PowerProduct(powers) * PowerProduct({node("factorial", self.simplify(merged)): power})
                    )
        return {base: power for base, power in powers.items() if power is not ZERO and base is not ONE}

    def _with_binomial(self, powers: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """Return the powers with (a + b)!/(a!·b!) as a binomial coefficient."""
        above, below = (
            [b.args[0] for b, p in powers.items() if b.op == "factorial" and p is side] for side in (ONE, number(-1))
        )
        for top, (a, b) in itertools.product(above, itertools.combinations(below, 2)):
            if self.simplify(apply("add", a, b)) is top:
                used = {node("factorial", x) for x in (top, a, b)}
                return {node("binomial", top, min(a, b, key=size)): ONE} | {
                    k: v for k, v in powers.items() if k not in used
                }
        return powers

    def _with_like_exponents(self, powers: dict[Expr, Expr]) -> Iterator[tuple[Expr, Expr]]:
        """Yield the powers, split so that they share exponents: beside μ^i, λ^−(i + 1) is λ^−i · λ^−1."""
        shared = None
        for base, power in sorted(powers.items(), key=lambda item: size(item[1])):
            shared = power if shared is None and power.op != "number" else shared
            likes = [] if shared is None or power.op == "number" else [shared, self.simplify(apply("neg", shared))]
            like = next(
                (exponent for exponent in likes if self.simplify(subtract(power, exponent)).op == "number"), power
            )
            yield base, like
            if (rest := self.simplify(subtract(power, like))) is not ZERO:
                yield base, rest

    def written(self, factors: PowerProduct) -> Expr:
        """Return the product as an expression, in which bases with the same exponent share it, as in (λ/μ)ⁱ."""
        groups: dict[Expr, list[Expr]] = {}
        for base, power in self._with_like_exponents(self._with_binomial(self._tidy(factors))):
            if power.op == "number":
                raised = apply("pow", base, number(abs(power.value)))
                groups.setdefault(ONE, []).append(raised if power.value > 0 else apply("inv", raised))
            else:
                opposite = self.simplify(apply("neg", power))
                is_below = opposite in groups or (is_negative(power) and power not in groups)
                groups.setdefault(opposite if is_below else power, []).append(apply("inv", base) if is_below else base)
        plain = groups.pop(ONE, [])
        long = [factor for factor in plain if factor.op in ("sum", "product")]
        raised_together = [apply("pow", times(*bases), power) for power, bases in groups.items()]
        return times(*(factor for factor in plain if factor not in long), *raised_together, *long)
