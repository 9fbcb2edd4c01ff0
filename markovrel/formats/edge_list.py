"""A Spec from plain edges, which is what graphs, matrices and tables come down to."""

from collections.abc import Iterable, Sequence

from markovrel.expressions.expr import Expr, postorder
from markovrel.language.check import declared_names
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.support.diagnostics import Diagnostic
from markovrel.support.names import RESERVED


def spec_of(name: str, statements: Sequence[spec.Statement], warnings: Iterable[Diagnostic] = ()) -> spec.Spec:
    """Names that the statements use and do not declare become parameters."""
    declared = declared_names(statements)
    exprs = [expr for statement in statements for expr in spec.expressions_of(statement)]
    free: dict[str, Expr] = {}
    for part in postorder(exprs):
        if part.op == "name" and part.value not in declared and part.value not in RESERVED:
            free.setdefault(part.value, part)
    parameters = [spec.Declaration(Declares.PARAM, name, span=first.span) for name, first in free.items()]
    return spec.Spec(name, (*parameters, *statements), None, tuple(warnings))
