"""Empirical Bayes moderation of residual variances, as in limma (Smyth 2004).

With few replicates a feature's own variance is a poor estimate. Each is shrunk towards a prior that
is estimated from all the features, and its test gains the prior's degrees of freedom.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats
from eccf_cli.stats.columns import scaled_ranks
from eccf_cli.stats.multiple import SMALLEST_P, cauchy_combination

# What a screen keeps of each feature's F test of means, to repeat it with moderated variances: the
# mean square of the effect, the residual variance, their degrees of freedom, the feature's mean,
# the other kernels' p-value, and the least p-value that the feature allows. Shards use these names.
MEAN_TEST_TERMS = ("tested", "variance", "df", "residual_df", "mean", "other_p", "floor")

FEWEST_FEATURES = 20
_MOST_PRIOR_DF_IN_SCREEN = 50.0


@dataclass(frozen=True, eq=False)
class VariancePrior:
    """A scaled inverse χ² prior for the true variances."""

    variances: Floats  # One for each feature, since it may follow the mean.
    df: float

    def posterior(self, variances: Floats, df: Floats) -> Floats:
        """Return the moderated variances: each feature's and the prior's, weighted by their df."""
        share = df / np.maximum(df + self.df, TINY)
        return share * np.nan_to_num(variances) + (1 - share) * self.variances


def fit_prior(
    variances: Floats, df: Floats, trend: Floats, most_df: float = np.inf
) -> VariancePrior:
    """Estimate the prior by matching the moments of the log variances, as limma's `fitFDist` does.

    The log of the prior variance is linear in features × `trend` columns. Features without
    residual degrees of freedom get a prior, but have no say in it.
    """
    from scipy import optimize

    known = df > 0
    halves = df[known] / 2
    unbiased_logs = np.log(variances[known]) - special.digamma(halves) + np.log(halves)
    fitted = trend @ np.linalg.lstsq(trend[known], unbiased_logs)[0]
    residual_df = unbiased_logs.size - trend.shape[1]
    if residual_df <= 0:
        return VariancePrior(np.exp(fitted), 0.0)
    scatter = ((unbiased_logs - fitted[known]) ** 2).sum() / residual_df
    excess = scatter - special.polygamma(1, halves).mean()  # Beyond what sampling explains.
    half = most_df / 2
    if excess > max(1e-7, special.polygamma(1, half)):
        half = optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-6, 1e8, rtol=1e-13)
    if np.isfinite(half):
        return VariancePrior(np.exp(fitted + special.digamma(half) - np.log(half)), 2 * half)
    if trend.shape[1] > 1:
        return VariancePrior(np.exp(fitted), np.inf)
    return VariancePrior(np.full(df.size, variances[known].mean()), np.inf)


def moderate_mean_tests(p_values: Floats, terms: Mapping[str, Floats]) -> bool:
    """Repeat a screen's tests of means with moderated variances, and overwrite `p_values`.

    `terms` has the `MEAN_TEST_TERMS`. The prior is a polynomial in the ranks of the features'
    means. The result is False, and nothing changes, if too few features have a variance.
    """
    rows = np.flatnonzero(terms["variance"] > 0)
    if rows.size < FEWEST_FEATURES:
        return False
    terms = {name: terms[name][rows] for name in MEAN_TEST_TERMS}
    degree = min(rows.size // 50, 5)
    trend = np.polynomial.legendre.legvander(scaled_ranks(terms["mean"]), degree)
    prior = fit_prior(terms["variance"], terms["residual_df"], trend, _MOST_PRIOR_DF_IN_SCREEN)
    f_ratios = terms["tested"] / prior.posterior(terms["variance"], terms["residual_df"])
    of_means = special.fdtrc(terms["df"], terms["residual_df"] + prior.df, f_ratios)
    of_means = np.maximum(of_means, SMALLEST_P)
    of_others = np.where(np.isnan(terms["other_p"]), of_means, terms["other_p"])
    p_values[rows] = np.maximum(cauchy_combination(np.array([of_means, of_others])), terms["floor"])
    return True
