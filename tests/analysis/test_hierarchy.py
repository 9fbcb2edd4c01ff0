"""One model's result as another's parameter. The pair's MTTF is (3λ + μ) / (2λ²)."""

import math

import pytest

import markovrel

PAIR = """
param a = 0.001
component Pair { param λ; down: none; two -> one : 2λ; one -> two : 0.1; one -> none : λ }
"""
OUTER = "\ndown: lost; first -> second : 1/life; second -> lost : 1/life"
MODEL = PAIR + 'param life = measure(Pair(λ = a), "mttf")' + OUTER


def mttf(a):
    return (3 * a + 0.1) / a**2


def values(table):
    return [row["value"] for row in table["results"]]


def test_a_sweep_reaches_through_a_result():
    points = [0.001 * i for i in range(1, 11)]
    swept = markovrel.parse(MODEL).sweep("mttf", vary={"a": points})
    assert values(swept) == pytest.approx([*map(mttf, points)], rel=1e-12)


def test_a_derivative_reaches_through_a_result():
    slopes = markovrel.parse(MODEL).sensitivity("mttf")["parameters"]
    assert slopes["a"]["derivative"] == pytest.approx(-3e6 - 2e8, rel=1e-7)
    assert slopes["life"]["derivative"] == pytest.approx(2, rel=1e-7)


def test_a_formula_defines_the_result_below():
    formula = markovrel.parse(MODEL).formula("mttf")
    assert "life =" in str(formula)
    assert formula(a=0.02) == pytest.approx(mttf(0.02), rel=1e-12)


def test_the_error_of_the_result_is_carried():
    """The difference magnifies the inner error, which the outer solver knows nothing of."""
    text = 'param p = measure(Unit(λ = 1), "unreliability", 1); down: b; a -> b : p - 0.63212055'
    [row] = markovrel.parse(text).solve("mttf")["results"]
    exact = 1 / 8.828557678404476e-9  # 1 - 1/e is 0.632120558828557678404476
    assert 0 < abs(row["value"] - exact) <= row["error"] < 1e-3 * exact


def test_results_nest_and_name_the_states_of_their_component():
    text = """
    component Mid { param r; param u = measure(Unit(λ = r, μ = 3), "probability:failed"); down: y; x -> y : u }
    part m[1..2] = Mid(r = 1)
    param life = measure(Mid(r = 2), "mttf")
    part z = Unit(λ = life)
    down when any(m.down) or z.down
    """
    assert values(markovrel.parse(text).solve("reliability", 1)) == pytest.approx([math.exp(-0.5 - 2.5)])


def test_a_changed_model_is_written_with_its_measure(tmp_path):
    (tmp_path / "m.mrel").write_text(MODEL, "utf-8")
    markovrel.load(tmp_path / "m.mrel").set(a=0.01).convert(tmp_path / "n.mrel")
    assert values(markovrel.load(tmp_path / "n.mrel").solve("mttf")) == pytest.approx([mttf(0.01)])


def test_it_cannot_be_certified():
    with pytest.raises(markovrel.InputError, match="'life' is the result of a measure"):
        markovrel.parse(MODEL).solve("mttf", certify=True)


def test_measure_stays_a_name():
    text = "component measure { param measure; down: f; ok -> f : measure }\npart p = measure(measure = 4)\ndown when p.down"
    assert values(markovrel.parse(text).solve("mttf")) == [0.25]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('param life = measure(Pair(λ = life), "mttf")', "circular definition"),
        ('component C { down: y; x -> y : life }; param life = measure(C(), "mttf")', "circular definition"),
        ('component C { param p = measure(C(), "mttf"); x -> y : p }; param life = measure(C(), "mttf")', "circular"),
        ('let life = measure(Pair(λ = a), "mttf")', "only in a 'param'"),
        ('param life = measure(Pair(λ = a), "mtf")', "unknown measure"),
        ('param life = measure(Pear(λ = a), "mttf")', "unknown component"),
        ('param life = measure(Pair(λ = a), "mttf", 3)', "takes no time"),
        ('param life = measure(Pair(λ = a), "reliability")', "needs a time"),
        ('param life = measure(Pair(λ = 0), "mttf")', "is not finite"),
        ('param life = measure(Pair(), "mttf")', "no value for"),
        ('part u = Unit(λ = 1); param life = measure(Pair(λ = u.down), "mttf")', "cannot depend on"),
        ('part u = Unit(λ = 1); component C { x -> y : u.down }; param life = measure(C(), "mttf")', "only parameters"),
    ],
)
def test_mistakes_are_named(line, message):
    with pytest.raises(markovrel.InputError, match=message):
        markovrel.parse(PAIR + line + OUTER).solve("mttf")


def test_the_error_of_a_result_reaches_the_importance():
    """The inner result is integrated, so it is far less accurate than the outer product."""
    text = """component Worn { down: f; ok -> f : t^2 }
        param q = measure(Worn(), "unreliability", 1)
        part a = Chance(p = q); part b = Chance(p = 0.5); down when a.down and b.down"""
    model = markovrel.parse(text)
    solved = model.solve("unavailability", 1).to_dict()["results"][0]
    ranked = model.importance("unavailability", 1).to_dict()
    assert ranked["value"] == pytest.approx(-math.expm1(-1 / 3) / 2, rel=0, abs=ranked["error"])
    assert ranked["error"] == pytest.approx(solved["error"], rel=0.1, abs=0)
