"""The distributions that a file gives for its parameters."""

from dataclasses import replace

from markovrel.language.expansion.resolve import Resolver
from markovrel.model import spec
from markovrel.model.system import System


def deviates_in(model: spec.Spec, system: System) -> list[spec.Deviate]:
    """The distributions of the uncertain parameters, with resolved arguments. One that was set has none."""
    resolver = Resolver(system.unit, system.definitions)
    return [
        replace(
            deviate,
            arguments=tuple(resolver.quantity(arg, {}) for arg in deviate.arguments),
            scale=deviate.scale and resolver.quantity(deviate.scale, {}),
        )
        for deviate in model.deviates
        if deviate.parameter in system.parameters and not system.parameters[deviate.parameter].is_set
    ]
