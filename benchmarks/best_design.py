"""The CPU time that a whole process takes to find the best design."""

import json
from pathlib import Path

from benchmarks.measuring import MARKOVREL, show, whole_process

SEARCHES: dict[str, list[object]] = {
    "two test intervals": [
        Path(__file__).parent / "models" / "two-tests.mrel",
        *("-t", "30yr", "--vary", "Ta=1 month..5 yr", "--vary", "Tb=1 week..5 yr", "--require", "pfd-avg < 0.005"),
    ],
    "a level of wear and an interval": [
        "example:condition-based",
        *("-t", "inf", "--vary", "k=1..4", "--vary", "T=1 week..12 month"),
    ],
}


def run() -> None:
    rows = []
    for name, arguments in SEARCHES.items():
        done = whole_process([*MARKOVREL, "find", *arguments, "-m", "mean-reward:cost", "--minimize", "--format=json"])
        best = json.loads(done.output)
        rows.append([name, best["achieved"], best["tried"], done.cpu_seconds])
    show("The best design", ["search", "least cost", "designs tried", "seconds"], rows)
