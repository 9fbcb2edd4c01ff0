import math

import numpy as np
import pytest
from scipy import optimize, stats

import markovrel
from markovrel import InputError, NoAnswer
from markovrel.formats.tables.lifetimes import Lifetimes
from markovrel.model.laws import LAWS
from markovrel.studies.fitting.lifetimes import fit_law

LOG = "unit,time,state\nA,0,up\nA,240,down\nA,264,up\nA,480,up\nB,0,up\nB,96,down\nB,168,down\n"
TIMES = np.array([3.0, 7, 12, 20, 31, 55])


def lives(times, end=math.inf):
    return Lifetimes.merged(np.minimum(times, end), times < end, np.ones(len(times)))


def fitted(write, text, model=None, **options):
    return markovrel.fit(write("data.csv", text), model=model and markovrel.parse(model), **options)["parameters"]


def test_a_complete_lognormal_sample_has_students_interval():
    found, logs = fit_law(lives(TIMES), "lognormal", 0.9).parameters, np.log(TIMES)
    ends = stats.t.interval(0.9, 5, logs.mean(), stats.sem(logs))
    assert found["median"][:3] == pytest.approx(np.exp([logs.mean(), *ends]), rel=1e-8)
    sigmas = logs.std() * np.sqrt(6 / np.array([6, *stats.chi2.ppf([0.95, 0.05], 5)]))
    assert found["error_factor"][:3] == pytest.approx(np.exp(stats.norm.ppf(0.95) * sigmas), rel=1e-7)


def test_a_weibull_law_solves_its_likelihood_equation_among_a_million_survivors():
    times, counts = np.append(TIMES, 60), np.append(np.ones(6), 1e6)
    shape = optimize.brentq(
        lambda k: 1 / k + np.log(TIMES).mean() - np.average(np.log(times), weights=counts * times**k), 0.1, 9
    )
    found = fit_law(Lifetimes.merged(times, times < 60, counts), "weibull", 0.9)
    expected = [shape, (counts @ times**shape / 6) ** (1 / shape)]
    assert found.peak.is_reached
    assert [own.value for own in found.parameters.values()] == pytest.approx(expected, rel=1e-8)


def test_a_gamma_law_agrees_with_scipy():
    shape, _, scale = stats.gamma.fit(TIMES, floc=0)
    found = fit_law(lives(TIMES), "gamma", 0.9).parameters
    assert [found["shape"].value, found["scale"].value] == pytest.approx([shape, scale], rel=1e-8)


@pytest.mark.parametrize(("law", "truth"), [("weibull", (2, 9)), ("lognormal", (9, 3)), ("gamma", (3, 9))])
def test_intervals_of_a_few_censored_lives_cover_as_often_as_they_claim(law, truth):
    source, covered = LAWS[law].distribution(*truth), []
    for times in source.rvs((50, 9), random_state=1):
        found = fit_law(lives(times, source.ppf(0.75)), law, 0.8).parameters.values()
        covered += [own.lower < true < own.upper for own, true in zip(found, truth)]
    assert 0.7 <= np.mean(covered) <= 0.9


@pytest.mark.parametrize(
    "text",
    [
        "hours,failed,count\n24,1,2\n48,0,3\n",
        "Returns;;\n\nAge (days);Censored;Qty\n1,0;no;2\n2,0;yes;3\nTotal;;5\n",
        "life,status,count\n[day],,\n1,F,2\n48 h,S,3\n",
    ],
)
def test_a_rate_has_the_chi_squared_interval(write, text):
    expected = [2 / 192, stats.chi2.ppf(0.05, 4) / 384, stats.chi2.ppf(0.95, 6) / 384]
    assert list(fitted(write, text)["rate"].values()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [("5,0", "nothing has"), ("5,1\n9,0", "only one"), ("5,1\n5,1", "one time"), ("0,1\n5,1", "time 0")],
)
def test_two_parameters_need_two_times_of_failure(write, rows, reason):
    with pytest.raises(NoAnswer, match=reason):
        fitted(write, "time,failed\n" + rows, law="weibull")


def test_parameters_enter_rates_in_any_way(write):
    found = fitted(write, LOG, "param T; param c; param k\nup -> down : c/T\nup -> lost : (1-c)/T\ndown -> up : exp(k)")
    assert [found[name]["value"] for name in "Tck"] == pytest.approx([276, 1, -math.log(96)], rel=1e-8)
    assert found["c"]["lower"] == pytest.approx(math.sqrt(0.05), rel=1e-5)


@pytest.mark.parametrize("names", [("0", "1"), ("n=0", "n > 0")])
def test_a_state_of_rules_is_a_value_or_a_condition(write, names):
    model = "param λ; param μ = 1\nvar n: 0..1 = 0\nwhen n == 0 -> n = 1 : λ\nwhen n == 1 -> n = 0 : μ"
    found = fitted(write, LOG.replace("up", names[0]).replace("down", names[1]), model, vary="lambda,mu")
    assert found["μ"]["value"] == pytest.approx(1 / 96)


@pytest.mark.parametrize(
    ("edges", "kind", "message"),
    [
        ("up -> down : a*b\ndown -> up : 1", NoAnswer, "does not identify a, b"),
        ("up -> down : a\ndown -> up : 1\nup -> lost : 1/b", NoAnswer, "does not identify b"),
        ("up -> down : a + b", InputError, "row 4.*no move from 'down' to 'up'"),
        ("up -> down : a\ndown -> up : after b", InputError, "has delays"),
    ],
)
def test_what_a_log_cannot_support_is_named(write, edges, kind, message):
    with pytest.raises(kind, match=message):
        fitted(write, LOG, "param a; param b\n" + edges)


def test_days_and_months_are_never_guessed(write):
    log, model = "unit,date,state\nA,01/02/2024,up\nA,{}/02/2024,down\n", "param λ\nup -> down : λ"
    assert fitted(write, log.format(13), model)["λ"]["value"] == pytest.approx(1 / 288)
    with pytest.raises(InputError, match="2024-02-01 or as 2024-01-02"):
        fitted(write, log.format(11), model)


def test_times_that_may_mean_something_else_are_refused(write):
    with pytest.raises(InputError, match="two ways"):
        fitted(write, "hours;failed\n10.280;yes\n7.535;no\n")
    with pytest.raises(InputError, match="spreadsheet's dates"):
        fitted(write, "unit,time,state\nA,45292,up\nA,45300,down\n", "param λ\nup -> down : λ")
