"""A process that makes views and downloads: both its own loop, and the handle by which the server holds it."""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from markovrel import Error, session
from markovrel.workbench.downloads import download_of
from markovrel.workbench.views import Request, quick_views, slow_views

Message = tuple[str, Any]
FINISHED, DIED = "finished", "died"
_BOOTSTRAP = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import work_for_ever; work_for_ever(sys.argv[1])"
_REHEARSAL = Request("param λ = 1e-3; down: c; a -> b : 2λ; b -> a : 1; b -> c : λ")
_BETWEEN_REPORTS = 0.25  # seconds


class _Cancelled(BaseException):
    """No Exception, so that nothing on the way takes it for a failure and carries on."""


def _kill_family(process: psutil.Process) -> None:
    """The parent goes last, since it may be the caller."""
    with suppress(psutil.Error):
        for member in [*process.children(recursive=True), process]:
            with suppress(psutil.Error):
                member.kill()


def _results(job: str, request: Request) -> Iterator[Message]:
    if job in ("quick", "slow"):
        yield from (quick_views if job == "quick" else slow_views)(request)
        return
    try:
        yield "file", download_of(request, job)
    except Error as problem:
        yield "refused", problem


def work_for_ever(role: str) -> None:
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # on Windows, a library that loads would wait for our read of it
    os.dup2(2, 1)  # nothing that a library prints may mix with the replies
    warnings.simplefilter("ignore")  # the views carry them
    jobs: queue.SimpleQueue[tuple[str, Request, threading.Event]] = queue.SimpleQueue()
    cancelled, reported = threading.Event(), 0.0

    def listen() -> None:
        latest = threading.Event()
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                order = pickle.load(orders)
                latest.set()
                if order is not None:
                    jobs.put((order[0], order[1], latest := threading.Event()))
        _kill_family(psutil.Process())  # the server is gone

    def send(kind: str, payload: Any) -> None:
        replies.write(pickle.dumps((kind, payload)))
        replies.flush()

    def progress(task: str, done: float, total: float | None) -> None:
        nonlocal reported
        if cancelled.is_set():
            raise _Cancelled
        if time.monotonic() > reported + _BETWEEN_REPORTS:
            reported = time.monotonic()
            send("progress", {"task": task, "done": float(done), "total": total and float(total)})

    if role == "quick":
        list(quick_views(_REHEARSAL))
    elif role == "slow":
        with suppress(AttributeError, OSError):
            os.nice(8)
        next(slow_views(_REHEARSAL))
    threading.Thread(target=listen, daemon=True).start()
    send("ready", None)
    while True:
        (job, request, cancelled), reported = jobs.get(), time.monotonic()
        try:
            with session(progress=progress, folder=request.folder):
                for message in () if cancelled.is_set() else _results(job, request):
                    if cancelled.is_set():
                        break
                    send(*message)
        except _Cancelled:
            pass
        except Exception as problem:
            traceback.print_exc()
            send("fault", f"markovrel has a fault here: {type(problem).__name__}: {problem}")
        send(FINISHED, None)


class WorkProcess:
    """Started afresh, never forked. Before it is ready it rehearses, which loads the libraries of its ``role``."""

    def __init__(self, role: str) -> None:
        home = str(Path(__file__).resolve().parents[2])
        path = [entry for entry in sys.path if entry and Path(entry).resolve() != Path.cwd()]
        path = [home, *path] if Path(home) == Path.cwd() else [*path, home]  # a model's folder is no place for code
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, role, *path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            process_group=0,  # Ctrl-C is for the server
        )
        self._family = psutil.Process(self._child.pid)
        self._messages: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self.is_ready, self.is_alive = False, True
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with self._child.stdout as replies, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                if (message := pickle.load(replies))[0] == "ready":
                    self.is_ready = True
                else:
                    self._messages.put(message)
        self.is_alive = False
        self._messages.put((DIED, None))
        self._child.wait()
        with suppress(OSError):
            self._child.stdin.close()

    def send(self, order: tuple[str, Request] | None) -> None:
        """None cancels the last order, which still ends with FINISHED."""
        with suppress(OSError, ValueError):
            self._child.stdin.write(pickle.dumps(order))
            self._child.stdin.flush()

    def receive(self, seconds: float | None) -> Message:
        try:
            return self._messages.get(timeout=seconds)
        except queue.Empty:
            return "", None

    def kill(self) -> None:
        self.is_alive = False
        _kill_family(self._family)
