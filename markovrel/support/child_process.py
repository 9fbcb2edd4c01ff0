"""A Python process that works for this one, and exchanges pickled messages with it.

It is started afresh, never forked. It imports nothing from the current folder, does not run the caller's script again,
leaves Ctrl-C to its parent, and ends when its parent does.

loky 3.7 cannot do this job. Its resource trackers import from the current folder whatever ``env`` says, it refuses to
start in a worker of ``multiprocessing.Pool``, and its workers outlive a parent that is killed.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

Orders = queue.SimpleQueue[Any]
Reply = Callable[[Any], None]

_BOOTSTRAP = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"sys.path[:] = sys.argv[2:]; from {__name__} import run_as_child; run_as_child()"
)
_CLOSED_PIPE = (EOFError, OSError, ValueError, pickle.UnpicklingError)


class ChildProcess:
    """Runs ``serve(orders, reply)``, which must be picklable. The ``name`` shows in lists of processes."""

    def __init__(self, name: str, serve: Callable[[Orders, Reply], None]) -> None:
        import psutil

        self._owner = os.getpid()
        self._popen: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, name, *_search_path()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self._process = psutil.Process(self._popen.pid)
        self.send(serve)

    @property
    def is_alive(self) -> bool:
        """Whether the process is running. It is False in a fork of the parent, which must leave the process alone."""
        return self._owner == os.getpid() and self._popen.poll() is None

    def memory(self) -> int:
        """Return the bytes of the process's resident memory."""
        import psutil

        try:
            return int(self._process.memory_info().rss)
        except psutil.NoSuchProcess:
            return 0

    def send(self, order: Any) -> None:
        """Send an order. If the process has ended, the order is lost, and ``receive`` tells of the end."""
        _write(self._popen.stdin, order)

    def receive(self) -> Any:
        """Wait for the next reply. None means that the process has ended."""
        try:
            return pickle.load(self._popen.stdout)
        except _CLOSED_PIPE:
            self.kill()
            return None

    def kill(self) -> None:
        """End the process and its own children."""
        if self._owner != os.getpid():
            return
        _kill_family(self._process)
        self._popen.wait()
        for pipe in (self._popen.stdin, self._popen.stdout):
            with suppress(OSError):
                pipe.close()


def _search_path() -> list[str]:
    """Return the caller's module path without the current folder, so that the child finds this markovrel."""
    home = Path(__file__).resolve().parents[__name__.count(".")]
    path = [entry for entry in sys.path if entry and Path(entry).resolve() != Path.cwd()]
    if home == Path.cwd():
        return [str(home), *path]  # a checkout comes before an installed copy
    return [*path, str(home)]


def _write(pipe: IO[bytes], message: Any) -> None:
    packed = pickle.dumps(message)
    with suppress(*_CLOSED_PIPE):
        pipe.write(packed)
        pipe.flush()


def _kill_family(process: Any) -> None:
    """Kill a process and its descendants. The process goes last, since it may be the caller."""
    import psutil

    with suppress(psutil.Error):
        for member in [*process.children(recursive=True), process]:
            with suppress(psutil.Error):
                member.kill()


def _listen(pipe: IO[bytes], orders: Orders) -> None:
    with suppress(*_CLOSED_PIPE):
        while True:
            orders.put(pickle.load(pipe))
    import psutil

    _kill_family(psutil.Process())  # the parent is gone


def run_as_child() -> None:
    from_parent = os.fdopen(os.dup(0), "rb")
    to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # on Windows, a library that loads would wait for our read of it
    os.dup2(2, 1)  # nothing that a library prints may mix with the replies
    serve = pickle.load(from_parent)
    orders = Orders()
    threading.Thread(target=_listen, args=(from_parent, orders), daemon=True).start()
    serve(orders, partial(_write, to_parent))
