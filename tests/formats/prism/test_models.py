import math
from random import Random

import pytest
import sympy
from oracles import close

import markovrel

PUMPS = """
ctmc
const int N; const bool fast = false;
const double lambda = 0.001; const double t = fast ? 1 : 0.1;
const double level = 0.5;
global failures : [0..N];
formula stopped = !on1;
module Pump1
  on1 : bool init true;
  [] !stopped -> lambda/4 : (on1'=false) + 3*lambda/4 : (on1'=false) & (failures'=min(failures+1, N));
  [fix1] stopped -> 2 : (on1'=true);
endmodule
module Pump2 = Pump1 [on1=on2, fix1=fix2] endmodule
module Crew
  [fix1] true -> t/2 : true;
  [fix2] true -> t/2 : true;
endmodule
label "down" = (on1 ? 1 : 0) + (on2 ? 1 : 0) < level;
label "one" = !(on1 <=> on2);
rewards "repairs" [fix1] true : 1; [fix2] true : 1; endrewards
rewards true : func(max, round(1.5), pow(2, 0)) + mod(7, 4) + log(8, 2); endrewards
"""
STAGES = "down: c; a -> b : 2; b -> c : 3; reward r: a = 1, b = 10"


@pytest.fixture
def pumps(write):
    return markovrel.load(write("m.prism", PUMPS), set={"N": 1})


def test_modules_synchronise_and_formulas_are_renamed(pumps):
    share = 0.001 / 0.101
    assert pumps.solve(["mttf", "unavailability"], "inf").values == close([51500, share**2])
    assert pumps.solve(query=['R{"repairs"}=? [ S ]', "R{2}=? [ I=5 ]", "R=? [ I=5 ]"]).values == close(
        [0.2 * share, 8, 0]
    )


def test_doubles_that_shape_nothing_stay_symbols(pumps):
    rate, repair = sympy.symbols("lambda t_")
    assert list(pumps.parameters) == ["lambda", "t_"]
    assert sympy.simplify(pumps.formula("mttf").expr - (3 * rate + repair) / (2 * rate**2)) == 0


@pytest.mark.parametrize("down", ["one", '"one"', "!on1 | !on2", "not (on1 and on2)", '"one" & true'])
def test_down_takes_a_label_or_a_condition(down, write):
    assert float(markovrel.load(write("m.sm", PUMPS), set={"N": 1}, down=down).solve("mttf")) == close(500)


def a(t):
    return math.exp(-2 * t)


def b(t):
    return 2 * (math.exp(-2 * t) - math.exp(-3 * t))


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ('P=? [ F "c" ]', 1), ('P=? [ F<=1 "b" ]', 1 - a(1)), ("P=? [ F=1 b ]", b(1)), ('P=? [ F>=1 "b" ]', a(1) + b(1)),
        ('P=? [ F[1,2] "b" ]', b(1) + a(1) - a(2)), ('P=? [ G<=1 !"down" ]', a(1) + b(1)), ('P=? [ G "a" ]', 0),
        ('P=? [ G[1,2] "b" ]', b(1) * math.exp(-3)), ('P=? [ G>=1 "c" ]', 1 - a(1) - b(1)), ('P=? [ "a" U[1,2] "b" ]', a(1) - a(2)),
        ('P=? [ "a" U>=1 "b" ]', a(1)), ('P=? [ "a" U=1 "b" ]', 0), ('P=? [ "a" U "c" ]', 0), ('P=? [ "init" U<=1/2 "b" ]', 1 - a(0.5)),
        ('S=? [ "deadlock" ]', 1), ("R=? [ I=1 ]", a(1) + 10 * b(1)), ('R{"r"}=? [ F "c" ]', 0.5 + 10 / 3), ("R=? [ F false ]", math.inf),
        ("R=? [ C<=1 ]", 10.5 * (1 - a(1)) - 20 / 3 * -math.expm1(-3)), ("R=? [ S ]", 0),
    ],
)  # fmt: skip
def test_queries(query, expected):
    assert float(markovrel.parse(STAGES).solve(query=query)) == close(expected)


@pytest.mark.parametrize(
    ("query", "named"),
    [
          ('P=? [ "a" W "b" ]', "weak until"), ('Pmax=? [ F "c" ]', "Pmax"),
        ('filter(min, "a")', "filter"), ('P=? [ F P>0.5 [ F "c" ] ]', "nested"), ('P=? [ F G "c" ]', "LTL"), ('P=? [ F "d" ]', "no state or label"),
    ],
)  # fmt: skip
def test_other_operators_are_refused_by_name(query, named):
    with pytest.raises(markovrel.InputError, match=named):
        markovrel.parse(STAGES).solve(query=query)


def test_a_file_of_properties(write):
    write("m.csl", '// times\nconst double T;\nconst int k = 2;\n"early": P=? [ F<=T "b" ];\nP=? [ F<=k*T "b" ]\n')
    result = markovrel.load(write("m.mrel", STAGES), properties="m.csl", set={"T": 0.5}).solve()
    assert result.measures[0] == "early" and result.values == close([1 - a(0.5), 1 - a(1)])


EXPORTED = """unit yr; param E = 2; param λ = 1/3; const w = [2, 3]; var v[1..2]: {ok, bad} = ok; var n: 0..4 = 4; let load = 1 + count(v[i] == bad for i in 1..2)
for i in 1..2 { when v[i] == ok -> v[i] = bad : λ * w[i] * sqrt(load) }
when true -> n -= 1 : n * E * exp(-n/4); when n == 2 -> n = n/2 : abs(1 - n)^-1
down when sum(w[i] for i in 1..2 if v[i] == ok) + n < 3; reward money = n - load/2"""


@pytest.mark.parametrize(
    "text", [EXPORTED, markovrel.example_text("rns-degradation"), markovrel.example_text("pump-station")]
)
def test_export_reads_back_here_and_in_storm(text, folder):
    model = markovrel.parse(text)
    model.convert("m.prism")
    expected = float(model.solve("unreliability", 2))
    assert float(markovrel.load("m.prism").solve("unreliability", 2)) == close(expected)
    assert markovrel.load("m.prism").unit == model.unit
    pytest.importorskip("stormpy")
    from benchmarks import storm

    assert storm.check(*storm.prepare("m.prism", 'P=? [ F<=2 "down" ]')) == close(expected, 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_random_rules_keep_their_mean_life_in_storm(seed, write):
    pytest.importorskip("stormpy")
    from benchmarks import storm

    random = Random(seed)
    low, modulus, shift = random.randint(-5, 0), random.randint(2, 4), random.randint(0, 3)
    lines = ["param b = 2 * L", "let L = 3 * a", "param a = 0.5"]
    random.shuffle(lines)
    lines += [f"var x: {low}..3 = {low}", f"when x < 3 -> x += 1 : b + mod(x - {shift}, {modulus})", "down when x == 3"]
    markovrel.parse("\n".join(lines)).convert(path := write("m.prism", ""))
    expected = sum(1 / (3 + (x - shift) % modulus) for x in range(low, 3))
    assert storm.check(*storm.prepare(str(path), 'T=? [ F "down" ]')) == close(expected, 1e-5)
