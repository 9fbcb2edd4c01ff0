"""The studies on models with delays, against closed forms."""

import math

import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import markovrel

# Unavailable for λd/(1 + λd) of the time.
UNIT = markovrel.parse("param λ = 0.01; param d = 20; down: b; a -> b : λ; b -> a : after d")


def test_a_sweep_of_a_delay():
    delays = [1, 2, 3, 5, 8, 13, 21, 34, 55]  # enough for a batch, if there were one
    swept = UNIT.sweep("unavailability", "inf", vary={"d": delays})
    assert swept.reached and swept.values == pytest.approx([d / (100 + d) for d in delays], rel=1e-6)


def test_the_delay_that_meets_a_target():
    assert UNIT.find("unavailability", "inf", vary={"d": (1, 50)}, target=0.2)["value"] == pytest.approx(25, rel=1e-6)


def test_the_best_age_for_replacing_a_part():
    model = markovrel.parse(
        "param T = 5; ok -> failed : after weibull(2, 10); ok -> service : after T\n"
        "failed -> ok : after 1; service -> ok : after 1; reward cost: ok -> failed = 10, ok -> service = 1"
    )

    def survives(age):
        return math.exp(-((age / 10) ** 2))

    best = minimize_scalar(lambda age: (10 - 9 * survives(age)) / (quad(survives, 0, age)[0] + 1), bounds=(1, 9))
    found = model.find("mean-reward:cost", "inf", vary={"T": (1, 9)}, minimize=True)
    assert (found["value"], found["achieved"]) == pytest.approx((best.x, best.fun), rel=1e-4)


def test_the_derivatives_by_a_delay_and_a_rate():
    found = UNIT.sensitivity("unavailability", "inf")
    assert found.reached
    assert [own["elasticity"] for own in found["parameters"].values()] == pytest.approx([1 / 1.2] * 2, rel=1e-5)


def test_a_curve_rises_until_the_first_repair_ends():
    from matplotlib.figure import Figure

    [line] = UNIT.plot("unavailability", "0..40", points=9, ax=Figure().subplots()).lines
    assert line.get_ydata()[:5] == pytest.approx([-math.expm1(-0.05 * i) for i in range(5)], rel=1e-4)


def test_a_report_names_the_delays_and_has_no_equations(folder):
    UNIT.report("r.html", "unavailability", "inf")
    page = (folder / "r.html").read_text("utf-8")
    assert "0.1667" in page and "follow a delay (fixed)" in page and "Equations" not in page
