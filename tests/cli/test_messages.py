"""Each message has a snapshot in tests/errors/*.txt. MARKOVREL_RECORD=1 writes the new texts there.

A case is its files, each as ``< NAME: text`` with ⏎ for a line end, its command, its status and its messages.
"""

import os
import re
import shlex
from pathlib import Path

import pytest

ERRORS = Path(__file__).parent.parent / "errors"
CASE = re.compile(r"(?m)((?:^< .*\n)*)^\$ markovrel (.*)\n(?:(?!< |\$ ).*\n)*")


@pytest.mark.parametrize("path", sorted(ERRORS.glob("*.txt")), ids=lambda path: path.stem)
def test_bad_input_gives_its_message(path, command, write):
    def run(case):
        for name, text in re.findall(r"< (\S+): ?(.*)", case[1]):
            write(name, text.replace("⏎", "\n"))
        outcome = command(*shlex.split(case[2]))
        assert outcome.err, case[0]
        return f"{case[1]}$ markovrel {case[2]}\nexit {outcome.status}\n{outcome.err}\n"

    expected = path.read_text("utf-8")
    found = CASE.sub(run, expected)
    if os.environ.get("MARKOVREL_RECORD"):
        path.write_text(found, "utf-8")
    else:
        assert found.splitlines() == expected.splitlines()
