"""Trials for categorical features, such as genotypes, against a continuous response.

The roles are swapped: the response gets the kernel, and each feature forms the groups.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from eccf_cli.arrays import Bools, Floats, Texts
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.variables import from_numbers
from eccf_cli.engine import batch as batches
from eccf_cli.engine import terms
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.repeated import Repeated
from eccf_cli.engine.univariate import Univariate
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.screen.cohorts import (
    MISSING_LEVEL,
    Cohort,
    Trial,
    can_share,
    kernel_matrices,
)
from eccf_cli.stats.design import log_multinomial
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.own import Own, groups_after, own_basis
from eccf_cli.stats.problem import Problem

_CELLS = 1 << 18
_MOST_STACKED_LEVELS = 8


def as_groups(cohort: Cohort, problem: Problem, null: NullChoice) -> Iterator[Trial]:
    whole = cohort.batch.n == cohort.width
    for part in (cohort.take(chosen) for chosen in (whole, ~whole) if chosen.any()):
        for piece in part.pieces(_CELLS):
            yield from _of_piece(piece, problem, null)


def _of_piece(cohort: Cohort, problem: Problem, null: NullChoice) -> Iterator[Trial]:
    """Either every feature has gaps, or none."""
    values = cohort.block.dense()
    shared, words = np.zeros(len(values), bool), np.full(len(values), None, object)
    if len(problem.response) == 1:
        present, y = ~np.isnan(values), problem.response[0].values
        groups = _own_groups(cohort.batch, cohort.width)
        if present.all():
            batch = _response_matrices(problem)[0].batch.take(np.zeros(len(values), int))
        else:
            batch = batches.from_dense(np.where(present, y, np.nan))
        top = np.nanargmax(batches.level_means(batch, groups.codes, groups.sizes), axis=1)
        words = texts(_labels(cohort.block, cohort.batch.atom[cohort.batch.start + top]))
        # Few arrangements need no W of their own here: the null lists them from the level sizes.
        lists = len(problem.measure.kernels()) > 1
        shared = can_share(problem, groups.sizes, null, lists) & (batch.n_atoms > 1)
        if problem.design.basis is not None:
            shared &= cohort.batch.n_atoms <= _MOST_STACKED_LEVELS
            shared &= batch.n >= problem.design.rank + 2 * _MOST_STACKED_LEVELS
    if shared.any():
        chosen = Groups(groups.codes[shared], groups.sizes[shared])
        own, kept = _own_weights(chosen, present[shared], problem)
        shared[shared.copy()] = kept
    if shared.any():
        if present.all():
            rows = np.zeros(shared.sum(), int)
            matrices: list[Univariate] = [Repeated(m, rows) for m in _response_matrices(problem)]
        else:
            matrices = kernel_matrices(batch.take(shared), problem, categorical=False)
            for matrix in matrices:
                matrix.present = present[shared]
        yield Trial(0, cohort.rows[shared], matrices, problem, own, words[shared].copy, True)
    for alike, samples in cohort.take(~shared).by_pattern():
        own_words = words[np.searchsorted(cohort.rows, alike.rows)]
        yield from _one_by_one(alike, problem.take(samples), own_words)


@lru_cache(maxsize=4)
def _response_matrices(problem: Problem) -> list[Univariate]:
    batch = batches.from_dense(problem.response[0].values[None])
    return kernel_matrices(batch, problem, categorical=False)


def _own_weights(groups: Groups, present: Bools, problem: Problem) -> tuple[Own, Bools]:
    """Of the features that the covariates leave something of, and which those are."""
    design = problem.design
    if design.basis is None:
        return Own.of(groups), np.ones(len(present), bool)
    basis = None if present.all() else own_basis(design, present)
    rows = design.basis.T[None] if basis is None else basis.rows
    weights = groups_after(rows, groups.codes, groups.sizes[:, :_MOST_STACKED_LEVELS], present)
    kept = weights.ranks > 0
    own = Own(weights.of_features(kept), log_multinomial(groups.sizes[kept]))
    if basis is None:
        return replace(own, basis=design.basis, rank=design.rank), kept
    return replace(own, basis=rows[kept].mT, rank=1 + basis.ranks[kept]), kept


def _one_by_one(cohort: Cohort, problem: Problem, words: Texts) -> Iterator[Trial]:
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
        unswapped = kernel_matrices(cohort.batch.take(scored), problem, categorical=True)
        yield Trial(0, cohort.rows[scored], unswapped, problem, gives_score=False)


def _own_groups(batch: Batch, width: int) -> Groups:
    """Each feature's levels are its atoms."""
    sizes = np.zeros((batch.size, batch.n_atoms.max()))
    features, levels = np.nonzero(np.arange(sizes.shape[1]) < batch.n_atoms[:, None])
    sizes[features, levels] = batch.tally[batch.start[features] + levels]
    return Groups(terms.atom_of_each(batch, batches.locate(batch), width), sizes)


def _labels(block: Block, values: Floats) -> list[str]:
    numbers = from_numbers("", values).labels()
    return [
        "missing"
        if value == MISSING_LEVEL
        else block.levels[position][int(value)]
        if position in block.levels
        else number
        for position, value, number in zip(block.positions.tolist(), values, numbers, strict=True)
    ]
