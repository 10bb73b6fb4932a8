"""The folder of compiled code: which build a process may use, and reading and writing it safely.

A *build* is a subfolder, named for all that the machine code depends on. numba's own cache looks
only at the file of the function that is called, and so runs stale code after a helper has changed.
"""

import getpass
import hashlib
import os
import platform
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

# Processors that a portable build can be for, best first, with the features that each needs.
PORTABLE = {
    "x86-64-v3": ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"),
    "generic": (),
}
_DIGEST_BYTES = 32

# Set by `eccf compile`, whose build must be whole in one folder and borrow from no other.
is_building = False


def folders() -> Iterator[Path]:
    """Where builds are looked for. New code goes into the first that can be written."""
    if chosen := os.environ.get("ECCF_CACHE_DIR"):
        yield Path(chosen)
    elif numbas := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(numbas, "eccf")
    else:
        with suppress(RuntimeError):  # there may be no home folder
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "eccf")
    if not is_building and (fallback := _private_temporary_folder()):
        yield fallback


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


def portable_processors() -> list[str]:
    """Those whose code this machine can run."""
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return ["generic"]
    return [name for name, needs in PORTABLE.items() if all(map(features.get, needs))]


@cache
def build_name(sources: Path, processor: str, features: str) -> str:
    """For all the Python files in `sources`, compiled by these libraries for this processor."""
    versions = (sys.modules[name].__version__ for name in ("numba", "llvmlite", "numpy"))
    about = (*versions, sys.version, sys.platform, platform.machine(), processor, features)
    digest = hashlib.sha256(repr(about).encode())
    for path in sorted(sources.rglob("*.py")):
        digest.update(path.relative_to(sources).as_posix().encode() + path.read_bytes())
    return f"{processor}-{digest.hexdigest()[:20]}"


def read(builds: list[str], entry: str) -> bytes | None:
    """The first whole copy of an entry. One that is empty, cut short or altered is passed over."""
    for path in (folder / build / entry for folder in folders() for build in builds):
        with suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
    return None


def write(build: str, entry: str, content: bytes) -> None:
    """Whole or not at all, since many jobs may write at once. Failing only costs a recompile."""
    for folder in folders():
        temporary = folder / build / f".{secrets.token_hex(6)}.tmp"
        try:
            temporary.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(temporary.with_name(entry))
            return
        except OSError:
            with suppress(OSError):
                temporary.unlink()
            if is_building:
                raise
