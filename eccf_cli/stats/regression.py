"""Regressions of many features on one design matrix: least squares and quasi-Poisson.

Values are features × observations, with NaN for missing. Each feature is fitted on the
observations that it has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import TINY, Bools, Floats, Ints

_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """Each feature's coefficients, without the intercepts, and their uncertainty."""

    coefficients: Floats  # Features × columns.
    covariances: Floats  # Features × columns × columns.
    df: Floats  # The degrees of freedom of each feature's covariances.

    @classmethod
    def joined(cls, fits: Sequence[RegressionFit]) -> RegressionFit:
        """Stack the fits of several runs of features."""
        return cls(
            np.concatenate([fit.coefficients for fit in fits]),
            np.concatenate([fit.covariances for fit in fits]),
            np.concatenate([fit.df for fit in fits]),
        )

    def contrast(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return a contrast's estimates and standard errors. Each feature may have its own."""
        weights = np.broadcast_to(weights, self.coefficients.shape)
        variances = np.einsum("fa,fab,fb->f", weights, self.covariances, weights)
        return (weights * self.coefficients).sum(axis=1), np.sqrt(np.maximum(variances, 0))


def sums_by(codes: Ints, values: Floats) -> Floats:
    """Sum the last axis within each code that occurs, in the order of the codes."""
    if (codes[1:] < codes[:-1]).any():
        order = np.argsort(codes, kind="stable")
        codes, values = codes[order], values[..., order]
    return np.add.reduceat(values, np.flatnonzero(np.diff(codes, prepend=-1)), -1)


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """Return the first of each kind of row, and each row's kind. Kinds follow the last column."""
    rounded = table.round(12)
    order = np.lexsort(rounded.T)
    is_new = np.append(True, (rounded[order[1:]] != rounded[order[:-1]]).any(axis=1))
    codes = np.empty(order.size, np.int64)
    codes[order] = is_new.cumsum() - 1
    return order[is_new], codes


@dataclass(frozen=True, eq=False)
class Regression:
    """A design matrix. Each block has its own intercept, which is absorbed rather than fitted."""

    columns: Floats  # Observations × columns.
    blocks: Ints  # Each observation's block.

    def centred(self, values: Floats, weights: Floats) -> Floats:
        """Subtract the weighted mean of each block, along the last axis."""
        totals = np.maximum(sums_by(self.blocks, weights), TINY)
        means = sums_by(self.blocks, values * weights) / totals
        return values - (means[..., self.blocks] if means.shape[-1] > 1 else means)

    def normal_equations(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the centred Xᵀ, the pseudo-inverse of XᵀwX and the rank, for each row of w.

        The rank counts the intercepts too.
        """
        columns = self.centred(self.columns.T[None], weights[:, None])
        gram = (columns * weights[:, None]) @ columns.mT
        is_single = gram.shape[1] == 1  # LAPACK would spend all its time on being called.
        values, vectors = (gram[:, 0], np.ones(gram.shape)) if is_single else np.linalg.eigh(gram)
        is_known = values > 1e-10 * weights.sum(axis=1, keepdims=True)
        inverse = (vectors * (is_known / np.where(is_known, values, 1))[:, None]) @ vectors.mT
        intercepts = (sums_by(self.blocks, weights) > 0).sum(axis=1)
        return columns, inverse, is_known.sum(axis=1) + intercepts

    def least_squares(
        self, values: Floats, weights: Floats | None = None
    ) -> tuple[RegressionFit, Floats]:
        """Fit by weighted least squares, and return the fit and the residuals.

        The covariances are unscaled, which is for a residual variance of 1.
        """
        present = ~np.isnan(values)
        if weights is None:
            weights = 1.0 * (present[:1] if present.all() else present)
        elif not present.all():
            weights = weights * present
        columns, inverse, ranks = self.normal_equations(weights)
        centred = self.centred(np.where(present, values, 0.0), weights)
        coefficients = (inverse @ (columns @ (centred * weights)[:, :, None]))[..., 0]
        covariances = np.broadcast_to(inverse, (len(values), *inverse.shape[1:]))
        residuals = (centred - (coefficients[:, None] @ columns)[:, 0]) * present
        df = 1.0 * (present.sum(axis=1) - ranks)
        return RegressionFit(coefficients, covariances, df), residuals

    def leverages(self, weights: Floats) -> Floats:
        """Return how much each observation counts in its own fitted value, for each row of w."""
        columns, inverse, _ = self.normal_equations(weights)
        of_intercepts = 1 / np.maximum(sums_by(self.blocks, weights), TINY)[:, self.blocks]
        return weights * (of_intercepts + (inverse @ columns * columns).sum(axis=1))

    def is_estimable(self, present: Bools, contrast: Floats) -> Bools:
        """Tell whether a contrast can be estimated from the observations that each feature has."""
        columns, inverse, _ = self.normal_equations(1.0 * present)
        projected = inverse @ (columns * present[:, None]) @ columns.mT @ contrast[..., None]
        return np.abs(projected[..., 0] - contrast).max(axis=1) < 1e-6

    def ordinary(self, values: Floats, clusters: Ints | None = None) -> RegressionFit:
        """Fit by ordinary least squares. With `clusters`, the covariances are cluster-robust."""
        if clusters is not None:
            return self.clustered(values, np.ones(values.shape), clusters)
        fit, residuals = self.least_squares(values)
        variances = (residuals**2).sum(axis=1) / np.where(fit.df > 0, fit.df, np.nan)
        return RegressionFit(fit.coefficients, fit.covariances * variances[:, None, None], fit.df)

    def clustered(self, values: Floats, weights: Floats, clusters: Ints) -> RegressionFit:
        """Fit by weighted least squares, with cluster-robust covariances."""
        fit, residuals = self.least_squares(values, weights)
        weights = weights * ~np.isnan(values)
        return self._cluster_robust(fit.coefficients, weights, weights * residuals, clusters)

    @cached_property
    def distinct(self) -> tuple[Regression, Ints]:
        """The design's distinct rows, and which each observation has. Groups make few."""
        firsts, codes = distinct_rows(np.column_stack([self.columns, self.blocks]))
        return Regression(self.columns[firsts], self.blocks[firsts]), codes

    def quasi_poisson(self, values: Floats, clusters: Ints | None = None) -> RegressionFit:
        """Fit the mean with a log link, and give it sandwich covariances: HC2, or cluster-robust.

        Those do not assume that the variance follows the mean.
        """
        present = ~np.isnan(values)
        values = np.where(present, values, 0.0)
        values = values / np.maximum(values.sum(axis=1) / present.sum(axis=1), TINY)[:, None]
        distinct, codes = self.distinct
        sizes, sums = sums_by(codes, 1.0 * present), sums_by(codes, values)
        if clusters is None:
            return distinct.quasi_poisson_of_sums(sizes, sums, sums_by(codes, values**2))
        coefficients, means = distinct._fisher_scoring(sums, sizes)
        fitted = means[:, codes] * present
        return self._cluster_robust(coefficients, fitted, values - fitted, clusters)

    def quasi_poisson_of_sums(self, sizes: Floats, sums: Floats, squares: Floats) -> RegressionFit:
        """Fit values of which `sizes` share each row of the design, from their sums and squares.

        The covariances are HC2: each squared residual is divided by 1 − its leverage.
        """
        unit = np.maximum(sums.sum(axis=1) / sizes.sum(axis=1), 1e-150)[:, None]
        sums, squares = sums / unit, squares / unit**2
        coefficients, means = self._fisher_scoring(sums, sizes)
        weights = means * sizes
        columns, inverse, _ = self.normal_equations(weights)
        influences = inverse @ columns
        of_intercepts = 1 / np.maximum(sums_by(self.blocks, weights), TINY)[:, self.blocks]
        leverages = means * (of_intercepts + (influences * columns).sum(axis=1))
        observed = sums / np.maximum(sizes, 1)
        residual_squares = np.maximum(squares - sums * observed, 0) * (sizes > 1)
        residual_squares += sizes * (observed - means) ** 2
        inflated = residual_squares / np.maximum(1 - leverages, 1e-6)
        ranks = self.normal_equations(sizes[:1] if (sizes == sizes[0]).all() else sizes)[2]
        covariances = (influences * inflated[:, None]) @ influences.mT
        return RegressionFit(coefficients, covariances, sizes.sum(axis=1) - ranks)

    def _fisher_scoring(self, sums: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """Fit a Poisson regression to sums of `sizes` values each. Return b and the means."""
        coefficients = np.zeros((len(sums), self.columns.shape[1]))
        active = np.arange(len(sums))
        totals = sums_by(self.blocks, sums)

        def means(rows: Ints | slice) -> Floats:
            """Return the fitted means, with each block's intercept at its best value."""
            predictors = np.clip(coefficients[rows] @ self.columns.T, -40, 40)
            relative = np.exp(predictors) * (sizes[rows] > 0)
            expected = np.maximum(sums_by(self.blocks, relative * sizes[rows]), TINY)
            return relative * (totals[rows] / expected)[:, self.blocks]

        for _ in range(_MOST_STEPS):
            fitted = means(active) * sizes[active]
            columns, inverse, _ = self.normal_equations(fitted)
            steps = (inverse @ (columns @ (sums[active] - fitted)[:, :, None]))[..., 0]
            lengths = np.abs(steps @ self.columns.T).max(axis=1)
            coefficients[active] += steps / np.maximum(1, lengths / 3)[:, None]
            active = active[lengths > 1e-6]
            if not active.size:
                break
        return coefficients, means(slice(None))

    def _cluster_robust(
        self, coefficients: Floats, weights: Floats, residuals: Floats, clusters: Ints
    ) -> RegressionFit:
        """Give coefficients the CR1 covariances of G clusters, on G − 1 degrees of freedom."""
        distinct, codes = self.distinct
        columns, inverse, _ = distinct.normal_equations(sums_by(codes, weights))
        scores = sums_by(clusters, (inverse @ columns)[..., codes] * residuals[:, None])
        count = scores.shape[2]
        covariances = scores @ scores.mT * count / (count - 1)
        return RegressionFit(coefficients, covariances, np.full(len(coefficients), count - 1.0))
