"""A screen's default null: the Pearson III approximation, and exact tails for rare values.

`rare_values` says which features need more than the approximation. Their permutation distribution
depends only on where the few non-modal samples fall, so it can be enumerated or sampled cheaply.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.exact.patterns import Patterns, log_factorials, of_groups
from eccf_cli.engine.exact.placements import EntryTable, placed_tails
from eccf_cli.engine.exact.tables import conditioned_tails, counted_tails, spreads_of
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Factor, Groups, Weights
from eccf_cli.runtime.chunks import chunks
from eccf_cli.stats.arrangements import MOST_ENUMERATED
from eccf_cli.stats.multiple import SMALLEST_P
from eccf_cli.stats.nulls import rare_values
from eccf_cli.stats.nulls.base import CONDITIONED, ENUMERATED, MONTE_CARLO, PEARSON
from eccf_cli.stats.nulls.moments import Moments
from eccf_cli.stats.nulls.pearson import NullMoments, permutation_moments
from eccf_cli.stats.products import InnerProducts

_MOST_TABLES = 3000
_MOST_TABLES_FOR_SMALL_P = 300_000
_MOST_PLACEMENTS = 5 * MOST_ENUMERATED
_MOST_SAMPLED_IN_GROUPS = 10  # Non-modal samples.
_FEATURES_AT_ONCE = 1024


class MomentsWithExactTails(Moments):
    """The Pearson III approximation where it can be trusted, and exact tails where it cannot."""

    name = "counted"
    recorded_as = "moments"

    def p_values_by_kernel(
        self, products: InnerProducts, moments: NullMoments
    ) -> tuple[Floats, Ints]:
        p_values, how = super().p_values_by_kernel(products, moments)
        for k, matrix in enumerate(products.matrices):
            tails = _ExactTails(products, moments, k, self.choice.seed, p_values[k], how[k])
            if products.is_swapped:
                tails.correct_for_rare_levels()
            else:
                tails.correct_for_rare_values()
                tails.correct_for_rare_events()
                p_values[k] = np.maximum(p_values[k], np.exp(-matrix.log_arrangements()))
        return np.clip(p_values, SMALLEST_P, 1.0), how

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        return (
            f"{Moments.citation(draws, stops_early)}; for features with few values, they came from "
            "counting, drawing or conditioning on the arrangements of those values"
        )


@dataclass(frozen=True)
class _ExactTails:
    """The tests under kernel number `k`. Each correction overwrites `p_value` and `how`."""

    products: InnerProducts
    moments: NullMoments
    k: int
    seed: int
    p_value: Floats
    how: Ints

    @property
    def matrix(self) -> KernelMatrices:
        return self.products.matrices[self.k]

    @property
    def inner(self) -> Floats:
        """Each feature's statistic ⟨K, W⟩."""
        return self.products.inner[self.k]

    @property
    def varies(self) -> Bools:
        """Whether a feature's statistic varies over the permutations."""
        return self.moments.variance[self.k] > 0

    @property
    def has_covariates(self) -> bool:
        return self.products.hypothesis.design.basis is not None

    def correct_for_rare_values(self) -> None:
        """Replace the doubtful p-values of features that have a common value by exact tails."""
        hypothesis = self.products.hypothesis
        weights = self.products.weights
        non_modal = self.matrix.non_modal_counts()
        doubtful = rare_values.could_be_a_hit(self.p_value) & (non_modal < self.products.n)
        doubtful &= self.varies
        if isinstance(weights, Groups):
            always = rare_values.always_needs_exact_tail(non_modal, weights.sizes.shape[1])
            self._against_groups(doubtful | (always & self.varies), weights, self.inner)
            return
        has_levels = all(variable.is_categorical for variable in hypothesis.response)
        has_two_levels = has_levels and len(hypothesis.levels.levels or ()) == 2
        # Any W for two levels is that of the groups, but for a constant and a factor.
        is_like_groups = has_two_levels and not self.has_covariates
        placed = doubtful & rare_values.can_be_placed(non_modal) & (not is_like_groups)
        if placed.any() and weights.entry_table is not None:
            rows = np.flatnonzero(placed)
            is_adjusted = self.products.adjusted_response is not None
            statistics = self._equivalent_statistics(weights) if is_adjusted else self.inner
            patterns = self.matrix.patterns(rows)
            self._enter(rows, *self._by_placing(patterns, weights.entry_table, rows, statistics))
        if (hypothesis.is_categorical or is_like_groups) and (doubtful & ~placed).any():
            groups = Groups.of(hypothesis.levels.codes)
            self._against_groups(doubtful & ~placed, groups, self._equivalent_statistics(groups))

    def correct_for_rare_events(self) -> None:
        """Raise small p-values under heavy censoring, where events are the non-modal samples."""
        classes = self.products.hypothesis.kind.rare_outcomes()
        weights = self.products.weights
        is_small = (self.p_value < rare_values.SMALL_P) & (self.how == PEARSON) & self.varies
        if classes is None or not is_small.any() or not isinstance(weights, Factor):
            return
        sizes = np.bincount(classes)
        means = (classes == np.arange(sizes.size)[:, None]) @ weights.columns / sizes[:, None]
        from_censored = means[1:] - means[0]
        statistics = self._equivalent_statistics(Factor.of(means[classes]))
        gram = floats((from_censored @ from_censored.T)[None])
        patterns = Patterns(gram, ints(sizes[None, 1:]), np.zeros(1, bool))
        for row in np.flatnonzero(is_small)[:, None]:
            table = self.matrix.entry_table(int(row[0]))
            tails = self._by_placing(patterns, table, row, statistics)[0]
            self._enter(row, tails, MONTE_CARLO, may_lower=False)

    def correct_for_rare_levels(self) -> None:
        """Give exact tails to categorical features with rare levels, against a numeric response.

        The feature forms the groups, so its rare levels are placed on the response's kernel.
        """
        by_feature = self.products.by_feature
        groups = (
            by_feature.groups if by_feature else Groups.of(self.products.hypothesis.levels.codes)
        )
        assert groups is not None
        doubtful = rare_values.has_doubtful_rare_levels(self.p_value, groups.sizes) & self.varies
        statistics = self.inner
        if self.products.adjusted_response and doubtful.any():
            statistics = self._equivalent_statistics(groups)
        for row in np.flatnonzero(doubtful)[:, None]:
            table = self.matrix.entry_table(int(row[0]))
            self._enter(
                row, *self._by_placing(of_groups(groups.sizes[row]), table, row, statistics)
            )

    def _equivalent_statistics(self, weights: Weights) -> Floats:
        """Return the statistics that have the same z-scores under plain permutations of this W."""
        moments = self.moments
        k = self.k
        mean, variance, _ = permutation_moments(
            self.matrix.terms(3), weights.terms, self.products.n
        )
        ratio = variance / np.where(self.varies, moments.variance[k], 1.0)
        return mean + (moments.statistic[k] - moments.mean[k]) * np.sqrt(ratio)

    def _enter(self, rows: Ints, tails: Floats, how: Ints | int, may_lower: bool = True) -> None:
        """Take these tails as p-values. One that is itself approximate may only raise a p-value.

        Tails are approximate under covariates, and where they are conditioned.
        """
        is_exact = (how != CONDITIONED) & (may_lower and not self.has_covariates)
        taken = (tails > self.p_value[rows]) | is_exact
        self.how[rows] = np.where(taken, how, PEARSON)
        self.p_value[rows] = np.where(taken, tails, self.p_value[rows])

    def _by_placing(
        self, patterns: Patterns, entries: EntryTable, rows: Ints, statistics: Floats
    ) -> tuple[Floats, Ints]:
        """Permute only the non-modal samples, in every way or at random. Return tails and how."""
        log_count = patterns.log_arrangements(self.products.n[rows])
        enumerates = log_count <= np.log(_MOST_PLACEMENTS)
        seed = int(np.random.SeedSequence(self.seed).generate_state(1, np.uint64)[0] >> 1) | 1
        tails = placed_tails(patterns, entries, statistics[rows], ints(enumerates), seed)
        return np.maximum(tails, np.exp(-log_count)), np.where(enumerates, ENUMERATED, MONTE_CARLO)

    def _against_groups(self, doubtful: Bools, groups: Groups, statistics: Floats) -> None:
        """Enter tails for the doubtful features, from their tables of values by groups."""
        sizes = np.broadcast_to(groups.sizes, (doubtful.size, groups.sizes.shape[1]))
        rows = np.flatnonzero(doubtful)
        non_modal = self.matrix.non_modal_counts()[rows]
        rows = rows[~rare_values.is_near_normal(non_modal, sizes[rows], self.p_value[rows])]
        factorials = log_factorials(self.matrix.width)
        for chunk in chunks(rows, 1, _FEATURES_AT_ONCE):
            self._from_tables(chunk, sizes[chunk], statistics, factorials)

    def _from_tables(
        self, rows: Ints, sizes: Floats, statistics: Floats, factorials: Floats
    ) -> None:
        """Enumerate the tables if they are few; else sample them; else condition on one margin."""
        patterns = self.matrix.patterns(rows)
        approximate = self.p_value[rows]
        has_few_values = np.count_nonzero(patterns.counts, axis=1) <= 4
        is_worth_more = (approximate < rare_values.SMALL_P) & has_few_values
        most = np.where(is_worth_more, _MOST_TABLES_FOR_SMALL_P, _MOST_TABLES)
        listed = patterns.is_exact & (_log_table_count(patterns.counts, sizes) <= np.log(most))
        sampled = ~listed & (patterns.sizes <= _MOST_SAMPLED_IN_GROUPS)
        conditioned = ~listed & ~sampled
        if listed.any():
            tails = counted_tails(
                patterns.take(listed), ints(sizes[listed]), statistics[rows[listed]], factorials
            )
            self._enter(rows[listed], tails, ENUMERATED)
        if conditioned.any():
            theirs = patterns.take(conditioned)
            tails = conditioned_tails(
                spreads_of(theirs),
                theirs.sizes,
                theirs.is_exact,
                ints(sizes[conditioned]),
                statistics[rows[conditioned]],
                factorials,
                approximate[conditioned],
            )
            self._enter(rows[conditioned], tails, CONDITIONED)
        for group_sizes in np.unique(sizes[sampled], axis=0):
            alike = sampled & (sizes == group_sizes).all(axis=1)
            entries = _entries_of_groups(group_sizes)
            placed = self._by_placing(patterns.take(alike), entries, rows[alike], statistics)
            self._enter(rows[alike], *placed)


def _entries_of_groups(sizes: Floats) -> EntryTable:
    """Return a lookup of the entries of W, for plain groups of these sizes."""
    n = sizes.sum()
    classes = np.repeat(np.arange(sizes.size), sizes.astype(int))
    return EntryTable.lookup(classes, (np.diag(1 / np.maximum(sizes, 1)) - 1 / n) / n)


def _log_table_count(counts: Ints, sizes: Floats) -> Floats:
    """Return the log of an upper bound on the number of contingency tables with these margins.

    `counts` is features × non-modal values, and `sizes` is features × groups. The bound spreads
    each value over the groups, or each group but the largest over the values.
    """

    def log_compositions(totals: Floats | Ints, parts: Ints) -> Floats:
        ways = special.gammaln(totals + parts) - special.gammaln(totals + 1.0)
        return (ways - special.gammaln(parts)).sum(axis=1)

    n_groups = np.count_nonzero(sizes, axis=1)[:, None]
    n_values = np.count_nonzero(counts, axis=1)[:, None] + 1
    by_value = log_compositions(counts, n_groups)
    return np.minimum(by_value, log_compositions(np.sort(sizes)[:, :-1], n_values))
