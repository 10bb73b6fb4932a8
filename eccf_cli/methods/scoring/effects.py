"""Effect sizes. The AUC and the percentages describe the rows; fold changes follow the design."""

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Floats, Ints
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.scale import Scale
from eccf_cli.engine.basics.batch import level_means
from eccf_cli.methods.scoring.scores import Family
from eccf_cli.stats.by_feature import level_sizes
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.responses.groups import Grouped

ESTIMATES = ("estimate", "ci_low", "ci_high")
# For choosing markers, and for a plot: a number with the sign of the change, and its t statistic.
HIDDEN = ("shift", "t")


def effects_of(
    features: FeatureBatch, family: Family, scale: Scale, estimates: bool, includes_missing: bool
) -> dict[str, Column]:
    """Hypotheses × features, by name."""
    whole, kind = family.whole, family.whole.observed_kind
    unranked = (
        features
        if features.block.unranked is None
        else features.with_values(features.block.unranked)
    )
    if not isinstance(kind, Grouped):
        fitted = kind.estimates(unranked, whole.mean_model) if estimates else None
        return kind.effects(features) | (fitted.columns if fitted else {})
    groups, is_plain = kind, whole.design.is_plain
    means = (
        None if is_plain or family.levels is not None else whole.mean_model.level_means(features)
    )
    found = groups.effects(features, family.levels, means)
    pairs = None
    if family.levels is None:
        pairs = np.array(
            [pd.Index(groups.levels.levels).get_indexer(found[x]) for x in ("level", "reference")]
        )
    if is_plain and not estimates:
        found["log2_fc"] = _plain_changes(
            unranked, groups.groups.codes, family.levels, pairs, scale
        )
    else:
        each = [fit.columns | {"t": _ratio(fit)} for fit in _fits(unranked, family, pairs, scale)]
        fitted_columns = {name: np.array([row[name] for row in each]) for name in each[0]}
        found |= {name: fitted_columns[name] for name in ESTIMATES * estimates}
        found["log2_fc"] = fitted_columns["estimate"]
        if not is_plain:
            shifts = (
                np.array([h.mean_model.shifts(features)[:, 0] for h in family.hypotheses])
                if pairs is None
                else 0.0
            )
            found["shift"] = np.where(np.isnan(found["log2_fc"]), -shifts, found["log2_fc"])
            found["t"] = fitted_columns["t"]
    if includes_missing and not features.is_complete.all():
        # A missing value counts as the lowest, as one under the limit of detection is.
        values, (lowest, _, highest) = features.block.dense(), features.extremes
        filled = features.with_values(
            np.where(np.isnan(values), (2 * lowest - highest - 1)[:, None], values)
        )
        ranked = groups.effects(
            filled,
            family.levels,
            None if pairs is None else _as_means(pairs, groups.groups.sizes.size),
        )
        absent = np.isnan(found["mean_out"]) * 1.0 - np.isnan(found["mean_in"])
        shifts = (
            ranked["shift"]
            if is_plain or pairs is not None
            else -np.array([h.mean_model.shifts(filled)[:, 0] for h in family.hypotheses])
        )
        found |= {"auc": ranked["auc"], "shift": shifts}
        found["log2_fc"] = np.where(absent != 0, np.copysign(np.inf, absent), found["log2_fc"])
    return found


def _ratio(fit: Estimates) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return fit.estimate / fit.error


def _as_means(pairs: Ints, n_levels: int) -> Floats:
    """Features × levels that are 1 at each feature's level, and −1 at its reference."""
    return np.eye(n_levels)[pairs[0]] - np.eye(n_levels)[pairs[1]]


def _fits(
    features: FeatureBatch, family: Family, pairs: Ints | None, scale: Scale
) -> list[Estimates]:
    if pairs is None:  # in each hypothesis, the reference is the second level
        weights = np.full((features.rows.size, 1), -1.0)
        return [each.mean_model.estimates(features, weights, scale) for each in family.hypotheses]
    model = family.whole.mean_model
    return [model.estimates(features, _as_means(pairs, model.n_tested + 1)[:, 1:], scale)]


def _plain_changes(
    features: FeatureBatch, codes: Ints, levels: Ints | None, pairs: Ints | None, scale: Scale
) -> Floats:
    """Without a design, from the levels' means alone."""
    features = features.mapped(scale.unlogged) if scale.base and scale.compares_means else features
    sizes = 1.0 * np.bincount(codes[0])[None]
    if not features.is_complete.all():
        sizes = level_sizes(codes, sizes.size, ~np.isnan(features.block.dense()))
    means = (level_means(features.batch, codes, sizes) + features.batch.anchors[:, None]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        if pairs is None:
            sums = np.nan_to_num(means) * sizes.T
            inside, outside = (
                means[levels],
                (sums.sum(axis=0) - sums[levels]) / (sizes.sum(axis=1) - sizes.T[levels]),
            )
        else:
            inside, outside = np.take_along_axis(means, pairs, 0)
        if not scale.compares_means:
            return (inside - outside) * np.log2(scale.base or 2)
        inside, outside = (
            np.where(np.abs(x) > 1e-13 * features.batch.ranges, x, 0 * x) for x in (inside, outside)
        )
        return np.where((inside >= 0) & (outside >= 0), np.log2(np.abs(inside / outside)), np.nan)
