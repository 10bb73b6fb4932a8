"""The rank-sum test for a set of correlated genes, as in limma's `camera` (Wu and Smyth 2012)."""

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats

CORRELATION = 0.01  # Between the genes of a set.


def rank_sum_tails(rank_sums: Floats, sizes: Floats, statistics: Floats) -> tuple[Floats, Floats]:
    """Return the upper and the lower p-value of each set against all the other genes.

    `rank_sums` are the sets' sums of the centred ranks of `statistics`. The normal approximation
    has a continuity correction, and a variance that allows for ties and for the correlation.
    """
    n = statistics.size
    others = n - sizes
    # Two comparisons of a member with a non-member covary by the genes that they share.
    covariances = (
        np.arcsin(1)
        + np.arcsin(0.5) * (others - 1)
        + np.arcsin((1 + CORRELATION) / 2) * (sizes - 1)
        + np.arcsin(CORRELATION / 2) * (sizes - 1) * (others - 1)
    )
    ties = np.unique(statistics, return_counts=True)[1].astype(float)
    tie_correction = 1 - (ties**3 - ties).sum() / (n**3 - n)
    variances = sizes * others / (2 * np.pi) * covariances * tie_correction
    deviations = np.sqrt(np.maximum(variances, TINY))
    upper = special.ndtr((0.5 - rank_sums) / deviations)
    lower = special.ndtr((0.5 + rank_sums) / deviations)
    return upper, lower
