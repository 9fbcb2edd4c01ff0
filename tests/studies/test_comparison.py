"""Comparisons of models, against crossings that are known in closed form."""

import math

import matplotlib.figure
import pytest

import markovrel
from markovrel import InputError, compare, parse

ONE = "param λ = 1e-4/h; down: f; ok -> f : λ"
VOTE = "param λ = 1e-4/h; param c = 1; down: f; three -> two : 3λ*c; three -> f : 3λ*(1 - c); two -> f : 2λ"
TWO_WAYS = "param λ = 1e-4/h; down: f; a -> b : 1; b -> a : 1; a -> f : λ; b -> f : λ"
HALF_LIFE = math.log(2) / 1e-4


def failing_at(rate):
    return parse(f"param x = 0.5; down: f; ok -> f : {rate}")


def places(comparison):
    return [crossing["at"] for crossing in comparison.crossings]


def winners(comparison):
    return [stretch["best"] for stretch in comparison.stretches]


@pytest.mark.parametrize("measure", ["reliability", "unreliability"])
@pytest.mark.parametrize("end", ["30000", "1e9"])
@pytest.mark.parametrize("unit", ["h", "yr"])
def test_voting_wins_until_half_of_the_units_have_failed(measure, end, unit):
    found = compare({"one": parse(ONE), "vote": parse(f"unit {unit}; {VOTE}")}, measure, f"0..{end}")
    assert winners(found) == ["vote", "one"]
    assert abs(places(found)[0] - HALF_LIFE) <= found.crossings[0]["error"] < 1e-5


def test_a_varied_rate_and_a_measure_of_time_are_converted():
    models = {"fixed": parse("down: f; ok -> f : 1e-4"), "vote": parse(f"unit yr; {VOTE}"), "one": parse(ONE)}
    in_years = compare(dict(list(models.items())[:2]), "mttf", vary={"λ": "0.1/yr..2/yr"})
    assert places(in_years) == pytest.approx([5 / 6 * 0.876], rel=1e-9)
    shared = compare({name: models[name] for name in ("one", "vote")}, "reliability", 1000, vary={"λ": "1e-5..1e-2"})
    assert places(shared) == pytest.approx([math.log(2) / 1000], rel=1e-9)


def test_values_that_round_to_one_are_compared_by_their_complements():
    found = compare({"a": failing_at("1e-25*x"), "b": failing_at("0.3e-25")}, "reliability", 1, vary={"x": "0.1..1"})
    assert winners(found) == ["a", "b"]
    assert places(found) == pytest.approx([0.3], rel=1e-9)


@pytest.mark.parametrize("first, second", [(0.4321, 0.4322), (0.5, 0.50001), (0.0001, 0.0002), (0.9991, 0.9992)])
def test_two_close_crossings_are_both_found(first, second):
    models = {"flat": failing_at("1"), "dips": failing_at(f"1 + (x - {first})*(x - {second})")}
    found = compare(models, "mttf", vary={"x": "0..1"})
    assert winners(found) == ["flat", "dips", "flat"]
    for crossing, expected in zip(found.crossings, (first, second)):
        assert abs(crossing["at"] - expected) <= crossing["error"] < 1e-7


def test_curves_that_only_touch_do_not_cross():
    models = {"flat": failing_at("1"), "touches": failing_at("1 + (x - 0.4321)^2")}
    assert winners(compare(models, "mttf", vary={"x": "0..1"})) == ["flat"]


def test_a_third_model_wins_in_a_narrow_window():
    models = {"rising": failing_at("1 + x"), "falling": failing_at("1.8642 - x"), "flat": failing_at("1.432099")}
    found = compare(models, "mttf", vary={"x": "0..1"})
    assert winners(found) == ["rising", "flat", "falling"]
    assert places(found) == pytest.approx([0.432099, 0.432101], rel=1e-9)


def test_equal_models_tie_and_never_cross_each_other():
    found = compare({"one": parse(ONE), "same": parse(TWO_WAYS), "vote": parse(VOTE)}, "reliability", "0..30000")
    assert [(row["best"], row["tied"]) for row in found.stretches] == [("vote", []), ("one", ["same"])]


def test_a_periodic_repair_changes_the_winner_at_each_jump():
    tested = parse("down: f; ok -> f : 1e-3; every 100 { f -> ok }")
    steady = parse("down: f; initial: f; ok -> f : 1e5; f -> ok : 19e5")
    found = compare({"tested": tested, "steady": steady}, "unavailability", "1..260")
    rise = -math.log(0.95) / 1e-3
    assert places(found) == pytest.approx([rise, 100, 100 + rise, 200, 200 + rise], rel=1e-8)


def test_a_whole_constant_has_whole_points():
    copies = parse("const n = 4; var k: 0..n; when k < n -> k += 1 : 1; down when k == n")
    assert copies.sweep("mttf", vary={"n": "4..8"}).values == pytest.approx([4, 5, 6, 7, 8])
    found = compare({"copies": copies, "one": failing_at("1/5.5")}, "mttf", vary={"n": "2..9"})
    assert [(row["from"], row["to"], row["best"]) for row in found.stretches] == [(2, 5, "one"), (6, 9, "copies")]


def test_a_reward_needs_its_good_side():
    text = "param x = 1; down: f; ok -> f : 1; f -> ok : 1; reward cost: f = {}"
    models = {"varied": parse(text.format("x")), "fixed": parse(text.format(2))}
    with pytest.raises(InputError, match="good side"):
        compare(models, "mean-reward:cost", "inf", vary={"x": "1..3"})
    assert winners(compare(models, "mean-reward:cost", "inf", vary={"x": "1..3"}, minimize=True)) == ["varied", "fixed"]
    assert winners(compare(models, "mean-reward:cost", "inf", vary={"x": "1..3"}, maximize=True)) == ["fixed", "varied"]


def test_the_map_has_the_winner_at_each_point():
    found = compare({"one": parse(ONE), "vote": parse(VOTE)}, "reliability", "1..10000", vary={"c": "0.5..1"}, points=9)
    assert len(found.points) == 81
    for point in found.points:
        unit = math.exp(-1e-4 * point["settings"]["t"])
        voted = unit**3 + 3 * point["settings"]["c"] * unit**2 * (1 - unit)
        assert point["best"] == ("vote" if voted > unit else "one")
    axes = found.plot(ax=matplotlib.figure.Figure().subplots())
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["one", "vote"]


@pytest.mark.parametrize(
    "measure, options, message",
    [
        ("reliability", {"t": 10}, "one range or two"),
        ("reliability", {"t": "10..1"}, "must rise"),
        ("reliability", {"t": "0..10,20"}, "one range of times"),
        ("reliability", {"t": 10, "vary": {"z": "0..1"}}, "none of the models"),
        ("reliability", {"t": 10, "vary": {"c": "0..2"}}, "vote: at c = 1.02"),
        ("reliability", {"t": "0..1", "label": ["a", "a"]}, "different labels"),
        ("mttf", {"t": "0..10"}, "does not depend on time"),
        ("probability:two", {"t": "0..10"}, "one: "),
    ],
)
def test_bad_questions_are_refused(measure, options, message):
    with pytest.raises(InputError, match=message):
        compare({"one": parse(ONE), "vote": parse(VOTE)}, measure, **options)


def test_a_setting_applies_to_the_models_that_have_it(command, folder):
    (folder / "one.mrel").write_text(ONE, encoding="utf-8")
    (folder / "vote.mrel").write_text(VOTE, encoding="utf-8")
    arguments = "compare one.mrel vote.mrel -m reliability -t 0..1e4 -o out.csv --set".split()
    assert command(*arguments, "c=0.6").status == 0
    assert (folder / "out.csv").read_text().splitlines()[1:] == ["0,10000,one,"]
    assert command(*arguments, "z=0.6").status == 2


def test_a_family_has_a_colour_for_each_model_and_dashes_for_each_value():
    axes = matplotlib.figure.Figure().subplots()
    markovrel.plot({"one": parse(ONE), "vote": parse(VOTE)}, "reliability", "0..1yr", vary={"c": "0,1"}, ax=axes)
    one, uncovered, covered = axes.lines
    assert one.get_color() != uncovered.get_color() == covered.get_color()
    assert uncovered.get_linestyle() != covered.get_linestyle()
    assert (axes.get_xlabel(), uncovered.get_label()) == ("$t$ (yr)", "vote, c = 0")
    assert uncovered.get_ydata()[-1] == pytest.approx(math.exp(-3 * 0.876))


def test_a_sweep_over_two_ranges_is_a_map_in_the_typed_units():
    swept = parse(VOTE).sweep("hazard", "1 month", vary={"λ": "10 FIT..100 FIT", "c": "0..0.9"}, in_="FIT")
    axes = swept.plot(ax=matplotlib.figure.Figure().subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == (r"$\lambda$ (FIT)", "$c$")
    assert axes.get_title() == "$h$ (FIT) at $t$ = 1 month"
    assert axes.texts
    for label in axes.texts:
        rate, coverage = label.get_position()
        assert float(label.get_text()) == pytest.approx(3 * rate * (1 - coverage), rel=0.03)
