"""Narrow peaks, swings, jumps and dead systems: where an answer could be wrong in silence. Oracles are closed forms."""

import math
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from oracles import close
from scipy import integrate, stats

import markovrel
from markovrel import InputError, load, parse
from markovrel.solvers.transient.oscillations import steps_for_oscillations

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.AccuracyWarning", "ignore::markovrel.ModelWarning")


def value(text, measure, t=None, **options):
    return float(parse(text).solve(measure, t, **options))


@pytest.mark.parametrize("opening", ["wait -> run : 60", "wait -> run : after uniform(0, 0.1)"])
def test_a_short_outage_after_a_quick_move_is_not_missed(opening):
    job = f"component Job {{ down: out; {opening}; run -> out : after 1000; out -> done : after 2 }}"
    result = parse(f"{job}; part j = Job(); part u = Unit(λ = 0); down when j.down or u.down").solve("pfd-avg", 8000)
    assert float(result) == close(2 / 8000, 1e-5)


def test_a_peak_in_a_rate_is_found_among_many_modules():
    text = "part a[1..12] = Unit(λ = 0.01 * 0.5^((t - 3000)^2)); down when any(a.down)"
    hazard = 12 * 0.01 * math.sqrt(math.pi / math.log(2))

    def failed(age):
        return -math.expm1(-hazard * stats.norm.cdf(age, 3000, 1 / math.sqrt(2 * math.log(2))))

    expected = (integrate.quad(failed, 2980, 3020)[0] + failed(3020) * 10) / 3030
    assert value(text, "mean-unavailability", 3030) == close(expected, 1e-6)


@pytest.mark.parametrize(("mode", "lasts"), [(-2 + 300j, True), (-200 + 300j, False), (-2, False)])
def test_a_swing_shows_in_the_first_implicit_steps(mode, lasts):
    steps = np.arange(1, 65)[:, None]
    readings = 1 + (0.01 * (1 - mode / 128) ** -steps).real + 0.3 * 1.01**-steps + 0.1 * 40.0**-steps
    assert steps_for_oscillations(readings, 128, 1e-15) == pytest.approx(lasts * 300**2 / 8, rel=1e-3)


def test_shortcuts_do_not_hide_a_ring():
    ring = """var s: 0..599 = 0; var x: bool = false
    when true -> s = mod(s + 1, 600) : 6
    for i in 2..599 { when s == 0 -> s = i : 1e-12 }
    when not x -> x = true : 1; when x -> x = false : 1e7
    down when s < 300"""
    counts = np.arange(9000)
    expected = stats.poisson.pmf(counts, 6 * 1030)[counts % 600 < 300].sum()
    result = parse(ring).solve("unavailability", 1030, method="implicit", rtol=1e-3)
    assert abs(float(result) - expected) <= 2 * result.error[0] + 1e-9


def test_a_density_at_a_jump_is_the_value_before_it():
    text = "down: f; a -> b : after 1; b -> c : 1; c -> f : after 1; b -> f : 0.1"
    assert value(text, "density", 2) == close(0.1 * math.exp(-1.1), 1e-5)
    assert value("down: f; a -> f : after uniform(1, 3); a -> g : 1", "density", 3) == close(0.5 * math.exp(-3), 1e-5)


def test_a_dead_system_earns_no_band():
    model = parse("down: f; param λ = 2e-5; ok -> f : λ")
    [record] = model.solve("pfh", "20 yr")["results"]
    assert (record["value"], record["sil"]) == (close(-math.expm1(-2e-5 * 175200) / 175200), 0)
    assert record["per_up_time"] == close(2e-5, 1e-8)
    assert not model.solve("pfh", "20 yr", require="SIL 1").met
    assert "SIL 1" not in model.sweep("pfh", "20 yr", vary={"λ": "1.1e-5..3e-5"}, points=40).export()
    assert model.find("pfh", "20 yr", vary={"λ": "1e-7..1e-3"}, target="SIL 1")["value"] == close(1e-5, 1e-6)
    assert model.find("pfh", "20 yr", vary={"λ": "1e-7..1e-3"}, target="1000 FIT")["value"] == close(1e-6, 1e-6)
    spread = model.uncertainty("pfh", "20 yr", vary={"λ": "lognormal(2e-5, 2)"}, limit="SIL 1", samples=512)
    assert spread["miss_probability"] == close(0.95, 1e-2)
    with pytest.warns(markovrel.AccuracyWarning, match="no sign of safety"):
        model.formula("pfh", "inf")


@pytest.mark.parametrize(("k", "n", "rate"), [(1, 1, 1e-5), (2, 2, 1.9e-5), (1, 2, 1e-6)])
def test_a_detected_failure_counts_although_it_is_restored_at_once(k, n, rate):
    text = f"part g = Voted(k = {k}, n = {n}, λDU = 0, λDD = 1e-5, βD = 0.1, T = 1 yr); down when g.down"
    assert [value(text, "pfh", 1e4), value(text, "mttf")] == [close(rate, 1e-8), close(1 / rate, 1e-8)]
    assert value(text, "pfd-avg", 1e4) < 1e-40


def test_a_vote_of_all_leaves_out_a_dependency(write):
    path = write("t.dft", "toplevel T; T 3of3 A B F; F fdep X B; A lambda=1; B lambda=1; X lambda=1;")
    assert float(load(path).solve("unreliability", 1)) == close(math.expm1(-1) * math.expm1(-2))


def test_a_static_tree_gives_its_top_event(write):
    result = load(write("t.dft", "toplevel T; T and A B; A prob=0.1; B prob=0.2;")).solve()
    assert (float(result), result.warnings) == (close(0.02), [])


def test_cut_sets_name_derated_states():
    text = """component G { down: out; full -> half : 1; half -> full : 8; full -> out : 1; out -> full : 8 }
    part g[1..2] = G(); down when sum(2 if g[i].full else 1 if g[i].half else 0 for i in 1..2) < 3"""
    found = {tuple(own["parts"]): own["probability"] for own in parse(text).cutsets("inf")["sets"]}
    assert found == {("g[1]",): close(0.1), ("g[2]",): close(0.1), ("g[1].half", "g[2].half"): close(0.01)}


def test_a_component_declares_that_it_is_a_gate(write):
    write("gate.mrel", markovrel.example_text("PriorityAnd"))
    parts = "part a = Unit(λ = 1); part b = Unit(λ = 2); part g = G(inputs = [a.down, b.down]); down when g.down"
    assert [own["parts"] for own in parse(f'component G from "gate.mrel"; {parts}').cutsets()["sets"]] == [["a", "b"]]


def test_a_coverage_is_ranked_by_what_it_lacks():
    text = "param c = 0.99; param λ = 1; down: f; two -> one : 2λ*c; two -> f : 2λ*(1 - c); one -> f : λ"
    found = parse(text).sensitivity("mttf")["parameters"]
    assert [*found] == ["λ", "c"]
    assert (found["c"]["elasticity"], found["c"]["complement_elasticity"]) == (close(0.99 / 1.49), close(-0.01 / 1.49))


def test_lives_in_parallel_are_solved_apart():
    text = "component L { down: f; ok -> f : after lognormal(100, 3) }; part a[1..3] = L(); down when all(a.down)"
    assert value(text, "unreliability", 100) == close(1 / 8, 1e-6)


@pytest.mark.parametrize(
    ("text", "measure", "t", "expected"),
    [
        ("part a = Weibull(k = 2, η = 5); down when a.down", "reach:a.up", 1, 1),
        ("part a[1..9] = Chance(p = 0.1); part b = Chance(p = 1); down when any(a.down) or b.down", "mttf", None, 0),
    ],
)
def test_models_in_which_nothing_moves(text, measure, t, expected):
    assert value(text, measure, t) == expected


def test_importance_under_periodic_rates():
    text = "part a[1..2] = Unit(λ = 1 if mod(t, 2) < 1 else 0, μ = 0 if mod(t, 2) < 1 else 5); down when all(a.down)"
    peak = math.expm1(-1) / math.expm1(-6)
    mean = (1 + (1 - peak * math.exp(-5)) * math.expm1(-1) - peak * math.expm1(-5) / 5) / 2
    assert parse(text).importance("mean-unavailability", "inf")["parts"]["a[1]"]["birnbaum"] == close(mean, 1e-6)


def test_a_mean_in_a_far_tail_is_covered_by_its_error():
    model = parse("param λ; down: f; a -> b : λ; b -> c : λ; c -> f : λ")
    sigma = math.log(10) / stats.norm.ppf(0.95)
    expected = 1e-27 / 6 * math.exp(9 * sigma**2 / 2)
    runs = [model.uncertainty("unreliability", 1, vary={"λ": "lognormal(1e-9, 10)"}, seed=seed) for seed in range(12)]
    assert sum(abs(run["mean"] - expected) > 3 * run["mean_error"] for run in runs) <= 1
    assert all(run.reached and run["mean"] == close(expected, 0.03) for run in runs)
    assert runs[0]["quantiles"]["p50"] == close(1e-27 / 6, 0.05)


def test_a_mean_that_few_samples_carry_is_not_reached():
    model = parse("param x; down: f; a -> f : 1 if abs(x - 0.3) < 0.002 else 1e-12")
    assert not model.uncertainty("unreliability", 1, vary={"x": "uniform(0, 1)"}, samples=1e3).reached


def test_a_limit_of_seventeen_nines():
    model = parse("param λ; down: f; ok -> f : λ")
    found = model.uncertainty("reliability", 1, vary={"λ": "uniform(0, 4e-17)"}, limit="17 nines")
    assert found["miss_probability"] == close(0.75, 1e-2)


def test_threads_leave_the_warnings_on():
    model = parse("param λ; down: f; ok -> f : λ")
    asked = {"vary": {"λ": "uniform(1, 2)"}, "samples": 100}
    threads = [threading.Thread(target=model.uncertainty, args=["mttf"], kwargs=asked) for _ in range(6)]
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        model.set(λ=1).solve(require="mttf > 2")
    assert [own.category for own in heard] == [markovrel.ModelWarning]


def test_find_keeps_to_whole_and_valid_values():
    assert parse("const n = 8; down: f; ok -> f : n").find("mttf", vary={"n": "8..9"}, target=0.118)["value"] == 8
    model = parse("param c = 0.9; down: f; two -> one : 2c; two -> f : 2 * (1 - c); one -> f : 1")
    assert model.find("mttf", vary={"c": "0.5..1.2"}, target=1.499)["value"] == close(0.999, 1e-6)
    assert model.find("mttf", vary={"c": "0.5..1.2"}, maximize=True)["value"] == 1
    jumping = parse("param x = 1; down: f; ok -> f : 1 if x < 2 else 4")
    assert jumping.find("mttf", vary={"x": "0..5"}, target=0.5)["achieved"] == 1


def test_a_network_within_its_first_period(write):
    found = markovrel.tmr(write("n.tmr", "module a : 1e-6 every 1000 h"), 10, exact=True)
    chance = -math.expm1(-1e-5)
    assert found["unreliability"] == close(3 * chance**2 - 2 * chance**3, 1e-8)


def test_very_many_cold_copies(write):
    found = markovrel.allocate(write("s.csv", "name,cost,rate,standby\na,1,900,cold\n"), 1, target=0.9)
    assert found["cost"] == stats.poisson.ppf(0.9, 900) + 1


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.formula(approx=True),
        lambda model: model.solve("mttf", seed=None),
        lambda model: model.cutsets(top=1.5),
    ],
)
def test_a_wrong_argument_is_an_input_error(ask):
    with pytest.raises(InputError):
        ask(load("example:tmr"))


def test_an_array_without_dimensions_is_a_number():
    model = parse("param λ; down: f; ok -> f : λ").set(λ=np.array(2.0))
    assert float(model.solve("reliability", np.array(1.0))) == close(math.exp(-2))


def test_a_value_beyond_doubles_has_a_mantissa_below_ten():
    assert (
        " 10." not in parse("part p[1..40] = Unit(λ = 1e-10); down when all(p.down)").solve("unreliability", 1).export()
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit")
def test_diagrams_fit_a_small_stack_and_address_space(write):
    pairs = "any(e[2*i - {}].down and e[2*i + {}].down for i in 1..5999)"
    write("m.mrel", f"part e[1..12000] = Chance(p = 0.001); down when {pairs.format(1, 0)} and {pairs.format(0, 1)}")
    command = f"ulimit -s 2048 -v 2000000; '{sys.executable}' -m markovrel solve m.mrel"
    assert "4.76" in subprocess.run(["bash", "-c", command], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(("guard", "recovers"), [("", True), ("and count(u) > 3", False)])
def test_a_plant_with_spares_gets_its_proof_of_recovery(guard, recovers):
    text = f"""var s: 0..3 = 3; var u[1..24]: bool = true
    for i in 1..24 {{ when u[i] -> u[i] = false : 1e-6 * i; when not u[i] and s > 0 -> u[i] = true, s -= 1 : 3 }}
    when s < 3 {guard} -> s += 1 : 2
    down when count(u) < 23"""
    assert parse(text).solve("unavailability", "inf", method="truncation", rtol=0.1).reached == recovers


def test_a_narrow_pipe_keeps_a_letter_apart_from_its_name(write):
    write("m.mrel", "param λ = 1; param lambda = 2; param μ = 3; down: f; a -> f : λ + lambda + μ")
    command, environment = [sys.executable, "-m", "markovrel", "formula", "m.mrel"], {"PYTHONIOENCODING": "cp1252"}
    text = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, check=True).stdout
    assert (text.count("lambda"), text.count("\\u03bb"), text.count("mu")) == (1, 1, 1)


@pytest.mark.parametrize(
    ("rate", "goal", "printed"),
    [
        ("1 if x < 3 else 10", {"target": 0.3}, "x = 2.9999999"),
        ("4 - x if x < 3 else 10", {"maximize": True}, "x = 2.9999999"),
        ("3 - x; ok -> g : 2/3 - x; g -> f : 100", {"maximize": True}, "x = 0.66666666"),
    ],
)
def test_a_printed_value_stays_on_the_good_side_of_a_jump(rate, goal, printed):
    assert (
        printed in parse(f"param x = 0.1; down: f; ok -> f : {rate}").find("mttf", vary={"x": "0..10"}, **goal).export()
    )


def test_a_target_at_the_very_edge_of_the_valid_range():
    model = parse("param c = 0.9; down: f; two -> one : 2c; two -> f : 2 * (1 - c); one -> f : 1")
    assert model.find("mttf", vary={"c": "0.5..1.2"}, target=1.5)["value"] == 1


def test_tails_that_matter_only_together():
    model = parse("param a; param b; down: f; ok -> f : 1e-9 + (1e-2 if a > 0.03 and b > 0.03 else 0)")
    found = model.uncertainty("unreliability", 1, vary=dict.fromkeys("ab", "lognormal(1e-3, 10)"))
    assert abs(found["mean"] - 5.72e-7) < 3 * found["mean_error"] < 5.72e-7


def test_cut_sets_name_the_levels_of_a_variable():
    text = "component G { var k: 0..2 = 2; down when k == 0; when k > 0 -> k -= 1 : 1 }; part g[1..2] = G()"
    found = parse(f"{text}; down when g[1].k + g[2].k < 3").cutsets()["sets"]
    assert [own["parts"] for own in found] == [["g[1]"], ["g[2]"], ["g[1].k=1", "g[2].k=1"]]
