"""Checks each formula against the numeric solver, and finds what its reader should be told about its accuracy.

The formula is evaluated in ball arithmetic at seeded random values of the parameters near the file's own, and at
times on the model's own scales. One that disagrees is withheld. This is a test at a few points, and no proof.
"""

import math
import operator
import random
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.analysis.planning.planner import answers_to
from markovrel.analysis.planning.requirements import requirements_of
from markovrel.expressions.arithmetic import exact_value, show
from markovrel.expressions.expr import AGE, Expr, Number, Undefined, node, postorder
from markovrel.model.chains.chain import Chain
from markovrel.model.questions.answer import Options
from markovrel.model.questions.closed_form import Argument, ClosedForm, Note, NoteKind
from markovrel.model.questions.query import Over, Time, question_at
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import absorbing_chain
from markovrel.solvers.steady_state.elimination import stationary_gth
from markovrel.solvers.symbolic.evaluation import combined_value, value_in_doubles, value_of
from markovrel.statespace.validate import validate
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.options import flag

# An approximation is checked with its small quantities multiplied by this, so that its leading term dominates.
_SHRINK = Fraction(1, 10**14)
# The relative step of a central difference quotient. Wide arithmetic allows a tiny one.
_STEP = Fraction(1, 10**30)
# The relative tolerances for an exact formula and for an approximation, beyond the solver's own error. Both are
# empirical.
_EXACT_RTOL = 1e-9
_APPROXIMATE_RTOL = 1e-2
# Differences below this are too near the underflow of doubles to compare.
_TINY = 1e-290
_FAULT = f"try {flag('--values')} or {flag('--set')}, and please report this model as a fault in markovrel"


class FormulaCheck:
    def __init__(self, instance: Instance, form: ClosedForm, chains: Sequence[Chain] = ()) -> None:
        """``chains`` are those that the formula came from; by default the model's one."""
        self.instance = instance
        self.form = form
        self.request = form.request
        self.chains = chains or [instance.chain(requirements_of(instance.system, [form.request.query]))]
        self.free = [argument for argument in form.arguments if argument.definition is None]

    def _point(self, valuation: Valuation, at: Number | None) -> dict[Expr, Number]:
        known = {name: value for name, value in valuation.parameters().items() if not isinstance(value, Undefined)}
        point = {node("param", value=name): value for name, value in known.items()}
        return point if at is None or self.form.variable is None else point | {self.form.variable: at}

    def _instants(self, valuation: Valuation) -> list[Number | None]:
        """Return the times, or values of s, to check at: the model's fastest, middle and slowest time scales."""
        if self.form.variable is None:
            return [None]

        steady = [chain for chain in self.chains if not chain.system.ages]
        rates = np.concatenate([[0], *(valuation.floats(chain.rates.table) for chain in steady)])
        rates = np.append(rates, [1 / _life(chain, valuation) for chain in self.chains if chain.system.ages])
        rates = rates[rates > 0] if rates.any() else np.ones(1)
        scales = [1 / rates.max(), 1 / math.sqrt(rates.max()) / math.sqrt(rates.min()), 1 / rates.min()]
        scales = scales[1:2] if len(steady) < len(self.chains) else scales  # each solution under ageing is slow
        if self.instance.system.in_steps and self.request.laplace:
            return [Fraction(1, 3), Fraction(9, 10)]
        if self.instance.system.in_steps:
            counts = dict.fromkeys([*(int(float(f"{scale:.1e}")) + 1 for scale in scales), 1, 7])
            return [self.request.query.since + count for count in counts]
        periods = valuation.known_floats(event.period for chain in self.chains for event in chain.system.events)
        scales += [turns * period for period in filter(None, periods[:1]) for turns in (0.4, 2.6)]
        rounded = (Fraction(f"{1 / scale if self.request.laplace else scale:.1e}") for scale in dict.fromkeys(scales))
        return [self.request.query.since + scale for scale in rounded]

    def _numeric(self, valuation: Valuation, at: Number | None) -> tuple[float, float]:
        """Return the solver's value and its error bound."""
        query = self.request.query
        if self.request.laplace and at is not None:
            absorbing = absorbing_chain(self.chains[0], query.absorbing_sets, valuation)
            flow = absorbing.regimes[0].rates
            weights = absorbing.column(query.observable).level[0]
            start, gains = (
                part.vector(absorbing.size, valuation.floats(part.table)) for part in (absorbing.initial, weights)
            )
            in_steps = self.instance.system.in_steps
            s = float((1 - at) / at if in_steps else at)  # the generating function at z is the transform at s, over z
            stays = _discounted(flow.dense(valuation.floats(flow.table)), start, s)
            divisor = (s if query.over == Over.INTEGRAL else 1) * (float(at) if in_steps else 1)
            return stays @ gains / divisor, 1e-12 * stays @ np.abs(gains) / divisor
        times: list[Time] = [time for time in (at, self.request.time) if time is not None]
        [answer] = answers_to(self.instance, [question_at(query, times[:1])], Options(), valuation)
        return answer.values[0], answer.errors[0]

    def _trials(self, shrink: Fraction = Fraction(1)) -> Iterator[Valuation]:
        """Valid values near the file's own, at which no two rates are equal by accident."""
        generator = random.Random(0)
        yielded = 0
        for attempt in range(200):
            given = {}
            for argument in self.free:
                factor = Fraction(1)  # the later attempts fall back on the file's own values
                if attempt < 100 or argument.value is None:
                    greatest = 1_999_999 if attempt % 3 == 2 else 999_999  # mostly below 1, to keep probabilities valid
                    factor = Fraction(generator.randint(600_000, greatest), 10**6)
                base = argument.value or Fraction(1, generator.choice([1, 10, 1000]))
                given[argument.name] = base * factor * shrink ** self.request.orders.get(argument.name, 0)
                if "1-" + argument.name in self.request.small:
                    given[argument.name] = 1 - factor * shrink / 10
            valuation = Valuation(self.instance.system, given)
            try:
                for chain in self.chains:
                    validate(chain, valuation)
            except InputError:
                continue
            yield valuation
            yielded += 1
            if yielded == 2 or not self.free or shrink != 1:
                return

    def _points(self, shrink: Fraction = Fraction(1)) -> Iterator[tuple[Valuation, Number | None]]:
        """Yield values of the parameters and of the time, with each small quantity multiplied by ``shrink``."""
        orders = self.request.orders
        for valuation in self._trials(shrink):
            instants = self._instants(next(self._trials()) if orders else valuation)
            for at in instants[:1] if orders and min(orders.values()) > 0 else instants:
                yield valuation, at * shrink if at is not None and "t" in orders else at

    def verify(self) -> None:
        """Raise NoAnswer unless the formula agrees with the solver."""
        is_approximate = bool(self.request.small)
        rtol = _APPROXIMATE_RTOL if is_approximate else _EXACT_RTOL
        pairs = []
        for valuation, at in self._points(_SHRINK if is_approximate else Fraction(1)):
            exact, error = self._numeric(valuation, at)
            tolerance = rtol * abs(exact) + 4 * error + _TINY
            pairs.append((value_of(self.form.whole, self._point(valuation, at)), exact, tolerance))
        _require_agreement(pairs, "the solver")

    def verify_terms(self, exact: ClosedForm) -> None:
        """The error of a series must fall by one order for each of its terms, in wide arithmetic."""
        errors = []
        for shrink in (_SHRINK, _SHRINK / 10):
            point = self._point(*next(self._points(shrink)))
            errors.append(abs(combined_value(lambda a, b: a / b - 1, [(self.form.whole, point), (exact.whole, point)])))
        is_rough = any(part.op == "sqrt" for part in postorder([self.form.whole]))  # then there are half orders
        if errors[1] > 2 * errors[0] * 10 ** (-self.request.terms / (1 + is_rough)) + _TINY:
            raise NoAnswer(
                "the terms of this series are not those of the exact formula, so it is withheld", hint=_FAULT
            )

    def verify_slope(self, integral: ClosedForm) -> None:
        """Check a derivative against a difference quotient of ``integral``, the formula that it came from."""
        name = self.request.derivative
        pairs = []
        for valuation, instant in self._points():
            at = instant
            if instant and not self.instance.system.in_steps:
                at = instant * Fraction(1013, 1000)  # off the instants of periodic events
            step = _STEP * abs(Fraction((at if name == "t" else valuation.given.get(name or "", 1)) or 1))
            sides = []
            for shift in (step, -step):
                moved = {parameter: value + shift * (parameter == name) for parameter, value in valuation.given.items()}
                time = at and at + shift * (name == "t")
                sides.append((integral.whole, self._point(Valuation(valuation.system, moved), time)))
            quotient = combined_value(operator.sub, sides) / float(2 * step)
            scale = abs(value_of(*sides[0])) / float(step / _STEP)
            slope = value_of(self.form.whole, self._point(valuation, at))
            if not math.isnan(quotient):
                pairs.append((slope, quotient, _EXACT_RTOL * abs(quotient) + 1e-50 * scale + 1e-250))
        _require_agreement(pairs, "a difference quotient")

    def breaking_values(self) -> dict[str, Number]:
        """Return the file's values that make a rate 0, if the limit jumps there and so differs from the formula."""
        form = self.form
        valuation = self.instance.valuation
        system = self.instance.system
        tables = [edges.table for chain in self.chains for edges in (chain.rates, *chain.event_matrices)]
        if form.variable is not None or self.request.small or any(a.value is None for a in form.arguments):
            return {}
        vanishing = [
            rate for table in tables for rate, sign in zip(table, valuation.signs(table)) if sign == 0 and rate.uses
        ]
        if not vanishing:
            return {}
        exact = self._numeric(valuation, None)[0]
        value = value_of(form.whole, self._point(valuation, None))
        if math.isclose(exact, value, rel_tol=1e-8):
            return {}

        def stays_zero(argument: Argument) -> bool:
            moved = Valuation(system, {argument.name: (argument.value or 0) * Fraction(7, 9) + Fraction(1, 997)})
            return not moved.signs(tuple(vanishing)).any()

        return {argument.name: argument.value or 0 for argument in self.free if not stays_zero(argument)}

    def ratios(self, time: Time | None, subject: str) -> list[Note]:
        """Return a note on the ratio of an approximation to the exact value, at the file's own values.

        ``subject`` is what the note calls the approximation.
        """
        form = self.form
        valuation = self.instance.valuation
        if any(argument.value is None for argument in form.arguments):
            return []
        instants = self._instants(valuation)
        if form.variable is AGE:  # the approximation is meant for times at which the rates have done little
            times = [at for at in instants if at is not None]
            scale = min(times) if "t" in self.request.small else max(times)
            instants = [Fraction(scale, 100), Fraction(scale, 10)] if time is None else [exact_value(time)]
            if self.instance.system.in_steps:
                instants = list(dict.fromkeys(math.ceil(at or 0) for at in instants))
        ratios = []
        for at in instants:
            exact = self._numeric(valuation, at)[0]
            value = value_of(form.whole, self._point(valuation, at))
            where = ""
            if at is not None:
                where = f" at s = {show(at, 3)}" if self.request.laplace else f" at t = {show(at, 3)} {form.unit}"
            if 0 < abs(exact) < math.inf and not math.isnan(value):
                ratios.append(f"{value / exact:.6g}{where}")
        text = f"With the file's values, the ratio of {subject} to the exact value is {'; '.join(ratios)}."
        return [Note(text, NoteKind.ABOUT_VALUE)] if ratios else []

    def cancellation(self, exact: ClosedForm, digits: int) -> list[str]:
        """Return a warning if the terms of a rounded formula cancel, so that it has fewer right digits than they."""
        if self.form.variable is None:
            return []
        instants = [at for at in self._instants(self.instance.valuation) if at is not None]
        early = [] if self.instance.system.in_steps else [Fraction(at, 100) for at in instants]
        for at in sorted({*instants, *early}, reverse=True):
            wanted, got = (value_of(form.whole, {self.form.variable: at}) for form in (exact, self.form))
            if 1e-6 * value_of(exact.whole, {self.form.variable: min(instants)}) > wanted or not wanted:
                continue  # far out on a decay, any rounding of the exponent shows
            if (error := abs(got / wanted - 1)) > 10.0 ** (2 - digits):
                left = f"only {math.floor(-math.log10(error))}" if error < 0.1 else "none"
                where = f"{self.form.variable.value or 't'} = {show(at, 2)}"
                return [f"these terms cancel: at {where}, {left} of the {digits} digits are right; ask for more"]
        return []

    def lost_digits(self, rtol: float) -> str | None:
        """Return a clause that says where doubles miss ``rtol`` at the file's own values; None if they do not."""
        valuation = self.instance.valuation
        if any(argument.value is None for argument in self.form.arguments):
            return None
        instants = self._instants(valuation)
        for at in [1, *instants] if self.form.variable is AGE else instants:
            point = self._point(valuation, at)
            exact = value_of(self.form.whole, point)
            rounded = value_in_doubles(self.form, point)
            error = abs(rounded - exact) / max(abs(exact), _TINY)
            if not error <= rtol:
                digits = f"only {math.floor(-math.log10(error))}" if error < 0.1 else "no"
                variable = (self.form.variable and self.form.variable.value) or "t"
                where = "" if at is None else f" and {variable} = {show(at, 3)}"
                return f"this formula keeps {digits} right digits at the file's values{where}"
        return None


def _require_agreement(pairs: Sequence[tuple[float, float, float]], source: str) -> None:
    """Raise NoAnswer unless in each triple the formula's value is within the tolerance of the reference value."""
    compared = [pair for pair in pairs if not math.isnan(pair[0])]
    if not compared:
        hint = "give the parameters typical values in the file"
        raise NoAnswer("the formula could not be checked against the numeric solver, so it is withheld", hint=hint)
    for value, exact, tolerance in compared:
        if value != exact and not abs(value - exact) <= tolerance:
            raise NoAnswer(
                f"the formula gives {value:.12g} where {source} gives {exact:.12g}, so it is withheld", hint=_FAULT
            )


def _life(chain: Chain, valuation: Valuation) -> float:
    """Roughly the age by which an ageing chain has moved."""
    rates = valuation.by_age(chain.rates.table)
    ages = 2.0 ** np.arange(-60, 100)
    return next((age for age in ages if age * rates(age).sum() > 0.3), 1.0)


def _discounted(rates: np.ndarray, start: np.ndarray, s: float) -> np.ndarray:
    """Return start · (sI − Q)⁻¹, by GTH elimination on the chain that restarts at the rate s."""
    renewing = np.pad(rates, (1, 0)).astype(np.longdouble)
    renewing[0, 1:] = start
    renewing[1:, 0] = s
    return stationary_gth(renewing, renewing > 0)[1:].astype(float)
