"""Parameters of like parts that have the same value, and so may count as one when parts are lumped."""

from markovrel.expressions.expr import Expr
from markovrel.model.valuation import Valuation

Aliases = tuple[tuple[str, str], ...]


def equal_parameters(valuation: Valuation) -> Aliases:
    """Pairs of a parameter and the first one that has the same role and definition.

    A parameter that a study, a setting or a phase changes is in no pair.
    """
    system = valuation.system
    firsts: dict[tuple[str, Expr], str] = {}
    aliases = []
    changed = {*valuation.given, *(name for phase in system.phases for name in phase.overrides)}
    changed |= {name.partition(".")[2] for name in valuation.given if name not in system.parameters}
    for name, parameter in system.parameters.items():
        if parameter.role and not (parameter.is_set or name in changed or parameter.definition is None):
            first = firsts.setdefault((parameter.role, parameter.definition), name)
            if first != name:
                aliases.append((name, first))
    return tuple(aliases)
