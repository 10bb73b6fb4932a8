"""The test that a feature's missing values ignore the response, which dropping them assumes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.blocks import Block
from eccf_cli.methods.scoring.job import Family, Scoring, ScoringJob
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.runtime.chunks import DENSE_CELLS, chunks
from eccf_cli.stats.hypothesis import Hypothesis

ScoreBlock = Callable[[Block, Family, Scoring], Scores]

_FEWEST_EACH_WAY = 3  # Samples with a value, and samples without.
_DEVIATIONS_TO_TEST = 2.5
# With few missing values, the Pearson III p-value is about this many times too small.
_PEARSON_ERROR = 4
_WORTH_PERMUTING = 0.003


def enter_missingness_p_values(job: ScoringJob, score_block: ScoreBlock) -> None:
    """Screen the indicators of missing values as features, where a quick look suggests it."""
    width = job.first.n
    n = job.scores.n[0, job.rows]
    p_values = job.scores.missingness_p_value
    incomplete = np.flatnonzero((n > 0) & (n < width) & ~job.block.is_rare)
    p_values[:, job.rows[incomplete]] = 1.0
    testable = incomplete[np.minimum(n, width - n)[incomplete] >= _FEWEST_EACH_WAY]
    for chunk in chunks(testable, width, DENSE_CELLS):
        is_missing = np.isnan(job.block.take(chunk).unpacked().dense()).astype(float)
        suspect = np.any([_may_follow(is_missing, x) for x in job.family.hypotheses], axis=0)
        if suspect.any():
            indicators = Block.of(job.block.names[chunk[suspect]], 0, is_missing[suspect])
            p_values[:, job.rows[chunk[suspect]]] = _p_values(job, indicators, score_block)


def _may_follow(is_missing: Floats, hypothesis: Hypothesis) -> Bools:
    """Tell whether rows of indicators explain clearly more of the response than by chance."""
    weights = hypothesis.weights
    centred = (is_missing - is_missing.mean(axis=1, keepdims=True)).T
    explained = np.einsum("if,if->f", centred, weights.times(centred))
    limit = weights.trace() + _DEVIATIONS_TO_TEST * np.sqrt(2 * weights.squared_norm())
    return explained > np.sum(limit) * centred.var(axis=0)


def _p_values(job: ScoringJob, indicators: Block, score_block: ScoreBlock) -> Floats:
    """Return hypotheses × indicators of p-values.

    Unless the response is plain groups, an exact tail takes permutations. Those are slow, so only
    the small p-values get them.
    """
    null = replace(job.scoring.null, shares_variance=False)

    def in_full(block: Block) -> Floats:
        return np.nan_to_num(score_block(block, job.family, Scoring(null)).p_value, nan=1.0)

    is_table = job.first.is_categorical and job.first.design.basis is None
    if is_table or null.for_hypothesis(job.first).name != "counted":
        return in_full(indicators)
    pearson = score_block(indicators, job.family, Scoring(replace(null, method="moments")))
    p_values = np.fmin(_PEARSON_ERROR * pearson.p_value, 1.0)
    small = np.flatnonzero((p_values < _WORTH_PERMUTING).any(axis=0))
    if small.size:
        p_values[:, small] = in_full(indicators.take(small))
    return p_values
