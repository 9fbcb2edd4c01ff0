"""Tables as people lay them out."""

import numpy as np
import pytest
from oracles import close

import markovrel

MATRIX = "0,0.02,0\n0.5,0,0.01\n0,0,0"


@pytest.mark.parametrize(
    ("text", "down"),
    [
        (MATRIX, "3"),
        ("# wear\n# from new to dead, by rows\n0 0.02 0\n0.5 0 0.01 # worn\n0 0 0", "3"),
        ("ok,weak,dead\n" + MATRIX, "dead"),
        ("0,1,2\n" + MATRIX, "2"),
        ("ok,0,0.02,0\nweak,0.5,0,0.01\ndead,0,0,0", "dead"),
        ('"ok" "weak" "dead"\n"ok" -0.02 0.02 0\n"weak" 0.5 -0.51 0.01\n"dead" 0 0 0', "dead"),
        (",ok,weak,dead,Total\nok,,0.02,,0.02\nweak,0.5,,0.01,0.51\ndead,,,,0\nTotal,0.5,0.02,0.01,", "dead"),
        (",ok,weak,dead,,from the log\nok,,0.02,,,17\nweak,0.5,,0.01,,=3/4\ndead,,,\n\ncheck,0.53", "dead"),
        ("from,to,rate,unit\nok,weak,2e7,FIT\nweak,ok,12,1/day\nweak,dead,0.01,", "dead"),
        ("from,to,rate,unit\nok,weak,0.02,pump A\nweak,ok,0.5,pump A\nweak,dead,0.01,B", "dead"),
        ("from,to,rate\n,,1/day\nok,weak,0.48\nweak,ok,12\nweak,dead,0.24\nTotal,,12.72", "dead"),
        ("# from,to,rate\nok,weak,0.02\nweak,ok,0.5\nweak,dead,0.01\n\nTaken from the log of 2024,,", "dead"),
    ],
)
def test_one_chain_in_many_layouts(text, down, write):
    assert float(markovrel.load(write("m.csv", text), down=down).solve("mttf")) == close(0.53 / 0.0002)


def test_a_symmetric_matrix_keeps_its_first_row(write):
    model = markovrel.load(write("m.csv", "0,0.01,0.002\n0.01,0,0.5\n0.002,0.5,0"))
    assert model.states == ["1", "2", "3"]
    assert model.solve("probabilities", "inf").values.tolist() == close([1 / 3] * 3)


def test_whole_numbers_on_both_sides_are_names(write):
    assert markovrel.load(write("m.csv", "0,1,2\n1,0,0.5\n2,0.25,0")).states == ["1", "2"]


@pytest.mark.parametrize(("diagonal", "is_right"), [("-0.3333", True), ("-0.3343", False)])
def test_a_diagonal_must_be_right_to_its_printed_digits(diagonal, is_right, command, write):
    write("m.csv", f",ok,weak,dead\nok,{diagonal},0.1667,0.1667\nweak,0.5,-0.75,0.25\ndead,0,0,0")
    assert command("check", "m.csv").status == (0 if is_right else 2)


def test_names_that_differ_in_width_are_refused(write):
    with pytest.raises(markovrel.InputError, match="did you mean 'S1'"):
        markovrel.load(write("m.csv", "from,to,rate\nok,S1,1\nS1,ok,1\nＳ１,f,1"), down="f")


def test_sympy_matrix_with_a_vector_as_its_start():
    import sympy

    a = sympy.Symbol("a")
    rates = sympy.Matrix([[-2 * a, 2 * a, 0], [0, -a / 2, a / 2], [0, 0, 0]])
    model = markovrel.from_matrix(rates, down=[2], initial=np.array([0.25, 0.75, 0]))
    assert float(model.set(a=0.1).solve("mttf")) == close(0.25 * 5 + 20)
