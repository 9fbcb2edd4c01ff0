"""Sets a formula beside the numeric solver, and finds what its reader should be told."""

import math
import random
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.analysis.planner import answers_to
from markovrel.analysis.requirements import requirements_of
from markovrel.expressions.arithmetic import exact_value, show
from markovrel.expressions.expr import AGE, Expr, Number, Undefined, leaves, node, postorder
from markovrel.model.answer import Options
from markovrel.model.chain import Chain
from markovrel.model.closed_form import Argument, ClosedForm, Purpose
from markovrel.model.query import Over, Time, question_at
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import absorbing_chain
from markovrel.solvers.steady_state.elimination import stationary_gth
from markovrel.solvers.symbolic.evaluation import value_in_doubles, value_of
from markovrel.statespace.validate import validate
from markovrel.support.diagnostics import InputError, NoAnswer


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
                given[argument.name] = base * factor * (shrink if argument.name in self.request.small else 1)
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

    def verify(self) -> None:
        compared = 0
        is_approximate = bool(self.request.small)
        for valuation in self._trials(Fraction(1, 10**14) if is_approximate else Fraction(1)):
            for at in self._instants(next(self._trials()) if is_approximate else valuation)[
                : 1 if is_approximate else 3
            ]:
                exact, error = self._numeric(valuation, at)
                value = value_of(self.form.whole, self._point(valuation, at))
                if math.isnan(value):
                    continue
                compared += 1
                tolerance = (1e-2 if is_approximate else 1e-9) * abs(exact) + 4 * error + 1e-290
                if value != exact and not abs(value - exact) <= tolerance:
                    raise NoAnswer(
                        f"the formula gives {value:.12g} where the solver gives {exact:.12g}, so it is withheld",
                        hint="try --values or --set, and please report this model as a fault in markovrel",
                    )
        if not compared:
            raise NoAnswer(
                "the formula could not be checked against the numeric solver, so it is withheld",
                hint="give the parameters typical values in the file",
            )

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

    def remarks(self) -> tuple[list[str], list[str]]:
        """What the reader should know about the formula at the file's own values."""
        form, valuation = self.form, self.instance.valuation
        if any(argument.value is None for argument in form.arguments):
            return [], []
        notes, warnings, unit = [], [], form.unit
        instants = self._instants(valuation)
        if self.request.small:
            ratios, last = [], instants[-1]
            # The approximation is meant for times at which the slowest rate has done little.
            for at in [Fraction(last, 100), Fraction(last, 10)] if last and form.variable is AGE else instants:
                exact, value = self._numeric(valuation, at)[0], value_of(form.whole, self._point(valuation, at))
                where = (
                    ""
                    if at is None
                    else f" at s = {show(at, 3)}"
                    if self.request.laplace
                    else f" at t = {show(at, 3)} {unit}"
                )
                ratios += [f"{value / exact:.6g}{where}"] if 0 < abs(exact) < math.inf else []
            if ratios:
                notes.append(
                    "With the file's values, the ratio of this approximation to the exact value is "
                    f"{'; '.join(ratios)}."
                )
        elif self.request.purpose != Purpose.CODE and math.isnan(
            value_of(form.whole, self._point(valuation, instants[0]))
        ):
            below = leaves([part for part in postorder([form.whole]) if part.op == "inv"], "param")
            zeros = [f"{a.name} = 0" for a in form.arguments if a.value == 0 and a.name in below]
            cause = f", as {' and '.join(zeros)}" if zeros else ""
            warnings.append(f"at the file's values this form divides by zero{cause}; --values or --set mends that")
        if self.request.purpose == Purpose.SPREADSHEET and not any(
            part.op in ("roots", "infinity") for part in postorder([form.whole])
        ):
            warnings += self._lost_digits(valuation, instants)
        return notes, warnings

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

    def _lost_digits(self, valuation: Valuation, instants: list[Number | None]) -> list[str]:
        if self.form.variable is AGE:
            instants = [*sorted({1, *(at for at in instants if at is not None)})]
        for at in instants:
            point = self._point(valuation, at)
            exact, rounded = value_of(self.form.whole, point), value_in_doubles(self.form, point)
            error = abs(rounded / exact - 1) if exact else abs(rounded)
            if not math.isnan(exact) and not error <= 1e-9:
                digits = f"only {math.floor(-math.log10(error))}" if error < 0.1 else "no"
                where = "" if at is None else f" and t = {show(exact_value(at), 3)} {self.form.unit}"
                return [
                    f"at the file's values{where}, this formula keeps {digits} right digits in a spreadsheet; "
                    "the python, c and matlab exports keep them"
                ]
        return []


def _life(chain: Chain, valuation: Valuation) -> float:
    """Roughly the age by which an ageing chain has moved."""
    rates, ages = valuation.by_age(chain.rates.table), 2.0 ** np.arange(-60, 100)
    return next((age for age in ages if age * rates(age).sum() > 0.3), 1.0)


def _discounted(rates: np.ndarray, start: np.ndarray, s: float) -> np.ndarray:
    """start · (sI − Q)⁻¹: the long run of the chain that starts afresh at the rate s, over s."""
    renewing = np.pad(rates, (1, 0)).astype(np.longdouble)
    renewing[0, 1:], renewing[1:, 0] = start, s
    return stationary_gth(renewing, renewing > 0)[1:].astype(float)
