"""The routes for many levels against one reference, whose values alone set the bandwidth."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import texts
from eccf_cli.engine.compiled import ints
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.job import Family, ScoringJob
from eccf_cli.methods.scoring.level_sums import LevelSums, bandwidths_of, reference_batch
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK, Scores
from eccf_cli.runtime.chunks import CACHE_CELLS, DENSE_CELLS, FIT_CELLS, chunks, slices
from eccf_cli.stats.by_feature import WeightsByFeature


@dataclass(frozen=True, eq=False, kw_only=True)
class LeftBySums(ScoringJob):
    """A job whose sums have settled all but these tests, each of a feature and a level."""

    sums: LevelSums
    left_features: Ints  # Among the job's.
    left_levels: Ints


def has_reference(job: ScoringJob) -> bool:
    """Tell whether the hypotheses set levels against a reference that gives the bandwidths."""
    return job.family.reference is not None


def can_be_summed(job: ScoringJob) -> bool:
    """Tell whether the tests add up over levels, as the Gaussian kernel's do without a design."""
    whole = job.family.whole
    return (
        has_reference(job)
        and whole.design.is_plain
        and whole.measure.kernel_name == "gaussian"
        and "estimate" not in job.scores.effects
    )


def is_left_by_sums(job: ScoringJob) -> bool:
    """Tell whether the job has the sums that `by_values` builds on."""
    return isinstance(job, LeftBySums)


def by_sums(job: ScoringJob) -> Iterator[ScoringJob]:
    """Test complete numbers by sums over each level, at the cost of that level's non-zeros."""
    whole = job.family.whole
    levels = job.family.levels
    assert levels is not None and job.family.reference is not None
    reference_size = whole.level_sizes[job.family.reference]
    pair_sizes = np.column_stack([whole.level_sizes[levels], np.full(levels.size, reference_size)])
    is_summed = job.scoring.allows_own_sizes(whole, pair_sizes)
    if not is_summed.any():
        yield job
        return
    summed = replace(job, indices=job.indices[is_summed])
    count = summed.indices.size
    new_codes = np.full(whole.level_sizes.size, -1)
    new_codes[[*levels[is_summed], job.family.reference]] = np.arange(count + 1)
    codes = new_codes[whole.levels.codes]
    samples = np.flatnonzero(codes >= 0)
    is_plain = ~job.block.categorical & ~np.isnan(job.block.values @ np.ones(whole.n))
    # The tests' arrays should stay in the processor's cache, and the reference is made dense.
    step = min(CACHE_CELLS // 2 // count, FIT_CELLS // int(reference_size))
    for rows in chunks(np.flatnonzero(is_plain), 1, step):
        part = summed.on_rows(rows)
        block = part.block if samples.size == whole.n else part.block.on_samples(samples)
        sums = LevelSums(block, codes[samples])
        with job.scores.part(part.indices, part.rows) as scores:
            features, left_levels = _enter_sums(part, sums, scores)
        if features.size:
            yield LeftBySums(
                **vars(part), sums=sums, left_features=features, left_levels=left_levels
            )
    yield summed.on_rows(np.flatnonzero(~is_plain))
    yield replace(job, indices=job.indices[~is_summed])


def _enter_sums(job: ScoringJob, sums: LevelSums, scores: Scores) -> tuple[Ints, Ints]:
    """Fill in the job's own `scores`, and return the features and levels of the tests left."""
    scoring = job.scoring
    whole = job.family.whole
    is_rare = sums.block.is_rare
    is_wanted = sums.varies & ~is_rare[:, None]
    is_left = np.zeros(is_wanted.shape, bool)
    scores.n[:] = sums.n[:, None]
    scores.status[:] = np.where(is_rare, FILTERED, np.where(sums.varies.T, OK, CONSTANT))
    scores.route[:] = job.route
    if scoring.tests:
        is_left = sums.enter_tests(scoring.null.resolve(whole.design, None).name, scores)
    if scoring.tests and scoring.finds_directions:
        assert job.family.levels is not None and job.family.reference is not None
        higher = np.where(sums.is_higher, job.family.levels[job.indices], job.family.reference)
        scores.direction[:] = np.where(
            is_wanted, texts(whole.levels.levels)[higher], texts([None])
        ).T
    if scores.effects:
        for name, values in sums.effects(scoring.scale).items():
            scores.effects[name][:] = values.T
    for values in (scores.score, scores.adjusted, scores.p_value, *scores.effects.values()):
        values[~is_wanted.T] = np.nan
    features, levels = np.nonzero(is_left & is_wanted)
    return features, levels


def by_values(job: ScoringJob) -> None:
    """Run many literal tests at once, each as a feature that has only its pair's samples."""
    assert isinstance(job, LeftBySums)
    sums = job.sums
    whole = job.family.whole
    kernel = whole.measure.kernels()[0]
    width = int(sums.n.max())
    codes = ints(np.arange(width) < sums.sizes[-1])[None]
    for tests, batch in sums.pair_values(job.left_features, job.left_levels):
        features = job.left_features[tests]
        levels = job.left_levels[tests]
        job.test(
            (job.indices[levels], job.rows[features]),
            [kernel.on_features(batch, width, None, sums.bandwidths[features])],
            whole,
            by_feature=WeightsByFeature.of(Groups(codes, sums.pair_sizes[levels])),
        )


def pair_by_pair(job: ScoringJob) -> Iterator[ScoringJob]:
    """Hand on each level and the reference as a study of its own, with the bandwidths fixed."""
    whole = job.family.whole
    block = replace(job.block, bandwidths=_reference_bandwidths(job)).by_sample()
    for index in job.indices.tolist():
        pair = job.family.hypotheses[index]
        assert pair.rows is not None
        samples = pair.rows if whole.rows is None else np.searchsorted(whole.rows, pair.rows)
        yield ScoringJob(
            scoring=job.scoring,
            family=Family(pair, (pair,), levels=np.zeros(1, int)),
            scores=job.scores.of_hypotheses(slice(index, index + 1)),
            block=block.on_samples(samples),
            rows=job.rows,
            indices=np.zeros(1, int),
        )


def _reference_bandwidths(job: ScoringJob) -> Floats:
    samples = np.flatnonzero(job.family.whole.levels.codes == job.family.reference)
    parts = (job.block.take(rows) for rows in slices(len(job.block), samples.size, DENSE_CELLS))
    return np.concatenate([bandwidths_of(reference_batch(part, samples)) for part in parts])
