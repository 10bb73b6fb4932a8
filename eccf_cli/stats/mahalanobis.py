"""Mahalanobis distances between samples, under a shrunken covariance (Schäfer and Strimmer 2005).

The features may far outnumber the samples, so everything follows from the samples' Gram matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import TINY, Floats

_LEAST_SHRINKAGE = 1e-6


def standardised(values: Floats) -> Floats:
    """Give each of features × samples a mean of 0 and a variance of 1. A constant one becomes 0."""
    centred = values - values.mean(axis=1, keepdims=True)
    deviations = centred.std(axis=1, ddof=1, keepdims=True)
    return centred / np.where(np.ptp(values, axis=1, keepdims=True) > 0, deviations, np.inf)


@dataclass(frozen=True, eq=False)
class ShrunkenCovariance:
    """The covariance λ·I + (1 − λ)·R of standardised features, as sums that add up over them."""

    gram: Floats  # Samples × samples.
    fourth_powers: float
    count: int  # Of the features that vary.

    @classmethod
    def of(cls, values: Floats) -> ShrunkenCovariance:
        """Sum over features × samples."""
        z = standardised(values)
        return cls(z.T @ z, float((z**4).sum()), int(z.any(axis=1).sum()))

    def __add__(self, other: ShrunkenCovariance) -> ShrunkenCovariance:
        fourth_powers = self.fourth_powers + other.fourth_powers
        return ShrunkenCovariance(self.gram + other.gram, fourth_powers, self.count + other.count)

    @cached_property
    def shrinkage(self) -> float:
        """λ: the sum of the correlations' estimated variances, over the sum of their squares."""
        n = len(self.gram)
        squares = (self.gram**2).sum() / (n - 1) ** 2 - self.count
        products = (np.diag(self.gram) ** 2).sum() - self.fourth_powers
        variances = n / (n - 1) ** 3 * (products - (n - 1) ** 2 / n * squares)
        if squares < 1e-9:
            return 1.0
        return float(np.clip(variances / squares, _LEAST_SHRINKAGE, 1))

    @property
    def _weight(self) -> float:
        return (1 - self.shrinkage) / (len(self.gram) - 1)

    @cached_property
    def _inverse(self) -> Floats:
        return np.linalg.inv(self.shrinkage * np.eye(len(self.gram)) + self._weight * self.gram)

    def squared_distances(self) -> Floats:
        """Return samples × samples of the squared distances over all the features."""
        products = self.gram @ self._inverse
        lengths = np.diag(products)
        return np.maximum(lengths[:, None] + lengths - 2 * products, 0)

    def contributions(self, values: Floats) -> Floats:
        """Return features × samples of coordinates that tell what each feature adds.

        Without a feature, a squared distance falls by the squared difference of its coordinates.
        This is the Sherman–Morrison formula, and λ stays that of all the features.
        """
        z = standardised(values)
        solved = z @ self._inverse
        left = 1 - self._weight * np.einsum("fi,fi->f", z, solved)
        return solved * np.sqrt(self.shrinkage / np.maximum(left, TINY))[:, None]
