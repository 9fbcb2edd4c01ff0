"""ClosedForm: a formula as data, ready to be printed, exported or evaluated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import cached_property
from graphlib import TopologicalSorter

from markovrel.expressions.arithmetic import substitute
from markovrel.expressions.expr import Expr, Number, postorder
from markovrel.expressions.shapes import symbol
from markovrel.model.query import Query, Time

Definition = tuple[Expr, Expr]


def in_order_of_need(definitions: Mapping[Expr, Expr]) -> list[Expr]:
    """The names, each after those that its meaning uses."""
    needs = {
        name: [part for part in postorder([meaning]) if part in definitions] for name, meaning in definitions.items()
    }
    return list(TopologicalSorter(needs).static_order())


class Purpose(StrEnum):
    READING = auto()
    CODE = auto()  # arranged against cancellation
    SPREADSHEET = auto()  # real at the file's values


@dataclass(frozen=True)
class FormulaRequest:
    query: Query
    time: Time | None = None
    laplace: bool = False
    small: tuple[str, ...] = ()  # the parameters that go to 0, for the leading order
    use_values: bool = False
    purpose: Purpose = Purpose.READING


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
    definitions: tuple[Definition, ...] = ()  # each uses only later ones
    implied: tuple[Definition, ...] = ()  # those that need no explaining, such as p′(r)
    divisors: tuple[Expr, ...] = ()
    arguments: tuple[Argument, ...] = ()
    root: Expr = field(default_factory=lambda: symbol("r"))
    unit: str = "h"
    title: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def written_out(self, expr: Expr) -> Expr:
        """Without the names that the formula itself defines."""
        definitions = dict((*self.implied, *self.definitions))
        meanings: dict[Expr, Expr] = {}
        for name in in_order_of_need(definitions):
            meanings[name] = substitute([definitions[name]], meanings)[0]
        return substitute([expr], meanings)[0]

    @cached_property
    def whole(self) -> Expr:
        return self.written_out(self.main)
