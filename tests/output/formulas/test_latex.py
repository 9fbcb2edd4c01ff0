"""LaTeX is compiled by pdflatex with only the documented packages, and must fit its line and lose no letter."""

import re
import subprocess
from pathlib import Path

import pytest

import markovrel
from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import node
from markovrel.expressions.sympy_bridge import to_sympy
from markovrel.output.formulas.latex import _Fitter
from markovrel.output.formulas.typeset import Latex
from tests.targets import needs

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.AccuracyWarning")

# The measures of each shipped model that have a formula: R for reliability, M for mttf, U for long-run unavailability.
QUESTIONS = {"R": ("reliability", None), "M": ("mttf", None), "U": ("unavailability", "inf")}
QUICK = {"array-module": "RM", "battery": "MU", "pmhf": "RM", "scrubbed-memory": "RM", "safety-function": "R"}
QUICK |= dict.fromkeys(["bridge", "cooling.dft", "erasure", "pump-station", "raid6", "standby", "tmr", "unit"], "RMU")
QUICK |= dict.fromkeys(["rns-degradation", "rns-replacement", "rns-rule-degradation", "rns-rule-replacement"], "RMU")
SLOW = dict.fromkeys(["1oo1", "1oo2", "2oo2", "2oo3"], "RM") | {"data-centre": "U", "generation": "U"}
ODD = """
title "Насос ≈ λ₁, \\"ά\\" 100%"
param λ_н = 1 "интенсивность"
down: "ώρα ≈ x₂"
S[1] -> "x[д]" : λ_н
"x[д]" -> "ώρα ≈ x₂" : %s
"""


def assert_compiles(body, packages="amsmath", width="345pt"):
    preamble = rf"\documentclass{{article}}\usepackage{{{packages}}}\textwidth={width}"
    Path("page.tex").write_text(f"{preamble}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8")
    subprocess.run(["pdflatex", "-interaction=batchmode", "page"], capture_output=True, timeout=120)
    log = Path("page.log").read_text("latin-1")
    assert re.findall(r"(?m)^(?:!|Overfull \\hbox|Missing character).*", log) == []
    assert "Output written" in log
    return log


@needs("pdflatex")
@pytest.mark.parametrize("models", [QUICK, pytest.param(SLOW, marks=pytest.mark.deep)], ids=["quick", "slow"])
def test_no_line_of_a_shipped_formula_overflows(folder, models):
    formulas = [
        markovrel.load(f"example:{name}").formula(*QUESTIONS[letter])
        for name, letters in models.items()
        for letter in letters
    ]
    for width in ("3in", "3.5in", "12cm"):
        assert_compiles("\n\n".join(formula.latex(width) for formula in formulas), width=width)


@needs("pdflatex")
def test_no_line_of_equations_or_of_a_derivation_overflows(folder):
    blocks = []
    for name in ("tmr", "raid6", "rns-replacement", "rns-degradation", "erasure"):
        model = markovrel.load(f"example:{name}")
        blocks += [model.equations("latex", width="3in", **{option: True}) for option in ("matrix", "steady")]
        blocks.append(model.formula(steps=name != "rns-degradation", width="3in").latex())
    blocks += [markovrel.load(f"example:{name}").equations("latex", width="3in") for name in ("1oo2", "2oo3", "pmhf")]
    assert_compiles("\n\n".join(blocks), width="3in")


def test_the_names_for_wide_parts_keep_the_value():
    rates = [node("param", value=f"λ{i}") for i in range(1, 31)]
    below = apply("mul", apply("add", *rates), apply("add", *rates[1:]))
    fraction = node("mul", *rates, apply("inv", below))
    fitter = _Fitter([])
    fitted = fitter.fit(fraction, Latex(), 150)
    definitions = fitter.new_definitions()
    assert len(definitions) >= 3
    for definition in reversed(definitions):
        [fitted] = substitute([fitted], {definition.names[0]: definition.expr})
    assert to_sympy(fitted) == to_sympy(fraction)


@needs("pdflatex")
def test_tikz_with_a_delay_and_odd_letters_is_input_twice(folder):
    markovrel.parse(ODD.replace("%s", "after 2")).draw("figure.tex")
    log = assert_compiles(r"\input{figure}\par\input{figure}", "standalone,tikz,amsmath")
    assert "wncyr10" in log.replace("\n", "")


@needs("pdflatex")
@pytest.mark.parametrize("width", ["3.5in", "345pt"])
def test_sections_compile_together(folder, width):
    markovrel.load("example:tmr").report("a.tex", "reliability", "10yr", width=width, require="mttf > 1 yr")
    markovrel.load("example:bridge").report("b.tex", t="1yr", width=width)
    markovrel.parse(ODD.replace("%s", "2λ_н")).report("c.tex", "mttf", width=width)
    assert_compiles(r"\input{a}\input{b}\input{c}", "amsmath,booktabs,pgfplots", width)


def test_a_section_defines_each_name_before_it_uses_it(folder):
    markovrel.load("example:rns-replacement").report("section.tex", "reliability", "1yr")
    text = (folder / "section.tex").read_text("utf-8")
    analysis = text[text.index("{Analysis}") : text.index("{Results}")]
    names = set(re.findall(r"(?:\\Lambda|C|W)_\{\d+\}", analysis))
    assert len(names) > 5
    for name in names:
        assert re.match(r" &?= ", analysis.partition(name)[2]), name


def test_numbered_states_are_listed_in_their_order():
    model = markovrel.parse("down: F; initial: S1; S10 -> S2 : 1; S1 -> S10 : 1; S2 -> F : 1")
    assert re.findall(r"dP\[(\w+)\]", model.equations()) == ["S1", "S2", "S10", "F"]


def test_letters_that_pdflatex_lacks_name_the_engine():
    first_line = markovrel.parse('down: "故障"; ok -> "故障" : 1').equations("latex").splitlines()[0]
    assert first_line.startswith("%") and "LuaLaTeX" in first_line and "故" in first_line


def test_every_font_of_a_dot_file_has_a_fallback(folder):
    markovrel.load("example:tmr").draw("g.dot")
    fonts = set(re.findall(r'(?:face|fontname)="([^"]*)"', (folder / "g.dot").read_text("utf-8")))
    assert len(fonts) == 2 and all("Times" in font for font in fonts)


@pytest.mark.parametrize("words", [["formula"], ["equations"], ["report", "-o", "r.html"]])
def test_a_width_is_refused_outside_latex(command, words):
    outcome = command(words[0], "example:tmr", *words[1:], "--width", "3.5in")
    assert "--width is only for LaTeX" in outcome.err


def last_time_plotted(name):
    markovrel.load(f"example:{name}").report("section.tex")
    text = Path("section.tex").read_text("utf-8")
    return float(re.findall(r"\(([^,()]+),[^,()]+\)\};", text)[-1]), re.search(r"xlabel=.*?\((\w+)\)", text)[1]


def test_a_plot_without_a_time_shows_the_shape_of_its_curve(folder):
    hours, unit = last_time_plotted("battery")  # it settles after the battery's 30 min and a few times 20 min
    assert unit == "h" and 2 <= hours <= 20
    assert last_time_plotted("1oo2") == (10, "yr")  # ten proof tests


def test_a_caption_explains_only_what_is_drawn(folder):
    markovrel.load("example:unit").report("section.tex")
    assert "{The state diagram. Down states are dark grey.}" in Path("section.tex").read_text("utf-8")
    markovrel.parse("down: a, b; label safe: a; ok -> a : 1; ok -> b : 2").report("keyed.tex")
    assert "{The state diagram.}" in Path("keyed.tex").read_text("utf-8")


@needs("pdflatex")
def test_a_wide_table_with_cyrillic_fits_the_line(folder, command):
    Path("m.mrel").write_text("param интенсивность_отказов = 1e-4; down: f; a -> f : интенсивность_отказов", "utf-8")
    command("sweep", "m.mrel", "-m", "hazard", "-t", "1yr", "--vary", "интенсивность_отказов=1e-5,2e-5", "-o", "t.tex")
    assert_compiles(r"\input{t}", "amsmath,booktabs,graphicx")
