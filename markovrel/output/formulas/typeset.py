"""Expressions as people read them: in plain text, in LaTeX, and in the markup of diagrams and pages."""

import html
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction

from markovrel.expressions.expr import AGE, Expr, Number, postorder
from markovrel.expressions.notation import ATOM, CHOICE, POWER, PRODUCT, SCALED, SUM, Notation, Piece, decimal_text
from markovrel.expressions.shapes import Signature, as_sum
from markovrel.model.delays import FIXED
from markovrel.output.formulas.latex_letters import latex_text
from markovrel.support.diagnostics import printable
from markovrel.support.names import SPELT, SUPERSCRIPTS, in_greek, split_subscript

_RAISED = str.maketrans("0123456789+-−", SUPERSCRIPTS + "⁻")
_SIGNS = {"eq": " = ", "ne": " ≠ ", "le": " ≤ ", "ge": " ≥ "}


_LETTER = r"[^\W\d_⁰¹²³⁴⁵⁶⁷⁸⁹]"
_LAST_WORD = re.compile(r"[^\W⁰¹²³⁴⁵⁶⁷⁸⁹][\w.′]*?(?=[⁰¹²³⁴⁵⁶⁷⁸⁹]*$)")
_FIRST_WORD = re.compile(rf"{_LETTER}(?:{_LETTER}|[0-9_.′*\[])*")
_CURVES = ("exp", "sin", "cos", "convolution", "sum", "product", "function")


def superscript(number: int | str) -> str:
    return str(number).translate(_RAISED)


def _is_curve(expr: Expr) -> bool:
    return any(part.op in _CURVES for part in postorder([expr], lambda inner: inner.op != "let"))


def _variable_of(polynomial: str) -> str:
    """The r of p(r)."""
    return polynomial.rpartition("(")[2].removesuffix(")")


def _is_short_factor(expr: Expr) -> bool:
    return not _is_curve(expr) and not (expr.op == "pow" and expr.args[0].op == "mul")


class Mathematics(Notation):
    """Mathematical notation, with the operations that only formulas have, such as sums and matrices."""

    minus = "−"
    infinity = "∞"
    words = Notation.words | _SIGNS | {"±": " ± "}

    def __init__(self, names: Iterable[str] = (), *, decimals: bool | None = None) -> None:
        """``decimals`` says how all fractions are written; by default each takes its shorter form."""
        self._names = set(names)
        self._decimals = decimals
        # With both "lambda" and "λ" declared, or "λ1" and "λ_1", each must keep its own spelling.
        looks = Counter(map(split_subscript, self._names))
        self._clashing = {
            name for name in self._names if looks[split_subscript(name)] > 1 and (in_greek(name) != name or "_" in name)
        }

    def parts_of(self, name: str) -> tuple[str, str, str]:
        """A name's stem, subscript, and what follows them, such as "′(r)"."""
        bare, *rest = re.split(r"(?<=.)(?=[′(])", self.primed(name), maxsplit=1)
        part, _, local = bare.rpartition(".")
        stem, index = (local, "") if name in self._clashing or not local else split_subscript(local)
        return stem, ",".join(filter(None, [index, part])), "".join(rest)

    def primed(self, name: str) -> str:
        """Return a name with a prime for the trailing underscore that keeps it apart from one of the user's."""
        return name if name in self._names or not name.endswith("_") else name.rstrip("_") + "′"

    def number(self, value: Number) -> Piece:
        if self._decimals is False and value > 0 and value.denominator != 1:
            return self.quotient([self.number(value.numerator)], [self.number(value.denominator)])
        return super().number(value)

    def splits(self, factor: Fraction) -> bool:
        if self._decimals is None and factor.denominator in (2, 4, 8):
            return True
        return self._decimals is False or super().splits(factor)

    def piece(self, expr: Expr) -> Piece:
        return super().piece(as_sum(expr) if expr.op == "polynomial" else expr)

    def leaf(self, expr: Expr) -> Piece:
        if expr.op == "function":
            return self.function(expr.value)
        return (self.infinity, ATOM) if expr.op == "infinity" else super().leaf(expr)

    def function(self, signature: Signature) -> Piece:
        stem, subject, argument, mark, by = signature
        if not stem:
            return printable(subject), ATOM
        if by:
            sign = "d" if by == "t" else "∂"
            return f"{sign}{self.function(signature._replace(by=''))[0]}/{sign}{self.name(by)}", PRODUCT
        star = "*" if mark == "*" else ""  # it stands on the letter, as in print
        name = self.name(stem) + star + (f"[{printable(subject)}]" if subject else "")
        if mark == "d":
            return f"d{name}/dt", PRODUCT
        return name + ("⁺" if mark == "+" else "") + (f"({self.primed(argument)})" if argument else ""), ATOM

    def delay(self, law: str, args: Sequence[Piece]) -> Piece:
        return f"after {args[0][0] if law == FIXED else Notation.call(self, law, args)[0]}", CHOICE

    def series(self, sign: str, body: Piece, index: str, low: str, high: str) -> Piece:
        return f"{'Σ' if sign == 'sum' else 'Π'}[{index} = {low}..{high}] {self.within(body, PRODUCT)}", SUM + 1

    def matrix(self, rows: Sequence[Sequence[str]]) -> Piece:
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join(f"[ {'  '.join(map(str.center, row, widths))} ]" for row in rows), ATOM

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        args = [done[arg] for arg in expr.args] if expr.op != "let" else []
        if expr.op == "plus_minus":
            return f"{args[0][0]}{self.words['±']}{self.within(args[1], PRODUCT)}", SUM
        if expr.op == "factorial":
            return self.within(args[0], ATOM) + "!", POWER
        if expr.op in ("sum", "product"):
            return self.series(expr.op, args[0], *(text for text, _ in args[1:]))
        if expr.op == "convolution":
            rates = ", ".join(text for text, _ in args[1:])
            arguments = rates if expr.args[0] is AGE else f"{rates}; {args[0][0]}"
            return self.name(expr.value) + self.brackets(arguments), ATOM
        if expr.op == "matrix":
            return self.matrix([[done[cell][0] for cell in row.args] for row in expr.args])
        return super()._node(expr, done)

    def _fraction(self, factors: Sequence[Expr], done: dict[Expr, Piece]) -> Piece:
        """Write a product with its coefficient first, and then whatever varies with time."""
        curves = [factor for factor in factors if factor.op != "inv" and not _is_short_factor(factor)]
        rest = [factor for factor in factors if factor not in curves]
        below = [factor.args[0] for factor in rest if factor.op == "inv"]
        shares_a_bar = (
            below and len(rest) == len(below) and [curve.op for curve in curves] not in (["exp"], ["sum"], ["product"])
        )
        if not curves or not rest or any(map(_is_curve, below)) or (shares_a_bar and len(curves) == 1):
            return super()._fraction(factors, done)
        coefficient = super()._fraction(rest, done)
        if below or any(f.op == "number" and f.value % 1 and self.splits(f.value) for f in rest):
            coefficient = self.coefficient(coefficient)
        if coefficient[1] == PRODUCT:
            coefficient = coefficient[0], SCALED
        return self.product([coefficient, *(done[curve] for curve in curves)])

    def coefficient(self, fraction: Piece) -> Piece:
        """Bracket a fraction that stands before a factor, since 3/2·x could be misread."""
        return fraction if fraction[0].endswith(")") else (self.brackets(fraction[0]), ATOM)

    def call(self, function: str, args: Sequence[Piece]) -> Piece:
        if function == "roots":
            return f"Σ[{args[1][0]} = 0] {self.within(args[0], PRODUCT)}", PRODUCT
        if function == "least_root":
            return f"min{{{_variable_of(args[0][0])} : {args[0][0]} = 0}}", ATOM
        if function == "gamma":
            return super().call("Γ", args)
        if function == "binomial":
            return super().call("binom", args)
        if function == "sqrt":
            return "√" + self.within(args[0], ATOM), POWER
        return super().call(function, args)

    def product(self, factors: Sequence[Piece]) -> Piece:
        if len(factors) == 1:
            return factors[0]
        texts = [self.within(factor, SCALED) for factor in factors]
        if factors[-1][0].startswith(("Σ[", "Π[", r"\sum", r"\prod")) and factors[-1][1] == PRODUCT:
            texts[-1] = factors[-1][0]  # its reach ends with the product
        return texts[0] + "".join(self.between(a, b) + b for a, b in zip(texts, texts[1:])), PRODUCT

    def between(self, left: str, right: str) -> str:
        """Return the sign between two factors: none, unless they could be read as one name or as a call."""
        last = _LAST_WORD.search(left)
        first = _FIRST_WORD.match(right)
        word = first[0] if first else ""
        is_symbol = re.fullmatch(rf"{_LETTER}[0-9]*", word) and not right.startswith(word + "(") or word[:1] in SPELT
        is_symbol = is_symbol or bool(left.isdigit() and re.fullmatch(r"[A-DF-Z]_\w+", word))  # 3R_pump
        if not (right[0] in "(√" or is_symbol) or word in ("Σ[", "Π[") or right.startswith(("Σ[", "Π[")):
            return "·"
        if (
            "^" in left
            or re.search(r"√\w+$", left)
            or (right.endswith("!") and right[0] != "(")
            or re.search(r"\d[.e]-?\d+$", left)
        ):
            return "·"
        if last is None:
            return "" if left.endswith(")") and "/" not in left and not re.search(r"\w\w\(", left) else "·"
        if last[0].isdigit():
            return "·" if word[:1] in ("e", "E") else ""
        is_one_name = any(last[0] + word in name for name in self._names) and right[0] not in "(√"
        return "" if len(last[0]) == 1 and len(word) < 2 and not is_one_name else "·"


class Text(Mathematics):
    def name(self, name: str) -> str:
        return self.primed(name)

    def power(self, base: Piece, exponent: Piece) -> Piece:
        if exponent[0].isdigit():
            return self.within(base, ATOM) + superscript(exponent[0]), POWER
        return super().power(base, exponent)


class Markup(Mathematics):
    """Notation in the few tags that both HTML and Graphviz know. Long fractions are rounded."""

    words = {op: html.escape(text) for op, text in Mathematics.words.items()}

    def name(self, name: str) -> str:
        stem, index, rest = (html.escape(part) for part in self.parts_of(name))
        is_upright = len(stem) > 1 and stem.isupper()  # as in LaTeX
        return (stem if is_upright else f"<i>{stem}</i>") + (f"<sub>{index}</sub>" if index else "") + rest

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
        is_short = all(len(word) == 1 for word in words) and not left[-1].isalpha()
        return "" if right.startswith(("<i>", "(")) and is_short and "</sup>" not in left[-6:] else "·"


def latex_word(word: str, italic: bool = False) -> str:
    """A word or letter for math mode."""
    if all(letter in SPELT and letter != "ο" for letter in word):
        return " ".join("\\" + SPELT[letter] for letter in word)
    if word == "…":
        return r"\ldots"
    if word.isascii() and (word.isdigit() or (len(word) == 1 and word.isalpha())):
        return word
    if word.isascii() and word.isalnum():
        return f"\\{'mathit' if italic and not word.isupper() else 'mathrm'}{{{word}}}"
    return f"\\text{{{latex_text(word)}}}"


def latex_state(name: str) -> str:
    """Return a state's name in LaTeX. As in the diagram, S3 and S[n-1] are a letter with a subscript."""
    parts = re.fullmatch(r"([A-Za-z])(?:_?([0-9]+)|\[([-+A-Za-z0-9,]+)\])", name)
    if parts:
        return f"{parts[1]}_{{{parts[2] or parts[3]}}}"
    if re.fullmatch(r"\([0-9,]+\)", name):
        return name[1:-1]
    return name if re.fullmatch(r"[-+(),0-9]*[a-z]?[-+(),0-9]*", name) else latex_word(name).replace("mathit", "mathrm")


class Latex(Mathematics):
    minus = "-"
    infinity = r"\infty"
    words = {
        **{"and": r" \land ", "or": r" \lor ", "not": r"\lnot ", "lt": " < ", "gt": " > "},
        **{"eq": " = ", "ne": r" \ne ", "le": r" \le ", "ge": r" \ge ", "±": r" \pm "},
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
        return rf"\left({text}\right)" if re.search(r"\\(frac|sum|prod|binom|sqrt)|e\^", text) else f"({text})"

    def decimal(self, text: str) -> Piece:
        mantissa, _, exponent = text.partition("e")
        if not exponent:
            return text, ATOM
        return (f"10^{{{exponent}}}", POWER) if mantissa == "1" else (rf"{mantissa} \cdot 10^{{{exponent}}}", SCALED)

    def between(self, left: str, right: str) -> str:
        if right[0].isdigit() or right.startswith(r"\frac"):
            return r" \cdot "
        is_after_word = left.startswith((r"\math", r"\text")) or re.search(r"\\,\\mathrm\{\w+\}$", left)
        return r"\," if is_after_word or right.startswith(("e^", r"\math", r"\text")) else " "

    def quotient(self, above: Sequence[Piece], below: Sequence[Piece]) -> Piece:
        return rf"\frac{{{self.product(above)[0]}}}{{{self.product(below)[0]}}}", SCALED

    def coefficient(self, fraction: Piece) -> Piece:
        return fraction

    def function(self, signature: Signature) -> Piece:
        stem, subject, argument, mark, by = signature
        if not stem:
            return latex_state(subject), ATOM
        if by:
            sign = "d" if by == "t" else r"\partial "
            return rf"\frac{{{sign}{self.function(signature._replace(by=''))[0]}}}{{{sign}{self.name(by)}}}", SCALED
        letter, index, _ = self.parts_of(stem)
        indices = [latex_word(subscript) for subscript in index.split(",") if subscript] + (
            [latex_state(subject)] if subject else []
        )
        name = latex_word(letter) + (f"_{{{','.join(indices)}}}" if indices else "")
        if mark == "d":
            return rf"\frac{{d{name}}}{{dt}}", SCALED
        instant = self.primed(argument).replace("∞", r"\infty").replace("′", "'")
        return name + (f"^{{{mark}}}" if mark else "") + (f"({instant})" if argument else ""), ATOM

    def series(self, sign: str, body: Piece, index: str, low: str, high: str) -> Piece:
        command = r"\sum" if sign == "sum" else r"\prod"
        return f"{command}_{{{index}={low}}}^{{{high}}} {self.within(body, PRODUCT)}", SUM + 1

    def matrix(self, rows: Sequence[Sequence[str]]) -> Piece:
        body = r" \\ ".join(" & ".join(row) for row in rows)
        return rf"\left(\begin{{array}}{{{'c' * len(rows[0])}}} {body} \end{{array}}\right)", ATOM

    def power(self, base: Piece, exponent: Piece) -> Piece:
        return f"{self.within(base, ATOM)}^{{{exponent[0]}}}", POWER

    def _node(self, expr: Expr, done: dict[Expr, Piece]) -> Piece:
        if expr.op == "exp" and r"\frac" in done[expr.args[0]][0]:
            done = {expr.args[0]: InlineLatex(self._names, decimals=self._decimals).piece(expr.args[0])}
        return super()._node(expr, done)

    def conditional(self, condition: Piece, yes: Piece, no: Piece) -> Piece:
        return rf"{yes[0]} \text{{ if }} {condition[0]} \text{{ else }} {no[0]}", CHOICE

    def call(self, function: str, args: Sequence[Piece]) -> Piece:
        texts = [text for text, _ in args]
        if function == "exp" and "e" not in self._names:
            return f"e^{{{texts[0]}}}", POWER
        if function == "roots":
            return rf"\sum_{{{texts[1]} = 0}} {self.within(args[0], PRODUCT)}", SUM + 1
        if function == "least_root":
            return rf"\min\{{{_variable_of(texts[0])} : {texts[0]} = 0\}}", ATOM
        if function in self._FORMS:
            return self._FORMS[function].format(*texts), ATOM
        if function == "log" and len(args) == 2:
            return rf"\log_{{{texts[1]}}}{self.brackets(texts[0])}", ATOM
        commands = {"log": r"\ln", "gamma": r"\Gamma", "mod": r"\operatorname{mod}", "pick": r"\operatorname{pick}"}
        name = commands.get(function, "\\" + function)
        return name + self.brackets(", ".join(texts)), ATOM


class InlineLatex(Latex):
    """LaTeX with slashes for fractions, as in an exponent or on an edge."""

    quotient = Mathematics.quotient
    coefficient = Mathematics.coefficient
