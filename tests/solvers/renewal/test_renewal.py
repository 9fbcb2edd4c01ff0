import math
import random

import pytest
from oracles import close

import markovrel

FIXED = "down: failed; ok -> failed : 0.01; failed -> ok : after 20"


def check(text, measure, times, expected):
    result = markovrel.parse(text).solve(measure, times)
    assert result.values == pytest.approx(expected, rel=1e-6, abs=0)
    assert (abs(result.values - expected) <= result.error + 1e-13 * result.values).all() and not any(
        "accuracy" in warning for warning in result.warnings
    )


def test_a_fixed_repair_time_at_and_between_its_kinks():
    def up(t):
        return sum(math.exp(-(x := 0.01 * (t - 20 * n))) * x**n / math.factorial(n) for n in range(int(t // 20) + 1))

    times = [1e-3, 10, 19.9, 20, 20.5, 40, 55, 1000]
    check(FIXED, "availability", [0, *times, 2e10, "inf"], [1, *map(up, times), 5 / 6, 5 / 6])
    check(FIXED, "mean-unavailability", [10, 2e13], [1 + math.expm1(-0.1) / 0.1, 1 / 6])


def test_a_value_jumps_just_after_a_fixed_delay_and_a_move_earns_then():
    text = "down: b; a -> b : after 10; b -> c : 2; reward r: a -> b = 3"
    check(text, "unavailability", [9, 10, 10.1, 11, 40], [0, 0, math.exp(-0.2), math.exp(-2), math.exp(-60)])
    check(text, "accumulated:r", [10, 10.1, "inf"], [0, 3, 3])


@pytest.mark.parametrize("shape", [0.4, 3.5])
def test_both_tails_of_a_weibull_life(shape):
    text, times = f"down: b; a -> b : after weibull({shape}, 100)", [100 * x ** (1 / shape) for x in (1e-20, 1, 40)]
    check(text, "unreliability", times[:2], [1e-20, -math.expm1(-1)])
    check(text, "mttf", None, [100 * math.gamma(1 + 1 / shape)])
    if shape > 1:
        check(text, "reliability", times[2:], [math.exp(-40)])


def test_a_bounded_life_ends_for_certain():
    check("down: b; a -> b : after uniform(1, 3)", "reliability", [0.5, 1.5, 4], [1, 0.75, 0])


def test_a_cycle_of_fixed_delays_has_a_mean_and_no_limit():
    text = "down: b; a -> b : after 9; b -> a : after 1"
    check(text, "mean-unavailability", [105, "inf"], [10 / 105, 0.1])
    with pytest.raises(markovrel.NoAnswer, match="fixed delays"):
        markovrel.parse(text).solve("unavailability", "inf")


def test_an_oscillation_that_outlives_many_rounds_is_not_smoothed_away():
    from scipy.stats import gamma

    expected = sum(
        gamma.cdf(1005 - 10 * n, n + 1, scale=0.05) - gamma.cdf(995 - 10 * n, n + 1, scale=0.05) for n in range(101)
    )
    check("down: b; a -> b : 20; b -> a : after 10", "availability", [1005], [1 - expected])


@pytest.mark.parametrize("seed", range(4))
def test_gamma_delays_agree_with_their_chains_of_stages(seed):
    rng = random.Random(seed)
    n, stages, rate, scale = rng.randint(2, 4), rng.randint(2, 4), 10 ** rng.uniform(-6, -1), rng.uniform(1, 9)
    common = f"var out: 0..{n} = 0; when out < {n} -> out += 1 : ({n} - out) * {rate}; down when out == {n}\n"
    delayed = markovrel.parse(common + f"when out > 0 -> out -= 1 : after gamma({stages}, {scale})")
    staged = markovrel.parse(
        common + f"var s: 1..{stages} = 1; when out > 0 and s < {stages} -> s += 1 : 1/{scale}\n"
        f"when out > 0 and s == {stages} -> s = 1, out -= 1 : 1/{scale}"
    )
    asked = ["unreliability", "mean-unavailability", "frequency", "mttf", "mdt"], [0.1, 1e9]
    assert delayed.solve(*asked).values == pytest.approx(staged.solve(*asked).values, rel=1e-6, abs=0)


def test_modules_with_delays_are_joined():
    text = """component C { param λ; down: failed; ok -> failed : λ; failed -> ok : after 20 }
    part a = C(λ = 0.01); part b = C(λ = 0.05); down when a.down and b.down"""
    found = markovrel.parse(text).solve(["unavailability", "frequency"], [10, "inf"])
    early = -math.expm1(-0.1), -math.expm1(-0.5)
    flow = 0.01 * (1 - early[0]) * early[1] + 0.05 * (1 - early[1]) * early[0]
    assert list(found.values) == [close(x, 1e-6) for x in (early[0] * early[1], 1 / 12, flow, 2 / 12 / 20)]


def test_a_race_of_two_laws():
    text = "down: b; a -> b : after weibull(2, 10); a -> c : after 5; a -> c : after uniform(6, 7)"
    check(text, "unreliability", [3, 8, "inf"], [-math.expm1(-0.09), *[-math.expm1(-0.25)] * 2])
