"""Parameters of like parts that have the same value, and so may count as one when parts are lumped."""

from markovrel.expressions.expr import Expr
from markovrel.model.valuation import Valuation

Aliases = tuple[tuple[str, str], ...]


def equal_parameters(valuation: Valuation) -> Aliases:
    """Each with the first of its equals. One that a study, a setting or a phase changes stays itself."""
    system, firsts, found = valuation.system, dict[tuple[str, Expr], str](), list[tuple[str, str]]()
    changed = {*valuation.given, *(name for phase in system.phases for name in phase.overrides)}
    changed |= {name.partition(".")[2] for name in valuation.given if name not in system.parameters}
    for name, parameter in system.parameters.items():
        if parameter.role and not (parameter.is_set or name in changed or parameter.definition is None):
            first = firsts.setdefault((parameter.role, parameter.definition), name)
            found += [(name, first)] if first != name else []
    return tuple(found)
