"""Marginal screening: every feature, or every set of features, against the response."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable
from eccf_cli.engine.weights import Factor
from eccf_cli.errors import DataError, UsageError
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.result import PLOTTED_FEATURES, Result, feature_figures
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.patterns import pattern
from eccf_cli.methods.screen.ranking import (
    CATEGORICAL,
    GAPS,
    LEVEL_ORDER,
    POSITION,
    Ranking,
    rank,
    renamed_annotation,
)
from eccf_cli.methods.screen.scoring import STATUSES, Scorer, Scores
from eccf_cli.methods.screen.sets import score_sets
from eccf_cli.stats.measures import SCREEN_MEASURES, make_measure
from eccf_cli.stats.nulls.base import WAYS, Null
from eccf_cli.stats.problem import Problem

_BYTES_PER_RESULT = 450


@dataclass(frozen=True)
class Scored:
    """A screen before ranking: what a shard holds."""

    table: pd.DataFrame
    ranking: Ranking
    study: Study
    response: tuple[Variable, ...]
    problems: tuple[Problem, ...]


def screen(dataset: Dataset, options: ScreenOptions, journal: Journal) -> Result:
    scored = score(dataset, options, journal)
    table = rank(scored.table, scored.ranking, journal)
    if options.explain:
        table["pattern"] = _patterns(scored, table, table["selected"])
    plotted = table[table["status"] == "ok"].sort_values("rank", kind="stable")[POSITION]
    positions = [] if options.sets is not None else plotted.unique()[:PLOTTED_FEATURES]
    return Result(
        table.drop(columns=POSITION),
        partial(feature_figures, scored.study, scored.response, positions),
    )


def score(dataset: Dataset, options: ScreenOptions, journal: Journal) -> Scored:
    resources, null = options.resources, options.null_choice
    measure = make_measure(
        options.measure, SCREEN_MEASURES, **options.kernel_choices, resources=resources.serial
    )
    study, response = open_study(dataset, options, journal)
    design = checked_design(dataset, study, response, options, journal)
    problem = Problem(response, measure, design, options.slices, is_shared=options.sets is None)
    problems = _each_against_rest(problem) if options.one_vs_rest else (problem,)
    method = null.for_problem(problems[0])
    if not any(each.is_testable for each in problems):
        raise DataError("The covariates leave nothing of the response to test.")
    _announce(problem, method, journal)
    journal.record(
        sets=options.sets and len(options.sets),
        one_vs_rest=options.one_vs_rest,
        missing=options.missing,
    )
    for each in problems:  # once here, not once on each thread or worker
        _ = each.weights.terms if method.order else each.weights

    shard = options.shard or (1, 1)
    if options.sets is not None:
        pieces = [score_sets(study, options.sets, problems, null, options.impute, shard, journal)]
    else:
        weights = problems[0].weights
        results = (dataset.source.n_features or 0) * len(problems) / shard[1] * _BYTES_PER_RESULT
        reserved = results + (3 * weights.columns.nbytes if isinstance(weights, Factor) else 0)
        # Permutations make a feature so costly that smaller blocks are needed to share the work.
        cells = 1 << 16 if method.name == "permutation" and problem.n > 400 else None
        job = partial(
            _score_block, Scorer(problems, null, includes_missing=options.missing == "include")
        )
        pieces = list(
            study.features.map(job, "Screening", shard=shard, reserved=reserved, cells=cells)
        )
    table = _unranked(pieces, problems, options)
    journal.record(p_values=_count_ways(scores for _, scores in pieces))

    ranking = Ranking(
        problem.n,
        options.rank_by or ("p" if options.kernel == "adaptive" else None),
        options.top,
        options.fdr,
        *method.floor(problems[0]),
        {each.observed[0].name: null.for_problem(each).floor(each)[0] for each in problems}
        if options.one_vs_rest
        else None,
    )
    scored = Scored(table, ranking, study, response, problems)
    if options.explain and options.shard:
        table["pattern"] = _patterns(scored, table, _may_be_selected(table, ranking))
    return scored


def _announce(problem: Problem, null: Null, journal: Journal) -> None:
    measure = problem.measure
    journal.note(f"Measure {measure.name}, {measure.kernel_name} kernel, {null.summary(problem)}.")
    journal.record(
        measure=measure.name,
        kernel=measure.kernel_name,
        bandwidth=measure.bandwidth,
        alpha=measure.alpha,
        scale=measure.scaled,
        null=null.recorded_as or null.name,
        null_in_full=null.name,
        permutations=null.choice.permutations if null.name == "permutation" else None,
    )


def _count_ways(pieces: Iterable[Scores]) -> dict[str, int]:
    """How many p-values were obtained in each way."""
    counts = np.zeros(len(WAYS), np.int64)
    for scores in pieces:
        counts += np.bincount(scores.how[~np.isnan(scores.p_value)], minlength=len(WAYS))
    return {way: count for way, count in zip(WAYS, counts.tolist(), strict=True) if count}


def _each_against_rest(problem: Problem) -> tuple[Problem, ...]:
    if not problem.is_categorical:
        raise UsageError(
            "--one-vs-rest needs a categorical response. Pass --categorical or --slices."
        )
    levels = problem.levels
    return tuple(
        replace(
            problem,
            slices=None,
            observed=(Variable(level, (levels.values != code).astype(float), (level, "rest")),),
        )
        for code, level in enumerate(levels.levels or ())
    )


def _score_block(scorer: Scorer, block: Block) -> tuple[Block, Scores]:
    return replace(block, values=None, levels={}), scorer(block)


def _unranked(
    pieces: list[tuple[Block, Scores]], problems: tuple[Problem, ...], options: ScreenOptions
) -> pd.DataFrame:
    if not pieces:  # a shard can be empty
        pieces = [(Block.of([], 0, None), Scores(len(problems), 0))]
    blocks, scores = zip(*pieces, strict=True)

    def by_feature(columns: Any) -> Any:
        return np.tile(np.concatenate(list(columns)), len(problems))

    def by_problem(name: str) -> Any:
        return np.concatenate([getattr(piece, name) for piece in scores], axis=1).ravel()

    columns = {
        "feature": by_feature(block.names for block in blocks),
        **{name: by_problem(name) for name in ("score", "adjusted", "p_value", "direction")},
        "n": by_feature(piece.n for piece in scores),
        "status": STATUSES[by_problem("status")],
        POSITION: by_feature(block.positions for block in blocks),
        GAPS: by_problem("gap_p_value"),
        CATEGORICAL: by_feature(block.categorical for block in blocks),
    }
    if options.one_vs_rest:
        columns[LEVEL_ORDER] = np.repeat(np.arange(len(problems)), sum(map(len, blocks)))
        columns["level"] = texts([each.observed[0].name for each in problems])[columns[LEVEL_ORDER]]
    annotation = {
        key: by_feature(b.annotation[key] for b in blocks) for key in blocks[0].annotation
    }
    if options.sets is not None:
        columns["size"] = annotation.pop("size").astype(np.int64)
    if options.kernel == "adaptive":
        labels = texts([kernel.label for kernel in problems[0].measure.kernels()])
        columns["best_kernel"] = np.where(
            columns["status"] == "ok", labels[by_problem("best")], None
        )
    if options.explain:
        columns["pattern"] = np.full(columns["n"].size, None, object)
    return pd.DataFrame(columns | renamed_annotation(annotation))


def _may_be_selected(table: pd.DataFrame, ranking: Ranking) -> pd.Series:
    """Rows of a shard that could be selected once all shards are ranked."""
    if ranking.fdr is not None:
        return table["p_value"] <= ranking.fdr
    most = ranking.top or ranking.n_samples
    levels = table[LEVEL_ORDER] if LEVEL_ORDER in table else np.zeros(len(table))
    keys = (-table["score"], -table["adjusted"], table["p_value"])
    return pd.concat([key.groupby(levels).rank("min") <= most for key in keys], axis=1).any(axis=1)


def _patterns(scored: Scored, table: pd.DataFrame, wanted: pd.Series) -> Any:
    problems = {problem.observed[0].name: problem for problem in scored.problems}
    rows = np.flatnonzero(wanted)
    positions = table[POSITION].to_numpy()[rows]
    block = scored.study.features.at(np.unique(positions))
    out = np.full(len(table), None, object)
    for row, place in zip(rows, np.searchsorted(block.positions, positions), strict=True):
        problem = problems[table["level"].iat[row]] if "level" in table else scored.problems[0]
        out[row] = pattern(block.variable(place), problem.observed)
    return out
