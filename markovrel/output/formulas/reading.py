"""Formulas and equations for a terminal or for LaTeX, with their lines broken to fit."""

import itertools
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, node, postorder
from markovrel.expressions.notation import PRODUCT, SCALED, SUM
from markovrel.expressions.shapes import as_sum, symbol
from markovrel.model.questions.closed_form import ClosedForm, Definition, NoteKind, Step
from markovrel.output.formulas.sections import Section, Sentence, sections_of
from markovrel.output.formulas.typeset import Latex, Mathematics, Text, latex_text
from markovrel.support.diagnostics import printable

TEXT_WIDTH = 80
_PAGE_WIDTH = 58  # in letters of a formula, on the narrow page of LaTeX's article class

_RELATIONS = {"=": "=", "≈": r"\approx", "←": r"\gets"}
_SENTENCE = r"&\text{"


def signed_terms(expr: Expr, notation: Mathematics) -> list[str]:
    """Return the terms of a sum with their signs, which are the pieces between which a line may break."""
    expr = as_sum(expr) if expr.op == "polynomial" else expr
    if expr.op != "add":
        return [notation.write(expr)]
    pieces = [notation.within(notation.piece(expr.args[0]), SUM)]
    for term in expr.args[1:]:
        is_negative = term.op == "neg" or (term.op == "number" and term.value < 0)
        body = notation.within(notation.piece(apply("neg", term) if is_negative else term), PRODUCT)
        pieces.append(f"{notation.minus if is_negative else '+'} {body}")
    return pieces


def _rows(pieces: Sequence[str], widths: Sequence[float], room: float) -> list[str]:
    """Join pieces of these widths into as few rows as fit the room."""
    rows = [pieces[0]]
    used = widths[0]
    for piece, width in zip(pieces[1:], widths[1:]):
        if used + 1 + width > room:
            rows.append(piece)
            used = width
        else:
            rows[-1] += " " + piece
            used += 1 + width
    return rows


def wrapped(head: str, pieces: Sequence[str], width: int = TEXT_WIDTH) -> list[str]:
    """Return the lines of an equation, broken between terms, then at its fraction bar, then between factors."""
    if "\n" in pieces[0]:  # a matrix
        return (head + pieces[0].replace("\n", "\n" + " " * len(head))).splitlines()
    indent = min(len(head), 24)
    widths = [len(piece) for piece in pieces]
    widths[0] += len(head) - indent
    rows = _rows(pieces, widths, width - indent)
    lines = [head + rows[0], *(" " * indent + row for row in rows[1:])]
    above, bar, below = lines[-1].rpartition(")/")
    head_width = len(head) if len(lines) == 1 else 0
    if len(lines[-1]) > width > len(above) > head_width and bar:
        lines[-1:] = [above + ")", " " * indent + "/" + below]
    return [part for line in lines for part in _broken_between_factors(line, width, indent + 2)]


def _broken_between_factors(line: str, width: int, indent: int) -> list[str]:
    """Wrap a line that is too long, at its spaces or between two brackets."""
    if len(line) <= width:
        return [line]
    # A space followed by NUL allows a break, and is taken out again.
    marked = line.replace(")(", ") \0(").replace(")·(", ") \0·(").replace(")/(", ") \0/(")
    parts = textwrap.wrap(marked, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False)
    return [part.replace(" \0", "").replace("\0", "") for part in parts]


def _sentence(parts: Sequence[str | Expr], words: Callable[[str], str], symbols: Callable[[Expr], str]) -> str:
    return "".join(words(part) if isinstance(part, str) else symbols(part) for part in parts)


def steps_text(steps: Sequence[Step], text: Text) -> str:
    lines: list[str] = []
    for step in steps:
        if step.words:
            if lines and step.equations:
                lines.append("")
            lines += textwrap.wrap(_sentence(step.words, printable, text.write), TEXT_WIDTH)
        for left, right in step.equations:
            lines += wrapped(f"{text.write(left)} = ", signed_terms(right, text))
    return "\n".join(lines)


def _sentence_row(words: Sequence[str | Expr], latex: Latex) -> str:
    return _SENTENCE + _sentence(words, latex_text, lambda expr: f"${latex.write(expr)}$") + "}"


def steps_latex(steps: Sequence[Step], latex: Latex) -> list[str]:
    rows = []
    plain = Text()
    for step in steps:
        if step.words:
            rows.append(_sentence_row(step.words, latex))
        for left, right in step.equations:
            widths = [len(piece) * 0.8 for piece in signed_terms(right, plain)]
            rows.append(aligned(latex.write(left), signed_terms(right, latex), widths))
    return rows


def equations_as(format: str, steps: Sequence[Step], names: Iterable[str]) -> str:
    return display(steps_latex(steps, Latex(names))) if format == "latex" else steps_text(steps, Text(names))


def as_text(forms: Sequence[ClosedForm]) -> str:
    return "\n\n".join(map(_text, sections_of(forms)))


def _text(section: Section) -> str:
    text = Text(section.names, decimals=section.has_decimals)
    lines: list[str] = []
    for item in section.items:
        if isinstance(item, Sentence):
            if lines and item.opens_paragraph:
                lines.append("")
            lines += textwrap.wrap(_sentence(item.words, printable, text.write), TEXT_WIDTH)
        else:
            if item.opens_definitions:
                lines.append("where")
            margin = "  " if item.is_indented else ""
            left = margin + ", ".join(map(text.write, item.names))
            lines += wrapped(f"{left} {item.relation} ", signed_terms(item.expr, text))
    remarks = [*section.reading_notes, *(note.text for note in section.notes)]
    if section.divisors:
        listed = ", ".join(text.write(divisor).replace(" ", "\xa0") for divisor in section.divisors)
        remarks.append(f"It divides by {listed}, which must not be 0.")
    lines += [line.replace("\xa0", " ") for remark in remarks for line in textwrap.wrap(remark, TEXT_WIDTH)]
    return "\n".join(lines)


class _Fitter:
    """Names the long sums and products inside fractions and brackets, where LaTeX cannot break a line."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)
        self.widths: dict[Expr, float] = {}
        self.extra: list[Definition] = []

    def _named(self, expr: Expr) -> Expr:
        known = next((name for name, meaning in self.extra if meaning is expr), None)
        if known is None:
            known = symbol(next(f"W{k}" for k in range(1, 10**6) if f"W{k}" not in self._taken))
            self._taken.add(known.value)
            self.extra.append((known, expr))
        return self._measured(known)

    def _measured(self, expr: Expr) -> Expr:
        """Record the width in letters of the expression and its parts, and return it. The allowances are empirical."""
        for part in postorder([expr], lambda inner: inner not in self.widths):
            if part in self.widths:
                continue
            inner = [self.widths[arg] + 2 * (arg.op == "add" and part.op not in ("add", "inv")) for arg in part.args]
            if part.op == "mul":
                below = sum(width for width, arg in zip(inner, part.args) if arg.op == "inv")
                beside = sum(width for width, arg in zip(inner, part.args) if arg.op == "exp")
                width = max(below, sum(inner) - below - beside) + beside
            elif part.args:
                scale = 0.8 if part.op in ("exp", "pow") else 1  # an exponent is set smaller
                signs = {"add": 2.4 * len(inner), "roots": 3}.get(part.op, 1)
                width = sum(inner) * scale + signs
            else:
                width = len(Text().write(part)) + 0.3
            self.widths[part] = width
        return expr

    def fit(self, root: Expr) -> Expr:
        """Return the expression with names for its widest parts, until each piece fits the page."""
        root = as_sum(root) if root.op == "polynomial" else root
        if root.op == "matrix":
            return self._measured(root)
        done: dict[Expr, Expr] = {}
        for part in postorder([root]):
            args = [done[arg] for arg in part.args]
            current = self._measured(node(part.op, *args, value=part.value))
            while self.widths[current] > _PAGE_WIDTH - 6 and not (part is root and part.op == "add"):
                if part.op == "add" or (
                    part.op == "mul" and part is not root and not any(arg.op == "inv" for arg in args)
                ):
                    current = self._named(current)
                    break
                inner = [arg.args[0] if arg.op == "inv" else arg for arg in args]
                widest = max(range(len(args)), key=lambda i: self.widths[inner[i]] * bool(inner[i].args), default=None)
                if widest is None or not inner[widest].args or self.widths[inner[widest]] < 8:
                    break
                name = self._named(inner[widest])
                args[widest] = node("inv", name) if args[widest].op == "inv" else name
                current = self._measured(node(part.op, *args, value=part.value))
            done[part] = current
        return done[root]


def aligned(left: str, pieces: Sequence[str], widths: Sequence[float], relation: str = "=") -> str:
    return f"{left} &{relation} " + " \\\\\n  &\\quad ".join(_rows(pieces, widths, _PAGE_WIDTH))


def display(rows: Sequence[str]) -> str:
    """Return rows as LaTeX, with sentences at the margin and the equations between them in ``align*``.

    Each step is aligned by itself, so that a long left side indents no other.
    """
    lines = []
    for is_sentence, group in itertools.groupby(rows, lambda row: row.startswith(_SENTENCE)):
        if is_sentence:
            lines += [row.removeprefix(_SENTENCE)[:-1] for row in group]
        else:
            lines += [r"\begin{align*}", " \\\\\n".join(group), r"\end{align*}"]
    text = "\n".join(lines)
    if any("\u0400" <= letter <= "\u04ff" for letter in text):
        text = "% Cyrillic names need \\usepackage[T2A]{fontenc}, or a Unicode engine.\n" + text
    return "\\allowdisplaybreaks\n" + text if text.count("\n") > 22 else text


def latex_rows(forms: Sequence[ClosedForm]) -> list[str]:
    return [row for _, rows in _latex_sections(forms) for row in rows]


def as_latex(forms: Sequence[ClosedForm]) -> str:
    """Return the formulas as LaTeX. A note that is a condition is printed, and any other is a comment."""
    blocks = []
    for section, rows in _latex_sections(forms):
        notes = [("" if note.kind is NoteKind.CONDITION else "% ") + latex_text(note.text) for note in section.notes]
        blocks.append("\n".join([display(rows), *notes]))
    return "\n\n".join(blocks)


def _latex_sections(forms: Sequence[ClosedForm]) -> Iterator[tuple[Section, list[str]]]:
    sections = sections_of(forms)
    fitter = _Fitter(name for section in sections for name in section.names)
    for section in sections:
        yield section, _latex_rows(section, fitter)


def _latex_rows(section: Section, fitter: _Fitter) -> list[str]:
    latex = Latex(section.names, decimals=section.has_decimals)

    def row(left: str, expr: Expr, relation: str = "=") -> str:
        if expr.op == "mul" and fitter.widths[expr] > _PAGE_WIDTH and not any(arg.op == "inv" for arg in expr.args):
            pieces = [
                (r"\cdot " if i else "") + latex.within(latex.piece(arg), SCALED) for i, arg in enumerate(expr.args)
            ]
            return aligned(left, pieces, [fitter.widths[arg] + 3 for arg in expr.args], relation)
        terms = expr.args if expr.op == "add" else [expr]
        return aligned(left, signed_terms(expr, latex), [fitter.widths[term] + 1.4 for term in terms], relation)

    rows = []
    known = len(fitter.extra)
    where = r"\text{where}\quad "  # it goes before the first definition only
    for item in section.items:
        if isinstance(item, Sentence):
            rows.append(_sentence_row(item.words, latex))
        elif item.is_step:
            rows += steps_latex([Step([], [(item.names[0], item.expr)])], latex)
        else:
            left = ", ".join(map(latex.write, item.names))
            if item.opens_definitions:
                left = where + left
                where = ""
            rows.append(row(left, fitter.fit(item.expr), _RELATIONS[item.relation]))
    for name, meaning in fitter.extra[known:]:
        rows.append(row(where + latex.write(name), meaning))
        where = ""
    if divisors := section.divisors:
        pieces = [
            latex.write(divisor) + r" \ne 0" + (",\\ " if divisor is not divisors[-1] else "") for divisor in divisors
        ]
        rows.append(aligned(r"\text{if}", pieces, [len(Text().write(divisor)) + 6 for divisor in divisors], r"\quad"))
    return rows
