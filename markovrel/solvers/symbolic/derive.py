"""Derives the exact formula of a measure from one chain.

The measure becomes arithmetic on curves of the absorbing chain. Periodic events go through their embedded chain, and
delays through equivalent rates. The Arranger then solves the curves by Laplace transform.
"""

import math
from dataclasses import replace

from markovrel.expressions.arithmetic import apply, exact_value, show
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, number, postorder
from markovrel.expressions.shapes import INFINITY, divisors_among, symbol, times
from markovrel.model.chains.chain import Chain, StateWeights, entries_of
from markovrel.model.chains.single_states import state_condition, state_named
from markovrel.model.chains.staying import step_rows
from markovrel.model.delays import refuse_wear
from markovrel.model.questions.closed_form import ClosedForm, FormulaRequest, Note, NoteKind, Purpose
from markovrel.model.questions.observables import REACHED
from markovrel.model.questions.query import (
    AbsorbingSets,
    Combination,
    Crossing,
    Deviation,
    MeanIfReached,
    Over,
    PassageTime,
    Query,
    Ratio,
    Time,
)
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import AbsorbingChain, absorbing_chain
from markovrel.solvers.symbolic.algebra.transform import InfiniteTotal
from markovrel.solvers.symbolic.arranger import Arranger
from markovrel.solvers.symbolic.curves import Curve, CurveFormula, Horizon, skeleton_of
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


def _refuse_with_since(request: FormulaRequest, *, is_constant: bool) -> None:
    query = request.query
    if isinstance(query, Deviation | MeanIfReached | PassageTime):
        raise NoAnswer(f"{query.name} has no formula with {flag('--since')}")
    if not is_constant:
        hint = f"{command('solve')} gives its numbers"
        raise NoAnswer(f"a model with delays or periodic events has no formula with {flag('--since')}", hint=hint)
    others = {"--laplace": request.laplace, "--approx": request.small, "--steps": request.with_steps}
    for option in filter(others.get, others):
        raise NoAnswer(f"{flag('--since')} cannot go with {flag(option)}")


def _refuse_what_has_none(system: System, request: FormulaRequest, time: Time | None) -> None:
    query = request.query
    if system.in_steps and ("t" in (request.derivative, *request.small) or (request.small and request.laplace)):
        raise NoAnswer("in steps, a formula has no derivative or series in t, and no approximate generating function")
    is_constant = system.is_homogeneous or system.in_steps
    is_moment = isinstance(query, Deviation | MeanIfReached)
    if query.since:
        _refuse_with_since(request, is_constant=is_constant)
    if isinstance(query, PassageTime) and not is_constant:
        raise NoAnswer(f"{query.name} needs constant rates or steps")
    if is_moment and (not is_constant or request.small or request.with_steps):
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
    if isinstance(request.query, MeanIfReached):
        flow, reached = (entries_of(absorbing.column(part).level[0]) for part in (request.query.observable, REACHED))
        skeleton = CurveFormula()
        skeleton.add(Curve(entries_of(absorbing.initial), flow, Horizon.TOTAL))
        skeleton.add(Curve(entries_of(absorbing.initial), reached, Horizon.LIMIT))
        return skeleton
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
    first_stay = ZERO
    if isinstance(query, PassageTime):
        absorbing, first_stay = _chain_of_passage(chain, query, symbols.structure)
    else:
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
    if first_stay is not ZERO:
        skeleton.expr = INFINITY if first_stay is INFINITY else apply("add", first_stay, skeleton.expr)
    if query.since and query.over == Over.MEAN and time is None and request.purpose == Purpose.CODE:
        _add_first_mean(skeleton, absorbing, query)
    if system.has_delays:
        absorbing, skeleton = with_equivalent_rates(absorbing, skeleton, request)
    variable = symbol(unused_name("z" if system.in_steps else "s", system.definitions)) if request.laplace else ROOT
    arranger = Arranger(absorbing, skeleton, symbols, request, glossary, variable)
    main = arranger.main()
    has_first_mean = query.over == Over.MEAN and time is None and not is_earned_at_once and not query.since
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
        (*arranger.notes, *_since_notes(query, system)),
        pairs=tuple(pair for pair in glossary.pairs if {*pair[:2]} <= dict(definitions).keys()),
        steps=tuple(steps),
        taken=frozenset(system.definitions),
    )
    return form.changed(symbols.with_complements)


def _add_first_mean(skeleton: CurveFormula, absorbing: AbsorbingChain, query: Query) -> None:
    """An average over [S, t] is 0/0 at t = S, where its limit is the value at S."""
    since = number(query.since)
    weights = entries_of(absorbing.column(query.observable).level[0])
    first = skeleton.add(Curve(entries_of(absorbing.initial), weights, Horizon.POINT, since))
    skeleton.expr = apply("if", apply("eq", AGE, since), first, skeleton.expr)


def _since_notes(query: Query, system: System) -> list[Note]:
    if not query.since:
        return []
    return [Note(f"The question begins at t = {show(query.since)} {system.unit}.", NoteKind.CONDITION)]


def _chain_of_passage(chain: Chain, query: PassageTime, valuation: Valuation) -> tuple[AbsorbingChain, Expr]:
    """Return the chain that runs until the target is entered, and the mean time before that chain starts.

    A return to the same state starts once the first stay in it has ended. In steps, that is after one step.
    """
    source, target = (state_named(chain, name) for name in (query.source, query.target))
    start = [(source, ONE)]
    first_stay = ZERO
    if source == target:
        leaving = chain.rates.nonzero(valuation.signs(chain.rates.table)).without_loops().merged(source)
        if chain.system.in_steps:
            first_stay = ONE
        else:
            first_stay = apply("inv", apply("add", *leaving.values())) if leaving else INFINITY
        start = [(state, apply("mul", rate, first_stay)) for state, rate in leaving.items()] or start
    started = replace(chain, initial=StateWeights.from_pairs(start), is_connected=False, memo={})
    return absorbing_chain(started, AbsorbingSets(state_condition(chain, target)), valuation), first_stay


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
