"""The one guard on what is written: a file is written whole or not at all, and never over what must stay."""

import os
import re
import stat
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from markovrel.support.diagnostics import InputError
from markovrel.support.files import PathLike, files_read, locate

# A spreadsheet program drops the comment of the archive when it saves, so an edited workbook is no longer ours.
WORKBOOK_MARK = b"written by markovrel"
_STREAM = re.compile(r"/dev/(std(in|out|err)|fd/\d+)|/proc/\w+/fd/\d+")
# For each kind of output, the format that each suffix stands for. The first is the plain text.
_FORMATS = {
    "table": {"txt": "table", "csv": "csv", "json": "json", "xlsx": "xlsx", "tex": "latex"},
    "equations": {"txt": "text", "tex": "latex"},
    "formula": {"txt": "text", "tex": "latex", "py": "python", "c": "c", "h": "c", "m": "matlab"}
    | dict.fromkeys(["xlsx", "tsv"], "excel"),
}


def is_stream(target: Path) -> bool:
    """Tell whether the target is a device, a pipe, or a file that the shell has opened for us."""
    if _STREAM.fullmatch(os.path.abspath(target)) or (target.exists() and not target.is_file()):
        return True
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), target.stat()):
                return True
    return False


def _is_foreign_workbook(target: Path) -> bool:
    if target.suffix.lower() not in (".xlsx", ".xlsm", ".xls", ".ods") or not target.stat().st_size:
        return False
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(target) as archive:
        return archive.comment != WORKBOOK_MARK
    return True


def _reason_to_keep(target: Path, inputs: Iterable[PathLike]) -> str | None:
    if any(locate(other).exists() and target.samefile(locate(other)) for other in (*inputs, *files_read())):
        return "the input file"
    if not (target.stat().st_mode & stat.S_IWUSR and os.access(target, os.W_OK)):
        return "the read-only file"
    return "the workbook" if _is_foreign_workbook(target) else None


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return the path of an output, or raise InputError if it cannot or must not be written."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.is_file() and (kept := _reason_to_keep(target, inputs)):
            why = ", which markovrel did not write" if kept == "the workbook" else ""
            raise InputError(f"will not write over {kept} {path}{why}", hint="choose another name")
    except OSError as problem:
        raise InputError(f"cannot write {path}: {problem.strerror}") from None
    return target


def write_whole(path: PathLike, content: str | bytes, inputs: Iterable[PathLike] = ()) -> None:
    """Write a file, or leave things as they were. A stream is added to."""
    target = check_output(path, inputs)
    data = content.encode("utf-8", "replace") if isinstance(content, str) else content
    try:
        if is_stream(target):
            with target.open("ab") as stream:
                stream.write(data)
            return
        draft = target.resolve().with_name(f".markovrel-{os.urandom(6).hex()}.tmp")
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
    suffix = Path(path).suffix.lower().removeprefix(".")
    choices = list(known)
    if suffix not in choices:
        endings = ", ".join(f".{choice}" for choice in choices)
        raise InputError(
            f"cannot tell the format of {what} from the name '{path}'", hint=f"end it with one of {endings}"
        )
    return suffix


def format_for(path: PathLike, kind: str) -> str:
    """The format of a table, of equations or of a formula that the suffix stands for."""
    by_suffix = _FORMATS[kind]
    return by_suffix[suffix_of(path, by_suffix, f"the {kind}") if Path(path).suffix else "txt"]
