"""Each row's depth: its total, without the features that dominate some part of the tissue."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.names import readable_names
from eccf_cli.data.normalisation import all_numbers
from eccf_cli.errors import counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.trends.study import Tissue
from eccf_cli.stats.trends.statistic import Pyramid

DOMINANT_SHARE = 0.05
_FEWEST_READS = 1000  # At a corner, for a share there to count.
_MOST_LEFT_OUT = 0.5  # Of all the reads.
_SMALL_PANEL = 1000  # Features.


@dataclass(frozen=True, eq=False)
class _Corners:
    """The corners of every subset's third grid that have enough reads."""

    weights: Any  # Sparse rows × corners.
    reads: Floats

    def dominant(self, block: Block) -> tuple[Block, Floats]:
        """Return the features that take too large a share at a corner, and their largest shares."""
        from scipy import sparse

        values = sparse.csr_matrix(block.values)
        values.data = np.nan_to_num(values.data, copy=np.isnan(values.data.sum()))
        shares = ((values @ self.weights).toarray() / self.reads).max(axis=1)
        rows = np.flatnonzero(shares > DOMINANT_SHARE)
        return block.with_rows(rows, values[rows]), shares[rows]


def depths_of(
    tissue: Tissue, parts: Sequence[tuple[Ints, Pyramid]], column: str | None, journal: Journal
) -> Floats:
    """Return each row's depth, with a mean of 1. `parts` are the subsets' rows and grids."""
    if not tissue.are_counts:
        return np.ones(len(tissue.strata))
    if column:
        depths = tissue.study.variables[column].values
        journal.note(f"Counts are set against {column}.")
    else:
        assert tissue.study.survey is not None
        profile = tissue.study.survey.main.profile
        # A row may have reads of nothing but the features that are left out.
        depths = np.maximum(
            profile.totals - _dominant_reads(tissue, profile.totals, parts, journal), 0.5
        )
        if profile.features < _SMALL_PANEL:
            journal.note(
                f"With only {counted(profile.features, 'feature')}, the totals may follow the "
                "kinds of cell, and a trend is one in a feature's share. --depth takes another "
                "measure, such as a cell's area."
            )
    return depths / depths.mean()


def _dominant_reads(
    tissue: Tissue, totals: Floats, parts: Sequence[tuple[Ints, Pyramid]], journal: Journal
) -> Floats:
    """Return each row's reads of the dominant features, which would lower all the others."""
    from scipy import sparse

    everyone = sparse.identity(totals.size, format="csc")
    by_subset = [everyone[:, rows] @ x.grids[x.third].weights() for rows, x in parts]
    weights = sparse.hstack(by_subset, format="csc")
    reads = totals @ weights
    if not (has_enough := reads >= _FEWEST_READS).any():
        return np.zeros(totals.size)
    corners = _Corners(weights[:, has_enough].tocsr(), reads[has_enough])
    blocks = all_numbers(tissue.features).map(corners.dominant, "Finding depths", reports=False)
    pieces, shares = zip(*blocks, strict=True)
    dominant = concatenate(pieces, totals.size)
    overall = np.asarray(dominant.values.sum(axis=1)).ravel() / totals.sum()
    if overall.sum() > _MOST_LEFT_OUT:
        # In a small panel many features are large. Those whose share changes most go first.
        excess = np.concatenate(shares) - overall
        order = np.argsort(-excess, kind="stable")
        order = order[excess[order] > DOMINANT_SHARE]
        kept = order[overall[order].cumsum() <= _MOST_LEFT_OUT]
        if kept.size < order.size:
            journal.warn(
                "A few features hold most of the reads and change with position, so the totals are "
                "a poor measure of depth, and every feature may seem to vary. Give one with "
                "--depth."
            )
        dominant = dominant.take(np.sort(kept))
    if not len(dominant):
        return np.zeros(totals.size)
    names = readable_names(dominant.names, dominant.annotation)
    journal.note(
        f"The totals leave out {examples(names, 12)}, with over {DOMINANT_SHARE:.0%} of the reads "
        "in some region."
    )
    journal.record(left_out_of_totals=dominant.names.tolist())
    return dominant.sample_sums()
