import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_covered, at_least, chain_text, chains, close, exact, generator, mp, rates

import markovrel

ONE_CHANNEL = "param λ = 1e-5; param T = 1000; down: hidden; ok -> hidden : λ; every T { hidden -> ok }"
WEIBULL = "param k = 2.5; let z = k/5000 * (t/5000)^(k - 1); down: none; two -> one : 2z; one -> none : z"


@st.composite
def timed_chains(draw):
    size, edges, down = draw(chains(most_states=4, rate=rates(-7, 0)))
    states, lengths = st.integers(0, size - 1), st.sampled_from([Fraction(1, 2), 1, Fraction(3, 2), 2, 3])
    event = st.tuples(lengths, st.one_of(lengths, st.just(0)), states, states, st.sampled_from(["1", "0.9", "1e-6"]))
    phase = st.tuples(lengths, st.sampled_from([1, 100]), st.sets(states, min_size=1, max_size=1))
    return size, edges, down, draw(st.lists(event, min_size=1, max_size=2)), draw(st.lists(phase, max_size=2))


def timed_text(size, edges, down, events, phases):
    lines = [chain_text(size, [(a, b, f"{rate} * load") for a, b, rate in edges], down), "param load = 1"]
    lines += [f"every {period} from {first} {{ S{a} -> S{b} : {chance} }}" for period, first, a, b, chance in events]
    lines += [
        f"phase p{i} for {length} {{ load = {load}; down: S{min(own)} }}"
        for i, (length, load, own) in enumerate(phases)
    ]
    return "\n".join(lines)


def stepped(size, edges, down, events, phases, end, absorbing):
    """Plain stepping by half units: the mass that is down (or has failed), the time down, and the number of failures."""
    regimes = [(load, own) for length, load, own in phases for _ in range(int(2 * length))]
    now, failed, downtime, failures, steps, before = [mp.mpf(1)] + [0] * (size - 1), 0, 0, 0, {}, None

    def absorbed(own):
        return sum(now[state] for state in own) * absorbing, [
            0 if absorbing and state in own else p for state, p in enumerate(now)
        ]

    for half in range(int(2 * end)):
        load, own = regimes[half] if half < len(regimes) else (1, down)
        failures += sum(now[state] for state in own - before) if before else 0
        lost, now = absorbed(own)
        failed, before = failed + lost, own
        for period, first, a, b, chance in events:
            if Fraction(half, 2) >= first and (Fraction(half, 2) - first) % period == 0:
                moved = now[a] * exact(chance)
                now[a] -= moved
                now[b] += moved
                failures += moved * (a not in own and b in own)
                lost, now = absorbed(own)
                failed += lost
        if (load, *own) not in steps:
            wide = mp.zeros(size + 2)
            wide[:size, :size] = generator(size, edges, own if absorbing else ()) * load
            for state in range(size):
                wide[state, size] = int(state in own)
                wide[state, size + 1] = sum(wide[state, other] for other in own) * (state not in own)
            steps[load, *own] = mp.expm(wide / 2)
        *now, downtime, failures = mp.matrix([[*now, downtime, failures]]) * steps[load, *own]
        lost, now = absorbed(own)
        failed += lost
    return failed + sum(now[state] for state in own), downtime, failures


@given(
    timed_chains(),
    st.sampled_from([Fraction(1, 2), 3, Fraction(19, 2), 30]),
    st.sampled_from(["auto", "uniformization", "balls"]),
)
def test_events_and_phases_against_plain_stepping(chain, end, method):
    unavailable, downtime, failures = stepped(*chain, end, False)
    expected = [stepped(*chain, end, True)[0], unavailable, downtime / exact(end), failures / exact(end)]
    measures = ["unreliability", "unavailability", "mean-unavailability", "mean-frequency"]
    result = markovrel.parse(timed_text(*chain)).solve(measures, end, method=method, rtol=1e-9)
    assert_covered(result, expected, 1e-9)


@given(timed_chains())
def test_the_long_run_is_what_a_very_long_time_gives(chain):
    model, measures = markovrel.parse(timed_text(*chain)), ["mean-unavailability", "mean-frequency", "unreliability"]
    late = model.solve(measures, 6 * 10**150, certify=True).values
    result = model.solve(measures, "inf")
    assert result.reached
    assert (abs(result.values - late) <= result.error + 1e-15 * late + 1e-100).all()


@given(timed_chains())
def test_mttf_is_the_integral_of_reliability(chain):
    model = markovrel.parse(timed_text(*chain))
    survived = model.solve(query='P=? [ G<=6e150 !"down" ]', certify=True)
    plain, proven = model.solve("mttf"), model.solve("mttf", certify=True)
    assert (float(plain) == math.inf) == (float(survived) > 1e-100)
    assert float(plain) == close(float(proven))


def test_one_proof_tested_channel():
    model, hazard = markovrel.parse(ONE_CHANNEL), exact("1e-2")
    average = 1 + mp.expm1(-hazard) / hazard
    result = model.solve(["pfd-avg", "pfh", "mttf", "mtbf"], "inf")
    assert result.values == close([average, -mp.expm1(-hazard) / 1000, 1e5, -1000 / mp.expm1(-hazard)])
    assert [record.get("sil") for record in result["results"]] == [2, 1, None, None]
    with pytest.raises(markovrel.NoAnswer, match="pfd-avg"):
        model.solve("unavailability", "inf")


def test_alternating_events_have_no_limit():
    model = markovrel.parse("down: b; every 1 { a -> b; b -> a }")
    assert float(model.solve("mean-unavailability", "inf")) == close(0.5)
    with pytest.raises(markovrel.NoAnswer, match="no limit"):
        model.solve("unavailability", "inf")


def test_thirty_billion_scrubs():
    model = markovrel.parse("down: failed; three -> two : 3e-3; two -> failed : 2e-3; every 10 ms { two -> three }")
    period = exact(Fraction(1, 360_000))
    p = mp.exp(-period / 1000)
    survives, lived = 3 * p**2 - 2 * p**3, 1500 * (1 - p**2) - exact(Fraction(2000, 3)) * (1 - p**3)
    assert_covered(
        model.solve(["unreliability", "mttf"], "10yr"), [1 - survives ** (87600 * 360_000), lived / (1 - survives)]
    )


def test_periods_with_no_common_multiple_meet_a_stated_limit():
    text = "down: b; a -> b : 1e-3; every 1 { b -> a : 0.5 }; every 1.0000001 { b -> a : 0.5 }"
    assert 0 < float(markovrel.parse(text).solve("unavailability", 100)) < 1e-2
    with pytest.raises(markovrel.InputError, match="limit"):
        markovrel.parse(text).solve("unavailability", 1e7)


def test_periodic_tests_of_a_large_chain():
    model = markovrel.parse(
        "var ok[1..11]: bool = true; down when count(ok) <= 7\n"
        "for i in 1..11 { when ok[i] -> ok[i] = false : 1e-5 * i; every 100 { when not ok[i] -> ok[i] = true } }"
    )

    def down(time):
        return at_least(4, [-mp.expm1(-exact("1e-5") * i * time) for i in range(1, 12)])

    with mp.workdps(70):
        downtime = mp.quad(down, [0, 100], method="gauss-legendre")
    assert_covered(model.solve("unavailability", 250), [down(50)], 1e-8)
    assert_covered(model.solve(["pfd-avg", "mttf"], "inf"), [downtime / 100, (100 - downtime) / down(100)], 1e-8)


@given(st.sampled_from(["0.2", "0.5", "1", "1.5", "2.5", "6"]), rates(-3, 3))
@settings(max_examples=8)
def test_weibull_lives(shape, time):
    hazard = (exact(time) / 5000) ** exact(shape)
    result = markovrel.parse(WEIBULL).set(k=shape).solve(["unreliability", "probability:two"], time)
    assert_covered(result, [mp.expm1(-hazard) ** 2, mp.exp(-2 * hazard)], 1e-7)


@pytest.mark.parametrize("shape", [0.5, 3])
def test_mean_life_and_hazard_under_ageing(shape):
    model, failed = markovrel.parse(WEIBULL).set(k=shape), -math.expm1(-(0.2**shape))
    assert float(model.solve("mttf")) == close(5000 * math.gamma(1 + 1 / shape) * (2 - 2 ** (-1 / shape)), 1e-7)
    assert float(model.solve("hazard", 1000)) == close(
        shape / 5000 * 0.2 ** (shape - 1) * 2 * failed / (1 + failed), 1e-7
    )


@pytest.mark.parametrize(
    ("rate", "time", "hazard"),
    [
        ("1 if 500 < t < 500.001 else 1e-9", 1e4, 1e-3 + 1e-9 * (1e4 - 1e-3)),
        ("1e-4 if mod(t, 24) < 8 else 0", 2400, 0.08),
        ("exp(-t)", "inf", 1),
    ],
)
def test_rates_that_jump_or_fade(rate, time, hazard):
    assert float(markovrel.parse(f"down: b; a -> b : {rate}").solve("unreliability", time)) == close(
        -math.expm1(-hazard), 1e-7
    )


def test_a_fading_rate_makes_failure_uncertain():
    assert float(markovrel.parse("down: b; a -> b : exp(-t)").solve("mttf")) == math.inf


def test_ageing_with_proof_tests_and_a_phase():
    text = "param a = 2e-8; down: b; ok -> b : a * t; every 1000 { b -> ok }; phase early for 2200 { a = 6e-8 }"
    with pytest.warns(markovrel.ModelWarning, match="does not reset t"):
        result = markovrel.parse(text).solve("unavailability", 2500)
    assert float(result) == close(-math.expm1(-3e-8 * (2200**2 - 2000**2) - 1e-8 * (2500**2 - 2200**2)), 1e-7)


def test_ageing_with_fast_repair():
    model = markovrel.parse("down: b; a -> b : 1e-9 * t; b -> a : 3600")
    assert float(model.solve("unavailability", 1e5)) == close(1e-4 / 3600.0001 * (1 - 1 / 3.6e8), 1e-7)
    with pytest.raises(markovrel.NoAnswer, match="keep changing"):
        model.solve("unavailability", "inf")


@pytest.mark.parametrize(("rate", "fault"), [("1 - t", "negative"), ("1/t", "infinite")])
def test_unsound_ageing_rates_are_errors(rate, fault):
    with pytest.raises(markovrel.InputError, match=fault):
        markovrel.parse(f"down: b; a -> b : {rate}").solve("reliability", 2)


@pytest.mark.parametrize(
    ("rate", "time", "hazard"),
    [
        ("1e-6 + 1e-2 * exp(-((t - 5000)/24)^2)", 87600, 0.0876 + 0.24 * math.sqrt(math.pi)),
        ("1e-6 + exp(-(t - 5000)^2)", 5010, 0.00501 + math.sqrt(math.pi)),
        ("1e-9 + exp(-(100 * log(t/50))^2) / t", 1e6, 1e-3 + math.sqrt(math.pi) / 100),
        ("1 if abs(t - 5) < 0.001 else 0", 1000, 0.002),
        ("1e-6 * max(0, t - 1e5)", 101_000, 0.5),
        ("max(0, 1 - abs(t - 700))", 1e4, 1),
    ],
)
def test_narrow_peaks_and_late_onsets(rate, time, hazard):
    result = markovrel.parse(f"down: b; a -> b : {rate}").solve("unreliability", time)
    assert_covered(result, [-math.expm1(-hazard)], 1e-7)


def test_a_weibull_life_with_a_threshold():
    model = markovrel.parse("down: b; a -> b : 2/1000 * ((t - 20000)/1000) if t > 20000 else 0")
    assert float(model.solve("mttf")) == close(20000 + 500 * math.sqrt(math.pi), 1e-7)


def test_events_of_one_instant_may_undo_each_other():
    assert float(
        markovrel.parse("down: b; every 1 { a -> b }; every 1 { b -> a : 0.5 }").solve("unavailability", "inf")
    ) == close(0.5)


def test_the_error_covers_what_is_lost_beside_a_pole():
    model = markovrel.parse("down: b; a -> b : 0.2 * (t - 100)^(-0.8) if t > 100 else 0")
    result = model.solve("unreliability", 101, rtol=1e-3)
    assert abs(float(result) + math.expm1(-1)) <= result.error[0] < 0.1
