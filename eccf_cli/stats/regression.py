"""Regressions of many features on one design: least squares, quasi-Poisson and Cox.

Values are features × points, with NaN for missing. Each feature is fitted on the points it has.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints

_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Fit:
    """The coefficients of the columns, without the blocks' intercepts."""

    coefficients: Floats  # features × columns
    covariances: Floats  # features × columns × columns
    df: Floats

    def contrast(self, weights: Floats) -> tuple[Floats, Floats]:
        """The estimates and their standard errors, for weights by column or by feature too."""
        weights = np.broadcast_to(weights, self.coefficients.shape)
        variances = np.einsum("fa,fab,fb->f", weights, self.covariances, weights)
        return (weights * self.coefficients).sum(axis=1), np.sqrt(np.maximum(variances, 0))


def half_widths(errors: Floats, df: Floats | float) -> Floats:
    """Of 95% intervals."""
    return special.stdtrit(df, 0.975) * errors


def sums_by(codes: Ints, values: Floats) -> Floats:
    """Along the last axis, for each code that occurs, in order."""
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    return np.add.reduceat(values[..., order], starts, -1)


@dataclass(frozen=True, eq=False)
class Regression:
    """Each block of points has its own intercept, which is taken out rather than fitted."""

    columns: Floats  # points × columns
    blocks: Ints

    def block_sums(self, values: Floats) -> Floats:
        return sums_by(self.blocks, values)

    def centred(self, values: Floats, weights: Floats) -> Floats:
        """Less their weighted means in each block."""
        means = self.block_sums(values * weights) / np.maximum(self.block_sums(weights), 1e-300)
        return values - (means[..., self.blocks] if means.shape[-1] > 1 else means)

    def solve(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """For rows of weights: the centred columns, the inverse of their products, and the rank."""
        columns = self.centred(self.columns.T[None], weights[:, None])
        values, vectors = np.linalg.eigh((columns * weights[:, None]) @ columns.mT)
        is_known = values > 1e-10 * weights.sum(axis=1, keepdims=True)
        inverse = (vectors * (is_known / np.where(is_known, values, 1))[:, None]) @ vectors.mT
        return columns, inverse, is_known.sum(axis=1) + (self.block_sums(weights) > 0).sum(axis=1)

    def least_squares(self, values: Floats, weights: Floats | None = None) -> tuple[Fit, Floats]:
        """The fit with covariances for a residual variance of 1, and the residuals."""
        present = ~np.isnan(values)
        if weights is None:
            weights = 1.0 * (present[:1] if present.all() else present)
        weights = weights if present.all() else weights * present
        columns, inverse, ranks = self.solve(weights)
        left = self.centred(np.where(present, values, 0.0), weights)
        found = (inverse @ (columns @ (left * weights)[:, :, None]))[..., 0]
        covariances = np.broadcast_to(inverse, (len(values), *inverse.shape[1:]))
        residuals = (left - (found[:, None] @ columns)[:, 0]) * present
        return Fit(found, covariances, 1.0 * (present.sum(axis=1) - ranks)), residuals

    def is_estimable(self, present: Bools, weights: Floats) -> Bools:
        """Whether the points that each feature has tell this contrast of the columns."""
        columns, inverse, _ = self.solve(1.0 * present)
        kept = inverse @ (columns * present[:, None]) @ columns.mT @ weights[..., None]
        return np.abs(kept[..., 0] - weights).max(axis=1) < 1e-6

    def linear(self, values: Floats, clusters: Ints | None = None) -> Fit:
        fit, residuals = self.least_squares(values)
        if clusters is not None:
            return self._sandwich(
                fit.coefficients, 1.0 * ~np.isnan(values), residuals, fit.df, clusters
            )
        variances = (residuals**2).sum(axis=1) / np.where(fit.df > 0, fit.df, np.nan)
        return Fit(fit.coefficients, fit.covariances * variances[:, None, None], fit.df)

    @cached_property
    def _distinct_rows(self) -> tuple[Regression, Ints]:
        """The design's distinct rows, and which each point has. Batches and groups make few."""
        rows = np.column_stack([self.columns.round(12), self.blocks])
        _, firsts, codes = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return Regression(self.columns[firsts], self.blocks[firsts]), codes

    def log_linear(self, values: Floats, clusters: Ints | None = None) -> Fit:
        """Quasi-Poisson. Its covariances do not assume that the variance follows the mean."""
        present = ~np.isnan(values)
        values = np.where(present, values, 0.0)
        values = values / np.maximum(values.sum(axis=1) / present.sum(axis=1), 1e-300)[:, None]
        distinct, codes = self._distinct_rows
        sizes = sums_by(codes, 1.0 * present)
        found, means = distinct._poisson(sums_by(codes, values), sizes)
        fitted = means[:, codes] * present
        df = present.sum(axis=1) - distinct.solve(sizes[: 1 if present.all() else None])[2]
        return self._sandwich(found, fitted, values - fitted, df, clusters)

    def _poisson(self, sums: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the fitted means, where each point is a sum of `sizes` values."""
        found, active = np.zeros((len(sums), self.columns.shape[1])), np.arange(len(sums))

        def means(rows: Ints | slice) -> Floats:
            shares = np.exp(np.clip(found[rows] @ self.columns.T, -40, 40)) * (sizes[rows] > 0)
            expected = np.maximum(self.block_sums(shares * sizes[rows]), 1e-300)
            return shares * (self.block_sums(sums[rows]) / expected)[:, self.blocks]

        for _ in range(_MOST_STEPS):
            columns, inverse, _ = self.solve(fitted := means(active) * sizes[active])
            steps = (inverse @ (columns @ (sums[active] - fitted)[:, :, None]))[..., 0]
            lengths = np.abs(steps @ self.columns.T).max(axis=1)
            found[active] += steps / np.maximum(1, lengths / 3)[:, None]
            if not (active := active[lengths > 1e-6]).size:
                break
        return found, means(slice(None))

    def _sandwich(
        self, found: Floats, weights: Floats, residuals: Floats, df: Floats, clusters: Ints | None
    ) -> Fit:
        distinct, codes = self._distinct_rows
        columns, inverse, _ = distinct.solve(sums_by(codes, weights))
        influences = inverse @ columns
        if clusters is None:  # each residual is scaled up by what its leverage took from it
            shares = weights / np.maximum(self.block_sums(weights), 1e-300)[:, self.blocks]
            leverages = shares + weights * (influences * columns).sum(axis=1)[:, codes]
            squares = sums_by(codes, residuals**2 / np.maximum(1 - leverages, 1e-6))
            return Fit(found, (influences * squares[:, None]) @ influences.mT, 1.0 * df)
        scores = sums_by(clusters, influences[..., codes] * residuals[:, None])
        count = scores.shape[2]
        return Fit(
            found, scores @ scores.mT * count / (count - 1), np.full(len(found), count - 1.0)
        )


def cox(
    values: Floats, z: Floats, times: Floats, events: Bools, strata: list[Ints]
) -> tuple[Floats, Floats]:
    """Each feature's log hazard ratio given the samples × columns `z`, and its standard error.

    Ties are Efron's, as in R's `coxph` and in lifelines.
    """
    present = ~np.isnan(values)
    shared = np.broadcast_to(z.T, (len(values), *z.T.shape))
    columns = np.concatenate([np.nan_to_num(values)[:, None], shared], axis=1)
    found, errors = np.zeros(columns.shape[:2]), np.full(len(values), np.nan)
    active = np.arange(len(values))
    for _ in range(_MOST_STEPS):
        risks = np.exp((found[active, None] @ columns[active])[:, 0]) * present[active]
        gradient, curvature = np.zeros(found[active].shape), np.zeros((active.size, 1, 1))
        for rows in (rows[np.argsort(times[rows], kind="stable")] for rows in strata):
            parts = _efron(columns[active][:, :, rows], risks[:, rows], times[rows], events[rows])
            gradient, curvature = gradient + parts[0], curvature + parts[1]
        inverse = np.linalg.pinv(curvature, 1e-12, hermitian=True)
        steps = (inverse @ gradient[:, :, None])[..., 0]
        sizes = np.abs(steps[:, None] @ columns[active]).max(axis=(1, 2))
        found[active] += steps / np.maximum(1, sizes / 5)[:, None]
        errors[active] = np.sqrt(np.where(inverse[:, 0, 0] > 0, inverse[:, 0, 0], np.nan))
        if not (active := active[sizes > 1e-7]).size:
            break
    errors[active] = np.nan  # the hazard ratio is infinite
    return np.where(np.isnan(errors), np.nan, found[:, 0]), errors


def _efron(columns: Floats, risks: Floats, times: Floats, events: Bools) -> tuple[Floats, Floats]:
    """The partial likelihood's gradient and curvature, for samples in the order of their times."""
    first, last = (np.searchsorted(times, times, side) for side in ("left", "right"))
    died = 1.0 * events * (risks > 0)

    def running(values: Floats) -> Floats:
        return np.concatenate([np.zeros((*values.shape[:-1], 1)), values.cumsum(axis=-1)], -1)

    def tied(values: Floats) -> Floats:
        return (sums := running(values))[..., last] - sums[..., first]

    # The j-th of d tied events has lost j/d of each of them from its risk set.
    lost = (running(died)[:, :-1] - running(died)[:, first]) / np.maximum(tied(died), 1)
    weighted = np.concatenate([risks[:, None], columns * risks[:, None]], axis=1)
    sums = weighted[..., ::-1].cumsum(axis=-1)[..., ::-1][..., first] - lost[:, None] * tied(
        weighted * died[:, None]
    )
    inverse = died / np.maximum(sums[:, 0], 1e-300)
    means = sums[:, 1:] * inverse[:, None]
    due = risks * (running(inverse)[:, last] - died * tied(inverse * lost))
    gradient = (columns * died[:, None] - means).sum(axis=2)
    return gradient, (columns * due[:, None]) @ columns.mT - means @ means.mT
