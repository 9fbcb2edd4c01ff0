"""Right numbers that could mislead, and what is said beside them."""

import math

import pytest
from oracles import close

import markovrel


def test_a_value_on_a_limit_gets_the_lower_band():
    result = markovrel.parse("down: b\na -> b : 1e-3\nb -> a : 0.099").solve("pfd-avg", "inf")
    assert result["results"][0]["sil"] == 1


def test_a_frequency_of_zero_from_a_dead_system_is_explained():
    assert "down for good" in markovrel.load("example:1oo1").solve("pfh", "inf").warnings[0]


def test_a_period_is_ranked_by_its_trend():
    model = markovrel.parse("param λ = 1e-6; param T = 1000\ndown: d\nok -> d : λ\nevery T { d -> ok }")
    found = model.set(T=3500).sensitivity("pfd-avg", 10_000)["parameters"]["T"]
    mean = [1 + math.expm1(-1e-6 * period) / (1e-6 * period) for period in (5000, 10_000 / 3)]
    assert found["trend"] == close(math.log(mean[0] / mean[1]) / math.log(1.5), 1e-8)


@pytest.mark.parametrize(
    ("rest", "measure", "time"),
    [
        ("a -> f : 1; b -> g : 1; f -> ok : 1/199; g -> ok : 1", "unavailability", "inf"),
        ("a -> c : 1e4; b -> c : 0.01; c -> f : 1e4; state g", "unreliability", 1),
    ],
)
def test_paths_with_equal_chances_are_ranked_by_their_shares(rest, measure, time):
    model = markovrel.parse(f"down: f, g; initial: ok; ok -> b : 1e-6; ok -> a : 1e-6; {rest}")
    first, second = model.explain(measure, time)["paths"]
    assert first["probability"] == second["probability"] and "a" in first["states"]
    assert first["share"] == close(0.995, 0.01)


@pytest.mark.parametrize("format", ["python", "excel"])
@pytest.mark.parametrize("chance", ["1 - (1 - p)^n", "1 - exp(-n*p)", "log(1 + n*p)", "1 - (1 - p)^1000"])
def test_exports_keep_tiny_arguments(chance, format):
    model = markovrel.parse(f"param p = 1e-22; param n = 1000\nlet q = {chance}\ndown: f\nok -> f : q")
    text, scope = model.formula("mttf").export(format), {"EXP": math.exp, "LN": math.log, "ABS": abs}
    if format == "python":
        exec(text, scope)
        assert scope["mttf"]() == close(1e19)
        return
    scope["IF"] = lambda condition, yes, no: yes if condition else no
    for row, line in enumerate(text.splitlines(), 1):
        scope[f"B{row}"] = value = eval(line.split("\t")[1].lstrip("=").replace("^", "**"), scope)
    assert value == close(1e19)


def test_a_formula_says_that_it_divides_by_a_zero():
    with pytest.warns(markovrel.AccuracyWarning, match="α = 0"):
        markovrel.parse("param λ = 1e-3; param α = 0\ndown: f\na -> b : λ + α\nb -> f : λ").formula()


def test_a_name_that_ends_in_xlsx_gives_a_workbook(command):
    import openpyxl

    command("solve", "example:unit", "-m", "mttf", "-o", "r.xlsx")
    command("formula", "example:unit", "-m", "mttf", "-o", "f.xlsx")
    assert openpyxl.load_workbook("r.xlsx").active["A2"].value == "mttf"
    assert [*openpyxl.load_workbook("f.xlsx").active.values][-1][1].startswith("=")
    assert command("equations", "example:unit", "-o", "e.xlsx").status == 2


def test_a_long_range_of_reconfigurations_is_refused():
    with pytest.raises(markovrel.InputError, match="limit"):
        markovrel.array(modules=9, failure_rate=1, glitch_rate=1, recovery_rate=1, t=1, reconfigurations="0..20000")


@pytest.mark.parametrize(
    "text",
    [
        "var a: bool = true; var b: bool = true\nwhen a -> a = false : 1\nwhen b and not either -> b = false : 3\n"
        "label left when not a; label right when not b; label either when left or right; down when either",
        "label left: l; label right: r; label either when count(left, right) > 0; down when either\n"
        "ok -> l : 1; ok -> r : 0 if either else 3",
    ],
)
def test_a_label_may_stand_in_any_condition(text):
    assert float(markovrel.parse(text).solve("mttf")) == close(0.25)


def test_a_label_gives_way_to_a_variable_and_cannot_hold_itself():
    text = "var a: bool = true\nwhen a -> a = false : 2\nlabel a when not a\ndown when not a"
    assert float(markovrel.parse(text).solve("mttf")) == close(0.5)
    with pytest.raises(markovrel.InputError, match="circular"):
        markovrel.parse(text + "\nlabel p when q; label q when p")
