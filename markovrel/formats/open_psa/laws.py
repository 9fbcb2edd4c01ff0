"""For each law of Open-PSA, the component whose probability of being down follows that law."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from markovrel.expressions.expr import Expr
from markovrel.formats.open_psa.formulas import filled
from markovrel.language.syntax.parse import parse_model
from markovrel.model import spec
from markovrel.support.diagnostics import Source

LAWS = ("exponential", "GLM", "Weibull", "periodic-test")
_RATE = 'param λ "failure rate"; '
_REPAIR = 'param μ "repair rate"; '
_LIFE = 'param k "shape"; param η "characteristic life"; '
# The declarations and the moves of each component, whether it is standard or not.
_BODIES = {
    "Unit": (_RATE + "input μ = 0", "ok -> failed : λ; failed -> ok : μ"),
    "GLM": (
        _RATE + _REPAIR + 'param γ "probability that it is failed at the start"',
        "ok -> failed : λ; failed -> ok : μ",
    ),
    "Weibull": (_LIFE, "ok -> failed : k/η * (t/η)^(k - 1)"),
    "ShiftedWeibull": (
        _LIFE + 'param t0 "age before which it cannot fail"',
        "ok -> failed : k/η * ((t - t0)/η)^(k - 1) if t > t0 else 0",
    ),
    "Tested": (
        _RATE + 'param T "test interval"; input first = T',
        "ok -> failed : λ; every T from first { failed -> ok }",
    ),
}
_SHARE = "ShareOf"


class EventLaw(NamedTuple):
    component: str
    arguments: dict[str, Expr]

    def shared(self, share: Expr) -> "EventLaw":
        """Return the law whose probability is that share of this one's, at every time."""
        return EventLaw(_SHARE + self.component, {"share": share, **self.arguments})


def _is_zero(expr: Expr) -> bool:
    return expr.op == "number" and expr.value == 0


def law_of(tag: str, args: Sequence[Expr], time_factor: Expr | None) -> EventLaw:
    """Return the component of a law. ``args`` precede its time, which is ``time_factor`` times t."""

    def rate(expr: Expr) -> Expr:
        return expr if time_factor is None else filled("a*b", [time_factor, expr], expr.span)

    def time(expr: Expr) -> Expr:
        return expr if time_factor is None else filled("a/b", [expr, time_factor], expr.span)

    if tag == "exponential":
        return EventLaw("Unit", {"λ": rate(args[0])})
    if tag == "GLM":
        rates = {"λ": rate(args[1]), "μ": rate(args[2])}
        return EventLaw("Unit", rates) if _is_zero(args[0]) else EventLaw("GLM", {"γ": args[0], **rates})
    if tag == "Weibull":
        life = {"k": args[1], "η": time(args[0])}
        if _is_zero(args[2]):
            return EventLaw("Weibull", life)
        return EventLaw("ShiftedWeibull", {**life, "t0": time(args[2])})
    first = {} if _is_zero(args[2]) else {"first": time(args[2])}
    return EventLaw("Tested", {"λ": rate(args[0]), "T": time(args[1]), **first})


@cache
def component_named(name: str) -> spec.Statement:
    """Return the declaration of a component that the standard library lacks."""
    declarations, moves = _BODIES[name.removeprefix(_SHARE)]
    start = "ok = 1 - γ, failed = γ" if name.endswith("GLM") else "ok"
    if name.startswith(_SHARE):
        declarations = f'param share "of the probability of the law"; {declarations}; state spared'
        start = "ok = share * (1 - γ), failed = share * γ" if name.endswith("GLM") else "ok = share"
        start += ", spared = 1 - share"
    lines = [line for line in f"{declarations}; initial: {start}; down: failed; {moves}".split("; ") if line]
    return parse_model(Source(name, "\n".join([f"component {name} {{", *lines, "}"]))).statements[0]
