"""The distributions that a file gives for its parameters."""

from dataclasses import replace

from markovrel.language.expansion.resolve import Resolver
from markovrel.model import spec
from markovrel.model.system import System


def deviates_in(model: spec.Spec, system: System) -> list[spec.Deviate]:
    """With their arguments resolved. A parameter that the user has set is no longer uncertain."""
    resolver = Resolver(system.unit, system.definitions)
    return [
        replace(
            own,
            arguments=tuple(resolver.quantity(arg, {}) for arg in own.arguments),
            scale=own.scale and resolver.quantity(own.scale, {}),
        )
        for own in model.deviates
        if own.parameter in system.parameters and not system.parameters[own.parameter].is_set
    ]
