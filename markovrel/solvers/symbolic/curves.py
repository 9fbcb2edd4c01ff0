"""A query as a few curves, start · exp(tQ) · weights, joined by plain arithmetic."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import AGE, ZERO, Expr, node, number
from markovrel.model.chain import Weights
from markovrel.model.query import Gauge, Query, Time
from markovrel.solvers.absorbing_chain import Process

Entries = Mapping[int, Expr]


@dataclass(frozen=True, eq=False)
class Curve:
    start: Entries
    weights: Entries
    over: str  # "point" or "integral" at ``time``; "limit" or "total" for ever
    time: Expr = AGE
    stem: str = "Y"  # for its name, if it needs one


@dataclass
class Skeleton:
    curves: dict[Expr, Curve] = field(default_factory=dict)
    expr: Expr = ZERO

    def add(self, curve: Curve) -> Expr:
        leaf = node("curve", value=len(self.curves))
        self.curves[leaf] = curve
        return leaf


def summed(pairs: Iterable[tuple[int, Expr]]) -> dict[int, Expr]:
    terms: dict[int, list[Expr]] = {}
    for state, value in pairs:
        terms.setdefault(state, []).append(value)
    sums = {state: apply("add", *values) for state, values in terms.items()}
    return {state: value for state, value in sums.items() if value is not ZERO}


def entries_of(weights: Weights) -> dict[int, Expr]:
    return summed((state, weights.table[code]) for state, code in zip(weights.states.tolist(), weights.codes.tolist()))


class Term:
    """An expression with Python's operators, so that numeric code can run on symbols."""

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    @staticmethod
    def of(value: Any) -> Expr:
        return value.expr if isinstance(value, Term) else number(value)

    def __add__(self, other: Any) -> "Term":
        return Term(apply("add", self.expr, Term.of(other)))

    def __mul__(self, other: Any) -> "Term":
        return Term(apply("mul", self.expr, Term.of(other)))

    def __truediv__(self, other: Any) -> "Term":
        return Term(number(1) if self.expr is Term.of(other) else apply("mul", self.expr, apply("inv", Term.of(other))))

    def __rtruediv__(self, other: Any) -> "Term":
        return Term(Term.of(other)) / self

    __radd__, __rmul__ = __add__, __mul__


def skeleton_of(process: Process, query: Query, time: Time | None, at: Expr) -> Skeleton:
    """For a process whose rates never change."""
    skeleton, start = Skeleton(), entries_of(process.initial)
    if time == math.inf:
        over = "total" if query.over == "integral" else "limit"
    else:
        over = "point" if query.over == "point" else "integral"

    def curve(gauge: Gauge, stem: str) -> Expr:
        return skeleton.add(Curve(start, entries_of(process.column(gauge).level[0]), over, at, stem))

    skeleton.expr = curve(query.gauge, "f" if query.per else "Y")
    if query.per is not None:
        skeleton.expr = apply("mul", skeleton.expr, apply("inv", curve(query.per, "R")))
    elif query.over == "mean" and over == "integral":
        skeleton.expr = apply("mul", skeleton.expr, apply("inv", at))
    return skeleton
