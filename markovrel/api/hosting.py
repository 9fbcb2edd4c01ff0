"""For programs that present markovrel to people: a command line, or an editor."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from markovrel.api.loading import read_spec
from markovrel.api.table import is_workbook
from markovrel.language.outline import understand
from markovrel.support.diagnostics import InputError, Source, Span
from markovrel.support.files import PathLike, check_output, plain_lines, write_whole
from markovrel.support.options import shell_spelling
from markovrel.support.progress import Listener, listening


@contextmanager
def session(*, progress: Listener | None = None, shell: bool = False) -> Iterator[None]:
    """Within it, long work calls ``progress(task, done, total)``, which may raise an exception to cancel it.

    With ``shell``, messages name options as the command line does.
    """
    with ExitStack() as stack:
        stack.enter_context(listening(progress))
        if shell:
            stack.enter_context(shell_spelling())
        yield


class OutputFile:
    """A file to be written whole or not at all, and never over one of ``inputs``. It is checked at once."""

    def __init__(self, path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
        self._path, self._inputs = path, tuple(inputs)
        check_output(path, self._inputs)

    def write(self, text: str) -> None:
        if is_workbook(self._path):
            message = f"this is text, so it cannot be written as the workbook {self._path}"
            raise InputError(message, hint="choose another ending")
        write_whole(self._path, text, self._inputs)


def outline(text: str) -> dict[str, list[dict[str, Any]]]:
    """The ``names`` in a model's text and its ``messages``, each with its place, even if the text has mistakes.

    >>> found = outline("param λ = 1; ok -> failed : 2 lamda")
    >>> [name["name"] for name in found["names"]], found["messages"][0]["start"]
    (['λ', 'ok', 'failed'], 30)
    """
    source = Source("<text>", plain_lines(text))
    found = understand(source, read_spec)

    def place(span: Span | None) -> dict[str, int | None]:
        is_here = span is not None and span.source is source
        return {key: getattr(span, key) if is_here else None for key in ("line", "column", "start", "end")}

    return {
        "names": [{"name": name, "kind": str(kind), **place(span)} for name, kind, span in found.names],
        "messages": [
            {"severity": str(item.severity), "message": item.message, "hint": item.hint, **place(item.span)}
            for item in found.diagnostics
        ],
    }
