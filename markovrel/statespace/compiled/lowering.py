"""Expressions over the variables, as programs for the register machine.

A value is a whole number over a fixed denominator, with bounds that prove it cannot overflow. What
has no such form is a *case*: the machine numbers the distinct values of its whole-number parts, and
each is then worked out once, exactly. Rates are always cases, so they stay symbolic.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from markovrel.expressions.arithmetic import literal
from markovrel.expressions.connectivity import Topology
from markovrel.expressions.expr import Expr, Variable, node, postorder
from markovrel.expressions.operations import COMPARISONS, STATE
from markovrel.model.chains.rate_table import RateTemplate
from markovrel.statespace.compiled import machine as m

NO, YES = 0, 1  # the registers that hold 0 and 1


class Field(NamedTuple):
    """Where a variable lies in a packed state."""

    word: int
    shift: int
    mask: int


def layout(variables: Sequence[Variable]) -> list[Field]:
    fields = []
    word = 0
    used = 0
    for variable in variables:
        bits = (variable.high - variable.low).bit_length()
        if used + bits > m.WORD_BITS:
            word = word + 1
            used = 0
        fields.append(Field(word, used, (1 << bits) - 1))
        used += bits
    return fields


@dataclass(slots=True)
class Value:
    """``register / scale``, where the register lies in ``low..high`` and counts only if ``defined`` holds."""

    register: int
    low: int
    high: int
    scale: int = 1
    defined: int = YES


class _TooWide(Exception):
    """A register cannot hold this exactly."""


def _checked(value: Value) -> Value:
    if max(-value.low, value.high, value.scale) >= m.CAP:
        raise _TooWide
    return value


class Lowering:
    """Collects the instructions for many expressions. Equal instructions share a register."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields = fields
        self._registers: dict[tuple[int, ...], int] = {(0,): NO, (1,): YES}  # a constant, or an instruction
        self._values: dict[Expr, Value | None] = {}
        self.sites: list[tuple[RateTemplate, Any]] = []  # each with its tag

    def constant(self, value: int) -> int:
        return self._registers.setdefault((value,), len(self._registers))

    def emit(self, op: int, a: int, b: int = NO, c: int = NO) -> int:
        if op in (m.ADD, m.SUBTRACT) and b == NO or op == m.MULTIPLY and b == YES:
            return a
        if op == m.SELECT and (a == YES or b == c):
            return b
        return self._registers.setdefault((op, a, b, c), len(self._registers))

    def both(self, a: int, b: int) -> int:
        if a in (YES, b) or b == NO:
            return b
        if b == YES or a == NO:
            return a
        return self.emit(m.MINIMUM, a, b)

    def either(self, a: int, b: int) -> int:
        if a in (NO, b) or b == YES:
            return b
        if b == NO or a == YES:
            return a
        return self.emit(m.MAXIMUM, a, b)

    def negation(self, a: int) -> int:
        return 1 - a if a in (NO, YES) else self.emit(m.SUBTRACT, YES, a)

    def assemble(self, results: Sequence[Sequence[int]]) -> tuple[list[np.ndarray], np.ndarray]:
        """For each list of results, the instructions that it needs; and the first value of every register."""
        keys = list(self._registers)
        programs = []
        for wanted in results:
            needed = set()
            pending = list(wanted)
            while pending:
                key = keys[register := pending.pop()]
                if len(key) > 1 and register not in needed:
                    needed.add(register)
                    pending += () if key[0] == m.LOAD else key[1:]
            rows = [(keys[register][0], register, *keys[register][1:]) for register in sorted(needed)]
            programs.append(np.array(rows, dtype=np.int64).ravel())
        return programs, np.array([key[0] if len(key) == 1 else 0 for key in keys], dtype=np.int64)

    def value(self, expr: Expr) -> Value | None:
        """The expression as a register, or None if the machine cannot hold it exactly."""
        for part in () if expr in self._values else postorder([expr], lambda inner: inner not in self._values):
            if part not in self._values:
                try:
                    self._values[part] = self._lower(part)
                except _TooWide:
                    self._values[part] = None
                if self._values[part] is None and part.op in COMPARISONS and not part.uses & ~STATE:
                    self._values[part] = self._capped(part) or replace(self._by_exact_arithmetic(part), low=0, high=1)
        return self._values[expr]

    def condition(self, expr: Expr) -> Value:
        return self.value(expr) or self._by_exact_arithmetic(expr)

    def within(self, expr: Expr, low: int, high: int) -> Value:
        """A value that counts as defined only where it is a whole number in ``low..high``."""
        value = self.value(expr)
        value = value if value and value.scale == 1 else self._by_exact_arithmetic(expr)
        below = self.emit(m.LESS, value.register, self.constant(low)) if value.low < low else NO
        above = self.emit(m.LESS, self.constant(high), value.register) if value.high > high else NO
        return Value(value.register, low, high, 1, self.both(value.defined, self.negation(self.either(below, above))))

    def case(self, expr: Expr, where: int, tag: object = None) -> int:
        """A register that holds a number for each distinct value that the expression can take.

        Each call adds a *site*, and −1 − its index starts a chain of pairs with the values of the whole-number parts.
        So an expression with no such part has that negative number itself.
        """
        expr = self._regrouped(expr)
        parts = [
            (part, value)
            for part in postorder([expr], lambda inner: bool(inner.uses & STATE) and self.value(inner) is None)
            if part.uses & STATE and (value := self.value(part))
        ]
        self.sites.append((RateTemplate(expr, tuple((part, value.scale) for part, value in parts)), tag))
        register = self.constant(-len(self.sites))
        for _, value in parts:
            known = self.emit(m.SELECT, value.defined, value.register, self.constant(m.UNDEFINED))
            register = self.emit(m.PAIR, register, known, where)
        return register

    def _regrouped(self, expr: Expr) -> Expr:
        """The expression with its whole-number terms together: λ·x·y as λ·(x·y), which has fewer cases."""
        if expr.op not in ("add", "mul") or self.value(expr):
            return expr
        whole = [arg for arg in expr.args if arg.uses & STATE and self.value(arg)]
        if not 1 < len(whole) < len(expr.args):
            return expr
        return node(expr.op, node(expr.op, *whole), *(arg for arg in expr.args if arg not in whole))

    def _by_exact_arithmetic(self, expr: Expr) -> Value:
        """A value that the Evaluator works out outside the machine, once for each case."""
        before = self._values.get(expr)
        self._values[expr] = None
        answer = self.emit(m.ANSWER, self.emit(m.PAIR, self.case(expr, YES), NO, YES))
        self._values[expr] = before
        defined = self.emit(m.LESS, self.constant(m.UNDEFINED), answer)
        return Value(self.emit(m.SELECT, defined, answer, NO), -m.CAP, m.CAP, 1, defined)

    def _capped(self, comparison: Expr) -> Value | None:
        """A comparison of a product of natural numbers that may pass 64 bits with a value that does not; or None."""
        sides = []
        for side in comparison.args:
            value = self._values[side]
            while value is None and side.op == "let":
                side = side.args[0]
            factors = [value]
            if value is None and side.op == "mul":
                factors = [self._values[arg] for arg in side.args]
            usable = [f for f in factors if f and f.scale == 1 and f.defined == YES and (value or f.low >= 0)]
            if len(usable) < len(factors):
                return None
            sides.append(reduce(lambda a, b: self.emit(m.CAPPED_PRODUCT, a, b), (f.register for f in usable)))
        if not any(self._values[side] for side in comparison.args):
            return None
        return Value(self._compare(comparison.op, *sides), 0, 1)

    def _compare(self, op: str, a: int, b: int) -> int:
        register = self.emit(m.EQUAL if op in ("eq", "ne") else m.LESS, *((b, a) if op in ("gt", "le") else (a, b)))
        return self.negation(register) if op in ("ne", "ge", "le") else register

    def _number(self, numerator: int, scale: int = 1) -> Value:
        _checked(Value(NO, numerator, numerator, scale))
        return Value(self.constant(numerator), numerator, numerator, scale)

    def _product(self, a: Value, b: Value) -> Value:
        ends = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        register = self.emit(m.MULTIPLY, a.register, b.register)
        return _checked(Value(register, min(ends), max(ends), a.scale * b.scale, self.both(a.defined, b.defined)))

    def _on_common_scale(self, *values: Value) -> list[Value]:
        scale = math.lcm(*(value.scale for value in values))
        if scale == 1:
            return [*map(_checked, values)]
        return [self._product(value, self._number(scale // value.scale, scale // value.scale)) for value in values]

    def _binary(self, op: str, a: Value, b: Value) -> Value:
        if op == "mul":
            return self._product(a, b)
        if op in ("and", "or"):
            is_settled = self.negation(a.register) if op == "and" else a.register
            register = (self.both if op == "and" else self.either)(a.register, b.register)
            return Value(register, 0, 1, 1, self.both(a.defined, self.either(is_settled, b.defined)))
        a, b = self._on_common_scale(a, b)
        defined = self.both(a.defined, b.defined)
        if op in COMPARISONS:
            return Value(self._compare(op, a.register, b.register), 0, 1, 1, defined)
        if op == "mod":
            whole = self.emit(m.MULTIPLY, self.emit(m.DIVIDE, a.register, b.register), b.register)
            remainder = self.emit(m.SELECT, b.register, self.emit(m.SUBTRACT, a.register, whole), NO)
            is_sound = YES if b.low > 0 else self._compare("ne", b.register, NO)
            return Value(remainder, min(b.low, 0), max(b.high, 0), a.scale, self.both(defined, is_sound))
        code, bound = {"add": (m.ADD, sum), "min": (m.MINIMUM, min), "max": (m.MAXIMUM, max)}[op]
        low, high = bound((a.low, b.low)), bound((a.high, b.high))  # type: ignore[operator]
        return _checked(Value(self.emit(code, a.register, b.register), low, high, a.scale, defined))

    def _choose(self, condition: Value, yes: Value, no: Value) -> Value:
        yes, no = self._on_common_scale(yes, no)
        pick = condition.register
        register = (
            pick if (yes.register, no.register) == (YES, NO) else self.emit(m.SELECT, pick, yes.register, no.register)
        )
        defined = self.both(condition.defined, self.emit(m.SELECT, pick, yes.defined, no.defined))
        return Value(register, min(yes.low, no.low), max(yes.high, no.high), yes.scale, defined)

    def _negative(self, a: Value) -> Value:
        return replace(a, register=self.emit(m.SUBTRACT, NO, a.register), low=-a.high, high=-a.low)

    def _floor(self, a: Value) -> Value:
        register = self.emit(m.DIVIDE, a.register, self.constant(a.scale))
        return Value(register, a.low // a.scale, a.high // a.scale, 1, a.defined)

    def _connects(self, topology: Topology, works: Sequence[Value]) -> Value:
        register = topology.circuit([value.register for value in works], self.both, self.either)
        return Value(register or NO, 0, 1, 1, reduce(self.both, (value.defined for value in works)))

    def _lower(self, expr: Expr) -> Value | None:
        op = expr.op
        if op in ("number", "truth", "choice"):
            return self._number(int(literal(expr).numerator), literal(expr).denominator)
        if op == "var":
            variable = expr.value
            field = self._fields[expr.value.slot]
            stored = self.emit(m.LOAD, field.word, field.shift, field.mask)
            return Value(self.emit(m.ADD, stored, self.constant(variable.low)), variable.low, variable.high)
        args = [value for arg in expr.args if (value := self._values[arg])]
        if not args or len(args) < len(expr.args):
            return None
        first = args[0]
        if op in ("add", "mul", "min", "max", "mod", "and", "or", *COMPARISONS):
            return reduce(lambda a, b: self._binary(op, a, b), args)
        if op == "if":
            return self._choose(*args)
        if op == "connects":
            return self._connects(expr.value, args)
        if op == "pick":
            picked = replace(args[1], defined=NO)
            for position, item in enumerate(args[1:], 1):
                picked = self._choose(self._binary("eq", first, self._number(position)), item, picked)
            return picked
        if op == "pow" and expr.args[1].op == "number" and expr.args[1].value in range(1, m.WORD_BITS):
            return reduce(self._product, [first] * expr.args[1].value)
        unary = {
            "let": lambda: first,
            "not": lambda: replace(first, register=self.negation(first.register), low=0, high=1),
            "neg": lambda: self._negative(first),
            "abs": lambda: self._binary("max", first, self._negative(first)),
            "floor": lambda: self._floor(first),
            "ceil": lambda: self._negative(self._floor(self._negative(first))),
        }
        return unary[op]() if op in unary else None
