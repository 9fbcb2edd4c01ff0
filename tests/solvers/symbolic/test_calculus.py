"""Derivatives, series, the steady hazard, periods, kept constants and single parts. Oracles are wide arithmetic."""

import math
import re
from fractions import Fraction

import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from oracles import chain_text, chains, close, exact, generator, mp, transient
from targets import everywhere

import markovrel

a, b, c, t, λ, μ, δ = sympy.symbols("a b c t λ μ δ")
PAIR = "param λ = 0.1; param μ = 1; down: none; two -> one : 2λ; one -> two : μ; one -> none : λ"
THREE = "param λ = 0.1; param μ = 1; down: 0; 3 -> 2 : 3λ; 2 -> 1 : 2λ; 1 -> 0 : λ; 2 -> 3 : μ; 1 -> 2 : μ"
CODE = "const m = 3; const k = 5; param λ = 0.1; param μ = 1; down: S[m+1]; for i in 0..m { S[i] -> S[i+1] : (k + m - i) * λ }; for i in 1..m { S[i] -> S[i-1] : μ }"
VOTE = "const n = 4; const k = 2; param λ = 0.1; part u[1..n] = Unit(λ = λ); up when atleast(k, u.up)"
SYMBOLIC = chains(most_states=4, rate=st.sampled_from(["a", "b", "2*a", "a + b"]))


def failed_by(chain, time, a, b, *, is_final=True):
    size, edges, down = chain
    rates = {"a": a, "b": b, "2*a": 2 * a, "a + b": a + b}
    matrix = generator(size, [(i, j, mp.nstr(rates[rate], 60)) for i, j, rate in edges], down if is_final else ())
    return transient(matrix, time, [int(state in down) for state in range(size)])[0]


@given(SYMBOLIC, st.sampled_from(["0.3", "0.7"]), st.booleans())
def test_derivatives_of_random_chains(chain, value, is_final):
    model, step = markovrel.parse(chain_text(*chain) + f"\nparam a = {value}; param b = 0.7"), exact("1e-15")
    formula = model.formula("unreliability" if is_final else "unavailability", derivative="a")
    above, below = (
        failed_by(chain, "1.5", exact(value) + shift, exact("0.7"), is_final=is_final) for shift in (step, -step)
    )
    wanted = pytest.approx(float((above - below) / (2 * step)), rel=1e-8, abs=1e-14)
    assert formula(1.5) == wanted
    assert (
        complex(formula.expr.subs({a: sympy.Rational(value), b: sympy.Rational("0.7"), t: sympy.Rational("1.5")})).real
        == wanted
    )


@given(SYMBOLIC)
def test_short_times_are_the_taylor_series_of_the_generator(chain):
    model = markovrel.parse(chain_text(*chain) + "\nparam a = 0.3; param b = 0.7")
    matrix, down = model.generator(), sympy.Matrix([model.graph().nodes[state]["down"] * 1 for state in model.states])
    start = sympy.Matrix([[sympy.nsimplify(model.graph().nodes[state]["initial"]) for state in model.states]])
    terms = [
        term for k in range(8) if (term := ((start * matrix**k * down)[0] * t**k / math.factorial(k)).expand()) != 0
    ]
    if terms[:1] != [1]:
        assert model.formula("unavailability", approx="t", terms=3).expr.expand() == sum(terms[:3])


def test_the_slope_of_a_reliability_of_twenty_nines(folder):
    model = markovrel.parse("param λ = 1e-10; part u[1..2] = Unit(λ = λ); down when all(u.down)")
    for target, values in everywhere(model.formula(derivative="λ"), [{"t": 1, "λ": 1e-10}, {"t": 1, "λ": 80}]).items():
        assert values == close([2 * math.exp(-x) * math.expm1(-x) for x in (1e-10, 80)], 1e-9), target


def test_a_derivative_follows_defined_parameters_and_keeps_its_own_symbol():
    model = markovrel.parse("param λ = 1; param b = 3λ; down: f; x -> y : λ; y -> f : b")
    assert model.formula("mttf", derivative="λ").expr == -4 / (3 * λ**2)
    assert model.set(λ=2).formula("mttf", derivative="b", values=True).expr == -1 / b**2
    assert markovrel.parse(PAIR).formula("unreliability", t=2, derivative="t")() == close(
        float(markovrel.parse(PAIR).solve("density", t=2))
    )


def test_a_derivative_at_equal_rates_is_partial():
    formula = markovrel.parse("param a = 1; param b = 1; down: f; x -> y : a; y -> f : b").formula(derivative="b")
    assert repr(formula).endswith("When b = a:\n∂R(t)/∂b = −(at²/2)·exp(−at)")


def test_further_terms_and_quick_recovery():
    recover = markovrel.parse(
        "param λ = 0.1; param δ = 3600; param c = 0.9; down: f; two -> busy : 2λ; busy -> one : c * δ; busy -> f : (1 - c) * δ + λ; one -> f : λ"
    )
    assert (recover.formula("mttf", approx="1/δ", terms=2).expr - (1 + 2 * c) / (2 * λ) - (1 - c) / δ).simplify() == 0
    assert (
        recover.formula(approx="1/δ").expr - 2 * c * sympy.exp(-λ * t) + (2 * c - 1) * sympy.exp(-2 * λ * t)
    ).expand() == 0
    short = markovrel.parse(PAIR).formula("mttf", approx="λ", terms=5)
    assert short.expr == μ / (2 * λ**2) + 3 / (2 * λ) and "No further term" in repr(short)
    assert (
        markovrel.parse("param λ = 1e-3; down: z; x -> z : 1 - exp(-λ)").formula("mttf", approx="λ", terms=3).expr
        == 1 / λ + sympy.Rational(1, 2) + λ / 12
    )
    tested = markovrel.parse("param λ = 1e-6; param b = 100; down: f; ok -> f : λ; every b { f -> ok }")
    assert tested.formula("pfd-avg", "inf", approx="λ", terms=2).expr == λ * b / 2 - (λ * b) ** 2 / 6


def slowest_decay(size, edges):
    return min(-root.real for root in mp.eig(generator(size + 1, edges)[:size, :size], right=False))


def test_the_steady_hazard(folder):
    points = [{"λ": 0.1, "μ": 1}, {"λ": 1e-9, "μ": 10}, {"λ": 2, "μ": 2}]
    wanted = []
    for point in points:
        rate, repair = Fraction(str(point["λ"])), point["μ"]
        wanted.append(
            slowest_decay(3, [(0, 1, 3 * rate), (1, 2, 2 * rate), (2, 3, rate), (1, 0, repair), (2, 1, repair)])
        )
    for target, values in everywhere(markovrel.parse(THREE).formula("hazard", "inf"), points).items():
        assert values == close(wanted, 1e-9), target
    pair = markovrel.parse(PAIR)
    assert "p(r) = r² − (3λ + μ)r + 2λ²" in repr(pair.formula("hazard", "inf"))
    assert pair.formula("hazard", "inf", approx="λ", terms=2).expr == 2 * λ**2 / μ - 6 * λ**3 / μ**2
    assert pair.formula("hazard", "inf", derivative="μ")() == close((1 - 1.3 / math.sqrt(1.61)) / 2)
    assert pair.set(μ=0).formula("hazard", "inf").expr == λ


STAGGERED = "param λ = 0.1; param T = 2; var ok[1..2]: bool = true; down when count(ok) == 0\nfor i in 1..2 { when ok[i] -> ok[i] = false : λ; every T from i * T/2 { when not ok[i] -> ok[i] = true } }"


def test_curves_under_one_period(folder):
    def failed(age):
        return -math.expm1(-0.1 * age)

    times = [0.5, 1, 2, 2.5, 7, 1e6 + 0.25]
    wanted = [failed(time if time <= 1 else (time - 1) % 2 or 2) * failed(time % 2 or 2) for time in times]
    points = [{"t": time, "λ": 0.1, "T": 2} for time in times]
    for target, values in everywhere(markovrel.parse(STAGGERED).formula("unavailability"), points).items():
        assert values == close(wanted, 1e-8), target
    scrubbed = markovrel.parse(
        "param λ = 1e-12; param T = 0.1; down: f; two -> one : 2λ; one -> f : λ; every T { one -> two }"
    )
    assert repr(scrubbed.formula()).startswith("R(t) = (2·exp(−λT) − exp(−2λT))^k·(2·exp(−λτ) − exp(−2λτ))")
    assert scrubbed.formula("unreliability")(1e9) == close(1e10 * math.expm1(-1e-13) ** 2)
    assert scrubbed.formula("unreliability", derivative="λ")(1e9) == close(2e10 * 1e-13 * 0.1)


def ladder_life(onward, back, fatal=lambda i: 0, *, size):
    matrix = sympy.zeros(size)
    for i in range(size):
        matrix[i, i] = onward(i) + fatal(i) + (back if i else 0)
        for j, rate in ((i + 1, onward(i)), (i - 1, back)):
            if 0 <= j < size:
                matrix[i, j] = -rate
    return float(matrix.solve(sympy.ones(size, 1))[0])


@pytest.mark.parametrize(
    ("text", "keep", "sizes"),
    [
        (CODE, ["k", "m"], {"k": 6, "m": 2}),
        (
            "const n = 9; const k = 5; param λ = 0.1; param μ = 1; initial: S[n]; down: S[k-1]; for i in k..n { S[i] -> S[i-1] : i * λ }; for i in k..n-1 { S[i] -> S[i+1] : μ }",
            "n,k",
            {"n": 8, "k": 6},
        ),
        (
            "const n = 9; const k = 5; param λ = 0.1; param μ = 1; var x: 0..n = n; when x > 0 -> x -= 1 : x * λ; when x < n -> x += 1 : μ; down when x < k",
            "n,k",
            {"n": 8, "k": 6},
        ),
    ],
)
def test_any_erasure_code(text, keep, sizes, folder):
    model, point = markovrel.parse(text), {"λ": 0.1, "μ": 1, **sizes}
    whole = ladder_life(lambda i: Fraction(8 - i, 10), 1, size=3)
    for options, wanted in (({}, whole), ({"approx": "λ"}, 1000 / (8 * 7 * 6))):
        for target, values in everywhere(model.formula("mttf", keep=keep, **options), [point], sheet=False).items():
            assert values == close([wanted]), target
    assert model.formula("mttf", keep=keep, derivative="μ")(**sizes) == close(
        float(model.set(sizes).sensitivity("mttf")["parameters"]["μ"]["derivative"]), 1e-6
    )


@pytest.mark.parametrize("repair", [0, 1])
def test_a_ladder_whose_states_also_fail_at_once(repair, folder):
    text = "const n = 3; param λ = 0.1; param c = 0.9; down: F; for i in 0..n-2 { S[i] -> S[i+1] : c * (n - i) * λ; S[i] -> F : (1 - c) * (n - i) * λ"
    model = markovrel.parse(text + "; S[i+1] -> S[i] : 1" * repair + " }; S[n-1] -> F : λ")
    wanted = [
        ladder_life(lambda i, n=n: Fraction(9 * (n - i), 100), repair, lambda i, n=n: Fraction(n - i, 100), size=n)
        for n in (2, 6)
    ]
    points = [{"λ": 0.1, "c": 0.9, "n": n} for n in (2, 6)]
    for target, values in everywhere(model.formula("mttf", keep="n"), points, sheet=False).items():
        assert values == close(wanted), target
    if not repair:
        working = math.exp(-0.5)
        assert model.formula(keep="n")(5, n=6) == close(
            (working + 0.9 * (1 - working)) ** 6 - (0.9 * (1 - working)) ** 6
        )


def test_arrays_of_any_length(folder):
    points = [{"t": 3, "λ": rate, "n": n, "k": k} for rate, n, k in ((0.1, 5, 3), (1e-9, 12, 10), (0.1, 3, 3))]
    wanted = [
        mp.betainc(p["n"] - p["k"] + 1, p["k"], 0, -mp.expm1(-3 * exact(str(p["λ"]))), regularized=True) for p in points
    ]
    for target, values in everywhere(markovrel.parse(VOTE).formula("unreliability", keep=["n", "k"]), points).items():
        assert values == close(wanted, 1e-9), target
    assert markovrel.parse(VOTE).formula("mttf", keep="n")(n=5) == close(10 * (1 / 2 + 1 / 3 + 1 / 4 + 1 / 5))
    repaired = (
        "const n = 2; part u[1..n] = Unit(λ = 1, μ = 3); part v = Unit(λ = 2); down when v.down or count(u.up) == 0"
    )
    assert markovrel.parse(repaired).formula("availability", keep="n")(1, n=3) == close(
        math.exp(-2) * (1 - (-math.expm1(-4) / 4) ** 3)
    )
    with pytest.raises(markovrel.NoAnswer, match="more than one array of like parts"):
        markovrel.parse(repaired).formula(keep="n")


def test_a_long_ladder_and_like_units_need_no_option():
    glitch = markovrel.load("example:glitch")
    formula = glitch.formula("reward:glitched")
    assert formula(0.1) == close(100 / 10.01 * -math.expm1(-1.001)) and "n = 10000" in repr(formula)
    assert set(formula.symbols) == {"t", "λc", "μc"} == {symbol.name for symbol in formula.expr.free_symbols}
    assert repr(glitch.set(n=3).formula("probabilities")).endswith("P[S[3]](t) = q(t)³")
    eight = markovrel.parse("param λ = 1; down: S[8]; for i in 0..7 { S[i] -> S[i+1] : (8 - i) * λ }")
    assert repr(eight.formula("unreliability")) == "F(t) = (1 − exp(−λt))⁸"


def test_one_part():
    model = markovrel.parse(
        "part pump[1..2] = Unit(λ = 0.5, μ = 2); part valve = Unit(λ = 0.25); down when valve.down or all(pump.down)"
    )
    assert model.formula("unavailability", "inf", part="pump[2]").expr == λ / (λ + μ)
    assert model.formula("mttf", part="valve", derivative="λ").expr == -1 / λ**2
    assert float(model.solve("probability:failed", "inf", part="pump[1]")) == close(0.2)
    assert model.equations(part="pump[1]").startswith("dP[ok]/dt = −λ·P[ok] + μ·P[failed]")
    assert "pump" not in "".join(re.findall(r">([^<]*)</t(?:span|ext)>", model.draw(part="pump[1]", title=False)))
    coupled = markovrel.parse("part a = Unit(λ = 1); part b = BasicEvent(λ = 1, active = a.down); down when b.down")
    with pytest.raises(markovrel.InputError, match="depends on other parts"):
        coupled.solve("mttf", part="b")


def test_the_generator():
    assert markovrel.parse(PAIR).generator()[markovrel.parse(PAIR).states.index("one"), :].values() == [
        {"two": μ, "one": -λ - μ, "none": λ}[state] for state in markovrel.parse(PAIR).states
    ]


def test_printed_shapes():
    cycle = "param λ = 1; param μ = 2; param ν = 20; down: c; a -> b : λ; b -> c : μ; c -> a : ν"
    assert "√((λ + μ + ν)² − 4(λμ + λν + μν)))/2" in repr(markovrel.parse(cycle).formula("availability"))
    stages = "param λ = 1e-3; param a = 1; param b = 0.5; param p = 0.3; down: x, y; ok -> x : λ; x -> ok : (1 - p) * a; x -> y : p * a; y -> ok : b"
    assert repr(markovrel.parse(stages).formula("mdt")) == "MDT = 1/a + p/b"
    assert (
        repr(markovrel.parse(THREE + "; 0 -> 1 : μ").formula("probabilities", "inf")).count("6λ³") == 2
    )  # in D, and once above it
    assert "divides by λs" in repr(
        markovrel.parse("param λ = 1; param λs = 0.1; down: f; x -> y : λ + λs; y -> f : λ").formula()
    )
    assert "(i − n)" not in markovrel.load("example:glitch").equations(keep="n")
    assert "√2t" not in repr(markovrel.parse("down: f; a -> b : 1; b -> a : 2; b -> f : 1").formula(digits=None))


def test_each_name_is_defined_once_and_before_its_use():
    model = markovrel.parse(markovrel.example_text("rns-replacement").replace("λ5 = 5e-4", "λ5 = 7e-4")).formula
    plain, steps = (dict(re.findall(r"(Λ\d+) = (.*)", repr(model(steps=shown)))) for shown in (False, True))
    assert plain.keys() & steps.keys() and all(plain[name] == steps[name] for name in plain.keys() & steps.keys())
    text = repr(model(steps=True))
    assert all(text.index(name) == text.index(f"{name} = ") for name in steps)
    several = markovrel.load("example:pump-station").formula(["availability", "frequency", "mttf", "reliability"])
    for pattern, output in ((r"(?m)^  (\S+) = ", repr(several)), (r"(?m)([A-Z]_\{\d+\}) &=", several.latex())):
        defined = re.findall(pattern, output)
        assert defined and len(defined) == len(set(defined))


CREW = "const n = 3; param λ = 1e-3; param μ = 0.1; down: S[n]; for i in 0..n-1 { S[i] -> S[i+1] : (n - i) * λ; S[i+1] -> S[i] : μ }"


def crew_life(n, λ, μ):
    stays = [1 / (n * λ)]
    for i in range(1, n):
        stays.append((1 + μ * stays[-1]) / ((n - i) * λ))
    return sum(stays)


@pytest.mark.parametrize("n", [3.0, 10, 20])
def test_long_sums_keep_their_value_in_sympy(n):
    found = markovrel.parse(CREW).formula("mttf", keep="n")
    assert float(found.expr.subs({"n": n, λ: 1e-3, μ: 0.1})) == close(crew_life(int(n), 1e-3, 0.1), 1e-12)


def test_a_ladder_has_the_slope_of_its_availability_in_code():
    found = markovrel.parse(CREW).formula("availability", "inf", keep="n", derivative="λ")
    assert found(n=1, λ=2, μ=3) == close(-3 / 25, 1e-12)


def test_the_steady_hazard_of_a_ladder_has_a_leading_order_only():
    model = markovrel.parse(CREW)
    assert model.formula("hazard", "inf", keep="n", approx="λ")(n=3) == close(6 * 1e-9 / 0.01, 1e-12)
    with pytest.raises(markovrel.NoAnswer, match="no exact formula"):
        model.formula("hazard", "inf", keep="n")


def test_an_approximation_keeps_the_condition_of_a_rate():
    text = "param λ = 1e-3; param μ = 0.1; param hot = 40; down: F; A -> B : 2λ if hot >= 40 else λ; B -> F : λ; B -> A : μ"
    found = markovrel.parse(text).formula("mttf", approx="λ")
    assert [found(), found(hot=20)] == [close(5e4, 1e-12), close(1e5, 1e-12)]


def test_the_ratio_of_a_series_is_taken_at_the_time_asked_for():
    found = markovrel.parse("param λ = 1; down: F; A -> F : λ").formula("unreliability", 10, approx="t")
    assert f"{10 / -math.expm1(-10):.6g} at t = 10 h" in " ".join(repr(found).split())


def test_a_cycle_stays_right_in_sympy_where_its_roots_meet():
    text = "param a = 0.01; param b = 0.5; param c = 0.2; down: y, z; x -> y : a; y -> z : b; z -> x : c"
    found = markovrel.parse(text).formula("unavailability").expr
    assert float(found.subs({a: 1, b: 1, c: 4, t: 30.0})) == close(5 / 9, 1e-12)
