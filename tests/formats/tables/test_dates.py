"""Dates in a log: the whole column settles the order of day and month."""

import pytest

from markovrel.formats.tables.logs import read_log
from markovrel.support.diagnostics import InputError


def hours_between(tmp_path, first, second):
    path = tmp_path / "log.csv"
    path.write_text(f'date,state\n"{first}",up\n"{second}",down\n')
    [history], _ = read_log(path, "h")
    return history[1].time


@pytest.mark.parametrize(
    ("first", "second", "hours"),
    [
        ("01/02/2024", "13/02/2024", 12 * 24),
        ("01/02/2024", "01/13/2024", 11 * 24),
        ("2024/01/02", "2024/02/01", 30 * 24),
        ("31.12.99 23:00", "1.1.00 1:30", 2.5),
        ("Jan 5, 24 12:00 am", "5 January 2024 14:30 PM", 14.5),
    ],
)
def test_the_column_settles_the_order(tmp_path, first, second, hours):
    assert hours_between(tmp_path, first, second) == hours


@pytest.mark.parametrize(
    "second", ["02/14/2024", "14/02", "Mon 14 2024", "14/02/2024 10:00 EST", "14/02/2024 13:00 am"]
)
def test_a_date_that_would_need_a_guess_is_refused(tmp_path, second):
    with pytest.raises(InputError, match="is no date like the others"):
        hours_between(tmp_path, "13/02/2024", second)
