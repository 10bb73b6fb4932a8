"""A regression of spread on the design, with a log link.

Each sample gives an unbiased estimate of its own spread. Their expected values follow the design
on the log scale, so a coefficient is the log of a ratio of spreads. It is fitted by Fisher scoring,
as a generalised linear model is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from eccf_cli.arrays import TINY, Floats, Ints, Rows
from eccf_cli.stats.regression import Regression, RegressionFit

LEAST_SPREAD = 1e-4  # A fitted spread that falls to this is taken as 0.
_MOST_SPREAD = 1e4
_MOST_STEPS = 30
_UNDAMPED_STEPS = 10
_LONGEST_STEP = 2.0  # On the log scale.
_TOLERANCE = 2e-3


@dataclass(frozen=True, eq=False)
class Spreads(ABC):
    """What the samples say of some features' spreads. Every field is features × samples."""

    sizes: Floats  # How many rows' worth of evidence a sample holds. With 0 it takes no part.

    @abstractmethod
    def estimates(self, expected: Floats) -> tuple[Floats, Floats]:
        """Return each sample's estimate and its inverse variance, if this spread is the truth."""

    @abstractmethod
    def first_guess(self) -> Floats:
        """Return features × 1 of a rough spread, common to all the samples."""

    @property
    def noise(self) -> Floats:
        """What counting adds to the spread. An estimate's error grows with the sum of the two."""
        return np.zeros(self.sizes.shape)

    def take(self, rows: Rows) -> Self:
        """Return those of some features."""
        return replace(self, **{x.name: getattr(self, x.name)[rows] for x in fields(self)})

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Stack those of several runs of features."""
        names = [each.name for each in fields(cls)]
        return cls(**{name: np.vstack([getattr(x, name) for x in parts]) for name in names})


@dataclass(frozen=True, eq=False, kw_only=True)
class SpreadFit:
    """The last step of a fit. Its arrays are features × samples."""

    spreads: Floats  # The fitted ones, under any constraint.
    weights: Floats  # Of the log spreads.
    errors: Floats  # The estimates', relative to the fitted spreads.
    step: RegressionFit  # One step from there without the constraint, with unscaled covariances.
    residuals: Floats  # Of that step.

    @property
    def variances(self) -> Floats:
        """This is each feature's weighted residual variance, which is 1 if the weights hold."""
        squares = (self.weights * self.residuals**2).sum(axis=1)
        return squares / np.where(self.step.df > 0, self.step.df, np.nan)


@dataclass(frozen=True, eq=False)
class SpreadModel:
    """The design of the samples' spreads."""

    regression: Regression
    # Blocks that are large enough for a fitted spread of their own. Pairs are not: the regression
    # compares within them, but they share one expected spread.
    intercepts: Ints
    between_variance: float = 0.0  # How much true log spreads differ between replicates.

    def fit(
        self, spreads: Spreads, contrast: Floats | None = None, target: Floats | float = 0.0
    ) -> SpreadFit:
        """Fit the model. Any `contrast` of its columns is held at each feature's `target`."""
        count, width = spreads.sizes.shape
        targets = np.broadcast_to(target, count)
        bounds = np.log([LEAST_SPREAD, _MOST_SPREAD])
        logs = np.log(spreads.first_guess().clip(0.01, 10)) + np.zeros(width)
        active = np.arange(count)
        for step in range(_MOST_STEPS):
            some = spreads if active.size == count else spreads.take(active)
            current = logs[active]
            proposed = self._next(some, current, contrast, targets[active]).clip(*bounds)
            change = (proposed - current).clip(-_LONGEST_STEP, _LONGEST_STEP)
            logs[active] += change if step < _UNDAMPED_STEPS else change / 2
            active = active[np.abs(change * (some.sizes > 0)).max(axis=1) > _TOLERANCE]
            if not active.size:
                break
        return self.at(spreads, np.exp(logs))

    def at(self, spreads: Spreads, expected: Floats) -> SpreadFit:
        """Return the regression of the working response, about these expected spreads."""
        working, weights = self._working(spreads, expected)
        step, residuals = self.regression.least_squares(
            np.where(weights > 0, working, np.nan), weights
        )
        errors = working - np.log(expected)
        return SpreadFit(
            spreads=expected, weights=weights, errors=errors, step=step, residuals=residuals
        )

    def _working(self, spreads: Spreads, expected: Floats) -> tuple[Floats, Floats]:
        """Return the estimates as linearised logarithms, and their weights."""
        estimates, precisions = spreads.estimates(expected)
        precisions = precisions * expected**2
        weights = precisions / (1 + self.between_variance * precisions)
        return np.log(expected) + estimates / expected - 1, weights

    def _next(
        self, spreads: Spreads, logs: Floats, contrast: Floats | None, targets: Floats
    ) -> Floats:
        """Return the log spreads after one step of Fisher scoring."""
        working, weights = self._working(spreads, np.exp(logs))
        step = self.regression.least_squares(working, weights)[0]
        coefficients = step.coefficients
        if contrast is not None:
            direction = step.covariances @ contrast
            excess = (coefficients @ contrast - targets) / np.maximum(direction @ contrast, TINY)
            coefficients = coefficients - direction * excess[:, None]
        columns = self.regression.columns
        rest = working - coefficients @ columns.T
        return working - Regression(columns, self.intercepts).centred(rest, weights)
