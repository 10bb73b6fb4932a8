"""A kernel test, on each of several grids, that a feature's level is the same everywhere.

With the depths s and the feature's rate m = Σx/Σs, the residuals are r = x − m·s. The statistic is
Q = Σ K̃ᵢⱼrᵢrⱼ over i ≠ j. Its p-value is from the Pearson III approximation, under the null that a
count is Poisson about its depth times a level that varies at random. Values that are not counts
have a depth of 1. A feature costs its non-zeros.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.single.trimming import clip_values, power_sums, trim_counts
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.pearson import pearson_tail
from eccf_cli.stats.trends.cumulants import GridTerms
from eccf_cli.stats.trends.grids import Grid, nested_grids

_TOO_SMALL = 1e-250  # Smaller p-values are worked out as logarithms.


@dataclass(frozen=True, eq=False)
class Pyramid:
    """The nested grids as matrices, which sum any values into the corners of each."""

    grids: list[Grid]  # The coarsest first.
    strata: Ints
    finest: Any  # Rows × corners of the last grid's weights.
    restrictions: list[Any]  # Each takes the next grid's sums to its own grid's.

    @classmethod
    def of(cls, positions: Floats, strata: Ints) -> Pyramid:
        """Build it for rows × coordinates."""
        grids = nested_grids(positions, strata)
        restrictions = [fine.restriction(coarse) for coarse, fine in itertools.pairwise(grids)]
        return cls(grids, ints(strata), grids[-1].weights(), restrictions)

    @property
    def widths(self) -> Floats:
        """Each grid's, in the coordinates' units."""
        return np.array([grid.width for grid in self.grids])

    @property
    def third(self) -> int:
        """The index of the third grid, or of the last. Coarser ones place things too roughly."""
        return min(2, len(self.grids) - 1)

    def sums(self, values: Any) -> list[Any]:
        """Return features × corners on each grid, from features × rows. Sparse ones may stay so."""
        sums = [values @ self.finest]
        for restriction in reversed(self.restrictions):
            last = sums[-1]
            if sparse.issparse(last) and 4 * last.nnz > np.prod(last.shape):
                last = sums[-1] = last.toarray()
            sums.append(last @ restriction)
        return sums[::-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class TrendResults:
    """The test's results for some features."""

    statistics: Floats  # Features × grids, as the next three are.
    variances: Floats
    third_cumulants: Floats
    log_p_by_grid: Floats
    log_p: Floats  # Of all the grids, joined.
    best: Ints  # The grid with the least p-value.
    score: Floats  # There.
    rates: Floats  # Features × strata.
    corner_sums: list[Any]


@dataclass(frozen=True, eq=False)
class TrendTest:
    """The test on some rows. A row with a depth of 0 has no part in it."""

    pyramid: Pyramid
    depths: Floats
    are_counts: bool

    @cached_property
    def terms(self) -> list[GridTerms]:
        """What each grid adds to the statistic and its cumulants."""
        pyramid = self.pyramid
        by_corner = pyramid.finest.T.tocsr()
        grams = [by_corner @ (sparse.diags(self.depths**k) @ pyramid.finest) for k in (1, 2)]
        terms = []
        for k, grid in reversed(list(enumerate(pyramid.grids))):
            terms.append(GridTerms.of(grid, pyramid.strata, self.depths, grams))
            if k:
                restriction = pyramid.restrictions[k - 1]
                grams = [restriction.T.tocsr() @ (gram @ restriction) for gram in grams]
        return terms[::-1]

    @cached_property
    def _row_terms(self) -> tuple[Floats, Floats]:
        """Rows × grids of what multiplies x², and m·x. A last column gives Σr²."""
        diagonals = np.column_stack([*(x.diagonal for x in self.terms), np.ones(self.depths.size)])
        smoothed = np.column_stack([*(x.smoothed_depths for x in self.terms), 0 * self.depths])
        return diagonals, 2 * (diagonals * self.depths[:, None] - smoothed)

    @cached_property
    def _depth_sums(self) -> Floats:
        """Strata × the sums of s, s² and s³."""
        sums = [np.bincount(self.pyramid.strata, self.depths**k) for k in (1, 2, 3)]
        return np.maximum(np.column_stack(sums), TINY)

    def prepared(self) -> TrendTest:
        """Work out all that the features share, once here and not on each thread."""
        _ = self._row_terms, self._depth_sums
        return self

    def trimmed(self, values: Any) -> Any:
        """Return a copy of sparse features × rows, with each one's outliers drawn in."""
        values = values.astype(float)
        stored = ints(values.indptr), ints(values.indices), values.data, self.pyramid.strata
        if self.are_counts:
            trim_counts(*stored, floats(self.depths))
        else:
            clip_values(*stored, floats(self._depth_sums[:, 0].round()))
        return values

    def __call__(self, values: Any) -> TrendResults:
        """Test sparse features × rows."""
        strata = self.pyramid.strata
        sums = power_sums(ints(values.indptr), ints(values.indices), floats(values.data), strata)
        rates = sums[:, :, 0] / self._depth_sums[:, 0]
        corner_sums = self.pyramid.sums(values)
        statistics, squares = self._statistics(values, rates, corner_sums)

        v, t = self._moments(sums, rates)
        mean, variances, thirds = np.stack([x.cumulants(v, t) for x in self.terms], axis=2)
        by_grid = log_pearson_tail(statistics - mean, variances, thirds)
        best = by_grid.argmin(axis=1)
        pairs = np.array([x.depth_pairs.sum() for x in self.terms])
        with np.errstate(divide="ignore", invalid="ignore"):
            explained = (statistics - mean)[np.arange(best.size), best] / pairs[best]
            score = explained / (squares / self._depth_sums[:, 1].sum())
        return TrendResults(
            statistics=statistics,
            variances=variances,
            third_cumulants=thirds,
            log_p_by_grid=by_grid,
            log_p=log_cauchy_combination(by_grid),
            best=best,
            score=score,
            rates=rates,
            corner_sums=corner_sums,
        )

    def _statistics(
        self, values: Any, rates: Floats, corner_sums: list[Any]
    ) -> tuple[Floats, Floats]:
        """Return features × grids of Q, and each feature's Σr². Both expand r = x − m·s."""
        diagonals, crossed = self._row_terms
        pattern = values.indices, values.indptr
        of_squares = sparse.csr_matrix((values.data**2, *pattern), values.shape) @ diagonals
        if rates.shape[1] == 1:
            of_products = rates * (values @ crossed)
        else:
            features = np.arange(len(rates)).repeat(np.diff(values.indptr))
            products = values.data * rates[features, self.pyramid.strata[values.indices]]
            of_products = sparse.csr_matrix((products, *pattern), values.shape) @ crossed
        linear = of_products - of_squares
        statistics = (
            np.column_stack([_squared_norms(sums) for sums in corner_sums]) + linear[:, :-1]
        )
        statistics += rates**2 @ np.column_stack([x.depth_squares for x in self.terms])
        return statistics, rates**2 @ self._depth_sums[:, 1] - linear[:, -1]

    def _moments(self, sums: Floats, m: Floats) -> tuple[Floats, Floats]:
        """Return features × strata × the coefficients of a row's variance and third cumulant."""
        first, second, third = np.moveaxis(sums, 2, 0)
        s1, s2, s3 = self._depth_sums.T
        if not self.are_counts:
            variances = second / s1 - m**2
            variances[variances <= 1e-12 * second / s1] = 0
            central = np.where(variances > 0, third / s1 - 3 * m * variances - m**3, 0)
            zero = np.zeros(m.shape)
            return np.stack([variances, zero], axis=2), np.stack([central, zero, zero], axis=2)
        # The factorial moments of a count are the plain moments of its true level.
        c2 = np.maximum((second - first) / s2 - m**2, 0)
        c3 = np.maximum((third - 3 * second + 2 * first) / s3 - 3 * m * c2 - m**3, 0)
        return np.stack([m, c2], axis=2), np.stack([m, 3 * c2, c3], axis=2)


def _squared_norms(rows: Any) -> Floats:
    if not sparse.issparse(rows):
        return np.einsum("fc,fc->f", rows, rows)
    squares = np.append(rows.data * rows.data, 0.0)
    return np.add.reduceat(squares, rows.indptr[:-1]) * (np.diff(rows.indptr) > 0)


def log_pearson_tail(excess: Floats, variances: Floats, third_cumulants: Floats) -> Floats:
    """Return the log of the Pearson III tail beyond a statistic's `excess` over its mean."""
    deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
    skewness = third_cumulants / deviations**3
    p_values = pearson_tail(excess, np.zeros(1), variances, skewness)
    logs = np.log(np.maximum(p_values, _TOO_SMALL))
    far = p_values <= _TOO_SMALL
    z = (excess / deviations)[far]
    root_shape = 2 / np.maximum(skewness[far], 1e-4)
    shape = root_shape**2
    x = shape + root_shape * z
    # The first term of the gamma tail's continued fraction, which is all that counts this far out.
    logs[far] = shape * np.log(x) - x - special.gammaln(shape) - np.log(x - shape + 1)
    return logs


def log_cauchy_combination(logs: Floats) -> Floats:
    """Join each row of log p-values. Far out, the result is their harmonic mean."""
    joined = np.log(cauchy_combination(np.exp(np.maximum(logs, np.log(_TOO_SMALL))).T))
    harmonic = np.log(logs.shape[1]) - special.logsumexp(-logs, axis=1)
    return np.where(logs.min(axis=1) < np.log(_TOO_SMALL), harmonic, joined)
