"""Which parameters stay symbols in a formula, and what the others stand for."""

from collections.abc import Sequence
from fractions import Fraction
from graphlib import TopologicalSorter

from markovrel.expressions.arithmetic import substitute
from markovrel.expressions.expr import ZERO, Expr, Undefined, leaves, node, postorder
from markovrel.expressions.operations import PARAMETERS, STATE, TIME
from markovrel.expressions.shapes import symbol
from markovrel.model.closed_form import Argument, FormulaRequest
from markovrel.model.valuation import Missing, Valuation
from markovrel.solvers.symbolic.wording import cancelled, prepared
from markovrel.support.diagnostics import InputError


class FormulaSymbols:
    def __init__(self, valuation: Valuation, request: FormulaRequest, *, keep_derived: bool = True) -> None:
        system = valuation.system
        needs = {name: leaves([p.definition] if p.definition else [], "param") for name, p in system.parameters.items()}
        self.values: dict[Expr, Expr] = {}  # the parameters that are replaced
        self._derived: dict[Expr, Expr] = {}  # those that follow others, and are shown by name
        for name in TopologicalSorter(needs).static_order():
            parameter, leaf = system.parameters[name], node("param", value=name)
            if parameter.definition is None:
                continue
            [meaning] = substitute([parameter.definition], self.values, inline=True)
            follows = set(leaves(substitute([meaning], self._derived), "param"))
            if name in request.small:
                if parameter.is_set:
                    raise InputError(f"{name} cannot be both set and made small")
            elif (
                parameter.is_set or request.use_values or (follows and (not keep_derived or follows & {*request.small}))
            ):
                self.values[leaf] = meaning
            elif follows:
                self._derived[leaf] = meaning
        kept = [p for name, p in system.parameters.items() if node("param", value=name) not in self.values]
        self.free = [p.name for p in kept if node("param", value=p.name) not in self._derived]
        known = valuation.parameters()
        self.arguments = tuple(
            Argument(
                p.name,
                None if isinstance(known[p.name], Undefined) else known[p.name],
                self._derived.get(node("param", value=p.name)),
                p.doc,
            )
            for p in kept
        )
        # Only a rate that is zero for all values is absent.
        self.structure = Valuation(system, {p.name: Missing(p.name) for p in kept})  # type: ignore[misc]
        self._typical = Valuation(
            system,
            {name: Fraction(i + 1, i + 3) for i, name in enumerate(self.free) if isinstance(known[name], Missing)},
        )
        self.valuation = valuation
        lets = [
            e
            for e in system.definitions.values()
            if e.op == "let" and e.uses & (PARAMETERS | STATE | TIME) == PARAMETERS and e.kind == "number"
        ]
        self.abbreviations = dict(zip([symbol(let.value) for let in lets[:200]], self.prepare(lets[:200])))
        shown = substitute(lets[:200], self.values, inline=True)
        self.definitions = {symbol(let.value): meaning for let, meaning in zip(lets, shown)} | self._derived

    def prepare(self, exprs: Sequence[Expr]) -> list[Expr]:
        return prepared(list(exprs), self.values)

    def typical(self, expr: Expr) -> float:
        """The value at the file's parameters; 1 if there is none."""
        if any(part.op in ("symbol", "curve", "time") for part in postorder([expr])):
            return 1.0
        [value] = self._typical.attempt((expr,))
        return 1.0 if isinstance(value, Undefined) or abs(value) > 1e300 else float(value)

    def vanishes(self, expr: Expr) -> bool:
        return bool(self._derived) and cancelled(expr, self.typical, always=True) is ZERO
