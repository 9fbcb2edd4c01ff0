"""The names that a formula defines under "where".

They are provisional until the whole output is known: a stem, a NUL character that no user's name can hold, and a
number. The module ``naming`` gives them their final spelling.
"""

import itertools
from collections.abc import Iterable, Mapping

from markovrel.expressions.expr import Expr, postorder
from markovrel.expressions.shapes import symbol
from markovrel.model.questions.closed_form import Definition
from markovrel.solvers.symbolic.writing.readability import effort, total_effort

ROOT = symbol("r\0")  # the variable of a sum over the roots of a polynomial
CONVOLUTION = "g\0"  # the name of a convolution of exponentials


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
        """Return a name for the expression if its effort passes ``longest``, or else the expression itself."""
        return meaning if effort(meaning) <= longest else self.define(stem, meaning)

    def needed(self, roots: Iterable[Expr]) -> tuple[Definition, ...]:
        """Return the definitions that these expressions use, directly or not."""
        return tuple(
            (name, self.entries[name])
            for name in names_in_use(roots, self.entries | self.implied)
            if name in self.entries
        )

    def effort(self, main: Expr) -> float:
        return total_effort(main, (meaning for name, meaning in self.needed([main]) if "\0" in name.value))

    def easiest(self, arrangements: Iterable[Expr]) -> Expr:
        """Return the arrangement that is easiest to read with its definitions; among equals, the first."""
        return min(arrangements, key=lambda main: round(self.effort(main), 6))


def names_in_use(roots: Iterable[Expr], meanings: Mapping[Expr, Expr]) -> list[Expr]:
    """Return the defined names that these expressions use, in the order in which a reader meets them."""
    names = [part for part in postorder(roots) if part in meanings]
    for name in names:
        names += [part for part in postorder([meanings[name]]) if part in meanings and part not in names]
    return names
