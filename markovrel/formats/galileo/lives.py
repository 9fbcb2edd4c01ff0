"""The standard component that models a Galileo basic event, chosen by the event's attributes."""

from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import ONE, TRUE, ZERO, Expr, number, postorder
from markovrel.formats.galileo.syntax import Element
from markovrel.model.laws import Z95
from markovrel.support.diagnostics import InputError, suggest

# The attributes of each law: exponential, Weibull, lognormal, and a plain probability.
_LAWS = (("lambda",), ("shape", "rate"), ("mean", "stddev"), ("prob",))
# The values at which these change nothing. An interval matters only to inspections, which are refused.
_NEUTRAL = {"cov": (0, 1), "res": (0,), "repl": (1,)}


def is_number(value: Expr | None, *numbers: int) -> bool:
    """Return whether a value is written as one of these numbers."""
    return value is not None and value.op == "number" and value.value in numbers


def is_repaired(event: Element) -> bool:
    return not is_number(event.attributes.get("repair", ZERO), 0)


def start_chance(event: Element) -> Expr | None:
    """Return the probability that an event has failed at the start, or None if it cannot have."""
    chance = event.attributes.get("prob")
    return None if is_number(chance, 0) else chance


def check_values(element: Element, parameters: list[str]) -> None:
    for key, value in element.attributes.items():
        for part in postorder([value]):
            if part.op in ("name", "unit", "element") and part.value not in parameters:
                hint = suggest(part.value, parameters) or f"declare it with 'param {part.value};'"
                raise InputError(f"unknown parameter '{part.value}'", part.span, hint)
        if value.op == "neg" and value.args[0].op == "number" and value.args[0].value and key != "mean":
            raise InputError(f"'{key}' cannot be negative", value.span)
        if key in ("prob", "pdep") and value.op == "number" and value.value > 1:
            raise InputError(f"'{key}' is a probability, so it cannot be more than 1", value.span)
        if key == "phases" and not (value.op == "number" and value.value >= 1 and value.value.denominator == 1):
            raise InputError("'phases' must be a whole number, at least 1", value.span)
        if key in ("shape", "rate", "stddev") and is_number(value, 0):
            raise InputError(f"'{key}' must be more than 0", value.span)


def _law(event: Element) -> str:
    """Return the first attribute of an event's law, after checking that it has exactly one law, in full."""
    given = event.attributes
    for key, neutral in _NEUTRAL.items():
        if key in given and not is_number(given[key], *neutral):
            message = f"the attribute '{key}' of '{event.name}' is not supported, since tools disagree on it"
            raise InputError(message, given[key].span, "write what it stands for with gates, and leave it out")
    laws = [law for law in _LAWS if given.keys() & set(law)]
    laws = laws[:-1] if len(laws) > 1 and is_number(given.get("prob"), 0) else laws
    if not laws:
        raise InputError(f"'{event.name}' has no life", event.span, "give it lambda, prob, or shape and rate")
    if len(laws) > 1:
        first, second = (next(key for key in law if key in given) for law in laws[:2])
        message = f"'{second}' beside '{first}' is not supported, since tools disagree on it"
        raise InputError(message, given[second].span, "use two events under a gate")
    if missing := [key for key in laws[0] if key not in given]:
        raise InputError(f"'{event.name}' needs '{missing[0]}' too", event.span)
    if laws[0] != ("lambda",) and (is_repaired(event) or not is_number(given.get("phases", ONE), 1)):
        key = "repair" if is_repaired(event) else "phases"
        raise InputError(f"'{key}' goes only with 'lambda'", given[key].span)
    return laws[0][0]


def life(event: Element, active: Expr, dormancy: Expr, allowed: Expr) -> tuple[str, dict[str, Expr]]:
    """Return the component of a basic event, and its arguments.

    ``active`` holds while the event is in use, and ``dormancy`` is the factor on its rate otherwise. ``allowed`` holds
    while no restriction forbids its failure. An argument with no effect is left out, so that it is in no formula.
    """
    law = _law(event)
    given = event.attributes
    waits = active is not TRUE and not is_number(dormancy, 1)
    is_warm = waits and not is_number(dormancy, 0)
    activation = {"active": active} if waits else {}
    restriction = {} if allowed is TRUE else {"allowed": allowed}
    conditions = activation | restriction
    if law == "mean" and is_warm:
        message = f"'{event.name}' is a warm spare, and a lognormal life with a factor on its rate is not supported"
        raise InputError(message, event.span, "give it dorm=0 or dorm=1")
    if law == "mean":
        spread = Expr("mul", (number(exact_value(Z95)), Expr("group", (given["stddev"],))))
        median = Expr("call", (given["mean"],), "exp")
        return "Lognormal", {"median": median, "error_factor": Expr("call", (spread,), "exp"), **conditions}
    if law == "shape":
        warm = {"warm": TRUE, "dormancy": dormancy} if is_warm else {}
        component = "WeibullSpare" if conditions else "Weibull"
        return component, {"k": given["shape"], "η": given["rate"], **conditions, **warm}
    if law == "prob" and allowed is TRUE and start_chance(event):
        return "Chance", {"p": given["prob"]}
    if law == "prob" or is_number(given["lambda"], 0):
        return "BasicEvent", restriction
    repair = {"μ": given["repair"]} if is_repaired(event) else {}
    extras = {} if is_number(given.get("phases", ONE), 1) else {"stages": given["phases"]}
    extras |= activation
    if is_warm:
        extras["dormancy"] = dormancy
    extras |= restriction
    component = "BasicEvent" if extras else "Unit"
    return component, {"λ": given["lambda"], **repair, **extras}
