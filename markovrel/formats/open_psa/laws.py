"""For each law of Open-PSA, the component whose probability of being down follows that law."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from markovrel.expressions.expr import Expr
from markovrel.formats.open_psa.formulas import condition_of, filled
from markovrel.language.syntax.parse import parse_model
from markovrel.model import spec
from markovrel.support.diagnostics import Source

LAWS = ("exponential", "GLM", "Weibull", "periodic-test")
_RATE = 'param λ "failure rate"; '
_REPAIR = 'param μ "repair rate"; '
_LIFE = 'param k "shape"; param η "characteristic life"; '
_TESTS = 'param T "test interval"; param first "time of the first test"'
_HAZARD = "ok -> failed : rate  # it has no meaning where the probability of the event falls or reaches 1"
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
    "TestedAndRepaired": (
        _RATE + _REPAIR + _TESTS,
        "down: repair; ok -> failed : λ; repair -> ok : μ; every T from first { failed -> repair }",
    ),
    "PeriodicTest": (
        _RATE + _REPAIR + _TESTS + '; param λtest "failure rate during a test"; param duration "of a test"; '
        'param γ "probability that a test fails it"; param σ "probability that a test finds a fault"; '
        'param ω "probability that a repair leaves a fault"; input available; '
        "let end = first + duration if 0 <= duration and duration < T else -1",
        "down: repair, offline, failed_in_test; "
        "ok -> failed : λ; repair -> ok : μ * (1 - ω); repair -> failed : μ * ω; "
        "in_test -> failed_in_test : λtest; offline -> failed_in_test : λtest; "
        "every T from first {; ok -> in_test : (1 - γ) * available; ok -> offline : (1 - γ) * (1 - available); "
        "ok -> failed_in_test : γ; failed -> failed_in_test; }; "
        "every T from end {  # a test must end before the next begins; in_test -> ok; offline -> ok; "
        "failed_in_test -> repair : σ; failed_in_test -> failed : 1 - σ; }",
    ),
    "Ageing": ("input rate", _HAZARD),
    "AgeingOrFailed": ('input rate; param γ "probability that it is failed at the start"', _HAZARD),
}
_MAY_START_FAILED = ("GLM", "AgeingOrFailed")
_SHARE = "ShareOf"


class EventLaw(NamedTuple):
    component: str
    arguments: dict[str, Expr]

    def shared(self, share: Expr) -> "EventLaw":
        """Return the law whose probability is that share of this one's, at every time."""
        if self.component.startswith(_SHARE):
            product = filled("a*b", [share, self.arguments["share"]], share.span)
            return EventLaw(self.component, self.arguments | {"share": product})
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
    if len(args) == 4:
        return EventLaw(
            "TestedAndRepaired", {"λ": rate(args[0]), "μ": rate(args[1]), "T": time(args[2]), "first": time(args[3])}
        )
    if len(args) == 10:
        rates = dict(zip(("λ", "λtest", "μ"), map(rate, args[:3])))
        times = {"T": time(args[3]), "first": time(args[4]), "duration": time(args[6])}
        available = filled("1 if a else 0", [condition_of(args[7])], args[7].span)
        return EventLaw(
            "PeriodicTest", {**rates, **times, "γ": args[5], "available": available, "σ": args[8], "ω": args[9]}
        )
    first = {} if _is_zero(args[2]) else {"first": time(args[2])}
    return EventLaw("Tested", {"λ": rate(args[0]), "T": time(args[1]), **first})


@cache
def component_named(name: str) -> spec.Statement:
    """Return the declaration of a component that the standard library lacks."""
    declarations, moves = _BODIES[name.removeprefix(_SHARE)]
    start = "ok = 1 - γ, failed = γ" if name.endswith(_MAY_START_FAILED) else "ok"
    if name.startswith(_SHARE):
        declarations = f'param share "of the probability of the law"; {declarations}; state spared'
        start = "ok = share * (1 - γ), failed = share * γ" if name.endswith(_MAY_START_FAILED) else "ok = share"
        start += ", spared = 1 - share"
    lines = [line for line in f"{declarations}; initial: {start}; down: failed; {moves}".split("; ") if line]
    return parse_model(Source(name, "\n".join([f"component {name} {{", *lines, "}"]))).statements[0]
