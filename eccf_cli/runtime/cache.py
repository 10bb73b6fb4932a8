"""The folder of compiled code: which build a process may use, and reading and writing it safely.

A *build* is a subfolder, named for all that the machine code depends on. numba's own cache looks
only at the file of the function that is called, and so runs stale code after a helper has changed.
"""

import getpass
import hashlib
import os
import platform
import re
import secrets
import shutil
import stat
import sys
import tempfile
import time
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
_BUILD = re.compile(r"[\w.-]+-[0-9a-f]{20}")
_UNUSED_SECONDS = 30 * 86400

# Set by `eccf compile`, whose build must be whole in one folder and borrow from no other.
is_building = False


def preferred() -> tuple[Path | None, bool]:
    """The folder to use if it is safe, and whether the user named it."""
    if chosen := os.environ.get("ECCF_CACHE_DIR"):
        return Path(chosen), True
    if numbas := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(numbas, "eccf"), True
    with suppress(RuntimeError):  # there may be no home folder
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "eccf"), False
    return None, False


def objection(path: Path | None, is_named: bool) -> str | None:
    """Why someone else could have put code there. The cache holds code that will be run."""
    if path is None or not hasattr(os, "getuid"):
        return None
    path = path.resolve()
    for each in (path, *path.parents):
        with suppress(OSError):
            status = each.stat()
            # In a sticky folder, such as /tmp, nobody can replace what another has made.
            if status.st_mode & stat.S_IWOTH and (
                each == path or not status.st_mode & stat.S_ISVTX
            ):
                return f"anyone can write to {each}"
            # A stranger can make a missing folder there first, and the user cannot have meant that.
            is_open = each.parent.stat().st_mode & stat.S_IWOTH and each != path
            if status.st_uid not in (0, os.getuid()) and (not is_named or is_open):
                return f"another user owns {each}"
    return None


def folders() -> Iterator[tuple[Path, bool]]:
    """Where builds are looked for, as `preferred` gives it. New code goes into the first that
    works."""
    folder, is_named = preferred()
    if folder and not objection(folder, is_named):
        yield folder, is_named
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        fallback = Path(tempfile.gettempdir(), f"eccf-cache-{user}")
        if not is_building:
            fallback.mkdir(mode=0o700, exist_ok=True)
            if not fallback.is_symlink() and not objection(fallback, False):
                yield fallback, False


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
    for path, is_named in (
        (x / build / entry, named) for x, named in folders() for build in builds
    ):
        with suppress(OSError):
            stored = path.read_bytes()
            is_whole = hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]
            if is_whole and not objection(path, is_named):
                with suppress(OSError):
                    os.utime(path.parent)  # so that it is not pruned
                return stored[_DIGEST_BYTES:]
    return None


def write(build: str, entry: str, content: bytes) -> None:
    """Whole or not at all, since many jobs may write at once. Failing only costs a recompile."""
    for folder, is_named in folders():
        temporary = folder / build / f".{secrets.token_hex(6)}.tmp"
        try:
            if not temporary.parent.exists():
                make_folder(temporary.parent)
                _prune(folder)
            if objection(temporary.parent, is_named):
                continue
            temporary.touch(0o644)  # whatever the umask allows
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            temporary.replace(temporary.with_name(entry))
            return
        except OSError:
            with suppress(OSError):
                temporary.unlink()
            if is_building:
                raise


def make_folder(folder: Path) -> None:
    for each in (*reversed(folder.absolute().parents), folder):
        if not each.is_dir():
            each.mkdir(0o755, exist_ok=True)


def _prune(folder: Path) -> None:
    """Each new version of eccf or of its libraries leaves a build behind."""
    for build in folder.iterdir():
        with suppress(OSError):
            if (
                _BUILD.fullmatch(build.name)
                and time.time() - build.stat().st_mtime > _UNUSED_SECONDS
            ):
                shutil.rmtree(build)
