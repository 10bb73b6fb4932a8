"""What a pass over the numbers of a matrix learns: each sample's total, and the kind of values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.blocks import Block


@dataclass(frozen=True)
class Profile:
    """Of the continuous features. Profiles of blocks add up."""

    totals: Floats  # of each sample
    present: Floats
    detected: Floats
    features: int = 0
    zeros: int = 0
    positives: int = 0
    fractions: int = 0  # values that are not whole numbers
    smallest_positive: float = np.inf
    largest: float = -np.inf
    negative: bool = False

    @classmethod
    def of(cls, block: Block) -> Profile:
        block = block.take(~block.categorical) if block.categorical.any() else block
        values = block.values
        stored = values.data if block.is_sparse else values
        (p, n) = values.shape
        is_missing = np.isnan(stored)
        absent = (
            np.bincount(values.indices[is_missing], minlength=n)
            if block.is_sparse
            else is_missing.sum(axis=0)
        )
        positive = stored > 0
        return cls(
            block.sample_sums(),
            (p - absent).astype(float),
            block.features_detected().astype(float),
            p,
            int(p * n - np.count_nonzero(stored)),
            int(np.count_nonzero(positive)),
            int(np.count_nonzero(stored > np.floor(stored))),
            float(stored.min(where=positive, initial=np.inf)),
            float(np.fmax.reduce(stored, None, initial=-np.inf)),
            bool((stored < 0).any()),
        )

    def __add__(self, other: Profile) -> Profile:
        return Profile(
            self.totals + other.totals,
            self.present + other.present,
            self.detected + other.detected,
            self.features + other.features,
            self.zeros + other.zeros,
            self.positives + other.positives,
            self.fractions + other.fractions,
            min(self.smallest_positive, other.smallest_positive),
            max(self.largest, other.largest),
            self.negative or other.negative,
        )

    @property
    def pseudocount(self) -> float:
        if not self.zeros:
            return 0.0
        return self.smallest_positive / 2 if self.fractions else 1.0

    @property
    def looks_counted(self) -> bool:
        """Whole numbers with none missing, of enough features for a total to be a depth."""
        plain = not self.fractions and not self.negative and np.ptp(self.present) == 0
        return bool(plain and self.features >= 20 and self.largest > 2)

    @property
    def looks_normalised(self) -> bool:
        """Even the estimated counts of salmon or RSEM have many whole numbers among them."""
        return self.fractions > 0.98 * self.positives and self.positives >= 100

    @property
    def looks_logged(self) -> bool:
        """Small, and without the long tail that abundances have."""
        mean = self.totals.sum() / max(self.positives, 1)
        # log₂(1 + count) is whole for counts of 1, 3 and 7, which are most of a sparse matrix.
        has_fractions = self.fractions > 0.1 * self.positives and self.positives >= 100
        return bool(has_fractions and 2 < self.largest < min(40, 8 * mean))


def are_counts(values: Floats) -> bool:
    """Tell at a glance whether the first few values of a matrix are counts."""
    return not ((values > np.floor(values)).any() or (values < 0).any())
