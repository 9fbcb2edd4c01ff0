"""Finds where rates that depend on the age t jump or peak, and whether they end up constant or periodic.

Method: bisection of the time axis with interval arithmetic (``expressions.envelope``) on the rates and their
derivatives. A *switch* is a step function of t that changes wherever a rate jumps, bends or peaks. An interval is
accepted once no switch can change inside it, and every term is monotone or nearly constant there.

Accuracy: every conclusion rests on bounds over whole ranges of ages, never on samples. A breakpoint is located to a
relative error of about 1e-15.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, cached_property

import numpy as np

from markovrel.expressions.arithmetic import Rounded, apply, subtract
from markovrel.expressions.envelope import ENVELOPES, UNBOUNDED, Envelope, between, from_age
from markovrel.expressions.expr import ONE, ZERO, Expr, Number, Program, Undefined, node, number, postorder
from markovrel.expressions.operations import COMPARISONS, TIME
from markovrel.model.chains.rate_table import RateTable
from markovrel.model.schedule import RateCycle, common_multiple
from markovrel.model.system import Phase
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import LimitError
from markovrel.support.limits import MAX_AGEING_STEPS

FAR = 1e100  # an age by which every term that is going to dominate does so
_MOST_VARIATION = 1.5  # the factor by which a term that is not monotone may vary within one piece; empirical
_NEGLIGIBLE = 1e-305  # a term below this is about to underflow, so its shape does not matter
_MOST_BISECTIONS = 200_000  # a limit on the work of one search for breakpoints; empirical
# Tolerances on ages are relative, plus a tiny share of the range's end so that they also work at age 0.
_POINT_WIDTH = 1e-15  # a narrower interval, a few roundings wide, counts as one age
_END_MARGIN = 2e-15  # how far inside a piece its switches are read
_SAME_BREAKPOINT = 1e-13  # closer breakpoints are merged; empirical


def _slopes(roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """Return the derivative by t of each subexpression, valid between its jumps."""
    slopes: dict[Expr, Expr] = {}
    for part in postorder(roots):
        if part.uses & TIME:
            slopes[part] = _slope(part, [slopes[arg] for arg in part.args])
        else:
            slopes[part] = ZERO
    return slopes


def _slope(part: Expr, arg_slopes: Sequence[Expr]) -> Expr:
    """Return the derivative of one node by the chain rule, given the derivatives of its arguments."""

    def product(*factors: Expr) -> Expr:
        return ZERO if ZERO in factors else apply("mul", *factors)

    op, args = part.op, part.args
    if op == "time":
        return ONE
    if op in ("add", "neg"):
        return apply(op, *arg_slopes)
    if op == "mul":
        return apply("add", *(product(slope, *args[:i], *args[i + 1 :]) for i, slope in enumerate(arg_slopes)))
    if op == "pow":
        by_base = product(arg_slopes[0], args[1], apply("pow", args[0], subtract(args[1], ONE)))
        return apply("add", by_base, product(arg_slopes[1], part, apply("log", args[0])))
    if op == "log":
        slopes = [product(slope, apply("inv", arg)) for slope, arg in zip(arg_slopes, args)]
        if len(args) == 1:
            return slopes[0]
        return product(subtract(slopes[0], product(part, slopes[1])), apply("inv", apply("log", args[1])))
    if op in ("min", "max") and len(args) > 1:
        rest = apply(op, *args[1:])
        return apply(
            "if", apply("lt" if op == "min" else "gt", args[0], rest), arg_slopes[0], _slope(rest, arg_slopes[1:])
        )
    if op in ("if", "pick"):
        return apply(op, args[0], *arg_slopes[1:])
    if op == "mod":
        return subtract(arg_slopes[0], product(arg_slopes[1], apply("floor", product(args[0], apply("inv", args[1])))))
    outer = {
        **dict.fromkeys(["let", "min", "max"], ONE),
        "inv": apply("neg", apply("pow", part, number(2))),
        "exp": part,
        "sqrt": apply("mul", number(Fraction(1, 2)), apply("inv", part)),
        "abs": apply("if", apply("lt", args[0], ZERO), number(-1), ONE),
    }.get(op, ZERO)
    return product(arg_slopes[0], outer)


def _switches(parts: Sequence[Expr]) -> list[Expr]:
    """Return step functions of t that change where a rate jumps, bends, or peaks as exp(−(t − 5000)²) does."""
    switches: list[Expr] = []
    for part in parts:
        args = part.args
        if part.op in COMPARISONS or part.op in ("min", "max"):
            switches += [node("lt", subtract(a, b), ZERO) for a, b in itertools.combinations(args, 2)]
        elif part.op in ("floor", "ceil"):
            switches.append(part)
        elif part.op in ("add", "log"):
            switches.append(node("lt", part, ZERO))
        elif part.op == "mod":
            switches.append(apply("floor", apply("mul", args[0], apply("inv", args[1]))))
    return [switch for switch in dict.fromkeys(switches) if switch.uses & TIME]


class AgeProfile:
    """The breakpoints, the bounds and the eventual period of one table of rates, as functions of age."""

    def __init__(self, valuation: Valuation, table: RateTable, phase: Phase | None) -> None:
        self._valuation = valuation
        self._phase = phase
        self._table = tuple(table)
        self._parts = [part for part in postorder(self._table) if part.uses & TIME]
        self._switches = tuple(_switches(self._parts))
        # A term can have an extremum that no switch marks only if two of its arguments depend on age.
        self._nonmonotone_terms = [
            part
            for part in self._parts
            if part.op in ("add", "mul", "pow", "log", "mod") and sum(bool(a.uses & TIME) for a in part.args) > 1
        ]
        self._slopes = _slopes([*self._table, *self._switches])
        self._watched = [*self._nonmonotone_terms, *(switch.args[0] for switch in self._switches)]
        self._shape = self._bounds([*self._switches, *self._watched, *map(self._slopes.__getitem__, self._watched)])
        self._values = self._bounds(self._table)

    def _bounds(self, roots: Sequence[Expr]) -> Callable[[Envelope], dict[Expr, Envelope]]:
        """Return a function that encloses each of these expressions over a range of ages."""
        program = Program(roots, lambda expr: bool(expr.uses & TIME))
        steady = tuple(expr for expr in program.nodes if not expr.uses & TIME)
        fixed = {
            expr: UNBOUNDED if isinstance(value, Undefined) else between(float(value), float(value))
            for expr, value in zip(steady, self._valuation.attempt(steady, self._phase))
        }

        def over(ages: Envelope) -> dict[Expr, Envelope]:
            with np.errstate(all="ignore"):
                return dict(zip(roots, program.run(ENVELOPES, lambda leaf: fixed.get(leaf, ages))))

        return over

    def beyond(self, age: float) -> list[Envelope]:
        """Return bounds on each rate that hold for all ages from this one on."""
        bounds = self._values(from_age(age))
        return [bounds[rate] for rate in self._table]

    @cached_property
    def is_stepwise(self) -> bool:
        """Whether every rate is constant between its jumps."""

        @cache
        def is_flat(slope: Expr) -> bool:
            if slope.op in ("if", "pick"):
                return all(map(is_flat, slope.args[1:]))
            if slope.op in ("add", "neg"):
                return all(map(is_flat, slope.args))
            if slope.op == "mul":
                return any(map(is_flat, slope.args))
            return slope is ZERO

        return all(is_flat(self._slopes[rate]) for rate in self._table)

    @property
    def has_switches(self) -> bool:
        return bool(self._switches)

    def _trends(self, low: float, high: float) -> tuple[bool | None, ...] | None:
        """Say for each term that may have an extremum whether it rises between these ages.

        An entry is None if the term is only known to be nearly constant. The whole result is None if a switch or a peak
        could still lie in the interval.
        """
        bounds = self._shape(between(low, high))
        for switch in self._switches:
            if not (bounds[switch].is_constant or bounds[self._slopes[switch.args[0]]].keeps_sign):
                return None
        trends: list[bool | None] = []
        for part in self._nonmonotone_terms:
            value = bounds[part]
            slope = bounds[self._slopes[part]]
            least, greatest = sorted([abs(value.least), abs(value.greatest)])
            if slope.keeps_sign or greatest < _NEGLIGIBLE:
                trends.append(bool(slope.least >= 0))
            elif value.keeps_sign and greatest <= _MOST_VARIATION * least:
                trends.append(None)
            else:
                return None
        return tuple(trends)

    def cuts(self, start: float, end: float) -> list[float]:
        """Return both ends and the breakpoints between them, where an integrator must stop to miss no pulse."""
        if not self._watched:
            return [start, end]
        switches = self._valuation.by_age(self._switches, self._phase)

        def is_point(low: float, high: float) -> bool:
            return high - low <= _POINT_WIDTH * high + 1e-30 * end

        def change_between(low: float, high: float) -> float:
            before = switches(low)
            while not is_point(low, high):
                middle = (low + high) / 2
                if np.array_equal(switches(middle), before, equal_nan=True):
                    low = middle
                else:
                    high = middle
            return high

        breakpoints: list[float] = []
        pending = [(start, end)]
        previous = None
        for bisections in itertools.count():
            if not pending:
                break
            if bisections > _MOST_BISECTIONS or len(breakpoints) > 2 * MAX_AGEING_STEPS:
                raise LimitError(f"the rates pass the limit of {MAX_AGEING_STEPS:,} jumps and peaks in time")
            opening, closing = pending.pop()
            # Switches that change together do so a rounding apart, so none is read at the very end of a piece.
            low = opening * (1 + _END_MARGIN) + 1e-30 * end
            high = closing * (1 - _END_MARGIN)
            if is_point(low, high):
                breakpoints.append(closing)
            elif not np.array_equal(state := switches(low), switches(high), equal_nan=True):
                change = change_between(low, high)
                pending += [(change, closing), (opening, change)]
            elif (trends := self._trends(low, high)) is None:
                pending += [((low + high) / 2, closing), (opening, (low + high) / 2)]
            else:
                if (trends, state.tobytes()) != previous or None in trends:
                    breakpoints.append(opening)
                previous = trends, state.tobytes()
        return _distinct_breakpoints(breakpoints, start, end)

    @cached_property
    def repetition(self) -> RateCycle | None:
        """The age from which all rates are constant or periodic, with their period; None if none is proved."""
        if (period := self._period_from(0)) is not None:
            return RateCycle(0, period)
        low = -64
        high = math.floor(math.log2(FAR))
        if self._period_from(2.0**high) is None:
            return None
        while high - low > 1:
            middle = (low + high) // 2
            if self._period_from(2.0**middle) is None:
                low = middle
            else:
                high = middle
        return RateCycle(Fraction(2) ** high, self._period_from(2.0**high) or 0)

    def _period_from(self, age: float) -> Number | None:
        """Return the common period of the rates from this age on: 0 if they are constant, and None if they have none.

        Each subexpression is written as drift·t plus a periodic function.
        """
        bounds = self._bounds(self._parts)(from_age(age)) if age else {}
        drift_and_period: dict[Expr, tuple[Number, Number] | None] = {}
        for part in self._parts:
            args = part.args
            if part in bounds and bounds[part].is_constant:
                drift_and_period[part] = 0, 0
            elif part.op == "if" and args[0] in bounds and bounds[args[0]].is_constant:
                drift_and_period[part] = drift_and_period.get(args[1 if bounds[args[0]].least else 2], (0, 0))
            else:
                drift_and_period[part] = self._drift_and_period(
                    part, [drift_and_period.get(arg, (0, 0)) for arg in args]
                )
        rates = [drift_and_period.get(rate, (0, 0)) for rate in self._table]
        if any(rate is None or rate[0] for rate in rates):
            return None
        return _common_period([rate[1] for rate in rates if rate])

    def _drift_and_period(
        self, part: Expr, args: Sequence[tuple[Number, Number] | None]
    ) -> tuple[Number, Number] | None:
        """Write a node as drift·t plus a periodic function, given that form for its arguments; None if it has none."""
        if part.op == "time":
            return 1, 0
        if None in args:
            return None
        drifts, periods = ([arg[i] for arg in args if arg] for i in (0, 1))
        if part.op in ("add", "let", "neg") or not any(drifts):
            return -drifts[0] if part.op == "neg" else sum(drifts), _common_period(periods)
        fixed = self._valuation.attempt(tuple(arg for arg in part.args if not arg.uses & TIME), self._phase)
        if len(fixed) != len(args) - 1 or any(isinstance(value, Undefined | Rounded) for value in fixed):
            return None
        if part.op == "mul":
            return sum(drifts) * math.prod(fixed), _common_period(periods)
        if part.op in ("floor", "ceil"):
            return drifts[0], _common_period([*periods, abs(1 / Fraction(drifts[0]))])
        if part.op == "mod" and drifts[0]:
            return 0, _common_period([*periods, abs(Fraction(fixed[0]) / drifts[0])])
        return None


def _distinct_breakpoints(ages: Sequence[float], start: float, end: float) -> list[float]:
    """Return the two ends and the rising ages between them, merging those that differ only by rounding."""
    kept = [start]
    for age in ages:
        if kept[-1] * (1 + _SAME_BREAKPOINT) + 1e-29 * end < age < end * (1 - _SAME_BREAKPOINT):
            short = float(f"{age:.12g}")  # a jump at 9 is found a rounding away from it
            kept.append(short if abs(short - age) <= 1.5e-15 * age else age)
    return [*kept, end]


def _common_period(periods: Sequence[Number]) -> Number:
    return common_multiple([period for period in periods if period]) if any(periods) else 0
