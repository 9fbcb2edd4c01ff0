"""Units as tables write them: in headings, in a row or a column of their own, in titles and in number formats."""

import re
from decimal import Decimal

from markovrel.expressions.expr import Expr, postorder
from markovrel.language.expansion.check import power_of_time
from markovrel.language.syntax.parse import parse_expression
from markovrel.support.diagnostics import InputError, Span, whole
from markovrel.support.units import unit_named

_AMOUNTS = {
    "million": "1e6",
    "billion": "1e9",
    "thousand": "1e3",
    "fpmh": "per 1e6 h",
    **{"d": "day", "y": "yr", "a": "yr", "mo": "month"},
    "ч": "h",
    "час": "h",
    "год": "yr",
}
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_NAME_AND_UNIT = re.compile(
    r"(.*?)\s*(?:[(\[](.*)[)\]]|,(.*)|\b(per\b.*|fits?)|\bin (.*)|((?:\b1)?/.*))?", re.IGNORECASE | re.DOTALL
)


def split_heading(text: str) -> tuple[str, str]:
    """``Rate (1/yr)`` as ``rate`` and ``1/yr``."""
    match = _NAME_AND_UNIT.fullmatch(text[:200].translate(_WIDE_BRACKETS).replace("_", " ").rstrip(":*"))
    assert match is not None
    return " ".join(match[1].casefold().replace("-", " ").split()), next(filter(None, match.groups()[1:]), "").strip()


def unit_of(text: str, span: Span, power: int | None) -> Expr | None:
    """The factor that a unit such as ``1/yr``, ``FIT`` or ``per 10^6 h`` stands for."""
    if text.casefold() in ("", "-", "λ", "lambda", "q"):
        return None
    words = re.sub(r"[^\W\d¹²³]+", lambda word: _AMOUNTS.get(word[0].lower(), word[0].lower()), text)
    words = re.sub(r"^(failures?|events?|transitions?|in\b|[x×*])\s*", "", words).replace("per ", "/ ")
    words = re.sub(r"(\w+)-1$", r"\1^-1", words) if re.fullmatch(r"[a-z]+-1", words) else words
    try:
        factor = parse_expression(
            whole(
                span.source.name, words if words[:1].isdigit() else "1" + (" " if words != "%" else "") + words
            ).source
        )
        found = power_of_time(factor, {}) or 0
        is_known = all(part.op != "name" for part in postorder([factor]))
    except InputError:
        is_known = False
    if not is_known:
        raise InputError(f"unknown unit '{text}'", span, "write it as 1/h, 1/yr, FIT or per 10^6 h, or leave it out")
    if power is not None and found not in (power, 0):
        raise InputError(
            f"'{text}' is no unit of a {'rate' if power else 'plain number'}", span, "a rate is in 1/h, 1/yr or FIT"
        )
    return factor


_UNIT_IN_WORDS = re.compile(r"(?:\b(?:per|in)\s+|(?<![^\W\d])/\s*|\W[(\[])([a-z]+)\b", re.IGNORECASE)
_SCALE_IN_WORDS = re.compile(
    r"\b(FITs?|(?i:fpmh|p\.a\b|pro (jahr|tag|monat)|par (an|jour)))\b|(?i:(?<![\w.])(1e-\d|10\^ ?-\d)|10⁻)"
    r"|(?i:\b(annual\w*|(year|month|week|dai)ly)\b.*\brates?\b)"
)
_NO_MEASURE = re.compile(r"(?!FIT)[A-Z]{3}|(?i:pcs|pieces|units|items|x|руб|kr|zł|шт)\.?")  # money, or a count
_LENGTH = re.compile(r"\d[\d.,]*\s*-?[a-z]+(\s+(per|a)\s+[a-z]+)?", re.IGNORECASE)  # as in "24 hours per day"


def other_unit_in(text: str, unit: str) -> bool:
    """Whether a title, a note or a heading, such as "Lives in days", names another unit than this one."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text)
    if re.search(r"(?i)(\bper\s+|/\s*)(\d|million|thousand|billion)\S*\s*(h|hours?)\b", text) or _SCALE_IN_WORDS.search(
        text
    ):
        return True
    text = _LENGTH.sub(lambda found: "" if unit_named(re.findall("[a-z]+", found[0].lower())[0]) else found[0], text)
    words = [*_UNIT_IN_WORDS.findall(text), *re.findall(r"(?i)\b(?:minute|hour|day|week|month|year)s\b", text)]
    return any(unit_named(word.lower()) not in (None, unit) for word in words)


def is_other_unit(text: str, unit: str) -> bool:
    """Whether a cell holds nothing but another unit than this one."""
    return bool(re.fullmatch(r"(?i)(1?/|per )?[a-z]{2,}", text)) and other_unit_in(f"in {text}", unit)


def has_unit(expr: Expr | None, other_than: str = "") -> bool:
    units = (part.value for part in postorder(filter(None, [expr])) if part.op == "unit")
    return any(unit_named(name) != other_than for name in units)


def as_displayed(value: float, number_format: str) -> str:
    """A workbook's number, with the percent sign or the unit that its format shows."""
    section = re.sub(r"\[\$(/[^]-]*)[^]]*]", r'"\1"', number_format.split(";")[0])
    section = re.sub(r"\[[^]]*]|[_*].", "", section)
    literals = r'"([^"]*)"|\\(.)|(/)'
    words = "".join(part for found in re.findall(literals, section) for part in found).strip()
    text = repr(value).removesuffix(".0")
    if "%" in re.sub(literals, "", section):
        text = f"{Decimal(text).scaleb(2):f}%"
    elif words.startswith("%"):
        text, words = text + "%", words[1:].strip()
    is_after = bool(re.search(r'[0#?][^0#?]*("[^"]*"|\\.|/)[^0#?]*$', re.sub(r'"[^"]*"', '"x"', section)))
    if not is_after or not re.search(r"[^\W\d]", words) or _NO_MEASURE.fullmatch(words):
        return text
    words = re.sub(r"^(1(?=/)|failures?|events?)", "", words).strip()
    words = re.sub(r"[^\W\d]+", lambda word: _AMOUNTS.get(word[0].lower(), word[0]), words)
    return text + words if re.match(r"[eE][-+]?\d", words) else f"{text} {words}"
