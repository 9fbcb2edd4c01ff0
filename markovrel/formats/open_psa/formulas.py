"""The formulas and the arithmetic of Open-PSA, as written expressions of the model language."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

from markovrel.expressions.expr import Expr, Number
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
# What the language lacks, in terms of the arguments a, b, c and d.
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
    **dict.fromkeys(["GLM", "Weibull", "periodic-test"], (4, 4)),
    **{"ite": (3, 3), "lognormal-deviate": (2, 3), "histogram": (2, None)},
}
_NUMBER = re.compile(r"([-+]?)((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)")


def written_number(value: Number, span: Span | None = None) -> Expr:
    found = Expr("number", (), abs(value), span)
    return Expr("neg", (found,), None, span) if value < 0 else found


def folded_by(op: str, args: Sequence[Expr], span: Span | None) -> Expr:
    return args[0] if len(args) == 1 else Expr(op, tuple(args), None, span)


@cache
def _parsed(formula: str) -> Expr:
    return parse_expression(Source("formula", formula))


def filled(formula: str, args: Sequence[Expr], span: Span | None) -> Expr:
    """A formula in a, b, c and d, with the arguments in their places."""

    def fill(expr: Expr) -> Expr:
        if expr.op == "name" or (expr.op == "unit" and expr.value in "abcd"):
            return args["abcd".index(expr.value)]
        return Expr(expr.op, tuple(map(fill, expr.args)), expr.value, span)

    return fill(_parsed(formula))


def _paired(op: str, args: Sequence[Expr], span: Span) -> Expr:
    """An associative operation on pairs, nested as little as it can be."""
    half = len(args) // 2
    return Expr(op, (_paired(op, args[:half], span), _paired(op, args[half:], span)), None, span) if half else args[0]


def event(used: Definition, span: Span) -> Expr:
    name = Expr("name", (), used.name, span)
    return Expr("member", (name,), "down", span) if used.kind == "basic-event" and not used.group else name


def gate(element: XmlElement, args: Sequence[Expr]) -> Expr:
    tag, span = element.tag, element.span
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
        element.refuse(f"<{tag}> asks for at least {least} of {'at most ' * (most < len(args))}{min(most, len(args))}")
    reaches, passes = (Expr("call", (written_number(k, span), *args), "atleast", span) for k in (least, most + 1))
    return reaches if most >= len(args) else filled("a and not b" if least else "not b", [reaches, passes], span)


def _condition(expr: Expr) -> Expr:
    return expr if expr.kind == "bool" else filled("a != 0", [expr], expr.span)


def arguments_of(element: XmlElement) -> list[XmlElement]:
    if element.tag not in _ARITHMETIC:
        refuse_unknown(element, "expression", _ARITHMETIC)
    if element.tag == "periodic-test" and len(element.children) in (5, 11):
        element.refuse(f"<periodic-test> is supported with 4 arguments, and this has {len(element.children)}")
    for i, child in enumerate(element.expect(*_ARITHMETIC[element.tag])):
        is_last = i + 1 == len(element.children)
        wanted = (
            "bin" if element.tag == "histogram" and i else "case" if element.tag == "switch" and not is_last else ""
        )
        if child.tag != wanted and (wanted or child.tag in ("bin", "case")):
            child.refuse(f"{f'<{wanted}>' if wanted else 'an expression'} belongs here, not <{child.tag}>")
    return element.children


def number_in(element: XmlElement) -> Expr:
    if not (parts := _NUMBER.fullmatch(text := element.get("value"))):
        element.refuse(f"'{text}' is not a number", "write it with a point, as in 0.001 or 1e-3")
    value = read_number(parts[2], element.span)
    return written_number(-value if parts[1] == "-" else value, element.span)


def arithmetic(element: XmlElement, args: Sequence[Expr]) -> Expr:
    """The value of an element, from those of its children. A deviate gives its mean."""
    tag, span = element.tag, element.span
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
        return gate(element, [*map(_condition, args)])
    if tag in ("sub", "div"):
        op, inverse = ("add", "neg") if tag == "sub" else ("mul", "inv")
        return folded_by(op, [args[0], *(Expr(inverse, (arg,), None, span) for arg in args[1:])], span)
    if tag == "mean":
        return filled("a/b", [folded_by("add", args, span), written_number(len(args))], span)
    if tag == "ite":
        return Expr("if", (_condition(args[0]), *args[1:]), None, span)
    if tag in ("case", "bin"):
        return Expr("list", tuple(args), None, span)
    if tag == "switch":
        if len(args) > MAX_NESTING // 2:
            raise LimitError(f"<switch> passes the limit of {MAX_NESTING // 2} cases", span)
        found = args[-1]
        for case in reversed(args[:-1]):
            found = Expr("if", (_condition(case.args[0]), case.args[1], found), None, span)
        return found
    if tag == "histogram":
        lows = [args[0], *(own.args[0] for own in args[1:])]
        if choices().histogram is None:
            hint = (
                f"give {flag('--histogram', 'values')}, as the standard reads it, "
                f"or {flag('--histogram', 'weights')}, as SCRAM does"
            )
            element.refuse("the bins of a histogram may hold values or weights", hint)
        if choices().histogram == "values":
            areas = [filled("c * (b - a)", [low, *own.args], span) for low, own in zip(lows, args[1:])]
            return filled("a/(c - b)", [folded_by("add", areas, span), lows[0], lows[-1]], span)
        moments = [filled("c * (a + b)/2", [low, *own.args], span) for low, own in zip(lows, args[1:])]
        weights = [own.args[1] for own in args[1:]]
        return filled("a/b", [folded_by("add", moments, span), folded_by("add", weights, span)], span)
    return folded_by(tag, args, span)


def _angle(element: XmlElement, args: Sequence[Expr]) -> Expr:
    """The language has no trigonometry, so it is worked out here."""
    if names_in(args):
        element.refuse(f"<{element.tag}> is supported only of plain numbers")
    resolver = Resolver("h", {})
    values = [resolver.fixed(resolver.quantity(arg, {}), "this", element.span) for arg in args]
    try:
        return written_number(Fraction(repr(getattr(math, element.tag)(*values) if args else math.pi)), element.span)
    except (ValueError, OverflowError):
        element.refuse(f"<{element.tag}> has no value here")
