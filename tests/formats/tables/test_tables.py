import contextlib
from pathlib import Path

import networkx
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import close

import markovrel

STORED = Path(__file__).parent / "stored"
EDGES = "from,to,rate\ntwo,one,0.002\none,two,0.1\none,none,0.001\n"
MATRIX = ",two,one,none\ntwo,-0.002,0.002,0\none,0.1,-0.101,0.001\nnone,0,0,0\n"


@pytest.mark.parametrize(
    "text",
    [
        EDGES, MATRIX, EDGES.replace(",", "\t"), EDGES.replace(",", " | "), EDGES.replace(",", "   "),
        EDGES.replace(",", ";").replace(".", ","), MATRIX.replace(",", ";").replace(".", ","), "\ufeffsep=,\r\n" + EDGES + ",,\n",
        'Pumps, 2026\n\nNote,RATE,Target State,source\n"a, b","0,002",one,two\n\n,10%,two,one\n,1.0E-3,none,one\n',
        "from,to,rate (1/yr)\ntwo,one,17.52\none,two,1/10 h\none,none,8.76", "from,to,Rate [FIT]\ntwo,one,\"2,000,000\"\none,two,1e8\none,none,1e6",
        "from,to,rate per 10^6 hours\ntwo,one,2000\none,two,1e5\none,none,1000", "Rates\nfrom\\to,none,one,two\ntwo,,0.002,\none,0.001,,0.1\nnone,,,",
    ],
)  # fmt: skip
def test_tables_as_people_save_them(text, write):
    assert float(markovrel.load(write("m.csv", text), down="none", initial="two").solve("mttf")) == close(51500)


def test_free_names_become_parameters_that_a_table_fills(write):
    write("p.csv", "Parameter;Value;Unit\nλ;8,76;1/yr\nmu;1/10 h;\n")
    model = markovrel.load(
        write("m.csv", "from,to,rate\ntwo,one,2λ\none,two,μ\none,none,λ"), down="none", params="p.csv"
    )
    assert float(model.solve("mttf")) == close(51500)


def test_a_unit_in_the_header_scales_only_its_column(write):
    name = write("m.csv", "from,to,rate (1/day)\na,b,2")
    assert [float(markovrel.load(name, down="b", unit=unit).solve("mttf")) for unit in (None, "day")] == close(
        [12, 0.5]
    )


def workbook(*rows):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    sheet = book.create_sheet("Rates")
    for row in rows:
        sheet.append(row)
    book.save("m.xlsx")
    return "m.xlsx"


def test_workbook_with_numbered_states(folder):
    assert float(
        markovrel.load(workbook([], [None, "From", "To", "Rate"], [None, 1, 2.0, 1.234]), down="2").solve("mttf")
    ) == close(1 / 1.234)


def test_a_formula_with_no_value_names_its_cell(folder):
    with pytest.raises(markovrel.InputError, match="sheet 'Rates', row 2, column C.*no stored value"):
        markovrel.load(workbook(["from", "to", "rate"], ["a", "b", "=1/8"]))


RICH = """title "=SUM(1)"; unit yr; param λ = 1/3 "=note"; param b = 2λ; param open; let both = λ + b
state "=1+1" "@caption"; initial: "=1+1" = 0.25, "01" = 0.75; down: "-x"; label worn: "01"; reward r: "01" = b
"=1+1" -> "01" : both; "01" -> "-x" : open * 1e-30; "-x" -> "01" : 0.1"""


@pytest.mark.parametrize("suffix", ["xlsx", "mrel"])
def test_round_trip_keeps_everything(suffix, folder):
    model = markovrel.parse(RICH).set(b="3λ")
    model.convert(f"m.{suffix}")
    again, measures = markovrel.load(f"m.{suffix}"), ["unreliability", "reward:r", "probability:worn"]
    assert (again.title, again.unit, again.states, again.parameters) == (
        model.title,
        model.unit,
        model.states,
        model.parameters,
    )
    assert again.set(λ=2, open=5).solve(measures, 1).values == close(
        list(model.set(λ=2, open=5).solve(measures, 1).values)
    )


def test_text_stays_text_in_spreadsheets(folder):
    model = markovrel.parse(RICH).set(open=1)
    model.convert("m.xlsx")
    assert {cell.data_type for sheet in openpyxl.load_workbook("m.xlsx") for row in sheet.rows for cell in row} <= {
        "s",
        "n",
    }
    with pytest.warns(
        markovrel.ModelWarning, match="leaves out the down set, the initial distribution, the parameters"
    ):
        model.convert("m.csv")
    assert "\n'=1+1," in (folder / "m.csv").read_text("utf-8")
    assert markovrel.load("m.csv").states == ["=1+1", "01", "-x"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "prism", "graphml"])
def test_periodic_events_are_refused_not_dropped(suffix, folder):
    with pytest.raises(markovrel.InputError, match="periodic events"):
        markovrel.load("example:1oo1").convert(f"m.{suffix}")
    assert not list(folder.iterdir())


def test_graphs_and_matrices_in_memory(folder):
    model = markovrel.load("example:tmr")
    model.convert("m.graphml")
    matrix = np.array([[0, 0.002, 0], [0.1, 0, 0.001], [0, 0, 0]])
    for graph in (model.graph(), networkx.read_graphml("m.graphml")):
        assert float(markovrel.from_networkx(graph).solve("mttf")) == close(837475 / 3)
    assert float(markovrel.from_matrix(matrix, down=[2]).solve("mttf")) == close(51500)


@settings(max_examples=max(200, settings().max_examples))
@given(
    st.sampled_from([EDGES, MATRIX]),
    st.integers(0, 80),
    st.integers(0, 3),
    st.text(',;"\n\t 0.e-=#(/λ', max_size=4) | st.text(max_size=2),
)
def test_a_damaged_table_gives_a_model_or_a_diagnostic(tmp_path_factory, text, place, cut, piece):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text[:place] + piece + text[place + cut :], "utf-8")
    with contextlib.suppress(markovrel.InputError):
        assert markovrel.load(path).check()["states"] > 0


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.iterdir()))
def test_files_that_a_release_wrote_still_open(name):
    """Each holds example:tmr. Add to these files, and never write them anew."""
    model = markovrel.load(STORED / name, down="failed" if name.endswith(".csv") else None)
    assert float(model.solve("mttf")) == close(837475 / 3)


def test_a_parameter_with_a_unit_is_not_scaled_again(write):
    model = markovrel.load(write("m.csv", "from,to,rate (1/yr)\na,b,2*x"), down="b")
    model.set(x="0.25/yr").convert("m.mrel")
    lives = [model.set(x=0.25), model.set(x="0.25/yr"), markovrel.load("m.mrel")]
    assert [float(each.solve("mttf")) for each in lives] == close([17520] * 3)
