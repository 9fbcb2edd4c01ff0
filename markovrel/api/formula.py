"""Formula: a closed form, in each shape that it can take."""

import html
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from markovrel.analysis.formulas.finding import find_formulas
from markovrel.analysis.instance import Instance
from markovrel.api.notices import announce
from markovrel.api.table import is_workbook
from markovrel.expressions.sympy_bridge import to_sympy
from markovrel.model.closed_form import ClosedForm, FormulaRequest, Purpose
from markovrel.output.formulas import programs, reading
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.files import PathLike, write_whole
from markovrel.support.names import find_name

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
    """Closed forms that have been checked against the numeric solver: of one measure, or of several."""

    def __init__(self, instance: Instance, requests: Sequence[FormulaRequest], timeout: float) -> None:
        self._instance, self._requests, self._timeout = instance, requests, timeout
        self._found: dict[Purpose, list[ClosedForm]] = {}
        self._forms(requests[0].purpose)

    def _forms(self, purpose: Purpose) -> list[ClosedForm]:
        if purpose not in self._found:
            requests = [replace(request, purpose=purpose) for request in self._requests]
            self._found[purpose] = find_formulas(self._instance, requests, self._timeout)
            announce([text for form in self._found[purpose] for text in form.warnings], about_accuracy=True)
        return self._found[purpose]

    @cached_property
    def expr(self) -> Any:
        """The SymPy expression, in symbols named as in the file, and ``t``. Of several measures, a list."""
        found = [to_sympy(form.whole) for form in self._forms(Purpose.READING)]
        return found[0] if len(found) == 1 else found

    def __call__(self, t: Any = None, /, **values: Any) -> Any:
        """The value at a time or an array of times, by the Python export. Of several measures, a list."""
        import numpy as np

        found = []
        for form, function in zip(self._forms(Purpose.CODE), self._functions):
            if (t is None) != (form.variable is None):
                raise InputError(f"{form.request.query.name} takes {'no' if form.variable is None else 'a'} time here")
            known = [argument.name for argument in form.arguments]
            given = {}
            for typed, value in values.items():
                if (name := find_name(typed, known) or find_name(typed.rstrip("_"), known)) is None:
                    raise InputError(f"the formula has no parameter '{typed}'", hint=suggest(typed, known))
                given[programs.coded_name(name)] = value
            try:
                found.append(function(*([] if t is None else [np.asarray(t, dtype=float)]), **given))
            except (TypeError, ValueError) as problem:
                raise InputError(f"the formula cannot be evaluated: {problem}") from None
        return found[0] if len(found) == 1 else found

    @cached_property
    def _functions(self) -> list[Callable[..., Any]]:
        return list(map(programs.python_function, self._forms(Purpose.CODE)))

    def latex(self) -> str:
        return self.export("latex")

    def mathml(self) -> list[str]:
        """A ``math`` element for each line, and then the remarks, as paragraphs of HTML."""
        from markovrel.output.report.html import formula_mathml

        forms = self._forms(Purpose.READING)
        lines = [str(line) for form in forms for line in formula_mathml(reading.latex_rows(form))]
        return lines + [f"<p>{html.escape(text)}</p>" for form in forms for text in (*form.notes, *form.warnings)]

    def export(self, format: str) -> str:
        """As ``text``, ``latex``, ``sympy``, ``python``, ``c``, ``matlab`` or ``excel``."""
        name = export_named(format)
        if len(self._requests) > 1 and name in ("c", "matlab", "excel"):
            raise InputError(f"the {name} export holds one measure", hint="ask for each on its own")
        purpose, write = EXPORTS[name]
        return "\n\n".join(map(write, self._forms(purpose)))

    def save(self, path: PathLike, format: str = "text") -> None:
        """Write an export. A name that ends in ``.xlsx`` gives a workbook with live cells."""
        if is_workbook(path):
            from markovrel.output.tables.workbooks import formula_workbook

            write_whole(path, formula_workbook(self.export("excel")))
        else:
            write_whole(path, self.export(format) + "\n")

    def __repr__(self) -> str:
        return self.export("text")

    def _repr_latex_(self) -> str:
        rows = [row for form in self._forms(Purpose.READING) for row in reading.latex_rows(form)]
        return "$$\\begin{aligned}" + " \\\\\n".join(rows) + "\\end{aligned}$$"
