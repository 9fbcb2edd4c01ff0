"""A query as a few curves, start · exp(tQ) · weights, joined by plain arithmetic."""

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, node, number
from markovrel.model.chains.chain import Entries, entries_of
from markovrel.model.questions.observables import Observable
from markovrel.model.questions.query import Crossing, Over, Query, Ratio, Time
from markovrel.solvers.absorbing_chain import AbsorbingChain


class Horizon(StrEnum):
    """What is asked of a curve over time."""

    POINT = auto()  # the value at a time
    INTEGRAL = auto()  # up to a time
    LIMIT = auto()
    TOTAL = auto()  # the integral over all time
    TRANSFORM = auto()


@dataclass(frozen=True, eq=False)
class Curve:
    """The expected reward start · exp(tQ) · weights, over a horizon."""

    start: Entries
    weights: Entries
    over: Horizon
    time: Expr = AGE
    stem: str = "Y"  # for its name, if it needs one


@dataclass
class CurveFormula:
    """The skeleton of a formula: an expression in which each leaf of ``curves`` stands for a curve."""

    curves: dict[Expr, Curve] = field(default_factory=dict)
    expr: Expr = ZERO

    def add(self, curve: Curve) -> Expr:
        leaf = node("curve", value=len(self.curves))
        self.curves[leaf] = curve
        return leaf


class SymbolicNumber:
    """An expression with Python's operators, so that numeric code can run on symbols."""

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    @staticmethod
    def of(value: Any) -> Expr:
        return value.expr if isinstance(value, SymbolicNumber) else number(value)

    def __add__(self, other: Any) -> "SymbolicNumber":
        return SymbolicNumber(apply("add", self.expr, SymbolicNumber.of(other)))

    def __mul__(self, other: Any) -> "SymbolicNumber":
        return SymbolicNumber(apply("mul", self.expr, SymbolicNumber.of(other)))

    def __truediv__(self, other: Any) -> "SymbolicNumber":
        divisor = SymbolicNumber.of(other)
        if self.expr is divisor:
            return SymbolicNumber(number(1))
        return SymbolicNumber(apply("mul", self.expr, apply("inv", divisor)))

    def __rtruediv__(self, other: Any) -> "SymbolicNumber":
        return SymbolicNumber(SymbolicNumber.of(other)) / self

    def __neg__(self) -> "SymbolicNumber":
        return SymbolicNumber(apply("neg", self.expr))

    def inverse(self) -> "SymbolicNumber":
        return SymbolicNumber(apply("inv", self.expr))

    @property
    def is_zero(self) -> bool:
        return self.expr is ZERO

    __radd__ = __add__
    __rmul__ = __mul__


def _skeleton_since(absorbing: AbsorbingChain, query: Query, time: Time | None, at: Expr) -> CurveFormula:
    """Return a reading that begins at a later time, as a sum over the states at that time. It subtracts nothing."""
    skeleton = CurveFormula()
    start = entries_of(absorbing.initial)
    since = number(query.since)
    elapsed = subtract(at, since)
    weights = entries_of(absorbing.column(query.observable).level[0])
    live = range(len(absorbing.origin))
    if time == math.inf:
        horizon = Horizon.TOTAL if query.over == Over.INTEGRAL else Horizon.LIMIT
    else:
        is_point = query.over == Over.POINT or (query.over == Over.MEAN and elapsed is ZERO)
        horizon = Horizon.POINT if is_point else Horizon.INTEGRAL
    if horizon in (Horizon.POINT, Horizon.LIMIT) and all(state in live for state in weights):
        terms = [skeleton.add(Curve(start, weights, horizon, at))]
    else:
        terms = [
            apply(
                "mul",
                skeleton.add(Curve(start, {state: ONE}, Horizon.POINT, since, "P")),
                skeleton.add(Curve({state: ONE}, weights, horizon, elapsed)),
            )
            for state in live
        ]
    value = SymbolicNumber(apply("add", *terms))
    if len(live) < absorbing.size:
        value /= SymbolicNumber(skeleton.add(Curve(start, dict.fromkeys(live, ONE), Horizon.POINT, since, "R")))
    if (query.over, horizon) == (Over.MEAN, Horizon.INTEGRAL):
        value /= SymbolicNumber(elapsed)
    skeleton.expr = value.expr
    return skeleton


def skeleton_of(absorbing: AbsorbingChain, query: Query, time: Time | None, at: Expr) -> CurveFormula:
    """Return a query as arithmetic on curves, for a chain whose rates never change."""
    skeleton = CurveFormula()
    start = entries_of(absorbing.initial)
    if query.since and not isinstance(query, Ratio | Crossing):  # a later start changes neither of these
        return _skeleton_since(absorbing, query, time, at)

    def read(observable: Observable, over: Over) -> SymbolicNumber:
        if time == math.inf:
            horizon = Horizon.TOTAL if over == Over.INTEGRAL else Horizon.LIMIT
        else:
            horizon = Horizon.POINT if over == Over.POINT else Horizon.INTEGRAL
        stem = "Y"
        if isinstance(query, Ratio):
            stem = "R" if observable == query.per else "f"
        weights = entries_of(absorbing.column(observable).level[0])
        curve = SymbolicNumber(skeleton.add(Curve(start, weights, horizon, at, stem)))
        if horizon in (Horizon.INTEGRAL, Horizon.TOTAL) and absorbing.at_start(observable) is not ZERO:
            curve += SymbolicNumber(absorbing.at_start(observable))
        return curve / SymbolicNumber(at) if (over, horizon) == (Over.MEAN, Horizon.INTEGRAL) else curve

    skeleton.expr = query.value_from(read).expr
    return skeleton
