"""Derives the exact formula of a measure from one chain.

The measure becomes arithmetic on curves of the absorbing chain. Periodic events go through their embedded chain, and
delays through equivalent rates. The Arranger then solves the curves by Laplace transform.
"""

import math
from dataclasses import replace

from markovrel.expressions.arithmetic import apply, exact_value
from markovrel.expressions.expr import AGE, ZERO, number, postorder
from markovrel.expressions.shapes import INFINITY, divisors_among, symbol, times
from markovrel.model.chains.chain import Chain
from markovrel.model.chains.staying import step_rows
from markovrel.model.delays import refuse_wear
from markovrel.model.questions.closed_form import ClosedForm, FormulaRequest, Purpose
from markovrel.model.questions.query import Combination, Crossing, Deviation, Over, Ratio, Time
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import AbsorbingChain, absorbing_chain
from markovrel.solvers.symbolic.algebra.transform import InfiniteTotal
from markovrel.solvers.symbolic.arranger import Arranger
from markovrel.solvers.symbolic.curves import CurveFormula, skeleton_of
from markovrel.solvers.symbolic.special.periodic import periodic_skeleton
from markovrel.solvers.symbolic.special.semi_markov import with_equivalent_rates
from markovrel.solvers.symbolic.symbols import FormulaSymbols, Kept
from markovrel.solvers.symbolic.writing.glossary import ROOT, Glossary
from markovrel.solvers.symbolic.writing.readability import total_effort
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.limits import MAX_FORMULA_STATES
from markovrel.support.names import unused_name
from markovrel.support.options import command, flag

# A formula that is easier to read than this is derived again with the user's sums kept by name. It is empirical.
_MOST_EFFORT_FOR_ANOTHER = 120


def derive(chain: Chain, valuation: Valuation, request: FormulaRequest) -> ClosedForm:
    """Return the formula in the model's own names, unless those would hide that two poles are equal."""

    def attempt(kept: Kept) -> ClosedForm | None:
        symbols = FormulaSymbols(valuation, request, kept)
        form = _derive(chain, symbols, request)
        below = [part.args[0] for part in postorder([form.whole]) if part.op == "inv"] if form.variable else []
        factors = {arg for part in below for arg in (part.args if part.op == "mul" else [part])}
        return None if any(map(symbols.vanishes, factors)) else form

    best = attempt(Kept.PRODUCTS) or _derive(chain, FormulaSymbols(valuation, request, Kept.NONE), request)
    is_worth_another = request.purpose != Purpose.CODE and FormulaSymbols(valuation, request).has_sums
    if is_worth_another and _effort_of(best) < _MOST_EFFORT_FOR_ANOTHER and (named := attempt(Kept.ALL)):
        return min(named, best, key=_effort_of)
    return best


def too_many_states(count: int) -> NoAnswer:
    hint = f"make the model smaller with {flag('--set')}, or ask for numbers"
    return NoAnswer(f"a formula has a limit of {MAX_FORMULA_STATES:,} states, and this chain has {count:,}", hint=hint)


def _effort_of(form: ClosedForm) -> float:
    return total_effort(form.main, (meaning for name, meaning in form.definitions if "\0" in name.value))


def _refuse_what_has_none(system: System, request: FormulaRequest, time: Time | None) -> None:
    query = request.query
    if system.in_steps and ("t" in (request.derivative, *request.small) or (request.small and request.laplace)):
        raise NoAnswer("in steps, a formula has no derivative or series in t, and no approximate generating function")
    is_constant = system.is_homogeneous or system.in_steps
    if isinstance(query, Deviation) and (not is_constant or request.small or request.with_steps):
        raise NoAnswer(
            f"{query.name} has a formula only for constant rates, and without {flag('--approx')} and {flag('--steps')}"
        )
    if system.ages or system.phases or query.absorbing_sets.opens:
        raise NoAnswer(
            "a model with phases or ageing has no formula here",
            hint=f"{command('solve')} and {command('plot')} give its numbers",
        )
    refuse_wear(system)
    if system.has_delays and (system.events or request.with_steps):
        cause = "periodic events" if system.events else flag("--steps")
        raise NoAnswer(f"delays and {cause} do not go together in a formula")
    if system.has_delays and (time != math.inf or isinstance(query, Crossing)):
        hint = (
            f"ask for mttf, or add {flag('-t', 'inf')}; "
            f"{command('solve')} and {command('plot')} give the numbers at any time"
        )
        raise NoAnswer("with delays, only limits and mean times have a formula", hint=hint)
    if request.laplace and (
        time is not None or isinstance(query, Crossing | Ratio) or query.over == Over.MEAN or system.events
    ):
        raise NoAnswer(
            f"{query.name} has no rational Laplace transform here",
            hint=f"ask for reliability or a probability, with no {flag('-t')}",
        )


def _skeleton(
    absorbing: AbsorbingChain, symbols: FormulaSymbols, request: FormulaRequest, time: Time | None, glossary: Glossary
) -> CurveFormula:
    is_before_any_event = request.small == ("t",) and all(
        symbols.typical(event.start) > 0 for event in absorbing.chain.system.events
    )
    if absorbing.chain.system.events and not is_before_any_event:
        try:
            return periodic_skeleton(absorbing, request, time, symbols, glossary)
        except InfiniteTotal:
            return CurveFormula(expr=INFINITY)
    if isinstance(request.query, Crossing):
        return _mission_skeleton(absorbing, request)
    at = AGE if time is None or time == math.inf else number(exact_value(time))
    return skeleton_of(absorbing, request.query, time, at)


def _derive(chain: Chain, symbols: FormulaSymbols, request: FormulaRequest) -> ClosedForm:
    query = request.query
    system = chain.system
    time = query.time if query.time is not None else request.time
    if isinstance(query, Combination):
        if len(query.operands) != 1 or query.formula.op != "inv" or request.laplace or request.with_steps:
            raise NoAnswer(f"{query.name} is made of several answers, and has no formula here")
        if request.terms > 1:
            raise NoAnswer(f"{query.name} has only its leading term here", hint=f"ask for {query.operands[0].name}")
        return _reciprocal(_derive(chain, symbols, replace(request, query=query.operands[0])), request)
    _refuse_what_has_none(system, request, time)
    absorbing = absorbing_chain(chain, query.absorbing_sets, symbols.structure)
    if absorbing.size > MAX_FORMULA_STATES:
        raise too_many_states(absorbing.size)
    is_earned_at_once = absorbing.at_start(query.observable) is not ZERO
    if request.laplace and is_earned_at_once:
        raise NoAnswer(
            "a reward that instant moves earn at the start has no transform here", hint=f"leave out {flag('--laplace')}"
        )
    glossary = Glossary()
    skeleton = _skeleton(absorbing, symbols, request, time, glossary)
    if system.has_delays:
        absorbing, skeleton = with_equivalent_rates(absorbing, skeleton, request)
    variable = symbol(unused_name("z" if system.in_steps else "s", system.definitions)) if request.laplace else ROOT
    arranger = Arranger(absorbing, skeleton, symbols, request, glossary, variable)
    main = arranger.main()
    has_first_mean = query.over == Over.MEAN and time is None and not is_earned_at_once
    if request.purpose == Purpose.CODE and has_first_mean and not request.small:
        # An average over [0, t] is 0/0 at t = 0, where its limit is the first value.
        [curve] = skeleton.curves.values()
        first = apply("add", *(apply("mul", share, curve.weights.get(i, ZERO)) for i, share in curve.start.items()))
        main = apply("if", apply("eq", AGE, ZERO), symbols.prepare([first])[0], main)
    steps = arranger.steps() if request.with_steps else []
    glossary.entries |= {
        name: meaning
        for name, meaning in symbols.definitions.items()
        if request.purpose != Purpose.CODE or name.op == "symbol"
    }
    definitions = glossary.needed([main, *arranger.stated, *(right for step in steps for _, right in step.equations)])
    used = set(postorder([main, *(meaning for _, meaning in glossary.needed([main]))]))
    below = set(divisors_among(used))
    is_silent = arranger.is_constant or request.purpose == Purpose.CODE
    is_in_time = time is None and not isinstance(query, Crossing)
    time_variable = AGE if is_in_time else None
    form = ClosedForm(
        request,
        variable if request.laplace else time_variable,
        main,
        definitions,
        tuple((name, meaning) for name, meaning in glossary.implied.items() if name in used),
        tuple(divisor for divisor in arranger.wording.differences if divisor in below and not is_silent),
        symbols.arguments,
        ROOT,
        system.unit,
        system.title,
        tuple(arranger.notes),
        pairs=tuple(pair for pair in glossary.pairs if {*pair[:2]} <= dict(definitions).keys()),
        steps=tuple(steps),
        taken=frozenset(system.definitions),
    )
    return form.changed(symbols.with_complements)


def _reciprocal(form: ClosedForm, request: FormulaRequest) -> ClosedForm:
    factors = form.main.args if form.main.op == "mul" else [form.main]
    flipped = [factor.args[0] if factor.op == "inv" else apply("inv", factor) for factor in factors]
    return replace(form, request=request, main=INFINITY if form.main is ZERO else times(*flipped))


def _mission_skeleton(absorbing: AbsorbingChain, request: FormulaRequest) -> CurveFormula:
    """Return the mission time of an exponential life, −log(level) × MTTF. No other life has a closed form."""
    query = request.query
    if len(absorbing.origin) != 1 or len(absorbing.initial.states) != 1 or not isinstance(query, Crossing):
        raise NoAnswer(
            "this mission time is the root of a sum of exponentials, which has no closed form",
            hint=f"{command('solve')} finds it",
        )
    skeleton = skeleton_of(absorbing, replace(query.plain_reading(), over=Over.INTEGRAL), math.inf, AGE)
    if absorbing.chain.system.in_steps:  # the life is geometric
        stays = step_rows(absorbing.regimes[0].rates)[0][0]
        steps = times(apply("log", number(query.level)), apply("inv", apply("log", stays)))
        return CurveFormula(expr=apply("ceil", steps))
    skeleton.expr = apply("mul", apply("log", number(1 / query.level)), skeleton.expr)
    return skeleton
