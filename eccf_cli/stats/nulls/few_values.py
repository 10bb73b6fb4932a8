"""A screen's default null: the curve where it can be trusted, and counting where it cannot.

The curve is too small for a feature that most samples share one value of, such as a gene seen in a
few cells or a rare variant. The constants below were set by `benchmarks/level.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.exact import patterns as few
from eccf_cli.engine.exact.patterns import Patterns, log_factorials
from eccf_cli.engine.exact.placements import EntryTable, placed_tails
from eccf_cli.engine.exact.tables import conditioned_tails, counted_tails, spreads_of
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Factor, Groups, Weights
from eccf_cli.stats.design import MOST_ENUMERATED, log_multinomial
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import CONDITIONED, COUNTED, CURVE, DRAWN
from eccf_cli.stats.nulls.curve import SMALLEST_P, moments
from eccf_cli.stats.nulls.moments import Curves, Moments
from eccf_cli.stats.products import InnerProducts

WORTH_COUNTING = 0.1  # a larger p-value from the curve is no hit, whatever its error
ALWAYS_COUNTED = 3  # unusual samples
_MOST_TABLES, _MOST_TABLES_IF_SMALL, _SMALL_P = 3000, 300_000, 1e-3
_MOST_PLACEMENTS = 5 * MOST_ENUMERATED
_MOST_DRAWN_IN_GROUPS, MOST_DRAWN = 10, 24  # unusual samples
_CHUNK = 1024


class FewValues(Moments):
    name = "counted"
    recorded_as = "moments"

    def tails(self, products: InnerProducts, curves: Curves) -> tuple[Floats, Ints]:
        each, how = super().tails(products, curves)
        for k, matrix in enumerate(products.matrices):
            test = _Test(products, curves, k, self.choice.seed, each[k], how[k])
            if products.is_swapped:
                test.mend_swapped()
            else:
                test.mend()
                test.mend_rare_outcomes()
                each[k] = np.maximum(each[k], np.exp(-matrix.log_arrangements()))
        return np.clip(each, SMALLEST_P, 1.0), how

    @classmethod
    def source(cls, draws: int, stops_early: bool) -> str:
        return (
            f"{Moments.source(draws, stops_early)}; for features with few values, they came from "
            "counting, drawing or conditioning on the arrangements of those values"
        )


@dataclass(frozen=True)
class _Test:
    """The tests under kernel number `k`. Mending overwrites `p_value` and `how`."""

    products: InnerProducts
    curves: Curves
    k: int
    seed: int
    p_value: Floats
    how: Ints

    @property
    def matrix(self) -> KernelMatrices:
        return self.products.matrices[self.k]

    @property
    def hypothesis(self) -> Hypothesis:
        return self.products.hypothesis

    @property
    def _varies(self) -> Bools:
        return self.curves.variance[self.k] > 0

    def mend(self) -> None:
        m, weights = self.matrix.unusual(), self.products.weights
        doubtful = (self.p_value < WORTH_COUNTING) & (m < self.products.n) & self._varies
        if isinstance(weights, Groups):
            always = (m <= ALWAYS_COUNTED) & (weights.sizes.shape[1] ** m.clip(0, 4) <= 256)
            self._in_groups(doubtful | (always & self._varies), weights, self._inner)
            return
        has_levels = all(variable.is_categorical for variable in self.hypothesis.response)
        levels = len(self.hypothesis.levels.levels or ()) if has_levels else 0
        # Any W for two levels is that of the groups, but for a constant and a factor.
        is_like_groups = levels == 2 and self.hypothesis.design.basis is None
        placed = doubtful & (m <= MOST_DRAWN) & (not is_like_groups)
        if placed.any() and weights.entry_table is not None:
            rows = np.flatnonzero(placed)
            statistics = self._as_if(weights) if self.products.given else self._inner
            self._set(
                rows,
                *self._placed(self.matrix.patterns(rows), weights.entry_table, rows, statistics),
            )
        if (self.hypothesis.is_categorical or is_like_groups) and (doubtful & ~placed).any():
            groups = Groups.of(self.hypothesis.levels.codes)
            self._in_groups(doubtful & ~placed, groups, self._as_if(groups))

    def mend_rare_outcomes(self) -> None:
        """Where few samples have an event, those are the unusual ones, whatever the feature is."""
        kinds, weights = self.hypothesis.kind.rare_outcomes(), self.products.weights
        rows = np.flatnonzero((self.p_value < _SMALL_P) & (self.how == CURVE) & self._varies)
        if kinds is None or not rows.size or not isinstance(weights, Factor):
            return
        sizes = np.bincount(kinds)
        means = (kinds == np.arange(sizes.size)[:, None]) @ weights.columns / sizes[:, None]
        steps, statistics = means[1:] - means[0], self._as_if(Factor.of(means[kinds]))
        patterns = Patterns(
            floats((steps @ steps.T)[None]), ints(sizes[None, 1:]), np.zeros(1, bool)
        )
        for row in rows[:, None]:
            found = self._placed(patterns, self.matrix.entry_table(int(row[0])), row, statistics)[0]
            self._set(row, found, DRAWN, is_guide=True)

    def mend_swapped(self) -> None:
        """The feature forms the groups, so its rare levels are placed on the response's kernel."""
        by_feature, n = self.products.by_feature, self.products.n
        groups = by_feature.groups if by_feature else self.hypothesis.grouped.groups
        assert groups is not None
        few_ways = log_multinomial(groups.sizes) <= np.log(MOST_ENUMERATED + 0.5)
        doubtful = (self.p_value < WORTH_COUNTING) | few_ways
        doubtful &= (n - groups.sizes.max(axis=1) <= MOST_DRAWN) & self._varies
        statistics = self._as_if(groups) if self.products.given and doubtful.any() else self._inner
        for row in np.flatnonzero(doubtful)[:, None]:
            patterns, table = few.of_groups(groups.sizes[row]), self.matrix.entry_table(int(row[0]))
            self._set(row, *self._placed(patterns, table, row, statistics))

    @property
    def _inner(self) -> Floats:
        return self.products.inner[self.k]

    def _as_if(self, weights: Weights) -> Floats:
        """The statistic that lies as many deviations above its mean under plain permutations."""
        curves, k = self.curves, self.k
        mean, variance, _ = moments(self.matrix.terms(3), weights.terms, self.products.n)
        ratio = variance / np.where(self._varies, curves.variance[k], 1.0)
        return mean + (curves.statistic[k] - curves.mean[k]) * np.sqrt(ratio)

    def _set(self, rows: Ints, found: Floats, how: Ints | int, is_guide: bool = False) -> None:
        """Arrangements that are only a guide, as under covariates, may not lower a p-value."""
        adjusted = is_guide or self.hypothesis.design.basis is not None
        taken = (found > self.p_value[rows]) | ((how != CONDITIONED) & (not adjusted))
        self.how[rows] = np.where(taken, how, CURVE)
        self.p_value[rows] = np.where(taken, found, self.p_value[rows])

    def _placed(
        self,
        patterns: Patterns,
        entry_table: EntryTable,
        rows: Ints,
        statistics: Floats,
    ) -> tuple[Floats, Ints]:
        ways = patterns.log_arrangements(self.products.n[rows])
        lists = ways <= np.log(_MOST_PLACEMENTS)
        seed = int(np.random.SeedSequence(self.seed).generate_state(1, np.uint64)[0] >> 1) | 1
        found = placed_tails(patterns, entry_table, statistics[rows], ints(lists), seed)
        return np.maximum(found, np.exp(-ways)), np.where(lists, COUNTED, DRAWN)

    def _in_groups(self, doubtful: Bools, groups: Groups, statistics: Floats) -> None:
        sizes = np.broadcast_to(groups.sizes, (doubtful.size, groups.sizes.shape[1]))
        rows = np.flatnonzero(doubtful)
        rows = rows[~is_smooth(self.matrix.unusual()[rows], sizes[rows], self.p_value[rows])]
        logs = log_factorials(self.matrix.width)
        for first in range(0, rows.size, _CHUNK):
            chunk = rows[first : first + _CHUNK]
            patterns, level_sizes, curve = (
                self.matrix.patterns(chunk),
                sizes[chunk],
                self.p_value[chunk],
            )
            worth = (curve < _SMALL_P) & (np.count_nonzero(patterns.counts, axis=1) <= 4)
            most = np.where(worth, _MOST_TABLES_IF_SMALL, _MOST_TABLES)
            counts = patterns.is_exact & (_log_tables(patterns.counts, level_sizes) <= np.log(most))
            draws = ~counts & (patterns.sizes <= _MOST_DRAWN_IN_GROUPS)
            rest = ~counts & ~draws
            if counts.any():
                shared = (
                    patterns.take(counts),
                    ints(level_sizes[counts]),
                    statistics[chunk[counts]],
                    logs,
                )
                self._set(chunk[counts], counted_tails(*shared), COUNTED)
            if rest.any():
                many = patterns.take(rest)
                kinds = spreads_of(many), many.sizes, many.is_exact, ints(level_sizes[rest])
                found = conditioned_tails(*kinds, statistics[chunk[rest]], logs, curve[rest])
                self._set(chunk[rest], found, CONDITIONED)
            for alike in np.unique(level_sizes[draws], axis=0):
                chosen = draws & (level_sizes == alike).all(axis=1)
                drawn = patterns.take(chosen), _entry_table_of(alike), chunk[chosen], statistics
                self._set(chunk[chosen], *self._placed(*drawn))


def _entry_table_of(sizes: Floats) -> EntryTable:
    n = sizes.sum()
    classes = np.repeat(np.arange(sizes.size), sizes.astype(int))
    return EntryTable.lookup(classes, (np.diag(1 / np.maximum(sizes, 1)) - 1 / n) / n)


def is_smooth(m: Ints, sizes: Floats, p_value: Floats) -> Bools:
    """Whether the count of unusual samples in the smallest level is near normal, this far out."""
    n = sizes.sum(axis=1)
    share, level = m / n, np.where(sizes > 0, sizes, np.inf).min(axis=1, initial=np.inf) / n
    deviation = np.sqrt(n * share * (1 - share) * level * (1 - level))
    skewness = np.abs((1 - 2 * share) * (1 - 2 * level)) / deviation
    z = -special.ndtri(p_value / 2)
    return (z**3 * skewness < 2.0) & (z < 0.4 * deviation) & (m > MOST_DRAWN)


def _log_tables(counts: Ints, sizes: Floats) -> Floats:
    """Of an upper bound on the number of tables: by rows, or by all columns but the largest."""

    def log_splits(total: Floats | Ints, parts: Ints) -> Floats:
        ways = special.gammaln(total + parts) - special.gammaln(total + 1.0)
        return (ways - special.gammaln(parts)).sum(axis=1)

    levels, kinds = (np.count_nonzero(each, axis=1)[:, None] for each in (sizes, counts))
    return np.minimum(log_splits(counts, levels), log_splits(np.sort(sizes)[:, :-1], kinds + 1))
