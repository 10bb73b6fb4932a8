"""Counts and ranks among the samples in which each feature is present, which is not missing."""

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.compiled import floats


def level_sizes(codes: Ints, n_levels: int, present: Bools) -> Floats:
    """Count, as features × levels, the samples of each level that a feature has."""
    cells = np.arange(len(present))[:, None] * n_levels + codes
    counts = np.bincount(cells[present], minlength=len(present) * n_levels)
    return floats(counts.reshape(-1, n_levels))


def ranks_where_present(values: Floats, present: Bools) -> Floats:
    """Rank one column within each feature's samples, as features × samples of centred mid-ranks.

    A sample that a feature lacks gets 0.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    sizes = level_sizes(codes, distinct.size, present)
    ranks = sizes.cumsum(axis=1) - 0.5 * (sizes + present.sum(axis=1)[:, None])
    return ranks[:, codes] * present
