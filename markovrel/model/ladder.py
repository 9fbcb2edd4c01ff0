"""Ladder: a birth-death chain whose length is a symbol."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from markovrel.expressions.arithmetic import EXACT, apply, constant, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, Number, number, postorder
from markovrel.expressions.notation import Notation
from markovrel.expressions.operations import COMPARISONS
from markovrel.model.system import System


class Affine(NamedTuple):
    """per_rung · i + per_size · n + constant."""

    per_rung: Number
    per_size: Number
    constant: Number


@dataclass(frozen=True)
class Ladder:
    """Its rungs are numbered i = 0 … ``last``, from the initial state on. Its expressions are in i and n."""

    system: System  # at some value of n, for the parameters and the title
    size: Expr  # n
    rung: Expr  # i
    last: Expr
    onward: Expr  # the rate from i to i + 1
    back: Expr  # the rate from i to i − 1
    down: Expr | None
    labels: Mapping[str, Expr]
    rewards: Mapping[str, Expr]
    stem: str  # of the states' names
    index: Expr  # in the name of rung i

    def affine(self, expr: Expr) -> Affine | None:
        return affine_in(expr, self.rung, self.size)

    def plain(self, expr: Expr) -> Expr:
        """With each sum of whole multiples of i and n in its shortest form."""
        sums = [part for part in postorder([expr], lambda p: self.affine(p) is None) if part.op in ("add", "neg")]
        forms = {part: form for part in sums if (form := self.affine(part)) is not None}
        return substitute([expr], {part: self.written(form) for part, form in forms.items()})[0]

    def written(self, form: Affine) -> Expr:
        terms: list[tuple[Any, Expr]] = [(form.per_size, self.size), (form.per_rung, self.rung), (form.constant, ONE)]
        signed = [(k > 0, apply("mul", number(abs(k)), name)) for k, name in terms if k]
        signed.sort(key=lambda term: not term[0])
        return apply("add", *(term if is_positive else apply("neg", term) for is_positive, term in signed))

    def at(self, expr: Expr, rung: Expr) -> Expr:
        """On one rung, for any n that is large enough."""
        return self.between(substitute([expr], {self.rung: rung})[0], ZERO, ZERO, least_size=10**9)

    def between(self, expr: Expr, low: Expr, high: Expr, least_size: int = 1) -> Expr:
        """Without the conditions that come out the same on all the rungs from ``low`` to ``high``."""
        done: dict[Expr, Expr] = {}
        for part in postorder([expr]):
            args = [done[arg] for arg in part.args]
            done[part] = part if args == list(part.args) else args[0] if part.op == "let" else apply(part.op, *args)
            if done[part].op in (*COMPARISONS, "min", "max") and len(done[part].args) == 2:
                done[part] = self._decided(done[part], low, high, least_size)
        return self.plain(done[expr])

    def _decided(self, part: Expr, low: Expr, high: Expr, least_size: int) -> Expr:
        gap = subtract(*part.args)
        ends = [self.affine(substitute([gap], {self.rung: end})[0]) for end in (low, high)]
        if None in ends:
            return part
        span = self.affine(subtract(high, low))
        if span is not None and span.per_size > 0:  # for a smaller n there is no such rung
            least_size = max(least_size, math.ceil(-Fraction(span.constant) / span.per_size))
        values = [end.per_size * size + end.constant for end in ends if end for size in (least_size, 10**12)]
        signs = {(value > 0) - (value < 0) for value in values}
        if part.op in ("min", "max"):
            first_wins = -1 if part.op == "min" else 1
            return part.args[0] if signs <= {0, first_wins} else part.args[1] if signs <= {0, -first_wins} else part
        outcomes = {EXACT[part.op](sign, 0) for sign in range(min(signs), max(signs) + 1)}
        return constant(outcomes.pop()) if len(outcomes) == 1 else part

    def stretches(self, exprs: Sequence[Expr], last: Expr) -> tuple[list[tuple[Expr, Expr, list[Expr]]], int]:
        """The runs of rungs up to ``last`` on which no condition changes; and the least n that orders them."""
        end = self.affine(apply("add", last, ONE))
        assert end is not None
        cuts = {Affine(0, 0, 0), end}
        for part in postorder(exprs):
            gap = self.affine(subtract(*part.args)) if part.op in COMPARISONS else None
            if gap is not None and abs(gap.per_rung) == 1 and gap.per_size % 1 == gap.constant % 1 == 0:
                truths = [EXACT[part.op](gap.per_rung * step, 0) for step in (-1, 0, 1)]
                size, root = -gap.per_rung * gap.per_size, -gap.per_rung * gap.constant
                cuts |= {Affine(0, size, root + step) for step in (0, 1) if truths[step] != truths[step + 1]}
        ordered = sorted(cut for cut in cuts if (0, 0, 0) <= cut <= end)
        gaps = [(b.per_size - a.per_size, b.constant - a.constant) for a, b in itertools.pairwise(sorted(cuts))]
        least = max([1, *(math.ceil(-Fraction(constant) / slope) for slope, constant in gaps if slope)])
        found: list[tuple[Expr, Expr, list[Expr]]] = []
        for a, b in itertools.pairwise(ordered):
            low, high = self.written(a), self.written(b._replace(constant=b.constant - 1))
            there = [self.between(expr, low, high, least) for expr in exprs]
            found.append((found.pop()[0] if found and found[-1][2] == there else low, high, there))
        return found, least

    def name(self, rung: Expr) -> str:
        return self.name_of(Notation().write(self.at(self.index, rung)).replace(" * ", "").replace(" ", ""))

    def name_of(self, index: str) -> str:
        return f"{self.stem}[{index}]" if self.stem else index


def affine_in(expr: Expr, rung: Expr, size: Expr) -> Affine | None:
    if expr.op == "number" or expr in (rung, size):
        return Affine(int(expr is rung), int(expr is size), expr.value if expr.op == "number" else 0)
    if expr.op not in ("add", "neg", "mul", "let"):
        return None
    parts = [form for arg in expr.args if (form := affine_in(arg, rung, size)) is not None]
    varying = [form for form in parts if form[:2] != (0, 0)]
    if len(parts) < len(expr.args) or (expr.op == "mul" and len(varying) > 1):
        return None
    if expr.op != "mul":
        return Affine(*((-1 if expr.op == "neg" else 1) * sum(column) for column in zip(*parts)))
    factor = math.prod(form.constant for form in parts if form[:2] == (0, 0))
    return Affine(*(factor * entry for entry in (varying[0] if varying else (0, 0, 1))))
