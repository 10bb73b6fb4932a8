"""The rank-sum test for a set of correlated genes (Wu and Smyth 2012)."""

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats

CORRELATION = 0.01  # between the genes of a set


def competitive_tails(
    rank_sums: Floats, sizes: Floats, statistics: Floats
) -> tuple[Floats, Floats]:
    """The chances of ranks so high, and of ranks so low. The sums are of centred ranks."""
    n, ties = statistics.size, np.unique(statistics, return_counts=True)[1].astype(float)
    others = n - sizes
    # Two comparisons covary by the genes that they share, and by those that are in the set.
    variances = (
        sizes
        * others
        / (2 * np.pi)
        * (
            np.arcsin(1)
            + np.arcsin(0.5) * (others - 1)
            + np.arcsin((1 + CORRELATION) / 2) * (sizes - 1)
            + np.arcsin(CORRELATION / 2) * (sizes - 1) * (others - 1)
        )
    )
    deviations = np.sqrt(np.maximum(variances * (1 - (ties**3 - ties).sum() / (n**3 - n)), 1e-300))
    return special.ndtr((0.5 - rank_sums) / deviations), special.ndtr(
        (0.5 + rank_sums) / deviations
    )
