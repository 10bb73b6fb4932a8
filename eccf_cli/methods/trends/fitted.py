"""The hits' smoothed levels: as a table, and grouped into modules by their shapes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.features import Features
from eccf_cli.methods.trends.per_feature import Region
from eccf_cli.runtime.chunks import FIT_CELLS, slices

_MOST_CORNERS = 20_000
_MOST_COMPARED_ROWS = 1500
_RESTARTS = 10
_COMPONENTS = 40


@dataclass(frozen=True, eq=False)
class Levels:
    """Some features' smoothed levels in one subset, kept on the corners of each one's grid."""

    region: Region
    grids: Ints
    corner_levels: list[Floats]

    @classmethod
    def read(cls, features: Features, region: Region, positions: Ints, grids: Ints) -> Levels:
        """Smooth the features at these positions of the file, each on about this grid."""
        pyramid = region.test.pyramid
        sizes = [grid.node_strata.size for grid in pyramid.grids]
        finest = max(pyramid.third, sum(size <= _MOST_CORNERS for size in sizes) - 1)
        grids = grids.clip(pyramid.third, finest)
        wanted = dict(zip(positions.tolist(), grids.tolist(), strict=True))
        by_position: dict[int, Floats] = {}
        if wanted:
            smooth = partial(_corner_levels, region, wanted)
            for part in features.map(smooth, "Smoothing", local=True, reports=False):
                by_position |= part
        return cls(region, grids, [by_position[position] for position in positions.tolist()])

    def at(self, rows: Ints | slice) -> Floats:
        """Return features × these rows of the subset."""
        levels = np.empty((self.grids.size, self.region.rows[rows].size))
        for grid in np.unique(self.grids).tolist():
            chosen = np.flatnonzero(self.grids == grid)
            corners = np.array([self.corner_levels[k] for k in chosen])
            levels[chosen] = self.region.smoother.levels(corners, grid, rows)
        return levels

    def shapes(self, rows: Ints) -> Floats:
        """Return `at` with a mean of 0 in each stratum, and a standard deviation of 1."""
        levels = pd.DataFrame(self.at(rows).T)
        strata = self.region.test.pyramid.strata[rows]
        centred = (levels - levels.groupby(strata).transform("mean")).to_numpy().T
        return centred / np.maximum(centred.std(axis=1, keepdims=True), TINY)


def _corner_levels(region: Region, grids: dict[int, int], block: Block) -> dict[int, Floats]:
    """Smooth the block's wanted features. A missing value is taken to be as expected."""
    block = block.take(np.isin(block.positions, list(grids)))
    own_grids = np.array([grids[position] for position in block.positions.tolist()], int)
    levels: dict[int, Floats] = {}
    for grid in np.unique(own_grids).tolist():
        part = block.take(own_grids == grid)
        values = region.values_of(part)
        if np.isnan(values.sum()):
            values = values.toarray() if sparse.issparse(values) else values
            depths = region.test.depths
            rates = np.nansum(values, axis=1) / (~np.isnan(values) @ depths)
            values = np.where(np.isnan(values), np.outer(rates, depths), values)
        smoothed = region.smoother.corner_levels(values, grid).astype(np.float32)
        levels.update(zip(part.positions.tolist(), smoothed, strict=True))
    return levels


def spread_rows(region: Region, most: int) -> Ints:
    """Return at most this many of a subset's rows, evenly in the order of their positions."""
    order = np.lexsort(region.smoother.positions.T[::-1])
    return order[np.unique(np.linspace(0, order.size - 1, most).astype(int))]


def modules_of(levels: Levels, count: int, seed: int) -> Ints:
    """Group features by k-means of their shapes, and number the groups from 1.

    Along one coordinate the modules are in the order of their peaks, and else of their sizes.
    """
    from scipy.cluster.vq import kmeans2

    shapes = levels.shapes(spread_rows(levels.region, _MOST_COMPARED_ROWS))
    points = shapes @ np.linalg.eigh(shapes.T @ shapes)[1][:, -_COMPONENTS:]
    count = min(count, len(np.unique(points.round(6), axis=0)))
    generator = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About an empty cluster, which another start avoids.
        fits = [kmeans2(points, count, 30, minit="++", seed=generator) for _ in range(_RESTARTS)]
    labels = min(fits, key=lambda fit: ((points - fit[0][fit[1]]) ** 2).sum())[1]
    labels = np.unique(labels, return_inverse=True)[1]
    keys = -np.bincount(labels)
    if levels.region.smoother.positions.shape[1] == 1:
        keys = pd.DataFrame(shapes).groupby(labels).mean().to_numpy().argmax(axis=1)
    return 1 + np.argsort(np.argsort(keys, kind="stable"))[labels]


def fitted_tables(
    by_subset: Sequence[Levels], hits: Sequence[Ints], names: Sequence[str], samples: Sequence[str]
) -> Iterator[pd.DataFrame]:
    """Give parts of a table of samples × all the `hits`, with NaN where a subset lacks one."""
    columns = pd.unique(np.concatenate(hits))
    header = pd.Index([names[k] for k in columns], dtype=object)
    for levels, own in zip(by_subset, hits, strict=True):
        rows = levels.region.rows
        for part in slices(rows.size, columns.size, FIT_CELLS):
            values = np.full((rows[part].size, columns.size), np.nan)
            values[:, pd.Index(columns).get_indexer(own)] = levels.at(part).T
            table = pd.DataFrame(values, columns=header.where(~header.duplicated(), header + "#2"))
            table.insert(0, "sample", [samples[k] for k in rows[part]])
            yield table
