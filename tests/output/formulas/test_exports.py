"""Exports run in the programs that they are for. A test is skipped where its program is missing."""

import csv
import math
import shutil
import subprocess

import pytest
from oracles import close, exact, generator, mp, transient

import markovrel

NAMES = ["lambda", "E", "gamma", "np", "double", "s", "интенсивность", "exp", "I", "λ", "r", "end"]
RING = "param a = 1e-6; down: c; x -> y : a; y -> z : a; z -> c : a; c -> x : a"  # complex poles, and 1e-19 at t = 1


def needs(program):
    return pytest.mark.skipif(shutil.which(program) is None, reason=f"{program} is not installed")


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


def _cases():
    """A model, its values in order, and its unavailability at 1 and at 3e6."""
    ring = generator(4, [(i, (i + 1) % 4, "1e-6") for i in range(4)])
    yield RING, [1e-6], [transient(ring, time, [0, 0, 0, 1])[0] for time in (1, 3_000_000)]
    text = (
        "".join(f"param {name} = 1e-6\n" for name in NAMES)
        + f"down: z; x -> y : {' + '.join(NAMES[:6])}; y -> z : {' + '.join(NAMES[6:])}"
    )
    yield text, [1e-6] * 12, [mp.gammainc(2, 0, exact("6e-6") * time, regularized=True) for time in (1, 3_000_000)]


CASES = list(_cases())


def export(text, language):
    return markovrel.parse(text).formula("unavailability").export(language)


@pytest.mark.parametrize(("text", "values", "expected"), CASES)
def test_python(text, values, expected):
    scope = {}
    exec(export(text, "python"), scope)
    assert scope["unavailability"]([1, 3e6]) == close(expected, 1e-9)


@pytest.mark.parametrize(("text", "values", "expected"), CASES)
def test_sympy(text, values, expected):
    scope = {}
    exec(export(text, "sympy"), scope)
    assert {symbol.name for symbol in scope["unavailability"].free_symbols} == {*markovrel.parse(text).parameters, "t"}


@needs("cc")
@pytest.mark.parametrize(("text", "values", "expected"), CASES)
def test_c(text, values, expected, write):
    calls = "".join(f'printf("%.17g ", unavailability({time}, {", ".join(map(str, values))}));' for time in (1, 3e6))
    write("f.c", f"{export(text, 'c')}\n#include <stdio.h>\nint main(void) {{ {calls} return 0; }}\n")
    run("cc", "-std=c99", "-Wall", "-Werror", "f.c", "-lm", "-o", "f")
    assert list(map(float, run("./f").split())) == close(expected, 1e-9)


@needs("octave-cli")
@pytest.mark.parametrize(("text", "values", "expected"), CASES)
def test_octave(text, values, expected, write):
    write("unavailability.m", export(text, "matlab"))
    assert list(map(float, run("octave-cli", "--eval", "printf('%.17g ', unavailability([1, 3e6]))").split())) == close(
        expected, 1e-9
    )


@needs("soffice")
def test_spreadsheet(write, folder):
    cells = markovrel.parse("param E = 0.5; param b = 2; down: z; x -> y : E; y -> z : b^2").formula().export("excel")
    write("f.csv", cells)
    run(
        "soffice",
        f"-env:UserInstallation={folder.as_uri()}/office",
        "--headless",
        "--infilter=CSV:9,34,76,1,,0,false,true,false,false,false,-1,true",
        "--convert-to",
        "csv:Text - txt - csv (StarCalc):44,34,76",
        "--outdir",
        "out",
        "f.csv",
    )
    [result] = (folder / "out").iterdir()
    assert float(list(csv.reader(result.read_text().splitlines()))[-1][1]) == close(
        (4 * math.exp(-0.5) - 0.5 * math.exp(-4)) / 3.5, 1e-9
    )


def test_spreadsheet_warns_of_lost_digits_and_refuses_roots():
    with pytest.warns(markovrel.AccuracyWarning, match="right digits"):
        markovrel.parse("param a = 1e-9; down: z; x -> y : 2a; y -> z : a").formula("unreliability").export("excel")
    with pytest.raises(markovrel.NoAnswer, match="roots"):
        markovrel.load("example:raid6").formula().export("excel")


@needs("pdflatex")
def test_latex_compiles_and_fits_the_page(write):
    models = [markovrel.load(f"example:{name}") for name in ("tmr", "erasure", "rns-degradation")]
    odd = markovrel.parse(
        'param a_b = 1; down: "50% & $_"; "\\x{" -> "50% & $_" : a_b; every 2 { "50% & $_" -> "\\x{" }'
    )
    parts = [model.formula().latex() for model in models] + [model.equations("latex") for model in (*models, odd)]
    write(
        "f.tex",
        "\\documentclass{article}\\usepackage[T1]{fontenc}\\usepackage{amsmath}\\begin{document}\n"
        + "\n\n".join(parts)
        + "\n\\end{document}",
    )
    assert "Overfull" not in run("pdflatex", "-interaction=nonstopmode", "f.tex")


@needs("pdflatex")
def test_tikz_compiles(folder):
    markovrel.parse(
        'title "100% \\evil"; param λ = 1; down: "$b_#"; "[a] \\x" -> "$b_#" : 2λ; every 1 yr { "$b_#" -> "[a] \\x" }'
    ).draw("g.tex")
    assert r"2 \lambda" in (folder / "g.tex").read_text() and "dashed" in (folder / "g.tex").read_text()
    assert "Output written" in run("pdflatex", "-interaction=nonstopmode", "g.tex")
