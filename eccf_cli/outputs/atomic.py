"""Output files that appear whole and together or not at all, and never in place of an input."""

import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from eccf_cli.errors import DataError, UsageError
from eccf_cli.runtime import scratch


def suffix_of(path: Path, allowed: Sequence[str], option: str) -> str:
    found = next((suffix for suffix in allowed if path.name.lower().endswith(suffix)), None)
    if found is None:
        raise UsageError(f"{option} {path}: the name must end in one of {', '.join(allowed)}.")
    return found


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise DataError(f"{path} is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        raise DataError(f"{path} is not a regular file. For a pipe, leave out -o.")
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    with _beside(path):
        pass


def check_distinct(outputs: Sequence[Path], inputs: Iterable[str | Path]) -> None:
    """Links and other spellings of a path count as that path."""
    resolved = [output.resolve() for output in outputs]
    for output, target in zip(outputs, resolved, strict=True):
        if resolved.count(target) > 1:
            raise UsageError(f"Two outputs would be written to {output}. Rename one.")
    existing = [output for output in outputs if output.exists()]
    for name in inputs:
        for output in existing:
            if os.path.isfile(name) and output.samefile(name):
                raise UsageError(f"Writing {output} would overwrite an input. Choose another name.")


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """An empty file in the same folder, and so on the same file system."""
    temporary = scratch.track(path.resolve().with_name(f".eccf-{secrets.token_hex(6)}.tmp"))
    try:
        temporary.touch(exist_ok=False)
        yield temporary
    except OSError as error:
        if error.filename not in (None, str(temporary)):
            raise  # an input that was being streamed
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.remove(temporary)


class Staging(ExitStack):
    """Files that are written aside, and take their places together at `commit`."""

    def __init__(self) -> None:
        super().__init__()
        self._written: dict[Path, Path] = {}

    def write(self, path: Path, writer: Callable[[IO[bytes]], object]) -> None:
        """A link is written through, and a file that is replaced passes on its mode and group."""
        temporary = self.enter_context(_beside(path))
        _copy_access(path, temporary, also=stat.S_IRUSR | stat.S_IWUSR)
        with temporary.open("wb") as stream:
            writer(stream)
            stream.flush()
            os.fsync(stream.fileno())  # a full network disk may object only now
        _copy_access(path, temporary)
        self._written[path.resolve()] = temporary

    def commit(self) -> None:
        """If one cannot take its place, the files that were there are put back."""
        with scratch.UNINTERRUPTED, ExitStack() as undo:
            for path, temporary in self._written.items():
                if path.is_file():
                    kept = self.enter_context(_beside(path))
                    kept.unlink()
                    try:
                        kept.hardlink_to(path)
                    except OSError:
                        shutil.copy2(path, kept)
                    undo.callback(kept.replace, path)
                temporary.replace(path)
                undo.callback(path.unlink)
            undo.pop_all()


def _copy_access(source: Path, target: Path, also: int = 0) -> None:
    """As far as there is a source, and this user and this file system allow."""
    with suppress(OSError, AttributeError):
        os.chown(target, -1, source.stat().st_gid)
    with suppress(OSError):
        target.chmod(stat.S_IMODE(source.stat().st_mode) | also)
