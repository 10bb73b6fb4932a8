"""A feature's level as a smooth function of position, and the place where that peaks."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.stats.trends.statistic import Pyramid, TrendResults

# A corner's level is shrunk towards the feature's rate, as if by this many rows of mean depth.
_PRIOR_ROWS = 0.5
# A peak is the most extreme of many corners, so it is shrunk by this share of a typical corner.
_PRIOR_SHARE_OF_PEAK = 0.5


@dataclass(frozen=True, eq=False)
class Smoother:
    """Local averages of a feature over the depths, on the corners of any of the grids."""

    pyramid: Pyramid
    depths: Floats
    positions: Floats

    @cached_property
    def _corners(self) -> list[tuple[Floats, Floats]]:
        """For each grid: the corners' depths, and the corners × coordinates of their centres."""
        by_grid = self.pyramid.sums(np.vstack([self.depths, self.depths * self.positions.T]))
        return [(sums[0], (sums[1:] / np.maximum(sums[0], TINY)).T) for sums in by_grid]

    def peaks(self, results: TrendResults) -> Floats:
        """Return features × coordinates of where each is highest above its stratum's rate."""
        grids = np.maximum(results.best, self.pyramid.third)
        peaks = np.empty((grids.size, self.positions.shape[1]))
        for grid in np.unique(grids).tolist():
            rows = np.flatnonzero(grids == grid)
            depths, centres = self._corners[grid]
            # A corner without reads is no peak, so the stored sums are enough.
            sums = sparse.csr_matrix(results.corner_sums[grid][rows])
            features = rows.repeat(np.diff(sums.indptr))
            rates = results.rates[features, self.pyramid.grids[grid].node_strata[sums.indices]]
            excess = sums.data - rates * depths[sums.indices]
            excess /= depths[sums.indices] + _PRIOR_SHARE_OF_PEAK * (depths @ depths) / depths.sum()
            for row, (start, stop) in zip(rows, itertools.pairwise(sums.indptr), strict=True):
                top = start + excess[start:stop].argmax() if stop > start else None
                peaks[row] = np.nan if top is None else centres[sums.indices[top]]
        return peaks

    def corner_levels(self, values: Any, grid: int) -> Floats:
        """Return features × corners of the levels at a depth of 1, from features × rows."""
        strata = self.pyramid.strata
        members = sparse.csr_matrix((np.ones(strata.size), strata, np.arange(strata.size + 1)))
        rates = _dense(values @ members) / np.maximum(self.depths @ members, TINY)
        rates = rates[:, self.pyramid.grids[grid].node_strata]
        excess = _dense(values @ self.weights(grid)) - rates * self._corners[grid][0]
        return rates + excess / (self._corners[grid][0] + _PRIOR_ROWS * self.depths.mean())

    def weights(self, grid: int) -> Any:
        """Return the sparse rows × corners that interpolate between a grid's corners."""
        if grid not in self._weights:
            self._weights[grid] = self.pyramid.grids[grid].weights()
        return self._weights[grid]

    @cached_property
    def _weights(self) -> dict[int, Any]:
        return {}

    def levels(self, corner_levels: Floats, grid: int, rows: Ints | slice) -> Floats:
        """Return features × these rows of the smoothed levels."""
        return (self.weights(grid)[rows] @ corner_levels.T).T


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
