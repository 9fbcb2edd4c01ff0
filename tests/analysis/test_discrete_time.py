"""Models in steps, against exact rational powers of their matrices and against closed forms."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
import sympy

import markovrel

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.ModelWarning")
DECK = "example:bridge-deck"
SWING = "unit step; down: b; a -> b : 1; b -> a : 1"


def values(model, measure, times=None, **options):
    return [row["value"] for row in model.solve(measure, times, **options).to_dict()["results"]]


def close(expected, rel=1e-10):
    return pytest.approx([float(value) for value in expected], rel=rel, abs=0)


def random_chain(seed):
    """A ring with random further moves, some of them tiny, and its exact matrix. The last state is down."""
    draw = random.Random(seed)
    size = draw.randint(2, 4)
    matrix = np.full((size, size), Fraction(0))
    for i in range(size):
        for j in range(size):
            if j == (i + 1) % size or (i != j and draw.random() < 0.4):
                matrix[i, j] = Fraction(draw.randint(1, 3), draw.choice([10, 10, 10**6, 10**18]))
        if draw.random() < 0.3:
            matrix[i, (i + 1) % size] += 1 - matrix[i].sum()
        matrix[i, i] = 1 - matrix[i].sum()
    edges = [f"s{i} -> s{j} : {chance}" for (i, j), chance in np.ndenumerate(matrix) if chance and i != j]
    lines = [
        "unit step",
        "initial: s0",
        f"down: s{size - 1}",
        *edges,
        "reward cost: s0 = 2",
        "reward cost: s0 -> s1 = 5",
    ]
    return markovrel.parse("\n".join(lines)), matrix


def distributions(matrix, last):
    rows = [np.eye(len(matrix), dtype=int)[0].astype(object)]
    for _ in range(last):
        rows.append(rows[-1] @ matrix)
    return rows


@pytest.mark.parametrize("options", [{}, {"certify": True}, {"method": "uniformization"}])
@pytest.mark.parametrize("seed", range(8))
def test_values_at_a_time_are_exact_powers(seed, options):
    model, matrix = random_chain(seed)
    times = [0, 1, 2, 5, 13]
    whole = distributions(matrix, 13)
    alive = distributions(matrix[:-1, :-1], 13)
    earned = [row[0] * (2 + 5 * matrix[0, 1]) for row in whole]
    expected = {
        "unavailability": [whole[n][-1] for n in times],
        "reliability": [sum(alive[n]) for n in times],
        "unreliability": [1 - sum(alive[n]) for n in times],
        "frequency": [whole[n][:-1] @ matrix[:-1, -1] for n in times],
        "accumulated:cost": [sum(earned[:n]) for n in times],
        "present-value:cost:25%": [sum(x * Fraction(4, 5) ** k for k, x in enumerate(earned[:n])) for n in times],
    }
    for measure, exact in expected.items():
        assert values(model, measure, times, **options) == close(exact), measure


@pytest.mark.parametrize("seed", range(8))
def test_moments_of_a_life_come_from_the_fundamental_matrix(seed):
    model, matrix = random_chain(seed)
    size = len(matrix) - 1
    fundamental = (sympy.eye(size) - sympy.Matrix(matrix[:-1, :-1])).inv()
    means = fundamental * sympy.ones(size, 1)
    variance = (2 * fundamental * means - means)[0] - means[0] ** 2
    assert values(model, ["mttf", "life-deviation"]) == close([means[0], math.sqrt(variance)])


@pytest.mark.parametrize("seed", range(4))
def test_a_prism_file_keeps_the_chain_and_its_rewards(seed, tmp_path):
    model, matrix = random_chain(seed)
    model.convert(tmp_path / "chain.prism")
    whole = distributions(matrix, 6)
    exact = [whole[6][-1], sum(row[0] * (2 + 5 * matrix[0, 1]) for row in whole[:6])]
    assert values(markovrel.load(tmp_path / "chain.prism"), ["unavailability", "accumulated:cost"], 6) == close(exact)


def test_a_tiny_chance_of_staying_and_very_many_steps_keep_their_digits():
    assert values(markovrel.parse("unit step; down: b; a -> b : 1 - 1e-18"), "reliability", 2) == close([1e-36])
    rare = markovrel.parse("unit step; down: b; a -> b : 1e-12")
    assert values(rare, "reliability", 10**12) == close([math.exp(1e12 * math.log1p(-1e-12))])


def test_a_life_of_fixed_length_has_no_deviation():
    assert values(markovrel.parse("unit step; down: c; a -> b : 1; b -> c : 1"), "life-deviation") == [0]


@pytest.mark.parametrize(("level", "steps"), [(0.82, 2), (0.81, 2), (0.8, 3), (0.001, 66)])
def test_the_mission_time_is_the_first_step_at_or_below_the_level(level, steps):
    assert values(markovrel.parse("unit step; down: b; a -> b : 0.1"), f"mission-time:{level}") == [steps]


def test_a_periodic_chain_has_a_mean_and_no_limit():
    swing = markovrel.parse(SWING)
    assert values(swing, "unavailability", [10**12, 10**12 + 1]) == [0, 1]
    assert values(swing, "mean-unavailability", "inf") == close([0.5])
    for options in ({}, {"certify": True}, {"method": "simulation"}):
        with pytest.raises(markovrel.Error, match="mean-unavailability"):
            swing.solve("unavailability", "inf", **options)


def test_rules_on_different_variables_are_alternatives():
    model = markovrel.parse(
        "unit step; var x: 0..40 = 0; var y: 0..40 = 0; down when x >= 1 and y >= 1\n"
        "when x < 40 -> x += 1 : 0.5; when y < 40 -> y += 1 : 0.5"
    )
    assert values(model, "unavailability", [1, 2, 10]) == close([0, 0.5, 1 - 2**-9])


@pytest.mark.parametrize(
    "measure", ["unavailability", "frequency", "accumulated:cost", "present-value:cost:25%", "mttf", "mut"]
)
def test_simulation_agrees_with_exact_powers(measure):
    model = markovrel.parse(
        "unit step; down: b; a -> b : 0.4; b -> a : 0.3; reward cost: b = 1; reward cost: a -> b = 5"
    )
    up = [1, 0.6, 0.48]
    earned = [1 - chance + 2 * chance for chance in up]
    exact = {
        "unavailability": 0.556,
        "frequency": 0.4 * 0.444,
        "accumulated:cost": sum(earned),
        "present-value:cost:25%": sum(amount * 0.8**k for k, amount in enumerate(earned)),
    }
    simulated = values(model, measure, 3, method="simulation", rtol=0.02)
    assert simulated == close([exact.get(measure, 2.5)], rel=0.04)


def test_formulas_are_in_powers_and_their_code_is_right():
    deck = markovrel.load(DECK)
    assert "(1 − a)^t" in str(deck.formula("reliability"))
    assert "P*[good](z) = 1/(1 − (1 − a)z)" in str(deck.formula("reliability", steps=True))
    assert "P[good](t + 1) = (1 − a)·P[good](t) + c·P[poor](t)" in str(deck.equations())


def test_matrices_are_read_as_probabilities():
    third = 1 / 3
    numbers = np.array([[0, third, 2 * third], [1, 0, 0], [1, 0, 0]])
    assert values(markovrel.from_matrix(numbers, down=2, unit="step"), "unavailability", [3, 4]) == close([2 / 3, 0])
    p = sympy.Symbol("p")
    symbolic = markovrel.from_matrix(sympy.Matrix([[1 - p, p], [0, 1]]), down=1, unit="step")
    assert "(1 − p)^t" in str(symbolic.formula("reliability"))
    with pytest.raises(markovrel.Error, match="transposed"):
        markovrel.from_matrix([[0.9, 0.5], [0.1, 0.5]], unit="step")
    with pytest.raises(markovrel.Error, match='unit="step"'):
        markovrel.from_matrix([[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("query", "exact"),
    [
        ("P=? [ X s=1 ]", 0.05),
        ("P=? [ F<=2 s=1 ]", 0.0725),
        ("P=? [ F<2 s=1 ]", 0.05),
        ("P=? [ F[1,2] s=0 ]", 0.45),
        ("P=? [ F>1 s=0 ]", 0.45**2),
        ("P=? [ F s=1 ]", 1 / 11),
        ("R=? [ C<=2 ]", 0.5 * 1.45),
    ],
)
def test_overlapping_prism_commands_are_equally_likely(query, exact, tmp_path):
    (tmp_path / "m.prism").write_text(
        "dtmc module m s: [0..2]; [] s=0 -> 0.1: (s'=1) + 0.9: (s'=0); [go] s=0 -> (s'=2); endmodule\n"
        "rewards [go] true : 1; endrewards"
    )
    assert values(markovrel.load(tmp_path / "m.prism"), None, query=query) == close([exact])


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("a -> c : 0.95", "from 'a' sum to 1.05"),
        ("a -> a : 0.8", "from 'a' sum to 0.9"),
        ("b -> a : after 1", "delays"),
        ("b -> a : 0.1 * t", "depend on t"),
        ("every 2 { b -> a }", "periodic events"),
        ("phase one for 2 { }", "phases"),
        ("b -> a : 1 / 8 h", "units of time"),
    ],
)
def test_what_has_no_meaning_in_steps_is_refused(lines, words):
    with pytest.raises(markovrel.Error, match=words):
        markovrel.parse(f"unit step; down: b; a -> b : 0.1; {lines}").solve("mttf")


@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_rules_that_sum_to_more_than_one_are_refused(method):
    model = markovrel.parse(
        "unit step; var x: 0..3 = 0; when x < 3 -> x += 1 : 0.6; when x == 2 -> x = 0 : 0.6; down when x == 3"
    )
    with pytest.raises(markovrel.Error, match="1.2"):
        model.solve("mttf", method=method)


def test_parts_and_broken_steps_are_refused():
    with pytest.raises(markovrel.Error, match="cannot have parts"):
        markovrel.parse("unit step; part a = Unit(λ = 0.1); down when a.down")
    with pytest.raises(markovrel.Error, match="whole"):
        markovrel.load(DECK).solve("reliability", 2.5)
    for measure in ("exceeds:cost:3", "quantile:cost:90%"):
        with pytest.raises(markovrel.Error, match="steps"):
            markovrel.load(DECK).solve(measure, 5)


@pytest.mark.parametrize(("line", "kind"), [("crew s = 1", "a crew"), ("store s = 1 : 0.1", "a store")])
def test_a_crew_or_a_store_is_refused_without_any_part(line, kind):
    with pytest.raises(markovrel.InputError, match=f"in steps cannot have {kind}"):
        markovrel.parse(f"unit step; {line}; down: b; a -> b : 0.1; b -> a : 0.5 with s")


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("down: b; a -> b : 0.01 * t", "rates that depend on t"),
        ("down: b; a -> b : 0.1; every 2 { b -> a }", "periodic events"),
        ("part p[1..2] = Unit(λ = 0.1); down when all(p.down)", "parts"),
    ],
)
def test_the_component_of_a_measure_has_the_same_limits(body, words):
    text = f'unit step; component C {{ {body} }}; param q = measure(C(), "unreliability", 2); down: y; x -> y : q'
    with pytest.raises(markovrel.InputError, match=f"in steps cannot have {words}"):
        markovrel.parse(text)


def test_the_component_of_a_measure_is_in_steps():
    text = 'unit step; param q = measure(Unit(λ = 0.1), "unreliability", 2); down: y; x -> y : q'
    assert values(markovrel.parse(text), "mttf") == close([1 / 0.19])


def test_the_slopes_of_a_whole_mission_time_come_with_a_warning():
    with pytest.warns(markovrel.ModelWarning, match="whole number"):
        markovrel.parse("unit step; param p = 0.1; down: b; a -> b : p").sensitivity("mission-time:0.5")
