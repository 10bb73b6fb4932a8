"""AnnData files, read a slab of genes at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block, Part, Plan, Source
from eccf_cli.errors import DataError, examples, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.objects import about_genes, from_anndata
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.runtime.resources import BLOCK_CELLS

# Cells are rows, so a slab of genes costs a scan of the file. Slabs are large to keep scans few.
_BLOCKS_PER_SLAB = 128
_SCAN_VALUES = 1 << 22


def open_matrix(file: File, request: Request) -> Matrix:
    h5py = import_extra("h5py", "formats", "Reading .h5ad")
    anndata = import_extra("anndata", "formats", "Reading .h5ad")
    file, layer = file.decompressed(), request.options.layer
    with library_errors(file), h5py.File(file.path, "r") as store, warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # about old layouts and repeated names; we report the latter
        if "obs" not in store or "var" not in store:
            raise DataError(
                f"{file.name} is HDF5 but not AnnData. Convert it to .h5ad or a 10x folder."
            )
        keys = {"X": "X"} if "X" in store else {}
        keys |= {name: f"layers/{name}" for name in store.get("layers", ())}
        keys |= {"raw": "raw/X"} if "raw/X" in store or "raw.X" in store else {}
        if (layer or "X") not in keys:
            raise DataError(
                f"{file.name} has no layer {layer or 'X'!r}. --layer can be {examples(keys, 12)}."
            )
        key = keys[layer or "X"]
        if layer is None and len(keys) > 1:
            request.journal.note(
                f"Reading X. With --layer, {file.name} also has {examples(list(keys)[1:], 12)}."
            )
        if not isinstance(store["obs"], h5py.Group):  # the layout from before anndata 0.7
            return replace(from_anndata(anndata.read_h5ad(file.path), layer), format=".h5ad")
        cells = anndata.io.read_elem(store["obs"])
        genes = anndata.io.read_elem(store["raw/var" if key == "raw/X" else "var"])
        source = _Slabs(file, key, store[key], cells.index, genes)
    return Matrix(source, ".h5ad", True, annotation=cells.reset_index(drop=True))


class _Slabs(Source):
    def __init__(
        self, file: File, key: str, node: Any, cells: pd.Index, genes: pd.DataFrame
    ) -> None:
        self.file, self.key, self.is_local = file, key, file.is_temporary
        self.samples, self.n_features = [str(cell) for cell in cells], len(genes)
        self.genes = about_genes(genes, np.empty((len(genes), 0)))
        is_sparse = not hasattr(node, "shape")
        shape = tuple(node.attrs["shape"]) if is_sparse else node.shape
        if shape != (len(cells), len(genes)):
            raise file.damaged(f"{key} is {shape}, but obs and var are {len(cells), len(genes)}")
        self.per_gene = max(
            1.0, (node["data"].size if is_sparse else node.size) / max(1, len(genes))
        )

    def parts(self, plan: Plan) -> Iterator[Part]:
        # A tighter --max-memory shrinks the slabs along with the blocks.
        per_slab = _BLOCKS_PER_SLAB * plan.cells * plan.cells / BLOCK_CELLS
        stretches = plan.stretches(len(self.genes), int(max(per_slab, plan.cells) / self.per_gene))
        for start, stop in stretches:
            genes = self.genes.take(slice(start, stop))
            load = partial(_load, self.file, self.key, genes, plan.cells)
            yield Part(load, 1 / len(stretches), large=True)


def _load(file: File, key: str, genes: Block, cells: int) -> Iterator[Block]:
    h5py = import_extra("h5py", "formats", "Reading .h5ad")
    start, stop = int(genes.positions[0]), int(genes.positions[-1]) + 1
    with library_errors(file), h5py.File(file.path, "r", locking=False) as store:
        node = store[key]
        values = (
            node[:, start:stop].T if hasattr(node, "shape") else _sparse_slab(node, start, stop)
        )
    return replace(genes, values=values).split(cells)


def _sparse_slab(node: Any, start: int, stop: int) -> Any:
    """Genes × cells."""
    from scipy import sparse

    n_cells, n_genes = map(int, node.attrs["shape"])
    pointers = node["indptr"][:].astype(np.int64)

    def rows(first: int, last: int, width: int) -> Any:
        stored = slice(pointers[first], pointers[last])
        arrays = (
            node["data"][stored],
            node["indices"][stored],
            pointers[first : last + 1] - stored.start,
        )
        matrix = sparse.csr_matrix(arrays, shape=(last - first, width))
        matrix.check_format()
        return matrix

    if node.attrs["encoding-type"] == "csc_matrix":
        slab = rows(start, stop, n_cells)
    else:
        step = max(1, int(_SCAN_VALUES * n_cells / max(1, pointers[-1])))
        firsts = range(0, n_cells, step)
        slab = sparse.vstack(
            [rows(first, min(first + step, n_cells), n_genes)[:, start:stop] for first in firsts]
        ).T.tocsr()
    slab.sum_duplicates()
    return slab
