import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from markovrel.cli.running import run

# MARKOVREL_EXAMPLES=1000 turns the quick, seeded property tests into a longer search.
_EXAMPLES = int(os.environ.get("MARKOVREL_EXAMPLES", 0))
settings.register_profile(
    "quick",
    max_examples=_EXAMPLES or 30,
    derandomize=not _EXAMPLES,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "deep: left to `run.py deep`, or to a search with MARKOVREL_EXAMPLES")
    if not config.option.markexpr and not _EXAMPLES:
        config.option.markexpr = "not deep"


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def write(folder):
    def write(name, content):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def command(folder, capfd, monkeypatch):
    monkeypatch.setenv("MARKOVREL_DEBUG", "1")
    return lambda *arguments: Outcome(run([str(argument) for argument in arguments]), *capfd.readouterr())
