"""A categorical response: two outcomes are alike if they are the same level."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Column, Floats, Ints, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import texts
from eccf_cli.data.names import is_baseline
from eccf_cli.data.variables import Variable, crossed, indicators
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.single.effects import DETECTED, RANKS, SQUARES, SUM, level_sums, pair_aucs
from eccf_cli.engine.weights import Groups, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats import patterns
from eccf_cli.stats.by_feature import adjusted_groups, level_sizes
from eccf_cli.stats.covariates import Adjusted, Covariates
from eccf_cli.stats.estimates import MeanModel
from eccf_cli.stats.points import Points
from eccf_cli.stats.responses.base import Response

PAIR = ("level", "reference")
BETWEEN_GROUPS = ("log2_fc", "auc", "pct_in", "pct_out", "mean_in", "mean_out", "sd_ratio")
_PRESENT, _ALL = -2, -1  # counts of samples, which follow the engine's sums


class Grouped(Response):
    """Several columns are crossed: a level is a combination of their values."""

    is_grouped = is_plain = True
    effect_names = (*PAIR, *BETWEEN_GROUPS, "af_in", "af_out")

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return all(variable.is_categorical for variable in variables)

    @cached_property
    def levels(self) -> Variable:
        return crossed(self.variables)

    @cached_property
    def groups(self) -> Groups:
        return Groups.of(self.levels.codes)

    def weights(self, resources: Resources) -> Weights:
        return self.groups

    def adjusted(self, covariates: Covariates, resources: Resources) -> Adjusted:
        return self.adjusted_by_feature(covariates)

    def adjusted_by_feature(self, covariates: Covariates) -> Adjusted:
        return adjusted_groups(self.groups.codes, covariates)

    def groups_where_present(self, present: Bools) -> Groups:
        codes = self.groups.codes
        return Groups(codes, level_sizes(codes, self.groups.sizes.size, present))

    def directions_where_present(self, batch: Batch, present: Bools) -> Texts:
        return self.directions(batch, self.groups_where_present(present))

    def directions(self, batch: Batch, groups: Groups | None = None) -> Texts:
        """The level with the highest mean. Features with gaps bring their own `groups`."""
        groups = groups or self.groups
        means = batches.level_means(batch, groups.codes, groups.sizes)
        return texts(self.levels.levels)[np.nanargmax(means, axis=1)]

    def on_points(self, points: Points) -> Floats:
        return indicators(self.levels.take(points.firsts))

    def adjusted_directions(self, features: FeatureBatch, model: MeanModel) -> Texts:
        return texts(self.levels.levels)[model.level_means(features).argmax(axis=1)]

    def pattern(self, x: Floats) -> str:
        return patterns.between_groups(x, self.levels.codes)

    def effects(
        self, features: FeatureBatch, levels: Ints | None = None, means: Floats | None = None
    ) -> dict[str, Column]:
        """A row for each of the `levels`, against the rest. `t` is Welch's statistic.

        Without `levels` there is one row: for two levels, the other against the likelier baseline,
        and for more, each feature's highest against its lowest, by ranks or by the given `means`.
        """
        batch, codes, everyone = features.batch, self.groups.codes[0], self.groups.sizes
        sizes, places = everyone, batches.locate(batch)
        if not features.is_complete.all():
            sizes = level_sizes(codes, everyone.size, ~np.isnan(features.block.dense()))
        sums = level_sums(batch, places, codes, sizes)
        if features.block.detected is not None:
            sums[:, :, DETECTED] = level_sizes(codes, everyone.size, features.block.detected)
        counts = (np.broadcast_to(each, sums.shape[:2]) for each in (sizes, everyone))
        sums = np.dstack([sums, *counts]).transpose(2, 1, 0)  # sums × levels × features
        found: dict[str, Column] = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            if levels is not None:
                inside = sums[:, levels]
                outside, n_in = sums.sum(axis=1, keepdims=True) - inside, inside[_PRESENT]
                found["auc"] = (inside[RANKS] - n_in * (n_in + 1) / 2) / (n_in * outside[_PRESENT])
            else:
                pairs = self._pairs(sums[RANKS] / sums[_PRESENT] if means is None else means.T)
                inside, outside = (sums[:, side, np.arange(batch.size)][:, None] for side in pairs)
                both = floats(np.vstack([inside[_PRESENT], outside[_PRESENT]]).T)
                found["auc"] = pair_aucs(batch, places, codes, ints(pairs.T), both)
                found |= zip(PAIR, texts(self.levels.levels)[pairs], strict=True)
            for name, side in (("in", inside), ("out", outside)):
                mean = batch.anchors + batch.ranges * side[SUM] / side[_PRESENT]
                mean = np.where(np.abs(mean) > 1e-13 * batch.ranges, mean, 0 * mean)
                found[f"pct_{name}"] = 100 * side[DETECTED] / side[_ALL]
                found[f"mean_{name}"], found[f"af_{name}"] = mean, features.allele_frequencies(mean)
            sd_in, sd_out = _deviations(inside), _deviations(outside)
            gap = inside[SUM] / inside[_PRESENT] - outside[SUM] / outside[_PRESENT]
            error = np.sqrt(sd_in**2 / inside[_PRESENT] + sd_out**2 / outside[_PRESENT])
            return found | {"sd_ratio": sd_in / sd_out, "t": gap / error, "shift": gap}

    def _pairs(self, mean_ranks: Floats) -> Ints:
        """2 × features of levels. Ranks choose, as one sample can set a sparse feature's mean."""
        names = self.levels.levels or ()
        if len(names) == 2:
            first, second = map(is_baseline, names)
            return np.tile([[0], [1]] if second and not first else [[1], [0]], mean_ranks.shape[1])
        highest = np.nanargmax(mean_ranks, axis=0)
        others = np.where(np.arange(len(names))[:, None] == highest, np.inf, mean_ranks)
        return np.array([highest, np.nan_to_num(others, nan=1e300).argmin(axis=0)])


def _deviations(sums: Floats) -> Floats:
    squares = sums[SQUARES] - sums[SUM] ** 2 / sums[_PRESENT]
    freedom = np.where(sums[_PRESENT] > 1, sums[_PRESENT] - 1, np.nan)
    return np.sqrt(np.where(squares > 1e-12 * sums[SQUARES], squares, 0) / freedom)
