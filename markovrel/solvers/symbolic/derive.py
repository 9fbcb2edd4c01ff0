"""From a chain and a request to a ClosedForm."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from markovrel.expressions.arithmetic import apply, exact_value, substitute
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, leaves, node, number, postorder
from markovrel.expressions.operations import TIME
from markovrel.expressions.shapes import INFINITY, rebuilt, signed_sum, size, symbol, times
from markovrel.model.chain import Chain, Entries
from markovrel.model.closed_form import ClosedForm, FormulaRequest, Purpose, Step
from markovrel.model.query import Over, Quantity
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import AbsorbingChain, absorbing_chain
from markovrel.solvers.symbolic.curves import Curve, CurveFormula, Horizon, skeleton_of
from markovrel.solvers.symbolic.exponentials import ExponentialSum
from markovrel.solvers.symbolic.glossary import ROOT, Glossary
from markovrel.solvers.symbolic.orders import Graded, LeadingOrders, leading_of
from markovrel.solvers.symbolic.readability import total_effort
from markovrel.solvers.symbolic.residues import Pole, invert, partial_fractions
from markovrel.solvers.symbolic.ring import Ratio, Ring, degree, total
from markovrel.solvers.symbolic.semi_markov import with_equivalent_rates
from markovrel.solvers.symbolic.symbols import FormulaSymbols, Kept
from markovrel.solvers.symbolic.transform import Collect, InfiniteTotal, Transform, Vector, as_one, by_poles
from markovrel.solvers.symbolic.wording import PolynomialWriter, cancelled, prepared
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.limits import MAX_FORMULA_STATES
from markovrel.support.names import unused_name

_MOST_PATHS = 3000
_MOST_TERMS = 600
_POLYNOMIAL = ("add", "mul", "neg")
_MOST_EFFORT_FOR_ANOTHER = 120
_MOST_READ_PATHS = 150


class _TooLong(Exception):
    """This arrangement of the formula would be too long; another may do."""


def derive(chain: Chain, valuation: Valuation, request: FormulaRequest) -> ClosedForm:
    """The model's own names are kept, unless they hide that two poles are equal."""

    def attempt(kept: Kept) -> ClosedForm | None:
        symbols = FormulaSymbols(valuation, request, kept)
        form = _derive(chain, symbols, request)
        below = [part.args[0] for part in postorder([form.whole]) if part.op == "inv"] if form.variable else []
        factors = {arg for part in below for arg in (part.args if part.op == "mul" else [part])}
        return None if any(map(symbols.vanishes, factors)) else form

    found = attempt(Kept.PRODUCTS) or _derive(chain, FormulaSymbols(valuation, request, Kept.NONE), request)
    is_worth_another = request.purpose != Purpose.CODE and FormulaSymbols(valuation, request).has_sums
    if is_worth_another and _effort_of(found) < _MOST_EFFORT_FOR_ANOTHER and (named := attempt(Kept.ALL)):
        return min(named, found, key=_effort_of)
    return found


def _effort_of(form: ClosedForm) -> float:
    return total_effort(form.main, (meaning for name, meaning in form.definitions if "\0" in name.value))


def _derive(chain: Chain, symbols: FormulaSymbols, request: FormulaRequest) -> ClosedForm:
    query, system = request.query, chain.system
    time = query.time if query.time is not None else request.time
    if query.formula is not None:
        if len(query.operands) != 1 or query.formula.op != "inv" or request.laplace or request.with_steps:
            raise NoAnswer(f"{query.name} is made of several answers, and has no formula here")
        return _reciprocal(_derive(chain, symbols, replace(request, query=query.operands[0])), request)
    if query.is_deviation and (not system.is_homogeneous or request.small or request.with_steps):
        raise NoAnswer(f"{query.name} has a formula only for constant rates, and without --approx and --steps")
    if system.ages or system.phases or query.absorbing_sets.opens:
        raise NoAnswer("a model with phases or ageing has no formula here", hint="`solve` and `plot` give its numbers")
    if system.has_delays and (system.events or request.with_steps):
        cause = "periodic events" if system.events else "--steps"
        raise NoAnswer(f"delays and {cause} do not go together in a formula")
    if system.has_delays and (time != math.inf or query.level is not None):
        hint = "ask for mttf, or add -t inf; `solve` and `plot` give the numbers at any time"
        raise NoAnswer("with delays, only limits and mean times have a formula", hint=hint)
    absorbing = absorbing_chain(chain, query.absorbing_sets, symbols.structure)
    if absorbing.size > MAX_FORMULA_STATES:
        hint = "make the model smaller with --set, or ask for numbers"
        raise NoAnswer(
            f"a formula has a limit of {MAX_FORMULA_STATES:,} states, and this chain has {absorbing.size:,}", hint=hint
        )
    if request.laplace and (time is not None or query.level or query.per or query.over == Over.MEAN or system.events):
        raise NoAnswer(
            f"{query.name} has no rational Laplace transform here",
            hint="ask for reliability or a probability, with no -t",
        )
    is_earned_at_once = absorbing.at_start(query.observable) is not ZERO
    if request.laplace and is_earned_at_once:
        raise NoAnswer(
            "a reward that instant moves earn at the start has no transform here", hint="leave out --laplace"
        )
    at = AGE if time is None or time == math.inf else number(exact_value(time))
    if system.events:
        from markovrel.solvers.symbolic.renewal import periodic_skeleton

        try:
            skeleton = periodic_skeleton(absorbing, query, time, symbols)
        except InfiniteTotal:
            skeleton = CurveFormula(expr=INFINITY)
    elif query.level is not None:
        skeleton = _mission_skeleton(absorbing, request)
    else:
        skeleton = skeleton_of(absorbing, query, time, at)
    if system.has_delays:
        absorbing, skeleton = with_equivalent_rates(absorbing, skeleton, request)
    glossary = Glossary()
    variable = symbol(unused_name("s", system.definitions)) if request.laplace else ROOT
    derivation = _Derivation(absorbing, skeleton, symbols, request, glossary, variable)
    main = derivation.main()
    has_first_mean = query.over == Over.MEAN and time is None and not is_earned_at_once
    if request.purpose == Purpose.CODE and has_first_mean and not request.small:
        [curve] = skeleton.curves.values()
        first = apply("add", *(apply("mul", share, curve.weights.get(i, ZERO)) for i, share in curve.start.items()))
        main = apply("if", apply("eq", AGE, ZERO), symbols.prepare([first])[0], main)
    steps = derivation.steps(absorbing) if request.with_steps else []
    glossary.entries |= {
        name: meaning
        for name, meaning in symbols.definitions.items()
        if request.purpose != Purpose.CODE or name.op == "symbol"
    }
    definitions = glossary.needed([main, *(right for step in steps for _, right in step.equations)])
    used = set(postorder([main, *(meaning for _, meaning in glossary.needed([main]))]))
    is_silent = derivation.is_constant or request.purpose == Purpose.CODE
    form = ClosedForm(
        request,
        variable if request.laplace else AGE if time is None and query.level is None else None,
        main,
        definitions,
        tuple((name, meaning) for name, meaning in glossary.implied.items() if name in used),
        tuple(divisor for divisor in derivation.wording.differences if divisor in used and not is_silent),
        symbols.arguments,
        ROOT,
        system.unit,
        system.title,
        pairs=tuple(pair for pair in glossary.pairs if {*pair[:2]} <= dict(definitions).keys()),
        steps=tuple(steps),
        taken=frozenset(system.definitions),
    )
    return form.changed(lambda expr: rebuilt(expr, lambda part: symbols.complements.get(part, part)))


def _reciprocal(form: ClosedForm, request: FormulaRequest) -> ClosedForm:
    factors = form.main.args if form.main.op == "mul" else [form.main]
    flipped = [own.args[0] if own.op == "inv" else apply("inv", own) for own in factors]
    return replace(form, request=request, main=INFINITY if form.main is ZERO else times(*flipped))


def _mission_skeleton(absorbing: AbsorbingChain, request: FormulaRequest) -> CurveFormula:
    """A life that is exponential falls to a level at −log(level) × MTTF."""
    query = request.query
    if len(absorbing.origin) != 1 or len(absorbing.initial.states) != 1 or query.level is None:
        raise NoAnswer(
            "this mission time is the root of a sum of exponentials, which has no closed form", hint="`solve` finds it"
        )
    skeleton = skeleton_of(absorbing, replace(query, over=Over.INTEGRAL), math.inf, AGE)
    skeleton.expr = apply("mul", apply("log", number(1 / query.level)), skeleton.expr)
    return skeleton


class _Derivation:
    def __init__(
        self,
        absorbing: AbsorbingChain,
        skeleton: CurveFormula,
        symbols: FormulaSymbols,
        request: FormulaRequest,
        glossary: Glossary,
        variable: Expr,
    ) -> None:
        self.skeleton, self.symbols, self.request, self.glossary = skeleton, symbols, request, glossary
        flow = absorbing.regimes[0].rates
        rows = [flow.merged(state) for state in range(absorbing.size)]
        vectors = [*rows, *(part for curve in skeleton.curves.values() for part in (curve.start, curve.weights))]
        written = list({value: None for vector in vectors for value in vector.values()})
        exprs = prepared(written, symbols.values)
        # The leading orders of 1 and exp(−λ) cancel, so such a difference must stay whole.
        may_cancel = any(
            p.op not in _POLYNOMIAL
            and p.args
            and not _is_power_of_parameter(p)
            and {*leaves([p], "param")} & {*request.small}
            for p in postorder(exprs)
        )
        for_machines = request.purpose == Purpose.CODE or (
            request.purpose == Purpose.SPREADSHEET and any(map(_hides_a_one, exprs))
        )
        self.ring = Ring(exprs, variable, positive=may_cancel or (for_machines and not request.small))
        self._polynomials = dict(zip(written, self.ring.convert(exprs)))
        self.transform = Transform(self.ring, [self._vector(row) for row in rows])
        self.wording = PolynomialWriter(
            self.ring,
            {} if request.small else symbols.abbreviations,
            symbols.conventions,
            for_reading=request.purpose != Purpose.CODE,
        )
        self.exponentials = ExponentialSum(
            self.wording, glossary, real_at_values=request.purpose == Purpose.SPREADSHEET
        )
        self.is_constant = all(curve.over in (Horizon.LIMIT, Horizon.TOTAL) for curve in skeleton.curves.values())

    def _vector(self, entries: Entries) -> Vector:
        return {state: self._polynomials[value] for state, value in entries.items() if self._polynomials[value] != 0}

    def _terms(self, curve: Curve, collect: Collect) -> list[Ratio]:
        over = curve.over if curve.over in (Horizon.LIMIT, Horizon.TOTAL) else Horizon.TRANSFORM
        terms = self.transform.solve(self._vector(curve.start), self._vector(curve.weights), over, collect)
        if curve.over == Horizon.INTEGRAL:
            return collect([term * Ratio(self.ring, self.ring.s).inverse() for term in terms])
        return terms

    def _easiest(self, ratio: Ratio, *others: Expr) -> Expr:
        """Code must not subtract, so it takes the one fraction."""
        is_read = self.request.purpose == Purpose.READING
        return self.glossary.easiest(
            [*(self.wording.arrangements(ratio) if is_read else [self.wording.ratio(ratio)]), *others]
        )

    def steps(self, absorbing: AbsorbingChain) -> list[Step]:
        from markovrel.solvers.symbolic.steps import Steps

        curves = [
            (curve, self._vector(curve.start), self._vector(curve.weights)) for curve in self.skeleton.curves.values()
        ]
        return Steps(absorbing, self.request, self.transform, self.exponentials).through(curves)

    def main(self) -> Expr:
        curves, [skeleton] = self.skeleton.curves, self.symbols.prepare([self.skeleton.expr])
        try:
            if self.request.query.is_deviation:
                return self._deviation(*curves.values())
            if self.request.small:
                return self._leading(skeleton)
            if self.is_constant and len(curves) == 2:
                above, below = (total(self.ring, self._terms(curve, as_one)) for curve in curves.values())
                if below.above == 0 and self.request.query.needs_cycle:
                    raise NoAnswer(
                        f"{self.request.query.name} needs a system that fails and recovers for ever, "
                        "and with every rate above 0 this one does not"
                    )
                if below.above == 0:
                    raise NoAnswer(
                        f"the limit of {self.request.query.name} is the root of a polynomial", hint="`solve` finds it"
                    )
                return self._easiest(above * below.inverse())
            forms = {leaf: self._form(curve) for leaf, curve in curves.items() if leaf in set(postorder([skeleton]))}
        except InfiniteTotal:
            return INFINITY
        if self.request.purpose != Purpose.CODE and skeleton not in forms and sum(map(size, forms.values())) > 12:
            for leaf, form in forms.items():
                if size(form) > 3:
                    forms[leaf] = self.glossary.define(
                        curves[leaf].stem, form, "(t)" if AGE in postorder([form]) else ""
                    )
        main = substitute([skeleton], forms)[0]
        is_plain = self.request.purpose != Purpose.CODE and not any(
            part.op == "convolution" or (part.op == "exp" and part.uses & TIME) for part in postorder([main])
        )
        return cancelled(main, self.symbols.conventions) if is_plain and skeleton not in forms else main

    def _deviation(self, life: Curve) -> Expr:
        """From the first two terms of the transform of R about s = 0. Squares are taken out of the root."""
        ring, transform = self.ring, total(self.ring, self._terms(replace(life, over=Horizon.POINT), as_one))
        below = math.prod((ring.factors[index] ** power for index, power in transform.below.items()), start=ring.one)
        (a0, a1, *_), (b0, b1, *_) = (
            [*ring.coefficients(own), ring.zero, ring.zero] for own in (transform.above, below)
        )
        if b0 == 0:
            raise InfiniteTotal
        scale, factors = (2 * (a0 * b1 - a1 * b0) - a0**2).factor()
        inside = math.prod((factor for factor, power in factors if power % 2), start=ring.one * scale)
        outside = math.prod((factor ** (power // 2) for factor, power in factors), start=ring.one)
        sign = 1 if self.symbols.typical(self.wording.ratio(Ratio(ring, b0).inverse() * outside)) > 0 else -1
        root = apply("sqrt", self.wording.factored(inside))
        return times(root, self.wording.ratio(Ratio(ring, b0 * sign).inverse() * outside))

    def _form(self, curve: Curve) -> Expr:
        [time] = self.symbols.prepare([curve.time])
        if curve.over in (Horizon.LIMIT, Horizon.TOTAL):
            return self._constant(curve)
        if self.request.laplace:
            return signed_sum(map(self.wording.ratio, self._shortest(curve, _MOST_TERMS)))
        if self.request.purpose == Purpose.CODE:
            return apply("add", *(self._inverse(term, time) for term in self._shortest(curve, 1)))
        found: list[Expr] = []
        paths = self._paths(curve)
        with suppress(_TooLong):
            found += self.exponentials.arrangements(self._poles(curve, may_give_up=bool(paths)), time)
        if paths and self.request.digits is None and not self.request.with_steps or not found:
            found.append(self.exponentials.by_paths(paths, time))
        return self.glossary.easiest(found)

    def _paths(self, curve: Curve) -> list[Ratio]:
        """The transform of each way through a graph without cycles; none for any other."""
        if any(len(part) > 1 for part in self.transform.parts(self._vector(curve.start), self._vector(curve.weights))):
            return []
        with suppress(_TooLong):
            over = Horizon.POINT if curve.over == Horizon.TOTAL else curve.over
            terms = self._terms(replace(curve, over=over), _by_paths)
            return [] if any(degree(term.above) for term in terms) else terms
        return []

    def _poles(self, curve: Curve, *, may_give_up: bool) -> list[Pole]:
        def in_partial_fractions(terms: list[Ratio]) -> list[Ratio]:
            found = partial_fractions(self.ring, terms)
            if may_give_up and any(len(term.above) > _MOST_TERMS for term in found):
                raise _TooLong
            return found

        is_linear = self.transform.has_linear_poles(self._vector(curve.start), self._vector(curve.weights))
        return invert(self.ring, self._terms(curve, in_partial_fractions if is_linear else as_one))

    def _shortest(self, curve: Curve, most_terms: int) -> list[Ratio]:
        """As one fraction if that stays small, or else as a sum over the paths through the graph."""
        for collect in (partial(_one_within, most_terms), _by_paths):
            try:
                return self._terms(curve, collect)
            except _TooLong:
                continue
        return self._terms(curve, as_one)

    def _inverse(self, term: Ratio, time: Expr) -> Expr:
        def listed(polynomial: object) -> Expr:
            return node("list", *map(self.wording.factored, self.ring.coefficients(polynomial)))

        scale, above = (
            Ratio(self.ring, self.ring.one, {i: k for i, k in term.below.items() if i not in term.poles}),
            term.above,
        )
        factors = [listed(self.ring.factors[index]) for index, power in term.poles.items() for _ in range(power)]
        if len(factors) == 1 and len(factors[0].args) == 2:
            return times(self.wording.ratio(scale * above), apply("exp", apply("neg", times(factors[0].args[0], time))))
        return times(self.wording.ratio(scale), node("invert", time, listed(above), *factors))

    def _constant(self, curve: Curve) -> Expr:
        start, weights = self._vector(curve.start), self._vector(curve.weights)
        parts = self.transform.parts(start, weights)
        if curve.over == Horizon.LIMIT or any(len(part) > 1 or not self.transform.rates[part[0]] for part in parts):
            return self._easiest(total(self.ring, self._terms(curve, as_one)))
        found = []
        with suppress(_TooLong):
            found.append(self._easiest(total(self.ring, self._terms(curve, partial(_one_within, _MOST_TERMS)))))
        if found and self.request.purpose == Purpose.READING and len(parts) <= 32:
            with suppress(_TooLong):
                found.append(self._integrated(self._poles(replace(curve, over=Horizon.POINT), may_give_up=True)))
        if 0 < len(paths := self._paths(curve)) <= _MOST_READ_PATHS:
            found.append(self.exponentials.by_paths(paths, None))
        stays = self._stays([state for [state] in parts[::-1]], start)
        found.append(signed_sum(times(self.wording.factored(weights[i]), stays[i]) for i in stays if i in weights))
        return self.glossary.easiest(found)

    def _integrated(self, poles: Sequence[Pole]) -> Expr:
        """The sum of exponentials, integrated term by term."""
        ring, terms = self.ring, []
        for pole in self.exponentials.ordered(poles):
            scale = Ratio(ring, ring.factors[pole.factor] - ring.s).inverse()
            terms.append(total(ring, (ratio * scale**power for power, ratio in enumerate(pole.coefficients, 1))))
        return signed_sum(map(self.wording.ratio, terms))

    def _stays(self, states: Sequence[int], start: Vector) -> Mapping[int, Expr]:
        """In a graph without cycles, the mean time in each state: what flows in, over its exit rate."""
        inflow = {state: [self.wording.factored(start[state])] if state in start else [] for state in states}
        stays = {}
        for state in states:
            leaving = self.glossary.shorten("Λ", self.wording.factored(self.transform.exit_rate(state)), 3)
            stays[state] = self.glossary.define("T", times(signed_sum(inflow[state]), apply("inv", leaving)))
            for target, rate in self.transform.rates[state].items():
                inflow.get(target, []).append(times(self.wording.factored(rate), stays[state]))
        return stays

    def _leading(self, skeleton: Expr) -> Expr:
        orders = LeadingOrders(self.ring, self.request.small)
        known: dict[Expr, Graded] = {}
        for leaf, curve in self.skeleton.curves.items():
            can_cancel = self.request.query.observable.kind == Quantity.REWARD
            terms = orders.leading(self._terms(curve, as_one if can_cancel else orders.leading))
            [time] = self.symbols.prepare([curve.time])
            if not terms:
                skeleton = substitute([skeleton], {leaf: ZERO})[0]
                continue
            if {part.value for part in postorder([time]) if part.op == "param"} & set(self.request.small):
                raise NoAnswer("a period cannot be one of the small parameters", hint="make the rates small instead")
            if curve.over in (Horizon.LIMIT, Horizon.TOTAL) or self.request.laplace:
                form = self.wording.ratio(terms[0])
            elif self.request.purpose == Purpose.CODE and set(
                map(str, (self.ring.factors[i] for i in terms[0].poles))
            ) != {str(self.ring.s)}:
                form = self._inverse(terms[0], time)
            else:
                form = self.glossary.easiest(self.exponentials.arrangements(invert(self.ring, terms), time))
            known[leaf] = orders.of_ratio(terms[0])[0], substitute([form], orders.atoms)[0]
        self.glossary.entries = dict(
            zip(self.glossary.entries, substitute(list(self.glossary.entries.values()), orders.atoms))
        )
        main = leading_of(skeleton, known, self.request.small)
        is_plain = not any(part.op in ("exp", "invert", "roots") for part in postorder([main]))
        return (
            cancelled(main, self.symbols.conventions, always=size(main) < 60) if is_plain and main is not ONE else main
        )


def _is_power_of_parameter(expr: Expr) -> bool:
    return expr.op in ("inv", "pow") and expr.args[0].op == "param" and all(arg.op == "number" for arg in expr.args[1:])


def _hides_a_one(rate: Expr) -> bool:
    """Multiplied out, 1 − exp(−a) and 1 − (1 − p)^n would be small differences of numbers near 1."""
    return any(part.op == "exp" or (part.op == "pow" and part.args[0].op != "param") for part in postorder([rate]))


def _one_within(most_terms: int, terms: list[Ratio]) -> list[Ratio]:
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
