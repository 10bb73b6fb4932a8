"""A differential expression analysis in words and pictures."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Column, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import crossed
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.diff.means import ContrastTest, MeansFit
from eccf_cli.methods.diff.table import found_by_distribution
from eccf_cli.methods.result import Description
from eccf_cli.methods.spread.support import changes_in_spread
from eccf_cli.plots import expression, samples
from eccf_cli.plots import features as plots
from eccf_cli.plots.style import Axes, Section, label
from eccf_cli.settings import Settings
from eccf_cli.stats.measures import MEASURES

_MOST_VARIABLE = 500


def describe(
    tests: Sequence[ContrastTest],
    results: FeatureResults,
    ranking: Ranking,
    study: Study,
    settings: Settings,
) -> Description:
    """Describe the comparison that has most hits, and count the hits of the others."""
    fdr = settings["fdr"] or 0.05
    hit_counts = ranking.selected.sum(axis=1)
    most = int(hit_counts.argmax())
    test = tests[most]
    features = results.features
    columns = {name: values[most] for name, values in results.columns.items()}
    columns["selected"] = ranking.selected[most]
    in_spread = found_by_distribution(results, ranking, fdr)[most]
    in_spread[in_spread] = changes_in_spread(
        study, test.hypothesis, features.positions[in_spread], fdr
    )
    columns["in_spread"] = in_spread
    unit = "log₂ CPM" if settings["are_counts"] else "log₂ value"
    order = ranking.order[most]
    best = order[columns["p_value"][order] <= 1]

    sections = [_changes(test, columns, features, fdr, unit), _quality(test.means, unit)]
    for rows, words in (
        (best[~in_spread[best]][:PLOTTED_FEATURES], "The leading features"),
        (best[in_spread[best]][:3], "Features that differ in spread"),
    ):
        hypotheses = [test.hypothesis] * rows.size
        q_values = columns["q_value"][rows]
        for section in leading_features(study, features.positions[rows], hypotheses, q_values, fdr):
            caption = section.caption.replace("The leading features", words)
            sections.append(replace(section, caption=caption))
    others = ""
    if len(tests) > 1:
        hits = Counter(dict(zip((x.label for x in tests), hit_counts.tolist(), strict=True)))
        caption = f"The hits in each comparison. The other panels show {test.label}."
        panel = partial(plots.hits_by_group, hits=hits, noun="comparison", fdr=fdr)
        sections.insert(0, Section(caption, 0.8 + 0.14 * min(len(tests), 40), [panel]))
        others = f" That is the most of {len(tests):,} comparisons."

    top = features.take(best[columns["selected"][best]][:3])
    led_by = prose.led_by(readable_names(top.names, top.annotation), hit_counts[most])
    count = prose.how_many(hit_counts[most], "changes", "change")
    finding = (
        f"Of {counted(best.size, 'feature')}, {count} with {test.label} "
        f"at a false discovery rate of {fdr:g}{led_by}.{others}"
    )
    return Description(finding, list(_methods(settings)), sections)


def _changes(
    test: ContrastTest, columns: Mapping[str, Column], features: Block, fdr: float, unit: str
) -> Section:
    """Draw the volcano plot and the MA plot."""
    rows = np.flatnonzero(columns["p_value"] <= 1)
    changes = columns["log2_fc"][rows]
    hit = columns["selected"][rows]
    apart = columns["in_spread"][rows]
    comparison = test.hypothesis.comparison
    pair = None
    if comparison.level is not None and test.means.model.modifier is None:
        pair = comparison.level, comparison.reference or ""

    def names_of(labelled: Ints) -> list[str]:
        chosen = features.take(rows[labelled])
        return readable_names(chosen.names, chosen.annotation)

    def volcano(axes: Axes) -> None:
        plots.volcano(axes, changes, columns["p_value"][rows], hit, apart, pair, fdr, names_of)

    def by_mean(axes: Axes) -> None:
        expression.ma_plot(axes, columns["mean_log2_cpm"][rows], changes, hit, apart, unit)
        axes.set_title(label(test.label, 40))

    caption = (
        f"Each feature's fold change for {test.label}, against its p-value and against its mean. "
        f"Those at q ≤ {fdr:g} are coloured. Any triangles are hits that `eccf spread` "
        "selects, and that the test of means alone would miss."
    )
    return Section(caption, 2.9, [volcano, by_mean], (1.3, 1))


def _quality(means: MeansFit, unit: str) -> Section:
    centred = np.nan_to_num(means.values - np.nanmean(means.values, axis=1, keepdims=True))
    centred = centred[np.argsort(-(centred**2).sum(axis=1), kind="stable")[:_MOST_VARIABLE]]
    vectors, sizes, _ = np.linalg.svd(np.pad(centred, ((0, 1), (0, 0))).T, full_matrices=False)
    titles = [
        f"Principal component {k + 1} ({sizes[k] ** 2 / (sizes @ sizes):.0%})" for k in (0, 1)
    ]
    groups = [means.model.response, *filter(None, [means.model.modifier])]
    marks = crossed(groups) if groups[0].is_categorical else groups[0]
    caption = (
        "Left: each feature's residual spread against its mean, with the curve that the test "
        f"relies on. Right: the samples, or each replicate's sums, on the {len(centred)} most "
        "variable features."
    )
    fit = means.moderated
    panels = [
        lambda axes: expression.mean_variance(
            axes, fit.means, fit.root_deviations, fit.trend, unit
        ),
        lambda axes: samples.scatter(axes, vectors[:, :2] * sizes[:2], titles, marks),
    ]
    return Section(caption, 2.6, panels, (1, 1))


def methods_for_means(settings: Settings) -> Iterator[str]:
    """Give the sentences on the linear model and its test."""
    yield from prose.preparation(settings)
    yield from prose.normalisation(settings)
    if settings.get("replicates"):
        done = "summed" if settings["are_counts"] else "averaged"
        yield f"Values were {done} for each {settings['replicates']} at each value of the response."
    within = f" within each {', '.join(settings['each'])}" if settings["each"] else ""
    if settings["are_counts"]:
        yield (
            "Features with few reads were removed, and library sizes were scaled by TMM (Robinson "
            f"and Oshlack 2010). The model {settings['model']} was fitted{within} to log₂ counts "
            "per million, with voom's precision weights (Law et al. 2014)."
        )
    else:
        yield f"The model {settings['model']} was fitted{within} to the log₂ values."
    if curved := settings.get("curved_covariates"):
        yield f"In it, {' and '.join(curved)} entered with a cubic in the ranks."
    if settings.get("weights_cells"):
        yield "The weights also allowed for each sample's number of cells."
    trend = "" if settings["are_counts"] else ", with a prior variance that follows the mean"
    contrasts = "; ".join(settings["contrasts"])
    yield f"The contrasts ({contrasts}) had moderated t-tests (Smyth 2004){trend}."
    if settings.get("tests_slopes"):
        yield "What was moderated was a cluster-robust variance, from the replicates' own slopes."


def _methods(settings: Settings) -> Iterator[str]:
    yield from methods_for_means(settings)
    if settings["tests_distributions"]:
        matched = ", after thinning the reads to equal depth" if settings["are_counts"] else ""
        yield (
            f"Whole distributions were compared by {MEASURES['ech'].title} with the Gaussian "
            f"kernel{matched}. The two p-values were joined by their Cauchy combination (Liu and "
            "Xie 2020), with weights of 3 and 1."
        )
    yield prose.FALSE_DISCOVERY_RATE
