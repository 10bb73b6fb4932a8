"""The steps that every feature of a screen goes through: score, p-value, description."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.variables import check_levels
from eccf_cli.engine import batch as batches
from eccf_cli.engine.weights import Sum
from eccf_cli.methods.screen.cohorts import Cohort, Trial
from eccf_cli.methods.screen.effects import NAMES, Effects
from eccf_cli.methods.screen.trials import (
    trials,
    trials_against_rest,
    trials_with_missing,
)
from eccf_cli.stats.inference import Evidence, evaluate
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.problem import FEWEST_SAMPLES, Problem
from eccf_cli.stats.responses.groups import Grouped

STATUSES = texts(["ok", "constant", "too_few", "filtered"])
OK, CONSTANT, TOO_FEW, FILTERED = range(4)
_CURVE_ERROR = 4  # about how many times too small the curve is for a few gaps


class Scores:
    """Problems × features of each result. A feature is `too_few` until it is found otherwise."""

    def __init__(self, problems: int, size: int) -> None:
        shape = (problems, size)
        self.score, self.adjusted, self.p_value = np.full((3, *shape), np.nan)
        self.gap_p_value = np.full(shape, np.nan)  # that a feature's gaps follow the response
        self.best, self.how = np.zeros((2, *shape), np.int8)
        self.status = np.full(shape, TOO_FEW, np.int8)
        self.direction = np.full(shape, None, object)
        self.n = np.zeros(size, np.int64)
        self.extras: dict[str, Any] = {}  # further columns, by name

    def extra(self, name: str) -> Any:
        if name not in self.extras:
            is_text = name in NAMES
            self.extras[name] = np.full(self.score.shape, None if is_text else np.nan)
        return self.extras[name]

    def set(self, problem: Any, rows: Any, evidence: Evidence) -> None:
        for name in ("score", "adjusted", "best"):
            getattr(self, name)[problem, rows] = getattr(evidence, name)
        self.status[problem, rows] = OK

    def set_p_values(self, problem: Any, rows: Any, evidence: Evidence) -> None:
        self.p_value[problem, rows], self.how[problem, rows] = evidence.p_value, evidence.how
        for name, values in evidence.parts.items():
            self.extra(f".{name}")[problem, rows] = values


@dataclass(frozen=True)
class Scorer:
    """Scores blocks against problems that differ only in their response."""

    problems: tuple[Problem, ...]
    null: NullChoice
    describes: bool = True
    includes_missing: bool = False
    against_rest: tuple[Grouped, Ints] | None = None  # the levels that the problems stand for
    effects: Effects | None = None
    tests: bool = True  # if not, it finds the effects alone

    def __call__(self, block: Block) -> Scores:
        out = Scores(len(self.problems), len(block))
        for cohort in self._cohorts(block, out):
            for trial in self._trials(cohort) if self.tests else ():
                self._run(trial, out)
            for name, values in self.effects.of(cohort).items() if self.effects else ():
                out.extra(name)[:, cohort.rows] = values
        if self.tests and self.null.method != "none" and not self.includes_missing:
            self._test_gaps(block, out)
        return out

    def _trials(self, cohort: Cohort) -> Iterator[Trial]:
        if self.includes_missing and cohort.batch.n[0] < cohort.width:
            return trials_with_missing(cohort, self.problems, self.null)
        if self.against_rest:
            return trials_against_rest(cohort, self.problems, self.null, *self.against_rest)
        return trials(cohort, self.problems, self.null)

    def _test_gaps(self, block: Block, out: Scores) -> None:
        """Screen the features' gaps as if they were features, where a quick look suggests it."""
        width = block.values.shape[1]
        rows = np.flatnonzero((out.n > 0) & (out.n < width) & ~block.is_rare)
        out.gap_p_value[:, rows] = 1.0
        rows = rows[np.minimum(out.n[rows], width - out.n[rows]) >= 3]
        step = max(1, (1 << 19) // width)
        for chunk in np.split(rows, range(step, rows.size, step)) if rows.size else ():
            gaps = np.isnan(block.take(chunk).dense()).astype(float)
            likely = np.any([_may_follow(gaps, problem) for problem in self.problems], axis=0)
            if likely.any():
                indicators = Block.of(block.names[chunk[likely]], 0, gaps[likely])
                out.gap_p_value[:, chunk[likely]] = self._gap_p_values(indicators)

    def _gap_p_values(self, indicators: Block) -> Floats:
        """Drawing against a continuous response is slow, so only the small ones are drawn."""
        plain, problem = replace(self, describes=False, effects=None), self.problems[0]
        if problem.is_categorical or self.null.for_problem(problem).name != "counted":
            return np.nan_to_num(plain(indicators).p_value, nan=1.0)
        curve = replace(plain, null=replace(self.null, method="moments"))(indicators).p_value
        found = np.fmin(_CURVE_ERROR * curve, 1.0)
        if (small := (found < 0.01).any(axis=0)).any():
            found[:, small] = np.nan_to_num(plain(indicators.take(small)).p_value, nan=1.0)
        return found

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
            extra = (batch.n < values.shape[1]) & self.includes_missing
            out.n[rows[extra]] = values.shape[1]
            enough, varies = out.n[rows] >= FEWEST_SAMPLES, batch.n_atoms + extra > 1
            out.status[:, rows[enough & ~varies]] = CONSTANT
            out.status[:, rows[stored.is_rare]] = FILTERED
            check_levels(stored.names, batch.n_atoms * stored.categorical)
            usable, kinds = enough & varies & ~stored.is_rare, stored.categorical + 2 * extra
            for kind in np.unique(kinds[usable]):
                yield Cohort(rows, stored, batch).take(usable & (kinds == kind))

    def _run(self, trial: Trial, out: Scores) -> None:
        place = trial.index, trial.rows
        if trial.own is None and not trial.problem.is_testable:
            out.status[place] = CONSTANT  # given the covariates
            return
        null = self.null if trial.gives_p_value else NullChoice("none")
        evidence = evaluate(
            trial.matrices, trial.problem, null, own=trial.own, is_swapped=trial.is_swapped
        )
        if trial.gives_score:
            out.set(*place, evidence)
        out.set_p_values(*place, evidence)
        if self.describes and trial.directions:
            out.direction[place] = trial.directions()


def _may_follow(gaps: Floats, problem: Problem) -> Bools:
    """Whether rows of indicators explain 2.5 deviations more of the response than by chance."""
    centred = (gaps - gaps.mean(axis=1, keepdims=True)).T
    explained = np.einsum("if,if->f", centred, problem.weights.times(centred))
    mean, deviation = problem.weights.trace(), np.sqrt(2 * problem.weights.squared_norm())
    return explained > np.sum(mean + 2.5 * deviation) * centred.var(axis=0)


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
