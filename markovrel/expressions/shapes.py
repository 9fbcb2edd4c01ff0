"""Small helpers for the expressions of formulas."""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ZERO, Expr, node, number, postorder

INFINITY = node("infinity")


def symbol(name: str) -> Expr:
    return node("symbol", value=name)


def size(expr: Expr) -> int:
    """Count the names and numbers in the expression when it is written out."""
    sizes: dict[Expr, int] = {}
    for part in postorder([expr], lambda inner: inner.op != "let"):
        sizes[part] = 1 if part.op == "let" else sum(sizes[arg] for arg in part.args) or 1
    return sizes[expr]


def as_sum(polynomial: Expr) -> Expr:
    """Write a ``polynomial`` node as a sum of powers of its variable, the highest first."""
    x, *coefficients = polynomial.args
    terms = [times(c, apply("pow", x, number(k))) if k else c for k, c in enumerate(coefficients)]
    return apply("add", *terms[::-1])


class Signature(NamedTuple):
    """A function as equations name it: R(t), P*[S0](s), or dP[S0]/dt. With no stem, it is the state S0 itself."""

    stem: str
    subject: str = ""  # a state, a label or a reward
    argument: str = ""
    mark: str = ""  # "*" for the transform, "d" for the derivative, "+" for just after an event
    by: str = ""  # the name by which it is differentiated


def function(stem: str, subject: str = "", argument: str = "", mark: str = "", by: str = "") -> Expr:
    return node("function", value=Signature(stem, subject, argument, mark, by))


def is_negative(expr: Expr) -> bool:
    return expr.op == "neg" or (expr.op == "number" and expr.value < 0)


def signed_sum(terms: Iterable[Expr]) -> Expr:
    """Return a sum that starts with a positive term, if it has one. A single constant term stays where it is."""
    flat = [part for term in terms for part in (term.args if term.op == "add" else [term]) if part is not ZERO]
    if len(flat) < 2 or sum(term.op == "number" for term in flat) > 1:
        return apply("add", *flat)
    first = next((i for i, term in enumerate(flat) if not is_negative(term)), 0)
    return node("add", flat[first], *flat[:first], *flat[first + 1 :])


def times(*factors: Expr) -> Expr:
    """Return a product with its sign and its numeric factor in front."""
    flips = sum(map(is_negative, factors))
    product = apply("mul", *(apply("neg", factor) if is_negative(factor) else factor for factor in factors))
    if product.op == "mul":
        product = node("mul", *sorted(product.args, key=lambda factor: factor.op != "number"))
    return apply("neg", product) if flips % 2 else product


def rebuilt(root: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Apply ``change`` to each node, after its arguments. Nothing is simplified, so the arrangement is kept."""
    done: dict[Expr, Expr] = {}
    for part in postorder([root]):
        done[part] = change(node(part.op, *(done[arg] for arg in part.args), value=part.value) if part.args else part)
    return done[root]


def as_exponentials(convolution: Expr) -> Expr:
    """Write a convolution of exponentials in closed form, taking rates to differ unless they are written alike."""
    time, *rates = convolution.args
    if len(set(rates)) == len(rates):
        return signed_sum(
            times(
                apply("exp", apply("neg", times(rate, time))),
                apply("inv", times(*(subtract(other, rate) for other in rates if other is not rate))),
            )
            for rate in rates
        )
    first = rates[0]
    last = next((rate for rate in rates if rate is not rates[0]), None)
    if last is None:
        scale = number(Fraction(1, math.factorial(len(rates) - 1)))
        return times(scale, apply("pow", time, number(len(rates) - 1)), apply("exp", apply("neg", times(first, time))))
    place = rates.index(last)
    without_last, without_first = (
        as_exponentials(node("convolution", time, *kept)) for kept in (rates[:place] + rates[place + 1 :], rates[1:])
    )
    return times(subtract(without_last, without_first), apply("inv", subtract(last, first)))


def binomial_term(count: Expr, chosen: Expr, yes: Expr, no: Expr) -> Expr:
    """Return the probability that exactly ``chosen`` of ``count`` identical and independent events occur."""
    return times(apply("binomial", count, chosen), apply("pow", yes, chosen), apply("pow", no, subtract(count, chosen)))


def tail_as_sum(tail: Expr, index: Expr) -> Expr:
    count, least, yes, no = tail.args
    return node("sum", binomial_term(count, index, yes, no), index, least, count)


def factors_of(expr: Expr) -> list[Expr]:
    """Return the bases of a product of powers, without its sign and its numbers."""
    if expr.op in ("mul", "neg"):
        return [factor for arg in expr.args for factor in factors_of(arg)]
    if expr.op == "pow" and expr.args[1].op == "number":
        return factors_of(expr.args[0])
    return [] if expr.op == "number" else [expr]


def divisors_among(parts: Iterable[Expr]) -> list[Expr]:
    """Return the factors of the denominators among the parts of a formula."""
    return [factor for part in parts if part.op == "inv" for factor in factors_of(part.args[0])]
