"""A panel's fit as a plain formula, which needs no training data but some sorted values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable
from eccf_cli.methods.models.panel_fit import Extra, PanelFit, covariate_table, extra_columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor:
    """A fitted regression that predicts the response of new samples.

    Its terms are an intercept, the covariates, a linear term for each feature, and the `extras`.
    """

    means: Floats  # Of the features.
    deviations: Floats
    # Each feature's standardised training values, sorted. Only a curve needs more than the ends.
    fitted_values: Sequence[Floats]
    extras: Sequence[Extra]
    covariates: Sequence[Variable]  # Their training values, in any order.
    as_lines: bool
    coefficients: Floats  # Columns × outputs.
    levels: tuple[str, ...] | None  # If the outputs are the log odds of these.

    @classmethod
    def of(
        cls,
        fit: PanelFit,
        means: Floats,
        deviations: Floats,
        covariates: Sequence[Variable] = (),
        as_lines: bool = False,
    ) -> Predictor:
        """Take the formula from a fit on features that these means and deviations standardised."""
        kind = fit.problem.response
        ordered = np.sort(fit.features, axis=1)
        return cls(
            means=means,
            deviations=deviations,
            fitted_values=[x if (k,) in fit.extras else x[[0, -1]] for k, x in enumerate(ordered)],
            extras=fit.extras,
            covariates=covariates,
            as_lines=as_lines,
            coefficients=fit.coefficients,
            levels=kind.as_variable.levels if kind.is_grouped else None,
        )

    def __call__(self, values: Floats, covariates: Sequence[Variable] = ()) -> Floats:
        """Return samples × the number itself, the log relative hazard, or each level's chance.

        `values` is features × samples.
        """
        n = values.shape[1]
        x = (values - self.means[:, None]) / self.deviations[:, None]
        extras = (extra_columns(extra, self.fitted_values, x) for extra in self.extras)
        adjusted = covariate_table(self.covariates, covariates, n, self.as_lines)
        linear = np.column_stack([np.ones(n), adjusted, x.T, *extras]) @ self.coefficients
        return linear if self.levels is None else special.softmax(linear, axis=1)

    def term_names(self, features: Sequence[str]) -> list[str]:
        """Return a name for each column, given the features' names."""
        names = ["intercept"]
        for covariate in self.covariates:
            if covariate.levels:
                names += [f"{covariate.name} = {level}" for level in covariate.levels[1:]]
            else:
                powers = [] if self.as_lines else ["rank", "rank²", "rank³"]
                names += [covariate.name, *(f"{covariate.name}: {power}" for power in powers)]
        names += features
        for extra in self.extras:
            product = " × ".join(features[k] for k in extra)
            parts = ["square", "rank²", "rank³"]
            names += [product] if len(extra) == 2 else [f"{product}: {part}" for part in parts]
        return names
