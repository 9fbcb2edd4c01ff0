"""For programs that present markovrel to people: a command line, or an editor."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from markovrel.api.loading import PRISM_ENDINGS, is_imported, read_spec
from markovrel.language.editing.outline import understand
from markovrel.language.expansion.components import with_files
from markovrel.support.diagnostics import Diagnostic, InputError, Source, Span
from markovrel.support.files import PathLike, locate, plain_lines, read_source, reading
from markovrel.support.options import FrontEnd, spelling_for, spelt
from markovrel.support.outputs import check_output, format_for, is_stream, write_whole
from markovrel.support.progress import Listener, current, listening


@contextmanager
def session(
    *,
    progress: Listener | None = None,
    shell: bool = False,
    folder: PathLike | None = None,
    texts: Mapping[Any, str] | None = None,
) -> Iterator[None]:
    """Within it, long work calls ``progress(task, done, total)``, which may raise an exception to cancel it.

    With ``shell``, messages name options as the command line does. With ``folder``, no file outside that is read,
    even through a link. ``texts`` maps paths to the unsaved text that is read in their place.
    No file that is read within it is written over within it.
    """
    with ExitStack() as stack:
        stack.enter_context(listening(progress or current()))
        stack.enter_context(reading(folder, texts or {}))
        if shell:
            stack.enter_context(spelling_for(FrontEnd.SHELL))
        yield


class OutputFile:
    """A file to be written whole or not at all, and never over one of ``inputs``. It is checked at once.

    With ``is_new``, no file of that name may exist.
    """

    def __init__(self, path: PathLike, inputs: Iterable[PathLike] = (), *, is_new: bool = False) -> None:
        self._path, self._inputs = path, tuple(inputs)
        if check_output(path, self._inputs).is_file() and is_new and not is_stream(Path(path)):
            raise InputError(f"will not write over {path}", hint="choose another name, or delete that file")

    def format(self, kind: str) -> str:
        """The format that its suffix stands for, for a ``table``, ``equations`` or a ``formula``."""
        return format_for(self._path, kind)

    def write(self, text: str) -> None:
        if Path(self._path).suffix.lower() == ".xlsx":
            message = f"this is text, so it cannot be written as the workbook {self._path}"
            raise InputError(message, hint="choose another ending")
        write_whole(self._path, text, self._inputs)


def outline(text: str, path: PathLike | None = None) -> dict[str, list[dict[str, Any]]]:
    """The ``names`` in a model's text and its ``messages``, each with its place, even if the text has mistakes.

    The text is read as if it stood at ``path``, which gives its format and the place of the files that it names.

    >>> found = outline("param λ = 1; ok -> failed : 2 lamda")
    >>> [name["name"] for name in found["names"]], found["messages"][0]["start"]
    (['λ', 'ok', 'failed'], 30)
    """
    source = Source("<text>" if path is None else os.fspath(path), plain_lines(text))
    with reading(None, {source.name: text}):
        found = understand(source, read_spec, is_imported=is_imported(source.name))

    def place(span: Span | None) -> dict[str, int | None]:
        is_here = span is not None and span.source.name == source.name and span.source.numbered
        return {key: getattr(span, key) if is_here else None for key in ("line", "column", "start", "end")}

    def told(item: Diagnostic) -> dict[str, Any]:
        where = place(item.span)
        elsewhere = f"{item.span.source.name}: " if item.span and where["line"] is None else ""
        message, hint = spelt(elsewhere + item.message), item.hint and spelt(item.hint)
        return {"severity": str(item.severity), "message": message, "hint": hint, **where}

    return {
        "names": [{"name": name, "kind": str(kind), **place(span)} for name, kind, span in found.names],
        "messages": list(map(told, found.diagnostics)),
    }


def amend(
    text: str,
    path: PathLike | None = None,
    *,
    values: Mapping[str, float] | None = None,
    pins: Mapping[str, tuple[float, float]] | None = None,
) -> str:
    """The text with these values of parameters, and these places of states. All else stays as it was typed.

    >>> amend("param λ = 500 FIT  # typical", values={"λ": 2e-7})
    'param λ = 200 FIT  # typical'
    """
    from markovrel.language.editing.amend import amended_text

    name, text = "<text>" if path is None else os.fspath(path), plain_lines(text)
    if is_imported(name) and (pins or locate(name).suffix.lower() not in PRISM_ENDINGS):
        raise InputError(f"this cannot be written into {name}", hint="convert the model to .mrel first")
    with reading(None, {name: text}):
        return amended_text(text, with_files(read_spec(name), read_spec), values or {}, pins or {})


def model_text(path: PathLike) -> str:
    """The text of a file or of ``example:NAME``, in whichever encoding it was saved."""
    return read_source(path)[0].text
