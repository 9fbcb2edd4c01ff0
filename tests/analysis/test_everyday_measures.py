import math

import pytest
from oracles import close

import markovrel

TRIPS = "param λ = 1e-5; down: d; label tripped: s; ok -> d : λ; d -> ok : 0.1; ok -> s : 4e-5; s -> ok : 0.5"
STAGES = "param a = 1/3; param b = 1/4; down: z; x -> y : a; y -> z : b"


def test_the_risk_reduction_factor_and_spurious_trips():
    model, up = markovrel.parse(TRIPS), 1 / (1 + 1e-4 + 8e-5)
    found = model.solve(["rrf", "frequency:tripped", "mean-frequency:tripped", "mean-time:tripped"], "inf")
    assert list(found.values) == [close(x) for x in (1e4 / up, 4e-5 * up, 4e-5 * up, (1 + 1e-4) / 4e-5)]
    assert model.formula("rrf", "inf")(λ=2e-5) == close((1 + 2e-4 + 8e-5) / 2e-4)
    assert model.formula("mean-time:tripped")(λ=0.1) == close(2 / 4e-5)


def test_the_density_and_the_deviation_of_two_stages():
    model = markovrel.parse(STAGES)
    assert list(model.solve(["life-deviation", "density"], 12).values) == [close(5), close(math.exp(-3) - math.exp(-4))]
    assert model.solve("life-deviation", certify=True).lower[0] == close(5)
    assert model.formula("life-deviation")(a=1 / 5, b=1 / 12) == close(13)
    assert str(markovrel.parse("param λ; down: b; a -> b : λ").formula("life-deviation")).startswith("σ = 1/λ")
    assert float(markovrel.parse(STAGES + "; x -> safe : 1").solve("life-deviation")) == math.inf


@pytest.mark.parametrize(
    ("text", "variance"),
    [
        ("param λ = 1; down: b; a -> b : λ; phase rest for 2 { λ = 0 }", 1),
        ("down: c; a -> b : after weibull(2, 1); b -> c : 0.5", 5 - math.pi / 4),
        ("down: c; a -> b : 2; b -> a : after 3; a -> c : 1", 1 + 6 * 9 + 2 * 6),
        ("part u[1..20] = Unit(λ = 1); down when all(u.down)", sum(k**-2 for k in range(1, 21))),
    ],
)
def test_the_deviation_with_ageing_delays_and_modules(text, variance):
    assert float(markovrel.parse(text).solve("life-deviation")) == close(math.sqrt(variance), 1e-7)


def test_entries_into_a_label_from_modules_and_under_events():
    text = "part u[i in 1..9] = Tested(λ = i/100, T = 10); label any_failed when any(u.down)"
    found = markovrel.parse(text).solve("mean-frequency:any_failed", "inf")
    assert float(found) == close(-math.expm1(-4.5) / 10, 1e-9)
