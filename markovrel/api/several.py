"""Several models in one call: their labels, and the names that they share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from markovrel.analysis.instance import Instance
from markovrel.api.arguments import Value
from markovrel.api.methods.base import ModelBase
from markovrel.api.varying import power_of, typed_scale
from markovrel.expressions.expr import Number
from markovrel.language.given.settings import setting_name
from markovrel.output.charts.scales import Scale
from markovrel.support.diagnostics import Diagnostic, InputError, warning
from markovrel.support.units import unit_value

Models = ModelBase | Iterable[ModelBase] | Mapping[str, ModelBase]
Labelled = list[tuple[str, ModelBase]]


def labelled_models(models: Models, *, by_title: bool) -> Labelled:
    """Give each model the first kind of label that tells all apart: titles or stems, names of files, or numbers."""
    is_one = isinstance(models, ModelBase | str) or not isinstance(models, Iterable)
    listed: list[Any] = [models] if is_one else list(models.values() if isinstance(models, Mapping) else models)  # type: ignore[arg-type]
    for model in listed:
        if not isinstance(model, ModelBase):
            raise InputError(f"a model belongs here, not {model!r}", hint="markovrel.load reads one from a file")
    if isinstance(models, Mapping):
        return [(str(label), model) for label, model in models.items()]
    names = [model._instance.system.name for model in listed]
    short = [
        (by_title and model.title) or Path(name.removeprefix("example:")).stem for model, name in zip(listed, names)
    ]
    for labels in (short, names):
        if len(set(labels)) == len(listed):
            return list(zip(labels, listed))
    return [(f"{name} ({i})", model) for i, (name, model) in enumerate(zip(names, listed), 1)]


def beginning_at(labelled: Labelled, since: Value | None) -> Labelled:
    """Let the questions of all the models begin at one time. A bare number is in the first model's unit."""
    if since is None:
        return labelled
    first = labelled[0][1]
    time: Any = first._since(since)
    return [(name, model._beginning_at(time * unit_value(first.unit, model.unit))) for name, model in labelled]


def labelled_by_file(models: Models, labels: Sequence[str]) -> Labelled:
    """Name each model by the stem of its file's name, unless labels are given."""
    labelled = labelled_models(models, by_title=False)
    if not labels:
        return labelled
    if not len(labels) == len(set(labels)) == len(labelled):
        raise InputError(f"{len(labelled)} models need {len(labelled)} different labels", hint="give one for each")
    return [(label, model) for label, (_, model) in zip(labels, labelled)]


@dataclass(frozen=True)
class SharedName:
    """A varied name. Its values are read by ``instance``, the first model that has it."""

    name: str
    given: Any
    instance: Instance
    scale: Scale
    in_models: Mapping[int, tuple[str, Number]]  # by a model's place: its own spelling, and the factor to its unit
    warnings: Sequence[Diagnostic]


def shared_name(labelled: Labelled, typed: str, given: Any) -> SharedName:
    """Find a name in each model that has it. A time or a rate is the same quantity in all, whatever their units."""
    spellings = {}
    refusals = []
    for place, (_, model) in enumerate(labelled):
        try:
            spellings[place] = setting_name(model._instance.spec, typed)
        except InputError as problem:
            if not problem.diagnostics[0].is_unknown_name:  # it has the name, which cannot be set
                raise
            refusals.append(problem)
    if not spellings:
        if len(labelled) == 1:
            raise refusals[0]
        hint = next((problem.diagnostics[0].hint for problem in refusals), None)
        raise InputError(f"none of the models has a parameter or constant '{typed}'", hint=hint)
    instances = {place: labelled[place][1]._instance for place in spellings}
    first = min(spellings)
    name, unit = spellings[first], instances[first].system.unit
    powers = {power_of(instances[place], own, given) for place, own in spellings.items()} - {None}
    warnings = []
    if len(powers) > 1:
        raise InputError(f"{name} is not the same kind of quantity in all the models", hint="rename it in one of them")
    if not powers and any(instance.system.unit != unit for instance in instances.values()):
        message = f"the models have different units of time, and {name} is taken for a plain number in each"
        warnings.append(warning(message, hint="if it is a time or a rate, write its values with a unit"))
    power = next(iter(powers), None) or 0
    in_models = {
        place: (own, Fraction(unit_value(unit, instances[place].system.unit)) ** power)
        for place, own in spellings.items()
    }
    return SharedName(name, given, instances[first], typed_scale(name, given, power, unit), in_models, warnings)
