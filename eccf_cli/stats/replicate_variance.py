"""How much replicates differ, beside how much their rows do. That ratio weights the replicates.

One feature's few replicates cannot tell it. It is often 0 by chance, and the largest replicates
would then decide the test alone. So it is taken from all the features, as a function of the mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats

_LEAST_BAND = 50  # Features.
_MOST_BANDS = 12
_TRIM = 0.01


@dataclass(frozen=True, eq=False)
class VarianceTrend:
    """The variance between replicates over that of one row, at some rising means."""

    means: Floats
    ratios: Floats

    @classmethod
    def of(cls, means: Floats, ratios: Floats) -> VarianceTrend | None:
        """Fit it to the features' own estimates, or return None if they are too few.

        Each band gets a standard error more than its trimmed mean, since too little does more harm.
        """
        if means.size < _LEAST_BAND:
            return None
        order = np.lexsort([ratios, means])
        bands = np.array_split(order, np.clip(order.size // (4 * _LEAST_BAND), 1, _MOST_BANDS))
        fitted = []
        for band in bands:
            own = ratios[band].clip(*np.quantile(ratios[band], [_TRIM, 1 - _TRIM]))
            fitted.append(max(own.mean(), 0) + own.std() / np.sqrt(own.size))
        return cls(np.array([np.median(means[band]) for band in bands]), np.array(fitted))

    def at(self, means: Floats) -> Floats:
        """Return the ratios of features with these means."""
        return np.interp(means, self.means, self.ratios)
