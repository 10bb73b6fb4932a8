"""Sharing the residual variance across features, as limma does (Smyth 2004).

With few replicates a feature's own variance is a poor estimate. Each is drawn towards what features
of the same mean have, and the test of means gains the degrees of freedom that this is worth.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import centred_ranks
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.curve import SMALLEST_P

PARTS = ("tested", "variance", "df", "residual_df", "mean", "other_p", "floor")

FEWEST_FEATURES = 20
_MOST_PRIOR_DF = 50.0


def moderate(p_values: Floats, parts: Mapping[str, Floats]) -> bool:
    """Overwrite the p-values of the features that have a variance, if there are enough of those."""
    rows = np.flatnonzero(parts["variance"] > 0)
    if rows.size < FEWEST_FEATURES:
        return False
    tested, variance, df, own_df, mean, other, floor = (parts[name][rows] for name in PARTS)
    prior, prior_df = _prior(variance, own_df, mean)
    pooled = (prior_df * prior + own_df * variance) / (prior_df + own_df)
    found = np.maximum(special.fdtrc(df, own_df + prior_df, tested / pooled), SMALLEST_P)
    joined = cauchy_combination(np.array([found, np.where(np.isnan(other), found, other)]))
    p_values[rows] = np.maximum(joined, floor)
    return True


def _prior(variance: Floats, df: Floats, mean: Floats) -> tuple[Floats, float]:
    """A variance for each feature, as a curve in its mean, and the degrees of freedom of that."""
    from scipy import optimize

    logs = np.log(variance) - special.digamma(df / 2) + np.log(df / 2)
    place = 2 * centred_ranks(mean) / mean.size
    curve = np.polynomial.legendre.legvander(place, int(np.clip(mean.size // 50, 0, 5)))
    trend = curve @ np.linalg.lstsq(curve, logs)[0]
    excess = ((logs - trend) ** 2).sum() / (logs.size - curve.shape[1])
    excess -= special.polygamma(1, df / 2).mean()
    half = _MOST_PRIOR_DF / 2
    if excess > special.polygamma(1, half):
        half = optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-6, half)
    return np.exp(trend + special.digamma(half) - np.log(half)), 2 * half
