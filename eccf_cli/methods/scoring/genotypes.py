"""The route that scans genotypes against a number, by a few sums over each genotype's samples.

The kernel is on the response, so one low-rank factor of it serves every variant. The sums cannot
give a variant its own bandwidth where calls are missing, nor its own model on the covariates. So
they settle only the variants that are plainly no hits, and every other one gets the full test.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import texts
from eccf_cli.data.calls import Calls
from eccf_cli.engine.basics.calls import MISSING, class_sums
from eccf_cli.engine.basics.lowrank import T2, T, factor_terms, gaussian_factor
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.categorical import response_matrices
from eccf_cli.methods.scoring.job import Scoring, ScoringJob
from eccf_cli.methods.scoring.scores import CONSTANT, OK
from eccf_cli.stats.arrangements import has_few_arrangements
from eccf_cli.stats.covariates import regress_out
from eccf_cli.stats.hypothesis import Hypothesis, once_per_hypothesis
from eccf_cli.stats.nulls.base import PEARSON
from eccf_cli.stats.nulls.pearson import NullMoments
from eccf_cli.stats.nulls.rare_values import has_doubtful_rare_levels

FEWEST_SAMPLES = 300
FULL_TEST_BELOW = 0.01

_MOST_RANK = 96
_MOST_MISSING = 0.1
# The most of a variant that the covariates may explain, and the most that they may move its
# variance.
_MOST_EXPLAINED = 0.2
_MISSINGNESS_DEVIATIONS = 4.0
# Each of the kernel's moment terms grows as this power of the number of samples.
_POWERS_OF_TERMS = np.array([1, 1, 1, 2, 3, 2, 2, 2])
# The first columns of a scan's table.
_COUNT, _RESPONSE, _DIAGONAL, _COVARIATES = range(4)


def suits_scan(scoring: Scoring, hypothesis: Hypothesis) -> bool:
    """Tell whether sums over genotypes can stand in for this test, and are worth it."""
    measure = hypothesis.measure
    return (
        hypothesis.n >= FEWEST_SAMPLES
        and hypothesis.rows is None
        and hypothesis.kind.can_take_kernel
        and len(hypothesis.response) == 1
        and (measure.name, measure.kernel_name) == ("ech", "gaussian")
        and scoring.null.resolve(hypothesis.design, None).name in ("counted", "moments")
        and not scoring.includes_missing
    )


def can_be_summed(job: ScoringJob) -> bool:
    """Tell whether the block may hold genotypes, and only their tests are wanted."""
    return (
        bool(job.block.categorical.any())
        and not job.block.is_sparse
        and not job.scores.effects
        and suits_scan(job.scoring, job.first)
    )


def by_sums(job: ScoringJob) -> Iterator[ScoringJob]:
    """Settle the variants that are plainly no hits. Their calls may be packed or not."""
    block = job.block
    scan = _scan_of(job.first)
    are_calls = block.categorical & ~block.is_text & ~block.is_rare
    is_settled = np.zeros(len(block), bool)
    if scan is not None and are_calls.any():
        calls = block.calls
        if calls is None:
            calls, fit = Calls.of(block.values)
            are_calls &= fit
        if (rows := np.flatnonzero(are_calls)).size:
            is_settled[rows] = scan.settle(calls.take(rows), job, job.rows[rows])
    yield job.on_rows(np.flatnonzero(~is_settled))


@once_per_hypothesis
def _scan_of(hypothesis: Hypothesis) -> Scan | None:
    """Prepare the table to be summed, or return None if the kernel has no short factor."""
    y = regress_out(hypothesis.response[0].values[None], hypothesis.design)
    y = (y - np.median(y)) / response_matrices(hypothesis)[0].scales[0]
    factor = np.empty((_MOST_RANK, hypothesis.n))
    rank = gaussian_factor(y, 1e-11, factor)
    if rank < 0:
        return None
    basis = hypothesis.design.basis
    if basis is None:
        basis = np.empty((hypothesis.n, 0))
    factor = factor[:rank] - factor[:rank].mean(axis=1, keepdims=True)
    factor -= factor @ basis @ basis.T
    diagonal = np.einsum("ki,ki->i", factor, factor)
    return Scan(
        table=np.column_stack([np.ones(hypothesis.n), y[0], diagonal, basis, factor.T]),
        terms=factor_terms(factor[None], np.ones(rank), diagonal[None])[0],
        covariate_df=1 + basis.shape[1],
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """What is summed over each genotype's samples, and the test that follows from those sums."""

    table: Floats  # Samples × the first columns, the covariates, and the kernel's adjusted factor.
    terms: Floats  # The moment terms of that kernel matrix.
    covariate_df: int  # With the intercept.

    @property
    def _covariates(self) -> slice:
        return slice(_COVARIATES, _COVARIATES + self.covariate_df - 1)

    @property
    def _factor(self) -> slice:
        return slice(self._covariates.stop, None)

    def settle(self, calls: Calls, job: ScoringJob, rows: Ints) -> Bools:
        """Enter at `rows` the variants that need no full test, and tell which those are."""
        everyone, width = self.table.shape
        padded = np.zeros((4 * calls.packed.shape[1], -(-width // 8) * 8))
        padded[calls.samples, :width] = self.table
        sums = class_sums(calls.packed, padded, padded.sum(axis=0))
        sizes = sums[:, :MISSING, _COUNT]
        n = sizes.sum(axis=1)
        varies = np.count_nonzero(sizes, axis=1) > 1
        is_settled = n >= (1 - _MOST_MISSING) * everyone
        is_settled &= ~self._missingness_may_follow(sums[:, MISSING])
        tested = np.flatnonzero(is_settled & varies)
        if tested.size:
            is_settled[tested] = self._test(sums[tested, :MISSING], job, rows[tested])
        place = 0, rows[is_settled]
        job.scores.n[place] = n[is_settled]
        job.scores.status[place] = np.where(varies[is_settled], OK, CONSTANT)
        job.scores.missingness_p_value[place] = np.where(n[is_settled] < everyone, 1.0, np.nan)
        job.scores.route[place] = job.route
        return is_settled

    def _test(self, sums: Floats, job: ScoringJob, rows: Ints) -> Bools:
        """Test variants × genotypes × sums. Enter those that are settled, and tell which."""
        sizes = floats(sums[:, :, _COUNT])
        totals = sums.sum(axis=1)
        n = totals[:, _COUNT]
        inner, is_confounded = self._inner_products(sums, totals)
        trace = totals[:, _DIAGONAL] - (totals[:, self._factor] ** 2).sum(axis=1) / n
        p_values = NullMoments.of(
            inner=inner[None],
            kernel_terms=(self.terms * (trace / self.terms[T])[:, None] ** _POWERS_OF_TERMS)[None],
            weight_terms=Groups(np.zeros((1, 0), np.int64), sizes).terms,
            n=n,
            covariate_df=self.covariate_df,
        ).p_values()[0]
        is_exact = (n == len(self.table)) & (self.covariate_df == 1)
        needs_full_test = (p_values < FULL_TEST_BELOW) & ~is_exact
        needs_full_test |= has_doubtful_rare_levels(p_values, sizes) | has_few_arrangements(sizes)
        is_settled = ~(needs_full_test | is_confounded)

        score = inner * n / trace
        expected = (np.count_nonzero(sizes, axis=1) - 1) / (n - self.covariate_df)
        means = np.where(sizes > 0, sums[:, :, _RESPONSE] / np.maximum(sizes, 1), -np.inf)
        place = 0, rows[is_settled]
        scores = job.scores
        scores.score[place] = score[is_settled]
        scores.adjusted[place] = ((score - expected) / (1 - expected))[is_settled]
        scores.p_value[place] = p_values[is_settled]
        scores.how[place] = PEARSON
        scores.direction[place] = texts(["0", "1", "2"])[means[is_settled].argmax(axis=1)]
        return is_settled

    def _inner_products(self, sums: Floats, totals: Floats) -> tuple[Floats, Bools]:
        """Return each variant's ⟨K, W⟩, and whether the covariates explain too much to trust it."""
        sizes = sums[:, :, _COUNT]
        n = totals[:, _COUNT]
        df = np.count_nonzero(sizes, axis=1) - 1
        inverse_sizes = (sizes > 0) / np.maximum(sizes, 1)
        shares = sizes / n[:, None]
        centred = sums - shares[:, :, None] * totals[:, None]
        on_covariates = centred[:, :, self._covariates]
        on_factor = centred[:, :, self._factor]
        explained = np.einsum("flc,flc,fl->f", on_covariates, on_covariates, inverse_sizes) / df
        # A genotype's variance follows its frequency, and so the covariates. So may the response's.
        slopes = self.table[:, _DIAGONAL] @ self.table[:, self._covariates] / self.terms[T]
        excess = (on_covariates @ slopes * (1 - 2 * shares) * inverse_sizes).sum(axis=1) * n / df
        is_confounded = np.maximum(explained, np.abs(excess)) > _MOST_EXPLAINED
        inner = np.einsum("flc,flc,fl->f", on_factor, on_factor, inverse_sizes) / n
        inner /= np.where(is_confounded, 1.0, (1 - explained) * (1 + excess))
        return inner, is_confounded

    def _missingness_may_follow(self, uncalled: Floats) -> Bools:
        """Tell from their sums whether the samples without a call differ in their responses."""
        n = len(self.table)
        m = uncalled[:, _COUNT]
        limit = self.terms[T] + _MISSINGNESS_DEVIATIONS * np.sqrt(2 * self.terms[T2])
        squares = (uncalled[:, self._factor] ** 2).sum(axis=1)
        return (m >= 3) & (squares > limit * m * (n - m) / n**2)
