"""The test of trends as a per-feature test: a block's columns in every subset."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from eccf_cli.arrays import TINY, Bools, Column, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK, TOO_FEW
from eccf_cli.methods.trends.study import FEWEST_ROWS
from eccf_cli.stats.multiple import SMALLEST_P
from eccf_cli.stats.trends.smoothing import Smoother
from eccf_cli.stats.trends.statistic import TrendTest


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """One subset's rows, and the test on them."""

    name: str | None
    rows: Ints
    test: TrendTest
    smoother: Smoother
    min_detected: int

    def values_of(self, block: Block) -> Any:
        """Return the block's values on these rows."""
        if self.rows.size == block.values.shape[1]:
            return block.values
        return block.on_samples(self.rows).values

    def columns(self, block: Block) -> dict[str, Column]:
        """Return the block's results here. `grid` is the index of the one with the least p."""
        values = self.values_of(block)
        size = len(block)
        columns: dict[str, Column] = {
            "detected": replace(block, values=values, detected=None).detection_counts(),
            "log_p": np.full(size, np.nan),
            "score": np.full(size, np.nan),
            "grid": np.zeros(size, np.int64),
            **{f"peak{k}": np.full(size, np.nan) for k in range(self.smoother.positions.shape[1])},
        }
        columns["status"] = np.where(columns["detected"] < self.min_detected, FILTERED, TOO_FEW)
        wanted = np.flatnonzero(columns["status"] == TOO_FEW)
        for rows, present in _by_missing_pattern(values, wanted):
            if present is None or present.sum() >= FEWEST_ROWS:
                self._enter(values if rows.size == size else values[rows], rows, present, columns)
        is_tested = columns["status"] == OK
        columns["p_value"] = np.maximum(np.exp(columns["log_p"]), SMALLEST_P)
        columns["scale"] = np.where(is_tested, self.test.pyramid.widths[columns["grid"]], np.nan)
        return columns

    def _enter(
        self, values: Any, rows: Ints, present: Bools | None, columns: dict[str, Column]
    ) -> None:
        """Test features that have the same rows, as if the others had no depth."""
        test = self.test
        smoother = self.smoother
        if present is not None:
            test = replace(test, depths=test.depths * present)
            smoother = replace(smoother, depths=test.depths)
        results = test(test.trimmed(_as_sparse(values, present, test.are_counts)))
        varies = (results.variances > 0).any(axis=1)
        columns["status"][rows] = np.where(varies, OK, CONSTANT)
        entered = {"log_p": results.log_p, "score": results.score, "grid": results.best}
        entered |= {f"peak{k}": peaks for k, peaks in enumerate(smoother.peaks(results).T)}
        for name, column in entered.items():
            columns[name][rows[varies]] = column[varies]


def _by_missing_pattern(values: Any, wanted: Ints) -> Iterator[tuple[Ints, Bools | None]]:
    """Give the wanted features that lack the same rows, and which rows they have if not all."""
    is_complete = ~np.isnan(np.asarray(values.sum(axis=1)).ravel())[wanted]
    if is_complete.any():
        yield wanted[is_complete], None
    patterns: dict[bytes, list[int]] = {}
    for row in wanted[~is_complete].tolist():
        dense = values[[row]].toarray()[0] if sparse.issparse(values) else values[row]
        patterns.setdefault(np.isnan(dense).tobytes(), []).append(row)
    for pattern, rows in patterns.items():
        yield np.array(rows), ~np.frombuffer(pattern, bool)


def _as_sparse(values: Any, present: Bools | None, are_counts: bool) -> Any:
    """Return the values that are present as a CSR matrix. Counts store no zeros.

    Dense measurements are standardised, which changes no result and keeps the sums accurate.
    """
    if are_counts or sparse.issparse(values):
        matrix = sparse.csr_matrix(values, copy=True)
        if present is not None:
            matrix.data[np.isnan(matrix.data)] = 0
        matrix.eliminate_zeros()
        return matrix
    count, width = values.shape
    columns = np.arange(width) if present is None else np.flatnonzero(present)
    known: Floats = values[:, columns]
    known = known - np.median(known, axis=1, keepdims=True)
    known /= np.maximum(np.abs(known).max(axis=1, keepdims=True), TINY)
    stored = known.ravel(), np.tile(columns, count), np.arange(count + 1) * columns.size
    return sparse.csr_matrix(stored, values.shape)


def columns_in(regions: Sequence[Region], block: Block) -> dict[str, Column]:
    """Return subsets × features of each column."""
    if len(regions) > 1:
        block = block.by_sample()
    by_region = [region.columns(block) for region in regions]
    return {name: np.array([each[name] for each in by_region]) for name in by_region[0]}
