"""Finds the equalities among a model's own values, such as b = a, that make a formula divide by zero or nearly so."""

from fractions import Fraction

from markovrel.expressions.arithmetic import substitute
from markovrel.expressions.expr import Expr, Undefined, node, number, postorder
from markovrel.expressions.shapes import divisors_among, symbol
from markovrel.model.questions.closed_form import ClosedForm
from markovrel.model.valuation import Valuation
from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, Ring, degree, fraction, split_reciprocals
from markovrel.solvers.symbolic.evaluation import has_repeated_roots
from markovrel.solvers.symbolic.writing.conventions import Conventions
from markovrel.solvers.symbolic.writing.wording import PolynomialWriter

# A difference that is no more than this share of its largest term counts as a coincidence. It is empirical.
_CLOSE = Fraction(1, 1000)


def coincidences(form: ClosedForm, valuation: Valuation, conventions: Conventions) -> dict[str, Expr]:
    """Return the equalities among the parameters that hold, or nearly, and make a divisor of the form 0."""
    known = {name: value for name, value in valuation.parameters().items() if not isinstance(value, Undefined)}
    free = [argument.name for argument in form.arguments if argument.definition is None and argument.name in known]
    values = {node("param", value=name): number(known[name]) for name in free}
    parts = postorder([form.whole])
    point = {name: value.value for name, value in values.items()}
    if any(part.op == "roots" and has_repeated_roots(part.args[1], point) for part in parts):
        return {name.value: value for name, value in values.items()}
    below = divisors_among(parts)
    below += [part.args[0] for part in postorder(below) if part.op == "sqrt"]
    given: dict[Expr, Expr] = {}
    for divisor in dict.fromkeys(below):
        is_of_values = all(part.args or part in values or part.op == "number" for part in postorder([divisor]))
        if is_of_values and (solution := _solved(substitute([divisor], given)[0], values, conventions)):
            given = {name: substitute([meaning], solution)[0] for name, meaning in given.items()} | solution
    return {name.value: _collected(given[name], conventions) for name in values if name in given}


def _collected(expr: Expr, conventions: Conventions) -> Expr:
    ring = Ring([expr], symbol(""), dividing=True)
    return PolynomialWriter(ring, {}, conventions).ratio(ring.convert([expr])[0])


def _solved(divisor: Expr, values: dict[Expr, Expr], conventions: Conventions) -> dict[Expr, Expr]:
    """If a factor of the divisor is nearly 0 at these values, solve it for its last parameter."""
    ring = Ring(split_reciprocals([divisor]), symbol(""), dividing=True)
    [ratio] = ring.convert(split_reciprocals([divisor]))
    atoms = [number(0), *substitute(ring.atoms[1:], values)]
    if isinstance(ratio, Undefined) or ratio.is_zero or any(atom.op != "number" for atom in atoms):
        return {}
    for index in ring.factorise(ratio.above)[1]:
        factor = ring.factors[index]
        terms = [_term(powers, c, atoms) for powers, c in factor.terms()]
        if abs(sum(terms, Fraction(0))) > _CLOSE * max(*terms, -min(terms)):
            continue
        present = [name for name in values if name in ring.generators and degree(factor, ring.atoms.index(name))]
        for name in reversed(present):
            if (meaning := _root_in(ring, factor, name, atoms)) is not None:
                return {name: PolynomialWriter(ring, {}, conventions).ratio(meaning)}
        used = set(postorder([atom for i, atom in enumerate(ring.atoms) if degree(factor, i)]))
        return {name: value for name, value in values.items() if name in used}
    return {}


def _term(powers: tuple[int, ...], coefficient: object, atoms: list[Expr]) -> Fraction:
    value = fraction(coefficient)
    for atom, power in zip(atoms, powers):
        value *= atom.value ** int(power)
    return value


def _root_in(ring: Ring, factor: Polynomial, name: Expr, atoms: list[Expr]) -> Ratio | None:
    """The value of one parameter at which the factor is 0, if it is linear in that parameter."""
    constant, slope, *higher = ring.coefficients(factor, ring.atoms.index(name))
    if higher or not sum(_term(powers, c, atoms) for powers, c in slope.terms()):
        return None
    return Ratio(ring, slope).inverse() * -constant
