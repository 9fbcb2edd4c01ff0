"""The files that the page hands out, and the text that it opens a file as."""

import tempfile
from pathlib import Path

from markovrel import InputError, load, model_text, session
from markovrel.workbench.views import Inquiry, Request

_EXPORTS = {
    "text": ("text", "txt"),
    "latex": ("LaTeX", "tex"),
    "sympy": ("SymPy", "py"),
    "python": ("Python", "py"),
    "c": ("C", "c"),
    "matlab": ("MATLAB", "m"),
    "excel": ("Excel", "xlsx"),
}
_NAMES = {"tex": "TikZ", "xlsx": "Excel"}
_ENDINGS = {"diagram": "svg pdf png tex", "plot": "svg pdf png", "report": "html", "results": "csv json xlsx"}
KINDS = {
    f"{what}-{ending}": f"{what.title()} ({_NAMES.get(ending, ending.upper())})"
    for what, endings in _ENDINGS.items()
    for ending in endings.split()
} | {f"formula-{name}": f"Formula ({label})" for name, (label, _) in _EXPORTS.items()}
_FORMULA_SECONDS = 60


def download_of(request: Request, kind: str) -> tuple[str, bytes]:
    """A file's name and content. Numbers are at the tried values."""
    if kind not in KINDS:
        raise InputError(f"there is no download '{kind}'")
    asked, (what, _, ending) = Inquiry(request), kind.partition("-")
    stem = Path((request.path or "model").removeprefix("example:")).stem
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, f"{what}.{_EXPORTS[ending][1] if what == 'formula' else ending}")
        if what == "diagram":
            asked.written.draw(file, as_=asked.view, part=asked.part)
        elif what == "plot":
            asked.plot(file)
        elif what == "report":
            asked.tried.report(file, list(request.measures), asked.times)
        elif what == "results":
            asked.result(asked.measures).save(file)
        else:
            asked.formula(_FORMULA_SECONDS, ending)[0].save(file, ending)
        return f"{stem}-{file.name}", file.read_bytes()


def editable_text(path: str | Path) -> tuple[str, bool]:
    """The text, and whether it had to be converted to the model language, as a workbook has."""
    with session(folder=Path(path).resolve().parent):
        if Path(path).suffix.lower() not in (".xlsx", ".xlsm", ".xls", ".ods"):
            return model_text(path), False
        with tempfile.TemporaryDirectory() as scratch:
            load(path).convert(file := Path(scratch, "model.mrel"))
            return file.read_text("utf-8"), True
