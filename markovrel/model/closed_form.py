"""ClosedForm: a formula as data, ready to be printed, exported or evaluated."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import cached_property
from graphlib import TopologicalSorter

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import Expr, Number, node, number, postorder
from markovrel.model.query import Query, Time

INFINITY = node("infinity")
Definition = tuple[Expr, Expr]


def symbol(name: str) -> Expr:
    return node("symbol", value=name)


def size(expr: Expr) -> int:
    """How long the expression is when written out, in names and numbers."""
    sizes: dict[Expr, int] = {}
    for part in postorder([expr]):
        sizes[part] = sum(sizes[arg] for arg in part.args) or 1
    return sizes[expr]


def as_sum(polynomial: Expr) -> Expr:
    """A ``polynomial`` node in powers of its variable, the highest first."""
    x, *coefficients = polynomial.args
    terms = [apply("mul", c, apply("pow", x, number(k))) if k else c for k, c in enumerate(coefficients)]
    return apply("add", *terms[::-1])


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
