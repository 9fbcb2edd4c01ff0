"""Formulas under delays, beside what renewal arguments give by hand."""

import math

import pytest
from oracles import close

import markovrel

MIRROR = "param λ = 1e-3; down: none; two -> one : 2λ; one -> none : λ; one -> two : after "


@pytest.mark.parametrize(
    "law, loses",
    [
        ("10 h", lambda rate: -math.expm1(-10 * rate)),
        ("gamma(2, 5 h)", lambda rate: 5 * rate * (2 + 5 * rate) / (1 + 5 * rate) ** 2),
        ("gamma(1, 5 h)", lambda rate: 5 * rate / (1 + 5 * rate)),
        ("uniform(0, 20 h)", lambda rate: -sum((-20 * rate) ** k / math.factorial(k + 1) for k in range(1, 30))),
    ],
)
def test_a_mirror_keeps_its_digits(law, loses):
    formula = markovrel.parse(MIRROR + law).formula("mttf", format="python")
    for rate in (0.02, 1e-17):
        assert formula(λ=rate) == close(1 / rate + 1 / (2 * rate * loses(rate)), 1e-12)


def test_the_leading_order_needs_only_the_mean():
    formula = markovrel.parse(MIRROR + "triangular(1 h, 2 h, 9 h)").formula("mttf", approx="λ", format="python")
    assert formula(λ=1e-5) == close(1 / (2 * 1e-10 * 4), 1e-12)


def test_availability_is_a_ratio_of_means():
    model = markovrel.parse("param k = 2; down: b; a -> b : after weibull(k, 9); b -> a : after lognormal(2, 3)")
    up, down = 9 * math.gamma(1.25), 2 * math.exp((math.log(3) / 1.6448536269514722) ** 2 / 2)
    assert model.formula("availability", "inf", format="python")(k=4) == close(up / (up + down), 1e-12)


def test_a_delayed_loop_earns_each_time():
    model = markovrel.parse("param λ = 0.1; a -> a : after 2; a -> b : λ; reward n: a -> a = 1")
    assert model.formula("accumulated:n", "inf", format="python")(λ=0.3) == close(1 / math.expm1(0.6), 1e-12)


@pytest.mark.parametrize(
    "name, measure, says",
    [
        ("erasure-rebuild", "mttf", "runs on through a move"),
        ("age-replacement", "mttf", "several delays race"),
        ("battery", "reliability", "only limits and mean times"),
    ],
)
def test_refusals(name, measure, says):
    with pytest.raises(markovrel.NoAnswer, match=says):
        markovrel.load(f"example:{name}").formula(measure)
