"""Where the samples lie, if their file says: in a tissue, or in an embedding."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats

SPATIAL = "spatial"
MOST_COORDINATES = 3


@dataclass(frozen=True, eq=False)
class Positions:
    """Arrays and tables with a row for each of the matrix's samples."""

    coordinates: Floats  # NaN where a sample has none.
    about: pd.DataFrame = field(default_factory=pd.DataFrame)  # Such as `in_tissue` or `cell_area`.

    @classmethod
    def of(cls, matrix: object) -> "Positions":
        """Build it from an entry of AnnData's `obsm`, which may be a table or sparse."""
        return cls(np.asarray(getattr(matrix, "toarray", lambda: matrix)(), float))
