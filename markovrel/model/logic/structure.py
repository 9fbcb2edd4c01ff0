"""Turns a condition into a fault tree: AND, OR and weighted voting (k-out-of-n) gates over basic events.

The tree is in negation normal form, with each negation pushed down to a basic event. For that, every subexpression is
converted together with its opposite. A comparison of weighted counts of conditions becomes a voting gate. The
conversion is exact.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from fractions import Fraction

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, ZERO, Expr, node, number, postorder
from markovrel.model.logic.networks import as_logic
from markovrel.model.system import Part, System

_OPPOSITES = {"eq": "ne", "ne": "eq", "lt": "ge", "ge": "lt", "gt": "le", "le": "gt"}


class GateKind(StrEnum):
    EVENT = auto()  # a basic event, which has no inputs
    AND = auto()  # always true, if it has no inputs
    OR = auto()  # never true, if it has none
    VOTE = auto()
    # Only DynamicStructures makes the rest. The order of their inputs matters.
    PAND = auto()
    POR = auto()
    SPARE = auto()
    FDEP = auto()
    PDEP = auto()
    SEQ = auto()
    MUTEX = auto()
    INHIBIT = auto()  # its second input can fail only while its first holds


@dataclass(frozen=True, eq=False)
class Gate:
    """A gate or a basic event. A subtree that stands in several places is one object."""

    kind: GateKind
    inputs: tuple["Gate", ...] = ()
    least: int = 0  # a vote holds where the weights of the inputs that hold reach this
    weights: tuple[int, ...] = ()
    condition: Expr | None = None  # of an event, before any negation
    name: str = ""  # of a part or a ``let``
    part: Part | None = None
    is_negated: bool = False  # it stands for the opposite of its name, or of its condition
    is_strict: bool = False  # a priority gate for which ties do not count

    @property
    def event(self) -> Expr:
        """The condition under which a basic event holds."""
        assert self.condition is not None
        return negation(self.condition) if self.is_negated else self.condition


_ALWAYS = Gate(GateKind.AND)
_NEVER = Gate(GateKind.OR)
_Pair = tuple[Gate, Gate]  # the gates of a condition, and of its opposite


def negation(condition: Expr) -> Expr:
    if condition.op in _OPPOSITES:
        return node(_OPPOSITES[condition.op], *condition.args)
    return apply("not", condition)


def gates_under(top: Gate) -> list[Gate]:
    """The gates of a tree, each once and after its inputs."""
    order = []
    seen = {top}
    stack = [(top, iter(top.inputs))]
    while stack:
        inner = next((gate for gate in stack[-1][1] if gate not in seen), None)
        if inner is None:
            order.append(stack.pop()[0])
        else:
            seen.add(inner)
            stack.append((inner, iter(inner.inputs)))
    return order


def is_coherent(top: Gate) -> bool:
    """Whether the tree is monotone as written: it has no negated part, and no event beside its opposite."""
    events = [gate for gate in gates_under(top) if gate.kind == GateKind.EVENT]
    asked = {gate.event for gate in events}
    return not any((gate.part and gate.is_negated) or negation(gate.event) in asked for gate in events)


def threshold(gate: Gate) -> tuple[Sequence[int], int]:
    """The weights of the inputs of any gate, and what they must reach."""
    if gate.kind == GateKind.VOTE:
        return gate.weights, gate.least
    return [1] * len(gate.inputs), len(gate.inputs) if gate.kind == GateKind.AND else 1


def condition_of(top: Gate) -> Expr:
    """The condition under which a static gate holds."""
    done: dict[Gate, Expr] = {}
    for gate in gates_under(top):
        inputs = [done[child] for child in gate.inputs]
        if gate.kind == GateKind.VOTE:
            terms = (apply("if", child, number(weight), ZERO) for child, weight in zip(inputs, gate.weights))
            done[gate] = apply("ge", apply("add", *terms), number(gate.least))
        else:
            done[gate] = gate.event if gate.kind == GateKind.EVENT else apply(gate.kind.value, *inputs)
    return done[top]


def given(top: Gate, facts: Mapping[Gate, bool]) -> Gate:
    """What is left of a gate once it is known whether some others hold. Gates that change lose their names."""
    done = {gate: _ALWAYS if holds else _NEVER for gate, holds in facts.items()}
    for gate in gates_under(top):
        if gate not in done and all(done[child] is child for child in gate.inputs):
            done[gate] = gate
        elif gate not in done:
            weights, least = threshold(gate)
            inputs = [(done[child], weight) for child, weight in zip(gate.inputs, weights)]
            least -= sum(weight for child, weight in inputs if child is _ALWAYS)
            inputs = [(child, weight) for child, weight in inputs if child not in (_ALWAYS, _NEVER)]
            done[gate] = _gate([child for child, _ in inputs], [weight for _, weight in inputs], least)
    return done[top]


class Structures:
    """Converts several conditions of one system into trees that share their gates."""

    def __init__(self, system: System) -> None:
        self._parts = {part.down: part for part in system.all_parts}
        self._pairs: dict[Expr, _Pair] = {}

    def define(self, down: Expr, gate: Gate) -> None:
        """Give a part a gate in place of its basic event."""
        self._pairs[down] = gate, _events(down, gate.name, gate.part)[1]

    def of(self, condition: Expr) -> Gate:
        parts, pairs = self._parts, self._pairs
        for expr in postorder(
            [condition], lambda inner: inner not in pairs and (inner not in parts or bool(parts[inner].parts))
        ):
            if expr.kind == "bool" and expr not in pairs:
                if expr.op == "connects":
                    self.of(plain := as_logic(expr))
                    pairs[expr] = pairs[plain]
                else:
                    pairs[expr] = _pair(expr, pairs, parts.get(expr))
        return pairs[condition][0]


def structure_of(system: System, condition: Expr) -> Gate:
    """The fault tree of a condition. Its basic events are innermost parts, and comparisons that are no counts."""
    return Structures(system).of(condition)


def _pair(expr: Expr, pairs: dict[Expr, _Pair], part: Part | None) -> _Pair:
    """The gates of one node and of its opposite, from those of its arguments in ``pairs``."""
    if part is not None and not part.parts:
        return _events(expr, part.name, part)
    if expr.op == "truth":
        return (_ALWAYS, _NEVER) if expr.value else (_NEVER, _ALWAYS)
    if expr.op == "not":
        return _opposite(pairs[expr.args[0]])
    if expr.op in ("and", "or"):
        return _vote([(pairs[arg], 1) for arg in expr.args], len(expr.args) if expr.op == "and" else 1)
    if expr.op == "if":
        return _choice(*(pairs[arg] for arg in expr.args))
    if expr.op == "let":
        return _named(expr, pairs[expr.args[0]], part)
    if expr.op in ("eq", "ne") and all(arg.kind == "bool" for arg in expr.args):
        first, second = (pairs[arg] for arg in expr.args)
        same = _choice(first, second, _opposite(second))
        return same if expr.op == "eq" else _opposite(same)
    return (expr.op in _OPPOSITES and _counted(expr, pairs)) or _events(expr)


def _events(condition: Expr, name: str = "", part: Part | None = None) -> _Pair:
    event = Gate(GateKind.EVENT, condition=condition, name=name, part=part)
    return event, replace(event, is_negated=True)


def _opposite(pair: _Pair) -> _Pair:
    return pair[1], pair[0]


def _choice(condition: _Pair, yes: _Pair, no: _Pair) -> _Pair:
    cases = [_vote([(condition, 1), (yes, 1)], 2), _vote([(_opposite(condition), 1), (no, 1)], 2)]
    return _vote([(case, 1) for case in cases], 1)


def _named(let: Expr, pair: _Pair, part: Part | None) -> _Pair:
    name = part.name if part else let.value
    if pair[0] in (_ALWAYS, _NEVER):
        return pair
    if pair[0].kind == GateKind.EVENT and not pair[0].name:
        return _events(let, name, part)
    plain, opposite = (Gate(GateKind.OR, (gate,)) if gate.name else gate for gate in pair)
    return replace(plain, name=name, part=part), replace(opposite, name=name, part=part, is_negated=True)


def _vote(inputs: Sequence[tuple[_Pair, int]], least: int) -> _Pair:
    """The gates for "the weights of the inputs that hold reach ``least``", and for its opposite."""
    least -= sum(weight for pair, weight in inputs if pair[0] is _ALWAYS)
    inputs = [(pair, weight) for pair, weight in inputs if pair[0] not in (_ALWAYS, _NEVER)]
    weights = [weight for _, weight in inputs]
    plain, opposite = ([pair[side] for pair, _ in inputs] for side in (0, 1))
    return _gate(plain, weights, least), _gate(opposite, weights, sum(weights) - least + 1)


def _gate(inputs: Sequence[Gate], weights: Sequence[int], least: int) -> Gate:
    """The simplest gate for a weighted vote: a constant, its only input, an OR, an AND or a voting gate."""
    if not 0 < least <= sum(weights):
        return _NEVER if least > 0 else _ALWAYS
    if len(inputs) == 1:
        return inputs[0]
    if min(weights) < least <= sum(weights) - min(weights):
        divisor = math.gcd(*weights)
        return Gate(GateKind.VOTE, tuple(inputs), -(-least // divisor), tuple(weight // divisor for weight in weights))
    kind = GateKind.OR if least <= min(weights) else GateKind.AND
    flat = (child for gate in inputs for child in (gate.inputs if gate.kind == kind and not gate.name else [gate]))
    return Gate(kind, tuple(dict.fromkeys(flat)))


def _counted(comparison: Expr, pairs: dict[Expr, _Pair]) -> _Pair | None:
    """The gates of a comparison of weighted sums of conditions, or None if it is no such comparison."""
    weights: dict[_Pair, Fraction] = {}
    # Collect left − right as offset + Σ weight·[condition].
    offset = Fraction(0)
    waiting = [(comparison.args[1], Fraction(-1)), (comparison.args[0], Fraction(1))]
    while waiting:
        term, scale = waiting.pop()
        if term.op == "number":
            offset += scale * term.value
        elif term.op in ("add", "let", "neg"):
            waiting += [(arg, -scale if term.op == "neg" else scale) for arg in reversed(term.args)]
        elif term.op == "mul" and len(term.args) == 2 and term.args[0].op != term.args[1].op:
            factor, rest = sorted(term.args, key=lambda arg: arg.op != "number")
            if factor.op != "number":
                return None
            waiting.append((rest, scale * factor.value))
        elif term.op == "if" and term.args[1].op == term.args[2].op == "number":
            pair, yes, no = pairs[term.args[0]], term.args[1].value, term.args[2].value
            weights[pair] = weights.get(pair, 0) + scale * (yes - no)
            offset += scale * no
        elif term.op == "var" and (term.kind, term.value.low, term.value.high) == ("number", 0, 1):
            is_set = node("eq", term, ONE)
            pair = pairs.setdefault(is_set, _events(is_set))
            weights[pair] = weights.get(pair, 0) + scale
        else:
            return None
    # Scale to whole numbers. A negative weight on a condition is a positive one on its opposite.
    unit = math.lcm(offset.denominator, *(weight.denominator for weight in weights.values()))
    inputs = [
        (pair if weight > 0 else _opposite(pair), int(abs(weight) * unit)) for pair, weight in weights.items() if weight
    ]
    least = int(-unit * (offset + sum(weight for weight in weights.values() if weight < 0)))
    reaches, passes = _vote(inputs, least), _vote(inputs, least + 1)
    op = comparison.op if comparison.op in ("ge", "gt", "eq") else _OPPOSITES[comparison.op]
    gates = {"ge": reaches, "gt": passes}.get(op) or _vote([(reaches, 1), (_opposite(passes), 1)], 2)
    return gates if op == comparison.op else _opposite(gates)
