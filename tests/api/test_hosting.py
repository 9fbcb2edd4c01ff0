"""The library inside other programs: threads, forks, odd folders, damaged caches and full disks."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from oracles import unit_down

import markovrel
from markovrel.studies import cluster

FLEET = """
import markovrel
TEXT = '''var x[1..14]: bool = true
for i in 1..14 { when x[i] -> x[i] = false : i/100; when not x[i] -> x[i] = true : 1 }
let out = 14 - count(x)
when out > 13 -> x[1] = true : 1e-30
down when not x[1]'''
def solve(_=None):
    return round(float(markovrel.parse(TEXT, reduce=False).solve("unavailability", 2)), 9)
"""
EXPECTED = round(float(unit_down("0.01", 1, 2)), 9)


def python(text, *arguments, **options):
    return subprocess.run(
        [sys.executable, "-P", "-c", text, *arguments], capture_output=True, text=True, timeout=300, **options
    )


def test_large_solves_in_threads_and_in_forked_workers():
    program = """
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
def work(i):
    model = markovrel.load("example:tmr")
    model.solve("unreliability", 10 + i, certify=True), model.formula("mttf"), model._repr_svg_()
    return solve()
with ThreadPoolExecutor(3) as threads:
    found = [solve(), *threads.map(work, range(3))]
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(set(found + pool.map(work, range(2))))
"""
    assert python(FLEET + program).stdout.strip() == str({EXPECTED})


def test_a_damaged_kernel_cache_is_rebuilt(tmp_path):
    program = "import numpy as np; from markovrel.solvers.inflow import _row_sums as f; s = np.zeros(1); f(np.arange(2), np.zeros(1, int), np.ones(1), s); print(s[0])"
    environment = {**os.environ, "MARKOVREL_CACHE": str(tmp_path)}
    for suffix in ("", ".nbc", ".nbi"):
        for file in tmp_path.rglob(f"*{suffix}") if suffix else []:
            data = file.read_bytes()
            file.write_bytes(data[: len(data) // 3] + bytes(len(data) // 3) + data[2 * (len(data) // 3) :])
        assert python(program, env=environment).stdout == "1.0\n"
    assert list(tmp_path.rglob("*.nbc"))


def test_an_edit_to_an_imported_file_leaves_no_stale_kernel_and_old_kernels_go(tmp_path):
    package = shutil.copytree(Path(markovrel.__file__).parent, tmp_path / "markovrel")
    (package / "probe.py").write_text(
        "from markovrel.support import constant\nfrom markovrel.support.compiled import kernel\n"
        "@kernel()\ndef value(): return constant.VALUE"
    )
    kernels = tmp_path / "cache" / "kernels"
    environment = {**os.environ, "MARKOVREL_CACHE": str(kernels.parent), "PYTHONPATH": str(tmp_path)}

    def compiled_with(value):
        (package / "support" / "constant.py").write_text(f"VALUE = {value}")
        program = "from markovrel.probe import value; print(value(), len(value.stats.cache_hits))"
        return python(program, env=environment).stdout.split()

    assert [compiled_with(1), compiled_with(1)] == [["1", "0"], ["1", "1"]]
    for name, days in (("old", 31), ("recent", 29)):
        (kernels / name / "inner").mkdir(parents=True)
        os.utime(kernels / name, (time.time() - days * 86_400,) * 2)
    assert compiled_with(22) == ["22", "0"]
    assert (kernels / "recent").exists() and not (kernels / "old").exists()


def test_a_formula_imports_nothing_from_the_current_folder(write):
    for name in ("random.py", "signal.py"):
        write(name, "raise SystemExit('the wrong module')")
    assert python("import markovrel; print(markovrel.load('example:unit').formula('mttf'))").stdout.startswith("MTTF")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("arguments", [[], ["-o", "/dev/full"]])
def test_a_full_disk_is_an_error(arguments):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "markovrel", "solve", "example:tmr", *arguments],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "space" in done.stderr


def test_a_scheduler_with_no_workers_says_so(monkeypatch):
    import distributed

    monkeypatch.setattr(cluster, "_PATIENCE", 1)
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as empty,
        pytest.raises(markovrel.InputError, match="no workers"),
    ):
        markovrel.load("example:tmr").sweep("mttf", vary={"c": [0.9, 1]}, scheduler=empty.scheduler_address)


def test_a_very_long_title_is_drawn(folder):
    markovrel.parse(f'title "{"word " * 9000}"\ndown: b\na -> b : 1').draw("d.svg")
    assert "word word" in (folder / "d.svg").read_text("utf-8")
