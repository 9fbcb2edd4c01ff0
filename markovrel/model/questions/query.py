"""Query: what is asked, in terms of the few primitives that every solver offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from markovrel.expressions.expr import DOWN, FALSE, TRUE, Expr, Number, node
from markovrel.model.chains.chain import StateWeights
from markovrel.support.diagnostics import InputError

Time = Number | float  # exact, or math.inf; any other float stands for its shortest decimal


@dataclass(frozen=True)
class AbsorbingSets:
    """The chain, stopped for good where it first enters ``goal`` or ``avoid``."""

    goal: Expr = FALSE
    avoid: Expr = FALSE
    opens: Number = 0  # before this time the goal does not count


class Quantity(StrEnum):
    """What an Observable reads off the distribution."""

    INSIDE = auto()  # the mass in its states; a run that was absorbed is outside
    OUTSIDE = auto()
    REACHED = auto()  # the mass that was absorbed in the goal
    UNREACHED = auto()
    FAILURES = auto()  # the flow from outside the set that is ``entered`` to those of its states that lie in it
    ARRIVALS = auto()  # the flow into the goal
    REWARD = auto()
    EACH_STATE = auto()  # the mass of every state
    FORMULA = auto()  # nothing: the Query is a formula in other queries


class Over(StrEnum):
    """How a value depends on the time t."""

    POINT = auto()  # at t
    MEAN = auto()  # on average over [0, t]
    INTEGRAL = auto()


_OPPOSITES = {Quantity.INSIDE: Quantity.OUTSIDE, Quantity.REACHED: Quantity.UNREACHED}
_OPPOSITES |= {opposite: kind for kind, opposite in _OPPOSITES.items()}


@dataclass(frozen=True)
class Observable:
    kind: Quantity
    states: Expr = TRUE
    reward: str = ""
    with_actions: bool = False  # rewards that moves earn count too
    weights: StateWeights | None = None  # in place of a named reward, for one chain
    entered: Expr = DOWN

    @property
    def opposite(self) -> "Observable | None":
        return Observable(_OPPOSITES[self.kind], self.states) if self.kind in _OPPOSITES else None


@dataclass(frozen=True)
class Query:
    name: str
    observable: Observable
    over: Over = Over.POINT
    absorbing_sets: AbsorbingSets = AbsorbingSets()
    per: Observable | None = None  # the divisor, for a ratio
    time: Time | None = None  # None if the user supplies it
    level: Fraction | None = None  # ask for the time at which the observable falls to this level
    is_deviation: bool = False  # in place of a mean life, ask for the standard deviation of that life
    needs_cycle: bool = False  # the system must fail and recover for ever
    needs_goal: bool = False  # infinite unless the goal is certain
    dimension: int | None = 0  # the answer's power of time; None for a reward
    symbol: str = "P"
    band: str | None = None  # which table of IEC 61508 applies
    formula: Expr | None = None  # the answer in terms of the parameters and of those to ``operands``
    operands: tuple["Query", ...] = ()

    @property
    def is_verdict(self) -> bool:
        return self.formula is not None and self.formula.kind == "bool"

    @property
    def takes_time(self) -> bool:
        return self.time is None and self.level is None

    @property
    def observables(self) -> list[Observable]:
        """All that must be read for the answer."""
        survivors = Observable(Quantity.UNREACHED) if self.needs_goal else None
        return [found for found in (self.observable, self.per, self.complement, survivors) if found is not None]

    @property
    def complement(self) -> Observable | None:
        """The observable of one minus the answer, if the answer is a probability."""
        is_probability = self.formula is None and self.per is None and self.over != Over.INTEGRAL
        return self.observable.opposite if is_probability else None

    @property
    def is_benefit(self) -> bool:
        """Whether a higher value is the better one."""
        if self.formula is not None and self.formula.op == "inv":
            return not self.operands[0].is_benefit
        if self.needs_cycle:
            return self.observable != Observable(Quantity.INSIDE, DOWN)
        return self.observable.kind in (Quantity.OUTSIDE, Quantity.UNREACHED, Quantity.REWARD)


def operand(index: int) -> Expr:
    """Stands for the answer to one of a Query's operands, in its formula."""
    return node("operand", value=index)


class Question(NamedTuple):
    query: Query
    times: Sequence[Time]  # none for a mission time


def question_at(query: Query, times: Sequence[Time] | None) -> Question:
    """At the query's own time, if it has one."""
    if query.takes_time and not times:
        raise InputError(f"{query.name} needs a time", hint="add one, as in -t 1000, -t 10yr or -t inf")
    return Question(query, times or [] if query.time is None else [query.time])


_Number = TypeVar("_Number", bound=Any)


def measure_value(query: Query, read: Callable[[Observable, Over], _Number]) -> _Number:
    """A measure from the readings of its observables, in floats, balls or symbols alike."""
    value = read(query.observable, query.over)
    return value if query.per is None else value / read(query.per, query.over)
