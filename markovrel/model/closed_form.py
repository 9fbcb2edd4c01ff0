"""ClosedForm: a formula as data, ready to be printed, exported or evaluated."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

from markovrel.expressions.arithmetic import show, substitute
from markovrel.expressions.expr import Expr, Number, postorder
from markovrel.expressions.shapes import as_exponentials, function, rebuilt, symbol
from markovrel.model.query import Quantity, Query, Time
from markovrel.support.names import split_subscript

Definition = tuple[Expr, Expr]


def in_order_of_need(definitions: Mapping[Expr, Expr]) -> list[Expr]:
    """The names, each after those that its meaning uses."""
    needs = {
        name: [part for part in postorder([meaning]) if part in definitions] for name, meaning in definitions.items()
    }
    return list(TopologicalSorter(needs).static_order())


def without_convolutions(expr: Expr) -> Expr:
    return rebuilt(expr, lambda part: as_exponentials(part) if part.op == "convolution" else part)


class Purpose(StrEnum):
    READING = auto()
    CODE = auto()  # arranged against cancellation
    SPREADSHEET = auto()  # real at the file's values


@dataclass(frozen=True)
class FormulaRequest:
    query: Query
    time: Time | None = None
    laplace: bool = False
    small: tuple[str, ...] = ()  # the parameters that go to 0, for the leading order; "1-c" makes c go to 1
    use_values: bool = False
    purpose: Purpose = Purpose.READING
    expand: bool = False  # no name is kept that others define
    digits: int | None = None
    with_steps: bool = False
    keep: str | None = None

    @property
    def is_approximate(self) -> bool:
        return bool(self.small) or self.digits is not None


@dataclass(frozen=True)
class Step:
    """Some words, and the equations that they introduce."""

    words: Sequence[str | Expr]
    equations: Sequence[Definition] = ()


@dataclass(frozen=True)
class Loop:
    """How code works out a sum of any length."""

    index: Expr  # from 1
    last: Expr
    starts: tuple[Definition, ...]
    assignments: tuple[Definition, ...]


@dataclass(frozen=True)
class Argument:
    name: str
    value: Number | None
    definition: Expr | None  # if it follows other parameters
    doc: str


@dataclass(frozen=True)
class ClosedForm:
    request: FormulaRequest
    variable: Expr | None  # the time or the transform's s
    main: Expr
    definitions: tuple[Definition, ...] = ()
    implied: tuple[Definition, ...] = ()  # those that need no explaining, such as p′(r)
    divisors: tuple[Expr, ...] = ()
    arguments: tuple[Argument, ...] = ()
    root: Expr = field(default_factory=lambda: symbol("r"))
    unit: str = "h"
    title: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    pairs: tuple[tuple[Expr, Expr, Expr], ...] = ()  # two defined roots, and their one line with ±
    steps: tuple[Step, ...] = ()
    loop: Loop | None = None
    taken: frozenset[str] = frozenset()  # the model's own names

    def expressions(self) -> list[Expr]:
        """All of them, in the order of reading."""
        found: list[Expr] = []

        def note(expr: Expr) -> Expr:
            found.append(expr)
            return expr

        self.changed(note)
        return found

    def changed(self, change: Callable[[Expr], Expr]) -> "ClosedForm":
        def each(rows: Iterable[Sequence[Any]]) -> Any:
            return tuple(tuple(change(part) if isinstance(part, Expr) else part for part in row) for row in rows)

        loop = self.loop
        return replace(
            self,
            main=change(self.main),
            definitions=each(self.definitions),
            implied=each(self.implied),
            pairs=each(self.pairs),
            divisors=tuple(map(change, self.divisors)),
            root=change(self.root),
            steps=tuple(Step(each([step.words])[0], each(step.equations)) for step in self.steps),
            loop=loop and Loop(change(loop.index), change(loop.last), each(loop.starts), each(loop.assignments)),
        )

    @property
    def left_side(self) -> Expr:
        request, query = self.request, self.request.query
        stem = query.symbol
        if split_subscript(stem) in map(split_subscript, self.taken):
            stem += ",sys" if "_" in stem else "_sys"
        subject = query.name.partition(":")[2]
        if query.observable.kind == Quantity.EACH_STATE:
            subject = self.arguments[-1].name
        if request.laplace and self.variable is not None:
            return function(stem, subject, self.variable.value, "*")
        instant = "t" if request.time is None else show(request.time).replace("inf", "∞")
        return function(stem, subject, instant if query.takes_time else "")

    def written_out(self, expr: Expr) -> Expr:
        """Without the names that the formula itself defines."""
        definitions = dict((*self.implied, *self.definitions))
        meanings: dict[Expr, Expr] = {}
        for name in in_order_of_need(definitions):
            meanings[name] = substitute([definitions[name]], meanings)[0]
        return without_convolutions(substitute([expr], meanings)[0])

    @cached_property
    def whole(self) -> Expr:
        return self.written_out(self.main)
