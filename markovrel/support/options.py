"""Options in messages. The code spells them as the shell does, and a Python caller reads them as arguments."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_in_shell: ContextVar[bool] = ContextVar("in shell", default=False)
_ARGUMENTS = {"-t": "t", "-m": "measure", "-o": "path", "--in": "in_", "--column": "columns"}
_FLAGS = ("certify", "values", "laplace", "exact", "minimize", "maximize", "full", "expand", "steps", "plan")
_WITH_WORDS = ("method", "unit", "format", "law", "as", "keep", "part", "top-event", "histogram", "in_")
_WITH_TEXTS = ("state", "sheet", "initial", "target", "limit")
_PART = re.compile(
    r"(?<!\w)'[^']*'"  # the user's own text
    r"|`markovrel (?P<command>\w+)`|`(?P<method>solve|plot|draw)`"
    r"|--(?P<mapping>set|vary) (?P<name>[^\s=]+)=(?P<value>[^\s,]+(?:,[^\s,]+)*)"
    r"|--column '?(?P<role>\w+)=(?P<heading>[^']*(?=')|\w+)'?"
    rf"|--(?P<taker>{'|'.join(_WITH_TEXTS)}) '(?P<text>[^']*)'"
    r"|(?<![\w-])(?P<option>--[a-z][a-z-]+|-[tmo](?![\w.]))(?: (?P<word>\d[\w.,]*\w|\d|inf\b|[a-z][\w-]*))?"
)


@contextmanager
def shell_spelling() -> Iterator[None]:
    token = _in_shell.set(True)
    try:
        yield
    finally:
        _in_shell.reset(token)


def _literal(text: str) -> str:
    return text if re.fullmatch(r"[\d.]+(e-?\d+)?|VALUE", text) and ".." not in text else f'"{text}"'


def _for_python(found: re.Match[str]) -> str:
    if found["command"] or found["method"]:
        return f"`{found['command'] or found['method']}()`"
    if found["mapping"]:
        return f'{found["mapping"]}={{"{found["name"]}": {_literal(found["value"])}}}'
    if found["role"] or found["taker"]:
        return (
            f'columns={{"{found["role"]}": "{found["heading"]}"}}'
            if found["role"]
            else f'{found["taker"]}="{found["text"]}"'
        )
    if found["option"] is None:
        return found[0]
    name, word = _ARGUMENTS.get(found["option"], found["option"].lstrip("-")), found["word"] or ""
    is_value = word[:1].isdigit() or word == "inf" or (name in _WITH_WORDS and word not in ("or", "and", "to", "is"))
    if word and is_value:
        return f"{name.replace('-', '_')}={_literal(word)}"
    spelt = "reduce=False" if name == "no-reduce" else f"{name}=True" if name in _FLAGS else f"`{name}`"
    return f"{spelt.replace('-', '_')} {word}".rstrip()


def as_typed(text: str) -> str:
    """A message with its options as this caller would type them.

    >>> as_typed("--max-states moves the limit; add one, as in -t 10yr or --set λ=VALUE")
    '`max_states` moves the limit; add one, as in t="10yr" or set={"λ": VALUE}'
    """
    return text if _in_shell.get() else _PART.sub(_for_python, text)
