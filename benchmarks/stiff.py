"""Chains that are large and stiff at once beside Storm, as whole processes."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import markovrel
from benchmarks.measuring import MARKOVREL, show, whole_process

HERE = Path(__file__).parent
MODEL = HERE / "models/restarts.mrel"
TIMES = {8: (1, 100, 87_600, 87_600_000), 10: (87_600, 87_600_000)}  # in hours, for each n
STORM_CAP = 20  # seconds of CPU time


def run() -> None:
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as scratch:
        for count, times in TIMES.items():
            exported, is_hopeless = Path(scratch) / f"restarts{count}.prism", False
            with warnings.catch_warnings(action="ignore"):
                markovrel.load(MODEL, set={"n": count}).convert(exported)
            solve = [*MARKOVREL, "solve", MODEL, "--set", f"n={count}", "--no-reduce", "--format", "json"]
            if not rows:
                whole_process([*solve, "-m", "unavailability", "-t", TIMES[8][-1]])  # compiles the kernels
            for time in times:
                ours = whole_process([*solve, "-m", "unavailability", "-t", time])
                [found], theirs = json.loads(ours.output)["results"], ["not run", ""]
                if not is_hopeless:  # Storm's work only grows with the time
                    query = f'P=? [ F[{time},{time}] "down" ]'
                    storm = whole_process([sys.executable, HERE / "storm.py", exported, query], most_cpu=STORM_CAP)
                    is_hopeless, theirs = storm.is_cut_off, [f"over {STORM_CAP}", ""]
                    if not is_hopeless:
                        gap = abs(float(storm.output.split()[-1]) / found["value"] - 1)
                        theirs = [f"{storm.cpu_seconds:.3g}", f"{gap:.0e}"]
                figures = [found["method"], ours.cpu_seconds, round(ours.megabytes), found["value"]]
                rows.append([4**count, time, *figures, f"{found['error'] / found['value']:.0e}", *theirs])
    columns = ["states", "hours", "method", "ours (s)", "ours (MB)", "value", "error", "Storm (s)", "Storm differs by"]
    show("Large and stiff chains, in CPU time", columns, rows)
