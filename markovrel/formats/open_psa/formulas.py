"""The formulas and the arithmetic of Open-PSA, as written expressions of the model language."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

from markovrel.expressions.expr import Expr, Number
from markovrel.expressions.operations import TIME
from markovrel.formats.open_psa.definitions import EVENTS, Definition, refuse_unknown
from markovrel.formats.open_psa.elements import XmlElement
from markovrel.language.expansion.check import names_in
from markovrel.language.expansion.resolve import Resolver
from markovrel.language.syntax.grammars import read_number
from markovrel.language.syntax.parse import parse_expression
from markovrel.support.choices import choices
from markovrel.support.diagnostics import LimitError, Source, Span
from markovrel.support.limits import MAX_NESTING
from markovrel.support.options import flag

_Arity = tuple[int, int | None]
_GATES: dict[str, _Arity] = {
    **dict.fromkeys(["and", "or", "nand", "nor", "xor", "iff", "atleast", "cardinality"], (1, None)),
    **{"not": (1, 1), "imply": (2, 2), "constant": (0, 0)},
}
_COMPARISONS = {"eq": "eq", "df": "ne", "lt": "lt", "gt": "gt", "leq": "le", "geq": "ge"}
# The operations and laws that the model language lacks, in terms of their arguments a, b, c and d.
_FORMULAS = {
    "neg": "-a",
    "log10": "log(a, 10)",
    "pow": "a^b",
    "mod": "mod(abs(a), abs(b)) * (-1 if a < 0 else 1)",
    "sinh": "(exp(a) - exp(-a))/2",
    "cosh": "(exp(a) + exp(-a))/2",
    "tanh": "(exp(2*a) - 1)/(exp(2*a) + 1)",
    "exponential": "1 - exp(-a*b)",
    "GLM": "a * exp(-(b + c)*d) + b/(b + c) * (1 - exp(-(b + c)*d)) if b + c > 0 else a",
    "Weibull": "1 - exp(-((d - c)/a)^b) if d > c else 0",
    "periodic-test": "1 - exp(-a * (d - c - b * (ceil((d - c)/b) - 1) if d > c else d))",
}
_CALLS = ("abs", "exp", "log", "sqrt", "ceil", "floor")
_ANGLES = ("sin", "cos", "tan", "asin", "acos", "atan")
# The mean of each random deviate. A lognormal one with three arguments has its mean as the first.
_MEANS = {
    "uniform-deviate": "(a + b)/2",
    "normal-deviate": "a",
    "lognormal-deviate": "exp(a + b^2/2)",
    "gamma-deviate": "a*b",
    "beta-deviate": "a/(a + b)",
}
DEVIATES = (*_MEANS, "histogram")
_ARITHMETIC: dict[str, _Arity] = {
    **dict.fromkeys(["float", "int", "bool", "pi", "parameter"], (0, 0)),
    **dict.fromkeys(["neg", "not", "log10", "sinh", "cosh", "tanh", *_CALLS, *_ANGLES], (1, 1)),
    **dict.fromkeys(["pow", "mod", "exponential", "case", "bin", *_COMPARISONS, *_MEANS], (2, 2)),
    **dict.fromkeys(["add", "sub", "mul", "div", "min", "max", "mean", "and", "or", "switch"], (1, None)),
    **dict.fromkeys(["GLM", "Weibull"], (4, 4)),
    "periodic-test": (4, 11),
    **{"ite": (3, 3), "lognormal-deviate": (2, 3), "histogram": (2, None)},
}
_NUMBER = re.compile(r"([-+]?)((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")


def written_number(value: Number, span: Span | None = None) -> Expr:
    magnitude = Expr("number", (), abs(value), span)
    return Expr("neg", (magnitude,), None, span) if value < 0 else magnitude


def folded_by(op: str, args: Sequence[Expr], span: Span | None) -> Expr:
    """Return an operation on any number of arguments, or the argument itself if there is only one."""
    return args[0] if len(args) == 1 else Expr(op, tuple(args), None, span)


@cache
def _parsed(formula: str) -> Expr:
    return parse_expression(Source("formula", formula))


def filled(formula: str, args: Sequence[Expr], span: Span | None) -> Expr:
    """Return a formula in a, b, c and d, with the arguments in their places."""

    def fill(expr: Expr) -> Expr:
        if expr.op == "name" or (expr.op == "unit" and expr.value in "abcd"):
            return args["abcd".index(expr.value)]
        return Expr(expr.op, tuple(map(fill, expr.args)), expr.value, span)

    return fill(_parsed(formula))


def _paired(op: str, args: Sequence[Expr], span: Span) -> Expr:
    """Return a binary associative operation on all the arguments, as a balanced tree."""
    half = len(args) // 2
    return Expr(op, (_paired(op, args[:half], span), _paired(op, args[half:], span)), None, span) if half else args[0]


def event(used: Definition, span: Span) -> Expr:
    """Return the condition that an event has occurred."""
    name = Expr("name", (), used.name, span)
    return Expr("member", (name,), "down", span) if used.kind == "basic-event" and not used.group else name


def gate(element: XmlElement, args: Sequence[Expr]) -> Expr:
    """Return the condition of a Boolean connective, from those of its children."""
    tag = element.tag
    span = element.span
    if tag not in _GATES:
        refuse_unknown(element, "gate", [*_GATES, *EVENTS, "event"])
    element.expect(*_GATES[tag])
    if tag in ("and", "or"):
        return folded_by(tag, args, span)
    if tag in ("not", "nand", "nor"):
        return Expr("not", (folded_by(tag[1:], args, span),), None, span)
    if tag in ("xor", "iff"):
        return _paired("ne" if tag == "xor" else "eq", args, span)
    if tag == "imply":
        return filled("not a or b", args, span)
    if tag == "constant":
        return Expr("truth", (), element.truth(), span)
    least = element.whole_number("min")
    most = element.whole_number("max") if tag == "cardinality" else len(args)
    if least > min(most, len(args)):
        limit = f"at most {most}" if most < len(args) else str(len(args))
        element.refuse(f"<{tag}> asks for at least {least} of {limit}")
    enough, too_many = (Expr("call", (written_number(k, span), *args), "atleast", span) for k in (least, most + 1))
    if most >= len(args):
        return enough
    return filled("a and not b" if least else "not b", [enough, too_many], span)


def condition_of(expr: Expr) -> Expr:
    return expr if expr.kind == "bool" else filled("a != 0", [expr], expr.span)


def arguments_of(element: XmlElement) -> list[XmlElement]:
    """Return the children of an arithmetic element, after checking their number and their tags."""
    if element.tag not in _ARITHMETIC:
        refuse_unknown(element, "expression", _ARITHMETIC)
    if element.tag == "periodic-test" and len(element.children) not in (4, 5, 11):
        element.refuse(f"<periodic-test> takes 4, 5 or 11 arguments, not {len(element.children)}")
    for i, child in enumerate(element.expect(*_ARITHMETIC[element.tag])):
        is_last = i + 1 == len(element.children)
        wanted = ""
        if element.tag == "histogram" and i > 0:
            wanted = "bin"
        elif element.tag == "switch" and not is_last:
            wanted = "case"
        if wanted and child.tag != wanted:
            child.refuse(f"<{wanted}> belongs here, not <{child.tag}>")
        if not wanted and child.tag in ("bin", "case"):
            child.refuse(f"an expression belongs here, not <{child.tag}>")
    return element.children


def number_in(element: XmlElement) -> Expr:
    if not (parts := _NUMBER.fullmatch(text := element.get("value"))):
        element.refuse(f"'{text}' is not a number", "write it with a point, as in 0.001 or 1e-3")
    value = read_number(parts[2], element.span)
    return written_number(-value if parts[1] == "-" else value, element.span)


def arithmetic(element: XmlElement, args: Sequence[Expr]) -> Expr:
    """Return the value of an element, from those of its children. A deviate gives its mean."""
    tag = element.tag
    span = element.span
    if tag in ("float", "int"):
        return number_in(element)
    if tag == "bool":
        return Expr("truth", (), element.truth(), span)
    if tag == "pi" or tag in _ANGLES:
        return _angle(element, args)
    if tag == "lognormal-deviate" and len(args) == 3:
        return args[0]
    if tag in _FORMULAS or tag in _MEANS:
        return filled(_FORMULAS.get(tag) or _MEANS[tag], args, span)
    if tag in (*_CALLS, "min", "max"):
        return Expr("call", tuple(args), tag, span)
    if tag in _COMPARISONS:
        return Expr(_COMPARISONS[tag], tuple(args), None, span)
    if tag in ("and", "or", "not"):
        return gate(element, [*map(condition_of, args)])
    if tag == "switch":
        return _switch(args, span)
    if tag == "histogram":
        return _histogram_mean(element, args)
    return _combined(tag, args, span)


def _combined(tag: str, args: Sequence[Expr], span: Span) -> Expr:
    """Return a sum, a difference, a product, a quotient, a mean, an if-then-else, or the pair of a case or a bin."""
    if tag in ("sub", "div"):
        op, inverse = ("add", "neg") if tag == "sub" else ("mul", "inv")
        return folded_by(op, [args[0], *(Expr(inverse, (arg,), None, span) for arg in args[1:])], span)
    if tag == "mean":
        return filled("a/b", [folded_by("add", args, span), written_number(len(args))], span)
    if tag == "ite":
        return Expr("if", (condition_of(args[0]), *args[1:]), None, span)
    if tag in ("case", "bin"):
        return Expr("list", tuple(args), None, span)
    return folded_by(tag, args, span)


def _switch(args: Sequence[Expr], span: Span) -> Expr:
    """Return nested conditionals for the cases, which are followed by the default value."""
    if len(args) > MAX_NESTING // 2:
        raise LimitError(f"<switch> passes the limit of {MAX_NESTING // 2} cases", span)
    *cases, value = args
    for case in reversed(cases):
        condition, result = case.args
        value = Expr("if", (condition_of(condition), result, value), None, span)
    return value


def _histogram_mean(element: XmlElement, args: Sequence[Expr]) -> Expr:
    """Return the mean of a histogram: a lower bound, and then bins that hold an upper bound and a value or weight."""
    if choices().histogram is None:
        hint = (
            f"give {flag('--histogram', 'values')}, as the standard reads it, "
            f"or {flag('--histogram', 'weights')}, as SCRAM does"
        )
        element.refuse("the bins of a histogram may hold values or weights", hint)
    span = element.span
    bins = [pair.args for pair in args[1:]]
    bounds = [args[0], *(upper for upper, _ in bins)]
    if choices().histogram == "values":
        areas = [filled("c * (b - a)", [lower, upper, value], span) for lower, (upper, value) in zip(bounds, bins)]
        return filled("a/(c - b)", [folded_by("add", areas, span), bounds[0], bounds[-1]], span)
    moments = [filled("c * (a + b)/2", [lower, upper, weight], span) for lower, (upper, weight) in zip(bounds, bins)]
    weights = [weight for _, weight in bins]
    return filled("a/b", [folded_by("add", moments, span), folded_by("add", weights, span)], span)


def _angle(element: XmlElement, args: Sequence[Expr]) -> Expr:
    """Return π or a trigonometric function as a number, since the model language has neither."""
    if names_in(args) or any(arg.uses & TIME for arg in args):
        element.refuse(f"<{element.tag}> is supported only of plain numbers")
    resolver = Resolver("h", {})
    values = [resolver.fixed(resolver.quantity(arg, {}), "this", element.span) for arg in args]
    try:
        return written_number(Fraction(repr(getattr(math, element.tag)(*values) if args else math.pi)), element.span)
    except (ValueError, OverflowError):
        element.refuse(f"<{element.tag}> has no value here")
