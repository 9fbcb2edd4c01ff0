"""The model's folder: the only place where the page may open and save files."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from threading import Lock

import markovrel
from markovrel import InputError, OutputFile, session
from markovrel.workbench.downloads import editable_text

_MODELS = ".mrel .prism .sm .pm .nm .dft .xml .mef .opsa .csv .tsv .tab .xlsx .xlsm".split()
_NEW_MODEL = """param λ = 1e-4/h  "failure rate"
param μ = 1/8 h   "repair rate"

initial: working
down: failed

working -> failed : λ
failed -> working : μ
"""


@dataclass(frozen=True)
class Document:
    name: str  # where in the folder it is saved
    text: str
    version: str | None = None  # that of the file under this name which the text came from
    note: str = ""


def _version(path: Path) -> str | None:
    if not path.exists():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def model_examples() -> dict[str, str]:
    """The titles of the shipped files that are models."""
    return {name: title for name, title in markovrel.examples().items() if Path(name).suffix in ("", ".dft")}


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = Path(os.path.realpath(root))
        self._saving = Lock()

    def place(self, name: str) -> Path:
        """Return the real path of a file, with links followed. It must lie inside the folder."""
        path = Path(os.path.realpath(self.root / name)) if "\0" not in name else None
        if path is None or not path.is_relative_to(self.root):
            raise InputError(f"{name} is outside the model's folder, {self.root}")
        if path.exists() and not path.is_file():
            raise InputError(f"{name or 'that'} is not a file")
        return path

    def models(self) -> list[str]:
        names = sorted(path.name for path in self.root.iterdir() if path.suffix.lower() in _MODELS)
        return [name for name in names if (self.root / name).is_file() and not (self.root / name).is_symlink()]

    def open(self, name: str) -> Document:
        """Open a file, or ``example:NAME``. A model file that does not exist yet starts as a small model."""
        if name.startswith("example:"):
            example = Path(name.removeprefix("example:"))
            return Document(example.stem + (example.suffix or ".mrel"), markovrel.example_text(name))
        path = self.place(name)
        version = _version(path)  # before the text, so that a change in between is taken for a conflict
        if version is None and path.suffix == ".mrel":
            return Document(name, _NEW_MODEL, note=f"{name} is new. Saving will create it.")
        text, is_converted = editable_text(str(path))
        if is_converted:
            saved = str(Path(name).with_suffix(".mrel"))
            return Document(
                saved, text, note=f"This is {name} as text. Saving writes {saved}, and leaves {name} alone."
            )
        return Document(name, text, version)

    def save(self, document: Document, *, overwrite: bool = False) -> str | None:
        """Return the new version; or write nothing and return None, if the file is not the one that was opened."""
        path = self.place(document.name)
        text = document.text
        with self._saving:
            if version := _version(path):
                if version != document.version and not overwrite:
                    return None
                with path.open("rb") as file:
                    if file.readline().endswith(b"\r\n"):  # the file keeps its line endings
                        text = text.replace("\n", "\r\n")
            with session():  # a new one, in which this file was not read
                OutputFile(path).write(text)
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()
