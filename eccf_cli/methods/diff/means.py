"""The test of means, within one subset: filter, normalise, fit, and take each contrast."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.tmm import tmm_factors
from eccf_cli.data.variables import Variable, crossed, indicators, joint_codes
from eccf_cli.errors import DataError
from eccf_cli.methods.diff.contrasts import Contrast, baseline_of
from eccf_cli.stats import voom
from eccf_cli.stats.design import Design, extend_basis
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.nulls.curve import SMALLEST_P
from eccf_cli.stats.points import Points
from eccf_cli.stats.regression import Regression


@dataclass(frozen=True, eq=False)
class Model:
    """The design of one subset, on its points."""

    points: Points
    response: Variable  # on the points
    modifier: Variable | None  # the column of --interaction, on the points
    regression: Regression
    adjusted: Sequence[str]  # the names of what else is in the model

    @classmethod
    def of(
        cls, response: Variable, modifier: Variable | None, design: Design, codes: Ints
    ) -> "Model":
        """`codes` has each row's point."""
        firsts, replicates = (
            np.unique(codes, return_index=True)[1],
            design.replicates or design.units,
        )
        points = Points(
            codes, np.arange(firsts.size) if replicates is None else replicates.codes[firsts]
        )
        if response.is_categorical:
            shown, tested = response.take(firsts), indicators(response.take(firsts))
        else:
            shown = Variable(response.name, points.means(response.values))
            tested = ((shown.values - shown.values.mean()) / (shown.values.std() or 1))[:, None]
        covariates = points.covariates(design)
        if modifier is not None:
            cells = indicators(modifier := modifier.take(firsts))
            tested = (cells[:, :, None] * tested[:, None]).reshape(firsts.size, -1)
            covariates += [] if response.is_categorical else [cells]
        blocks = points.replicates if points.is_within else np.zeros(firsts.size, np.int64)
        blocks = blocks if design.strata is None else joint_codes([design.strata.take(firsts)])
        basis = (
            [extend_basis(None, np.hstack(covariates)) * np.sqrt(firsts.size)] if covariates else []
        )
        others = [*design.covariates, design.strata, replicates if points.is_within else None]
        names = [variable.name for variable in others if variable is not None]
        return cls(points, shown, modifier, Regression(np.hstack([tested, *basis]), blocks), names)

    @property
    def clusters(self) -> Ints | None:
        """Where a replicate has many values of a number, its slope is no sign of a common one."""
        is_trend = self.points.is_within and not self.response.is_categorical
        return (
            self.points.replicates
            if is_trend and np.bincount(self.points.replicates).max() > 2
            else None
        )

    @property
    def smallest_level(self) -> float:
        """For a number, what its most influential point implies."""
        if self.response.is_categorical:
            return np.bincount(crossed([self.response, *filter(None, [self.modifier])]).codes).min()
        centred = self.response.values - self.response.values.mean()
        return 1 / (1 / centred.size + (centred**2).max() / (centred @ centred))

    def tests(self, contrast: Contrast) -> dict[str, Floats]:
        """By name, the weights of the columns. A `DataError` says why there are none."""
        levels = self.response.levels or ()
        if absent := [level for level in contrast.weights if level not in levels]:
            raise DataError(f"there is no sample of {absent[0]}")
        if self.response.is_constant:
            raise DataError("the response does not vary")
        weights = np.array(
            [contrast.weights.get(x, 0) for x in levels] or [1 / self.response.values.std()]
        )
        found = {contrast.name: weights}
        if self.modifier is not None:
            groups = self.modifier.levels or ()
            first, unit = groups.index(baseline_of(groups)), np.eye(len(groups))
            found = {
                f"{contrast.name} in {name} vs {groups[first]}": np.kron(
                    unit[k] - unit[first], weights
                )
                for k, name in enumerate(groups)
                if k != first
            }
        everyone, width = (
            np.ones((1, self.points.sizes.size), bool),
            self.regression.columns.shape[1],
        )
        found = {name: np.pad(x, (0, width - x.size)) for name, x in found.items()}
        if not found or not all(
            self.regression.is_estimable(everyone, x)[0] for x in found.values()
        ):
            causes = ", ".join([*self.adjusted, *([self.modifier.name] if self.modifier else [])])
            raise DataError(f"{self.response.name} cannot be told from {causes}")
        if self.regression.solve(1.0 * everyone)[2][0] >= everyone.size:
            columns = ", ".join([self.response.name, *self.adjusted])
            raise DataError(
                f"{columns} use up all {everyone.size} points, so no variance can be estimated"
            )
        return found


@dataclass(frozen=True, eq=False)
class Means:
    model: Model
    kept: Bools  # among all the features
    values: Floats  # kept features × points, in log₂ units
    scales: Floats  # each point's effective depth over its total; 1 unless the values are counts
    moderated: voom.Moderated

    @classmethod
    def of(cls, model: Model, names: Texts, values: Floats, are_counts: bool) -> "Means":
        if are_counts and not values.any(axis=0).all():
            raise DataError("a sample or replicate has no reads")
        if are_counts:
            kept = voom.is_expressed(values, model.smallest_level)
        else:
            kept = np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)
            kept &= (~np.isnan(values)).sum(axis=1) > 2
        if kept.sum() < 1 + are_counts:
            raise DataError(
                "too few features have enough reads" if are_counts else "no feature varies"
            )
        if not are_counts:
            return cls(
                model,
                kept,
                values[kept],
                np.ones(values.shape[1]),
                voom.of_logs(model.regression, values[kept]),
            )
        depths = np.maximum(values[kept].sum(axis=0), 1) * tmm_factors(names[kept], values[kept])[0]
        logs = voom.log_cpm(values[kept], depths)
        return cls(
            model,
            kept,
            logs,
            depths / values.sum(axis=0),
            voom.of_counts(model.regression, logs, depths),
        )

    def contrast(self, weights: Floats) -> tuple[Estimates, Floats]:
        """Of the kept features, with the p-values."""
        regression, clusters, present = (
            self.model.regression,
            self.model.clusters,
            ~np.isnan(self.values),
        )
        fit = self.moderated.fit if clusters is None else regression.linear(self.values, clusters)
        estimate, error = fit.contrast(weights)
        if (gappy := np.flatnonzero(~present.all(axis=1))).size:
            estimate[gappy[~regression.is_estimable(present[gappy], weights)]] = np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * special.stdtr(fit.df, -np.abs(estimate / error))
        return Estimates(estimate, error, fit.df), np.maximum(p_values, SMALLEST_P)
