"""Text in a diagram: one label in Graphviz's markup and in LaTeX, and the room that it takes."""

import html
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr
from markovrel.output.diagrams.fonts import text_width
from markovrel.output.formulas.typeset import InlineLatex, Markup, latex_text, latex_word
from markovrel.studies.figures.figure import StateName, StubMark
from markovrel.support.diagnostics import printable

FONT_SIZE, SMALL_SIZE = 11.0, 9.0  # points
_SCRIPT = 0.73
_LONGEST_NAME = 22  # letters on one line of a state's name


class TextRun(NamedTuple):
    text: str  # escaped
    points: float
    is_italic: bool
    shift: int  # −1 for a subscript, 1 for a superscript


@dataclass(frozen=True)
class Label:
    markup: str
    latex: str
    points: float = FONT_SIZE

    def __add__(self, other: "Label") -> "Label":
        return Label(self.markup + other.markup, self.latex + other.latex, self.points)

    @cached_property
    def spans(self) -> list[TextRun]:
        found, is_italic, shift = [], False, 0
        for tag, text in re.findall(r"<(/?\w+)>|([^<]+)", self.markup):
            is_italic = {"i": True, "/i": False}.get(tag, is_italic)
            shift = {"sub": -1, "sup": 1, "/sub": 0, "/sup": 0}.get(tag, shift)
            if text:
                found.append(TextRun(text, self.points * (_SCRIPT if shift else 1), is_italic, shift))
        return found

    @cached_property
    def width(self) -> float:
        return sum(text_width(html.unescape(s.text).replace("\\\\", "\\"), s.points, s.is_italic) for s in self.spans)

    @property
    def ascent(self) -> float:
        return self.points * (0.97 if "<sup>" in self.markup else 0.85)

    @property
    def descent(self) -> float:
        return self.points * (0.38 if "<sub>" in self.markup else 0.26)


def safe_text(text: str) -> str:
    # Graphviz expands \N and its like even in HTML labels, and after it has resolved entities.
    return html.escape(printable(text)).replace("\\", "\\\\")


def plain_label(text: str, points: float = FONT_SIZE) -> Label:
    return Label(safe_text(text), latex_text(text), points)


def wrapped_labels(text: str, letters: int, points: float, most_lines: int = 3) -> list[Label]:
    lines = textwrap.wrap(printable(text), letters, max_lines=most_lines, placeholder=" …")
    return [plain_label(line, points) for line in lines]


def name_labels(name: str, points: float = FONT_SIZE) -> list[Label]:
    """S3, S[1,2] and S[n-1] are set as a letter with a subscript."""
    parts = re.fullmatch(r"([^\W\d_])(?:_?(\d+)|\[([-+\w,]+)\])?", name)
    if parts is None or parts[1] > "я":
        return wrapped_labels(name, _LONGEST_NAME, points, 4)
    index = parts[2] or parts[3] or ""
    marked = re.sub(r"[^\W\d]+", r"<i>\g<0></i>", index.replace("-", "−"))
    below = (f"<sub>{marked}</sub>", f"_{{{latex_text(index)}}}") if index else ("", "")
    return [Label(f"<i>{parts[1]}</i>{below[0]}", f"${latex_word(parts[1])}{below[1]}$", points)]


class Typesetter:
    """Sets expressions with the same symbols as the formulas."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        names = list(names)
        self._markup, self._latex = Markup(names), InlineLatex(names)

    def label(self, parts: Iterable[Any], points: float = FONT_SIZE) -> Label:
        return sum((self._part(part, points) for part in parts), Label("", "", points))

    def _part(self, part: Any, points: float) -> Label:
        if isinstance(part, Expr):
            return Label(self._markup.write(part), f"${self._latex.write(part)}$", points)
        if isinstance(part, StubMark):
            return Label("●", r"$\bullet$", points)
        labels = name_labels(part, points) if isinstance(part, StateName) else []
        return labels[0] if len(labels) == 1 else plain_label(part, points)

    def paragraph(self, parts: Iterable[Any], width: float, points: float = SMALL_SIZE) -> list[Label]:
        """Broken at the spaces of its plain text, and between the terms of a sum."""
        words: list[Any] = []
        for part in parts:
            if isinstance(part, Expr) and part.op == "add" and self._part(part, points).width > width / 2:
                signed = [
                    (is_minus, apply("neg", t) if is_minus else t) for t in part.args for is_minus in [t.op == "neg"]
                ]
                words += [piece for is_minus, term in signed for piece in (" ", "− " if is_minus else "+ ", term)][
                    1 if signed[0][0] else 2 :
                ]
            else:
                words += re.findall(r" |[^ ]+", part) if type(part) is str else [part]
        lines, line, word = [], Label("", "", points), Label("", "", points)
        for part in [*words, " "]:
            if part != " ":
                word += self._part(part, points)
                continue
            if line.markup and line.width + word.width + points / 3 > width:
                lines.append(line)
                line = word
            else:
                line = line + plain_label(" ", points) + word if line.markup else word
            word = Label("", "", points)
        return [*lines, line]
