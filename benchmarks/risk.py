"""The tail and a quantile of a year's downtime on a stiff chain, as whole processes."""

import json
from pathlib import Path

from benchmarks.measuring import MARKOVREL, show, whole_process

MODEL = Path(__file__).parent / "models/restarts.mrel"
TARGETS = {"exceeds:downtime:24": 5, "quantile:downtime:99%": 25}  # seconds


def run() -> None:
    rows = []
    for measure, target in TARGETS.items():
        options = ["--set", "n=5", "--no-reduce", "--format", "json", "-t", "1yr", "-m", measure]
        ours = whole_process([*MARKOVREL, "solve", MODEL, *options])
        [result] = json.loads(ours.output)["results"]
        relative_error = f"{result['error'] / result['value']:.0e}"
        rows.append([measure, 4**5, ours.cpu_seconds, target, result["value"], relative_error])
    show("A year's downtime, in CPU time", ["measure", "states", "ours (s)", "target (s)", "value", "error"], rows)
