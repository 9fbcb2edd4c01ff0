"""The derivation that a student would hand in: equations, transform, solution, poles and partial fractions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, node, number
from markovrel.expressions.shapes import function, is_negative, signed_sum, symbol, times
from markovrel.model.chains.state_names import short_names
from markovrel.model.questions.closed_form import Definition, FormulaRequest, Step
from markovrel.solvers.absorbing_chain import AbsorbingChain
from markovrel.solvers.symbolic.algebra.exponentials import ExponentialSum, Mode
from markovrel.solvers.symbolic.algebra.powers import generating_function
from markovrel.solvers.symbolic.algebra.residues import invert, partial_fractions
from markovrel.solvers.symbolic.algebra.ring import Ratio, degree, total
from markovrel.solvers.symbolic.algebra.transform import Transform, Vector, as_one
from markovrel.solvers.symbolic.curves import Curve, Horizon
from markovrel.solvers.symbolic.writing.kolmogorov import Kolmogorov, key_of
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.limits import MAX_STEPS_STATES
from markovrel.support.names import unused_name
from markovrel.support.options import command


class Steps:
    def __init__(
        self, absorbing: AbsorbingChain, request: FormulaRequest, transform: Transform, exponentials: ExponentialSum
    ) -> None:
        chain = absorbing.chain
        if chain.system.events or request.small:
            raise NoAnswer(
                "the steps are shown for an exact formula without periodic events",
                hint=f"{command('equations')} gives the first",
            )
        if absorbing.size > MAX_STEPS_STATES:
            raise NoAnswer(f"the steps have a limit of {MAX_STEPS_STATES} states, and this chain has {absorbing.size}")
        self._request = request
        self._transform = transform
        self._exponentials = exponentials
        self._ring = transform.ring
        self._wording = exponentials.wording
        self._in_steps = chain.system.in_steps
        self._s = symbol(unused_name("z" if self._in_steps else "s", chain.system.definitions))
        ends = sorted(set(range(chain.size)) - set(absorbing.origin.tolist()))
        is_one_end = len(ends) == absorbing.size - len(absorbing.origin) == 1 and not chain.system.variables
        self._short = short_names(chain, [*absorbing.origin.tolist(), *(ends if is_one_end else [])])
        self._ends = [
            unused_name(name, self._short.names) for name in ("F", "X")[: absorbing.size - len(self._short.names)]
        ]
        self._absorbs = absorbing.size > len(absorbing.origin)
        rates = [{target: self._wording.factored(rate) for target, rate in row.items()} for row in transform.rates]
        self._equations = Kolmogorov([*self._short.names, *self._ends], rates, self._collected)

    def _collected(self, rate: Expr) -> Expr:
        return self._wording.factored(self._ring.convert([rate])[0]) if self._ring.knows(rate) else rate

    def _in_s(self, ratio: Ratio) -> Expr:
        if self._in_steps:
            return generating_function(ratio, self._s, self._wording)
        return substitute([self._wording.ratio(ratio)], {self._ring.atoms[0]: self._s})[0]

    def _starred(self, state: int) -> Expr:
        return self._equations.of(state, "*", self._s.value)

    def _solved(self, start: Vector, weights: Vector) -> Ratio:
        return total(self._ring, self._transform.solve(start, weights, Horizon.TRANSFORM, as_one))

    def through(self, curves: Sequence[tuple[Curve, Vector, Vector]]) -> list[Step]:
        """Return the steps that lead to these curves, each given with its start and its weights."""
        start = curves[0][1]
        equations = self._equations = replace(self._equations, start=min(start, default=0))
        shares = {state: self._wording.factored(share) for state, share in start.items()}
        last = function("", equations.names[-1])
        ending: list[str | Expr] = [", in which ", last, " is never left"] if self._absorbs else []
        needed = sorted({state for _, _, weights in curves for state in weights}, key=equations.order().index)
        laws = Step(["The Kolmogorov equations", *ending, ":"], list(equations.forward()))
        transform = "the Laplace transform"
        if self._in_steps:
            laws = Step(["The equations of one step", *ending, ":"], list(equations.recurrences()))
            transform = "the generating function"
        steps = [
            *key_of(self._short),
            *(Step([function("", end), " stands for states in which the process is stopped."]) for end in self._ends),
            laws,
            equations.at_the_start(shares),
            Step(
                [f"With a star for {transform} in the variable ", self._s, ", they become:"],
                list(self._transformed(shares)),
            ),
            Step(
                ["Solving these equations gives:"],
                [(self._starred(i), self._in_s(self._solved(start, {i: self._ring.one}))) for i in needed],
            ),
        ]
        for curve, _, weights in curves:
            steps += self._of_curve(curve, start, weights, len(curves) > 1)
        return steps

    def _transformed(self, shares: dict[int, Expr]) -> Iterator[Definition]:
        if self._in_steps:
            arrivals = self._equations.arrivals(self._starred)
            for state in self._equations.order():
                yield self._starred(state), signed_sum([shares.get(state, ZERO), times(self._s, arrivals[state])])
            return
        inflows = self._equations.inflows(self._starred)
        for state in self._equations.order():
            leaving = self._in_s(Ratio(self._ring, self._ring.s + self._transform.exit_rate(state)))
            yield (
                signed_sum([times(leaving, self._starred(state)), *(apply("neg", t) for t in inflows[state])]),
                shares.get(state, ZERO),
            )

    def _of_curve(self, curve: Curve, start: Vector, weights: Vector, is_one_of_several: bool) -> Iterator[Step]:
        query = self._request.query
        is_the_measure = not is_one_of_several and (
            curve.over == Horizon.POINT or (curve.over == Horizon.LIMIT and not query.dimension)
        )
        if is_the_measure:
            stem = query.symbol
        elif query.name.lower() == "mttf":
            stem = "R"
        else:
            stem = curve.stem
        name = function(stem, "", self._s.value, "*")
        ratio = self._solved(start, weights)
        terms = [
            times(self._wording.factored(weights[state]), self._starred(state))
            for state in self._equations.order()
            if state in weights
        ]
        weighted = signed_sum(terms)
        if self._in_steps:
            yield from self._in_powers(curve, name, weighted, ratio)
            return
        if curve.over == Horizon.INTEGRAL:
            ratio = ratio * Ratio(self._ring, self._ring.s).inverse()
            weighted = times(weighted, apply("inv", self._s))
        words = "The transform of the integral is:" if curve.over == Horizon.INTEGRAL else "It follows that:"
        yield Step([words], [(name, weighted), (name, self._in_s(ratio))])
        if curve.over == Horizon.TOTAL:
            yield Step(["The integral over all time is ", name, " at ", self._s, " = 0."])
        elif curve.over == Horizon.LIMIT:
            yield Step(["The long run is the limit of ", times(self._s, name), " as ", self._s, " → 0."])
        elif not self._request.laplace:
            poles = self._exponentials.ordered(invert(self._ring, [ratio]))
            modes = [mode for pole in poles for mode in self._exponentials.modes(pole)]
            listed = [piece for place in dict.fromkeys(map(_place, modes)) for piece in (", ", *place)][1:]
            yield Step(["Its poles are at ", *listed, "."] if modes else ["It has no poles."])
            yield Step(["Partial fractions:"], [(name, signed_sum(map(self._fraction, modes)))])

    def _in_powers(self, curve: Curve, name: Expr, weighted: Expr, ratio: Ratio) -> Iterator[Step]:
        """Yield the steps from the states' generating functions to a curve in discrete time."""
        z = self._s
        words = "It follows that:"
        if curve.over == Horizon.INTEGRAL:
            ratio = ratio * Ratio(self._ring, self._ring.s).inverse()
            weighted = times(weighted, z, apply("inv", subtract(ONE, z)))
            words = "The generating function of the sum is:"
        yield Step([words], [(name, weighted), (name, self._in_s(ratio))])
        if curve.over == Horizon.TOTAL:
            yield Step(["The sum over all steps is ", name, " at ", z, " = 1."])
        elif curve.over == Horizon.LIMIT:
            yield Step(["The long run is the limit of ", times(subtract(ONE, z), name), " as ", z, " → 1."])
        elif not self._request.laplace:
            if all(degree(self._ring.factors[index]) == 1 for index in ratio.poles):
                yield Step(
                    ["Partial fractions:"],
                    [(name, signed_sum(map(self._in_s, partial_fractions(self._ring, [ratio]))))],
                )
            x = symbol("x")
            geometric = apply("inv", subtract(ONE, times(x, z)))
            yield Step(["Each term ", geometric, " of the partial fractions stands for ", apply("pow", x, AGE), "."])

    def _fraction(self, mode: Mode) -> Expr:
        """Return the Laplace transform of one mode, as a term of the partial fractions."""
        shifted = signed_sum([self._s, times(number(-1), mode.exponent)])
        if mode.wave is None:
            order = mode.power + 1
            scale = number(math.factorial(mode.power))
            term = times(scale, mode.amplitude, apply("inv", apply("pow", shifted, number(order))))
            sign = number(-1 if is_negative(term) else 1)
            return term if mode.over is None else times(sign, node("roots", times(sign, term), mode.over))
        # t^k times a wave has the real or the imaginary part of k!/(x − iω)^(k+1).
        kind, omega = mode.wave
        order = mode.power + 1
        above = signed_sum(
            times(
                number(math.comb(order, j) * (-1) ** (j // 2)),
                apply("pow", shifted, number(order - j)),
                apply("pow", omega, number(j)),
            )
            for j in range(kind == "sin", order + 1, 2)
        )
        below = apply("add", apply("pow", shifted, number(2)), apply("pow", omega, number(2)))
        return times(
            number(math.factorial(mode.power)), mode.amplitude, above, apply("inv", apply("pow", below, number(order)))
        )


def _place(mode: Mode) -> tuple[str | Expr, ...]:
    """Return the words that say where a mode's poles lie."""
    if mode.over is not None:
        return "the roots of ", mode.over
    return (mode.exponent, " ± i·", mode.wave[1]) if mode.wave else (mode.exponent,)
