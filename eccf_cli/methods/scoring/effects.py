"""Effect sizes. The AUC and the percentages describe the rows; fold changes follow the design."""

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Floats, Ints
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.scale import Scale
from eccf_cli.engine.basics.batch import level_means
from eccf_cli.methods.scoring.job import Family, Scoring
from eccf_cli.stats.effect_sizes import log2_fold_changes, zero_if_rounding
from eccf_cli.stats.estimates import Estimates, MeanModel
from eccf_cli.stats.hypothesis import Hypothesis, once_per_hypothesis
from eccf_cli.stats.present import level_sizes
from eccf_cli.stats.responses.groups import PAIR, Grouped

ESTIMATES = ("estimate", "ci_low", "ci_high")
# For choosing markers, and for a plot: a number with the sign of the change, and its t statistic.
HIDDEN = ("shift", "t")


@once_per_hypothesis
def mean_model(hypothesis: Hypothesis) -> MeanModel:
    """Return the regression of a feature's mean on the hypothesis's response and design."""
    return hypothesis.observed_kind.mean_model(hypothesis.design)


def effect_sizes(
    features: FeatureBatch, family: Family, scoring: Scoring, with_intervals: bool
) -> dict[str, Column]:
    """Return hypotheses × features of each effect size, by its name in a table."""
    whole = family.whole
    kind = whole.observed_kind
    unranked = features
    if features.block.unranked is not None:
        unranked = features.with_values(features.block.unranked)
    if not isinstance(kind, Grouped):
        fitted = kind.estimates(unranked, mean_model(whole)) if with_intervals else None
        return kind.effects(features) | (fitted.columns if fitted else {})

    is_plain = whole.design.is_plain
    # Without named levels, each feature compares its own highest and lowest: its `pairs`.
    chooses_pairs = family.levels is None
    means = mean_model(whole).level_means(features) if chooses_pairs and not is_plain else None
    effects = kind.effects(features, family.levels, means)
    pairs = None
    if chooses_pairs:
        pairs = np.array([pd.Index(kind.levels.levels).get_indexer(effects[x]) for x in PAIR])

    if is_plain and not with_intervals:
        effects["log2_fc"] = _plain_changes(unranked, kind, family.levels, pairs, scoring.scale)
    else:
        fits = _fitted_changes(unranked, family, pairs, scoring.scale)
        effects["log2_fc"] = np.array([fit.estimate for fit in fits])
        if with_intervals:
            columns = [fit.columns for fit in fits]
            effects |= {name: np.array([each[name] for each in columns]) for name in ESTIMATES}
        if not is_plain:
            differences = _fitted_differences(features, family) if pairs is None else 0.0
            changes = effects["log2_fc"]
            effects["shift"] = np.where(np.isnan(changes), differences, changes)
            effects["t"] = np.array([fit.t for fit in fits])
    if scoring.includes_missing and not features.is_complete.all():
        effects |= _with_missing_as_lowest(features, family, kind, pairs, effects)
    return effects


def _with_missing_as_lowest(
    features: FeatureBatch,
    family: Family,
    kind: Grouped,
    pairs: Ints | None,
    effects: dict[str, Column],
) -> dict[str, Column]:
    """Return the effects that change if a missing value is the lowest, as an undetected one is."""
    values = features.block.dense()
    lowest, _, highest = features.extremes
    below_all = 2 * lowest - highest - 1
    filled = features.with_values(np.where(np.isnan(values), below_all[:, None], values))
    contrasts = None if pairs is None else _as_contrasts(pairs, kind.groups.sizes.size)
    ranked = kind.effects(filled, family.levels, contrasts)
    shifts = ranked["shift"]
    if pairs is None and not family.whole.design.is_plain:
        shifts = _fitted_differences(filled, family)
    # A level in which the feature is always missing makes the fold change infinite.
    signs = 1.0 * np.isnan(effects["mean_out"]) - np.isnan(effects["mean_in"])
    changes = np.where(signs != 0, np.copysign(np.inf, signs), effects["log2_fc"])
    return {"auc": ranked["auc"], "shift": shifts, "log2_fc": changes}


def _as_contrasts(pairs: Ints, n_levels: int) -> Floats:
    """Return features × levels that are 1 at each feature's level, and −1 at its reference."""
    return np.eye(n_levels)[pairs[0]] - np.eye(n_levels)[pairs[1]]


def _fitted_differences(features: FeatureBatch, family: Family) -> Floats:
    """Return each level's adjusted mean less its reference's, which is a hypothesis's second."""
    return -np.array([mean_model(each).coefficients(features)[:, 0] for each in family.hypotheses])


def _fitted_changes(
    features: FeatureBatch, family: Family, pairs: Ints | None, scale: Scale
) -> list[Estimates]:
    """Return each hypothesis's log₂ fold changes, with the design in the model."""
    if pairs is None:
        contrasts = np.full((features.rows.size, 1), -1.0)
        return [mean_model(x).estimates(features, contrasts, scale) for x in family.hypotheses]
    model = mean_model(family.whole)
    return [model.estimates(features, _as_contrasts(pairs, model.n_tested + 1)[:, 1:], scale)]


def _plain_changes(
    features: FeatureBatch, kind: Grouped, levels: Ints | None, pairs: Ints | None, scale: Scale
) -> Floats:
    """Return the log₂ fold changes without a design, from the levels' means alone."""
    if scale.base and scale.compares_means:
        features = features.mapped(scale.unlogged)
    batch = features.batch
    codes = kind.groups.codes
    sizes = kind.groups.sizes
    if not features.is_complete.all():
        sizes = level_sizes(codes, sizes.size, ~np.isnan(features.block.dense()))
    means = (level_means(batch, codes, sizes) + batch.anchors[:, None]).T
    inside: Floats
    outside: Floats
    if pairs is None:
        sums = np.nan_to_num(means) * sizes.T
        inside = means[levels]
        with np.errstate(divide="ignore", invalid="ignore"):
            outside = (sums.sum(axis=0) - sums[levels]) / (sizes.sum(axis=1) - sizes.T[levels])
    else:
        inside, outside = np.take_along_axis(means, pairs, 0)
    if scale.compares_means:
        inside = zero_if_rounding(inside, batch.ranges)
        outside = zero_if_rounding(outside, batch.ranges)
    return log2_fold_changes(inside, outside, scale)
