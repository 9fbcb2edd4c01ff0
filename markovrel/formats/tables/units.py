"""Units as tables write them: in headings, in a row or a column of their own, in titles and in number formats."""

import re
from decimal import Decimal

from markovrel.expressions.expr import Expr, postorder
from markovrel.language.expansion.check import power_of_time
from markovrel.language.syntax.parse import parse_expression
from markovrel.support.diagnostics import InputError, Span, whole
from markovrel.support.units import HOURS, unit_named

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
_WORD = re.compile(r"[^\W\d]+")
_NAME_AND_UNIT = re.compile(
    r"""
    (.*?)\s*
    (?:
        [(\[](.*)[)\]]       # rate (1/yr)
      | ,(.*)                # rate, 1/yr
      | \b(per\b.*|fits?)    # rate per year, or rate FIT
      | \bin[ ](.*)          # life in days
      | ((?:\b1)?/.*)        # rate 1/yr
    )?
    """,
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)
_WORD_WITHOUT_POWER = re.compile(r"[^\W\d¹²³]+")
_WORD_BEFORE_UNIT = re.compile(r"^(failures?|events?|transitions?|in\b|[x×*])\s*")
_BARE_INVERSE = re.compile(r"([a-z]+)-1")  # as in "h-1"


def split_heading(text: str) -> tuple[str, str]:
    """Return a heading's name and its unit: ``Rate (1/yr)`` gives ``rate`` and ``1/yr``."""
    match = _NAME_AND_UNIT.fullmatch(text[:200].translate(_WIDE_BRACKETS).replace("_", " ").rstrip(":*"))
    assert match is not None
    return " ".join(match[1].casefold().replace("-", " ").split()), next(filter(None, match.groups()[1:]), "").strip()


def split_time_unit(name: str) -> tuple[str, str]:
    """Return a heading's name without the word that is a unit of time, and that word: ``mttr days`` has ``days``."""
    words = name.split()
    unit = next((word for word in reversed(words) if unit_named(_AMOUNTS.get(word, word)) in HOURS), "")
    if unit == "a" or (unit == "min" and words[-1] != unit):
        unit = ""  # as in "mttr a" and "min mttr"
    return " ".join(word for word in words if word != unit), unit


def unit_of(text: str, span: Span, power: int | None) -> Expr | None:
    """Return the factor that a unit such as ``1/yr``, ``FIT`` or ``per 10^6 h`` stands for.

    ``power`` is the power of time that the unit must have, if it has any.
    """
    if text.casefold() in ("", "-", "λ", "lambda", "q"):
        return None
    words = _WORD_WITHOUT_POWER.sub(lambda word: _AMOUNTS.get(word[0].lower(), word[0].lower()), text)
    words = _WORD_BEFORE_UNIT.sub("", words).replace("per ", "/ ")
    if inverse := _BARE_INVERSE.fullmatch(words):
        words = f"{inverse[1]}^-1"
    if words == "%":
        words = "1%"
    elif not words[:1].isdigit():
        words = f"1 {words}"
    try:
        factor = parse_expression(whole(span.source.name, words).source)
        written_power = power_of_time(factor, {}) or 0
        is_known = all(part.op != "name" for part in postorder([factor]))
    except InputError:
        is_known = False
    if not is_known:
        raise InputError(f"unknown unit '{text}'", span, "write it as 1/h, 1/yr, FIT or per 10^6 h, or leave it out")
    if power is not None and written_power not in (power, 0):
        raise InputError(
            f"'{text}' is no unit of a {'rate' if power else 'plain number'}", span, "a rate is in 1/h, 1/yr or FIT"
        )
    return factor


# A word where a unit may stand: after "per", "in", a slash or an opening bracket.
_UNIT_IN_WORDS = re.compile(r"(?:\b(?:per|in)\s+|(?<![^\W\d])/\s*|\W[(\[])([a-z]+)\b", re.IGNORECASE)
_SCALE_IN_WORDS = re.compile(
    r"""
      \b(FITs?|(?i:fpmh|p\.a\b|pro[ ](jahr|tag|monat)|par[ ](an|jour)))\b    # a named unit of rates
    | (?i:(?<![\w.])(1e-\d|10\^[ ]?-\d)|10⁻)                                 # a negative power of ten
    | (?i:\b(annual\w*|(year|month|week|dai)ly)\b.*\brates?\b)               # annual failure rate
    | (?i:(\bper\s+|/\s*)(\d|million|thousand|billion)\S*\s*(h|hours?)\b)    # per million hours
    """,
    re.VERBOSE,
)
_PLURAL_UNIT = re.compile(r"\b(?:minute|hour|day|week|month|year)s\b", re.IGNORECASE)
_LONE_UNIT = re.compile(r"(1?/|per )?[a-z]{2,}", re.IGNORECASE)
_HIDDEN_SPACE = re.compile(r"(?<=[a-z])(?=[A-Z])|_")  # in "perYear" and "per_year"
_NO_MEASURE = re.compile(r"(?!FIT)[A-Z]{3}|(?i:pcs|pieces|units|items|x|руб|kr|zł|шт)\.?")  # money, or a count
_LENGTH = re.compile(r"\d[\d.,]*\s*-?[a-z]+(\s+(per|a)\s+[a-z]+)?", re.IGNORECASE)  # as in "24 hours per day"

# The pieces of an Excel number format.
_CURRENCY_UNIT = re.compile(r"\[\$(/[^]-]*)[^]]*]")  # a unit in the place of a currency, as in [$/yr-409]
_COLOUR_OR_PADDING = re.compile(r"\[[^]]*]|[_*].")
_QUOTED = re.compile(r'"[^"]*"')
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|(/)')
_LITERAL_AFTER_DIGITS = re.compile(r'[0#?][^0#?]*("[^"]*"|\\.|/)[^0#?]*$')
_NUMERATOR = re.compile(r"^(1(?=/)|failures?|events?)")
_EXPONENT = re.compile(r"[eE][-+]?\d")


def other_unit_in(text: str, unit: str) -> bool:
    """Whether a title, a note or a heading, such as "Lives in days", names another unit than this one."""
    text = _HIDDEN_SPACE.sub(" ", text)
    if _SCALE_IN_WORDS.search(text):
        return True
    # A length of time, such as "5 years", is no unit.
    text = _LENGTH.sub(lambda match: "" if unit_named(re.findall("[a-z]+", match[0].lower())[0]) else match[0], text)
    words = [*_UNIT_IN_WORDS.findall(text), *_PLURAL_UNIT.findall(text)]
    return any(unit_named(word.lower()) not in (None, unit) for word in words)


def is_other_unit(text: str, unit: str) -> bool:
    """Whether a cell holds nothing but another unit than this one."""
    return bool(_LONE_UNIT.fullmatch(text)) and other_unit_in(f"in {text}", unit)


def has_unit(expr: Expr | None, other_than: str = "") -> bool:
    units = (part.value for part in postorder(filter(None, [expr])) if part.op == "unit")
    return any(unit_named(name) != other_than for name in units)


def as_displayed(value: float, number_format: str) -> str:
    """Return a workbook's number as text, with the percent sign or the unit that its format shows."""
    section = _CURRENCY_UNIT.sub(r'"\1"', number_format.split(";")[0])
    section = _COLOUR_OR_PADDING.sub("", section)
    words = "".join(part for literal in _LITERAL.findall(section) for part in literal).strip()
    text = repr(value).removesuffix(".0")
    if "%" in _LITERAL.sub("", section):
        text = f"{Decimal(text).scaleb(2):f}%"
    elif words.startswith("%"):  # a quoted percent sign does not scale the number that is shown
        text += "%"
        words = words[1:].strip()
    follows_number = _LITERAL_AFTER_DIGITS.search(_QUOTED.sub('"x"', section))
    if not follows_number or not _WORD.search(words) or _NO_MEASURE.fullmatch(words):
        return text
    words = _NUMERATOR.sub("", words).strip()
    words = _WORD.sub(lambda word: _AMOUNTS.get(word[0].lower(), word[0]), words)
    return text + words if _EXPONENT.match(words) else f"{text} {words}"
