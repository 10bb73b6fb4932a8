"""Cell Ranger's .h5 files: one matrix from version 3 on, and before that one for each genome."""

from dataclasses import replace
from typing import Any

import numpy as np

from eccf_cli.data.blocks import Block
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.containers import Slabs, Stored, hdf5_has, open_hdf5, strings
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import Matrix, Request

_COLUMNS = {
    "gene_symbol": ("features/name", "gene_names"),
    "feature_type": ("features/feature_type",),
}


def _matrices(store: Any) -> list[str]:
    return [name for name in store if f"{name}/barcodes" in store and f"{name}/indptr" in store]


def recognises(file: File) -> bool:
    return hdf5_has(file, lambda store: bool(_matrices(store)))


def open_matrix(file: File, request: Request) -> Matrix:
    file = file.decompressed()
    layer = request.options.layer
    with open_hdf5(file) as store:
        names = _matrices(store)
        if layer not in names and (layer is not None or len(names) > 1):
            raise DataError(
                f"{file.name} has a matrix for each of {examples(names)}. Choose one with --layer."
            )
        key = layer or names[0]
        node = store[key]
        ids = strings(node["features/id" if "features" in node else "genes"])
        annotation = {
            name: strings(node[place])
            for name, places in _COLUMNS.items()
            for place in places
            if place in node
        }
        genes = replace(Block.of(ids, 0, np.empty((len(ids), 0))), annotation=annotation)
        n_genes, n_cells = map(int, node["shape"][:])
        stored = Stored(file, open_hdf5, key, False, (n_genes, n_cells))
        source = Slabs(stored, node, strings(node["barcodes"]).tolist(), genes)
    return Matrix(source, "Cell Ranger .h5", False, has_barcodes=True)
