"""Expressions as people read them: in plain text, in LaTeX, and in the markup of diagrams and pages."""

import html
import math
import re
from collections.abc import Iterable, Sequence
from fractions import Fraction

from markovrel.expressions.expr import Expr, Number
from markovrel.expressions.notation import ATOM, CHOICE, POWER, PRODUCT, SCALED, SUM, Notation, Piece, decimal_text
from markovrel.expressions.shapes import as_sum
from markovrel.support.diagnostics import printable
from markovrel.support.names import SPELT, SUPERSCRIPTS, in_greek, split_subscript

_RAISED = str.maketrans("0123456789+-−", SUPERSCRIPTS + "⁻")
_SIGNS = {"eq": " = ", "ne": " ≠ ", "le": " ≤ ", "ge": " ≥ "}


def superscript(number: int | str) -> str:
    return str(number).translate(_RAISED)


class Mathematics(Notation):
    """Adds the operations that only formulas have."""

    minus = "−"
    infinity = "∞"
    words = Notation.words | _SIGNS

    def __init__(self, names: Iterable[str] = ()) -> None:
        # With both "lambda" and "λ" declared, or "λ1" and "λ_1", each must keep its own spelling.
        looks = [(split_subscript(name), name) for name in names]
        seen: dict[tuple[str, str], int] = {}
        for look, _ in looks:
            seen[look] = seen.get(look, 0) + 1
        self._clashing = {name for look, name in looks if seen[look] > 1 and (in_greek(name) != name or "_" in name)}

    def parts_of(self, name: str) -> tuple[str, str, str]:
        """A name's stem, subscript, and what follows them, such as "′(r)"."""
        bare, *rest = re.split(r"(?=[′(\[])", name, maxsplit=1)
        return (*((bare, "") if name in self._clashing else split_subscript(bare)), "".join(rest))

    def splits(self, factor: Fraction) -> bool:
        return factor.denominator in (2, 4, 8) or super().splits(factor)

    def piece(self, expr: Expr) -> Piece:
        return super().piece(as_sum(expr) if expr.op == "polynomial" else expr)

    def leaf(self, expr: Expr) -> Piece:
        return (self.infinity, ATOM) if expr.op == "infinity" else super().leaf(expr)

    def call(self, function: str, args: Sequence[Piece]) -> Piece:
        if function == "roots":
            return f"Σ[{args[1][0]} = 0] {self.within(args[0], PRODUCT)}", PRODUCT
        if function == "sqrt":
            return "√" + self.within(args[0], ATOM), POWER
        return super().call(function, args)

    def product(self, factors: Sequence[Piece]) -> Piece:
        if len(factors) == 1:
            return factors[0]
        texts = [self.within(factor, SCALED) for factor in factors]
        return texts[0] + "".join(self.between(a, b) + b for a, b in zip(texts, texts[1:])), PRODUCT

    def between(self, left: str, right: str) -> str:
        return "" if left.isdigit() and right[0] in SPELT else "·"


class Text(Mathematics):
    def power(self, base: Piece, exponent: Piece) -> Piece:
        if exponent[0].isdigit():
            return self.within(base, ATOM) + superscript(exponent[0]), POWER
        return super().power(base, exponent)


class Markup(Mathematics):
    """The few tags that both HTML and Graphviz know. Long fractions are rounded."""

    words = {op: html.escape(text) for op, text in Mathematics.words.items()}

    def name(self, name: str) -> str:
        stem, index, rest = (html.escape(part) for part in self.parts_of(name))
        return f"<i>{stem}</i>" + (f"<sub>{index}</sub>" if index else "") + rest

    def number(self, value: Number) -> Piece:
        is_long = len(decimal_text(max(value, -value)) or f"{value.numerator}{value.denominator}") > 8
        return (
            self.decimal(f"{float(value):.4g}")
            if value > 0 and is_long and abs(math.log10(value)) < 300
            else super().number(value)
        )

    def decimal(self, text: str) -> Piece:
        mantissa, _, exponent = text.partition("e")
        if not exponent:
            return text, ATOM
        power = f"10<sup>{str(int(exponent)).replace('-', '−')}</sup>"
        return (power, POWER) if mantissa == "1" else (f"{mantissa}·{power}", SCALED)

    def power(self, base: Piece, exponent: Piece) -> Piece:
        if "<su" in exponent[0]:
            return super().power(base, exponent)  # Graphviz cannot nest scripts
        return f"{self.within(base, ATOM)}<sup>{exponent[0]}</sup>", POWER

    def between(self, left: str, right: str) -> str:
        words = re.findall(r"<i>(.*?)</i>", left)[-1:] + re.findall(r"<i>(.*?)</i>", right)[:1]
        is_tight = (
            right.startswith(("<i>", "(")) and all(len(word) == 1 for word in words) and "</sup>" not in left[-6:]
        )
        return "" if is_tight else "·"


_TEXT_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\textquotedbl{}", "…": r"\ldots{}"},
    **{letter: f"\\ensuremath{{\\{name}}}" for letter, name in SPELT.items() if name != "omicron"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo")),
    **{
        sign: f"\\ensuremath{{\\{name}}}"
        for sign, name in zip("≤≥≠→←×·∞ς", ["le", "ge", "ne", "to", "gets", "times", "cdot", "infty", "varsigma"])
    },
    "−": "--",
    "\xa0": "~",
}


def latex_text(text: str) -> str:
    return "".join(_TEXT_ESCAPES.get(letter, letter) for letter in "\xa0".join(map(printable, text.split("\xa0"))))


def latex_word(word: str, italic: bool = False) -> str:
    """A word or letter for math mode."""
    if all(letter in SPELT and letter != "ο" for letter in word):
        return " ".join("\\" + SPELT[letter] for letter in word)
    if word.isascii() and (word.isdigit() or (len(word) == 1 and word.isalpha())):
        return word
    if word.isascii() and word.isalnum():
        return f"\\{'mathit' if italic and not word.isupper() else 'mathrm'}{{{word}}}"
    return f"\\text{{{latex_text(word)}}}"


class Latex(Mathematics):
    minus = "-"
    infinity = r"\infty"
    words = {
        **{"and": r" \land ", "or": r" \lor ", "not": r"\lnot ", "lt": " < ", "gt": " > "},
        **{"eq": " = ", "ne": r" \ne ", "le": r" \le ", "ge": r" \ge "},
    }
    _FORMS = {
        "sqrt": r"\sqrt{{{0}}}",
        "abs": r"\left|{0}\right|",
        "floor": r"\left\lfloor {0}\right\rfloor",
        "ceil": r"\left\lceil {0}\right\rceil",
        "binomial": r"\binom{{{0}}}{{{1}}}",
    }

    def name(self, name: str) -> str:
        stem, index, rest = self.parts_of(name)
        return latex_word(stem, italic=True) + (f"_{{{latex_word(index)}}}" if index else "") + rest.replace("′", "'")

    def brackets(self, text: str) -> str:
        return rf"\left({text}\right)" if r"\frac" in text or r"\sum" in text else f"({text})"

    def decimal(self, text: str) -> Piece:
        mantissa, _, exponent = text.partition("e")
        if not exponent:
            return text, ATOM
        return (f"10^{{{exponent}}}", POWER) if mantissa == "1" else (rf"{mantissa} \cdot 10^{{{exponent}}}", SCALED)

    def between(self, left: str, right: str) -> str:
        if right[0].isdigit() or right.startswith(r"\frac"):
            return r" \cdot "
        return r"\," if right.startswith(("e^", r"\math", r"\text")) or left.startswith((r"\math", r"\text")) else " "

    def quotient(self, above: Sequence[Piece], below: Sequence[Piece]) -> Piece:
        kept = [factor for factor in above if not factor[0].startswith("e^")] or [("1", ATOM)]
        fraction = rf"\frac{{{self.product(kept)[0]}}}{{{self.product(below)[0]}}}", SCALED
        return self.product([fraction, *(factor for factor in above if factor not in kept)])

    def power(self, base: Piece, exponent: Piece) -> Piece:
        return f"{self.within(base, ATOM)}^{{{exponent[0]}}}", POWER

    def conditional(self, condition: Piece, yes: Piece, no: Piece) -> Piece:
        return rf"{yes[0]} \text{{ if }} {condition[0]} \text{{ else }} {no[0]}", CHOICE

    def call(self, function: str, args: Sequence[Piece]) -> Piece:
        texts = [text for text, _ in args]
        if function == "exp":
            return f"e^{{{texts[0]}}}", POWER
        if function == "roots":
            return rf"\sum_{{{texts[1]} = 0}} {self.within(args[0], PRODUCT)}", SUM + 1
        if function in self._FORMS:
            return self._FORMS[function].format(*texts), ATOM
        if function == "log" and len(args) == 2:
            return rf"\log_{{{texts[1]}}}{self.brackets(texts[0])}", ATOM
        name = {"log": r"\ln", "mod": r"\operatorname{mod}", "pick": r"\operatorname{pick}"}.get(
            function, "\\" + function
        )
        return name + self.brackets(", ".join(texts)), ATOM
