import math
from dataclasses import replace

import pytest
from oracles import close

import markovrel
from markovrel.analysis.asking.questions import queries_for
from markovrel.analysis.instance import instance_of_text
from markovrel.analysis.planning.aliases import equal_parameters
from markovrel.analysis.planning.requirements import requirements_of
from markovrel.model.chains.state_names import short_names

COMPONENTS = """
    component Pump {
      param λ = 0.1; input μ
      let fast = 2λ
      var worn: bool = false
      var broken: bool = false
      down when broken
      when not worn -> worn = true : λ
      when worn and not broken -> broken = true : fast
      when broken -> worn = false, broken = false : μ
    }
    component Train {
      input μ
      part left = Unit(λ = 0.1, μ = μ)
      part right = Unit(λ = 0.1, μ = μ)
      down when left.down and right.down
    }
    component Starter {
      input needed
      param γ = 0.1
      initial: idle
      down: failed
      running -> failed : 0.2
      failed -> idle : 1
      instantly { idle -> running : 1 - γ when needed; idle -> failed : γ when needed; running -> idle when not needed }
    }
"""
CREW = "μ = 1 / max(1, count(a.down, b.down, c.down))"
SHARED = "μ = 1 / max(1, count(p.down))"
MODELS = {
    "names": (
        "".join(f"part {n} = Pump({CREW})\n" for n in "abc") + "down when atleast(2, a.down, b.down, c.down)",
        10,
    ),
    "array": (f"part p[1..4] = Pump({SHARED})\ndown when atleast(2, p.down)", 15),
    "unlike": (f"part p[i in 1..3] = Pump(λ = i / 10, {SHARED})\ndown when atleast(2, p.down)", 27),
    "nested": (f"part p[1..3] = Train({SHARED})\ndown when atleast(2, p.down)", 10),
    "both": (
        "let m = 1 / max(1, count(p.down) + count(q.down))\npart p[1..2] = Unit(λ = 0.1, μ = m)\n"
        "part q = Unit(λ = 0.1, μ = m)\ndown when count(p.down) + count(q.down) > 1",
        4,
    ),
    "instants": (
        "part grid = Unit(λ = 1, μ = 2)\npart p[1..4] = Starter(needed = grid.down)\n"
        "down when grid.down and all(p.down)",
        10,
    ),
}


def lumped_chain(text):
    instance = instance_of_text("model", text)
    requirements = requirements_of(instance.system, queries_for(instance, ["unavailability"]))
    return instance.chain(replace(requirements, aliases=equal_parameters(instance.valuation)))


@pytest.mark.parametrize("kind", MODELS)
def test_like_parts_that_are_coupled_are_lumped(kind):
    text, size = COMPONENTS + MODELS[kind][0], MODELS[kind][1]
    assert lumped_chain(text).size == size
    lumped, whole = (
        markovrel.parse(text, reduce=reduce).solve(["unreliability", "frequency"], 5) for reduce in (True, False)
    )
    assert lumped.values.ravel().tolist() == close(whole.values.ravel().tolist())


def test_a_setting_tells_like_parts_apart():
    lumped, whole = (
        markovrel.parse(COMPONENTS + MODELS["names"][0], reduce=reduce).set({"b.λ": 0.7}).solve("mttf")
        for reduce in (True, False)
    )
    assert float(lumped) == close(float(whole))


def test_states_are_named_by_the_parts_that_have_changed():
    chain = lumped_chain(
        "part fan[1..3] = Unit(λ = 1)\npart a = Unit(λ = 2)\npart b = Unit(λ = 3)\n"
        "down when all(fan.down) or a.down and b.down"
    )
    names = short_names(chain, range(chain.size)).names
    assert {"all up", "fan", "2×fan, a", "a, b"} <= set(names)


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize("kind", ["prism", "xlsx"])
def test_a_model_of_parts_converts(kind, folder):
    text = (
        "part p[1..2] = Unit(λ = 0.1, μ = 2)\npart v = Unit(λ = ok)\ndown when all(p.down) or v.down\nparam ok = 0.01"
    )
    markovrel.parse(text).convert(f"m.{kind}")
    each = -math.expm1(-2.1) / 21
    assert float(markovrel.load(f"m.{kind}").solve("availability", 1)) == close((1 - each**2) * math.exp(-0.01))


@pytest.mark.parametrize("weight", ["go", "0 * go"])
def test_independent_parts_wait_for_their_phase(weight):
    text = f"""
        param go = 1
        component Charge {{ input λ; down: dud; initial: safe; armed -> dud : λ; instantly {{ safe -> armed : {weight} }} }}
        part p[i in 1..6] = Charge(λ = i / 10)
        down when any(p.down)
        phase wait for 2 {{ go = 0 }}
    """
    assert float(markovrel.parse(text).solve("availability", 3)) == close(math.exp(-2.1) if weight == "go" else 1)
