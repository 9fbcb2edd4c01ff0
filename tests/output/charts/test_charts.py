import itertools
from xml.etree import ElementTree

import matplotlib.figure
import pytest

import markovrel
from markovrel.model.questions.answer import Options
from markovrel.output.charts import rendering
from markovrel.output.charts.curves import time_chart
from markovrel.studies.curves import curves


def test_the_saw_tooth_is_drawn_in_full():
    instance = markovrel.parse("down: b; a -> b : 1e-6; every 700 { b -> a }")._instance
    chart = time_chart([("", "h", curves(instance, ["unavailability", "pfd-avg"], [0, 5000], Options())[0])], "", False)
    heights = chart.lines[0].y
    assert sum(a > 6.9e-4 and b < 1e-9 for a, b in itertools.pairwise(heights)) == 7
    assert chart.sil_limits == [1e-1, 1e-2, 1e-3, 1e-4]


def test_models_in_other_units_share_one_axis():
    studies = [markovrel.parse(f"unit {unit}; down: b; a -> b : 1/yr")._instance for unit in ("h", "yr")]
    drawn = [
        ("", unit, curves(instance, ["hazard"], [0, end], Options())[0])
        for instance, unit, end in zip(studies, ("h", "yr"), (8760, 1))
    ]
    first, second = time_chart(drawn, "", False).lines
    assert first.x == pytest.approx(second.x) and first.y == pytest.approx(second.y, abs=0)


@pytest.mark.parametrize(
    "arguments",
    [
        "plot example:tmr example:standby -m reliability -t 0..5000 -o p.svg",
        "sweep example:tmr -m mttf --vary c=0.9..1 --plot p.svg",
        "sensitivity example:tmr -m mttf --plot p.svg",
        "uncertainty example:tmr -m mttf --vary c~beta(99,1) --plot p.svg",
        "allocate example:byte-channels -t 1 --budget 30 --plot p.svg",
        "rns compare --bytes 1 --bit-rate 1e-8 -t 1..1e5 --log --plot p.svg",
        "tmr example:network --draw p.svg",
    ],
)
def test_commands_draw(arguments, command, folder):
    assert command(*arguments.split()).status == 0
    assert ElementTree.parse(folder / "p.svg").getroot().tag.endswith("svg")


def test_curves_go_on_the_callers_axes_with_symbols_and_labels():
    axes = matplotlib.figure.Figure().subplots()
    assert markovrel.load("example:unit").plot("reliability", 1000, ax=axes, label="_one $unit") is axes
    markovrel.load("example:tmr").plot("reliability", 1000, ax=axes, label="three")
    assert (axes.get_ylabel(), axes.get_xlabel()) == ("$R(t)$", "$t$ (h)")
    assert [text.get_text().strip("\u200b") for text in axes.get_legend().get_texts()] == [r"_one \$unit", "three"]
    assert axes.lines[0].get_color() != axes.lines[1].get_color()


def test_the_legend_of_many_states_stays_on_the_page():
    instance = markovrel.load("example:2oo3")._instance
    figure = rendering._figure(
        time_chart([("", "h", curves(instance, ["probabilities"], [0, 100, 200], Options())[0])], "", False)
    )
    figure.draw_without_rendering()
    box, texts = figure.legends[0].get_window_extent(), figure.legends[0].get_texts()
    assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= figure.bbox.x1 and texts[-1].get_text() == "5 more"
