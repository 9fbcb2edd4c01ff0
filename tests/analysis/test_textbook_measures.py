"""Passage times, times in states, durations, conditional means, and questions that begin later."""

import json
import math
import random
from fractions import Fraction

import mpmath
import pytest
import sympy

import markovrel

FATES = "param a = 0.1; down: f\nx -> y : a; y -> x : 0.25; y -> f : 0.5; x -> f : a"
UNITS = pytest.mark.parametrize("unit", ["h", "step"])
SEEDS = pytest.mark.parametrize("seed", range(8))
pytestmark = pytest.mark.filterwarnings("ignore")


def close(expected, rel=1e-10):
    return pytest.approx([float(value) for value in expected], rel=rel, abs=0)


def drawn(seed, unit, *, is_ring=False):
    """A stiff chain in which each state leads to the next, and its exact generator. The last state is down."""
    draw = random.Random(seed)
    size = draw.randint(3, 6)
    pairs = {(i, i + 1) for i in range(size - 1)} | {tuple(draw.sample(range(size), 2)) for _ in range(size - 1)}
    pairs |= {(size - 1, 0)} if is_ring else set()
    generator = sympy.zeros(size)
    lines = [f"unit {unit}", f"down: s{size - 1}"]
    for i, j in sorted(pairs):
        rate = sympy.Rational(draw.randint(1, 19), 10 ** draw.choice([2, 2, 3, 9]))
        generator[i, j] += rate
        generator[i, i] -= rate
        lines.append(f"s{i} -> s{j} : {rate}")
    return markovrel.parse("\n".join(lines)), generator


def reached_from(generator, state, stop=None):
    found = [state]
    for i in found:
        found += [j for j in range(generator.rows) if i != stop and generator[i, j] > 0 and j not in found]
    return found


def hitting_time(generator, source, target):
    if source == target:
        return 0
    before = [state for state in reached_from(generator, source, target) if state != target]
    if not all(target in reached_from(generator, state) for state in before):
        return sympy.oo
    return (-generator[before, before]).solve(sympy.ones(len(before), 1))[0]


def passage_time(generator, source, target, unit):
    if source != target:
        return hitting_time(generator, source, target)
    moves = [(generator[source, j], j) for j in range(generator.rows) if generator[source, j] > 0]
    total = 1 + sum(rate * hitting_time(generator, j, target) for rate, j in moves)
    if unit == "step":
        return total
    return total / -generator[source, source] if moves else sympy.oo


@UNITS
@SEEDS
def test_passage_times(seed, unit):
    model, generator = drawn(seed, unit)
    rows = model.solve("passage-times")["results"]
    assert [(row["from"], row["to"]) for row in rows] == [(a, b) for a in model.states for b in model.states]
    exact = [passage_time(generator, int(row["from"][1:]), int(row["to"][1:]), unit) for row in rows]
    assert list(model.solve("passage-times").values) == close(exact, 1e-13)
    proved = model.solve("passage-times", certify=True)
    assert all(low <= float(value) <= high for low, value, high in zip(proved.lower, exact, proved.upper))


@UNITS
@SEEDS
def test_times_in_states_and_durations(seed, unit):
    model, generator = drawn(seed, unit, is_ring=True)
    fundamental = (-generator[:-1, :-1]).inv()
    result = model.solve("times-in-states")
    states = [int(row["measure"].removeprefix("time-in:s")) for row in result["results"]]
    assert sorted(states) == list(range(generator.rows - 1))
    assert list(result.values) == close(fundamental[0, state] for state in states)
    [shares] = generator.T.nullspace()
    leaving = sum(shares[i] * generator[i, j] for i in (0, 1) for j in range(2, generator.rows))
    exact = [fundamental[0, 0] + fundamental[0, 1], (shares[0] + shares[1]) / leaving]
    assert list(model.solve(["time-in:s0 or s1", "duration:s0 or s1"]).values) == close(exact)


@UNITS
@pytest.mark.parametrize("loss", ["1/10", "1/10^12"])
def test_mean_time_if_reached(unit, loss):
    model = markovrel.parse(f"unit {unit}\na -> b : {loss}; b -> a : 1/4; b -> goal : 1/2; a -> lost : 1/5")
    rate = sympy.sympify(loss)
    fundamental = sympy.Matrix([[rate + sympy.Rational(1, 5), -rate], [Fraction(-1, 4), Fraction(3, 4)]]).inv()
    exact = (fundamental**2)[0, 1] / fundamental[0, 1]
    for certify in (False, True):
        assert list(model.solve("mean-time-if-reached:goal", certify=certify).values) == close([exact])
    assert [model.formula("mean-time-if-reached:goal")()] == close([exact])
    assert float(model.solve("mean-time-if-reached:a")) == 0


def moved(generator, time, unit):
    matrix = mpmath.matrix(generator.tolist())
    return (mpmath.eye(generator.rows) + matrix) ** time if unit == "step" else mpmath.expm(matrix * time)


@UNITS
@SEEDS
def test_since(seed, unit):
    model, generator = drawn(seed, unit, is_ring=True)
    since = random.Random(seed).choice([3, 200, 10**4])
    time = since + 2
    size = generator.rows
    with mpmath.workdps(80):
        before, after = (moved(generator[:-1, :-1], instant, unit)[0, :] for instant in (since, time))
        life = (before * mpmath.matrix((-generator[:-1, :-1]).inv().tolist())) * mpmath.ones(size - 1, 1)
        counting = sympy.diag(generator, 0)  # its last column adds up the time in the down state
        counting[size - 1, size] = 1
        downtime = moved(counting, time, unit)[0, size] - moved(counting, since, unit)[0, size]
        exact = [sum(after) / sum(before), 1 - sum(after) / sum(before), life[0] / sum(before), downtime / 2]
    for certify in (False, True):
        result = model.solve(["reliability", "unreliability", "mttf", "pfd-avg"], time, since=since, certify=certify)
        assert list(result.values) == close(exact)
        assert all(
            abs(value - float(true)) <= error + math.ulp(value)
            for value, true, error in zip(result.values, exact, result.error)
        )


def test_since_keeps_its_digits_in_a_short_or_late_interval():
    model = markovrel.parse("down: f; ok -> f : 0.5")
    assert list(model.solve("unreliability", "10.000000000001", since=10).values) == close([-math.expm1(-5e-13)])
    late = model.solve(["reliability", "mttf", "mission-time:0.5"], 10**6 + 2, since=10**6)
    assert list(late.values) == close([math.exp(-1), 2, 2 * math.log(2)])


def test_since_with_ageing_phases_events_and_delays():
    ageing = markovrel.parse("down: f; ok -> f : 2*t").solve(["unreliability", "mttf"], 4, since=3)
    assert list(ageing.values) == close([-math.expm1(-7), math.exp(9) * math.erfc(3) * math.sqrt(math.pi) / 2], 1e-7)
    wearing = markovrel.parse("down: f; ok -> f : 2*t").solve("mean-time-if-reached:f")
    assert list(wearing.values) == close([math.sqrt(math.pi) / 2], 1e-7)
    phased = markovrel.parse("param a = 1; down: f; ok -> f : a\nphase calm for 2 { a = 0.25 }")
    assert list(phased.solve(["reliability", "mttf"], 3, since=1).values) == close(
        [math.exp(-1.25), 4 - 3 * math.exp(-0.25)]
    )
    assert list(phased.solve(["reliability", "mttf"], 3, since=2).values) == close([math.exp(-1), 1])
    tested = markovrel.parse("down: f; ok -> f : 0.1\nevery 10 { f -> ok }")
    assert list(tested.solve("mean-availability", 20, since=15).values) == close([2 * (math.exp(-0.5) - math.exp(-1))])
    assert list(tested.solve("mean-availability", [20, math.inf], since=10).values) == close([1 - math.exp(-1)] * 2)
    delayed = markovrel.parse("down: f; new -> old : after 2; old -> f : 0.5")
    assert list(delayed.solve(["unreliability", "mttf"], 4, since=1).values) == close([1 - math.exp(-1), 3], 1e-6)
    assert list(delayed.solve(["unreliability", "mttf"], 4, since=3).values) == close([1 - math.exp(-0.5), 2], 1e-6)
    assert list(delayed.solve("times-in-states", since=1).values) == close([1, 2], 1e-6)


def test_since_with_modules():
    parts = "\n".join(f"part p{i} = Unit(λ = {i}/1000)" for i in range(1, 11))
    model = markovrel.parse(f"{parts}\ndown when " + " or ".join(f"p{i}.down" for i in range(1, 11)))
    result = model.solve(["reliability", "unreliability", "mttf"], 30, since=20)
    assert list(result.values) == close([math.exp(-0.55), -math.expm1(-0.55), 1 / 0.055], 1e-8)
    assert list(model.solve("unreliability", "20.000000001", since=20).values) == close([-math.expm1(-5.5e-11)], 1e-8)
    assert list(model.solve("time-in:p1.up").values) == close([1 / 0.055])


@UNITS
def test_totals_since(unit):
    model = markovrel.parse(f"unit {unit}\nok -> off : 0.5\nreward gain: ok = 3")
    stay = 0.5 if unit == "step" else math.exp(-0.5)
    assert list(model.solve("accumulated:gain", [2, 4, math.inf], since=2).values) == close(
        [0, 6 * (stay**2 - stay**4), 6 * stay**2]
    )


@UNITS
def test_studies_and_formulas_begin_later_too(unit):
    model = markovrel.parse(f"unit {unit}; param a = 0.1; down: f; ok -> worn : a; worn -> f : 0.5")

    def survival(a, time):
        slow, fast = ((1 - rate) ** time if unit == "step" else math.exp(-rate * time) for rate in (a, 0.5))
        return (0.5 * slow - a * fast) / (0.5 - a)

    rates = [k / 100 for k in range(5, 45)]
    exact = [survival(a, 8) / survival(a, 3) for a in rates]
    assert list(model.sweep("reliability", 8, vary={"a": rates}, since=3).values) == close(exact)
    assert list(model.formula("reliability", since=3)(8, a=rates)) == close(exact)
    assert list(model.formula("unreliability", since=3)(8, a=rates)) == close(1 - value for value in exact)
    residual = (0.5 * survival(0.1, 3) + (0.9**3 if unit == "step" else math.exp(-0.3)) * 2.5) * 4 / survival(0.1, 3)
    assert [model.formula("mttf", since=3)()] == close([residual])
    assert [model.find("reliability", 8, vary={"a": (0.05, 0.4)}, target=exact[10], since=3).value] == close(
        [0.15], 1e-6
    )


@pytest.mark.parametrize(("unit", "diagonal"), [("h", [16, 16, 16]), ("step", [1.6, 4, 8])])
def test_formulas_of_a_ring(unit, diagonal):
    model = markovrel.parse(f"unit {unit}; param a = 0.1; down: z\nx -> y : a; y -> z : 0.25; z -> x : 0.5")
    x, y, z = diagonal
    assert model.formula("passage-times")() == close([x, 10, 14, 6, y, 4, 2, 12, z])
    assert model.formula(["times-in-states", "duration:y or z"])() == close([10, 4, 6])


def test_passage_times_are_shown_as_a_matrix():
    result = markovrel.parse(FATES).solve("passage-times")
    assert str(result).splitlines()[2].split() == ["x", "inf", "inf", "6.800000000"]
    assert json.dumps(result["results"][2]["to"]) == '"f"'


def test_conditions_on_named_states():
    model = markovrel.parse("label late: s[2], s[3]\nfor i in 0..2 { s[i] -> s[i+1] : 1 }")
    measures = ["probability:s[0] or s[1]", "probability:not (late or s[0])", "mean-time:late and not s[2]"]
    assert list(model.solve(measures, 1).values) == close([2 / math.e, 1 / math.e, 3])


@pytest.mark.parametrize(
    ("text", "measure", "options", "words"),
    [
        (FATES, "reliability", {"t": 1, "since": 3}, "t = 1 is before"),
        (FATES, "mttf", {"since": "inf"}, "one finite time"),
        (FATES, "mttf", {"since": 3, "method": "simulation"}, "simulation does not take"),
        (FATES, "passage-times", {"since": 3}, "passage times does not take"),
        (FATES, "passage-time:x:z", {}, "no state 'z'"),
        (FATES, "duration:y", {}, "entered and left for ever"),
        (FATES, "reach:y or z", {"t": 1}, "no state or label 'z'"),
        (FATES, "mean-time-if-reached:x and y", {}, "no run enters"),
        (FATES + "\nevery 10 { f -> x }", "passage-times", {}, "does not take a model with"),
        ("a -> b : 1", "time-in:a", {}, "needs a down set"),
        ("unit step; down: b; a -> b : 1", "mttf", {"since": 2}, "no run lasts"),
        ("unit step; down: b; a -> b : 0.5", "mttf", {"since": 2.5}, "whole number"),
    ],
)
def test_refusals(text, measure, options, words):
    with pytest.raises(markovrel.Error, match=words):
        markovrel.parse(text).solve(measure, **options)


@pytest.mark.parametrize("measure", ["time-in:y", "duration:y"])
def test_a_time_in_other_states_is_not_explained_as_a_failure(measure):
    with pytest.raises(markovrel.InputError, match="no measure of failure"):
        markovrel.parse(FATES + "; f -> x : 1").explain(measure)


@UNITS
def test_a_mean_over_no_time_is_the_value_at_that_instant(unit):
    model = markovrel.parse(f"unit {unit}; param a = 0.5; down: f; ok -> f : a")
    exact = [0.125 if unit == "step" else math.exp(-1.5)]
    assert list(model.solve("mean-availability", 3, since=3).values) == close(exact)
    assert [model.formula("mean-availability", since=3)(3)] == close(exact)
    assert [model.formula("mean-availability", 3, since=3)()] == close(exact)


@UNITS
def test_a_plot_begins_with_the_question(unit):
    axes = markovrel.parse(f"unit {unit}; down: f; ok -> f : 0.5").plot("reliability", 30, since=3, log_y=False)
    assert axes.lines[0].get_xydata()[0].tolist() == [3, 1]
    assert "Since t = 3" in axes.get_title() + axes.get_title("left")


CYCLE = "param a = 0.1; down: f; x -> f : a; f -> y : 0.5; y -> x : 0.25"


@UNITS
def test_sensitivity_of_a_passage_time(unit):
    slope = markovrel.parse(f"unit {unit}; {CYCLE}").sensitivity("passage-time:y:f")["parameters"]["a"]
    assert slope["derivative"] == pytest.approx(-100, rel=1e-7)


@UNITS
def test_a_passage_time_as_a_parameter(unit):
    text = f'unit {unit}; component C {{ {CYCLE} }}; param T = measure(C(), "passage-time:y:f"); down: b; a -> b : 1/T'
    assert list(markovrel.parse(text).solve("mttf").values) == close([14])


def test_a_life_that_ends_at_the_start_has_a_proven_deviation_of_0():
    assert float(markovrel.parse("down: f; f -> x : 1").solve("life-deviation", certify=True)) == 0


def test_with_delays_the_deviation_names_since_in_its_refusal():
    with pytest.raises(markovrel.Error, match="takes `since` only"):
        markovrel.parse("down: f; x -> f : after uniform(0, 10)").solve("life-deviation", since=4)


@UNITS
def test_a_formula_that_begins_long_after_the_chain_has_settled(unit):
    model = markovrel.parse(f"unit {unit}; param a = 0.1; down: f; x -> f : a; f -> x : 0.5")
    formula = model.formula("pfd-avg", since=10**6)
    assert float(formula(10**6 + 3)) == pytest.approx(1 / 6, rel=1e-10)
