"""Each question keeps its method or its refusal. MARKOVREL_RECORD=1 rewrites the table, and then its page."""

import os

import pytest
from combinations.table import KINDS, PAGE, STORED, file_of, page, rows_of, rows_of_example

from markovrel.support.files import shipped_files


def compare(path, text):
    if os.environ.get("MARKOVREL_RECORD"):
        path.write_text(text, "utf-8")
    assert text.splitlines() == path.read_text("utf-8").splitlines()


@pytest.mark.parametrize("kind", KINDS)
def test_each_question_keeps_its_method_or_its_refusal(kind, folder):
    compare(file_of(kind), "\n".join(rows_of(kind)) + "\n")


def test_the_manual_shows_the_stored_table():
    compare(PAGE, page())


@pytest.mark.deep
def test_each_shipped_model_keeps_its_methods(folder):
    names = [name for name, path in shipped_files().items() if path.suffix == ".mrel"]
    compare(STORED / "examples.txt", "".join(f"{row}\n" for name in names for row in rows_of_example(name)))
