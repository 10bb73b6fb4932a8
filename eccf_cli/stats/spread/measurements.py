"""The spread of measurements, as the mean of a nearly absolute loss.

The centre is fitted by the same loss, so an error in it changes the mean loss only to second order.
That holds the test's level on skewed data, where residuals about the mean do not.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.stats.regression import Regression
from eccf_cli.stats.spread.model import Spreads

# The loss is √(c² + r²), with r in mean absolute residuals. With c = 1 it would be nearly a square
# in the narrower level, and lose a third of the power on skewed data.
SOFTNESS = 0.1
_NORMAL_PRECISION = 1 / (np.pi / 2 - 1)  # One over the squared CV of a normal deviation's size.
_MOST_STEPS = 60
_TOLERANCE = 1e-3
# A sum of absolute deviations from the median falls short by about this many values' worth.
_LOST_TO_MEDIAN = 0.75


@dataclass(frozen=True, eq=False, kw_only=True)
class Losses(Spreads):
    """This holds each sample's loss, whose standard deviation is proportional to its mean."""

    values: Floats

    @classmethod
    def of(cls, values: Floats, sizes: Floats) -> Losses:
        """Put each feature's losses in the unit of their mean. NaN takes no part."""
        sizes = np.where(np.isnan(values), 0.0, sizes)
        values = np.nan_to_num(values)
        means = (values * sizes).sum(axis=1) / np.maximum(sizes.sum(axis=1), TINY)
        return cls(sizes, values=values / np.maximum(means, TINY)[:, None])

    def estimates(self, expected: Floats) -> tuple[Floats, Floats]:
        return self.values, self.sizes / expected**2

    def first_guess(self) -> Floats:
        return np.ones((len(self.values), 1))


def robust_residuals(regression: Regression, values: Floats, softness: float = SOFTNESS) -> Floats:
    """Return the residuals of the fit with the least loss, as NaN where a value is missing.

    Their unit is the mean absolute residual of least squares.
    """
    present = ~np.isnan(values)
    residuals = regression.least_squares(values)[1]
    units = np.abs(residuals).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
    scaled = np.where(present, residuals, np.nan) / np.maximum(units, TINY)[:, None]
    residuals = np.nan_to_num(scaled)
    active = np.arange(len(values))
    for _ in range(_MOST_STEPS):
        weights = 1 / np.hypot(softness, residuals[active])
        refitted = regression.least_squares(scaled[active], weights)[1]
        has_moved = np.abs(refitted - residuals[active]).max(axis=1) > _TOLERANCE
        residuals[active] = refitted
        active = active[has_moved]
        if not active.size:
            break
    return np.where(present, residuals, np.nan)


def losses_about_fit(
    regression: Regression, values: Floats, softness: float | None = None
) -> tuple[Losses, Losses]:
    """Return the losses that are tested, and the absolute residuals, whose ratios are reported.

    Both are enlarged for what the fit has taken of each residual. By default the loss is smooth
    over the centre's own error, or the few values that the centre passes through would tell.
    """
    present = ~np.isnan(values)
    if softness is None:
        typical = regression.leverages(np.ones((1, values.shape[1]))).mean()
        softness = max(SOFTNESS, float(np.sqrt(typical)))
    left = 1 - regression.leverages(1.0 * (present[:1] if present.all() else present))
    residuals = robust_residuals(regression, values, softness)
    deviations = np.abs(residuals) / np.sqrt(np.where(left > 1e-6, left, np.nan))
    sizes = np.full(values.shape, _NORMAL_PRECISION)
    return Losses.of(np.hypot(softness, deviations), sizes), Losses.of(deviations, sizes)


def within_samples(values: Floats, codes: Ints, fewest: int) -> Losses:
    """Return each sample's mean deviation from its own median, if it has the `fewest` values."""
    shape = len(values), codes.max() + 1
    means = np.full(shape, np.nan)
    counts = np.zeros(shape)
    squares = np.zeros(shape)
    order = np.argsort(codes, kind="stable")
    for code, rows in enumerate(np.split(order, np.bincount(codes).cumsum()[:-1])):
        own = np.sort(values[:, rows], axis=1)  # NaN goes last.
        present = (~np.isnan(own)).sum(axis=1)
        used = np.flatnonzero(present >= fewest)
        n = present[used]
        medians = (own[used, (n - 1) // 2] + own[used, n // 2]) / 2
        distances = np.abs(own[used] - medians[:, None])
        means[used, code] = np.nansum(distances, axis=1) / (n - _LOST_TO_MEDIAN)
        counts[used, code] = n
        relative = distances / np.maximum(means[used, code], TINY)[:, None]
        squares[used, code] = np.nansum((relative - 1) ** 2, axis=1)
    squared_cvs = squares.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return Losses.of(means, counts / np.maximum(squared_cvs, 0.1)[:, None])
