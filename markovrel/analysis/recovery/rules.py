"""The rules of a model as decision diagrams over its variables."""

import math
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction
from functools import cache
from typing import Any

from markovrel.analysis.modular.bounds import inseparable
from markovrel.analysis.modular.translation import Translation
from markovrel.expressions.arithmetic import apply, constant, evaluate, exact_value, substitute, subtract
from markovrel.expressions.expr import (
    FALSE,
    TRUE,
    ZERO,
    Expr,
    Number,
    Undefined,
    Variable,
    leaves,
    node,
    number,
    postorder,
)
from markovrel.expressions.operations import COMPARISONS, STATE, TIME
from markovrel.language.expansion.resolve import UNDECIDED
from markovrel.model.system import Phase, Rule
from markovrel.model.valuation import Valuation
from markovrel.solvers.decision_diagrams.building import Condition, Conditions

_MOST_OWN_RULES = 8  # a variable that more rules set is shared, as a crew is, and comes first in a diagram
_MOST_VALUES = 2000  # of a variable; a wider counter is followed at the ends of its stretches


class _Mixed:
    """In the place of a model's gates: each expression that reads several variables is taken apart."""

    def __init__(self) -> None:
        self.args: dict[Expr, Sequence[Expr]] = {}
        self._read: dict[Expr, frozenset[Variable]] = {}

    def outermost_bundles(self) -> list[Expr]:
        return []

    def noted(self, root: Expr) -> Expr:
        for part in postorder([root], lambda own: own not in self._read):
            if part not in self._read:
                read = frozenset([part.value] * (part.op == "var")).union(*map(self._read.__getitem__, part.args))
                self._read[part] = frozenset(sorted(read, key=hash)[:2])
                self.args |= {part: part.args} if len(read) > 1 else {}
        return root


def _is_nonzero(rate: Expr) -> Expr:
    """A condition. A rate that is negative or has no value is an error elsewhere."""
    if rate.op in ("inv", "exp", "delay"):
        return FALSE if rate.uses & TIME else TRUE
    if rate.op in ("mul", "let", "pow"):
        return apply("and", *map(_is_nonzero, rate.args[:1] if rate.op == "pow" else rate.args))
    if rate.op == "if" and not rate.args[0].uses & TIME:
        return apply("if", rate.args[0], *map(_is_nonzero, rate.args[1:]))
    return FALSE if rate.uses & TIME else apply("ne", rate, ZERO)


def _line(expr: Expr, counter: Variable, valuation: Valuation) -> tuple[Number, Number]:
    """The offset and the slope of an expression that is linear in the counter, and reads no other variable."""
    for part in postorder([expr], lambda own: bool(own.uses & STATE)):
        moving = [arg for arg in part.args if arg.uses & STATE]
        is_linear = part.op in ("add", "neg", "let") or (part.op == "mul" and len(moving) == 1) or part.value is counter
        if part.uses & STATE and not is_linear:
            raise inseparable("a wide counter in a condition that is not linear")
    at = (substitute([expr], {node("var", value=counter): number(k)}, inline=True)[0] for k in (0, 1))
    offset, second = valuation.exact(tuple(at))
    return offset, second - offset


def _ends_of_stretches(counter: Variable, valuation: Valuation) -> list[int]:
    """Values that stand for all those of a wide counter. Between them, every rule does the same to its rank."""
    system, start = valuation.system, counter.initial
    blocks = [system.transitions, *system.instants, *(event.transitions for event in system.events)]
    rules = [rule for block in blocks for rule in block.rules]
    turns, step = {counter.low, counter.high, start}, 1
    for variable, new in (update for rule in rules for update in rule.updates):
        if variable is counter or counter in leaves([new], "var"):
            offset, slope = _line(new, counter, valuation)
            if variable is not counter or slope not in (0, 1) or system.phases:
                raise inseparable("a wide counter that is neither stepped nor set")
            step = max(step, math.ceil(abs(Fraction(offset)))) if slope else step
            turns |= set() if slope else {int(offset), 2 * start - int(offset)}
    conditions = [own for rule in rules for own in (rule.guard, _is_nonzero(rule.rate))]
    for part in postorder(conditions, lambda own: own.op not in COMPARISONS):
        if part.op in COMPARISONS and counter in leaves([part], "var"):
            offset, slope = _line(subtract(*part.args), counter, valuation)
            turns |= {math.floor(Fraction(-offset, slope))} if slope else set()
    if step * len(turns) > _MOST_VALUES:
        raise inseparable("a wide counter with too many stretches")
    near = {turn + shift for turn in turns for shift in range(-step - 1, step + 2)}
    return sorted(value for value in near if counter.low <= value <= counter.high)


class SymbolicRules:
    def __init__(self, valuation: Valuation, conditions: Conditions) -> None:
        self._valuation, self.system, self.conditions = valuation, valuation.system, conditions
        names, blocks = self.system.choice_names, [self.system.transitions, *self.system.instants]
        writers = Counter(own for block in blocks for rule in block.rules for own, _ in rule.updates)
        self.values = {
            own: [
                value
                for value in (
                    range(own.low, own.high + 1)
                    if own.high - own.low < _MOST_VALUES
                    else _ends_of_stretches(own, valuation)
                )
                if not isinstance(own.kind, frozenset) or (names.get(value) in own.kind and names[value] != UNDECIDED)
            ]
            for own in sorted(self.system.variables, key=lambda own: -(writers[own] > _MOST_OWN_RULES))
        }
        self._places = {own: place for place, own in enumerate(self.values)}
        conditions.declare([len(values) for values in self.values.values()])
        self._mixed = _Mixed()
        self._translation = Translation(conditions, self._mixed, self._atom_values, valuation)  # type: ignore[arg-type]
        self.enabled = cache(self.enabled)  # type: ignore[method-assign]

    def _atom_values(self, atom: Expr) -> tuple[int, list[Any]]:
        [variable] = leaves([atom], "var")
        names = self.system.choice_names

        def literal(value: int) -> Expr:
            if isinstance(variable.kind, frozenset):
                return node("choice", value=(names[value], value))
            return constant(bool(value)) if variable.kind == "bool" else number(value)

        at = (
            substitute([atom], {node("var", value=variable): literal(k)}, inline=True)[0] for k in self.values[variable]
        )
        return self._places[variable], self._valuation.attempt(tuple(at))

    def truth(self, condition: Expr) -> Condition:
        return self._translation.condition(self._mixed.noted(condition))

    def enabled(self, rule: Rule) -> Condition:
        """Where it surely can fire, in every phase."""
        found = self.truth(rule.guard)
        phases: Sequence[Phase | None] = self.system.phases
        for phase in phases or [None]:
            known = self._valuation.parameters(phase).items()
            given = {
                node("param", value=name): number(exact_value(v)) for name, v in known if not isinstance(v, Undefined)
            }
            found &= self.truth(substitute([_is_nonzero(rule.rate)], given, inline=True)[0])
        return found

    def among(self, variable: Variable, chosen: Container[int]) -> Condition:
        return self.conditions.among(self._places[variable], [value in chosen for value in self.values[variable]])

    def any(self, conditions: Iterable[Condition]) -> Condition:
        return self.conditions.fold(conditions, is_and=False)

    def bits_of(self, variables: Iterable[Variable]) -> Condition:
        return self.conditions.bits_of(self._places[own] for own in variables)

    def one_state(self, states: Condition) -> Condition:
        for variable, values in self.values.items():
            narrowed = (states & self.among(variable, {value}) for value in values)
            states = next(own for own in narrowed if own.satisfiable())
        return states

    @property
    def has_wide_counters(self) -> bool:
        return any(own.high - own.low >= _MOST_VALUES for own in self.values)

    def changes(self, variable: Variable, new: Expr) -> list[tuple[int, int, Condition]]:
        """Each old value with a new one, and the condition on the other variables under which it gets that."""
        values = self.values[variable]
        if not new.uses & STATE:
            return [(old, int(evaluate(new)), self.conditions.always) for old in values]
        if leaves([new], "var") == [variable]:
            pairs = zip(values, self._atom_values(new)[1])
            return [(old, int(own), self.conditions.always) for old, own in pairs if not isinstance(own, Undefined)]
        return [
            (old, int(own), where) for own, where in self._translation.cases(self._mixed.noted(new)) for old in values
        ]
