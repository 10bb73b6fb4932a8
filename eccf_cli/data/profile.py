"""What a pass over the numbers of a matrix learns: each sample's total, and the values' sizes."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block

# The leading 14 bits of a float are its sign and its size, to a quarter of a doubling.
_DROPPED_BITS = 50
_N_BINS = 1 << 13
_LOWER_EDGES = (np.arange(_N_BINS - 4) << _DROPPED_BITS).view(np.float64)  # Without ∞ and NaN.

_LOW_MEAN = 10
_MOST_GLANCED_AT = 4000


@dataclass(frozen=True, kw_only=True)
class Profile:
    """A summary of the continuous features. Profiles of blocks add up, in any order."""

    totals: Floats  # Of each sample, as the next two are.
    present: Floats
    detected: Floats
    features: int = 0
    zeros: int = 0
    positives: int = 0
    negatives: int = 0
    fractions: int = 0  # Values that are not whole numbers.
    # How many of the non-zero values lie, in size, above each of the `_LOWER_EDGES`.
    histogram: Ints = field(default_factory=lambda: np.zeros(_LOWER_EDGES.size, np.int64))
    # Features with fractions and a low mean, and those of them that vary as much as counts must.
    low_features: int = 0
    noisy_low_features: int = 0
    smallest_positive: float = np.inf
    largest: float = -np.inf

    @classmethod
    def of(cls, block: Block) -> Profile:
        """Summarise one block."""
        block = block.take(~block.categorical) if block.categorical.any() else block
        values = block.values
        stored = values.data if block.is_sparse else values
        p, n = values.shape
        bits = np.ascontiguousarray(stored, float).ravel().view(np.uint64) >> _DROPPED_BITS
        by_sign = np.bincount(bits.view(np.int64), minlength=2 * _N_BINS).reshape(2, -1)
        missing = by_sign[:, _LOWER_EDGES.size :].sum()
        by_sign = by_sign[:, : _LOWER_EDGES.size]
        by_sign[:, 0] = 0
        positives, negatives = by_sign.sum(axis=1).tolist()
        absent = np.zeros(n)
        if missing and block.is_sparse:
            absent += np.bincount(values.indices[np.isnan(stored)], minlength=n)
        elif missing:
            absent += np.isnan(stored).sum(axis=0)
        fractions = int(np.count_nonzero(stored > np.floor(stored)))
        low, noisy = _low_features(block) if fractions else (0, 0)
        return cls(
            totals=block.sample_sums(),
            present=p - absent,
            detected=block.features_detected().astype(float),
            features=p,
            zeros=int(p * n - positives - negatives - missing),
            positives=positives,
            negatives=negatives,
            fractions=fractions,
            histogram=by_sign.sum(axis=0),
            low_features=low,
            noisy_low_features=noisy,
            smallest_positive=float(stored.min(where=stored > 0, initial=np.inf)),
            largest=float(np.fmax.reduce(stored, None, initial=-np.inf)),
        )

    def __add__(self, other: Profile) -> Profile:
        sums = {x.name: getattr(self, x.name) + getattr(other, x.name) for x in fields(self)[:-2]}
        return Profile(
            **sums,
            smallest_positive=min(self.smallest_positive, other.smallest_positive),
            largest=max(self.largest, other.largest),
        )

    @property
    def non_zeros(self) -> int:
        """The number of values that are neither zero nor missing."""
        return self.positives + self.negatives

    @property
    def missing(self) -> int:
        """The number of missing values."""
        return self.features * self.totals.size - self.non_zeros - self.zeros

    def count_between(self, low: float, high: float = np.inf) -> int:
        """Count the non-zero values whose size is from `low` up to `high`, to the nearest bin."""
        first, last = np.searchsorted(_LOWER_EDGES, [low, high])
        return int(self.histogram[first:last].sum())

    def quantile(self, share: float) -> float:
        """Return a quantile of the non-zero values' sizes, too low by at most a fifth."""
        cumulative = self.histogram.cumsum()
        return float(_LOWER_EDGES[np.searchsorted(cumulative, share * cumulative[-1])])

    def winsorised_mean(self, cap: float) -> float:
        """Return the non-zero values' mean size once it is capped, as low as `quantile` is."""
        return float(self.histogram @ np.minimum(_LOWER_EDGES, cap) / max(self.non_zeros, 1))

    @property
    def pseudocount(self) -> float:
        """What to add before a logarithm: 1 for whole numbers, or half the least value."""
        if not self.zeros:
            return 0.0
        return self.smallest_positive / 2 if self.fractions else 1.0


def _low_features(block: Block) -> tuple[int, int]:
    """Count the features of low mean, and those whose variance is about Poisson's or more."""
    values = block.values
    n = values.shape[1]
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.asarray(values.sum(axis=1)).ravel() / n
        squares = np.asarray((values.power(2) if block.is_sparse else values**2).sum(axis=1))
        variances = (squares.ravel() - n * means**2) / max(n - 1, 1)
    is_low = (means > 0) & (means < _LOW_MEAN)
    return int(is_low.sum()), int((is_low & (variances > 0.7 * means)).sum())


def glance(values: Floats) -> Floats:
    """Return a few thousand of the values, from all over the array."""
    flat = values.reshape(-1)
    return flat[:: (flat.size // _MOST_GLANCED_AT) | 1]


def share_whole(values: Floats) -> float:
    """Return the share of the non-zero values that are positive whole numbers, or 1 without any."""
    values = values[np.abs(values) > 0]
    return float(((values == np.floor(values)) & (values > 0)).mean()) if values.size else 1.0
