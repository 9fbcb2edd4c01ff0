"""Chains that are large, stiff and too tangled to factor, and the work that solves share."""

import subprocess
import sys

import pytest
from oracles import assert_covered, at_least, mp, unit_down

import markovrel
from markovrel.model.questions.answer import Method
from markovrel.solvers.transient import swept_steps

FAST = [(100 * i, 1000) for i in range(1, 11)]
GRADED = [(f"1e{2 - i}", f"1e{3 - i}") for i in range(12)]


def parts(pairs, failed):
    rules = (
        f"when x[{i}] -> x[{i}] = false : {a}; when not x[{i}] -> x[{i}] = true : {b}"
        for i, (a, b) in enumerate(pairs, 1)
    )
    return "\n".join([f"var x[1..{len(pairs)}]: bool = true; down when count(x) <= {len(pairs) - failed}", *rules])


@pytest.fixture
def rounds(monkeypatch):
    counted, change = [], swept_steps.Sweeps.change
    monkeypatch.setattr(swept_steps.Sweeps, "change", lambda *given: counted.append(1) or change(*given))
    return counted


@pytest.mark.parametrize(
    ("pairs", "time"),
    [([*FAST, ("1e-6", "1e-5"), ("1e-13", "1e-14")], 10**5), (GRADED, 10**6), ([*FAST[:6], *[("1e-9", 0)] * 6], 10**4)],
    ids=["slow modes behind fast ones", "every scale", "no repair"],
)
def test_stiff_parts_solved_as_one_chain(pairs, time, rounds):
    result = markovrel.parse(parts(pairs, 11), reduce=False).solve("unavailability", time)
    assert result.method == Method.IMPLICIT and rounds
    assert_covered(result, [at_least(11, [unit_down(a, b, time) for a, b in pairs])], 1e-8)


def test_a_longer_horizon_takes_no_more_sweeps(rounds):
    pairs = [("2e-4", 1000), ("1e-5", "0.04")] * 6
    model, counts = markovrel.parse(parts(pairs, 5), reduce=False), []
    for time in (10**5, 10**8):
        assert_covered(model.solve("unavailability", time), [at_least(5, [unit_down(*p, time) for p in pairs])], 1e-8)
        counts.append(len(rounds) - sum(counts))
    assert 0 < counts[1] <= counts[0]


def test_a_mission_time_takes_one_run_of_steps(rounds):
    text = parts([("2e-4", 1000), ("1e-5", "0.04")] * 6, 1).replace("count(x) <= 11", "dead")
    model = markovrel.parse(f"var dead: bool; when not dead -> dead = true : 1e-7\n{text}", reduce=False)
    assert_covered(model.solve("reliability", 10**6), [mp.exp(-mp.mpf("0.1"))], 1e-8)
    once = len(rounds)
    assert_covered(model.solve("mission-time:0.9"), [-mp.log(mp.mpf("0.9")) * 10**7], 1e-8)
    assert 0 < len(rounds) - once < 2 * once


def test_the_swing_of_a_ring_of_stages_is_not_smoothed_away():
    text = "var c: 0..39 = 0; when true -> c = mod(c + 1, 40) : 40; down when c < 20"
    result = markovrel.parse(text).solve("unavailability", 24.25, method="implicit")
    first_half = (mp.exp(-970) * mp.mpf(970) ** k / mp.factorial(k) for k in range(2000) if k % 40 < 20)
    assert abs(float(result) - sum(first_half)) <= result.error[0] < 1e-8


def test_a_sparse_chain_of_hundreds_of_states_is_stepped_without_numba():
    text = "var x: 0..900 = 0; when x < 900 -> x += 1 : 1; down when x >= 30"
    result = markovrel.parse(text).solve("unavailability", 2)
    assert result.method == Method.UNIFORMIZATION
    assert_covered(result, [mp.gammainc(30, 0, 2, regularized=True)])
    script = (
        f"import markovrel, sys; markovrel.parse({text!r}).solve('unavailability', 2); print('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
