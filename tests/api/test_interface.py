"""What a program that builds on markovrel relies on."""

import pytest
from oracles import close

import markovrel


def test_a_new_value_keeps_the_explored_chain(monkeypatch):
    model = markovrel.parse("param a = 1; var x: 0..3; when x < 3 -> x += 1 : a; down when x == 3")
    assert float(model.solve("mttf")) == close(3)
    monkeypatch.setattr("markovrel.statespace.explore.explore", None)
    assert float(model.set(a=2).solve("mttf")) == close(1.5)
    with pytest.raises(markovrel.InputError, match="negative"):
        model.set(a=-1).solve("mttf")


def test_messages_name_options_as_the_caller_types_them(command):
    with pytest.raises(markovrel.InputError, match='t="10yr"'):
        markovrel.load("example:tmr").solve("reliability")
    assert "-t 10yr" in command("solve", "example:tmr", "-m", "reliability").err


def test_an_outline_keeps_what_is_sound():
    found = markovrel.outline("param λ = 1\nok -> : 3\nok -> failed : λ")
    assert [(name["name"], name["line"]) for name in found["names"]] == [("λ", 1), ("ok", 3), ("failed", 3)]
    assert [(item["severity"], item["line"]) for item in found["messages"]] == [("error", 2)]


def test_a_listener_can_cancel_work():
    def cancel(*_):
        raise KeyboardInterrupt

    with markovrel.session(progress=cancel), pytest.raises(KeyboardInterrupt):
        markovrel.load("example:tmr").solve("reliability", 1)
