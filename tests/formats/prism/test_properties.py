"""PRISM's types and renaming, and properties in every study."""

import math

import pytest
from oracles import close, mp, unit_down

import markovrel

UNIT = """ctmc
const int N = 2;
const double lam = 0.01;
module unit
  ok : bool init true;
  [] ok -> lam : (ok'=false);
  [] ok -> 3*lam : true;
  [] !ok -> 0.25*N : (ok'=true);
endmodule
rewards "uptime" ok : 1; endrewards
"""


def down_at(time, rate=0.01):
    return unit_down(rate, 0.5, time)


@pytest.fixture
def unit(write):
    return markovrel.load(write("unit.prism", UNIT))


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("1 - P=? [ G<=1e-12 ok ]", 1e-14),
        ("P=? [ F[3,3] !ok ] / S=? [ !ok ]", -math.expm1(-1.53)),
        ("P=? [ X !ok ]", 0.25),
        ("N * lam", 0.02),
    ],
)
def test_arithmetic_and_next(unit, query, expected):
    assert float(unit.solve(query=query)) == close(expected)


def test_a_bound_is_a_verdict_unless_the_error_hides_it(unit):
    results = unit.solve(query=["P>=0.5 [ G<=100 ok ]", "P<0.5 [ G<=100 ok ]", "S>=1/51 [ !ok ]"])["results"]
    assert [(r["value"], r["reached"]) for r in results[:2]] == [(False, True), (True, True)]
    assert not results[2]["reached"]


@pytest.mark.parametrize(("refused", "word"), [("P=? [ G F ok ]", "LTL"), ("filter(max, P=? [ F ok ])", "filter")])
def test_a_refused_property_does_not_stop_the_others(refused, word, command, write):
    write("p.props", f'const int k = 1;\nlabel "out" = !ok & k=1;\n{refused}\n"a": P=? [ F<=100 "out" ]')
    outcome = command("solve", write("unit.prism", UNIT), "--properties", "p.props")
    assert outcome.status == 1 and "0.63212" in outcome.out
    assert "p.props:3:" in outcome.err and word in outcome.err


def test_studies_take_properties(unit, write, folder):
    query = "P=? [ F[2,2] !ok ]"
    open_time = markovrel.load("unit.prism", properties=write("p.props", "const double H;\nP=? [ F[H,H] !ok ]"))
    assert open_time.sweep(vary={"H": range(1, 21)}).values.tolist() == close([down_at(t) for t in range(1, 21)])
    assert open_time.find(vary={"H": "0..9"}, target=float(down_at(2)))["value"] == close(2, 1e-8)
    slope = mp.diff(lambda x: x / (x + 0.5) * -mp.expm1(-2 * (x + 0.5)), 0.01)
    assert unit.sensitivity(query=query)["parameters"]["lam"]["derivative"] == close(slope, 1e-7)
    assert unit.explain(query=query)["total"] == close(down_at(2), 1e-6)
    spread = unit.uncertainty(query=query, vary={"lam": "lognormal(0.01, 2)"}, samples=256)
    assert spread["quantiles"]["p50"] == close(down_at(2), 0.02)
    unit.plot(None, "0..10", "p.svg", query="P=? [ F<=t !ok ]")
    unit.report("r.html", query=query)
    assert "0.01254" in (folder / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("variable", "rate", "swap", "mean"),
    [("[0..top] init top", "1", "A=B", 3), ("[0..3] init 1", "min(1,4)", "min=max", 0.25)],
)
def test_renaming_reaches_formulas_and_functions(variable, rate, swap, mean, write):
    text = f"""ctmc const int A = 1; const int B = 3; formula top = A;
    module one x : {variable}; [] x>0 -> {rate} : (x'=x-1); endmodule
    module two = one [ x=y, {swap} ] endmodule rewards true : 1; endrewards"""
    assert float(markovrel.load(write("m.prism", text)).solve(query="R=? [ F y=0 ]")) == close(mean)


@pytest.mark.parametrize(
    "change",
    [("N = 2", "N = 2.0"), ("N = 2", "N = 4/2"), ("0.25*N", "0.25*ok"), ("[] !ok", "[] N"), ("(ok'=true)", "(ok'=1)")],
)
def test_what_prism_refuses_is_refused(change, write):
    with pytest.raises(markovrel.InputError, match="type"):
        markovrel.load(write("m.prism", UNIT.replace(*change)))


def test_an_int_cannot_be_set_to_a_fraction(unit):
    with pytest.raises(markovrel.InputError, match="whole"):
        unit.set(N=2.5)


def test_an_initial_value_may_stand_on_either_side(write):
    text = "ctmc module m x : [0..2]; [] x>0 -> 1 : (x'=x-1); endmodule init 2=x endinit"
    assert float(markovrel.load(write("m.prism", text), down="x=0").solve("mttf")) == close(2)


def test_an_export_passes_the_type_check(folder):
    text = "var x: 0..4 = 4; var one: 1..1\nwhen x > 0 and mod(x/2, 1.5) < 9 -> x = (2x - 2)/2 : (x > 2) + 1\ndown when x == 0"
    markovrel.parse(text).convert("m.prism")
    assert float(markovrel.load("m.prism").solve("mttf")) == close(3)
