"""The stages that every outermost frame goes through, whether it is a whole model or the submodel of a ``measure``."""

from collections.abc import Sequence

from markovrel.language.expansion.assembly import Assembly
from markovrel.language.expansion.frame import Frame
from markovrel.language.expansion.resources import Resources
from markovrel.language.expansion.service import add_service
from markovrel.language.expansion.statements import StatementReader
from markovrel.model.features import Feature
from markovrel.model.system import Part, System
from markovrel.support.diagnostics import InputError


def assembled(top: Frame, resources: Resources) -> Assembly:
    """Lay out the parts, crews and stores, settle every name, and gather the moves and rewards."""
    top.lay_out()
    resources.lay_out(top)
    for frame in [top, *top.all_parts.values()]:
        frame.settle()
    assembly = Assembly(top, resources)
    StatementReader(assembly, top).read()
    add_service(assembly)
    assembly.check_periods()
    return assembly


def check_steps(system: System, parts: Sequence[Part]) -> None:
    """In a model in steps, refuse these parts, and all else that has a meaning only in continuous time."""
    if not system.in_steps:
        return
    places = [("parts, networks or crews", part.span) for part in parts]
    places += [(f"a {resource.kind}", resource.span) for resource in system.resources]
    places += [("phases", phase.span) for phase in system.repeated_phases]
    places += [item for item in system.features.items() if item[0] not in (Feature.STEPS, Feature.INSTANT_MOVES)]
    for name, span in places[:1]:
        raise InputError(f"a model in steps cannot have {name}", span, "they need a unit of time, such as 'unit h'")
