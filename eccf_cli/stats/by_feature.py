"""Tests in which each feature has a W of its own, so that many are still computed together.

A feature with gaps is tested as if the study had only the samples that it has. A categorical
feature against a continuous response makes W itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.variables import Variable
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.single import stacks
from eccf_cli.engine.weights import Groups, Stack
from eccf_cli.stats.design import Design, covariate_columns, log_multinomial


@dataclass(frozen=True)
class WeightsByFeature:
    """What takes the place of a hypothesis's W, covariates and arrangements, feature by feature."""

    weights: Groups | Stack
    log_arrangements: Floats
    basis: Floats | None = None  # as `KernelMatrices.terms` takes it
    rank: Ints | int = 1  # of the covariates, with the intercept

    @classmethod
    def of(cls, groups: Groups) -> WeightsByFeature:
        return cls(groups, log_multinomial(groups.sizes))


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


def basis_by_feature(design: Design, present: Bools) -> Stack | None:
    """`Design.basis` on each feature's samples. Its unused rows are zero."""
    if design.basis is None:
        return None

    def rows(covariate: Variable) -> Floats:
        if covariate.is_categorical or design.linear_covariates:
            shared = covariate_columns(covariate, as_line=True).T
            return np.broadcast_to(shared, (len(present), *shared.shape))
        line = 2 * ranks_where_present(covariate.values, present) / present.sum(axis=1)[:, None]
        return np.stack([line, line * line, line * line * line], axis=1)

    stacked = floats(np.concatenate(list(map(rows, design.covariates)), axis=1))
    nothing = np.empty((1, 0, present.shape[1]))
    return Stack(stacked, stacks.orthonormalise(stacked, floats(present), nothing))


def groups_after(basis: Floats, codes: Ints, sizes: Floats, present: Bools) -> Stack:
    """(P_{Z,y} − P_Z)/n for each feature. `codes` has a row for each, or one for all."""
    # The largest level adds nothing to the others and the intercept.
    levels = np.argsort(-sizes, axis=1, kind="stable")[:, 1:]
    rows = floats(codes[:, None] == levels[:, :, None])
    ranks = stacks.orthonormalise(rows, floats(present), floats(basis))
    rows /= np.sqrt(sizes.sum(axis=1))[:, None, None]
    return Stack(rows, ranks)
