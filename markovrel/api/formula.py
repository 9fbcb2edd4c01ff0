"""Formula: a closed form, in each shape that it can take."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from markovrel.analysis.formula import find_formula
from markovrel.analysis.instance import Instance
from markovrel.api.notices import announce
from markovrel.api.table import is_workbook
from markovrel.expressions.sympy_bridge import to_sympy
from markovrel.model.closed_form import ClosedForm, FormulaRequest, Purpose
from markovrel.output.formulas import programs, reading
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.files import PathLike, write_whole

# For each format, how the formula must be arranged, and its writer.
EXPORTS = {
    "text": (Purpose.READING, reading.formula_text),
    "latex": (Purpose.READING, reading.as_latex),
    "sympy": (Purpose.READING, programs.as_sympy),
    "python": (Purpose.CODE, programs.as_python),
    "c": (Purpose.CODE, programs.as_c),
    "matlab": (Purpose.CODE, programs.as_matlab),
    "excel": (Purpose.SPREADSHEET, programs.as_excel),
}


def export_named(format: str) -> str:
    name = {"octave": "matlab"}.get(format.lower(), format.lower())
    if name not in EXPORTS:
        raise InputError(
            f"unknown format '{format}'", hint=suggest(name, EXPORTS) or f"use one of {', '.join(EXPORTS)}"
        )
    return name


class Formula:
    """A closed form that has been checked against the numeric solver."""

    def __init__(self, instance: Instance, request: FormulaRequest, timeout: float) -> None:
        self._instance, self._request, self._timeout = instance, request, timeout
        self._forms: dict[Purpose, ClosedForm] = {}
        self._form(request.purpose)

    def _form(self, purpose: Purpose) -> ClosedForm:
        if purpose not in self._forms:
            form = self._forms[purpose] = find_formula(
                self._instance, replace(self._request, purpose=purpose), self._timeout
            )
            announce(form.warnings, about_accuracy=True)
        return self._forms[purpose]

    @cached_property
    def expr(self) -> Any:
        """The SymPy expression, in symbols named as in the file, and ``t``."""
        return to_sympy(self._form(Purpose.READING).whole)

    def latex(self) -> str:
        return self.export("latex")

    def export(self, format: str) -> str:
        """As ``text``, ``latex``, ``sympy``, ``python``, ``c``, ``matlab`` or ``excel``."""
        purpose, write = EXPORTS[export_named(format)]
        return write(self._form(purpose))

    def save(self, path: PathLike, format: str = "text") -> None:
        """Write an export. A name that ends in ``.xlsx`` gives a workbook with live cells."""
        if is_workbook(path):
            from markovrel.formats.tables.writing import formula_workbook

            write_whole(path, formula_workbook(self.export("excel")))
        else:
            write_whole(path, self.export(format) + "\n")

    def __repr__(self) -> str:
        return self.export("text")

    def _repr_latex_(self) -> str:
        return (
            "$$\\begin{aligned}" + " \\\\\n".join(reading.latex_rows(self._form(Purpose.READING))) + "\\end{aligned}$$"
        )
