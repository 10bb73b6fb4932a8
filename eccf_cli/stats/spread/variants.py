"""Variants that change the spread of a trait.

The trait is fitted on the covariates once. For each variant its own effect on the mean is taken
out, and what is left of the trait's loss is regressed on the dosage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import TINY, Floats
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.regression import Regression
from eccf_cli.stats.spread.errors import skewed_p_values, skewness_of
from eccf_cli.stats.spread.measurements import SOFTNESS, Losses, robust_residuals
from eccf_cli.stats.spread.model import SpreadModel

_MOST_STEPS = 25


@dataclass(frozen=True, eq=False, kw_only=True)
class VariantEffects:
    """What each allele does to the trait."""

    mean: Floats  # In the trait's units.
    log_ratio: Estimates  # Of its standard deviation.
    p_values: Floats  # Of that.


@dataclass(frozen=True, eq=False, kw_only=True)
class Trait:
    """A trait, given the covariates."""

    basis: Floats  # Samples × orthonormal columns for the covariates, without the intercept.
    ordinary: Floats  # The least-squares residuals.
    residuals: Floats  # The robust ones, in `unit`s.
    unit: float
    scales: Floats  # The spread that the covariates give to each sample, relative to the mean.

    @classmethod
    def of(cls, values: Floats, covariates: Floats) -> Trait:
        """Fit the trait's centre and its spread on samples × columns of covariates."""
        basis = extend_basis(None, covariates)
        columns = np.sqrt(values.size) * basis if basis.size else np.zeros((values.size, 1))
        regression = Regression(columns, np.zeros(values.size, np.int64))
        ordinary = regression.least_squares(values[None])[1][0]
        residuals = robust_residuals(regression, values[None])
        losses = Losses.of(np.hypot(SOFTNESS, residuals), np.ones(residuals.shape))
        return cls(
            basis=basis,
            ordinary=ordinary,
            residuals=residuals[0],
            unit=float(np.abs(ordinary).mean()),
            scales=SpreadModel(regression, regression.blocks).fit(losses).spreads[0],
        )

    def effects(self, dosages: Floats) -> VariantEffects:
        """Test variants × samples. A missing dosage is taken as the variant's mean."""
        dosages = np.nan_to_num(dosages - np.nanmean(dosages, axis=1, keepdims=True))
        dosages -= dosages @ self.basis @ self.basis.T
        squares = np.maximum(np.einsum("vi,vi->v", dosages, dosages), TINY)
        slopes = dosages @ self.ordinary / squares
        deviations = self._deviations(dosages * (slopes / self.unit)[:, None])
        df = np.full(len(dosages), self.residuals.size - self.basis.shape[1] - 2.0)

        losses = np.sqrt(SOFTNESS**2 + deviations**2)
        losses -= losses.mean(axis=1, keepdims=True)
        score = _slopes(losses, dosages, squares, df)
        cubes = np.einsum("vi,vi->v", dosages * dosages, dosages) / np.maximum(squares**1.5, TINY)
        return VariantEffects(
            mean=slopes,
            log_ratio=_log_linear_slopes(deviations, dosages, squares, df),
            p_values=skewed_p_values(score, skewness_of(losses, self.residuals.size) * cubes),
        )

    def _deviations(self, shifts: Floats) -> Floats:
        """Return the sizes of the residuals without each variant's shifts, about a new centre.

        A strong shift blurs a skewed trait, and moves the centre that was fitted without it.
        """
        residuals = (self.residuals - shifts) / self.scales
        rows = np.flatnonzero(np.einsum("vi,vi->v", shifts, shifts) > 0.01 * shifts.shape[1])
        if rows.size:
            own = self.residuals - shifts[rows]
            own -= np.median(own, axis=1, keepdims=True)
            residuals[rows] = own / self.scales
        return np.abs(residuals)


def _slopes(centred: Floats, dosages: Floats, squares: Floats, df: Floats) -> Estimates:
    """Regress each row of values on the same row of dosages, whose sum of `squares` is given."""
    slopes = np.einsum("vi,vi->v", centred, dosages) / squares
    left = np.einsum("vi,vi->v", centred, centred) - slopes**2 * squares
    return Estimates(slopes, np.sqrt(np.maximum(left, 0) / df / squares), df)


def _log_linear_slopes(values: Floats, dosages: Floats, squares: Floats, df: Floats) -> Estimates:
    """Fit each row of positive values on its dosages with a log link, by Fisher scoring."""
    slopes = np.zeros(len(values))
    errors = np.empty(len(values))
    active = np.arange(len(values))
    for _ in range(_MOST_STEPS):
        own = dosages[active]
        relative = values[active] * np.exp(-slopes[active, None] * own)
        relative /= np.maximum(relative.mean(axis=1, keepdims=True), TINY)
        step = _slopes(relative - 1, own, squares[active], df[active])
        slopes[active] += step.estimate.clip(-1, 1)
        errors[active] = step.error
        active = active[np.abs(step.estimate) > 0.01]
        if not active.size:
            break
    return Estimates(slopes, errors, df)
