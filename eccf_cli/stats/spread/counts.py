"""The dispersion of the true levels behind counts, estimated through their Laplace transform.

A count x is Poisson about μu, where the true level u has a mean of 1 and the variance φ. Then the
mean of (1 − t/μ)ˣ is that of exp(−tu), at any depth and for any distribution of u. It rises with φ,
and it is bounded, so one huge count cannot sway it as it does a variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import TINY, Bools, Floats, Ints
from eccf_cli.stats.regression import Regression, sums_by
from eccf_cli.stats.spread.model import LEAST_SPREAD, Spreads

LEAST_SQUARED_MEANS = 20.0  # A level says too little of a feature whose Σμ² there is less.
_DISPERSION_FOR_MEANS = 0.1
_MOST_STEPS = 25


@dataclass(frozen=True, eq=False, kw_only=True)
class CountSpreads(Spreads):
    """This holds the averages over each sample's rows from which dispersion is estimated."""

    transforms: Floats  # Of (1 − t/μ)ˣ.
    ratios: Floats  # Of x/μ.
    inverse_means: Floats  # Of 1/μ.
    leverages: Floats  # In the fit that gave μ.
    points: Floats  # t, as features × 1.

    @classmethod
    def of(
        cls, counts: Floats, means: Floats, leverages: Floats, points: Floats, is_used: Bools
    ) -> CountSpreads:
        """Build it from single rows. One whose mean is under t/2 is unbounded, and is left out."""
        is_used = is_used & (means >= points / 2)
        means = np.where(is_used, means, 1.0)
        return cls(
            1.0 * is_used,
            transforms=(1 - points / means) ** np.rint(counts),
            ratios=counts / means,
            inverse_means=1 / means,
            leverages=leverages,
            points=points,
        )

    @property
    def noise(self) -> Floats:
        return self.inverse_means

    def first_guess(self) -> Floats:
        return self._common_spread(np.full(self.points.shape, 0.3))

    def _common_spread(self, guess: Floats) -> Floats:
        """Return the weighted mean of the samples' estimates, which improves on a guess."""
        estimates, weights = self.estimates(guess)
        total = np.maximum(weights.sum(axis=1, keepdims=True), TINY)
        return ((estimates * weights).sum(axis=1, keepdims=True) / total).clip(LEAST_SPREAD, 50)

    def estimates(self, expected: Floats) -> tuple[Floats, Floats]:
        """Linearise about a gamma distribution of u, whose transform is L = (1 + φt)^(−1/φ).

        The term in x/μ cancels the effect of an error in μ, and the next the bias of fitting μ.
        """
        t = self.points
        growth = 1 + expected * t
        logarithm = np.log1p(expected * t) / expected
        transform = np.exp(-logarithm)
        tilt = t * transform / growth  # Minus t times the slope of L in t.
        slope = (transform * logarithm - tilt) / expected  # Of L in φ.
        squared_cv = expected + self.inverse_means  # Of the count itself.

        bias = self.leverages * squared_cv * (t * tilt * (1 + expected) / (2 * growth))
        observed = self.transforms + tilt * (self.ratios - 1) + bias
        doubled = 2 * t - t * t * self.inverse_means
        variances = np.exp(-np.log1p(expected * doubled) / expected) - transform**2
        variances += 2 * tilt * ((1 - t * self.inverse_means) * transform / growth - transform)
        variances += tilt**2 * squared_cv
        precisions = self.sizes * slope**2 / np.maximum(variances, TINY)
        return expected + (observed - transform) / slope, precisions

    def merged(self, codes: Ints) -> CountSpreads:
        """Average the samples that have the same code, each weighted by its precision.

        At each feature's common spread, the result has just the estimate and the precision that
        its parts have together. At any other, they are close.
        """
        common = self._common_spread(self._common_spread(self.first_guess()))
        precisions = self.estimates(common)[1]
        totals = sums_by(codes, precisions)

        def average(values: Floats) -> Floats:
            return sums_by(codes, precisions * values) / np.maximum(totals, TINY)

        inverse_means = average(self.inverse_means)
        leverages = average(self.leverages * (common + self.inverse_means))
        single = CountSpreads(
            np.ones(totals.shape),
            transforms=average(self.transforms),
            ratios=average(self.ratios),
            inverse_means=inverse_means,
            leverages=leverages / (common + inverse_means),
            points=self.points,
        )
        return replace(single, sizes=totals / single.estimates(common)[1])


def transform_points(means: Floats, sizes: Floats, levels: Ints, is_seen: Bools) -> Floats:
    """Return features × 1 of t: the least of 1 and each level's lower quartile of the means.

    A column of `means` stands for `sizes` rows. Only the features × levels that are seen count.
    """
    points = np.ones(len(means))
    for level in range(is_seen.shape[1]):
        own = means[:, levels == level]
        if own.size:
            order = own.argsort(axis=1)
            own = np.take_along_axis(own, order, axis=1)
            below = (sizes[levels == level][order] * (own > 0)).cumsum(axis=1)
            quartiles = own[np.arange(len(own)), (below >= below[:, -1:] / 4).argmax(axis=1)]
            points = np.where(is_seen[:, level], np.minimum(points, quartiles), points)
    return points[:, None]


def fit_means(regression: Regression, counts: Floats, depths: Floats) -> tuple[Floats, Floats]:
    """Fit a negative binomial regression with a fixed dispersion. Return b and the means."""
    offsets = np.log(depths)
    means = counts + 0.1 * (counts.mean(axis=1, keepdims=True) + 1)
    coefficients = np.empty((len(counts), regression.columns.shape[1]))
    active = np.arange(len(counts))
    for _ in range(_MOST_STEPS):
        current = means[active]
        working = np.log(current) + counts[active] / current - 1
        fit, residuals = regression.least_squares(working - offsets, mean_weights(current))
        coefficients[active] = fit.coefficients
        change = (working - residuals - np.log(current)).clip(-3, 3)
        means[active] = np.maximum(current * np.exp(change), 1e-4)
        active = active[np.abs(np.log(means[active] / current)).max(axis=1) > 1e-4]
        if not active.size:
            break
    return coefficients, means


def mean_weights(means: Floats) -> Floats:
    """Return the weights that `fit_means` gives to the log counts."""
    return means / (1 + _DISPERSION_FOR_MEANS * means)
