"""Keeps constants as symbols: as plain parameters, or as the length of a birth-death chain or an array."""

from collections.abc import Sequence
from typing import NamedTuple

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import substitute
from markovrel.expressions.expr import Expr
from markovrel.language.given.settings import setting_name
from markovrel.language.open_sizes.arrays import with_open_arrays
from markovrel.language.open_sizes.birth_death import following_from, read_birth_death, with_parameters
from markovrel.model.chains.birth_death import BirthDeathChain, shortest_sum
from markovrel.model.system import Part
from markovrel.support.diagnostics import InputError, NoAnswer
from markovrel.support.options import flag


class AnyLength(NamedTuple):
    """An array of like parts, of which a model holds one element."""

    element: Part
    length: Expr
    least: Expr  # the model takes the element to be down when so many are


def kept_constants(instance: Instance, typed: Sequence[str]) -> tuple[str, ...]:
    """Return the declared spelling of each name that the user wants to keep as a symbol."""
    names = tuple(dict.fromkeys(setting_name(instance.spec, spelling) for spelling in typed))
    for name in names:
        if "." in name and name not in instance.system.parameters:
            hint = "declare a constant in the model, pass it to the part, and keep that"
            raise InputError(f"{name} belongs to a part, so it cannot be kept as a symbol", hint=hint)
    return names


def with_arrays_open(instance: Instance, names: Sequence[str]) -> tuple[Instance, list[AnyLength]] | None:
    """The model with one element for each array whose length the constants give; None if there is no such array."""
    constants = [name for name in names if name not in instance.system.parameters]
    model, arrays = with_open_arrays(instance.spec, following_from(instance.spec, constants))
    if not arrays:
        return None
    if instance.part is not None:
        raise InputError(f"{flag('--part')} asks about one part, so the length of an array cannot be kept with it")
    try:
        opened = Instance(with_parameters(model, constants), instance.budget, instance.set_names - {*constants})
    except InputError as problem:
        message = f"{' or '.join(constants)} shapes more than the length of an array, so it cannot be kept as a symbol"
        raise NoAnswer(message, problem.diagnostics[0].span) from None
    parts = {part.name: part for part in opened.system.parts}
    meanings = opened.system.definitions

    def meaning(name: str) -> Expr:
        return shortest_sum(substitute([meanings[name]], {}, inline=True)[0])

    return opened, [
        AnyLength(parts[f"{array.name}[1]"], meaning(array.length), meaning(array.least)) for array in arrays
    ]


def keeping(instance: Instance, typed: Sequence[str]) -> Instance | BirthDeathChain:
    """Return the model with these constants as parameters, or as a birth-death chain if they shape its graph."""
    constants = [name for name in kept_constants(instance, typed) if name not in instance.system.parameters]
    if not constants:
        return instance
    try:
        model = with_parameters(instance.spec, constants)
        return Instance(model, instance.budget, instance.set_names - {*constants}, instance.part)
    except InputError:
        return read_birth_death(instance.spec, instance.system, constants)
