"""The first terms of a formula, as some parameters or the time go to 0 together, or some rates grow.

Each name is scaled by a power of one small quantity, and the result is a power series in that quantity.
Short times are large values of the transform's s.
A series keeps the terms up to a fixed depth beyond its leading one. Sums, products and quotients of positive
quantities are then right to the same depth, since their leading terms cannot cancel.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, TypeVar

from markovrel.expressions.arithmetic import substitute
from markovrel.expressions.expr import AGE, ONE, ZERO, Expr, leaves, postorder
from markovrel.expressions.shapes import signed_sum, size, symbol
from markovrel.expressions.sympy_bridge import power_series
from markovrel.model.questions.closed_form import Note
from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, Ring, split_reciprocals
from markovrel.solvers.symbolic.curves import SymbolicNumber
from markovrel.solvers.symbolic.writing.conventions import Conventions
from markovrel.solvers.symbolic.writing.wording import cancelled
from markovrel.support.diagnostics import NoAnswer

_Term = TypeVar("_Term", Ratio, SymbolicNumber)
Series = dict[Fraction, _Term]  # the terms that are not zero, by their order


def most_depth(terms: int) -> int:
    """How far beyond the leading order so many terms are looked for. Some orders may have no term."""
    return 0 if terms == 1 else 2 * terms + 2


def _monomial_order(expr: Expr, orders: Mapping[str, int]) -> Fraction | None:
    """The order of a product of powers of names; None for anything else that holds a small name."""
    if expr.op == "param" or expr is AGE:
        return Fraction(orders.get(expr.value or "t", 0))
    names = set(leaves([expr], "param"))
    if AGE in postorder([expr]):
        names.add("t")
    if not orders.keys() & names:
        return Fraction(0)
    inner = [order for arg in expr.args if (order := _monomial_order(arg, orders)) is not None]
    if len(inner) < len(expr.args):
        return None
    if expr.op == "pow" and expr.args[1].op == "number":
        return inner[0] * expr.args[1].value
    if expr.op == "add" and len(set(inner)) == 1:
        return inner[0]
    scale = {"mul": 1, "neg": 1, "inv": -1, "sqrt": 0.5}.get(expr.op)
    return None if scale is None else Fraction(scale) * sum(inner, Fraction(0))


def with_power_series(rates: Sequence[Expr], orders: Mapping[str, int], depth: int) -> list[Expr]:
    """Return the rates as polynomials in atoms that each have one order.

    A difference such as 1 − exp(−λ) is expanded as a whole, since its 1 cancels.
    """
    if not orders or all(_monomial_order(atom, orders) is not None for atom in Ring(rates, symbol("")).atoms):
        return list(rates)
    atoms = [atom for atom in Ring(rates, symbol(""), positive=True).atoms if _monomial_order(atom, orders) is None]
    series = {atom: signed_sum(power_series(atom, orders, depth).values()) for atom in atoms}
    return split_reciprocals(substitute(rates, series))


class Expansion:
    """Arithmetic on series to one depth. Their terms are Ratios of one ring, or expressions."""

    def __init__(self, ring: Ring, orders: Mapping[str, int], depth: int) -> None:
        self.ring = ring
        self.depth = depth
        self._orders = orders
        self._weights = [Fraction(-orders.get("t", 0))]
        for atom in ring.atoms[1:]:
            order = _monomial_order(atom, orders)
            self._weights.append(min(power_series(atom, orders, 0)) if order is None else order)
        self._inverses: dict[int, Series[Ratio]] = {}

    def _gathered(self, terms: Iterable[tuple[Fraction, _Term]]) -> Series[_Term]:
        """Add up the terms of each order, as far as the depth reaches beyond the leading one."""
        listed = list(terms)
        least = min((order for order, _ in listed), default=Fraction(0))
        sums: Series[_Term] = {}
        for order, term in listed:
            if order <= least + self.depth:
                sums[order] = sums[order] + term if order in sums else term
        if sums and sums[least].is_zero:
            raise NoAnswer("the leading terms cancel, so no leading order was found", hint="ask for the exact formula")
        return {order: sums[order] for order in sorted(sums) if not sums[order].is_zero}

    def sum(self, *terms: Series[_Term]) -> Series[_Term]:
        return self._gathered(pair for series in terms for pair in series.items())

    def product(self, left: Series[_Term], right: Series[_Term]) -> Series[_Term]:
        most = min(left, default=0) + min(right, default=0) + self.depth
        return self._gathered((i + j, a * b) for i, a in left.items() for j, b in right.items() if i + j <= most)

    def inverse(self, series: Series[_Term]) -> Series[_Term]:
        """1/(a + b) is the geometric series (1/a)(1 − b/a + …)."""
        if not series:
            raise NoAnswer("this measure divides by a quantity that is 0, so it has no leading order")
        least, *higher = series
        reciprocal = term = {-least: series[least].inverse()}
        ratio = {order - least: -(series[order] * reciprocal[-least]) for order in higher}
        while ratio and min(term) + min(ratio) <= self.depth - least:
            term = self.product(term, ratio)
            reciprocal = self.sum(reciprocal, term)
        return reciprocal

    def of_polynomial(self, polynomial: Polynomial) -> Series[Ratio]:
        groups: dict[Any, dict[tuple[int, ...], Any]] = {}
        weights = [(i, weight if weight % 1 else int(weight)) for i, weight in enumerate(self._weights) if weight]
        for powers, coefficient in polynomial.terms():
            groups.setdefault(sum(weight * int(powers[i]) for i, weight in weights), {})[powers] = coefficient
        kept = [order for order in sorted(groups) if order <= min(groups) + self.depth]
        return {Fraction(order): Ratio(self.ring, self.ring.context.from_dict(groups[order])) for order in kept}

    def _of_ratio(self, ratio: Ratio) -> Series[Ratio]:
        series = self.of_polynomial(ratio.above)
        for index, power in ratio.below.items():
            if index not in self._inverses:
                self._inverses[index] = self.inverse(self.of_polynomial(self.ring.factors[index]))
            series = reduce(self.product, [self._inverses[index]] * power, series)
        return series

    def of_ratios(self, terms: Iterable[Ratio]) -> Series[Ratio]:
        return self.sum(*map(self._of_ratio, terms))

    def collect(self, terms: list[Ratio]) -> list[Ratio]:
        """Drop the terms that cannot reach the wanted depth. ``Transform.solve`` calls it at each state."""
        return list(self.of_ratios(terms).values())

    def of_expression(self, expr: Expr, known: Mapping[Expr, Series[SymbolicNumber]]) -> Series[SymbolicNumber]:
        """Return the series of an expression that adds, multiplies and divides quantities that are not negative."""
        done = dict(known)
        opened = set(known)
        for part in postorder([expr]):
            if opened.intersection(part.args):
                opened.add(part)
        for part in postorder([expr], opened.__contains__):
            if part in known:
                continue
            if part not in opened:
                done[part] = self._of_leaf(part)
            elif part.op == "inv":
                done[part] = self.inverse(done[part.args[0]])
            else:
                combine: Any = {"add": self.sum, "mul": self.product}[part.op]
                done[part] = reduce(combine, (done[arg] for arg in part.args))
        return done[expr]

    def _of_leaf(self, expr: Expr) -> Series[SymbolicNumber]:
        if expr is ZERO:
            return {}
        order = _monomial_order(expr, self._orders)
        terms = power_series(expr, self._orders, self.depth) if order is None else {order: expr}
        return {order: SymbolicNumber(terms[order]) for order in sorted(terms)}


def _tidy(term: Expr, conventions: Conventions) -> Expr:
    if term is ONE or any(part.op in ("exp", "invert", "roots", "least_root") for part in postorder([term])):
        return term
    return cancelled(term, conventions, always=size(term) < 60 or term.op == "add")


def first_terms(
    to_depth: Callable[[int], Series[SymbolicNumber]], count: int, conventions: Conventions, notes: list[Note]
) -> Expr:
    """The sum of the first terms that are not zero. A note is added if there are fewer than ``count``."""
    terms: list[Expr] = []
    for depth in dict.fromkeys([count - 1, most_depth(count)]):
        tidied = (_tidy(term.expr, conventions) for term in to_depth(depth).values())
        terms = [term for term in tidied if term is not ZERO]
        if len(terms) >= count:
            break
    if 0 < len(terms) < count:
        notes.append(Note(f"No further term lies within {most_depth(count)} orders of the first."))
    return signed_sum(terms[:count])
