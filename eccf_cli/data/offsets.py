"""Noticing that whole samples lie higher in one level than in another, as unnormalised ones do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.depth import DepthDesign
from eccf_cli.journal import Journal
from eccf_cli.runtime.chunks import CACHE_CELLS

MOST_LEVELS = 20
_FEWEST_FEATURES = 50
_MOST_ONE_WAY = 0.8  # Of the features, that a true effect moves in one direction.


@dataclass(frozen=True)
class Offsets:
    """In how many features each sample, and each level's mean, lies above the feature's mean.

    Counting signs needs no unit, and a minority of features that truly change has little say.
    """

    features: int
    by_sample: Floats  # Those above, less those below.
    by_level: Floats

    @classmethod
    def of(cls, block: Block, codes: Ints) -> Offsets:
        """Count among some of a dense block's features. `codes` has each sample's level."""
        step = max(1, 4 * block.values.size // CACHE_CELLS)
        values = block.values[::step][~block.categorical[::step]]
        present = ~np.isnan(values)
        known = np.where(present, values, 0.0)
        means = known.sum(axis=1) / np.maximum(present.sum(axis=1), 1)
        centred = (known - means[:, None]) * present
        centred = centred[np.abs(centred).max(axis=1) > 1e-12 * np.abs(means)]
        level_sums = centred @ np.eye(codes.max() + 1)[codes]
        return cls(len(centred), np.sign(centred).sum(axis=0), np.sign(level_sums).sum(axis=0))

    def __add__(self, other: Offsets) -> Offsets:
        return Offsets(
            self.features + other.features,
            self.by_sample + other.by_sample,
            self.by_level + other.by_level,
        )


def warn_of_offsets(offsets: Offsets, design: DepthDesign, journal: Journal) -> None:
    """Warn if most features move one way in a level, by more than its samples vary."""
    if offsets.features < _FEWEST_FEATURES or design.is_biology:
        return
    balance = offsets.by_level / offsets.features
    level = int(np.argmax(np.abs(balance) + 1e-9 * balance))
    share = (1 + abs(balance[level])) / 2
    if share < _MOST_ONE_WAY:
        return
    trends = list(design.trends(np.exp(offsets.by_sample / offsets.features)))
    if not any(trend.p_value * len(trends) < 0.05 for trend in trends):
        return
    levels = design.levels
    remedy = "normalise the samples first, as `eccf diff --normalise median` does."
    if design.normalises:
        remedy = "pass --normalise median; or --values counts, if these are counts."
    journal.warn(
        f"The samples' overall levels differ with {levels.name}: {share:.0%} of the features are "
        f"{'higher' if balance[level] > 0 else 'lower'} where it is "
        f"{(levels.levels or ())[level]}. "
        f"That can make every feature a hit. If it is technical, {remedy}"
    )
