"""The routes for features that take the kernel, on samples that all of them have."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import texts
from eccf_cli.data.variables import centred_ranks
from eccf_cli.engine.basics.batch import Batch, from_dense, level_means
from eccf_cli.engine.basics.shapes import GAUSSIAN
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.matrices import MOST_SAMPLES_AS_PAIRS
from eccf_cli.engine.repeated import EachLevel
from eccf_cli.engine.univariate import Univariate
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.job import ScoringJob, has_no_far_outlier, kernel_matrices
from eccf_cli.methods.scoring.scores import CONSTANT
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.covariates import regress_out
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.responses.base import trend_words
from eccf_cli.stats.responses.continuous import Continuous
from eccf_cli.stats.testability import is_testable

_FEWEST_FOR_ONE_PRODUCT = 16  # Responses.


def complete_features(job: ScoringJob) -> Iterator[ScoringJob]:
    """Test the features without missing values, on the W that each hypothesis has ready."""
    features = job.features
    is_complete = features.is_complete
    if is_complete.any():
        _test_on_all_samples(job, features.take(is_complete), job.hypotheses())
    if not is_complete.all():
        yield job.on_features(features.take(~is_complete))


def by_missing_pattern(job: ScoringJob) -> None:
    """Test each feature as if the study had only the samples that the feature has."""
    for index, hypothesis in job.hypotheses().items():
        for alike, samples in job.features.by_missing_pattern():
            _test_on_all_samples(job, alike, {index: hypothesis.take(samples)})


def _test_on_all_samples(
    job: ScoringJob, features: FeatureBatch, hypotheses: Mapping[int, Hypothesis]
) -> None:
    """Test features against hypotheses whose samples they all have."""
    first = next(iter(hypotheses.values()))
    is_categorical = features.is_categorical
    features = _without_covariates(features, first)
    varies = features.batch.n_atoms > 1
    if not varies.all():
        job.scores.status[np.ix_(np.array([*hypotheses]), features.rows[~varies])] = CONSTANT
        features = features.take(varies)
    if not features.rows.size:
        return
    matrices = kernel_matrices(features.batch, first, is_categorical, features.block.bandwidths)
    testable = {index: each for index, each in hypotheses.items() if is_testable(each)}
    known = _many_smoothers(matrices, features.batch, testable)
    for index, hypothesis in testable.items():
        inner, words = known.get(index, (None, None))
        directions = words or partial(hypothesis.observed_kind.directions, features.batch)
        job.test(
            (index, features.rows),
            matrices,
            hypothesis,
            directions=None if is_categorical else directions,
            inner=inner,
        )


def _many_smoothers(
    matrices: Sequence[Univariate], batch: Batch, hypotheses: Mapping[int, Hypothesis]
) -> dict[int, tuple[Floats, Callable[[], Texts]]]:
    """Return the statistics and the directions against many numbers, if the samples are few.

    One matrix product over the pairs of samples then gives them all.
    """
    numbers = {
        index: each
        for index, each in hypotheses.items()
        if isinstance(each.observed_kind, Continuous) and len(each.observed) == 1
    }
    n = matrices[0].width
    is_gaussian = all(matrix.shape.kind == GAUSSIAN for matrix in matrices)
    if len(numbers) < _FEWEST_FOR_ONE_PRODUCT or n > MOST_SAMPLES_AS_PAIRS or not is_gaussian:
        return {}
    inner = np.array([x.inner_by_pairs([y.weights for y in numbers.values()]) for x in matrices])
    scores = floats([centred_ranks(each.observed[0].values) for each in numbers.values()])
    words = trend_words(batch, scores)
    return {index: (inner[:, :, k], words[:, k].copy) for k, index in enumerate(numbers)}


def _without_covariates(features: FeatureBatch, hypothesis: Hypothesis) -> FeatureBatch:
    """Apply `regress_out`, and keep sparse features sparse if it would change none of them."""
    design = hypothesis.design
    if design.basis is None or design.replicates is not None or features.is_categorical:
        return features
    has_common_value = features.batch.has_common_value
    if has_common_value.all():
        return features
    residuals = regress_out(features.block.dense(), design, has_common_value)
    return replace(features, batch=from_dense(residuals))


def is_one_vs_rest(job: ScoringJob) -> bool:
    """Tell whether the hypotheses set each level against the rest, without covariates."""
    return job.family.whole is not job.first and job.first.design.basis is None


def each_level_at_once(job: ScoringJob) -> Iterator[ScoringJob]:
    """Test every level against the rest, in one pass over each complete feature."""
    features = job.features
    whole = job.family.whole
    levels = job.family.levels
    assert levels is not None
    groups = Groups.of(whole.levels.codes)
    inside = groups.sizes[0, levels]
    pair_sizes = np.column_stack([inside, features.width - inside])
    chosen = features.is_complete & has_no_far_outlier(features.batch, job.first)
    chosen &= job.scoring.allows_own_sizes(job.first, pair_sizes).all()
    if chosen.any():
        taken = features.take(chosen)
        count = taken.rows.size

        def higher_side() -> Texts:
            means = level_means(taken.batch, groups.codes, groups.sizes)
            is_higher = means[:, levels] >= means @ groups.sizes.T / features.width
            return np.where(is_higher, texts(whole.levels.levels)[levels], "rest").T.ravel()

        matrices = kernel_matrices(taken.batch, job.first, taken.is_categorical)
        job.test(
            (np.arange(levels.size).repeat(count), np.tile(taken.rows, levels.size)),
            [EachLevel(matrix, groups, levels) for matrix in matrices],
            job.first,
            directions=None if taken.is_categorical else higher_side,
            by_feature=WeightsByFeature.of(Groups(groups.codes, pair_sizes.repeat(count, axis=0))),
        )
    if not chosen.all():
        yield job.on_features(features.take(~chosen))
