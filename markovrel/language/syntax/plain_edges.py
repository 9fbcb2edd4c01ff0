"""A short cut for generated files, which are long runs of lines such as ``a -> b : 0.5``.

The first and the last line of a run go through the parser, since they may belong with their neighbours. Those
between them can only be edges, and one regular expression reads them ten times as fast.
"""

import re
from collections.abc import Iterator
from functools import cache
from itertools import chain

from markovrel.expressions.expr import Expr
from markovrel.language.syntax.grammars import read_number
from markovrel.language.syntax.keywords import keywords
from markovrel.model.spec import Edge, StateRef
from markovrel.support.diagnostics import Source, Span

_NAME = r"[A-Za-z_α-ωΑ-ΡΣ-Ω][A-Za-z0-9_α-ωΑ-ΡΣ-Ω]*+"
_NUMBER = r"[0-9]{1,30}(?:\.[0-9]{1,30})?(?:[eE][-+]?[0-9]{1,2})?"


@cache
def _plain_line() -> re.Pattern[str]:
    """The pattern of a plain edge. Its groups are the source, the target, and the rate as a number or as a name."""
    name = rf"(?!(?:{'|'.join(keywords().reserved)})\b){_NAME}"
    state = rf"({name}|[0-9]+)"
    return re.compile(rf"(?m)^[ \t]*{state} *-> *{state} *: *(?:({_NUMBER})|({name}))[ \t\r]*(?:#.*)?\n")


def plain_runs(source: Source) -> Iterator[tuple[int, int, list[Edge]]]:
    """For each run of plain edges, where its inner lines start and end in the text, and their edges."""
    run: list[re.Match[str]] = []
    for line in chain(_plain_line().finditer(source.text), [None]):
        if run and (line is None or line.start() != run[-1].end()):
            if len(run) > 2:
                yield run[1].start(), run[-1].start(1), [_edge(source, inner) for inner in run[1:-1]]
            run = []
        if line:
            run.append(line)


def _edge(source: Source, line: re.Match[str]) -> Edge:
    source_name, target_name, digits, name = line.groups()
    _, source_at, target_at, number_at, name_at = line.regs
    span = Span(source, *(number_at if digits else name_at))
    return Edge(
        StateRef(source_name, (), Span(source, *source_at), not source_name.isdigit()),
        StateRef(target_name, (), Span(source, *target_at), not target_name.isdigit()),
        Expr("number", (), read_number(digits, span), span) if digits else Expr("name", (), name, span),
        span=Span(source, source_at[0], span.end),
    )
