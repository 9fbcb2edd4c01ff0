"""The names that a formula defines under "where". They are provisional until the whole output is known."""

import itertools
from collections.abc import Iterable, Mapping

from markovrel.expressions.expr import Expr, postorder
from markovrel.expressions.shapes import symbol
from markovrel.model.questions.closed_form import Definition
from markovrel.solvers.symbolic.writing.readability import effort, total_effort

ROOT, CONVOLUTION = symbol("r\0"), "g\0"


class Glossary:
    def __init__(self, first: int = 0) -> None:
        """``first`` keeps its provisional names apart from those of another glossary."""
        self.entries: dict[Expr, Expr] = {}
        self.implied: dict[Expr, Expr] = {}
        self.pairs: list[tuple[Expr, Expr, Expr]] = []
        self._count = itertools.count(first)

    def fresh(self, stem: str) -> str:
        return f"{stem}\0{next(self._count)}"

    def define(self, stem: str, meaning: Expr, suffix: str = "") -> Expr:
        known = (
            name for name, other in self.entries.items() if other is meaning and name.value.startswith(stem + "\0")
        )
        name = next(known, None) or symbol(self.fresh(stem) + suffix)
        self.entries[name] = meaning
        return name

    def shorten(self, stem: str, meaning: Expr, longest: float) -> Expr:
        return meaning if effort(meaning) <= longest else self.define(stem, meaning)

    def needed(self, roots: Iterable[Expr]) -> tuple[Definition, ...]:
        return tuple(
            (name, self.entries[name])
            for name in names_in_use(roots, self.entries | self.implied)
            if name in self.entries
        )

    def effort(self, main: Expr) -> float:
        return total_effort(main, (meaning for name, meaning in self.needed([main]) if "\0" in name.value))

    def easiest(self, arrangements: Iterable[Expr]) -> Expr:
        """The first, among equals."""
        return min(arrangements, key=lambda main: round(self.effort(main), 6))


def names_in_use(roots: Iterable[Expr], meanings: Mapping[Expr, Expr]) -> list[Expr]:
    """In the order in which a reader meets them."""
    found = [part for part in postorder(roots) if part in meanings]
    for name in found:
        found += [part for part in postorder([meanings[name]]) if part in meanings and part not in found]
    return found
