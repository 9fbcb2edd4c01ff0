import hashlib
import itertools
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

import markovrel
from markovrel.output.charts.curves import time_chart
from markovrel.output.diagrams import dot
from markovrel.studies.curves import curves

HOSTILE = 'title "<script>alert(1)</script> $x^ & co"\nparam p = 1e-3 "<img src=x>"\ndown: "<b>lost</b>"\n"a\\N {x} $y$" -> "<b>lost</b>" : p'


def texts_of(svg):
    return [
        "".join(element.itertext()) for element in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
    ]


@pytest.mark.parametrize(
    ("suffix", "start"), [("svg", b"<?xml"), ("png", b"\x89PNG"), ("pdf", b"%PDF"), ("dot", b"digraph")]
)
def test_each_format_is_written_quietly(suffix, start, command, folder):
    outcome = command("draw", "example:tmr", "-o", f"g.{suffix}")
    assert (outcome.status, outcome.err) == (0, "")
    assert (folder / f"g.{suffix}").read_bytes().startswith(start)


def test_text_stays_text_in_a_diagram():
    assert {"<b>lost</b>", "a\\N {x} $y$"} <= set(texts_of(markovrel.parse(HOSTILE)._repr_svg_()))


def test_a_long_chain_loses_its_middle():
    assert "9,994 more states" in texts_of(markovrel.load("example:glitch")._repr_svg_())


def test_interchangeable_parts_are_drawn_merged():
    texts = texts_of(markovrel.load("example:pump-station", set={"n": 60})._repr_svg_())
    assert "ok=[1×0,59×1]" in texts and any("merged" in text for text in texts)


@pytest.mark.parametrize("name", ["tmr", "rns-degradation", "rns-replacement", "1oo2"])
def test_no_label_lies_on_another(name):
    layout = json.loads(dot.render(markovrel.load(f"example:{name}")._diagram("dot").decode(), "json0"))
    centres = [tuple(map(float, edge["lp"].split(","))) for edge in layout["edges"] if "lp" in edge]
    assert all(abs(a[0] - b[0]) > 30 or abs(a[1] - b[1]) > 12 for a, b in itertools.combinations(centres, 2))


def test_periodic_moves_are_dashed_and_in_the_equations():
    model = markovrel.parse("down: b; a -> b : 1e-3; every 6 month { b -> a : 0.9 }")
    assert re.search(r"0\.9, every 6 month.*style=dashed", model._diagram("dot").decode())
    assert "P[a]⁺ = P[a] + 0.9·P[b]" in model.equations()


def test_the_saw_tooth_is_drawn_in_full():
    instance = markovrel.parse("down: b; a -> b : 1e-6; every 700 { b -> a }")._instance
    chart = time_chart([("", "h", curves(instance, ["unavailability", "pfd-avg"], [0, 5000])[0])], "", False)
    heights = chart.lines[0].y
    assert sum(a > 6.9e-4 and b < 1e-9 for a, b in itertools.pairwise(heights)) == 7
    assert chart.sil_limits == [1e-1, 1e-2, 1e-3, 1e-4]


def test_models_in_other_units_share_one_axis():
    studies = [markovrel.parse(f"unit {unit}; down: b; a -> b : 1/yr")._instance for unit in ("h", "yr")]
    drawn = [
        ("", unit, curves(instance, ["hazard"], [0, end])[0])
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


def test_the_report_holds_every_part(folder):
    markovrel.load("example:tmr").report("r.html", t="1yr")
    page = (folder / "r.html").read_text("utf-8")
    checksum = hashlib.sha256(markovrel.example_text("tmr").encode()).hexdigest()
    for part in (
        "<svg",
        "<math",
        "279158.3333",
        "dP[three]/dt",
        "failure rate of one module",
        "-81.230918",
        "83.52%",
        checksum,
        markovrel.__version__,
    ):
        assert part in page
    assert "Left out" not in page and not re.search(r"""(src|href)=["']http""", page)


def test_the_report_keeps_text_as_text(folder):
    markovrel.parse(HOSTILE).report("r.html", t=100)
    page = (folder / "r.html").read_text("utf-8")
    assert "&lt;script&gt;" in page and not re.search("<script|<img|<b>", page)


@pytest.mark.skipif(shutil.which("chromium") is None, reason="chromium is not installed")
def test_a_browser_shows_the_report(folder):
    markovrel.parse(HOSTILE).report("r.html", t=100)
    quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    browser = [
        "chromium",
        *quiet.split(),
        *as_root,
        f"--user-data-dir={folder}/profile",
        "--dump-dom",
        (folder / "r.html").as_uri(),
    ]
    shown = subprocess.run(browser, capture_output=True, text=True, check=True, timeout=120).stdout
    assert shown.count("<svg") == 3 and "<h1>&lt;script&gt;" in shown
