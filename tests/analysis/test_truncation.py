import random
import warnings

import numpy as np
import pytest

import markovrel
from markovrel.statespace import explore

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.AccuracyWarning")

FEATURES = {
    "plain": "",
    "events": "every 3 { when x[1] == 0 -> x[1] = 1 : 0.1; when x[2] > 0 -> x[2] = 0 : 0.5 }",
    "phases": "phase hard for 2 { k = 3; down when busy >= 2 }",
    "ageing": "when x[1] == 0 -> x[1] = 1 : t^2 / 1000",
    "instants": "instantly { when x[1] == 2 and x[2] == 0 -> x[2] = 1 : 1; when x[1] == 2 and x[2] == 0 -> x[1] = 0 : 3 }",
}
AT_TIMES = ["reliability", "unreliability", "availability", "mean-unavailability", "frequency", "pfh", "hazard"]
AT_TIMES += ["reward:net", "mean-reward:net", "mean-reward:outages"]


def crew(seed, count=4, most=3, repair=1, rate=0.02):
    """Units that share one crew, and fail faster beside a failed neighbour."""
    draw = random.Random(seed).uniform
    lines = ["param k = 1", f"var x[1..{count}]: 0..2 = 0", "let busy = sum(x)", f"down when busy >= {most}"]
    for i in range(1, count + 1):
        lines.append(f"when x[{i}] < 2 -> x[{i}] += 1 : k * {rate * draw(0.1, 1):.3g} * (1 + x[{i % count + 1}])")
        lines.append(f"when x[{i}] > 0 -> x[{i}] -= 1 : {repair * draw(0.5, 2):.3g} / busy")
    return "\n".join([*lines, "reward net = 1 - busy * x[1]", "reward outages when up -> down : 2", ""])


def assert_encloses(bounds, whole):
    assert (bounds.lower <= whole.values + whole.error).all()
    assert (bounds.upper >= whole.values - whole.error).all()


@pytest.mark.parametrize("feature", FEATURES)
def test_bounds_enclose_the_whole_chain_however_few_states_are_explored(feature):
    for seed, states in enumerate([25] if feature == "ageing" else [4, 25]):
        text = crew(seed, repair=seed > 0) + FEATURES[feature]
        bounds = markovrel.parse(text, max_states=states).solve(AT_TIMES, [0, 1, 7], method="truncation")
        assert_encloses(bounds, markovrel.parse(text).solve(AT_TIMES, [0, 1, 7]))
        assert not bounds.reached


@pytest.mark.parametrize("seed", range(2))
def test_bounds_are_widened_until_they_meet_the_accuracy(seed):
    model = markovrel.parse(crew(seed, 4, 3 + seed, rate=1e-3))
    for measures, times in [(["unreliability", "pfh"], [50]), (["unavailability", "mttf", "mdt"], ["inf"])]:
        bounds = model.solve(measures, times, method="truncation")
        assert_encloses(bounds, model.solve(measures, times))
        assert (bounds.upper - bounds.lower <= 2e-4 * bounds.values).all()


def test_a_ladder_without_end_has_the_queue_s_limit_as_an_estimate():
    queue = markovrel.parse("var n: 0..10^15; when true -> n += 1 : 1; when n > 0 -> n -= 1 : 2; down when n >= 30")
    with pytest.warns(markovrel.AccuracyWarning, match="is an estimate"):
        found = queue.solve("unavailability", "inf", method="truncation")
    assert found.lower[0] <= 2.0**-30 <= found.upper[0] and found.reached
    assert found["results"][0]["method"] == "truncation (estimate)"


def test_a_mission_time_is_bracketed():
    model = markovrel.parse(crew(0, rate=1e-3))
    bounds = model.solve("mission-time:0.999", method="truncation")
    assert_encloses(bounds, model.solve("mission-time:0.999"))
    assert bounds.reached


def test_a_dynamic_fault_tree(write):
    events = "".join(f'"{name}{i}" lambda={i + k}e-4 dorm=0.5;' for k, name in enumerate("ps") for i in range(1, 4))
    gates = "".join(f'"g{i}" wsp "p{i}" "s{i}" "s{i % 3 + 1}";' for i in range(1, 4))
    tree = markovrel.load(write("a.dft", f'toplevel "top"; "top" pand "g1" "v"; "v" or "g2" "g3";{gates}{events}'))
    bounds = tree.solve("unreliability", 100, method="truncation", rtol=0.01)
    assert_encloses(bounds, tree.solve("unreliability", 100))
    assert bounds.reached


SPARES = "part u[i in 1..9] = Unit(λ = i * 1e-5, μ = 0)\n"
TOO_LARGE = {
    "truncation": crew(1, 6, 9, rate=1e-5).replace("busy >= 9", "x[1] == 2"),
    "modules: squaring + truncation": SPARES
    + crew(1, 6, 9, rate=1e-5).replace("busy >= 9", "x[1] == 2 or count(u.down) >= 3"),
}


@pytest.mark.parametrize("method", TOO_LARGE)
def test_the_planner_truncates_what_is_too_large(method, monkeypatch):
    whole = markovrel.parse(TOO_LARGE[method]).solve(["unreliability", "unavailability"], 20)
    monkeypatch.setattr(explore, "MAX_STATES", 400)
    model = markovrel.parse(TOO_LARGE[method])
    with warnings.catch_warnings(action="error"):
        bounds = model.solve(["unreliability", "unavailability"], 20, plan=True)
    assert_encloses(bounds, whole)
    assert bounds.method == method and "too large" in str(bounds["plan"])
    swept = model.sweep("unreliability", 20, vary={"k": [1, 2]})["results"]
    assert swept[0]["lower"] <= whole.values[0] <= swept[0]["upper"] < swept[1]["lower"]
    with pytest.raises(markovrel.NoAnswer, match="truncation"):
        model.sensitivity("unreliability", 20)
    for wish in ({"certify": True}, {"method": "uniformization"}):
        with pytest.raises(markovrel.InputError, match="passes the limit"):
            model.solve("unreliability", 20, **wish)
    for budget in ({"max_states": 300}, {"reduce": False}):
        with pytest.raises(markovrel.InputError, match="passes the limit"):
            markovrel.parse(TOO_LARGE[method], **budget).solve("unreliability", 20)


def test_modules_that_cannot_be_solved_apart_are_truncated_together(monkeypatch):
    text = "part d[i in 1..10] = Unit(λ = i * 1e-7, μ = 1); down when d[1].down and count(d.down) >= 2"
    whole = markovrel.parse(text).solve(["unreliability", "unavailability"], 20)
    monkeypatch.setattr(explore, "MAX_STATES", 400)
    found = markovrel.parse(text).solve(["unreliability", "unavailability"], 20)
    assert found.lower[0] <= whole.values[0] <= found.upper[0] and found.reached
    assert np.isnan(found.lower[1]) and found.values[1] == whole.values[1]


def test_the_mean_number_of_failures_caps_a_truncation_that_falls_short(monkeypatch):
    text = "part d[i in 1..10] = Unit(λ = i * 1e-5, μ = 1); down when count(d.down) >= 4"
    whole = markovrel.parse(text).solve(["unreliability", "reliability"], 20)
    monkeypatch.setattr(explore, "MAX_STATES", 300)
    monkeypatch.setattr("markovrel.statespace.truncation.MAX_TRUNCATED_TRANSITIONS", 300)
    found = markovrel.parse(text).solve(["unreliability", "reliability"], 20)
    assert_encloses(found, whole)
    assert found.upper[0] < 1.001 * whole.values[0]
    assert "simulation" in found.method and found.values[0] == pytest.approx(whole.values[0], rel=0.02, abs=0)


def test_random_walks_foresee_a_large_chain_and_let_a_smaller_one_be(monkeypatch):
    monkeypatch.setattr(explore, "_FIRST_FORECAST", 1000)
    monkeypatch.setattr(explore, "_WALKED_EDGES", 20_000)
    monkeypatch.setattr(explore, "MAX_STATES", 100_000)
    rules = "".join(f"when not x[{i}] and count(x) < n -> x[{i}] = true : {i}\n" for i in range(1, 31))
    text = "const n = 4; var x[1..30]: bool = false\n" + rules
    assert markovrel.parse(text).check()["states"] == 1 + 30 + 435 + 4060 + 27_405
    built = []
    markovrel_check = explore.Exploration._check_size
    monkeypatch.setattr(
        explore.Exploration, "_check_size", lambda *args: (built.append(args[1]), markovrel_check(*args))
    )
    with pytest.raises(markovrel.InputError, match="passes the limit"):
        markovrel.parse(text, set={"n": 30}).check()
    assert max(built) < 100_000


@pytest.mark.parametrize(
    ("text", "measure", "message"),
    [
        (crew(0), "probabilities", "does not give"),
        (crew(0) + FEATURES["events"], "pfd-avg", "no long-run value"),
        (crew(0) + "reward odd = 1 / (busy - 0.5)", "reward:odd", "no bound"),
        ("a -> b : 1; down: b", "unreliability", "lists its states"),
    ],
    ids=["listing", "events", "unbounded", "named"],
)
def test_what_truncation_cannot_do_is_refused_by_name(text, measure, message):
    with pytest.raises(markovrel.Error, match=message):
        markovrel.parse(text).solve(measure, "inf", method="truncation")


def test_the_limits_of_a_system_without_repair_are_enclosed():
    text = crew(3, most=2, repair=0) + "label first when x[1] == 2 and busy == 2"
    for measures in (["reach:first", "unavailability"], ["mttf"]):
        bounds = markovrel.parse(text, max_states=4).solve(measures, "inf", method="truncation")
        assert_encloses(bounds, markovrel.parse(text).solve(measures, "inf"))
