import itertools
import math
import random
import re
import shutil
import subprocess
from random import Random
from xml.etree import ElementTree

import pytest

import markovrel

T = "<system-mission-time/>"
pytestmark = pytest.mark.filterwarnings("ignore:.*leaves out")


def op(tag, *args, **attributes):
    inner = "".join(arg if isinstance(arg, str) else f'<float value="{arg}"/>' for arg in args)
    return f"<{tag}" + "".join(f' {name}="{value}"' for name, value in attributes.items()) + f">{inner}</{tag}>"


def ref(name, tag="event"):
    return f'<{tag} name="{name}"/>'


def define(kind, name, *body, **attributes):
    return "\n" + op(f"define-{kind}", *body, name=name, **attributes)


def tree(*definitions):
    return op("opsa-mef", define("fault-tree", "F", *definitions))


def one_event(expression, *others):
    return tree(define("gate", "top", ref("a")), define("basic-event", "a", expression), *others)


def group(model, distribution, factors, names="abc"):
    members = op("members", *(ref(name, "basic-event") for name in names))
    listed = op("factors", *(op("factor", value, level=level) for level, value in factors.items()))
    return define("CCF-group", "G", members, op("distribution", distribution), listed, model=model)


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "in.xml").write_text(text, "utf-8")
        return markovrel.load(tmp_path / "in.xml", **{"histogram": "weights"} | options)

    return load


def top(model, t=1000):
    return float(model.solve("unavailability", t))


def near(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def converted(model, path):
    model.convert(path)
    return markovrel.load(path, histogram="weights" if str(path).endswith(".xml") else None)


def by_scram(path, t=1000):
    report = path.with_name("report.xml")
    command = ["scram", "--bdd", "--probability", "true", "--mission-time", str(t), "-o", report, path]
    subprocess.run(command, check=True, timeout=60)
    return float(ElementTree.parse(report).find(".//sum-of-products").get("probability"))


GATES = {
    "and": all,
    "or": any,
    "nand": lambda v: not all(v),
    "nor": lambda v: not any(v),
    "xor": lambda v: sum(v) % 2 == 1,
    "iff": lambda v: v.count(False) % 2 == 0,
    "not": lambda v: not v[0],
    "imply": lambda v: not v[0] or v[1],
    "atleast": lambda v: sum(v) >= 2,
    "cardinality": lambda v: 1 <= sum(v) <= 2,
}
CHANCES = {"a": 0.1, "b": 0.25, "c": 0.5, "d": 1e-20, "e": 0.9}


def random_formula(rng, depth, leaves):
    if depth == 0:
        name = leaves.pop()
        return ref(name), lambda world: world[name]
    tag, leaves = rng.choice(list(GATES)), rng.sample([*CHANCES, "on", "off"], 7)
    inputs = [random_formula(rng, rng.randrange(depth), leaves) for _ in range({"not": 1, "imply": 2}.get(tag, 3))]
    bounds = {"atleast": {"min": 2}, "cardinality": {"min": 1, "max": 2}}.get(tag, {})
    return op(tag, *(text for text, _ in inputs), **bounds), lambda w: GATES[tag]([holds(w) for _, holds in inputs])


@pytest.mark.parametrize("seed", range(20))
def test_random_gates_agree_with_their_truth_table_in_every_format(seed, load, tmp_path):
    text, holds = random_formula(random.Random(seed), 3, [])
    expected = sum(
        math.prod(p if down else 1 - p for p, down in zip(CHANCES.values(), downs))
        for downs in itertools.product([False, True], repeat=5)
        if holds({**dict(zip(CHANCES, downs)), "on": True, "off": False})
    )
    events = [define("basic-event", name, p) for name, p in CHANCES.items()]
    houses = define("house-event", "on", op("constant", value="true")), define("house-event", "off")
    model = load(tree(define("gate", "top", text), *events, *houses))
    for own in (model, converted(model, tmp_path / "a.mrel"), converted(model, tmp_path / "a.xml")):
        assert top(own) == near(expected)


def failed(x):
    return -math.expm1(-x)


LAWS = [
    (op("exponential", 1e-4, T), failed(0.1)),
    (op("exponential", 1e-33, T), 1e-30),
    (op("exponential", 1e-32, 100), 1e-30),
    (op("exponential", 1e-4, op("div", op("mul", T, 6), 2)), failed(0.3)),
    (op("GLM", 0.3, 1e-3, 2e-3, T), 0.3 * math.exp(-3) + failed(3) / 3),
    (op("GLM", 0.3, 1e-3, 2e-3, 1000), 0.3 * math.exp(-3) + failed(3) / 3),
    (op("GLM", 0, 1e-3, 2e-3, op("mul", 2, T)), failed(6) / 3),
    (op("Weibull", 2000, 3, 0, T), failed(0.125)),
    (op("Weibull", 2000, 3, 600, T), failed(0.008)),
    (op("Weibull", 2000, 0.5, 1500, op("mul", 2, T)), failed(0.5)),
    (op("Weibull", 2000, 3, 1600, T), 0),
    (op("Weibull", 2000, 3, 600, 1000), failed(0.008)),
    (op("periodic-test", 1e-4, 300, 0, T), failed(0.01)),
    (op("periodic-test", 1e-4, 300, 50, op("mul", 2, T)), failed(0.015)),
    (op("periodic-test", 1e-4, 300, 50, 2000), failed(0.015)),
    (op("periodic-test", 1e-4, 300, 1200, T), failed(0.1)),
    (op("periodic-test", 1e-4, 250, 0, T), failed(0.025)),
    (op("sub", 1, op("div", 3, 2, op("add", 1, 2)), op("neg", -0.25)), 0.25),
    (op("ite", op("and", op("lt", 1, 2), 1), op("mean", 0.1, 0.4), 1), 0.25),
    (op("switch", op("case", op("df", 1, 1), 0.5), op("pow", op("log10", 100), -2)), 0.25),
    (op("sin", op("div", "<pi/>", 6)), 0.5),
    (op("uniform-deviate", 0.1, 0.4), 0.25),
    (op("mul", op("beta-deviate", 1, 3), op("gamma-deviate", 2, 0.25)), 0.125),
    (op("lognormal-deviate", -3, 1), math.exp(-2.5)),
    (op("histogram", 0, op("bin", 0.1, 3), op("bin", 0.5, 1)), 0.1125),
]


@pytest.mark.parametrize(("law", "expected"), LAWS)
def test_laws_and_arithmetic_in_every_format(law, expected, load, tmp_path):
    model = load(one_event(law))
    for own in (model, converted(model, tmp_path / "a.mrel"), converted(model, tmp_path / "a.xml")):
        assert top(own) == near(expected)


def test_parameters_may_hold_a_law_or_a_time(load):
    parameters = {
        "a": op("exponential", ref("t", "parameter"), ref("cycles", "parameter")),
        "t": 1e-4,
        "cycles": op("mul", 2, T),
    }
    model = load(one_event(ref("a", "parameter"), *(define("parameter", *pair) for pair in parameters.items())))
    assert (top(model), top(model.set(t_=2e-4))) == (near(failed(0.2)), near(failed(0.4)))


def test_private_names_and_house_events(load):
    def train(name, p):
        gate = define("gate", "lost", op("and", ref("pump"), ref("needed")))
        return define("component", name, gate, define("basic-event", "pump", p), role="private")

    gate = define("gate", "top", op("or", ref("A.lost"), ref("F.B.lost")))
    model = load(tree(gate, train("A", 0.1), train("B", 0.2), define("house-event", "needed")), set={"needed": True})
    assert (top(model), top(model.set({"F.A.pump.p": 0.5}))) == (near(0.28), near(0.6))


@pytest.mark.parametrize(
    ("model", "factors", "shares"),
    [
        ("beta-factor", {3: 0.1}, (0.9, 0, 0.1)),
        ("MGL", {2: 0.1, 3: 0.4}, (0.9, 0.03, 0.04)),
        ("alpha-factor", {1: 0.8, 2: 0.15, 3: 0.05}, (0.64, 0.12, 0.12)),
    ],
)
@pytest.mark.parametrize(("law", "total"), [(0.2, 0.2), LAWS[0], LAWS[4], LAWS[9], LAWS[12]])
def test_common_cause(model, factors, shares, law, total, load, tmp_path):
    one, two, three = (share * total for share in shares)
    works = (1 - two) ** 3 * (1 - three) * ((1 - one) ** 3 + 3 * one * (1 - one) ** 2)
    read = load(tree(define("gate", "top", op("atleast", *map(ref, "abc"), min=2)), group(model, law, factors)))
    assert [top(read), top(converted(read, tmp_path / "a.mrel"))] == near([1 - works] * 2)


def test_depth_has_no_limit(load):
    chain = [define("gate", f"g{i}", op("or", ref(f"g{i + 1}"), ref("a"))) for i in range(1200)]
    nested = define("gate", "g1200", "<not>" * 1200 + ref("b") + "</not>" * 1200)
    assert top(load(tree(*chain, nested, define("basic-event", "a", 0.1), define("basic-event", "b", 0.2)))) == near(
        0.28
    )


def test_top_events(load):
    gates = (define("gate", name, op(name, ref("a"), ref("b"))) for name in ("and", "or"))
    text = tree(*gates, define("basic-event", "a", 0.1), define("basic-event", "b", 0.2))
    with pytest.raises(markovrel.InputError, match=r"(?s)2 top events: and, or.*top_event"):
        load(text)
    assert top(load(text, top_event="or")) == near(0.28)


def test_the_usual_question_is_the_top_event_after_a_year(load):
    assert float(load(one_event(op("exponential", 1e-4, T))).solve()) == near(failed(0.876))


@pytest.mark.parametrize(
    ("deviate", "mean", "p95"),
    [
        (op("lognormal-deviate", 1e-3, 3, 0.95), 1e-3, 3e-3 * math.exp(-((math.log(3) / 1.644854) ** 2) / 2)),
        (op("normal-deviate", 0.5, 0.01), 0.5, 0.516449),
        (op("div", op("uniform-deviate", 0, 1), 10), 0.05, 0.095),
        (op("histogram", 0, op("bin", 0.1, 3), op("bin", 0.5, 1)), 0.1125, 0.42),
    ],
)
def test_uncertainty_samples_the_deviates(deviate, mean, p95, load, tmp_path):
    model = load(one_event(ref("q", "parameter"), define("parameter", "q", deviate)))
    spread = converted(model, tmp_path / "a.xml").uncertainty(samples=512)
    assert (spread["mean"], spread["quantiles"]["p95"]) == pytest.approx((mean, p95), rel=0.05)


A = define("basic-event", "a", 0.1)
TOP = define("gate", "top", ref("a"))


@pytest.mark.parametrize(
    ("text", "line", "says"),
    [
        (tree(define("gate", "g", ref("h")), define("gate", "h", ref("g"))), 4, "cycle: g -> h -> g"),
        (tree(TOP), 3, "'a' is not defined"),
        (tree(TOP, A, A), 5, "'a' is defined twice"),
        (tree(define("gate", "top", ref("a", "gate")), A), 3, "is a basic event, not a gate"),
        (tree(define("gate", "top", op("pand", ref("a"))), A), 3, "unknown gate <pand>"),
        (tree(define("gate", "top", op("atleast", ref("a"), min=2)), A), 3, "at least 2 of 1"),
        (one_event(op("exp", op("neg", T))), 4, "it falls"),
        (one_event(op("uniform-deviate", 0, T)), 4, "deviate"),
        (one_event(op("periodic-test", 1, 1, 1, 1, 1, T)), 4, "periodic-test"),
        (one_event(op("extern-function", name="f")), 4, "extern functions"),
        (one_event('<float value="0,1"/>'), 4, "not a number"),
        (one_event(1.5), 4, "probability"),
        (tree(TOP, group("psi-factor", 0.1, {1: 1})), 4, "psi-factor"),
        (tree(TOP, group("MGL", 0.1, {3: 0.1})), 4, "level 2"),
        (op("opsa-mef", define("alignment", "E")), 2, "alignments"),
        (op("opsa-mef", define("substitution", "E")), 2, "substitutions"),
        ('<!DOCTYPE opsa-mef [<!ENTITY x "1">]>\n<opsa-mef/>', 1, "entity 'x'"),
        ('<!DOCTYPE opsa-mef SYSTEM "none.dtd">' + one_event('<float value="0.&x;1"/>'), 4, "entity 'x'"),
        ("<opsa-mef><label>ééé</label>\n<model-data>\n</opsa-mef>", 3, "<model-data> of line 2"),
    ],
)
def test_mistakes_have_their_line_and_cause(text, line, says, load):
    with pytest.raises(markovrel.InputError, match=rf"(?s)in.xml:{line}:.*{re.escape(says)}"):
        top(load(text))


WRITTEN = """
title "Pumps & <valves>"
param λ = 1e-4
component Valve { down: stuck; fine -> stuck : λ/2; stuck -> fine : 1e-3 }
part pump[1..3] = Unit(λ = λ)
part "main valve" = Valve()
part seal = Weibull(k = 2, η = 5000)
part relay = Tested(λ = 1e-4, T = 300)
part power = Chance(p = 0.01)
let supply = power.ok and relay.up
up when atleast(2, pump.up) and supply and "main valve".up == seal.up
"""


@pytest.mark.parametrize("reader", ["markovrel", "scram"])
def test_a_written_tree_keeps_its_probability(reader, tmp_path):
    if reader == "scram" and not shutil.which("scram"):
        pytest.skip("scram is not installed")
    pump, valve, seal = math.exp(-0.1), failed(1.05) / 21, failed(0.04)
    works = (3 * pump**2 - 2 * pump**3) * 0.99 * math.exp(-0.01) * (valve * seal + (1 - valve) * (1 - seal))
    again = converted(markovrel.parse(WRITTEN), tmp_path / "a.xml")
    assert again.title == "Pumps & <valves>"
    assert (by_scram(tmp_path / "a.xml") if reader == "scram" else top(again)) == pytest.approx(1 - works, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("down: b; a -> b : 1", "not made of parts"),
        ("part a = Unit(λ = 1); part b = Unit(λ = 2 if a.down else 1); down when b.down", "other states"),
        ("component C { down: z; x -> y : 1; y -> z : 1 }; part a = C(); down when a.down", "one up state"),
        ("part a = Unit(λ = t); down when a.down", "ageing"),
        ("part a = Unit(λ = 1); down when a.down; phase p for 1 { }", "phases"),
    ],
)
def test_what_is_not_static_is_not_written(text, says, tmp_path):
    with pytest.raises(markovrel.InputError, match=says):
        markovrel.parse(text).convert(tmp_path / "a.xml")


def test_a_tree_with_many_symbols_is_drawn(load):
    gates = [define("gate", f"g{i}", op("and", ref(f"a{i}"), ref(f"b{i}"))) for i in range(45)]
    events = [define("basic-event", f"{letter}{i}", 0.1) for letter in "ab" for i in range(45)]
    model = load(tree(define("gate", "top", op("or", *(ref(f"g{i}") for i in range(45)))), *gates, *events))
    assert 'data-name="b30"' in model.draw(full=True)


@pytest.mark.skipif(not shutil.which("scram"), reason="scram is not installed")
@pytest.mark.parametrize("seed", range(12))
def test_random_trees_keep_their_probability_in_scram(seed, tmp_path):
    random = Random(seed)
    unit, hours = random.choice([("h", 1), ("day", 24), ("yr", 8760)])
    lines, chances = [f"unit {unit}"], []
    for name in "abc":
        λ, μ = random.choice([0, 1e-5, 3e-4]), random.choice([0, 1e-3])
        lines.append(f"part {name} = Unit(λ = {λ * hours!r}, μ = {μ * hours!r})")
        chances.append(λ and -λ / (λ + μ) * math.expm1(-(λ + μ) * 8760))
    lines += ["part d = Chance(p = 0.01)", "down when d.down or (a.down and (b.down or c.down))"]
    markovrel.parse("\n".join(lines)).convert(tmp_path / "a.xml")
    expected = 1 - 0.99 * (1 - chances[0] * (1 - (1 - chances[1]) * (1 - chances[2])))
    assert by_scram(tmp_path / "a.xml", 8760) == pytest.approx(expected, rel=1e-5)
