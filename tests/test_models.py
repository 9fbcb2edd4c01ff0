import math
import re

import pytest
from oracles import IS_LONG_SEARCH, close
from pictures import Picture

import markovrel
from markovrel.model.measures import MEASURES, MeasureArgument

MODELS = [name for name in markovrel.examples() if "." not in name]
FEW_STATES = ("array-module", "erasure", "flight", "raid6", "rns-replacement", "standby", "tmr", "unit")
# One model of each kind; a longer search takes them all.
KINDS = MODELS if IS_LONG_SEARCH else "tmr 1oo2 flight glitch bridge battery data-centre".split()


@pytest.mark.parametrize("name", MODELS)
def test_shipped_model_names_its_source_and_gives_its_known_answers(name):
    text, model = markovrel.example_text(name), markovrel.load(f"example:{name}")
    known = re.findall(r"(?m)^# Known: (\S+)(?: at (\S+))? = (\S+),", text)

    assert text.startswith("# Source:") and known
    assert model.check().warnings == []
    for measure, time, value in known:
        rel = 1e-7 if "weibull" in name or ": after" in text else 1e-10
        assert float(model.solve(measure, time or None)) == close(float(value), rel)


@pytest.mark.parametrize("name", MODELS)
def test_shipped_model_is_drawn_legibly(name):
    model = markovrel.load(f"example:{name}")
    picture = Picture(model.draw())
    assert picture.faults() == [] and any(text and model.title.startswith(text) for text in picture.texts)


def test_glitch_model_is_binomial():
    glitched = 10_000 * 1e-2 / 10.01 * -math.expm1(-10.01 * 0.3)
    assert float(markovrel.load("example:glitch").solve("reward:glitched", 0.3)) == close(glitched, 1e-8)


ARGUMENTS = {MeasureArgument.LEVEL: ":0.9", MeasureArgument.STATES: ":down"}


@pytest.mark.parametrize("name", KINDS)
def test_every_command_and_measure_answers_or_refuses(name, command):
    """Any other ending is an exception here."""
    path = f"example:{name}"
    summary = markovrel.load(path).check()
    small = ["--set", "n=4"] if name == "glitch" else []
    arguments = ARGUMENTS | {MeasureArgument.REWARD: f":{(summary['rewards'] or ['none'])[0]}"}
    measures = [measure + arguments.get(row.argument, "") for measure, row in MEASURES.items()]
    first, value = next(iter(summary["parameters"].items()))
    runs = [["solve", "-m", measure, "-t", "100,inf"] for measure in measures]
    runs += [["formula", "-m", measure, "--timeout", "1.5"] for measure in measures if name in FEW_STATES]
    runs += [["formula", "-m", measure, "-t", "inf", "--timeout", "2"] for measure in ("mttf", "pfd-avg", "mut")]
    runs += [["check"], ["equations"], ["convert", "-o", "m.xlsx"], ["convert", "-o", "m.prism"]]
    for study in (
        ["sweep", "--vary", f"{first}={value},{value / 2}"],
        ["find", "--vary", f"{first}={value / 2}..{value}", "--minimize"],
        ["uncertainty", "--vary", f"{first}~uniform({value / 2}, {value})", "--samples", "32"],
        ["sensitivity"],
        ["explain"],
        ["plot", "-o", "p.svg", "--points", "9"],
        ["report", "-o", "r.html"],
    ):
        runs.append([*study, "-m", "pfd-avg", "-t", "100"])
    if summary["states"] > 100 and "part " in markovrel.example_text(name):  # these work on every state
        slow = {"probabilities", "equations", "m.xlsx", "formula", "report", "find"}
        runs = [run for run in runs if not slow & set(run)]
    if name == "weibull-pair":  # each of their many solves is an integration
        runs = [
            run
            for run in runs
            if not {"find", "uncertainty", "report", "sensitivity", "mission-time:0.9", "life-deviation"} & set(run)
        ]
    assert {command(run[0], path, *run[1:], *small).status for run in runs} <= {0, 1, 2}
