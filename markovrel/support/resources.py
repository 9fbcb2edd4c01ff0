"""Where the grammars, the shipped models and the user's cache are."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def data_folder(name: str) -> Path:
    """``grammar`` or ``models``: inside an installed wheel, or at the top of a checkout."""
    installed = _PACKAGE / "_data" / name
    return installed if installed.is_dir() else _PACKAGE.parent / name


def cache_folder() -> Path | None:
    """A private folder for what is slow to rebuild, or None if there is nowhere to write."""
    from platformdirs import user_cache_path

    try:
        folder = Path(os.environ.get("MARKOVREL_CACHE") or user_cache_path("markovrel"))
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def free_memory() -> int:
    """The bytes that large work may use, within a container's limit too."""
    import psutil

    available = int(psutil.virtual_memory().available)
    try:
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available
