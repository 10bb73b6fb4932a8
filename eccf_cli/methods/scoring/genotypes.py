"""A scan of genotypes against a number, from a few sums over each genotype's samples.

The kernel is on the response, so one factor of it serves every variant. The sums cannot give a
variant its own bandwidth where calls are missing, nor its own model on the covariates. So they
settle only the variants that are plainly no hits, and every other one gets the full test.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.calls import Calls
from eccf_cli.engine.basics.batch import from_dense
from eccf_cli.engine.basics.calls import MISSING, class_sums
from eccf_cli.engine.basics.lowrank import T2, T, factor_terms, gaussian_factor
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.scorer import Scorer
from eccf_cli.methods.scoring.scores import CONSTANT, OK, Family, Scores, kernel_matrices
from eccf_cli.runtime.resources import BLOCK_CELLS
from eccf_cli.stats.design import MOST_ENUMERATED, log_multinomial
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import CURVE
from eccf_cli.stats.nulls.few_values import MOST_DRAWN, WORTH_COUNTING
from eccf_cli.stats.nulls.moments import Curves

FEWEST_SAMPLES = 1000
FULL_TEST_BELOW = 0.01

_MOST_RANK = 96
_MOST_MISSING = 0.1
_MOST_EXPLAINED = (
    0.2  # of a variant, by the covariates; and the most that they may move its variance
)
_GAP_DEVIATIONS = 4.0
_SUMS_IN_TERM = np.array([1, 1, 1, 2, 3, 2, 2, 2])  # so that it grows as this power of the samples
_COUNT, _RESPONSE, _DIAGONAL, _COVARIATES = range(4)  # columns of the table


@dataclass(frozen=True, eq=False)
class Scan:
    table: Floats  # samples × the columns above, and then the kernel's factor less the covariates
    terms: Floats  # of that kernel matrix
    rank: int  # of the covariates, with the intercept

    @staticmethod
    def suits(scorer: Scorer, hypothesis: Hypothesis) -> bool:
        measure = hypothesis.measure
        return (
            hypothesis.n >= FEWEST_SAMPLES
            and hypothesis.kind.can_take_kernel
            and len(hypothesis.response) == 1
            and (measure.name, measure.kernel_name) == ("ech", "gaussian")
            and scorer.null.resolve(hypothesis.design, None).name in ("counted", "moments")
            and not scorer.includes_missing
        )

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> Scan | None:
        """None if the kernel has no short factor."""
        y, basis = (
            hypothesis.less_covariates(hypothesis.response[0].values[None]),
            hypothesis.design.basis,
        )
        scale = kernel_matrices(from_dense(y), hypothesis, categorical=False)[0].scales[0]
        y, factor = (y - np.median(y)) / scale, np.empty((_MOST_RANK, hypothesis.n))
        if (rank := gaussian_factor(y, 1e-11, factor)) < 0:
            return None
        basis = np.empty((hypothesis.n, 0)) if basis is None else basis
        factor = factor[:rank] - factor[:rank].mean(axis=1, keepdims=True)
        factor -= factor @ basis @ basis.T
        diagonal = np.einsum("ki,ki->i", factor, factor)
        table = np.column_stack([np.ones(hypothesis.n), y[0], diagonal, basis, factor.T])
        return cls(
            table, factor_terms(factor[None], np.ones(rank), diagonal[None])[0], 1 + basis.shape[1]
        )

    def settle(self, calls: Calls, scores: Scores) -> Bools:
        """Enter what the sums give. Returns the variants that need the full test instead."""
        table = np.zeros((4 * calls.packed.shape[1], -(-self.table.shape[1] // 8) * 8))
        table[calls.samples, : self.table.shape[1]] = self.table
        sums = class_sums(calls.packed, table, table.sum(axis=0))
        absent, sums = sums[:, MISSING], sums[:, :MISSING]
        sizes, everyone = floats(sums[:, :, _COUNT]), len(self.table)
        n, free = sizes.sum(axis=1), np.count_nonzero(sizes, axis=1) - 1
        is_usable = (n >= (1 - _MOST_MISSING) * everyone) & ~self._gaps_may_follow(absent)
        scores.n[0], scores.status[0] = n, np.where(free > 0, OK, CONSTANT)
        scores.gap_p_value[0] = np.where(n < everyone, 1.0, np.nan)
        rows = np.flatnonzero(is_usable & (free > 0))
        left = ~is_usable
        if rows.size:
            left[rows] = self._test(sums[rows], rows, scores)
        return left

    def _test(self, sums: Floats, rows: Ints, scores: Scores) -> Bools:
        sizes, totals, first = (
            floats(sums[:, :, _COUNT]),
            sums.sum(axis=1),
            _COVARIATES + self.rank - 1,
        )
        n, free, inverse = (
            totals[:, _COUNT],
            np.count_nonzero(sizes, axis=1) - 1,
            (sizes > 0) / np.maximum(sizes, 1),
        )
        shares = sizes / n[:, None]
        centred = sums - shares[:, :, None] * totals[:, None]
        on_covariates, on_factor = centred[:, :, _COVARIATES:first], centred[:, :, first:]
        explained = np.einsum("flc,flc,fl->f", on_covariates, on_covariates, inverse) / free
        # A genotype's variance follows its frequency, and so the covariates. So may the response's.
        slopes = self.table[:, _DIAGONAL] @ self.table[:, _COVARIATES:first] / self.terms[T]
        excess = (on_covariates @ slopes * (1 - 2 * shares) * inverse).sum(axis=1) * n / free
        is_far = np.maximum(explained, np.abs(excess)) > _MOST_EXPLAINED
        inner = np.einsum("flc,flc,fl->f", on_factor, on_factor, inverse) / n
        inner /= np.where(is_far, 1.0, (1 - explained) * (1 + excess))
        trace = totals[:, _DIAGONAL] - (totals[:, first:] ** 2).sum(axis=1) / n
        terms = self.terms * (trace / self.terms[T])[:, None] ** _SUMS_IN_TERM
        weights = Groups(np.zeros((1, 0), np.int64), sizes).terms
        p_value = Curves.fit(inner[None], terms[None], weights, n, self.rank).tails()[0]
        score, expected = inner * n / trace, free / (n - self.rank)
        scores.score[0, rows], scores.adjusted[0, rows] = score, (score - expected) / (1 - expected)
        scores.p_value[0, rows], scores.how[0, rows] = p_value, CURVE
        means = np.where(sizes > 0, sums[:, :, _RESPONSE] * inverse, -np.inf)
        scores.direction[0, rows] = texts(["0", "1", "2"])[means.argmax(axis=1)]
        is_exact, is_rare = (
            (n == len(self.table)) & (self.rank == 1),
            n - sizes.max(axis=1) <= MOST_DRAWN,
        )
        is_small = p_value < np.where(is_rare, WORTH_COUNTING, FULL_TEST_BELOW * ~is_exact)
        return is_small | is_far | (log_multinomial(sizes) <= np.log(MOST_ENUMERATED + 0.5))

    def _gaps_may_follow(self, absent: Floats) -> Bools:
        """Whether the samples without a call differ in their responses, which needs a warning."""
        n, m = len(self.table), absent[:, _COUNT]
        bar = self.terms[T] + _GAP_DEVIATIONS * np.sqrt(2 * self.terms[T2])
        squares = (absent[:, _COVARIATES + self.rank - 1 :] ** 2).sum(axis=1)
        return (m >= 3) & (squares > bar * m * (n - m) / n**2)


def score_genotypes(
    scan: Scan | None, scorer: Scorer, block: Block, family: Family, scores: Scores
) -> None:
    """The block may hold other features too, and its calls may be packed or not."""
    calls, are_calls = block.calls, block.categorical & ~block.is_text & ~block.is_rare
    if scan and not calls and are_calls.any() and not block.is_sparse:
        calls, fit = Calls.of(block.values)
        are_calls &= fit
    first, left = np.zeros(1, int), np.ones(len(block), bool)
    if scan and calls and (rows := np.flatnonzero(are_calls)).size:
        with scores.part(first, rows) as theirs:
            left[rows] = scan.settle(calls.take(rows), theirs)
    step = max(1, BLOCK_CELLS // family.whole.n) if block.calls else len(block)
    for start in range(0, left.sum(), step):
        rows = np.flatnonzero(left)[start : start + step]
        found = scorer((block.take(rows) if rows.size < len(block) else block).unpacked(), family)
        scores.put(first, rows, found)
