"""Partial tests, staggering and safe failures in Voted, against closed forms."""

import math

import openpyxl
import pytest
from scipy.integrate import quad

import markovrel


def group(arguments):
    return markovrel.parse(f"part g = Voted({arguments}); down when g.down")


def value(model, measure, time):
    return model.solve(measure, time)["results"][0]["value"]


def failed(rate, age):
    return -math.expm1(-rate * age)


def test_a_staggered_pair_is_down_when_both_ages_have_run_out():
    expected = quad(lambda age: failed(0.01, age) * failed(0.01, age + 5), 0, 5)[0] / 5
    model = group("k = 1, n = 2, λDU = 0.01, T = 10, staggered = true")
    assert value(model, "pfd-avg", "inf") == pytest.approx(expected, rel=1e-9, abs=0)


def test_any_test_of_a_staggered_group_mends_a_common_cause():
    expected = quad(lambda age: failed(0.01, age), 0, 4)[0] / 4
    model = group("k = 2, n = 3, λDU = 0.01, β = 1, T = 12, staggered = true")
    assert value(model, "pfd-avg", "inf") == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("staggered", ["true", "false"])
def test_a_partial_test_mends_its_share(staggered):
    model = group(f"k = 1, n = 1, λDU = 0.01, T = 12, Tp = 4, PSC = 0.6, PTC = 0.9, staggered = {staggered}")
    sound_after_test = 1 - 0.4 * failed(0.01, 4)
    expected = 1 - sound_after_test * math.exp(-0.02)
    assert value(model, "unavailability", 6) == pytest.approx(expected, rel=1e-10, abs=0)


def test_two_votes_of_three_trip_the_plant():
    first, second, common, restore = 3 * 0.008, 2 * 0.008, 0.002, 1 / 8
    has_one_vote = first / (first + second + common + restore)
    model = group("k = 2, n = 3, λDU = 1e-6, λS = 0.01, βS = 0.2, T = 100, MTTR = 8")
    expected = has_one_vote * second + common
    assert value(model, "mean-reward:trips", "inf") == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_detected_failure_that_trips_is_counted_only_with_safe_failures_given():
    arguments = "k = 1, n = 1, λDU = 0, λDD = 0.003, MTTR = 8, trip = true"
    assert value(group(arguments + ", λS = 0.002"), "mean-reward:trips", 50) == pytest.approx(0.005, rel=1e-10, abs=0)
    with pytest.raises(markovrel.InputError, match="no reward 'trips'"):
        group(arguments).solve("mean-reward:trips", 50)


def test_trips_are_shown_per_year():
    [row] = group("k = 1, n = 2, λDU = 0, λS = 2e-6").solve("mean-reward:trips", "inf", in_="1/yr")["results"]
    assert row["shown_value"] == pytest.approx(4e-6 * 8760)


def test_the_report_describes_each_group(tmp_path):
    model = group("k = 2, n = 3, λDU = 1e-6, λDD = 3e-6, λS = 6e-6, T = 1 yr, MTTR = 8 h")
    model.report(tmp_path / "r.xlsx", "pfd-avg", "1 yr")
    rows = {row[0]: row[1] for row in openpyxl.load_workbook(tmp_path / "r.xlsx")["Voted groups"].values}
    assert rows["vote"] == "2oo3"
    assert rows["hardware fault tolerance"] == "1"
    assert rows["safe failure fraction"] == "90%"
    assert rows["diagnostic coverage"] == "75%"
    assert any("does not judge the architectural constraints" in str(text) for text in rows)
