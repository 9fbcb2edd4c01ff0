"""Says why a statement of the model language does not parse."""

import unicodedata
from collections.abc import Sequence

from lark import Token

from markovrel.language.syntax.grammars import ParserStuck, expectation, span_of
from markovrel.language.syntax.tokens import FIRST_WORDS, RESERVED_WORDS
from markovrel.support.diagnostics import Diagnostic, Source, Span, suggest

_WORDS = {
    "_ARROW": "'->'",
    "_COLON": "':'",
    "_IN": "'in'",
    "_DOTS": "'..'",
    "_ELSE": "'else'",
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "a text in quotes",
    "_ASSIGN": "'='",
    "_LBRACE": "'{'",
    "_END": "the end of the statement",
}
_ADVICE = {
    "&": "write 'and'",
    "|": "write 'or'",
    "!": "write 'not'",
    "%": "'%' follows a number, as in 10%; for a remainder write mod(a, b)",
    "'": 'texts take double quotes, "like this"',
    "‘": 'texts take double quotes, "like this"',
    "√": "write sqrt(x)",
    "//": "a comment starts with #",
    "=>": "an edge is written 'a -> b : rate'",
    "<-": "write one edge for each direction, as 'a -> b : rate'",
}
_PAIRS = {"RPAR": "LPAR", "RSQB": "LSQB", "_RBRACE": "_LBRACE"}


def syntax_error(stuck: ParserStuck, tokens: Sequence[Token], source: Source) -> Diagnostic:
    index = stuck.index
    if index < len(tokens) and tokens[index].type == "_BESIDE":
        index += 1  # the marker has no text to point at
    at_end = index >= len(tokens) or tokens[index].type == "_END"
    token = tokens[min(index, len(tokens) - 1)]
    first = max((i + 1 for i in range(stuck.index) if tokens[i].type in ("_END", "_LBRACE")), default=0)
    before = [earlier for earlier in tokens[first:index] if earlier.type != "_BESIDE"]
    span = span_of(source, token)
    hint = expectation(stuck.expected, _WORDS)
    if "PLUS" in stuck.expected and "NUMBER" not in stuck.expected:
        hint = "expected an operator, or the rest of the statement"
    if at_end:
        opened = _unclosed(tokens[: index + 1] if index >= len(tokens) else before)
        if opened is not None:
            return Diagnostic(f"this '{opened}' is never closed", span_of(source, opened))
        return Diagnostic("this ends too early", Span(source, span.end, span.end), hint)
    comma = decimal_comma(source, span.start)
    if comma is not None and "_COMMA" in (token.type, *(earlier.type for earlier in before[-2:])):
        return comma
    if token.type == "STRAY" and token in '"“”„«':
        return Diagnostic("this text has no closing quote", span)
    text = source.text
    for sign in (text[span.start : span.start + 2], text[max(0, span.start - 1) : span.end], token.value):
        if sign in _ADVICE:
            return Diagnostic(f"unexpected '{sign}'", span, _ADVICE[sign])
    if token.type == "STRAY":
        name = unicodedata.name(token.value, "").lower() or f"U+{ord(token.value):04X}"
        return Diagnostic(f"unexpected character '{token}' ({name})", span, "a state with such a name needs quotes")
    if token.value in RESERVED_WORDS and "NAME" in stuck.expected:
        return Diagnostic(f"'{token}' is a reserved word", span, "choose another name; a state can take it in quotes")
    if len(before) == 1 and before[0].type == "NAME" and token.type in ("NAME", "STRING", "_COLON", "WHEN"):
        advice = suggest(before[0].value.lower(), FIRST_WORDS)
        advice = advice or 'an edge is written a -> b : rate, and a state with spaces "in quotes"'
        return Diagnostic(f"no statement starts with '{before[0]}'", span_of(source, before[0]), advice)
    is_state_list = "_COLON" in (earlier.type for earlier in before[1:3]) and before[0].lower() in ("down", "label")
    if is_state_list and token.lower() in ("==", "!=", "<", "<=", ">", ">=", "and", "or", "(", "."):
        hint = "':' is followed by names of states; for a condition, write 'when' in its place"
    elif token.type == "_ASSIGN" and "COMPARE" in stuck.expected:
        hint = "to compare, write '=='"
    elif token.type in ("NAME", "UNIT_NAME", "LPAR") and "TIMES" in stuck.expected:
        hint = "to multiply, write '*'; only a number may stand directly before a name"
    elif len(before) > 1 and before[-2].type == "_ARROW" and "_COLON" in stuck.expected:
        hint = _ADVICE["=>"]
    elif before and before[-1].end_pos == token.start_pos and "_ARROW" in stuck.expected:
        hint = "a state with such a name needs quotes"
    return Diagnostic(f"unexpected '{token.value[:40]}'", span, hint)


def decimal_comma(source: Source, position: int) -> Diagnostic | None:
    """The message for a number such as 0,1 at this position, if there is one."""
    text, start, end = source.text, position, position
    while start > 0 and text[start - 1] in "0123456789,":
        start -= 1
    while end < len(text) and text[end] in "0123456789,":
        end += 1
    whole, _, fraction = text[start:end].strip(",").partition(",")
    if not (whole and fraction):
        return None
    hint = f"write {whole}.{fraction} with a decimal point" if "," not in fraction else "write it without commas"
    if len(fraction) == 3 and whole != "0":
        hint += f", or {whole}{fraction} if the comma separates thousands"
    return Diagnostic(f"'{whole},{fraction}' has a decimal comma", Span(source, start, end), hint)


def _unclosed(tokens: Sequence[Token]) -> Token | None:
    opened: list[Token] = []
    for token in tokens:
        if token.type in _PAIRS.values():
            opened.append(token)
        elif opened and opened[-1].type == _PAIRS.get(token.type):
            opened.pop()
    return opened[-1] if opened else None
