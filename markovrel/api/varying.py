"""Reads the names and values that the studies of a Model vary."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Number, Undefined
from markovrel.language.expansion.check import names_in
from markovrel.language.given.settings import setting_name, written_value
from markovrel.language.given.typed_values import TypedValues
from markovrel.language.given.values import items_of, read_values
from markovrel.model.questions.answer import Options
from markovrel.model.questions.observables import EACH_STATE
from markovrel.model.questions.query import Time
from markovrel.studies.variation import Variation
from markovrel.support.diagnostics import InputError, whole
from markovrel.support.options import flag


def by_declared_name(instance: Instance, vary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the mapping with each name as the model declares it."""
    vary = dict(vary) if hasattr(vary, "iloc") else vary
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            "nothing is varied", hint=f"name a parameter and its values, as in {flag('--vary', 'λ=1e-6,1e-5')}"
        )
    found = {setting_name(instance.spec, name): values for name, values in vary.items()}
    if len(found) < len(vary):
        raise InputError("one name is varied twice")
    return found


def reader_for(instance: Instance, name: str) -> Callable[[Any], Number]:
    """Return a reader of this name's values. The first with a unit is tried in the model, which it may not suit."""
    typed, tried = TypedValues(instance.spec, name), list[Instance]()

    def read(value: Any) -> Number:
        found = typed.number(value)
        if (
            typed.power is None
            and not tried
            and isinstance(value, str)
            and names_in([written_value(value, flag("--vary"))])
        ):
            tried.append(instance.with_values({name: value}))
        return found

    return read


def values_to_sweep(given: Any, read: Callable[[Any], Number], points: int, log: bool) -> list[Any]:
    """Return the values of a list, a grid or a sequence."""
    if isinstance(given, str):
        values: list[Any] = read_values(given, read, flag("--vary"), points, log)
    else:
        values = [item if type(item) is float and math.isfinite(item) else read(item) for item in items_of(given)]
    if not values or any(isinstance(value, float) and math.isinf(value) for value in values):
        raise InputError(f"{flag('--vary')} needs one finite value or more")
    return values


def range_to_search(given: Any, read: Callable[[Any], Number]) -> tuple[Number, Number]:
    """Return the ends of a text ``LOW..HIGH`` or of a pair."""
    if isinstance(given, str):
        ends: list[Any] = given.replace("…", "..").split("..")
    else:
        ends = list(given) if isinstance(given, Iterable) else []
    if len(ends) != 2:
        raise InputError("this needs a range, LOW..HIGH", whole(flag("--vary"), str(given)))
    low, high = (exact_value(read(end)) for end in ends)
    return low, high


def of_one_value(instance: Instance, measures: Sequence[Any], time: Time | None, options: Options) -> Variation:
    """Return the question of a study that follows a single number."""
    if len(measures) != 1:
        hint = f"name one, with {flag('-m')} or {flag('--query')}"
        raise InputError(f"this takes one measure or property, and there are {len(measures) or 'none'}", hint=hint)
    variation = Variation(instance, measures, None if time is None else [time], options)
    query = variation.asked[0][0]
    if query.observable == EACH_STATE:
        raise InputError("this needs a measure with one value", hint="ask for probability:STATE")
    if query.is_verdict:
        raise InputError(f"{query.name} is true or false, and this needs a number", hint="ask with =? for the value")
    return variation


def with_open_values(instance: Instance, firsts: Mapping[str, Any]) -> Instance:
    """Return the model with these values for the parameters that have none, since a property may need them."""
    known = instance.valuation.parameters()
    missing = {name: value for name, value in firsts.items() if isinstance(known.get(name), Undefined)}
    return instance.with_values(missing) if missing else instance
