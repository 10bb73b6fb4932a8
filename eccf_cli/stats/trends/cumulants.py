"""The null cumulants of Q = Σ K̃ᵢⱼrᵢrⱼ over i ≠ j, as polynomials in a feature's own moments.

Row i has the depth sᵢ, the variance v₁sᵢ + v₂sᵢ² and the third cumulant t₁sᵢ + t₂sᵢ² + t₃sᵢ³. The
coefficients depend only on the grid and the depths, so all the features share them.

K̃ is K centred with the weights s/Σs, which is Kᵢⱼ − hᵢ − hⱼ for a vector h. So a power of K̃ expands
binomially into powers of K, each of which has a sparse factor. No n × n matrix is formed.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.compiled import floats
from eccf_cli.stats.trends.grids import Grid

# K̃ = BBᵀ + F·_SWAP·Fᵀ, where F has the columns 1 and h.
_SWAP = -np.array([[0.0, 1.0], [1.0, 0.0]])
# Below this share of ΣK², what centring leaves of a stratum's kernel is lost in rounding.
_LEAST_LEFT = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class GridTerms:
    """What one grid adds to the statistic and its cumulants. Arrays lead with rows or strata."""

    diagonal: Floats  # Rows: K̃ᵢᵢ.
    smoothed_depths: Floats  # Rows: Ks.
    depth_squares: Floats  # Strata: sᵀKs − ΣK̃ᵢᵢsᵢ².
    depth_pairs: Floats  # Strata: ΣKᵢⱼsᵢsⱼ over i ≠ j.
    mean: Floats  # Strata × v: what estimating the feature's level adds to Q.
    variance: Floats  # Strata × v × v.
    cycles: Floats  # Strata × v × v × v, of the third cumulant.
    cubes: Floats  # Strata × t × t, of the same.

    @classmethod
    def of(cls, grid: Grid, strata: Ints, depths: Floats, grams: list[Any]) -> GridTerms:
        """Work them out. `grams` are Bᵀ·diag(s)·B and Bᵀ·diag(s²)·B."""
        weights = grid.weights()
        count = strata.max() + 1
        totals = np.maximum(np.bincount(strata, depths), 1e-100)
        smoothed = weights @ (weights.T @ depths)
        own = (weights.data.reshape(len(strata), -1) ** 2).sum(axis=1)
        both = floats(np.bincount(strata, depths * smoothed))
        h = smoothed / totals[strata] - (both / totals**2 / 2)[strata]
        diagonal = own - 2 * h

        # The row weights are s, s², s³, and then K̃ᵢᵢ times s², s³ and s⁴.
        powers: Floats = np.tile(depths, (6, 1)).cumprod(axis=0)
        sums = _NodeSums(grid, weights, strata, h, powers[:3], diagonal * powers[1:4])
        squared = sums.of_power(2)

        def on_diagonal(exponent: int, orders: Ints) -> Floats:
            """Return strata × `orders` of ΣK̃ᵢᵢ to this exponent, times s to each order."""
            raised = np.prod([diagonal] * exponent, axis=0)
            by_order = [np.bincount(strata, raised * row, count) for row in powers[: orders.max()]]
            return np.array(by_order, float).T[:, orders - 1]

        two = np.arange(1, 3)
        three = np.arange(1, 4)
        pairs = two[:, None] + two
        # A sum over distinct indices is the full trace, less the terms in which two or all agree.
        cycles = sums.traces_of_three(grams) - 3 * squared[:, 1 + pairs][..., :2]
        cycles += 2 * on_diagonal(3, pairs[:, :, None] + two)
        plain = on_diagonal(1, three)
        depth_sums = np.array([np.bincount(strata, row) for row in powers[:2]]).T
        is_left = squared[:, 0, 0] > _LEAST_LEFT * sums.products(2, 0, 0)[:, 0, 0]

        def where_left(terms: Floats) -> Floats:
            return (terms.T * is_left).T

        shares = plain / totals[:, None]
        return cls(
            diagonal=diagonal,
            smoothed_depths=smoothed,
            depth_squares=both - plain[:, 1],
            depth_pairs=both - np.bincount(strata, own * powers[1]),
            mean=where_left(2 * shares[:, 1:] - (shares[:, 1] / totals)[:, None] * depth_sums),
            variance=where_left(2 * (squared[:, :2, :2] - on_diagonal(2, pairs))),
            cycles=where_left(8 * cycles),
            cubes=where_left(4 * (sums.of_power(3) - on_diagonal(3, three[:, None] + three))),
        )

    def cumulants(self, v: Floats, t: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each feature's mean, variance and third cumulant, from features × strata × v, t.

        Within one stratum the mean is negligible, and is taken as 0. But it adds up over strata
        faster than the standard deviation does, so all but one stratum's share of it is counted.
        """
        mean = np.einsum("fka,ka->f", v, self.mean) * (1 - 1 / len(self.mean))
        variance = np.einsum("fka,fkb,kab->f", v, v, self.variance)
        third = np.einsum("fka,fkb,fkc,kabc->f", v, v, v, self.cycles)
        return mean, variance, third + np.einsum("fka,fkb,kab->f", t, t, self.cubes)


class _NodeSums:
    """Row weights times powers of h, summed into the nodes of each power of K."""

    def __init__(
        self, grid: Grid, weights: Any, strata: Ints, h: Floats, first: Floats, second: Floats
    ) -> None:
        """The `first` row weights serve up to cubes of K̃, and the `second` up to squares."""
        count = strata.max() + 1
        rows = np.vstack([first, second])
        by_exponent = [rows, rows * h, rows * (h * h), first * (h * h * h)]
        self._sums: dict[tuple[int, int], Floats] = {}
        self._bounds: dict[int, Ints] = {}
        for power in range(4):
            if power == 0:
                factor = sparse.csr_matrix((np.ones(h.size), strata, np.arange(h.size + 1)))
                node_strata: Ints = np.arange(count)
            else:
                factor, node_strata = (
                    (weights, grid.node_strata) if power == 1 else grid.power_factor(power)
                )
            parts = [*by_exponent[: 3 - power], by_exponent[3 - power][: len(first)]]
            summed = factor.T @ np.vstack(parts).T
            ends = np.cumsum([len(part) for part in parts])
            for exponent, part in enumerate(np.hsplit(summed, ends[:-1])):
                self._sums[power, exponent] = part
            self._bounds[power] = np.searchsorted(node_strata, np.arange(count + 1))

    def _crossed(self, power: int, left: Floats, right: Floats) -> Floats:
        """Return strata × leftᵀ·right, over each stratum's nodes."""
        bounds = itertools.pairwise(self._bounds[power].tolist())
        return np.array([left[start:stop].T @ right[start:stop] for start, stop in bounds])

    def products(self, power: int, left: int, right: int) -> Floats:
        """Return strata × a × b of Σ Kᵢⱼᵖ·aᵢhᵢˡ·bⱼhⱼʳ, for these exponents."""
        return self._crossed(power, self._sums[power, left], self._sums[power, right])

    def of_power(self, total: int) -> Floats:
        """Return strata × a × b of Σ K̃ᵢⱼ to this power, times aᵢbⱼ, over all i and j."""
        width = self._sums[total, 0].shape[1]
        terms = [
            comb(total, power)
            * comb(total - power, left)
            * (-1) ** (total - power)
            * self.products(power, left, total - power - left)[:, :width, :width]
            for power in range(total + 1)
            for left in range(total - power + 1)
        ]
        return np.sum(terms, axis=0)

    def traces_of_three(self, grams: list[Any]) -> Floats:
        """Return strata × a × b × c of tr(K̃·diag(a)·K̃·diag(b)·K̃·diag(c)), for s and s²."""
        sums = self._sums
        # Beside each Gram matrix of B stand Bᵀ·diag(a)·F and Fᵀ·diag(a)·F.
        borders = [np.column_stack([sums[1, 0][:, a], sums[1, 1][:, a]]) for a in range(2)]
        corners = [
            np.array([[sums[0, i + j][:, a] for j in range(2)] for i in range(2)]).T @ _SWAP
            for a in range(2)
        ]
        squares = [gram @ gram for gram in grams]
        ones = np.ones((len(borders[0]), 1))
        traces = np.empty((len(corners[0]), 2, 2, 2))
        for a, c in itertools.product(range(2), repeat=2):
            by_node = np.asarray(squares[a].multiply(grams[c]).sum(axis=1))
            trace = self._crossed(1, by_node, ones)[:, 0, 0]
            small = corners[a] @ corners[a] @ corners[c]
            for i, j, k in ((a, a, c), (a, c, a), (c, a, a)):
                small += self._crossed(1, borders[i], grams[j] @ borders[k]) @ _SWAP
                small += self._crossed(1, borders[i], borders[j]) @ _SWAP @ corners[k]
            trace += np.trace(small, axis1=1, axis2=2)
            traces[:, a, a, c] = traces[:, a, c, a] = traces[:, c, a, a] = trace
        return traces
