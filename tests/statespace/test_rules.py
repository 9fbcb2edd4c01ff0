import math
import re
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import at_least, close, unit_down

import markovrel

NUMBERS = st.recursive(
    st.sampled_from(["x", "y", "1", "2", "3", "4294967296"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "mod"]), inner, inner),
        st.builds("{}({})".format, st.sampled_from(["floor", "ceil", "abs"]), inner),
        st.builds("({} if {} < {} else {})".format, inner, inner, inner, inner),
    ),
    max_leaves=5,
)
COMPARISONS = st.builds("{} {} {}".format, NUMBERS, st.sampled_from(["<", "<=", "==", "!=", ">", ">="]), NUMBERS)
GUARDS = st.one_of(
    COMPARISONS, st.builds("{} {} {}".format, COMPARISONS, st.sampled_from(["and", "or", "and not"]), COMPARISONS)
)
FUNCTIONS = {
    "F": Fraction,
    "mod": lambda a, b: a % b,
    "floor": lambda a: Fraction(math.floor(a)),
    "ceil": lambda a: Fraction(math.ceil(a)),
}


def by_python(rules):
    """The graph by plain search, with Python's own reading of the same expressions."""

    def value(text, state):
        return eval(re.sub(r"\d+", r"F(\g<0>)", text), FUNCTIONS | dict(zip("xy", map(Fraction, state))))

    edges, pending, seen = {}, [(0, 1)], {(0, 1)}
    while pending:
        state = pending.pop()
        for guard, x, y, rate in rules:
            target = (value(x, state), value(y, state)) if value(guard, state) else state
            if target != state:
                key = tuple("x={}, y={}".format(*end) for end in (state, target))
                edges[key] = edges.get(key, 0) + value(rate, state)
                pending += {target} - seen
                seen.add(target)
    return edges


@given(st.lists(st.tuples(GUARDS, NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=3), st.booleans())
def test_exploration_agrees_with_plain_search(drawn, is_compiled):
    rules = [
        (guard, f"mod(floor({x}), 6) - 2", f"mod(ceil({y}), 4)", f"min(abs({rate}), 9) + 1")
        for guard, x, y, rate in drawn
    ]
    rules.append(("x < 3", "x + 1", "y", "1"))
    text = "var x: -2..3 = 0; var y: 0..3 = 1\n" + "\n".join(
        "when {} -> x = {}, y = {} : {}".format(*rule) for rule in rules
    )
    try:
        expected = {edge: float(rate) for edge, rate in by_python(rules).items()}
    except ZeroDivisionError:
        with pytest.raises(markovrel.InputError, match="divides by zero"):
            markovrel.parse(text).graph()
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("markovrel.statespace.compiled.machine.is_loaded", lambda: False)
        patch.setattr("markovrel.statespace.explore._PLAIN_STATES", 0 if is_compiled else 10**6)
        graph = markovrel.parse(text).graph()
    assert {(a, b): rate for a, b, rate in graph.edges(data="rate")} == pytest.approx(expected, rel=1e-14)


@st.composite
def symmetric_looking(draw):
    """Rules over arrays, each of which may or may not break the symmetry."""
    rules = [
        "when a[i] < 2 -> a[i] += 1 : λ", "when a[i] == 0 -> a[i] = 1 : λ * i", "when a[i] == 1 -> a[i] = 2 : λ if i == 1 else same",
        "when a[i] > 0 -> a[i] = 0 : 1 / sum(a)", "when a[i] > 0 and a[mod(i, n) + 1] == 0 -> a[i] = 0 : 2",
        "when b[i] -> b[i] = false : 0.3 + a[i]", "when not b[i] and a[i] == 0 -> b[i] = true : count(b) + 1",
        "when b[i] -> b[i] = false : 2 if i <= 2 else 1", "for j in 1..n { when i != j and a[i] > a[j] -> a[i] = a[j], a[j] = a[i] - 1 : 0.1 }",
        "when a[i] == 2 and all(a[j] < 2 for j in 1..i-1) -> a[i] = 0 : 3", "every 2 { when a[i] == 2 -> a[i] = 1 : 0.5 }",
    ]  # fmt: skip
    body = "\n".join([rules[0], *draw(st.lists(st.sampled_from(rules), min_size=1, max_size=4))])
    down = draw(
        st.sampled_from(
            ["sum(a) > 3", "a[1] == 2", "any(a[i] == 2 and b[i] for i in 1..n)", "a[1] + a[2] > 2 or count(b) == 0"]
        )
    )
    start, reward = draw(st.sampled_from(["0", "[1, 0, 0]"])), draw(st.sampled_from(["sum(a)", "a[3]"]))
    return f"""const n = 3; param λ = 0.2; param same = 0.2; var a[1..n]: 0..2 = {start}; var b[1..n]: bool = true
        for i in 1..n {{ {body} }}
        down when {down}; reward r = {reward}"""


@given(symmetric_looking(), st.sampled_from(["unreliability", "unavailability", "mean-frequency", "accumulated:r"]))
def test_reduction_changes_no_answer(text, measure):
    reduced, whole = markovrel.parse(text), markovrel.parse(text, reduce=False)
    values = [model.sweep(measure, 3, vary={"same": [0.2, 0.7]}).values for model in (reduced, whole)]
    assert values[0] == close(list(values[1]))
    assert [reduced.check()[key] for key in ("states", "transitions", "up_states")] == [
        whole.check()[key] for key in ("states", "transitions", "up_states")
    ]


IDENTICAL = """const n = 100; var ok[1..n]: bool = true; down when count(ok) <= n - 8
for i in 1..n { when ok[i] -> ok[i] = false : 1e-4; when not ok[i] -> ok[i] = true : 0.05 }"""


def test_a_hundred_identical_parts_are_101_states():
    model = markovrel.parse(IDENTICAL, max_states=101)
    assert float(model.solve("unavailability", 30)) == close(at_least(8, [unit_down("1e-4", "0.05", 30)] * 100))
    assert (model.check()["states"], model.check()["transitions"]) == (2**100, 100 * 2**100)


def test_mirrored_pairs_are_merged_within_and_across():
    text = """var ok[1..12, 1..2]: bool = true; down when any(count(ok[g]) == 0 for g in 1..12)
    for g in 1..12 { for d in 1..2 { when ok[g, d] -> ok[g, d] = false : 1e-3; when not ok[g, d] -> ok[g, d] = true : 0.1 } }"""
    expected = 1 - (1 - unit_down("1e-3", "0.1", 50) ** 2) ** 12
    assert float(markovrel.parse(text, max_states=91).solve("unavailability", 50)) == close(expected)


def test_states_wider_than_64_bits():
    text = "var ok[1..150]: bool = true; down when count(ok) < 149; for i in 1..150 { when ok[i] -> ok[i] = false : i * 1e-6 }"
    expected = at_least(2, [unit_down(Fraction(i, 10**6), 0, 1) for i in range(1, 151)])
    assert float(markovrel.parse(text).solve("unreliability", 1)) == close(expected)


def test_integers_never_overflow():
    text = "var x: 0..10^15 = 10^15 - 2; when x * x * x < (10^15)^3 -> x += 1 : 1; down when x^4 == 10^60"
    assert float(markovrel.parse(text).solve("mttf")) == close(2)


def test_guards_protect_rates_updates_and_indices():
    text = "const w = [4, 2]; var k: 0..2 = 2; when k > 0 and w[k] / k >= 1 -> k = k - k/k : w[k] / k; down when k == 0"
    assert float(markovrel.parse(text).solve("mttf")) == close(1.25)


def test_a_rate_that_the_state_makes_zero_does_not_fire():
    assert float(
        markovrel.parse("param μ = 1; var k: 0..2 = 2; when true -> k -= 1 : k * μ; down when k == 0").solve("mttf")
    ) == close(1.5)


def test_a_rule_with_a_zero_parameter_is_still_explored():
    model = markovrel.parse(
        "param μ = 0; var x: {new, worn, dead}; when x == new -> x = worn : μ; when x != dead -> x = dead : 1 if x == new else 2; down when x == dead"
    )
    assert model.sweep("mttf", vary={"μ": [0, 1]}).values == close([1, 0.75])
    assert model.check()["states"] == 2 and model.states == ["x=new", "x=worn", "x=dead"]


def test_an_endless_model_meets_the_limit():
    with pytest.raises(markovrel.InputError, match="50,000 states"):
        markovrel.parse("var x: 0..10^15; when true -> x += 1 : 1", max_states=50_000).check()


def test_memory_lowers_the_limit(monkeypatch):
    monkeypatch.setattr("markovrel.statespace.explore.free_memory", lambda: 10**8)
    with pytest.raises(markovrel.InputError, match="fit in memory"):
        markovrel.parse("var x: 0..10^15; when true -> x += 1 : 1").check()


def test_one_rule_scrubs_a_whole_array_and_keeps_the_symmetry(folder):
    text = """var d[1..20]: {ok, latent} = ok; down when count(d[i] == latent for i in 1..20) >= 3
    for i in 1..20 { when d[i] == ok -> d[i] = latent : 1e-5 }
    every 100 { when true -> d[i] = ok for i in 1..20 if d[i] == latent }"""
    markovrel.parse(text).set({}).convert("m.mrel")
    for model in (markovrel.parse(text, max_states=21), markovrel.load("m.mrel", max_states=21)):
        assert float(model.solve("unavailability", 250)) == close(at_least(3, [unit_down("1e-5", 0, 50)] * 20))


MANY_RATES = """param λ = 1e-2; param c = 0; var x: 0..5000; reward mean = x - 2; reward square = x^2 * λ; down when x > 9
when x < 5000 -> x += 1 : (5000 - x) * λ + c; when x > 0 -> x -= 1 : 10 * x if x < 4000 or λ > 1 else 5 * (x + x)"""


def test_a_long_table_of_rates():
    model, share = markovrel.parse(MANY_RATES), unit_down("1e-2", 10, 1)
    expected = [5000 * share - 2, (5000 * share * (1 - share) + (5000 * share) ** 2) / 100]
    assert model.solve(["reward:mean", "reward:square"], 1).values == close(expected, 1e-8)
    assert "x=5000" in model._repr_svg_()
    with pytest.raises(markovrel.InputError, match="from 'x=4999' to 'x=5000' is negative"):
        model.set(c=-0.01000001).solve("reward:mean", 1)
