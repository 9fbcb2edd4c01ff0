"""Crews and stores, against closed forms and a chain that is written out apart."""

import math
import random

import numpy as np
import pytest
from language.crew_oracle import IN_WORK, OK, WAITING, Array, Plant
from scipy.linalg import expm, null_space

import markovrel


def value(model, measure, t=None, **options):
    model = markovrel.parse(model) if isinstance(model, str) else model
    return model.solve(measure, t, **options).to_dict()["results"][0]["value"]


def random_plant(rng):
    crews = {name: rng.randint(0, 2) for name in ["shop", "hired"][: rng.randint(1, 2)]}
    stores = {name: (rng.randint(0, 2), rng.choice([0, 0.5, 1.5])) for name in ["shelf"][: rng.randint(0, 1)]}
    names = [*crews, *stores]
    arrays = []
    for count in rng.choice([(3,), (2, 2), (1, 3), (2, 1, 1), (1, 1, 2)]):
        needs = tuple(rng.sample(names, rng.randint(1, len(names))))
        arrays.append(Array(count, rng.randint(1, 9) / 10, rng.randint(1, 9) / 4, needs, rng.choice([0, 0.3])))
    return Plant(crews, stores, arrays)


def text_of(plant, rng):
    """Each array is written as parts, or as a loop of rules."""
    lines = [f"crew {name} = {size}" for name, size in plant.crews.items()]
    lines += [f"store {name} = {size}" + f" : {rate}" * bool(rate) for name, (size, rate) in plant.stores.items()]
    counts = []
    for k, array in enumerate(plant.arrays):
        repair = f"{array.repair} with {', '.join(array.needs)}"
        if rng.random() < 0.6:
            edges = f"ok -> failed : {array.failure}; failed -> ok : {repair}; failed -> ok : {array.recovery}"
            lines += [f"component C{k} {{ down: failed; {edges} }}", f"part a{k}[1..{array.count}] = C{k}()"]
            counts.append(f"count(a{k}.down)")
        else:
            fails, mends = f"when not a{k}[i] -> a{k}[i] = true", f"when a{k}[i] -> a{k}[i] = false"
            rules = f"{fails} : {array.failure}; {mends} : {repair}; {mends} : {array.recovery}"
            lines += [f"var a{k}[1..{array.count}]: bool", f"for i in 1..{array.count} {{ {rules} }}"]
            counts.append(f"count(a{k})")
    lines += [f"reward failed{k} = {count}" for k, count in enumerate(counts)]
    lines += [f"reward {name}_{member} = {name}.{member}" for name in plant.crews for member in ("busy", "waiting")]
    lines += [f"reward {name}_{own} = {name}.{own}" for name in plant.stores for own in ("stock", "ordered", "waiting")]
    return "\n".join(lines)


def rewards_of(plant, state):
    rewards = {f"failed{k}": 0 for k in range(len(plant.arrays))}
    for status, (k, _) in zip(state[0], plant.parts):
        rewards[f"failed{k}"] += status != OK
    for name in [*plant.crews, *plant.stores]:
        rewards[f"{name}_waiting"] = plant.count(state, name, WAITING)
    for name in plant.crews:
        rewards[f"{name}_busy"] = plant.count(state, name, IN_WORK)
    for name in plant.stores:
        rewards[f"{name}_stock"] = plant.stock(state, name)
        rewards[f"{name}_ordered"] = plant.ordered(state, name)
    return rewards


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(24))
def test_random_plants_agree_with_the_explicit_chain(seed):
    rng = random.Random(seed)
    plant = random_plant(rng)
    text = text_of(plant, rng)
    states, generator = plant.chain()
    chances = expm(generator * 3)[0]
    rewards = [rewards_of(plant, state) for state in states]
    expected = [chances @ [own[name] for own in rewards] for name in rewards[0]]
    results = markovrel.parse(text).solve([f"reward:{name}" for name in rewards[0]], 3).to_dict()["results"]
    assert [result["value"] for result in results] == pytest.approx(expected, rel=1e-8, abs=0), text


def test_the_shipped_plant_has_the_answer_of_the_explicit_chain():
    arrays = [Array(2, 2 / 8760, 1 / 12, ("shop",)), Array(3, 0.5 / 8760, 1 / 36, ("shop", "compressors"))]
    states, generator = Plant({"shop": 2}, {"compressors": (1, 1 / 1008)}, arrays).chain()
    limit = null_space(generator.T)[:, 0]
    is_down = np.array([OK not in own[:2] or own[2:].count(OK) < 2 for own, _ in states])
    model = markovrel.load("example:chiller-plant")
    assert value(model, "unavailability", "inf") == pytest.approx(limit @ is_down / limit.sum(), rel=1e-9, abs=0)


def test_like_parts_stay_merged():
    model = markovrel.parse(
        "crew shop = 3; part pump[1..60] = Unit(λ = 0.001, μ = 0.05, crew = shop); down when atleast(6, pump.down)"
    )
    weights = np.cumprod([1, *((60 - k) * 0.001 / (min(k + 1, 3) * 0.05) for k in range(60))])
    expected = weights[6:].sum() / weights.sum()
    assert value(model, "unavailability", "inf") == pytest.approx(expected, rel=1e-9, abs=0)
    counts = model.check().to_dict()
    assert counts["merged_states"] == 61
    assert counts["states"] == sum(math.comb(60, k) * math.comb(k, min(k, 3)) for k in range(61))


def test_the_counts_of_merged_states_are_those_of_the_explicit_chain():
    states, generator = Plant({"shop": 2}, {"shelf": (1, 3)}, [Array(4, 1, 2, ("shop", "shelf"))]).chain()
    text = "crew shop = 2; store shelf = 1 : 3; part a[1..4] = Unit(λ = 1, μ = 2, crew = shop, store = shelf)"
    counts = markovrel.parse(text + "; down when all(a.down)").check().to_dict()
    assert (counts["states"], counts["transitions"]) == (len(states), (generator > 0).sum())
    assert counts["merged_states"] < len(states)


def test_a_fixed_lead_time_adds_to_the_repair():
    text = "store shelf = 0 : after 100; down: failed; ok -> failed : 0.001; failed -> ok : 1/8 with shelf"
    assert value(text, "unavailability", "inf") == pytest.approx(108 / 1108, rel=1e-6)


def test_each_order_has_its_own_clock():
    # By Palm's theorem, the open orders of a loss system have Erlang's distribution, whatever the law of the lead time.
    text = """store shelf = 2 : after uniform(1, 3)
        down when shelf.stock == 0
        idle -> asking : 1 when shelf.stock > 0
        instantly { asking -> idle with shelf }"""
    assert value(text, "mean-unavailability", 2000, rtol=0.01) == pytest.approx(2 / (1 + 2 + 2), rel=0.03)


def test_the_newest_order_is_cancelled_first():
    # Orders are placed at 1 and 2. The first move is disabled at 3, and the order that is left still arrives at 11.
    text = """store shelf = 0 : after 10
        component C { input asks; input leaves; down: served
          idle -> asking : after asks; asking -> gone : after leaves; asking -> served : after 1 with shelf }
        part a = C(asks = 1, leaves = 2); part b = C(asks = 2, leaves = 100); down when b.down"""
    assert value(text, "mttf") == pytest.approx(12)


def test_a_move_that_is_enabled_only_in_passing_takes_no_spare():
    text = """store kit = 1; reward held = kit.stock
        ok -> failed : 1; failed -> ok : 1 with kit; instantly { failed -> ok }"""
    assert value(text, "reward:held", 5) == pytest.approx(1)


def test_each_part_may_have_a_crew_of_its_own():
    text = """component Site { crew own = 1; part u[1..2] = Unit(λ = 1, μ = 4, crew = own); down when all(u.down) }
        part site[1..3] = Site(); down when all(site.down); reward busy = sum(site.own.busy)"""
    assert value(text, "unavailability", "inf") == pytest.approx((2 / 26) ** 3, rel=1e-9)
    assert value(text, "reward:busy", "inf") == pytest.approx(3 * 10 / 26, rel=1e-9)


def test_an_edited_model_is_written_and_read_back(tmp_path):
    text = """const S = 5; crew "the shop" = 1; store kit = S; store far = 0 : after 4
        var x: bool; when not x -> x = true : 0.001; when x -> x = false : 1/8 with kit, "the shop"
        component C { a -> b : 1; b -> a : 1 when false with far }; part c = C()"""
    (tmp_path / "a.mrel").write_text(text, "utf-8")
    markovrel.load(tmp_path / "a.mrel", set={"S": 2}).convert(tmp_path / "b.mrel")
    assert "store far = 0 : after 4" in (tmp_path / "b.mrel").read_text("utf-8")
    assert value(markovrel.load(tmp_path / "b.mrel"), "mean-time:kit.waiting>0") == pytest.approx(3016)


def test_the_new_words_stay_good_names():
    text = """param crew = 0.1; param with = 2; param store = 1; down: b
        with -> crew : 2 with when true; crew -> store : 4 store; store -> b : 1 * with"""
    assert value(text, "mttf") == pytest.approx(1)


_CENTRE = """
crew shop = 2
store shelf = 1 : after 2 week
component Diesel {
  input needed
  initial: idle
  down: failed
  running -> failed : 1/500 h
  failed -> idle : 1/24 h with shop
  instantly {
    idle -> running : 0.98 when needed
    idle -> failed : 0.02 when needed
    running -> idle when not needed
  }
}
component Battery {
  input drawn
  down: empty
  full -> empty : after 15 min when drawn
  instantly { empty -> full when not drawn }
}
part feed[1..2] = Unit(λ = 2/yr, μ = 1/3 h)
when all(feed.up) -> feed[i] = failed for i in 1..2 : 0.5/yr
let blackout = all(feed.down)
part diesel[1..3] = Diesel(needed = blackout)
part chiller[1..3] = Unit(λ = 1/yr, μ = 1/36 h, crew = shop, store = shelf)
part ups = Battery(drawn = blackout and count(diesel.running) < 2)
down when ups.down or atleast(2, chiller.down)
"""


def test_a_data_centre_needs_no_counts_or_flags_of_its_own():
    # Within two weeks no order arrives, so the chillers alone are a plant whose store is never restocked.
    chillers = Plant({"shop": 2}, {"shelf": (1, 0)}, [Array(3, 1 / 8760, 1 / 36, ("shop", "shelf"))])
    states, generator = chillers.chain()
    is_up = np.array([own.count(OK) >= 2 for own, _ in states])
    no_cooling = 1 - expm(generator[is_up][:, is_up] * 300)[0].sum()
    # A blackout in which two of three diesels fail to start empties the battery, unless a feed is back in 15 min.
    no_power = 300 * 0.5 / 8760 * (3 * 0.02**2) * math.exp(-1 / 6)
    assert value(_CENTRE, "unreliability", 300, rtol=0.03) == pytest.approx(no_cooling + no_power, rel=0.08)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("crew shop = 1; a -> b : 1 with shpo", "did you mean 'shop'"),
        ("crew shop = -1; a -> b : 1 with shop", "cannot be negative"),
        ("crew shop = 1.5; a -> b : 1 with shop", "must be a whole number"),
        ("param n = 1; crew shop = n; a -> b : 1 with shop", "const n"),
        ("crew shop = 1; a -> b : 1 with shop, shop", "needs 'shop' twice"),
        ("crew shop = 1; a -> b : 1 with shop; down when shop.stock > 0", "it has busy, waiting"),
        ("crew shop = 1; a -> b : 1 with shop; down when shop > 0", "is a crew or a store"),
        ("crew shop = 1; const c = shop; a -> b : 1 with shop", "is a crew or a store"),
        ("crew shop = 1; a -> b : 1 when shop.waiting == 0 with shop", "circular definition"),
        ("crew shop = 1; a -> b : 1 with shop; if shop.busy > 0 { b -> a : 1 }", "only constants"),
        ("crew shop = 1; a -> b : 1; every 1 { b -> a with shop }", "'every' block cannot wait"),
        ("crew shop = 1; a -> b : 1; instantly { b -> a with shop; b -> c }", "one of several alternatives"),
        ("crew shop = 1; part a = Unit(λ = 1, crew = shop)", "would never end"),
        ("crew shop = 1; for i in 1..2 { crew more = 1 }; a -> b : 1 with shop", "inside a block"),
        ("part a = Unit(λ = 1, μ = 1, crew = 2)", "a crew or a store belongs here"),
        ("store shelf = 1 : 2 week; a -> b : 1 with shelf", "where a rate belongs"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(markovrel.Error) as caught:
        markovrel.parse(text)
    assert message in str(caught.value)


def test_the_length_of_a_served_array_is_not_kept_as_a_symbol():
    text = "const n = 1; crew shop = 1; part p[1..n] = Unit(λ = 1, μ = 2, crew = shop); down when all(p.down)"
    with pytest.raises(markovrel.Error, match="without crews and stores"):
        markovrel.parse(text).formula("unavailability", "inf", keep="n")


SHOP = """crew shop = 2; store shelf = 1 : 3
    part a[1..4] = Unit(λ = 1, μ = 2, crew = shop, store = shelf); down when all(a.down)"""


@pytest.mark.parametrize("name", ["plant.prism", "plant.xml"])
def test_an_export_that_cannot_hold_a_crew_names_it(tmp_path, name):
    with pytest.raises(markovrel.InputError, match="cannot hold the crew 'shop'"):
        markovrel.parse(SHOP).convert(tmp_path / name)


def test_a_report_says_how_crews_and_stores_serve(tmp_path):
    markovrel.parse(SHOP).report(tmp_path / "plant.html", "unavailability", "inf")
    page = (tmp_path / "plant.html").read_text("utf-8")
    assert "a free member of its crew: shop (2)" in page
    assert "a spare from its store: shelf (1)" in page


@pytest.mark.parametrize("other_module", ["", "; part b = Unit(λ = 1, μ = 2)"])
def test_check_leaves_out_the_transitions_that_take_too_long_to_count(monkeypatch, other_module):
    monkeypatch.setattr("markovrel.statespace.reduction.orbits._MOST_WORK", 0)
    states, _ = Plant({"shop": 2}, {"shelf": (1, 3)}, [Array(4, 1, 2, ("shop", "shelf"))]).chain()
    summary = markovrel.parse(SHOP + other_module).check()
    assert summary.to_dict()["states"] == len(states) * (2 if other_module else 1)
    assert "transitions" not in summary.to_dict()
    assert "transitions uncounted" in str(summary)
