import shutil
import subprocess

import pytest

import markovrel

AWKWARD = r"[a] 50% & $x_1$ #{\input}~^"


def comparison():
    models = [markovrel.load(f"example:{name}") for name in ("unit", "tmr")]
    return markovrel.compare(models, "mttf", vary={"c": "0..1"}, label=[AWKWARD, "λ_DU"])


def test_symbols_and_powers_of_ten_are_typeset():
    model = markovrel.parse("param λ_DU = 1; down: f; ok -> f : λ_DU")
    text = model.sweep("reliability", 1, vary={"λ_DU": [2.5e-9]}).export("latex")
    assert r"$\lambda_{\mathrm{DU}}$ & measure & $t$ (h) &" in text
    assert r"$2.5 \times 10^{-9}$ & reliability & $1$ & $1 - 2.500 \times 10^{-9}$ &" in text


def test_the_users_text_is_escaped():
    assert r"50\% \& \$x\_1\$ \#\{\textbackslash{}input\}" in comparison().export("latex")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_tables_compile(tmp_path):
    tmr = markovrel.load("example:tmr")
    parts = markovrel.load("example:data-centre")
    tables = [
        comparison(),
        tmr.check(jumps=True),
        tmr.solve(t="1,inf", plan=True),
        tmr.sensitivity("mttf"),
        tmr.explain("unreliability", 100),
        tmr.find("mttf", vary={"c": (0.9, 1)}, target=1e6),
        markovrel.load("example:1oo2").solve("pfd-avg", "1yr", require="SIL 2"),
        parts.importance(t="inf"),
        parts.cutsets("inf"),
        markovrel.examples(table=True),
        markovrel.tmr("example:network"),
        markovrel.rns_compare(bytes=1, bit_rate=1e-4, t=100),
    ]
    for number, table in enumerate(tables):
        table.save(tmp_path / f"table{number}.tex")
    body = "\n\n".join(rf"\input{{table{number}}}" for number in range(len(tables)))
    preamble = r"\documentclass{article}\usepackage{amsmath,booktabs}\usepackage[T1]{fontenc}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-800:]
