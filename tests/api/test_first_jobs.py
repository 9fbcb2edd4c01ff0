"""Corners of the everyday jobs: default measures, targets, field tables and shaded diagrams."""

import math
import re

import pytest

import markovrel
from markovrel.analysis.asking.questions import usual_questions
from markovrel.analysis.instance import Instance
from markovrel.model.questions.answer import Method
from markovrel.support.diagnostics import TooLarge

UNIT = "param λ = 1e-3; param μ = 0.1\ndown: b\na -> b : λ\nb -> a : μ"


@pytest.mark.parametrize("method", [Method.AUTO, Method.SIMULATION])
@pytest.mark.parametrize(
    ("variables", "failure", "repair", "down"),
    [
        ("bool = true", "x[i] -> x[i] = false", "not x[i] -> x[i] = true", "count(x) < 20"),
        ("0..3 = 0", "x[i] < 3 -> x[i] += 1", "x[i] > 0 -> x[i] -= 1", "sum(x) > 20"),
        (
            "{ok, bad} = ok",
            "x[i] == ok -> x[i] = bad",
            "x[i] == bad -> x[i] = ok",
            "count(x[j] == bad for j in 1..40) > 9",
        ),
    ],
)
def test_the_rules_tell_whether_a_chain_that_is_not_built_is_repaired(
    monkeypatch, method, variables, failure, repair, down
):
    def too_large(*_):
        assert method == Method.AUTO, "a simulation explores nothing"
        raise TooLarge("too large")

    monkeypatch.setattr(Instance, "chain", too_large)
    for rules in ([failure], [failure, repair]):
        body = "; ".join(f"when {rule} : i * (2 if {down} else 1)" for rule in rules)
        text = f"var x[1..40]: {variables}\nfor i in 1..40 {{ {body} }}\ndown when {down}"
        asked = usual_questions(markovrel.parse(text)._instance, [10], method)
        assert ("availability" in [question.query.name for question in asked]) == (len(rules) == 2)


def test_a_target_may_be_in_nines():
    found = markovrel.parse(UNIT).find("availability", "inf", vary={"λ": "1e-25..1"}, target="18 nines")
    assert found["value"] == pytest.approx(1e-19, rel=1e-8, abs=0)
    assert "18.0000" in str(found) and "nines" in str(found)


def test_a_target_may_be_a_sil():
    model = markovrel.parse(UNIT)
    found = model.find("pfd-avg", "inf", vary={"λ": "1e-9..1"}, target="SIL 2")
    assert found["value"] == pytest.approx(0.1 / 99, rel=1e-8) and found["sil"] == 2
    with pytest.raises(markovrel.InputError, match="not mttf"):
        model.find("mttf", vary={"λ": "1e-9..1"}, target="SIL 2")


def test_find_shows_no_more_digits_than_the_measure_has():
    queue = "param λ = 1\nvar n: 0..10^15; when true -> n += 1 : λ; when n > 0 -> n -= 1 : 4; down when n >= 9"
    with pytest.warns(markovrel.ModelWarning, match="is an estimate"):
        found = markovrel.parse(queue).find(
            "unavailability", "inf", vary={"λ": "0.5..1.5"}, target=1e-5, method="truncation"
        )
    shown = re.match(r"λ = ([\d.]+)", str(found))[1]
    assert len(shown) < 11
    assert float(shown) == pytest.approx(4 * 1e-5 ** (1 / 9), abs=2 * 10.0 ** (2 - len(shown)))


def test_a_column_that_may_count_units_is_not_passed_over_in_silence(write):
    table = write("disks.csv", "Drive days,Status,Drives\n100,failed,2\n400,running,50\n")
    with pytest.warns(markovrel.ModelWarning, match="'Drives' is not read"):
        found = markovrel.fit(table, law="exponential")
    assert found["parameters"]["rate"]["value"] == pytest.approx(1 / (500 * 24))


def test_states_with_overlapping_clocks_are_shaded_by_simulation():
    text = (
        "var a: bool = true; var b: bool = true\nwhen a -> a = false : after weibull(2, 100)\n"
        "when b -> b = false : after weibull(2, 100)\nwhen not b and not a -> b = true : after 1e6\ndown when not a"
    )
    picture = markovrel.parse(text, reduce=False).draw(t=100, as_="states")
    shares = sorted(map(float, re.findall(r">(0\.\d+)<", picture)))
    p = math.exp(-1)
    assert shares == pytest.approx([p * p, p * (1 - p), p * (1 - p), (1 - p) ** 2], rel=0.03)
    assert "simulated" in picture
