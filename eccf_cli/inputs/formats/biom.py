"""BIOM tables, in JSON (version 1) and HDF5 (version 2), with their taxonomy and metadata."""

import json
import re
from dataclasses import replace
from typing import Any

import pandas as pd

from eccf_cli.data.blocks import Block, InMemory, texts
from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, import_extra
from eccf_cli.inputs.containers import hdf5_has, open_hdf5
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.request import Matrix, Request


def recognises(file: File) -> bool:
    if file.start(1) == b"{":
        return re.match(rb'{\s*"', file.start()) is not None
    return hdf5_has(file, lambda store: "observation/ids" in store and "sample/ids" in store)


def open_matrix(file: File, request: Request) -> Matrix:
    biom = import_extra("biom", "formats", "Reading BIOM")
    if file.start(1) == b"{":
        with library_errors(file), file.open() as stream:
            content = json.load(stream)
            if not {"rows", "columns", "data", "matrix_type"} <= content.keys():
                raise DataError(f"{file.name} is JSON, but no BIOM table. Export it as TSV.")
            table = biom.Table.from_json({"type": None, "generated_by": "", "date": ""} | content)
    else:
        with open_hdf5(file.decompressed()) as store:
            table = biom.Table.from_hdf5(store)
    taxa, samples = (list(map(str, table.ids(axis))) for axis in ("observation", "sample"))
    about = _metadata(table, "observation")
    block = replace(
        Block.of(taxa, 0, table.matrix_data.tocsr()),
        annotation={name: texts(as_labels(column)) for name, column in about.items()},
    )
    return Matrix(InMemory(block, samples), "BIOM", False, annotation=_metadata(table, "sample"))


def _metadata(table: Any, axis: str) -> pd.DataFrame:
    """With a lineage, which is a list, as one text."""
    rows = [
        {
            key: "; ".join(map(str, x)) if isinstance(x, list | tuple) else x
            for key, x in row.items()
        }
        for row in table.metadata(axis=axis) or [{}] * table.length(axis)
    ]
    return pd.DataFrame(rows, range(len(rows)), dtype=object)
