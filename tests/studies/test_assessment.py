"""Requirements and everyday units, against closed forms."""

import json
import math

import pytest

import markovrel

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.ModelWarning")
TEXT = "param λ = 1e-5; param μ = 0.1; down: b; a -> b : λ; b -> a : μ"
UNIT, DOWN = markovrel.parse(TEXT), 1 / 10001
TESTED = markovrel.parse("down: b; a -> b : 1e-7; every 1 yr { b -> a }")


def verdict(model, text, t="inf", measure=None, **options):
    [found] = model.solve(measure, t, require=text, **options)["requirements"]
    return found


@pytest.mark.parametrize(
    ("text", "margin"),
    [
        ("pfh < 10 FIT", 1e-8 / (1e-5 * (1 - DOWN))),
        ("pfh<=0.1/yr", 0.1 / 8760 / (1e-5 * (1 - DOWN))),
        ("MTTF >= 10 yr", 1e5 / 87600),
        ("mttf < 1e4", 0.1),
        ("availability ≥ 4 nines", 1.0001),
        ("availability > 99.999%", 0.10001),
        ("unavailability < 50 min/yr", 50 / 525600 / DOWN),
        ("rrf > 1000", 10.001),
        ("mean-time:b > 1 yr", 1e5 / 8760),
    ],
)
def test_the_margin_decides(text, margin):
    found = verdict(UNIT, text)
    assert (found["text"], found["met"], found["in_doubt"]) == (text, margin > 1, False)
    assert found["margin"] == pytest.approx(margin, rel=1e-9)


def test_every_time_must_meet_it():
    found = verdict(UNIT, "reliability > 0.95", [10, 1e4, 100])
    assert (found["met"], found["time"]) == (False, 1e4)


@pytest.mark.parametrize("certify", [False, True])
def test_a_probability_that_rounds_to_one_is_judged_by_its_complement(certify):
    model = UNIT.set(λ=2e-21)  # down for 2e-20 of the time
    assert verdict(model, "availability >= 19 nines", certify=certify)["met"]
    assert not verdict(model, "availability >= 20 nines", certify=certify)["met"]
    [record] = model.solve("availability", "inf", in_="nines", certify=certify)["results"]
    assert (record["value"], record["shown_value"]) == (pytest.approx(1), pytest.approx(20 - math.log10(2), rel=1e-12))


def test_an_interval_across_the_limit_is_in_doubt():
    for relation in "<>":
        found = verdict(UNIT, f"unreliability {relation} {1 - math.exp(-1)}", 1e5, method="simulation", rtol=0.1)
        assert (found["met"], found["in_doubt"]) == (False, True)


def test_a_truncation_is_judged_by_its_bounds():
    queue = markovrel.parse("var n: 0..1000 = 0; when n < 1000 -> n += 1 : 1; down when n >= 2")
    result = queue.solve(t=1, require="unavailability < 0.27", method="truncation")  # 1 − 2/e
    assert result.met and result["requirements"][0]["margin"] == pytest.approx(0.27 / result.upper[0], rel=1e-12)


def test_a_system_that_is_down_for_good_meets_no_limit_on_its_frequency():
    assert not verdict(markovrel.parse("down: b; a -> b : 1"), "pfh < 1 FIT")["met"]


def test_a_sil_judges_what_is_asked_for_or_both_modes():
    # PFDavg is λT/2 = 4.4e-4, which is SIL 3.
    chosen = verdict(TESTED, "SIL 3")
    assert (chosen["measure"], chosen["met"], "they agree" in chosen["note"]) == ("pfd-avg", True, True)
    with pytest.raises(markovrel.InputError, match="met by pfd-avg, and not by pfh"):
        verdict(UNIT, "SIL 3")
    assert verdict(UNIT, "SIL 3", measure="pfd-avg")["met"]
    both = verdict(UNIT, "SIL 3", measure=["pfd-avg", "pfh"])
    assert (both["measure"], both["met"], "note" in both) == ("pfh", False, False)


def test_limits_and_units_do_not_depend_on_the_unit_of_the_model():
    model = markovrel.parse("unit yr; down: b; a -> b : 50 FIT; b -> a : 1/(1 s)")
    result = model.solve("pfh", "inf", require=["SIL 3", "SIL 4", "pfh < 60 FIT"], in_="FIT")
    assert [own["met"] for own in result["requirements"]] == [True, False, True]
    assert result["results"][0]["shown_value"] == pytest.approx(50)


def test_a_miss_ends_with_status_1_and_shows_no_band(command, write):
    arguments = ["solve", write("m.mrel", TEXT), "-m", "mttf", "-t", "inf", "--set", "λ=50 FIT", "--require"]
    missed = command(*arguments, "pfh < 10 FIT")
    assert missed.status == 1 and "'pfh < 10 FIT' is not met" in missed.err and "SIL" not in missed.out
    met = command(*arguments, "pfh < 60 FIT", "--format", "json")
    assert met.status == 0 and [own.get("sil") for own in json.loads(met.out)["results"]] == [None, 3]


def test_each_unit_goes_to_the_measures_that_it_suits():
    measures = ["availability", "unavailability", "mttf", "pfh", "rrf"]
    *records, plain = UNIT.solve(measures, "inf", in_=["nines", "min/yr", "years", "1/yr"])["results"]
    assert [own["shown_unit"] for own in records] == ["nines", "min/yr", "yr", "1/yr"] and "shown_unit" not in plain
    expected = [math.log10(10001), 525600 * DOWN, 1e5 / 8760, 0.0876 * (1 - DOWN)]
    assert [own["shown_value"] for own in records] == pytest.approx(expected, rel=1e-12)
    assert "52.5547" in str(UNIT.solve("availability", "inf", in_="min/yr"))


def test_sweeps_and_curves_are_shown_in_the_unit():
    swept = UNIT.sweep("mttf", vary={"λ": "1/yr, 0.5/yr"}, in_="yr")
    assert [own["shown_value"] for own in swept["results"]] == pytest.approx([1, 2])
    assert sorted(swept.plot().lines[0].get_ydata()) == pytest.approx([1, 2])
    axes = UNIT.plot("availability", 1000, in_="nines")
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(math.log10(10001)) and "nines" in axes.get_ylabel()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"require": "pfh"}, "no requirement"),
        ({"require": "SIL 5"}, "SIL 1 to SIL 4"),
        ({"require": "pfh < 3 yr"}, "not measured in yr"),
        ({"require": "unavailability > 3 nines"}, "not measured in nines"),
        ({"require": "availability > 99.9"}, "between 0 and 1"),
        ({"require": "probabilities < 1"}, "one value"),
        ({"in_": "FIT"}, "suits none"),
        ({"in_": "parsec"}, "unknown unit"),
        ({"in_": ["yr", "day"]}, "left over"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(markovrel.InputError, match=message):
        UNIT.solve("mttf", "inf", **options)
