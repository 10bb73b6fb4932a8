"""Trials for features that lack some samples. Each is tested on the samples that it has."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools
from eccf_cli.data.variables import joint_codes
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.screen.cohorts import (
    Cohort,
    Trial,
    can_share,
    complete,
    is_tame,
    kernel_matrices,
)
from eccf_cli.stats.design import log_multinomial
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.own import Own, level_sizes, own_basis
from eccf_cli.stats.problem import Problem
from eccf_cli.stats.responses.base import MOST_OWN_RANK
from eccf_cli.stats.responses.groups import Grouped

_STACKED_CELLS = 1 << 16
_FEWEST_STACKED = 12  # samples beyond the covariates


def with_gaps(cohort: Cohort, problems: Sequence[Problem], null: NullChoice) -> Iterator[Trial]:
    """Together where that is possible, and otherwise with a problem for each pattern of gaps."""
    first = problems[0]
    is_plain = isinstance(first.kind, Grouped) and first.design.basis is None
    for piece in [cohort] if is_plain else cohort.pieces(_STACKED_CELLS):
        present = ~np.isnan(piece.block.dense())
        for index, problem in enumerate(problems):
            together = (_by_level_sizes if is_plain else _stacked)(piece, present, problem, null)
            if together:
                yield replace(together, index=index)
            for alike, samples in piece.take(
                ~np.isin(piece.rows, together.rows if together else [])
            ).by_pattern():
                for trial in complete(alike, [problem.take(samples)]):
                    yield replace(trial, index=index)


def _by_level_sizes(
    cohort: Cohort, present: Bools, problem: Problem, null: NullChoice
) -> Trial | None:
    """Against plain groups, a feature's W follows from how many samples it has in each."""
    assert isinstance(problem.kind, Grouped)
    sizes = problem.kind.own_groups(present).sizes
    chosen = can_share(problem, sizes, null) & (np.count_nonzero(sizes, axis=1) > 1)
    chosen &= is_tame(cohort.batch, problem)
    if not chosen.any():
        return None
    batch, groups = cohort.batch.take(chosen), Groups(problem.kind.groups.codes, sizes[chosen])
    matrices = kernel_matrices(batch, problem, cohort.is_categorical)
    directions = None if cohort.is_categorical else partial(problem.kind.directions, batch, groups)
    return Trial(0, cohort.rows[chosen], matrices, problem, Own.of(groups), directions)


def _stacked(cohort: Cohort, present: Bools, problem: Problem, null: NullChoice) -> Trial | None:
    """Features with few values are left out: their p-values are counted on a whole W."""
    codes = joint_codes(problem.response)
    if cohort.is_categorical or (problem.is_categorical and codes.max() > MOST_OWN_RANK):
        return None
    sizes = level_sizes(codes, codes.max() + 1, present)
    chosen = can_share(problem, sizes, null) & (np.count_nonzero(sizes, axis=1) > 1)
    chosen &= is_tame(cohort.batch, problem) & ~cohort.batch.has_few_values
    chosen &= cohort.batch.n >= problem.design.rank + _FEWEST_STACKED
    if not chosen.any():
        return None
    basis = own_basis(problem.design, present[chosen])
    weights = problem.kind.own_weights(present[chosen], basis, problem.measure.resources)
    kept = weights.trace() > 1e-6 / problem.n  # the covariates may leave nothing of the response
    if not kept.any():
        return None
    chosen[chosen.copy()] = kept
    own = Own(weights.of_features(kept), log_multinomial(sizes[chosen]))
    if basis is not None:
        own = replace(own, basis=basis.rows[kept].mT, rank=1 + basis.ranks[kept])
    batch = cohort.batch.take(chosen)
    matrices = kernel_matrices(batch, problem, categorical=False)
    for matrix in matrices:
        matrix.present = present[chosen]
    directions = partial(problem.kind.own_directions, batch, present[chosen])
    return Trial(0, cohort.rows[chosen], matrices, problem, own, directions)
