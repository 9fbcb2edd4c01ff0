"""The leading order of a formula, as some parameters go to 0 together."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, leaves, postorder
from markovrel.expressions.sympy_bridge import leading_term
from markovrel.solvers.symbolic.ring import Polynomial, Ratio, Ring, total
from markovrel.support.diagnostics import NoAnswer

Graded = tuple[Fraction, Expr]  # a power of the small quantity, and the term of that power


class LeadingOrders:
    def __init__(self, ring: Ring, small: Sequence[str]) -> None:
        self.ring = ring
        graded = [self._of_atom(atom, small) for atom in ring.atoms]
        self._weights = [order for order, _ in graded]
        self.atoms = {atom: term for atom, (_, term) in zip(ring.atoms, graded) if term is not atom}

    @staticmethod
    def _of_atom(atom: Expr, small: Sequence[str]) -> Graded:
        if not set(leaves([atom], "param")) & set(small):
            return Fraction(0), atom
        if atom.op == "param" or (atom.op == "inv" and atom.args[0].op == "param"):
            return Fraction(1 if atom.op == "param" else -1), atom
        return leading_term(atom, small)

    def _lowest(self, polynomial: Polynomial) -> tuple[Fraction, Polynomial]:
        terms = [
            (sum(w * int(k) for w, k in zip(self._weights, powers) if w), powers, c) for powers, c in polynomial.terms()
        ]
        least = min(order for order, _, _ in terms)
        return Fraction(least), self.ring.context.from_dict({powers: c for order, powers, c in terms if order == least})

    def of_ratio(self, ratio: Ratio) -> tuple[Fraction, Ratio]:
        order, above = self._lowest(ratio.above)
        result = Ratio(self.ring, above)
        for index, power in ratio.below.items():
            lower, factor = self._lowest(self.ring.factors[index])
            order, result = order - lower * power, result * Ratio(self.ring, factor).inverse() ** power
        return order, result

    def leading(self, terms: list[Ratio]) -> list[Ratio]:
        """Exact where the terms cannot cancel, as with probabilities and rates."""
        graded = [self.of_ratio(term) for term in terms if term.above != 0]
        if not graded:
            return []
        least = min(order for order, _ in graded)
        result = total(self.ring, (term for order, term in graded if order == least))
        if result.above == 0:
            raise NoAnswer("the leading terms cancel, so no leading order was found", hint="ask for the exact formula")
        return [result]


def leading_of(skeleton: Expr, known: Mapping[Expr, Graded], small: Sequence[str]) -> Expr:
    """For an expression that adds, multiplies and divides quantities that are not negative."""
    done: dict[Expr, Graded] = dict(known)
    opens = ("add", "mul", "inv")

    def descend(expr: Expr) -> bool:
        return expr.op in opens and any(part in known for part in postorder([expr]))

    for part in postorder([skeleton], descend):
        if part in known:
            continue
        if not descend(part):
            done[part] = LeadingOrders._of_atom(part, small)
            continue
        args = [done[arg] for arg in part.args]
        if part.op == "add":
            least = min(order for order, _ in args)
            done[part] = least, apply("add", *(term for order, term in args if order == least))
        else:
            order = sum((order for order, _ in args), Fraction(0))
            done[part] = -order if part.op == "inv" else order, apply(part.op, *(term for _, term in args))
    return done[skeleton][1]
