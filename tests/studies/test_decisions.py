import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    assert_covered,
    at_least,
    chain_text,
    chains,
    close,
    exact,
    generator,
    rates,
    transient,
    unit_down,
)

import markovrel
from markovrel.support import progress

TMR = markovrel.load("example:tmr")
UNIT = markovrel.parse("param λ = 1e-3; param μ = 0.1; down: b; a -> b : λ; b -> a : μ")


def tmr_mttf(c, λ=Fraction(1, 10**4), μ=Fraction(1, 10)):
    return (2 * λ + μ + 3 * λ * c) / (3 * λ * (2 * λ + μ * (1 - c)))


def test_sweep_keeps_exact_differences_and_zero_rates():
    coverages = [1 - Fraction(1, 10**k) for k in range(20)] + [1]
    result = TMR.set(μ=1e12).sweep("mttf", vary={"c": coverages})
    assert_covered(result, [exact(tmr_mttf(c, μ=10**12)) for c in coverages])


@given(
    chains(most_states=5),
    st.sampled_from(["unreliability", "mean-availability", "hazard", "frequency", "mttf"]),
    rates(-3, 6) | st.just("inf"),
)
def test_a_sweep_agrees_with_certified_single_solves(chain, measure, time):
    size, edges, down = chain
    model = markovrel.parse(
        chain_text(size, [(a, b, f"{rate} * x" if a % 2 == 0 else rate) for a, b, rate in edges], down)
        + "\nparam x = 1"
    )
    time, values = "5" if measure == "hazard" else time, [10.0**k for k in range(-5, 4)]
    swept = model.sweep(measure, time, vary={"x": values})
    for value, error, x in list(zip(swept.values, swept.error, values))[::4]:
        proven = model.set(x=x).solve(measure, time, certify=True)
        assert value - error <= proven.upper[0] and proven.lower[0] <= value + error


def test_sweep_order_constants_and_failed_points():
    table = markovrel.load("example:raid6").sweep("mttf", vary={"n": "3,4", "μ": [0, -1]})
    assert [record["settings"] for record in table["results"]] == [{"n": n, "μ": μ} for n in (3, 4) for μ in (0, -1)]
    assert table.values[::2] == close([1e6 * 11 / 6, 1e6 * 13 / 12]) and np.isnan(table.values[1::2]).all()
    assert not table.reached and "negative" in table["results"][1]["failure"]


def test_a_sweep_explores_once(monkeypatch):
    from markovrel.statespace import explore

    calls, original = [], explore.explore
    monkeypatch.setattr(explore, "explore", lambda *args: calls.append(1) or original(*args))
    markovrel.load("example:1oo2").sweep("pfd-avg", "inf", vary={"T": "100 h..1e4 h", "DC": [0, 0.9]})
    assert len(calls) == 1


def test_find_over_many_decades():
    table = UNIT.find("reliability", 10, vary={"λ": "1e-20..1"}, target="0.999999999999")
    assert table["value"] == close(-math.log1p(-1e-12) / 10, 1e-9)
    with pytest.raises(markovrel.NoAnswer, match="1675000 at c = 1"):
        TMR.find("mttf", vary={"c": (0.9, 1)}, target=1e9)


def test_find_an_optimum_and_a_whole_number():
    model = markovrel.parse("param x = 1; const n = 1; down: b; a -> b : (x + 1e4/x) / n")
    best = model.find("mttf", vary={"x": "1e-6..1e9"}, maximize=True)
    assert [best["value"], best["achieved"]] == close([100, 1 / 200], 1e-6)
    assert model.set(x=100).find("mttf", vary={"n": "1..1000"}, target=1.234)["value"] == 247


@given(chains(most_states=4), rates(-3, 6))
def test_derivatives_of_stiff_chains(chain, time):
    size, edges, down = chain

    def unreliability(x):
        return transient(
            generator(size, [(0, 1, x), *edges[1:]], down), time, [int(state in down) for state in range(size)]
        )[0]

    x, step = Fraction(edges[0][2]), Fraction(edges[0][2]) / 10**30
    wanted = (unreliability(x + step) - unreliability(x - step)) / exact(2 * step)
    model = markovrel.parse(chain_text(size, [(0, 1, "x"), *edges[1:]], down) + f"\nparam x = {edges[0][2]}")
    assert model.sensitivity("unreliability", time)["parameters"]["x"]["derivative"] == pytest.approx(
        float(wanted), rel=1e-7, abs=1e-70
    )


def test_derivatives_are_total_and_one_sided_at_an_edge():
    slopes = markovrel.parse(
        "param a = 2; param b = 3a; param c = 1; down: z; x -> y : a * c; x -> z : a * (1 - c); y -> z : b"
    ).sensitivity("mttf")["parameters"]
    assert list(slopes)[0] == "a" and [slopes[name]["derivative"] for name in "abc"] == close([-1 / 3, -1 / 36, 1 / 6])


@pytest.mark.parametrize("other", ["1", "1 + 0*t"])
def test_a_kink_has_no_derivative(other):
    table = markovrel.parse(
        f"param x = 1; down: c; a -> b : max(x, 1); b -> c : {other}; a -> c : 1e-30 * t^2"
        if "t" in other
        else "param x = 1; down: c; a -> c : max(x, 1)"
    ).sensitivity("unreliability", 1)
    assert table["parameters"]["x"]["derivative"] is None and "no derivative" in table.warnings[-1]


def test_derivatives_of_a_larger_chain_and_under_ageing():
    fleet = "param λ = 1e-4; var ok[1..8]: bool = true; down when count(ok) <= 3; for i in 1..8 { when ok[i] -> ok[i] = false : λ * i; when not ok[i] -> ok[i] = true : 0.1 }"

    def down(λ):
        return at_least(5, [unit_down(λ * i, "0.1", 20) for i in range(1, 9)])

    slope = (down(Fraction(10**20 + 1, 10**24)) - down(Fraction(1, 10**4))) * 10**24
    assert markovrel.parse(fleet).sensitivity("unavailability", 20)["parameters"]["λ"]["derivative"] == close(
        slope, 1e-7
    )
    worn = markovrel.parse("param η = 100; down: b; a -> b : 2t/η^2").sensitivity("reliability", 50)
    assert worn["parameters"]["η"]["elasticity"] == close(0.5, 1e-7)


@pytest.mark.deep
def test_the_derivative_of_a_mean_life_under_ageing():
    assert markovrel.load("example:weibull-pair").sensitivity("mttf")["parameters"]["η"]["elasticity"] == close(1, 1e-7)


@given(chains(), st.sampled_from(["unreliability", "unavailability", "mean-frequency"]), rates(-2, 5), st.booleans())
def test_shares_add_up_to_the_whole(chain, measure, time, is_timed):
    model = markovrel.parse(
        chain_text(*chain)
        + f"\nS0 -> S{min(chain[2])} : 1e-9"
        + "\nevery 7 { S1 -> S0 : 0.5; S0 -> S1 : 0.1 }; phase p for 9 { down: S1 }" * is_timed
    )
    whole = float(model.solve(measure, time))
    if whole > 1e-250:
        table = model.explain(measure, time)
        assert [math.fsum(share["value"] for share in table[key]) for key in ("states", "edges")] == close(
            [whole, whole], 1e-6
        )


def test_shares_of_edges_and_paths():
    table, back = TMR.explain("mttf"), 0.1 / 0.1002
    assert (table["edges"][0]["from"], table["edges"][0]["share"]) == ("three", close(0.01 / (1 - 0.99 * back)))
    assert table["paths"][1] == {
        "states": ["three", "two", "failed"],
        "probability": close(0.99 * (1 - back), 1e-7),
        "share": close(0.165, 1e-6),
    }


def test_downtime_goes_to_the_edge_that_began_it():
    table = markovrel.parse("down: x, y; a -> x : 1; a -> y : 3; x -> y : 1; y -> a : 2").explain(
        "unavailability", "inf"
    )
    assert {edge["to"]: edge["share"] for edge in table["edges"]} == {"x": close(0.5), "y": close(0.5)}


@pytest.mark.parametrize(
    ("law", "mean", "median"),
    [
        ("lognormal(1e-3, 3)", 1e-3 * math.exp((math.log(3) / 1.6448536269514722) ** 2 / 2), 1e-3), ("uniform(1, 3)", 2, 2),
        ("log-uniform(1, 100)", 99 / math.log(100), 10), ("triangular(0, 1, 1)", 2 / 3, 0.5**0.5), ("gamma(1, 2)", 2, 2 * math.log(2)), ("beta(2, 1)", 2 / 3, 0.5**0.5),
    ],
)  # fmt: skip
def test_distributions(law, mean, median):
    table = UNIT.uncertainty("hazard", 0, vary={"λ": law}, samples=4096, seed=3, limit=median)
    assert abs(table["mean"] - mean) < 5 * table["mean_error"] + 1e-9 * mean < 0.01 * mean
    assert table["quantiles"]["p50"] == close(median, 0.005) and table["miss_probability"] == close(0.5, 0.005)


def test_a_cluster_that_loses_a_worker_gives_the_serial_results():
    import psutil
    from distributed import Client, LocalCluster

    model, vary = markovrel.load("example:1oo1"), {"T": np.linspace(100, 1e4, 300)}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as cluster,
        Client(cluster) as client,
    ):
        doomed = [psutil.Process(next(iter(client.run(lambda: __import__("os").getpid()).values())))]
        with progress.listening(lambda task, *_: task == "points" and doomed and doomed.pop().kill()):
            shared = model.sweep("pfd-avg", "10yr", vary=vary, scheduler=cluster.scheduler_address)
    assert not doomed and shared.to_dict() == model.sweep("pfd-avg", "10yr", vary=vary).to_dict()


def test_local_jobs_give_the_serial_samples():
    options = {"vary": {"λ": "lognormal(1e-4, 3)"}, "samples": 8192}
    assert TMR.uncertainty("mttf", jobs=2, **options).to_dict() == TMR.uncertainty("mttf", **options).to_dict()


def test_a_constant_with_no_value_can_be_swept(command, write):
    write("m.mrel", "const n; down: b; a -> b : n")
    assert command("sweep", "m.mrel", "-m", "mttf", "--vary", "n=2,4", "--format", "csv").out.count("mttf,,0.25") == 1


def test_a_found_limit_is_met_and_not_just_missed():
    assert (
        markovrel.load("example:2oo3")
        .set(DC=0.6)
        .find("pfd-avg", "10yr", vary={"T": "700 h..9e4 h"}, target=1e-3)["sil"]
        == 3
    )
