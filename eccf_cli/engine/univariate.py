"""Kernel matrices of single features, and the choice of engine for each."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine import side_by_side
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics import pairwise
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.basics.lowrank import N_TERMS, T2, T3, T
from eccf_cli.engine.basics.shapes import DISTANCE, GAUSSIAN, Shape
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.exact import patterns
from eccf_cli.engine.exact.patterns import Patterns, log_factorials
from eccf_cli.engine.exact.placements import EntryTable
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single import binned, spectral, stacks, sweep, terms
from eccf_cli.engine.single.adjusted import Adjustment, adjusted_terms
from eccf_cli.engine.single.gaussian_terms import gaussian_terms
from eccf_cli.engine.weights import Diagonal, Distances, Factor, Groups, Stack, Sum, Weights
from eccf_cli.runtime.chunks import PRODUCT_CELLS, slices
from eccf_cli.runtime.resources import check_pairwise

_TILE_CELLS = 1 << 17
_BIN_WIDTH = 1 / 16  # in bandwidths
# Costs in units of one multiply-add inside a matrix product.
_PAIR_COST = 20
_FREQUENCY_COST = 6
# With fewer samples, one pass saves little, and would change the last digits of released results.
_FEWEST_FOR_ONE_PASS = 1000


class Univariate(KernelMatrices):
    """One kernel on each feature of a batch. `scales` are the bandwidths σ."""

    on_levels = False  # whether the values are codes, and the kernel tells only if they are equal
    for_means: Batch | None = None  # in place of `batch`, if that has stand-ins for missing values
    present: Bools | None = None  # features × samples, where a feature with gaps meets a `Stack`

    def __init__(
        self, batch: Batch, width: int, shape: Shape, scales: Floats, places: Ints | None = None
    ) -> None:
        self.batch = batch
        self.width = width
        self.shape = shape
        self.size = batch.size
        self.n = batch.n
        self.scales = floats(np.maximum(scales, 1e-305))
        with np.errstate(over="ignore"):
            self.unit = self.scales**shape.alpha if shape.kind == DISTANCE else np.ones(self.size)
        self._places = places
        self._offsets: Floats | None = None
        self._traces = np.full(self.size, np.nan)

    @property
    def places(self) -> Ints:
        if self._places is None:
            self._places = batches.locate(self.batch)
        return self._places

    def take(self, rows: Ints | Bools) -> Univariate:
        batch = self.batch.take(rows)
        taken = Univariate(batch, self.width, self.shape, self.scales[rows], self._places)
        taken._offsets = self._offsets
        taken.on_levels = self.on_levels
        taken.present = None if self.present is None else self.present[rows]
        if "_short_forms" in vars(self):
            taken._short_forms = self._short_forms[0], self._short_forms[1][rows]
        if "pairs" in vars(self):
            taken.pairs = self.pairs[rows]
        return taken

    def inner(self, weights: Weights) -> Floats:
        if isinstance(weights, Sum):
            return np.sum([self.inner(part) for part in weights.parts], axis=0)
        if isinstance(weights, Stack):
            return self._with_stack(weights)
        if isinstance(weights, Diagonal):
            return (self.diagonals() * weights.values).sum(axis=1)
        if self.shape.is_linear:
            return self._linear(weights)
        if self.shape.is_markov:
            return self._sorted(weights)
        if self.shape.kind != GAUSSIAN or not isinstance(weights, Groups | Factor):
            return self._pairwise(weights)
        cheaper = self._spectral_is_cheaper(weights)
        out = np.empty(self.size)
        if cheaper.any():
            taken = self if cheaper.all() else self.take(cheaper)
            found = taken._spectral(_for_rows(weights, cheaper))
            out[cheaper] = found[:, 0]
            self._traces[cheaper] = found[:, 1]
        if not cheaper.all():
            out[~cheaper] = self.take(~cheaper)._pairwise(_for_rows(weights, ~cheaper))
        return out

    def _with_stack(self, stack: Stack) -> Floats:
        out = np.empty(self.size)
        smooth = self._is_spectral
        if smooth.any():
            batch = self.batch.take(smooth)
            part = stack.of_features(smooth)
            values = batches.densify(batch, self.width)
            out[smooth] = stacks.with_stack(
                batch, self.scales[smooth], values, part.rows, part.ranks
            )
        for rank in np.unique(stack.ranks[~smooth]):
            chosen = ~smooth & (stack.ranks == rank)
            rows = stack.rows[chosen, :rank]
            out[chosen] = (self.take(chosen).times(rows.mT) * rows).sum(axis=2).sum(axis=1)
        return out

    @property
    def _is_spectral(self) -> Bools:
        """Whether sums over frequencies are exact for a feature, and not too many."""
        if self.shape.kind != GAUSSIAN:
            return np.zeros(self.size, bool)
        return (self.batch.ranges > 0.5 * self.scales) & (self._frequencies < 400)

    @cached_property
    def _frequencies(self) -> Ints:
        return spectral.frequency_counts(self.batch, self.scales)

    def _spectral_is_cheaper(self, weights: Groups | Factor) -> Bools:
        m = self.batch.n_entries.astype(float)
        if isinstance(weights, Groups):
            levels = np.count_nonzero(weights.sizes, axis=1)
            each = _FREQUENCY_COST * (m + 24 * levels)
            pairs = m * (m + 64) / 2
        else:
            each = (m + 8) * (_FREQUENCY_COST + 2 * weights.columns.shape[1])
            pairs = self.n * (self.n + 64.0) / 2
        # The spectral error is absolute, so it would show in a kernel much wider than the data.
        return (self._frequencies * each < _PAIR_COST * pairs) & (
            self.batch.ranges > 0.5 * self.scales
        )

    def _spectral(self, weights: Weights) -> Floats:
        """Features × (⟨K, W⟩, tr K̃): the trace comes from the same sums."""
        if isinstance(weights, Groups):
            return spectral.with_groups(self.batch, self.scales, weights.codes, weights.sizes)
        assert isinstance(weights, Factor)
        return binned.with_factor(self.batch, self.scales, weights.bins)

    def against_rest(self, groups: Groups) -> Floats:
        """Features × levels of ⟨K, W⟩, where W sets that level against all the others."""
        out = np.empty((self.size, groups.sizes.size))
        at_once = self._is_spectral
        if at_once.any():
            out[at_once] = self.take(at_once)._spectral(groups)[:, 2:]
        if not at_once.all():
            rest = self.take(~at_once)
            for level in range(out.shape[1]):
                out[~at_once, level] = rest.inner(Groups.of(1 * (groups.codes[0] != level)))
        return out

    def _sorted(self, weights: Weights) -> Floats:
        features = (self.batch, self.places, self.scales)
        kind = self.shape.kind
        if isinstance(weights, Groups):
            return sweep.with_groups(*features, kind, weights.codes, weights.sizes)
        if isinstance(weights, Factor):
            return sweep.with_factor(*features, kind, weights.columns, weights.signs)
        if isinstance(weights, Distances) and kind == DISTANCE:
            return sweep.with_distances(*features, weights.y, weights.ranks, weights.offsets)
        if isinstance(weights, Distances) and self.batch.n_atoms.max() <= 32:
            return self._by_indicators(weights)
        return self._pairwise(weights)

    def _by_indicators(self, weights: Weights) -> Floats:
        """For features with few values: sum W over each pair of values."""
        out = np.empty(self.size)
        for f in range(self.size):
            values = batches.densify(self.batch.take([f]), self.width)[0]
            atoms, codes = np.unique(values, return_inverse=True)
            indicators = np.eye(atoms.size)[codes]
            indicators -= indicators.mean(axis=0)
            pooled = (indicators.T @ weights.times(indicators))[np.tril_indices(atoms.size, -1)]
            pairs = pairwise.condensed(atoms[None], self.scales[f : f + 1], *self.shape)
            out[f] = -2 * pairs[0] @ pooled
        return out

    def _linear(self, weights: Weights) -> Floats:
        """xᵀWx."""
        if isinstance(weights, Factor):
            loads = batches.project(self.batch, floats(weights.columns.T)) / self.scales[:, None]
            return (loads**2 * weights.signs).sum(axis=1)
        if isinstance(weights, Groups):
            means = np.nan_to_num(batches.level_means(self.batch, weights.codes, weights.sizes))
            means /= self.scales[:, None]
            means -= ((means * weights.sizes).sum(axis=1) / self.n)[:, None]
            return (means**2 * weights.sizes).sum(axis=1) / self.n
        return self._pairwise(weights)

    def _pairwise(self, weights: Weights) -> Floats:
        if isinstance(weights, Groups):
            check_pairwise(int(self.batch.n_entries.max()))
            groups = weights.codes, weights.sizes
            return pairwise.with_groups(self.batch, self.scales, *self.shape, *groups)
        check_pairwise(self.width)
        out = np.zeros(self.size)
        tile_rows = max(8, _TILE_CELLS // self.width)
        for rows in self._dense_chunks():
            values = batches.densify(self.batch.take(rows), self.width)
            scales = self.scales[rows]
            for first in range(0, self.width, tile_rows):
                last = first + tile_rows
                tile = floats(weights.tile(slice(first, last), slice(last)))
                out[rows] += pairwise.with_tile(values, scales, *self.shape, tile, first)
        return out

    def _dense_chunks(self) -> list[slice]:
        step = max(1, (1 << 21) // self.width)
        return [slice(first, first + step) for first in range(0, self.size, step)]

    def times(self, columns: Floats) -> Floats:
        rows = floats(columns.mT if columns.ndim == 3 else columns.T[None])
        product = terms.kernel_times(self.batch, self.places, self.scales, *self.shape, rows)
        return product if self.present is None else product * self.present[:, None]

    def diagonals(self) -> Floats:
        if self._offsets is None:
            self._terms(1)
        assert self._offsets is not None
        homes = terms.atom_of_each(self.batch, self.places, self.width)
        halves = self._offsets[self.batch.start[:, None] + homes]
        return 2 * (halves if self.present is None else halves * self.present)

    def as_linear(self) -> Univariate | None:
        if self.on_levels or self.shape.is_linear:
            return None
        batch = self.for_means or self.batch
        return Univariate(batch, self.width, Shape(DISTANCE, 2.0), batch.ranges)

    def means(self) -> Floats:
        sums = batches.project(self.batch, np.ones((1, self.width)))[:, 0]
        return self.batch.anchors + sums / self.n

    def inner_by_pairs(self, many: Sequence[Weights]) -> Floats:
        """Return ⟨K, W⟩ for each feature and each W, by matrix products over pairs of samples."""
        lower = np.tri(self.width, k=-1, dtype=bool)
        out = np.empty((self.size, len(many)))
        for columns in slices(len(many), lower.size // 2, 4 * PRODUCT_CELLS):
            weights = np.array([each.tile()[lower] for each in many[columns]])
            for rows in slices(self.size, lower.size // 2, PRODUCT_CELLS):
                out[rows, columns] = -2 * self.take(np.arange(self.size)[rows]).pairs @ weights.T
        return out

    def has_short_cut(self, many: Sequence[Weights]) -> bool:
        is_smooth = self.shape.kind == GAUSSIAN or self.shape.is_linear or self.on_levels
        return is_smooth and self.width > 100 and isinstance(many[0], Groups | Factor)

    def _inner_each(self, many: Sequence[Weights]) -> Floats:
        if not self.has_short_cut(many):
            return super()._inner_each(many)
        features = (self.batch, self.places)
        out = np.empty((self.size, len(many)))
        forms, ranks = self._short_forms
        for first, columns, signs, owners in side_by_side.arranged(many):
            squares = side_by_side.squared_products(*features, forms, ranks, columns)
            sums = np.add.reduceat(squares[:, : signs.size] * signs, owners, axis=1)
            out[:, first : first + owners.size] = sums
        if (long := ranks < 0).any():
            out[long] = KernelMatrices._inner_each(self.take(long), many)
        return out

    @cached_property
    def _short_forms(self) -> tuple[Floats, Ints]:
        return side_by_side.short_forms(self.batch, self.scales, *self.shape)

    def non_modal_counts(self) -> Ints:
        return np.where(self.batch.has_common_value, self.batch.n_entries, self.n)

    def patterns(self, rows: Ints) -> Patterns:
        return patterns.of_features(self.batch.take(rows), self.scales[rows], *self.shape)

    def log_arrangements(self) -> Floats:
        return patterns.log_arrangements(self.batch, log_factorials(self.width))

    def entry_table(self, row: int) -> EntryTable:
        one = self.take(np.array([row]))
        offsets = terms.centred_terms(one.batch, one.scales, *self.shape, 1)[1]
        part = slice(one.batch.start[0], one.batch.start[0] + one.batch.n_atoms[0])
        repeats = one.batch.tally[part].astype(int)
        atoms = one.batch.atom[part]
        values = (atoms - atoms[one.batch.anchor[0]]) / one.scales[0]
        return EntryTable.kernel(values.repeat(repeats), offsets[part].repeat(repeats), self.shape)

    def _pairs(self) -> Floats:
        return pairwise.condensed(batches.densify(self.batch, self.width), self.scales, *self.shape)

    def _terms(self, order: int) -> Floats:
        if not (self.shape.kind == GAUSSIAN or self.shape.is_markov or self.shape.is_linear):
            check_pairwise(int(self.batch.n_atoms.max()))
        if order == 0 and not np.isnan(self._traces).all():
            table = np.zeros((self.size, N_TERMS))
            unknown = np.isnan(self._traces)
            table[:, T] = self._traces
            if unknown.any():
                table[unknown] = self.take(unknown)._terms(1)
            return table
        if order == 3 and (self.shape.kind == GAUSSIAN or self.on_levels):
            found = gaussian_terms(self.batch, self.scales)
            if (left := found[:, T] == 0).any():
                found[left] = self.take(left)._terms_with_bins()
            return found
        found, self._offsets = terms.centred_terms(self.batch, self.scales, *self.shape, order)
        return found

    def _terms_with_bins(self) -> Floats:
        """The skewness needs about 1%, so a feature with many values gets it from fewer."""
        coarse = batches.merged(self.batch, self.scales * _BIN_WIDTH)
        table = terms.centred_terms(coarse, self.scales, *self.shape, 3)[0]
        rows = coarse.n_atoms < self.batch.n_atoms
        if rows.any():
            exact = self.take(rows)._terms(2)
            exact[:, T3:] = table[rows, T3:] * (exact[:, [T2]] / table[rows][:, [T2]]) ** 1.5
            table[rows] = exact
        return table

    def inner_and_trace(self, weights: Weights, adjustment: Adjustment) -> tuple[Floats, Floats]:
        """Compute the statistic and the adjusted trace in one pass over the samples, if possible.

        The adjusted trace is the weighted trace, less the part that the covariates explain.
        """
        is_quick = self._is_spectral & (self.width >= _FEWEST_FOR_ONE_PASS)
        if not (isinstance(weights, Factor) and weights.binned is None and is_quick.any()):
            return super().inner_and_trace(weights, adjustment)
        roots = adjustment.roots[0]
        covariates = (adjustment.basis[0, 1:] * roots).T
        signs = np.append(weights.signs, np.zeros(covariates.shape[1]))
        factor = binned.BinnedFactor.whole(np.hstack([weights.columns, covariates]), signs)
        factor.local[:, 0] = roots**2  # They sum to n, as the ones that they replace do.
        # W's columns are small, but none of them may be neglected.
        factor.local_sizes[1 : 1 + signs.size] = 1.0
        inner, table = np.empty(self.size), np.zeros((self.size, N_TERMS))
        sums = binned.with_factor(self.batch.take(is_quick), self.scales[is_quick], factor)
        inner[is_quick], whole, explained = sums.T
        table[is_quick, T] = np.where(whole - explained > 1e-9 * whole, whole - explained, 0.0)
        if not is_quick.all():
            rest = self.take(~is_quick)
            inner[~is_quick], table[~is_quick] = rest.inner_and_trace(weights, adjustment)
        return inner, table

    def _adjusted_terms(self, adjustment: Adjustment) -> Floats:
        if not (self.shape.kind == GAUSSIAN or self.shape.is_markov or self.shape.is_linear):
            check_pairwise(int(self.batch.n_atoms.max()))
        return adjusted_terms(self.batch, self.places, self.scales, *self.shape, adjustment)


def _for_rows(weights: Weights, rows: Bools) -> Weights:
    if not isinstance(weights, Groups):
        return weights
    codes = weights.codes
    sizes = weights.sizes
    return Groups(
        codes[rows] if len(codes) > 1 else codes, sizes[rows] if len(sizes) > 1 else sizes
    )
