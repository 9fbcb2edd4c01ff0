import math

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import markovrel
from markovrel import InputError, NoAnswer

ON_OFF = "param λ; param μ\non -> off : λ\noff -> on : μ"
WEAR = "param a; param b\nnew -> worn : a\nworn -> broken : b"
DEPTH = stats.chi2.ppf(0.9, 1) / 2


def fit(write, rows, model, kind="inspections", **options):
    text = "unit,time,state\n" + "".join(f"u{unit},{time},{state}\n" for unit, time, state in rows)
    return markovrel.fit(write("log.csv", text), model=markovrel.parse(model), rows=kind, **options)


def daily(pattern):
    return [(0, 24 * day, "off" if mark == "x" else "on") for day, mark in enumerate(pattern)]


def twice_seen(pairs):
    """Return a log with a unit for each (first state, gap, second state)."""
    return [row for unit, (one, gap, other) in enumerate(pairs) for row in [(unit, 0, one), (unit, gap, other)]]


def chance_of_change(leaving, returning, gap):
    return leaving / (leaving + returning) * -np.expm1(-(leaving + returning) * gap)


def visits(random, gaps, failure, repair):
    """Return whether an on-off unit is off, at the start and after each gap."""
    is_off = [False]
    for gap, draw in zip(gaps, random.random(len(gaps))):
        rates = (repair, failure) if is_off[-1] else (failure, repair)
        is_off.append(is_off[-1] != (draw < chance_of_change(*rates, gap)))
    return np.array(is_off)


def visit_rows(gaps, is_off):
    return [(0, time, "off" if off else "on") for time, off in zip(np.append(0, np.cumsum(gaps)), is_off)]


def test_equal_gaps_have_a_closed_form(write):
    # Of 12 visits after 'on', 2 find it off. Of 5 after 'off', 2 find it on.
    result = fit(write, daily(".....xxx.....xx..."), ON_OFF)
    fails, returns = 2 / 12, 2 / 5
    total = -math.log(1 - fails - returns) / 24
    values = [result.parameters[name]["value"] for name in "λμ"]
    assert values == pytest.approx(np.array([fails, returns]) * total / (fails + returns), rel=1e-7)
    assert [move["expected"] for move in result.moves] == pytest.approx([10, 2, 2, 3])
    assert [move["seen"] for move in result.moves] == [10, 2, 2, 3]


def test_irregular_gaps_give_the_estimates_and_bounds_of_the_plain_likelihood(write):
    random = np.random.default_rng(1)
    gaps = random.lognormal(2, 1, 2000)
    is_off = visits(random, gaps, 0.01, 0.05)

    def cost(failure, repair):
        leaving = np.where(is_off[:-1], repair, failure)
        change = chance_of_change(leaving, failure + repair - leaving, gaps)
        return -np.log(np.where(is_off[1:] != is_off[:-1], change, 1 - change)).sum()

    def profile(failure):
        return optimize.minimize_scalar(lambda x: cost(failure, math.exp(x)), (-4, -3), tol=1e-10).fun

    best = optimize.minimize_scalar(profile, (0.005, 0.01, 0.02), tol=1e-10)
    ends = [optimize.brentq(lambda x: profile(x) - best.fun - DEPTH, best.x, far) for far in (0.005, 0.02)]
    found = fit(write, visit_rows(gaps, is_off), ON_OFF).parameters["λ"]
    assert list(found.values()) == pytest.approx([best.x, *ends], rel=1e-6)


def test_a_unit_may_make_several_moves_between_visits(write):
    counts = {("new", "new"): 20, ("new", "worn"): 5, ("new", "broken"): 6, ("worn", "worn"): 3, ("worn", "broken"): 4}
    place = ["new", "worn", "broken"].index

    def cost(logs):
        a, b = np.exp(logs)
        matrix = linalg.expm(10 * np.array([[-a, a, 0], [0, -b, b], [0, 0, 0]]))
        return -sum(count * math.log(matrix[place(i), place(j)]) for (i, j), count in counts.items())

    best = optimize.minimize(cost, [-3, -2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    found = fit(write, twice_seen((i, 10, j) for (i, j), count in counts.items() for _ in range(count)), WEAR)
    assert [found.parameters[name]["value"] for name in "ab"] == pytest.approx(np.exp(best.x), rel=1e-6)


def test_a_pair_with_a_chance_of_1e_minus_40_counts_in_full(write):
    model = "param λ\n" + "\n".join(f"s{i} -> s{i + 1} : λ" for i in range(4))
    # The likelihood is (λ·1e-6)⁴/24 · exp(−1e4·λ), but for a factor of 1 − 1e-10.
    found = fit(write, twice_seen([("s0", 1e-6, "s4"), ("s0", 1e4, "s0")]), model).parameters["λ"]
    assert found["value"] == pytest.approx(4e-4, rel=1e-7, abs=0)


def test_a_rate_that_was_never_seen_has_the_limit_of_no_events(write):
    found = fit(write, daily("." * 11), "param λ\non -> off : λ").parameters["λ"]
    assert list(found.values()) == pytest.approx([0, 0, -math.log(0.05) / 240], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("pattern", "model", "message"),
    [
        ("....x.....x...x....", ON_OFF, "identify λ, μ: the visits are so far apart.*μ is above"),
        ("....x.....x...x....", "param T\non -> off : 0.5/T\noff -> on : 2/T", "identify T: .*T is below"),
        (".x", "param λ\non -> off : λ", "identify λ: the visits are so far apart.*λ is above 0.0125"),
        (".........", ON_OFF, "does not identify λ, μ"),
        ("....xx...xxx..", "param a; param b\non -> off : a*b\noff -> on : 0.02", "does not identify a, b"),
    ],
)
def test_what_the_visits_cannot_identify_is_named(write, pattern, model, message):
    with pytest.raises(NoAnswer, match=message):
        fit(write, daily(pattern), model)


def test_a_bound_on_one_side_only_is_pointed_out(write):
    with pytest.warns(UserWarning, match="on one side only"):
        found = fit(write, daily("....xx...x....."), ON_OFF).parameters
    assert float(found["μ"]["upper"]) == math.inf


@pytest.mark.parametrize(
    ("pair", "message"),
    [(("broken", 5, "new"), "row 5.*leads from 'broken' to 'new'"), (("new", 0, "worn"), "row 5.*at the same time")],
)
def test_visits_that_the_model_cannot_connect_name_their_row(write, pair, message):
    with pytest.raises(InputError, match=message):
        fit(write, twice_seen([("new", 5, "worn"), pair]), WEAR)


def test_a_log_that_mostly_repeats_needs_its_kind(write):
    rows = daily("....xx....")
    with pytest.raises(InputError, match="7 of the 10 rows repeat"):
        fit(write, rows, ON_OFF, None)
    assert fit(write, rows, ON_OFF, "changes").parameters["μ"]["value"] == pytest.approx(1 / 48)
    with pytest.raises(InputError, match="changes or inspections, not 'visits'"):
        fit(write, rows, ON_OFF, "visits")


def test_the_closing_rows_of_a_quiet_fleet_raise_no_doubt(write):
    rows = twice_seen([("on", 10, "on")] * 9 + [("on", 10, "off")])
    assert fit(write, rows, "param λ\non -> off : λ", None).parameters["λ"]["value"] == pytest.approx(0.01)


def test_lifetimes_have_no_kind_of_rows(write):
    with pytest.raises(InputError, match="rows.* is for a log of states"):
        markovrel.fit(write("lives.csv", "time,failed\n5,1\n"), rows="changes")


@pytest.mark.parametrize("kind", ["changes", "inspections"])
def test_a_model_in_steps_is_refused_by_name(write, kind):
    with pytest.raises(InputError, match="a model in steps cannot be fitted"):
        fit(write, daily("..xx.."), "unit step\n" + ON_OFF, kind)


def simulated_log(random, kind, events):
    """Return the log of a unit with λ = 0.01 and μ = 0.05, over the time in which it fails ``events`` times on average."""
    end = events * (100 + 20)
    if kind == "inspections":
        gaps = random.choice([10, 20], end // 15)
        return visit_rows(gaps, visits(random, gaps, 0.01, 0.05))
    times = np.append(0, np.cumsum(random.exponential(np.tile([100, 20], 3 * events + 20))))
    rows = [(0, time, ("on", "off")[i % 2]) for i, time in enumerate(times[times < end])]
    return [*rows, (0, end, rows[-1][2])]


@pytest.mark.filterwarnings("ignore:.*on one side only")
@pytest.mark.parametrize("runs", [40, pytest.param(200, marks=pytest.mark.deep)])
@pytest.mark.parametrize("events", [5, 100])
@pytest.mark.parametrize("kind", ["changes", "inspections"])
def test_bounds_cover_as_often_as_they_claim(write, kind, events, runs):
    random = np.random.default_rng(events)
    covers = []
    for _ in range(runs):
        try:
            found = fit(write, simulated_log(random, kind, events), ON_OFF, kind).parameters
        except NoAnswer:
            continue
        for name, truth in [("λ", 0.01), ("μ", 0.05)]:
            covers.append(found[name]["lower"] <= truth <= float(found[name]["upper"]))
    print(f"{kind}, {events} events: {np.mean(covers):.1%} of {len(covers)} intervals")
    # With 5 events, the visits often catch no outage twice. The chi-squared interval of a count is conservative.
    assert len(covers) >= 2 * runs * (0.7 if events == 5 else 1)
    highest = 0.95 if events == 5 else 0.91
    noise = 2.5 * math.sqrt(0.9 * 0.1 / len(covers))
    assert 0.89 - noise < np.mean(covers) < highest + noise
