"""Gives the provisional names of some formulas their final spelling, so that each means one thing in an output."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from markovrel.expressions.expr import Expr, node, postorder
from markovrel.expressions.shapes import divisors_among, rebuilt, symbol
from markovrel.model.questions.closed_form import ClosedForm
from markovrel.solvers.symbolic.writing.glossary import names_in_use
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.support.names import split_subscript

_PROVISIONAL = re.compile("(\\w+)\0(\\d*)")
_OTHER_STEMS = {"Λ": "ΓΘΦ", "C": "KBG", "D": "ΔE", "T": "τθ", "r": "zxu", "p": "qv", "N": "MQ", "g": "hf", "ω": "Ωφ"}
_SHORTEST_SHARED = 8  # the effort of a denominator that is worth a name


def with_shared_denominators(forms: Sequence[ClosedForm]) -> list[ClosedForm]:
    """A long denominator that several results have gets a name."""

    def denominators(form: ClosedForm) -> list[Expr]:
        below = divisors_among(postorder([form.main]))
        is_free = [all(part.op in ("param", "number") or part.args for part in postorder([own])) for own in below]
        return list(dict.fromkeys(own for own, free in zip(below, is_free) if free and own.op == "add"))

    counts = Counter(own for form in forms for own in denominators(form) if own not in form.divisors)
    shared = [own for own, count in counts.items() if count > 1 and effort(own) >= _SHORTEST_SHARED]
    names = {own: symbol(f"D\0{3 * 10**6 + i}") for i, own in enumerate(shared)}

    def named(form: ClosedForm) -> ClosedForm:
        main = rebuilt(form.main, lambda part: names.get(part, part))
        used = set(postorder([main]))
        return replace(
            form, main=main, definitions=(*form.definitions, *((n, m) for m, n in names.items() if n in used))
        )

    return list(map(named, forms)) if names else list(forms)


def _stems(wanted: str) -> Iterator[str]:
    yield wanted
    yield from _OTHER_STEMS.get(wanted, "") + "XZVH"
    yield from (wanted + "x" * k for k in itertools.count(1))


def with_final_names(forms: Sequence[ClosedForm], like: Sequence[ClosedForm] = ()) -> list[ClosedForm]:
    """Names are numbered in the order of use, and share no stem with the model's. Those of ``like`` come first."""
    naming = _Naming([own for form in (*like, *forms) for own in (form, form.case) if own is not None])
    for form in like:
        naming.renamed(form)
    return [replace(naming.renamed(form), case=form.case and naming.renamed(form.case)) for form in forms]


class _Naming:
    def __init__(self, forms: Sequence[ClosedForm]) -> None:
        self._taken = {split_subscript(name)[0] for form in forms for name in (*form.taken, form.request.query.symbol)}
        self._taken |= {"t", *(form.variable.value for form in forms if form.variable)}
        self._meanings: dict[
            str, list[Expr]
        ] = {}  # by the provisional stem, or by a whole name that is not provisional
        self._stems: dict[str, str] = {}
        for form in forms:
            for name, meaning in self._meanings_in(form).items():
                family = self._meanings.setdefault(name.partition("\0")[0] + "\0" * ("\0" in name), [])
                family += [meaning] * (meaning not in family)

    @staticmethod
    def _meanings_in(form: ClosedForm) -> dict[str, Expr]:
        """What each name of the formula's own stands for, in the order of use. A prime follows its name."""
        used = names_in_use([form.main, *form.expressions()], dict(form.definitions))
        for first, second, _ in form.pairs:
            used[(at := min(map(used.index, (first, second)))) : at] = [first, second]
        meanings = {}
        for name in used:
            found = _PROVISIONAL.match(name.value)
            key = found[0] if found else name.value.partition("′")[0]
            if name.op == "symbol" and key not in form.taken and ("′" not in name.value or key not in meanings):
                meanings[key] = form.written_out(name)
        for name, _ in form.loop.starts if form.loop else ():
            meanings.setdefault(
                name.value.partition("′")[0], node("tuple", name, *form.loop.expressions if form.loop else ())
            )
        return meanings

    def _final(self, found: re.Match[str], meanings: dict[str, Expr]) -> str:
        wanted = found[1]
        if wanted not in self._stems:
            self._stems[wanted] = next(stem for stem in _stems(wanted) if stem not in self._taken)
            self._taken.add(self._stems[wanted])
        family = self._meanings.get(wanted + "\0", [])
        if found[0] not in meanings:
            return self._stems[wanted] + found[2]
        return self._stems[wanted] + (str(family.index(meanings[found[0]]) + 1) if len(family) > 1 else "")

    def renamed(self, form: ClosedForm) -> ClosedForm:
        meanings = self._meanings_in(form)
        places = {name: self._meanings[name].index(meaning) for name, meaning in meanings.items() if "\0" not in name}
        # A name such as R_pump or S1, which an earlier formula defined otherwise, gets a letter.
        clashing = {name: f"{name}_{chr(ord('a') + place)}" for name, place in places.items() if place}

        def spelt(text: str) -> str:
            text = _PROVISIONAL.sub(lambda found: self._final(found, meanings), text)
            return re.sub(r"[\w.]*\w", lambda word: clashing.get(word[0], word[0]), text) if clashing else text

        def rename(part: Expr) -> Expr:
            if part.op not in ("symbol", "convolution") or not isinstance(part.value, str):
                return part
            return node(part.op, *part.args, value=spelt(part.value))

        order = names_in_use([form.main, *form.expressions()], dict(form.definitions))
        families = list(dict.fromkeys(name.value.partition("\0")[0] for name in order))

        def place(name: Expr) -> tuple[int, bool, int]:
            found = _PROVISIONAL.match(name.value)
            number = self._meanings[found[1] + "\0"].index(meanings[found[0]]) if found else 0
            return families.index(name.value.partition("\0")[0]), "′" in name.value, number

        ordered = tuple(sorted(form.definitions, key=lambda definition: place(definition[0])))
        renamed = replace(form, definitions=ordered).changed(lambda expr: rebuilt(expr, rename))
        return replace(renamed, notes=tuple(replace(note, text=spelt(note.text)) for note in form.notes))
