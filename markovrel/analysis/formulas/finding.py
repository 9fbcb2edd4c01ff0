"""Finds formulas within a time limit, and checks each against the numeric solver before anyone sees it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from markovrel.analysis.formulas.check import FormulaCheck
from markovrel.analysis.formulas.keeping import keeping
from markovrel.analysis.formulas.of_modules import formula_of_modules
from markovrel.analysis.formulas.zero_tests import without_zero_tests
from markovrel.analysis.instance import Instance
from markovrel.analysis.questions import queries_for
from markovrel.analysis.requirements import requirements_of
from markovrel.expressions.arithmetic import apply, constant, exact_value, show, substitute, subtract
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, node, number
from markovrel.expressions.shapes import INFINITY, symbol, times
from markovrel.model.closed_form import ClosedForm, FormulaRequest, Purpose
from markovrel.model.ladder import Ladder
from markovrel.model.query import Over, Quantity
from markovrel.solvers.symbolic.conventions import Conventions
from markovrel.solvers.symbolic.decimals import in_decimals
from markovrel.solvers.symbolic.derive import derive
from markovrel.solvers.symbolic.evaluation import unrolled
from markovrel.solvers.symbolic.glossary import with_final_names
from markovrel.solvers.symbolic.ladder import LadderFormula
from markovrel.solvers.symbolic.wording import cancelled
from markovrel.support.deadline import OutOfMemory, OutOfTime, within
from markovrel.support.diagnostics import InputError, NoAnswer, printable
from markovrel.support.limits import MAX_SHOWN_DIGITS
from markovrel.support.names import unused_name

_ADVICE = (
    "give some parameters values with --set or --values, ask for the leading order with --approx, "
    "or for the transform with --laplace; --timeout allows more time"
)
_NO_ZERO_RATE = "It holds while no rate is 0."


def find_formulas(instance: Instance, requests: Sequence[FormulaRequest], timeout: float) -> list[ClosedForm]:
    """The time limit is for each."""
    if not timeout > 0:
        raise InputError(f"the time limit must be positive, and {timeout:g} is not")
    try:
        forms = [within(timeout, "deriving the formula", partial(_derived, instance, own)) for own in requests]
    except OutOfTime:
        raise NoAnswer(f"no formula was found within the time limit of {timeout:g} s", hint=_ADVICE) from None
    except OutOfMemory:
        raise NoAnswer("the formula grew too large for this machine's memory", hint=_ADVICE) from None
    return with_final_names(forms)


def _derived(instance: Instance, request: FormulaRequest) -> ClosedForm:
    if ties := _equal_periods(instance, request):
        values = {name: Expr("resolved", (), node("param", value=first)) for name, first in ties.items()}
        form = _derived(instance.with_values(values), request)
        equal = " and ".join(f"{name} = {first}" for name, first in ties.items())
        return replace(form, notes=(*form.notes, printable(f"It holds while {equal}.")))
    kept = instance if request.keep is None else keeping(instance, request.keep)
    if isinstance(kept, Ladder):
        return _of_ladder(instance, kept, request)
    if request.digits is not None:
        return _rounded(kept, request, request.digits)
    form = _checked(kept, request)
    return _near_one(kept, form) if request.small and form.main is ONE else form


def _equal_periods(instance: Instance, request: FormulaRequest) -> dict[str, str]:
    """A formula needs one period, so parts that were each given the same number for it share the first one's name."""
    system = instance.system
    periods = list(dict.fromkeys(event.period for event in system.events))
    if len(periods) < 2 or request.use_values or any(period.op != "param" for period in periods):
        return {}
    first, *others = parameters = [system.parameters[period.value] for period in periods]
    if not all(own.role and not own.is_set and own.definition is first.definition is not None for own in parameters):
        return {}
    return {own.name: first.name for own in others}


def _of_ladder(instance: Instance, ladder: Ladder, request: FormulaRequest) -> ClosedForm:
    if request.digits is not None:
        raise InputError("--digits puts numbers in place of all symbols, so it cannot go with --keep")
    derivation = LadderFormula(ladder, instance.valuation, request)
    form, is_general = derivation.form(), request.query.observable.kind == Quantity.EACH_STATE
    arguments = form.arguments[: -1 - is_general]
    for extra in (1, 2, 5):
        sizes, name = {ladder.size: number(derivation.least + extra)}, request.query.name
        sized = instance.with_values({ladder.size.value: derivation.least + extra})
        if is_general:
            sizes[ladder.rung] = number(min(extra, 2))
            index = substitute([ladder.index], sizes)[0].value
            variables = sized.system.variables
            name = "probability:" + (f"{variables[0].name}={index}" if variables else ladder.name_of(str(index)))
        own = replace(request, query=queries_for(sized, [name])[0])
        FormulaCheck(
            sized, replace(form, request=own, main=unrolled(form, sizes), definitions=(), arguments=arguments)
        ).verify()
    return form


def _rounded(instance: Instance, request: FormulaRequest, digits: int) -> ClosedForm:
    if not 1 <= digits <= MAX_SHOWN_DIGITS:
        raise InputError(f"--digits takes 1 to {MAX_SHOWN_DIGITS}, not {digits}")
    if request.small or request.with_steps:
        raise InputError("--digits cannot go with --approx or --steps", hint="ask for each on its own")
    exact, check = _derived_and_check(instance, replace(request, use_values=True, purpose=Purpose.READING))
    if exact.arguments:
        raise InputError(f"--digits needs a value for {exact.arguments[0].name}", hint="give one with --set")
    main = in_decimals(exact.whole, digits)
    form = replace(exact, request=request, main=main, definitions=(), implied=(), pairs=(), divisors=(), notes=())
    return replace(form, warnings=tuple(FormulaCheck(instance, form, check.chains).cancellation(exact, digits)))


def _near_one(instance: Instance, form: ClosedForm) -> ClosedForm:
    """A leading order of 1 says nothing. Give exp(−t/MTTF) if failures come at a steady rate, and else 1 − F."""
    request, query = form.request, form.request.query
    if query.complement is None or request.laplace:
        return form
    opposite = replace(request, query=replace(query, observable=query.complement))
    small = _checked(instance, opposite)
    found = replace(small, main=subtract(ONE, small.main))
    if query.observable.kind == Quantity.UNREACHED and request.time != math.inf and not instance.system.events:
        life = _checked(instance, replace(request, query=replace(query, over=Over.INTEGRAL, time=math.inf), time=None))
        transform = _checked(instance, replace(opposite, laplace=True, time=None, purpose=Purpose.READING))
        if life.main is not INFINITY and _fails_steadily(transform, life):
            name = symbol(unused_name("MTTF", form.taken))
            instant = AGE if request.time is None else constant(exact_value(request.time))
            main = apply("exp", apply("neg", times(instant, apply("inv", name))))
            found = replace(life, variable=form.variable, main=main, definitions=((name, life.main), *life.definitions))
    notes, _ = FormulaCheck(instance, replace(found, request=opposite, main=subtract(ONE, found.main))).remarks()
    notes = [note.replace("of this approximation", "of 1 minus this") for note in notes]
    return replace(found, request=request, notes=tuple(notes))


def _fails_steadily(transform: ClosedForm, life: ClosedForm) -> bool:
    """Whether s²·F*(s) tends to 1/MTTF as s goes to 0."""
    s, plain = transform.variable, partial(cancelled, conventions=Conventions([], lambda _: 0.5), always=True)
    assert s is not None
    return plain(substitute([plain(times(s, s, transform.whole, life.whole))], {s: ZERO})[0]) is ONE


def _derived_and_check(instance: Instance, request: FormulaRequest) -> tuple[ClosedForm, FormulaCheck]:
    instance, tested = without_zero_tests(instance) if request.purpose == Purpose.READING else (instance, [])
    if (found := formula_of_modules(instance, request)) is None:
        chain = instance.chain(requirements_of(instance.system, [request.query]))
        found = derive(chain, instance.valuation, request), [chain]
    form, chains = found
    if nonzero := [f"{argument.name} ≠ 0" for argument in form.arguments if argument.name in tested]:
        form = replace(form, notes=(*form.notes, printable(f"It holds while {' and '.join(nonzero)}.")))
    check = FormulaCheck(instance, form, chains)
    check.verify()
    return form, check


def _checked(instance: Instance, request: FormulaRequest) -> ClosedForm:
    form, check = _derived_and_check(instance, request)
    notes, warnings = check.remarks()
    notes = [*form.notes, *notes]
    if zeroing := check.breaking_values():
        where = " and ".join(f"{name} = {show(value)}" for name, value in zeroing.items())
        if request.purpose == Purpose.CODE:
            special = _checked(instance.with_values(zeroing), request).whole
            holds = apply(
                "and", *(apply("eq", node("param", value=name), number(value)) for name, value in zeroing.items())
            )
            return replace(
                form,
                main=node("if", holds, special, form.main),
                notes=(
                    *form.notes,
                    f"{_NO_ZERO_RATE} The case {where} is kept apart.",
                ),
            )
        warnings.append(
            f"this form does not hold at the file's own {where}, which makes a rate 0; "
            "--values or --set gives the one that does"
        )
    if zeroing or (form.variable is None and not form.whole.uses and check.free):
        notes.append(_NO_ZERO_RATE)
    return replace(form, notes=tuple(notes), warnings=tuple(warnings))
