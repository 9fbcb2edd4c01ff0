"""What a printed output says, in order, before it is set as text or as LaTeX. Each name is defined once."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import AGE, ONE, Expr, leaves, node, postorder
from markovrel.expressions.notation import decimal_text
from markovrel.expressions.shapes import rebuilt, symbol, times
from markovrel.model.questions.closed_form import ClosedForm, Loop, Note, in_order_of_need
from markovrel.support.names import unused_name


class Sentence(NamedTuple):
    words: Sequence[str | Expr]
    opens_paragraph: bool = False


class Equation(NamedTuple):
    names: Sequence[Expr]  # two roots share one line
    expr: Expr
    relation: str = "="
    is_indented: bool = True
    opens_definitions: bool = False  # "where" goes before it


@dataclass
class Section:
    """One result, with its steps and its definitions."""

    names: list[str]  # all that it may hold, so that none is set like another
    has_decimals: bool
    divisors: Sequence[Expr]
    notes: Sequence[Note]
    reading_notes: list[str] = field(default_factory=list)  # they explain a notation that LaTeX does not need
    items: list[Sentence | Equation] = field(default_factory=list)


def sections_of(forms: Sequence[ClosedForm], *, defines_first: bool = False) -> list[Section]:
    """Return a section for each form, followed by one for its special case if it has one.

    With ``defines_first``, the definitions stand before the result, and not after it.
    """
    every = [variant for form in forms for variant in (form, form.case) if variant is not None]
    return list(map(_Output(every, defines_first).section, every))


def _has_decimals(form: ClosedForm) -> bool:
    """Whether a formula's numbers are all written as decimals, or else all as fractions.

    Hundredths and smaller parts are taken to come from measured values, which read best as decimals.
    """
    values = {abs(value) for value in leaves(form.expressions(), "number") if value % 1}
    is_measured = any(value.denominator % 25 == 0 and value.denominator > 50 for value in values)
    return all(map(decimal_text, values)) and (is_measured or form.request.digits is not None)


class _Output:
    def __init__(self, forms: Sequence[ClosedForm], defines_first: bool) -> None:
        self._defines_first = defines_first
        names = [argument.name for form in forms for argument in form.arguments]
        names += [name.value for form in forms for name, _ in form.definitions]
        self._names = list(dict.fromkeys([*names, *sorted(name for form in forms for name in form.taken)]))
        self._defined: set[Expr | str] = set()
        self._matrices: dict[Expr, Expr] = {}  # the name of each

    def section(self, form: ClosedForm) -> Section:
        section = Section(self._names, _has_decimals(form), form.divisors, form.notes)
        parts = postorder([form.main, *(meaning for _, meaning in form.definitions)])
        if any(part.op == "roots" for part in parts):
            section.reading_notes.append(f"Σ runs over the roots {form.root.value} of the polynomial.")
        section.items += self._opening(form)
        form = form.changed(lambda expr: rebuilt(expr, self._as_matrices))
        result = Equation([form.left_side], form.main, "≈" if form.request.is_approximate else "=", False)
        matrices = {name: matrix for matrix, name in self._matrices.items()}
        recurrence = list(_recurrence(form.loop)) if form.loop else []
        heading = [Sentence(["The result:"], opens_paragraph=True)] if form.steps else []
        if self._defines_first:
            names = in_order_of_need(dict(form.definitions) | matrices)
            definitions = [*self._convolutions(form), *self._definitions(form, names, matrices)]
            if definitions and (form.steps or not form.given):  # or else the case's condition introduces them
                section.items.append(Sentence(["Write:"], opens_paragraph=True))
            section.items += definitions
            if definitions or recurrence:
                heading = [Sentence(["The result:"], opens_paragraph=True)]
            section.items += [*recurrence, *heading, result]
            return section
        names = [*matrices, *(name for name, _ in form.definitions)]
        definitions = [*self._definitions(form, names, matrices), *self._convolutions(form)]
        definitions = [equation._replace(opens_definitions=i == 0) for i, equation in enumerate(definitions)]
        section.items += [*heading, result, *definitions, *recurrence]
        return section

    def _opening(self, form: ClosedForm) -> Iterator[Sentence | Equation]:
        """The condition of a case, or the steps of a derivation with each name defined before its first use."""
        if form.given:
            equalities = [word for name, meaning in form.given for word in (" and ", name, " = ", meaning)]
            yield Sentence(["When ", *equalities[1:], ":"])
        meanings = dict(form.definitions)
        order = in_order_of_need(meanings)
        for step in form.steps:
            used = set(
                postorder([*(word for word in step.words if isinstance(word, Expr)), *itertools.chain(*step.equations)])
            )
            for name in reversed(order):
                if name in used:
                    used.update(postorder([meanings[name]]))
            if new := list(self._definitions(form, [name for name in order if name in used], {})):
                yield Sentence(["Write:"], opens_paragraph=True)
                yield from new
            if step.words:
                yield Sentence(step.words, bool(new or step.equations) and not str(step.words[0])[0].islower())
            yield from (Equation([left], right) for left, right in step.equations)

    def _definitions(self, form: ClosedForm, names: Sequence[Expr], others: dict[Expr, Expr]) -> Iterator[Equation]:
        meanings = dict(form.definitions) | others
        pairs = {root: Equation(pair[:2], pair[2]) for pair in form.pairs for root in pair[:2]}
        for name in names:
            if name not in self._defined:
                yield (equation := pairs.get(name) or Equation([name], meanings[name]))
                self._defined.update(equation.names)

    def _convolutions(self, form: ClosedForm) -> Iterator[Equation]:
        """Yield the recursive definition of each convolution of exponentials that is not yet defined."""
        for name in leaves(form.expressions(), "convolution"):
            if name in self._defined:
                continue
            self._defined.add(name)
            a, b = (symbol(unused_name(letter, self._names)) for letter in "ab")
            rest = symbol("…")
            g = partial(node, "convolution", AGE, value=name)
            yield Equation([g(a)], apply("exp", apply("neg", times(a, AGE))))
            yield Equation([g(a, b, rest)], times(subtract(g(a, rest), g(b, rest)), apply("inv", subtract(b, a))))

    def _as_matrices(self, expr: Expr) -> Expr:
        """start·Mᵏ·end as a product of a named row, matrix and column."""
        if expr.op != "after_events":
            return expr
        count, _, start, end, *rows = expr.args
        column = (node("list", entry) for entry in end.args)
        matrix = apply("pow", self._matrix("M", *rows), count)
        return node("mul", self._matrix("π", start), matrix, self._matrix("v", *column))

    def _matrix(self, stem: str, *rows: Expr) -> Expr:
        matrix = node("matrix", *rows)
        if matrix not in self._matrices:
            name = next(candidate for k in itertools.count() if (candidate := f"{stem}{k or ''}") not in self._names)
            self._names.append(name)
            self._matrices[matrix] = symbol(name)
        return self._matrices[matrix]


def _recurrence(loop: Loop) -> Iterator[Sentence | Equation]:
    starts = [word for name, value in loop.starts for word in (", ", name, " = ", value)]
    yield Sentence(["Start with ", *starts[1:], "."])
    yield Sentence(["Then for ", loop.index, " = ", ONE, ", …, ", loop.last, ", in this order:"])
    yield from (Equation([name], value, "←") for name, value in loop.assignments)
