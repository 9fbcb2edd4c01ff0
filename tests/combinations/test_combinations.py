"""Each question keeps its method or its refusal. MARKOVREL_RECORD=1 rewrites the table, and then its page."""

import os

import pytest
from combinations.table import KINDS, PAGE, file_of, page, rows_of


def compare(path, text):
    if os.environ.get("MARKOVREL_RECORD"):
        path.write_text(text, "utf-8")
    assert text.splitlines() == path.read_text("utf-8").splitlines()


@pytest.mark.parametrize("kind", KINDS)
def test_each_question_keeps_its_method_or_its_refusal(kind, folder):
    compare(file_of(kind), "\n".join(rows_of(kind)) + "\n")


def test_the_manual_shows_the_stored_table():
    compare(PAGE, page())
