"""Large chains beside Storm, as whole processes."""

import json
import statistics
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np

import markovrel
from benchmarks.measuring import MARKOVREL, in_turn, median_seconds, show, whole_process
from markovrel.solvers.transient.uniformization import Uniformization

HERE = Path(__file__).parent
# The constant that sets each model's size, its two values, and the time at which unavailability is asked for.
RULES = {"fleet": ("n", 17, 20, 100), "crew": ("n", 14, 17, 100), "line": ("size", 1562, 15624, 100)}
IMPORTED = {"cluster": ("N", 52, 128, 'P=? [ F[20,20] !"minimum" ]'), "tandem": ("c", 223, 511, "R=? [ I=0.2 ]")}


def _cases(scratch: Path, folder: Path | None) -> Iterator[tuple[str, bool, list[Any], list[Any], list[Any]]]:
    """A name, whether this is its larger size, our file with its setting, our question, and Storm's arguments."""
    for name, (constant, *sizes, time) in RULES.items():
        for size in sizes:
            path, exported = HERE / "models" / f"{name}.mrel", scratch / f"{name}{size}.prism"
            with warnings.catch_warnings(action="ignore"):
                markovrel.load(path, set={constant: size}).convert(exported)
            question = ["-m", "unavailability", "-t", time]
            yield (
                name,
                size == sizes[1],
                [path, "--set", f"{constant}={size}"],
                question,
                [exported, f'P=? [ F[{time},{time}] "down" ]'],
            )
    for name, (constant, *counts, query) in IMPORTED.items() if folder else ():
        for count in counts:
            path, setting = (folder or HERE) / f"{name}.prism", f"{constant}={count}"
            yield name, count == counts[1], [path, "--set", setting], ["--query", query], [path, query, setting]


def _beside_storm(folder: Path | None, repeats: int) -> None:
    rows, speedups = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for name, is_larger, model, question, arguments in _cases(Path(scratch), folder):
            options = ["--no-reduce", "--format", "json"]
            size = json.loads(whole_process([*MARKOVREL, "check", *model, *options]).output)
            solve = [*MARKOVREL, "solve", *model, *question, *options]
            whole_process(solve)
            ours, storm = in_turn([solve, [sys.executable, HERE / "storm.py", *arguments]], repeats)
            value, theirs = json.loads(ours.output)["results"][0]["value"], float(storm.output.split()[-1])
            speedups += [storm.seconds / ours.seconds] * is_larger
            figures = [
                ours.seconds,
                storm.seconds,
                storm.seconds / ours.seconds,
                round(ours.megabytes),
                round(storm.megabytes),
            ]
            rows.append([name, size["states"], size["transitions"], *figures, value, f"{abs(theirs / value - 1):.0e}"])
        first = whole_process(
            [*MARKOVREL, "solve", HERE / "models/fleet.mrel", "-m", "unavailability", "-t", 100],
            {"MARKOVREL_CACHE": scratch},
        )
    columns = [
        "model",
        "states",
        "transitions",
        "ours (s)",
        "Storm (s)",
        "speed-up",
        "ours (MB)",
        "Storm (MB)",
        "value",
        "Storm differs by",
    ]
    show("Whole processes", columns, rows)
    print(f"\nGeometric mean of the speed-ups at the larger sizes: {statistics.geometric_mean(speedups):.2f}")
    print(f"The first run of fleet after an install, which compiles the kernels: {first.seconds:.1f} s")


def _bandwidth() -> float:
    """Bytes in a second, as all threads add two arrays that no cache holds."""
    threads = numba.get_num_threads()
    arrays = [(np.ones(2**25), np.ones(2**25)) for _ in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        return (
            threads
            * 3
            * 2**28
            / median_seconds(lambda: list(pool.map(lambda pair: np.add(pair[0], pair[1], out=pair[0]), arrays)))
        )


def _steps() -> None:
    rows, bandwidth = [], _bandwidth()
    for name, (constant, *sizes, _) in RULES.items():
        for size in sizes:
            instance = markovrel.load(HERE / "models" / f"{name}.mrel", set={constant: size})._instance
            flow = instance.chain().rates
            chain, start = (
                Uniformization(flow, instance.valuation.floats(flow.table)),
                np.full(flow.size, 1 / flow.size),
            )
            run = chain.begin(start)
            seconds = median_seconds(lambda: chain.steps(run, np.zeros((0, flow.size)), 50), 5) / 50  # noqa: B023
            moved = (
                6 * len(flow) + 28 * flow.size
            )  # a source and a code for each edge; a start and three doubles for each state
            rows.append(
                [name, len(flow), seconds * 1e3, seconds / len(flow) * 1e9, f"{moved / seconds / bandwidth:.0%}"]
            )
    show(
        f"One step with every state occupied; the machine streams {bandwidth / 1e9:.0f} GB/s",
        ["model", "transitions", "ms", "ns for a transition", "share of bandwidth"],
        rows,
    )


def run(folder: Path | None, repeats: int) -> None:
    _beside_storm(folder, repeats)
    _steps()
