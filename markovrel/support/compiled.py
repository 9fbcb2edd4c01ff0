"""How hot loops are compiled. Importing this loads numba, so only the paths for large chains do.

The cache uses numba's internals, so pyproject.toml bounds numba's version.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from markovrel.support.resources import cache_folder
from markovrel.support.threads import ForkSafeLock

_configuring = ForkSafeLock()


class _CheckedCache:
    """numba's cache of one function, with two changes.

    It keeps a checksum, since damaged machine code would crash the process. And it loads only numba's
    runtime, where numba would load its whole compiler, which takes half a second and 60 MB.
    """

    def __init__(self, cache: Any) -> None:
        self._cache, self._load, self._save = cache, cache.load_overload, cache.save_overload
        self._index = Path(cache._cache_file._index_path)
        cache.load_overload, cache.save_overload = self.load, self.save

    def _files(self) -> list[Path]:
        return sorted(self._index.parent.glob(self._index.stem + ".*nb[ic]"))

    def _checksum(self) -> bytes:
        return hashlib.sha256(b"".join(file.read_bytes() for file in self._files())).digest()

    def load(self, signature: Any, context: Any) -> Any:
        from numba.core.runtime import rtsys

        with suppress(Exception):  # whatever is wrong with the files, compiling anew mends it
            if self._index.with_suffix(".sum").read_bytes() == self._checksum():
                rtsys.initialize(context)
                return self._cache._load_overload(signature, context) or self._load(signature, context)
        with suppress(OSError):
            for file in self._files():
                file.unlink()
        context.refresh()
        return None

    def save(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or another process at the same files
            self._save(signature, compiled)
            self._index.with_suffix(".sum").write_bytes(self._checksum())


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile with numba. The machine code is kept in the user's cache, so the install may be read-only."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        folder = cache_folder()
        with _configuring, suppress(RuntimeError, OSError):  # no folder may take the cache
            before = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = before or (os.fspath(folder / "kernels") if folder else "")
            try:
                if folder is not None:
                    dispatcher.enable_caching()
                    _CheckedCache(dispatcher._cache)
            finally:
                numba.config.CACHE_DIR = before
        return dispatcher

    return compile_lazily


@intrinsic
def _add_atomically(_: Any, counter: Any, amount: Any) -> Any:
    """Add to ``counter[0]``, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, args[0])
        return builder.atomic_rmw("add", array.data, args[1], "seq_cst")

    return numba.int64(counter, numba.int64), generate


_yield_core = numba.types.ExternalFunction("SwitchToThread" if os.name == "nt" else "sched_yield", numba.int32())


@kernel(inline="always")
def meet(arrivals: np.ndarray, expected: int) -> None:
    """A barrier: count this thread in ``arrivals[0]``, and wait until that many have been counted.

    numba's own thread pools would do this too, but one kind kills a forked child and the other aborts
    when two threads use it.
    """
    _add_atomically(arrivals, 1)
    while _add_atomically(arrivals, 0) < expected:
        _yield_core()
