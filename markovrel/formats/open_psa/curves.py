"""A probability F(t) that never falls, as a part: it starts failed with F(0), and fails at the rate F′/(1 − F).

That rate gives F exactly, whatever the parameters are. If new values make F fall or pass 1, the rate is negative, and
the solvers refuse it.
"""

from collections.abc import Callable
from fractions import Fraction

from markovrel.expressions.arithmetic import Rounded, apply, evaluate, substitute
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, node, number
from markovrel.expressions.operations import TIME
from markovrel.expressions.shapes import size
from markovrel.formats.open_psa.elements import XmlElement
from markovrel.formats.open_psa.formulas import filled, written_number
from markovrel.formats.open_psa.laws import EventLaw
from markovrel.formats.open_psa.monotony import Unproved, prove_rising, slope_of
from markovrel.language.expansion.check import names_in
from markovrel.support.diagnostics import LimitError, Span

_LARGEST = 300  # names and numbers, with the parameters that hold the time written out
_CALLS = ("abs", "exp", "log", "sqrt", "ceil", "floor", "min", "max", "mod")


class Curve:
    """An expression in the time, in which each largest piece without the time is one symbol."""

    def __init__(self, written: Expr, element: XmlElement, value_of: Callable[[Expr], Expr]) -> None:
        self._element = element
        self._value_of = value_of
        self._pieces: dict[Expr, Expr] = {}
        self._values: dict[Expr, Expr] = {}
        self._shared: dict[Expr, Expr] = {}
        self._probability = self._symbolic(written)

    def _symbolic(self, written: Expr) -> Expr:
        if written in self._shared:
            return self._shared[written]
        if written.op == "time":
            result = AGE
        elif written.op == "number":
            result = number(written.value)
        elif written.op == "group":
            result = self._symbolic(written.args[0])
        elif written.uses & TIME or written.op in ("neg", "inv"):
            args = [self._symbolic(arg) for arg in written.args]
            op = written.value if written.op == "call" else written.op
            if op == "log" and args[1:]:
                result = apply("mul", apply("log", args[0]), apply("inv", node("log", args[1])))
            else:
                result = apply(op, *args)
        elif not names_in([written]) and not isinstance(self._value_of(written).value, Rounded):
            result = self._value_of(written)
        else:
            result = node("param", value=written.value if written.op == "name" else f"#{len(self._pieces)}")
            self._pieces[result] = written
            self._values[result] = self._value_of(written)
        self._shared[written] = result
        return result

    def _written(self, expr: Expr, span: Span) -> Expr:
        if expr in self._pieces:
            return self._pieces[expr]
        if expr is AGE:
            return Expr("name", (), "t", span)
        if expr.op == "number":
            return written_number(expr.value, span)
        args = tuple(self._written(arg, span) for arg in expr.args)
        if expr.op in _CALLS:
            return Expr("call", args, expr.op, span)
        return Expr(expr.op, args, expr.value, span)

    def _is_probability(self, expr: Expr) -> bool:
        value = evaluate(substitute([expr], self._values)[0])
        return isinstance(value, int | Fraction) and 0 <= value <= 1

    def law(self) -> EventLaw:
        """Return the part that is down with this probability, or refuse the expression."""
        span = self._element.span
        probability = self._probability
        if size(probability) > _LARGEST:
            raise LimitError(f"this expression of the mission time passes the limit of {_LARGEST} terms", span)
        try:
            prove_rising(probability, self._values)
        except (Unproved, ArithmeticError) as reason:
            hint = "a probability may fall only as GLM or periodic-test, alone or times a number"
            self._element.refuse(f"this expression of the mission time is not supported: {reason}", hint)
        if not self._is_probability(_at_start(probability)):
            self._element.refuse("a probability lies from 0 to 1, and at time 0 this does not")
        factors = probability.args if probability.op == "mul" else ()
        timed = [factor for factor in factors if factor.uses & TIME]
        if len(timed) == 1 and _log_survival(timed[0]) is not None and _at_start(timed[0]) is ZERO:
            share = apply("mul", *(factor for factor in factors if factor is not timed[0]))
            if self._is_probability(share) and substitute([share], self._values)[0] is not ZERO:
                return self._part(timed[0]).shared(self._written(share, span))
        return self._part(probability)

    def _part(self, probability: Expr) -> EventLaw:
        span = self._element.span
        if (logarithm := _log_survival(probability)) is not None:
            rate = apply("neg", slope_of(logarithm))
        else:
            rate = apply("mul", slope_of(probability), apply("inv", _complement(probability)))
        start = _at_start(probability)
        if start is ZERO and not rate.uses & TIME:
            return EventLaw("Unit", {"λ": self._written(rate, span)})
        if start is ZERO:
            return EventLaw("Ageing", {"rate": self._written(rate, span)})
        return EventLaw("AgeingOrFailed", {"rate": self._written(rate, span), "γ": self._written(start, span)})


def _at_start(expr: Expr) -> Expr:
    """Return the value at time 0. A power of the time is 0 there, as the proof has shown."""
    if expr is AGE:
        return ZERO
    if not expr.uses & TIME:
        return expr
    args = [_at_start(arg) for arg in expr.args]
    if (expr.op == "mul" and ZERO in args) or (expr.op == "pow" and args[0] is ZERO):
        return ZERO
    return apply(expr.op, *args)


def _complement(probability: Expr) -> Expr:
    """Return 1 − F, with no subtraction if F is written as 1 − something."""
    terms = probability.args if probability.op == "add" else (probability,)
    return apply("add", ONE, *(apply("neg", term) for term in terms))


def _log_survival(probability: Expr) -> Expr | None:
    """Return the x of 1 − exp(x)."""
    survival = _complement(probability)
    return survival.args[0] if survival.op == "exp" else None


def law_as_formula(element: XmlElement, args: list[Expr]) -> Expr | None:
    """Return a law in a form whose direction shows, or None if its usual formula is such a form."""
    if element.tag == "periodic-test":
        element.refuse("<periodic-test> falls at each test, so it can only stand alone or times a number")
    if element.tag == "GLM":
        return filled("b/(b + c) + (a - b/(b + c)) * exp(-(b + c)*d)", args, element.span)
    if element.tag == "Weibull" and args[2].op == "number" and args[2].value == 0:
        return filled("1 - exp(-(d/a)^b)", args, element.span)
    return None
