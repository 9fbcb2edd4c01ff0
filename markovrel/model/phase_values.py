"""Derived parameters that have another value in some phase, since that phase sets a parameter which they read."""

from dataclasses import replace

from markovrel.expressions.expr import Expr, leaves
from markovrel.model.system import Phase, System


def with_phase_values_apart(system: System) -> System:
    """The same model, in which such a value is the phase's own, as if the phase had set it.

    A value that is given to a derived parameter holds in all phases, so it is no small change to the model. In the
    result it leaves those phases alone, and so a derivative is taken at the model's own values.
    """
    phases = [_with_followers(system, phase) for phase in system.phases]
    if not any(parameter.stands_for for parameter in system.parameters.values()) and phases == system.phases:
        return system
    parameters = {name: replace(parameter, stands_for="") for name, parameter in system.parameters.items()}
    return replace(system, parameters=parameters, phases=phases)


def _with_followers(system: System, phase: Phase) -> Phase:
    overrides: dict[str, Expr] = dict(phase.overrides)
    while followers := {
        name: parameter.definition
        for name, parameter in system.parameters.items()
        if name not in overrides
        and parameter.definition is not None
        and not overrides.keys().isdisjoint(leaves([parameter.definition], "param"))
    }:
        overrides |= followers
    return replace(phase, overrides=overrides) if len(overrides) > len(phase.overrides) else phase
