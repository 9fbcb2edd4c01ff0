"""The stages that every outermost frame goes through, whether it is a whole model or the submodel of a ``measure``."""

from markovrel.language.expansion.assembly import Assembly
from markovrel.language.expansion.frame import Frame
from markovrel.language.expansion.resources import Resources
from markovrel.language.expansion.service import add_service
from markovrel.language.expansion.statements import StatementReader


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
