"""Sets a formula beside the numeric solver, and finds what its reader should be told."""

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
from markovrel.model.questions.closed_form import Argument, ClosedForm
from markovrel.model.questions.query import Over, Time, question_at
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import absorbing_chain
from markovrel.solvers.steady_state.elimination import stationary_gth
from markovrel.solvers.symbolic.evaluation import combined_value, value_in_doubles, value_of
from markovrel.statespace.validate import validate
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.options import flag

_SHRINK = Fraction(1, 10**14)  # of what is small, where an approximation is checked
_STEP = Fraction(1, 10**30)  # of a difference quotient, relative to its variable
_FAULT = f"try {flag('--values')} or {flag('--set')}, and please report this model as a fault in markovrel"


class FormulaCheck:
    def __init__(self, instance: Instance, form: ClosedForm, chains: Sequence[Chain] = ()) -> None:
        """``chains`` are those that the formula came from; by default the model's one."""
        self.instance, self.form, self.request = instance, form, form.request
        self.chains = chains or [instance.chain(requirements_of(instance.system, [form.request.query]))]
        self.free = [argument for argument in form.arguments if argument.definition is None]

    def _point(self, valuation: Valuation, at: Number | None) -> dict[Expr, Number]:
        known = {name: value for name, value in valuation.parameters().items() if not isinstance(value, Undefined)}
        point = {node("param", value=name): value for name, value in known.items()}
        return point if at is None or self.form.variable is None else point | {self.form.variable: at}

    def _instants(self, valuation: Valuation) -> list[Number | None]:
        if self.form.variable is None:
            return [None]

        steady = [chain for chain in self.chains if not chain.system.ages]
        rates = np.concatenate([[0], *(valuation.floats(chain.rates.table) for chain in steady)])
        rates = np.append(rates, [1 / _life(chain, valuation) for chain in self.chains if chain.system.ages])
        rates = rates[rates > 0] if rates.any() else np.ones(1)
        scales = [1 / rates.max(), 1 / math.sqrt(rates.max()) / math.sqrt(rates.min()), 1 / rates.min()]
        scales = scales[1:2] if len(steady) < len(self.chains) else scales  # each solution under ageing is slow
        periods = valuation.known_floats(event.period for chain in self.chains for event in chain.system.events)
        scales += [turns * period for period in filter(None, periods[:1]) for turns in (0.4, 2.6)]
        return [Fraction(f"{1 / scale if self.request.laplace else scale:.1e}") for scale in dict.fromkeys(scales)]

    def _numeric(self, valuation: Valuation, at: Number | None) -> tuple[float, float]:
        query = self.request.query
        if self.request.laplace and at is not None:
            absorbing = absorbing_chain(self.chains[0], query.absorbing_sets, valuation)
            flow, weights = absorbing.regimes[0].rates, absorbing.column(query.observable).level[0]
            start, gains = (
                part.vector(absorbing.size, valuation.floats(part.table)) for part in (absorbing.initial, weights)
            )
            stays = _discounted(flow.dense(valuation.floats(flow.table)), start, float(at))
            divisor = float(at) if query.over == Over.INTEGRAL else 1
            return stays @ gains / divisor, 1e-12 * stays @ np.abs(gains) / divisor
        times: list[Time] = [time for time in (at, self.request.time) if time is not None]
        [answer] = answers_to(self.instance, [question_at(query, times[:1])], Options(), valuation)
        return answer.values[0], answer.errors[0]

    def _trials(self, shrink: Fraction = Fraction(1)) -> Iterator[Valuation]:
        """Valid values near the file's own, at which no two rates are equal by accident."""
        generator, found = random.Random(0), 0
        for attempt in range(200):
            given = {}
            for argument in self.free:
                factor = (
                    Fraction(generator.randint(600_000, 1_999_999 if attempt % 3 == 2 else 999_999), 10**6)
                    if attempt < 100 or argument.value is None
                    else 1
                )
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
            found += 1
            if found == 2 or not self.free or shrink != 1:
                return

    def _points(self, shrink: Fraction = Fraction(1)) -> Iterator[tuple[Valuation, Number | None]]:
        """Values of the parameters and of the time. For an approximation, whatever is small is ``shrink`` times so."""
        orders = self.request.orders
        for valuation in self._trials(shrink):
            instants = self._instants(next(self._trials()) if orders else valuation)
            for at in instants[:1] if orders and min(orders.values()) > 0 else instants:
                yield valuation, at * shrink if at is not None and "t" in orders else at

    def verify(self) -> None:
        is_approximate, pairs = bool(self.request.small), []
        for valuation, at in self._points(_SHRINK if is_approximate else Fraction(1)):
            exact, error = self._numeric(valuation, at)
            tolerance = (1e-2 if is_approximate else 1e-9) * abs(exact) + 4 * error + 1e-290
            pairs.append((value_of(self.form.whole, self._point(valuation, at)), exact, tolerance))
        _require_agreement(pairs, "the solver")

    def verify_terms(self, exact: ClosedForm) -> None:
        """The error of a series must fall by one order for each of its terms, in wide arithmetic."""
        errors = []
        for shrink in (_SHRINK, _SHRINK / 10):
            point = self._point(*next(self._points(shrink)))
            errors.append(abs(combined_value(lambda a, b: a / b - 1, [(self.form.whole, point), (exact.whole, point)])))
        is_rough = any(part.op == "sqrt" for part in postorder([self.form.whole]))  # then there are half orders
        if errors[1] > 2 * errors[0] * 10 ** (-self.request.terms / (1 + is_rough)) + 1e-290:
            raise NoAnswer(
                "the terms of this series are not those of the exact formula, so it is withheld", hint=_FAULT
            )

    def verify_slope(self, integral: ClosedForm) -> None:
        """Against a difference quotient of the formula that was set beside the solver, in wide arithmetic."""
        name, pairs = self.request.derivative, []
        for valuation, instant in self._points():
            at = instant and instant * Fraction(1013, 1000)  # off the instants of periodic events
            step = _STEP * abs(Fraction((at if name == "t" else valuation.given.get(name or "", 1)) or 1))
            sides = []
            for shift in (step, -step):
                moved = {own: value + shift * (own == name) for own, value in valuation.given.items()}
                time = at and at + shift * (name == "t")
                sides.append((integral.whole, self._point(Valuation(valuation.system, moved), time)))
            quotient = combined_value(operator.sub, sides) / float(2 * step)
            scale = abs(value_of(*sides[0])) / float(step / _STEP)
            slope = value_of(self.form.whole, self._point(valuation, at))
            pairs += [(slope, quotient, 1e-9 * abs(quotient) + 1e-50 * scale + 1e-250)] * (not math.isnan(quotient))
        _require_agreement(pairs, "a difference quotient")

    def breaking_values(self) -> dict[str, Number]:
        """A limit can jump where a rate becomes 0. These are the file's values that make this one do so."""
        form, own, system = self.form, self.instance.valuation, self.instance.system
        tables = [edges.table for chain in self.chains for edges in (chain.rates, *chain.event_matrices)]
        if form.variable is not None or self.request.small or any(a.value is None for a in form.arguments):
            return {}
        vanishing = [rate for table in tables for rate, sign in zip(table, own.signs(table)) if sign == 0 and rate.uses]
        if not vanishing:
            return {}
        exact, value = self._numeric(own, None)[0], value_of(form.whole, self._point(own, None))
        if math.isclose(exact, value, rel_tol=1e-8):
            return {}

        def stays_zero(argument: Argument) -> bool:
            moved = Valuation(system, {argument.name: (argument.value or 0) * Fraction(7, 9) + Fraction(1, 997)})
            return not moved.signs(tuple(vanishing)).any()

        return {argument.name: argument.value or 0 for argument in self.free if not stays_zero(argument)}

    def ratios(self, time: Time | None) -> list[str]:
        """A note on how good an approximation is at the file's own values, and at the time if one was asked for."""
        form, valuation = self.form, self.instance.valuation
        if any(argument.value is None for argument in form.arguments):
            return []
        instants = self._instants(valuation)
        if form.variable is AGE:  # the approximation is meant for times at which the rates have done little
            times = [at for at in instants if at is not None]
            scale = min(times) if "t" in self.request.small else max(times)
            instants = [Fraction(scale, 100), Fraction(scale, 10)] if time is None else [exact_value(time)]
        ratios = []
        for at in instants:
            exact, value = self._numeric(valuation, at)[0], value_of(form.whole, self._point(valuation, at))
            where = ""
            if at is not None:
                where = f" at s = {show(at, 3)}" if self.request.laplace else f" at t = {show(at, 3)} {form.unit}"
            ratios += [f"{value / exact:.6g}{where}"] if 0 < abs(exact) < math.inf and not math.isnan(value) else []
        note = f"With the file's values, the ratio of this approximation to the exact value is {'; '.join(ratios)}."
        return [note] if ratios else []

    def cancellation(self, exact: ClosedForm, digits: int) -> list[str]:
        """Where the terms of a rounded formula cancel, so that its value has fewer right digits than they have."""
        if self.form.variable is None:
            return []
        instants = [at for at in self._instants(self.instance.valuation) if at is not None]
        for at in sorted({*instants, *(Fraction(at, 100) for at in instants)}, reverse=True):
            wanted, got = (value_of(form.whole, {self.form.variable: at}) for form in (exact, self.form))
            if 1e-6 * value_of(exact.whole, {self.form.variable: min(instants)}) > wanted or not wanted:
                continue  # far out on a decay, any rounding of the exponent shows
            if (error := abs(got / wanted - 1)) > 10.0 ** (2 - digits):
                left = f"only {math.floor(-math.log10(error))}" if error < 0.1 else "none"
                where = f"{self.form.variable.value or 't'} = {show(at, 2)}"
                return [f"these terms cancel: at {where}, {left} of the {digits} digits are right; ask for more"]
        return []

    def lost_digits(self, rtol: float) -> str | None:
        """Where doubles miss that accuracy at the file's own values, as a clause; None if they do not."""
        valuation = self.instance.valuation
        if any(argument.value is None for argument in self.form.arguments):
            return None
        instants = self._instants(valuation)
        for at in [1, *instants] if self.form.variable is AGE else instants:
            point = self._point(valuation, at)
            exact, rounded = value_of(self.form.whole, point), value_in_doubles(self.form, point)
            error = abs(rounded - exact) / max(abs(exact), 1e-290)
            if not error <= rtol:
                digits = f"only {math.floor(-math.log10(error))}" if error < 0.1 else "no"
                where = (
                    ""
                    if at is None
                    else f" and {self.form.variable and self.form.variable.value or 't'} = {show(at, 3)}"
                )
                return f"this formula keeps {digits} right digits at the file's values{where}"
        return None


def _require_agreement(pairs: Sequence[tuple[float, float, float]], source: str) -> None:
    """Each pair is the formula's value and the right one, with their tolerance."""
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
    rates, ages = valuation.by_age(chain.rates.table), 2.0 ** np.arange(-60, 100)
    return next((age for age in ages if age * rates(age).sum() > 0.3), 1.0)


def _discounted(rates: np.ndarray, start: np.ndarray, s: float) -> np.ndarray:
    """start · (sI − Q)⁻¹: the long run of the chain that starts afresh at the rate s, over s."""
    renewing = np.pad(rates, (1, 0)).astype(np.longdouble)
    renewing[0, 1:], renewing[1:, 0] = start, s
    return stationary_gth(renewing, renewing > 0)[1:].astype(float)
