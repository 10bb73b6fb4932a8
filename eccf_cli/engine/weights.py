"""The forms that W takes. Each is symmetric, and its rows sum to zero."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.lowrank import DEGREES, T2, T, factor_terms
from eccf_cli.engine.basics.shapes import DISTANCE
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.exact.placements import EntryTable
from eccf_cli.engine.single.binned import BinnedFactor
from eccf_cli.engine.single.stacks import stack_terms
from eccf_cli.engine.single.terms import centred_terms, kernel_times

ALL = slice(None)

_MOST_TILED = 4000
_MOST_CACHED = 600  # samples whose whole matrix stays in a processor's cache


class Weights(ABC):
    @abstractmethod
    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        """Part of the matrix; by default all of it."""

    @abstractmethod
    def take(self, order: Ints) -> Weights:
        """The weights after sample i receives the response of sample `order[i]`."""

    @abstractmethod
    def times(self, columns: Floats) -> Floats:
        """W times centred columns."""

    @abstractmethod
    def diagonal(self) -> Floats: ...

    @abstractmethod
    def _terms(self) -> Floats: ...

    @cached_property
    def terms(self) -> Floats:
        """The terms for the permutation moments, in the columns that `lowrank` names."""
        return np.atleast_2d(self._terms())

    @cached_property
    def entry_table(self) -> EntryTable | None:
        """The matrix in a form for single entries, unless that would be too large."""
        n = self.diagonal().size
        return EntryTable.lookup(np.arange(n), self.tile()) if n <= _MOST_TILED else None

    def trace(self) -> Floats | float:
        return float(self.diagonal().sum())

    def squared_norm(self) -> Floats | float:
        return self.terms[:, T2]

    def as_columns(self) -> Floats:
        """G with W = GGᵀ, for a W that has no negative part."""
        values, vectors = np.linalg.eigh(self.tile())
        kept = values > 1e-12 * values.sum()
        return (vectors[:, kept] * np.sqrt(values[kept]))[:, ::-1]

    def project(self, basis: Floats) -> Weights:
        """R·W·R, where R removes the centred, orthonormal columns of `basis`."""
        product = self.times(basis)
        cross = product - 0.5 * basis @ (basis.T @ product)
        return Sum((self, symmetric_product(-basis, cross)))


@dataclass(eq=False)
class Groups(Weights):
    """HPH/n for a categorical response.

    Missing values and categorical features give each feature groups of its own. Then `codes` or
    `sizes` has a row a feature, and only the inner product and the terms are defined.
    """

    codes: Ints
    sizes: Floats

    @classmethod
    def of(cls, codes: Ints) -> Groups:
        return cls(ints(codes[None]), floats(np.bincount(codes)[None]))

    @cached_property
    def factor(self) -> Factor:
        sizes = self.sizes[0]
        n = self.codes.shape[1]
        present = sizes > 0
        # Orthonormal contrasts: the directions over the levels that are orthogonal to the mean.
        roots = np.sqrt(sizes[present])
        contrasts = np.zeros((sizes.size, roots.size - 1))
        contrasts[present] = np.linalg.qr(roots[:, None], mode="complete")[0][:, 1:]
        contrasts[present] /= roots[:, None] * np.sqrt(n)
        return Factor.of(contrasts[self.codes[0]])

    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        codes = self.codes[0]
        n = self.codes.shape[1]
        same = codes[rows, None] == codes[columns]
        return (same / self.sizes[0, codes[columns]] - 1 / n) / n

    def take(self, order: Ints) -> Groups:
        return Groups(self.codes[0, order][None], self.sizes)

    def times(self, columns: Floats) -> Floats:
        return self.factor.times(columns)

    def diagonal(self) -> Floats:
        n = self.codes.shape[1]
        return (1 / self.sizes[0, self.codes[0]] - 1 / n) / n

    def trace(self) -> Floats:
        return (np.count_nonzero(self.sizes, axis=1) - 1) / self.sizes.sum(axis=1)

    def _terms(self) -> Floats:
        # n·W is a projection, so its powers all equal it.
        starts = np.append(True, (self.sizes[1:] != self.sizes[:-1]).any(axis=1))
        sizes = self.sizes[starts]  # runs of features often share theirs
        n = sizes.sum(axis=1)
        rank = np.count_nonzero(sizes, axis=1) - 1
        a = 1 / np.maximum(sizes, 1) - 1 / n[:, None]
        s2 = _sum_levels(sizes * a**2)
        s3 = _sum_levels(sizes * a**3)
        u = _sum_levels(sizes**2 * a**3) - (n**2 - _sum_levels(sizes**2)) / n**3
        terms = np.column_stack([rank, s2, s3, rank, rank, u, s2, s2 - rank**2 / n])
        return (terms / n[:, None] ** DEGREES)[starts.cumsum() - 1]


def _sum_levels(by_level: Floats) -> Floats:
    """Add in order, so that empty levels, which vary with the block, cannot change the rounding."""
    return np.cumsum(by_level, axis=1)[:, -1]


@dataclass(eq=False)
class Factor(Weights):
    """G·diag(signs)·Gᵀ, for samples × rank G with centred columns."""

    columns: Floats
    signs: Floats
    binned: BinnedFactor | None = (
        None  # the same matrix, in a form that is cheaper for spectral sums
    )

    @classmethod
    def of(cls, columns: Floats) -> Factor:
        return cls(floats(columns), np.ones(columns.shape[1]))

    def smooth_in(self, values: Floats) -> Factor:
        """Prepared for many features, given that G's rows are a smooth function of `values`."""
        return replace(self, binned=BinnedFactor.in_bins(self.columns, self.signs, values))

    @cached_property
    def bins(self) -> BinnedFactor:
        return self.binned or BinnedFactor.whole(self.columns, self.signs)

    @cached_property
    def entry_table(self) -> EntryTable:
        if len(self.columns) <= _MOST_CACHED:
            return EntryTable.lookup(np.arange(len(self.columns)), self.tile())
        return EntryTable.product(self.columns * self.signs, self.columns)

    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        return (self.columns[rows] * self.signs) @ self.columns[columns].T

    def take(self, order: Ints) -> Factor:
        return Factor(self.columns.take(order, axis=0), self.signs)

    def times(self, columns: Floats) -> Floats:
        return self.columns @ (self.signs[:, None] * (self.columns.T @ columns))

    def diagonal(self) -> Floats:
        return np.einsum("ik,ik,k->i", self.columns, self.columns, self.signs)

    def as_columns(self) -> Floats:
        return self.columns

    def project(self, basis: Floats) -> Factor:
        return Factor(floats(self.columns - basis @ (basis.T @ self.columns)), self.signs)

    def _terms(self) -> Floats:
        return self.terms_with(self.diagonal())

    def terms_with(self, diagonal: Floats) -> Floats:
        """The terms of this matrix once its diagonal is replaced."""
        return factor_terms(floats(self.columns.T)[None], self.signs, diagonal[None])


@dataclass(eq=False)
class Stack(Weights):
    """A W for each feature, laid out as `stacks` describes. Only the inner product and the terms
    are for them all; the rest is of the first."""

    rows: Floats
    ranks: Ints

    @cached_property
    def first(self) -> Factor:
        return Factor.of(self.rows[0, : self.ranks[0]].T)

    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        return self.first.tile(rows, columns)

    def take(self, order: Ints) -> Factor:
        return self.first.take(order)

    def times(self, columns: Floats) -> Floats:
        return self.first.times(columns)

    def diagonal(self) -> Floats:
        return self.first.diagonal()

    def of_features(self, chosen: Bools) -> Stack:
        return self if chosen.all() else Stack(self.rows[chosen], self.ranks[chosen])

    def trace(self) -> Floats:
        return self.terms[:, T]

    def _terms(self) -> Floats:
        return stack_terms(self.rows, self.ranks)


def symmetric_product(left: Floats, right: Floats) -> Factor:
    """left·rightᵀ + right·leftᵀ as a difference of two squares."""
    balance = np.sqrt((np.linalg.norm(right) or 1.0) / (np.linalg.norm(left) or 1.0))
    left = left * balance
    right = right / balance
    columns = np.hstack([left + right, left - right]) / np.sqrt(2)
    return Factor(floats(columns), np.repeat([1.0, -1.0], left.shape[1]))


@dataclass(eq=False)
class Distances(Weights):
    """The centred distance kernel of one column y: offsetsᵢ + offsetsⱼ − |yᵢ − yⱼ|/2."""

    y: Floats
    ranks: Ints
    offsets: Floats

    @classmethod
    def of(cls, y: Floats) -> Distances:
        y = floats(y - np.median(y))
        distinct, ranks, counts = np.unique(y, return_inverse=True, return_counts=True)
        below = np.cumsum(counts)
        sum_below = np.cumsum(counts * distinct)
        row_means = (distinct * (2 * below - y.size) + sum_below[-1] - 2 * sum_below) / (2 * y.size)
        return cls(y, ints(ranks + 1), floats(row_means[ranks] - counts @ row_means / (2 * y.size)))

    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        half_gaps = 0.5 * np.abs(self.y[rows, None] - self.y[columns])
        return self.offsets[rows, None] + self.offsets[columns] - half_gaps

    def take(self, order: Ints) -> Distances:
        return Distances(self.y[order], self.ranks[order], self.offsets[order])

    def times(self, columns: Floats) -> Floats:
        batch = batches.from_dense(self.y[None])
        places = batches.locate(batch)
        return kernel_times(batch, places, np.ones(1), DISTANCE, 1.0, floats(columns.T[None]))[0].T

    def diagonal(self) -> Floats:
        return 2 * self.offsets

    def as_columns(self) -> Floats:
        """A ramp between each two of up to 65 quantiles. With more values, that is approximate."""
        knots = np.unique(self.y)
        knots = knots if knots.size <= 65 else np.unique(np.quantile(self.y, np.linspace(0, 1, 65)))
        ramps = np.clip(self.y[:, None], knots[:-1], knots[1:]) / np.sqrt(np.diff(knots))
        return ramps - ramps.mean(axis=0)

    def _terms(self) -> Floats:
        return centred_terms(batches.from_dense(self.y[None]), np.ones(1), DISTANCE, 1.0, 3)[0]


@dataclass(eq=False)
class Dense(Weights):
    """Any W, held whole."""

    matrix: Floats

    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        return self.matrix[rows, columns]

    def take(self, order: Ints) -> Dense:
        return Dense(self.matrix.take(order, axis=0).take(order, axis=1))

    def times(self, columns: Floats) -> Floats:
        return self.matrix @ columns

    def diagonal(self) -> Floats:
        return np.diagonal(self.matrix)

    def squared_norm(self) -> float:
        return float(np.vdot(self.matrix, self.matrix))

    def project(self, basis: Floats) -> Dense:
        return Dense(super().project(basis).tile())

    def _terms(self) -> Floats:
        w = self.matrix
        a = self.diagonal()
        rows = np.einsum("ij,ij->i", w, w)
        cubes = np.einsum("ij,ij,ij->", w, w, w)
        return np.array(
            [
                a.sum(),
                a @ a,
                (a**3).sum(),
                rows.sum(),
                np.vdot(w @ w.T, w),
                cubes,
                a @ rows,
                a @ w @ a,
            ]
        )


@dataclass(eq=False)
class Diagonal(Weights):
    """H·diag(values)·H: the part of a sum that U-centring adds."""

    values: Floats

    @property
    def offsets(self) -> Floats:
        """Off its diagonal the matrix is offsetsᵢ + offsetsⱼ."""
        return (0.5 * self.values.mean() - self.values) / self.values.size

    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        index = np.arange(self.values.size)
        offsets = self.offsets
        diagonal = (index[rows, None] == index[columns]) * self.values[columns]
        return diagonal + offsets[rows, None] + offsets[columns]

    def take(self, order: Ints) -> Diagonal:
        return Diagonal(self.values[order])

    def times(self, columns: Floats) -> Floats:
        product = self.values[:, None] * columns
        return product - product.mean(axis=0)

    def diagonal(self) -> Floats:
        return self.values + 2 * self.offsets

    @property
    def off_diagonal(self) -> Factor:
        return symmetric_product(self.offsets[:, None], np.ones((self.values.size, 1)))

    def _terms(self) -> Floats:
        return self.off_diagonal.terms_with(self.diagonal())


@dataclass(eq=False)
class Sum(Weights):
    """A sum of forms. The terms do not add, so whoever needs them says how to find them."""

    parts: tuple[Weights, ...]
    find_terms: Callable[[], Floats] | None = None

    def tile(self, rows: slice = ALL, columns: slice = ALL) -> Floats:
        first, *others = (part.tile(rows, columns) for part in self.parts)
        return sum(others, start=first)

    def take(self, order: Ints) -> Sum:
        return Sum(tuple(part.take(order) for part in self.parts), self.find_terms)

    def times(self, columns: Floats) -> Floats:
        return np.sum([part.times(columns) for part in self.parts], axis=0)

    def diagonal(self) -> Floats:
        return np.sum([part.diagonal() for part in self.parts], axis=0)

    def _terms(self) -> Floats:
        return self.find_terms() if self.find_terms else Dense(self.tile()).terms
