"""Signs and sizes that answer the question that the p-value answers, with the design in the model.

Under `--replicates` the model is fitted to the points, as the test is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.scale import Scale
from eccf_cli.data.variables import Variable, indicators, joint_codes
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.compiled import floats
from eccf_cli.stats.design import Design, extend_basis
from eccf_cli.stats.points import Points
from eccf_cli.stats.regression import Fit, Regression, half_widths, sums_by

_CELLS = 1 << 21


@dataclass(frozen=True, eq=False)
class Estimates:
    """An entry a feature."""

    estimate: Floats
    error: Floats
    df: Floats

    def times(self, factor: float) -> Estimates:
        return Estimates(self.estimate * factor, self.error * factor, self.df)

    @property
    def columns(self) -> dict[str, Floats]:
        with np.errstate(invalid="ignore"):
            half = np.where(np.isfinite(self.estimate), half_widths(self.error, self.df), np.nan)
        return {
            "estimate": self.estimate,
            "ci_low": self.estimate - half,
            "ci_high": self.estimate + half,
        }


@dataclass(frozen=True, eq=False)
class MeanModel:
    """A feature's mean as a function of the design and of one response: levels, or a number."""

    response: Variable
    design: Design

    @cached_property
    def points(self) -> Points:
        n, replicates = self.response.values.size, self.design.replicates or self.design.units
        return (
            Points.of(replicates, [self.response])
            if replicates
            else Points(np.arange(n), np.arange(n))
        )

    @cached_property
    def n_tested(self) -> int:
        return len(self.response.levels or ()) - 1 if self.response.is_categorical else 1

    @cached_property
    def regression(self) -> Regression:
        """The response's columns come first: each level but the first, or the number in its SDs."""
        points, response, strata = self.points, self.response, self.design.strata
        blocks = points.replicates if points.is_within else np.zeros(points.sizes.size, np.int64)
        if strata is not None:
            blocks = joint_codes([strata.take(points.firsts)])
        if response.is_categorical:
            tested = points.means(indicators(response))[:, 1:]
        else:
            tested = points.means(
                (response.values - response.values.mean()) / response.values.std(ddof=1)
            )[:, None]
        adjusted = points.covariates(self.design)
        basis = [extend_basis(None, np.hstack(adjusted)) * np.sqrt(len(tested))] if adjusted else []
        return Regression(np.hstack([tested, *basis]), blocks)

    @property
    def _clusters(self) -> Ints | None:
        """Where a replicate has many points, its own slope is no evidence of a common one."""
        is_trend = not self.response.is_categorical and self.points.is_within
        return (
            self.points.replicates
            if is_trend and np.bincount(self.points.replicates).max() > 2
            else None
        )

    def on_points(self, features: FeatureBatch) -> Iterator[Floats]:
        """The features' means in each point, a few features at a time."""
        codes = self.points.codes
        for part in features.split(_CELLS // max(4, self.regression.columns.shape[1])):
            values = (
                batches.densify(part.batch, part.width)
                if part.is_complete.all()
                else part.block.dense()
            )
            with np.errstate(invalid="ignore"):
                yield sums_by(codes, np.nan_to_num(values)) / sums_by(
                    codes, 1.0 * ~np.isnan(values)
                )

    @cached_property
    def _influences(self) -> Floats:
        """Tested columns × samples: what a value adds to each coefficient."""
        columns, inverse, _ = self.regression.solve(np.ones((1, self.points.sizes.size)))
        return floats(
            ((inverse @ columns)[0, : self.n_tested] / self.points.sizes)[:, self.points.codes]
        )

    def shifts(self, features: FeatureBatch) -> Floats:
        """Features × the least-squares coefficients of the tested columns."""
        found, whole = batches.project(features.batch, self._influences), features.is_complete
        if not whole.all():
            fits = (
                self.regression.least_squares(x)[0] for x in self.on_points(features.take(~whole))
            )
            found[~whole] = np.vstack([fit.coefficients[:, : self.n_tested] for fit in fits])
        return found

    def level_means(self, features: FeatureBatch) -> Floats:
        """Features × levels of adjusted means, less the first level's."""
        return np.hstack([np.zeros((features.rows.size, 1)), self.shifts(features)])

    def estimates(
        self, features: FeatureBatch, weights: Floats, scale: Scale | None = None
    ) -> Estimates:
        """Of a contrast of the tested columns, with a row of `weights` for each feature.

        With a `scale`, it is a log₂ fold change.
        """
        weights = np.pad(weights, ((0, 0), (0, self.regression.columns.shape[1] - self.n_tested)))
        is_ratio, parts, done = scale is not None and scale.compares_means, [], 0
        if scale is not None and is_ratio:
            features = features.mapped(scale.unlogged)
        for values in self.on_points(features):
            theirs, done = weights[done : done + len(values)], done + len(values)
            fit = (
                self._log_linear(values)
                if is_ratio
                else self.regression.linear(values, self._clusters)
            )
            estimate, error = fit.contrast(theirs)
            if np.isnan(values).any():
                estimate[~self.regression.is_estimable(~np.isnan(values), theirs)] = np.nan
            if is_ratio:
                estimate = self._at_the_limits(estimate, values, theirs)
            parts.append((estimate, error, fit.df))
        found = Estimates(*map(np.concatenate, zip(*parts, strict=True)))
        return (
            found if scale is None else found.times(np.log2(np.e if is_ratio else scale.base or 2))
        )

    def _log_linear(self, values: Floats) -> Fit:
        return self.regression.log_linear(np.abs(values), self._clusters)

    def _at_the_limits(self, estimate: Floats, values: Floats, weights: Floats) -> Floats:
        """A ratio to a level that is all zeros is infinite, and one of negative values is none."""
        tested = weights[:, : self.n_tested]
        signs = np.hstack([-tested.sum(axis=1, keepdims=True), tested])[
            :, self.response.codes[self.points.firsts]
        ]
        above, below = (np.nansum(values * (signs * side > 0), axis=1) for side in (1, -1))
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = np.where(
                (above > 0) & (below > 0), estimate, np.log(above / below) + 0 * estimate
            )
        return np.where((values < 0).any(axis=1), np.nan, estimate)
