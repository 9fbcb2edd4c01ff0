import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import psutil
import pytest

import markovrel

PUMP = """param lam = 1e-3/h "failure rate"
param mu = 0.1/h
initial: working
down: failed
working -> failed : lam
failed -> working : mu
"""


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """`markovrel edit pump.mrel`, as a user starts it."""
    model = tmp_path_factory.mktemp("workbench") / "models" / "pump.mrel"
    model.parent.mkdir()
    model.write_text(PUMP)
    command = [sys.executable, "-m", "markovrel", "edit", model, "--no-browser"]
    environment = {**os.environ, "PYTHONPATH": str(Path(markovrel.__file__).parent.parent)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            address = process.stdout.readline().strip()
            url = urlsplit(address)
            token = url.query.removeprefix("token=")
            yield SimpleNamespace(
                address=address, port=url.port, token=token, model=model, process=psutil.Process(process.pid)
            )
        finally:
            process.terminate()
