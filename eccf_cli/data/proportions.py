"""`--proportions`: a column's levels in place of the matrix, so that a mean is a share."""

from dataclasses import replace

import numpy as np

from eccf_cli.data.blocks import Block, InMemory
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.variables import check_levels, infer
from eccf_cli.errors import DataError, counted, suggestion
from eccf_cli.journal import Journal


def levels_as_features(dataset: Dataset, name: str, journal: Journal) -> Dataset:
    """Make each level a feature, which is 1 in its rows and 0 in the others."""
    from scipy import sparse

    if name not in dataset.table:
        raise DataError(f"There is no column named {name!r}. {suggestion(name, dataset.table)}")
    groups = infer(dataset.table[name], categorical=True)
    levels = groups.levels or ()
    known = ~np.isnan(groups.values)
    check_levels(np.array([name], object), np.array([len(levels)]))
    places = groups.values[known].astype(int), np.flatnonzero(known)
    block = Block.of(
        levels, 0, sparse.csr_matrix((np.ones(known.sum()), places), (len(levels), known.size))
    )
    lacking = f" Dropped {counted((~known).sum(), 'row')} without one." if not known.all() else ""
    journal.note(f"The features are the shares of the {len(levels):,} levels of {name}.{lacking}")
    journal.record(proportions=name)
    return replace(
        dataset,
        source=InMemory(block, dataset.source.samples),
        matched=dataset.matched & known,
        joined=None,
    )
