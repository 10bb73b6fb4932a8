"""Datasets from Python objects: DataFrames, arrays, sparse matrices and AnnData."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block, InMemory, texts
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.positions import Positions
from eccf_cli.data.profile import share_whole
from eccf_cli.data.selection import as_names, is_alias
from eccf_cli.data.variables import are_labels, as_labels, infer
from eccf_cli.errors import DataError, UsageError, examples
from eccf_cli.inputs.request import Matrix, check_unique, made_unique
from eccf_cli.journal import Journal


def frame_block(frame: pd.DataFrame, first: int = 0, origin: str = "") -> Block:
    """Columns of numbers are continuous features, and all others are categorical."""
    names = [str(name) for name in frame.columns]
    types = pd.api.types
    kinds = set(frame.dtypes)
    if kinds and all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return Block.of(names, first, frame.sparse.to_coo().T.tocsr())
    numeric = {k for k in kinds if types.is_numeric_dtype(k) and not types.is_bool_dtype(k)}
    if numeric == kinds:
        return Block.of(names, first, frame.to_numpy(float, na_value=np.nan).T)
    block = Block.of(names, first, np.empty(frame.shape[::-1]))
    for row, (_, column) in enumerate(frame.items()):
        if column.dtype in numeric:
            block.values[row] = column.to_numpy(float, na_value=np.nan)
            continue
        variable = infer(column, None, origin)
        declared = isinstance(column.dtype, pd.CategoricalDtype) or are_labels(as_labels(column))
        if variable.is_categorical and not declared:
            # Numbers held as objects are a continuous feature, however few values they take.
            try:
                variable = infer(column, False)
            except DataError:
                variable = infer(column, True)
        block.values[row] = variable.values
        block.categorical[row] = variable.is_categorical
        if variable.levels is not None:
            block.levels[first + row] = variable.levels
    return block


def about_genes(genes: pd.DataFrame, values: Any) -> Block:
    """A block with AnnData's `var` as its names, and as annotation the columns that name genes."""
    kept = [
        key for key in genes if is_alias(str(key)) or not pd.api.types.is_numeric_dtype(genes[key])
    ]
    block = Block.of([str(name) for name in genes.index], 0, values)
    return replace(block, annotation={str(key): texts(as_labels(genes[key])) for key in kept})


def log_base(logged: object) -> float | None:
    """From what scanpy keeps in `uns["log1p"]`, where no base means e."""
    return float(logged.get("base") or np.e) if isinstance(logged, Mapping) else None


def count_layers(layers: Mapping[str, Any]) -> list[str]:
    """Those whose first values are counts, the likeliest by name first. They may be on disk."""

    def holds_counts(layer: Any) -> bool:
        if hasattr(layer, "nnz") or not hasattr(layer, "shape"):  # sparse: in memory, or in a file
            first = layer.data[:2000] if hasattr(layer, "nnz") else layer["data"][:2000]
        else:
            first = layer[:4, :2000]
        first = np.asarray(first.data if hasattr(first, "nnz") else first, float)
        return share_whole(first) > 0.99 and bool(first.any())

    found = [name for name, layer in layers.items() if layer is not None and holds_counts(layer)]
    return sorted(found, key=lambda name: not re.search("count|raw|umi", name, re.IGNORECASE))


def from_anndata(data: Any, layer: str | None = None, use_raw: bool = False) -> Matrix:
    raw = use_raw or (layer == "raw" and "raw" not in data.layers)
    if use_raw and layer is not None:
        raise UsageError("Give layer or use_raw, not both.")
    if raw and data.raw is None:
        raise DataError("This AnnData has no .raw.")
    if not raw and layer not in (None, "X", *data.layers):
        raise DataError(
            f"There is no layer {layer!r}, only {examples(['X', *filter(None, data.layers)], 12)}."
        )
    values = data.raw.X if raw else data.X if layer in (None, "X") else data.layers[layer]
    block = about_genes(data.raw.var if raw else data.var, _transposed(values))
    source = InMemory(block, [str(name) for name in data.obs_names])
    source.measure = layer or ""
    # From version 0.14, anndata lists X among the layers, under None.
    layers = {name: values for name, values in data.layers.items() if name is not None}
    others = layers | ({} if data.raw is None else {"raw": data.raw.X})
    source.log_base = log_base(data.uns.get("log1p"))
    source.count_layers = count_layers(others | {"X": data.X})
    if layer is None and not use_raw and source.count_layers and "X" not in source.count_layers:
        source.open_counts = lambda: from_anndata(data, source.count_layers[0]).source
    source.positions = {str(key): partial(Positions.of, x) for key, x in data.obsm.items()}
    return Matrix(source, "AnnData", True, annotation=data.obs.reset_index(drop=True))


def _transposed(values: Any) -> Any:
    if hasattr(values, "to_memory"):
        values = values.to_memory()
    if hasattr(values, "tocsr"):
        from scipy import sparse

        matrix = sparse.csr_matrix(values.T, copy=True)
        matrix.sum_duplicates()
        return matrix
    array = np.asarray(
        np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
    )
    if array.ndim not in (1, 2):
        raise UsageError(f"The features must be samples × features, not {array.ndim}-dimensional.")
    return np.atleast_2d(array.T)


class Assembly:
    """Gathers a method's arguments into a dataset, in which every column has a name."""

    def __init__(
        self, features: Any, journal: Journal, layer: str | None = None, use_raw: bool = False
    ) -> None:
        self.journal = journal
        self.has_ids = True
        is_anndata = hasattr(features, "obs") and hasattr(features, "var_names")
        if (layer is not None or use_raw) and not is_anndata:
            raise UsageError(
                "layer and use_raw are for an AnnData. For a file, give `read` a layer."
            )
        if isinstance(features, pd.Series):
            features = features.to_frame("x" if features.name is None else features.name)
        if isinstance(features, Dataset):
            self.dataset = replace(
                features, table=features.table.copy(), declared=dict(features.declared)
            )
            return
        if is_anndata:
            matrix = from_anndata(features, layer, use_raw)
        elif isinstance(features, pd.DataFrame):
            ids = [str(label) for label in features.index]
            matrix = Matrix(InMemory(frame_block(features), ids), "", True)
        elif isinstance(features, str) or hasattr(features, "__fspath__"):
            raise UsageError("To analyse a file, open it with eccf_cli.read first.")
        else:
            values = _transposed(features)
            self.has_ids = False
            ids = list(map(str, range(values.shape[1])))
            names = list(map(str, range(values.shape[0])))
            is_numeric = values.dtype.kind in "biuf"
            block = (
                Block.of(names, 0, values) if is_numeric else frame_block(pd.DataFrame(values.T))
            )
            matrix = Matrix(InMemory(block, ids), "", True)
        if is_anndata:
            matrix.source.samples = made_unique(matrix.source.samples, "The AnnData", journal)
        samples = matrix.source.samples
        if self.has_ids:
            check_unique(samples, "The features' index")
        table = (
            pd.DataFrame(index=range(len(samples)))
            if matrix.annotation is None
            else matrix.annotation
        )
        table = table.set_axis(pd.Index(samples, dtype=object)).rename(columns=str)
        self.dataset = Dataset(matrix.source, table, np.ones(len(samples), bool), "the features")

    def add(self, given: Any, role: str) -> tuple[str, ...]:
        """Take column names as they are, and put values into the table. Returns the names."""
        table = self.dataset.table
        if given is None or isinstance(given, str):
            return as_names(given, self.dataset.column_names)
        if isinstance(given, list | tuple) and len(given) != len(table):
            if all(isinstance(item, str | int | np.integer) for item in given) and (
                role != "response"
                or (len(given) == len(set(given)) and all(isinstance(i, str) for i in given))
            ):
                return as_names(given)
            if all(np.ndim(item) == 1 for item in given):
                return tuple(
                    name
                    for k, item in enumerate(given)
                    for name in self.add(item, f"{role}{k + 1}")
                )
        frame = pd.DataFrame(given)
        if isinstance(given, pd.Series | pd.DataFrame):
            frame = self._aligned(frame, role)
        if len(frame) != len(table):
            raise DataError(
                f"The {role} has {len(frame):,} rows, and the features have {len(table):,}."
            )
        names = []
        for k, (name, column) in enumerate(frame.items()):
            if not isinstance(name, str) or (
                name in table and as_labels(table[name]) != as_labels(column)
            ):
                name = role if frame.shape[1] == 1 else f"{role}{k + 1}"
            table[name] = column.set_axis(table.index)
            self.dataset.declared.pop(name, None)
            names.append(name)
        return tuple(names)

    def _aligned(self, frame: pd.DataFrame, role: str) -> pd.DataFrame:
        ours = self.dataset.table.index
        if not self.has_ids:
            return frame
        theirs = pd.Index([str(label) for label in frame.index], dtype=object)
        shared = int(ours.isin(theirs).sum())
        # A default index is no id: it pairs by position, unless ours are those same numbers.
        if isinstance(frame.index, pd.RangeIndex) and not shared:
            return frame
        check_unique(list(theirs), f"The index of the {role}")
        if not shared:
            raise DataError(
                f"The index of the {role} ({examples(theirs)}) has nothing in common with that of "
                f"the features ({examples(ours)}). To pair by position, pass an array."
            )
        return frame.set_axis(theirs).reindex(ours)
