"""The standard error and the p-value of a contrast of log spreads.

Where each row is a subject, the error comes from the feature's own residuals. Where a replicate has
many rows, the replicates are few, and the features share what they know of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats, Ints, Rows
from eccf_cli.stats.columns import scaled_ranks
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.moderation import FEWEST_FEATURES, fit_prior
from eccf_cli.stats.multiple import SMALLEST_P
from eccf_cli.stats.nulls.pearson import pearson_tail
from eccf_cli.stats.regression import sums_by
from eccf_cli.stats.spread.model import SpreadFit, SpreadModel, Spreads

_MOST_CALIBRATING = 500  # Features.
_MOST_BETWEEN_VARIANCE = 10.0


@dataclass(frozen=True, eq=False)
class SubjectErrors:
    """A weighted t test, corrected for the skewness of the estimates of spread."""

    clusters: Ints | None = None  # For cluster-robust errors.

    def take(self, rows: Rows) -> SubjectErrors:
        """Return the errors of some features, which share nothing."""
        return self

    def estimates(self, model: SpreadModel, fit: SpreadFit, contrast: Floats) -> Estimates:
        """Return the contrast, with its standard error."""
        estimate, error = fit.step.contrast(contrast)
        if self.clusters is None:
            roots, _, df = _compared(model, fit, contrast)
            variances = ((roots * fit.residuals) ** 2).sum(axis=1) / df
            return Estimates(estimate, error * np.sqrt(variances), df)
        shares = _influences(model, fit, contrast) * fit.weights * fit.residuals
        count = np.maximum((sums_by(self.clusters, fit.weights) > 0).sum(axis=1), 2)
        squares = (sums_by(self.clusters, shares) ** 2).sum(axis=1)
        return Estimates(estimate, np.sqrt(squares * count / (count - 1)), count - 1.0)

    def for_interval(self, model: SpreadModel, fit: SpreadFit, contrast: Floats) -> Estimates:
        """Return the `estimates` of a free fit, allowing for the long tails of squares.

        The test is protected by pooling the levels. Here each has its own spread, and one whose
        tail was not sampled looks both narrow and well measured. So the samples are taken to vary
        at least as normal or gamma values do, and their kurtosis costs degrees of freedom.
        """
        estimates = self.estimates(model, fit, contrast)
        roots, counts, df = _compared(model, fit, contrast)
        variances = ((roots * fit.errors) ** 2).sum(axis=1) / np.maximum(counts - 2, 1)
        df = satterthwaite_df(df, kurtosis_of(roots * fit.residuals, counts))
        errors = estimates.error / np.sqrt(variances.clip(1e-12, 1))
        return Estimates(estimates.estimate, errors, np.minimum(estimates.df, df))

    def p_values(
        self, model: SpreadModel, fit: SpreadFit, contrast: Floats, excess: Estimates
    ) -> Floats:
        """Return the two-sided p-values of a contrast's `excess` over what the fit held it at."""
        roots, counts, _ = _compared(model, fit, contrast)
        column = _influences(model, fit, contrast) * np.sqrt(fit.weights)
        length = np.sqrt(np.maximum((column**2).sum(axis=1, keepdims=True), TINY))
        under_null = roots * fit.residuals + excess.estimate[:, None] * column / length**2
        skewness = skewness_of(under_null, counts) * ((column / length) ** 3).sum(axis=1)
        return skewed_p_values(excess, skewness)


def _compared(model: SpreadModel, fit: SpreadFit, contrast: Floats) -> tuple[Floats, Ints, Floats]:
    """Return the roots of the compared samples' weights, their number, and their residual df.

    Other levels have no say in the error, since their distributions may have another shape.
    """
    roots = np.sqrt(fit.weights) * (model.regression.columns @ contrast != 0)
    counts = (roots > 0).sum(axis=1)
    df = fit.step.df * counts / np.maximum((fit.weights > 0).sum(axis=1), 1)
    return roots, counts, np.where(df > 0, df, np.nan)


def _influences(model: SpreadModel, fit: SpreadFit, contrast: Floats) -> Floats:
    """Return what each weighted observation adds to the contrast, as features × samples."""
    columns, inverse, _ = model.regression.normal_equations(fit.weights)
    return ((inverse @ contrast)[:, None] @ columns)[:, 0]


def skewness_of(residuals: Floats, counts: Ints | int) -> Floats:
    """Return the skewness of each row, which has this many values with a mean of about 0."""
    squares = residuals * residuals
    second = np.maximum(squares.sum(axis=-1), 1e-100)
    return np.sqrt(counts) * (squares * residuals).sum(axis=-1) / second**1.5


def kurtosis_of(residuals: Floats, counts: Ints | int) -> Floats:
    """Return the kurtosis of each row, likewise. A normal distribution's is 3."""
    squares = residuals * residuals
    return counts * (squares * squares).sum(axis=-1) / np.maximum(squares.sum(axis=-1), 1e-100) ** 2


def satterthwaite_df(df: Floats, kurtosis: Floats) -> Floats:
    """Return the degrees of freedom of a variance, from values with this kurtosis."""
    return df * 2 / np.maximum(kurtosis - 1, 2)


def skewed_p_values(estimates: Estimates, skewness: Floats) -> Floats:
    """Return the t test's p-values, but from a Pearson III curve on the side of its long tail."""
    p_values = estimates.p_values
    rows = np.flatnonzero(skewness * estimates.t > 0)
    scores = -special.ndtri(p_values[rows] / 2)
    tails = pearson_tail(scores, np.zeros(1), np.ones(rows.size), np.abs(skewness[rows]))
    p_values[rows] = np.clip(2 * tails, p_values[rows], 1)
    return np.maximum(p_values, SMALLEST_P)


@dataclass(frozen=True, eq=False)
class ReplicateErrors:
    """A moderated t test, whose variance is never less than the rows alone would give."""

    variances: Floats
    df: Floats

    @classmethod
    def of(cls, variances: Floats, df: Floats, precisions: Floats) -> ReplicateErrors:
        """Shrink the features' residual variances to a prior that follows their precisions."""
        is_known = (df > 0) & (variances > 0)
        df = np.where(is_known, df, 0)
        if is_known.sum() >= FEWEST_FEATURES:
            degree = min(is_known.sum() // 100, 2)
            trend = np.polynomial.legendre.legvander(scaled_ranks(precisions), degree)
            prior = fit_prior(variances, df, trend)
            variances, df = prior.posterior(variances, df), np.minimum(df + prior.df, 1e6)
        return cls(np.maximum(variances, 1), np.where(df > 0, df, np.nan))

    def take(self, rows: Rows) -> ReplicateErrors:
        """Return the errors of some features."""
        return ReplicateErrors(self.variances[rows], self.df[rows])

    def estimates(self, model: SpreadModel, fit: SpreadFit, contrast: Floats) -> Estimates:
        """Return the contrast, with its standard error."""
        estimate, error = fit.step.contrast(contrast)
        return Estimates(estimate, error * np.sqrt(self.variances), self.df)

    for_interval = estimates

    def p_values(
        self, model: SpreadModel, fit: SpreadFit, contrast: Floats, excess: Estimates
    ) -> Floats:
        """Return the two-sided p-values of a contrast's `excess` over what the fit held it at."""
        return excess.p_values


Errors = SubjectErrors | ReplicateErrors


def with_between_variance(model: SpreadModel, spreads: Spreads) -> SpreadModel:
    """Find how much the true log spreads differ between replicates, in the typical feature.

    That is the least variance that explains the residuals of the best-measured quarter of the
    features: their median is then that of χ².
    """
    from scipy import optimize

    guess = spreads.first_guess().clip(0.01)
    precisions = (spreads.estimates(guess)[1] * guess**2).sum(axis=1)
    best = np.argsort(-precisions, kind="stable")[: max(FEWEST_FEATURES, precisions.size // 4)]
    spreads = spreads.take(best[:: -(-best.size // _MOST_CALIBRATING)])

    def excess(variance: float, expected: Floats) -> float:
        """Return how far the median residual variance is above what chance would give."""
        fit = replace(model, between_variance=variance).at(spreads, expected)
        df = fit.step.df
        ratios = (fit.variances * df)[df > 0] / special.chdtri(df[df > 0], 0.5)
        return float(np.median(ratios)) - 1 if ratios.size else 0.0

    for _ in range(2):  # The fit's own weights depend on the variance.
        expected = model.fit(spreads).spreads
        if excess(0.0, expected) <= 0:
            return replace(model, between_variance=0.0)
        variance = _MOST_BETWEEN_VARIANCE
        if excess(variance, expected) < 0:
            variance = optimize.brentq(excess, 0, variance, (expected,), xtol=1e-5, rtol=1e-3)
        model = replace(model, between_variance=variance)
    return model
