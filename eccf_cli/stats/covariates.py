"""Adjusting for covariates: model the response, and weight each row by the variance that is left.

Projecting covariates out of K and W is not enough. Effects that add up in the values do not add up
in the kernel's space, so both sides keep a remainder, and the remainders agree. Where the
response's residuals have a mean of 0 at every value of the covariates, they agree with nothing.

Arrays here have a leading axis of *sets* of samples. There is one set for complete features, and a
set for each feature where values are missing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import TINY, Bools, Floats, Ints
from eccf_cli.engine.basics.batch import from_dense
from eccf_cli.engine.basics.lowrank import N_TERMS, S2, S3, B, R, U
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.single import stacks
from eccf_cli.engine.single.adjusted import Adjustment
from eccf_cli.engine.weights import Factor, Stack
from eccf_cli.stats.columns import covariate_columns, curve_columns, is_skewed
from eccf_cli.stats.design import Design
from eccf_cli.stats.fits import log_linear_means, multinomial_probabilities
from eccf_cli.stats.present import ranks_where_present
from eccf_cli.stats.regression import distinct_rows

_MOST_CLASSES = 512


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """An orthonormal basis of the covariates, on each set of samples."""

    present: Bools  # Sets × samples.
    basis: Floats  # Sets × columns × samples. A column is centred and of length 1, or is zero.

    @classmethod
    def of(cls, basis: Floats) -> CovariateBasis:
        """Build it for all the samples, from samples × centred, orthonormal columns."""
        return cls(np.ones((1, len(basis)), bool), floats(basis.T)[None])

    @classmethod
    def where_present(cls, design: Design, present: Bools) -> CovariateBasis:
        """Build it for each row of `present`, as if the study had only those samples."""
        n = present.sum(axis=1)[:, None]
        no_columns = np.empty((len(present), 0, present.shape[1]))
        parts = [no_columns]
        for covariate in design.covariates:
            shared = covariate_columns(covariate, as_line=True).T
            parts.append(np.broadcast_to(shared, (len(present), *shared.shape)))
            if not (covariate.is_categorical or design.linear_covariates):
                ranks = 2 * ranks_where_present(covariate.values, present) / n
                means = (shared * present).sum(axis=1, keepdims=True) / n
                skewed = is_skewed((shared - means) * present, ranks)
                parts.append(np.stack(curve_columns(ranks, skewed), axis=1))
        columns = floats(np.concatenate(parts, axis=1))
        df = stacks.orthonormalise(columns, floats(present), no_columns[:1])
        return cls(present, columns[:, : df.max()])

    def of_sets(self, chosen: Bools) -> CovariateBasis:
        """Keep some of the sets. A basis that all the sets share stays as it is."""
        if len(self.present) == 1 or chosen.all():
            return self
        return CovariateBasis(self.present[chosen], self.basis[chosen])

    @cached_property
    def n(self) -> Floats:
        """The number of samples in each set."""
        return self.present.sum(axis=1).astype(float)

    @cached_property
    def design_matrix(self) -> Floats:
        """Sets × columns × samples: an intercept, and then the basis with a mean square of 1."""
        scaled = self.basis * np.sqrt(self.n)[:, None, None]
        return np.concatenate([self.present[:, None], scaled], axis=1)

    def residuals(self, rows: Floats) -> Floats:
        """Return the least-squares residuals of sets × rows × samples, which are 0 where absent."""
        coefficients = rows @ self.design_matrix.mT / self.n[:, None, None]
        return rows - coefficients @ self.design_matrix

    def multinomial_residuals(self, codes: Ints) -> tuple[Floats, Floats]:
        """Fit the levels by multinomial logistic regression, and return residuals and level sizes.

        The residuals are sets × levels × samples of indicators less their fitted probabilities.
        """
        is_level = codes[:, None] == np.arange(codes.max() + 1)[:, None]
        residuals = 1.0 * (is_level & self.present[:, None])
        sizes = residuals.sum(axis=2)
        level_counts = np.count_nonzero(sizes, axis=1)
        for count in np.unique(level_counts):  # Sets with as many levels are fitted together.
            sets = np.flatnonzero(level_counts == count)
            observed = sets[:, None], np.nonzero(sizes[sets])[1].reshape(-1, count)
            if count == 1:
                residuals[observed] = 0.0
                continue
            columns = self.of_sets(level_counts == count).design_matrix
            residuals[observed] -= multinomial_probabilities(columns, residuals[observed])
        return residuals, sizes


def least_squares_residuals(values: Floats, covariates: CovariateBasis) -> Floats:
    """Regress features × samples on the covariates. A residual that is only rounding error is 0."""
    known = np.where(covariates.present, values, 0.0)
    by_set = known[:, None] if len(covariates.n) > 1 else known[None]
    residuals = covariates.residuals(by_set).reshape(values.shape)
    scale = np.fmax.reduce(np.abs(values), axis=1, keepdims=True)
    residuals *= np.abs(residuals).max(axis=1, keepdims=True) > 1e-11 * scale
    return np.where(covariates.present, residuals, np.nan)


def regress_out(values: Floats, design: Design, has_common_value: Bools | None = None) -> Floats:
    """Return features × samples as the kernel is to see them under the design's covariates.

    A feature is replaced by its least-squares residuals on the samples that it has. It stays as it
    is if a quarter of the samples share one value, since regressing would smear its zeros. A
    caller who knows which features those are can save a sort. Replicates have a model of their own.
    """
    if design.basis is None or design.replicates is not None:
        return values
    if has_common_value is None:
        has_common_value = from_dense(values).has_common_value
    present = ~np.isnan(values)
    is_complete = present.all(axis=1)
    values = values.copy()
    rows = ~has_common_value & is_complete
    values[rows] = least_squares_residuals(values[rows], CovariateBasis.of(design.basis))
    rows = ~has_common_value & ~is_complete
    if rows.any():
        covariates = CovariateBasis.where_present(design, present[rows])
        values[rows] = least_squares_residuals(values[rows], covariates)
    return values


@dataclass(frozen=True, eq=False)
class AdjustedResponse:
    """A response given the covariates, on each set of samples. Its W is rowsᵀ·rows."""

    rows: Floats  # Sets × rank × samples.
    adjustment: Adjustment  # The weights and the projection that K must get to match.

    @classmethod
    def of(
        cls, residuals: Floats, covariates: CovariateBasis, trace: Floats | None = None
    ) -> AdjustedResponse:
        """Build it from a factor of the response's residuals, as sets × rank × samples.

        Each sample's variance is a log-linear fit to its squared residuals. The covariates are
        then projected out under those variances. `trace` is what to scale W's trace to.
        """
        projected = covariates.residuals(residuals)
        squares = np.einsum("ski,ski->si", projected, projected)
        squares *= (covariates.n / np.maximum(squares.sum(axis=1), TINY))[:, None]
        squares = np.where(squares.any(axis=1, keepdims=True), squares, covariates.present)
        variances = log_linear_means(covariates.design_matrix, squares)
        deviations = np.sqrt(variances * (covariates.n / variances.sum(axis=1))[:, None])
        adjustment = weighted_projection(covariates, deviations)
        rows = residuals * (covariates.present / np.maximum(deviations, np.sqrt(TINY)))[:, None]
        rows -= rows @ adjustment.basis.mT @ adjustment.basis
        rows *= deviations[:, None]
        if trace is not None:
            rows *= np.sqrt(trace / np.maximum((rows**2).sum(axis=(1, 2)), TINY))[:, None, None]
        return cls(floats(rows), adjustment)

    def of_sets(self, chosen: Bools) -> AdjustedResponse:
        """Keep some of the sets."""
        if chosen.all():
            return self
        whole = self.adjustment
        adjustment = whole._replace(
            roots=whole.roots[chosen], basis=whole.basis[chosen], counts=whole.counts[chosen]
        )
        return AdjustedResponse(self.rows[chosen], adjustment)

    @property
    def factor(self) -> Factor:
        """The W of the first set."""
        return Factor.of(self.rows[0].T)

    @property
    def stack(self) -> Stack:
        """The W of every set."""
        is_used = self.rows.any(axis=2)
        ranks = (is_used * np.arange(1, is_used.shape[1] + 1)).max(axis=1)
        return Stack(self.rows, ints(ranks))

    @cached_property
    def covariate_df(self) -> Floats:
        """The degrees of freedom that the covariates take: Σ variance × leverage, for each set."""
        basis = self.adjustment.basis
        return np.einsum("si,sci,sci->s", self.adjustment.roots**2, basis, basis)

    @cached_property
    def term_inflation(self) -> Floats:
        """Sets × terms: the factor by which unequal variances raise each of W's moment terms.

        K's terms hold that factor already, so W's are divided by it.
        """
        deviations = self.adjustment.roots
        variances = deviations * deviations
        n = np.count_nonzero(deviations, axis=1)
        inflation = np.ones((len(self.rows), N_TERMS))
        inflation[:, [S2, R]] = ((variances * variances).sum(axis=1) / n)[:, None]
        inflation[:, S3] = (variances * variances**2).sum(axis=1) / n
        inflation[:, [U, B]] = ((variances * deviations).sum(axis=1) / n)[:, None] ** 2
        return inflation

    def permuted(self, order: Ints) -> Factor:
        """Return W with the standardised residuals permuted, and the covariates removed again."""
        deviations = self.adjustment.roots[0]
        basis = self.adjustment.basis[0]
        columns = (self.rows[0] / deviations).T[order]
        return Factor.of((columns - basis.T @ (basis @ columns)) * deviations[:, None])


def weighted_projection(covariates: CovariateBasis, deviations: Floats) -> Adjustment:
    """Return the projection off the covariates, with rows scaled by sets × samples of their SDs."""
    columns = covariates.design_matrix * deviations[:, None]
    gram = columns @ columns.mT
    gram += np.eye(gram.shape[1]) * ~gram.any(axis=2, keepdims=True)  # For columns of zeros.
    basis = floats(np.linalg.inv(np.linalg.cholesky(gram)) @ columns)
    if len(deviations) == 1 == len(covariates.n) and covariates.present.all():
        classes, members = _leverage_classes(basis[0])
        counts = np.bincount(classes)[None]
    else:
        classes = members = np.arange(deviations.shape[1])
        counts = 1 * (deviations > 0)
    return Adjustment(floats(deviations), basis, floats(counts), ints(classes), ints(members))


def _leverage_classes(basis: Floats) -> tuple[Ints, Ints]:
    """Group the samples, and return each one's class and one member of each class.

    A class has samples with equal covariates; or, if those classes are many, of similar leverage.
    Only the small-sample terms of the permutation moments depend on that choice.
    """
    members, classes = distinct_rows(basis.T)
    if members.size <= _MOST_CLASSES:
        return classes, members
    order = np.argsort(-(basis**2).sum(axis=0), kind="stable")
    singles = range(_MOST_CLASSES // 2)  # The highest leverages each get a class.
    even_steps = np.linspace(0, basis.shape[1], _MOST_CLASSES // 2).astype(int)
    bounds = np.unique([*singles, *even_steps])
    classes[order] = np.arange(bounds.size - 1).repeat(np.diff(bounds))
    return classes, order[(bounds[:-1] + bounds[1:]) // 2]
