"""The output folders of Space Ranger and Xenium: where their matrices and positions are."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eccf_cli.data.positions import Positions
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.journal import Journal

_MATRICES = ("filtered_feature_bc_matrix", "cell_feature_matrix", "raw_feature_bc_matrix")
_USUAL_BINS = "square_008um"
# Space Ranger writes the first for Visium HD, the second from version 2, and the third before.
_POSITIONS = (
    "spatial/tissue_positions.parquet",
    "spatial/tissue_positions.csv",
    "spatial/tissue_positions_list.csv",
    "cells.parquet",
    "cells.csv",
)
_SPOT_COLUMNS = [
    "barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres",
]  # fmt: skip
# The ids, and x and y as an image has them: y runs downwards.
_LAYOUTS = (
    ("barcode", "pxl_col_in_fullres", "pxl_row_in_fullres"),
    ("cell_id", "x_centroid", "y_centroid"),
)


def matrix_within(folder: Path, journal: Journal) -> Path | None:
    """Return the file or the folder of the counts, if this is a run's output folder."""
    if (folder / "outs").is_dir():
        folder = folder / "outs"
    if bins := sorted(path.name for path in folder.glob("binned_outputs/square_*")):
        chosen = _USUAL_BINS if _USUAL_BINS in bins else bins[-1]
        journal.note(
            f"Reading the bins {chosen}. For others of {examples(bins)}, name their folder."
        )
        folder = folder / "binned_outputs" / chosen
    for name in _MATRICES:
        # The .h5 file is streamed, where the folder is read whole. GEO puts an accession in front.
        files = sorted(path for path in folder.glob(f"*{name}.h5") if path.name[0] != ".")
        if len(files) > 1:
            raise DataError(f"{folder} has several matrices. Name one, such as {files[0]}.")
        if files or (folder / name).is_dir():
            return files[0] if files else folder / name
    return None


def positions_beside(matrix: File) -> File | None:
    """Return the table of positions of the run that a matrix belongs to, if it has one."""
    path = Path(matrix.name).absolute()
    named = [
        each for each in (path, path.parent) if each.name.removesuffix(".h5").endswith(_MATRICES)
    ]
    candidates = (
        x.parent / f"{name}{gz}" for x in named for name in _POSITIONS for gz in ("", ".gz")
    )
    return next((File.at(each) for each in candidates if each.is_file()), None)


def read_positions(file: File, samples: Sequence[str]) -> Positions:
    """Read the positions of these samples. One that the table lacks gets none."""
    with library_errors(file), file.open() as stream:
        if file.start(4) == b"PAR1":
            table = pd.read_parquet(file.decompressed().path)
        elif b"barcode" in (start := file.start(200)) or b"cell_id" in start:
            table = pd.read_csv(stream, dtype={"barcode": str, "cell_id": str})
        else:
            table = pd.read_csv(stream, header=None, names=_SPOT_COLUMNS, dtype={"barcode": str})
    layout = next((each for each in _LAYOUTS if set(each) <= set(table)), None)
    if layout is None or not all(pd.api.types.is_numeric_dtype(table[x]) for x in layout[1:]):
        raise DataError(
            f"{file.name} lacks the columns of Space Ranger's or Xenium's positions. Give it as a "
            "sheet with -s, and name its coordinates with -y."
        )
    ids = pd.Index([x.decode() if isinstance(x, bytes) else str(x) for x in table.pop(layout[0])])
    if ids.has_duplicates or not ids.isin(samples).any():
        raise DataError(
            f"{file.name} does not list each of the matrix's barcodes once. It has "
            f"{examples(ids)}, "
            f"and the matrix has {examples(samples)}."
        )
    table = table.set_axis(ids).reindex(samples)
    return Positions(table[list(layout[1:])].to_numpy(float, na_value=np.nan), table)
