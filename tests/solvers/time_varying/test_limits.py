"""Rates with windows, periods, peaks and long tails, against closed forms."""

import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_covered, close, exact, mp, rates, unit_down
from scipy.integrate import solve_ivp

import markovrel


def life(rate):
    return markovrel.parse(f"down: f\nok -> f : {rate}")


@given(st.integers(1, 10**6), st.integers(1, 1000), st.integers(-12, 0), st.sampled_from(["1e7", "inf"]))
def test_a_window_is_found_wherever_it_lies(opens, width, power, time):
    result = life(f"1e{power} if {opens} < t < {opens + width} else 0").solve("unreliability", time)
    assert_covered(result, [-mp.expm1(-(mp.mpf(10) ** power) * width)], 1e-7)


@given(st.integers(1000, 10**6), st.integers(1, 50), st.booleans(), st.sampled_from(["2e6", "inf"]))
@settings(max_examples=10)
def test_a_peak_is_found_however_it_is_written(middle, width, is_expanded, time):
    square = f"(t^2 - {2 * middle}*t + {middle**2})" if is_expanded else f"(t - {middle})^2"
    result = life(f"1e-3 * exp(-{square}/{width**2})").solve("unreliability", time)
    assert float(result) == close(-mp.expm1(-1e-3 * width * mp.sqrt(mp.pi)), 1e-6)


@given(st.integers(2, 200), st.data(), rates(-6, -1), rates(-6, -1), rates(-3, 0))
def test_a_shift_rate_has_the_long_run_of_its_period(period, data, day, night, repair):
    length = data.draw(st.integers(1, period - 1))
    model = markovrel.parse(f"down: f\nok -> f : {day} if mod(t, {period}) < {length} else {night}\nf -> ok : {repair}")
    pieces = [
        (exact(rate) + exact(repair), exact(rate), span) for rate, span in [(day, length), (night, period - length)]
    ]

    def through(down):
        total = 0
        for decay, rate, span in pieces:
            level = rate / decay
            total += level * span - (down - level) * mp.expm1(-decay * span) / decay
            down = level + (down - level) * mp.exp(-decay * span)
        return down, total

    start = through(0)[0] / (1 - through(1)[0] + through(0)[0])
    assert_covered(model.solve("pfd-avg", "inf"), [through(start)[1] / period], 1e-7)
    if exact(day) != exact(night):
        with pytest.raises(markovrel.NoAnswer, match="no limit"):
            model.solve("unavailability", "inf")


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("1e-3 if mod(t, 24) < 1 else 1e-6", 3650 * (1e-3 + 23e-6)),
        ("1e-5 if mod(floor(t/24), 5) < 2 else 0", 730 * 48e-5),
        ("1e-6 * (t - 24*floor(t/24))", 3650 * 288e-6),
        ("1e-6 * mod(t, 24)^2/24", 3650 * 192e-6),
        ("0 if t < 8760 else 1e-4 if mod(t, 24) < 6 else 0", 3285 * 6e-4),
    ],
)
def test_periodic_rates_over_ten_years(rate, hazard):
    assert float(life(rate).solve("unreliability", "10yr")) == close(-math.expm1(-hazard), 1e-8)


def test_mean_life_under_a_duty_cycle():
    lasting = math.exp(-0.6)
    expected = (9 + 10 * (1 - lasting) + 9 * lasting) / (1 - lasting)
    assert float(life("0.1 if 9 <= mod(t, 24) < 15 else 0").solve("mttf")) == close(expected)


def test_a_window_gives_a_mission_time_and_an_endless_mean_life():
    model = life("1e-3 if 5000 < t < 6000 else 0")
    assert float(model.solve("mission-time:0.9")) == close(5000 - 1000 * math.log(0.9), 1e-7)
    assert float(model.solve("mttf")) == math.inf


def test_a_survival_too_small_for_a_double_still_makes_the_mean_life_endless():
    assert float(life("1 if t < 1000 else 0").solve("mttf")) == math.inf


def test_a_rare_long_lived_branch_counts_in_the_mean_life():
    model = markovrel.parse("down: f\nok -> f : 2*t/1e6\nok -> idle : 1e-18\nidle -> f : 1e-16")
    assert float(model.solve("mttf")) == close(500 * math.sqrt(math.pi) * 1.01, 1e-7)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("3/(100 + t)", 50),  # Lomax
        ("2.5/100 * (t/100)^1.5/(1 + (t/100)^2.5)", 100 * (math.pi / 2.5) / math.sin(math.pi / 2.5)),  # log-logistic
        ("1e-3 * exp(t/100)", 100 * mp.exp(0.1) * mp.e1(0.1)),  # Gompertz
        ("min(1e-2, 1e-4 * t)", 100 * mp.sqrt(mp.pi / 2) * mp.erf(mp.sqrt(0.5)) + 100 * mp.exp(-0.5)),
    ],
)
def test_mean_lives_with_other_tails(rate, mean):
    assert float(life(rate).solve("mttf")) == close(mean, 1e-7)


@pytest.mark.parametrize(
    "rate", ["0.5/(1 + t)", "1/(2 + t)", pytest.param("1/((2 + t) * log(2 + t))", marks=pytest.mark.deep)]
)
def test_a_tail_without_a_proof_has_no_mean_life(rate):
    with pytest.raises(markovrel.NoAnswer):
        life(rate).solve("mttf")


def test_a_repaired_pair_that_wears_out():
    model = markovrel.parse("down: none\nlet z = 2t/1e6\ntwo -> one : 2z\none -> none : z\none -> two : 0.01")

    def slope(t, y):
        z = 2 * t / 1e6
        return [0.01 * y[1] - 2 * z * y[0], 2 * z * y[0] - (z + 0.01) * y[1], y[0] + y[1]]

    expected = solve_ivp(slope, (0, 3e4), [1, 0, 0], rtol=1e-11, atol=1e-16).y[2, -1]
    assert float(model.solve("mttf")) == close(expected, 1e-7)
    assert model.solve("reliability", "inf").error.tolist() == [0]


def test_ageing_that_a_periodic_demand_turns_into_failure():
    model = markovrel.parse("down: f\nok -> hidden : 2t/1e6\nevery 100 { hidden -> f }")
    expected = 100 * math.fsum(math.exp(-((k / 10) ** 2)) for k in range(200))
    assert float(model.solve("mttf")) == close(expected, 1e-7)


def test_a_rare_event_in_a_long_cycle_denies_a_limit():
    text = "down: d\nu -> v : 1e-3\nevery 1 day { v -> u }\nevery 1 yr from 11 month { u -> d }\nevery 1 yr from 11.5 month { d -> u }"
    with pytest.raises(markovrel.NoAnswer, match="mean-unavailability"):
        markovrel.parse(text).solve("unavailability", "inf")


def test_a_part_that_no_event_touches_has_a_limit():
    text = "var a: bool; var b: bool\nwhen a -> a = false : 3\nwhen not a -> a = true : 1\nwhen not b -> b = true : 1\nevery 1 { when b -> b = false }\ndown when a"
    assert float(markovrel.parse(text, reduce=False).solve("unavailability", "inf")) == close(0.25)


def test_hundreds_of_events():
    model = markovrel.parse("down: b\na -> b : 1e-3\nfor i in 0..499 { every 100 from i/100 { b -> a : 0.001 } }")
    instants, down, now = sorted(100 * k + i / 100 for k in range(5) for i in range(500)), 0, 0
    for instant in instants:
        down, now = 0.999 * (1 - (1 - down) * math.exp(-1e-3 * (instant - now))), instant
    assert float(model.solve("unavailability", 500)) == close(1 - (1 - down) * math.exp(-1e-3 * (500 - now)))


SLOW_MODE = """
var x[1..10]: bool = true
for i in 1..10 {{ when x[i] -> x[i] = false : i/10; when not x[i] -> x[i] = true : 1 }}
var m: 0..2 = 0
when m == 0 -> m = 1 : 1
when m == 0 -> m = 2 : 1
when m == 1 -> m = 2 : {}
when m == 2 -> m = 1 : {}
down when m == 2
"""


@given(rates(-15, -3), rates(-15, -3), st.booleans())
@settings(max_examples=5)
def test_a_slow_mode_does_not_hide_behind_fast_ones(onward, back, is_periodic):
    text = SLOW_MODE.format(onward, back) + "every 5 { when not x[1] -> x[1] = true }" * is_periodic
    result = markovrel.parse(text, reduce=False).solve(
        "pfd-avg", "inf", method="auto" if is_periodic else "gauss-seidel"
    )
    assert_covered(result, [unit_down(onward, back)], 1e-8)


def test_two_wells_with_no_small_rate_between_them():
    text = "var x: 0..60 = 0\nwhen x < 60 -> x += 1 : 1 if x < 25 else 3\nwhen x > 0 -> x -= 1 : 3 if x <= 25 else 1.5\ndown when x < 25"
    weights = [Fraction(1, 3) ** min(x, 25) * 2 ** max(x - 25, 0) for x in range(61)]
    result = markovrel.parse(text).solve("availability", "inf", method="gauss-seidel")
    assert abs(float(result) - sum(weights[25:]) / sum(weights)) <= result.error[0] < 1e-6


def test_a_mean_life_beyond_doubles_keeps_its_logarithm():
    text = "var x: 0..1500 = 0\ndown when x == 1500\nwhen x < 1500 -> x += 1 : 1\nwhen x > 0 -> x -= 1 : 100"
    [record] = markovrel.parse(text).solve("mttf")["results"]
    assert record["log10"] == pytest.approx(1501 * 2 - 2 * math.log10(99), abs=1e-8)


@pytest.mark.parametrize("certify", [False, True])
def test_losses_for_ever_outweigh_a_finite_gain(certify):
    model = markovrel.parse("reward w: b = 2, c = -1\na -> b : 1\nb -> c : 1")
    assert float(model.solve("accumulated:w", "inf", certify=certify)) == -math.inf


@pytest.mark.parametrize("repair", ["1 if mod(t, 1) < 0.5 else 0", "2 * (1 if mod(t, 1) < 0.5 else 0)"])
def test_a_state_that_holds_no_mass_leaves_the_mean_life_finite(repair):
    """The system fails as the phase ends if it is in b, and otherwise an hour later on average."""
    text = f"state c; initial: a; down: b; a -> b : 1; b -> a : {repair}; phase p for 1 {{ down: c }}"
    rate = 2 if repair.startswith("2") else 1
    working = (1 - unit_down(1, rate, 0.5)) * mp.exp(-0.5)
    assert_covered(markovrel.parse(text).solve("mttf"), [1 + working])


def test_a_trap_behind_a_rate_of_zero_leaves_the_mean_life_finite():
    model = markovrel.parse("param z = 0; down: b; a -> b : 2 if mod(t, 1) < 0.5 else 0; a -> c : z")
    survival = mp.exp(-1)
    assert_covered(model.solve("mttf"), [0.5 + 0.5 * survival / (1 - survival)])
    assert float(model.set(z=1e-200).solve("mttf")) == math.inf


def test_a_window_that_has_closed_leaves_a_limit_beside_periodic_rates():
    model = markovrel.parse("""var lost: bool; var busy: bool; down when lost
        when not lost and busy -> lost = true : 0.5 if t < 1 else 0
        when not lost and not busy -> lost = true : 0.5 if t < 1 else 0
        when not busy -> busy = true : 1 if mod(t, 1) < 0.6 else 0
        when busy -> busy = false : 1""")
    assert float(model.solve("unreliability", "inf")) == pytest.approx(-math.expm1(-0.5), rel=1e-8)
