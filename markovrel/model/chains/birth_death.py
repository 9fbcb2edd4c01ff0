"""A birth-death chain whose length is a symbol, and the linear arithmetic on its levels.

Rates may hold conditions on the level i and the size n, such as ``i < n − 1``. A condition that is linear in both is
decided for a whole range of levels from its values at the ends of the range.
"""

import itertools
import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from markovrel.expressions.arithmetic import EXACT, apply, constant, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, Number, number, postorder
from markovrel.expressions.notation import Notation
from markovrel.expressions.operations import COMPARISONS
from markovrel.model.system import System
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import command, flag

Linear = dict[Expr, Number]  # the multiple of each name; that of ONE is the constant


# A linear form has the same sign at these sizes as it has in the limit, unless its constants are as large.
_HUGE_SIZE = 10**12
_LARGE_SIZE = 10**9


class Affine(NamedTuple):
    """The linear form per_level · i + per_size · n + constant."""

    per_level: Number
    per_size: Number
    constant: Number


@dataclass(frozen=True)
class BirthDeathChain:
    """A birth-death chain with the levels i = 0 … ``last``, which starts in level 0.

    Its rates, conditions and rewards are expressions in i and in the size n.
    """

    system: System  # at some value of n, for the parameters and the title
    size: Expr  # n; or with several constants, a sum of them such as n − k
    level: Expr  # i
    last: Expr
    birth: Expr  # the rate from i to i + 1
    death: Expr  # the rate from i to i − 1
    down: Expr | None
    labels: Mapping[str, Expr]
    rewards: Mapping[str, Expr]
    stem: str  # of the states' names
    index: Expr  # in the name of level i
    kept: tuple[Expr, ...] = ()  # the constants that are symbols
    fatal: Expr = ZERO  # the rate from i straight to a failed state
    ends_at_failure: bool = False  # it leaves out what follows the first failure

    def require_whole(self, purpose: str) -> None:
        """Refuse ``purpose`` if the chain leaves out what follows the first failure."""
        if self.ends_at_failure:
            hint = f"leave out {flag('--keep')}; {command('formula')} can keep its length for mttf"
            raise NoAnswer(f"only a plain birth-death chain keeps its length as a symbol in {purpose}", hint=hint)

    def affine(self, expr: Expr) -> Affine | None:
        """Return the expression as a linear form in i and n; None if it is not one."""
        form = self.linear(expr)
        unit = self.linear(self.size)
        if form is None or not unit:
            return None
        first = next(iter(unit))
        per_size = Fraction(form.get(first, 0), unit[first])
        if any(form.get(name, 0) != per_size * unit.get(name, 0) for name in self.kept):
            return None
        return Affine(form.get(self.level, 0), per_size, form.get(ONE, 0))

    def _extremes(self, expr: Expr, least_size: int) -> list[Number] | None:
        """Return the values of a linear expression at the corners of its domain; None if it is not linear.

        The size runs from ``least_size`` to a huge number, and each other constant from 1 to a huge number.
        """
        form = self.linear(expr)
        unit = self.linear(self.size)
        if form is None or not unit:
            return None
        pivot = max(unit, key=unit.__getitem__)
        per_size = Fraction(form.get(pivot, 0), unit[pivot])
        choices = [(per_size * least_size, per_size * _HUGE_SIZE)]
        for name in self.kept:
            rest = form.get(name, 0) - per_size * unit.get(name, 0)
            choices.append((rest, rest * _HUGE_SIZE))
        return [sum(corner, form.get(ONE, 0)) for corner in itertools.product(*choices)]

    def linear(self, expr: Expr) -> Linear | None:
        return linear_in(expr, (*self.kept, self.level))

    def plain(self, expr: Expr) -> Expr:
        """Return the expression with each sum of multiples of i and the constants in its shortest form."""
        return shortest_sum(expr, (*self.kept, self.level))

    def written(self, form: Affine) -> Expr:
        terms = [(form.per_size, self.size), (form.per_level, self.level), (form.constant, ONE)]
        return self.plain(apply("add", *(apply("mul", number(k), name) for k, name in terms)))

    def at(self, expr: Expr, level: Expr) -> Expr:
        """Return the expression at one level, for any n that is large enough."""
        return self.between(substitute([expr], {self.level: level})[0], ZERO, ZERO, least_size=_LARGE_SIZE)

    def between(self, expr: Expr, low: Expr, high: Expr, least_size: int = 1) -> Expr:
        """Return the expression without the conditions that are the same on all levels from ``low`` to ``high``."""
        done: dict[Expr, Expr] = {}
        for part in postorder([expr]):
            args = [done[arg] for arg in part.args]
            if args == list(part.args):
                done[part] = part
            elif part.op == "let":
                done[part] = args[0]
            else:
                done[part] = apply(part.op, *args)
            if done[part].op in (*COMPARISONS, "min", "max") and len(done[part].args) == 2:
                done[part] = self._decided(done[part], low, high, least_size)
        return self.plain(done[expr])

    def _decided(self, part: Expr, low: Expr, high: Expr, least_size: int) -> Expr:
        """Return the outcome of a comparison, min or max if it is the same on all these levels, or else ``part``."""
        gap = subtract(*part.args)
        span = self.affine(subtract(high, low))
        if span is not None and span.per_size > 0:  # for a smaller n there is no such level
            least_size = max(least_size, math.ceil(-Fraction(span.constant) / span.per_size))
        ends = [self._extremes(substitute([gap], {self.level: end})[0], least_size) for end in (low, high)]
        if None in ends:
            return part
        values = [value for end in ends for value in end or ()]
        signs = {(value > 0) - (value < 0) for value in values}
        if part.op in ("min", "max"):
            first_wins = -1 if part.op == "min" else 1
            if signs <= {0, first_wins}:
                return part.args[0]
            return part.args[1] if signs <= {0, -first_wins} else part
        outcomes = {EXACT[part.op](sign, 0) for sign in range(min(signs), max(signs) + 1)}
        return constant(outcomes.pop()) if len(outcomes) == 1 else part

    def stretches(self, exprs: Sequence[Expr], last: Expr) -> tuple[list[tuple[Expr, Expr, list[Expr]]], int]:
        """Split the levels up to ``last`` into ranges on which no condition in ``exprs`` changes.

        Return each range as its first level, its last level and the expressions there; and the least n for which the
        ranges lie in that order.
        """
        end = self.affine(apply("add", last, ONE))
        assert end is not None
        cuts = {Affine(0, 0, 0), end}
        for part in postorder(exprs):
            gap = self.affine(subtract(*part.args)) if part.op in COMPARISONS else None
            if gap is not None and abs(gap.per_level) == 1 and gap.per_size % 1 == gap.constant % 1 == 0:
                truths = [EXACT[part.op](gap.per_level * step, 0) for step in (-1, 0, 1)]
                size = -gap.per_level * gap.per_size
                root = -gap.per_level * gap.constant
                cuts |= {Affine(0, size, root + step) for step in (0, 1) if truths[step] != truths[step + 1]}
        ordered = sorted(cut for cut in cuts if (0, 0, 0) <= cut <= end)
        gaps = [(b.per_size - a.per_size, b.constant - a.constant) for a, b in itertools.pairwise(sorted(cuts))]
        least = max([1, *(math.ceil(-Fraction(constant) / slope) for slope, constant in gaps if slope)])
        ranges: list[tuple[Expr, Expr, list[Expr]]] = []
        for a, b in itertools.pairwise(ordered):
            low = self.written(a)
            high = self.written(b._replace(constant=b.constant - 1))
            decided = [self.between(expr, low, high, least) for expr in exprs]
            if ranges and ranges[-1][2] == decided:  # it continues the range before it
                low = ranges.pop()[0]
            ranges.append((low, high, decided))
        return ranges, least

    def name(self, level: Expr) -> str:
        """Return the name of the state at a level, such as S[n-1]."""
        return self.name_of(Notation().write(self.at(self.index, level)).replace(" * ", "").replace(" ", ""))

    def name_of(self, index: str) -> str:
        return f"{self.stem}[{index}]" if self.stem else index


def linear_in(expr: Expr, names: Container[Expr]) -> Linear | None:
    """The expression as a sum of multiples of the names, if it is one."""
    if expr.op == "number":
        return {ONE: expr.value} if expr.value else {}
    if expr in names:
        return {expr: 1}
    if expr.op not in ("add", "neg", "mul", "let"):
        return None
    parts = [form for arg in expr.args if (form := linear_in(arg, names)) is not None]
    varying = [form for form in parts if form.keys() - {ONE}]
    if len(parts) < len(expr.args) or (expr.op == "mul" and len(varying) > 1):
        return None
    factor: Number = -1 if expr.op == "neg" else 1
    if expr.op == "mul":
        factor = math.prod(form.get(ONE, 0) for form in parts if form not in varying)
        parts = varying or [{ONE: 1}]
    sums = {name: factor * sum(form.get(name, 0) for form in parts) for present in parts for name in present}
    return {name: multiple for name, multiple in sums.items() if multiple}


def shortest_sum(expr: Expr, names: Sequence[Expr] = ()) -> Expr:
    """Return the expression with each sum of multiples of ``names`` collected; by default, of its parameters."""
    names = names or [part for part in postorder([expr]) if part.op == "param"]

    def collected(form: Linear) -> Expr:
        present = sorted((name for name in (*names, ONE) if name in form), key=lambda name: form[name] < 0)
        terms = [apply("mul", number(max(form[name], -form[name])), name) for name in present]
        return apply("add", *(term if form[name] > 0 else apply("neg", term) for name, term in zip(present, terms)))

    parts = postorder([expr], lambda part: linear_in(part, names) is None)
    forms = {part: form for part in parts if part.op in ("add", "neg") and (form := linear_in(part, names)) is not None}
    return substitute([expr], {part: collected(form) for part, form in forms.items()})[0]
