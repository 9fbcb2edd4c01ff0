"""PRISM properties as Queries, on any model."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from markovrel.analysis.asking.conditions import find_states
from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import apply, constant, evaluate, substitute
from markovrel.expressions.expr import DOWN, FALSE, ONE, TRUE, ZERO, Expr, Number, leaves, node, number
from markovrel.expressions.operations import STATE, TIME
from markovrel.formats.prism.syntax import Operator, Property, in_our_functions, parse_items
from markovrel.language.expansion.check import NameCheck
from markovrel.language.expansion.resolve import Resolver
from markovrel.model.guards import can_fire
from markovrel.model.questions.measures import reward_named
from markovrel.model.questions.observables import REACHED, SURVIVING, DeclaredReward, InStates
from markovrel.model.questions.query import AbsorbingSets, Combination, Over, Query, Read, Time, TotalUntilGoal, operand
from markovrel.model.system import at_named_state, state_set
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, Span, whole
from markovrel.support.files import PathLike, read_source
from markovrel.support.options import flag


@dataclass(frozen=True)
class Properties:
    """The properties that can be asked, and the reasons why the others cannot."""

    accepted: tuple[Property, ...] = ()
    refusals: tuple[Diagnostic, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.accepted or self.refusals)


def _sorted_out(items: Sequence[Any]) -> Properties:
    return Properties(
        tuple(item for item in items if isinstance(item, Property)),
        tuple(diagnostic for item in items if isinstance(item, InputError) for diagnostic in item.diagnostics),
    )


def read_properties(path: PathLike) -> tuple[list[Any], Properties]:
    """A file's definitions, which join the model's own, and its properties."""
    items = parse_items(read_source(path)[0])
    if not (properties := _sorted_out(items)):
        raise InputError(f"{path} holds no property")
    return [item for item in items if not isinstance(item, Property | InputError)], properties


def parse_properties(texts: Iterable[str]) -> Properties:
    parsed: list[Any] = []
    for text in texts:
        items = parse_items(whole(flag("--query"), text).source)
        if not items or not all(isinstance(item, Property | InputError) for item in items):
            raise InputError('a query is a property, such as P=? [ F<=1000 "down" ]')
        parsed += items
    return _sorted_out(parsed)


def property_query(instance: Instance, asked: Property, valuation: Valuation) -> Query:
    translation = _Translation(instance, valuation, asked.name)
    formula = translation.formula(in_our_functions(asked.expr))
    operands = tuple(translation.operands)
    if formula is operand(0):
        return operands[0]
    time = None if any(query.takes_time for query in operands) else 0
    return Combination(asked.name, time=time, dimension=None, formula=formula, operands=operands)


class _Translation:
    """Turns one property into a formula, and collects the queries that are its operands."""

    def __init__(self, instance: Instance, valuation: Valuation, name: str) -> None:
        self._instance = instance
        self._system = instance.system
        self._valuation = valuation
        self._name = name
        self._resolver = Resolver(instance.system.unit, instance.system.definitions)
        self.operands: list[Query] = []

    def _labelled(self, name: str) -> Expr:
        system = self._system
        if name not in ("init", "deadlock") or name in system.labels or name in system.states:
            return find_states(self._instance, name)
        if system.instants and name == "init":
            raise InputError('the label "init" needs a model without instant moves')
        if system.variables and name == "init":
            return apply("and", *(node("eq", node("var", value=v), number(v.initial)) for v in system.variables))
        if system.variables:
            return apply(
                "not",
                apply("or", *(apply("and", rule.guard, can_fire(rule.rate)) for rule in system.transitions.rules)),
            )
        stuck = set(range(len(system.states))) - {move.source for move in system.transitions.moves}
        return state_set(stuck if name == "deadlock" else {term.where for term in system.initial})  # type: ignore[misc]

    def _with_labels(self, expr: Expr) -> Expr:
        system = self._system
        if expr.op == "operator":
            return Expr("resolved", (), self._operator(expr.value, expr.span), expr.span)
        is_known = expr.op == "name" and expr.value not in system.definitions and expr.value in system.states
        if expr.op != "label" and not is_known:
            return Expr(expr.op, tuple(map(self._with_labels, expr.args)), expr.value, expr.span)
        try:
            return Expr("resolved", (), self._labelled(expr.value), expr.span)
        except InputError as problem:
            raise InputError(replace(item, span=expr.span) for item in problem.diagnostics) from None

    def _checked(self, written: Expr) -> Expr:
        written, problems = self._with_labels(in_our_functions(written)), Problems()
        NameCheck(self._system.definitions, problems).expression(written)
        problems.raise_errors()
        return written

    def formula(self, written: Expr) -> Expr:
        """The property as an expression. Outside an operator, a variable or a label is read in the initial state."""
        resolved = self._resolver.forbid(self._resolver.resolve(self._checked(written), {}), TIME, "this", written.span)
        return self._in_state(resolved, self._start(written.span)) if resolved.uses & STATE else resolved

    def _start(self, span: Span | None) -> Any:
        """The one initial state: its index, or the value of each variable."""
        system = self._system
        if len(system.initial) > 1 or system.instants:
            raise InputError(
                f"this needs a model with {'no instant moves' if system.instants else 'one initial state'}", span
            )
        if system.variables:
            return {
                node("var", value=v): constant(bool(v.initial)) if v.kind == "bool" else number(v.initial)
                for v in system.variables
            }
        return system.initial[0].where

    def _in_state(self, expr: Expr, state: Any) -> Expr:
        [expr] = substitute([expr], {DOWN: self._system.down_in(None)})
        return at_named_state(expr, state) if isinstance(state, int) else substitute([expr], state)[0]

    def _next(self, goal: Expr, span: Span | None) -> Expr:
        """The chance that the first jump leads into the goal. As in PRISM, a self-loop is a jump."""
        system, start = self._system, self._start(span)
        if not system.is_homogeneous:
            raise InputError("the operator X (next) needs a model without events, phases, ageing or delays", span)
        jumps: list[tuple[Expr, Any]] = [
            (move.rate, move.target) for move in system.transitions.moves if move.source == start
        ]
        for rule in system.transitions.rules:
            if self._in_state(rule.guard, start) is TRUE:
                changes = {node("var", value=v): self._in_state(value, start) for v, value in rule.updates}
                jumps.append((self._in_state(rule.rate, start), start | changes))

        def counted(rate: Expr, state: Any) -> Expr:
            return apply("if", self._in_state(goal, state), rate, ZERO)

        total = apply("add", *(rate for rate, _ in jumps))
        share = apply("mul", apply("add", *(counted(*jump) for jump in jumps)), apply("inv", total))
        return apply("if", apply("eq", total, ZERO), counted(ONE, start), share)

    def _with_values(self, written: Expr, *, is_condition: bool) -> Expr:
        resolved = (self._resolver.condition if is_condition else self._resolver.quantity)(self._checked(written), {})
        self._resolver.forbid(resolved, TIME if is_condition else TIME | STATE, "this", written.span)
        parameters = [node("param", value=name) for name in leaves([resolved], "param")]
        return substitute([resolved], {p: number(self._valuation.one(p, written.span)) for p in parameters})[0]

    def _time(self, written: Expr) -> Number:
        time = self._with_values(written, is_condition=False)
        if self._resolver.fixed(time, "this time", written.span) < 0:
            raise InputError("a time cannot be negative", written.span)
        return evaluate(time)

    def _is_open(self, written: Expr | None) -> bool:
        """Whether a time bound is the name t, whose value the caller supplies."""
        return written is not None and written.value == "t_" and "t_" not in self._system.definitions

    def _operator(self, asked: Operator, span: Span | None) -> Expr:
        goal, holding = (
            TRUE if part is None else self._with_values(part, is_condition=True) for part in (asked.goal, asked.holding)
        )
        if asked.kind == "X":
            if asked.opens or asked.closes:
                raise InputError("a time bound on the operator X (next) is not supported", span)
            if not self._system.in_steps:
                return self._next(goal, span)
            self.operands.append(Read(self._name, InStates(goal), time=1))
        else:
            self.operands.append(self._query(asked, goal, holding))
        return operand(len(self.operands) - 1)

    def _query(self, asked: Operator, goal: Expr, holding: Expr) -> Query:
        closes: Time | None = math.inf
        if asked.closes is not None:
            closes = None if self._is_open(asked.closes) else self._time(asked.closes)
        is_instant = closes is None and self._is_open(asked.opens)
        opens = 0 if asked.opens is None or is_instant else self._time(asked.opens)
        if asked.is_strict and self._system.in_steps:
            if closes is None:
                raise InputError(
                    "in steps, a bound by t is written with <=", asked.closes.span if asked.closes else None
                )
            opens += asked.opens is not None
            closes -= 1
        if closes is not None and opens > closes:
            raise InputError("this interval ends before it begins", asked.opens.span if asked.opens else None)
        query = Read(self._name, InStates(goal), time=closes)
        if asked.reward is not None:
            return self._reward(query, asked, goal)
        if asked.kind == "S":
            return replace(query, over=Over.MEAN)
        avoid = apply("not", holding)
        if self._system.in_steps and avoid is not FALSE and (opens or is_instant):
            raise InputError(
                "in steps, the operator U (until) takes no lower bound", asked.opens.span if asked.opens else None
            )
        if is_instant or opens == closes:
            return replace(query, absorbing_sets=AbsorbingSets(avoid=FALSE if closes == 0 else avoid))
        if asked.kind == "G":
            return replace(
                query,
                observable=SURVIVING,
                absorbing_sets=AbsorbingSets(apply("not", goal), opens=opens),
            )
        return replace(query, observable=REACHED, absorbing_sets=AbsorbingSets(goal, avoid, opens))

    def _reward(self, query: Query, asked: Operator, goal: Expr) -> Query:
        kind, which = asked.kind, asked.reward
        names = list(self._system.rewards)
        if isinstance(which, int) and not 1 <= which <= len(names):
            raise InputError(f"{self._name} needs reward number {which}, and the model has {len(names)}")
        name = names[which - 1] if isinstance(which, int) else reward_named(str(which), self._system)
        over = {"I": Over.POINT, "S": Over.MEAN}.get(kind, Over.INTEGRAL)
        query = replace(
            query,
            observable=DeclaredReward(name, with_moves=kind != "I"),
            over=over,
            dimension=None,
        )
        if kind == "F":
            return TotalUntilGoal(query.name, query.observable, over, AbsorbingSets(goal), query.time, dimension=None)
        return query
