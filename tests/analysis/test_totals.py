"""Tails and quantiles of totals, against closed forms and an oracle in mpmath."""

import math
import random

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import markovrel

PAIR = """
param λ = 0.001; param μ = 0.1
down: none
two -> one : 2λ
one -> none : λ
one -> two : μ
none -> one : μ
reward loss: one = 0.5, none = 1
"""
PAIR_RATES = [[0, "0.002", 0], ["0.1", 0, "0.001"], [0, "0.1", 0]]


def load(text, **values):
    return markovrel.parse(text, set=values)


def solved(model, measure, t, **options):
    [record] = model.solve(measure, t, **options)["results"]
    return record


def generator(rates):
    matrix = mp.matrix(rates)
    for state in range(matrix.rows):
        matrix[state, state] = -sum(matrix[state, :])
    return matrix


def oracle(rates, rewards, t, amounts):
    """P(Y > x) from state 0 for each amount x, where the states have distinct rewards.

    E[exp(-zY)] has a term for each eigenvalue of Q - zR. For large z, that of the reward r is exp(-zrt) times a function
    with no cut. So its inverse is 0 below rt, and from there on an integral round a large circle.
    """
    with mp.workdps(35):
        matrix = generator(rates)
        radius = 3 * mp.mnorm(matrix, "inf") / min(abs(a - b) for a in rewards for b in rewards if a != b)
        terms = []
        for node in range(48):
            z = radius * mp.expjpi(mp.mpf(2 * node + 1) / 96)
            values, left, right = mp.eig(matrix - z * mp.diag(rewards), left=True, right=True)
            for k, value in enumerate(values):
                weight = right[0, k] * sum(left[k, :]) / (left[k, :] * right[:, k])[0]
                reward = rewards[int(np.argmin([abs(value + z * r) for r in rewards]))]
                terms.append((reward, z, weight * mp.exp(value * t) / 48))
        return [float(1 - sum((term * mp.exp(z * x)).real for r, z, term in terms if r * t <= x)) for x in amounts]


def downtime_oracle(rates, t, x, up=None):
    """P(downtime > x) where the first ``up`` states are up (by default all but one), by Talbot's inversion over the up time."""
    with mp.workdps(50):
        matrix = generator(rates)
        up = up or matrix.rows - 1

        def transform(s):
            arrival = mp.inverse(s * mp.eye(up) - matrix[:up, :up]) * matrix[:up, up:]
            return sum(arrival[0, :] * mp.expm(x * (matrix[up:, up:] + matrix[up:, :up] * arrival))) / s

        return float(mp.invertlaplace(transform, t - x, method="talbot", degree=48))


def text_of(rates, rewards):
    edges = [f"s{i} -> s{j} : {rate}" for i, row in enumerate(rates) for j, rate in enumerate(row) if rate]
    return "\n".join([*edges, "reward y: " + ", ".join(f"s{i} = {r}" for i, r in enumerate(rewards))])


def check(record, expected, rel=1e-6):
    assert record["value"] == pytest.approx(expected, rel=rel, abs=0)
    assert abs(record["value"] - expected) <= record["error"] + 4e-16 * abs(expected)


@pytest.mark.parametrize(
    ("failure", "repair", "t", "x"),
    [
        (1e-3, 0.1, 8760, 24),
        (1e-6, 1, 87600, 20),
        (1e-9, 10, 87600, 8),
        (1e-3, 1000, 8760, 1e-3),
        (0.05, 0.1, 500, 300),
    ],
)
def test_downtime_keeps_its_relative_accuracy(failure, repair, t, x):
    rates = [[0, 2 * failure, 0], [repair, 0, failure], [0, repair, 0]]
    record = solved(load(PAIR, λ=failure, μ=repair), f"exceeds:downtime:{x}", t)
    check(record, downtime_oracle(rates, t, x))


@pytest.mark.parametrize("rewards", [(0, 1, 3), (2, -1, 5), (4, 1, 2), (-1, -3, -2)])
@pytest.mark.parametrize("last_row", [[0.3, 0.1, 0], [0, 0, 0]])
def test_rewards_of_any_sign_at_and_beside_kinks(rewards, last_row):
    rates = [[0, 0.4, 0.1], [0.5, 0, 0.2], last_row]
    model = load(text_of(rates, rewards))
    kink = 2 * sorted(rewards)[1]
    amounts = [kink - 0.7, kink - 1e-7, kink, kink + 0.4]
    for x, expected in zip(amounts, oracle(rates, rewards, 2, amounts)):
        check(solved(model, f"exceeds:y:{x}", 2), expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_integral_of_a_tail_is_the_mean(seed):
    draw = random.Random(seed)
    rates = [[0 if i == j else round(10 ** draw.uniform(-1, 0.5), 3) for j in range(4)] for i in range(4)]
    rewards = [draw.choice([-2, 0, 1, 3]) for _ in range(3)] + [4]
    nodes, weights = np.polynomial.legendre.leggauss(14)
    ends = 3.0 * np.unique(rewards)
    halves = np.diff(ends)[:, None] / 2
    amounts = (ends[:-1, None] + halves * (nodes + 1)).ravel()
    tails = [r["value"] for r in load(text_of(rates, rewards)).solve([f"exceeds:y:{x}" for x in amounts], 3)["results"]]
    augmented = mp.zeros(5)
    augmented[:4, :4] = generator(rates)
    augmented[:4, 4] = mp.matrix(rewards)
    mean = float(mp.expm(3 * augmented)[0, 4])
    assert ends[0] + (halves * weights).ravel() @ tails == pytest.approx(mean, rel=1e-6, abs=1e-6)


def test_a_start_that_is_down_and_an_end_that_is():
    starts_down = load("down: a\na -> b : 0.5")
    check(solved(starts_down, "exceeds:downtime:80", 100), math.exp(-40))
    assert solved(starts_down, "exceeds:downtime:0", 100)["value"] == 1
    assert solved(starts_down, "exceeds:outages:0", 100)["value"] == 0
    assert solved(starts_down, "quantile:downtime:90%", 1)["value"] == 1
    ends_down = load("down: b\na -> b : 1e-20")
    check(solved(ends_down, "exceeds:downtime:30", 100), 70e-20)
    assert solved(ends_down, "exceeds:outages:1", 100)["value"] == 0
    check(solved(load("down: b\na -> b : 0.01"), "quantile:downtime:90%", 100), 100 + math.log(0.9) / 0.01)


@pytest.mark.parametrize("level", [1e-6, 0.01, 0.5, 1 - 1e-9])
def test_a_quantile_inverts_the_tail(level):
    record = solved(load("down: b\na -> b : 0.002\nb -> a : 0.1"), f"quantile:downtime:{level}", 8760)
    assert record["method"] == "inversion"
    assert record["error"] <= 1e-6 * record["value"]
    tail = downtime_oracle([[0, 0.002], [0.1, 0]], 8760, record["value"])
    assert min(tail, 1 - tail) == pytest.approx(min(level, 1 - level), rel=1e-5, abs=0)


def test_a_quantile_at_a_jump_inside_the_range():
    model = load("a -> b : 0.01\na -> c : 0.01\nreward y: a = 1, b = 0, c = 3")
    assert solved(model, "quantile:y:50%", 10)["value"] == 10


@pytest.mark.parametrize(("t", "count"), [(3, 0), (3, 25), (2000, 1000), (2000, 1250)])
def test_outages_of_a_unit_with_equal_rates_are_half_a_poisson_count(t, count):
    model = load("down: b\na -> b : 1\nb -> a : 1")
    check(solved(model, f"exceeds:outages:{count}", t), stats.poisson.sf(2 * count, t))
    assert solved(model, "quantile:outages:95%", t)["value"] == math.ceil(stats.poisson.ppf(0.95, t) / 2)


def test_many_down_states_agree_with_their_lumped_chain():
    text = "var up[1..6]: bool = true\nfor i in 1..6 {\nwhen up[i] -> up[i] = false : 1e-3\n"
    text += "when not up[i] -> up[i] = true : 0.5 + 300 * (i - 1)\n}\ndown when not up[1]"
    record = solved(markovrel.parse(text, reduce=False), "exceeds:downtime:100", 8760)
    check(record, downtime_oracle([[0, 1e-3], [0.5, 0]], 8760, 100))


@pytest.mark.parametrize("seed", range(4))
def test_stiff_chains_with_several_down_states(seed):
    draw = random.Random(seed)
    rates = [[0.0] * 6 for _ in range(6)]
    for state in range(5):
        rates[state][state + 1] = float(f"{10 ** draw.uniform(-7, -2):.2g}")
        rates[state + 1][draw.randint(0, state)] = float(f"{10 ** draw.uniform(-2, 3):.2g}")
    rates[5] = [0.0] * 6 if seed % 2 else rates[5]
    model = load(text_of(rates, [0] * 6) + "\ndown: s2, s3, s4, s5")
    check(solved(model, "exceeds:downtime:30", 8760), downtime_oracle(rates, 8760, 30, up=2))


def test_units_and_a_declared_downtime():
    in_minutes = load("unit min\ndown: b\na -> b : 0.001/h\nb -> a : 0.1/h")
    expected = downtime_oracle([[0, 0.001], [0.1, 0]], 8760, 120)
    check(solved(in_minutes, "exceeds:downtime:5 day", "1yr"), expected)
    check(solved(in_minutes, f"quantile:downtime:{1 - expected}", "1yr"), 7200)
    assert solved(load(PAIR + "reward downtime: two = 1, one = 1, none = 1"), "exceeds:downtime:9", 10)["value"] == 1


def test_simulation_serves_delays_and_gives_quantiles():
    fixed = load("down: failed\nok -> failed : 0.0001\nfailed -> ok : after 10 h")
    record = solved(fixed, "exceeds:downtime:20", "1yr", rtol=0.05)  # two whole repairs do not exceed it
    assert abs(record["value"] - stats.poisson.sf(2, 0.874)) <= record["error"]
    assert solved(fixed, "quantile:downtime:90%", "1yr")["value"] == pytest.approx(20)
    record = solved(load(PAIR), "quantile:downtime:99%", "1yr", method="simulation", rtol=0.05)
    low, high = (downtime_oracle(PAIR_RATES, 8760, record["value"] + sign * record["error"]) for sign in (1, -1))
    assert low < 0.01 < high


def test_a_tail_that_no_run_shows_is_still_bounded():
    with pytest.warns(markovrel.AccuracyWarning):
        record = solved(load(PAIR), "exceeds:downtime:900", 1000, method="simulation", timeout=1)
    assert record["value"] == 0
    assert record["error"] == pytest.approx(1 - 0.005 ** (1 / record["samples"]))


def test_a_sensitivity_matches_the_closed_form():
    slopes = load("param λ = 0.01\ndown: b\na -> b : λ").sensitivity("exceeds:downtime:30", 100)["parameters"]
    assert slopes["λ"]["derivative"] == pytest.approx(70 * math.exp(-0.7), rel=1e-5)


def test_the_plot_and_the_report(tmp_path):
    axes = load(PAIR).plot("exceeds:downtime", "1yr", points=5)
    amounts, chances = axes.lines[0].get_data()
    assert axes.get_yscale() == "log"
    assert chances[2] == pytest.approx(downtime_oracle(PAIR_RATES, 8760, amounts[2]), rel=1e-3)
    load(PAIR).report(path=tmp_path / "r.html", measure="exceeds:downtime:24", t="1yr")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Spread of the yearly downtime" in page
    assert "30.11" in page


@pytest.mark.parametrize(
    ("measure", "t", "options", "words"),
    [
        ("exceeds:downtime", 1, {}, "exceeds:TOTAL:X"),
        ("exceeds:dowtime:1", 1, {}, "no reward 'dowtime'"),
        ("exceeds:outages:1 h", 1, {}, "plain number"),
        ("quantile:downtime:95", 1, {}, "between 0 and 1"),
        ("exceeds:downtime:1", "inf", {}, "finite time"),
        ("exceeds:downtime:1", 5, {"certify": True}, "exceeds:downtime:1 cannot be"),
    ],
)
def test_refusals(measure, t, options, words):
    with pytest.raises(markovrel.Error, match=words):
        load(PAIR).solve(measure, t, **options)


def test_a_quantile_whose_level_is_the_chance_of_a_start_that_never_earns():
    model = markovrel.parse("down: d; initial: u = 0.95, d = 0.05; d -> u : 1")
    result = model.solve("quantile:downtime:95%", 2, timeout=1)
    assert (float(result), result.error[0], result.method) == (0, 0, "inversion")
    assert float(model.solve("quantile:downtime:96%", 2)) == pytest.approx(math.log(5 / 4), rel=1e-6)
    model = markovrel.parse("initial: u = 0.95, d = 0.05; state u; state d; reward gain: d = -1")
    assert float(model.solve("quantile:gain:5%", 2, timeout=1)) == -2


@pytest.mark.parametrize("measure", ["exceeds:cost:1", "quantile:cost:90%", "probability:a.down"])
def test_importance_names_the_measure_that_it_lacks_and_asks_for_no_down_set(measure):
    model = markovrel.parse("part a = Unit(λ = 0.1); reward cost when a.down : 1")
    with pytest.raises(markovrel.InputError, match=f"importance is not defined for {measure}"):
        model.importance(measure, 10)
