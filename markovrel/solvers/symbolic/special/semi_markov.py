"""Limits and mean times of a semi-Markov process: a model with delays, where every move starts all clocks afresh.

They depend only on each state's mean sojourn time and on the probabilities of its exits. So a delay may be replaced by
the rate that keeps both: the probability that the delay ends the sojourn, over the mean sojourn time. The other rates
remain as they are. That probability is the Laplace-Stieltjes transform of the delay at the sum of the other rates.

The result is exact, except that code takes four terms of a Taylor series where a uniform delay is very narrow.
"""

from dataclasses import replace
from fractions import Fraction

from markovrel.expressions.arithmetic import apply, exact_value, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, leaves, node, number
from markovrel.model.chains.chain import Edges, summed
from markovrel.model.delays import FIXED, by_delay
from markovrel.model.laws import Z95
from markovrel.model.questions.closed_form import FormulaRequest, Purpose
from markovrel.solvers.absorbing_chain import AbsorbingChain
from markovrel.solvers.symbolic.curves import CurveFormula
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import command

_NUMBERS = f"{command('solve')} gives its numbers"


def _over(above: Expr, below: Expr) -> Expr:
    return apply("mul", above, apply("inv", below))


def _mean(delay: Expr) -> Expr:
    law = delay.value.law
    first = delay.args[0]
    last = delay.args[-1]
    if law == "weibull":
        return apply("mul", last, apply("gamma", apply("add", ONE, apply("inv", first))))
    if law == "lognormal":
        half_variance = apply("mul", number(exact_value(0.5 / Z95**2)), apply("pow", apply("log", last), number(2)))
        return apply("mul", first, apply("exp", half_variance))
    if law == "gamma":
        return apply("mul", first, last)
    return _over(apply("add", *delay.args), number(len(delay.args)))


def _decay(rate: Expr, time: Expr) -> Expr:
    return apply("exp", apply("neg", apply("mul", rate, time)))


def _race(delay: Expr, rate: Expr, purpose: Purpose) -> tuple[Expr, Expr] | None:
    """Return the probabilities that the delay ends before and after an exponential time; None without a closed form."""
    law = delay.value.law
    first = delay.args[0]
    last = delay.args[-1]
    if law == FIXED:
        wins = _decay(rate, first)
    elif law in ("gamma", "exponential"):
        shape = first if law == "gamma" else ONE
        wins = apply("pow", apply("add", ONE, apply("mul", rate, last)), apply("neg", shape))
    elif law == "uniform":
        width = apply("mul", rate, subtract(last, first))
        inside = _over(subtract(ONE, _decay(ONE, width)), width)
        wins = apply("mul", _decay(rate, first), inside)
        if purpose != Purpose.READING:  # 1 − inside would cancel
            terms = enumerate((2, -6, 24, -120), 1)  # 1 − (1 − exp(−x))/x = x/2 − x²/6 + x³/24 − x⁴/120 + …
            series = apply("add", *(_over(apply("pow", width, number(k)), number(c)) for k, c in terms))
            rest = apply("if", apply("lt", width, number(Fraction(1, 1000))), series, subtract(ONE, inside))
            return wins, apply("add", subtract(ONE, _decay(rate, first)), apply("mul", _decay(rate, first), rest))
    else:
        return None
    return wins, subtract(ONE, wins)


def _equivalent_rates(delays: list[Expr], others: Expr, state: str, request: FormulaRequest) -> dict[Expr | None, Expr]:
    """Return the rate that stands for each delay of a state. The key None has the factor 1 of its plain rates."""
    if not delays:
        return {None: ONE}
    if len(delays) > 1 and not all(delay.value.law == FIXED and delay.args[0].op == "number" for delay in delays):
        raise NoAnswer(f"several delays race in the state '{state}', which has no formula here", hint=_NUMBERS)
    first = min(delays, key=lambda delay: (delay.args[0].value, delay.value.place)) if delays[1:] else delays[0]
    small = {node("param", value=name): ZERO for name, order in request.orders.items() if order > 0}
    is_leading = request.terms == 1 and not request.orders.keys() & set(leaves([first], "param"))
    is_unhurried = substitute([others], small if is_leading else {}, inline=True)[0] is ZERO
    if is_unhurried:  # nothing else can end the stay, at least in the leading order
        rate = apply("inv", _mean(first))
    elif first.value.law == FIXED and request.small:  # in one piece, so that it has one leading order
        rate = _over(others, subtract(apply("exp", apply("mul", others, first.args[0])), ONE))
    elif race := _race(first, others, request.purpose):
        rate = _over(apply("mul", others, race[0]), race[1])
    else:
        message = f"a {first.value.law} delay races with a rate in the state '{state}', which has no formula here"
        raise NoAnswer(message, hint=_NUMBERS)
    return {None: ONE, **dict.fromkeys(delays, ZERO), first: rate}


def with_equivalent_rates(
    absorbing: AbsorbingChain, skeleton: CurveFormula, request: FormulaRequest
) -> tuple[AbsorbingChain, CurveFormula]:
    """Return the Markov chain, and its curves, that has the same limits and mean times as the model with delays."""
    regime = absorbing.regimes[0]
    states = range(absorbing.size)
    rows = [{target: by_delay(rate) for target, rate in regime.rates.merged(i).items()} for i in states]
    delays = [list(dict.fromkeys(delay for terms in row.values() for delay in terms if delay)) for row in rows]
    rates: list[dict[Expr | None, Expr]] = []
    for state, row in enumerate(rows):
        name = absorbing.chain.space.name(int(absorbing.origin[state])) if row else ""
        others = apply("add", *(terms.get(None, ZERO) for terms in row.values()))
        rates.append(_equivalent_rates(delays[state], others, name, request))
        for target, terms in row.items():
            shared = {running.value for running in delays[state]} & {running.value for running in delays[target]}
            if any(shared - {cause and cause.value} for cause in terms if rates[state][cause] is not ZERO):
                message = f"a delay runs on through a move from '{name}', and a formula needs each move to restart it"
                raise NoAnswer(message, hint=_NUMBERS)

    def changed(state: int, expr: Expr) -> Expr:
        return apply("add", *(apply("mul", share, rates[state][delay]) for delay, share in by_delay(expr).items()))

    moves = [(i, j, changed(i, rate)) for i in states for j, rate in regime.rates.merged(i).items() if i != j]
    sources, targets, table = zip(*moves) if moves else ((), (), ())
    flow = Edges.from_lists(absorbing.size, sources, targets, range(len(moves)), table)
    curves = {
        leaf: replace(curve, weights=summed((i, changed(i, weight)) for i, weight in curve.weights.items()))
        for leaf, curve in skeleton.curves.items()
    }
    return replace(absorbing, regimes=(replace(regime, rates=flow),)), replace(skeleton, curves=curves)
