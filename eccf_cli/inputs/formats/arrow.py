"""Parquet and Feather, in either orientation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from eccf_cli.data.blocks import Block, Part, Plan, Source, texts
from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.formats.workbook import as_text_file, open_rows
from eccf_cli.inputs.objects import frame_block
from eccf_cli.inputs.request import Matrix, Request, column_named, is_id_word
from eccf_cli.inputs.text.descriptions import ANNOTATION_NAMES, fits
from eccf_cli.inputs.text.long_tables import long_kind
from eccf_cli.inputs.text.sample_rows import holds_ids, numbered
from eccf_cli.journal import Journal

_UNNAMED = "__index_level_0__"


@dataclass(frozen=True)
class Columnar:
    """A table that can be read by columns or by groups of rows."""

    file: File
    is_parquet: bool

    @classmethod
    def of(cls, file: File) -> Columnar:
        return cls(file.decompressed(), file.start(4) == b"PAR1")

    def open(self) -> Any:
        if not self.is_parquet:
            from pyarrow import feather

            return feather.read_table(self.file.path, memory_map=True, use_threads=False)
        from pyarrow import parquet

        limits = {"thrift_string_size_limit": 2**31 - 1, "thrift_container_size_limit": 2**31 - 1}
        return parquet.ParquetFile(
            self.file.path,
            buffer_size=1 << 16,
            pre_buffer=False,
            page_checksum_verification=True,
            **limits,
        )

    def schema(self, opened: Any) -> pa.Schema:
        """With a column for an index that pandas stored as a range."""
        schema = self.stored_schema(opened)
        counted = _range_index(schema)
        return schema.append(pa.field(counted[0], pa.int64())) if counted else schema

    def stored_schema(self, opened: Any) -> pa.Schema:
        return opened.schema_arrow if self.is_parquet else opened.schema

    def read(self, opened: Any, columns: list[str]) -> pa.Table:
        counted = _range_index(self.stored_schema(opened))
        stored = [name for name in columns if not counted or name != counted[0]]
        table = opened.read(stored, use_threads=False) if self.is_parquet else opened.select(stored)
        if not counted or len(stored) == len(columns):
            return table
        return pa.table(
            {name: counted[1] if name == counted[0] else table[name] for name in columns}
        )

    def group_sizes(self, opened: Any) -> list[int]:
        if not self.is_parquet:
            return [opened.num_rows]
        return [opened.metadata.row_group(k).num_rows for k in range(opened.num_row_groups)]

    def batches(self, opened: Any, groups: list[int], size: int) -> Iterator[pa.RecordBatch]:
        if not self.is_parquet:
            yield from opened.to_batches(size)
            return
        for group in groups:
            yield from opened.iter_batches(size, [group], use_threads=False)

    def rows(self) -> list[list[str]]:
        """As text under a header, with any pandas index first."""
        with library_errors(self.file):
            opened = self.open()
            schema = self.schema(opened)
            names = list(dict.fromkeys([*_index_columns(schema), *schema.names]))
            columns = map(_labels, self.read(opened, names).columns)
            return [names, *map(list, zip(*columns, strict=True))]


def _index_columns(schema: pa.Schema) -> list[str]:
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    names = (each if isinstance(each, str) else each.get("name") or _UNNAMED for each in stored)
    return [str(name) for name in names if str(name) in schema.names]


def _range_index(schema: pa.Schema) -> tuple[str, range] | None:
    """pandas keeps 1, 2, 3 in the metadata alone. Unnamed and from 0, it is no id."""
    for each in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(each, dict) and (each["name"] or (each["start"], each["step"]) != (0, 1)):
            name = str(each["name"] or _UNNAMED)
            if name not in schema.names:
                return name, range(each["start"], each["stop"], each["step"])
    return None


def _labels(column: Any) -> list[str]:
    if pa.types.is_floating(column.type):
        return [label or "" for label in as_labels(pd.Series(column.to_pylist(), dtype=float))]
    return ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]


def _is_numeric(kind: pa.DataType) -> bool:
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(check(kind) for check in checks)


def open_matrix(file: File, request: Request) -> Matrix:
    table = Columnar.of(file)
    label = "Parquet" if table.is_parquet else "Feather"
    with library_errors(file):
        opened = table.open()
        schema = table.schema(opened)
        sizes = table.group_sizes(opened)
        names = schema.names
        if not sum(sizes) or not names:
            raise DataError(f"{file.name} has no rows.")
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        if len(repeated):
            raise DataError(f"{file.name} has more than one column named {examples(repeated)}.")
        numeric = dict(zip(names, map(_is_numeric, schema.types), strict=True))
        index = _index_columns(schema)
        # pandas stores the row numbers of a filtered table, beside its real column of ids.
        spare = [
            name
            for name in index
            if name.startswith("__index") and numeric[name] and not numeric[names[0]]
        ]
        if long_kind(names, request.options.long, file.name):
            return open_rows(file, table.rows(), request)
        levels = [name for name in index if name not in spare]
        about = pd.DataFrame(
            {name: _labels(table.read(opened, [name]).column(0)) for name in levels}
        )
        # Of several levels in the index, the ids are the one that a sheet has, or the finest.
        fit = {
            n: (request.matches(about[n].tolist()) if request.matches else 0, about[n].nunique())
            for n in levels
        }
        first = max(levels, key=lambda name: fit[name], default=names[0])
        if request.options.feature_id is not None:
            first = names[column_named(request.options.feature_id, names, file.name)]
        others = [name for name in names if name != first and name not in spare]

        def row_ids() -> list[str]:
            return _labels(table.read(opened, [first]).column(0))

        in_rows, evidence = request.samples_are_in_rows([first, *others], row_ids, None)
        if in_rows:
            ids = row_ids()
            has_ids = first in index or holds_ids(first, ids, request)
            samples = ids if has_ids else numbered(len(ids), file.name, request)
            others = [name for name in others if name not in levels]
            source = _FeatureColumns(table, samples, others if has_ids else [first, *others])
            about_samples = about.drop(columns=first) if len(levels) > 1 else None
            return Matrix(source, label, True, evidence, about_samples, has_ids)

    measured = [
        name
        for name in others
        if numeric[name] and name not in levels and not _is_annotation(name, request)
    ]
    if not measured:  # numbers stored as text, or text features among them
        return replace(open_rows(file, table.rows(), request), format=label)
    is_measured = set(measured)
    annotation = [name for name in others if name not in is_measured]
    for name in annotation:
        if not numeric[name] and request.is_sample(name):
            return replace(open_rows(file, table.rows(), request), format=label)
    if annotation:
        request.journal.note(f"Columns of annotation, not samples: {examples(annotation, 6)}.")
    has_names = (
        not numeric[first] or first in index or (is_id_word(first) and not request.is_sample(first))
    )
    if not has_names:
        request.journal.note(f"{file.name} has no column of ids, so its features are numbered.")
    roles = _Roles(
        first if has_names else None, measured if has_names else [first, *measured], annotation
    )
    return Matrix(_FeatureRows(table, roles, sizes), label, False, evidence)


def _is_annotation(name: str, request: Request) -> bool:
    return fits(ANNOTATION_NAMES, name) and not request.is_sample(name)


@dataclass(frozen=True)
class _Roles:
    ids: str | None
    samples: list[str]
    annotation: list[str]


class _FeatureRows(Source):
    def __init__(self, table: Columnar, roles: _Roles, sizes: list[int]) -> None:
        self.table = table
        self.roles = roles
        self.samples = [name.strip() for name in roles.samples]
        self.is_local = table.file.is_temporary
        self.bounds = np.cumsum([0, *sizes])
        self.n_features = int(self.bounds[-1])
        # Each column's reader holds a page and perhaps a dictionary.
        self.resident_bytes = len(self.samples) * min(12 * max(sizes), 1 << 21)

    def parts(self, plan: Plan) -> Iterator[Part]:
        start, stop = plan.share(int(self.bounds[-1]))
        groups = np.flatnonzero((self.bounds[1:] > start) & (self.bounds[:-1] < stop))
        # Opening the file parses all of its metadata, so a part takes several small groups.
        for run in np.array_split(groups, min(groups.size, 64)) if start < stop else ():
            first = int(self.bounds[run[0]])
            last = int(self.bounds[run[-1] + 1])
            wanted = max(start, first), min(stop, last)
            load = partial(
                _load_rows, self.table, self.roles, run.tolist(), first, wanted, plan.cells
            )
            yield Part(load, (wanted[1] - wanted[0]) / (stop - start), large=True)


def _load_rows(
    table: Columnar,
    roles: _Roles,
    groups: list[int],
    first: int,
    wanted: tuple[int, int],
    cells: int,
) -> Iterator[Block]:
    # Every batch costs a little for each column, so a wide table needs many rows to a batch.
    size = max(cells // len(roles.samples), min(256, 32 * cells // len(roles.samples)), 1)
    with library_errors(table.file):
        opened = table.open()
        counted = _range_index(table.stored_schema(opened))
        for batch in table.batches(opened, groups, size):
            if counted:
                ids = pa.array(counted[1][first : first + batch.num_rows], pa.int64())
                batch = batch.append_column(counted[0], ids)
            start = first
            first = first + batch.num_rows
            if start >= wanted[1]:
                return
            if first <= wanted[0]:
                continue
            skip = max(0, wanted[0] - start)
            batch = batch.slice(skip, min(first, wanted[1]) - start - skip)
            numbers = range(start + skip, start + skip + batch.num_rows)
            names = (
                _labels(batch[roles.ids])
                if roles.ids is not None
                else [f"feature{k + 1}" for k in numbers]
            )
            about = {
                key: texts([t or None for t in _labels(batch[key])]) for key in roles.annotation
            }
            block = Block.of(names, numbers[0], _as_array(batch.select(roles.samples)))
            yield from replace(block, annotation=about).split(cells)


def _as_array(batch: pa.RecordBatch) -> Any:
    try:
        return batch.to_tensor(null_to_nan=True).to_numpy()
    except (pa.ArrowTypeError, pa.ArrowNotImplementedError):  # decimals, or a column of nulls
        columns = (
            column.cast(pa.float64()).to_numpy(zero_copy_only=False) for column in batch.columns
        )
        return np.column_stack(list(columns))


class _FeatureColumns(Source):
    def __init__(self, table: Columnar, samples: list[str], names: list[str]) -> None:
        self.table = table
        self.samples = samples
        self.names = names
        self.n_features = len(names)
        self.is_local = table.file.is_temporary

    def parts(self, plan: Plan) -> Iterator[Part]:
        step = max(1, plan.cells // len(self.samples))
        stretches = plan.stretches(len(self.names), step * -(-len(self.names) // (16 * step)))
        for start, stop in stretches:
            load = partial(_load_columns, self.table, self.names[start:stop], start, step)
            yield Part(load, 1 / len(stretches), large=True)


def _load_columns(table: Columnar, names: list[str], start: int, step: int) -> Iterator[Block]:
    with library_errors(table.file):
        opened = table.open()
        for first in range(0, len(names), step):
            columns = table.read(opened, names[first : first + step])
            frame = columns.to_pandas(ignore_metadata=True, use_threads=False)
            yield frame_block(frame, start + first, f"{table.file.name}: ")


def sheet_as_text(file: File, journal: Journal) -> File:
    return as_text_file(file, Columnar.of(file).rows())
