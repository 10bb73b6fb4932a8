"""Opening an input, whatever its compression, and whether it is a file or a pipe."""

from __future__ import annotations

import lzma
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from eccf_cli.errors import DataError, UsageError
from eccf_cli.runtime import scratch

_MAGIC = {b"\x1f\x8b": "gz", b"\xfd7zXZ\x00": "xz", b"\x28\xb5\x2f\xfd": "zst"}
ZARR_ROOTS = (".zgroup", "zarr.json")  # the file that stands for such a folder

# Beyond both of these, compressed data are taken for a fault or a trap.
_MOST_EXPANSION = 200
_ALWAYS_ALLOWED = 1 << 28
_BGZF_END = bytes.fromhex("1b0003000000000000000000")

_IN_R = "in R: x <- {}; write.csv(as.matrix(x), 'matrix.csv')"
_IN_PYTHON = "in the Python that wrote it: anndata.{}('{{name}}').write_h5ad('matrix.h5ad')"
_EXPORTS = {
    ".rds": _IN_R.format("readRDS('{name}')"),
    ".rda": _IN_R.format("get(load('{name}'))"),
    ".h5ad": _IN_PYTHON.format("read_h5ad"),
    ".zarr": _IN_PYTHON.format("read_zarr"),
    ".loom": _IN_PYTHON.format("io.read_loom"),
}


@dataclass(frozen=True)
class File:
    """`path` can be read again and again. `name` is what the user called it."""

    name: str
    path: Path
    compression: str | None = None
    is_temporary: bool = False
    made_from: tuple[Path, ...] = ()  # the files that were joined into it
    column: str = ""  # of those files, that gave the values

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> File:
        name = os.fspath(location)
        if name == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise UsageError("'-' reads standard input, but nothing is piped in.")
            file = cls.spooled("standard input", sys.stdin.buffer)
        elif not os.path.exists(name):
            raise DataError(f"{name}: no such file.")
        elif os.path.isdir(name):
            raise DataError(f"{name} is a folder, and a file is needed.")
        elif stat.S_ISREG(os.stat(name).st_mode) and not name.startswith(("/dev/fd", "/dev/stdin")):
            file = cls(name, Path(name).absolute())
        else:
            with open(name, "rb") as stream:
                file = cls.spooled(name, stream)
        return replace(file, compression=file._detect_compression())

    @classmethod
    def spooled(cls, name: str, stream: IO[bytes], packed: File | None = None) -> File:
        """A temporary copy of a stream, which may be the contents of a `packed` file."""
        path = scratch.temporary_file()
        with path.open("wb") as copy:
            while data := stream.read(1 << 20):
                copy.write(data)
                if packed is not None:
                    packed.check_expansion(copy.tell())
        return cls(name, path, is_temporary=True)

    def _detect_compression(self) -> str | None:
        with self.path.open("rb") as stream:
            start = stream.read(16)
            if start[:3] == b"BZh" and start[4:7] == b"1AY":
                return "bz2"
            # bgzip writes whole gzip members, so only its end marker shows that none was lost.
            if start[:2] == b"\x1f\x8b" and start[12:14] == b"BC":
                stream.seek(-len(_BGZF_END), os.SEEK_END)
                if stream.read() != _BGZF_END:
                    raise self.damaged("bgzip's end marker is missing")
        return next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), None)

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    @property
    def members(self) -> list[Path]:
        """The files whose bytes it stands for: itself, or those of a folder."""
        if self.path.name not in ZARR_ROOTS:
            return list(self.made_from) or [self.path]
        return sorted(path for path in self.path.parent.rglob("*") if path.is_file())

    def check_expansion(self, size: int) -> None:
        if size > max(_ALWAYS_ALLOWED, _MOST_EXPANSION * self.size):
            raise DataError(
                f"{self.name} expands to over {_MOST_EXPANSION} times its size and over 256 MB, "
                "which is the limit. If you trust it, unpack it first."
            )

    def damaged(self, cause: object) -> DataError:
        reason = str(cause).strip().partition("\n")[0].rstrip(".")[:200]
        return DataError(f"{self.name} is truncated or damaged ({reason}). Copy or make it again.")

    def unreadable(self, cause: object) -> DataError:
        """For a file that a library fails on, though nothing shows that it is damaged."""
        reason = str(cause).strip().partition("\n")[0].rstrip(".")[:200]
        ways = (way for ending, way in _EXPORTS.items() if ending in self.name.lower())
        way = next(ways, "with the program that wrote it, as TSV.").format(name=self.name)
        return DataError(
            f"{self.name} may be sound, but the library that reads it cannot ({reason}). Export "
            f"it {way}"
        )

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.open_with_position() as (stream, _):
            yield stream

    @contextmanager
    def open_with_position(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The decompressed stream, and the file beneath it."""
        with self.path.open("rb") as raw:
            if self.compression is None:
                yield raw, raw
                return
            from xopen import xopen

            try:
                opener: Any = xopen
                with opener(raw, "rb", threads=0, format=self.compression) as stream:
                    yield stream, raw
            except ImportError as error:
                raise DataError(f"{self.name}: {error}. Try: pip install 'xopen[zstd]'") from error
            except Exception as error:
                # Each decompressor that xopen may choose has error classes of its own.
                from_library = type(error).__name__ in ("IsalError", "ZstdError", "error")
                if from_library or isinstance(error, EOFError | zlib.error | lzma.LZMAError):
                    raise self.damaged(f"{self.compression}: {error}") from error
                if isinstance(error, OSError) and error.errno is None:
                    raise self.damaged(f"{self.compression}: {error}") from error
                raise

    def start(self, size: int = 1 << 16) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def decompressed(self) -> File:
        """For formats that need to seek."""
        if self.compression is None:
            return self
        with self.open() as stream:
            return self.spooled(self.name, stream, self)

    def rewritten(self, chunks: Iterator[str]) -> File:
        """A temporary file of this text, under the same name."""
        path = scratch.temporary_file()
        with path.open("w", encoding="utf-8", newline="") as copy:
            copy.writelines(chunks)
        return File(self.name, path, is_temporary=True)


@contextmanager
def library_errors(file: File) -> Iterator[None]:
    """Readers of binary formats fail on damaged input in more ways than can be listed.

    A part that is absent, or of a type that they do not know, points at another writer instead.
    """
    try:
        yield
    except (DataError, UsageError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        is_foreign = isinstance(error, KeyError | TypeError | AttributeError | NotImplementedError)
        is_foreign |= type(error).__name__ == "IORegistryError"
        is_broken = re.search("bad |checksum|truncated|corrupt|addr overflow|wrong ", str(error))
        raise (file.unreadable if is_foreign and not is_broken else file.damaged)(error) from error
