"""Chains in discrete time: a million states beside Storm, as whole processes, and many steps of a small chain."""

import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import markovrel
from benchmarks.measuring import MARKOVREL, median_seconds, show, whole_process

HERE = Path(__file__).parent
MODEL = HERE / "models/walk.mrel"
STORM_CAP = 25  # seconds of CPU time
QUESTIONS: dict[str, tuple[list[object], str]] = {
    "1,000 steps": (["-m", "probability:worn", "-t", 1000], 'P=? [ F[1000,1000] "worn" ]'),
    "mean time to absorption": (["-m", "mttf"], 'R=? [ F "down" ]'),
}


def run() -> None:
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as scratch:
        exported = Path(scratch) / "walk.prism"
        with warnings.catch_warnings(action="ignore"):
            markovrel.parse(MODEL.read_text() + "reward steps when true : 1").convert(exported)
        for name, (options, query) in QUESTIONS.items():
            solve = [*MARKOVREL, "solve", MODEL, *options, "--format", "json"]
            whole_process([*solve, "--set", "n=310"])  # compiles the kernels
            ours = whole_process(solve)
            [found] = json.loads(ours.output)["results"]
            storm = whole_process([sys.executable, HERE / "storm.py", exported, query], most_cpu=STORM_CAP)
            theirs = [f"over {STORM_CAP}", ""]
            if not storm.is_cut_off:
                theirs = [
                    f"{storm.cpu_seconds:.3g}",
                    f"{abs(float(storm.output.split()[-1]) / found['value'] - 1):.0e}",
                ]
            rows.append([name, found["method"], found["value"], ours.cpu_seconds, *theirs])
    columns = ["question", "method", "value", "ours (s)", "Storm (s)", "Storm differs by"]
    show("A million states in steps, in CPU time", columns, rows)
    deck = markovrel.load("example:bridge-deck")
    times = [[steps, 1000 * median_seconds(partial(deck.solve, "unavailability", steps))] for steps in (10, 10**12)]
    show("Three states", ["steps", "ms"], times)
