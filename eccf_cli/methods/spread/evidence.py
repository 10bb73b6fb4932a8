"""What a subset's values say of each feature's spread, for counts and for measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.methods.contrasts.values import Summed, effective_depths
from eccf_cli.methods.spread.layout import Layout
from eccf_cli.stats.spread.model import Spreads

_MOST_AT_FLOOR = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """The spreads of the features that some level sees well enough."""

    kept: Ints  # Those features, among all.
    spreads: Spreads
    coefficients: Floats  # Of their log means, in natural logs.
    is_seen: Bools  # All features × levels: whether the level can tell the feature's spread.
    is_off: Bools  # Likewise: whether it is nearly absent there.
    for_ratios: Spreads | None = None  # If the ratios rest on other values than the test does.
    depths: Floats | None = None  # Of the subset's rows, if the values are counts.

    @classmethod
    def joined(cls, parts: Sequence[Evidence]) -> Evidence:
        """Stack the evidence on several runs of features."""
        first = parts[0]
        kind = type(first.spreads)
        return replace(
            first,
            kept=np.concatenate([x.kept for x in parts]),
            spreads=kind.joined([x.spreads for x in parts]),
            coefficients=np.vstack([x.coefficients for x in parts]),
            is_seen=np.vstack([x.is_seen for x in parts]),
            is_off=np.vstack([x.is_off for x in parts]),
            for_ratios=first.for_ratios and kind.joined([x.for_ratios or x.spreads for x in parts]),
        )


def levels_off(is_seen: Bools, rates: Floats) -> Bools:
    """Tell which unseen levels have under a fifth of the rate of a level that is seen."""
    return ~is_seen & (5 * rates < (rates * is_seen).max(axis=1, keepdims=True))


def sample_depths(layout: Layout, sums: Summed) -> tuple[Floats, Floats]:
    """Return each sample's effective depth, as `diff` has it, and each row's share of that."""
    values = sums.values[:, layout.samples]
    depths = effective_depths(
        layout.model.smallest_level, sums.features.names, values, sums.in_totals
    )[1]
    codes = layout.model.pseudobulk.codes
    totals = sums.totals[layout.rows]
    return depths, totals / np.bincount(codes, totals)[codes]


def levels_measured(values: Floats, members: Floats) -> tuple[Floats, Bools, Bools]:
    """Return features × levels of the values present, whether few are at the floor, and most not.

    Values that tie at a feature's least are zeros, or were imputed. Their spread is only that of
    detection, which follows the mean.
    """
    present = ~np.isnan(values) @ members
    tied = (values == np.fmin.reduce(values, axis=1)[:, None]) @ members
    is_clear = tied <= np.maximum(_MOST_AT_FLOOR * present, 2)
    return present, is_clear, present - tied < 0.2 * members.sum(axis=0)


def mean_coefficients(layout: Layout, logs: Floats) -> Floats:
    """Return the least-squares coefficients of log₂ values, in natural logs."""
    return np.log(2) * layout.model.regression.least_squares(logs)[0].coefficients
