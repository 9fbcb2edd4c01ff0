"""Networks, against a sum over all the states of their links and nodes."""

import itertools
import math
import random
import time

import networkx
import pytest
from oracles import close

import markovrel


def random_network(seed):
    """The text of a model, the chance that each part is down, and a function that says whether the system is."""
    draw = random.Random(seed)
    count = draw.randint(3, 6)
    chances = {"duct": 0.15}
    lines, links, needs = [], [], {}
    pairs = [(i, draw.randrange(i)) for i in range(1, count)] + [draw.sample(range(count), 2) for _ in range(4)]
    seen = []
    for a, b in (draw.sample(pair, 2) for pair in pairs):
        sign = draw.choice(["--", "->"]) if seed % 2 else "--"
        seen.append(name := f"n{a}-n{b}")
        name += f" {seen.count(name)}" * (seen.count(name) > 1)
        kind = draw.choice(["own"] * 6 + ["perfect"] + ["shared"] * 3 * (seed % 3 == 0))
        part = {"own": f"net.{name}", "perfect": None, "shared": "duct"}[kind]
        if kind == "own":
            chances[part] = draw.randint(1, 5) / 10
        works = {"own": f": Chance(p = {chances.get(part)})", "perfect": "", "shared": ": duct.up"}[kind]
        lines.append(f"n{a} {sign} n{b} {works}")
        links += [(a, b, part)] + [(b, a, part)] * (sign == "--")
    for node in draw.sample(range(count), draw.randint(0, 2)):
        needs[node] = f"net.n{node}"
        chances[needs[node]] = 0.25
        lines.append(f"node n{node} : Chance(p = 0.25)")
    terminals = draw.sample(range(count), draw.randint(2, count)) if seed % 5 else None
    asked = f"connects({', '.join(f'n{i}' for i in terminals)})" if terminals else "connected"
    needs_duct = seed % 4 == 0
    text = "part duct = Chance(p = 0.15)\nnetwork net {\n" + "\n".join(lines) + f"\n}}\nup when net.{asked}"

    def is_down(failed):
        graph = networkx.DiGraph((a, b) for a, b, part in links if part not in failed)
        graph.add_nodes_from(range(count))
        graph.remove_nodes_from(node for node, part in needs.items() if part in failed)
        if not set(terminals or range(count)) <= set(graph) or (needs_duct and "duct" in failed):
            return True
        if terminals:
            return not set(terminals[1:]) <= networkx.descendants(graph, terminals[0])
        return not networkx.is_strongly_connected(graph)

    return text + " and duct.up" * needs_duct, chances, is_down


@pytest.mark.parametrize("seed", range(30))
def test_random_network_agrees_with_enumeration(seed):
    text, chances, is_down = random_network(seed)
    subsets = (frozenset(s) for size in range(len(chances) + 1) for s in itertools.combinations(chances, size))
    down = {s: math.prod(p if part in s else 1 - p for part, p in chances.items()) for s in subsets if is_down(s)}
    model = markovrel.parse(text)

    assert float(model.solve("unavailability", 1)) == close(sum(down.values()), 1e-9)
    assert float(markovrel.parse(text, reduce=False).solve("unavailability", 1)) == close(sum(down.values()), 1e-9)
    if down and frozenset() not in down:
        assert model.cutsets().to_dict()["count"] == sum(not any(s - {part} in down for part in s) for s in down)
        for part, row in model.importance(t=1).parts.items():
            p = chances[part]
            birnbaum = sum(chance / (p if part in s else p - 1) for s, chance in down.items())
            assert row["birnbaum"] == pytest.approx(birnbaum, abs=1e-9)


@pytest.mark.parametrize("suffix", ["mrel", "prism", "xml"])
def test_bridge_keeps_its_reliability_in_other_formats(tmp_path, suffix):
    model = markovrel.load("example:bridge-network", set={"λ": 2e-3})
    model.convert(path := tmp_path / f"bridge.{suffix}")
    r = math.exp(-0.2)
    expected = 2 * r**2 + 2 * r**3 - 5 * r**4 + 2 * r**5
    assert float(markovrel.load(path).solve("reliability", 100)) == close(expected, 1e-9)


def test_table_and_graphs_give_the_same_links(tmp_path):
    graph = networkx.Graph([("a", "b", {"mttf": 90, "mttr": 10}), ("b", "c", {"mttf": 40, "mttr": 10})])
    networkx.write_graphml(graph, tmp_path / "links.graphml")
    (tmp_path / "links.csv").write_text("from,to,MTTF (h),MTTR (min)\na,b,90,600\nb,c,40,600\n")
    models = [markovrel.from_network(graph, ["a", "c"])]
    for name in ("links.csv", "links.graphml"):
        (tmp_path / "m.mrel").write_text(f'network net from "{name}"\nup when net.connected')
        models.append(markovrel.load(tmp_path / "m.mrel"))
    for model in models:
        assert float(model.solve("availability", "inf")) == close(0.9 * 0.8, 1e-9)
        model.set({"net.a-b.λ": 0.1}).convert(tmp_path / "copy.mrel")
        assert float(markovrel.load(tmp_path / "copy.mrel").solve("availability", "inf")) == close(0.5 * 0.8, 1e-9)


def test_connectivity_may_guard_a_move_and_be_simulated():
    model = markovrel.parse(
        "network net { down -- up : Unit(λ = 1); up -> node : Unit(λ = 2) }\n"
        "down: failed; ok -> failed : 4 when not net.connects(down, node)"
    )
    assert float(model.solve("mttf")) == close(1 / 3 + 1 / 4, 1e-9)
    assert float(model.solve("mttf", method="simulation", rtol=0.02, seed=1)) == close(1 / 3 + 1 / 4, 0.06)


def test_wide_network_is_refused_by_name():
    grid = networkx.grid_2d_graph(20, 20)
    networkx.set_edge_attributes(grid, 1e-3, "rate")
    with pytest.raises(markovrel.Error, match="the network 'net' is too wide"):
        markovrel.from_network(grid).solve("availability", 10)


def test_network_and_node_stay_good_names():
    model = markovrel.parse("param node = 2; down: network; node -> network : node")
    assert float(model.solve("mttf")) == close(0.5, 1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("network n { north -- south : Unit(λ = 1) }; up when n.connects(north, suoth)", "did you mean 'south'"),
        ("network n { a -- a : Unit(λ = 1) }", "joins 'a' to itself"),
        ("network n { a -- b : Unit(λ = 1); node a; node a }", "declared twice"),
        ("network n { a -- b : Unti(λ = 1) }", "did you mean 'Unit'"),
        ("network n { a -- b : 0.1 }", "a condition belongs here"),
        ("network n { a -- b; down: a }", "only links and nodes"),
        ("network n { }", "has no links"),
        ("part p = Unit(λ = 1); up when p.connects(a, b)", "only a network"),
    ],
)
def test_mistake_is_named(text, message):
    with pytest.raises(markovrel.InputError, match=message):
        markovrel.parse(text)


def test_network_may_stand_in_a_measured_component():
    model = markovrel.parse(
        "component C { network n { a -- b : Unit(λ = 1); b -- c : Unit(λ = 1) }; up when n.connects(a, c) }\n"
        'param life = measure(C(), "mttf"); down: y; x -> y : 1/life'
    )
    assert float(model.solve("mttf")) == close(0.5, 1e-9)


def test_links_may_share_a_crew():
    link = "a -- b : Unit(λ = 1, μ = 2, crew = shop)"
    model = markovrel.parse(f"crew shop = 1; network n {{ {link}; {link} }}; up when n.connected")
    assert float(model.solve("unavailability", "inf")) == close(0.5 / (1 + 1 + 0.5), 1e-9)


def test_a_crew_draws_among_the_links_of_a_loop():
    links = "for i in 1..3 { N[i] -- N[i+1] : Unit(λ = 1, μ = 2, crew = shop) }"
    model = markovrel.parse(f"crew shop = 1; network n {{ {links} }}; up when n.connected")
    weights = [1, 3 / 2, 6 / 4, 6 / 8]  # of the numbers of failed links
    each = sum(count * weight for count, weight in enumerate(weights)) / sum(weights) / 3
    for link in ("N[1]-N[2]", "N[3]-N[4]"):
        assert float(model.solve(f'probability:n."{link}".down', "inf")) == close(each, 1e-9)


def test_a_front_end_is_offered_the_picture_of_a_network():
    assert markovrel.load("example:backbone").overview()["views"][0] == "network"
    assert "<svg" in str(markovrel.load("example:backbone").sketch(as_="network"))


def test_the_simulation_of_a_wide_grid_keeps_its_time_limit():
    model = markovrel.parse("""network net { for i in 1..16 { for j in 1..15 {
        N[i,j] -- N[i,j+1] : Unit(λ = 0.01); N[j,i] -- N[j+1,i] : Unit(λ = 0.01) } } }
        up when net.connects(N[1,1], N[16,16])""")
    markovrel.load("example:bridge-network").solve("unreliability", 10, method="simulation", timeout=0.1)  # it compiles
    start = time.process_time()
    model.solve("unreliability", 10, method="simulation", timeout=1)
    assert time.process_time() - start < 10
