"""Simulation as a user meets it: in the planner, the tables and the studies."""

import json
import math

import pytest

import markovrel

TEXT = "param λ = 0.01; down: b; a -> b : λ"
UNIT = markovrel.parse(TEXT)
SIMULATED = {"method": "simulation", "rtol": 0.03}
# Two clocks run at once in coupled parts. Each life is two stages, so a chain gives the same answer.
REPAIRS = "when a == 2 -> a = 0 : 0.2; when a < 2 and b == 2 -> b = 0 : 0.2; down when a == 2 and b == 2\n"
PAIR = "var a: 0..2 = 0; var b: 0..2 = 0\n" + REPAIRS
CLOCKS = PAIR + "when a == 0 -> a = 2 : after gamma(2, 5); when b == 0 -> b = 2 : after gamma(2, 5)"
STAGES = PAIR + "when a < 2 -> a += 1 : 1/5; when b < 2 -> b += 1 : 1/5"


def failed(rate, time=50):
    return -math.expm1(-rate * time)


def test_json_and_the_table_say_how_a_value_was_drawn():
    result = UNIT.solve("unreliability", 50, seed=7, method="simulation", rtol=0.007)
    [found] = result["results"]
    assert (found["method"], found["confidence"], found["seed"]) == ("simulation", 0.99, 7)
    assert abs(found["value"] - failed(0.01)) <= 1.5 * found["error"] <= 1.5 * 0.007 * found["value"]
    assert f"{found['samples']:,} samples" in result.export() and f"{found['value']:.5f}" not in result.export()


def test_the_planner_falls_back_and_says_why():
    result = markovrel.parse(CLOCKS).solve("unreliability", 20, plan=True)
    [found], exact = result["results"], float(markovrel.parse(STAGES).solve("unreliability", 20))
    assert result.reached and abs(found["value"] - exact) <= 1.5 * found["error"] <= 0.016 * exact
    assert {"subject": "unreliability", "choice": "simulation", "reason": found["reason"]} in result["plan"]
    assert found["reason"] in result.export()


@pytest.mark.parametrize("options", [{"certify": True}, {"method": "elimination"}])
def test_a_named_method_or_a_proof_is_never_simulated(options):
    with pytest.raises(markovrel.Error):
        markovrel.parse(CLOCKS).solve("mttf", **options)


@pytest.mark.parametrize("words", ["solve", "plot -o p.svg --points 3"])
def test_a_run_that_is_cut_short_ends_with_status_1(words, command, write):
    asked = "-m unreliability -t 50 --method simulation --rtol 1e-9 --timeout 0.2".split()
    outcome = command(*words.split(), write("m.mrel", TEXT), *asked)
    assert outcome.status == 1 and "not reached" in outcome.err


def test_threads_and_workers_do_not_change_the_result(command, write, monkeypatch):
    from distributed import LocalCluster

    def solved(threads, *more):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        asked = "-m unreliability -t 20 --rtol 0.005 --format json".split()
        return json.loads(command("solve", write("m.mrel", CLOCKS), *asked, *more).out)["results"]

    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster:
        shared = solved(1, "--scheduler", cluster.scheduler_address)
    assert solved(2) == solved(1) == shared != solved(1, "--seed", 1)


def test_each_point_of_a_sweep_is_what_solve_gives():
    swept = UNIT.sweep("unreliability", 50, vary={"λ": [0.01, 0.02]}, **SIMULATED)
    assert swept.values[1] == float(UNIT.set(λ=0.02).solve("unreliability", 50, **SIMULATED))
    assert (abs(swept.values - [failed(0.01), failed(0.02)]) <= 1.5 * swept.error).all()


def test_a_search_gives_the_range_that_it_cannot_tell_apart():
    found = UNIT.find("unreliability", 50, vary={"λ": (0.005, 0.04)}, target=failed(0.02), **SIMULATED)
    assert 0.016 < found["value_lower"] < 0.02 < found["value_upper"] < 0.025


def test_the_error_of_a_derivative_covers_it():
    found = UNIT.sensitivity("unreliability", 50, method="simulation")["parameters"]["λ"]
    assert abs(found["derivative"] - 50 * math.exp(-0.5)) <= found["error"] < 0.3 * found["derivative"]


def test_a_spread_counts_the_errors_of_its_simulations():
    found = UNIT.uncertainty("unreliability", 50, vary={"λ": "uniform(0.01, 0.01000001)"}, samples=32, **SIMULATED)
    [one] = UNIT.solve("unreliability", 50, **SIMULATED)["results"]
    assert found["mean_error"] == pytest.approx(one["error"] / 2.576, rel=0.05)
