"""The body of a text table in chunks of whole lines, which load apart from one another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Plan
from eccf_cli.inputs.files import File
from eccf_cli.inputs.text.cells import Cells, tokenise
from eccf_cli.inputs.text.dialect import decode


@dataclass(frozen=True)
class Chunk:
    """Either the lines that start within a range of bytes, or lines that are already in hand.

    `origin` is the offset of a range. Lines in hand are every `stride`-th from line `origin`.
    """

    file: File
    origin: int
    fraction: float
    stop: int = 0
    data: bytes | None = None
    stride: int = 1

    def _read(self) -> tuple[bytes, int]:
        if self.data is not None:
            return self.data, self.origin
        with self.file.path.open("rb") as stream:
            if self.origin:
                stream.seek(self.origin - 1)
                stream.readline()
            start = stream.tell()
            data = stream.read(max(0, self.stop - start))
            return data + stream.readline() if data and data[-1:] != b"\n" else data, start

    def load(self, sep: str, width: int) -> Loaded:
        data, start = self._read()
        loaded = Loaded(self, start, data)
        text = decode(data, self.file.name, loaded.warnings).removeprefix("\ufeff")
        loaded.cells = tokenise(text.removesuffix("\x1a"), sep, width, loaded.place)
        return loaded


class Loaded:
    cells: Cells

    def __init__(self, chunk: Chunk, start: int, data: bytes) -> None:
        self._chunk = chunk
        self._start = start
        self._data = data
        self.warnings: list[str] = []

    def positions(self, lines: Ints) -> Ints:
        """Numbers that rise through the file and do not depend on how it was cut."""
        if self._chunk.data is not None:
            return self._start + lines * self._chunk.stride
        lengths = [0, *map(len, self._data.splitlines(keepends=True))]
        return self._start + np.cumsum(lengths)[lines]

    def place(self, line: int) -> str:
        chunk = self._chunk
        before = self._start
        if chunk.data is None:  # only an error needs the count, so only now is the rest read
            with chunk.file.path.open("rb") as stream:
                sizes = (
                    min(1 << 22, self._start - done) for done in range(0, self._start, 1 << 22)
                )
                before = sum(stream.read(size).count(b"\n") for size in sizes)
        return f"{chunk.file.name}, line {before + line * chunk.stride + 1}"


@dataclass(frozen=True)
class Body:
    """Everything from line `line` on, which starts at byte `offset`."""

    file: File
    line: int
    offset: int
    bytes_per_cell: float

    def chunks(self, plan: Plan) -> Iterator[Chunk]:
        size = max(1, int(plan.cells * min(self.bytes_per_cell, 24)))
        if self.file.compression is not None:
            yield from self._in_sequence(size, *plan.shard)
            return
        stretches = plan.stretches(self.file.size - self.offset, size)
        for start, stop in stretches:
            yield Chunk(self.file, self.offset + start, 1 / len(stretches), self.offset + stop)

    def _in_sequence(self, size: int, k: int, count: int) -> Iterator[Chunk]:
        """A compressed stream cannot be entered midway, so a shard parses every count-th line."""
        line = self.line
        done = 0
        total = self.file.size
        with self.file.open_with_position() as (stream, raw):
            stream.read(self.offset)
            while data := stream.read(min(size * count, 1 << 25)):
                data += stream.readline()
                skip = (k - 1 - line) % count
                n_lines = data.count(b"\n")
                if count > 1:
                    data = b"\n".join(data.split(b"\n")[skip::count])
                fraction = (raw.tell() - done) / total
                done = raw.tell()
                yield Chunk(self.file, line + skip, fraction, data=data, stride=count)
                line += n_lines
