"""Temporary files, tracked so that they are removed even when a signal ends the run."""

import atexit
import os
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

# A signal waits for whoever holds this, such as outputs that are taking their places.
UNINTERRUPTED = threading.RLock()

_paths: set[Path] = set()


def temporary_file(suffix: str = "") -> Path:
    """An empty file that lasts until the process ends."""
    handle, name = tempfile.mkstemp(suffix, "eccf-")
    os.close(handle)
    return track(Path(name))


def track(path: Path) -> Path:
    _paths.add(path)
    return path


def remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
    _paths.discard(path)


@atexit.register
def remove_all() -> None:
    for path in list(_paths):
        remove(path)
