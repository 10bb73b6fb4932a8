"""A cohort of features, and the trial that a screen makes of it where nothing is missing."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.engine import batch as batches
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.median import median_bandwidths
from eccf_cli.engine.shapes import DISTANCE
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.kernels import equality_kernel
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.own import Own
from eccf_cli.stats.problem import Problem

MISSING_LEVEL = -1e15


@dataclass(frozen=True)
class Trial:
    """Some features as `evaluate` takes them. `index` says which of the problems it is."""

    index: int | Ints
    rows: Ints
    matrices: Sequence[KernelMatrices]
    problem: Problem
    own: Own | None = None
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

    def pieces(self, cells: int) -> Iterator[Cohort]:
        """For steps that make features dense: of about this many values each."""
        step = max(1, cells // self.width)
        for first in range(0, self.rows.size, step):
            yield self.take(np.arange(self.rows.size) // step == first // step)

    def by_pattern(self) -> Iterator[tuple[Cohort, Ints]]:
        """The features that lack the same samples, on the samples that they have."""
        if not self.rows.size:
            return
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


def kernel_matrices(batch: Batch, problem: Problem, categorical: bool) -> list[Univariate]:
    kernels = problem.measure.kernels()
    if categorical:
        return [equality_kernel(batch, problem.n)] * len(kernels)
    places = batches.locate(batch) if len(kernels) > 1 else None
    return [kernel.on_features(batch, problem.n, places) for kernel in kernels]


def complete(cohort: Cohort, problems: Sequence[Problem]) -> Iterator[Trial]:
    """Features that have every sample of these problems."""
    matrices = kernel_matrices(cohort.batch, problems[0], cohort.is_categorical)
    for index, problem in enumerate(problems):
        if problem.is_testable:
            words = partial(problem.observed_kind.directions, cohort.batch)
            directions = None if cohort.is_categorical else words
            yield Trial(index, cohort.rows, matrices, problem, None, directions)


def can_share(problem: Problem, sizes: Floats, null: NullChoice, lists: bool = True) -> Bools:
    """Which features can be tested together though each has its own W, given its level sizes."""
    plain = problem.slices is None and isinstance(problem.measure, Ech)
    return null.takes_groups(problem.design, sizes, lists) & plain


def is_tame(batch: Batch, problem: Problem) -> Bools:
    """Under an unbounded kernel, a far outlier can need permutations, and so a W of its own."""
    tame = batch.n_atoms > 1
    if any(kernel.shape.kind == DISTANCE for kernel in problem.measure.kernels()):
        varying = batch.take(tame)
        tame[tame.copy()] = varying.ranges < 1e3 * median_bandwidths(varying)
    return tame
