"""The figure of a differential expression analysis, for one of its comparisons."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Column, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import names_at, readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import crossed, indicators, sliced
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.diff.checks import sample_names
from eccf_cli.methods.diff.means import ContrastTest
from eccf_cli.plots import expression, samples, style
from eccf_cli.plots import features as plots
from eccf_cli.plots.style import Axes, Panel, Section
from eccf_cli.stats.components import Components
from eccf_cli.stats.hypothesis import Comparison, Hypothesis

_MOST_COVARIATES = 4


def changes(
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
        return names_at(features, rows[labelled])

    def volcano(axes: Axes) -> None:
        plots.volcano(axes, changes, columns["p_value"][rows], hit, apart, pair, fdr, names_of)

    def by_mean(axes: Axes) -> None:
        expression.ma_plot(axes, columns["mean_log2_cpm"][rows], changes, hit, apart, unit)
        axes.set_title(style.wrapped(test.label, 36))

    caption = (
        f"Each feature's fold change for {test.label}, against its p-value and against its mean. "
        f"Those at q ≤ {fdr:g} are coloured. Any triangles are hits that `eccf spread` "
        "selects, and that the test of means alone would miss."
    )
    return Section(caption, 2.9, [volcano, by_mean], (1.3, 1))


def by_level(test: ContrastTest, numbers: Ints, features: Block, p_values: Floats) -> Section:
    """Draw the leading features' means in every level, and the QQ plot of an overall test.

    `numbers` are those features' among all, and `features` is their block.
    """
    model = test.means.model
    groups = model.groups or sliced(model.response, 4)
    values = test.means.values[np.searchsorted(np.flatnonzero(test.means.kept), numbers)]
    members = indicators(groups)
    with np.errstate(invalid="ignore"):
        means = np.nan_to_num(values) @ members / (~np.isnan(values) @ members)
    shown, title = style.shown_levels(groups)
    heat = partial(
        expression.level_means,
        means=(means - np.nanmean(means, axis=1, keepdims=True))[:, shown],
        features=readable_names(features.names, features.annotation),
        levels=[(groups.levels or ())[code] for code in shown],
        title=title,
    )
    caption = (
        f"The {numbers.size} leading features' means in each level, less their own average. Right: "
        "the p-values against those that chance alone would give, on the line."
    )
    return Section(
        caption,
        max(2.9, 0.8 + 0.085 * numbers.size),
        [heat, partial(plots.qq, p_values=p_values)],
        (1.3, 1),
    )


def quality(test: ContrastTest, study: Study, unit: str) -> Iterator[Section]:
    """Draw the mean–variance trend, and the samples by the response and by what is adjusted for."""
    fit = test.means.moderated
    model = test.means.model
    components = Components.of(test.means.values)
    names = sample_names(test, study)
    draw = partial(samples.scatter, points=components.scores[:, :2], titles=components.titles)
    caption = (
        "Left: each feature's residual spread against its mean, with the curve that the test "
        "relies on. Right: the samples, or each replicate's sums, on the "
        f"{components.n_features} most variable features.{samples.how_named(names)}"
    )
    trend = partial(
        expression.mean_variance,
        means=fit.means,
        spreads=fit.root_deviations,
        curve=fit.trend,
        unit=unit,
    )
    marks = model.groups if model.response.is_categorical else model.response
    yield Section(caption, 2.6, [trend, partial(draw, response=marks, names=names)], (1, 1))

    adjusted = [x for x in model.adjusted_variables if len(x.levels or ()) <= style.MOST_LEVELS]
    panels: list[Panel] = [partial(draw, response=x) for x in adjusted[:_MOST_COVARIATES]]
    left_out = [x for x in model.adjusted if x not in [x.name for x in adjusted[:_MOST_COVARIATES]]]
    if panels:
        caption = "The same samples, by what the model adjusts for."
        caption += f" Not shown: {', '.join(left_out)}." if left_out else ""
        rows = -(-len(panels) // 2)
        yield Section(caption, 2.1 * rows, panels, (1, 1), rows)


def leading(
    test: ContrastTest, study: Study, positions: Ints, q_values: Floats, fdr: float, words: str
) -> Iterator[Section]:
    """Draw some features by the response, crossed with any second factor of an interaction."""
    hypothesis = test.hypothesis
    modifier = test.means.model.modifier
    facets: list[tuple[str, Hypothesis]] = [("", hypothesis)]
    if modifier is not None:
        groups = study.variables[modifier.name].take(hypothesis.study_rows)
        if hypothesis.is_categorical:
            response = replace(hypothesis.observed[0], name=test.means.model.response.name)
            facets = [("", replace(hypothesis, observed=(crossed([groups, response]),)))]
        else:  # A slope is drawn once for each group.
            facets = [
                (x, hypothesis.take(np.flatnonzero(groups.codes == k)))
                for k, x in enumerate(groups.levels or ())
            ]
            count = max(1, PLOTTED_FEATURES // len(facets))
            positions, q_values = positions[:count], q_values[:count]
    hypotheses = [
        replace(each, comparison=Comparison(name)) if name else each for name, each in facets
    ]
    for section in leading_features(
        study,
        positions.repeat(len(facets)),
        hypotheses * positions.size,
        q_values.repeat(len(facets)),
        fdr,
    ):
        yield replace(section, caption=section.caption.replace("The leading features", words))
