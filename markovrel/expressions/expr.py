"""Expressions, and the one evaluator that runs them over any kind of number.

A *written* expression keeps its place in the source and is a tree of limited depth. A *resolved*
one, made by ``node``, is shared: equal expressions are the same object, so ``is`` compares them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NoReturn
from weakref import WeakValueDictionary

from markovrel.expressions.operations import OPERATIONS
from markovrel.support.diagnostics import Span
from markovrel.support.threads import ForkSafeLock

Number = int | Fraction
Operations = Mapping[str, Callable[..., Any]]
Kind = str | frozenset[str]  # "number", "bool", "part", "resource", or the named values that can occur


@dataclass(frozen=True)
class Variable:
    """One scalar of a state. Truth values and named values are held as integers."""

    slot: int
    name: str
    low: int
    high: int
    initial: int
    kind: Kind = "number"
    array: str | None = None
    index: tuple[int, ...] = ()

    def __hash__(self) -> int:
        return self.slot


class Expr:
    """One node of an expression. ``uses`` has a bit for each kind of input that it depends on."""

    __slots__ = ("__weakref__", "args", "kind", "op", "span", "uses", "value")

    def __init__(self, op: str, args: tuple["Expr", ...] = (), value: Any = None, span: Span | None = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.span = span
        _, is_condition, uses = OPERATIONS[op]
        for arg in args:
            uses |= arg.uses
        self.uses: int = uses
        self.kind: Kind = "bool" if is_condition else "number"
        if op == "var":
            self.kind = value.kind
        elif op == "choice":
            self.kind = frozenset(value[:1])
        elif op in ("part", "resource"):
            self.kind = op
        elif op in ("let", "if", "pick"):
            kinds = [arg.kind for arg in (args if op == "let" else args[1:])]
            named = [kind for kind in kinds if isinstance(kind, frozenset)]
            self.kind = frozenset().union(*named) if named else kinds[0]

    def __reduce__(self) -> tuple[Any, ...]:
        if _shared.get(_key(self.op, self.args, self.value)) is self:
            return _reshared, (self.op, self.args, self.value)
        return Expr, (self.op, self.args, self.value, self.span)

    def __repr__(self) -> str:
        return f"Expr({self.op}, {self.value if self.value is not None else f'{len(self.args)} args'})"


_shared: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_sharing = ForkSafeLock()


def _key(op: str, args: tuple[Expr, ...], value: Any) -> tuple[Any, ...]:
    if type(value) is Fraction and value.denominator != 1:
        value = value.as_integer_ratio()  # the hash of a Fraction takes a modular inverse
    return (op, value, *map(id, args))


def node(op: str, *args: Expr, value: Any = None) -> Expr:
    """Return the one shared expression with these parts (hash consing). ``arithmetic.apply`` also simplifies."""
    key = _key(op, args, value)
    shared = _shared.get(key)
    if shared is None:
        with _sharing:
            shared = _shared.setdefault(key, Expr(op, args, value))
    return shared


def _reshared(op: str, args: tuple[Expr, ...], value: Any) -> Expr:
    return node(op, *args, value=value)


def number(value: Number) -> Expr:
    return node("number", value=int(value) if value.denominator == 1 else value)


ZERO = number(0)
ONE = number(1)
TRUE = node("truth", value=True)
FALSE = node("truth", value=False)
AGE = node("time")
DOWN = node("down")  # stands for the down set of whichever phase is under way


def postorder(roots: Iterable[Expr], descend: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Return each distinct node once, after its arguments. Nodes that ``descend`` rejects count as leaves."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    waiting = iter(list(roots))
    stack: list[tuple[Expr, Iterator[Expr]]] = []
    while True:
        for current in waiting:
            if current not in seen:
                seen.add(current)
                if current.args and (descend is None or descend(current)):
                    stack.append((current, waiting))
                    waiting = iter(current.args)
                    break
                order.append(current)
        else:
            if not stack:
                return order
            current, waiting = stack.pop()
            order.append(current)


def leaves(roots: Iterable[Expr], op: str) -> list[Any]:
    """Return the distinct values of the nodes of one kind, such as the names of all parameters used."""
    return list(dict.fromkeys(part.value for part in postorder(roots) if part.op == op))


class Undefined:
    """The result of a failed operation. It spreads, except through a branch that is not taken."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(self.reason)

    __bool__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


class Program:
    """Expressions in an order that evaluates each shared node once, without recursion."""

    def __init__(self, roots: Sequence[Expr], descend: Callable[[Expr], bool] | None = None) -> None:
        self.nodes = postorder(roots, descend)
        place = {current: i for i, current in enumerate(self.nodes)}
        self._roots = [place[root] for root in roots]
        self._constants: list[Any] = [None] * len(self.nodes)
        self._leaves, self._steps = [], []
        for i, current in enumerate(self.nodes):
            if current.args and (descend is None or descend(current)):
                places = [place[arg] for arg in current.args]
                if current.op == "connects":  # its graph comes before its arguments
                    places.insert(0, len(self._constants))
                    self._constants.append(current.value)
                self._steps.append((i, current.op, places))
            else:
                self._leaves.append((i, current))

    def run(self, operations: Operations, leaf: Callable[[Expr], Any]) -> list[Any]:
        """Evaluate the roots in one arithmetic. ``leaf`` gives the leaves' values; a failed step gives Undefined."""
        values = self._constants.copy()
        for i, current in self._leaves:
            values[i] = leaf(current)
        for i, op, places in self._steps:
            args = [values[place] for place in places]
            try:
                values[i] = operations[op](*args)
            except (ArithmeticError, ValueError, TypeError, AttributeError) as problem:
                inherited = [arg for arg in args if isinstance(arg, Undefined)]
                if not inherited and isinstance(problem, TypeError | AttributeError):
                    raise
                values[i] = inherited[0] if inherited else Undefined(str(problem))
        return [values[root] for root in self._roots]
