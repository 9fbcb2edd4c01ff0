"""From the lexer's tokens to statements: where each ends, and which words are keywords."""

from collections.abc import Iterable, Iterator, Sequence

from lark import Token

from markovrel.language.syntax.grammars import TOO_DEEP, span_of
from markovrel.support.diagnostics import LimitError, Source
from markovrel.support.limits import MAX_NESTING
from markovrel.support.names import normalise
from markovrel.support.units import unit_named

STATEMENT_WORDS = {
    **dict.fromkeys(["param", "const", "let"], "DECLARE"),
    **{word: word.upper() for word in ["title", "unit", "state", "initial", "down", "label", "reward"]},
    **{word: word.upper() for word in ["var", "every", "phase", "for", "if", "when"]},
}
# These start a statement only before the given kinds of token, so states and parameters can have their names.
_NARROW_WORDS = {
    "component": ("COMPONENT", ("NAME",)),
    "part": ("PART", ("NAME", "STRING")),
    "input": ("DECLARE", ("NAME", "STRING")),
    "up": ("UP", ("NAME",)),
    "role": ("ROLE", ("NAME",)),
    "instantly": ("INSTANTLY", ("_LBRACE", "")),
}
FIRST_WORDS = [*STATEMENT_WORDS, *_NARROW_WORDS]
RESERVED_WORDS = {
    **{word: word.upper() for word in ["for", "if", "when", "not"]},
    **{word: "_" + word.upper() for word in ["in", "from", "else", "and", "or"]},
    **dict.fromkeys(["true", "false"], "TRUTH"),
}
_OPENERS, _CLOSERS = ("LPAR", "LSQB"), ("RPAR", "RSQB")
_AMOUNTS = {"NUMBER", "PERCENT", "SUPERSCRIPT", *_CLOSERS}
_OPERATORS = {"PLUS", "MINUS", "TIMES", "OVER", "_POWER", "COMPARE", "_AND", "_OR", "NOT", "IF", "_ELSE"}
_CONTINUES = {*_OPERATORS, "_COMMA", "_ARROW", "_COLON", "_ASSIGN", "STEP", "_DOTS"}
_TAKES_A_NAME = {"DECLARE", "STATE", "LABEL", "REWARD", "VAR", "PHASE", "FOR", "UNIT", "COMPONENT", "PART"}


def _marker(kind: str, after: Token) -> Token:
    return Token(kind, "", after.end_pos, end_pos=after.end_pos)


def _lines(tokens: Iterable[Token], source: Source) -> Iterator[list[Token]]:
    """Runs of tokens between line ends, where a bracket that closes later holds a run together."""
    line: list[Token] = []
    depth = 0
    for token in tokens:
        kind = token.type
        if depth and kind in ("_ARROW", "_COLON", "SEMICOLON"):
            # No bracket can hold these, so one was left open: go back to its line end.
            breaks = [i for i, earlier in enumerate(line) if earlier.type == "NEWLINE"]
            if breaks:
                yield line[: breaks[0]]
                line = line[breaks[-1] + 1 :]
            depth = 0
        if kind == "NEWLINE" and not depth:
            yield line
            line = []
            continue
        line.append(token)
        depth = max(0, depth + (kind in _OPENERS) - (kind in _CLOSERS))
        if depth > MAX_NESTING:
            raise LimitError(TOO_DEEP, span_of(source, token))
    yield line


def _statement_word(before: Sequence[Token]) -> str:
    """The type of the token that began the statement under way."""
    start = next((i for i in range(len(before), 0, -1) if before[i - 1].type in ("_END", "_LBRACE")), 0)
    return before[start].type if start < len(before) else ""


def _starts_a_delay(word: Token, before: Sequence[Token], rest: Sequence[Token]) -> bool:
    """In the place of a rate and before an operand, where a parameter named ``after`` could not stand."""
    return (
        word.value.lower() == "after"
        and bool(before and rest)
        and before[-1].type == "_COLON"
        and rest[0].type in ("NAME", "NUMBER", "STRING", "LPAR")
        and rest[0].value.lower() not in ("when", "if", "and", "or")
        and _statement_word(before) in ("NAME", "NUMBER", "STRING", "WHEN")
    )


def _classify(token: Token, before: list[Token], following: str, at_start: bool) -> None:
    """Decide what a word is, from its neighbours."""
    word, lower = token.value, token.value.lower()
    previous = before[-1].type if before else ""
    if previous == "_DOT":
        return
    if word in RESERVED_WORDS:
        token.type = RESERVED_WORDS[word]
    elif at_start and lower in STATEMENT_WORDS and following not in ("_ARROW", "LSQB", "_ASSIGN", "_DOT"):
        token.type = STATEMENT_WORDS[lower]
    elif at_start and lower in _NARROW_WORDS and following in _NARROW_WORDS[lower][1]:
        token.type = _NARROW_WORDS[lower][0]
    elif lower in RESERVED_WORDS and previous not in _TAKES_A_NAME and following in ("NAME", "NUMBER", "LPAR"):
        token.type = RESERVED_WORDS[lower]  # "AND x" can be nothing else
    elif lower == "at" and following == "LPAR" and previous != "STATE" and _statement_word(before) == "STATE":
        token.type = "_AT"
    elif lower == "alone" and len(before) > 1 and before[-2].type == "COMPONENT":
        token.type = "ALONE"
    elif lower == "else" and previous == "_RBRACE":
        token.type = "_ELSE"
    elif lower == "per" and previous in _AMOUNTS and following == "NAME":
        token.type = "OVER"
    else:
        joined = previous in ("TIMES", "OVER") and len(before) > 1 and before[-2].type in _AMOUNTS
        if (joined or previous in _AMOUNTS) and following not in (*_OPENERS, "_DOT") and unit_named(normalise(word)):
            token.type = "UNIT_NAME"
        if previous in _AMOUNTS:
            before.append(_marker("_BESIDE", before[-1]))


def statements(tokens: Iterable[Token], source: Source, *, lone: bool = False) -> Iterator[list[Token]]:
    """The tokens of each top-level statement. With ``lone``, those of an expression or a list of states."""
    out: list[Token] = []
    braces: list[bool] = []  # True for a block, False for a set of named values

    def at_start() -> bool:
        return not out or out[-1].type == "_END" or (out[-1].type == "_LBRACE" and braces[-1])

    def end_statement() -> None:
        if not lone and not at_start():
            out.append(_marker("_END", out[-1]))

    for line in _lines(tokens, source):
        line = [token for token in line if token.type != "NEWLINE"]
        if not line:
            continue
        goes_on = bool(out) and (out[-1].type in _CONTINUES or braces[-1:] == [False])
        starts_edge = len(line) > 1 and line[1].type == "_ARROW" and not any(t.type == "WHEN" for t in out[-50:])
        if starts_edge and goes_on and _statement_word(out) == "REWARD":
            starts_edge = not any(token.type == "_ASSIGN" for token in line)
        if (not goes_on or starts_edge) and line[0].type != "_LBRACE" and line[0].value != "else":
            end_statement()
        for i, token in enumerate(line):
            if out and out[-1].type == "_END" and not braces:
                yield out
                out = []
            if token.type == "SEMICOLON" and not lone:
                end_statement()
                continue
            if token.type == "NAME" and _starts_a_delay(token, out, line[i + 1 : i + 2]):
                token.type = "AFTER"
            elif token.type == "NAME":
                _classify(token, out, line[i + 1].type if i + 1 < len(line) else "", at_start() and not lone)
            elif token.type == "_LBRACE":
                braces.append(not out or out[-1].type != "_COLON")
                if len(braces) > MAX_NESTING:
                    raise LimitError(TOO_DEEP, span_of(source, token))
            elif token.type == "_RBRACE" and braces:
                if braces[-1]:
                    end_statement()
                braces.pop()
            out.append(token)
    end_statement()
    if out:
        yield out
