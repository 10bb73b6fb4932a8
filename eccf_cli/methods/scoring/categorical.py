"""The routes for categorical features, such as genotypes, against a continuous response.

The roles are swapped: the response gets the kernel, and each feature forms the groups.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.variables import from_numbers
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.repeated import Repeated
from eccf_cli.engine.single import terms
from eccf_cli.engine.univariate import Univariate
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.job import ScoringJob, kernel_matrices
from eccf_cli.methods.scoring.missing import MISSING_LEVEL
from eccf_cli.methods.scoring.scores import CONSTANT
from eccf_cli.runtime.chunks import BLOCK_CELLS
from eccf_cli.stats.arrangements import log_multinomial
from eccf_cli.stats.by_feature import WeightsByFeature, adjusted_groups
from eccf_cli.stats.covariates import CovariateBasis, regress_out
from eccf_cli.stats.hypothesis import Hypothesis, once_per_hypothesis
from eccf_cli.stats.inference import evaluate, joint_matrices
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.testability import is_testable

_MOST_STACKED_LEVELS = 8


def forms_groups(job: ScoringJob) -> bool:
    """Tell whether the features are categorical, and the response can take the kernel."""
    is_swappable = isinstance(job.first.measure, Ech) and job.first.kind.can_take_kernel
    return job.features.is_categorical and is_swappable


def has_one_response(job: ScoringJob) -> bool:
    """Tell whether the features form groups, and the response is a single number."""
    return forms_groups(job) and len(job.first.response) == 1


def together(job: ScoringJob) -> Iterator[ScoringJob]:
    """Test together the features whose W follows from their levels' sizes, or has a low rank."""
    for piece in _pieces(job.features):
        done = _test_together(job, piece)
        if not done.all():
            yield job.on_features(piece.take(~done))


def one_by_one(job: ScoringJob) -> None:
    """Test each feature as a hypothesis of its own, whose response is the feature's levels."""
    for piece in _pieces(job.features):
        words = np.full(piece.rows.size, None, object)
        if len(job.first.response) == 1:
            words = _highest_levels(piece, _groups_of(piece), _responses(piece, job.first))
        for alike, samples in piece.by_missing_pattern():
            theirs = words[np.searchsorted(piece.rows, alike.rows)]
            _test_each(job, alike, job.first.take(samples), theirs)


def _pieces(features: FeatureBatch) -> Iterator[FeatureBatch]:
    """Give pieces that can be made dense, in each of which all features are complete or none."""
    for chosen in (features.is_complete, ~features.is_complete):
        if chosen.any():
            yield from features.take(chosen).split(BLOCK_CELLS)


@once_per_hypothesis
def response_matrices(hypothesis: Hypothesis) -> list[Univariate]:
    """Return the response's matrix under each kernel, with the covariates regressed out."""
    y = regress_out(hypothesis.response[0].values[None], hypothesis.design)
    return kernel_matrices(batches.from_dense(y), hypothesis, categorical=False)


def _responses(features: FeatureBatch, hypothesis: Hypothesis) -> Batch:
    """Return the response once for each feature, on its samples and without the covariates."""
    if features.is_complete.all():
        return response_matrices(hypothesis)[0].batch.take(np.zeros(features.rows.size, int))
    y = np.where(np.isnan(features.block.dense()), np.nan, hypothesis.response[0].values)
    return batches.from_dense(regress_out(y, hypothesis.design))


def _groups_of(features: FeatureBatch) -> Groups:
    """Return the groups that each feature's distinct values form."""
    batch = features.batch
    sizes = np.zeros((batch.size, batch.n_atoms.max()))
    rows, levels = np.nonzero(np.arange(sizes.shape[1]) < batch.n_atoms[:, None])
    sizes[rows, levels] = batch.tally[batch.start[rows] + levels]
    return Groups(terms.atom_of_each(batch, batches.locate(batch), features.width), sizes)


def _highest_levels(features: FeatureBatch, groups: Groups, responses: Batch) -> Texts:
    """Return the name of each feature's level in which the mean response is highest."""
    top = np.nanargmax(batches.level_means(responses, groups.codes, groups.sizes), axis=1)
    return texts(_labels(features.block, features.batch.atom[features.batch.start + top]))


def _labels(block: Block, values: Floats) -> list[str]:
    """Return the name of one value of each feature."""
    labels = from_numbers("", values).labels().tolist()
    for row, (position, value) in enumerate(zip(block.positions.tolist(), values, strict=True)):
        if value == MISSING_LEVEL:
            labels[row] = "missing"
        elif position in block.levels:
            labels[row] = block.levels[position][int(value)]
    return labels


def _test_together(job: ScoringJob, features: FeatureBatch) -> Bools:
    """Test the features of one piece that allow it, and tell which those were."""
    hypothesis = job.first
    present = ~np.isnan(features.block.dense())
    groups = _groups_of(features)
    responses = _responses(features, hypothesis)
    # Under one kernel, the null can list few arrangements from the level sizes alone.
    lists_small = len(hypothesis.measure.kernels()) > 1
    chosen = job.scoring.allows_own_sizes(hypothesis, groups.sizes, lists_small)
    chosen &= responses.n_atoms > 1
    if hypothesis.design.basis is not None:
        chosen &= features.batch.n_atoms <= _MOST_STACKED_LEVELS
        chosen &= responses.n >= hypothesis.design.rank + 2 * _MOST_STACKED_LEVELS
    if not chosen.any():
        return chosen
    weights, kept = _weights(
        Groups(groups.codes[chosen], groups.sizes[chosen]), present[chosen], hypothesis
    )
    chosen[chosen.copy()] = kept
    if not chosen.any():
        return chosen
    if present.all():
        rows = np.zeros(chosen.sum(), int)
        matrices: list[Univariate] = [Repeated(x, rows) for x in response_matrices(hypothesis)]
    else:
        matrices = kernel_matrices(responses.take(chosen), hypothesis, categorical=False)
        for matrix in matrices:
            matrix.present = present[chosen]
    job.test(
        (0, features.rows[chosen]),
        matrices,
        hypothesis,
        directions=lambda: _highest_levels(features, groups, responses)[chosen],
        by_feature=weights,
        is_swapped=True,
    )
    return chosen


def _weights(
    groups: Groups, present: Bools, hypothesis: Hypothesis
) -> tuple[WeightsByFeature, Bools]:
    """Return the W of the features that the covariates leave something of, and which those are."""
    design = hypothesis.design
    if design.basis is None:
        return WeightsByFeature.of(groups), np.ones(len(present), bool)
    if present.all():
        covariates = CovariateBasis.of(design.basis)
    else:
        covariates = CovariateBasis.where_present(design, present)
    adjusted = adjusted_groups(groups.codes, covariates)
    kept = adjusted.stack.ranks > 0
    adjusted = adjusted.of_sets(kept)
    groups = Groups(groups.codes[kept], groups.sizes[kept])
    return WeightsByFeature(adjusted.stack, log_multinomial(groups.sizes), adjusted, groups), kept


def _test_each(
    job: ScoringJob, features: FeatureBatch, hypothesis: Hypothesis, words: Texts
) -> None:
    """Test features that have all the samples of this hypothesis, whose directions are `words`."""
    matrices = joint_matrices(hypothesis.response, hypothesis)
    if matrices is None:
        return
    # Only the response is sure to be constant within a unit. So under units or replicates the
    # swapped roles give the score alone, and the usual roles give the p-value.
    has_units = hypothesis.design.units is not None or hypothesis.design.replicates is not None
    swapped_job = job
    if has_units:
        swapped_job = replace(job, scoring=replace(job.scoring, null=NullChoice("none")))
    design = replace(hypothesis.design, replicates=None)
    is_scored = np.zeros(len(words), bool)
    for k, values in enumerate(features.block.values):
        place = 0, features.rows[k : k + 1]
        levels = from_numbers("feature", values)
        swapped = replace(hypothesis, observed=(levels,), design=design, serves_many=False)
        is_scored[k] = is_testable(swapped)
        if is_scored[k]:
            word = words[k : k + 1]
            swapped_job.test(place, matrices, swapped, directions=word.copy, is_swapped=True)
        else:
            job.scores.status[place] = CONSTANT  # Given the covariates.
    if has_units and is_scored.any() and is_testable(hypothesis):
        unswapped = kernel_matrices(features.batch.take(is_scored), hypothesis, categorical=True)
        evidence = evaluate(unswapped, hypothesis, job.scoring.null)
        job.scores.enter_p_values((0, features.rows[is_scored]), evidence)
