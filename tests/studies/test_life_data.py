"""Late entry, intervals, dates and totals, and the measures of a fitted law."""

import json
import math
from datetime import timedelta

import numpy as np
import openpyxl
import pytest
from scipy import optimize, special, stats
from typer.testing import CliRunner

import markovrel
from markovrel import InputError, NoAnswer
from markovrel.cli.console import app
from markovrel.formats.tables.lifetimes import Lifetimes
from markovrel.model.laws import LAWS
from markovrel.studies.fitting.empirical import plotting_positions
from markovrel.studies.fitting.life_measures import answer, life_questions
from markovrel.studies.fitting.lifetimes import depths, fit_law

pytestmark = pytest.mark.filterwarnings("ignore::markovrel.ModelWarning")

# Each row has the entry, the earliest age, the time and the count. A survivor has no time.
MIXED = [
    (0, 0, 10, 2),
    (0, 10, 20, 3),
    (5, 14, 14, 1),
    (8, 20, 35, 4),
    (0, 27, 27, 2),
    (12, 30, None, 3),
    (20, 44, 44, 1),
]
MIXED_TEXT = "entry,left,right,weight\n" + "".join(f"{a},{b},{c or ''},{n}\n" for a, b, c, n in MIXED)
PLAIN = "hours,status\n3,F\n7,F\n12,F\n20,F\n25,S\n31,F\n40,S\n"
B10_HAZARD = -math.log(0.9)


@pytest.fixture
def fit(write):
    return lambda text, **options: markovrel.fit(write("data.csv", text), **options)


def mixed_log_likelihood(law):
    total = 0
    for entry, earliest, time, count in MIXED:
        chance = law.pdf(time) if earliest == time else law.sf(earliest) - law.sf(time or math.inf)
        total += count * math.log(chance / law.sf(entry))
    return total


@pytest.mark.parametrize("law", ["exponential", "weibull", "lognormal", "gamma"])
def test_every_kind_of_row_has_scipys_likelihood_and_the_fit_is_its_maximum(fit, law):
    result = fit(MIXED_TEXT, law=law)
    values = np.array([own["value"] for own in result.parameters.values()])
    values = 1 / values if law == "exponential" else values
    build = LAWS[law].distribution
    assert result.laws[0]["log_likelihood"] == pytest.approx(mixed_log_likelihood(build(*values)), rel=1e-10)
    for step in 1e-4 * np.diag(values):
        slope = mixed_log_likelihood(build(*values + step)) - mixed_log_likelihood(build(*values - step))
        assert abs(slope) < 1e-9


@pytest.mark.parametrize("law", ["weibull", "lognormal", "gamma"])
def test_measures_are_those_of_the_fitted_law(fit, law):
    result = fit(MIXED_TEXT, law=law, measures="reliability,unreliability,mttf,mission-time:90%", t="0,1e-3,1day,inf")
    fitted = LAWS[law].distribution(*(own["value"] for own in result.parameters.values()))
    times = [0, 1e-3, 24, math.inf]
    expected = [*fitted.sf(times), *fitted.cdf(times), fitted.mean(), fitted.isf(0.9)]
    assert [row["value"] for row in result.results] == pytest.approx(expected, rel=1e-9, abs=0)
    assert all(row["lower"] <= row["value"] <= row["upper"] for row in result.results)


@pytest.mark.parametrize("law", ["exponential", "weibull", "lognormal", "gamma"])
def test_the_bounds_of_the_b10_life_and_of_the_reliability_agree(fit, law):
    life = fit(PLAIN, law=law, measures="mission-time:0.9").results[0]
    early, late = fit(PLAIN, law=law, t=[life["lower"], life["upper"]]).results
    assert [early["lower"], late["upper"]] == pytest.approx([0.9, 0.9], rel=1e-6)


def test_a_known_shape_gives_the_weibayes_scale(fit):
    result = fit(PLAIN, law="weibull", set={"shape": 2})
    squares = sum(time**2 for time in (3, 7, 12, 20, 25, 31, 40))
    assert result.parameters["scale"]["value"] == pytest.approx(math.sqrt(squares / 5), rel=1e-9)
    assert result.laws[0]["aic"] == pytest.approx(2 - 2 * result.laws[0]["log_likelihood"])
    unfailed = fit("hours,status\n30,S\n40,S\n", law="weibull", set={"shape": 2}, t=50)
    assert unfailed.parameters["scale"]["lower"] == pytest.approx(50 / math.sqrt(math.log(20)))
    assert [unfailed.results[0][end] for end in ("lower", "upper")] == pytest.approx([0.05, 1])


def test_a_known_median_gives_the_root_mean_square_of_the_logarithms(fit):
    sigma = math.sqrt(np.mean(np.log(np.array([3, 7, 31]) / 24) ** 2))
    result = fit("hours\n3\n7\n31\n", set={"median": "1 day"})
    assert result.parameters["error_factor"]["value"] == pytest.approx(math.exp(stats.norm.ppf(0.95) * sigma))


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("10\n30\n", 1 / 20),
        ("life (days)\n10\n30\n", 1 / 480),
        ("time,kind,number\n10,F,2\n30,C,1\n", 2 / 50),
        ("entry,days,event\n4,10,1\n20,30,0\n", 1 / (16 * 24)),
        ("entry_days,hours,event\n1,30,1\n0,4,0\n", 1 / 10),
        ("model,drive_days,failures\na,100,2\nb,300,1\nTotal,400,3\n", 3 / 9600),
        ("time,status\n100:30:00,F\n9:30:00,S\n", 1 / 110),
        ("Installed;Removed;Status\n03.04.2021;05.04.2021;F\n03.04.2021;03.05.2021;S\n", 1 / (32 * 24)),
        ("install date,removal date,status\n03/04/2021,03/14/2021,F\n", 1 / 240),
        ("start,entry,end,status\n2021-01-01,2021-01-09,2021-01-11,F\n2021-01-10,2021-01-09,2021-01-11,S\n", 1 / 72),
    ],
)
def test_tables_give_their_failures_over_their_exposure(fit, text, rate):
    assert fit(text, law="exponential").parameters["rate"]["value"] == pytest.approx(rate)


def test_a_workbooks_durations_are_times(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time (day)"], [timedelta(hours=1.5)], [timedelta(hours=8.5)]):
        book.active.append(row)
    book.save(tmp_path / "lives.xlsx")
    result = markovrel.fit(tmp_path / "lives.xlsx", law="exponential")
    assert result.parameters["rate"]["value"] == pytest.approx(0.2)
    assert "every unit is taken to have failed" in result.warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("start,end\n03/04/2021,05/06/2021\n", {}, "can be read as"),
        ("start,end\n2021-04-03,2021-04-01\n", {}, "row 2.*end lies before the start"),
        ("start,end,status\n2021-04-03,,S\n", {}, "end date is missing"),
        ("start,stop,event\n3,5,1\n", {}, "not a date"),
        ("entry,time\n9,5\n", {}, "entry lies after"),
        ("left,time\n9,5\n", {}, "earliest age lies after"),
        ("left,time\n,5\n", {}, "earliest age of this failure is missing"),
        ("left,time,status\n5,,F\n", {}, "time is missing"),
        ("time,delta\n5,1\n9,0\n", {}, "'delta' may be the column of the outcome"),
        ("time,a,b\n5,F,F\n9,S,C\n", {}, "'a' or 'b'"),
        ("time,failures\n5,3\n", {}, "several ways"),
        ("time\n14:30\n", {}, "time of day"),
        ("hours\n1 200\n2 500\n", {}, "more cells than the header"),
        (PLAIN, {"set": {"shape": 0}}, "above 0"),
        ("exposure,failures\n50,3\n", {"law": "weibull"}, "only a constant rate"),
        (PLAIN, {"columns": {"time": "hours", "end": "hours"}}, "do not go together"),
        (PLAIN, {"law": "lognormal", "set": {"shape": 2}}, "no parameter of the lognormal"),
        (PLAIN, {"set": {"shape": 2, "scale": 9}}, "leaves no parameter"),
        (PLAIN, {"measures": "availability"}, "no measure of a fitted law"),
        (PLAIN, {"measures": "reliability"}, "needs a time"),
        (PLAIN, {"measures": "mttf", "t": 5}, "has no use"),
    ],
)
def test_what_is_wrong_or_in_doubt_is_refused(fit, text, options, words):
    with pytest.raises(InputError, match=words):
        fit(text, **options)


@pytest.mark.parametrize(
    ("rows", "law"),
    [("0,10\n5,20\n", "weibull"), ("0,10\n0,20\n", "exponential"), ("0,10\n0,10\n10,\n0,20\n20,\n20,\n", "weibull")],
)
def test_intervals_that_determine_no_law_have_no_answer(fit, rows, law):
    with pytest.raises(NoAnswer):
        fit("left,right\n" + rows, law=law)


def test_counts_that_may_number_the_rows_get_a_warning(fit):
    assert "number the rows" in fit("number,hours,failed\n1,5,1\n2,7,1\n3,9,1\n4,12,0\n").warnings[0]


def test_a_median_far_beyond_the_data_gets_a_caution(fit):
    assert "far beyond every" in fit("time,status,count\n1,F,2\n9,F,2\n40,F,1\n60,S,5000\n").warnings[0]
    assert not fit(PLAIN).warnings


def test_an_interval_with_no_end_gets_a_caution(fit):
    # With late entry, the likelihood tends to a Pareto law's as the shape goes to 0.
    result = fit("time,entry,failed\n5,5,1\n9,2,1\n12,1,1\n", law="weibull")
    assert result.parameters["shape"]["lower"] == 0
    assert "do not bound the shape" in result.warnings[0]


def test_lives_that_hardly_differ_are_fitted_by_every_law(fit):
    times = np.array([1000, 1000.1, 1000.2, 1000.3])
    result = fit("hours\n" + "\n".join(map(str, times)))
    shapes = {row["law"]: row["parameters"].get("shape") for row in result.laws}
    assert result.reached
    assert shapes["gamma"]["value"] == pytest.approx(times.mean() ** 2 / times.var(), rel=1e-6)


def test_the_command_takes_a_known_parameter_and_measures(write):
    arguments = ["fit", str(write("d.csv", PLAIN)), "--law", "weibull", "--set", "shape=1", "-m", "mttf"]
    printed = json.loads(CliRunner().invoke(app, [*arguments, "--format", "json"]).stdout)
    assert printed["results"][0]["value"] == pytest.approx(138 / 5)


def test_a_long_table_solves_the_likelihood_equation(fit):
    lives = np.round(1000 * np.random.default_rng(1).weibull(3, 6000), 4)
    times, failed = np.minimum(lives, 1100), lives < 1100
    shape = optimize.brentq(
        lambda k: 1 / k + np.log(times[failed]).mean() - np.average(np.log(times), weights=times**k), 1, 9
    )
    rows = "".join(f"{time};{int(event)}\n".replace(".", ",") for time, event in zip(times, failed))
    result = fit(f"hours;failed\n{rows}Total;{failed.sum()}\n", law="weibull")
    assert result.parameters["shape"]["value"] == pytest.approx(shape, rel=1e-8)


def test_many_distinct_intervals_give_the_maximum_of_the_full_likelihood():
    random = np.random.default_rng(1)
    periods = random.uniform(5, 60, 6000)
    earliest = 100 * random.weibull(2, 6000) // periods * periods
    fitted = fit_law(Lifetimes.merged(earliest + periods, periods > 0, np.ones(6000), earliest), "weibull", 0.9)

    def full(shape, scale):
        return np.log(np.exp(-((earliest / scale) ** shape)) - np.exp(-(((earliest + periods) / scale) ** shape))).sum()

    values = np.array([own.value for own in fitted.parameters.values()])
    assert fitted.peak.height == pytest.approx(full(*values), abs=1e-6)
    for step in 1e-5 * np.diag(values):
        assert abs(full(*values + step) - full(*values - step)) / 2e-5 < 6000 * 1e-8


def positions(rows):
    entries, earliest, times, failed, counts = np.array(rows, dtype=float).T
    return plotting_positions(Lifetimes.merged(times, failed > 0, counts, earliest, entries), lambda ages: ages / 100)


def test_a_unit_is_at_risk_only_after_its_entry():
    # The risk sets are 2 and 3. No unit is watched from 9 to 20, so the law gives the share of 20% there.
    ages, shares = positions([(0, 2, 2, 1, 1), (0, 6, 6, 1, 1), (3, 9, 9, 0, 2), (20, 30, 30, 1, 1)])
    assert ages.tolist() == [2, 6, 30]
    assert shares == pytest.approx([1 / 4, 1 - (1 / 2 + 1 / 3) / 2, 1 - 0.8 / 2])


def test_turnbulls_estimate_shares_out_a_wide_interval():
    # The likelihood p·q³·(p + q)⁴·(1 − p − q)² is greatest at p = 0.2 and q = 0.6.
    ages, shares = positions([(0, 0, 1, 1, 1), (0, 1, 2, 1, 3), (0, 0, 2, 1, 4), (0, 2, 2, 0, 2)])
    assert ages.tolist() == [1, 2]
    assert shares == pytest.approx([0.2, 0.8], rel=1e-5)


def weibull_falls(logs, failures, log_life, hazard):
    """Return how far the profile falls at a life with this cumulative hazard, for each row of sorted log times."""
    total = logs[:, :failures].sum(axis=1)

    def free(k):
        return failures * (np.log(k * failures) - special.logsumexp(k[:, None] * logs, axis=1) - 1) + k * total

    def held(k):
        hazards = hazard * np.exp(np.minimum(k[:, None] * (logs - log_life), 300))
        return failures * np.log(k * hazard) + k * (total - failures * log_life) - hazards.sum(axis=1)

    def greatest(function):
        low, high = np.full(len(logs), -4.0), np.full(len(logs), 5.0)
        for _ in range(18):
            middle = (low + high) / 2
            rises = function(np.exp(middle + 1e-6)) > function(np.exp(middle))
            low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        return function(np.exp(low))

    return greatest(free) - greatest(held)


@pytest.mark.parametrize(("failures", "units", "samples"), [(5, 5, 4000), (5, 20, 4000), (100, 120, 2000)])
def test_bounds_of_90_percent_cover_about_90_percent(failures, units, samples):
    """A bound lies where the profile has fallen by a depth, so it covers the truth if the fall there is less."""
    times = np.sort(np.random.default_rng(1).weibull(2, (samples, units)))
    times = np.minimum(times, times[:, [failures - 1]])
    depth = depths(failures, 0.9)[0][0]
    lives = Lifetimes.merged(times[0], np.arange(units) < failures, np.ones(units))
    question = life_questions(["mission-time:0.9"], None)[0]
    for bound in answer(fit_law(lives, "weibull", 0.9), question, failures, 0.9).estimate[1:3]:
        assert weibull_falls(np.log(times[:1]), failures, math.log(bound), B10_HAZARD) == pytest.approx(depth, 1e-5)
    coverage = np.mean(weibull_falls(np.log(times), failures, math.log(B10_HAZARD) / 2, B10_HAZARD) < depth)
    print(f"{failures} failures among {units} units: {coverage:.1%}")
    assert coverage == pytest.approx(0.9, abs=0.025)


@pytest.mark.deep
@pytest.mark.parametrize(("failures", "units"), [(5, 10), (100, 150)])
def test_every_laws_measures_are_covered_about_90_percent_of_the_time(failures, units):
    covered = []
    for law, truth in {"weibull": (2, 9), "lognormal": (9, 3), "gamma": (3, 9), "exponential": (9,)}.items():
        source = LAWS[law].distribution(*truth)
        questions = life_questions(["mission-time:0.9", "reliability", "mttf"], [source.median()])
        for times in np.sort(source.rvs((60, units), random_state=2)):
            lives = Lifetimes.merged(
                np.minimum(times, times[failures - 1]), np.arange(units) < failures, np.ones(units)
            )
            fitted = fit_law(lives, law, 0.9)
            for question, true in zip(questions, [source.isf(0.9), 0.5, source.mean()]):
                _, lower, upper, _ = answer(fitted, question, failures, 0.9).estimate
                covered.append(lower < true < upper)
    print(f"{failures} failures among {units} units: {np.mean(covered):.1%}")
    assert np.mean(covered) == pytest.approx(0.9, abs=0.05)
