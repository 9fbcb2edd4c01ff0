"""What a user says about how files are to be read, and what the readers found."""

import codecs
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from markovrel.support.diagnostics import Diagnostic, InputError
from markovrel.support.options import flag

HISTOGRAM_READINGS = ("values", "weights")


@dataclass
class Choices:
    """The options for reading files that are in force, and the use that the readers have made of them."""

    encoding: str | None = None
    sheets: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)  # from a role to its heading
    histogram: str | None = None
    # The readers fill these in.
    used: set[str] = field(default_factory=set)  # options, as in "--sheet south"
    guesses: list[Diagnostic] = field(default_factory=list)  # the warnings about guessed encodings
    headings: dict[str, str] = field(default_factory=dict)  # the heading that was read for each role

    def options(self) -> dict[str, str]:
        """Map each option that some reader must use to the error message for the case that none does."""
        messages = {}
        for name in self.sheets:
            messages[flag("--sheet", name)] = f"no sheet named '{name}' holds a table that is needed here"
        for role in self.columns:
            messages[flag("--column", role)] = f"no table here has the role '{role}'"
        if self.histogram:
            messages[flag("--histogram")] = f"{flag('--histogram')} is for Open-PSA files"
        return messages


_current: ContextVar[Choices | None] = ContextVar("choices", default=None)


def choices() -> Choices:
    return _current.get() or Choices()


@contextmanager
def choosing(
    encoding: str | None = None,
    sheet: str | Iterable[str] | None = None,
    columns: Mapping[str, str] | None = None,
    histogram: str | None = None,
) -> Iterator[Choices]:
    """Make the readers follow these options inside a ``with`` block. An option that no reader needs is an error."""
    try:
        b"a".decode(codecs.lookup(encoding or "utf-8").name, "ignore")
    except (LookupError, ValueError):
        raise InputError(
            f"unknown encoding '{encoding}'", hint="use a name such as cp1250, koi8-r or mac-roman"
        ) from None
    if histogram not in (None, *HISTOGRAM_READINGS):
        raise InputError(f"{flag('--histogram', 'takes')} values or weights, not '{histogram}'")
    sheets = (sheet,) if isinstance(sheet, str) else tuple(sheet or ())
    made = Choices(encoding, sheets, {role.lower(): text for role, text in (columns or {}).items()}, histogram)
    token = _current.set(made)
    try:
        yield made
    except InputError as problem:
        raise type(problem)(dict.fromkeys([*problem.diagnostics, *made.guesses])) from None
    finally:
        _current.reset(token)
    for option, fault in made.options().items():
        if option not in made.used:
            raise InputError(fault)
