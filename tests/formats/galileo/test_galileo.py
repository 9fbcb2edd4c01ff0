import math
import re
from random import Random

import pytest
from dynamic_trees import Meaning, random_tree
from hypothesis import settings
from oracles import close
from pictures import Picture

import markovrel

pytestmark = pytest.mark.filterwarnings("ignore")
Q = -math.expm1(-1)


@pytest.fixture
def tree(write):
    return lambda text, **options: markovrel.load(write("tree.dft", text), **options)


def unreliability(model, time=1):
    return float(model.solve("unreliability", time))


def warns_of_order(model):
    result = model.solve("unreliability", 1)
    assert result.reached == (not any("order" in own for own in result.warnings))
    return not result.reached


@pytest.mark.parametrize("seed", range(2))
def test_random_trees_agree_with_an_enumeration_of_their_states(seed, tree):
    random = Random(seed)
    for turn in range(settings().max_examples):
        own = random_tree(random)
        if Meaning(own).overlaps():
            with pytest.raises(markovrel.InputError, match="overlap"):
                tree(own.text())
            continue
        model, expected = tree(own.text()), Meaning(own).unreliability(1)
        if turn % 5 == 0:
            model.convert("tree.mrel")
        solved = markovrel.load("tree.mrel") if turn % 5 == 0 else model
        assert unreliability(solved) == pytest.approx(expected, rel=1e-8, abs=1e-13), own.text()
        backwards = [(p, trigger, dependents[::-1]) for p, trigger, dependents in own.dependencies[::-1]]
        if backwards and abs(Meaning(own._replace(dependencies=backwards)).unreliability(1) - expected) > 1e-9:
            assert warns_of_order(model), own.text()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('\ufeff/* a;\nb */ TopLevel "a b";"a b" 1OF1 "ü;//"; "ü;//" Lambda = 2 / 2 cov=0 res=0 repl=1 // end\n;;', Q),
        ("toplevel t; t and true down; true lambda=1; down lambda=1 interval=3;", Q * Q),
        ("toplevel T; T and F; F fdep A B; A lambda=1; B lambda=1;", 0),
        ("toplevel T; T pand<= A A; A lambda=1;", Q),
        ("toplevel T; T and A B; A shape=2 rate=1; B prob=0.5;", Q / 2),
        ("toplevel T; T hsp A B; A shape=2 rate=1; B shape=3 rate=1;", Q * Q),
        ("toplevel T; T csp A B; A lambda=1; B shape=1 rate=1;", 1 - 2 / math.e),
        ("toplevel T; T and A B; S seq A B; A lambda=1; B shape=1 rate=1;", 1 - 2 / math.e),
        ("toplevel A; A mean=-1 stddev=2;", math.erfc(-0.5 / math.sqrt(2)) / 2),
        ("toplevel T; T or F A; F pdep=1 - 0.5 B A; A lambda=0; B lambda=1;", Q / 2),
        ("toplevel T; T csp A B; A lambda=1e-15; B lambda=1e-15;", 5e-31),
        # The spare stays active after its gate has moved on, and only then can C fail.
        ("toplevel T; T lambda=0; S csp A M; M or B C; F fdep C T; A prob=1; B lambda=5; C lambda=1;", Q),
    ],
)
def test_tree_has_its_closed_form(text, expected, tree):
    assert unreliability(tree(text)) == close(expected, 1e-8)


def test_repair_under_static_gates(tree):
    model = tree("toplevel T; T and A B; A lambda=1 repair=9; B lambda=1 repair=9;")
    assert float(model.solve("unavailability", "inf")) == close(0.01)


def test_parameters_and_top_event_are_chosen_at_loading(tree):
    text = "param x; toplevel T; toplevel U; T and A B; U or A B; A lambda=x; B lambda=2 * x;"
    assert unreliability(tree(text, top_event="U", set={"x": 1 / 3})) == close(Q)
    assert unreliability(tree("toplevel A; A lambda=5;", set={"A.λ": 1})) == close(Q)


@pytest.mark.parametrize(("gate", "matters"), [("pand", True), ("por", True), ("and", False), ("wsp", False)])
def test_order_of_dependent_failures_is_warned_of_where_it_matters(gate, matters, tree):
    model = tree(f"toplevel T; T {gate} A B; F fdep C B A; A lambda=0; B lambda=0; C lambda=1;")
    assert warns_of_order(model) == matters
    assert unreliability(model) == close(0 if matters else Q)


@pytest.mark.parametrize(("dependents", "matters"), [("A B", True), ("A S", False)])
def test_order_matters_where_two_gates_seek_one_spare(dependents, matters, tree):
    events = "".join(f"{name} lambda=1;" for name in "ABCS")
    assert warns_of_order(tree(f"toplevel G; G wsp A S; H wsp B S; F fdep C {dependents}; {events}")) == matters


def test_shipped_tree_gives_its_known_answer():
    pumps = math.exp(-0.101) * (1 - 4 * math.expm1(-0.025))
    supply = math.exp(-0.02) + 0.02 * (math.exp(-0.03) - math.exp(-0.5)) / 0.47
    known = float(re.search(r"Known: unreliability at 1000 = (\S+),", markovrel.example_text("cooling.dft"))[1])
    assert [unreliability(markovrel.load("example:cooling.dft"), 1000), known] == close([1 - pumps * supply] * 2)


def test_cut_sets_hold_basic_events_and_triggers():
    found = markovrel.load("example:cooling.dft").cutsets(t=1000)
    chances = {frozenset(own["parts"]): own["probability"] for own in found["sets"]}
    sets = [{"flood"}, {"main", "reserve"}, {"mains", "switch"}, {"mains", "battery"}]
    assert set(chances) == set(map(frozenset, sets))
    assert chances[frozenset(["flood"])] == close(-math.expm1(-1e-3))


def test_cut_sets_know_that_a_rival_can_take_the_spare(tree):
    model = tree("toplevel G; G wsp A S; H wsp B S; A lambda=1; B lambda=1; S lambda=1;")
    assert sorted(sorted(own["parts"]) for own in model.cutsets()["sets"]) == [["A", "B"], ["A", "S"]]


def test_importance_is_that_of_the_basic_events(tree):
    model = tree("toplevel T; T or P C; P pand A B; A lambda=1; B lambda=1; C lambda=1;")
    parts = model.importance("unreliability", 1)["parts"]
    assert set(parts) == {"A", "B", "C"}
    assert [parts["A"]["birnbaum"], parts["C"]["birnbaum"]] == close([(1 - Q) * Q / 2, 1 - Q * Q / 2])


def test_tree_is_drawn_with_its_dynamic_gates(tree):
    gates = "T or P Q S; P pand-excl A B; Q por C D; S wsp E F; X fdep G A; Y pdep=0.5 G C; Z seq E G; M mutex B D;"
    model = tree(f"toplevel T; {gates}" + "".join(f"{name} lambda=1;" for name in "ABCDEFG"))
    texts = set(Picture(model.draw()).texts)
    assert {"<", "POR", "SPARE", "FDEP", "PDEP", "SEQ", "MUTEX", "trigger", *"ABCDEFGPQSTXY"} <= texts
    assert {"SPARE", "FDEP"} & set(Picture(model.draw(gate="S")).texts) == {"SPARE"}
