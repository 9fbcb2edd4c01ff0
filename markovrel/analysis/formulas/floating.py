"""Chooses the arrangement of a formula for SymPy and for a spreadsheet, whose users put floats into it."""

import random
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction

from markovrel.analysis.formulas.subjects import Derived
from markovrel.expressions.arithmetic import apply, exact_value, subtract
from markovrel.expressions.expr import Expr, Number, node, number, postorder
from markovrel.expressions.shapes import INFINITY, factors_of
from markovrel.expressions.thresholds import magnitude
from markovrel.model.questions.closed_form import ClosedForm, Purpose
from markovrel.solvers.symbolic.evaluation import value_of
from markovrel.support.diagnostics import NoAnswer
from markovrel.support.options import flag

Arranged = Callable[[Purpose], tuple[ClosedForm, Derived]]
# The relative errors that an arrangement may have in doubles, at the file's own values. Both are empirical.
_SYMPY_RTOL = 1e-8
_SHEET_RTOL = 1e-9
# A cell shows an error if its terms are so many times its value. That leaves about 10 of a double's 16 digits.
_MOST_CANCELLATION = number(exact_value(1e6))
# The rows of divided differences grow with the square of the number of poles. The limit is empirical.
_MOST_SHEET_POLES = 30
_OTHER_EXPORTS = "the python, c and matlab exports are exact"


def _operations(form: ClosedForm) -> set[str]:
    return {part.op for part in postorder([form.main, *(meaning for _, meaning in form.definitions)])}


def _poles_can_meet(form: ClosedForm) -> bool:
    """Whether it divides by a difference of two decay rates. Two roots of a quadratic meet only by accident."""
    roots = {root for pair in form.pairs for root in pair[:2]}
    exponents = [form.written_out(part.args[0]) for part in postorder(form.expressions()) if part.op == "exp"]
    rates = {factor for exponent in exponents for factor in factors_of(exponent)}
    return any(roots.isdisjoint(divisor.args) and form.written_out(divisor) not in rates for divisor in form.divisors)


def for_sympy(arranged: Arranged) -> ClosedForm:
    """Return the elementary form that people read if it is sound in floats, and otherwise the form for code."""
    code, derived = arranged(Purpose.CODE)
    if code.loop is not None or "tail" in _operations(code):
        form = arranged(Purpose.READING)[0]
        return form if form.case is None else form.with_case_inside(form.case)
    degrees = [len(factor.args) - 1 for factor in _pole_factors(code)]
    if max(degrees, default=0) > 2 or _may_oscillate(code):
        return code
    form, derived = arranged(Purpose.READING)
    is_elementary = not _operations(form) & {"roots", "convolution", "least_root", "after_events"}
    if form.case is not None or not is_elementary or _poles_can_meet(form):
        return code
    return code if _loss(form, derived, _SYMPY_RTOL) else form


def _loss(form: ClosedForm, derived: Derived, rtol: float) -> str | None:
    if derived.own_sizes is None or form.main is INFINITY:
        return None
    return derived.check_at(derived.own_sizes, form).lost_digits(rtol)


def for_spreadsheet(arranged: Arranged) -> ClosedForm:
    """Return the form for code, with any oscillation in sines and cosines, as a sheet has no complex numbers."""
    form, derived = arranged(Purpose.CODE)
    if form.main is INFINITY:
        raise NoAnswer("this formula is infinite, which a spreadsheet cannot show")
    if form.loop is not None:
        raise NoAnswer(
            "a spreadsheet has no sums of any length",
            hint="make the model smaller and keep no length, or export to python or c",
        )
    inverses = [part.args[2:] for part in postorder([form.whole]) if part.op == "invert"]
    if any(len(factor.args) > 3 for factors in inverses for factor in factors):
        hint = f"{flag('--approx')} gives an elementary leading order; {_OTHER_EXPORTS}"
        raise NoAnswer("this formula sums over the roots of a polynomial, which a spreadsheet cannot do", hint=hint)
    if any(sum(len(factor.args) - 1 for factor in factors) > _MOST_SHEET_POLES for factors in inverses):
        raise NoAnswer(f"a spreadsheet has a limit of {_MOST_SHEET_POLES} poles in one term", hint=_OTHER_EXPORTS)
    oscillates = _oscillates(form, {argument.name: argument.value for argument in form.arguments})
    if oscillates:
        form, derived = arranged(Purpose.SPREADSHEET)
    if loss := _loss(form, derived, _SHEET_RTOL):
        raise NoAnswer(f"in a spreadsheet, {loss}", hint=_OTHER_EXPORTS)
    return _guarded(form) if oscillates else form


def _pole_factors(form: ClosedForm) -> list[Expr]:
    return [factor for part in postorder([form.whole]) if part.op == "invert" for factor in part.args[2:]]


def _oscillates(form: ClosedForm, values: Mapping[str, Number | None]) -> bool:
    """Whether a quadratic has complex roots at these values of the parameters."""
    point = {node("param", value=name): value for name, value in values.items() if value is not None}
    quadratics = [factor.args for factor in _pole_factors(form) if len(factor.args) == 3 and len(point) == len(values)]
    return any(
        value_of(subtract(apply("pow", slope, number(2)), apply("mul", number(4), constant)), point) < 0
        for constant, slope, _ in quadratics
    )


def _may_oscillate(form: ClosedForm) -> bool:
    """Whether some poles are complex at any of 30 random points. A cycle oscillates when its rates are alike."""
    generator = random.Random(0)
    trials = (
        {argument.name: Fraction(generator.randint(1, 99), 100) for argument in form.arguments} for _ in range(30)
    )
    return any(_oscillates(form, values) for values in trials)


def _guarded(form: ClosedForm) -> ClosedForm:
    """Return the form with a test that makes its cell show an error, and no wrong number, where its terms cancel."""
    whole = form.whole
    is_sound = apply("le", magnitude(whole), apply("mul", _MOST_CANCELLATION, apply("abs", whole)))
    return replace(form, main=node("if", is_sound, whole, node("undefined")), definitions=())
