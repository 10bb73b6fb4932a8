"""Scoring each feature of a block on the samples that have it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.variables import MOST_LEVELS, Variable, from_numbers
from eccf_cli.engine import batch as batches
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Groups, Sum
from eccf_cli.errors import DataError
from eccf_cli.stats.design import MOST_ENUMERATED, log_multinomial
from eccf_cli.stats.inference import Evidence, evaluate
from eccf_cli.stats.kernels import equality_kernel
from eccf_cli.stats.measures import Ech
from eccf_cli.stats.problem import FEWEST_SAMPLES, Null, Problem

STATUSES = texts(["ok", "constant", "too_few"])
OK, CONSTANT, TOO_FEW = range(3)


class Scores:
    """Problems × features of each result. A feature is `too_few` until it is found otherwise."""

    def __init__(self, problems: int, size: int) -> None:
        shape = (problems, size)
        self.score, self.adjusted, self.p_value = np.full((3, *shape), np.nan)
        self.best = np.zeros(shape, np.int8)
        self.status = np.full(shape, TOO_FEW, np.int8)
        self.direction = np.full(shape, None, object)
        self.n = np.zeros(size, np.int64)

    def set(self, problem: int, rows: Any, evidence: Evidence) -> None:
        for name in ("score", "adjusted", "p_value", "best"):
            getattr(self, name)[problem, rows] = getattr(evidence, name)
        self.status[problem, rows] = OK


@dataclass(frozen=True)
class Scorer:
    """Scores blocks against problems that differ only in their response."""

    problems: tuple[Problem, ...]
    null: Null

    def __call__(self, block: Block) -> Scores:
        out = Scores(len(self.problems), len(block))
        for rows, values in _by_storage(block, self._needs_every_sample):
            dense = isinstance(values, np.ndarray)
            batch = batches.from_dense(values) if dense else batches.from_sparse(values)
            out.n[rows] = batch.n
            enough = batch.n >= FEWEST_SAMPLES
            out.status[:, rows[enough & (batch.n_atoms < 2)]] = CONSTANT
            for categorical in (False, True):
                chosen = enough & (batch.n_atoms > 1) & (block.categorical[rows] == categorical)
                if not chosen.any():
                    continue
                if categorical:
                    check_levels(block.names[rows[chosen]], batch.n_atoms[chosen])
                if categorical and self._gives_kernel_to_response:
                    self._score_swapped(block.take(rows[chosen]), rows[chosen], out)
                    continue
                whole = chosen & (batch.n == values.shape[1])
                if whole.any():
                    self._score(batch.take(whole), categorical, self.problems, rows[whole], out)
                gappy = chosen & ~whole
                if gappy.any():
                    self._score_gappy(
                        batch.take(gappy), values[gappy], categorical, rows[gappy], out
                    )
        return out

    @property
    def _gives_kernel_to_response(self) -> bool:
        """Whether a categorical feature is scored as ρ(response given feature)."""
        return isinstance(self.problems[0].measure, Ech) and not self.problems[0].is_categorical

    @property
    def _needs_every_sample(self) -> bool:
        """Whether even a sparse feature takes memory for each of its samples."""
        problem = self.problems[0]
        return bool(problem.design.covariates) or isinstance(problem.weights, Sum)

    def _takes_own_groups(self, problem: Problem) -> bool:
        """Whether each feature may bring its own level sizes, which needs no W to be rebuilt."""
        method = self.null.resolve(problem.design, None)
        plain = problem.design.basis is None and problem.slices is None
        return plain and method in ("moments", "none") and isinstance(problem.measure, Ech)

    def _too_many_to_list(self, sizes: Floats) -> Bools:
        if self.null.method != "auto":
            return np.ones(len(sizes), bool)
        return log_multinomial(sizes) > np.log(MOST_ENUMERATED + 0.5)

    def _matrices(self, batch: Batch, width: int, categorical: bool) -> list[KernelMatrices]:
        kernels = self.problems[0].measure.kernels()
        if categorical:
            return [equality_kernel(batch, width)] * len(kernels)
        places = batches.locate(batch) if len(kernels) > 1 else None
        return [kernel.on_features(batch, width, places) for kernel in kernels]

    def _score(
        self, batch: Batch, categorical: bool, problems: Sequence[Problem], rows: Ints, out: Scores
    ) -> None:
        """Features that have every sample of these problems."""
        matrices = self._matrices(batch, problems[0].n, categorical)
        for index, problem in enumerate(problems):
            if problem.is_testable:
                out.set(index, rows, evaluate(matrices, problem, self.null))
                if not categorical:
                    out.direction[index, rows] = _directions(batch, problem)

    def _score_gappy(
        self, batch: Batch, values: Floats, categorical: bool, rows: Ints, out: Scores
    ) -> None:
        present = ~np.isnan(values)
        left = np.ones(rows.size, bool)
        if self.problems[0].is_categorical and self._takes_own_groups(self.problems[0]):
            levels = [problem.levels for problem in self.problems]
            sizes = [_level_sizes(v.codes, len(v.levels or ()), present) for v in levels]
            left = ~np.all([self._too_many_to_list(own) for own in sizes], axis=0)
            left |= np.any([np.count_nonzero(own, axis=1) < 2 for own in sizes], axis=0)
            if not left.all():
                taken = batch.take(~left)
                matrices = self._matrices(taken, values.shape[1], categorical)
                for index, problem in enumerate(self.problems):
                    groups = Groups(ints(levels[index].codes[None]), sizes[index][~left])
                    out.set(
                        index, rows[~left], evaluate(matrices, problem, self.null, groups=groups)
                    )
                    if not categorical:
                        out.direction[index, rows[~left]] = _highest(taken, groups, levels[index])
        for members, samples in by_pattern(present, np.flatnonzero(left)):
            problems = [problem.take(samples) for problem in self.problems]
            shared = batches.from_dense(values[np.ix_(members, samples)])
            self._score(shared, categorical, problems, rows[members], out)

    def _score_swapped(self, block: Block, rows: Ints, out: Scores) -> None:
        """Categorical features against a continuous response: the features form the groups."""
        (problem,) = self.problems
        for piece in block.split(1 << 18) if block.is_sparse else [block]:
            values, own_rows = piece.dense(), rows[np.isin(block.positions, piece.positions)]
            present = ~np.isnan(values)
            left = np.ones(len(piece), bool)
            if len(problem.response) == 1:
                y = problem.response[0].values
                batch = batches.from_dense(np.where(present, y, np.nan))
                groups, distinct = _own_groups(values, present)
                top = np.nanargmax(batches.level_means(batch, groups.codes, groups.sizes), axis=1)
                out.direction[0, own_rows] = _labels(piece, distinct[np.arange(len(piece)), top])
                if self._takes_own_groups(problem):
                    left = ~self._too_many_to_list(groups.sizes) | (batch.n_atoms < 2)
                if not left.all():
                    matrices = self._matrices(batch.take(~left), y.size, False)
                    groups = Groups(groups.codes[~left], groups.sizes[~left])
                    out.set(
                        0, own_rows[~left], evaluate(matrices, problem, self.null, groups=groups)
                    )
            for members, samples in by_pattern(present, np.flatnonzero(left)):
                shared = values[np.ix_(members, samples)]
                self._swap_each(shared, problem.take(samples), own_rows[members], out)
            out.direction[0, own_rows[out.status[0, own_rows] != OK]] = None

    def _swap_each(self, values: Floats, problem: Problem, rows: Ints, out: Scores) -> None:
        if all(variable.is_constant for variable in problem.response):
            return
        matrices = problem.measure.matrices(problem.response)
        in_units = problem.design.units is not None
        null = replace(self.null, method="none") if in_units else self.null
        for row, feature in zip(rows, values, strict=True):
            swapped = replace(
                problem, observed=(from_numbers("feature", feature),), is_shared=False
            )
            if swapped.is_testable:
                out.set(0, [row], evaluate(matrices, swapped, null))
            else:
                out.status[0, row] = CONSTANT  # given the covariates
        if in_units and self.null.method != "none" and problem.is_testable:
            # Only the response is sure to be constant within a unit, so it is what must move.
            unswapped = self._matrices(batches.from_dense(values), problem.n, True)
            p_values = evaluate(unswapped, problem, self.null).p_value
            out.p_value[0, rows] = np.where(out.status[0, rows] == OK, p_values, np.nan)


def _by_storage(block: Block, few_at_once: bool) -> Iterator[tuple[Ints, Any]]:
    """The rows that are worth keeping sparse, and the others as arrays."""
    rows = np.arange(len(block))
    if not block.is_sparse:
        yield rows, block.values
        return
    matrix = block.values.copy()
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    dense = 2 * counts > matrix.shape[1]
    dense[np.searchsorted(matrix.indptr, np.flatnonzero(np.isnan(matrix.data)), "right") - 1] = True
    step = max(1, (1 << 19) // matrix.shape[1])
    for chosen in np.split(rows[~dense], range(step, len(block), step) if few_at_once else []):
        if chosen.size:
            yield chosen, matrix[chosen] if chosen.size < len(block) else matrix
    for chosen in np.split(rows[dense], range(step, dense.sum(), step)):
        if chosen.size:
            yield chosen, matrix[chosen].toarray()


def by_pattern(present: Bools, rows: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The rows that lack the same samples, with the samples that they have."""
    groups: dict[bytes, list[int]] = {}
    for row in rows.tolist():
        groups.setdefault(np.packbits(present[row]).tobytes(), []).append(row)
    for members in groups.values():
        yield np.array(members), np.flatnonzero(present[members[0]])


def _level_sizes(codes: Ints, n_levels: int, present: Bools) -> Floats:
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
    return Groups(codes, _level_sizes(codes, by_row.shape[1], present)), by_row


def _labels(block: Block, values: Floats) -> list[str]:
    numbers = from_numbers("", values).labels()
    return [
        block.levels[position][int(value)] if position in block.levels else number
        for position, value, number in zip(block.positions.tolist(), values, numbers, strict=True)
    ]


def check_levels(names: Any, n_levels: Ints) -> None:
    if n_levels.max() > MOST_LEVELS:
        name = names[n_levels.argmax()]
        raise DataError(
            f"The categorical feature {name!r} has {n_levels.max():,} levels, and the limit is "
            f"{MOST_LEVELS:,}. Leave it out with --exclude, or pass --continuous if it is numbers."
        )


def _highest(batch: Batch, groups: Groups, response: Variable) -> Any:
    means = batches.level_means(batch, groups.codes, groups.sizes)
    return texts(response.levels)[np.nanargmax(means, axis=1)]


def _directions(batch: Batch, problem: Problem) -> Any:
    """The level with the highest mean, or the sign of the rank correlation."""
    if all(variable.is_categorical for variable in problem.observed):
        return _highest(batch, Groups.of(problem.levels.codes), problem.levels)
    if len(problem.observed) > 1:
        return None
    ranked = batches.ranked(batch, batches.locate(batch))
    rising = batches.project(ranked, problem.centred_ranks)[:, 0] >= 0
    return texts(["down", "up"])[rising.astype(int)]
