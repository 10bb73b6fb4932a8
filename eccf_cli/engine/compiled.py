"""The one place that owns numba's settings."""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from eccf_cli.arrays import Floats, Ints

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}

# Pass these to helpers: numba compiles a function again for each plain integer literal.
ZERO, ONE, TWO, THREE = cast(list[int], list(np.arange(4, dtype=np.int64)))


def compiled(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk where that is possible.

    Call it with one set of argument types only (see `floats` and `ints`). Jobs that share a cold
    cache then write identical entries, whichever comes first. Inside it, do not unpack the rows of
    one array into names: numba types those as strided, and loops over them do not vectorise.
    """
    try:
        return cast(F, numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:  # neither the install nor the home folder can be written
        folder = _private_temporary_folder()
        if folder is None or str(folder) == numba.config.CACHE_DIR:
            return cast(F, numba.njit(**_SETTINGS)(function))
        # numba reloads its settings from the environment, so both must change.
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(folder)
        return compiled(function)


def helper(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_SETTINGS)(function))


def scalar(function: F) -> F:
    """Compile a helper into the body of its caller's loop, keeping the order of its operations."""
    settings = _SETTINGS | {"fastmath": {"contract"}, "forceinline": True}
    return cast(F, numba.njit(no_cpython_wrapper=True, **settings)(function))


def floats(array: Any) -> Floats:
    """The array as compiled functions take it: float64, contiguous and writable."""
    return np.require(array, np.float64, ["C", "W", "E"])


def ints(array: Any) -> Ints:
    """The array as compiled functions take it: int64, contiguous and writable."""
    return np.require(array, np.int64, ["C", "W", "E"])


class _Listener(event.Listener):
    callback: Callable[[], None] | None = None

    def on_start(self, _: object) -> None:
        if self.callback:
            self.callback()

    def on_end(self, _: object) -> None:
        pass


_listener = _Listener()
event.register("numba:compile", _listener)


def on_compile(callback: Callable[[], None] | None) -> None:
    """Set what to call whenever a function is not in the cache and has to be compiled."""
    _listener.callback = callback


def _private_temporary_folder() -> Path | None:
    """A folder that only this user can write: the cache holds code that will be run."""
    try:
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        folder = Path(tempfile.gettempdir(), f"eccf-cache-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != user or status.st_mode & 0o022)
    return None if shared else folder
