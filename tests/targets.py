"""Runs an exported formula in the program that it is for, at some points. Each point maps names to values."""

import re
import shutil
import subprocess
from fractions import Fraction
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import sympy


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout


def _bound(program):
    scope = {}
    exec(program, scope)
    return scope


def _inputs(formula, point):
    """In the order of the exports' arguments: the time, and then the model's free parameters."""
    return [point[name] for name in formula.symbols]


def in_numpy(formula, points):
    """One call, with an array for every argument."""
    program = formula.export("python")
    name, signature = re.search(r"(?ms)^def (\w+)\((.*?)\):", program).groups()
    columns = dict(zip(formula.symbols, np.array([_inputs(formula, point) for point in points], dtype=float).T))
    spelt = {own: re.sub(r"\W", "_", own) for own in columns}
    assert all(own in signature for own in spelt.values())
    values = _bound(program)[name](**{spelt[own]: column for own, column in columns.items()})
    return list(np.broadcast_to(values, len(points)))


def sympy_export(formula):
    program = formula.export("sympy")
    return _bound(program)[re.findall(r"(?m)^(\w+) = ", program)[-1]]


def with_floats(expr, points):
    return [complex(expr.subs({x: float(point[x.name]) for x in expr.free_symbols})).real for point in points]


def with_fractions(expr, points):
    def at(point):
        exact = {x: sympy.Rational(Fraction(str(point[x.name]))) for x in expr.free_symbols}
        return complex(expr.xreplace(exact).evalf(30, maxn=400)).real

    return list(map(at, points))


def lambdified(expr, points):
    symbols = sorted(expr.free_symbols, key=str)
    columns = [np.array([point[x.name] for point in points], dtype=float) for x in symbols]
    with np.errstate(all="ignore"):
        return list(np.broadcast_to(sympy.lambdify(symbols, expr, cse=True)(*columns), len(points)))


def in_c(formula, points):
    program = formula.export("c")
    name = re.search(r"(?m)^double (\w+)", program)[1]
    calls = "".join(f'printf("%.17g ", {name}({", ".join(map(repr, _inputs(formula, point)))}));\n' for point in points)
    Path("f.c").write_text(f"{program}\n#include <stdio.h>\nint main(void) {{ {calls} return 0; }}\n", "utf-8")
    run("cc", "-std=c99", "-Wall", "-Werror", "f.c", "-lm", "-o", "f")
    return list(map(float, run("./f").split()))


def in_octave(formula, points):
    """One call, with a vector for every argument."""
    program = formula.export("matlab")
    name = re.search(r"= (\w+)", program)[1]
    Path(f"{name}.m").write_text(program, "utf-8")
    vectors = ", ".join(str(list(column)) for column in zip(*(_inputs(formula, point) for point in points)))
    values = list(map(float, run("octave-cli", "--eval", f"printf('%.17g ', {name}({vectors}))").split()))
    return list(np.broadcast_to(values, len(points)))


def in_calc(formula, points):
    """A workbook for each point, recalculated by LibreOffice. A cell with an error gives NaN."""
    formula.save("f.xlsx")
    book = openpyxl.load_workbook("f.xlsx")
    for i, point in enumerate(points):
        for label, cell, *_ in list(book.active.rows)[: len(formula.symbols)]:
            cell.value = point[label.value]
        book.save(f"p{i}.xlsx")
    names = [f"p{i}.xlsx" for i in range(len(points))]
    run(
        "soffice",
        f"-env:UserInstallation={Path.cwd().as_uri()}/office",
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        "out",
        *names,
    )
    cells = [
        list(openpyxl.load_workbook(f"out/{name}", data_only=True, read_only=True).active.values)[-1][1]
        for name in names
    ]
    return [np.nan if isinstance(cell, str) else cell for cell in cells]


def everywhere(formula, points, *, sheet=True):
    """The values by the name of each target that is installed."""
    found = {"numpy": in_numpy(formula, points), "sympy": with_fractions(sympy_export(formula), points)}
    for program, target in (("cc", in_c), ("octave-cli", in_octave), ("soffice" if sheet else "", in_calc)):
        if shutil.which(program):
            found[program] = target(formula, points)
    return found
