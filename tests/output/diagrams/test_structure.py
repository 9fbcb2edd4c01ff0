import itertools
import shutil
import subprocess

import pytest
from pictures import Picture

import markovrel

COOLING = """
part pump[1..3] = Unit(λ = 2e-4, μ = 0.1)
part valve = Unit(λ = 1e-6)
part fan[1..2] = Unit(λ = 1e-5)
let no_air = all(fan.down)
up when valve.up and atleast(2, pump.up) and not no_air
"""
UNITS = "part a = Unit(λ = 1); part b = Unit(λ = 2); part c = Unit(λ = 3)\n"


def drawn(text, **options):
    return Picture(markovrel.parse(text).draw(**options))


def test_blocks_are_in_series_and_in_parallel():
    picture = drawn(COOLING)
    places = picture.places
    assert "2/3" in picture.texts and "system down" not in picture.texts
    assert len({round(places[f"pump[{i}]"][0]) for i in (1, 2, 3)}) == 1
    assert places["valve"][0] < places["pump[2]"][0] < places["fan[1]"][0]
    assert places["valve"][1] == pytest.approx(places["pump[2]"][1], abs=0.5)


def test_a_vote_counts_what_works_in_blocks_and_what_fails_in_a_tree():
    text = "part d[1..5] = Unit(λ = 1)\nup when atleast(4, d.up)"
    assert "4/5" in drawn(text).texts and "2/5" in drawn(text, as_="tree").texts


def test_a_let_is_a_named_gate_above_its_inputs():
    places = drawn(COOLING, as_="tree").places
    assert places["no_air"][1] < places["fan[1]"][1] == pytest.approx(places["fan[2]"][1])
    assert set(drawn(COOLING, as_="tree", gate="no_air").places) == {"no_air", "fan[1]", "fan[2]"}
    assert "fan[1]" not in drawn(COOLING, as_="tree", depth=1).places


def test_a_negation_gets_a_tree():
    text = UNITS + "down when a.down and b.up or c.down"
    assert "system down" in drawn(text).texts
    with pytest.raises(markovrel.InputError, match="blocks cannot show"):
        drawn(text, as_="blocks")


@pytest.mark.parametrize("view", ["blocks", "tree"])
def test_what_is_shared_or_left_out_is_said(view):
    assert "more than one place" in " ".join(drawn(UNITS + "up when a.up and b.up or a.up and c.up", as_=view).texts)
    text = "part d[1..200] = Unit(λ = 1)\ndown when count(d.down) >= 12"
    assert "197 more" in drawn(text, as_=view).texts
    assert len(drawn(text.replace("200", "30"), as_=view, full=True).places) == 30


@pytest.mark.parametrize("view", ["blocks", "tree"])
def test_a_large_system_fits_the_page_and_no_boxes_meet(view):
    text = "part b[g in 1..5, i in 1..3] = Unit(λ = g)\ndown when any(atleast(2, b[g,1].down, b[g,2].down, b[g,3].down) for g in 1..5)"
    picture = drawn(text, as_=view)
    assert len(picture.places) == 15 and picture.width < 7.16 * 72 * 1.5
    assert all(
        abs(a[0] - b[0]) > 40 or abs(a[1] - b[1]) > 22 for a, b in itertools.combinations(picture.places.values(), 2)
    )


def test_one_part_has_its_own_graph():
    picture = drawn(COOLING, part="pump[2]")
    assert sorted(picture.labels) == ["λ", "μ"] and {"ok", "failed"} <= set(picture.texts)


def test_a_coupled_part_says_what_it_needs_of_others():
    text = "component C { input on; down: bad; good -> bad : 2 when on }\npart a = Unit(λ = 1); part b = C(on = a.down); down when b.down"
    assert drawn(text, part="b").labels == ["2, when a.down"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--as", "trees"], "tree"),
        (["--part", "pump"], "pump[1]"),
        (["--gate", "noair"], "no_air"),
        (["--depth", "0"], "at least 1"),
        (["--as", "tree", "--values"], "only for a state graph"),
        (["--as", "states", "--depth", "2"], "only for blocks or a tree"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, words, command, folder):
    (folder / "m.mrel").write_text(COOLING)
    outcome = command("draw", "m.mrel", "-o", "p.svg", *options)
    assert outcome.status == 2 and words in outcome.err


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_names_stay_text_in_tikz_and_svg(folder):
    model = markovrel.parse(
        'part "<b>a_1 & $x" = Unit(λ = 1); part b = Unit(λ = 1); down when "<b>a_1 & $x".down or b.up'
    )
    assert "<b>a_1 & $x" in Picture(model.draw()).texts
    model.draw("t.tex")
    subprocess.run(["pdflatex", "-interaction=batchmode", "t.tex"], check=True, capture_output=True)


def test_a_tree_names_the_loss_of_what_works(folder):
    parts = "part a = Unit(λ = 1); part b = Unit(λ = 2); part c = Unit(λ = 3)"
    markovrel.parse(f"{parts}; let power_ok = a.up or b.up; up when power_ok and c.up").draw("t.tex", as_="tree")
    assert "loss of power" in (folder / "t.tex").read_text("utf-8")
