"""The Kolmogorov forward equations, balance equations and generator of a chain, or of a birth-death chain."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from markovrel.analysis.formulas.keeping import keeping
from markovrel.analysis.graphs import shown_graph, simplifier
from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, node, postorder
from markovrel.expressions.shapes import function, signed_sum, symbol, times
from markovrel.expressions.sympy_bridge import to_sympy
from markovrel.expressions.thresholds import as_typed_decimals
from markovrel.model.chains.birth_death import BirthDeathChain
from markovrel.model.chains.chain import Chain, entries_of
from markovrel.model.chains.state_names import short_names
from markovrel.model.questions.closed_form import Definition, FormulaRequest, Step
from markovrel.model.questions.observables import EACH_STATE
from markovrel.model.questions.query import Read
from markovrel.solvers.symbolic.symbols import FormulaSymbols
from markovrel.solvers.symbolic.writing.kolmogorov import Kolmogorov, key_of
from markovrel.support.diagnostics import Diagnostic, InputError, LimitError, NoAnswer
from markovrel.support.limits import MAX_FORMULA_STATES, MAX_LISTED_STATES, MAX_MATRIX_STATES
from markovrel.support.names import unused_name
from markovrel.support.options import command, flag

Simplify = Callable[[Expr], Expr]


def equations_of(
    instance: Instance, *, matrix: bool = False, steady: bool = False, keep: Sequence[str] = ()
) -> tuple[list[Step], list[Diagnostic]]:
    """Return the model's equations as steps to print, and any warnings."""
    if instance.system.has_delays:
        raise NoAnswer("a model with delays has no Kolmogorov equations", hint="its future depends on its clocks too")
    if steady and not (instance.system.is_homogeneous or instance.system.in_steps):
        raise NoAnswer(
            "a model with events, phases or ageing has no balance equations", hint=f"leave out {flag('--steady')}"
        )
    kept = keeping(instance, keep)
    simplify = simplifier(instance.valuation, kept.level if isinstance(kept, BirthDeathChain) else None)
    if isinstance(kept, BirthDeathChain):
        kept.require_whole("the equations")
        if matrix:
            raise InputError(
                "a birth-death chain of any length has a general row, and no matrix",
                hint=f"leave out {flag('--matrix')}",
            )
        steps = list(_of_birth_death(kept, simplify, steady))
        warnings = list(instance.system.warnings)
    else:
        graph, warnings = shown_graph(kept, MAX_FORMULA_STATES)
        if graph.chain.size > (most := MAX_MATRIX_STATES if matrix else MAX_LISTED_STATES):
            what = "the matrix has" if matrix else "the equations have"
            raise LimitError(f"{what} a limit of {most:,} states, and this chain has more")
        steps = list(_of_chain(graph.chain, simplify, matrix, steady))
    lets = [
        part for part in postorder(side for step in steps for row in step.equations for side in row) if part.op == "let"
    ]
    if lets:
        first = next(i for i, step in enumerate(steps) if step.equations)
        steps[first] = Step(steps[first].words or ["Then:"], steps[first].equations)
        steps.insert(first, Step(["Write:"], [(symbol(let.value), let.args[0]) for let in lets]))
    return steps, warnings


def generator_of(instance: Instance) -> Any:
    """Q as a SymPy matrix. Parameters that were set, or that follow others, are replaced as in a formula."""
    import sympy

    system = instance.system
    if system.in_steps:
        hint = f"{command('equations')} with {flag('--matrix')} gives its transition matrix"
        raise NoAnswer("a model in steps has no generator", hint=hint)
    if system.has_delays or system.events or system.phases:
        causes = {"delays": system.has_delays, "periodic events": system.events, "phases": system.phases}
        cause = next(name for name, is_present in causes.items() if is_present)
        raise NoAnswer(
            f"a model with {cause} is not described by one generator", hint=f"see its {command('equations')}"
        )
    chain = instance.listable_chain("the generator")
    if chain.size > MAX_FORMULA_STATES:
        raise LimitError(
            f"the generator has a limit of {MAX_FORMULA_STATES:,} states, and this chain has {chain.size:,}"
        )
    request = FormulaRequest(Read("", EACH_STATE), expand=True)
    symbols = FormulaSymbols(instance.valuation, request)
    matrix = sympy.zeros(chain.size)
    in_sympy = cache(lambda rate: to_sympy(as_typed_decimals(symbols.prepare([rate])[0])))
    for source in range(chain.size):
        for target, rate in chain.rates.merged(source).items():
            matrix[source, target] += in_sympy(rate)
            matrix[source, source] -= in_sympy(rate)
    return matrix


def _of_chain(chain: Chain, simplify: Simplify, matrix: bool, steady: bool) -> Iterator[Step]:
    system = chain.system
    states = range(chain.size)
    short = short_names(chain, states)
    start = min(entries_of(chain.initial))
    equations = Kolmogorov(short.names, [chain.rates.merged(state) for state in states], simplify, start)
    heading = ["with interchangeable parts merged"] if chain.is_reduced else []
    yield from key_of(short)
    if matrix:
        stem = "π" if steady else "P"
        generator = function(unused_name("Q", system.definitions))
        row = node("matrix", node("list", *(equations.of(state, stem=stem) for state in equations.order())))
        flow = times(function(stem), generator)
        law = (flow, ZERO) if steady else (function(stem, mark="d"), flow)
        rows = [law, (function(stem), row), (generator, equations.generator())]
        if system.in_steps:
            step = function(unused_name("M", system.definitions))
            now, following = (function(stem, argument="" if steady else time) for time in ("t", "t + 1"))
            rows = [(following, node("mul", now, step)), (function(stem), row), (step, equations.transition_matrix())]
        if steady:
            *_, normalisation = equations.balance()
            rows.append(normalisation)
        yield Step(heading, rows)
    elif system.in_steps and not steady:
        yield Step(heading, list(equations.recurrences()))
    else:
        yield Step(heading, list(equations.balance() if steady else equations.forward()))
    if not steady:
        yield equations.at_the_start(entries_of(chain.initial))
    whens: list[list[Any]] = [["at time ", e.start, ", and every ", e.period, " after"] for e in system.events]
    for when, jump in zip([*whens, ["as a phase begins, with its values"]], chain.event_matrices + chain.on_entry):
        arrivals = Kolmogorov(short.names, [jump.merged(state) for state in states], simplify).inflows(equations.of)
        rows = [
            (equations.of(i, "+"), signed_sum(arrivals[i]))
            for i in equations.order()
            if arrivals[i] != [equations.of(i)]
        ]
        if not any(event.only_pays and jump is own for event, own in zip(system.events, chain.event_matrices)):
            yield Step(when, rows)
    for phase in system.phases:
        rows = [(symbol(name), value) for name, value in phase.overrides.items()]
        yield Step([f"in the phase {phase.name}, for ", phase.duration], rows)


def _of_birth_death(chain: BirthDeathChain, simplify: Simplify, steady: bool) -> Iterator[Step]:
    """Yield one general equation for each range of levels on which the rates follow one pattern."""
    i = chain.level
    stem = "π" if steady else "P"
    below = subtract(i, ONE)
    above = apply("add", i, ONE)
    inflows = [substitute([rate], {i: source})[0] for rate, source in ((chain.birth, below), (chain.death, above))]
    inflows = [
        apply("if", apply(op, i, end), rate, ZERO) for op, end, rate in zip(("gt", "lt"), (ZERO, chain.last), inflows)
    ]
    for low, high, rates in chain.stretches([apply("add", chain.birth, chain.death), *inflows], chain.last)[0]:
        level = low if low is high else i
        leaving, *entering = (simplify(chain.plain(rate)) for rate in substitute(rates, {i: level}))
        probability, *neighbours = (
            function(stem, chain.name(substitute([place], {i: level})[0])) for place in (i, below, above)
        )
        terms = [times(rate, other) for rate, other in zip(entering, neighbours) if rate is not ZERO]
        parts = [apply("neg", times(leaving, probability)), *terms] if leaving is not ZERO else terms
        row: Definition
        if steady:
            row = times(leaving, probability), signed_sum(terms)
        else:
            net_flow = node("add", *parts) if len(parts) > 1 else signed_sum(parts)
            row = function(stem, probability.value.subject, mark="d"), net_flow
        yield Step(["for ", i, " = ", low] if low is high else ["for ", low, " ≤ ", i, " ≤ ", high], [row])
    if steady:
        yield Step(["and"], [(node("sum", function(stem, chain.name(i)), i, ZERO, chain.last), ONE)])
    else:
        yield Step(["at the start, with every other probability 0"], [(function(stem, chain.name(ZERO), "0"), ONE)])
