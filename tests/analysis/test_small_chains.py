import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_covered, chain_text, chains, close, discounted, exact, generator, mp, rates, transient

import markovrel

TIMES = rates(-6, 9)
PAIR = "param lambda = 1e-4; down: failed; ok -> degraded : 2*lambda; degraded -> failed : lambda"


@given(chains(), TIMES)
def test_transient_measures_of_stiff_chains(chain, time):
    size, edges, down = chain
    is_down = [int(state in down) for state in range(size)]
    flux = [
        sum(exact(rate) for a, b, rate in edges if a == state and a not in down and b in down) for state in range(size)
    ]
    unavailable, downtime = transient(generator(size, edges), time, is_down)
    stopped = generator(size, edges, down)
    expected = [
        transient(stopped, time, is_down)[0],
        transient(stopped, time, [1 - flag for flag in is_down])[0],
        unavailable,
        downtime / exact(time),
        transient(generator(size, edges), time, flux)[0],
    ]
    measures = ["unreliability", "reliability", "unavailability", "mean-unavailability", "frequency"]

    assert_covered(markovrel.parse(chain_text(*chain)).solve(measures, time), expected)


@given(chains())
def test_limits_and_mttf_of_reducible_chains(chain):
    size, edges, down = chain
    model = markovrel.parse(chain_text(*chain))
    with mp.workdps(500):
        tiny = mp.mpf(10) ** -220
        limit = tiny * discounted(generator(size, edges), [int(state in down) for state in range(size)], tiny)
        mttf = discounted(generator(size, edges, down), [int(state not in down) for state in range(size)], tiny)

    assert_covered(model.solve("unavailability", "inf"), [limit])
    if mttf > 1e110:
        assert float(model.solve("mttf")) == math.inf
    else:
        assert_covered(model.solve("mttf"), [mttf])


@given(chains(most_states=12), TIMES)
def test_estimates_cover_the_certified_values(chain, time):
    model, measures = markovrel.parse(chain_text(*chain)), ["unreliability", "availability", "mean-frequency", "mttf"]
    plain, proven = model.solve(measures, [time, "inf"]), model.solve(measures, [time, "inf"], certify=True)

    assert plain.reached and proven.reached
    assert (plain.values - plain.error <= proven.upper).all() and (proven.lower <= plain.values + plain.error).all()


@given(chains(rate=rates(-6, 0)), rates(-3, 2), st.sampled_from(["squaring", "uniformization", "implicit", "expm"]))
def test_every_method_is_accurate_or_says_so(chain, time, method):
    size, edges, down = chain
    wanted = transient(generator(size, edges), time, [int(state in down) for state in range(size)])[0]
    result = markovrel.parse(chain_text(*chain)).solve("unavailability", time, method=method, rtol=1e-8)

    assert abs(float(result) - wanted) <= result.error[0] + 1e-110
    assert not result.reached or float(result) == pytest.approx(float(wanted), rel=1e-8, abs=1e-110)


@given(chains(), TIMES)
def test_certified_bounds_enclose_the_truth(chain, time):
    size, edges, down = chain
    wanted = transient(generator(size, edges, down), time, [int(state in down) for state in range(size)])[0]
    result = markovrel.parse(chain_text(*chain)).solve("unreliability", time, certify=True)
    assert result.lower[0] - mp.mpf(1e-100) <= wanted <= result.upper[0] + mp.mpf(1e-100)


def test_a_grid_keeps_the_accuracy_of_each_point():
    times = np.geomspace(1e-9, 1e6, 1000)
    assert markovrel.parse(PAIR).solve("unreliability", times).values == close(list(np.expm1(-1e-4 * times) ** 2))


def test_forty_stages_at_a_short_time():
    model = markovrel.parse("down: S[40]; for i in 0..39 { S[i] -> S[i+1] : 1 }")
    assert float(model.solve("unreliability", 1e-5)) == close(mp.gammainc(40, 0, exact("1e-5"), regularized=True))


def test_a_value_below_doubles_is_not_a_plain_zero():
    with pytest.warns(markovrel.AccuracyWarning, match="too small for a double"):
        [record] = markovrel.parse("down: b; a -> b : 1").solve("reliability", 2000)["results"]
    assert record["underflow"] and record["log10"] == close(-2000 / math.log(10))


def test_structure_gives_exact_values():
    result = markovrel.parse("down: c; a -> b : 1; b -> a : 1; c -> a : 1").solve(
        ["unreliability", "reliability", "mttf"], 5
    )
    assert (result.values.tolist(), result.error.tolist()) == ([0, 1, math.inf], [0, 0, 0])


def test_measures_of_a_repairable_unit():
    model = markovrel.parse("down: down; up -> down : 0.01; down -> up : 0.5; reward cost: down = 10, up = -1")
    share = 0.01 / 0.51
    assert model.solve(["mut", "mdt", "mtbf", "mission-time:0.9"]).values == close([100, 2, 102, -100 * math.log(0.9)])
    assert model.solve(["hazard", "frequency", "reward:cost"], "inf").values == close(
        [0.01, 0.5 * share, 11 * share - 1]
    )
    assert float(model.solve("accumulated:cost", 3)) == close(11 * share * (3 + math.expm1(-1.53) / 0.51) - 3)
    assert float(model.solve("reach:down", 7)) == close(-math.expm1(-0.07))
    assert model.solve("probabilities", "inf").values == close([1 - share, share])


def test_cycle_measures_need_recovery():
    with pytest.raises(markovrel.NoAnswer, match="fails and recovers"):
        markovrel.parse(PAIR).solve("mtbf")


def test_certification_has_a_stated_limit():
    with pytest.raises(markovrel.InputError, match="limit of 200 states"):
        markovrel.load("example:glitch", set={"n": 300}).solve("reward:glitched", 1, certify=True)
