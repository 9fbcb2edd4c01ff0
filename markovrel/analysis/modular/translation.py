"""Translation of conditions and rewards into decision diagrams (BDDs) over the classes of the modules.

A condition becomes one diagram. A number becomes a list of *cases*, each a value with the diagram of the states in
which it has that value. A comparison of sums becomes a threshold function. All arithmetic is exact.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from markovrel.analysis.modular.bounds import inseparable
from markovrel.analysis.modular.gates import Gates
from markovrel.expressions.arithmetic import EXACT, literal
from markovrel.expressions.expr import Expr, Number, Undefined
from markovrel.expressions.operations import COMPARISONS, STATE
from markovrel.model.valuation import Valuation
from markovrel.solvers.decision_diagrams.building import Cases, Condition, Conditions
from markovrel.solvers.decision_diagrams.frontiers import Frontiers, frontiers
from markovrel.solvers.decision_diagrams.grafting import STAND_IN, Graft


class Translation:
    """Builds the diagrams of expressions, and remembers those that are still needed."""

    def __init__(
        self,
        conditions: Conditions,
        gates: Gates,
        atom_values: Callable[[Expr], tuple[int, Sequence[Any]]],
        valuation: Valuation,
    ) -> None:
        """``atom_values`` gives an atom's layer, and its value for each class of that module."""
        self._conditions = conditions
        self._gates = gates
        self._args = gates.args
        self._atom_values = atom_values
        self._valuation = valuation
        self._truths: dict[Expr, Condition] = {}
        self._cases: dict[Expr, Cases] = {}
        self._grafted: set[Expr] = set()
        for bundle in gates.outermost_bundles():
            asked = [(*atom_values(atom), targets) for atom, *targets in gates.branches(bundle)]
            jumps = [[targets[bool(truth)] for truth in truths] for _, truths, targets in asked]
            self._truths[bundle] = conditions.bundle(asked[0][0], jumps)

    def graft_networks(self, roots: Sequence[Expr]) -> list[Graft]:
        """Let one variable stand for each network whose links are modules that no other gate reads."""
        gates = self._gates.bottom_up(roots)
        networks = [gate for gate in gates if gate.op == "connects"]
        if not networks:
            return []
        readers = Counter(self._gates.owner(arg) for gate in gates for arg in self._args[gate] if arg not in self._args)
        grafts = []
        for gate in networks:
            links = self._args[gate]
            if all(link not in self._args and readers[self._gates.owner(link)] == 1 for link in links):
                places, works = zip(*map(self._atom_values, links))
                is_known = not any(isinstance(value, Undefined) for values in works for value in values)
                if is_known and places == tuple(range(places[0], places[0] + len(places))):
                    self._truths[gate] = self._conditions.bundle(places[0], STAND_IN)
                    self._grafted.add(gate)
                    grafts.append(Graft(places[0], self._frontiers(gate), works))
        return grafts

    def _frontiers(self, gate: Expr) -> Frontiers:
        return frontiers(gate.value, tuple(None if arg.uses & STATE else bool(self._fixed(arg)) for arg in gate.args))

    def _inputs(self, gate: Expr) -> list[Expr]:
        """The conditions that a condition reads, directly or inside a sum."""
        visited, pending = {}, list(self._args.get(gate, ()))[::-1]
        while pending:
            if (expr := pending.pop()) not in visited:
                visited[expr] = expr.kind == "bool"
                if not visited[expr]:
                    pending += self._args.get(expr, ())[::-1]
        return [expr for expr, is_condition in visited.items() if is_condition]

    def conditions(self, roots: Sequence[Expr]) -> list[Condition]:
        """The diagrams of the roots, built bottom up. A gate is freed after its last use, to save nodes."""
        gates = {
            expr: self._inputs(expr)
            for expr in self._gates.bottom_up(roots)
            if expr.kind == "bool" and expr not in self._gates.bundles and expr not in self._grafted
        }
        uses = Counter([*roots, *(operand for inputs in gates.values() for operand in inputs)])
        for gate, inputs in gates.items():
            self.condition(gate)
            self._conditions.gates_built += 1
            for operand in inputs:
                uses[operand] -= 1
                if not uses[operand] and operand in gates:
                    self._truths.pop(operand, None)
                    self._cases.pop(operand, None)
        return [self.condition(root) for root in roots]

    def condition(self, expr: Expr) -> Condition:
        if expr not in self._truths:
            self._truths[expr] = self._truth(expr)
        return self._truths[expr]

    def _truth(self, expr: Expr) -> Condition:
        conditions = self._conditions
        if expr not in self._args and expr.uses & STATE:
            return conditions.among(*self._atom_values(expr))
        args = self._args.get(expr, ())
        if args and expr.op in ("and", "or"):
            return conditions.fold(map(self.condition, args), is_and=expr.op == "and")
        if args and expr.op in ("let", "not"):
            return self.condition(args[0]) if expr.op == "let" else ~self.condition(args[0])
        if args and expr.op == "connects":
            return conditions.substituted(self._frontiers(expr), [*map(self.condition, args)])
        if args and expr.op == "if":
            return self.condition(args[0]).ite(self.condition(args[1]), self.condition(args[2]))
        if args and expr.op in COMPARISONS:
            terms = [*self._terms(args[0], 1), *self._terms(args[1], -1)]
            reaches = partial(conditions.at_least, terms, 0)
            if expr.op in ("eq", "ne"):
                holds = reaches() & ~reaches(strictly=True)
            else:
                holds = reaches(strictly=expr.op in ("gt", "le"))
            return ~holds if expr.op in ("lt", "le", "ne") else holds
        return conditions.fold((where for value, where in self._computed(expr) if value), is_and=False)

    def _fixed(self, expr: Expr) -> Any:
        return self._valuation.one(expr) if expr.uses or expr.args else literal(expr)

    def _terms(self, expr: Expr, scale: Number) -> list[Cases]:
        """The cases of each term of a sum, multiplied by ``scale``."""
        args = self._args.get(expr, ())
        moving = [arg for arg in args if arg.uses & STATE]
        if args and expr.kind != "bool" and expr.op in ("add", "let", "neg"):
            return [term for arg in args for term in self._terms(arg, -scale if expr.op == "neg" else scale)]
        if expr.op == "mul" and len(moving) == 1:
            return self._terms(moving[0], scale * math.prod(self._fixed(arg) for arg in args if arg not in moving))
        return [[(scale * value, where) for value, where in self.cases(expr)]]

    def cases(self, expr: Expr) -> Cases:
        """The values that an expression can take, each with the condition under which it takes it."""
        if expr not in self._cases:
            truth = self.condition(expr) if expr.kind == "bool" else None
            cases = self._computed(expr) if truth is None else [(True, truth), (False, ~truth)]
            self._cases[expr] = [case for case in cases if case[1].satisfiable()]
        return self._cases[expr]

    def _computed(self, expr: Expr) -> Cases:
        conditions, args = self._conditions, self._args.get(expr, ())
        if not expr.uses & STATE:
            return [(self._fixed(expr), conditions.always)]
        if not args:
            place, values = self._atom_values(expr)
            if any(isinstance(value, Undefined) for value in values):
                raise inseparable("a quantity that has no value in some states")
            return [
                (value, conditions.among(place, [other == value for other in values]))
                for value in dict.fromkeys(values)
            ]
        try:
            if expr.op == "add":
                return conditions.accumulated(operator.add, self._terms(expr, 1))
            if expr.op in ("mul", "min", "max"):
                return conditions.accumulated(EXACT[expr.op], map(self.cases, args))
            return conditions.combined(EXACT[expr.op], [self.cases(arg) for arg in args])
        except (ArithmeticError, ValueError):
            raise inseparable("a quantity that has no value in some states") from None

    def amounts(self, where: Expr, value: Expr) -> Cases:
        """A reward rate as a weighted sum of conditions, which may overlap."""
        applies, *_ = self.conditions([where, *self._inputs(value)])
        return [(amount, applies & in_case) for term in self._terms(value, 1) for amount, in_case in term if amount]
