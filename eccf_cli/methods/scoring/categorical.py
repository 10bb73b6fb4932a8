"""Categorical features, such as genotypes, against a continuous response.

The roles are swapped: the response gets the kernel, and each feature forms the groups.
"""

from dataclasses import replace
from functools import lru_cache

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
from eccf_cli.methods.scoring.scores import CONSTANT, Tester, kernel_matrices
from eccf_cli.stats.by_feature import WeightsByFeature, adjusted_groups, covariates_where_present
from eccf_cli.stats.design import log_multinomial
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import evaluate
from eccf_cli.stats.nulls.base import NullChoice

MISSING_LEVEL = -1e15

_CELLS = 1 << 18
_MOST_STACKED_LEVELS = 8


def test_as_groups(tester: Tester, features: FeatureBatch, hypothesis: Hypothesis) -> None:
    whole = features.is_complete
    for part in (features.take(chosen) for chosen in (whole, ~whole) if chosen.any()):
        for piece in part.split(_CELLS):
            done, words = np.zeros(piece.rows.size, bool), np.full(piece.rows.size, None, object)
            if len(hypothesis.response) == 1:
                done, words = _together(tester, piece, hypothesis)
            for alike, samples in piece.take(~done).by_pattern():
                theirs = words[np.searchsorted(piece.rows, alike.rows)]
                _one_by_one(tester, alike, hypothesis.take(samples), theirs)


def _together(
    tester: Tester, features: FeatureBatch, hypothesis: Hypothesis
) -> tuple[Bools, Texts]:
    """Which features it could test, and the directions of all. All have gaps, or none has."""
    present, groups = ~np.isnan(features.block.dense()), _groups_of(features.batch, features.width)
    if present.all():
        batch = _response_matrices(hypothesis)[0].batch.take(np.zeros(len(present), int))
    else:
        y = np.where(present, hypothesis.response[0].values, np.nan)
        batch = batches.from_dense(hypothesis.less_covariates(y))
    top = np.nanargmax(batches.level_means(batch, groups.codes, groups.sizes), axis=1)
    words = texts(_labels(features.block, features.batch.atom[features.batch.start + top]))
    # Few arrangements need no W of their own here: the null lists them from the level sizes.
    lists = len(hypothesis.measure.kernels()) > 1
    chosen = tester.can_share(hypothesis, groups.sizes, lists) & (batch.n_atoms > 1)
    if hypothesis.design.basis is not None:
        chosen &= features.batch.n_atoms <= _MOST_STACKED_LEVELS
        chosen &= batch.n >= hypothesis.design.rank + 2 * _MOST_STACKED_LEVELS
    if chosen.any():
        groups = Groups(groups.codes[chosen], groups.sizes[chosen])
        weights, chosen[chosen.copy()] = _weights(groups, present[chosen], hypothesis)
    if chosen.any():
        if present.all():
            rows = np.zeros(chosen.sum(), int)
            matrices: list[Univariate] = [Repeated(m, rows) for m in _response_matrices(hypothesis)]
        else:
            matrices = kernel_matrices(batch.take(chosen), hypothesis, categorical=False)
            for matrix in matrices:
                matrix.present = present[chosen]
        place = 0, features.rows[chosen]
        tester.test(place, matrices, hypothesis, words[chosen].copy, weights, is_swapped=True)
    return chosen, words


@lru_cache(maxsize=4)
def _response_matrices(hypothesis: Hypothesis) -> list[Univariate]:
    batch = batches.from_dense(hypothesis.less_covariates(hypothesis.response[0].values[None]))
    return kernel_matrices(batch, hypothesis, categorical=False)


def _weights(
    groups: Groups, present: Bools, hypothesis: Hypothesis
) -> tuple[WeightsByFeature, Bools]:
    """Of the features that the covariates leave something of, and which those are."""
    covariates = hypothesis.covariates
    if covariates is None:
        return WeightsByFeature.of(groups), np.ones(len(present), bool)
    if not present.all():
        covariates = covariates_where_present(hypothesis.design, present)
    adjusted = adjusted_groups(groups.codes, covariates)
    kept = adjusted.stack.ranks > 0
    adjusted, groups = adjusted.of_sets(kept), Groups(groups.codes[kept], groups.sizes[kept])
    return WeightsByFeature(adjusted.stack, log_multinomial(groups.sizes), adjusted, groups), kept


def _one_by_one(
    tester: Tester, features: FeatureBatch, hypothesis: Hypothesis, words: Texts
) -> None:
    if (matrices := hypothesis.jointly(hypothesis.response)) is None:
        return
    # Only the response is sure to be constant within a unit, so it is what must move.
    moves = hypothesis.design.units is None and hypothesis.design.replicates is None
    scorer = tester if moves else replace(tester, null=NullChoice("none"))
    design, scored = replace(hypothesis.design, replicates=None), np.zeros(len(words), bool)
    for k, feature in enumerate(features.block.values):
        groups, place = (from_numbers("feature", feature),), (0, features.rows[k : k + 1])
        swapped = replace(hypothesis, observed=groups, design=design, is_shared=False)
        scored[k], tester.scores.status[place] = swapped.is_testable, CONSTANT  # given covariates
        if scored[k]:
            scorer.test(place, matrices, swapped, words[k : k + 1].copy, is_swapped=True)
    if not moves and scored.any() and hypothesis.is_testable:
        unswapped = kernel_matrices(features.batch.take(scored), hypothesis, categorical=True)
        evidence = evaluate(unswapped, hypothesis, tester.null)
        tester.scores.enter_p_values((0, features.rows[scored]), evidence)


def _groups_of(batch: Batch, width: int) -> Groups:
    """Each feature's levels are its atoms."""
    sizes = np.zeros((batch.size, batch.n_atoms.max()))
    features, levels = np.nonzero(np.arange(sizes.shape[1]) < batch.n_atoms[:, None])
    sizes[features, levels] = batch.tally[batch.start[features] + levels]
    return Groups(terms.atom_of_each(batch, batches.locate(batch), width), sizes)


def _labels(block: Block, values: Floats) -> list[str]:
    numbers = from_numbers("", values).labels()
    return [
        "missing"
        if value == MISSING_LEVEL
        else block.levels[position][int(value)]
        if position in block.levels
        else number
        for position, value, number in zip(block.positions.tolist(), values, numbers, strict=True)
    ]
