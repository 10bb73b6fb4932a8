"""The moderated test of means, as in limma.

Counts get voom's precision weights (Law et al. 2014). Other values get a prior variance that
follows their mean, as in limma-trend. Arrays are features × samples.
"""

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import TINY, Bools, Floats, Ints
from eccf_cli.runtime.chunks import CACHE_CELLS, FIT_CELLS, slices
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.lowess import lowess
from eccf_cli.stats.moderation import VariancePrior, fit_prior
from eccf_cli.stats.regression import Regression, RegressionFit

_FEWEST_READS_IN_ALL = 15
_LOWESS_SPAN = 0.5
_LEAST_BAND = 200  # Features.
_MOST_BANDS = 8
_REFITS = 8


def is_expressed(counts: Floats, totals: Floats, smallest_level: float, min_count: float) -> Bools:
    """Tell which genes have enough reads to be tested, by the rule of edgeR's `filterByExpr`.

    A gene needs `min_count` reads, at the median depth, in about as many samples as the smallest
    level has.
    """
    if not min_count:
        return counts.sum(axis=1) > 0
    needed = smallest_level if smallest_level <= 10 else 10 + 0.7 * (smallest_level - 10)
    seen = (counts >= min_count * totals / np.median(totals) - 1e-9).sum(axis=1)
    return (seen >= needed - 1e-9) & (counts.sum(axis=1) >= _FEWEST_READS_IN_ALL)


def log_cpm(counts: Floats, library_sizes: Floats) -> Floats:
    """Return log₂ counts per million, with voom's offsets of half a read and one read."""
    return np.log2((counts + 0.5) / (library_sizes + 1) * 1e6)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModeratedFit:
    """A fit whose covariances and degrees of freedom include the prior's."""

    fit: RegressionFit
    prior: VariancePrior
    weights: Floats | None  # Features × samples.
    # For the mean–variance plot: each feature's mean and √SD, and the fitted trend at that mean.
    means: Floats
    root_deviations: Floats
    trend: Floats


def fit_counts(
    regression: Regression, values: Floats, library_sizes: Floats, cells: Floats | None = None
) -> ModeratedFit:
    """Fit `log_cpm` values with voom's precision weights, and moderate the variances.

    `cells` is the number of cells in each pseudobulk sample, if those differ.
    """
    _, residuals, variances = _least_squares(regression, values, None)
    means = values.mean(axis=1)
    to_log_count = np.log2((library_sizes + 1) / 1e6)
    mean_log_counts = means + to_log_count.mean()
    root_deviations = variances**0.25
    curve = lowess(mean_log_counts, root_deviations, _LOWESS_SPAN)
    fitted_log_counts = values - residuals + to_log_count
    weights = np.maximum(np.interp(fitted_log_counts, *curve), 1e-4) ** -4.0
    if cells is not None:
        weights = weights_for_cells(regression, values, weights, cells)
    fit, _, variances = _least_squares(regression, values, weights)
    fit, prior = _empirical_bayes(fit, variances, np.ones((len(values), 1)))
    trend = np.interp(mean_log_counts, *curve)
    return ModeratedFit(
        fit=fit,
        prior=prior,
        weights=weights,
        means=means,
        root_deviations=root_deviations,
        trend=trend,
    )


def fit_logs(regression: Regression, values: Floats, cells: Floats | None = None) -> ModeratedFit:
    """Fit logged values, and moderate towards a prior that follows the mean.

    They have no weights, unless they are means of unequal numbers of `cells`.
    """
    weights = None
    if cells is not None:
        weights = weights_for_cells(regression, values, np.ones(values.shape), cells)
    fit, _, variances = _least_squares(regression, values, weights)
    means = np.nanmean(values, axis=1)
    fit, prior = _empirical_bayes(fit, variances, _natural_spline(means))
    trend = prior.variances**0.25
    return ModeratedFit(
        fit=fit,
        prior=prior,
        weights=weights,
        means=means,
        root_deviations=variances**0.25,
        trend=trend,
    )


def moderated_slopes(
    regression: Regression, values: Floats, weights: Floats, clusters: Ints, contrast: Floats
) -> tuple[Estimates, VariancePrior]:
    """Estimate a slope, with an error from how it differs between the `clusters`.

    That error has few degrees of freedom, so it is moderated too, as a multiple of the one that the
    weights alone would give.
    """
    robust = regression.clustered(values, weights, clusters)
    estimate, error = robust.contrast(contrast)
    unit = np.maximum(regression.least_squares(values, weights)[0].contrast(contrast)[1], 1e-100)
    multiples = (error / unit) ** 2
    least = 1e-5 * (np.median(multiples) or 1)
    prior = fit_prior(
        np.maximum(multiples, least), robust.df, _natural_spline(np.nanmean(values, axis=1))
    )
    df = np.minimum(robust.df + prior.df, robust.df.sum())
    return Estimates(estimate, unit * np.sqrt(prior.posterior(multiples, robust.df)), df), prior


def weights_for_cells(
    regression: Regression, values: Floats, weights: Floats, cells: Floats
) -> Floats:
    """Return the weights of pseudobulk samples, allowing for their numbers of cells.

    voom knows only the reads, but cells differ too, and few of them make a noisy mean at any
    depth. So within each band of expression, the squared residuals are fitted by three variances:
    one between replicates, voom's, and one that falls with the number of cells.
    """
    from scipy import optimize

    weights = weights.copy()
    order = np.argsort(np.nanmean(values, axis=1), kind="stable")
    for band in np.array_split(order, np.clip(order.size // _LEAST_BAND, 1, _MOST_BANDS)):
        parts = np.stack(np.broadcast_arrays(1.0, 1 / weights[band], 1 / cells), axis=-1)
        some = slice(None, None, -(-band.size * cells.size // CACHE_CELLS))
        shares = 1 / parts[some].mean(axis=(0, 1))
        for _ in range(_REFITS):
            variances = parts[some] @ shares
            own = ~np.isnan(values[band[some]]) / variances
            residuals = regression.least_squares(values[band[some]], own)[1]
            left = (1 - regression.leverages(own)) * (own > 0)
            squares = own * residuals**2
            # Each feature has a scale of its own, which is left to the moderation.
            squares *= (left.sum(axis=1) / np.maximum(squares.sum(axis=1), TINY))[:, None]
            predictors = parts[some] * (own * left)[..., None]
            fitted = optimize.nnls(predictors.reshape(-1, 3), squares.ravel())[0]
            shares = fitted if fitted.any() else shares
        relative = 1 / (parts @ shares)
        weights[band] = relative * (weights[band].mean(axis=1) / relative.mean(axis=1))[:, None]
    return weights


def _least_squares(
    regression: Regression, values: Floats, weights: Floats | None
) -> tuple[RegressionFit, Floats, Floats]:
    """Return the unscaled fit, its residuals and their variances, a few features at a time."""
    parts = [
        regression.least_squares(values[rows], None if weights is None else weights[rows])
        for rows in slices(len(values), regression.columns.size, FIT_CELLS)
    ]
    fit = RegressionFit.joined([fit for fit, _ in parts])
    residuals = np.vstack([residuals for _, residuals in parts])
    squares = residuals**2 if weights is None else residuals**2 * weights
    return fit, residuals, squares.sum(axis=1) / np.where(fit.df > 0, fit.df, np.nan)


def _natural_spline(x: Floats) -> Floats:
    """Return a natural cubic spline basis of up to four columns, as far as x has values for it."""
    count = min(1 + (x.size >= 3) + (x.size >= 6) + (x.size >= 30), np.unique(x).size)
    knots = np.unique(np.quantile(x, np.linspace(0, 1, count)))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    steps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones(x.size), x, steps[:, :-1] - steps[:, -1:]])[:, : knots.size]


def _empirical_bayes(
    fit: RegressionFit, variances: Floats, trend: Floats
) -> tuple[RegressionFit, VariancePrior]:
    """Scale an unscaled fit by the moderated variances, as limma's `eBayes` does."""
    # A variance of 0 has no logarithm.
    least = 1e-5 * (np.median(variances[fit.df > 0]) or 1)
    prior = fit_prior(np.maximum(variances, least), fit.df, trend)
    covariances = fit.covariances * prior.posterior(variances, fit.df)[:, None, None]
    df = np.minimum(fit.df + prior.df, fit.df.sum())
    return RegressionFit(fit.coefficients, covariances, df), prior
