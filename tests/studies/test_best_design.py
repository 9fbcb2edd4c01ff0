import json
import math

import numpy as np
import pytest
from oracles import close
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import markovrel
from markovrel import InputError, parse

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.ModelWarning")

STAGES = """const a = 1; const b = 1; const c = 1
part pumps[1..a] = Unit(λ = 2e-4); part valves[1..b] = Unit(λ = 5e-5); part sensors[1..c] = Unit(λ = 4e-4)
up when any(pumps.up) and any(valves.up) and any(sensors.up)
reward price = 3a + 5b + 2c"""
COPIES = dict.fromkeys("abc", "1..3")
PAIR = parse("param x = 1/yr; param y = 1/yr; down: f; ok -> worn : x; worn -> f : y; reward price = 4/x + 1/y")


def formula(text, names="param x = 1; param y = 1"):
    """A model whose measure ``reward:f`` is this expression."""
    return parse(f"{names}; ok -> off : 1; reward f = {text}")


@pytest.mark.parametrize(
    ("asked", "limits"),
    [
        ({"measure": "unreliability", "require": "reward:price < 20.5"}, {"budget": 20.5}),
        ({"measure": "unreliability", "require": "reward:price <= 20"}, {"budget": 20}),
        ({"measure": "reward:price", "require": "reliability > 0.9"}, {"target": 0.9}),
    ],
)
def test_whole_numbers_agree_with_allocate(asked, limits, tmp_path):
    table = tmp_path / "stages.csv"
    table.write_text("name,cost,rate,max\na,3,2e-4,3\nb,5,5e-5,3\nc,2,4e-4,3\n")
    best = parse(STAGES).find(t=1000, vary=COPIES, minimize=True, **asked)
    assert list(best.values.values()) == markovrel.allocate(table, 1000, **limits).copies
    assert (best.met, best["exhaustive"], best["tried"], best.parameter) == (True, True, 27, None)


def test_the_nearest_miss_has_status_1_and_names_what_it_misses(command, tmp_path):
    (tmp_path / "stages.mrel").write_text(STAGES, encoding="utf-8")
    asked = ("-m", "unreliability", "-t", "1000", "--minimize", "--vary", "a=1..2", "--vary", "b=1..2")
    limits = ("--require", "reward:price < 5", "--require", "mttf > 1")
    done = command("find", str(tmp_path / "stages.mrel"), *asked, *limits, "--format", "json")
    best = json.loads(done.out)
    assert (done.status, best["values"]) == (1, {"a": 1, "b": 1})
    assert [(own["met"], own["margin"]) for own in best["requirements"]] == [
        (False, close(0.5, 1e-9)),
        (True, close(1 / 6.5e-4, 1e-9)),
    ]
    assert "reward:price < 5" in done.err and "mttf" not in done.err


def test_real_values_reach_the_edge_of_a_requirement_and_are_printed_on_its_good_side():
    model = parse("param x = 1 yr; param y = 1 yr; down: f; ok -> worn : 1/x; worn -> f : 1/y; reward c = 4/x + 1/y")
    ranges = {"x": "1 day..9 yr", "y": "1 day..99 month"}
    best = model.find("reward:c", 0, vary=ranges, minimize=True, require="mttf < 3 yr")
    assert best.values == {"x": close(2 * 8760, 2e-3), "y": close(8760, 2e-3)}  # by a Lagrange multiplier
    assert best.achieved == close(3 / 8760, 1e-5)
    printed = dict(line.split(" = ") for line in best.export().splitlines()[:2])
    assert printed["x"].endswith(" yr") and printed["y"].endswith(" month")
    again = model.set(**printed).solve("reward:c", 0, require="mttf < 3 yr")
    assert again.met and again.values[0] == close(best.achieved, 1e-14)


@pytest.mark.parametrize(
    ("text", "x", "y"),
    [
        ("1 + abs(x - 2) + 3 * abs(y - x - 1)", 2, 3),
        ("min(2 + (x - 1)^2 + (y - 1)^2, 1 + (x - 4)^2 + (y - 3)^2)", 4, 3),
        ("(9 - x if x <= 3 else 20) + (y - 2)^2", 3, 2),
        ("(x - 2)^2 + (y - 4)^2 - 5", 2, 4),
    ],
)
def test_kinks_jumps_and_two_valleys(text, x, y):
    best = formula(text).find("reward:f", 0, vary={"x": (0.5, 5), "y": (0.5, 5)}, minimize=True)
    assert best.values == {"x": close(x, 1e-2), "y": close(y, 1e-2)}


def test_many_combinations_are_searched_with_a_warning():
    model = formula("1 + (m - 371)^2 + abs(n - 52)", "const m = 1; const n = 1")
    best = model.find("reward:f", 0, vary={"m": "1..1000", "n": "1..100"}, minimize=True)
    assert best.values == {"m": 371, "n": 52} and not best["exhaustive"]
    assert any("may miss the best" in text for text in best.warnings)


def test_one_whole_constant_has_every_value_tried():
    best = formula("2 if n == 38 else 1", "const n = 1").find("reward:f", 0, vary={"n": "1..90"}, maximize=True)
    assert best.values == {"n": 38}


def test_a_probability_near_one_is_ranked_by_its_complement():
    model = parse("const m = 1; const n = 1; down: f; ok -> f : 1e-20 * (1 + abs(m - 2) + abs(n - 3))")
    assert model.find("reliability", 1, vary={"m": "1..4", "n": "1..4"}, maximize=True).values == {"m": 2, "n": 3}


def test_invalid_and_undecided_designs_are_told():
    model = parse("const n = 1; down: f; ok -> f : 4.5 - n; reward price = n")
    best = model.find("mttf", t=1, vary={"n": "1..6"}, maximize=True, require="reward:price < 9")
    assert (best.parameter, best.value, best["exhaustive"]) == ("n", 4, False)
    assert "2 of 6 designs were left out" in best.warnings[0]
    best = model.find("mttf", vary={"n": "1..4"}, maximize=True, require="mttf <= 2/3")
    assert best.value == 2 and "n = 3 would be better" in best.warnings[0]


def _policy_cost(level, interval, wear=2 / 8760, repair=1 / 48):
    """The long-run cost of an hour, from the chain of the states that successive inspections leave."""
    generator = np.diag([wear] * 5 + [20000 * repair], 1) - np.diag([wear] * 5 + [repair, 0])  # the last sums the cost
    generator[5, 0] = repair
    period = expm(generator * interval)
    moves, replaced = period[:6, :6], period[:6, level:5].sum(axis=1)
    moves[:, level:5] = 0
    moves[:, 0] += replaced
    balance = np.vstack([np.ones(6), (moves - np.eye(6)).T[1:]])
    return np.linalg.solve(balance, np.eye(6)[0]) @ (period[:6, 6] + 50 + 2000 * replaced) / interval


def test_the_shipped_policy_is_the_cheapest():
    optima = {k: minimize_scalar(lambda x, k=k: _policy_cost(k, x), bounds=(168, 8760)) for k in range(1, 5)}
    level = min(optima, key=lambda k: optima[k].fun)
    model = markovrel.load("example:condition-based")
    best = model.find("mean-reward:cost", math.inf, vary={"k": "1..4", "T": "1 week..1 yr"}, minimize=True)
    assert best.values == {"k": level, "T": close(optima[level].x, 1e-3)}
    assert best.achieved == close(optima[level].fun, 1e-8)
    assert f"{optima[level].fun:.9g} an hour, at k = {level}" in markovrel.example_text("condition-based")


@pytest.mark.parametrize(
    ("ends", "units", "lines"),
    [
        ("1 day..9 yr", None, ["T = 2 yr", "mttf: 17520"]),
        ("1 day..90000 h", None, ["T = 17520 h", "mttf: 17520"]),
        ("1 day..9 yr", "month", ["T = 24 month", "mttf: 24"]),
    ],
)
def test_a_value_is_shown_in_the_unit_of_the_upper_end_or_that_of_in(ends, units, lines):
    found = parse("param T = 1 yr; down: f; ok -> f : 1/T").find("mttf", vary={"T": ends}, target=17520, in_=units)
    setting, headline = found.export().splitlines()
    name, _, value, unit = setting.split()
    assert f"{name} = {float(value):.6g} {unit}" == lines[0] and headline.startswith(lines[1])
    assert found.value == close(17520, 1e-9)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"target": 1}, "takes one"),
        ({"minimize": True, "require": "SIL 2"}, "mode of demand"),
        ({"minimize": True, "require": "price"}, "no requirement"),
        ({"minimize": True, "in_": "nines"}, "suits none"),
        ({"minimize": True, "in_": ["FIT", "1/yr"]}, "left over"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(InputError, match=message):
        PAIR.find("mttf", 1, vary={"x": "1/yr..9/yr", "y": "1/yr..9/yr"}, **asked)


def test_a_printed_rate_can_be_set():
    best = PAIR.find("mttf", vary={"x": "1/month..99/yr", "y": "1/yr..1/h"}, maximize=True)
    printed = dict(line.split(" = ") for line in best.export().splitlines()[:2])
    assert printed["x"] == "12/yr" and printed["y"].endswith("/h")
    assert float(PAIR.set(**printed).solve("mttf")) == close(730 + 8760, 1e-7)


def test_a_design_that_costs_exactly_the_budget_meets_it():
    best = parse(STAGES).find("unreliability", t=1000, vary=COPIES, minimize=True, require="reward:price <= 10")
    assert (best.met, best.values) == (True, {"a": 1, "b": 1, "c": 1})
    best = parse(STAGES).find("unreliability", t=1000, vary=COPIES, minimize=True, require="reward:price < 10")
    assert not best.met
