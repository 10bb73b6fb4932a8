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
from eccf_cli.stats.by_feature import adjusted_groups
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis
from eccf_cli.stats.effect_sizes import GroupSums, describe_groups
from eccf_cli.stats.estimates import MeanModel
from eccf_cli.stats.patterns import pattern_between_groups, pattern_of_counts
from eccf_cli.stats.present import level_sizes
from eccf_cli.stats.pseudobulk import Pseudobulk
from eccf_cli.stats.responses.base import Response

PAIR = ("level", "reference")
BETWEEN_GROUPS = ("log2_fc", "auc", "pct_in", "pct_out", "mean_in", "mean_out", "sd_ratio")


class Grouped(Response):
    """Levels in no order. Several columns are crossed, so a level is a combination of values."""

    is_grouped = True
    can_be_sliced = True
    effect_names = (*PAIR, *BETWEEN_GROUPS, "af_in", "af_out")

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return all(variable.is_categorical for variable in variables)

    @cached_property
    def levels(self) -> Variable:
        """The crossed columns."""
        return crossed(self.variables)

    @cached_property
    def groups(self) -> Groups:
        """Its W, as each sample's level and the levels' sizes."""
        return Groups.of(self.levels.codes)

    def weights(self, resources: Resources) -> Weights:
        return self.groups

    def adjusted(self, covariates: CovariateBasis, resources: Resources) -> AdjustedResponse:
        return self.adjusted_by_feature(covariates)

    def adjusted_by_feature(self, covariates: CovariateBasis) -> AdjustedResponse:
        return adjusted_groups(self.groups.codes, covariates)

    def groups_where_present(self, present: Bools) -> Groups:
        """Return the groups, with a row of sizes for each feature's own samples."""
        codes = self.groups.codes
        return Groups(codes, level_sizes(codes, self.groups.sizes.size, present))

    def pseudobulk_columns(self, pseudobulk: Pseudobulk) -> Floats:
        return indicators(self.levels.take(pseudobulk.first_rows))

    def directions(self, batch: Batch, groups: Groups | None = None) -> Texts:
        """Return the level with the highest mean. Features with missing values bring `groups`."""
        groups = groups or self.groups
        means = batches.level_means(batch, groups.codes, groups.sizes)
        return texts(self.levels.levels)[np.nanargmax(means, axis=1)]

    def directions_where_present(self, batch: Batch, present: Bools) -> Texts:
        return self.directions(batch, self.groups_where_present(present))

    def adjusted_directions(self, features: FeatureBatch, model: MeanModel) -> Texts:
        """Return the level with the highest adjusted mean."""
        return texts(self.levels.levels)[model.level_means(features).argmax(axis=1)]

    def pattern(self, x: Floats) -> str:
        return pattern_between_groups(x, self.levels.codes)

    def pattern_of_counts(self, x: Floats, basis: Floats | None) -> str | None:
        return pattern_of_counts(x, self.levels.codes, basis)

    def effects(
        self, features: FeatureBatch, levels: Ints | None = None, means: Floats | None = None
    ) -> dict[str, Column]:
        """Return the effect sizes of each of the `levels` against the rest, as levels × features.

        Without `levels` there is one row. For two levels it sets the other against the likelier
        baseline. For more, it sets each feature's highest level against its lowest, by their mean
        ranks or by the given features × levels `means`.
        """
        batch = features.batch
        places = batches.locate(batch)
        sums, rank_sums = self._level_sums(features, places)
        effects: dict[str, Column] = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            if levels is not None:
                inside = GroupSums(*(each[levels] for each in sums))
                outside = GroupSums(*(each.sum(axis=0) - each[levels] for each in sums))
                mann_whitney = rank_sums[levels] - inside.present * (inside.present + 1) / 2
                effects["auc"] = mann_whitney / (inside.present * outside.present)
            else:
                pairs = self._compared_levels(
                    rank_sums / sums.present if means is None else means.T
                )
                everyone = np.arange(batch.size)
                inside = GroupSums(*(each[pairs[:1], everyone] for each in sums))
                outside = GroupSums(*(each[pairs[1:], everyone] for each in sums))
                sizes = floats(np.vstack([inside.present, outside.present]).T)
                effects["auc"] = pair_aucs(
                    batch, places, self.groups.codes[0], ints(pairs.T), sizes
                )
                effects |= zip(PAIR, texts(self.levels.levels)[pairs], strict=True)
        effects |= describe_groups(inside, outside, origin=batch.anchors, unit=batch.ranges)
        effects["af_in"] = features.allele_frequencies(effects["mean_in"])
        effects["af_out"] = features.allele_frequencies(effects["mean_out"])
        return effects

    def _level_sums(self, features: FeatureBatch, places: Ints) -> tuple[GroupSums, Floats]:
        """Return levels × features of the sums of the values, and of the sums of their ranks."""
        codes = self.groups.codes[0]
        sizes = self.groups.sizes
        present = sizes
        if not features.is_complete.all():
            present = level_sizes(codes, sizes.size, ~np.isnan(features.block.dense()))
        sums = level_sums(features.batch, places, codes, present).T
        if features.block.detected is not None:
            sums[DETECTED] = level_sizes(codes, sizes.size, features.block.detected).T
        by_level = GroupSums(
            size=np.broadcast_to(sizes.T, sums.shape[1:]),
            present=np.broadcast_to(present.T, sums.shape[1:]),
            detected=sums[DETECTED],
            total=sums[SUM],
            squares=sums[SQUARES],
        )
        return by_level, sums[RANKS]

    def _compared_levels(self, mean_ranks: Floats) -> Ints:
        """Return each feature's level and its reference, as 2 × features.

        Ranks choose them, since one sample can set a sparse feature's mean.
        """
        names = self.levels.levels or ()
        if len(names) == 2:
            is_reversed = is_baseline(names[1]) and not is_baseline(names[0])
            return np.tile([[0], [1]] if is_reversed else [[1], [0]], mean_ranks.shape[1])
        highest = np.nanargmax(mean_ranks, axis=0)
        others = np.where(np.arange(len(names))[:, None] == highest, np.inf, mean_ranks)
        # A level without values comes after the others, but before the highest itself.
        others = np.where(np.isnan(others), np.finfo(float).max, others)
        return np.array([highest, others.argmin(axis=0)])
