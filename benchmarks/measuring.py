"""Clocks and tables that the benchmarks share."""

import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tabulate import tabulate

MARKOVREL = [sys.executable, "-m", "markovrel"]
# A process starts with the peak memory of its parent, so a small one does the starting.
_LAUNCHER = """
import resource, subprocess, sys, time
began, cap = time.perf_counter(), int(sys.argv[1])
if cap:
    resource.setrlimit(resource.RLIMIT_CPU, (cap, cap))
is_cut_off = subprocess.run(sys.argv[2:], check=not cap).returncode != 0
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_maxrss, used.ru_utime + used.ru_stime, int(is_cut_off))
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    output: str
    cpu_seconds: float
    is_cut_off: bool


def whole_process(command: Sequence[Any], environment: Mapping[str, str] | None = None, most_cpu: int = 0) -> Run:
    launch = [sys.executable, "-S", "-c", _LAUNCHER, str(most_cpu), *map(str, command)]
    output = subprocess.run(
        launch, stdout=subprocess.PIPE, text=True, check=True, env={**os.environ, **(environment or {})}
    ).stdout
    printed, _, figures = output.rstrip().rpartition("\n")
    seconds, kilobytes, cpu_seconds, is_cut_off = map(float, figures.split())
    return Run(seconds, kilobytes / 1024, printed, cpu_seconds, bool(is_cut_off))


def in_turn(commands: Sequence[Sequence[Any]], repeats: int) -> list[Run]:
    """The median run of each command. They alternate, so that a drift of the machine hits all alike."""
    rounds = [[whole_process(command) for command in commands] for _ in range(repeats)]
    return [sorted(runs, key=lambda run: run.seconds)[repeats // 2] for runs in zip(*rounds)]


def median_seconds(work: Callable[[], Any], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def show(title: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [
        [f"{cell:.3g}" if isinstance(cell, float) else f"{cell:,}" if type(cell) is int else cell for cell in row]
        for row in rows
    ]
    print(f"\n{title}\n\n{tabulate(cells, columns, 'github', disable_numparse=True)}", flush=True)


def limited(seconds: float, work: Callable[[], Any]) -> tuple[Any, float] | None:
    """The result and the time of work that may never end; None if it did not, or failed."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(False)

    def timed() -> None:
        began = time.perf_counter()
        try:
            writer.send((work(), time.perf_counter() - began))
        except Exception:  # a peer may fail in any way
            writer.send(None)

    child = context.Process(target=timed)
    child.start()
    found = reader.recv() if reader.poll(seconds) else None
    child.kill()
    return found
