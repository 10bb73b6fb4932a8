"""The spread of the rows within each replicate, which takes a further pass over the matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from eccf_cli.arrays import TINY, Bools, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.features import Features
from eccf_cli.data.variables import renumbered
from eccf_cli.errors import DataError
from eccf_cli.methods.contrasts.values import Summed
from eccf_cli.methods.spread.evidence import (
    Evidence,
    levels_measured,
    levels_off,
    mean_coefficients,
    sample_depths,
)
from eccf_cli.methods.spread.layout import FEWEST_ROWS, Layout
from eccf_cli.runtime.chunks import DENSE_CELLS, chunks
from eccf_cli.stats.spread import counts, measurements
from eccf_cli.stats.spread.counts import LEAST_SQUARED_MEANS, CountSpreads

_STEPS_PER_DOUBLING = 3  # Of depth. The cells of one step and sample share their weight.


def within_replicates(
    layouts: Sequence[Layout], sums: Summed, features: Features, are_counts: bool
) -> list[Evidence | DataError]:
    """Return each subset's evidence from its replicates' rows, or the reason why it has none."""
    readers: list[_CountedRows | _MeasuredRows | DataError] = []
    for layout in layouts:
        try:
            readers.append(_CountedRows.of(layout, sums) if are_counts else _MeasuredRows(layout))
        except DataError as error:
            readers.append(error)
    usable = [reader for reader in readers if not isinstance(reader, DataError)]
    positions = sums.features.positions[~sums.lacks_counts]
    read = partial(_read_block, usable, sums.features.positions, positions)
    by_block = list(features.unselected().map(read, "Measuring spread", reports=False))
    found = (Evidence.joined(parts) for parts in zip(*by_block, strict=True))
    return [x if isinstance(x, DataError) else x.completed(next(found), sums) for x in readers]


def _read_block(
    readers: Sequence[_CountedRows | _MeasuredRows], positions: Ints, complete: Ints, block: Block
) -> list[Evidence]:
    """Return each subset's evidence on the block's features, which it numbers by `positions`."""
    block = block.take(np.isin(block.positions, positions))
    numbers = np.searchsorted(positions, block.positions)
    is_complete = np.isin(block.positions, complete)
    if len(readers) > 1:
        block = block.by_sample()
    found = []
    for reader in readers:
        rows = reader.layout.rows
        is_whole = rows.size == block.values.shape[1]
        own = reader.evidence(block if is_whole else block.on_samples(rows), is_complete)
        found.append(replace(own, kept=numbers[own.kept]))
    return found


@dataclass(frozen=True, eq=False)
class _MeasuredRows:
    """Reads the measurements of a subset's rows."""

    layout: Layout

    def evidence(self, block: Block, is_complete: Bools) -> Evidence:
        """Return the block's evidence, but for the coefficients. Gaps do no harm here."""
        pieces = chunks(np.arange(max(len(block), 1)), block.values.shape[1], DENSE_CELLS)
        parts = []
        for rows in pieces:
            own = self._of_values(block.take(rows[rows < len(block)]).dense())
            parts.append(replace(own, kept=rows[own.kept]))
        return Evidence.joined(parts)

    def _of_values(self, values: Floats) -> Evidence:
        layout = self.layout
        codes = layout.model.pseudobulk.codes
        losses = measurements.within_samples(values, codes, FEWEST_ROWS)
        _, is_clear, is_absent = levels_measured(values, layout.members[codes])
        is_seen = is_clear & ((losses.sizes > 0) @ layout.members >= layout.fewest)
        kept = np.flatnonzero(is_seen.any(axis=1))
        losses = replace(losses, sizes=losses.sizes * is_seen[:, layout.levels])
        return Evidence(
            kept=kept,
            spreads=losses.take(kept),
            coefficients=np.empty((kept.size, 0)),
            is_seen=is_seen,
            is_off=is_absent & ~is_seen,
        )

    def completed(self, evidence: Evidence, sums: Summed) -> Evidence:
        """Add the coefficients of the replicates' means."""
        means = sums.values[np.ix_(evidence.kept, self.layout.samples)]
        return replace(evidence, coefficients=mean_coefficients(self.layout, means))


@dataclass(frozen=True, eq=False, kw_only=True)
class _CountedRows:
    """Reads the counts of a subset's cells, at the cost of their non-zeros.

    A cell's expected count is its share of its sample's depth times the sample's count. Cells of
    one sample and about one depth form a bin, whose zeros need only be counted.
    """

    layout: Layout
    depths: Floats  # Of the samples.
    shares: Floats  # Of the rows.
    bins: Ints  # Of the rows.
    bin_samples: Ints
    bin_sizes: Floats
    bin_shares: Floats  # The harmonic mean of the rows'.
    least_shares: Floats

    @classmethod
    def of(cls, layout: Layout, sums: Summed) -> _CountedRows:
        """Normalise the samples, and bin their rows. Empty rows have a bin that takes no part."""
        depths, shares = sample_depths(layout, sums)
        codes = layout.model.pseudobulk.codes
        shares = np.maximum(shares, 1e-30)
        steps = np.floor(-_STEPS_PER_DOUBLING * np.log2(shares)).astype(np.int64)
        bins = renumbered(codes * (steps.max() + 1) + steps)
        sizes = np.bincount(bins).astype(float)
        least = np.ones(sizes.size)
        np.minimum.at(least, bins, shares)
        return cls(
            layout=layout,
            depths=depths,
            shares=shares,
            bins=bins,
            bin_samples=codes[np.unique(bins, return_index=True)[1]],
            bin_sizes=sizes,
            bin_shares=sizes / np.bincount(bins, 1 / shares),
            least_shares=least,
        )

    def evidence(self, block: Block, is_complete: Bools) -> Evidence:
        """Return the block's evidence, but for the coefficients."""
        layout = self.layout
        codes = layout.model.pseudobulk.codes
        values = sparse.csr_matrix(block.values)
        totals = _sums_in(values, np.nan_to_num(values.data), codes) * is_complete[:, None]
        squared_means = totals**2 * np.bincount(codes, self.shares**2)
        is_seen = squared_means @ layout.members >= LEAST_SQUARED_MEANS
        is_seen &= (totals > 0) @ layout.members >= layout.fewest
        kept = np.flatnonzero(is_seen.any(axis=1))
        rates = totals @ layout.members / np.maximum(self.depths @ layout.members, TINY)
        return Evidence(
            kept=kept,
            spreads=self._binned(values[kept], totals[kept], is_seen[kept]).merged(
                self.bin_samples
            ),
            coefficients=np.empty((kept.size, 0)),
            is_seen=is_seen,
            is_off=levels_off(is_seen, rates),
        )

    def _binned(self, values: sparse.csr_matrix, totals: Floats, is_seen: Bools) -> CountSpreads:
        """Return the spreads of features × bins, from the counts and the samples' sums of them."""
        layout = self.layout
        levels = layout.levels[self.bin_samples]
        totals_by_bin = totals[:, self.bin_samples] * layout.is_used[self.bin_samples]
        means = totals_by_bin * self.bin_shares
        is_filled = self.bin_shares > 1e-20
        points = counts.transform_points(means, self.bin_sizes * is_filled, levels, is_seen)
        is_used = is_seen[:, levels] & (totals_by_bin * self.least_shares >= points / 2)

        features = np.arange(len(totals)).repeat(np.diff(values.indptr))
        own_totals = totals[features, layout.model.pseudobulk.codes[values.indices]]
        inverses = 1 / np.maximum(own_totals * self.shares[values.indices], 1e-100)
        bases = np.maximum(1 - points[features, 0] * inverses, -1)
        powers = _sums_in(values, bases ** np.rint(values.data) - 1, self.bins)
        return CountSpreads(
            is_used * self.bin_sizes,
            transforms=1 + powers / self.bin_sizes,
            ratios=_sums_in(values, values.data * inverses, self.bins) / self.bin_sizes * is_used,
            inverse_means=1 / np.where(is_used, means, 1.0),
            leverages=np.broadcast_to(self.bin_shares, means.shape),
            points=points,
        )

    def completed(self, evidence: Evidence, sums: Summed) -> Evidence:
        """Add the coefficients of the replicates' sums, and the rows' depths."""
        layout = self.layout
        totals = sums.values[np.ix_(evidence.kept, layout.samples)]
        coefficients = counts.fit_means(layout.model.regression, totals, self.depths)[0]
        depths = self.depths[layout.model.pseudobulk.codes] * self.shares
        return replace(evidence, coefficients=coefficients, depths=depths)


def _sums_in(matrix: sparse.csr_matrix, values: Floats, codes: Ints) -> Floats:
    """Return features × codes of the sums of `values`, which lie where the matrix has entries."""
    shape = matrix.shape[0], codes.max() + 1
    return sparse.csr_matrix((values, codes[matrix.indices], matrix.indptr), shape).toarray()
