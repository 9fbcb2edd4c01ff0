import openpyxl
import pytest

import markovrel
from markovrel import InputError

LOG = "date,time,state\n2024-01-01,0,up\n2024-01-05,50,down\n"


@pytest.mark.parametrize(("heading", "columns"), [("mttr_days", None), ("outage_days", {"mttr": "outage_days"})])
def test_a_word_in_a_heading_scales_an_mttr(write, heading, columns):
    model = markovrel.load(write("m.csv", f"from,to,rate,{heading}\nup,down,0.001,2\n"), down="down", columns=columns)
    assert float(model.solve("unavailability", t="inf")) == pytest.approx(48 / 1048)


def test_a_short_unit_in_a_heading_scales_the_times_of_a_log(write):
    log = write("log.csv", "time_sec,state\n0,up\n7200,down\n")
    found = markovrel.fit(log, model=markovrel.parse("param λ\nup -> down : λ"))
    assert found.parameters["λ"]["value"] == pytest.approx(0.5)


def test_a_date_beside_an_amount_of_time_needs_a_choice(write):
    options = {"data": write("log.csv", LOG), "model": markovrel.parse("param λ\nup -> down : λ")}
    with pytest.raises(InputError, match="both 'date' and 'time'"):
        markovrel.fit(**options)
    with pytest.warns(UserWarning, match="'date' is not read"):
        assert markovrel.fit(**options, columns={"time": "time"}).parameters["λ"]["value"] == pytest.approx(1 / 50)
    with pytest.warns(UserWarning, match="'time' is not read"):
        assert markovrel.fit(**options, columns={"time": "date"}).parameters["λ"]["value"] == pytest.approx(1 / 96)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,rate,upper\nup,down,0.1,0.3\n", "'upper' is not read"),
        ("from;to;rate\nup;down;0.1;7\n", "column D has no heading"),
        ("state,up,down,,cost\nup,0,0.1,,5\ndown,2,0,,7\n", "'cost' is not read"),
    ],
)
def test_numbers_beside_a_model_get_a_warning(write, text, message):
    with pytest.warns(UserWarning, match=message):
        markovrel.load(write("m.csv", text), down="down").solve("mttf")


def test_a_sheet_of_states_names_its_unread_column(tmp_path):
    book = openpyxl.Workbook()
    for row in [["from", "to", "rate"], ["up", "down", 0.1]]:
        book.active.append(row)
    states = book.create_sheet("states")
    for row in [["state", "down", "reward:output", "cost"], ["up", "no", 1, 5], ["down", "yes", 0, 7]]:
        states.append(row)
    book.save(tmp_path / "m.xlsx")
    with pytest.warns(UserWarning, match="is not read") as caught:
        markovrel.load(tmp_path / "m.xlsx").solve("mttf")
    assert ["'cost'" in str(notice.message) for notice in caught] == [True]
