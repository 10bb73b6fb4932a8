"""What is kept of very many p-values, in memory that does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints

_BINS_PER_E_FOLD = 50_000
_LEAST_BINNED = 1e-12


@dataclass(frozen=True, eq=False)
class Tail:
    """The p-values that were not written, as a count and a largest value for each narrow bin."""

    bins: Ints  # They rise with the p-values.
    counts: Ints
    largest: Floats

    @classmethod
    def of(cls, p_values: Floats) -> Tail:
        """Bin some p-values."""
        bins = np.floor(_BINS_PER_E_FOLD * np.log(np.maximum(p_values, _LEAST_BINNED)))
        return cls.joined([cls(bins.astype(np.int64), np.ones(p_values.size, np.int64), p_values)])

    @classmethod
    def joined(cls, parts: list[Tail]) -> Tail:
        """Add up several."""
        bins, codes = np.unique(np.concatenate([x.bins for x in parts]), return_inverse=True)
        largest = np.zeros(bins.size)
        np.maximum.at(largest, codes, np.concatenate([x.largest for x in parts]))
        counts = np.bincount(codes, np.concatenate([x.counts for x in parts]), bins.size)
        return cls(bins, counts.astype(np.int64), largest)


def q_values(written: Floats, tail: Tail, tested: int) -> Floats:
    """Return the Benjamini–Hochberg q-values of the smallest p-values among all those `tested`.

    A q-value also depends on the larger p-values, which the `tail` gives to five digits. Any that
    are in neither count as 1, which can only raise it.
    """
    order = np.flatnonzero(~np.isnan(written))
    order = order[np.argsort(written[order], kind="stable")]
    beyond = (tail.largest * tested / (order.size + tail.counts.cumsum())).min(initial=1.0)
    ratios = written[order] * tested / np.arange(1, order.size + 1)
    result = np.full(written.size, np.nan)
    result[order] = np.minimum(np.minimum.accumulate(ratios[::-1])[::-1], beyond)
    return result
