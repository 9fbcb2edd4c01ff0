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
from markovrel.output.formulas.latex_letters import latex_text
from markovrel.output.formulas.typeset import InlineLatex, Markup, latex_word
from markovrel.studies.figures.figure import StateName, StubMark
from markovrel.support.diagnostics import printable

FONT_SIZE = 11.0  # points
SMALL_SIZE = 9.0  # for captions and notes
_SCRIPT = 0.73  # the relative size of subscripts and superscripts
_LONGEST_NAME = 22  # letters on one line of a state's name


class TextRun(NamedTuple):
    """A stretch of a label that is set in one font."""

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
        runs = []
        is_italic = False
        shift = 0
        for tag, text in re.findall(r"<(/?\w+)>|([^<]+)", self.markup):
            is_italic = {"i": True, "/i": False}.get(tag, is_italic)
            shift = {"sub": -1, "sup": 1, "/sub": 0, "/sup": 0}.get(tag, shift)
            if text:
                runs.append(TextRun(text, self.points * (_SCRIPT if shift else 1), is_italic, shift))
        return runs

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
    """Return the lines of a state's name. S3, S[1,2] and S[n-1] are set as a letter with a subscript."""
    parts = re.fullmatch(r"([^\W\d_])(?:_?(\d+)|\[([-+\w,]+)\])?", name)
    if parts is None or parts[1] > "я":  # scripts that come after Latin, Greek and Cyrillic stay plain text
        return wrapped_labels(name, _LONGEST_NAME, points, 4)
    index = parts[2] or parts[3] or ""
    marked = re.sub(r"[^\W\d]+", r"<i>\g<0></i>", index.replace("-", "−"))
    markup = f"<i>{parts[1]}</i>"
    latex = latex_word(parts[1])
    if index:
        markup += f"<sub>{marked}</sub>"
        latex += f"_{{{latex_text(index) if index.isascii() else latex_word(index)}}}"
    return [Label(markup, f"${latex}$", points)]


def _terms_as_words(total: Expr) -> list[Any]:
    """Spell a sum out as its signs and terms, with a space before each sign at which a line may break."""
    words: list[Any] = []
    for term in total.args:
        words += [" ", "− ", apply("neg", term)] if term.op == "neg" else [" ", "+ ", term]
    return words[1:] if total.args[0].op == "neg" else words[2:]


class Typesetter:
    """Sets expressions with the same symbols as the formulas."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        names = list(names)
        self._markup = Markup(names)
        self._latex = InlineLatex(names)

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
        """Break a text into lines, at the spaces of its plain text and between the terms of a long sum."""
        words: list[Any] = []
        for part in parts:
            if isinstance(part, Expr) and part.op == "add" and self._part(part, points).width > width / 2:
                words += _terms_as_words(part)
            elif type(part) is str:  # a StateName is not broken
                words += re.findall(r" |[^ ]+", part)
            else:
                words.append(part)
        lines = []
        line = word = Label("", "", points)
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
