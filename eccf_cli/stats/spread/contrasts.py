"""One contrast of spreads: its ratio and interval, and its two p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Bools, Floats
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.spread.errors import Errors
from eccf_cli.stats.spread.model import LEAST_SPREAD, SpreadFit, SpreadModel, Spreads

_ANGLES = np.linspace(0, np.pi / 2, 33)


@dataclass(frozen=True, eq=False)
class SpreadContrast:
    """A contrast of a model's columns."""

    model: SpreadModel
    weights: Floats  # Of the columns.
    is_of_levels: bool  # Otherwise it is a slope.

    def test(self, spreads: Spreads, errors: Errors, target: Floats | float = 0.0) -> Floats:
        """Return the p-values of the score test that it equals `target`, signed by the side."""
        fit = self.model.fit(spreads, self.weights, target)
        estimates = errors.estimates(self.model, fit, self.weights)
        excess = replace(estimates, estimate=estimates.estimate - target)
        p_values = errors.p_values(self.model, fit, self.weights, excess)
        return np.copysign(p_values, excess.estimate)

    def beyond_mean(
        self, spreads: Spreads, errors: Errors, signed_p: Floats, log_folds: Floats
    ) -> Floats:
        """Return the p-values that no change of the counts' mean explains the change of spread.

        A mean that moves by the size of bursts keeps the dispersion, which is the null of
        `signed_p`. One that moves by their frequency keeps the dispersion times the mean. The null
        is the whole range between those two, so both must be rejected, and on the same side.
        """
        by_frequency = self.test(spreads, errors, -log_folds)
        larger = np.maximum(np.abs(signed_p), np.abs(by_frequency))
        return np.where(np.sign(signed_p) == np.sign(by_frequency), larger, 1.0)

    def log_ratios(self, spreads: Spreads, fit: SpreadFit, errors: Errors) -> Floats:
        """Return the rows of the estimates and the ends of their 95% intervals, from a free fit.

        A spread of 0 on one side makes the ratio infinite. One that may be 0 makes a bound so.
        """
        estimates = errors.for_interval(self.model, fit, self.weights)
        plain = np.array([*estimates.columns.values()])
        signs = np.sign(self.model.regression.columns @ self.weights)
        if not self.is_of_levels:
            is_zero = _Side.of(spreads, fit, np.ones(signs.size)).is_zero
            return np.where(is_zero, [[np.nan], [-np.inf], [np.inf]], plain)
        above, below = (_Side.of(spreads, fit, 1.0 * (signs == sign)) for sign in (1, -1))
        ratios = _ratios_of_sides(above, below, estimates)
        is_pair = sorted(self.weights[self.weights != 0]) == [-1, 1]
        if is_pair:
            return ratios
        is_zero = ((fit.spreads <= 1.1 * LEAST_SPREAD) & (fit.weights * signs != 0)).any(axis=1)
        plain[1:] = np.where(np.isinf(ratios[1:]), ratios[1:], plain[1:])
        return np.where(is_zero, [[np.nan], [-np.inf], [np.inf]], plain)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Side:
    """The samples on one side of a contrast, as one value for each feature."""

    spread: Floats
    noise: Floats
    variance: Floats  # Of the log spread, but for a factor that the two sides share.

    @classmethod
    def of(cls, spreads: Spreads, fit: SpreadFit, members: Floats) -> _Side:
        """Average the fit over the samples whose `members` are 1."""
        variance = 1 / np.maximum(fit.weights @ members, 1e-100)
        return cls(
            spread=np.maximum((fit.weights * fit.spreads) @ members * variance, LEAST_SPREAD),
            noise=(fit.weights * spreads.noise) @ members * variance,
            variance=variance,
        )

    @property
    def is_zero(self) -> Bools:
        """Whether the fit has fallen to the least spread."""
        return self.spread <= 1.1 * LEAST_SPREAD

    def moved(self, steps: Floats) -> Floats:
        """Return features × steps of the log spread, this many standard errors from its estimate.

        The error is even on the scale of log(spread + noise), and on that scale 0 can be reached.
        """
        total = (self.spread + self.noise)[:, None]
        error = (self.spread * np.sqrt(self.variance))[:, None] / total
        moved = total * np.exp(np.minimum(steps * error, 50)) - self.noise[:, None]
        return np.where(moved > 1.1 * LEAST_SPREAD, np.log(np.maximum(moved, TINY)), -np.inf)


def _ratios_of_sides(above: _Side, below: _Side, estimates: Estimates) -> Floats:
    """Return the log ratios and their extremes over the two sides' joint confidence ellipse.

    Without counting noise, that is the usual t interval on the log scale.
    """
    radius = special.stdtrit(estimates.df, 0.975) * estimates.error
    radius = (radius / np.sqrt(above.variance + below.variance))[:, None]
    first, second = radius * np.cos(_ANGLES), radius * np.sin(_ANGLES)
    is_finite = ~(above.is_zero | below.is_zero)
    # What the covariates and the pairs change of the sides' plain ratio.
    adjustment = (estimates.estimate - np.log(above.spread / below.spread)) * is_finite
    with np.errstate(invalid="ignore"):  # NaN is 0 over 0, which may be anything.
        middle = (above.moved(np.zeros(1)) - below.moved(np.zeros(1)))[:, 0]
        low = (above.moved(-first) - below.moved(second)).min(axis=1)
        high = (above.moved(first) - below.moved(-second)).max(axis=1)
    bounds = np.where(np.isnan([low, high]), [[-np.inf], [np.inf]], [low, high])
    return np.vstack([middle, bounds]) + adjustment
