"""Formulas for a birth-death chain of any length (Trivedi, Probability and Statistics with Reliability, ch. 8).

The steady state has the product form π(i) = π(0)·Π birth(k − 1)/death(k). The MTTF is the sum of the mean
first-passage times from each level to the next. A formula in t exists in two cases: independent units, whose count
of failures is binomial, and cold spares, whose count is Poisson. A "fatal" move leads from any level straight to
failure, and leaves the MTTF as a recurrence.

People read sums of products, which are exact. Code gets recurrences in which nothing is subtracted and nothing
overflows. The only approximations are the leading order, if it is asked for, and the cut-off of Poisson's law in
code.
"""

import math
import re
from dataclasses import replace
from functools import cached_property

from markovrel.expressions.arithmetic import apply, exact_value, substitute, subtract
from markovrel.expressions.expr import AGE, DOWN, FALSE, ONE, TRUE, ZERO, Expr, node, number, postorder
from markovrel.expressions.notation import Notation
from markovrel.expressions.operations import TIME
from markovrel.expressions.shapes import is_negative, signed_sum, symbol, times
from markovrel.expressions.sympy_bridge import power_series
from markovrel.model.chains.birth_death import BirthDeathChain
from markovrel.model.questions.closed_form import Argument, ClosedForm, FormulaRequest, Loop, Note, NoteKind, Purpose
from markovrel.model.questions.observables import (
    EACH_STATE,
    REACHED,
    SURVIVING,
    Absorbed,
    DeclaredReward,
    Entries,
    InStates,
    Observable,
)
from markovrel.model.questions.query import Hazard, Over, PerCycle
from markovrel.model.valuation import Valuation
from markovrel.solvers.symbolic.algebra.series import PowerProduct, Summation
from markovrel.solvers.symbolic.curves import SymbolicNumber
from markovrel.solvers.symbolic.symbols import FormulaSymbols, Kept
from markovrel.solvers.symbolic.writing.conventions import Conventions
from markovrel.solvers.symbolic.writing.glossary import Glossary
from markovrel.solvers.symbolic.writing.wording import cancelled
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import flag

_HINT = f"ask for mttf or a limit with {flag('-t', 'inf')}, or leave out {flag('--keep')}"


# The author's habits of writing are read from so many rates. It is empirical, and changes no value.
_MOST_READ_RATES = 50


def _either(condition: Expr, yes: Expr = ONE, no: Expr = ZERO) -> Expr:
    return apply("if", condition, yes, no)


class BirthDeathFormula:
    """Derives the formula of one measure for a birth-death chain whose length is a symbol."""

    def __init__(self, chain: BirthDeathChain, valuation: Valuation, request: FormulaRequest) -> None:
        query = request.query
        if request.laplace or request.with_steps:
            raise NoAnswer("a birth-death chain of any length has no transform or steps here", hint=_HINT)
        if chain.ends_at_failure and (query.absorbing_sets.goal is not DOWN or isinstance(query.observable, Entries)):
            hint = f"ask for mttf or reliability, or leave out {flag('--keep')}"
            raise NoAnswer(f"{query.name} has no formula for any length of this birth-death chain", hint=hint)
        self._request = request
        self._chain = chain
        self._glossary = Glossary()
        self._symbols = FormulaSymbols(valuation, replace(request, purpose=Purpose.CODE), Kept.NONE)
        self._is_general = query.observable == EACH_STATE  # the probability of the level i is asked for
        self._choose_symbols()
        self.least = 1  # the least size for which the formula holds
        self._products: list[tuple[Expr, Expr]] = []  # a name for π(level)/π(0), and that level
        self._means: list[tuple[Expr, Expr]] = []  # a name for a mean over the levels, and its weight
        self._loop: Loop | None = None
        self._time = query.time if query.time is not None else request.time
        self._goal = self._where(query.absorbing_sets.goal) if query.absorbing_sets.goal is not FALSE else None
        if query.absorbing_sets.avoid is not FALSE or query.absorbing_sets.opens:
            raise NoAnswer(f"{query.name} has no formula for a birth-death chain of any length", hint=_HINT)
        self._last = chain.last if self._goal is None else self._first_level_of(self._goal)
        self._birth = self._between(chain.birth, ZERO, subtract(self._last, ONE))
        self._death = self._between(chain.death, ONE, self._last if self._goal is None else subtract(self._last, ONE))
        self._fatal = self._between(chain.fatal, ZERO, subtract(self._last, ONE))
        if self._fatal is not ZERO:
            self._join_last_exits()
        self._is_rare = False  # in an approximation, births are of a higher order than deaths
        if request.small:
            self._keep_leading_terms()

    def _choose_symbols(self) -> None:
        """Name the indices of sums, and give every count a typical value, which decides only the order of terms."""
        chain = self._chain
        taken = {*chain.system.definitions, chain.level.value}
        spare = (name for name in (*"jklmuv", "j1", "j2", "j3") if name not in taken)
        self._i = chain.level
        self._j = node("param", value=next(spare))
        self._k = node("param", value=next(spare))
        meanings = {name: chain.system.definitions[name.value] for name in chain.kept}
        whole = [name for name, meaning in meanings.items() if meaning.value % 1 == 0]
        self._kept = [Argument(name.value, meanings[name].value, None, "", name in whole) for name in chain.kept]
        # With n > i > j > k, differences such as n − i are written the positive way round.
        counts = {name: 100.0 * max(1, meanings[name].value) for name in whole} | {self._i: 10, self._j: 5, self._k: 3}
        usual = meanings | {name: number(int(count)) for name, count in counts.items()}
        self._conventions = Conventions(
            chain.system.transitions.rates[:_MOST_READ_RATES],
            lambda expr: 0.5 if expr.uses & TIME else self._symbols.typical(substitute([expr], usual)[0]),
        )
        self._series = Summation(self._simplified, counts)

    def _join_last_exits(self) -> None:
        """Extend the pattern of the birth and fatal rates to the last up level.

        Both of its moves lead to failure, so only their sum matters.
        """
        chain = self._chain
        final = subtract(self._last, ONE)
        birth, fatal = (self._between(rate, ZERO, subtract(final, ONE)) for rate in (chain.birth, chain.fatal))
        leaving = self._between(self._on(apply("add", chain.birth, chain.fatal), final), ZERO, ZERO)
        rest = self._simplified(subtract(leaving, self._on(apply("add", birth, fatal), final)))
        self._birth = birth
        self._fatal = fatal
        if rest is not ZERO:
            self._birth = apply("if", apply("lt", self._i, final), birth, subtract(leaving, self._on(fatal, final)))

    def _keep_leading_terms(self) -> None:
        """Replace the birth and death rates by their leading terms in the small parameters."""
        request = self._request
        if (
            request.terms > 1
            or "t" in request.small
            or self._time != math.inf
            or self._fatal is not ZERO
            or self._is_general
        ):
            hint = (
                f"it takes one term of mttf or of a limit, and no move that skips levels; or leave out {flag('--keep')}"
            )
            raise NoAnswer("this approximation has no formula for a birth-death chain of any length", hint=hint)
        [(birth_order, self._birth)] = power_series(self._birth, request.orders, 0).items()
        if self._death is not ZERO:
            [(death_order, self._death)] = power_series(self._death, request.orders, 0).items()
            if death_order > birth_order:
                raise NoAnswer(
                    "for a birth-death chain of any length, the moves back to the start cannot be the rare ones"
                )
            self._is_rare = birth_order > death_order
        self._birth, self._death = map(self._chain.plain, map(self._simplified, (self._birth, self._death)))

    def _simplified(self, expr: Expr) -> Expr:
        return cancelled(expr, self._conventions, always=True)

    def _between(self, expr: Expr, low: Expr, high: Expr) -> Expr:
        return self._symbols.prepare([self._chain.between(expr, low, high, self.least)])[0]

    def _on(self, expr: Expr, level: Expr) -> Expr:
        return substitute([expr], {self._i: level})[0]

    def _where(self, states: Expr) -> Expr:
        """The set that the measure names, as a condition on the level."""
        chain = self._chain
        name = self._request.query.name.partition(":")[2].strip()
        if states is TRUE:
            return TRUE
        if (states is DOWN or name == "down") and chain.down is not None:
            return chain.down
        if name in chain.labels:
            return chain.labels[name]
        state_name = rf"{re.escape(chain.stem)}\[(-?\d+)\]" if chain.stem else r"\w+ ?= ?(-?\d+)"
        if match := re.fullmatch(state_name, name):
            return apply("eq", chain.index, number(int(match[1])))
        raise NoAnswer(f"{self._request.query.name} has no formula for a birth-death chain of any length", hint=_HINT)

    def _stretches(self, expr: Expr, last: Expr) -> list[tuple[Expr, Expr, Expr]]:
        ranges, least = self._chain.stretches([expr], last)
        self.least = max(self.least, least)
        return [(low, high, self._symbols.prepare(there)[0]) for low, high, there in ranges]

    def _first_level_of(self, goal: Expr) -> Expr:
        stretches = self._stretches(goal, self._chain.last)
        if len(stretches) < 2 or [there for *_, there in stretches[:2]] != [FALSE, TRUE]:
            raise NoAnswer("to keep the length as a symbol, the failed states must begin at a fixed level", hint=_HINT)
        return stretches[1][0]

    def _weight(self, observable: Observable) -> Expr:
        """Return the reward rate of the observable at the level i."""
        chain = self._chain
        i = self._i
        if isinstance(observable, Absorbed):
            return _either(apply("lt" if observable.is_outside else "ge", i, self._last))
        if isinstance(observable, DeclaredReward):
            return chain.rewards[observable.name]
        assert isinstance(observable, InStates | Entries)
        if isinstance(observable, Entries) and self._request.query.absorbing_sets.goal is not FALSE:
            return _either(apply("eq", i, subtract(self._last, ONE)), chain.birth)
        inside = self._where(observable.states)
        if isinstance(observable, InStates):
            return _either(apply("not", inside) if observable.is_outside else inside)
        moves = ((1, chain.birth), (-1, chain.death))
        entering = (_either(self._on(inside, apply("add", i, number(step))), rate) for step, rate in moves)
        return _either(inside, ZERO, apply("add", *entering))

    @cached_property
    def _units(self) -> tuple[Expr, Expr, Expr] | None:
        """The number of units and the failure and repair rate of each, if the chain counts independent units."""
        failure = self._simplified(subtract(self._birth, self._on(self._birth, apply("add", self._i, ONE))))
        repair = self._simplified(apply("mul", self._death, apply("inv", self._i)))
        if failure is ZERO or self._is_rare or self._i in postorder([failure, repair]):
            return None
        count = self._simplified(apply("mul", self._on(self._birth, ZERO), apply("inv", failure)))
        is_whole = (form := self._chain.linear(count)) is not None and all(k % 1 == 0 for k in form.values())
        fits = repair is ZERO or (self._goal is None and count is self._simplified(self._last))
        return (count, failure, repair) if is_whole and fits else None

    @cached_property
    def _fatal_rates(self) -> tuple[Expr, Expr] | None:
        """The fatal rate split into a rate for each working unit and a common rate; None if it does not split so."""
        each = self._simplified(subtract(self._fatal, self._on(self._fatal, apply("add", self._i, ONE))))
        if self._i in postorder([each]) or (each is not ZERO and not self._units):
            return None
        working = self._units[0] if self._units else ZERO
        return each, self._simplified(subtract(self._on(self._fatal, ZERO), apply("mul", working, each)))

    def _main(self) -> Expr:
        """Return the main expression, in its most readable arrangement unless it is for code."""
        query = self._request.query
        if isinstance(query, Hazard) and self._time == math.inf:
            main = self._steady_hazard()
        else:
            main = query.value_from(self._read).expr
        if self._request.purpose == Purpose.CODE and not self._is_general:
            return main
        merged = self._series.written(self._series.factors(main)) if isinstance(query, Hazard | PerCycle) else main
        return self._glossary.easiest([main, cancelled(main, self._conventions), merged])

    def _notes(self) -> tuple[Note, ...]:
        if self.least <= 1:
            return ()
        size = Notation().write(self._chain.plain(self._chain.size))
        return (Note(f"It holds for {size} ≥ {self.least}.", NoteKind.CONDITION),)

    def form(self) -> ClosedForm:
        request = self._request
        system = self._chain.system
        main = self._main()
        loop = self._loop or (self._loop_of_means() if self._means else self._loop_of_products())
        arguments = [*self._symbols.arguments, *self._kept]
        if self._is_general:
            arguments.append(Argument(self._i.value, None, None, "steps from the initial state", is_whole=True))
        in_loop = loop.expressions if loop else []
        form = ClosedForm(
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
            notes=self._notes(),
            loop=loop,
            taken=frozenset([*system.definitions, self._i.value, self._j.value, self._k.value]),
        )
        return form.changed(self._symbols.with_complements)

    def _steady_hazard(self) -> Expr:
        """Return the limit of the hazard as 1/MTTF: when births are rare, the life is nearly exponential."""
        if not self._is_rare:
            hint = (
                f"ask for its leading order with {flag('--approx')}, "
                f"if the birth-death chain has repair; or leave out {flag('--keep')}"
            )
            raise NoAnswer(
                "the limit of the hazard has no exact formula for a birth-death chain of any length", hint=hint
            )
        return apply("inv", self._mean_time())

    def _read(self, observable: Observable, over: Over) -> SymbolicNumber:
        is_limit = self._time == math.inf
        if is_limit and over == Over.INTEGRAL and observable == SURVIVING:
            return SymbolicNumber(self._mean_time())
        has_curve = self._units or (self._death is ZERO and self._i not in postorder([self._birth]))
        if self._fatal is not ZERO:
            has_curve = bool(has_curve and self._death is ZERO and self._fatal_rates and not is_limit)
            is_limit = False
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
        if is_limit and (self._goal or self._chain.at(self._chain.death, self._last) is ZERO):
            return SymbolicNumber(self._symbols.prepare([self._chain.at(weight, self._last)])[0])
        if self._is_rare:
            return SymbolicNumber(self._leading_mean(weight))
        if self._fatal is ZERO:
            return SymbolicNumber(self._mean(weight))
        spared = self._spared()
        lost = subtract(ONE, spared) if observable == REACHED else ZERO
        return SymbolicNumber(signed_sum([lost, times(spared, self._mean(weight))]))

    def _spared(self) -> Expr:
        """Return the probability of no fatal move so far. Given that, the chain is one of units or spares again."""
        assert self._fatal_rates is not None
        each, whole = self._fatal_rates
        spared = apply("exp", apply("neg", times(whole, self._instant)))
        if self._units and each is not ZERO:
            both = self._simplified(apply("add", self._units[1], each))
            share = self._simplified(times(each, apply("inv", both)))
            lost = times(share, subtract(ONE, apply("exp", apply("neg", times(both, self._instant)))))
            spared = times(spared, apply("pow", subtract(ONE, lost), self._units[0]))
        return spared

    def _leading_mean(self, weight: Expr) -> Expr:
        """Return the leading term of a steady-state mean. When births are rare, the lowest weighted level gives it."""
        for low, high, there in self._stretches(weight, self._last):
            for level in dict.fromkeys([low, self._chain.plain(apply("add", low, ONE)) if high is not low else low]):
                if (first := self._simplified(self._on(there, level))) is not ZERO:
                    [leading] = power_series(first, self._request.orders, 0).values()
                    if self._request.purpose != Purpose.CODE:
                        return self._series.written(self._series.factors(leading) * self._ratios(level))
                    self._products.append((symbol(self._glossary.fresh("x")), level))
                    return times(leading, self._products[-1][0])
        return ZERO

    def _loop_of_products(self) -> Loop | None:
        """Return the loop that multiplies out π(level)/π(0) for each level that the leading terms need."""
        ratio = times(self._on(self._birth, subtract(self._i, ONE)), apply("inv", self._death))
        steps = [
            (name, _either(apply("le", self._i, level), times(name, ratio), name)) for name, level in self._products
        ]
        return Loop(self._i, self._last, tuple((name, ONE) for name, _ in steps), tuple(steps)) if steps else None

    def _mean_time_by_recurrence(self) -> Expr:
        """Return the MTTF of a chain with fatal moves, by eliminating levels from 0 up with nothing subtracted.

        From its first visit to a level, a run takes the mean time x to reach the next level or to fail, and it fails
        with the probability y. It gets that far with the probability w, and z sums the MTTF.
        """
        leaving, stay, fails, reach, total = (symbol(self._glossary.fresh(stem)) for stem in "dxywz")
        birth, fatal, death = (
            self._on(rate, subtract(self._i, ONE)) for rate in (self._birth, self._fatal, self._death)
        )
        birth, fatal, death = map(self._chain.plain, (birth, fatal, death))
        lost = signed_sum([fatal, times(death, fails)])
        per_exit = apply("inv", leaving)
        steps = (
            (leaving, signed_sum([birth, lost])),
            (stay, times(signed_sum([ONE, times(death, stay)]), per_exit)),
            (fails, times(lost, per_exit)),
            (total, signed_sum([total, times(reach, stay)])),
            (reach, times(reach, birth, per_exit)),
        )
        starts = ((leaving, ZERO), (stay, ZERO), (fails, ZERO), (total, ZERO), (reach, ONE))
        needed = (tuple(row for row in rows if row[0] is not fails or death is not ZERO) for rows in (starts, steps))
        self._loop = Loop(self._i, self._last, *needed)
        return total

    def _ratios(self, level: Expr) -> PowerProduct:
        """Return π(level)/π(0) in the steady state, by the product form."""
        ratio = apply("mul", self._on(self._birth, subtract(self._i, ONE)), apply("inv", self._death))
        return self._series.at(self._series.product(ratio, self._i, ONE, self._j, self._k), self._j, level)

    def _mean_time_for_code(self) -> Expr:
        """Return the MTTF as a loop: the passage from level i to the next takes x(i) = (1 + death·x(i − 1))/birth."""
        before = subtract(self._last, ONE)
        passage = symbol(self._glossary.fresh("x"))
        total = symbol(self._glossary.fresh("y"))
        first = apply("inv", self._on(self._birth, ZERO))
        numerator = apply("add", ZERO if self._is_rare else ONE, times(self._death, passage))
        step = times(numerator, apply("inv", self._birth))
        if self._is_rare:  # the last passage is of a lower order than all the others
            self._loop = Loop(self._i, before, ((passage, first),), ((passage, step),))
            return passage
        starts = ((passage, first), (total, first))
        self._loop = Loop(self._i, before, starts, ((passage, step), (total, apply("add", total, passage))))
        return total

    def _mean_time(self) -> Expr:
        """Return the MTTF, as the sum of the mean first-passage times from each level to the next."""
        series = self._series
        i = self._i
        before = subtract(self._last, ONE)
        if self._fatal is not ZERO and (self._death is not ZERO or self._request.purpose == Purpose.CODE):
            return self._mean_time_by_recurrence()
        if self._fatal is not ZERO:
            leaving = self._simplified(apply("add", self._birth, self._fatal))
            passing = self._on(times(self._birth, apply("inv", leaving)), subtract(i, ONE))
            reach = series.at(series.product(passing, i, ONE, self._j, self._k), self._j, i)
            return series.written(series.sum(reach * series.factors(leaving) ** number(-1), i, ZERO, before))
        if self._request.purpose == Purpose.CODE:
            return self._mean_time_for_code()
        body = series.factors(self._birth) ** number(-1)
        if self._is_rare:
            return series.written(series.at(body, i, before) * self._ratios(before) ** number(-1))
        if self._death is not ZERO:
            body *= self._ratios(i) ** number(-1) * series.sum(self._ratios(self._j), self._j, ZERO, i)
        return series.written(series.sum(body, i, ZERO, before))

    @cached_property
    def _instant(self) -> Expr:
        return AGE if self._time is None else number(exact_value(self._time))

    @cached_property
    def _unit_probabilities(self) -> tuple[Expr, Expr]:
        """The probabilities that one unit has failed and that it works, given that no fatal move has happened."""
        assert self._units is not None
        _, failure, repair = self._units
        if self._fatal_rates and (each := self._fatal_rates[0]) is not ZERO:
            both = self._simplified(apply("add", failure, each))
            working = apply("exp", apply("neg", times(both, self._instant)))
            share = self._simplified(times(failure, apply("inv", both)))
            moved = self._glossary.define("u", times(share, subtract(ONE, working)))
            spared = apply("inv", signed_sum([moved, working]))
            return self._glossary.define("p", times(moved, spared)), self._glossary.define("q", times(working, spared))
        both = self._simplified(apply("add", failure, repair))
        lost, kept = (self._simplified(apply("mul", rate, apply("inv", both))) for rate in (failure, repair))
        if self._time == math.inf:
            return lost, kept
        decay = apply("exp", apply("neg", times(both, self._instant)))
        moved = times(lost, subtract(ONE, decay))
        stayed = signed_sum([kept, times(lost, decay)])
        if self._request.purpose == Purpose.CODE:
            return self._glossary.define("p", moved), self._glossary.define("q", stayed)
        if repair is ZERO:
            return moved, stayed
        name = self._glossary.define("p", moved, "(t)" if self._time is None else "")
        return name, subtract(ONE, name)

    def _share(self) -> PowerProduct:
        """Return the probability of the level i: binomial for units, Poisson for spares, or else the product form."""
        series = self._series
        i = self._i
        if self._units:
            count = self._units[0]
            moved, stayed = self._unit_probabilities
            return PowerProduct({node("binomial", count, i): ONE, moved: i, stayed: subtract(count, i)})
        if self._time != math.inf:
            mean = times(self._birth, self._instant)
            return PowerProduct({mean: i, node("factorial", i): number(-1), apply("exp", apply("neg", mean)): ONE})
        whole = series.sum(self._ratios(self._j), self._j, ZERO, self._last).powers
        named = {self._glossary.define("Z", base) if base.op == "sum" else base: k for base, k in whole.items()}
        return self._ratios(i) * PowerProduct(named) ** number(-1)

    def _mean(self, weight: Expr) -> Expr:
        """Return the mean of a weight over the levels."""
        stretches = self._stretches(weight, self._last)
        is_whole = self._time == math.inf or (self._units and self._units[0] is self._simplified(self._last))
        if self._units and is_whole and (linear := self._linear_mean(weight)) is not None:
            return linear
        if self._request.purpose == Purpose.CODE:
            clamped = self._on(weight, apply("min", self._i, self._last)) if not is_whole else weight
            self._means.append((symbol(self._glossary.fresh("y")), self._symbols.prepare([clamped])[0]))
            return self._means[-1][0]
        # Where the last level gathers all that lies beyond it, only its own weight may be taken out.
        bases = [there for *_, there in stretches if self._i not in postorder([there])] + [ZERO]
        at_the_end = self._simplified(self._on(stretches[-1][2], self._last))
        return self._glossary.easiest(self._above(base, stretches) for base in (bases if is_whole else [at_the_end]))

    def _above(self, base: Expr, stretches: list[tuple[Expr, Expr, Expr]]) -> Expr:
        """Return a mean as ``base`` plus the mean excess over it, summed over each range of levels."""
        series = self._series
        terms = [base]
        for low, high, there in stretches:
            if (excess := self._simplified(subtract(there, base))) is not ZERO:
                sign = number(-1 if is_negative(excess) else 1)
                body = series.factors(times(sign, excess)) * self._share()
                terms.append(times(sign, series.written(series.sum(body, self._i, low, high))))
        return signed_sum(terms)

    def _linear_mean(self, weight: Expr) -> Expr | None:
        """Return the mean of a weight that is linear in the level, by the binomial law; None for any other weight."""
        line = self._between(weight, ONE, subtract(self._last, ONE))
        rise = self._simplified(subtract(self._on(line, apply("add", self._i, ONE)), line))
        ends = [self._simplified(self._between(self._on(weight, end), ZERO, ZERO)) for end in (ZERO, self._last)]
        on_line = [self._simplified(self._on(line, end)) for end in (ZERO, self._last)]
        if self._i in postorder([rise]) or ends != on_line or self._is_general:
            return None
        moved, stayed = self._unit_probabilities
        if self._request.purpose == Purpose.CODE:
            return apply("add", times(ends[0], stayed), times(ends[1], moved))
        gain = self._simplified(subtract(ends[1], ends[0]))
        return self._glossary.easiest(
            signed_sum([ends[0], times(gain, failed)]) for failed in (moved, self._glossary.entries.get(moved, moved))
        )

    def _loop_of_means(self) -> Loop:
        """Return the loop that computes means over the levels without overflow.

        After round i, x is the probability of level i among the levels up to i, and each mean is taken over those.
        """
        i = self._i
        last = self._last
        birth = self._on(self._birth, subtract(i, ONE))
        death = self._death
        if self._units:
            last = self._units[0]
            moved, stayed = self._unit_probabilities
            birth = times(apply("add", subtract(last, i), ONE), moved)
            death = times(i, stayed)
        elif self._time != math.inf:
            # Poisson's law is cut off where less than 1e-30 of any tail is left, or the head is below 1e-300.
            birth = times(self._birth, self._instant)
            death = i
            middle = apply("min", apply("max", birth, last), apply("add", times(number(50), last), number(1000)))
            last = apply("add", middle, times(number(12), apply("sqrt", middle)), number(40))
        share = symbol(self._glossary.fresh("x"))
        flow = symbol(self._glossary.fresh("u"))
        scale = apply("inv", apply("add", flow, death))
        means = [
            (name, times(apply("add", times(name, death), times(flow, weight)), scale)) for name, weight in self._means
        ]
        starts = [(share, ONE), (flow, ZERO), *((name, self._on(weight, ZERO)) for name, weight in self._means)]
        loop = Loop(i, last, tuple(starts), ((flow, times(share, birth)), *means, (share, times(flow, scale))))
        if not self._is_general:
            return loop
        swapped = {self._i: self._j, self._j: self._i}  # the caller's level is called i
        rows = (
            tuple((name, substitute([value], swapped)[0]) for name, value in definitions)
            for definitions in (loop.starts, loop.assignments)
        )
        return Loop(self._j, last, *rows)
