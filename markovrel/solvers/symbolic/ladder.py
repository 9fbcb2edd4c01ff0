"""Formulas for a birth-death ladder of any length (Trivedi, Probability and Statistics with Reliability, ch. 8).

People read sums of products. Code gets recurrences in which nothing is subtracted and nothing overflows.
"""

import math
import re
from dataclasses import replace
from functools import cached_property

from markovrel.expressions.arithmetic import apply, exact_value, substitute, subtract
from markovrel.expressions.expr import AGE, DOWN, FALSE, ONE, TRUE, ZERO, Expr, node, number, postorder
from markovrel.expressions.operations import TIME
from markovrel.expressions.shapes import is_negative, signed_sum, symbol, times
from markovrel.model.closed_form import Argument, ClosedForm, FormulaRequest, Loop, Purpose
from markovrel.model.ladder import Ladder
from markovrel.model.query import Observable, Over, Quantity, measure_value
from markovrel.model.valuation import Valuation
from markovrel.solvers.symbolic.conventions import Conventions
from markovrel.solvers.symbolic.curves import SymbolicNumber
from markovrel.solvers.symbolic.glossary import Glossary
from markovrel.solvers.symbolic.series import PowerProduct, Summation
from markovrel.solvers.symbolic.symbols import FormulaSymbols, Kept
from markovrel.solvers.symbolic.wording import cancelled
from markovrel.support.diagnostics import NoAnswer

_HINT = "ask for mttf or a limit with -t inf, or leave out --keep"


def _either(condition: Expr, yes: Expr = ONE, no: Expr = ZERO) -> Expr:
    return apply("if", condition, yes, no)


class LadderFormula:
    def __init__(self, ladder: Ladder, valuation: Valuation, request: FormulaRequest) -> None:
        query = request.query
        is_special = query.level or query.formula or query.needs_goal or query.is_deviation
        if request.laplace or request.small or request.with_steps or is_special:
            raise NoAnswer(
                "a ladder of any length has no transform, steps, leading order or mission time here", hint=_HINT
            )
        self._request, self._ladder, self._glossary = request, ladder, Glossary()
        self._symbols = FormulaSymbols(valuation, replace(request, purpose=Purpose.CODE), Kept.NONE)
        taken = {*ladder.system.definitions, ladder.rung.value}
        spare = (name for name in (*"jklmuv", "j1", "j2", "j3") if name not in taken)
        self._i, self._j, self._k = ladder.rung, *(node("param", value=next(spare)) for _ in range(2))
        self._is_general = query.observable.kind == Quantity.EACH_STATE
        counts = {ladder.size: 100.0, self._i: 10.0, self._j: 5.0, self._k: 3.0}
        usual = {name: number(int(count)) for name, count in counts.items()}
        self._conventions = Conventions(
            ladder.system.transitions.rates[:50],
            lambda expr: 0.5 if expr.uses & TIME else self._symbols.typical(substitute([expr], usual)[0]),
        )
        self._series = Summation(self._simplified, counts)
        self.least = 1
        self._starts: list[tuple[Expr, Expr]] = []
        self._means: list[tuple[Expr, Expr]] = []  # each with its weight
        self._loop: Loop | None = None
        self._time = query.time if query.time is not None else request.time
        self._goal = self._where(query.absorbing_sets.goal) if query.absorbing_sets.goal is not FALSE else None
        if query.absorbing_sets.avoid is not FALSE or query.absorbing_sets.opens:
            raise NoAnswer(f"{query.name} has no formula for a ladder of any length", hint=_HINT)
        self._last = ladder.last if self._goal is None else self._first_rung_of(self._goal)
        self._onward = self._between(ladder.onward, ZERO, subtract(self._last, ONE))
        self._back = self._between(ladder.back, ONE, self._last if self._goal is None else subtract(self._last, ONE))

    def _simplified(self, expr: Expr) -> Expr:
        return cancelled(expr, self._conventions, always=True)

    def _between(self, expr: Expr, low: Expr, high: Expr) -> Expr:
        return self._symbols.prepare([self._ladder.between(expr, low, high, self.least)])[0]

    def _on(self, expr: Expr, rung: Expr) -> Expr:
        return substitute([expr], {self._i: rung})[0]

    def _where(self, states: Expr) -> Expr:
        """The set that the measure names, as a condition on the rung."""
        ladder, name = self._ladder, self._request.query.name.partition(":")[2].strip()
        if states is TRUE:
            return TRUE
        if (states is DOWN or name == "down") and ladder.down is not None:
            return ladder.down
        if name in ladder.labels:
            return ladder.labels[name]
        if found := re.fullmatch(rf"{re.escape(ladder.stem)}\[(-?\d+)\]" if ladder.stem else r"\w+ ?= ?(-?\d+)", name):
            return apply("eq", ladder.index, number(int(found[1])))
        raise NoAnswer(f"{self._request.query.name} has no formula for a ladder of any length", hint=_HINT)

    def _stretches(self, expr: Expr, last: Expr) -> list[tuple[Expr, Expr, Expr]]:
        found, least = self._ladder.stretches([expr], last)
        self.least = max(self.least, least)
        return [(low, high, self._symbols.prepare(there)[0]) for low, high, there in found]

    def _first_rung_of(self, goal: Expr) -> Expr:
        stretches = self._stretches(goal, self._ladder.last)
        if len(stretches) < 2 or [there for *_, there in stretches[:2]] != [FALSE, TRUE]:
            raise NoAnswer("to keep the length as a symbol, the failed states must begin at a fixed rung", hint=_HINT)
        return stretches[1][0]

    def _weight(self, observable: Observable) -> Expr:
        ladder, i, kind = self._ladder, self._i, observable.kind
        if kind in (Quantity.REACHED, Quantity.UNREACHED):
            return _either(apply("ge" if kind == Quantity.REACHED else "lt", i, self._last))
        if kind == Quantity.ARRIVALS:
            return _either(apply("eq", i, subtract(self._last, ONE)), ladder.onward)
        if kind == Quantity.REWARD:
            return ladder.rewards[observable.reward]
        inside = self._where(observable.states if kind != Quantity.FAILURES else observable.entered)
        if kind != Quantity.FAILURES:
            return _either(inside if kind == Quantity.INSIDE else apply("not", inside))
        moves = ((1, ladder.onward), (-1, ladder.back))
        entering = (_either(self._on(inside, apply("add", i, number(step))), rate) for step, rate in moves)
        return _either(inside, ZERO, apply("add", *entering))

    @cached_property
    def _units(self) -> tuple[Expr, Expr, Expr] | None:
        """The count and the two rates, if the ladder is that of units that fail and recover each on its own."""
        failure = self._simplified(subtract(self._onward, self._on(self._onward, apply("add", self._i, ONE))))
        repair = self._simplified(apply("mul", self._back, apply("inv", self._i)))
        if failure is ZERO or self._i in postorder([failure, repair]):
            return None
        count = self._simplified(apply("mul", self._on(self._onward, ZERO), apply("inv", failure)))
        is_whole = (form := self._ladder.affine(count)) is not None and form.per_size % 1 == form.constant % 1 == 0
        fits = repair is ZERO or (self._goal is None and count is self._simplified(self._last))
        return (count, failure, repair) if is_whole and fits else None

    def form(self) -> ClosedForm:
        request, system, size = self._request, self._ladder.system, self._ladder.size
        main = measure_value(request.query, self._read).expr
        if self._is_general or request.purpose != Purpose.CODE:
            merged = self._series.written(self._series.factors(main)) if request.query.per else main
            main = self._glossary.easiest([main, cancelled(main, self._conventions), merged])
        loop = self._loop or (self._loop_of_means() if self._means else None)
        arguments = [*self._symbols.arguments, Argument(size.value, system.definitions[size.value].value, None, "")]
        arguments += [Argument(self._i.value, None, None, "steps from the initial state")] if self._is_general else []
        in_loop = [value for _, value in (*loop.starts, *loop.assignments)] if loop else []
        return ClosedForm(
            request,
            AGE if self._time is None else None,
            main,
            self._glossary.needed([main, *in_loop]),
            divisors=tuple(
                gap
                for gap in dict.fromkeys(self._series.divisors)
                if gap in postorder([main, *self._glossary.entries.values()])
            ),
            arguments=tuple(arguments),
            unit=system.unit,
            title=system.title,
            notes=(f"It holds for {size.value} ≥ {self.least}.",) if self.least > 1 else (),
            loop=loop,
            taken=frozenset([*system.definitions, self._i.value, self._j.value, self._k.value]),
        )

    def _read(self, observable: Observable, over: Over) -> SymbolicNumber:
        is_limit = self._time == math.inf
        if is_limit and over == Over.INTEGRAL and observable.kind == Quantity.UNREACHED:
            return SymbolicNumber(self._mean_time())
        has_curve = self._units or (self._back is ZERO and self._i not in postorder([self._onward]))
        if over == Over.INTEGRAL or (not is_limit and (over != Over.POINT or not has_curve)):
            raise NoAnswer(
                f"for any n, {self._request.query.name} has a formula in t only for independent units or spares",
                hint=_HINT,
            )
        if self._is_general:
            weight = _either(apply("eq", self._i, self._j))
            mean = self._mean(weight) if self._request.purpose == Purpose.CODE else self._series.written(self._share())
            return SymbolicNumber(mean)
        weight = self._weight(observable)
        if is_limit and (self._goal or self._ladder.at(self._ladder.back, self._last) is ZERO):
            return SymbolicNumber(self._symbols.prepare([self._ladder.at(weight, self._last)])[0])
        return SymbolicNumber(self._mean(weight))

    def _ratios(self, rung: Expr) -> PowerProduct:
        """The share of a rung in the long run, relative to the first."""
        ratio = apply("mul", self._on(self._onward, subtract(self._i, ONE)), apply("inv", self._back))
        return self._series.at(self._series.product(ratio, self._i, ONE, self._j, self._k), self._j, rung)

    def _mean_time(self) -> Expr:
        series, i, before = self._series, self._i, subtract(self._last, ONE)
        if self._request.purpose == Purpose.CODE:
            stay, total = symbol(self._glossary.fresh("x")), symbol(self._glossary.fresh("y"))
            step = times(apply("add", ONE, times(self._back, stay)), apply("inv", self._onward))
            first = apply("inv", self._on(self._onward, ZERO))
            self._loop = Loop(
                i, before, ((stay, first), (total, first)), ((stay, step), (total, apply("add", total, stay)))
            )
            return total
        body = series.factors(self._onward) ** number(-1)
        if self._back is not ZERO:
            body *= self._ratios(i) ** number(-1) * series.sum(self._ratios(self._j), self._j, ZERO, i)
        return series.written(series.sum(body, i, ZERO, before))

    @cached_property
    def _instant(self) -> Expr:
        return AGE if self._time is None else number(exact_value(self._time))

    @cached_property
    def _chances(self) -> tuple[Expr, Expr]:
        """That one unit has moved on, and that it has not."""
        assert self._units is not None
        _, failure, repair = self._units
        both = self._simplified(apply("add", failure, repair))
        lost, kept = (self._simplified(apply("mul", rate, apply("inv", both))) for rate in (failure, repair))
        if self._time == math.inf:
            return lost, kept
        decay = apply("exp", apply("neg", times(both, self._instant)))
        moved, stayed = times(lost, subtract(ONE, decay)), signed_sum([kept, times(lost, decay)])
        if self._request.purpose == Purpose.CODE:
            return self._glossary.define("p", moved), self._glossary.define("q", stayed)
        if repair is ZERO:
            return moved, stayed
        name = self._glossary.define("p", moved, "(t)" * (self._time is None))
        return name, subtract(ONE, name)

    def _share(self) -> PowerProduct:
        """The probability of the rung i."""
        series, i = self._series, self._i
        if self._units:
            count, (moved, stayed) = self._units[0], self._chances
            return PowerProduct({node("binomial", count, i): ONE, moved: i, stayed: subtract(count, i)})
        if self._time != math.inf:
            mean = times(self._onward, self._instant)
            return PowerProduct({mean: i, node("factorial", i): number(-1), apply("exp", apply("neg", mean)): ONE})
        whole = series.sum(self._ratios(self._j), self._j, ZERO, self._last).powers
        named = {self._glossary.define("Z", base) if base.op == "sum" else base: k for base, k in whole.items()}
        return self._ratios(i) * PowerProduct(named) ** number(-1)

    def _mean(self, weight: Expr) -> Expr:
        stretches = self._stretches(weight, self._last)
        is_whole = self._time == math.inf or (self._units and self._units[0] is self._simplified(self._last))
        if self._units and is_whole and (linear := self._linear_mean(weight)) is not None:
            return linear
        if self._request.purpose == Purpose.CODE:
            clamped = self._on(weight, apply("min", self._i, self._last)) if not is_whole else weight
            self._means.append((symbol(self._glossary.fresh("y")), self._symbols.prepare([clamped])[0]))
            return self._means[-1][0]
        # Where the last rung gathers all that lies beyond it, only its own weight may be taken out.
        bases = [there for *_, there in stretches if self._i not in postorder([there])] + [ZERO]
        at_the_end = self._simplified(self._on(stretches[-1][2], self._last))
        return self._glossary.easiest(self._above(base, stretches) for base in (bases if is_whole else [at_the_end]))

    def _above(self, base: Expr, stretches: list[tuple[Expr, Expr, Expr]]) -> Expr:
        series, terms = self._series, [base]
        for low, high, there in stretches:
            if (excess := self._simplified(subtract(there, base))) is not ZERO:
                sign = number(-1 if is_negative(excess) else 1)
                body = series.factors(times(sign, excess)) * self._share()
                terms.append(times(sign, series.written(series.sum(body, self._i, low, high))))
        return signed_sum(terms)

    def _linear_mean(self, weight: Expr) -> Expr | None:
        """A weight that is linear in the rung has the mean of a binomial law."""
        line = self._between(weight, ONE, subtract(self._last, ONE))
        rise = self._simplified(subtract(self._on(line, apply("add", self._i, ONE)), line))
        ends = [self._simplified(self._between(self._on(weight, end), ZERO, ZERO)) for end in (ZERO, self._last)]
        on_line = [self._simplified(self._on(line, end)) for end in (ZERO, self._last)]
        if self._i in postorder([rise]) or ends != on_line or self._is_general:
            return None
        moved, stayed = self._chances
        if self._request.purpose == Purpose.CODE:
            return apply("add", times(ends[0], stayed), times(ends[1], moved))
        gain = self._simplified(subtract(ends[1], ends[0]))
        return self._glossary.easiest(
            signed_sum([ends[0], times(gain, own)]) for own in (moved, self._glossary.entries.get(moved, moved))
        )

    def _loop_of_means(self) -> Loop:
        """The share of each rung among those up to it, and the means over them."""
        i, last, onward, back = self._i, self._last, self._on(self._onward, subtract(self._i, ONE)), self._back
        if self._units:
            last, (moved, stayed) = self._units[0], self._chances
            onward, back = times(apply("add", subtract(last, i), ONE), moved), times(i, stayed)
        elif self._time != math.inf:
            # Poisson's law is cut off where less than 1e-30 of any tail is left, or the head is below 1e-300.
            onward, back = times(self._onward, self._instant), i
            middle = apply("min", apply("max", onward, last), apply("add", times(number(50), last), number(1000)))
            last = apply("add", middle, times(number(12), apply("sqrt", middle)), number(40))
        share, flow = symbol(self._glossary.fresh("x")), symbol(self._glossary.fresh("u"))
        scale = apply("inv", apply("add", flow, back))
        means = [
            (name, times(apply("add", times(name, back), times(flow, weight)), scale)) for name, weight in self._means
        ]
        starts = [(share, ONE), (flow, ZERO), *((name, self._on(weight, ZERO)) for name, weight in self._means)]
        loop = Loop(i, last, tuple(starts), ((flow, times(share, onward)), *means, (share, times(flow, scale))))
        if not self._is_general:
            return loop
        swapped = {self._i: self._j, self._j: self._i}  # the caller's rung is called i
        rows = (
            tuple((name, substitute([value], swapped)[0]) for name, value in own)
            for own in (loop.starts, loop.assignments)
        )
        return Loop(self._j, last, *rows)
