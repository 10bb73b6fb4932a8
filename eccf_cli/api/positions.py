"""The Python function for trends over positions."""

from typing import Unpack

import pandas as pd

from eccf_cli.api.call import call, table_of
from eccf_cli.api.keywords import Columns, Features, Reading, with_keywords
from eccf_cli.methods.trends import run as over_positions
from eccf_cli.methods.trends.options import TrendsOptions


@with_keywords(Reading)
def trends(
    features: Features,
    response: Columns = None,
    *,
    strata: Columns = None,
    covariates: Columns = None,
    each: Columns = None,
    depth: Columns = None,
    modules: int | None = None,
    fitted: bool = False,
    fdr: float = 0.05,
    scheduler: str | None = None,
    **shared: Unpack[Reading],
) -> pd.DataFrame:
    """Find the features whose level varies across a tissue, over an embedding or along pseudotime.

    Here `min_detected` is 10 by default.

    Args:
        features: Raw counts if there are any, in any form that `screen` takes.
        response: One to three coordinates: names, values, or a key of an AnnData's `obsm`. By
            default it is the file's spatial coordinates.
        strata: Seek a trend within these groups: sections, cell types.
        covariates: Columns of levels, which act as strata.
        each: Give a list for each level of this column.
        depth: Set the counts against this, such as a cell's area, and not against their totals.
        modules: Group the hits into this many modules, by their shapes.
        fitted: Keep the hits' smoothed levels. `pd.DataFrame(table.attrs["fitted"])` then has them.
        fdr: Select at this q-value or below.
        scheduler: A Dask cluster's address or scheduler file.
    """
    arguments = {key: value for key, value in locals().items() if key != "fitted"}
    (result, levels), journal = call(over_positions.trends, TrendsOptions, Reading, arguments)
    table = table_of(result, journal)
    if fitted:
        table.attrs["fitted"] = pd.concat(levels(), ignore_index=True).to_dict("list")
    return table
