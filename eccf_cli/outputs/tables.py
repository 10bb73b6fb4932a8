"""Writing a table in the format that its file's suffix names, a chunk of rows at a time."""

from __future__ import annotations

import gzip
import io
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eccf_cli import formula_guard
from eccf_cli.arrays import Column
from eccf_cli.errors import DataError, import_extra
from eccf_cli.outputs.atomic import suffix_of

SUFFIXES = (".tsv", ".csv", ".tsv.gz", ".csv.gz", ".parquet", ".json", ".xlsx")

_CHUNK_ROWS = 1 << 15
_ROW_GROUP_BYTES = 1 << 26
_SHEET_ROWS = 1_048_576
_SHEET_COLUMNS = 16_384
_SHEET_CHARACTERS = 32_767

# Some rows, as pieces that stand side by side: Arrow columns, or rows × columns of NumPy values.
Chunk = list[Any]


@dataclass(frozen=True)
class Table:
    """Results are written to 12 digits. A matrix of data is written exactly."""

    header: list[str]
    chunks: Iterable[Chunk]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Table:
        return cls(list(frame), _chunks(frame))

    @classmethod
    def of_parts(cls, frames: Iterator[pd.DataFrame]) -> Table:
        """To be read once."""
        first = cls.of(next(frames))
        return cls(first.header, chain(first.chunks, chain.from_iterable(map(_chunks, frames))))

    def rows(self) -> Iterator[list[Any]]:
        """With None for missing."""
        for chunk in self.chunks:
            pieces = [
                np.where(pd.isna(piece), None, piece).tolist()  # type: ignore[call-overload]
                if isinstance(piece, np.ndarray)
                else [[cell] for cell in piece.to_pylist()]
                for piece in chunk
            ]
            for parts in zip(*pieces, strict=True):
                yield [cell for part in parts for cell in part]


def _chunks(frame: pd.DataFrame) -> list[Chunk]:
    columns = [as_arrow(column) for _, column in frame.items()]
    firsts = range(0, max(1, len(frame)), _CHUNK_ROWS)
    return [[column.slice(first, _CHUNK_ROWS) for column in columns] for first in firsts]


def as_arrow(column: pd.Series | Column) -> pa.Array:
    """A column with nothing in it is text, so that a type does not depend on what was found."""
    array = pa.array(column, from_pandas=True)
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    is_text = pa.types.is_null(array.type) or pa.types.is_large_string(array.type)
    return array.cast(pa.string()) if is_text else array


def check_format(path: Path, option: str) -> None:
    if suffix_of(path, SUFFIXES, option) == ".xlsx":
        import_extra("xlsxwriter", "formats", "Writing .xlsx")


def write_table(table: Table, path: Path, stream: IO[bytes]) -> None:
    """In the format that `path` names."""
    suffix = suffix_of(path, SUFFIXES, "-o")
    if writer := {".parquet": _write_parquet, ".json": _write_json, ".xlsx": _write_xlsx}.get(
        suffix
    ):
        writer(table, stream)
    elif suffix.endswith(".gz"):  # with no name or time in it, the same table is the same file
        with gzip.GzipFile("", "wb", 4, stream, mtime=0) as packed:
            write_text(table, cast(IO[bytes], packed), "," if suffix == ".csv.gz" else "\t")
    else:
        write_text(table, stream, "," if suffix == ".csv" else "\t")


def write_text(table: Table, stream: IO[bytes], sep: str = "\t") -> None:
    stream.write((sep.join(_cells(pa.array(table.header), sep).to_pylist()) + "\n").encode())
    for chunk in table.chunks:
        lines = pc.binary_join_element_wise(*(_joined(piece, sep) for piece in chunk), sep)
        stream.write("".join(line + "\n" for line in lines.to_pylist()).encode())


def _joined(piece: Any, sep: str) -> pa.Array:
    """The piece's part of each line."""
    if isinstance(piece, np.ndarray):
        cells = _cells(pa.array(piece.ravel(), from_pandas=True), sep)
        starts = np.arange(len(piece) + 1, dtype=np.int32) * piece.shape[1]
        return pc.binary_join(pa.ListArray.from_arrays(starts, cells), sep)
    if pa.types.is_floating(piece.type):
        numbers = piece.to_pylist()
        return pa.array(["NA" if x is None else f"{x:.12g}" for x in numbers], pa.string())
    return _cells(piece, sep)


def _cells(array: pa.Array, sep: str) -> pa.Array:
    cells = array.cast(pa.string())
    if pa.types.is_string(array.type):
        if sep == ",":
            cells = formula_guard.added(cells)
        awkward = pc.match_substring_regex(cells, '[,"\r\n]' if sep == "," else '^"|[\t\r\n]')
        if pc.any(awkward).as_py():
            doubled = pc.replace_substring(cells, '"', '""')
            cells = pc.if_else(awkward, pc.binary_join_element_wise('"', doubled, '"', ""), cells)
    return cells.fill_null("NA")


def _row_groups(chunks: Iterable[Chunk]) -> Iterator[list[Chunk]]:
    group = []
    size = 0
    for chunk in chunks:
        group.append(chunk)
        size += sum(piece.nbytes for piece in chunk)
        if size >= _ROW_GROUP_BYTES:
            yield group
            group = []
            size = 0
    if group:
        yield group


def _write_parquet(table: Table, stream: IO[bytes]) -> None:
    from pyarrow import parquet

    writer = None
    try:
        for group in _row_groups(table.chunks):
            columns = []
            for pieces in zip(*group, strict=True):
                if isinstance(pieces[0], np.ndarray):
                    kind = pa.string() if pieces[0].dtype == object else pa.float64()
                    columns += [pa.array(c, kind, from_pandas=True) for c in np.vstack(pieces).T]
                else:
                    columns.append(pa.chunked_array(pieces))
            rows = pa.table(columns, table.header)
            writer = writer or parquet.ParquetWriter(
                stream, rows.schema, use_dictionary=False, write_page_checksum=True
            )
            writer.write_table(rows)
    finally:
        if writer:
            writer.close()


def _write_json(table: Table, stream: IO[bytes]) -> None:
    def spelt(cell: object) -> str:
        if isinstance(cell, float) and math.isinf(cell):  # JSON has no word for it
            return "1e999" if cell > 0 else "-1e999"
        return json.dumps(cell, ensure_ascii=False)

    keys = list(map(spelt, table.header))
    stream.write(b"[")
    for index, row in enumerate(table.rows()):
        fields = ", ".join(f"{key}: {spelt(cell)}" for key, cell in zip(keys, row, strict=True))
        stream.write(f"{',' if index else ''}\n{{{fields}}}".encode())
    stream.write(b"\n]\n")


def _write_xlsx(table: Table, stream: IO[bytes]) -> None:
    xlsxwriter = import_extra("xlsxwriter", "formats", "Writing .xlsx")
    whole = io.BytesIO()
    book = xlsxwriter.Workbook(whole, {"in_memory": True, "use_zip64": True})
    sheet = book.add_worksheet("eccf")
    sheet.freeze_panes(1, 0)
    for number, row in enumerate([table.header, *table.rows()]):
        longest = max((len(cell) for cell in row if isinstance(cell, str)), default=0)
        if number >= _SHEET_ROWS or len(row) > _SHEET_COLUMNS or longest > _SHEET_CHARACTERS:
            raise DataError("The table is too large for a worksheet. Write .tsv or .parquet.")
        for column, cell in enumerate(row):
            if isinstance(cell, bool):
                sheet.write_boolean(number, column, cell)
            elif isinstance(cell, int | float) and math.isfinite(cell):
                sheet.write_number(number, column, cell)
            else:
                sheet.write_string(number, column, "NA" if cell is None else str(cell))
    book.close()
    stream.write(whole.getbuffer())
