"""Sorting features into trials: who gets the kernel, and on which samples.

This is all that gaps and a feature's type change. Every trial is then scored in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eccf_cli.arrays import Ints, Texts
from eccf_cli.data.blocks import texts
from eccf_cli.engine import batch as batches
from eccf_cli.engine.repeated import EachLevel
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.screen.cohorts import (
    MISSING_LEVEL,
    Cohort,
    Trial,
    can_share,
    complete,
    is_tame,
    kernel_matrices,
)
from eccf_cli.methods.screen.gaps import with_gaps
from eccf_cli.methods.screen.swapped import as_groups
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.own import Own
from eccf_cli.stats.problem import Problem
from eccf_cli.stats.responses.groups import Grouped


def trials(cohort: Cohort, problems: Sequence[Problem], null: NullChoice) -> Iterator[Trial]:
    first = problems[0]
    if cohort.is_categorical and isinstance(first.measure, Ech) and first.kind.can_take_kernel:
        yield from as_groups(cohort, first, null)
        return
    whole = cohort.batch.n == cohort.width
    if whole.any():
        yield from complete(cohort.take(whole), problems)
    if not whole.all():
        yield from with_gaps(cohort.take(~whole), problems, null)


def trials_with_missing(
    cohort: Cohort, problems: Sequence[Problem], null: NullChoice
) -> Iterator[Trial]:
    """For features whose gaps count as one more value."""
    values = cohort.block.dense()
    present = ~np.isnan(values)
    if cohort.is_categorical:
        filled = np.where(present, values, MISSING_LEVEL)
        block = replace(cohort.block, values=filled)
        yield from trials(Cohort(cohort.rows, block, batches.from_dense(filled)), problems, null)
        return
    matrices = [kernel.with_missing(values) for kernel in problems[0].measure.kernels()]
    for index, problem in enumerate(problems):
        kind = problem.observed_kind
        directions: Callable[[], Any] = partial(kind.directions, matrices[0].batch)
        if isinstance(kind, Grouped):
            directions = partial(kind.own_directions, cohort.batch, present)
        if problem.is_testable:
            yield Trial(index, cohort.rows, matrices, problem, None, directions)


def trials_against_rest(
    cohort: Cohort, problems: Sequence[Problem], null: NullChoice, whole: Grouped, levels: Ints
) -> Iterator[Trial]:
    """For problems that set each of these levels against the rest. One pass serves them all."""
    inside = whole.groups.sizes[0, levels]
    sizes = np.column_stack([inside, cohort.width - inside])
    shared = (cohort.batch.n == cohort.width) & is_tame(cohort.batch, problems[0])
    is_plain = problems[0].design.basis is None
    if not (shared.any() and is_plain and can_share(problems[0], sizes, null).all()):
        yield from trials(cohort, problems, null)
        return
    taken = cohort.take(shared)
    matrices = kernel_matrices(taken.batch, problems[0], taken.is_categorical)
    each = [EachLevel(matrix, whole.groups, levels) for matrix in matrices]
    groups = Groups(whole.groups.codes, sizes.repeat(taken.rows.size, axis=0))

    def directions() -> Texts:
        sums = batches.level_means(taken.batch, whole.groups.codes, whole.groups.sizes)
        higher = sums[:, levels] >= sums @ whole.groups.sizes.T / cohort.width
        return np.where(higher, texts(whole.levels.levels)[levels], "rest").T.ravel()

    index, rows = np.arange(levels.size).repeat(taken.rows.size), np.tile(taken.rows, levels.size)
    yield Trial(
        index, rows, each, problems[0], Own.of(groups), None if taken.is_categorical else directions
    )
    if not shared.all():
        yield from trials(cohort.take(~shared), problems, null)
