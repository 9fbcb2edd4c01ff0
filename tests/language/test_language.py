import contextlib
import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import close

import markovrel
from markovrel.design.tmr.network import read_network
from markovrel.formats.prism.read import prism_spec
from markovrel.language.editing.write import write_model
from markovrel.language.expansion.expand import expand
from markovrel.language.syntax.parse import parse_model
from markovrel.support.diagnostics import Source

PAIR = 'title "Пара насосов с ремонтом"\nparam λ = 1e-3\nparam μ = 0.1\ndown: none\ntwo -> one : 2λ\none -> two : μ\none -> none : λ\n'


def rate_of(expression):
    return 1 / float(
        markovrel.parse(f"const x = 3; const list = [2, 5, 7]; down: b; a -> b : {expression}").solve("mttf")
    )


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("2x^2", 18), ("2x²", 18), ("2^3^2", 512), ("10 - 2^2", 6), ("1/8 h", 0.125), ("1/10^3 h", 1e-3), ("100 FIT", 1e-7),
        ("2/yr", 2 / 8760), ("3 per day", 1 / 8), ("1/(30 Minutes)", 2), ("10%", 0.1), ("2 × 10⁻³", 2e-3), ("5 − 2·x/2", 2),
        ("2e-1", 0.2), ("(0.1 + 0.2 - 0.3) * 1e20 + 1", 1), ("1 if x > 2 and not x == 4 else 2", 1), ("binomial(5, 2)", 10),
        ("mod(-1, x)", 2), ("floor(7/2) + ceil(7/2)", 7), ("sqrt(16) + abs(-1)", 5), ("log(exp(2))", 2), ("log(8, 2)", 3),
        ("sum(list[i] for i in 1..3 if i != 2)", 9), ("prod(list)", 70), ("count(i > 1 for i in 1..x)", 2), ("max(list)", 7),
        ("1 +\n 2", 3), ("(1\n + 2)", 3),
    ],
)  # fmt: skip
def test_expression_has_its_value(expression, value):
    assert rate_of(expression) == close(value, 1e-14)


def test_unit_line_changes_bare_numbers_only():
    model = markovrel.parse("unit yr; down: b; a -> b : 2 + 1/month")
    assert float(model.solve("reliability", "73 day")) == close(math.exp(-14 / 5))


def test_loops_choices_and_parallel_edges():
    text = "const n = 3; down: S[n]; for i in 0..n-1 { if i == 1 { S[i] -> S[i+1] : 2; S[i] -> S[i+1] : 2 } else { S[i] -> S[i+1] : 1 } }"
    assert float(markovrel.parse(text).solve("mttf")) == close(2.25)
    assert float(markovrel.parse(text).set(n=5).solve("mttf")) == close(4.25)


def test_a_state_is_its_printed_text():
    assert markovrel.parse('2 -> "2" : 1; 2 -> 01 : 1; 01 -> 1 : 1; 1 -> up : 1; up -> S[1,2] : 1').states == [
        "2",
        "01",
        "1",
        "up",
        "S[1,2]",
    ]


def test_a_derived_parameter_follows_until_it_is_set():
    model = markovrel.parse("param b = 2λ; param λ = 1; x -> y : b")
    assert model.set({"lambda": 3}).parameters == {"b": 6, "λ": 3}
    assert model.set(b=1).set(λ=3).parameters == {"b": 1, "λ": 3}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1251"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(encoding, line_end, write):
    text = PAIR.replace("λ", "a").replace("μ", "b").replace("\n", line_end)
    model = markovrel.load(write("m.mrel", text.encode(encoding)))
    assert model.title == "Пара насосов с ремонтом"
    assert float(model.solve("MTTF")) == close(51500)


def test_text_pasted_from_a_word_processor():
    text = (
        "TITLE “Pair”\nParam\u00a0µ = 10%\nDOWN: none\ntwo → one : 2×10⁻³\none → two : μ\none –> none : 3·10⁻³ − 2e−3"
    )
    assert float(markovrel.parse(text).solve("mttf")) == close(51500)


def test_shared_subexpressions_are_evaluated_once():
    lets = "".join(f"let a{i + 1} = (a{i} + a{i})/2\n" for i in range(200))
    assert float(markovrel.parse(f"param a0 = 4\n{lets}down: y; x -> y : a200").solve("mttf")) == 0.25


@pytest.mark.parametrize("name", [name for name in markovrel.examples() if "." not in name])
def test_written_text_parses_back_to_the_same_model(name):
    def rewritten(text):
        return write_model(replace(parse_model(Source("m", text)), is_edited=True), {})

    text = markovrel.example_text(name)
    before, after = (expand(parse_model(Source("m", version))) for version in (text, rewritten(text)))

    assert rewritten(rewritten(text)) == rewritten(text)
    assert (after.states, after.transitions.rates, after.down, after.labels) == (
        before.states,
        before.transitions.rates,
        before.down,
        before.labels,
    )


def _solved(text):
    markovrel.parse(text, max_states=500).solve("probabilities", 1)


PRISM = 'ctmc const int N = 2; const double r = 1/3; formula f = x < N; module A x : [0..N] init 0; [a] f -> r : (x\'=x+1) + 2 : true; endmodule module B = A [x=y] endmodule label "down" = x = N; rewards "w" [a] true : 1; endrewards'
READERS = [
    *(
        (_solved, markovrel.example_text(name).split("title")[1].split("\n", 1)[1])
        for name in ("tmr", "erasure", "flight", "pump-station", "1oo1")
    ),
    (lambda text: expand(prism_spec(Source("m.prism", text))), PRISM),
    (lambda text: read_network(Source("n.tmr", text)), markovrel.example_text("network")),
    (lambda text: markovrel.load("example:tmr").solve(query=text), 'P=? [ !"degraded" U[ 1 , 2 ] "down" ]'),
    (lambda text: markovrel.load("example:pump-station").solve(query=text), 'R{"capacity"}=? [ F count( ok ) < 6 ]'),
]
PIECES = st.one_of(
    st.sampled_from(
        [
            *"(){}[],;:=+-*/^<>!&|?\"'\n%²",
            "->",
            "..",
            "if",
            "else",
            "for",
            "in",
            "when",
            "not",
            "t",
            "0",
            "1e400",
            "0.5",
            "true",
            "h",
            "down",
            "n",
            "ok",
            "",
            "U",
            "F",
        ]
    ),
    st.text(max_size=3),
)


@settings(max_examples=max(600, settings().max_examples))
@given(
    st.sampled_from(READERS), st.lists(st.tuples(st.integers(0, 200), st.booleans(), PIECES), min_size=1, max_size=3)
)
def test_damaged_text_gives_a_model_or_a_diagnostic(reader, changes):
    read, words = reader[0], reader[1].split(" ")
    for place, replaces, piece in changes:
        place %= len(words)
        words[place : place + replaces] = [piece]
    try:
        read(" ".join(words))
    except markovrel.Error as problem:
        assert "error: " in str(problem)


@given(st.text(max_size=60))
def test_any_text_gives_a_model_or_a_diagnostic(text):
    with contextlib.suppress(markovrel.InputError):
        assert markovrel.parse(text).states


def test_a_number_may_have_a_thousand_digits():
    assert float(markovrel.parse(f"down: b; a -> b : 0.{'3' * 990}").solve("mttf")) == pytest.approx(3, rel=1e-12)
    with pytest.raises(markovrel.InputError, match="limit of 1000 digits"):
        markovrel.parse(f"down: b; a -> b : 0.{'3' * 1000}")
