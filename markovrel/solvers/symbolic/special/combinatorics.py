"""The probabilities of AND, OR and k-out-of-n gates, from those of independent inputs.

Series and parallel gates are products. A weighted vote is expanded input by input, with equal inputs taken together
by the binomial law. All results are exact. For code, the probability that a gate holds and the probability that it
does not are each built without cancellation, so that either may be tiny.
"""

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
# A polynomial in more symbols is not multiplied out. It is empirical, and affects only the layout.
_MOST_MULTIPLIED = 5


class Probabilities(NamedTuple):
    """The probabilities that a condition does not hold and that it does, so that a truth value indexes the pair."""

    no: Expr
    yes: Expr

    @property
    def opposite(self) -> "Probabilities":
        return Probabilities(self.yes, self.no)


def _power(base: Expr, exponent: int) -> Expr:
    return apply("pow", base, number(exponent))


def as_polynomial(expr: Expr) -> Expr:
    """Return the expression multiplied out, as in 3R² − 2R³, if it has few symbols and that is easier to read."""
    names = leaves([expr], "symbol")
    if leaves([expr], "param"):  # the length of an array
        return expr
    is_high = any(part.op == "pow" and part.args[1].value > 3 for part in postorder([expr]))
    if not 0 < len(names) <= (1 if is_high else _MOST_MULTIPLIED):
        return expr
    ring = flint.fmpz_mpoly_ctx.get(("x", len(names)), "lex")
    names.sort(key=lambda name: (len(name), name))
    symbols = dict(zip(map(symbol, names), ring.gens()))
    [polynomial] = Program([expr]).run(
        _POLYNOMIAL, lambda leaf: symbols[leaf] if leaf in symbols else ring.constant(leaf.value)
    )
    terms = [
        times(number(int(c)), *(_power(variable, int(k)) for variable, k in zip(symbols, powers)))
        for powers, c in sorted(polynomial.terms(), key=lambda term: sum(term[0]))
    ]
    return min(signed_sum(terms), expr, key=effort)


class Combinatorics:
    """Combines probabilities through gates. It writes 1 − x for a reader, and avoids that for code.

    ``shorten`` may put a name in the place of a long sum.
    """

    def __init__(self, shorten: Callable[[Expr], Expr], *, for_reading: bool) -> None:
        self._shorten = shorten
        self._for_reading = for_reading

    def all_of(self, inputs: Sequence[Probabilities]) -> Probabilities:
        counts = Counter(inputs)
        yes = times(*(_power(probabilities.yes, count) for probabilities, count in counts.items()))
        if len(inputs) == 1:
            return inputs[0]
        if self._for_reading:
            return Probabilities(subtract(ONE, yes), yes)
        no = ZERO
        for probabilities, count in reversed(counts.items()):
            # The exports write this one difference with expm1.
            some = (
                probabilities.no
                if count == 1
                else subtract(ONE, _power(subtract(ONE, self._shorten(probabilities.no)), count))
            )
            no = apply("add", some, times(_power(probabilities.yes, count), self._shorten(no)))
        return Probabilities(no, yes)

    def any_of(self, inputs: Sequence[Probabilities]) -> Probabilities:
        return self.all_of([probabilities.opposite for probabilities in inputs]).opposite

    def vote(self, inputs: Sequence[Probabilities], weights: Sequence[int], least: int) -> Probabilities:
        no = self._at_least([probabilities.opposite for probabilities in inputs], weights, sum(weights) - least + 1)
        return self._tidy(no, self._at_least(inputs, weights, least))

    def at_least_of_any(self, one: Probabilities, count: Expr, least: Expr) -> Probabilities:
        """Combine ``count`` like inputs, of which ``least`` must hold, where both numbers may be symbols."""
        others = shortest_sum(apply("add", subtract(count, least), ONE))
        if least is ONE:
            return self._all_of_any(one.opposite, count).opposite
        if least is count:
            return self._all_of_any(one, count)
        return Probabilities(node("tail", count, others, one.no, one.yes), node("tail", count, least, one.yes, one.no))

    def _all_of_any(self, one: Probabilities, count: Expr) -> Probabilities:
        near_one = one.yes if self._for_reading else subtract(ONE, one.no)  # the exports write it with log1p
        return Probabilities(subtract(ONE, apply("pow", near_one, count)), apply("pow", one.yes, count))

    def cases(self, cases: Sequence[tuple[Expr, Probabilities]]) -> Probabilities:
        """Combine conditional probabilities, each with the probability of its case, by the law of total probability."""
        return self._tidy(
            *(
                apply("add", *(times(probability, conditional[side]) for probability, conditional in cases))
                for side in (0, 1)
            )
        )

    def _tidy(self, no: Expr, yes: Expr) -> Probabilities:
        return Probabilities(as_polynomial(no), as_polynomial(yes)) if self._for_reading else Probabilities(no, yes)

    def _at_least(self, inputs: Sequence[Probabilities], weights: Sequence[int], least: int) -> Expr:
        """Return the probability that the inputs that hold weigh at least ``least`` together."""
        kinds = [
            (probabilities, weight, count) for (probabilities, weight), count in Counter(zip(inputs, weights)).items()
        ]
        rests = [*accumulate((weight * count for _, weight, count in kinds[::-1]), initial=0)][::-1]
        needs = [{least}]
        for (_, weight, count), rest in zip(kinds[:-1], rests[1:]):
            needs.append(
                {left for need in needs[-1] for j in range(count + 1) if 0 < (left := need - j * weight) <= rest}
            )
            if sum(map(len, needs)) > MAX_FORMULA_NAMES:
                raise too_many_names()
        reaching: dict[int, Expr] = {}  # the probability that the later kinds reach each weight
        for (probabilities, weight, count), wanted in zip(kinds[::-1], needs[::-1]):
            later = {need: self._shorten(probability) for need, probability in reaching.items()}
            reaching = {need: _reaching(need, probabilities, weight, count, later) for need in wanted}
        return reaching[least]


def _reaching(need: int, probabilities: Probabilities, weight: int, count: int, later: dict[int, Expr]) -> Expr:
    """Return the probability that ``count`` like inputs and the later ones reach the weight ``need``."""
    terms = []
    for holding in range(count + 1):
        rest = ONE if need <= holding * weight else later.get(need - holding * weight)
        if rest:
            ways = number(math.comb(count, holding))
            terms.append(
                times(ways, _power(probabilities.yes, holding), _power(probabilities.no, count - holding), rest)
            )
    return apply("add", *terms)


def too_many_names() -> NoAnswer:
    hint = f"make the model smaller with {flag('--set')}, or ask for numbers"
    return NoAnswer(f"a formula has a limit of {MAX_FORMULA_NAMES:,} defined names", hint=hint)
