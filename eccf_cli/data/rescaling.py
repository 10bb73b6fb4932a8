"""`--normalise`: giving every sample the same median, or the same distribution, of logs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.blocks import Block
from eccf_cli.errors import DataError


@dataclass(frozen=True, eq=False)
class Rescaling:
    """For each sample, a rising function that is straight between its knots."""

    knots: Sequence[Floats]
    heights: Sequence[Floats]

    @classmethod
    def of(cls, method: str, logs: Floats) -> Rescaling:
        """Fit it to features × samples. Each sample counts the values that it has."""
        columns = [np.sort(column[~np.isnan(column)]) for column in logs.T]
        if any(column.size < 2 for column in columns):
            raise DataError("--normalise needs at least two values in every sample.")
        return cls._by_medians(logs, columns) if method == "median" else cls._to_quantiles(columns)

    @classmethod
    def _by_medians(cls, logs: Floats, columns: list[Floats]) -> Rescaling:
        """Shift each sample by its median difference from the features' means.

        That is the median of ratios (Anders and Huber 2010). It is far less noisy than the median
        of the logs themselves, and does not depend on which features a sample lacks.
        """
        if np.mean([np.median(column) == column[0] for column in columns]) > 0.5:
            raise DataError(
                "--normalise median cannot work: in most samples, over half of the values are the "
                "least one. Pass --na 0 if zeros are missing values, or give the raw counts."
            )
        knots = [column[[0, -1]] for column in columns]
        logs = logs[np.fmin.reduce(logs, axis=1) < np.fmax.reduce(logs, axis=1)]
        shifts = np.nanmedian(logs - np.nanmean(logs, axis=1, keepdims=True), axis=0)
        return cls(knots, [ends - shift for ends, shift in zip(knots, shifts, strict=True)])

    @classmethod
    def _to_quantiles(cls, columns: list[Floats]) -> Rescaling:
        """Map each value to the mean quantile at its mid-rank (Bolstad et al. 2003)."""
        grid = np.linspace(0, 1, max(column.size for column in columns))
        quantiles = (np.interp(grid, np.linspace(0, 1, x.size), x) for x in columns)
        target = sum(quantiles) / len(columns)
        knots = []
        heights = []
        for column in columns:
            distinct, firsts, ties = np.unique(column, return_index=True, return_counts=True)
            knots.append(distinct)
            heights.append(np.interp((firsts + (ties - 1) / 2) / (column.size - 1), grid, target))
        return cls(knots, heights)

    def apply(self, block: Block) -> Block:
        """Rescale a block's continuous features."""
        values = block.dense()
        by_sample = zip(values.T, self.knots, self.heights, strict=True)
        rescaled = np.column_stack([np.interp(*each) for each in by_sample])
        return replace(block, values=np.where(block.categorical[:, None], values, rescaled))
