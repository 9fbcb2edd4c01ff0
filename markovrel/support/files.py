"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import Any

from markovrel.support.diagnostics import Diagnostic, InputError, LimitError, Source, suggest, warning
from markovrel.support.limits import MAX_FILE_BYTES
from markovrel.support.resources import data_folder

PathLike = str | os.PathLike[str]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "koi8_r", "cp866", "mac_roman", "cp932", "gb18030"]
_reach: ContextVar[tuple[Path | None, Mapping[str, str]]] = ContextVar("reach", default=(None, MappingProxyType({})))
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")


def shipped_files() -> dict[str, Path]:
    """The examples by name. Only models drop their suffix."""
    paths = sorted(path for path in data_folder("models").iterdir() if path.is_file())
    return {path.name.removesuffix(".mrel"): path for path in paths}


@cache
def standard_components() -> dict[str, Path]:
    return {path.stem: path for path in sorted((data_folder("models") / "components").glob("*.mrel"))}


def locate(path: PathLike) -> Path:
    """The file that a path or ``example:NAME`` stands for."""
    text = os.fspath(path)
    if not text.startswith("example:"):
        return Path(text)
    name, shipped = text.removeprefix("example:"), shipped_files() | standard_components()
    for known, file in shipped.items():
        if name in (known, file.name, file.stem):
            return file
    raise InputError(f"no example is named '{name}'", hint=suggest(name, shipped) or "`markovrel examples` lists them")


@contextmanager
def reading(folder: PathLike | None, texts: Mapping[Any, str]) -> Iterator[None]:
    """Within it, ``texts`` stand in for the files at their paths, and only examples are read outside ``folder``."""
    outer, unsaved = _reach.get()
    unsaved = {**unsaved, **{os.path.realpath(locate(path)): text for path, text in texts.items()}}
    token = _reach.set((outer if folder is None else Path(os.path.realpath(folder)), unsaved))
    try:
        yield
    finally:
        _reach.reset(token)


def read_bytes(path: PathLike) -> bytes:
    folder, unsaved = _reach.get()
    try:
        real = os.path.realpath(locate(path))
        if real in unsaved:
            return unsaved[real].encode("utf-8", "replace")
        if folder and not os.fspath(path).startswith("example:") and not Path(real).is_relative_to(folder):
            raise InputError(f"will not read {path}: it lies outside the folder {folder}", hint="copy it there")
        with locate(path).open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as problem:
        raise InputError(f"cannot read {path}: {getattr(problem, 'strerror', None) or problem}") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise LimitError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
    return data


def read_source(path: PathLike) -> tuple[Source, tuple[Diagnostic, ...]]:
    """A file's text, and a warning if its encoding had to be guessed."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 5:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    warnings: tuple[Diagnostic, ...] = ()
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        encoding = None if encoding else _code_page(data)
        text = data.decode(encoding, "replace") if encoding else "\0"
        warnings = (warning(f"{path} is not UTF-8, so it was read as {encoding}", hint="save it as UTF-8 to be sure"),)
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    if _CONTROL.search(text):
        hint = "save it as plain text, in UTF-8" if data.startswith((b"PK", b"\xd0\xcf", b"%PDF")) else None
        raise InputError(f"{path} is a binary file, not text", hint=hint)
    return Source(os.fspath(path), plain_lines(text)), warnings


def plain_lines(text: str) -> str:
    return re.sub("\r+\n|[\r\x0b\x0c\x85\u2028\u2029]", "\n", text.removeprefix("\ufeff"))


def _code_page(data: bytes) -> str | None:
    from charset_normalizer import from_bytes

    high = bytes(byte for byte in data[:200_000] if byte >= 128)
    if not re.search(rb"[\x80-\xff]{3}", data) and not set(high) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}:
        return "cp1252"  # lone signs and accents, such as µ and ×, are too few for statistics
    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][\x80-\xffA-Za-z]*", data[:200_000]))
    matches = list(from_bytes(words, cp_isolation=_CODE_PAGES))
    if not matches:
        return "cp1251"
    least = min(match.chaos for match in matches)
    fitting = [name for match in matches if match.chaos <= least + 0.02 for name in match.could_be_from_charset]
    mostly_lower_cyrillic = sum(byte >= 0xE0 for byte in high) > len(high) / 2
    return "cp1251" if "cp1251" in fitting and mostly_lower_cyrillic else matches[0].encoding


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and any(locate(other).exists() and target.samefile(locate(other)) for other in inputs):
            raise InputError(f"will not write over the input file {path}", hint="choose another name")
    except OSError as problem:
        raise InputError(f"cannot write {path}: {problem.strerror}") from None
    return target


def write_whole(path: PathLike, content: str | bytes, inputs: Iterable[PathLike] = ()) -> None:
    """Write a file, or leave things as they were. Never write over one of ``inputs``."""
    target = check_output(path, inputs)
    data = content.encode("utf-8", "replace") if isinstance(content, str) else content
    draft = target.resolve().with_name(f".markovrel-{os.urandom(6).hex()}.tmp")
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(data)  # a device or a pipe cannot be replaced
            return
        try:
            draft.write_bytes(data)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            os.replace(draft, target.resolve())
        finally:
            draft.unlink(missing_ok=True)
    except OSError as problem:
        raise InputError(f"cannot write {path}: {problem.strerror}") from None


def suffix_of(path: PathLike, known: Iterable[str], what: str) -> str:
    suffix, choices = Path(path).suffix.lower().removeprefix("."), list(known)
    if suffix not in choices:
        endings = ", ".join(f".{choice}" for choice in choices)
        raise InputError(
            f"cannot tell the format of {what} from the name '{path}'", hint=f"end it with one of {endings}"
        )
    return suffix


def format_for(path: PathLike | None, by_suffix: Mapping[str, str], plain: str) -> str:
    """The format that the suffix of an output's name stands for. A name without one gets the plain text."""
    if path is None or not Path(path).suffix:
        return plain
    return by_suffix[suffix_of(path, by_suffix, "the output")]
