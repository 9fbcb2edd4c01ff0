import re
import shutil
import subprocess
import warnings

import networkx
import numpy as np
import pytest
from pictures import HOSTILE, Picture

import markovrel


def drawn(text, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(never used|cannot be reached)")
        return Picture(markovrel.parse("param λ = 1e-3; param μ = 0.1; param c = 0.9\n" + text).draw(**options))


@pytest.mark.parametrize(
    ("suffix", "start"), [("svg", b"<?xml"), ("png", b"\x89PNG"), ("pdf", b"%PDF"), ("dot", b"digraph")]
)
def test_each_format_is_written_quietly(suffix, start, command, folder):
    outcome = command("draw", "example:tmr", "-o", f"g.{suffix}")
    assert (outcome.status, outcome.err) == (0, "")
    assert (folder / f"g.{suffix}").read_bytes().startswith(start)


def test_text_stays_text_in_a_diagram():
    assert {"<b>lost</b>", "a\\N {x} $y$"} <= set(Picture(markovrel.parse(HOSTILE)._repr_svg_()).texts)


def test_a_long_chain_loses_its_middle():
    picture = drawn("for i in 0..99 { S[i] -> S[i+1] : λ*c + μ }")
    assert {"S[0]", "S[100]"} <= set(picture.places)
    assert f"The dots stand for {101 - len(picture.places)} more states." in picture.texts


def test_a_long_chain_keeps_its_length_as_a_symbol():
    picture = Picture(markovrel.load("example:glitch").draw())
    assert {"nλc", "(n − 1)λc", "nμc"} <= set(picture.labels)
    assert "Here n = 10,000, so there are 10,001 states." in picture.texts


def test_the_length_stays_a_number_if_the_symbol_would_misstate_a_rate():
    picture = drawn("const n = 50; for i in 0..n-1 { S[i] -> S[i+1] : min(n - i, 49)*λ*c + μ }")
    assert any(text.startswith("The dots stand for") for text in picture.texts)


@pytest.mark.parametrize(("name", "shown"), [("2oo3", 20), ("1oo2", 10), ("rns-rule-degradation", 19)])
def test_a_graph_of_twenty_states_is_drawn_whole(name, shown):
    picture = Picture(markovrel.load(f"example:{name}").draw())
    assert len(picture.places) == shown and picture.faults() == [] and picture.points >= 7


def test_a_state_of_parts_is_named_by_what_has_failed():
    picture = drawn("part fan = Unit(λ = λ); part pump = Unit(λ = μ*c); down when fan.down and pump.down", as_="states")
    assert {"all up", "fan", "pump", "fan, pump", "Each state shows what has failed."} <= set(picture.texts)


def test_labelled_sets_have_their_own_rims_and_a_key():
    model = markovrel.parse("down: s, h; label safe: s; label hazardous: h; ok -> s : 1; ok -> h : 2")
    assert {"safe", "hazardous", "down"} <= set(Picture(model.draw()).texts)
    states = dict(re.findall(r'(?s)data-name="(\w+)"(.*?)</g>', model.draw()))
    rims = {name: tuple(re.findall(r'stroke-(?:width|dasharray)="[^"]*"', body)) for name, body in states.items()}
    assert len({rims["ok"], rims["s"], rims["h"]}) == 3


def test_a_note_counts_the_merged_states_that_it_does_not_list():
    texts = Picture(markovrel.load("example:bridge").draw(as_="states")).texts
    assert "and 3 more" in " ".join(texts)  # the bridge has 16 down states: one is drawn, and 12 are listed


def test_a_frame_names_what_works():
    texts = Picture(markovrel.load("example:data-centre").draw()).texts
    assert "source" in texts and not any("no_" in text for text in texts)


def test_interchangeable_parts_are_drawn_merged_and_counted():
    picture = Picture(markovrel.load("example:pump-station", set={"n": 60}).draw())
    assert {"60", "59", "Each state shows count(ok).", "Interchangeable parts are merged."} <= set(picture.texts)


def test_a_chain_lies_on_a_line_a_lattice_on_a_grid_and_a_ring_on_a_circle():
    chain = drawn("for i in 0..4 { S[i] -> S[i+1] : λ*c; S[i+1] -> S[i] : μ; S[i] -> F : λ*(1-c) }").places
    assert len({round(chain[f"S[{i}]"][1]) for i in range(6)}) == 1
    lattice = drawn("for i in 0..2 { for j in 0..3 { S[i,j] -> S[i+1,j] : λ; S[j,i] -> S[j,i+1] : μ*c } }").places
    assert [len(set(axis)) for axis in np.round(list(lattice.values())).T] == [4, 4]
    ring = np.array(list(drawn("for i in 0..6 { S[i] -> S[mod(i+1, 7)] : λ*c + μ }").places.values()))
    assert np.ptp(np.hypot(*(ring - ring.mean(axis=0)).T)) < 0.5


def test_a_long_chain_is_folded_to_fit_the_page():
    picture = drawn("for i in 0..29 { S[i] -> S[i+1] : λ*c; S[i+1] -> S[i] : μ }")
    assert len(picture.places) == 31 and picture.faults() == [] and picture.crossings() == 0


def random_edges(seed, size, extra):
    random = np.random.default_rng(seed)
    edges = {(int(random.integers(max(0, k - 3), k)), k) for k in range(1, size)}
    edges |= {(b, a) for a, b in edges if random.random() < 0.4}
    return sorted(edges | {tuple(random.choice(size, 2, replace=False).tolist()) for _ in range(extra)})


@pytest.mark.parametrize("seed", range(14))
def test_random_graphs_are_legible_and_small_planar_ones_have_no_crossing(seed):
    size, rates = 4 + seed, ["λ", "2*λ*c", "μ", "3*λ*(1-c)"]
    edges = random_edges(seed, size, 2 + seed // 3)
    text = f"down: S{size - 1}\n" + "\n".join(f"S{a} -> S{b} : {rates[i % 4]}" for i, (a, b) in enumerate(edges))
    picture = drawn(text)
    assert picture.faults() == []
    if size <= 12 and networkx.is_planar(networkx.Graph(edges)):
        assert picture.crossings() == 0
    assert len(picture.labels) == len(edges) or any("stand" in line for line in picture.texts)
    assert drawn(text).places == picture.places


def test_rates_are_simplified_and_values_shown_on_request():
    text = "a -> b : λ*(1-c) + λ*c; b -> a : 2*μ"
    assert drawn(text).labels == ["λ", "2μ"]
    assert drawn(text, values=True).labels == ["0.001", "0.2"]


def test_whatever_is_left_out_is_said_and_full_leaves_nothing_out():
    model = markovrel.load("example:1oo2")
    assert any(text.startswith("Not drawn: every") for text in Picture(model.draw()).texts)
    assert len(Picture(model.draw(full=True)).labels) == 23


def test_pins_are_in_grid_units_and_the_rest_is_placed_around_them():
    places = drawn(
        'state a at (0, 0); state b "x" at (2, 1); state c at (1, -1); a -> b : λ; b -> d : μ; d -> c : c'
    ).places
    a, b, c = (np.array(places[name]) for name in "abc")
    assert (b - a) / (c - a) == pytest.approx([2, -1], abs=0.01) and b[1] < a[1] and len(places) == 4


def test_a_narrow_figure_keeps_its_text_readable():
    picture = Picture(markovrel.load("example:pump-station").draw(width="3.5in", title=False))
    assert picture.width <= 252 and picture.points >= 7 and not any("pumps" in text for text in picture.texts)


def test_states_are_shaded_by_their_probabilities():
    assert {"0.368", "0.632"} <= set(drawn("a -> b : λ", t=1000).texts)


def test_a_ladder_for_any_size():
    picture = Picture(markovrel.load("example:glitch").draw(keep="n"))
    assert {"nλc", "(n − 1)λc", "λc", "nμc"} <= set(picture.labels) and "Sn" in picture.texts


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_tikz_and_pdf_have_the_size_of_the_svg(folder):
    model = markovrel.load("example:rns-replacement")
    model.draw("t.tex")
    model.draw("g.pdf")
    subprocess.run(
        ["pdflatex", "-interaction=batchmode", r"\pdfobjcompresslevel=0 \input t.tex"], check=True, capture_output=True
    )
    widths = [
        float(re.search(r"Page size: +([\d.]+)", subprocess.check_output(["pdfinfo", name], text=True))[1])
        for name in ("t.pdf", "g.pdf")
    ]
    assert widths == pytest.approx([Picture(model.draw()).width] * 2, rel=0.04)


def test_periodic_moves_are_dashed_and_in_the_equations():
    model = markovrel.parse("down: b; a -> b : 1e-3; every 6 month { b -> a : 0.9 }")
    assert "0.9, every 6 month" in Picture(model.draw()).labels and "stroke-dasharray" in model.draw()
    assert "P[a]⁺ = P[a] + 0.9·P[b]" in model.equations()
