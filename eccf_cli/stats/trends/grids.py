"""Nested grids over the rows' positions, each of half the width of the one before.

A grid gives each row its multilinear weights on the corners of its cell. With those as the rows of
B, the kernel is K = BBᵀ. Rows of different strata share no cell and no corner.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.variables import renumbered

_MOST_GRIDS = {1: 6, 2: 12, 3: 12}  # By the number of coordinates.
_LEAST_ROWS_PER_CELL = 2
_FARTHEST = 1e6  # In lengths of the longest side. A row that is farther is drawn in to there.


def in_bulk(positions: Floats) -> Bools:
    """Tell which rows are no far-off speck: within twice the length of the central 90% of rows."""
    low, high = np.quantile(positions, [0.05, 0.95], axis=0)
    reach = 2 * (high - low).max() or np.inf
    return ((positions >= low - reach) & (positions <= high + reach)).all(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """The occupied cells of one grid."""

    width: float  # In the coordinates' units.
    scaled: Floats  # Rows × coordinates, in widths from the origin.
    cell_of_row: Ints
    cells: Ints  # Cells × the stratum, and then the lowest corner's coordinates.

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.scaled.shape[1]

    def _nodes(self, power: int) -> tuple[Ints, Ints]:
        """Cut each cell's sides into `power` parts. Return cells × their nodes, and the nodes."""
        steps = _corners(self.dimension, power)
        columns = [self.cells[:, :1], *(power * self.cells[:, 1:, None] + steps.T).swapaxes(0, 1)]
        shape = len(self.cells), len(steps)
        codes, nodes = distinct_rows([np.broadcast_to(x, shape).ravel() for x in columns])
        return codes.reshape(shape), nodes

    @cached_property
    def _corner_nodes(self) -> tuple[Ints, Ints]:
        return self._nodes(1)

    @property
    def node_strata(self) -> Ints:
        """The stratum of each corner, which rises."""
        return self._corner_nodes[1][:, 0]

    def weights(self) -> Any:
        """Return B, as sparse rows × corners."""
        return self.power_factor(1)[0]

    def power_factor(self, power: int) -> tuple[Any, Ints]:
        """Return a sparse F with FFᵀ = K to this power, entry by entry, and its columns' strata.

        Along one axis (w₀v₀ + w₁v₁)ᵖ expands binomially, so F has p + 1 entries for each axis.
        """
        of_cell, nodes = self._corner_nodes if power == 1 else self._nodes(power)
        offsets = self.scaled - np.floor(self.scaled)
        factor = _row_matrix(_bernstein(offsets, power), of_cell[self.cell_of_row], len(nodes))
        return factor, nodes[:, 0]

    def restriction(self, coarser: Grid) -> Any:
        """Return the sparse R for which the next coarser grid's B is this one's B times R."""
        of_cell, nodes = self._corner_nodes
        owners = np.empty(len(nodes), np.int64)  # For each corner, a cell that has it.
        owners[of_cell] = np.arange(len(self.cells))[:, None]
        parents = np.empty(len(self.cells), np.int64)
        parents[self.cell_of_row] = coarser.cell_of_row
        parents = parents[owners]
        offsets = nodes[:, 1:] / 2 - coarser.cells[parents, 1:]
        corners, coarse_nodes = coarser._corner_nodes
        matrix = _row_matrix(_bernstein(offsets, 1), corners[parents], len(coarse_nodes))
        matrix.eliminate_zeros()
        return matrix


def nested_grids(positions: Floats, strata: Ints) -> list[Grid]:
    """Return the grids for rows × coordinates, the coarsest first.

    The first has half the width of the longest side. Halving stops before the occupied cells would
    hold under two rows on average, or once tied positions have all been told apart.
    """
    bulk = positions[in_bulk(positions)]
    side = float(np.ptp(bulk, axis=0).max())
    # Rounding keeps a lattice in the same cells whatever its unit.
    shares = np.round(((positions - bulk.min(axis=0)) / side).clip(-_FARTHEST, _FARTHEST), 11)
    shares[shares == 1] = 1 - 1e-15  # The far edge is in the last cell.
    grids: list[Grid] = []
    for level in range(1, _MOST_GRIDS[positions.shape[1]] + 1):
        scaled = shares * 2.0**level
        codes, cells = distinct_rows([strata, *np.floor(scaled).astype(np.int64).T])
        if grids and len(strata) < _LEAST_ROWS_PER_CELL * len(cells):
            break
        if len(grids) > 1 and len(grids[-2].cells) == len(cells) and _are_tied(grids[-1]):
            break
        grids.append(Grid(width=side / 2**level, scaled=scaled, cell_of_row=codes, cells=cells))
    return grids


def _are_tied(grid: Grid) -> bool:
    """Tell whether all the rows in each cell have the same position."""
    one_of_each = np.empty((len(grid.cells), grid.dimension))
    one_of_each[grid.cell_of_row] = grid.scaled
    return bool((one_of_each[grid.cell_of_row] == grid.scaled).all())


def distinct_rows(columns: list[Ints]) -> tuple[Ints, Ints]:
    """Return a code for each row of whole numbers, in sorted order, and the distinct rows."""
    keys = np.zeros(columns[0].size, np.int64)
    for column in columns:
        span = int(np.ptp(column)) + 1
        if (int(keys.max()) + 1) * span >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * span + (column - column.min())
    codes = renumbered(keys)
    members = np.empty(codes.max() + 1, np.int64)
    members[codes] = np.arange(codes.size)
    return codes, np.column_stack([column[members] for column in columns])


def _corners(dimension: int, power: int) -> Ints:
    return np.array(list(itertools.product(range(power + 1), repeat=dimension)))


def _bernstein(offsets: Floats, power: int) -> Floats:
    """Return rows × `_corners` of the products, over the axes, of √C(p, k)·tᵏ(1 − t)ᵖ⁻ᵏ."""
    products = np.ones((1, len(offsets)))
    for t in offsets.T:
        terms = np.empty((power + 1, t.size))
        terms[:] = np.sqrt(special.comb(power, np.arange(power + 1)))[:, None]
        for k in range(power):
            terms[k + 1 :] *= t
            terms[: k + 1] *= 1 - t
        products = (products[:, None] * terms).reshape(-1, t.size)
    return products.T


def _row_matrix(values: Floats, columns: Ints, width: int) -> Any:
    """Return a sparse matrix that has equally many entries in each row."""
    pointers = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_matrix((values.ravel(), columns.ravel(), pointers), (len(values), width))
