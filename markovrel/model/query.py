"""Query: what is asked, in terms of the few primitives that every solver offers."""

from dataclasses import dataclass
from fractions import Fraction

from markovrel.expressions.expr import DOWN, FALSE, TRUE, Expr, Number, node

Time = Number | float  # exact, or math.inf; any other float stands for its shortest decimal


@dataclass(frozen=True)
class View:
    """The chain, stopped for good where it first enters ``goal`` or ``avoid``."""

    goal: Expr = FALSE
    avoid: Expr = FALSE
    opens: Number = 0  # before this time the goal does not count


@dataclass(frozen=True)
class Gauge:
    """What is read off the distribution.

    ``in`` and ``out``: the mass inside or outside ``states``, where a stopped run is outside.
    ``reached`` and ``unreached``: the mass that has or has not stopped in the goal.
    ``failures``: the flow from up to down states, or to those among ``states``. ``arrivals``: the flow into the goal.
    ``reward``: a named reward. ``each``: the mass of every state.
    """

    kind: str
    states: Expr = TRUE
    reward: str = ""
    with_actions: bool = False

    @property
    def opposite(self) -> "Gauge | None":
        pairs = {"in": "out", "out": "in", "reached": "unreached", "unreached": "reached"}
        return Gauge(pairs[self.kind], self.states) if self.kind in pairs else None


@dataclass(frozen=True)
class Query:
    name: str
    gauge: Gauge
    over: str = "point"  # the value at t, its "mean" over [0, t], or its "integral"
    view: View = View()
    per: Gauge | None = None  # the divisor, for a ratio
    time: Time | None = None  # None if the user supplies it
    level: Fraction | None = None  # ask for the time at which the gauge falls to this level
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
    def complement(self) -> Gauge | None:
        """The gauge of one minus the answer, if the answer is a probability."""
        is_probability = self.formula is None and self.per is None and self.over != "integral"
        return self.gauge.opposite if is_probability else None

    @property
    def is_benefit(self) -> bool:
        """Whether a higher value is the better one."""
        if self.needs_cycle:
            return self.gauge != Gauge("in", DOWN)
        return self.gauge.kind in ("out", "unreached", "reward")


def operand(index: int) -> Expr:
    """Stands for the answer to one of a Query's operands, in its formula."""
    return node("operand", value=index)
