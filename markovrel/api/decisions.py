"""What the studies of a Model take and give: their arguments read, and their results wrapped."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.api.table import Inputs, Table
from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Number, Undefined
from markovrel.language.expansion.check import names_in
from markovrel.language.given.settings import setting_name, written_value
from markovrel.language.given.typed_values import TypedValues
from markovrel.language.given.values import items_of, read_values
from markovrel.model.questions.answer import Options
from markovrel.model.questions.display import DisplayUnit
from markovrel.model.questions.observables import EACH_STATE
from markovrel.model.questions.query import Time
from markovrel.output.tables import decisions
from markovrel.output.tables.findings import Findings
from markovrel.studies.sweep import SweepOutcome
from markovrel.studies.variation import Variation
from markovrel.support.diagnostics import Diagnostic, InputError, whole
from markovrel.support.options import flag


class Sweep(Table):
    """The numbers of ``Model.sweep``. Arrays go by point, then measure, then time; NaN where a point failed."""

    def __init__(
        self,
        swept: SweepOutcome,
        warnings: Sequence[Diagnostic],
        inputs: Inputs,
        units: Sequence[DisplayUnit] = (),
    ) -> None:
        self._swept, self._warnings, self._inputs, self._units = swept, warnings, inputs, units

    @cached_property
    def _findings(self) -> Findings:
        return decisions.sweep_findings(self._swept, self._warnings, self._units)

    @property
    def values(self) -> np.ndarray:
        return self._swept.array("values")

    @property
    def error(self) -> np.ndarray:
        return self._swept.array("errors")


def by_declared_name(instance: Instance, vary: Mapping[str, Any]) -> dict[str, Any]:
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
    """Reads a value of this name. Its first value with a unit is tried in the model, whose use of it may not fit."""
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
    if isinstance(given, str):
        values: list[Any] = read_values(given, read, flag("--vary"), points, log)
    else:
        values = [item if type(item) is float and math.isfinite(item) else read(item) for item in items_of(given)]
    if not values or any(isinstance(value, float) and math.isinf(value) for value in values):
        raise InputError(f"{flag('--vary')} needs one finite value or more")
    return values


def range_to_search(given: Any, read: Callable[[Any], Number]) -> tuple[Number, Number]:
    ends = (
        given.replace("…", "..").split("..")
        if isinstance(given, str)
        else list(given)
        if isinstance(given, Iterable)
        else []
    )
    if len(ends) != 2:
        raise InputError("this needs a range, LOW..HIGH", whole(flag("--vary"), str(given)))
    low, high = (exact_value(read(end)) for end in ends)
    return low, high


def of_one_value(instance: Instance, measures: Sequence[Any], time: Time | None, options: Options) -> Variation:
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
    """A property may need a parameter that has no value but those that are varied."""
    known = instance.valuation.parameters()
    missing = {name: value for name, value in firsts.items() if isinstance(known.get(name), Undefined)}
    return instance.with_values(missing) if missing else instance
