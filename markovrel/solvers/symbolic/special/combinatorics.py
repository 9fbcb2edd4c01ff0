"""The chances of gates, from those of independent inputs."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import flint

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, Operations, Program, leaves, node, number, postorder
from markovrel.expressions.shapes import signed_sum, symbol, times
from markovrel.model.chains.birth_death import shortest_sum
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.limits import MAX_FORMULA_NAMES
from markovrel.support.options import flag

_POLYNOMIAL: Operations = {
    "add": lambda *terms: reduce(operator.add, terms),
    "mul": lambda *factors: reduce(operator.mul, factors),
    "neg": operator.neg,
    "pow": lambda base, exponent: base ** int(exponent.leading_coefficient()),
}
_MOST_MULTIPLIED = 5  # symbols


class Chances(NamedTuple):
    """That a condition does not hold, and that it does. So a truth value is an index."""

    no: Expr
    yes: Expr

    @property
    def opposite(self) -> "Chances":
        return Chances(self.yes, self.no)


def _power(base: Expr, exponent: int) -> Expr:
    return apply("pow", base, number(exponent))


def as_polynomial(expr: Expr) -> Expr:
    """Multiplied out, if it has few symbols and that is easier to read: 3R² − 2R³."""
    names = leaves([expr], "symbol")
    if leaves([expr], "param"):  # the length of an array
        return expr
    is_high = any(part.op == "pow" and part.args[1].value > 3 for part in postorder([expr]))
    if not 0 < len(names) <= (1 if is_high else _MOST_MULTIPLIED):
        return expr
    ring = flint.fmpz_mpoly_ctx.get(("x", len(names)), "lex")
    names.sort(key=lambda name: (len(name), name))
    symbols = dict(zip(map(symbol, names), ring.gens()))
    [found] = Program([expr]).run(
        _POLYNOMIAL, lambda leaf: symbols[leaf] if leaf in symbols else ring.constant(leaf.value)
    )
    terms = [
        times(number(int(c)), *(_power(own, int(k)) for own, k in zip(symbols, powers)))
        for powers, c in sorted(found.terms(), key=lambda term: sum(term[0]))
    ]
    return min(signed_sum(terms), expr, key=effort)


class Combinatorics:
    """For a reader, 1 − x is welcome. For code, nothing is subtracted. ``shorten`` may put a name for a long sum."""

    def __init__(self, shorten: Callable[[Expr], Expr], *, for_reading: bool) -> None:
        self._shorten, self._for_reading = shorten, for_reading

    def all_of(self, inputs: Sequence[Chances]) -> Chances:
        counts = Counter(inputs)
        yes = times(*(_power(own.yes, count) for own, count in counts.items()))
        if len(inputs) == 1 or self._for_reading:
            return inputs[0] if len(inputs) == 1 else Chances(subtract(ONE, yes), yes)
        no = ZERO
        for own, count in reversed(counts.items()):
            # The exports write this one difference with expm1.
            some = own.no if count == 1 else subtract(ONE, _power(subtract(ONE, self._shorten(own.no)), count))
            no = apply("add", some, times(_power(own.yes, count), self._shorten(no)))
        return Chances(no, yes)

    def any_of(self, inputs: Sequence[Chances]) -> Chances:
        return self.all_of([own.opposite for own in inputs]).opposite

    def vote(self, inputs: Sequence[Chances], weights: Sequence[int], least: int) -> Chances:
        no = self._at_least([own.opposite for own in inputs], weights, sum(weights) - least + 1)
        return self._tidy(no, self._at_least(inputs, weights, least))

    def at_least_of_any(self, one: Chances, count: Expr, least: Expr) -> Chances:
        """For any number of like inputs."""
        others = shortest_sum(apply("add", subtract(count, least), ONE))
        if least is ONE:
            return self._all_of_any(one.opposite, count).opposite
        if least is count:
            return self._all_of_any(one, count)
        return Chances(node("tail", count, others, one.no, one.yes), node("tail", count, least, one.yes, one.no))

    def _all_of_any(self, one: Chances, count: Expr) -> Chances:
        near_one = one.yes if self._for_reading else subtract(ONE, one.no)  # the exports write it with log1p
        return Chances(subtract(ONE, apply("pow", near_one, count)), apply("pow", one.yes, count))

    def cases(self, cases: Sequence[tuple[Expr, Chances]]) -> Chances:
        """The law of total probability."""
        return self._tidy(*(apply("add", *(times(chance, own[side]) for chance, own in cases)) for side in (0, 1)))

    def _tidy(self, no: Expr, yes: Expr) -> Chances:
        return Chances(as_polynomial(no), as_polynomial(yes)) if self._for_reading else Chances(no, yes)

    def _at_least(self, inputs: Sequence[Chances], weights: Sequence[int], least: int) -> Expr:
        """Equal inputs are taken together, by the binomial law."""
        kinds = [(own, weight, count) for (own, weight), count in Counter(zip(inputs, weights)).items()]
        rests = [*accumulate((weight * count for _, weight, count in kinds[::-1]), initial=0)][::-1]
        needs = [{least}]
        for (_, weight, count), rest in zip(kinds[:-1], rests[1:]):
            needs.append(
                {left for need in needs[-1] for j in range(count + 1) if 0 < (left := need - j * weight) <= rest}
            )
            if sum(map(len, needs)) > MAX_FORMULA_NAMES:
                raise too_many_names()
        known: dict[int, Expr] = {}
        for (own, weight, count), wanted in zip(kinds[::-1], needs[::-1]):
            known = {need: self._shorten(chance) for need, chance in known.items()}
            known = {
                need: apply(
                    "add",
                    *(
                        times(number(math.comb(count, j)), _power(own.yes, j), _power(own.no, count - j), later)
                        for j in range(count + 1)
                        if (later := ONE if need <= j * weight else known.get(need - j * weight))
                    ),
                )
                for need in wanted
            }
        return known[least]


def too_many_names() -> NoAnswer:
    hint = f"make the model smaller with {flag('--set')}, or ask for numbers"
    return NoAnswer(f"a formula has a limit of {MAX_FORMULA_NAMES:,} defined names", hint=hint)
