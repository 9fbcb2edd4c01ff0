"""Models that are plain lists of edges, as those from graphs, matrices and tables are."""

import re
from collections.abc import Iterable, Sequence

from markovrel.expressions.expr import Expr, postorder
from markovrel.expressions.notation import Notation
from markovrel.language.expansion.check import declared_names
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.model.system import System
from markovrel.support.diagnostics import Diagnostic
from markovrel.support.names import RESERVED, distinct_names


def spec_of(name: str, statements: Sequence[spec.Statement], warnings: Iterable[Diagnostic] = ()) -> spec.Spec:
    """Return the Spec of these statements, with a parameter for each name that they use and do not declare."""
    declared = declared_names(statements)
    exprs = [expr for statement in statements for expr in spec.expressions_of(statement)]
    free: dict[str, Expr] = {}
    for part in postorder(exprs):
        if part.op == "name" and part.value not in declared and part.value not in RESERVED:
            free.setdefault(part.value, part)
    parameters = [spec.Declaration(Declares.PARAM, name, span=first.span) for name, first in free.items()]
    return spec.Spec(name, (*parameters, *statements), None, tuple(warnings))


class PlainNames(Notation):
    """A list of edges has no parts, so ``pump[2].λ`` is written ``pump_2_λ``."""

    def __init__(self, system: System) -> None:
        def spell(name: str) -> str:
            plain = name if name.isidentifier() else re.sub(r"\W+", "_", name).strip("_")
            return plain if plain.isidentifier() else "x" + plain

        self._names = distinct_names(dict.fromkeys([*system.parameters, *system.definitions]), spell, ())
        self._spell = spell

    def name(self, name: str) -> str:
        return self._names.get(name) or self._spell(name)
