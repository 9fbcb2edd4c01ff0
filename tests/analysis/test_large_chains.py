import itertools
from fractions import Fraction

import pytest
from oracles import assert_covered, at_least, exact, mp, unit_down

import markovrel
from markovrel.model.questions.answer import Method

FLEET = """
var ok[1..12]: bool = true
for i in 1..12 { when ok[i] -> ok[i] = false : 1e-4 * i; when not ok[i] -> ok[i] = true : 0.05 + i/1000 }
down when count(ok) <= 5
"""
POOLS = """
var a: 0..14 = 0; var b: 0..14 = 0; var c: 0..14 = 0
when a < 14 -> a += 1 : (14 - a) * 1e-2; when a > 0 -> a -= 1 : a * 360
when b < 14 -> b += 1 : (14 - b) * 1e-4; when b > 0 -> b -= 1 : b / 24
when c < 14 -> c += 1 : (14 - c) * 1e-6; when c > 0 -> c -= 1 : c * 1e-5
down when a + b + c >= 7
"""


def fleet_down(time):
    return at_least(7, [unit_down(Fraction(i, 10_000), Fraction(50 + i, 1000), time) for i in range(1, 13)])


@pytest.mark.parametrize("method", ["auto", "uniformization"])
def test_tiny_transient_values(method):
    result = markovrel.parse(FLEET, reduce=False).solve("unavailability", [0.1, 10, 300], method=method)
    assert_covered(result, [fleet_down(exact(t)) for t in ("0.1", 10, 300)], 1e-8)


@pytest.mark.parametrize("method", ["auto", "gauss-seidel", "elimination"])
def test_tiny_limit(method):
    assert_covered(
        markovrel.parse(FLEET, reduce=False).solve("unavailability", "inf", method=method), [fleet_down(None)], 1e-8
    )


def test_a_large_and_stiff_chain_takes_the_implicit_method():
    pools = [("1e-2", 360), ("1e-4", Fraction(1, 24)), ("1e-6", "1e-5")]
    result = markovrel.parse(POOLS, reduce=False).solve("unavailability", [8760, 87600])
    assert result.method == Method.IMPLICIT
    assert_covered(result, [at_least(7, [unit_down(*pool, t) for pool in pools] * 14) for t in (8760, 87600)], 1e-8)


def test_mttf_of_a_long_ladder():
    model = markovrel.parse(
        "var x: 0..5000 = 0; when x < 5000 -> x += 1 : 1; when x > 0 -> x -= 1 : 1.01; down when x == 5000"
    )
    passages = itertools.accumulate(range(4999), lambda before, _: 1 + exact("1.01") * before, initial=mp.mpf(1))
    assert_covered(model.solve("mttf"), [sum(passages)], 1e-8)


def test_a_slow_leak_is_not_taken_for_the_limit():
    text = FLEET.replace(
        "down when count(ok) <= 5", "var old: bool; when true -> old = not old : 1e-12 if old else 3e-12; down when old"
    )
    result = markovrel.parse(text, reduce=False).solve("unavailability", "inf")
    assert abs(float(result) - 0.75) <= result.error[0]


def test_hopeless_work_is_refused_early(monkeypatch):
    monkeypatch.setattr("markovrel.analysis.chains.methods.PATIENCE", 1e-3)
    with pytest.raises(markovrel.NoAnswer, match="large and stiff"):
        markovrel.parse(POOLS, reduce=False).solve("unavailability", 1e5)


def test_late_times_take_no_more_steps_than_mixing_does():
    model, times = markovrel.parse(FLEET, reduce=False), [30, 1e5, 1e7]
    assert_covered(model.solve("unavailability", times), [fleet_down(exact(t)) for t in times], 1e-8)
    small = markovrel.parse(
        FLEET.replace("12", "9").replace("1e-4", "3e-4").replace("<= 5", "<= 2") + "reward r = 1 + count(ok)",
        reduce=False,
    )
    asked = {"measure": ["unreliability", "hazard", "mean-unavailability"], "t": [500, 2e6], "query": "R=? [ C<=2e6 ]"}
    swept, squared = small.solve(**asked, method="implicit"), small.solve(**asked, method="squaring")
    assert (abs(swept.values - squared.values) <= swept.error + squared.error).all()


def test_an_integral_past_the_plateau_with_absorption():
    text = FLEET.replace(
        "down when count(ok) <= 5", "var dead: bool; when not dead -> dead = true : 1e-7; down when dead"
    )
    text = text.replace("when ok", "when not dead and ok").replace("when not ok", "when not dead and not ok")
    result = markovrel.parse(text, reduce=False).solve(
        ["unavailability", "mean-unavailability", "mean-availability"], 1e7
    )
    assert_covered(result, [1 - mp.exp(-1), mp.exp(-1), 1 - mp.exp(-1)], 1e-8)


@pytest.mark.parametrize("leak", ["1e-7", "1e-13"])
def test_a_false_plateau_is_not_extrapolated(leak):
    text = FLEET.replace("12", "10").replace(
        "down when count(ok) <= 5", f"var old: bool; when true -> old = not old : {leak}; down when old"
    )
    assert_covered(
        markovrel.parse(text, reduce=False).solve("unavailability", 1e7), [unit_down(leak, leak, 10**7)], 1e-8
    )


def test_every_probability_of_a_long_chain():
    result, share = markovrel.load("example:glitch").solve("probabilities", 1), unit_down("1e-2", 10, 1)
    assert result.reached
    assert result.values[250] == pytest.approx(
        float(mp.binomial(10_000, 250) * share**250 * (1 - share) ** 9750), rel=1e-8, abs=0
    )


@pytest.mark.parametrize("method", ["uniformization", "implicit"])
def test_thousands_of_tiny_inflows_to_a_full_state_all_count(method):
    text = "down: dead; for i in 1..5000 { hub -> S[i] : 1e-13; S[i] -> hub : 1; S[i] -> dead : 1e-4 }"
    text = f"initial: hub; hub -> dead : 1e-4; {text}"
    result = markovrel.parse(text, reduce=False).solve("unreliability", 5000, method=method, rtol=1e-10)
    assert_covered(result, [1 - mp.exp(-0.5)])


@pytest.mark.parametrize(("time", "method"), [(2000, "uniformization"), (2000, "implicit"), ("inf", "gauss-seidel")])
def test_a_hub_with_thousands_of_edges_keeps_its_mass(time, method):
    text = "initial: hub; down: S[1]; for i in 1..5000 { hub -> S[i] : 1e-4; S[i] -> hub : 0.7 }"
    result = markovrel.parse(text, reduce=False).solve("unavailability", time, method=method)
    assert_covered(result, [exact("0.5") / exact("1.2") / 5000], 1e-8)
