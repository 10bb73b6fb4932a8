"""Tests in which each feature has a W of its own, so that many are still computed together.

A feature with gaps is tested as if the study had only the samples that it has. A categorical
feature against a continuous response makes W itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.single import stacks
from eccf_cli.engine.weights import Groups, Stack
from eccf_cli.stats.covariates import Adjusted, Covariates
from eccf_cli.stats.design import Design, covariate_columns, is_skewed, log_multinomial


@dataclass(frozen=True)
class WeightsByFeature:
    """What takes the place of a hypothesis's W, covariates and arrangements, feature by feature."""

    weights: Groups | Stack
    log_arrangements: Floats
    adjusted: Adjusted | None = None
    groups: Groups | None = None  # that a categorical feature forms

    @classmethod
    def of(cls, groups: Groups) -> WeightsByFeature:
        return cls(groups, log_multinomial(groups.sizes), None, groups)


def level_sizes(codes: Ints, n_levels: int, present: Bools) -> Floats:
    """Features × levels of the samples that are present."""
    cells = np.arange(len(present))[:, None] * n_levels + codes
    counts = np.bincount(cells[present], minlength=len(present) * n_levels)
    return floats(counts.reshape(-1, n_levels))


def ranks_where_present(values: Floats, present: Bools) -> Floats:
    """Features × samples of centred mid-ranks among the samples that are present; else 0."""
    distinct, codes = np.unique(values, return_inverse=True)
    sizes = level_sizes(codes, distinct.size, present)
    ranks = sizes.cumsum(axis=1) - 0.5 * (sizes + present.sum(axis=1)[:, None])
    return ranks[:, codes] * present


def covariates_where_present(design: Design, present: Bools) -> Covariates:
    """`Design.basis` on each feature's samples."""
    parts = [np.empty((len(present), 0, present.shape[1]))]
    for covariate in design.covariates:
        shared = covariate_columns(covariate, as_line=True).T
        parts.append(np.broadcast_to(shared, (len(present), *shared.shape)))
        if not (covariate.is_categorical or design.linear_covariates):
            line = 2 * ranks_where_present(covariate.values, present) / present.sum(axis=1)[:, None]
            means = (shared * present).sum(axis=1, keepdims=True) / present.sum(axis=1)[:, None]
            extra = line * is_skewed((shared - means) * present, line)[:, None]
            parts.append(np.stack([extra, line * line, line * line * line], axis=1))
    stacked = floats(np.concatenate(parts, axis=1))
    ranks = stacks.orthonormalise(stacked, floats(present), parts[0][:1])
    return Covariates(present, stacked[:, : ranks.max()])


def adjusted_groups(codes: Ints, covariates: Covariates) -> Adjusted:
    """`codes` has a row for each set of samples, or one for all.

    W has the trace of a projection, so that the score is a share of what the covariates leave.
    """
    residuals, sizes = covariates.level_residuals(codes)
    # The largest level adds nothing to the others and the intercept.
    levels = np.argsort(-sizes, axis=1, kind="stable")[:, 1:]
    present = np.broadcast_to(covariates.present, (len(sizes), codes.shape[1]))
    ranks = stacks.orthonormalise(
        floats(codes[:, None] == levels[:, :, None]), floats(present), floats(covariates.basis)
    )
    rows = residuals / np.sqrt(np.maximum(sizes, 1))[:, :, None]
    if sizes.shape[1] == 2:  # each level's residuals are minus the other's
        rows = rows[:, :1]
    return Adjusted.of(rows, covariates, ranks / covariates.n)
