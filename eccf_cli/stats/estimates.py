"""Effect estimates with confidence intervals, from a regression of each feature on the design.

They answer the question that the p-value answers. So under `--replicates` the model is fitted to
the pseudobulk samples, as the test is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.scale import Scale
from eccf_cli.data.variables import Variable, indicators
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.runtime.chunks import FIT_CELLS
from eccf_cli.stats.design import Design
from eccf_cli.stats.effect_sizes import zero_if_rounding
from eccf_cli.stats.multiple import SMALLEST_P
from eccf_cli.stats.pseudobulk import Pseudobulk
from eccf_cli.stats.regression import Regression, sums_by


@dataclass(frozen=True, eq=False)
class Estimates:
    """For each feature: an estimate, its standard error, and that error's degrees of freedom."""

    estimate: Floats
    error: Floats
    df: Floats

    def times(self, factor: float) -> Estimates:
        """Return the estimates in another unit."""
        return Estimates(self.estimate * factor, self.error * factor, self.df)

    @property
    def t(self) -> Floats:
        """The t statistic."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimate / self.error

    @property
    def p_values(self) -> Floats:
        """The two-sided p-value of the t test that the effect is 0."""
        return np.maximum(2 * special.stdtr(self.df, -np.abs(self.t)), SMALLEST_P)

    def p_values_beyond(self, threshold: float) -> Floats:
        """Return the p-values that the effect is no larger in size (McCarthy and Smyth 2009)."""
        sizes = np.abs(self.estimate)
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = [
                special.stdtr(self.df, (edge - sizes) / self.error)
                for edge in (threshold, -threshold)
            ]
        return np.maximum(tails[0] + tails[1], SMALLEST_P)

    @property
    def columns(self) -> dict[str, Floats]:
        """The estimate and the ends of its 95% t interval, by their names in a table."""
        with np.errstate(invalid="ignore"):
            half_width = special.stdtrit(self.df, 0.975) * self.error
        half_width = np.where(np.isfinite(self.estimate), half_width, np.nan)
        return {
            "estimate": self.estimate,
            "ci_low": self.estimate - half_width,
            "ci_high": self.estimate + half_width,
        }


def allele_effects(dosages: Floats, trait: Variable, design: Design) -> Estimates:
    """Regress a trait on each of variants × samples, with the design in the model."""
    pseudobulk = Pseudobulk.under(design, [trait])
    regression = pseudobulk.regression(np.zeros((pseudobulk.count, 1)), design)
    x = (
        pseudobulk.means(dosages.T).T
        if pseudobulk.count < trait.values.size
        else dosages[:, pseudobulk.first_rows]
    )
    y = np.where(np.isnan(x), np.nan, pseudobulk.means(trait.values))
    (fit, left), right = regression.least_squares(x), regression.least_squares(y)[1]
    squares = (left * left).sum(axis=1)
    squares[(squares < 1e-9) | (fit.df < 2)] = np.nan
    slopes = (left * right).sum(axis=1) / squares
    variances = np.maximum((right * right).sum(axis=1) - slopes**2 * squares, 0) / (fit.df - 1)
    return Estimates(slopes, np.sqrt(variances / squares), fit.df - 1)


def joint_p_values(t: Floats, covariances: Floats, df: Floats | float) -> Floats:
    """Return the F test of features × contrasts of t statistics, which covary in this proportion.

    Contrasts that are NaN, or that follow from the others, add no degrees of freedom.
    """
    deviations = np.sqrt(np.maximum(np.einsum("fkk->fk", covariances), TINY))
    scales = ~np.isnan(t) / deviations
    values, vectors = np.linalg.eigh(covariances * scales[:, :, None] * scales[:, None])
    is_kept = values > 1e-8 * values[:, -1:]
    loads = np.einsum("fk,fkj->fj", np.nan_to_num(t), vectors)
    chi_squares = (loads**2 / np.where(is_kept, values, np.inf)).sum(axis=1)
    ranks = np.where(is_kept.any(axis=1), is_kept.sum(axis=1), np.nan)
    if np.isinf(df).all():
        return np.maximum(special.chdtrc(ranks, chi_squares), SMALLEST_P)
    return np.maximum(special.fdtrc(ranks, df, chi_squares / ranks), SMALLEST_P)


@dataclass(frozen=True, eq=False)
class MeanModel:
    """A regression of a feature's mean on the design and on one response: levels, or a number."""

    response: Variable
    design: Design

    @cached_property
    def pseudobulk(self) -> Pseudobulk:
        """The observations of the regression."""
        return Pseudobulk.under(self.design, [self.response])

    @cached_property
    def n_tested(self) -> int:
        """The number of the response's columns."""
        return len(self.response.levels or ()) - 1 if self.response.is_categorical else 1

    @cached_property
    def regression(self) -> Regression:
        """The response's columns come first: each level but the first, or the number in its SDs."""
        values = self.response.values
        if self.response.is_categorical:
            columns = indicators(self.response)[:, 1:]
        else:
            columns = ((values - values.mean()) / values.std(ddof=1))[:, None]
        return self.pseudobulk.regression(self.pseudobulk.means(columns), self._absorbing_design)

    @property
    def _absorbing_design(self) -> Design:
        """The design with its covariate of the most levels as strata, which need no columns."""
        design = self.design
        factors = [each for each in design.covariates if each.is_categorical]
        has_intercepts = design.strata or design.replicates or design.units
        if has_intercepts or not factors or not self.response.is_categorical:
            return design
        largest = max(factors, key=lambda each: len(each.levels or ()))
        others = tuple(each for each in design.covariates if each is not largest)
        return replace(design, covariates=others, strata=largest)

    def pseudobulk_means(self, features: FeatureBatch) -> Iterator[Floats]:
        """Give features × pseudobulk samples of means, a few features at a time."""
        codes = self.pseudobulk.codes
        for part in self._parts(features, self.pseudobulk.count):
            if part.is_complete.all():
                yield _means_by(codes, part.batch)
                continue
            values = part.block.dense()
            sums = sums_by(codes, np.nan_to_num(values))
            with np.errstate(invalid="ignore"):
                means = sums / sums_by(codes, 1.0 * ~np.isnan(values))
            yield means

    def _parts(self, features: FeatureBatch, observations: int) -> Iterator[FeatureBatch]:
        """Give as many features at a time as a fit on so many observations has room for."""
        cells = FIT_CELLS // max(4, self.regression.columns.shape[1])
        if features.is_complete.all():  # These are never made dense.
            cells = cells * features.width // observations
        return features.split(cells)

    @cached_property
    def _influences(self) -> Floats:
        """Tested columns × samples: what each value adds to a least-squares coefficient."""
        pseudobulk = self.pseudobulk
        columns, inverse, _ = self.regression.normal_equations(np.ones((1, pseudobulk.count)))
        by_mean = (inverse @ columns)[0, : self.n_tested]
        return floats((by_mean / pseudobulk.sizes)[:, pseudobulk.codes])

    def coefficients(self, features: FeatureBatch) -> Floats:
        """Return features × the least-squares coefficients of the response's columns."""
        coefficients = batches.project(features.batch, self._influences)
        incomplete = ~features.is_complete
        if incomplete.any():
            parts = self.pseudobulk_means(features.take(incomplete))
            fits = [self.regression.least_squares(means)[0] for means in parts]
            coefficients[incomplete] = np.vstack([x.coefficients[:, : self.n_tested] for x in fits])
        return coefficients

    def level_means(self, features: FeatureBatch) -> Floats:
        """Return features × levels of adjusted means, less the first level's."""
        return np.hstack([np.zeros((features.rows.size, 1)), self.coefficients(features)])

    def estimates(
        self, features: FeatureBatch, contrasts: Floats, scale: Scale | None = None
    ) -> Estimates:
        """Estimate a contrast of the response's columns, given as a row for each feature.

        With a `scale`, the estimate is a log₂ fold change. That is a difference of mean logs, or,
        where the scale compares means, the coefficient of a quasi-Poisson fit.
        """
        padding = self.regression.columns.shape[1] - self.n_tested
        contrasts = np.pad(contrasts, ((0, 0), (0, padding)))
        is_ratio = scale is not None and scale.compares_means
        if scale is not None and is_ratio:
            features = features.mapped(scale.unlogged)
        parts = []
        done = 0
        if is_ratio and features.is_complete.all() and self.pseudobulk.count == features.width:
            for part in self._parts(features, self.regression.distinct[0].blocks.size):
                parts.append(self._ratio_of_rows(part, contrasts[done : done + part.rows.size]))
                done += part.rows.size
        else:
            for means in self.pseudobulk_means(features):
                own = contrasts[done : done + len(means)]
                parts.append(self._fit_contrast(means, own, is_ratio))
                done += len(means)
        estimates = Estimates(*map(np.concatenate, zip(*parts, strict=True)))
        if scale is None:
            return estimates
        return estimates.times(np.log2(np.e if is_ratio else scale.base or 2))

    def _ratio_of_rows(
        self, features: FeatureBatch, contrasts: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Fit single rows as `_fit_contrast` does, from their sums in each cell of the design."""
        distinct, codes = self.regression.distinct
        codes = codes[self.pseudobulk.codes]
        batch = features.batch
        with np.errstate(over="ignore", invalid="ignore"):  # The batch has unused places.
            squared = batch._replace(value=batch.value**2, atom=batch.atom**2)
        means = _means_by(codes, batch)
        sizes = np.broadcast_to(1.0 * np.bincount(codes), means.shape)
        sums, squares = np.abs(means) * sizes, _means_by(codes, squared) * sizes
        fit = distinct.quasi_poisson_of_sums(sizes, sums, squares)
        estimate, error = fit.contrast(contrasts)
        firsts = np.unique(codes, return_index=True)[1]
        estimate = self._with_infinite_ratios(estimate, sums, firsts, contrasts)
        return np.where(features.extremes[0] < 0, np.nan, estimate), error, fit.df

    def _fit_contrast(
        self, means: Floats, contrasts: Floats, is_ratio: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return the estimates, errors and degrees of freedom for features × pseudobulk means."""
        clusters = self.pseudobulk.clusters(self.response)
        if is_ratio:
            fit = self.regression.quasi_poisson(np.abs(means), clusters)
        else:
            fit = self.regression.ordinary(means, clusters)
        estimate, error = fit.contrast(contrasts)
        if np.isnan(means).any():
            estimate[~self.regression.is_estimable(~np.isnan(means), contrasts)] = np.nan
        if is_ratio:
            estimate = self._with_infinite_ratios(
                estimate, means, self.pseudobulk.first_rows, contrasts
            )
        return estimate, error, fit.df

    def _with_infinite_ratios(
        self, estimate: Floats, means: Floats, rows: Ints, contrasts: Floats
    ) -> Floats:
        """Make a log ratio infinite where one side is all zeros, and NaN for negative values.

        Each column of `means` has the level of the study's row that `rows` names.
        """
        tested = contrasts[:, : self.n_tested]
        by_level = np.hstack([-tested.sum(axis=1, keepdims=True), tested])
        signs = by_level[:, self.response.codes[rows]]
        above = np.nansum(means * (signs > 0), axis=1)
        below = np.nansum(means * (signs < 0), axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            limit = np.where(np.isnan(estimate), np.nan, np.log(above / below))
        estimate = np.where((above > 0) & (below > 0), estimate, limit)
        return np.where((means < 0).any(axis=1), np.nan, estimate)


def _means_by(codes: Ints, batch: Batch) -> Floats:
    """Return complete features × codes of means, at the cost of the values that are not zero."""
    sizes = floats(np.bincount(codes))
    if sizes.max() == 1:  # This keeps each value to its last digit.
        return batches.densify(batch, codes.size)[:, np.argsort(codes)]
    anchors = batch.anchors[:, None]
    return zero_if_rounding(
        batches.level_means(batch, ints(codes)[None], sizes[None]) + anchors, anchors
    )
