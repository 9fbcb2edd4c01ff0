"""Formulas and equations for a terminal, with their lines broken to fit."""

import textwrap
from collections.abc import Callable, Sequence

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr
from markovrel.expressions.notation import PRODUCT, SUM
from markovrel.expressions.shapes import as_sum
from markovrel.model.questions.closed_form import ClosedForm, Step
from markovrel.output.formulas.sections import Section, Sentence, sections_of
from markovrel.output.formulas.typeset import Mathematics, Text
from markovrel.support.diagnostics import printable

TEXT_WIDTH = 80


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


def joined_rows(pieces: Sequence[str], widths: Sequence[float], room: float) -> list[str]:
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
    rows = joined_rows(pieces, widths, width - indent)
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
