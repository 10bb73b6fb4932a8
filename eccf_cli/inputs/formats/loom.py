"""Loom files: genes × cells, with a table about each."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.containers import Slabs, Stored, hdf5_has, open_hdf5, strings
from eccf_cli.inputs.files import File
from eccf_cli.inputs.objects import about_genes, count_layers
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.sample_rows import numbered

# The format leaves these names open. They are loompy's, scanpy's and Bioconductor's.
_GENE_IDS = ("Gene", "var_names", "Accession", "gene_names", "rownames")
_CELL_IDS = ("CellID", "obs_names", "cell_names", "colnames")


def recognises(file: File) -> bool:
    return hdf5_has(file, lambda store: "matrix" in store and "row_attrs" in store)


def _table(group: Any, length: int) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name, node in group.items():
        if getattr(node, "ndim", 0) == 1 and node.dtype.names:  # SCENIC keeps whole tables so
            values = node[()]
            columns |= {
                f"{name}_{x}": values[x] for x in node.dtype.names if node.dtype[x].kind in "biuf"
            }
        elif getattr(node, "ndim", 0) == 1:
            columns[name] = strings(node) if node.dtype.kind in "SOU" else node[()]
    return pd.DataFrame(columns, range(length))


def open_matrix(file: File, request: Request) -> Matrix:
    file = file.decompressed()
    layer = request.options.layer
    with open_hdf5(file) as store:
        layers = list(store.get("layers", ()))
        if layer is not None and layer not in layers:
            raise DataError(
                f"{file.name} has no layer {layer!r}, only {examples(layers) or 'one'}."
            )
        if layer is None and layers:
            request.journal.note(f"With --layer, {file.name} also has {examples(layers, 12)}.")
        key = f"layers/{layer}" if layer else "matrix"
        n_genes, n_cells = store[key].shape
        genes = _table(store["row_attrs"], n_genes)
        cells = _table(store["col_attrs"], n_cells)
        gene_ids = next((name for name in _GENE_IDS if name in genes), None)
        cell_ids = next((name for name in _CELL_IDS if name in cells), None)
        genes = genes.set_index(gene_ids) if gene_ids else genes.rename(lambda k: f"feature{k + 1}")
        samples = (
            list(map(str, cells.pop(cell_ids)))
            if cell_ids
            else numbered(n_cells, file.name, request)
        )
        stored = Stored(file, open_hdf5, key, True, (n_genes, n_cells))
        source = Slabs(stored, store[key], samples, about_genes(genes, np.empty((n_genes, 0))))
        source.count_layers = count_layers({name: store[f"layers/{name}"] for name in layers})
    matrix = Matrix(source, "Loom", False, annotation=cells, has_barcodes=True)
    return replace(matrix, has_ids=cell_ids is not None)
