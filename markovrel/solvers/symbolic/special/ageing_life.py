"""The Weibull life exp(−(t/η)^k) of a part with one way to fail, whose hazard is a power of its age.

The reliability is the exponential of minus the cumulative hazard, which is integrated exactly.
"""

import math

from markovrel.expressions.arithmetic import apply, exact_value, substitute, subtract
from markovrel.expressions.expr import AGE, ONE, Expr, number
from markovrel.expressions.operations import TIME
from markovrel.expressions.shapes import times
from markovrel.model.chains.chain import Chain
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.questions.closed_form import ClosedForm, FormulaRequest
from markovrel.model.questions.observables import InStates
from markovrel.model.valuation import Valuation
from markovrel.model.weibull import onset, weibull_hazard
from markovrel.solvers.symbolic.symbols import FormulaSymbols, Kept
from markovrel.solvers.symbolic.writing.wording import cancelled


def ageing_life(chain: Chain, valuation: Valuation, request: FormulaRequest) -> ClosedForm | None:
    """Return the probability of one state of a two-state chain with a Weibull hazard; None for any other chain."""
    symbols = FormulaSymbols(valuation, request, Kept.NONE)
    observable = request.query.observable
    assert isinstance(observable, InStates)
    graph = StateGraph(chain, symbols.structure)
    if chain.size != 2 or graph.starts.tolist() != [0] or graph.rates.merged(1) or request.time == math.inf:
        return None
    first, second = chain.space.holds(observable.states).tolist()
    [rate] = substitute([apply("add", *graph.rates.merged(0).values())], symbols.values, inline=True)
    if first == second or graph.event_matrices or (hazard := _integral(rate, symbols)) is None:
        return None
    [hazard] = substitute([hazard], {} if request.time is None else {AGE: number(exact_value(request.time))})
    alive = apply("exp", apply("neg", hazard))
    main = alive if first != observable.is_outside else subtract(ONE, alive)
    return ClosedForm(request, AGE if request.time is None else None, main, arguments=symbols.arguments)


def _integral(rate: Expr, symbols: FormulaSymbols) -> Expr | None:
    """Return the cumulative hazard from 0 to t, if the rate is a Weibull hazard with no onset, or else None."""
    hazard = weibull_hazard(rate)
    if hazard is None or hazard.provisos or onset(rate) or not rate.uses & TIME:
        return None
    shape = cancelled(hazard.shape, symbols.conventions, always=True)
    if shape.op == "number" and shape.value <= 0:
        return None
    factor = apply("mul", hazard.factor, apply("inv", shape), apply("inv", hazard.pace))
    return times(cancelled(factor, symbols.conventions, always=True), apply("pow", hazard.paced_age, shape))
