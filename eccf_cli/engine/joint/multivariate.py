"""The kernel matrix of points in many dimensions, worked through in bands of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.lowrank import N_TERMS, S2, S3, T2, T
from eccf_cli.engine.basics.shapes import DISTANCE, Shape, dissimilate
from eccf_cli.engine.compiled import compiled, floats, ints
from eccf_cli.engine.exact.patterns import Patterns
from eccf_cli.engine.exact.placements import EntryTable
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single.adjusted import Adjustment
from eccf_cli.engine.weights import Dense, Factor, Groups, Weights
from eccf_cli.errors import DataError
from eccf_cli.runtime.resources import Resources, check_pairwise

X = TypeVar("X")
SquaredDistances = Callable[[slice, slice], Floats]

_BAND_ROWS = 128
_CACHED_COLUMNS = 256
_MOST_KEPT_SAMPLES = 6000  # 144 MB for the half matrix
_STACK_CELLS = 1 << 24
_MOST_UNUSUAL = 400  # samples whose pattern is worth finding
_DROPPED_BITS = 44  # leaves a bin for every 1/256 of a power of two


class Multivariate(KernelMatrices):
    """One kernel matrix. A *band* is D for some rows, left of the diagonal and zero from it on.

    `squares(rows, columns)` gives d². `bandwidth` is σ, or None for the median.
    """

    size = 1

    def __init__(
        self,
        squares: SquaredDistances,
        n: int,
        shape: Shape,
        bandwidth: float | None,
        resources: Resources,
    ) -> None:
        check_pairwise(n)
        self._squares = squares
        self.shape = shape
        self.resources = resources
        self.width = n
        self.n = np.array([n])
        self._rows = [slice(i, min(i + _BAND_ROWS, n)) for i in range(0, n, _BAND_ROWS)]
        self._finished = False
        self._kept: list[Floats] | None = None
        if n <= _MOST_KEPT_SAMPLES and resources.fits(12 * n * n):
            self._kept = list(self._over_bands(lambda rows, band: band))
        if shape.kind == DISTANCE:
            self.bandwidth = float(np.sqrt(self._band(self._rows[0]).max()) or 1.0)
        else:
            self.bandwidth = bandwidth or self._median_bandwidth()
        self.unit = np.array([self.bandwidth**shape.alpha if shape.kind == DISTANCE else 1.0])
        for band in self._kept or ():
            self._finish(band)
        self._finished = True

    def _band(self, rows: slice) -> Floats:
        if self._kept is not None:
            return self._kept[rows.start // _BAND_ROWS]
        band = floats(self._squares(rows, slice(0, rows.stop)))
        band[:, rows] = np.tril(band[:, rows], -1)
        return self._finish(band) if self._finished else band

    def _finish(self, band: Floats) -> Floats:
        band /= self.bandwidth**2
        dissimilate(band.reshape(-1), *self.shape)
        return band

    def _over_bands(self, function: Callable[[slice, Floats], X]) -> Iterator[X]:
        return self.resources.map(lambda rows: function(rows, self._band(rows)), self._rows)

    def _median_bandwidth(self) -> float:
        """Exact in two passes: count by leading bits, then list the values in the middle bins."""

        def bins(band: Floats) -> Ints:
            return band.view(np.int64) >> _DROPPED_BITS

        def count(rows: slice, band: Floats) -> tuple[int, Ints]:
            found = bins(band[band > 0])
            lowest = int(found.min()) if found.size else 0
            return lowest, np.bincount(found - lowest)

        histogram = np.zeros(1 << (63 - _DROPPED_BITS), np.int64)
        for lowest, counts in self._over_bands(count):
            histogram[lowest : lowest + counts.size] += counts
        filled = np.flatnonzero(histogram)
        if not filled.size:
            return 1.0
        through = np.cumsum(histogram[filled])
        pairs = self.width * (self.width - 1) // 2
        tied = pairs - through[-1]
        if pairs // 2 < tied:
            pairs = through[-1]
            tied = 0
        ranks = np.array([(pairs + 1) // 2, pairs // 2 + 1]) - tied
        low, high = filled[np.searchsorted(through, ranks)]

        def middle(rows: slice, band: Floats) -> tuple[Floats, Ints]:
            found = bins(band)
            return np.unique(
                band[(found >= low) & (found <= high) & (band > 0)], return_counts=True
            )

        values, counts = map(np.concatenate, zip(*self._over_bands(middle), strict=True))
        order = np.argsort(values)
        places = np.searchsorted(np.cumsum(counts[order]), ranks - histogram[:low].sum())
        return float(np.sqrt(np.mean(np.where(ranks > 0, values[order][places], 0.0))))

    @cached_property
    def offsets(self) -> Floats:
        """K̃ᵢⱼ is offsetsᵢ + offsetsⱼ − Dᵢⱼ."""
        row_means = self._times(np.ones((self.width, 1)))[:, 0] / self.width
        return row_means - 0.5 * row_means.mean()

    def _times(self, columns: Floats) -> Floats:
        def both_halves(rows: slice, band: Floats) -> Floats:
            product = band.T @ columns[rows]
            product[rows] += band @ columns[: rows.stop]
            return product

        out = np.zeros(columns.shape)
        for product in self._over_bands(both_halves):
            out[: len(product)] += product
        return out

    def times(self, columns: Floats) -> Floats:
        product = self._times(columns)
        return (product.mean(axis=0) - product).T[None]

    def diagonals(self) -> Floats:
        return 2 * self.offsets[None]

    def take(self, rows: Ints) -> Multivariate:
        return self

    def centred(self) -> Floats:
        """All of K̃."""
        self.resources.require_square(self.width)
        matrix = self.offsets[:, None] + self.offsets
        for rows in self._rows:
            band = self._band(rows)
            matrix[rows, : rows.stop] -= band
            matrix[: rows.stop, rows] -= band.T
        return matrix

    def as_linear(self) -> Multivariate | None:
        if self.shape.is_linear:
            return None
        return Multivariate(self._squares, self.width, Shape(DISTANCE, 2.0), None, self.resources)

    @cached_property
    def _unusual(self) -> tuple[int, Ints]:
        """A sample at the commonest point, and the samples that lie elsewhere."""
        rounded = np.round(self.offsets / (np.abs(self.offsets).max() or 1.0), 10)
        _, firsts, counts = np.unique(rounded, return_index=True, return_counts=True)
        anchor = int(firsts[counts.argmax()])
        return anchor, np.flatnonzero(self._squares(slice(anchor, anchor + 1), slice(None))[0])

    def non_modal_counts(self) -> Ints:
        m = self._unusual[1].size
        return np.array([m if m <= min(0.75 * self.width, _MOST_UNUSUAL) else self.width])

    def patterns(self, rows: Ints) -> Patterns:
        anchor, others = self._unusual
        squares = np.array([self._squares(slice(i, i + 1), slice(None))[0] for i in others])
        firsts, counts = np.unique((squares[:, others] == 0).argmax(axis=1), return_counts=True)
        apart = self._finish(floats(squares[firsts][:, np.append(others[firsts], anchor)]))
        gram = apart[:, -1:] + apart[:, -1] - apart[:, :-1]
        return Patterns(floats(gram[None]), ints(counts[None]), np.ones(1, bool))

    def log_arrangements(self) -> Floats:
        if self.non_modal_counts()[0] == self.width:
            return np.array([np.inf])
        return self.patterns(np.zeros(1, np.int64)).log_arrangements(self.n.astype(float))

    def entry_table(self, row: int) -> EntryTable:
        return EntryTable.lookup(np.arange(self.width), self.centred())

    def _pairs(self) -> Floats:
        return np.concatenate(
            [self._band(rows)[np.tri(rows.stop, k=-1, dtype=bool)[rows]] for rows in self._rows]
        )[None]

    def _terms(self, order: int) -> Floats:
        if order > 2:
            return Dense(self.centred()).terms
        terms = np.zeros((1, N_TERMS))
        u = self.offsets
        n = self.width
        terms[0, [T, S2, S3]] = [((2 * u) ** power).sum() for power in (1, 2, 3)]
        if order == 2:
            squares = 2 * sum(self._over_bands(lambda rows, band: np.vdot(band, band)))
            terms[0, T2] = squares - 2 * (n * u @ u + u.sum() ** 2)
        return terms

    def _adjusted_terms(self, adjustment: Adjustment) -> Floats:
        roots = adjustment.roots[0]
        weighted = Dense(self.centred() * roots * roots[:, None])
        terms = weighted.project(adjustment.basis[0].T).terms
        return terms * (terms[0, T] > 1e-9 * weighted.trace())

    def inner(self, weights: Weights) -> Floats:
        return self._inner_each([weights])[:, 0]

    def _inner_each(self, many: Sequence[Weights]) -> Floats:
        first = many[0]
        if isinstance(first, Groups):
            return self._with_groups([w for w in many if isinstance(w, Groups)])[None]
        if not isinstance(first, Factor):
            return np.array([[self._with_tiles(weights) for weights in many]])
        sums: list[Floats] = []
        step = max(1, _STACK_CELLS // first.columns.size)
        for start in range(0, len(many), step):
            factors = [many[b] for b in range(start, min(start + step, len(many)))]
            sums.append(self._with_factors([w for w in factors if isinstance(w, Factor)]))
        return np.concatenate(sums)[None]

    def _with_tiles(self, weights: Weights) -> float:
        def share(rows: slice, band: Floats) -> float:
            return float(np.vdot(band, weights.tile(rows, slice(rows.stop))))

        return -2 * sum(self._over_bands(share))

    def _with_factors(self, many: list[Factor]) -> Floats:
        """Permutations as a matrix product: the factors stand side by side."""
        stack = np.hstack([weights.columns for weights in many])

        def forms(rows: slice, band: Floats) -> Floats:
            return np.einsum("ik,ik->k", stack[rows], band @ stack[: rows.stop])

        signed = -2 * sum(self._over_bands(forms)) * np.concatenate([w.signs for w in many])
        owner = np.repeat(np.arange(len(many)), [weights.signs.size for weights in many])
        return floats(np.bincount(owner, signed, len(many)))

    def _with_groups(self, many: list[Groups]) -> Floats:
        codes = np.array([weights.codes[0] for weights in many], dtype=float)
        sizes = np.zeros((len(many), max(weights.sizes.size for weights in many)))
        for row, weights in zip(sizes, many, strict=True):
            row[: weights.sizes.size] = weights.sizes[0]
        within = sum(self._over_bands(lambda rows, band: _within(band, rows.start, codes, sizes)))
        return (2 * self.offsets.sum() - 2 * within) / self.width


def euclidean_squares(points: Floats) -> SquaredDistances:
    """Between the rows of `points`. Sums of squared differences keep ties exact, as a matrix
    product would not."""
    axes = floats(points.T)

    def squares(rows: slice, columns: slice) -> Floats:
        return _squares(axes, *rows.indices(len(points))[:2], *columns.indices(len(points))[:2])

    if not np.ptp(axes, axis=1).max() < 1e150:
        raise DataError("The values are too large to take distances. Use --scale or a --transform.")
    return squares


@compiled
def _squares(axes: Floats, top: int, bottom: int, left: int, right: int) -> Floats:
    """Rows × columns of squared distances between the points of dimensions × samples `axes`."""
    out = np.zeros((bottom - top, right - left))
    in_fours = axes.shape[0] // 4 * 4
    for first in range(left, right, _CACHED_COLUMNS):
        width = min(_CACHED_COLUMNS, right - first)
        for i in range(top, bottom):
            row = out[i - top, first - left :]
            for axis in range(0, in_fours, 4):  # a quarter of the loads and stores of `row`
                a = axes[axis, first:]
                b = axes[axis + 1, first:]
                c = axes[axis + 2, first:]
                d = axes[axis + 3, first:]
                p = axes[axis, i]
                q = axes[axis + 1, i]
                r = axes[axis + 2, i]
                s = axes[axis + 3, i]
                for j in range(width):
                    row[j] += (a[j] - p) ** 2 + (b[j] - q) ** 2 + (c[j] - r) ** 2 + (d[j] - s) ** 2
            for axis in range(in_fours, axes.shape[0]):
                at_row = axes[axis, i]
                k = np.uint64(axis)
                for j in range(width):
                    gap = axes[k, np.uint64(first + j)] - at_row
                    row[j] += gap * gap
    return out


@compiled
def _within(band: Floats, first: int, codes: Floats, sizes: Floats) -> Floats:
    """For each labelling, Σ D/n_l over the band's pairs that share a level l.

    `codes` is labellings × samples, and `sizes` labellings × levels. Four rows share each load of
    the codes, and the loops are cut so that both stay in cache.
    """
    out = np.zeros(codes.shape[0])
    (rows, columns) = band.shape
    for left in range(0, columns, 2 * _CACHED_COLUMNS):
        width = min(2 * _CACHED_COLUMNS, columns - left)
        for start in range(0, out.size, 32):
            for i in range(0, rows, 4):
                i1 = min(i + 1, rows - 1)
                i2 = min(i + 2, rows - 1)
                i3 = min(i + 3, rows - 1)
                d0 = band[i, left:]
                d1 = band[i1, left:]
                d2 = band[i2, left:]
                d3 = band[i3, left:]
                for b in range(start, min(start + 32, out.size)):
                    l0 = codes[b, first + i]
                    l1 = codes[b, first + i1]
                    l2 = codes[b, first + i2]
                    l3 = codes[b, first + i3]
                    s0 = s1 = s2 = s3 = 0.0
                    for j in range(width):
                        code = codes[np.uint64(b), np.uint64(left + j)]
                        v0 = d0[j]
                        v1 = d1[j]
                        v2 = d2[j]
                        v3 = d3[j]
                        s0 += v0 if code == l0 else 0.0
                        s1 += v1 if code == l1 else 0.0
                        s2 += v2 if code == l2 else 0.0
                        s3 += v3 if code == l3 else 0.0
                    out[b] += s0 / sizes[b, int(l0)] + (i + 1 < rows) * s1 / sizes[b, int(l1)]
                    out[b] += (i + 2 < rows) * s2 / sizes[b, int(l2)]
                    out[b] += (i + 3 < rows) * s3 / sizes[b, int(l3)]
    return out
