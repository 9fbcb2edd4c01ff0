"""Present values, and rewards that a periodic event pays, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import markovrel

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.ModelWarning")

R = math.log(1.08) / 8760
PV = "present-value:cost:8%"
INF = math.inf
UNIT = """
param λ = 0.001; param μ = 0.1; param i = 0.08
down: failed
ok -> failed : λ
failed -> ok : μ
reward cost: failed = 500
reward cost: ok -> failed = 2000
"""
VISITS = """
param T = 730
down: hidden
ok -> hidden : 1e-4
every T {
  hidden -> ok
  reward cost = 200
  reward cost when down : 900
}
"""
PLANT = """
component Valve {
  param λ = 1e-4; param T = 4380
  down: hidden
  ok -> hidden : λ
  every T { hidden -> ok; reward cost = 200; reward cost when hidden : 900 }
}
part v[k in 1..COUNT] = Valve(λ = RATE)
down when count(v[k].down for k in 1..COUNT) > 0
"""


def annuity(rate, t):
    return -math.expm1(-rate * t) / rate


def of_unit(t, rate=R, λ=0.001, μ=0.1):
    down = λ / (λ + μ) * (annuity(rate, t) - annuity(rate + λ + μ, t))
    return 500 * down + 2000 * λ * (annuity(rate, t) - down)


def instants(period, t, rate=R):
    """The discounted number of instants before t."""
    count = INF if t == INF else math.ceil(t / period) - 1
    return math.exp(-rate * period) * math.expm1(-rate * period * count) / math.expm1(-rate * period)


def of_tests(λ, period, t):
    return (200 - 900 * math.expm1(-λ * period)) * instants(period, t)


def plant(count, rate="k * 1e-5"):
    return PLANT.replace("COUNT", str(count)).replace("RATE", rate)


def of_aged_life(t):
    return quad(lambda s: math.exp(-R * s - (s / 5e4) ** 2), 0, min(t, 5e5), epsrel=1e-12)[0]


def of_renewals(_):
    ahead = 1e-3 / (1e-3 + R)
    return 2000 * ahead / (1 - ahead * math.exp(-R * 500))


CASES = {
    "named states": (UNIT, of_unit, [175_200, INF]),
    "rules": (
        "var x: 0..1 = 0; when x == 0 -> x = 1 : 0.001; when x == 1 -> x = 0 : 0.1\n"
        "reward cost = 500 x; reward cost when x == 0 -> true : 2000",
        of_unit,
        [175_200, INF],
    ),
    "crossings": (
        "down: failed; ok -> failed : 0.001; failed -> ok : 0.1\n"
        "reward cost: failed = 500; reward cost when up -> true : 2000",
        of_unit,
        [INF],
    ),
    "events": (VISITS, lambda t: of_tests(1e-4, 730, t), [87_600, INF]),
    "like parts": (plant(3, "1e-4"), lambda t: 3 * of_tests(1e-4, 4380, t), [87_600, INF]),
    "phases": (
        "param c = 1; a -> b : 1e-4; b -> a : 1e-4; reward cost = c; phase early for 5 yr { c = 3 }",
        lambda t: annuity(R, t) + 2 * annuity(R, 43_800),
        [87_600, INF],
    ),
    "repeating phases": (
        "param c = 0; a -> b : 1e-4; b -> a : 1e-4; reward cost = c\n"
        "phase busy for 1 yr { c = 3 }\nphase idle for 1 yr { c = 0 }\nrepeat phases",
        lambda _: 3 * annuity(R, 8760) / -math.expm1(-R * 17_520),
        [INF],
    ),
    "ageing": ("a -> b : 2 t / 5e4^2; reward cost: a = 1", of_aged_life, [87_600, INF]),
    "delays": ("a -> b : 1e-3; b -> a : after 500; reward cost: a -> b = 2000", of_renewals, [INF]),
    "instant moves": (
        "initial: s; a -> s : 1e-3; instantly { s -> a }; reward cost: s -> a = 70",
        lambda t: 70 + 0.07 * annuity(R, t),
        [87_600, INF],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case):
    text, exact, times = CASES[case]
    result = markovrel.parse(text).solve(PV, t=times)
    rel = 1e-6 if case in ("ageing", "delays") else 1e-10
    assert list(result.values) == pytest.approx([*map(exact, times)], rel=rel, abs=0)


@pytest.mark.parametrize("case", CASES)
def test_simulation(case):
    text, exact, times = CASES[case]
    result = markovrel.parse(text).solve(PV, t=times, method="simulation", rtol=0.05)
    for value, error, t in zip(result.values, result.error, times):
        assert abs(value - exact(t)) <= 1.5 * error < 0.1 * exact(t)


@pytest.mark.parametrize("case", ["named states", "events", "instant moves"])
def test_certified(case):
    text, exact, times = CASES[case]
    result = markovrel.parse(text).solve(PV, t=times, certify=True)
    assert list(result.values) == pytest.approx([*map(exact, times)], rel=1e-13, abs=0)


@pytest.mark.parametrize("t", [87_600, INF])
def test_modules(t):
    """The chain would have 2³⁰ states. The system is up unless a valve has failed since the last test."""
    model = markovrel.parse(plant(30) + "reward cost when up : -1; reward cost when down -> up : 50")
    total = sum(k * 1e-5 for k in range(1, 31))
    periods = 1 + instants(4380, t)
    exact = sum(of_tests(k * 1e-5, 4380, t) for k in range(1, 31)) - annuity(R + total, 4380) * periods
    exact -= 50 * math.expm1(-total * 4380) * instants(4380, t)
    result = model.solve(PV, t=t)
    assert result.values[0] == pytest.approx(exact, rel=1e-9, abs=0)
    assert "modules" in str(result)


@given(st.sampled_from(["named states", "rules", "events", "phases", "instant moves"]), st.integers(1, 100_000))
def test_at_no_interest_it_is_the_total(case, t):
    plain, total = markovrel.parse(CASES[case][0]).solve(["present-value:cost:0%", "accumulated:cost"], t=t).values
    assert plain == pytest.approx(total, rel=1e-10, abs=0)


@given(st.integers(1, 300), st.integers(1, 1000), st.integers(1, 10**6))
def test_a_repaired_unit_at_any_rate(percent, repair_time, t):
    model = markovrel.parse(UNIT.replace("μ = 0.1", f"μ = 1/{repair_time}"))
    exact = of_unit(t, math.log1p(percent / 100) / 8760, μ=1 / repair_time)
    assert model.solve(f"present-value:cost:{percent}%", t=t).values[0] == pytest.approx(exact, rel=1e-9, abs=0)


def test_a_proof_is_refused_where_the_modules_give_way_to_a_large_chain():
    with pytest.raises(markovrel.InputError, match="have a limit of"):
        markovrel.parse(plant(12)).solve(PV, t=8760, certify=True)


@pytest.mark.parametrize(
    ("case", "t"), [("named states", INF), ("named states", 175_200), ("events", INF), ("delays", INF)]
)
def test_exported_formulas(case, t, command, write):
    text, exact, _ = CASES[case]
    scope = {}
    exec(
        command("formula", write("m.mrel", text), "-m", PV, *(["-t", t] if t == INF else []), "--format", "python").out,
        scope,
    )
    function = scope["present_value_cost_8_"]
    assert (function() if t == INF else function(t)) == pytest.approx(exact(t), rel=1e-10)


def test_with_a_crew():
    """Two units with one repairer are a chain of three states, whose present value solves (rI − Q) v = reward."""
    model = markovrel.parse(
        "crew shop = 1; part a[1..2] = Unit(λ = 0.01, μ = 0.1, crew = shop)\n"
        "down when all(a.down); reward cost when down : 500; every 1 yr { reward cost = 80 }"
    )
    generator = np.array([[-0.02, 0.02, 0], [0.1, -0.11, 0.01], [0, 0.1, -0.1]])
    exact = np.linalg.solve(R * np.eye(3) - generator, [0, 0, 500])[0] + 80 / 0.08
    assert model.solve(PV, t=INF).values[0] == pytest.approx(exact, rel=1e-10)


def test_the_rate_is_yearly_in_any_unit():
    model = markovrel.parse("unit day; a -> b : 1; reward cost = 1")
    assert model.solve(PV, t=INF).values[0] == pytest.approx(365 / math.log(1.08), rel=1e-12)


@pytest.mark.parametrize(
    ("rate", "words"),
    [("8", "write 8%"), ("-2%", "negative"), ("j", "yearly percentage"), ("nan", "yearly"), ("down", "discount rate")],
)
def test_bad_rates(rate, words):
    with pytest.raises(markovrel.InputError, match=words):
        markovrel.parse(UNIT).solve(f"present-value:cost:{rate}", t=1)


def test_a_parameter_as_the_rate(command, write):
    write("m.mrel", UNIT)
    asked = ["m.mrel", "-m", "present-value:cost:i", "-t", "20yr"]
    assert command("solve", *asked).err == ""
    assert "must not be negative" in command("solve", *asked, "--set", "i=-0.01").err
    swept = command("sweep", *asked, "--vary", "i=0,0.04,0.08", "--format", "csv").out
    for rate in (1e-30, math.log(1.04) / 8760, R):
        assert f"{of_unit(175_200, rate):.4f}"[:8] in swept


def test_the_note_on_an_instant(command, write):
    write("m.mrel", VISITS)
    assert "note: t = 8760 h is an instant" in command("solve", "m.mrel", "-m", "accumulated:cost", "-t", "1yr").err
    assert command("solve", "m.mrel", "-m", "accumulated:cost", "-t", "8761").err == ""
    assert command("solve", "m.mrel", "-m", "pfd-avg", "-t", "1yr").err == ""


def test_a_mean_reward_by_the_year(command, write):
    shown = command("solve", write("m.mrel", UNIT), "-m", "mean-reward:cost", "-t", "inf", "--in", "1/yr").out
    assert f"{(500 + 200) / 101 * 8760:.1f}"[:6] in shown


def test_payments_survive_conversion(command, write):
    assert command("convert", write("m.mrel", VISITS), "-o", "n.mrel").status == 0
    assert markovrel.load("n.mrel").solve(PV, t=INF).values[0] == pytest.approx(of_tests(1e-4, 730, INF), rel=1e-10)


def test_payments_leave_other_measures_to_the_modules():
    total = sum(k * 1e-5 for k in range(1, 31))
    result = markovrel.parse(plant(30)).solve("pfh", t=8760)
    assert result.values[0] == pytest.approx(-math.expm1(-total * 4380) / 4380, rel=1e-9)


def test_a_reward_on_moves_is_refused_in_the_block():
    with pytest.raises(markovrel.InputError, match="paid at each instant"):
        markovrel.parse("down: b; a -> b : 1; every 1 { b -> a; reward cost when down -> up : 1 }").check()
