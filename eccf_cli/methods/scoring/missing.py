"""The routes for features with missing values.

Such a feature is tested on the samples that it has, or under `--missing include` with missing as
one more value.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.variables import joint_codes
from eccf_cli.engine.basics.batch import from_dense
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.job import ScoringJob, has_no_far_outlier, kernel_matrices
from eccf_cli.runtime.chunks import CACHE_CELLS
from eccf_cli.stats.arrangements import log_multinomial
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.covariates import CovariateBasis, least_squares_residuals, regress_out
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.present import level_sizes
from eccf_cli.stats.responses.base import MOST_STACKED_RANK
from eccf_cli.stats.responses.groups import Grouped
from eccf_cli.stats.testability import is_testable

# The code of a categorical feature's missing values, where those are a level.
MISSING_LEVEL = -1e15

_FEWEST_STACKED = 12  # Samples beyond the covariates.


def _counts_missing(job: ScoringJob) -> bool:
    """Tell whether the job's features have missing values that are to count. All do, or none."""
    return job.scoring.includes_missing and not job.features.is_complete[0]


def counts_as_value(job: ScoringJob) -> bool:
    """Tell whether the features are numbers, whose missing values count."""
    return _counts_missing(job) and not job.features.is_categorical


def counts_as_level(job: ScoringJob) -> bool:
    """Tell whether the features are categorical, and their missing values count."""
    return _counts_missing(job) and job.features.is_categorical


def with_missing_as_value(job: ScoringJob) -> None:
    """Test on all the samples, with a kernel under which missing values are alike."""
    features = job.features
    values = regress_out(features.block.dense(), job.first.design)
    matrices = [
        kernel.with_missing_as_value(values, features.block.bandwidths)
        for kernel in job.first.measure.kernels()
    ]
    for index, hypothesis in job.hypotheses().items():
        kind = hypothesis.observed_kind
        words = partial(kind.directions, matrices[0].batch)
        if kind.is_grouped:
            words = partial(kind.directions_where_present, features.batch, ~np.isnan(values))
        if is_testable(hypothesis):
            job.test((index, features.rows), matrices, hypothesis, directions=words)


def with_missing_as_level(job: ScoringJob) -> Iterator[ScoringJob]:
    """Make the missing values a level, and hand the features on as complete ones."""
    filled = np.nan_to_num(job.block.dense(), nan=MISSING_LEVEL)
    yield replace(job, block=replace(job.block, values=filled), batch=from_dense(filled))


def is_against_plain_groups(job: ScoringJob) -> bool:
    """Tell whether the response is groups, and there are no covariates."""
    return job.first.is_categorical and job.first.design.basis is None


def by_level_sizes(job: ScoringJob) -> Iterator[ScoringJob]:
    """Test together features whose W follows from how many samples they have in each group."""
    features = job.features
    present = ~np.isnan(features.block.dense())
    for index, hypothesis in job.hypotheses().items():
        kind = Grouped((hypothesis.levels,))
        everyone = kind.groups_where_present(present)
        chosen = job.scoring.allows_own_sizes(hypothesis, everyone.sizes)
        chosen &= np.count_nonzero(everyone.sizes, axis=1) > 1
        chosen &= has_no_far_outlier(features.batch, hypothesis)
        if chosen.any():
            batch = features.batch.take(chosen)
            groups = Groups(everyone.codes, everyone.sizes[chosen])
            bandwidths = _bandwidths(features, chosen)
            words = partial(kind.directions, batch, groups)
            job.test(
                (index, features.rows[chosen]),
                kernel_matrices(batch, hypothesis, features.is_categorical, bandwidths),
                hypothesis,
                directions=None if features.is_categorical else words,
                by_feature=WeightsByFeature.of(groups),
            )
        if not chosen.all():
            yield job.on_features(features.take(~chosen), index)


def can_be_stacked(job: ScoringJob) -> bool:
    """Tell whether the features are numbers, and their W needs more than its groups' sizes."""
    return not is_against_plain_groups(job) and not job.features.is_categorical


def by_stacked_weights(job: ScoringJob) -> Iterator[ScoringJob]:
    """Test together features that each have a low-rank W of their own."""
    for part in job.features.split(CACHE_CELLS):
        present = ~np.isnan(part.block.dense())
        for index, hypothesis in job.hypotheses().items():
            done = _test_stacked(job, index, hypothesis, part, present)
            if not done.all():
                yield job.on_features(part.take(~done), index)


def _test_stacked(
    job: ScoringJob, index: int, hypothesis: Hypothesis, features: FeatureBatch, present: Bools
) -> Bools:
    """Test the features that can be stacked, and tell which those were.

    One with a common value is left out, since its exact tail needs a whole W.
    """
    codes = joint_codes(hypothesis.response)
    batch = features.batch
    design = hypothesis.design
    none = np.zeros(batch.size, bool)
    if hypothesis.is_categorical and codes.max() > MOST_STACKED_RANK:
        return none
    sizes = level_sizes(codes, codes.max() + 1, present)
    chosen = job.scoring.allows_own_sizes(hypothesis, sizes)
    chosen &= np.count_nonzero(sizes, axis=1) > 1
    chosen &= has_no_far_outlier(batch, hypothesis) & ~batch.has_common_value
    chosen &= batch.n >= design.rank + _FEWEST_STACKED
    if not chosen.any():
        return none
    if design.basis is None:
        adjusted = None
        stack = hypothesis.kind.weights_by_feature(present[chosen], hypothesis.measure.resources)
        batch = batch.take(chosen)
    else:
        covariates = CovariateBasis.where_present(design, present[chosen])
        adjusted = hypothesis.kind.adjusted_by_feature(covariates)
        if adjusted is None:
            return none
        stack = adjusted.stack
        batch = from_dense(least_squares_residuals(features.block.dense()[chosen], covariates))
    # The covariates may leave nothing of a feature, or of the response.
    kept = (batch.n_atoms > 1) & (stack.trace() > 1e-6 / hypothesis.n)
    if not kept.any():
        return none
    chosen[chosen.copy()] = kept
    batch = batch.take(kept)
    log_arrangements = log_multinomial(sizes[chosen]) + (np.inf if adjusted else 0)
    matrices = kernel_matrices(batch, hypothesis, False, _bandwidths(features, chosen))
    for matrix in matrices:
        matrix.present = present[chosen]
    job.test(
        (index, features.rows[chosen]),
        matrices,
        hypothesis,
        directions=partial(hypothesis.kind.directions_where_present, batch, present[chosen]),
        by_feature=WeightsByFeature(
            stack.of_features(kept), log_arrangements, adjusted and adjusted.of_sets(kept)
        ),
    )
    return chosen


def _bandwidths(features: FeatureBatch, chosen: Bools) -> Floats | None:
    return None if features.block.bandwidths is None else features.block.bandwidths[chosen]
