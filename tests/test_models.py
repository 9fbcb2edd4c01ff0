import math
import re

import pytest
from oracles import close
from pictures import Picture

import markovrel

MODELS = [name for name in markovrel.examples() if "." not in name]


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
