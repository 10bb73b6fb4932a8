"""The test of a shift in the mean, under a design."""

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.single.points import linear_sums
from eccf_cli.stats.design import extend_basis
from eccf_cli.stats.hypothesis import Hypothesis


def shift_statistics(features: FeatureBatch, hypothesis: Hypothesis) -> Floats:
    """As Welch's t, for two levels. It is NaN where there is no such test."""
    out, whole, design = (
        np.full(features.rows.size, np.nan),
        features.is_complete,
        hypothesis.design,
    )
    if len(hypothesis.levels.levels or ()) != 2 or not whole.any():
        return out
    batch = features.batch.take(whole)
    if design.replicates is not None:
        model = hypothesis.point_model
        out[whole] = -special.ndtri(
            model.p_values(linear_sums(batch, batch.ranges, model.layout)) / 2
        )
    elif design.basis is not None and not design.is_restricted:
        added = extend_basis(design.basis, hypothesis.levels.values[:, None])
        parts = batches.project(batch, floats(np.hstack([design.basis, added]).T))
        left = batches.deviations(batch) ** 2 * (batch.n - 1) - (parts**2).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            out[whole] = parts[:, -1] / np.sqrt(left / (features.width - design.rank - 1))
    return out
