"""A screen from start to end: open the study, score every block, and rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import MOST_LEVELS, crossed
from eccf_cli.engine.weights import Factor
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.outcomes import pooled
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.result import Result
from eccf_cli.methods.screen.arms import Arm, plan_arms
from eccf_cli.methods.screen.figures import screen_figures
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.patterns import pattern
from eccf_cli.methods.screen.ranking import LEVEL_ORDER, POSITION, Ranking, rank, shown
from eccf_cli.methods.screen.sets import score_sets
from eccf_cli.methods.screen.table import Piece, count_ways, score_block, unranked
from eccf_cli.runtime.resources import BLOCK_CELLS
from eccf_cli.stats.measures import SCREEN_MEASURES, make_measure
from eccf_cli.stats.nulls.base import Null
from eccf_cli.stats.problem import Problem
from eccf_cli.stats.responses.survival import within_strata

_BYTES_PER_RESULT = 450
_MOST_LEVELS_WITH_REFERENCE = 20_000
_LOGGED_BY = {"log": "e", "log1p": "e", "lognorm": "e", "clr": "e", "logcpm": "2"}


@dataclass(frozen=True)
class Scored:
    """A screen before ranking."""

    table: pd.DataFrame
    ranking: Ranking
    study: Study
    problem: Problem
    arms: list[Arm]


def screen(dataset: Dataset, options: ScreenOptions, journal: Journal) -> Result:
    scored = score(dataset, options, journal)
    table = rank(scored.table, scored.ranking, journal)
    if options.explain:
        table["pattern"] = _patterns(scored, table, table["selected"])
    figures = partial(
        screen_figures, scored.study, scored.problem, scored.arms, table, scored.ranking, options
    )
    return Result(shown(table, scored.ranking), figures)


def score(dataset: Dataset, options: ScreenOptions, journal: Journal) -> Scored:
    study, problem = _open_problem(dataset, options, journal)
    arms = plan_arms(study, problem, options, journal)
    problems = [each for arm in arms for each in arm.scorer.problems]
    null = options.null_choice.for_problem(problems[0])
    _announce(problem, null, options, journal)
    shard = options.shard or (1, 1)
    if options.sets is not None:
        pieces = [score_sets(study, options.sets, arms, options.impute, shard, journal)]
    else:
        pieces = _score_features(study, arms, null, shard)
    journal.record(p_values=count_ways(pieces))

    labels = [
        ": ".join(v for k, v in x.items() if k != "reference") for a in arms for x in a.labels
    ]
    floors = [options.null_choice.for_problem(each).floor(each)[0] for each in problems]
    by_p = options.kernel == "adaptive" or (options.replicates and options.null != "none")
    plain = None if options.transform == "none" else "no"
    ranking = Ranking(
        problem.n,
        options.rank_by or ("p" if by_p else None),
        options.top,
        options.fdr,
        *null.floor(problems[0]),
        dict(zip(labels, floors, strict=True)) if labels[0] else None,
        options.logged or _LOGGED_BY.get(options.transform, plain),
        options.direction,
    )
    scored = Scored(unranked(pieces, arms, options), ranking, study, problem, arms)
    if options.explain and options.shard:
        scored.table["pattern"] = _patterns(scored, scored.table, _may_be_selected(scored))
    return scored


def _open_problem(
    dataset: Dataset, options: ScreenOptions, journal: Journal
) -> tuple[Study, Problem]:
    serial = options.resources.serial
    measure = make_measure(
        options.measure, SCREEN_MEASURES, **options.kernel_choices, resources=serial
    )
    names_levels = options.direction or options.reference is not None
    study, response = open_study(
        dataset,
        options,
        journal,
        also=options.each,
        as_levels=[
            *options.each,
            *(options.response if names_levels and not options.slices else ()),
        ],
        most_levels=MOST_LEVELS if options.reference is None else _MOST_LEVELS_WITH_REFERENCE,
    )
    if options.pool:
        response = (pooled(crossed(response), options.pool, journal),)
    design = checked_design(dataset, study, response, options, journal)
    response = within_strata(response, design)
    return study, Problem(response, measure, design, options.slices, options.sets is None)


def _announce(problem: Problem, null: Null, options: ScreenOptions, journal: Journal) -> None:
    measure = problem.measure
    joined = (
        " and linear kernels" if null.name == "replicates" and not options.kernel else " kernel"
    )
    journal.note(f"Measure {measure.name}, {measure.kernel_name}{joined}, {null.summary(problem)}.")
    journal.record(
        measure=measure.name,
        kernel=measure.kernel_name,
        bandwidth=measure.bandwidth,
        alpha=measure.alpha,
        scale=measure.scaled,
        null=null.recorded_as or null.name,
        null_in_full=null.name,
        permutations=null.choice.permutations if null.name == "permutation" else None,
        sets=options.sets and len(options.sets),
        **{
            name: getattr(options, name)
            for name in (
                "one_vs_rest",
                "reference",
                "each",
                "missing",
                "share_variance",
                "direction",
            )
        },
    )


def _score_features(
    study: Study, arms: Sequence[Arm], null: Null, shard: tuple[int, int]
) -> list[Piece]:
    problems = [each for arm in arms for each in arm.scorer.problems]
    for each in problems:  # once here, not once on each thread or worker
        if each.is_testable:
            _ = each.weights.terms if null.order else each.weights
    weights, features = problems[0].weights, study.features
    results = (features.source.n_features or 0) * len(problems) / shard[1] * _BYTES_PER_RESULT
    reserved = results + (3 * weights.columns.nbytes if isinstance(weights, Factor) else 0)
    # Arms that each take a few of the samples need larger blocks to be worth a call.
    widest = max(features.n_samples if arm.samples is None else arm.samples.size for arm in arms)
    cells, scored = BLOCK_CELLS * min(6, features.n_samples // widest), partial(score_block, arms)
    return list(features.map(scored, "Screening", shard=shard, reserved=reserved, cells=cells))


def _may_be_selected(scored: Scored) -> pd.Series:
    """Rows of a shard that could be selected once all shards are ranked."""
    table, ranking = scored.table, scored.ranking
    if ranking.fdr is not None:
        return table["p_value"] <= (1 if ".variance" in table else ranking.fdr)
    most = ranking.top or ranking.n_samples
    levels = table[LEVEL_ORDER] if LEVEL_ORDER in table else np.zeros(len(table))
    keys = (-table["score"], -table["adjusted"], table["p_value"])
    return pd.concat([key.groupby(levels).rank("min") <= most for key in keys], axis=1).any(axis=1)


def _patterns(scored: Scored, table: pd.DataFrame, wanted: pd.Series) -> Any:
    tests = [(arm.samples, each) for arm in scored.arms for each in arm.scorer.problems]
    rows = np.flatnonzero(wanted)
    positions = table[POSITION].to_numpy()[rows]
    block = scored.study.features.at(np.unique(positions))
    out = np.full(len(table), None, object)
    for row, place in zip(rows, np.searchsorted(block.positions, positions), strict=True):
        samples, problem = tests[table[LEVEL_ORDER].iat[row] if LEVEL_ORDER in table else 0]
        feature = block.variable(place)
        out[row] = pattern(feature if samples is None else feature.take(samples), problem.observed)
    return out
