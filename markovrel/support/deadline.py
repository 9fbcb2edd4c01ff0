"""Runs work that cannot be interrupted in a process of its own, so that a time limit holds.

The process is started afresh, never forked, and serves later calls too.
"""

import atexit
import math
import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from markovrel.support import progress
from markovrel.support.resources import free_memory

_T = TypeVar("_T")
# The caller's own search path, so that the child finds this markovrel and nothing in the current folder.
_BOOTSTRAP = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class OutOfTime(Exception):
    pass


class OutOfMemory(Exception):
    pass


def serve() -> None:
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # nothing that a library prints may mix with the replies
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.setrecursionlimit(20_000)  # for pickling long formulas
    alarm = getattr(signal, "alarm", int)
    while requests.peek(1):
        seconds, packed = pickle.load(requests)
        alarm(math.ceil(min(seconds, 1e8)) + 10)  # in case the caller dies first
        try:
            outcome = True, pickle.loads(packed)()
        except Exception as problem:
            problem.add_note(traceback.format_exc())
            outcome = False, problem
        pickle.dump(pickle.dumps(outcome), replies)
        replies.flush()
        alarm(0)


class _Helper:
    def __init__(self) -> None:
        home = str(Path(__file__).resolve().parents[__name__.count(".")])
        path = [entry for entry in sys.path if entry and Path(entry).resolve() != Path.cwd()]
        path = [home, *path] if Path(home) == Path.cwd() else path  # a checkout comes before an installed copy
        self.owner = os.getpid()
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, *path, home], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def exchange(self, seconds: float, packed: bytes) -> bytes | None:
        try:
            pickle.dump((seconds, packed), self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


_idle: list[_Helper] = []


def _take_helper() -> _Helper:
    with suppress(IndexError):
        while True:
            helper = _idle.pop()
            if helper.owner == os.getpid() and helper.process.poll() is None:
                return helper
    return _Helper()


@atexit.register
def _stop_helpers() -> None:
    for helper in _idle:
        if helper.owner == os.getpid():
            helper.stop()


def within(seconds: float, task: str, work: Callable[[], _T]) -> _T:
    """``work`` and its result must be picklable."""
    import psutil

    helper, began, memory = _take_helper(), time.monotonic(), free_memory() / 2
    with ThreadPoolExecutor(1) as reader:
        try:
            reply = reader.submit(helper.exchange, seconds, pickle.dumps(work))
            while not wait([reply], timeout=min(0.1, seconds)).done:
                progress.report(task, time.monotonic() - began, seconds)
                if time.monotonic() - began > seconds:
                    raise OutOfTime
                if psutil.Process(helper.process.pid).memory_info().rss > memory:
                    raise OutOfMemory
            if (packed := reply.result()) is None:
                raise OutOfMemory
        except BaseException:
            helper.stop()
            raise
    _idle.append(helper)
    succeeded, outcome = pickle.loads(packed)
    if not succeeded:
        raise outcome
    return outcome
