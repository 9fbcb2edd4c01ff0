"""Formulas as they are printed. Expected forms are those of the textbooks; printed text is read back and evaluated."""

import math
import re
import shutil
import subprocess
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import chain_text, chains, generator, transient

import markovrel

TMR = "param λ = 1e-3; param μ = 0.1; down: F; 3 -> 2 : 3λ; 2 -> 3 : μ; 2 -> F : 2λ"
LADDER = "const n = 3; param λ = 1e-3; param μ = 0.1; down: S[n]\nfor i in 0..n-1 {{ S[i] -> S[i+1] : {}; S[i+1] -> S[i] : {} }}"
ONE_CREW = LADDER.format("(n - i)*λ", "μ")
TEXTBOOK = [
    (TMR, "reliability", "(r1·exp(r2·t) − r2·exp(r1·t))/(r1 − r2)"),
    ("param λ; down: F; 3 -> 1 : 3λ; 1 -> F : λ", "reliability", "(3/2)·exp(−λt) − (1/2)·exp(−3λt)"),
    ("param a; param b; down: F; 2 -> A : a; 2 -> B : b; A -> F : b; B -> F : a", "mttf", "1/a + 1/b − 1/(a + b)"),
    (
        "param λ; param β = 0.1; down: 0; 3 -> 2 : 3*(1-β)*λ; 3 -> 0 : β*λ; 2 -> 0 : (2-β)*λ",
        "mttf",
        "(5 − 4β)/((2 − β)(3 − 2β)λ)",
    ),
    (
        "param λ = 1e-3; param c = 0.9; down: F; a -> b : c*λ; a -> F : (1-c)*λ; b -> F : λ",
        "reliability",
        "(1 + cλt)·exp(−λt)",
    ),
]


def first_line(formula):
    return re.split(" [=≈] ", formula.export("text").splitlines()[0], maxsplit=1)[1]


@pytest.mark.parametrize(("text", "measure", "wanted"), TEXTBOOK)
def test_forms_are_those_of_the_textbooks(text, measure, wanted):
    assert first_line(markovrel.parse(text).formula(measure)) == wanted


def read_back(text, **point):
    """The value of a printed formula, by the usual rules of reading."""
    body = re.split(r"\n(?=It |Σ )", text)[0].replace("\nwhere", "")
    lines = re.split(r"\n  (?=\S[^=\n]* = )", body)
    scope = {"exp": np.exp, "sin": np.sin, "cos": np.cos, "sqrt": np.emath.sqrt, **point}

    def value(written):
        written = re.sub(r"[²³⁴⁵⁶]", lambda found: f"^{'²³⁴⁵⁶'.index(found[0]) + 2}", " ".join(written.split()))
        written = re.sub(r"√(\w+)", r"√(\1)", written).replace("−", "-").replace("·", "*")
        tokens = re.findall(r"exp|sin|cos|[A-ZΛrω]\d*|\d+|\S", written)
        glued = "".join(
            ("*" if re.fullmatch(r"[\w)]+", a) and a not in ("exp", "sin", "cos") and re.match(r"[\w(√]", b) else "")
            + b
            for a, b in zip(["(", *tokens], tokens)
        )
        return eval(glued.replace("^", "**").replace("√", "sqrt"), dict(scope))

    pending = [line.split(" = ") for line in lines[1:]]
    while pending:
        names, meaning = pending.pop(0)
        try:
            scope |= {name: value(meaning.replace("±", sign)) for name, sign in zip(names.split(", "), "+-")}
        except NameError:
            assert pending
            pending.append((names, meaning))
    return complex(value(lines[0].split(" = ")[1])).real


@given(chains(most_states=4, rate=st.sampled_from(["a", "b", "2*a", "a + b"])), st.booleans())
def test_the_printed_text_has_the_right_value(chain, is_final):
    size, edges, down = chain
    rates = {"a": "0.3", "b": "0.7", "2*a": "0.6", "a + b": "1"}
    matrix = generator(size, [(i, j, rates[rate]) for i, j, rate in edges], down if is_final else ())
    wanted = transient(matrix, "1.5", [int(state in down) for state in range(size)])[0]
    model = markovrel.parse(chain_text(*chain) + "\nparam a = 0.3; param b = 0.7")
    text = model.formula("unreliability" if is_final else "unavailability").export("text")
    if "Σ" not in text and "g(" not in text:
        assert read_back(text, a=0.3, b=0.7, t=1.5) == pytest.approx(float(wanted), rel=1e-7, abs=1e-11)


def test_names_mean_one_thing_and_are_not_the_users():
    text = markovrel.parse(TMR.replace("μ", "r1").replace("λ", "MTTF")).formula(["reliability", "mttf"]).export("text")
    assert "z1, z2 =" in text and "MTTF_sys =" in text


def test_digits_give_exponentials_and_warn_of_cancellation():
    model = markovrel.parse("param λ = 0.002; down: F; 3 -> 1 : 3λ; 1 -> F : λ")
    assert first_line(model.formula(digits=3)) == "1.5·exp(−0.002·t) − 0.5·exp(−0.006·t)"
    with pytest.warns(markovrel.AccuracyWarning, match="cancel"):
        markovrel.load("example:raid6").formula("unreliability", digits=4)


def test_expand_replaces_defined_parameters():
    model = markovrel.parse("param λ = 1; param a = 3λ; param b = 4λ; down: F; 0 -> 1 : a; 1 -> F : b")
    assert [first_line(model.formula("mttf", expand=own)) for own in (False, True)] == ["1/a + 1/b", "7/(12λ)"]


def test_steps_and_equations():
    model = markovrel.parse(TMR)
    steps = model.formula(steps=True).export("text")
    assert "(s + 2λ + μ)·P*[2](s) − 3λ·P*[3](s) = 0" in steps
    assert "R*(s) = (s + 5λ + μ)/(s² + (5λ + μ)s + 6λ²)" in steps
    assert "dP[2]/dt = −(μ + 2λ)·P[2] + 3λ·P[3]" in model.equations()
    assert "3λ·π[3] = μ·π[2]" in model.equations(steady=True)
    assert "[ −3λ 3λ 0 ]" in " ".join(model.equations(matrix=True).split())
    assert "for 1 ≤ i ≤ n − 1" in markovrel.parse(ONE_CREW).equations(keep="n")


def test_quick_repair_gives_an_exponential_life():
    text = markovrel.parse(TMR).formula(approx="λ").export("text")
    assert text.startswith("R(t) ≈ exp(−t/MTTF)\nwhere\n  MTTF = μ/(6λ²)")
    covered = markovrel.parse("param λ = 1e-3; param c = 0.9; down: F; 2 -> 1 : 2λ*c; 2 -> F : 2λ*(1-c); 1 -> 2 : 1")
    assert first_line(covered.formula("mttf", approx="1-c")).count("1 − c") == 1


@pytest.mark.parametrize("n", [2, 7, 40])
def test_ladders_of_any_length(n):
    λ, μ = Fraction(1, 1000), Fraction(1, 10)
    stays = [1 / (n * λ)]
    for i in range(1, n):
        stays.append((1 + μ * stays[-1]) / ((n - i) * λ))
    assert markovrel.parse(ONE_CREW).formula("mttf", keep="n")(n=n) == pytest.approx(float(sum(stays)), rel=1e-12)
    blocked = (λ / μ) ** n / math.factorial(n) / sum((λ / μ) ** i / math.factorial(i) for i in range(n + 1))
    erlang = markovrel.parse(LADDER.format("λ", "(i + 1)*μ")).formula("unavailability", "inf", keep="n")
    assert erlang(n=n) == pytest.approx(float(blocked), rel=1e-12, abs=0)
    units = markovrel.parse(LADDER.format("(n - i)*λ", "(i + 1)*μ")).formula("unavailability", keep="n")
    assert units(5, n=n) == pytest.approx((-math.expm1(-0.505) / 101) ** n, rel=1e-11, abs=0)


def test_a_formula_is_called_on_times():
    formula = markovrel.parse("param lambda = 0.5; down: F; a -> F : lambda").formula(["reliability", "unreliability"])
    survived, failed = formula([1, 1e-20], λ=2)
    assert [survived[0], failed[1]] == pytest.approx([math.exp(-2), 2e-20], rel=1e-14, abs=0)
    with pytest.raises(markovrel.InputError, match="no parameter 'x'"):
        formula(1, x=1)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_and_fits_the_page(folder):
    tmr, ladder = markovrel.parse(TMR), markovrel.parse(ONE_CREW)
    blocks = [
        *(markovrel.parse(text).formula(measure, steps=True).latex() for text, measure, _ in TEXTBOOK),
        *(tmr.equations("latex", matrix=True), ladder.equations("latex", keep="n", steady=True)),
        *(ladder.formula("mttf", keep="n").latex(), tmr.formula(digits=4).latex()),
        markovrel.load("example:rns-replacement").formula().latex(),
    ]
    page = "\\documentclass{article}\\usepackage{amsmath}\\begin{document}\n%s\n\\end{document}"
    (folder / "page.tex").write_text(page % "\n".join(blocks), "utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "page"], capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-2000:]
