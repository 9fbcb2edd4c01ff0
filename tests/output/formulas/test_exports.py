"""Exports run in the programs that they are for. A test is skipped where its program is missing."""

import csv
import math
import re
from itertools import accumulate

import pytest
import sympy
from oracles import close, exact, generator, mp, transient
from targets import everywhere, in_calc, lambdified, needs, run, sympy_export, with_floats

import markovrel

NAMES = (
    "lambda E gamma np double s end_unwind_protect интенсивность exp I λ r end unwind_protect_cleanup sum range".split()
)
RING = "param a = 1e-6; down: c; x -> y : a; y -> z : a; z -> c : a; c -> x : a"  # complex poles, and 1e-19 at t = 1


def _cases():
    """A model, its values in order, and its unavailability at 1 and at 3e6."""
    ring = generator(4, [(i, (i + 1) % 4, "1e-6") for i in range(4)])
    yield RING, [1e-6], [transient(ring, time, [0, 0, 0, 1])[0] for time in (1, 3_000_000)]
    text = (
        "".join(f"param {name} = 1e-6\n" for name in NAMES)
        + f"down: z; x -> y : {' + '.join(NAMES[:8])}; y -> z : {' + '.join(NAMES[8:])}"
    )
    yield text, [1e-6] * 16, [mp.gammainc(2, 0, exact("8e-6") * time, regularized=True) for time in (1, 3_000_000)]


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
    points = [markovrel.parse(text).parameters | {"t": time} for time in (1, 3e6)]
    assert with_floats(scope["unavailability"], points) == close(expected, 1e-9)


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


@needs("soffice")
def test_a_spreadsheet_keeps_the_digits_of_a_tiny_answer(folder):
    formula = markovrel.parse("param a = 1e-9; down: z; x -> y : 2a; y -> z : a").formula("unreliability")
    assert in_calc(formula, [{"t": 1, "a": 1e-9}, {"t": 3, "a": 1}]) == close(
        [math.expm1(-1e-9) ** 2, math.expm1(-3) ** 2]
    )


@needs("soffice")
def test_a_spreadsheet_shows_an_error_where_an_oscillation_cancels(folder):
    formula = markovrel.parse("param a = 1; down: z; x -> y : a; y -> z : a; z -> x : a").formula("unavailability")
    ring = generator(3, [(0, 1, 1), (1, 2, 1), (2, 0, 1)])
    found = in_calc(formula, [{"t": 2, "a": 1}, {"t": 1e-9, "a": 1}])
    assert found[0] == close(transient(ring, 2, [0, 0, 1])[0]) and math.isnan(found[1])
    with pytest.raises(markovrel.NoAnswer, match="right digits"):
        markovrel.parse("param a = 1e-9; down: z; x -> y : a; y -> z : a; z -> x : a").formula(
            "unavailability", format="excel"
        )


@needs("soffice")
def test_a_deep_formula_stays_within_excels_nesting(folder):
    rate = "a"
    for k in range(70):
        rate = f"{k + 2} * a if x == {k + 1} else {rate}"
    formula = markovrel.parse(f"param a = 1; param x = 0; down: f; ok -> f : {rate}").formula("mttf")
    for cell in re.split("[\t\n]", formula.export("excel")):
        assert max(accumulate((letter == "(") - (letter == ")") for letter in cell)) < 64 and len(cell) < 8192
    assert in_calc(formula, [{"a": 1, "x": 3}]) == close([1 / 4])


@pytest.mark.parametrize(
    ("rate", "cases"),
    [
        ("1 if x >= 0.99 else 10", {(0.99, 1): 1, (0.98999999999999, 1): 10}),
        ("1 if x <= 0.99 else 10", {(0.99, 1): 1, (0.99000000000001, 1): 10}),
        ("1 if x + y == 0.3 else 10", {(0.1, 0.2): 1, (0.1, 0.20000000000001): 10}),
        ("1 if 1 - x > y else 10", {(0.99, 0.01): 10, (0.9, 0.1): 10, (0.9, 0.09): 1}),
        ("floor(x / y)", {(0.3, 0.1): 3, (0.7, 0.1): 7, (0.29, 0.1): 2}),
        ("ceil(x / y)", {(2.1, 0.3): 7, (0.07, 0.01): 7, (0.31, 0.1): 4}),
        ("1 + mod(x, y)", {(0.3, 0.1): 1, (0.35, 0.1): 1.05, (-0.25, 0.1): 1.05}),
        ("binomial(x, y) + 1", {(2000, 2): 1999001, (2, 2000): 1, (60, 30): math.comb(60, 30) + 1}),
    ],
)
def test_thresholds_are_decided_as_the_model_decides_them(rate, cases, folder):
    x, y = next(iter(cases))
    formula = markovrel.parse(f"param x = {x}; param y = {y}; down: f; ok -> f : {rate}").formula("mttf")
    points = [{"x": x, "y": y} for x, y in cases]
    found = everywhere(formula, points) | {
        "floats": with_floats(formula.expr, points),
        "lambdify": lambdified(formula.expr, points),
    }
    for target, values in found.items():
        assert values == close([1 / value for value in cases.values()]), target


def test_a_rate_of_zero_is_kept_apart_in_every_export(folder):
    text = "param l = 1e-3; param c = 1; down: f, lost; ok -> f : l * c; ok -> lost : l * (1 - c); f -> ok : 0.1"
    formula = markovrel.parse(text).formula("availability", "inf")
    assert "When c = 1:\nA(∞) = 1/(10l + 1)" in repr(formula)
    for target, values in everywhere(formula, [{"l": 1e-3, "c": 1}, {"l": 0.1, "c": 1}, {"l": 0.1, "c": 0.9}]).items():
        assert values == close([100 / 101, 0.5, 0]), target


@pytest.mark.parametrize("name", ["raid6", "rns-degradation", "tmr", "scrubbed-memory"])
def test_sympy_can_take_a_formula_on(name):
    model = markovrel.load(f"example:{name}")
    formula, point = model.formula("unreliability"), model.parameters | {"t": 8770}
    t, first = list(formula.symbols.values())[:2]
    by_first = model.sensitivity("unreliability", t=point["t"])["parameters"][first.name]["derivative"]
    for expr in (formula.expr, sympy_export(formula)):
        assert with_floats(expr.diff(first), [point]) == close([by_first], 1e-6)
        assert lambdified(expr.diff(t), [point]) == close([float(model.solve("density", t=point["t"]))], 1e-6)
        assert "unreliability" not in sympy.latex(expr**2) and "Tuple" not in sympy.latex(expr)


def test_series_and_doit_of_our_sympy_functions():
    a, b, t, λ = sympy.symbols("a b t λ")
    standby = markovrel.parse("param a = 1; param b = 1; down: f; x -> y : a; y -> f : b").formula().expr
    assert sympy.simplify(standby - (b * sympy.exp(-a * t) - a * sympy.exp(-b * t)) / (b - a)) == 0
    assert standby.subs(b, a).expand() == ((1 + a * t) * sympy.exp(-a * t)).expand()
    assert standby.series(t, 0, 3).removeO().expand() == 1 - a * b * t**2 / 2
    assert markovrel.load("example:raid6").formula("unreliability").expr.series(t, 0, 4).removeO() == 56 * (λ * t) ** 3


@pytest.mark.parametrize(
    ("name", "mark"),
    [("f.m", "function"), ("f.c", "double mttf("), ("f.tex", "\\frac"), ("f.py", "def mttf"), ("f", "MTTF =")],
)
def test_the_suffix_chooses_the_export(name, mark, command, folder):
    assert command("formula", "example:tmr", "-m", "mttf", "-o", name).status == 0
    assert mark in (folder / name).read_text("utf-8")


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
