"""A differential expression analysis in words and pictures."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Ints, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import crossed
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.diff.means import Means
from eccf_cli.methods.diff.table import Ranked, Tested
from eccf_cli.methods.result import Description
from eccf_cli.plots import expression, samples
from eccf_cli.plots import features as plots
from eccf_cli.plots.style import Axes, Section, label
from eccf_cli.settings import Settings
from eccf_cli.stats.measures import MEASURES

_MOST_VARIABLE = 500


def describe(
    tests: Sequence[Tested],
    rankings: Sequence[Ranked],
    features: Block,
    study: Study,
    settings: Settings,
) -> Description:
    """The figure is of the comparison that has most hits."""
    fdr, most = settings["fdr"] or 0.05, int(np.argmax([x.selected.sum() for x in rankings]))
    test, ranked, unit = (
        tests[most],
        rankings[most],
        "log₂ CPM" if settings["are_counts"] else "log₂ value",
    )
    best = ranked.order[ranked.numbers["p_value"][ranked.order] <= 1]
    sections = [_changes(test, ranked, features, fdr, unit), _quality(test.means, unit)]
    for rows, words in (
        (best[~ranked.by_distribution[best]][:PLOTTED_FEATURES], "The leading features"),
        (best[ranked.by_distribution[best]][:3], "Features found only by their distribution"),
    ):
        hypotheses, q_values = [test.hypothesis] * rows.size, ranked.numbers["q_value"][rows]
        for section in leading_features(study, features.positions[rows], hypotheses, q_values, fdr):
            sections.append(
                replace(section, caption=section.caption.replace("The leading features", words))
            )
    if len(tests) > 1:
        hits = Counter(
            {x.label: int(y.selected.sum()) for x, y in zip(tests, rankings, strict=True)}
        )
        caption = f"The hits in each comparison. The other panels show {test.label}."
        height = 0.8 + 0.14 * min(len(tests), 40)
        sections.insert(
            0,
            Section(
                caption, height, [lambda axes: plots.hits_by_group(axes, hits, "comparison", fdr)]
            ),
        )
    top = features.take(best[ranked.selected[best]][:3])
    led_by = prose.led_by(readable_names(top.names, top.annotation), ranked.selected.sum())
    others = f" That is the most of {len(tests):,} comparisons." if len(tests) > 1 else ""
    count = prose.how_many(ranked.selected.sum(), "changes", "change")
    finding = (
        f"Of {counted(best.size, 'feature')}, {count} with {test.label} "
        f"at a false discovery rate of {fdr:g}{led_by}.{others}"
    )
    return Description(finding, list(_methods(settings)), sections)


def _changes(test: Tested, ranked: Ranked, features: Block, fdr: float, unit: str) -> Section:
    rows = np.flatnonzero(ranked.numbers["p_value"] <= 1)
    changes, p_values, means = (
        ranked.numbers[x][rows] for x in ("log2_fc", "p_value", "mean_log2_cpm")
    )
    hit, apart, comparison = (
        ranked.selected[rows],
        ranked.by_distribution[rows],
        test.hypothesis.comparison,
    )
    is_pair = comparison.level is not None and test.means.model.modifier is None

    def volcano(axes: Axes) -> None:
        pair = (comparison.level or "", comparison.reference or "") if is_pair else None
        plots.volcano(
            axes,
            changes,
            p_values,
            hit,
            apart,
            pair,
            fdr,
            lambda named: readable_names(*_named(features, rows[named])),
        )

    def by_mean(axes: Axes) -> None:
        expression.ma_plot(axes, means, changes, hit, apart, unit)
        axes.set_title(label(test.label, 40))

    caption = (
        f"Each feature's fold change for {test.label}, against its p-value and against its mean. "
        f"Those at q ≤ {fdr:g} are coloured. Triangles are found only by their distribution."
    )
    return Section(caption, 2.9, [volcano, by_mean], (1.3, 1))


def _named(features: Block, rows: Ints) -> tuple[Texts, dict[str, Texts]]:
    return (chosen := features.take(rows)).names, chosen.annotation


def _quality(means: Means, unit: str) -> Section:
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
    panels = [
        lambda axes: expression.mean_variance(axes, *means.moderated.trend, unit),
        lambda axes: samples.scatter(axes, vectors[:, :2] * sizes[:2], titles, marks),
    ]
    return Section(caption, 2.6, panels, (1, 1))


def _methods(settings: Settings) -> Iterator[str]:
    yield from prose.preparation(settings)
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
    trend = "" if settings["are_counts"] else ", with a prior variance that follows the mean"
    contrasts = "; ".join(settings["contrasts"])
    yield f"The contrasts ({contrasts}) had moderated t-tests (Smyth 2004){trend}."
    if settings["tests_distributions"]:
        matched = ", after thinning the reads to equal depth" if settings["are_counts"] else ""
        yield (
            f"Whole distributions were compared by {MEASURES['ech'].title} with the Gaussian "
            f"kernel{matched}. The two p-values were joined by their Cauchy combination (Liu and "
            "Xie 2020), with weights of 3 and 1."
        )
    yield "P-values were adjusted for the false discovery rate (Benjamini and Hochberg 1995)."
