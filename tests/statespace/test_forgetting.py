import itertools
import math
import random

import pytest

import markovrel
from markovrel.analysis.instance import instance_of_text
from markovrel.model.chains.chain import BuildRequirements


@pytest.fixture(autouse=True)
def _small_models_forget_too(monkeypatch):
    monkeypatch.setattr("markovrel.statespace.reduction.dont_care._LEAST_VALUATIONS", 1)


def chain_of(text, allows_dont_cares=True):
    instance = instance_of_text("model", text)
    return instance.chain(BuildRequirements(observed=(instance.system.down,), allows_dont_cares=allows_dont_cares))


def random_model(seed):
    """Parts that fail, wear, drag others down, toss coins or are repaired, under conditions on each other."""
    draw, count = random.Random(seed), 5

    def condition(depth):
        if depth == 0:
            return draw.choice(
                [f"x{draw.randrange(count)}"] * 5 + [f"not x{draw.randrange(count)}", "w >= 1", "w == 2"]
            )
        a, b, c = (condition(draw.randrange(depth)) for _ in range(3))
        return draw.choice([f"({a} and {b})", f"({a} or {b})", f"({a} or {b} or {c})", f"atleast(2, {a}, {b}, {c})"])

    lines = ["var w: 0..2 = 0", f"when w < 2 and {condition(0)} -> w += 1 : 0.7", f"down when {condition(3)}"]
    for i in range(count):
        rate = draw.choice([f"0.{i + 1}", f"0.{i + 1} * (1 + count({condition(1)}))"])
        lines += [f"var x{i}: bool = false", f"when not x{i} -> x{i} = true : {rate}"]
        if draw.random() < 0.3:
            other = f"when not x{i} and w == 1 -> w = 2 : 3" * (draw.random() < 0.5)
            lines.append(f"instantly {{\nwhen not x{i} and {condition(1)} -> x{i} = true : 1\n{other}\n}}")
    extras = [
        f"when x0 and {condition(0)} -> x0 = false : 2",
        "when w == 1 -> w = 0 : 1",
        f"every 0.4 {{ when x1 and {condition(0)} -> x1 = false : 0.5 }}",
        "when not x2 and not x3 -> x2 = true, x3 = true : 0.1",
    ]
    return "\n".join(lines + [line for line in extras if draw.random() < 0.25])


def agree(text, measures):
    reduced, whole = (markovrel.parse(text, reduce=reduce) for reduce in (True, False))
    for measure in measures:
        assert float(reduced.solve(measure, 1.3)) == pytest.approx(float(whole.solve(measure, 1.3)), rel=1e-8, abs=0)


@pytest.mark.parametrize("seed", range(15))
def test_forgetting_changes_no_answer(seed):
    agree(random_model(seed), ["unreliability", "unavailability"])


def test_most_random_models_have_something_to_forget():
    assert sum(chain_of(text).size < chain_of(text, False).size for text in map(random_model, range(10))) > 4


ROWS = """
var x[1..2, 1..5]: bool = false
var hot: bool = false
when not hot -> hot = true : 1
for i in 1..2 { for j in 1..5 { when not x[i,j] -> x[i,j] = true : (i + j / 10) * (1 + count(hot)) } }
down when all(any(x[i,j] for j in 1..5) for i in 1..2)
"""


def test_a_failed_series_is_one_state():
    assert chain_of(ROWS).size == 3 * 2 + 1


def test_a_warning_names_no_state_that_was_made_by_forgetting():
    text = ROWS.replace(
        "down when", "var safe: bool = false\nwhen not safe and hot -> safe = true : 1\ndown when not safe and"
    )
    with pytest.warns(match="an up state has no way out"):
        markovrel.parse(text).solve("unreliability", 1)


@pytest.mark.parametrize("reward", ["reward cost: ok -> lost = 5", "reward cost when true -> true : 1"])
def test_moves_that_earn_are_not_forgotten(reward):
    component = (
        f"component Fuse {{\ninput λ\ninitial: ok\ndown: lost\nok -> lost : λ\n{reward * ('ok' in reward)}\n}}\n"
    )
    text = ROWS + component + "part y = Fuse(λ = 1 + count(x[1,5]))\n" + reward * ("ok" not in reward)
    agree(text, ["accumulated:cost"])


def test_the_whole_graph_is_still_counted():
    text = ROWS + "var y: bool = false\nwhen not y -> y = true : 1"
    assert "4096" in str(markovrel.parse(text).check()).replace(",", "")


def test_like_subtrees_of_loose_parts_are_merged():
    parts = "".join(
        f"part a{i} = Unit(λ = 0.1, μ = m)\npart b{i} = Unit(λ = 0.3, μ = m)\nlet g{i} = a{i}.down and b{i}.down\n"
        for i in range(3)
    )
    text = f"part crew = Unit(λ = 1, μ = 1)\nlet m = 1 + count(crew.down)\n{parts}down when atleast(2, g0, g1, g2)"
    assert f"{2 * math.comb(4 + 2, 3)} states" in str(markovrel.parse(text).solve("unavailability", 1, plan=True))
    agree(text, ["unavailability", "unreliability"])


def test_many_tosses_at_once():
    count, c = 5, 0.9
    text = f"param c = {c}\nvar x[1..{count}]: 0..3 = 0\ndown when all(x[i] == 2 for i in 1..{count})\n" + "".join(
        f"when x[{i}] == 0 -> x[{i}] = 1 : {i}\n"
        f"instantly {{ when x[{i}] == 1 -> x[{i}] = 2 : 2c; when x[{i}] == 1 -> x[{i}] = 3 : 2 - 2c }}\n"
        for i in range(1, count + 1)
    )
    expected = math.prod(-c * math.expm1(-i) for i in range(1, count + 1))
    assert float(markovrel.parse(text, reduce=False).solve("unavailability", 1)) == pytest.approx(expected, rel=1e-9)


def test_tosses_that_follow_each_other_are_taken_out_in_layers():
    text = "param c = 0.8\nvar x[1..5]: 0..4 = 0\ndown when count(x[i] == 3 for i in 1..5) > 2\n" + "".join(
        f"when x[{i}] == 0 -> x[{i}] = 1 : {i}\n"
        f"instantly {{ when x[{i}] == 1 -> x[{i}] = 2 : c; when x[{i}] == 1 -> x[{i}] = 3 : 1 - c }}\n"
        f"instantly {{ when x[{i}] == 2 -> x[{i}] = 3 : 1; when x[{i}] == 2 -> x[{i}] = 4 : 3 }}\n"
        for i in range(1, 6)
    )
    each = [-(0.2 + 0.8 / 4) * math.expm1(-i) for i in range(1, 6)]
    expected = sum(
        math.prod(p if lost else 1 - p for p, lost in zip(each, case))
        for case in itertools.product([0, 1], repeat=5)
        if sum(case) > 2
    )
    assert float(markovrel.parse(text, reduce=False).solve("unavailability", 1)) == pytest.approx(expected, rel=1e-9)
