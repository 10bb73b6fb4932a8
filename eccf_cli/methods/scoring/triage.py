"""What every feature gets, whichever route tests it: a status, a direction and effect sizes."""

from collections.abc import Iterator

import numpy as np

from eccf_cli.arrays import Ints
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import Block
from eccf_cli.data.variables import check_levels
from eccf_cli.engine.basics.batch import from_dense, from_sparse
from eccf_cli.engine.weights import Sum
from eccf_cli.methods.scoring.effects import effect_sizes, mean_model
from eccf_cli.methods.scoring.job import ScoringJob
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK
from eccf_cli.runtime.chunks import BLOCK_CELLS, DENSE_CELLS, chunks
from eccf_cli.stats.testability import FEWEST_SAMPLES, is_testable


def sort_features(job: ScoringJob) -> Iterator[ScoringJob]:
    """Hand on the testable features in batches of one type, and describe each once it is tested."""
    scoring = job.scoring
    for features in _testable_batches(job):
        if scoring.tests:
            yield job.on_features(features)
        if scoring.tests and scoring.finds_directions and not job.family.whole.design.is_plain:
            _enter_adjusted_directions(job, features)
        if job.scores.effects:
            _enter_effects(job, features)


def _testable_batches(job: ScoringJob) -> Iterator[FeatureBatch]:
    """Give the features that can be scored, and enter the status of the others."""
    scores = job.scores
    hypothesis = job.first
    # With that form of W, even a sparse feature takes memory for each of its samples.
    few_at_once = job.block.is_sparse and isinstance(hypothesis.weights, Sum)
    for chosen, part in _by_storage(job.block, few_at_once):
        rows = job.rows[chosen]
        batch = from_sparse(part.values) if part.is_sparse else from_dense(part.values)
        counts_missing = (batch.n < hypothesis.n) & job.scoring.includes_missing
        n = np.where(counts_missing, hypothesis.n, batch.n)
        has_enough = n >= FEWEST_SAMPLES
        varies = batch.n_atoms + counts_missing > 1
        scores.n[:, rows] = n
        scores.status[:, rows[has_enough & ~varies]] = CONSTANT
        scores.status[:, rows[part.is_rare]] = FILTERED
        check_levels(part.names, batch.n_atoms * part.categorical)
        is_usable = has_enough & varies & ~part.is_rare
        kinds = part.categorical + 2 * counts_missing
        for kind in np.unique(kinds[is_usable]):
            yield FeatureBatch(rows, part, batch).take(is_usable & (kinds == kind))


def _by_storage(block: Block, few_at_once: bool) -> Iterator[tuple[Ints, Block]]:
    """Give the rows that are worth keeping sparse as they are, and the others as arrays."""
    rows = np.arange(len(block))
    if block.calls:
        for chosen in chunks(rows, block.calls.samples.size, BLOCK_CELLS):
            yield chosen, block.take(chosen).unpacked()
        return
    if not block.is_sparse:
        yield rows, block
        return
    matrix = block.values.copy()
    matrix.eliminate_zeros()
    width = matrix.shape[1]
    is_dense = 2 * np.diff(matrix.indptr) > width
    with_missing = np.searchsorted(matrix.indptr, np.flatnonzero(np.isnan(matrix.data)), "right")
    is_dense[with_missing - 1] = True
    for chosen in chunks(rows[~is_dense], width, DENSE_CELLS if few_at_once else width * rows.size):
        values = matrix if chosen.size == rows.size else matrix[chosen]
        yield chosen, block.with_rows(chosen, values)
    for chosen in chunks(rows[is_dense], width, DENSE_CELLS):
        yield chosen, block.with_rows(chosen, matrix[chosen].toarray())


def _enter_adjusted_directions(job: ScoringJob, features: FeatureBatch) -> None:
    """Find the directions again with the design in the model, unless missing is a value."""
    if features.is_categorical:
        return
    scores = job.scores
    for index, hypothesis in job.hypotheses().items():
        if not is_testable(hypothesis):
            continue
        words = hypothesis.observed_kind.adjusted_directions(features, mean_model(hypothesis))
        if words is not None:
            place = index, features.rows
            is_fitted = (scores.status[place] == OK) & (scores.n[place] == features.batch.n)
            scores.direction[index, features.rows[is_fitted]] = words[is_fitted]


def _enter_effects(job: ScoringJob, features: FeatureBatch) -> None:
    """Enter the effect sizes that the scores have room for. Text has none."""
    wanted = job.scores.effects
    effects = effect_sizes(features, job.family, job.scoring, with_intervals="estimate" in wanted)
    for name in wanted.keys() & effects.keys():
        wanted[name][:, features.rows] = np.where(features.block.is_text, np.nan, effects[name])
