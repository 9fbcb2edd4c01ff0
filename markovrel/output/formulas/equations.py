"""The Kolmogorov equations of a chain, with its start, its periodic jumps and its phases."""

from collections.abc import Iterator

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, ZERO, Expr, node, postorder
from markovrel.expressions.shapes import symbol
from markovrel.model.chain import Chain, Edges, entries_of
from markovrel.output.formulas.reading import aligned, display, signed_terms, wrapped
from markovrel.output.formulas.typeset import Latex, Mathematics, Text, latex_text, latex_word
from markovrel.support.diagnostics import printable

Row = tuple[str, Expr | None]  # a left side and its right side, or a line of words


class _Equations:
    def __init__(self, chain: Chain, is_latex: bool) -> None:
        self.chain, self.is_latex = chain, is_latex
        outer = self

        class Probabilities(Latex if is_latex else Text):  # type: ignore[misc]
            def name(self, name: str) -> str:
                return outer.probability(int(name[1:])) if name[0] == "#" else super().name(name)

        self.notation: Mathematics = Probabilities(chain.system.definitions)

    def probability(self, state: int) -> str:
        name = self.chain.names[state]
        return (
            f"P_{{{latex_word(name)}}}"
            if self.is_latex
            else f"P[{printable(name.replace(', ', ',') if self.chain.system.variables else name)}]"
        )

    def _inflows(self, edges: Edges) -> tuple[list[dict[int, Expr]], list[list[Expr]]]:
        rows = [edges.merged(state) for state in range(edges.size)]
        inflows: list[list[Expr]] = [[] for _ in rows]
        for source, row in enumerate(rows):
            for target, rate in row.items():
                if rate is not ZERO:
                    inflows[target] += [apply("mul", rate, symbol(f"#{source}"))]
        return rows, inflows

    def _inline(self, expr: Expr) -> str:
        return f"${self.notation.write(expr)}$" if self.is_latex else self.notation.write(expr)

    def rows(self) -> Iterator[Row]:
        chain, system = self.chain, self.chain.system
        if chain.is_reduced:
            yield (("with interchangeable parts merged", None))
        rows, inflows = self._inflows(chain.rates)
        for state, row in enumerate(rows):
            leaving = apply("mul", apply("add", *row.values()), symbol(f"#{state}"))
            left = rf"\frac{{d{self.probability(state)}}}{{dt}}" if self.is_latex else f"d{self.probability(state)}/dt"
            yield left, apply("add", apply("neg", leaving), *inflows[state])
        starts = entries_of(chain.initial)
        yield "at the start" + (", with every other probability 0" if len(starts) < chain.size else ""), None
        yield from ((f"{self.probability(state)}(0)", share) for state, share in starts.items())
        for event, jump in zip(system.events, chain.event_matrices):
            yield f"at t = {self._inline(event.start)}, and every {self._inline(event.period)} after", None
            for state, terms in enumerate(self._inflows(jump)[1]):
                if terms != [apply("mul", ONE, symbol(f"#{state}"))]:
                    yield self.probability(state) + ("^{+}" if self.is_latex else "⁺"), apply("add", *terms)
        for phase in system.phases:
            name = latex_text(phase.name) if self.is_latex else phase.name
            yield f"in the phase {name}, for {self._inline(phase.duration)}", None
            yield from ((self.notation.name(name), value) for name, value in phase.overrides.items())
        lets = [
            part
            for part in postorder([expr for edges in (chain.rates, *chain.event_matrices) for expr in edges.table])
            if part.op == "let"
        ]
        if lets:
            yield (("where", None))
        yield from ((self.notation.write(node("symbol", value=let.value)), let.args[0]) for let in lets)


def equations(chain: Chain, is_latex: bool) -> str:
    writer, lines = _Equations(chain, is_latex), []
    for left, right in writer.rows():
        pieces = [] if right is None else signed_terms(right, writer.notation)
        if not is_latex:
            lines += wrapped(f"{left} = ", pieces) if pieces else ["", left]
        elif pieces:
            lines.append(aligned(left, pieces, [len(piece) / 2.2 + 2 for piece in pieces]))
        else:
            lines.append(rf"&\text{{{left}}}")
    return display(lines) if is_latex else "\n".join(lines)
