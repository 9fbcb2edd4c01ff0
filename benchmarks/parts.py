"""Systems of independent parts, as whole processes: how the time grows, and the fleet beside Storm."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import markovrel
from benchmarks.measuring import MARKOVREL, in_turn, show

HERE = Path(__file__).parent
_GROUPS = """
part board[g in 1..{count}, i in 1..3] = Unit(λ = 1e-7 * (g + i/3), μ = 1/(4 + i + g/100))
down when any(atleast(2, board[g,1].down, board[g,2].down, board[g,3].down) for g in 1..{count})
"""


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        counts, commands = (334, 3334), []
        for count in counts:
            (path := Path(folder, f"{count}.mrel")).write_text(_GROUPS.format(count=count), "utf-8")
            commands.append([*MARKOVREL, "solve", path, "-m", "unavailability", "-t", "1..100", "--points", 100])
        rows = [[3 * count, own.seconds, round(own.megabytes)] for count, own in zip(counts, in_turn(commands, 3))]
        show("Different repairable parts in 2oo3 groups, at 100 times", ["parts", "seconds", "MB"], rows)

        pumps = [*MARKOVREL, "solve", HERE / "models" / "pumps.mrel", "-m", "unavailability", "-t", "inf"]
        [own] = in_turn([pumps], 3)
        show("200 like pumps, five repairers and a store", ["seconds", "MB"], [[own.seconds, round(own.megabytes)]])

        fleet, exported = HERE / "models" / "fleet.mrel", Path(folder, "fleet.prism")
        with warnings.catch_warnings(action="ignore"):
            markovrel.load(fleet).convert(exported)
        ours, storm = in_turn(
            [
                [*MARKOVREL, "solve", fleet, "-m", "unavailability", "-t", 100, "--format", "json"],
                [sys.executable, HERE / "storm.py", exported, 'P=? [ F[100,100] "down" ]'],
            ],
            1,
        )
    value, theirs = json.loads(ours.output)["results"][0]["value"], float(storm.output.split()[-1])
    row = [ours.seconds, storm.seconds, storm.seconds / ours.seconds, f"{abs(theirs / value - 1):.0e}"]
    show("The fleet of 1,048,576 states", ["ours (s)", "Storm (s)", "speed-up", "Storm differs by"], [row])
