"""Models in several files, expressions of the mission time, and the long forms of a periodic test."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import expm

import markovrel

T = "<system-mission-time/>"


def op(tag, *args):
    return f"<{tag}>" + "".join(a if isinstance(a, str) else f'<float value="{a}"/>' for a in args) + f"</{tag}>"


def event(name, expression):
    return f'\n<define-basic-event name="{name}">{op("add", expression)[5:-6]}</define-basic-event>'


def gate(formula):
    return f'<define-gate name="top">{formula}</define-gate>'


def include(file):
    return f'\n<include file="{file}"/>'


A, B, RATE = '<basic-event name="a"/>', '<basic-event name="b"/>', '<parameter name="rate"/>'
EITHER = gate(op("or", A, B))
DATA = op("model-data", event("a", 0.1), event("b", 0.2))
X = op("mul", RATE, T)
LAW = op("exponential", RATE, T)
SURVIVAL = op("exp", op("neg", X))


@pytest.fixture
def write(tmp_path):
    def write(name, *definitions):
        (path := tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        path.write_text(op("opsa-mef", *definitions), "utf-8")
        return path

    return write


@pytest.fixture
def one_event(write):
    rate = '<define-parameter name="rate"><float value="1e-4"/></define-parameter>'
    return lambda expression, *more: markovrel.load(write("in.xml", gate(A), event("a", expression), rate, *more))


def top(model, t=1000):
    return float(model.solve("unavailability", t))


def near(value):
    return pytest.approx(value, rel=1e-8, abs=0)


def test_files_one_after_another_are_one_model(write):
    gates, data = write("gates.mef", EITHER), write("data.opsa", DATA)
    model = markovrel.load([gates, data, data])
    assert top(model) == near(0.28)
    with pytest.raises(markovrel.InputError, match="give that file too"):
        markovrel.load(gates)
    with pytest.raises(markovrel.InputError, match="only an Open-PSA model may be several files"):
        markovrel.load([gates, "example:tmr"])
    run = subprocess.run([sys.executable, "-m", "markovrel", "solve", gates, data], capture_output=True, text=True)
    assert "0.28000" in run.stdout


def test_an_included_file_is_read_once_and_never_written_over(write):
    data = write("parts/data.xml", DATA)
    write("parts/more.xml", include("data.xml"))
    model = markovrel.load(write("in.xml", include("parts/more.xml"), include("parts\\data.xml"), EITHER))
    assert top(model) == near(0.28)
    with pytest.raises(markovrel.InputError, match=r"data\.xml"):
        model.convert(data)


@pytest.mark.parametrize(
    ("file", "says"),
    [
        ("../data.xml", "outside the model's folder"),
        ("link.xml", "outside the model's folder"),
        ("in.xml", "includes itself"),
        ("back.xml", "includes itself"),
        ("none.xml", "cannot read"),
        (".", "not a file"),
    ],
)
def test_an_include_stays_under_the_folder_and_has_no_cycle(file, says, write, tmp_path):
    write("model/back.xml", include("in.xml"))
    (tmp_path / "model/link.xml").symlink_to(write("data.xml", DATA))
    with pytest.raises(markovrel.InputError, match=rf"(?s)\.xml:2:.*{says}"):
        markovrel.load(write("model/in.xml", include(file), EITHER))


def test_an_include_keeps_to_the_folder_and_the_texts_of_a_host(write, tmp_path):
    data = write("data.xml", DATA)
    model = write("in.xml", include("data.xml"), EITHER)
    with markovrel.session(folder=tmp_path, texts={data: op("opsa-mef", event("a", 0.5), event("b", 0.5))}):
        assert top(markovrel.load(model)) == near(0.75)
    with (
        markovrel.session(folder=tmp_path / "inner", texts={model: model.read_text()}),
        pytest.raises(markovrel.InputError, match="will not read"),
    ):
        markovrel.load(model)


def test_the_spelling_of_xfta(tmp_path):
    (tmp_path / "in.xml").write_text(op("open-psa", gate(A), event("a", op("exponential", 1e-4, "<mission-time/>"))))
    assert top(markovrel.load(tmp_path / "in.xml")) == near(-math.expm1(-0.1))


def test_an_event_tree_is_passed_over_with_a_warning(write):
    path = write("in.xml", EITHER, DATA, '<define-initiating-event name="leak"/><define-event-tree name="E"/>')
    with pytest.warns(UserWarning, match="passed over: leak, E"):
        assert top(markovrel.load(path)) == near(0.28)


@pytest.mark.parametrize("law", [0.1, op("mul", 1e-4, T)])
def test_phi_factors_are_for_each_set(law, write):
    members = op("members", A, B, '<basic-event name="c"/>')
    factors = op("factors", *(op("factor", phi) for phi in (0.9, 0.07, 0.03)))
    group = f'<define-CCF-group name="G" model="phi-factor">{members}{op("distribution", law)}{factors}'
    model = markovrel.load(write("in.xml", gate(op("or", A, B)), group, "</define-CCF-group>"))
    assert top(model) == near(1 - (1 - 0.9 * 0.1) ** 2 * (1 - 0.07 * 0.1) ** 3 * (1 - 0.03 * 0.1))


Q = -math.expm1(-0.1)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (op("sub", 1, SURVIVAL), Q),
        (X, 0.1),
        (op("div", LAW, 2), Q / 2),
        (op("mul", 0.5, op("sub", 1, SURVIVAL)), Q / 2),
        (op("mul", 2, LAW), 2 * Q),
        (op("mul", LAW, LAW), Q * Q),
        (op("add", 0.01, op("mul", 0.99, LAW)), 0.01 + 0.99 * Q),
        (op("ite", op("lt", T, 500), op("mul", 1e-4, T), op("sub", op("mul", 2e-4, T), op("div", 1, 20))), 0.15),
        (op("min", 0.05, X), 0.05),
        (op("div", X, op("add", 1, X)), 1 / 11),
        (op("exponential", RATE, op("add", 500, T)), -math.expm1(-0.15)),
        (op("sub", 1, op("exp", op("neg", op("pow", X, 0.5)))), -math.expm1(-(0.1**0.5))),
        (op("sub", 1, op("mul", SURVIVAL, op("add", 1, X))), 1 - 1.1 * math.exp(-0.1)),
        (op("ite", op("gt", T, 200), op("exponential", RATE, op("sub", T, 200)), 0), -math.expm1(-0.08)),
        (op("add", 0.01, op("Weibull", 5000, 2, 100, T)), 0.01 - math.expm1(-(0.18**2))),
        (op("add", 0.01, op("GLM", 0, RATE, 9e-4, T)), 0.01 - 0.1 * math.expm1(-1)),
        (op("mul", 0.5, op("periodic-test", RATE, 300, 0, T)), -0.5 * math.expm1(-0.01)),
    ],
)
def test_an_expression_of_the_time_is_the_probability(expression, expected, one_event, tmp_path):
    model = one_event(expression)
    assert top(model) == near(expected)
    model.convert(tmp_path / "out.mrel")
    assert top(markovrel.load(tmp_path / "out.mrel")) == near(expected)


def test_a_falling_parameter_may_stand_in_a_rising_event(one_event):
    survival = f'<define-parameter name="R">{SURVIVAL}</define-parameter>'
    model = one_event(op("sub", 1, '<parameter name="R"/>'), survival)
    assert top(model.set(rate=2e-4)) == near(-math.expm1(-0.2))


@pytest.mark.parametrize(
    ("expression", "says"),
    [
        (SURVIVAL, "it falls"),
        (op("mul", X, SURVIVAL), "could not be proved"),
        (op("sub", X, op("mul", 1e-30, T, T)), "could not be proved"),  # it falls only after 5e25 h
        (op("ite", op("lt", T, 100), 0.1, 0.2), "may jump"),
        (op("mul", 1e-3, op("floor", X)), "steps"),
        (op("div", 0.1, op("sub", 1, X)), "may be 0"),
        (op("sub", X, 0.1), "at time 0"),
        (op("add", 0.1, op("periodic-test", RATE, 300, 0, T)), "falls at each test"),
        (op("sin", X), "plain numbers"),
        (op("periodic-test", 1, 1, 1, 10, 1, 0, 10, 1, 1, 0, T), "less than the time between"),
    ],
)
def test_what_is_not_proved_is_refused_with_its_line(expression, says, one_event):
    with pytest.raises(markovrel.InputError, match=rf"(?s)in.xml:2:.*{says}"):
        one_event(expression)


def test_a_probability_that_passes_one_or_comes_to_fall_is_refused(one_event):
    with pytest.raises(markovrel.InputError, match="reaches 1"):
        top(one_event(X), 10_001)
    with pytest.raises(markovrel.InputError, match="negative"):
        top(one_event(op("add", 0.5, X)).set(rate=-1e-4))


def by_matrices(rate, test_rate, repair, period, first, gamma, duration, available, sigma, omega, t):
    """The states are working, failed and in repair, and then working and failed under test."""
    generator = np.zeros((5, 5))
    generator[[0, 2, 2, 3], [1, 0, 1, 4]] = rate, repair * (1 - omega), repair * omega, test_rate
    generator -= np.diag(generator.sum(axis=1))
    p, now = np.eye(5)[0], 0
    for start in np.arange(first, t, period):
        p, now = p @ expm(generator * (start - now)), start
        p = np.array([0, 0, p[2], p[0] * (1 - gamma), p[0] * gamma + p[1]])
        if start + duration < t:
            p, now = p @ expm(generator * duration), start + duration
            p = np.array([p[0] + p[3], p[1] + p[4] * (1 - sigma), p[2] + p[4] * sigma, 0, 0])
    p = p @ expm(generator * (t - now))
    return p[1] + p[2] + p[4] + (0 if available else p[3])


@pytest.mark.parametrize(("first", "duration", "available"), [(50, 20, True), (50, 20, False), (0, 0, False)])
def test_the_longest_periodic_test(first, duration, available, one_event):
    args = [1e-3, 2e-3, 0.01, 300, first, 0.02, duration, available, 0.9, 0.05]
    written = [f'<bool value="{available}"/>' if isinstance(arg, bool) else arg for arg in args]
    model = one_event(op("periodic-test", *written, T))
    for t in (30, 660, 1000):
        assert top(model, t) == near(by_matrices(*args, t))
    assert top(one_event(op("periodic-test", *written, 660))) == near(by_matrices(*args, 660))


def test_a_test_cannot_be_set_to_outlast_its_period(one_event):
    model = one_event(op("periodic-test", 1e-3, 1e-3, 0.1, 300, 50, 0, 2, 1, 1, 0, T))
    with pytest.raises(markovrel.InputError, match="must end before"):
        top(model.set({"a.duration": 400}))


@pytest.mark.parametrize("first", [0, 50])
def test_a_periodic_test_with_repair(first, one_event):
    expected = by_matrices(1e-3, 0, 0.01, 300, first, 0, 0, True, 1, 0, 1000)
    assert top(one_event(op("periodic-test", 1e-3, 0.01, 300, first, T))) == near(expected)
    assert top(one_event(op("periodic-test", 5e-4, 0.005, 600, 2 * first, op("mul", 2, T)))) == near(expected)
