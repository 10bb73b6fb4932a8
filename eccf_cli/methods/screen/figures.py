"""The material for a screen's plot, which takes further passes over the matrix."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.data.names import natural_key, readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable
from eccf_cli.journal import Journal
from eccf_cli.methods.result import (
    PLOTTED_FEATURES,
    Dots,
    Figures,
    Relation,
    named_features,
    shown_response,
)
from eccf_cli.methods.screen import effects
from eccf_cli.methods.screen.arms import Arm
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.ranking import CATEGORICAL, LEVEL_ORDER, POSITION, Ranking
from eccf_cli.methods.screen.table import score_block, unranked
from eccf_cli.stats.problem import Problem

_MOST_DOTS = 48  # features
_MOST_LEVELS = 60


def screen_figures(
    study: Study,
    problem: Problem,
    arms: Sequence[Arm],
    table: pd.DataFrame,
    ranking: Ranking,
    options: ScreenOptions,
) -> Figures:
    if options.sets is not None:
        return Figures(problem.observed, table=table)
    if not options.effects:
        table = _with_effects(study, arms, table, ranking, options)
    usable = table[table["status"] == "ok"]
    if options.compares_levels and not options.each and table[LEVEL_ORDER].max() > 0:
        return Figures(problem.observed, dots=_dots(study, problem.levels, usable), table=table)
    return Figures(problem.observed, _relations(study, arms, usable), table=table)


def _with_effects(
    study: Study, arms: Sequence[Arm], table: pd.DataFrame, ranking: Ranking, options: ScreenOptions
) -> pd.DataFrame:
    arms = [replace(a, scorer=replace(a.scorer, effects=a.effects, tests=False)) for a in arms]
    pieces = list(study.features.map(partial(score_block, arms), "Effect sizes", reports=False))
    keys = [key for key in (LEVEL_ORDER, POSITION) if key in table]
    found = unranked(pieces, arms, options)[[*keys, *arms[0].effects.columns]]
    found = effects.finish(found, ranking.logged, Journal())
    clashes = {name: f"file_{name}" for name in found if name in table and name not in keys}
    return table.rename(columns=clashes).merge(found, "left", keys)


def _relations(study: Study, arms: Sequence[Arm], table: pd.DataFrame) -> list[Relation]:
    """The leading features; of as many subsets as there is room for."""
    tests = [
        (arm.samples, problem, ": ".join(x for key, x in label.items() if key == "subset"))
        for arm in arms
        for problem, label in zip(arm.scorer.problems, arm.labels, strict=True)
    ]
    top = table.sort_values(["rank", "p_value"], kind="stable").head(PLOTTED_FEATURES)
    owners = top[LEVEL_ORDER] if LEVEL_ORDER in top else [0] * len(top)
    features, relations = named_features(study, top[POSITION].to_numpy()), []
    for feature, owner, q_value in zip(features, owners, top["q_value"], strict=True):
        samples, problem, subset = tests[owner]
        feature = feature if samples is None else feature.take(samples)
        response = shown_response(problem.observed)
        relations.append(Relation(feature, response, q_value, subset, problem.design.replicates))
    return relations


def _dots(study: Study, groups: Variable, table: pd.DataFrame) -> Dots | None:
    marked = table[table["selected"] & ~table[CATEGORICAL]]
    # A screen selects features that are lower in a level too. `markers` has chosen already.
    marked = marked[(marked["auc"] > 0.5) | marked["direction"].isna()]
    names = list(groups.levels or ())
    if len(names) > _MOST_LEVELS:  # those with most markers, and the reference
        kept = {*marked["level"].value_counts().index[:_MOST_DOTS], *table["reference"][:1]}
        names = [name for name in names if name in kept]
    names.sort(key=natural_key)
    each = int(np.clip(_MOST_DOTS // max(1, len(names)), 1, 5))
    top = marked[marked["level"].isin(names)].groupby("level").head(each)
    top = top.iloc[np.argsort([names.index(level) for level in top["level"]], kind="stable")]
    if top.empty:
        return None
    block = study.features.at(top[POSITION].to_numpy())
    members = 1.0 * (groups.labels()[:, None] == np.array(names, object))
    values, detected = block.dense(), block.detections()
    with np.errstate(invalid="ignore"):
        means = np.nan_to_num(values) @ members / (~np.isnan(values) @ members)
    percentages = 100 * (detected @ members) / members.sum(axis=0)
    shown = readable_names(block.names, block.annotation)
    return Dots(names, shown, top["level"].tolist(), percentages.T, means.T)
