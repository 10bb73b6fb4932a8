"""Sorting features into trials: who gets the kernel, and on which samples.

This is all that gaps and a feature's type change. Every trial is then scored in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.variables import from_numbers
from eccf_cli.engine import batch as batches
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.each_level import EachLevel
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.univariate import Univariate
from eccf_cli.engine.weights import Groups
from eccf_cli.stats.kernels import equality_kernel
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.problem import Problem
from eccf_cli.stats.responses.groups import Grouped

_MISSING_LEVEL = -1e15


@dataclass(frozen=True)
class Trial:
    """Some features as `evaluate` takes them. `index` says which of the problems it is."""

    index: int | Ints
    rows: Ints
    matrices: Sequence[KernelMatrices]
    problem: Problem
    groups: Groups | None = None
    directions: Callable[[], Texts | None] | None = None
    is_swapped: bool = False
    gives_score: bool = True
    gives_p_value: bool = True


@dataclass(frozen=True)
class Cohort:
    """Features of one type that vary, and their `rows` in the block that is being screened."""

    rows: Ints
    block: Block
    batch: Batch

    @property
    def is_categorical(self) -> bool:
        return bool(self.block.categorical[0])

    @property
    def width(self) -> int:
        return self.block.values.shape[1]

    def take(self, chosen: Bools) -> Cohort:
        if chosen.all():
            return self
        return Cohort(self.rows[chosen], self.block.take(chosen), self.batch.take(chosen))

    def by_pattern(self) -> Iterator[tuple[Cohort, Ints]]:
        """The features that lack the same samples, on the samples that they have."""
        values = self.block.dense()
        present = ~np.isnan(values)
        patterns: dict[bytes, list[int]] = {}
        for row, packed in enumerate(np.packbits(present, axis=1)):
            patterns.setdefault(packed.tobytes(), []).append(row)
        for members in patterns.values():
            samples = np.flatnonzero(present[members[0]])
            shared = values[members][:, samples]
            block = self.block.with_rows(members, shared)
            yield Cohort(self.rows[members], block, batches.from_dense(shared)), samples


def trials(cohort: Cohort, problems: Sequence[Problem], null: NullChoice) -> Iterator[Trial]:
    first = problems[0]
    if cohort.is_categorical and isinstance(first.measure, Ech) and first.kind.can_take_kernel:
        step = max(1, (1 << 18) // cohort.width)  # these are made dense
        for piece in range(0, cohort.rows.size, step):
            chosen = np.arange(cohort.rows.size) // step == piece // step
            yield from _as_groups(cohort.take(chosen), first, null)
        return
    whole = cohort.batch.n == cohort.width
    if whole.any():
        yield from _complete(cohort.take(whole), problems)
    if not whole.all():
        yield from _with_gaps(cohort.take(~whole), problems, null)


def _matrices(batch: Batch, problem: Problem, categorical: bool) -> list[Univariate]:
    kernels = problem.measure.kernels()
    if categorical:
        return [equality_kernel(batch, problem.n)] * len(kernels)
    places = batches.locate(batch) if len(kernels) > 1 else None
    return [kernel.on_features(batch, problem.n, places) for kernel in kernels]


def _complete(cohort: Cohort, problems: Sequence[Problem]) -> Iterator[Trial]:
    """Features that have every sample of these problems."""
    matrices = _matrices(cohort.batch, problems[0], cohort.is_categorical)
    for index, problem in enumerate(problems):
        if problem.is_testable:
            words = partial(problem.observed_kind.directions, cohort.batch)
            directions = None if cohort.is_categorical else words
            yield Trial(index, cohort.rows, matrices, problem, None, directions)


def trials_with_missing(
    cohort: Cohort, problems: Sequence[Problem], null: NullChoice
) -> Iterator[Trial]:
    """For features whose gaps count as one more value."""
    values = cohort.block.dense()
    present = ~np.isnan(values)
    if cohort.is_categorical:
        filled = np.where(present, values, _MISSING_LEVEL)
        block = replace(cohort.block, values=filled)
        yield from trials(Cohort(cohort.rows, block, batches.from_dense(filled)), problems, null)
        return
    matrices = [kernel.with_missing(values) for kernel in problems[0].measure.kernels()]
    for index, problem in enumerate(problems):
        kind = problem.observed_kind
        directions: Callable[[], Any] = partial(kind.directions, matrices[0].batch)
        if isinstance(kind, Grouped):
            sizes = level_sizes(kind.groups.codes, kind.groups.sizes.size, present)
            directions = partial(kind.directions, cohort.batch, Groups(kind.groups.codes, sizes))
        if problem.is_testable:
            yield Trial(index, cohort.rows, matrices, problem, None, directions)


def trials_against_rest(
    cohort: Cohort, problems: Sequence[Problem], null: NullChoice, whole: Grouped, levels: Ints
) -> Iterator[Trial]:
    """For problems that set each of these levels against the rest. One pass serves them all."""
    inside = whole.groups.sizes[0, levels]
    sizes = np.column_stack([inside, cohort.width - inside])
    complete = cohort.batch.n == cohort.width
    if not (complete.any() and _can_share(problems[0], sizes, null).all()):
        yield from trials(cohort, problems, null)
        return
    taken = cohort.take(complete)
    matrices = _matrices(taken.batch, problems[0], taken.is_categorical)
    each = [EachLevel(matrix, whole.groups, levels) for matrix in matrices]
    groups = Groups(whole.groups.codes, sizes.repeat(taken.rows.size, axis=0))

    def directions() -> Texts:
        sums = batches.level_means(taken.batch, whole.groups.codes, whole.groups.sizes)
        higher = sums[:, levels] >= sums @ whole.groups.sizes.T / cohort.width
        return np.where(higher, texts(whole.levels.levels)[levels], "rest").T.ravel()

    index, rows = np.arange(levels.size).repeat(taken.rows.size), np.tile(taken.rows, levels.size)
    yield Trial(
        index, rows, each, problems[0], groups, None if taken.is_categorical else directions
    )
    if not complete.all():
        yield from trials(cohort.take(~complete), problems, null)


def _can_share(problem: Problem, sizes: Floats, null: NullChoice, lists: bool = True) -> Bools:
    """Which features need only their own level sizes, and no W of their own."""
    plain = problem.design.basis is None and problem.slices is None
    return null.takes_groups(problem.design, sizes, lists) & (
        plain and isinstance(problem.measure, Ech)
    )


def _with_gaps(cohort: Cohort, problems: Sequence[Problem], null: NullChoice) -> Iterator[Trial]:
    shared = np.zeros(cohort.rows.size, bool)
    kinds = [problem.kind for problem in problems if isinstance(problem.kind, Grouped)]
    if kinds:
        present = ~np.isnan(cohort.block.dense())
        sizes = [level_sizes(k.groups.codes, k.groups.sizes.size, present) for k in kinds]
        shared[:] = True
        for problem, own in zip(problems, sizes, strict=True):
            shared &= _can_share(problem, own, null) & (np.count_nonzero(own, axis=1) > 1)
    if shared.any():
        batch = cohort.batch.take(shared)
        matrices = _matrices(batch, problems[0], cohort.is_categorical)
        for index, (problem, kind) in enumerate(zip(problems, kinds, strict=True)):
            groups = Groups(kind.groups.codes, sizes[index][shared])
            directions = None if cohort.is_categorical else partial(kind.directions, batch, groups)
            yield Trial(index, cohort.rows[shared], matrices, problem, groups, directions)
    if not shared.all():
        for alike, samples in cohort.take(~shared).by_pattern():
            yield from _complete(alike, [problem.take(samples) for problem in problems])


def _as_groups(cohort: Cohort, problem: Problem, null: NullChoice) -> Iterator[Trial]:
    """Categorical features against a continuous response, which gets the kernel."""
    values = cohort.block.dense()
    shared, words = np.zeros(len(values), bool), np.full(len(values), None, object)
    if len(problem.response) == 1:
        present = ~np.isnan(values)
        batch = batches.from_dense(np.where(present, problem.response[0].values, np.nan))
        groups, distinct = _own_groups(values, present)
        top = np.nanargmax(batches.level_means(batch, groups.codes, groups.sizes), axis=1)
        words = texts(_labels(cohort.block, distinct[np.arange(len(values)), top]))
        # Few arrangements need no W of their own here: the null lists them from the level sizes.
        lists = len(problem.measure.kernels()) > 1
        shared = _can_share(problem, groups.sizes, null, lists) & (batch.n_atoms > 1)
    if shared.any():
        matrices = _matrices(batch.take(shared), problem, categorical=False)
        own = Groups(groups.codes[shared], groups.sizes[shared])
        yield Trial(0, cohort.rows[shared], matrices, problem, own, words[shared].copy, True)
    if not shared.all():
        for alike, samples in cohort.take(~shared).by_pattern():
            own_words = words[np.searchsorted(cohort.rows, alike.rows)]
            yield from _each_as_groups(alike, problem.take(samples), own_words)


def _each_as_groups(cohort: Cohort, problem: Problem, words: Texts) -> Iterator[Trial]:
    if all(variable.is_constant for variable in problem.response):
        return
    matrices = problem.measure.matrices(problem.response)
    # Only the response is sure to be constant within a unit, so it is what must move.
    moves = problem.design.units is None and problem.design.replicates is None
    design = replace(problem.design, replicates=None)
    scored = np.zeros(cohort.rows.size, bool)
    for k, feature in enumerate(cohort.block.values):
        groups = (from_numbers("feature", feature),)
        swapped = replace(problem, observed=groups, design=design, is_shared=False)
        scored[k], one = swapped.is_testable, slice(k, k + 1)
        yield Trial(
            0, cohort.rows[one], matrices, swapped, None, words[one].copy, True, True, moves
        )
    if not moves and scored.any() and problem.is_testable:
        unswapped = _matrices(cohort.batch.take(scored), problem, categorical=True)
        yield Trial(0, cohort.rows[scored], unswapped, problem, gives_score=False)


def level_sizes(codes: Ints, n_levels: int, present: Bools) -> Floats:
    cells = np.arange(len(present))[:, None] * n_levels + codes
    counts = np.bincount(cells[present], minlength=len(present) * n_levels)
    return floats(counts.reshape(-1, n_levels))


def _own_groups(values: Floats, present: Bools) -> tuple[Groups, Floats]:
    """Each row's groups, and the value behind each of its codes."""
    codes, distinct = pd.factorize(values.ravel(), sort=True)
    if distinct.size <= 64:  # genotypes and the like: one coding serves every row
        codes, by_row = codes.reshape(values.shape), np.tile(distinct, (len(values), 1))
    else:
        codes = pd.DataFrame(values).rank(axis=1, method="dense").fillna(0).to_numpy(int) - 1
        by_row = np.zeros((len(values), codes.max() + 1))
        by_row[np.nonzero(present)[0], codes[present]] = values[present]
    codes = ints(np.maximum(codes, 0))
    return Groups(codes, level_sizes(codes, by_row.shape[1], present)), by_row


def _labels(block: Block, values: Floats) -> list[str]:
    numbers = from_numbers("", values).labels()
    return [
        "missing"
        if value == _MISSING_LEVEL
        else block.levels[position][int(value)]
        if position in block.levels
        else number
        for position, value, number in zip(block.positions.tolist(), values, numbers, strict=True)
    ]
