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
# The letters to try next, where the model already uses a stem.
_OTHER_STEMS = {"Λ": "ΓΘΦ", "C": "KBG", "D": "ΔE", "T": "τθ", "r": "zxu", "p": "qv", "N": "MQ", "g": "hf", "ω": "Ωφ"}
# The effort of a denominator that is worth a name. It is empirical.
_SHORTEST_SHARED = 8


def with_shared_denominators(forms: Sequence[ClosedForm]) -> list[ClosedForm]:
    """Return the forms with a name for each long denominator that several of them have."""

    def denominators(form: ClosedForm) -> list[Expr]:
        below = divisors_among(postorder([form.main]))
        is_free = [
            all(part.op in ("param", "number") or part.args for part in postorder([divisor])) for divisor in below
        ]
        return list(dict.fromkeys(divisor for divisor, free in zip(below, is_free) if free and divisor.op == "add"))

    counts = Counter(divisor for form in forms for divisor in denominators(form) if divisor not in form.divisors)
    shared = [divisor for divisor, count in counts.items() if count > 1 and effort(divisor) >= _SHORTEST_SHARED]
    names = {divisor: symbol(f"D\0{3 * 10**6 + i}") for i, divisor in enumerate(shared)}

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
    """Return the forms with their names numbered in the order of use, and sharing no stem with the model's.

    The names of the forms in ``like`` are numbered first.
    """
    naming = _Naming([variant for form in (*like, *forms) for variant in (form, form.case) if variant is not None])
    for form in like:
        naming.renamed(form)
    return [replace(naming.renamed(form), case=form.case and naming.renamed(form.case)) for form in forms]


class _Naming:
    def __init__(self, forms: Sequence[ClosedForm]) -> None:
        self._taken = {split_subscript(name)[0] for form in forms for name in (*form.taken, form.request.query.symbol)}
        self._taken |= {"t", *(form.variable.value for form in forms if form.variable)}
        # The distinct meanings of each provisional stem, and of each whole name that is not provisional.
        self._meanings: dict[str, list[Expr]] = {}
        self._stems: dict[str, str] = {}
        for form in forms:
            for name, meaning in self._meanings_in(form).items():
                stem, mark, _ = name.partition("\0")
                family = self._meanings.setdefault(stem + mark, [])
                if meaning not in family:
                    family.append(meaning)

    @staticmethod
    def _meanings_in(form: ClosedForm) -> dict[str, Expr]:
        """Return what each name that the formula defines stands for, in the order of use.

        A primed name is numbered as the name that it is the derivative of.
        """
        used = names_in_use([form.main, *form.expressions()], dict(form.definitions))
        for first, second, _ in form.pairs:
            at = min(used.index(first), used.index(second))
            used[at:at] = [first, second]
        meanings = {}
        for name in used:
            match = _PROVISIONAL.match(name.value)
            key = match[0] if match else name.value.partition("′")[0]
            if name.op == "symbol" and key not in form.taken and ("′" not in name.value or key not in meanings):
                meanings[key] = form.written_out(name)
        for name, _ in form.loop.starts if form.loop else ():
            meanings.setdefault(
                name.value.partition("′")[0], node("tuple", name, *form.loop.expressions if form.loop else ())
            )
        return meanings

    def _final(self, match: re.Match[str], meanings: dict[str, Expr]) -> str:
        wanted = match[1]
        if wanted not in self._stems:
            self._stems[wanted] = next(stem for stem in _stems(wanted) if stem not in self._taken)
            self._taken.add(self._stems[wanted])
        family = self._meanings.get(wanted + "\0", [])
        if match[0] not in meanings:
            return self._stems[wanted] + match[2]
        return self._stems[wanted] + (str(family.index(meanings[match[0]]) + 1) if len(family) > 1 else "")

    def renamed(self, form: ClosedForm) -> ClosedForm:
        meanings = self._meanings_in(form)
        places = {name: self._meanings[name].index(meaning) for name, meaning in meanings.items() if "\0" not in name}
        # A name such as R_pump or S1, which an earlier formula defined otherwise, gets a letter.
        clashing = {name: f"{name}_{chr(ord('a') + place)}" for name, place in places.items() if place}

        def spelt(text: str) -> str:
            text = _PROVISIONAL.sub(lambda match: self._final(match, meanings), text)
            return re.sub(r"[\w.]*\w", lambda word: clashing.get(word[0], word[0]), text) if clashing else text

        def rename(part: Expr) -> Expr:
            if part.op not in ("symbol", "convolution") or not isinstance(part.value, str):
                return part
            return node(part.op, *part.args, value=spelt(part.value))

        order = names_in_use([form.main, *form.expressions()], dict(form.definitions))
        families = list(dict.fromkeys(name.value.partition("\0")[0] for name in order))

        def place(name: Expr) -> tuple[int, bool, int]:
            match = _PROVISIONAL.match(name.value)
            number = self._meanings[match[1] + "\0"].index(meanings[match[0]]) if match else 0
            return families.index(name.value.partition("\0")[0]), "′" in name.value, number

        ordered = tuple(sorted(form.definitions, key=lambda definition: place(definition[0])))
        renamed = replace(form, definitions=ordered).changed(lambda expr: rebuilt(expr, rename))
        return replace(renamed, notes=tuple(replace(note, text=spelt(note.text)) for note in form.notes))
