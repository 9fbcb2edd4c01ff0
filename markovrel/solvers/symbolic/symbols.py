"""Which parameters and abbreviations stay symbols in a formula, and what the others stand for."""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from fractions import Fraction
from graphlib import TopologicalSorter

from markovrel.expressions.arithmetic import EXACT, substitute, subtract
from markovrel.expressions.expr import ONE, ZERO, Expr, Number, Undefined, leaves, node, postorder
from markovrel.expressions.operations import PARAMETERS, STATE, TIME
from markovrel.expressions.shapes import rebuilt, symbol
from markovrel.model.questions.closed_form import Argument, FormulaRequest, Purpose
from markovrel.model.valuation import Missing, Valuation
from markovrel.solvers.symbolic.writing.conventions import Conventions
from markovrel.solvers.symbolic.writing.wording import cancelled, prepared
from markovrel.support.diagnostics import InputError
from markovrel.support.names import in_greek

# Only the first so many abbreviations of a model can appear in a formula. It is empirical, and changes no value.
_MOST_ABBREVIATIONS = 200


class Kept(Enum):
    """The defined names that the algebra does not look into."""

    NONE = auto()
    PRODUCTS = auto()  # parameters that follow others, and abbreviations that are no sums
    ALL = auto()


def _usual_value(name: str, place: int) -> Number:
    """Return a stand-in for a parameter that has no value. It decides only the order of terms."""
    scale = 1
    if name in "nN":  # usually a count
        scale = 100
    elif in_greek(name)[0] == "μ":  # usually a repair rate
        scale = 1000
    return scale * Fraction(place + 1, place + 3)


class FormulaSymbols:
    """The symbols of one formula: its arguments, its abbreviations, and the values that replace other names."""

    def __init__(self, valuation: Valuation, request: FormulaRequest, kept: Kept = Kept.PRODUCTS) -> None:
        system = valuation.system
        self.valuation = valuation
        self.values: dict[Expr, Expr] = {}  # the names that are replaced
        self._derived: dict[Expr, Expr] = {}  # the parameters that follow others, and are shown by name
        # While it is derived, 1 − c is a parameter of its own.
        self.complements = {
            node("param", value=name): subtract(ONE, node("param", value=name[2:]))
            for name in request.small
            if name.startswith("1-")
        }
        self._read_parameters(request, keeps_derived=kept != Kept.NONE and not request.expand)
        turned = {name.value[2:] for name in self.complements}
        left = [
            p for name, p in system.parameters.items() if node("param", value=name) not in self.values or name in turned
        ]
        known = valuation.parameters()
        self.arguments = tuple(
            Argument(
                p.name,
                None if isinstance(known[p.name], Undefined) else known[p.name],
                self._derived.get(node("param", value=p.name)),
                p.doc,
            )
            for p in left
        )
        # Only a rate that is zero for all values is absent.
        self.structure = Valuation(system, {p.name: Missing(p.name) for p in left})  # type: ignore[misc]
        unknown = [a.name for a in self.arguments if a.definition is None and isinstance(known[a.name], Missing)]
        self._typical = Valuation(system, {name: _usual_value(name, i) for i, name in enumerate(unknown)})
        self._hidden: dict[Expr, Expr] = {}
        self.conventions = Conventions(system.transitions.rates, self.typical)
        self._read_abbreviations(system.definitions.values(), request, kept)

    def _read_parameters(self, request: FormulaRequest, *, keeps_derived: bool) -> None:
        parameters = self.valuation.system.parameters
        needs = {name: leaves([p.definition] if p.definition else [], "param") for name, p in parameters.items()}
        for name in TopologicalSorter(needs).static_order():
            parameter = parameters[name]
            leaf = node("param", value=name)
            if name in request.orders or "1-" + name in request.orders:
                if parameter.is_set:
                    raise InputError(f"{name} cannot be both set and made small")
                if name not in request.orders:
                    self.values[leaf] = subtract(ONE, node("param", value="1-" + name))
            elif parameter.definition is not None and name not in (request.derivative, *request.keep):
                [meaning] = substitute([parameter.definition], self.values, inline=True)
                follows = set(leaves(substitute([meaning], self._derived), "param"))
                if (
                    parameter.is_set
                    or request.use_values
                    or (follows and not keeps_derived)
                    or follows & request.orders.keys()
                ):
                    self.values[leaf] = meaning
                elif follows:
                    self._derived[leaf] = meaning

    def _read_abbreviations(self, definitions: Iterable[Expr], request: FormulaRequest, kept: Kept) -> None:
        lets = [
            e
            for e in definitions
            if e.op == "let" and e.uses & (PARAMETERS | STATE | TIME) == PARAMETERS and e.kind == "number"
        ][: 0 if request.expand else _MOST_ABBREVIATIONS]
        meanings = dict(zip(lets, substitute(lets, self.values, inline=True)))
        self.definitions = {symbol(let.value): meaning for let, meaning in meanings.items()} | self._derived
        self.has_sums = any(meaning.op == "add" for meaning in meanings.values())
        for let, meaning in meanings.items() if kept != Kept.NONE and request.purpose != Purpose.CODE else ():
            used = set(leaves([meaning], "param"))
            if used and not used & request.orders.keys() and (kept == Kept.ALL or meaning.op != "add"):
                self._hidden[symbol(let.value)] = let
        self.values |= {let: name for name, let in self._hidden.items()}
        opened = [let for let in lets if let not in self.values]
        self.abbreviations = dict(zip([symbol(let.value) for let in opened], self.prepare(opened)))

    def prepare(self, exprs: Sequence[Expr]) -> list[Expr]:
        """Return the expressions with the replaced names put in, in the form that a Ring takes."""
        return prepared(list(exprs), self.values)

    def with_complements(self, expr: Expr) -> Expr:
        """Return the expression with each parameter that stood for 1 − c written out again."""
        return rebuilt(expr, lambda part: self.complements.get(part, part))

    def typical(self, expr: Expr) -> float:
        """Return the expression's value at the file's parameters; 1 if it has none."""
        [expr] = substitute([expr], self._hidden | self.complements)
        known = self.valuation.system.parameters
        if any(not p.args and p.op not in ("number", "truth") and p.value not in known for p in postorder([expr])):
            return 1.0
        if any(part.op == "symbol" or (part.args and part.op not in EXACT) for part in postorder([expr])):
            return 1.0
        [value] = self._typical.attempt((expr,))
        return 1.0 if isinstance(value, Undefined) or abs(value) > 1e300 else float(value)

    def vanishes(self, expr: Expr) -> bool:
        """Whether the expression is identically 0 once the names that hide its parts are written out."""
        return bool(self._derived or self._hidden) and cancelled(expr, self.conventions, always=True) is ZERO
