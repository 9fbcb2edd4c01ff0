import math
import random

import pytest
from oracles import seeds

import markovrel

COOLING = """
part pump[1..3] = Unit(λ = 2e-4{repair})
part valve = Unit(λ = 1e-6)
up when valve.up and atleast(2, pump.up)
"""


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr("markovrel.analysis.formulas.finding.within", lambda _, __, work: work())


def close(value):
    return pytest.approx(value, rel=1e-10, abs=0)


def test_a_formula_has_the_shape_of_the_system():
    formula = markovrel.parse(COOLING.format(repair="")).formula()
    assert repr(formula).splitlines()[0] == "R(t) = R_valve·(3R_pump² − 2R_pump³)"
    assert "pump_λ" in formula.export("python") and "pump_lambda" in formula.export("c")
    assert formula(1000, **{"pump.λ": 1e-3}) == close(math.exp(-1e-3) * (3 * math.exp(-2) - 2 * math.exp(-3)))


def test_a_repaired_group_is_one_factor_of_the_reliability():
    model = markovrel.parse(COOLING.format(repair=", μ = 0.1"))
    a, b = 5 * 2e-4 + 0.1, 6 * 2e-4**2
    fast = (a + math.sqrt(a * a - 4 * b)) / 2
    slow = b / fast
    group = (fast * math.exp(-slow * 1e4) - slow * math.exp(-fast * 1e4)) / (fast - slow)
    assert model.formula()(1e4) == close(math.exp(-0.01) * group)


def test_a_bridge_is_a_polynomial():
    parts = "param λ = 1e-3\n" + "".join(f"part {name} = Unit(λ = λ)\n" for name in "abcde")
    paths = " or ".join(" and ".join(f"{name}.up" for name in path) for path in ("ac", "bd", "aed", "bec"))
    text = repr(markovrel.parse(f"{parts}up when {paths}").formula())
    assert text.startswith("R(t) = 2R_a² + 2R_a³ − 5R_a⁴ + 2R_a⁵")


def test_exported_code_keeps_a_tiny_answer():
    text = "part d[1..40] = Unit(λ = 1e-9); part e[1..2] = Unit(λ = 1e-15)\ndown when atleast(5, d.down) or all(e.down)"
    assert markovrel.parse(text).formula("unreliability")(1e-6) == close(math.comb(40, 5) * 1e-75 + 1e-42)


def test_a_weibull_life_is_a_factor():
    model = markovrel.parse("part f[1..2] = Weibull(k = 2.5, η = 100); down when all(f.down)")
    assert model.formula("unreliability")(30) == close((-math.expm1(-(0.3**2.5))) ** 2)


def random_system(seed):
    pick = random.Random(seed)
    text = "component W { param a; down: bad; new -> worn : a; worn -> bad : 2*a }\npart w = W(a = 0.3)\n"
    text += "".join(f"part p{i} = Unit(λ = 0.{i + 1}{pick.choice(['', '', ', μ = 1'])})\n" for i in range(3))
    atoms = ["w.down", "w.worn", "p0.down", "p1.down", "p2.down", "p2.down", "p0.up"]

    def gate(depth):
        inputs = [gate(depth - 1) for _ in range(pick.randint(2, 3))] if depth else []
        forms = [f"({' and '.join(inputs)})", f"({' or '.join(inputs)})", f"atleast(2, {', '.join(inputs)})"]
        return pick.choice(forms) if depth else pick.choice(atoms)

    return f"{text}let g = {gate(1)}\ndown when {gate(2)} or g and p1.down"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", seeds(quick=4, deep=8, first=1))
def test_random_systems_agree_with_the_whole_chain(seed):
    model, whole = markovrel.parse(random_system(seed)), markovrel.parse(random_system(seed), reduce=False)
    formula = model.formula("unavailability")
    exact = float(whole.solve("unavailability", 2))
    assert formula(2) == close(exact)
    assert float(
        formula.expr.subs({"t": 2}).subs(
            {s: model.parameters.get(s.name) for s in formula.expr.free_symbols if s.name != "t"}
        )
    ) == close(exact)


def test_a_negation_is_no_unreliability():
    # Down only while a has failed and b has not, so the chance is that a fails first.
    model = markovrel.parse("part a = Unit(λ = 1); part b = Unit(λ = 3); down when a.down and b.up")
    assert model.formula("unreliability")(1) == close((1 - math.exp(-4)) / 4)
    assert model.formula("unavailability")(1) == close((1 - math.exp(-1)) * math.exp(-3))


def test_parts_that_are_tested_equally_often_share_their_period():
    text = 'part "a 1" = Tested(λ = 1, T = 2); part b = Tested(λ = 3, T = 2); down when "a 1".down or b.down'
    formula = markovrel.parse(text).formula("pfd-avg", "inf")
    assert formula(**{"a 1.T": 5}) == close(1 + math.expm1(-20) / 20)
    assert "It holds while b.T = a 1.T." in repr(formula)
