"""Delays solved numerically, rare failures simulated, and the simulator's pace beside SimPy."""

import json
import os
import random
import time
import warnings
from collections.abc import Generator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import markovrel
from benchmarks.measuring import MARKOVREL, show, whole_process

MODELS = Path(__file__).parent / "models"
HORIZON = 100_000  # hours in each run of the workshop


def _solved(model: str, *options: str) -> tuple[dict[str, Any], float]:
    done = whole_process([*MARKOVREL, "solve", MODELS / f"{model}.mrel", "--format", "json", *options])
    return json.loads(done.output)["results"][0], done.cpu_seconds


def _numerically() -> None:
    rows = []
    for asked in ("mttf", "unreliability -t 1yr", "unreliability -t 1e11"):
        found, seconds = _solved("rebuild", "-m", *asked.split())
        rows.append([asked, found["value"], f"{found['error'] / found['value']:.0e}", seconds])
    show("The erasure code with a fixed rebuild", ["measure", "value", "error", "seconds"], rows)


def _rare_failures() -> None:
    rows: list[list[object]] = []
    simulated = ("--method", "simulation", "--rtol", "0.05")
    cases = {"rebuild": ("λ=1.6e-5", "λ=2.8e-7", "λ=5e-8"), "boards": ("base=7.6e-5", "base=1.3e-6", "base=2.3e-7")}
    for model, settings in cases.items():
        for setting in settings:
            asked = ("-m", "unreliability", "-t", "1yr", "--set", setting)
            if not rows:
                _solved(model, *asked, *simulated)  # compiles the kernels
            exact, (found, seconds) = _solved(model, *asked)[0]["value"], _solved(model, *asked, *simulated)
            shares = [f"{found['value'] / exact - 1:+.1%}", f"{found['error'] / found['value']:.1%}"]
            rows.append([model, exact, *shares, found["samples"], seconds])
    show("Rare failures, to ±5%", ["model", "probability", "off by", "half-width", "samples", "seconds"], rows)


def _our_pace() -> list[float]:
    """Moves in a run, and in a second. The accuracy is out of reach, so the time limit ends it."""
    model = markovrel.load(MODELS / "workshop.mrel")
    with patch.dict(os.environ, NUMBA_NUM_THREADS="1"), warnings.catch_warnings(action="ignore"):
        model.solve("accumulated:moves", HORIZON, method="simulation")
        began = time.process_time()
        [found] = model.solve("accumulated:moves", HORIZON, method="simulation", rtol=1e-9, timeout=4)["results"]
    return [found["value"], found["value"] * found["samples"] / (time.process_time() - began)]


def _simpy_pace(runs: int = 60) -> list[float]:
    import simpy

    moves, draw = 0, random.Random(0)

    def machine(world: Any) -> Generator[Any, Any, None]:
        nonlocal moves
        while True:
            yield world.timeout(draw.weibullvariate(100, 2))
            moves += 1
            yield world.timeout(10)
            moves += 1

    began = time.process_time()
    for _ in range(runs):
        world = simpy.Environment()
        for _ in range(3):
            world.process(machine(world))
        world.run(HORIZON)
    return [moves / runs, moves / (time.process_time() - began)]


def run() -> None:
    _numerically()
    _rare_failures()
    paces = {"markovrel": _our_pace(), "SimPy": _simpy_pace()}
    rows = [[name, round(moves), pace / 1e6] for name, (moves, pace) in paces.items()]
    show("The workshop, on one core", ["simulator", "moves in a run", "million moves a second"], rows)
