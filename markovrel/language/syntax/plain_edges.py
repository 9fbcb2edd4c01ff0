"""A short cut for generated files, which are long runs of lines such as ``a -> b : 0.5``.

The first and the last line of a run go through the parser, since they may belong with their neighbours. Those
between them can only be edges, and one regular expression reads them ten times as fast.
"""

import re
from collections.abc import Iterator
from itertools import chain

from markovrel.expressions.expr import Expr
from markovrel.language.syntax.grammars import read_number
from markovrel.language.syntax.tokens import RESERVED_WORDS
from markovrel.model.spec import Edge, StateRef
from markovrel.support.diagnostics import Source, Span

_NAME = rf"(?!(?:{'|'.join(RESERVED_WORDS)})\b)[A-Za-z_α-ωΑ-ΡΣ-Ω][A-Za-z0-9_α-ωΑ-ΡΣ-Ω]*+"
_NUMBER = r"[0-9]{1,30}(?:\.[0-9]{1,30})?(?:[eE][-+]?[0-9]{1,2})?"
_STATE = rf"({_NAME}|[0-9]+)"
_LINE = re.compile(rf"(?m)^[ \t]*{_STATE} *-> *{_STATE} *: *(?:({_NUMBER})|({_NAME}))[ \t\r]*(?:#.*)?\n")


def plain_runs(source: Source) -> Iterator[tuple[int, int, list[Edge]]]:
    """The lines inside each run: where they start and end, and their edges."""
    run: list[re.Match[str]] = []
    for line in chain(_LINE.finditer(source.text), [None]):
        if run and (line is None or line.start() != run[-1].end()):
            if len(run) > 2:
                yield run[1].start(), run[-1].start(1), [_edge(source, inner) for inner in run[1:-1]]
            run = []
        run += [line] if line else []


def _edge(source: Source, line: re.Match[str]) -> Edge:
    first, second, digits, name = line.groups()
    _, left, right, number_at, name_at = line.regs
    span = Span(source, *(number_at if digits else name_at))
    return Edge(
        StateRef(first, (), Span(source, *left), not first.isdigit()),
        StateRef(second, (), Span(source, *right), not second.isdigit()),
        Expr("number", (), read_number(digits, span), span) if digits else Expr("name", (), name, span),
        span=Span(source, left[0], span.end),
    )
