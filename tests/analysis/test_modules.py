"""Modules against the whole chain, and against closed forms where the whole chain is out of reach."""

import math
import random
import warnings
from fractions import Fraction

import pytest
from oracles import seeds

import markovrel
from markovrel.analysis.planning import planner

MEASURES = [
    *("unavailability", "availability", "mean-unavailability", "frequency", "mean-frequency", "mdt", "mtbf"),
    *("unreliability", "reliability", "hazard", "mttf", "mission-time:0.9"),
    *("probability:odd", "reach:odd", "reward:load", "accumulated:load", "mean-reward:load"),
    *("accumulated:outages", "mean-reward:outages", "accumulated:visits", "mean-reward:visits"),
]


@pytest.fixture
def always_apart(monkeypatch):
    for name in ("_LEAST_SPLIT", "_LEAST_SCHEDULED", "_LEAST_AGEING"):
        monkeypatch.setattr(planner, name, 1)


def random_system(seed):
    rng = random.Random(seed)
    names, repairs, schedule = (
        "abcde"[: rng.randint(3, 5)],
        rng.random() < 0.6,
        rng.choice(["", "", "events", "phases"]),
    )
    lines = [
        "param λ = 0.02; param μ = 0.5",
        """component Worn {
          param λ; input μ = 0
          down: failed
          ok -> worn : 2λ; worn -> failed : λ; failed -> ok : μ
          reward visits: failed -> ok = 3
        }
        component Checked {
          param λ; param T; param first
          down: failed
          ok -> failed : λ
          every T from first { failed -> ok : 0.8; ok -> failed : 0.01 }
          reward visits: failed -> ok = 2
        }
        reward visits when false : 1""",
    ]
    for place, name in enumerate(names):
        rate, repair = f"λ * {rng.choice([1, 2, 1e-3, 1e-6])}", f", μ = μ * {rng.randint(1, 3)}" * repairs
        kinds = [f"Unit(λ = {rate}{repair})", f"Worn(λ = {rate}{repair})", "Chance(p = 0.05)"]
        kinds += [f"Unit(λ = {rate} * (3 if {names[place - 1]}.down else 1){repair})"] * (place == 1)
        if schedule == "events":
            kinds += [f"Checked(λ = {rate}, T = {rng.choice([4, 6])}, first = {rng.choice([0, 2, 4])})"] * 2
        lines.append(f"part {name} = {rng.choice(kinds)}")

    def condition(depth):
        if not depth or rng.random() < 0.15:
            return f"{rng.choice(names)}.{'up' if rng.random() < 0.1 else 'down'}"
        first, second, third = (condition(depth - 1) for _ in range(3))
        return rng.choice(
            [f"({first} and {second})", f"({first} or {second})", f"atleast(2, {first}, {second}, {third})"]
        )

    lines += [f"down when {condition(2)}", f"label odd when {condition(1)}", "reward outages when up -> down : 1"]
    lines.append(f"reward load = max(0, {' + '.join(f'({i} if {n}.up else 0)' for i, n in enumerate(names, 1))} - 3)")
    lines += ["phase early for 5 { λ = 0.1 }", "phase late for 6 { μ = 0 }"] * (schedule == "phases")
    return "\n".join(lines)


def outcome(model, measure, t):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return model.solve(measure, t)
        except markovrel.NoAnswer:
            return None


def check_against_the_whole_chain(text):
    apart, whole = markovrel.parse(text), markovrel.parse(text, reduce=False)
    for measure in MEASURES:
        for t in ([0, 4, 12.5], "inf"):
            found, expected = outcome(apart, measure, t), outcome(whole, measure, t)
            if expected is None:  # the whole chain refuses these for the sake of parts that do not matter
                assert found is None or measure in ("hazard", "mdt", "mtbf"), (measure, t)
            else:
                assert found.values == pytest.approx(expected.values, rel=1e-9, abs=0), (measure, t)
                finite = expected.values < math.inf
                gaps = abs(found.values[finite] - expected.values[finite])
                assert (gaps <= (found.error + expected.error)[finite]).all(), (measure, t)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        counts = [
            [model.check().to_dict()[key] for key in ("states", "up_states", "transitions")] for model in (apart, whole)
        ]
    assert counts[0] == counts[1]


@pytest.mark.parametrize("seed", seeds(quick=2, deep=20, first=1))
def test_random_systems_agree_with_their_whole_chain(always_apart, seed):
    check_against_the_whole_chain(random_system(seed))


def test_k_out_of_n_different_units_in_exact_arithmetic():
    text = """var ok[1..60]: bool = true
    for i in 1..60 { when ok[i] -> ok[i] = false : i/1e6; when not ok[i] -> ok[i] = true : 1 }
    down when count(ok) <= 52"""
    counts = [Fraction(1)]
    for i in range(1, 61):
        q = Fraction(i, i + 10**6)
        counts = [a * (1 - q) + b * q for a, b in zip([*counts, 0], [0, *counts])]

    found = markovrel.parse(text).solve("unavailability", "inf", certify=True)

    assert found.method.startswith("modules")
    assert found.lower[0] <= sum(counts[8:]) <= found.upper[0] < found.lower[0] * (1 + 1e-12)
    assert markovrel.parse(text).check().to_dict()["up_states"] == sum(math.comb(60, k) for k in range(8))


def test_the_mean_life_of_many_units_in_parallel():
    model = markovrel.parse("part u[1..40] = Unit(λ = 0.5); down when all(u.down)")
    assert float(model.solve("mttf")) == pytest.approx(sum(2 / k for k in range(1, 41)), rel=1e-9)


def test_a_repaired_system_is_not_given_its_unavailability_as_unreliability():
    model = markovrel.parse("part u[i in 1..40] = Unit(λ = i/100, μ = 1); down when all(u.down)", max_states=1000)
    with pytest.raises(markovrel.InputError, match="cannot be solved apart"):
        model.solve("unreliability", 10, method="uniformization")


def test_weibull_parts_against_their_closed_forms():
    model = markovrel.parse("part u[i in 1..9] = Weibull(k = 2.5, η = 100 * i); down when any(u.down)")
    scale = sum((100 * i) ** -2.5 for i in range(1, 10)) ** -0.4

    found = model.solve(["unreliability", "hazard", "mttf"], [1e-6, 30])

    expected = [-math.expm1(-((t / scale) ** 2.5)) for t in (1e-6, 30)]
    expected += [2.5 / scale * (t / scale) ** 1.5 for t in (1e-6, 30)]
    assert found.values == pytest.approx([*expected, scale * math.gamma(1.4)], rel=1e-7, abs=0)
