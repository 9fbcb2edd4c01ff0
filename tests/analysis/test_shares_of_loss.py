"""The importance of parts for rewards and frequencies, and simulated shares, against explicit matrices."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, null_space

import markovrel

STATES = np.array(list(itertools.product([0, 1], repeat=3)))  # 1 means down
LAMBDAS, MUS = [0.2, 0.3, 0.1], [1.0, 2.0, 0.5]
NAMES = "abc"
DOWN = (STATES[:, 0] & STATES[:, 1] | STATES[:, 2]).astype(bool)
LOSS = np.minimum(10, 3 * STATES[:, 0] + 4 * STATES[:, 1] + 9 * STATES[:, 2]) - 1.0


def plant(is_coupled):
    """With coupling, b fails three times as fast while a is down."""
    return markovrel.parse(f"""
        component C {{ input λ; input μ; input fee; down: failed; ok -> failed : λ; failed -> ok : μ
          reward cost: failed -> ok = fee }}
        part a = C(λ = 0.2, μ = 1, fee = 5)
        part b = C(λ = {"0.9 if a.down else 0.3" if is_coupled else 0.3}, μ = 2, fee = 7)
        part c = C(λ = 0.1, μ = 0.5, fee = 11)
        down when a.down and b.down or c.down
        reward loss = min(10, (3 if a.down else 0) + (4 if b.down else 0) + (9 if c.down else 0)) - 1
        reward cost when c.down : 2
        reward cost when up -> down : 20
    """)


def moves_of(is_coupled):
    """The rates of each part's own moves."""
    moves = np.zeros((3, 8, 8))
    for source, state in enumerate(STATES):
        for part in range(3):
            factor = 3 if is_coupled and part == 1 and state[0] else 1
            moves[part, source, source ^ (4 >> part)] = MUS[part] if state[part] else LAMBDAS[part] * factor
    return moves


def distribution(is_coupled, t):
    rates = moves_of(is_coupled).sum(axis=0)
    generator = rates - np.diag(rates.sum(axis=1))
    if t < math.inf:
        return expm(generator * t)[0]
    vector = null_space(generator.T)[:, 0]
    return vector / vector.sum()


def conditionals(p, reward):
    """Rows for Q, Q1 and Q0, with a column for each part."""
    return np.array([np.full(3, p @ reward), *((p * reward) @ side / (p @ side) for side in (STATES, 1 - STATES))])


def factors(q, q1, q0):
    return {"birnbaum": q1 - q0, "criticality": (q - q0) / q, "raw": q1 / q, "rrw": q / q0}


def column(ranking, key):
    return [ranking.parts[name][key] for name in NAMES]


@pytest.mark.parametrize("is_coupled", [False, True])
@pytest.mark.parametrize("measure, t", [("reward", 2), ("reward", math.inf), ("mean-reward", 3), ("accumulated", 3)])
def test_a_reward_on_states(is_coupled, measure, t):
    def at(time):
        return conditionals(distribution(is_coupled, time), LOSS)

    means = at(t) if measure == "reward" else quad_vec(at, 0, t, epsrel=1e-10)[0] / (t if "mean" in measure else 1)
    ranking = plant(is_coupled).importance(f"{measure}:loss", t)
    for key, expected in factors(*means).items():
        assert column(ranking, key) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("is_coupled", [False, True])
@pytest.mark.parametrize("measure, t", [("frequency", 2), ("frequency", math.inf), ("pfh", 3)])
def test_a_frequency_is_shared_among_the_moves_that_cause_it(is_coupled, measure, t):
    p = distribution(is_coupled, t)
    if measure == "pfh":
        p = quad_vec(lambda time: distribution(is_coupled, time), 0, t)[0] / t
    failing = moves_of(is_coupled)[:, :, DOWN].sum(axis=2) * ~DOWN
    ranking = plant(is_coupled).importance(measure, t)
    assert column(ranking, "criticality") == pytest.approx(failing @ p / (failing @ p).sum(), rel=1e-7, abs=0)
    q, q1, q0 = conditionals(p, failing.sum(axis=0))
    assert column(ranking, "birnbaum") == pytest.approx(q1 - q0, rel=1e-7, abs=0)


def test_a_present_value():
    def discounted(time):
        return conditionals(distribution(False, time), LOSS) * 1.9 ** (-time / 8760)

    ranking = plant(False).importance("present-value:loss:90%", 3)
    for key, expected in factors(*quad_vec(discounted, 0, 3, epsrel=1e-10)[0]).items():
        assert column(ranking, key) == pytest.approx(expected, rel=1e-7, abs=0)
    with pytest.raises(markovrel.NoAnswer, match="coupled"):
        plant(True).importance("present-value:loss:90%", 3)


def cost_shares(is_coupled):
    p = distribution(is_coupled, math.inf)
    failures = moves_of(is_coupled)[:, :, DOWN].sum(axis=2) * ~DOWN @ p
    own = 20 * failures + np.array([5, 7, 11]) * MUS * (p @ STATES)
    q, _, q0 = conditionals(p, 2.0 * STATES[:, 2])
    return (own + q - q0) / (own.sum() + q[0])


@pytest.mark.parametrize("is_coupled", [False, True])
def test_a_cost_of_states_and_of_moves(is_coupled):
    ranking = plant(is_coupled).explain("mean-reward:cost", "inf").importance
    shares = [ranking["parts"][name]["criticality"] for name in NAMES]
    assert shares == pytest.approx(cost_shares(is_coupled), rel=1e-7, abs=0)


@pytest.mark.parametrize("measure", ["reward:loss", "unavailability", "mean-reward:cost"])
def test_simulated_intervals_hold_the_exact_shares(measure):
    q, _, q0 = conditionals(distribution(True, math.inf), LOSS if "loss" in measure else DOWN * 1.0)
    expected = cost_shares(True) if "cost" in measure else (q - q0) / q
    ranking = plant(True).importance(measure, "inf", method="simulation", rtol=0.02)
    errors = np.array(column(ranking, "criticality_error"))
    assert (abs(column(ranking, "criticality") - expected) <= errors).all()
    assert (errors > 0).all() and (errors < 0.15).all()


def test_coupled_parts_under_delays_fall_back_on_simulation():
    """The rate of b reads a, but is the same either way, so each part is down for 1 h in 11 on its own."""
    model = markovrel.parse("""
        component C { input may_start = true; down: failed; ok -> failed : 0.1; failed -> ok : after 1 when may_start }
        part a = C(); part b = C(may_start = a.up or b.down); down when a.down and b.down
    """)
    part = model.importance("mean-unavailability", "inf").parts["a"]
    assert abs(part["birnbaum"] - 1 / 11) <= part["birnbaum_error"] < 0.01
    [both] = model.cutsets("inf").sets
    assert abs(both["probability"] - 1 / 121) <= both["error"] < 1e-3


def test_a_part_made_of_independent_parts():
    model = markovrel.parse("""
        component Pair { part u[1..2] = Unit(λ = 1, μ = 3); down when all(u.down) }
        part pair = Pair(); part c = Unit(λ = 1, μ = 1); reward loss = count(pair.u.down) + count(c.down)
    """)
    # Q = 2/4 + 1/2. Given that the pair is up, one unit is down in 6 cases of 15.
    assert model.importance("reward:loss", "inf").parts["pair"]["criticality"] == pytest.approx(1 - (6 / 15 + 1 / 2))


def test_periodic_tests_that_cost_and_failures_between_them():
    model = markovrel.parse("""
        component C { input λ; down: f; ok -> f : λ; every 10 { f -> ok }; reward cost: f -> ok = 3 }
        part a = C(λ = 0.01); part b = C(λ = 0.2); down when a.down or b.down
    """)
    repairs = -np.expm1([-0.1, -2])
    for measure, shares in {"mean-reward:cost": repairs / repairs.sum(), "pfh": [1 / 21, 20 / 21]}.items():
        parts = model.importance(measure, "inf").parts
        assert [parts[name]["criticality"] for name in "ab"] == pytest.approx(shares, rel=1e-7, abs=0)


def test_a_part_that_is_only_derated_causes_failures():
    model = markovrel.parse("""
        component G { down: off; full -> half : 1; half -> off : 1; off -> full : 1 }
        part g = G(); part u = Unit(λ = 1, μ = 3); down when not g.full or u.down
    """)
    assert model.importance("frequency", "inf").parts["g"]["criticality"] == pytest.approx(0.5)


def test_fifty_parts_with_no_down_set():
    model = markovrel.parse("part u[i in 1..50] = Unit(λ = 0.001 * i, μ = 1); reward loss = max(0, count(u.down) - 2)")
    chances = [0.001 * i / (1 + 0.001 * i) for i in range(1, 51)]

    def loss(chances):
        counts = np.ones(1)
        for p in chances:
            counts = np.convolve(counts, [1 - p, p])
        return counts @ np.maximum(0, np.arange(len(counts)) - 2)

    share = model.importance("reward:loss", "inf").parts["u[50]"]["criticality"]
    assert share == pytest.approx(1 - loss(chances[:-1]) / loss(chances), rel=1e-7, abs=0)


@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_a_model_without_parts_is_split_by_state_and_edge(method):
    model = markovrel.parse(
        "ok -> worn : 1; worn -> failed : 2; failed -> ok : 4; down: failed\n"
        "reward cost: worn = 1, failed = 10; reward cost: failed -> ok = 3; reward cost when up -> down : 5"
    )
    found = model.explain("mean-reward:cost", "inf", method=method)
    rows = {row.get("state") or (row["from"], row["to"]): row for row in found.states + found.edges}
    expected = {"worn": 2, "failed": 10, ("failed", "ok"): 12, ("worn", "failed"): 20}  # in sevenths
    assert rows.keys() == expected.keys()
    for key, value in expected.items():
        assert rows[key]["share"] == pytest.approx(value / 44, abs=rows[key].get("share_error", 1e-9))


def test_the_states_beyond_the_list_are_summed():
    model = markovrel.parse("var n: 0..59 = 0\nwhen n < 59 -> n += 1 : 1\nwhen n > 0 -> n -= 1 : 1\nreward size = n")
    found = model.explain("reward:size", "inf")
    assert found.states[-1]["note"] == "other states"
    assert sum(row["value"] for row in found.states) == pytest.approx(29.5)


def test_simulated_shares_of_down_states():
    model = markovrel.parse("down: x, y; ok -> x : 1; ok -> y : 3")
    first, _ = model.explain("unreliability", 0.5, method="simulation").states
    assert first["state"] == "y" and first["share"] == pytest.approx(0.75, abs=first["share_error"])


def test_a_loss_of_nothing_has_no_shares():
    with pytest.raises(markovrel.NoAnswer, match="is 0 here"):
        markovrel.load("example:gas-plant").importance("reward:loss", 0)
