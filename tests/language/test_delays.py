"""What ``after`` means before anything is solved."""

import pytest

import markovrel
from markovrel.analysis.instance import instance_of_text
from markovrel.model.delays import Clock
from markovrel.support.diagnostics import InputError


def test_each_move_has_a_clock_of_its_own_in_file_order():
    text = """component Fan { param η; down: off; on -> off : after weibull(3, η); off -> on : after 2 day }
    part fan[i in 1..2] = Fan(η = i * 100 h)"""
    rates = instance_of_text("m", text).system.transitions.rates
    assert [rate.value for rate in rates] == [Clock(i, law) for i, law in enumerate(["weibull", "fixed"] * 2)]
    assert [[arg.value for arg in rate.args] for rate in rates] == [[3, 100], [48], [3, 200], [48]]


@pytest.mark.parametrize(
    "rate, value",
    [
        ("after", 4),
        ("after - 1", 3),
        ("after when true", 4),
        ("after if true else 1", 4),
        ("after exponential(2)", 0.5),
    ],
)
def test_these_are_rates(rate, value):
    instance = instance_of_text("m", f"param after = 4; a -> b : {rate}")
    assert instance.valuation.exact(tuple(instance.system.transitions.rates)) == [value]


@pytest.mark.parametrize(
    "text",
    [
        "a -> a : after 1; a -> a : 2",
        "var x: 0..1; when true -> x = 0 : after 1; when true -> x = 0 : 2",
        "a -> b : after 1; a -> b : 2; instantly { b -> a }",
    ],
)
def test_a_delayed_loop_stays_in_the_chain(text):
    rates = instance_of_text("m", text).chain().rates
    assert [rates.table[code].op for code in rates.codes] == ["delay"]


@pytest.mark.parametrize(
    "text, says",
    [
        ("a -> b : after (0 - 5) h", "is -5, and must be positive"),
        ("a -> b : after -5 h", "is a positive time"),
        ("a -> b : after wiebull(2, 3)", "did you mean 'weibull'"),
        ("a -> b : after weibull(2)", r"weibull\(shape, scale\)"),
        ("a -> b : after 2 * weibull(2, 3)", "stands alone"),
        ("a -> b : after uniform(-1, 3)", "can be negative"),
        ("a -> b : after t", "cannot depend on the time"),
        ("param f = 1; a -> b : after lognormal(8, f)", "error factor above 1"),
        ("var x: 0..3; when x < 3 -> x += 1 : after 2 - x", "the delay from 'x=2' to 'x=3' is 0"),
        ("a -> b : 1; every 1 { b -> a : after 2 }", "takes no time"),
        ("a -> b : 1; instantly { b -> a : after 2 }", "takes no time"),
    ],
)
def test_mistakes(text, says):
    with pytest.raises(InputError, match=says):
        instance_of_text("m", text).chain()


def test_units_are_checked():
    with pytest.raises(markovrel.InputError) as refusal:
        instance_of_text("m", "a -> b : after 2/h; b -> a : after weibull(3 h, 1 yr)")
    assert [own.message for own in refusal.value.diagnostics] == [
        "this is a rate, where a time belongs",
        "this is a time, where a plain number belongs",
    ]


@pytest.mark.parametrize("timing", ["after 2 day", "after (1 + d)/2", "after weibull(2, d) when true"])
def test_a_changed_model_is_written_back(timing, tmp_path):
    model = markovrel.parse(f"param d = 3; down: b; b -> a : d; a -> b : {timing}; initial: a").set(d=5)
    model.convert(tmp_path / "m.mrel")
    assert f"a -> b : {timing}\n" in (tmp_path / "m.mrel").read_text("utf-8")


@pytest.mark.parametrize(
    "arguments",
    [["equations"], ["check", "--jumps"], ["solve", "-m", "mttf", "--certify"]]
    + [["convert", "-o", f"m.{kind}"] for kind in ("prism", "csv", "xlsx", "graphml", "xml")],
)
def test_what_needs_rates_refuses_by_name(arguments, command):
    outcome = command(arguments[0], "example:battery", *arguments[1:])
    assert outcome.status in (1, 2) and "delay" in outcome.err and "is no rate" not in outcome.err


def test_lumping_and_forgetting_keep_the_clocks(command, write):
    write(
        "m.mrel",
        """var x[1..3]: bool = true; var y[1..3]: bool = true; var z: 0..7
        for i in 1..3 { when x[i] -> x[i] = false : 0.1; when y[i] -> y[i] = false : 0.2 }
        when count(y) < 2 and z == 0 -> z = 1 : 1
        when count(x) < 3 -> x[i] = true for i in 1..3 : after 2
        down when count(x) < 2 and z == 1""",
    )
    reduced, whole = (command("solve", "m.mrel", "-m", "mttf", *flag).out.split() for flag in ([], ["--no-reduce"]))
    assert float(reduced[reduced.index("mttf") + 1]) == pytest.approx(float(whole[whole.index("mttf") + 1]), rel=1e-8)
