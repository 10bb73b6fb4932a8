"""Noticing a table of an unknown kind whose columns are statistics, and not samples."""

import numpy as np

from eccf_cli.errors import examples
from eccf_cli.inputs.request import Request
from eccf_cli.inputs.text.cells import Cells
from eccf_cli.inputs.text.feature_rows import Layout

_UNLIKE = 100  # how many times one column's values must be another's
_FEWEST_ROWS = 5


def warn_of_statistics(layout: Layout, rows: list[list[str]], request: Request) -> None:
    """Samples are measured in one unit. A probability beside a count or an intensity is not."""
    columns = layout.samples[:400]
    if len(rows) < _FEWEST_ROWS or columns.size < 2 or request.matches or request.wanted:
        return  # a sheet, or a row that holds the response, says which columns are samples
    values = np.abs(Cells.of(rows, len(layout.names)).numbers(columns, layout.dialect)[0])
    present = [column[(column > 0) & (column < np.inf)] for column in values.T]
    usable = [k for k, column in enumerate(present) if column.size >= _FEWEST_ROWS]
    sizes = {k: float(np.median(present[k])) for k in usable}
    are_counts = all((present[k] % 1 == 0).all() for k in usable)  # whose depths can differ a lot
    if not sizes or max(sizes.values()) < _UNLIKE * (100 if are_counts else 1) * min(
        sizes.values()
    ):
        return
    extremes = (pick(sizes, key=lambda k: sizes[k]) for pick in (min, max))
    request.journal.warn(
        f"{layout.body.file.name}: the columns look like statistics, not samples. "
        f"{examples(layout.names[columns[k]] for k in extremes)} differ in scale "
        f"{max(sizes.values()) / min(sizes.values()):.2g}-fold. If they are features, pass "
        "--features-in columns; otherwise keep only the samples' columns."
    )
