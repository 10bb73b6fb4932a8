"""Descriptive effect sizes between two groups of samples, from each group's sums."""

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.scale import Scale


class GroupSums(NamedTuple):
    """A group's sums of features, after a shift and a change of unit. The arrays broadcast."""

    size: Floats  # The group's samples, with or without a value.
    present: Floats  # Those that have a value.
    detected: Floats  # Those whose value is not zero.
    total: Floats
    squares: Floats

    @property
    def mean(self) -> Floats:
        return self.total / self.present

    @property
    def variance(self) -> Floats:
        """The sample variance. It is NaN for one value, and 0 where it is only rounding error."""
        centred = self.squares - self.total**2 / self.present
        df = np.where(self.present > 1, self.present - 1, np.nan)
        return np.where(centred > 1e-12 * self.squares, centred, 0) / df


def describe_groups(
    inside: GroupSums, outside: GroupSums, origin: Floats, unit: Floats | None = None
) -> dict[str, Floats]:
    """Return the effect sizes of `inside` against `outside`, by their names in a table.

    The sums are of (value − origin)/unit. `shift` is the difference of the means in that unit, and
    `t` is Welch's statistic.
    """
    effects = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, group in (("in", inside), ("out", outside)):
            mean = origin + (group.mean if unit is None else unit * group.mean)
            effects[f"mean_{name}"] = zero_if_rounding(mean, origin if unit is None else unit)
            effects[f"pct_{name}"] = 100 * group.detected / group.size
        variance_in = inside.variance
        variance_out = outside.variance
        effects["sd_ratio"] = np.sqrt(variance_in / variance_out)
        effects["shift"] = inside.mean - outside.mean
        error = np.sqrt(variance_in / inside.present + variance_out / outside.present)
        effects["t"] = effects["shift"] / error
    return effects


def zero_if_rounding(means: Floats, magnitude: Floats) -> Floats:
    """Set to 0 the means that differ from it only by the rounding of values of this magnitude."""
    return np.where(np.abs(means) <= 1e-13 * np.abs(magnitude), 0.0, means)


def log2_fold_changes(inside: Floats, outside: Floats, scale: Scale) -> Floats:
    """Return log₂ fold changes from two groups' means.

    Where the scale compares means, those are of unlogged values, and the result is the log of
    their ratio. Otherwise they are mean logs, and it is their difference.
    """
    if not scale.compares_means:
        return (inside - outside) * np.log2(scale.base or 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log2(np.abs(inside / outside))
    return np.where((inside >= 0) & (outside >= 0), ratios, np.nan)
