"""The spread between subjects, each of which gives one sample in a level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.methods.contrasts.values import Summed
from eccf_cli.methods.spread.evidence import (
    Evidence,
    levels_measured,
    levels_off,
    mean_coefficients,
    sample_depths,
)
from eccf_cli.methods.spread.layout import Layout
from eccf_cli.runtime.chunks import CACHE_CELLS, chunks
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.spread import counts, measurements
from eccf_cli.stats.spread.counts import LEAST_SQUARED_MEANS, CountSpreads


def between_subjects(
    layout: Layout, sums: Summed, are_counts: bool, resources: Resources
) -> Evidence:
    """Return the evidence of samples that are one subject each."""
    depths = shares = None
    if are_counts:
        depths, shares = sample_depths(layout, sums)

    def of_features(rows: Ints) -> Evidence:
        """Return the evidence on these features."""
        values = sums.values[np.ix_(rows, layout.samples)]
        own = _measured(layout, values) if depths is None else _counted(layout, values, depths)
        return replace(own, kept=rows[own.kept])

    pieces = chunks(np.arange(len(sums.values)), layout.samples.size, CACHE_CELLS)
    evidence = Evidence.joined(list(resources.map(of_features, pieces)))
    if depths is None or shares is None:
        return evidence
    return replace(evidence, depths=depths[layout.model.pseudobulk.codes] * shares)


def _counted(layout: Layout, values: Floats, depths: Floats) -> Evidence:
    members = layout.members
    rates = values @ members / np.maximum(depths @ members, TINY)
    is_seen = rates**2 * (depths**2 @ members) >= LEAST_SQUARED_MEANS
    # One huge count is no sign that the others are seen.
    is_seen &= (values > 0) @ members >= 3
    kept = np.flatnonzero(is_seen.any(axis=1))
    coefficients, means = counts.fit_means(layout.centres, values[kept], depths)
    points = counts.transform_points(means, np.ones(depths.size), layout.levels, is_seen[kept])
    leverages = layout.centres.leverages(counts.mean_weights(means))
    is_used = is_seen[kept][:, layout.levels] & (leverages < 0.9)
    return Evidence(
        kept=kept,
        spreads=CountSpreads.of(values[kept], means, leverages, points, is_used),
        coefficients=coefficients[:, : layout.model.regression.columns.shape[1]],
        is_seen=is_seen,
        is_off=levels_off(is_seen, rates),
    )


def _measured(layout: Layout, values: Floats) -> Evidence:
    present, is_clear, is_absent = levels_measured(values, layout.members)
    is_seen = is_clear & (present >= layout.fewest)
    kept = np.flatnonzero(is_seen.any(axis=1))
    seen = np.where(is_seen[kept][:, layout.levels], values[kept], np.nan)
    losses, deviations = measurements.losses_about_fit(layout.centres, seen)
    return Evidence(
        kept=kept,
        spreads=losses,
        for_ratios=deviations,
        coefficients=mean_coefficients(layout, values[kept]),
        is_seen=is_seen,
        is_off=is_absent & ~is_seen,
    )
