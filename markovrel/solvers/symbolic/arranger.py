"""Solves the Laplace transform of a chain's curves, and writes the result for a reader or for code.

Limits and mean times come from the transform at s = 0, with no inversion. A curve in t is inverted by partial
fractions. A reader gets the most readable of several equal arrangements. Code gets one that does not cancel and is
finite at equal poles. All the algebra is exact, and the limits below decide only which arrangements are tried.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import AGE, ZERO, Expr, postorder
from markovrel.expressions.operations import STATE, TIME
from markovrel.expressions.shapes import INFINITY, signed_sum, size, times
from markovrel.model.chains.chain import Entries, entries_of
from markovrel.model.chains.staying import step_rows
from markovrel.model.questions.closed_form import FormulaRequest, Note, Purpose, Step
from markovrel.model.questions.observables import FAILURES, IS_DOWN, DeclaredReward
from markovrel.model.questions.query import Deviation, Hazard, MeanIfReached, PerCycle
from markovrel.solvers.absorbing_chain import AbsorbingChain
from markovrel.solvers.symbolic.algebra.decay import SteadyHazard
from markovrel.solvers.symbolic.algebra.exponentials import ExponentialSum, inverse_for_code
from markovrel.solvers.symbolic.algebra.orders import Expansion, Series, first_terms, most_depth, with_power_series
from markovrel.solvers.symbolic.algebra.powers import PowerSum, generating_function, matrix_power
from markovrel.solvers.symbolic.algebra.residues import Pole, invert, partial_fractions
from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, Ring, degree, total
from markovrel.solvers.symbolic.algebra.transform import Collect, InfiniteTotal, Transform, Vector, as_one, by_poles
from markovrel.solvers.symbolic.curves import Curve, CurveFormula, Horizon, SymbolicNumber
from markovrel.solvers.symbolic.symbols import FormulaSymbols
from markovrel.solvers.symbolic.writing.glossary import Glossary
from markovrel.solvers.symbolic.writing.model_shapes import like_units, stay_by_stages
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.solvers.symbolic.writing.wording import PolynomialWriter, cancelled, prepared
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import command, flag

# All of these limits are empirical.
_MOST_PATHS = 3000  # terms of a sum over the paths through the graph
_MOST_TERMS = 600  # of the numerator of one fraction
_MOST_READ_PATHS = 150  # terms of a sum over paths that is offered to a reader
_MOST_KEPT_RATES = 300  # rates whose arrangement by the user is looked for in the formula
_STAGES_MARGIN = 1.5  # a sum over stages is shown unless it takes so many times the effort of one fraction
_MOST_INTEGRATED_STATES = 32  # states of a mean time that is also tried as an integral of exponentials
_LONGEST_INLINE_CURVES = 12  # names and numbers in all the curves of a measure, beyond which they get names
_LONGEST_UNNAMED_CURVE = 3  # names and numbers in a curve that stays in its place even then


class _TooLong(Exception):
    """This arrangement of the formula would be too long; another may do."""


class Arranger:
    """Turns the curves of ``skeleton`` into one expression, and defines its names in ``glossary``."""

    def __init__(
        self,
        absorbing: AbsorbingChain,
        skeleton: CurveFormula,
        symbols: FormulaSymbols,
        request: FormulaRequest,
        glossary: Glossary,
        variable: Expr,
    ) -> None:
        self.skeleton = skeleton
        self.symbols = symbols
        self.request = request
        self.glossary = glossary
        flow = absorbing.regimes[0].rates
        rows = [flow.merged(state) for state in range(absorbing.size)]
        vectors = [*rows, *(part for curve in skeleton.curves.values() for part in (curve.start, curve.weights))]
        written = list({value: None for vector in vectors for value in vector.values()})
        exprs = with_power_series(prepared(written, symbols.values), request.orders, most_depth(request.terms))
        for_machines = request.purpose == Purpose.CODE or (
            request.purpose == Purpose.SPREADSHEET and any(map(_hides_a_one, exprs))
        )
        ring = Ring(exprs, variable, positive=for_machines and not request.small)
        # Every arrangement and measure that has the same chain in the same atoms shares one elimination.
        key = ("transform", tuple(ring.atoms), tuple(exprs), tuple(tuple(row.items()) for row in rows))
        self.ring = absorbing.chain.memo[key].ring if key in absorbing.chain.memo else ring
        self._polynomials = dict(zip(written, self.ring.convert(exprs)))
        self.transform = absorbing.chain.memo.setdefault(key, Transform(self.ring, list(map(self._vector, rows))))
        self._absorbing = absorbing
        self.wording = PolynomialWriter(
            self.ring,
            {} if request.small else symbols.abbreviations,
            symbols.conventions,
            for_reading=request.purpose != Purpose.CODE,
        )
        if request.purpose == Purpose.READING and not request.small:
            rates = dict.fromkeys(absorbing.chain.system.transitions.rates[:_MOST_KEPT_RATES])
            self.wording.keep_arrangements(symbols.prepare([rate for rate in rates if not rate.uses & STATE]))
        self.notes: list[Note] = []
        self.stated: list[Expr] = []  # the names that only a note uses
        self._in_steps = absorbing.chain.system.in_steps
        self._variable = variable
        self.exponentials = (PowerSum if self._in_steps else ExponentialSum)(
            self.wording, glossary, real_at_values=request.purpose == Purpose.SPREADSHEET
        )
        self.is_constant = all(curve.over in (Horizon.LIMIT, Horizon.TOTAL) for curve in skeleton.curves.values())

    def _vector(self, entries: Entries) -> Vector:
        return {state: self._polynomials[value] for state, value in entries.items() if self._polynomials[value] != 0}

    def _terms(self, curve: Curve, collect: Collect) -> list[Ratio]:
        """Return terms that sum to the curve's transform, or to its value if it is a limit or a total."""
        over = curve.over if curve.over in (Horizon.LIMIT, Horizon.TOTAL) else Horizon.TRANSFORM
        terms = self.transform.solve(self._vector(curve.start), self._vector(curve.weights), over, collect)
        if curve.over == Horizon.INTEGRAL:
            return collect([term * Ratio(self.ring, self.ring.s).inverse() for term in terms])
        return terms

    def _easiest(self, ratio: Ratio, *others: Expr) -> Expr:
        """Return the most readable arrangement of a ratio. Code must not subtract, so it gets the one fraction."""
        is_read = self.request.purpose == Purpose.READING
        arrangements = self.wording.arrangements(ratio) if is_read else [self.wording.ratio(ratio)]
        return self.glossary.easiest([*arrangements, *others])

    def steps(self) -> list[Step]:
        from markovrel.solvers.symbolic.writing.steps import Steps

        curves = [
            (curve, self._vector(curve.start), self._vector(curve.weights)) for curve in self.skeleton.curves.values()
        ]
        return Steps(self._absorbing, self.request, self.transform, self.exponentials).through(curves)

    def main(self) -> Expr:
        """Return the formula's main expression."""
        curves = self.skeleton.curves
        [skeleton] = self.symbols.prepare([self.skeleton.expr])
        try:
            if isinstance(self.request.query, Deviation):
                return self._deviation(*curves.values())
            if isinstance(self.request.query, MeanIfReached):
                return self._mean_if_reached(*curves.values())
            if self._is_steady_hazard():
                return self._steady_hazard()
            if self.request.small:
                return self._approximation(skeleton)
            if self.is_constant and len(curves) == 2:
                return self._long_run_ratio(*curves.values())
            forms = {leaf: self._form(curve) for leaf, curve in curves.items() if leaf in set(postorder([skeleton]))}
        except InfiniteTotal:
            return INFINITY
        return self._assembled(skeleton, forms)

    def _assembled(self, skeleton: Expr, forms: dict[Expr, Expr]) -> Expr:
        """Put the formula of each curve into the skeleton. For a reader, long ones get names."""
        is_combined = self.request.purpose != Purpose.CODE and skeleton not in forms
        if is_combined and sum(map(size, forms.values())) > _LONGEST_INLINE_CURVES:
            has_matrix = any(part.op == "after_events" for part in postorder([skeleton]))
            for leaf, form in forms.items():
                if size(form) > _LONGEST_UNNAMED_CURVE or (has_matrix and form.args):
                    suffix = "(t)" if AGE in postorder([form]) else ""
                    forms[leaf] = self.glossary.define(self.skeleton.curves[leaf].stem, form, suffix)
        main = substitute([skeleton], forms)[0]
        is_plain = self.request.purpose != Purpose.CODE and not any(
            part.op == "convolution" or (part.op == "exp" and part.uses & TIME) for part in postorder([main])
        )
        return cancelled(main, self.symbols.conventions) if is_plain and skeleton not in forms else main

    def _is_steady_hazard(self) -> bool:
        """Whether the limit of the hazard is asked of a system that is sure to fail."""
        if not (self.is_constant and isinstance(self.request.query, Hazard)):
            return False
        *_, survivors = self.skeleton.curves.values()
        rates = self.transform.rates
        parts = self.transform.parts(self._vector(survivors.start), self._vector(survivors.weights))
        return all(any(rates[state].keys() - set(part) for state in part) for part in parts)

    def _steady_hazard(self) -> Expr:
        if self._absorbing.chain.system.has_delays or self.request.with_steps:
            raise NoAnswer(
                f"the limit of hazard has no formula with delays or {flag('--steps')}",
                hint=f"{command('solve')} finds it",
            )
        *_, survivors = self.skeleton.curves.values()
        factors = self.transform.characteristic_factors(self._vector(survivors.start), self._vector(survivors.weights))
        if not factors:
            raise NoAnswer("the system starts in a down state, so it has no hazard")
        hazard = SteadyHazard(factors, self.exponentials, self.request, self.notes, self.stated)
        return hazard.approximation() if self.request.small else hazard.exact()

    def _long_run_ratio(self, above: Curve, below: Curve) -> Expr:
        """Return the ratio of two limits, such as the mean up time: as one fraction, or as a sum over stages."""
        numerator, denominator = (total(self.ring, self._terms(curve, as_one)) for curve in (above, below))
        query = self.request.query
        is_of_failures = not isinstance(query, PerCycle) or query.per == FAILURES
        if denominator.is_zero and not is_of_failures:
            raise NoAnswer(f"{query.name} needs states that are entered and left for ever, and these are not")
        if denominator.is_zero:
            raise NoAnswer(
                f"{self.request.query.name} needs a system that fails and recovers for ever, "
                "and with every rate above 0 this one does not"
            )
        as_fraction = self._easiest(numerator * denominator.inverse())
        if self.request.purpose != Purpose.READING or not isinstance(self.request.query, PerCycle):
            return as_fraction
        down_states = entries_of(self._absorbing.column(IS_DOWN).level[0]) if is_of_failures else {}
        sides = [{state for state in above.weights if (state in down_states) == side} for side in (False, True)]
        stays = [stay_by_stages(self.transform, states) for states in sides if states]
        if not all(stays):
            return as_fraction
        as_sum = signed_sum(self.wording.ratio(stay) for stages in stays for stay in stages)
        return as_sum if effort(as_sum) <= _STAGES_MARGIN * effort(as_fraction) else as_fraction

    def _first_coefficients(self, curve: Curve) -> tuple[Polynomial, Polynomial, Polynomial, Polynomial]:
        """Return a0, a1, b0 and b1, where the curve's transform is (a0 + a1·s + …)/(b0 + b1·s + …)."""
        ring = self.ring
        transform = total(self.ring, self._terms(replace(curve, over=Horizon.POINT), as_one))
        below = math.prod((ring.factors[index] ** power for index, power in transform.below.items()), start=ring.one)
        (a0, a1, *_), (b0, b1, *_) = (
            [*ring.coefficients(polynomial), ring.zero, ring.zero] for polynomial in (transform.above, below)
        )
        return a0, a1, b0, b1

    def _mean_if_reached(self, flow: Curve, reached: Curve) -> Expr:
        """Return the first moment of the flow into the goal, from the slope of its transform, over its probability."""
        probability = total(self.ring, self._terms(reached, as_one))
        if probability.is_zero:
            raise NoAnswer(f"{self.request.query.name} has no value, since no run enters these states")
        a0, a1, b0, b1 = self._first_coefficients(flow)
        return self._easiest(Ratio(self.ring, b0).inverse() ** 2 * (a0 * b1 - a1 * b0) * probability.inverse())

    def _deviation(self, life: Curve) -> Expr:
        """Return the standard deviation of the life, from the first two terms of the transform of R about s = 0."""
        ring = self.ring
        a0, a1, b0, b1 = self._first_coefficients(life)
        if b0 == 0:
            raise InfiniteTotal
        variance = 2 * (a0 * b1 - a1 * b0) - a0**2  # times b0², under the generator; in steps it is less by the mean
        scale, factors = (variance - a0 * b0 if self._in_steps else variance).factor()
        inside = math.prod((factor for factor, power in factors if power % 2), start=ring.one * scale)
        outside = math.prod((factor ** (power // 2) for factor, power in factors), start=ring.one)
        sign = 1 if self.symbols.typical(self.wording.ratio(Ratio(ring, b0).inverse() * outside)) > 0 else -1
        root = apply("sqrt", self.wording.factored(inside))
        return times(root, self.wording.ratio(Ratio(ring, b0 * sign).inverse() * outside))

    def _form(self, curve: Curve) -> Expr:
        """Return the formula of one curve."""
        [time] = self.symbols.prepare([curve.time])
        if curve.over in (Horizon.LIMIT, Horizon.TOTAL):
            return self._constant(curve)
        if self._in_steps:
            return self._in_powers(curve, time)
        if self.request.laplace:
            return signed_sum(map(self.wording.ratio, self._shortest(curve, _MOST_TERMS)))
        if self.request.purpose == Purpose.CODE:
            return apply("add", *(inverse_for_code(term, time, self.wording) for term in self._shortest(curve, 1)))
        arrangements: list[Expr] = []
        paths = self._paths(curve)
        with suppress(_TooLong):
            arrangements += self.exponentials.arrangements(self._poles(curve, may_give_up=bool(paths)), time)
        is_free = self.request.digits is None and not self.request.with_steps
        if paths and is_free or not arrangements:
            arrangements.append(self.exponentials.by_paths(paths, time))
        if is_free and curve.over == Horizon.POINT:
            start = self._vector(curve.start)
            weights = self._vector(curve.weights)
            arrangements += like_units(self.transform, start, weights, time, self.exponentials)
        return self.glossary.easiest(arrangements)

    def _in_powers(self, curve: Curve, time: Expr) -> Expr:
        """Return one curve of a chain in steps, or its generating function."""
        if self.request.laplace:
            return generating_function(total(self.ring, self._terms(curve, as_one)), self._variable, self.wording)
        if self.request.purpose != Purpose.READING:
            return self.symbols.prepare([matrix_power(step_rows(self._absorbing.regimes[0].rates), curve)])[0]
        return self.glossary.easiest(self.exponentials.arrangements(self._poles(curve, may_give_up=False), time))

    def _paths(self, curve: Curve) -> list[Ratio]:
        """Return the transform of each path through an acyclic graph; an empty list for any other graph."""
        if any(len(part) > 1 for part in self.transform.parts(self._vector(curve.start), self._vector(curve.weights))):
            return []
        with suppress(_TooLong):
            over = Horizon.POINT if curve.over == Horizon.TOTAL else curve.over
            terms = self._terms(replace(curve, over=over), _by_paths)
            return [] if any(degree(term.above) for term in terms) else terms
        return []

    def _poles(self, curve: Curve, *, may_give_up: bool) -> list[Pole]:
        def in_partial_fractions(terms: list[Ratio]) -> list[Ratio]:
            fractions = partial_fractions(self.ring, terms)
            if may_give_up and any(len(term.above) > _MOST_TERMS for term in fractions):
                raise _TooLong
            return fractions

        is_linear = self.transform.has_linear_poles(self._vector(curve.start), self._vector(curve.weights))
        return invert(self.ring, self._terms(curve, in_partial_fractions if is_linear else as_one))

    def _shortest(self, curve: Curve, most_terms: int) -> list[Ratio]:
        """Return the transform as one fraction if that stays small, or else as a sum over the paths."""
        for collect in (partial(_one_within, most_terms), _by_paths):
            try:
                return self._terms(curve, collect)
            except _TooLong:
                continue
        return self._terms(curve, as_one)

    def _constant(self, curve: Curve) -> Expr:
        """Return a limit or a total. A total in an acyclic graph has several arrangements to choose from."""
        start = self._vector(curve.start)
        weights = self._vector(curve.weights)
        parts = self.transform.parts(start, weights)
        if curve.over == Horizon.LIMIT or any(len(part) > 1 or not self.transform.rates[part[0]] for part in parts):
            return self._easiest(total(self.ring, self._terms(curve, as_one)))
        arrangements = []
        with suppress(_TooLong):
            arrangements.append(self._easiest(total(self.ring, self._terms(curve, partial(_one_within, _MOST_TERMS)))))
        if arrangements and self.request.purpose == Purpose.READING and len(parts) <= _MOST_INTEGRATED_STATES:
            with suppress(_TooLong):
                arrangements.append(self._integrated(self._poles(replace(curve, over=Horizon.POINT), may_give_up=True)))
        if 0 < len(paths := self._paths(curve)) <= _MOST_READ_PATHS:
            arrangements.append(self.exponentials.by_paths(paths, None))
        stays = self._stays([state for [state] in parts[::-1]], start)
        arrangements.append(
            signed_sum(times(self.wording.factored(weights[i]), stays[i]) for i in stays if i in weights)
        )
        return self.glossary.easiest(arrangements)

    def _integrated(self, poles: Sequence[Pole]) -> Expr:
        """Return the integral over all time of a sum of exponentials, term by term."""
        ring = self.ring
        terms = []
        for pole in self.exponentials.ordered(poles):
            scale = Ratio(ring, ring.factors[pole.factor] - ring.s).inverse()
            terms.append(total(ring, (ratio * scale**power for power, ratio in enumerate(pole.coefficients, 1))))
        return signed_sum(map(self.wording.ratio, terms))

    def _stays(self, states: Sequence[int], start: Vector) -> Mapping[int, Expr]:
        """Return the mean time in each state of an acyclic graph: what flows in, over its exit rate."""
        inflow = {state: [self.wording.factored(start[state])] if state in start else [] for state in states}
        stays = {}
        for state in states:
            leaving = self.glossary.shorten("Λ", self.wording.factored(self.transform.exit_rate(state)), 3)
            stays[state] = self.glossary.define("T", times(signed_sum(inflow[state]), apply("inv", leaving)))
            for target, rate in self.transform.rates[state].items():
                inflow.get(target, []).append(times(self.wording.factored(rate), stays[state]))
        return stays

    def _approximation(self, skeleton: Expr) -> Expr:
        def to_depth(depth: int) -> Series[SymbolicNumber]:
            expansion = Expansion(self.ring, self.request.orders, depth)
            known = {leaf: self._series(curve, expansion) for leaf, curve in self.skeleton.curves.items()}
            return expansion.of_expression(skeleton, known)

        return first_terms(to_depth, self.request.terms, self.symbols.conventions, self.notes)

    def _series(self, curve: Curve, expansion: Expansion) -> Series[SymbolicNumber]:
        """Return a curve as a series in the small quantity, by inverting each term of its transform's series."""
        [time] = self.symbols.prepare([curve.time])
        in_the_time = {part.value for part in postorder([time]) if part.op == "param"}
        if time is not AGE and in_the_time & self.request.orders.keys():
            raise NoAnswer("a period cannot be one of the small parameters", hint="make the rates small instead")
        can_cancel = isinstance(self.request.query.observable, DeclaredReward)
        series = expansion.of_ratios(self._terms(curve, as_one if can_cancel else expansion.collect))
        if curve.over in (Horizon.LIMIT, Horizon.TOTAL) or self.request.laplace:
            return {order: SymbolicNumber(self.wording.ratio(term)) for order, term in series.items()}
        shift = int("t" in self.request.orders)  # 1/s has the order of t, and its inverse is 1
        inverses = {order - shift: self._inverted(term, time) for order, term in series.items()}
        return {order: SymbolicNumber(inverse) for order, inverse in inverses.items() if inverse is not ZERO}

    def _inverted(self, term: Ratio, time: Expr) -> Expr:
        is_polynomial = all(self.ring.factors[index] == self.ring.s for index in term.poles)
        if self.request.purpose == Purpose.CODE and not (is_polynomial or self._in_steps):
            return inverse_for_code(term, time, self.wording)
        return self.glossary.easiest(self.exponentials.arrangements(invert(self.ring, [term]), time))


def _hides_a_one(rate: Expr) -> bool:
    """Whether a rate may hold 1 − exp(−a) or 1 − (1 − p)^n, which cancel if they are multiplied out."""
    return any(part.op == "exp" or (part.op == "pow" and part.args[0].op != "param") for part in postorder([rate]))


def _one_within(most_terms: int, terms: list[Ratio]) -> list[Ratio]:
    """Add the terms into one fraction, or raise _TooLong if its numerator passes ``most_terms``."""
    result: list[Ratio] = []
    for term in terms:
        result = as_one([*result, term])
        if result and len(result[0].above) > most_terms:
            raise _TooLong
    return result


def _by_paths(terms: list[Ratio]) -> list[Ratio]:
    terms = by_poles(terms)
    if len(terms) > _MOST_PATHS:
        raise _TooLong
    return terms
