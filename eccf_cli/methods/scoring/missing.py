"""Features with missing values. They are tested where present, or with missing as a value."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.variables import joint_codes
from eccf_cli.engine.basics.batch import from_dense
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.scores import Tester, has_no_far_outlier, kernel_matrices
from eccf_cli.stats.by_feature import WeightsByFeature, covariates_where_present, level_sizes
from eccf_cli.stats.covariates import without_covariates
from eccf_cli.stats.design import log_multinomial
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.responses.base import MOST_STACKED_RANK

_STACKED_CELLS = 1 << 16
_FEWEST_STACKED = 12  # samples beyond the covariates


def test_with_missing_as_value(
    tester: Tester, features: FeatureBatch, hypotheses: Sequence[Hypothesis]
) -> None:
    values = hypotheses[0].less_covariates(features.block.dense())
    matrices = [
        kernel.with_missing(values, features.block.bandwidths)
        for kernel in hypotheses[0].measure.kernels()
    ]
    for index, hypothesis in enumerate(hypotheses):
        kind = hypothesis.observed_kind
        words = partial(kind.directions, matrices[0].batch)
        if kind.is_grouped:
            words = partial(kind.directions_where_present, features.batch, ~np.isnan(values))
        if hypothesis.is_testable:
            tester.test((index, features.rows), matrices, hypothesis, words)


def test_where_present(
    tester: Tester, features: FeatureBatch, hypotheses: Sequence[Hypothesis]
) -> None:
    """Together where that is possible, and otherwise with a hypothesis for each pattern of gaps."""
    is_plain = hypotheses[0].is_categorical and hypotheses[0].design.basis is None
    together = _by_level_sizes if is_plain else _stacked
    for part in [features] if is_plain else features.split(_STACKED_CELLS):
        present = ~np.isnan(part.block.dense())
        for index, hypothesis in enumerate(hypotheses):
            done = together(tester, index, part, present, hypothesis)
            for alike, samples in part.take(~done).by_pattern():
                tester.test_complete(alike, {index: hypothesis.take(samples)})


def _by_level_sizes(
    tester: Tester, index: int, features: FeatureBatch, present: Bools, hypothesis: Hypothesis
) -> Bools:
    """Against plain groups, a feature's W follows from how many samples it has in each."""
    everyone = hypothesis.grouped.groups_where_present(present)
    chosen = tester.can_share(hypothesis, everyone.sizes)
    chosen &= np.count_nonzero(everyone.sizes, axis=1) > 1
    chosen &= has_no_far_outlier(features.batch, hypothesis)
    if chosen.any():
        batch, groups = features.batch.take(chosen), Groups(everyone.codes, everyone.sizes[chosen])
        matrices = kernel_matrices(
            batch, hypothesis, features.is_categorical, _bandwidths(features, chosen)
        )
        words = partial(hypothesis.grouped.directions, batch, groups)
        place, weights = (index, features.rows[chosen]), WeightsByFeature.of(groups)
        tester.test(
            place, matrices, hypothesis, None if features.is_categorical else words, weights
        )
    return chosen


def _stacked(
    tester: Tester, index: int, features: FeatureBatch, present: Bools, hypothesis: Hypothesis
) -> Bools:
    """Features with few values are left out: their p-values are counted on a whole W."""
    codes, batch = joint_codes(hypothesis.response), features.batch
    if features.is_categorical or (hypothesis.is_categorical and codes.max() > MOST_STACKED_RANK):
        return np.zeros(batch.size, bool)
    sizes = level_sizes(codes, codes.max() + 1, present)
    chosen = tester.can_share(hypothesis, sizes) & (np.count_nonzero(sizes, axis=1) > 1)
    chosen &= has_no_far_outlier(batch, hypothesis) & ~batch.has_few_values
    chosen &= batch.n >= hypothesis.design.rank + _FEWEST_STACKED
    if not chosen.any():
        return chosen
    if hypothesis.design.basis is None:
        adjusted, stack = (
            None,
            hypothesis.kind.weights_by_feature(present[chosen], hypothesis.measure.resources),
        )
        batch, varies = batch.take(chosen), np.ones(chosen.sum(), bool)
    else:
        covariates = covariates_where_present(hypothesis.design, present[chosen])
        if (adjusted := hypothesis.kind.adjusted_by_feature(covariates)) is None:
            return np.zeros(batch.size, bool)
        stack = adjusted.stack
        batch = from_dense(without_covariates(features.block.dense()[chosen], covariates))
        varies = batch.n_atoms > 1
    # The covariates may leave nothing of a feature, or of the response.
    chosen[chosen.copy()] = kept = varies & (stack.trace() > 1e-6 / hypothesis.n)
    if not kept.any():
        return chosen
    batch, ways = batch.take(kept), log_multinomial(sizes[chosen]) + (np.inf if adjusted else 0)
    weights = WeightsByFeature(stack.of_features(kept), ways, adjusted and adjusted.of_sets(kept))
    matrices = kernel_matrices(batch, hypothesis, False, _bandwidths(features, chosen))
    for matrix in matrices:
        matrix.present = present[chosen]
    words = partial(hypothesis.kind.directions_where_present, batch, present[chosen])
    tester.test((index, features.rows[chosen]), matrices, hypothesis, words, weights)
    return chosen


def _bandwidths(features: FeatureBatch, chosen: Bools) -> Floats | None:
    return None if features.block.bandwidths is None else features.block.bandwidths[chosen]
