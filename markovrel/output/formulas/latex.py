"""Formulas and equations in LaTeX, with every line fitted to a width.

A line breaks between terms, or between factors. What cannot be broken, such as a long numerator, gets a name W1, W2, …
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from markovrel.expressions.expr import ZERO, Expr, node, postorder
from markovrel.expressions.notation import SCALED
from markovrel.expressions.shapes import as_sum, symbol
from markovrel.model.questions.closed_form import ClosedForm, NoteKind, Step
from markovrel.output.formulas.latex_letters import for_pdflatex, latex_text
from markovrel.output.formulas.latex_widths import latex_width
from markovrel.output.formulas.reading import joined_rows, signed_terms
from markovrel.output.formulas.sections import Equation, Section, Sentence, sections_of
from markovrel.output.formulas.typeset import Latex

ARTICLE_WIDTH = 343.0  # points: the line of LaTeX's article class
_RELATIONS = {"=": "=", "≈": r"\approx", "←": r"\gets"}
_SENTENCE = r"&\text{"  # it opens a row of words; a row of mathematics has a space after its ampersand
_WHERE = r"\text{where}\quad "
_INDENT = 14.0  # points, of a relation or of the space that opens a continued line
_SIGN = 13.0  # points, of the sign before a term
_WIDEST_LEFT = 0.35  # the share of a line, beyond which left sides are not aligned
_NAME_WIDTH = 22.0  # points, of a name such as W12
_ROWS_KEPT_TOGETHER = 8
_SHORT_PARAGRAPH = 45  # letters that fit the narrowest line


class _Fitter:
    """Names the widest parts of expressions, where LaTeX cannot break a line."""

    def __init__(self, taken: Iterable[str]) -> None:
        taken = set(taken)
        stem = next(s for s in ("W", "V", "Z", "Wx") if not any(name.rstrip("_0123456789") == s for name in taken))
        self._unused = (symbol(f"{stem}{k}") for k in itertools.count(1))
        self._names: dict[Expr, Expr] = {}
        self._new: list[Equation] = []

    def _named(self, expr: Expr) -> Expr:
        if expr not in self._names:
            self._names[expr] = next(self._unused)
            self._new.append(Equation([self._names[expr]], expr))
        return self._names[expr]

    def new_definitions(self) -> list[Equation]:
        """Return the definitions of the names that were made since the last call, each after those that it uses."""
        definitions, self._new = self._new, []
        return definitions

    def fit(self, root: Expr, latex: Latex, room: float) -> Expr:
        """Return the expression with names for its widest parts, until each piece of it fits the room."""

        def width(expr: Expr) -> float:
            return latex_width(latex.write(expr))

        def fits(expr: Expr) -> bool:
            return max(map(latex_width, _pieces(expr, latex, room))) <= room

        root = as_sum(root) if root.op == "polynomial" else root
        if root.op == "matrix" or fits(root):
            return root
        done: dict[Expr, Expr] = {}
        for part in postorder([root], lambda inner: inner.op != "let"):
            if part.op == "let" or not part.args:
                done[part] = part
                continue
            args = [done[arg] for arg in part.args]
            current = node(part.op, *args, value=part.value)
            while part.op not in ("inv", "neg", "list") and width(current) > room - _SIGN:
                if part.op == "add" or (_is_plain_product(current) and part is root and fits(current)):
                    current = current if part is root else self._named(current)
                    break
                inner = [arg.args[0] if arg.op == "inv" else arg for arg in args]
                widths = [width(arg) if arg.args and arg.op not in ("let", "list") else 0 for arg in inner]
                widest = widths.index(max(widths))
                if widths[widest] > 2 * _NAME_WIDTH:
                    name = self._named(inner[widest])
                    args[widest] = node("inv", name) if args[widest].op == "inv" else name
                    current = node(part.op, *args, value=part.value)
                    continue
                if part.op == "mul":
                    current = self._with_named_numerator(args)
                break
            done[part] = current
        return done[root]

    def _with_named_numerator(self, factors: Sequence[Expr]) -> Expr:
        """Return a product of many short factors with one name for all that are no divisors."""
        above = [factor for factor in factors if factor.op != "inv"]
        below = [factor for factor in factors if factor.op == "inv"]
        if len(above) < 2:
            return node("mul", *factors)
        name = self._named(node("mul", *above))
        return node("mul", name, *below) if below else name


def _is_plain_product(expr: Expr) -> bool:
    return expr.op == "mul" and not any(arg.op == "inv" for arg in expr.args)


def _pieces(expr: Expr, latex: Latex, room: float) -> list[str]:
    """Return the pieces between which a line may break: the terms of a sum, or the factors of a long product."""
    if _is_plain_product(expr) and latex_width(latex.write(expr)) > room:
        first, *others = (latex.within(latex.piece(factor), SCALED) for factor in expr.args)
        return [first, *(r"\cdot " + factor for factor in others)]
    return signed_terms(expr, latex)


def _continued(pieces: Sequence[str], room: float) -> str:
    return " \\\\\n  &\\quad ".join(joined_rows(pieces, list(map(latex_width, pieces)), room))


class _Page:
    """Sets sentences and equations as rows. With ``defines_first``, the names that it makes precede their use."""

    def __init__(self, names: Iterable[str], width: float | None, defines_first: bool) -> None:
        self._fitter = _Fitter(names)
        self._width = width or ARTICLE_WIDTH
        self._defines_first = defines_first

    def rows(self, items: Iterable[Sentence | Equation], latex: Latex) -> Iterator[str]:
        block: list[Equation] = []
        for item in items:
            if isinstance(item, Equation):
                block.append(item)
                continue
            yield from self._block(block, latex)
            block = []
            yield from self._sentence(item.words, latex)
        yield from self._block(block, latex)

    def _sentence(self, words: Sequence[str | Expr], latex: Latex) -> Iterator[str]:
        room = self._width - _NAME_WIDTH - 3 * _INDENT
        texts = [
            latex_text(word) if isinstance(word, str) else f"${latex.write(self._fitter.fit(word, latex, room))}$"
            for word in words
        ]
        if definitions := self._fitter.new_definitions():
            yield _SENTENCE + "Write:}"
            yield from self._block(definitions, latex)
        sentence = "".join(texts).replace("$ = $", " = ")
        if not sentence.endswith((".", ":")):  # a terminal shows it as a bare heading, such as "at the start"
            sentence = f"{sentence[0].upper()}{sentence[1:]}:"
        yield _SENTENCE + sentence + "}"

    def _block(self, equations: Sequence[Equation], latex: Latex) -> Iterator[str]:
        """Yield the rows of equations that are aligned with each other."""
        if not equations:
            return
        where_width = latex_width(_WHERE)
        may_say_where = not self._defines_first
        left_widths = [
            latex_width(", ".join(map(latex.write, equation.names))) + where_width * equation.opens_definitions
            for equation in equations
        ]
        column = max(*left_widths, _NAME_WIDTH + where_width * may_say_where)
        is_aligned = column <= _WIDEST_LEFT * self._width
        room = self._width - _INDENT - (column if is_aligned else _INDENT)
        fitted = []
        wide_matrices = []
        for equation in equations:
            if equation.expr.op == "matrix" and latex_width(latex.write(equation.expr)) > room:
                wide_matrices.append(equation)
                continue
            names = [self._fitter.fit(name, latex, room) for name in equation.names]
            equation = equation._replace(names=names, expr=self._fitter.fit(equation.expr, latex, room))
            if self._defines_first:
                fitted += self._fitter.new_definitions()
            fitted.append(equation)
        has_where = any(equation.opens_definitions for equation in fitted)
        for i, definition in enumerate(self._fitter.new_definitions()):
            fitted.append(definition._replace(opens_definitions=i == 0 and not has_where))
        for equation in fitted:
            opening = _WHERE if equation.opens_definitions else ""
            relation = _RELATIONS[equation.relation]
            left = ", ".join(map(latex.write, equation.names))
            first, *others = _pieces(equation.expr, latex, room)
            if is_aligned:
                yield f"{opening}{left} &{relation} " + _continued([first, *others], room)
            else:
                lefts = _pieces(equation.names[0], latex, room) if len(equation.names) == 1 else [left]
                yield "& " + _continued(
                    [opening + lefts[0], *lefts[1:], f"{relation} {first}", *others], room + _INDENT
                )
        for equation in wide_matrices:
            yield from self._entries(equation.names[0], equation.expr, latex)

    def _entries(self, name: Expr, matrix: Expr, latex: Latex) -> Iterator[str]:
        """Yield the entries of a matrix that is wider than the line, one by one."""
        height, length = len(matrix.args), len(matrix.args[0].args)
        yield from self._sentence([f"The entries of the {height} × {length} matrix ", name, " that are not 0:"], latex)
        stem = latex.write(name)
        room = self._width - latex_width(f"({stem})_{{00,00}}") - _INDENT
        for i, row in enumerate(matrix.args, 1):
            for j, entry in enumerate(row.args, 1):
                if entry is ZERO:
                    continue
                entry = self._fitter.fit(entry, latex, room)
                for part in self._fitter.new_definitions():
                    yield f"{latex.write(part.names[0])} &= " + _continued(_pieces(part.expr, latex, room), room)
                left = f"({stem})" if "_" in stem else stem
                yield f"{left}_{{{i},{j}}} &= " + _continued(_pieces(entry, latex, room), room)

    def section_rows(self, section: Section) -> list[str]:
        latex = Latex(section.names, decimals=section.has_decimals)
        items = list(section.items)
        if section.divisors:
            listed = [word for divisor in section.divisors for word in (", ", divisor)][1:]
            items.append(Sentence(["It divides by ", *listed, ", which must not be 0."]))
        return list(self.rows(items, latex))


def _display(rows: Sequence[str]) -> str:
    """Return rows as LaTeX, with sentences at the margin and the equations between them in ``align*``."""
    lines = []
    for is_sentence, group in itertools.groupby(rows, lambda row: row.startswith(_SENTENCE)):
        if is_sentence:
            lines.append(paragraph("\n".join(row.removeprefix(_SENTENCE)[:-1] for row in group)))
        else:
            lines += [r"\begin{align*}", " \\\\\n".join(group), r"\end{align*}"]
    text = "\n".join(lines)
    return "{\\allowdisplaybreaks\n" + text + "\n}" if text.count("\\\\\n") > _ROWS_KEPT_TOGETHER else text


def paragraph(latex: str) -> str:
    """Return a paragraph whose spaces may stretch, if it is long enough for a symbol to stick out of a line."""
    if len(latex) < _SHORT_PARAGRAPH:
        return rf"\noindent {latex}"
    return rf"\begin{{sloppypar}}\noindent {latex}\end{{sloppypar}}"


def equations_latex(
    steps: Sequence[Step], names: Iterable[str], width: float | None = None, *, defines_first: bool = False
) -> str:
    """Return the steps of ``equations_of`` as LaTeX. The width is in points."""
    names = list(names)
    items: list[Sentence | Equation] = []
    for step in steps:
        if step.words:
            items.append(Sentence(step.words))
        items += [Equation([left], right) for left, right in step.equations]
    return for_pdflatex(_display(list(_Page(names, width, defines_first).rows(items, Latex(names)))))


def _sections(
    forms: Sequence[ClosedForm], width: float | None, defines_first: bool
) -> Iterator[tuple[Section, list[str]]]:
    sections = sections_of(forms, defines_first=defines_first)
    defines_first = defines_first or any(form.steps for form in forms)
    page = _Page([name for section in sections for name in section.names], width, defines_first)
    for section in sections:
        yield section, page.section_rows(section)


def latex_rows(forms: Sequence[ClosedForm]) -> list[str]:
    """Return the rows of an ``aligned`` environment, for a notebook or a web page."""
    return [row for _, rows in _sections(forms, None, False) for row in rows]


def as_latex(forms: Sequence[ClosedForm], width: float | None = None, *, defines_first: bool = False) -> str:
    """Return the formulas as LaTeX. A note that is a condition is printed, and any other is a comment."""
    blocks = []
    for section, rows in _sections(forms, width, defines_first):
        notes = [
            paragraph(latex_text(note.text)) if note.kind is NoteKind.CONDITION else "% " + latex_text(note.text)
            for note in section.notes
        ]
        blocks.append("\n".join([_display(rows), *notes]))
    return for_pdflatex("\n\n".join(blocks))
