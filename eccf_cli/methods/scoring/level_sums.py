"""Tests and effect sizes of many levels against a reference, from sums over each level."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.scale import Scale
from eccf_cli.engine.basics.batch import Batch, from_dense, from_sparse
from eccf_cli.engine.basics.lowrank import N_TERMS, T
from eccf_cli.engine.basics.median import median_bandwidths
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.exact.patterns import MOST_KINDS, log_factorials
from eccf_cli.engine.exact.tables import conditioned_tails
from eccf_cli.engine.single.additive import INNER, SPREAD, against_reference
from eccf_cli.engine.single.effects import DETECTED, RANKS, SQUARES, SUM, sums_against
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.runtime.chunks import DENSE_CELLS
from eccf_cli.stats.arrangements import log_multinomial
from eccf_cli.stats.effect_sizes import GroupSums, describe_groups, log2_fold_changes
from eccf_cli.stats.multiple import SMALLEST_P
from eccf_cli.stats.nulls import rare_values
from eccf_cli.stats.nulls.base import CONDITIONED, PEARSON
from eccf_cli.stats.nulls.pearson import pearson_tail, permutation_moments
from eccf_cli.stats.present import level_sizes

_COST_OF_SPARSE_TEST = 20  # Besides its non-zeros, in values.


def reference_batch(block: Block, samples: Ints) -> Batch:
    """Return the features on the reference's samples, as the engine takes them."""
    return from_dense(block.on_samples(samples).dense())


def bandwidths_of(batch: Batch) -> Floats:
    """Return each feature's median bandwidth, or NaN where it is constant."""
    bandwidths = np.full(batch.size, np.nan)
    varies = batch.n_atoms > 1
    bandwidths[varies] = median_bandwidths(batch.take(varies))
    return bandwidths


@dataclass(frozen=True, eq=False)
class LevelSums:
    """Complete features, summed over each level. Arrays are features × levels."""

    block: Block
    codes: Ints  # Each sample's level. The reference has the last code.

    @cached_property
    def _matrix(self) -> Any:
        from scipy import sparse

        matrix = sparse.csr_matrix(self.block.values, copy=True)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def sizes(self) -> Floats:
        """The number of samples in each level, and then in the reference."""
        return floats(np.bincount(self.codes))

    @cached_property
    def n(self) -> Floats:
        """The number of samples in each level's test."""
        return self.sizes[:-1] + self.sizes[-1]

    @cached_property
    def pair_sizes(self) -> Floats:
        """Levels × the sizes of the level and of the reference."""
        return np.column_stack([self.sizes[:-1], self.n - self.sizes[:-1]])

    @cached_property
    def _reference(self) -> Batch:
        return reference_batch(self.block, np.flatnonzero(self.codes == self.n.size))

    @cached_property
    def bandwidths(self) -> Floats:
        """Each feature's bandwidth, from the reference."""
        return bandwidths_of(self._reference)

    @cached_property
    def _engine_arguments(self) -> tuple[Ints, Ints, Floats, Ints, Floats, Batch]:
        matrix = self._matrix
        stored = ints(matrix.indptr), ints(matrix.indices), floats(matrix.data)
        return *stored, self.codes, self.sizes, self._reference

    @cached_property
    def _sums(self) -> Floats:
        """The sums of `engine.single.effects`, of the values less the reference's anchor."""
        return sums_against(*self._engine_arguments)

    @cached_property
    def varies(self) -> Bools:
        """Whether a feature varies among a level and the reference."""
        return (self._reference.n_atoms > 1)[:, None] | (self._sums[SQUARES, :, :-1] > 0)

    @property
    def is_higher(self) -> Bools:
        """Whether a level's mean is at least the reference's."""
        means = self._sums[SUM] / self.sizes
        return means[:, :-1] >= means[:, -1:]

    def enter_tests(self, null: str, scores: Scores) -> Bools:
        """Enter the scores and the p-values, and tell which tests need their values instead."""
        terms = against_reference(*self._engine_arguments, self.bandwidths)
        n = self.n
        inner = terms[INNER]
        is_left = terms[T] == 0
        ratios = inner * n / np.where(is_left, 1.0, terms[T])
        scores.score[:] = ratios.T
        scores.adjusted[:] = ((ratios * (n - 1) - 1) / (n - 2)).T
        if null == "none":
            return is_left
        weight_terms = Groups(self.codes[None], self.pair_sizes).terms
        moments = permutation_moments(np.moveaxis(terms[:N_TERMS], 0, -1), weight_terms, n)
        p_values = pearson_tail(inner, *moments)
        how = np.full(inner.shape, PEARSON)
        if null == "counted":
            is_left |= self._condition_on_counts(terms, p_values, how)
        smallest = np.maximum(np.exp(-log_multinomial(self.pair_sizes)), SMALLEST_P)
        scores.p_value[:] = np.maximum(p_values, smallest).T
        scores.how[:] = how.T
        return is_left

    def _condition_on_counts(self, terms: Floats, p_values: Floats, how: Ints) -> Bools:
        """Overwrite the p-values whose exact tail conditions on the count of non-zeros.

        The result tells which other tests may need an exact tail, for which sums are too little.
        """
        reference = self._reference
        n = self.n
        non_zero = self._sums[DETECTED, :, :-1] + self._sums[DETECTED, :, -1:]
        tallies = zip(reference.start, reference.n_atoms, strict=True)
        modal = np.array([[reference.tally[first : first + k].max()] for first, k in tallies])
        has_many_values = (reference.n_atoms > MOST_KINDS + 1)[:, None]
        has_no_common_value = has_many_values & (4 * (modal + self.sizes[:-1]) < n)
        is_doubtful = rare_values.could_be_a_hit(p_values) & ~has_no_common_value & (terms[T] > 0)
        # In these, 0 is sure to be the mode, and the other values are too many to enumerate.
        is_sparse = has_many_values & (4 * non_zero <= 3 * n)
        is_sparse &= 2 * non_zero <= n + np.maximum(reference.n_atoms - 2, 0)[:, None]
        features, levels = np.nonzero(is_doubtful & is_sparse)
        is_normal = rare_values.is_near_normal(
            non_zero[features, levels], self.pair_sizes[levels], p_values[features, levels]
        )
        place = features[~is_normal], levels[~is_normal]
        tails = conditioned_tails(
            floats(terms[SPREAD:, place[0], place[1]].T),
            ints(non_zero[place]),
            np.zeros(place[0].size, bool),
            ints(self.pair_sizes[place[1]]),
            terms[INNER][place],
            log_factorials(self.codes.size),
            p_values[place],
        )
        how[place] = np.where(tails > p_values[place], CONDITIONED, PEARSON)
        p_values[place] = tails
        may_be_very_rare = rare_values.always_needs_exact_tail(self.sizes[-1] - modal, n_groups=2)
        return (is_doubtful & ~is_sparse) | may_be_very_rare

    def pair_values(self, features: Ints, levels: Ints) -> Iterator[tuple[Ints, Batch]]:
        """Give some of these tests at a time, each as the reference's values and its level's."""
        used, owners = np.unique(features, return_inverse=True)
        by_level = self._rows_by_level(used)
        width = by_level.shape[1]
        count = self.sizes.size
        non_zero = self._sums[DETECTED][features, levels] + self._sums[DETECTED][features, -1]
        n = self.n[levels]
        for is_dense, chosen in ((False, 2 * non_zero <= n), (True, 2 * non_zero > n)):
            if not chosen.any():
                continue
            costs = non_zero[chosen] + _COST_OF_SPARSE_TEST
            if is_dense:
                costs = np.full(chosen.sum(), width)
            starts = 1 + np.flatnonzero(np.diff(costs.cumsum() // DENSE_CELLS))
            for tests in np.split(np.flatnonzero(chosen), starts):
                first = owners[tests] * count
                pairs = by_level[first + levels[tests]] + by_level[first + count - 1]
                if is_dense:
                    is_sample = np.arange(width) < n[tests, None]
                    yield tests, from_dense(np.where(is_sample, pairs.toarray(), np.nan))
                else:
                    yield tests, from_sparse(pairs, ints(n[tests]))

    def _rows_by_level(self, features: Ints) -> Any:
        """Return a sparse row for each feature and level, whose samples follow the reference's."""
        from scipy import sparse

        stored = self._matrix[features].tocoo()
        count = self.sizes.size
        order = np.argsort(self.codes, kind="stable")
        level_starts = ints(self.sizes.cumsum() - self.sizes)
        columns = np.empty(self.codes.size, np.int64)
        columns[order] = np.arange(order.size) - level_starts[self.codes[order]]
        columns += (self.codes < count - 1) * int(self.sizes[-1])
        place = stored.row * np.int64(count) + self.codes[stored.col], columns[stored.col]
        return sparse.csr_matrix((stored.data, place), (features.size * count, int(self.n.max())))

    def effects(self, scale: Scale) -> dict[str, Floats]:
        """Return the effect sizes of each level against the reference, by name."""
        sums = self._sums
        detected = sums[DETECTED]
        if self.block.detected is not None:
            detected = level_sizes(self.codes, self.sizes.size, self.block.detected)
        sizes = np.broadcast_to(self.sizes, detected.shape)
        every = GroupSums(sizes, sizes, detected, total=sums[SUM], squares=sums[SQUARES])
        inside = GroupSums(*(each[:, :-1] for each in every))
        outside = GroupSums(*(each[:, -1:] for each in every))
        effects = describe_groups(inside, outside, origin=self._reference.anchors[:, None])
        means = self._unlogged_means(scale) if scale.compares_means else every.mean
        effects["log2_fc"] = log2_fold_changes(means[:, :-1], means[:, -1:], scale)
        effects["auc"] = sums[RANKS, :, :-1] / (self.sizes[:-1] * self.sizes[-1])
        return effects

    def _unlogged_means(self, scale: Scale) -> Floats:
        matrix = self._matrix
        count = self.sizes.size
        cells = np.arange(len(self.block)).repeat(np.diff(matrix.indptr)) * count
        cells += self.codes[matrix.indices]
        totals = np.bincount(cells, scale.unlogged(matrix.data), len(self.block) * count)
        return totals.reshape(-1, count) / self.sizes
