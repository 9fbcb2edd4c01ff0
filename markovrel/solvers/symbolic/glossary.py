"""The names that a formula defines under "where". They are provisional until the whole output is known."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from markovrel.expressions.expr import Expr, node, postorder
from markovrel.expressions.shapes import rebuilt, symbol
from markovrel.model.closed_form import ClosedForm, Definition
from markovrel.solvers.symbolic.readability import effort, total_effort
from markovrel.support.names import split_subscript

_PROVISIONAL = re.compile("(\\w+)\0(\\d*)")
_OTHER_STEMS = {"Λ": "ΓΘΦ", "C": "KBG", "D": "ΔE", "T": "τθ", "r": "zxu", "p": "qv", "N": "MQ", "g": "hf", "ω": "Ωφ"}
ROOT, CONVOLUTION = symbol("r\0"), "g\0"


class Glossary:
    def __init__(self) -> None:
        self.entries: dict[Expr, Expr] = {}
        self.implied: dict[Expr, Expr] = {}
        self.pairs: list[tuple[Expr, Expr, Expr]] = []
        self._count = itertools.count()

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
            (name, self.entries[name]) for name in _in_use(roots, self.entries | self.implied) if name in self.entries
        )

    def effort(self, main: Expr) -> float:
        return total_effort(main, (meaning for name, meaning in self.needed([main]) if "\0" in name.value))

    def easiest(self, arrangements: Iterable[Expr]) -> Expr:
        """The first, among equals."""
        return min(arrangements, key=lambda main: round(self.effort(main), 6))


def _in_use(roots: Iterable[Expr], meanings: Mapping[Expr, Expr]) -> list[Expr]:
    """In the order in which a reader meets them."""
    found = [part for part in postorder(roots) if part in meanings]
    for name in found:
        found += [part for part in postorder([meanings[name]]) if part in meanings and part not in found]
    return found


def _stems(wanted: str) -> Iterator[str]:
    yield wanted
    yield from _OTHER_STEMS.get(wanted, "") + "XZVH"
    yield from (wanted + "x" * k for k in itertools.count(1))


def with_final_names(forms: Sequence[ClosedForm]) -> list[ClosedForm]:
    """Names are numbered in the order of use, mean one thing in all the forms, and share no stem with the model's."""
    taken = {split_subscript(name)[0] for form in forms for name in (*form.taken, form.request.query.symbol)}
    taken |= {"t", *(form.variable.value for form in forms if form.variable)}
    meanings: dict[str, list[Expr]] = {}
    keys: list[dict[str, Expr]] = [{} for _ in forms]
    for form, own in zip(forms, keys):
        defined = dict(form.definitions)
        used = _in_use([form.main, *form.expressions()], defined)
        for first, second, _ in form.pairs:
            used[(at := min(map(used.index, (first, second)))) : at] = [first, second]
        for name in used:
            if found := _PROVISIONAL.match(name.value):
                own[found[0]] = meaning = form.written_out(name)
                meanings[found[1]] = list(dict.fromkeys([*meanings.get(found[1], []), meaning]))
    stems: dict[str, str] = {}

    def final(found: re.Match[str], own: Mapping[str, Expr]) -> str:
        if found[1] not in stems:
            stems[found[1]] = next(stem for stem in _stems(found[1]) if stem not in taken)
            taken.add(stems[found[1]])
        family = meanings.get(found[1], [])
        if found[0] not in own:
            return stems[found[1]] + found[2]
        return stems[found[1]] + (str(family.index(own[found[0]]) + 1) if len(family) > 1 else "")

    def renamed(form: ClosedForm, own: Mapping[str, Expr]) -> ClosedForm:
        def rename(part: Expr) -> Expr:
            if part.op not in ("symbol", "convolution") or not isinstance(part.value, str):
                return part
            return node(part.op, *part.args, value=_PROVISIONAL.sub(lambda found: final(found, own), part.value))

        order = _in_use([form.main, *form.expressions()], dict(form.definitions))
        families = list(dict.fromkeys(name.value.partition("\0")[0] for name in order))

        def place(name: Expr) -> tuple[int, int]:
            found = _PROVISIONAL.match(name.value)
            number = meanings[found[1]].index(own[found[0]]) if found else 0
            return families.index(name.value.partition("\0")[0]), number

        ordered = tuple(sorted(form.definitions, key=lambda definition: place(definition[0])))
        return replace(form, definitions=ordered).changed(lambda expr: rebuilt(expr, rename))

    return list(map(renamed, forms, keys))
