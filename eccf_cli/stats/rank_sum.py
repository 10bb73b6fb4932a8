"""The rank-sum test for a set of correlated genes, as in limma's `camera` (Wu and Smyth 2012)."""

from typing import Any

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats

CORRELATION = 0.01  # Between the genes of a set.


def rank_sum_tails(
    rank_sums: Floats,
    sizes: Floats,
    statistics: Floats,
    correlations: Floats | float = CORRELATION,
    df: float = np.inf,
) -> tuple[Floats, Floats]:
    """Return the upper and the lower p-value of each set against all the other genes.

    `rank_sums` are the sets' sums of the centred ranks of `statistics`. The normal approximation
    has a continuity correction, and a variance that allows for ties and for the correlation.
    If that was estimated, on `df` degrees of freedom, a t distribution takes its place.
    """
    n = statistics.size
    others = n - sizes
    # Two comparisons of a member with a non-member covary by the genes that they share.
    covariances = (
        np.arcsin(1)
        + np.arcsin(0.5) * (others - 1)
        + np.arcsin((1 + correlations) / 2) * (sizes - 1)
        + np.arcsin(correlations / 2) * (sizes - 1) * (others - 1)
    )
    ties = np.unique(statistics, return_counts=True)[1].astype(float)
    tie_correction = 1 - (ties**3 - ties).sum() / (n**3 - n)
    variances = sizes * others / (2 * np.pi) * covariances * tie_correction
    deviations = np.sqrt(np.maximum(variances, TINY))
    upper = special.stdtr(df, (0.5 - rank_sums) / deviations)
    lower = special.stdtr(df, (0.5 + rank_sums) / deviations)
    return upper, lower


def unit_rows(rows: Floats) -> Floats:
    """Scale each row to a length of 1."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-100)


def mean_correlations(membership: Any, residuals: Floats) -> Floats:
    """Return the mean correlation of each set's genes, from sparse sets × genes, and residuals."""
    sizes = np.diff(membership.indptr)
    inflation = ((membership @ unit_rows(residuals)) ** 2).sum(axis=1) / sizes
    return np.minimum((inflation - 1) / np.maximum(sizes - 1, 1), 1)
