"""The test of means for few replicates.

Counts get precision weights (Law et al. 2014), and variances borrow from all the features (Smyth
2004).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats
from eccf_cli.stats.lowess import lowess
from eccf_cli.stats.regression import Fit, Regression

_CELLS = 1 << 21
_FEWEST_READS, _FEWEST_IN_ALL = 10, 15


def is_expressed(counts: Floats, smallest_level: float) -> Bools:
    """Whether a gene has ten reads, at the median depth, in as many points as a level has."""
    totals = counts.sum(axis=0)
    needed = smallest_level if smallest_level <= 10 else 10 + 0.7 * (smallest_level - 10)
    seen = (counts >= _FEWEST_READS * totals / np.median(totals) - 1e-9).sum(axis=1)
    return (seen >= needed - 1e-9) & (counts.sum(axis=1) >= _FEWEST_IN_ALL)


def log_cpm(counts: Floats, depths: Floats) -> Floats:
    return np.log2((counts + 0.5) / (depths + 1) * 1e6)


@dataclass(frozen=True, eq=False)
class Moderated:
    """A fit whose covariances and degrees of freedom include the prior's."""

    fit: Fit
    prior_df: float
    prior_variance: float  # its median, where it follows the mean
    trend: tuple[Floats, Floats, Floats]  # each feature's mean and √SD, and the curve at that mean


def _fitted(
    regression: Regression, values: Floats, weights: Floats | None
) -> tuple[Fit, Floats, Floats]:
    """With the residuals and their variances. It takes a few features at a time."""
    step = max(1, _CELLS // regression.columns.size)
    chunks = (slice(first, first + step) for first in range(0, len(values), step))
    fits, parts = zip(
        *(
            regression.least_squares(values[rows], None if weights is None else weights[rows])
            for rows in chunks
        ),
        strict=True,
    )
    fit = Fit(
        *(np.concatenate(each) for each in zip(*(vars(fit).values() for fit in fits), strict=True))
    )
    residuals = np.vstack(parts)
    squares = residuals**2 if weights is None else residuals**2 * weights
    return fit, residuals, squares.sum(axis=1) / np.where(fit.df > 0, fit.df, np.nan)


def of_counts(regression: Regression, values: Floats, depths: Floats) -> Moderated:
    """`values` is features × points of `log_cpm`. A count is weighted for its size."""
    _, residuals, variances = _fitted(regression, values, None)
    to_reads, means, spreads = np.log2((depths + 1) / 1e6), values.mean(axis=1), variances**0.25
    curve = lowess(means + to_reads.mean(), spreads, 0.5)
    weights = np.maximum(np.interp(values - residuals + to_reads, *curve), 1e-4) ** -4.0
    fit, _, variances = _fitted(regression, values, weights)
    prior, prior_df = _prior(variances, fit.df, np.ones((len(values), 1)))
    trend = means, spreads, np.interp(means + to_reads.mean(), *curve)
    return Moderated(_moderated(fit, variances, prior, prior_df), prior_df, float(prior[0]), trend)


def of_logs(regression: Regression, values: Floats) -> Moderated:
    """For values that are not counts: no weights, and a prior that follows the mean."""
    fit, _, variances = _fitted(regression, values, None)
    means = np.nanmean(values, axis=1)
    prior, prior_df = _prior(variances, fit.df, _natural_spline(means))
    trend = means, variances**0.25, prior**0.25
    return Moderated(
        _moderated(fit, variances, prior, prior_df), prior_df, float(np.median(prior)), trend
    )


def _natural_spline(x: Floats) -> Floats:
    """With up to four columns, as far as there are features to fit them."""
    count = min(1 + (x.size >= 3) + (x.size >= 6) + (x.size >= 30), np.unique(x).size)
    knots = np.unique(np.quantile(x, np.linspace(0, 1, count)))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    steps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones(x.size), x, steps[:, :-1] - steps[:, -1:]])[:, : knots.size]


def _prior(variances: Floats, df: Floats, curve: Floats) -> tuple[Floats, float]:
    """Each feature's prior variance and their degrees of freedom, from the moments of the logs."""
    from scipy import optimize

    known = df > 0
    variances, halves = (
        np.maximum(variances[known], 1e-5 * (np.median(variances[known]) or 1)),
        df[known] / 2,
    )
    logs = np.log(variances) - special.digamma(halves) + np.log(halves)
    trend = curve @ np.linalg.lstsq(curve[known], logs)[0]
    if logs.size <= curve.shape[1]:
        return np.exp(trend), 0.0
    excess = ((logs - trend[known]) ** 2).sum() / (logs.size - curve.shape[1])
    if (excess := excess - special.polygamma(1, halves).mean()) <= 1e-7:
        return np.exp(trend) if curve.shape[1] > 1 else np.full(df.size, variances.mean()), np.inf
    half = optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-6, 1e8, rtol=1e-13)
    return np.exp(trend + special.digamma(half) - np.log(half)), 2 * half


def _moderated(fit: Fit, variances: Floats, prior: Floats, prior_df: float) -> Fit:
    share = fit.df / np.maximum(fit.df + prior_df, 1e-300)
    pooled = share * np.nan_to_num(variances) + (1 - share) * prior
    df = np.minimum(fit.df + prior_df, fit.df.sum())
    return Fit(fit.coefficients, fit.covariances * pooled[:, None, None], df)
