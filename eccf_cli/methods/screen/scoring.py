"""The steps that every feature of a screen goes through: score, p-value, description."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.variables import check_levels
from eccf_cli.engine import batch as batches
from eccf_cli.engine.weights import Sum
from eccf_cli.methods.screen.trials import Cohort, Trial, trials
from eccf_cli.stats.inference import Evidence, evaluate
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.problem import FEWEST_SAMPLES, Problem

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
    null: NullChoice
    describes: bool = True

    def __call__(self, block: Block) -> Scores:
        out = Scores(len(self.problems), len(block))
        for cohort in self._cohorts(block, out):
            for trial in trials(cohort, self.problems, self.null):
                self._run(trial, out)
        return out

    def _cohorts(self, block: Block, out: Scores) -> Iterator[Cohort]:
        """The features that can be scored. The others get their status."""
        problem = self.problems[0]
        # With these, even a sparse feature takes memory for each of its samples.
        few_at_once = bool(problem.design.covariates) or isinstance(problem.weights, Sum)
        for rows, values in _by_storage(block, few_at_once):
            dense = isinstance(values, np.ndarray)
            batch = batches.from_dense(values) if dense else batches.from_sparse(values)
            stored = block.with_rows(rows, values)
            out.n[rows] = batch.n
            enough, varies = batch.n >= FEWEST_SAMPLES, batch.n_atoms > 1
            out.status[:, rows[enough & ~varies]] = CONSTANT
            check_levels(stored.names, batch.n_atoms * stored.categorical)
            for categorical in (False, True):
                chosen = enough & varies & (stored.categorical == categorical)
                if chosen.any():
                    yield Cohort(rows, stored, batch).take(chosen)

    def _run(self, trial: Trial, out: Scores) -> None:
        place = trial.index, trial.rows
        if trial.groups is None and not trial.problem.is_testable:
            out.status[place] = CONSTANT  # given the covariates
            return
        null = self.null if trial.gives_p_value else NullChoice("none")
        evidence = evaluate(trial.matrices, trial.problem, null, groups=trial.groups)
        if trial.gives_score:
            out.set(*place, evidence)
        out.p_value[place] = evidence.p_value
        if self.describes and trial.directions:
            out.direction[place] = trial.directions()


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
