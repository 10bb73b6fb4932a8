"""Changes of spread in words and pictures."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Column, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import names_at
from eccf_cli.data.study import Study
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.contrasts.values import Summed, logged_on_depths
from eccf_cli.methods.result import Description
from eccf_cli.methods.spread.comparisons import SpreadTest
from eccf_cli.plots import features as feature_plots
from eccf_cli.plots import spreads as plots
from eccf_cli.plots.style import Section, chance, label
from eccf_cli.settings import Settings


def describe(
    tests: Sequence[SpreadTest],
    results: FeatureResults,
    ranking: Ranking,
    study: Study,
    sums: Summed,
    settings: Settings,
) -> Description:
    """Describe the comparison that has most hits, and count the hits of the others."""
    fdr = settings["fdr"] or 0.05
    are_counts = settings["are_counts"]
    counts = ranking.selected.sum(axis=1)
    changed = (results.columns["q_any"] <= fdr).sum(axis=1)
    tested = (results.columns["p_value"] <= 1).sum(axis=1)
    most = int(np.lexsort([tested, changed, counts])[-1])
    test = tests[most]
    columns = {name: values[most] for name, values in results.columns.items()}
    best = ranking.order[most, : tested[most]]
    features = results.features

    sections = [_overview(test, columns, features, best, are_counts, fdr)] if best.size else []
    shown = best[:PLOTTED_FEATURES]
    if test.layout.is_within and shown.size:
        numbers = np.flatnonzero(sums.is_listed)[shown]
        titles = [
            f"{label(name, 30)}\n{chance('q', q)}{' (no hit)' * bool(q > fdr)}"
            for name, q in zip(names_at(features, shown), columns["q_value"][shown], strict=True)
        ]
        sections.append(_by_replicate(test, numbers, titles, are_counts))
        shown = shown[:3]
    if test.evidence.depths is not None:
        depths = np.ones(len(study.samples))
        depths[test.layout.rows] = np.maximum(test.evidence.depths, 1)
        study = replace(study, features=logged_on_depths(study.features, sums.kind, depths))
    hypotheses = [test.layout.subset] * shown.size
    sections += leading_features(
        study, features.positions[shown], hypotheses, columns["q_value"][shown], fdr
    )
    if len(tests) > 1:
        hits = Counter(dict(zip((x.label for x in tests), changed.tolist(), strict=True)))
        caption = f"The changes of spread in each comparison. The other panels show {test.label}."
        panel = partial(feature_plots.hits_by_group, hits=hits, noun="comparison", fdr=fdr)
        sections.insert(0, Section(caption, 0.8 + 0.14 * min(len(tests), 40), [panel]))

    led_by = prose.led_by(names_at(features, ranking.selected_in_order(most)[:3]), counts[most])
    finding = (
        f"Of {counted(best.size, 'feature')}, {prose.how_many(changed[most], 'changes', 'change')} "
        f"in spread with {test.label} at a false discovery rate of {fdr:g}"
    )
    if are_counts and changed[most]:
        beyond = prose.how_many(counts[most], "goes", "go")
        finding += f". Of those, {beyond} beyond what the mean explains"
    return Description(f"{finding}{led_by}.", list(_methods(settings)), sections)


def _overview(
    test: SpreadTest,
    columns: Mapping[str, Column],
    features: Block,
    best: Ints,
    are_counts: bool,
    fdr: float,
) -> Section:
    """Draw the change in spread against the change in mean, and the QQ plot."""
    changes = partial(
        plots.spread_by_mean,
        folds=columns["log2_fc"][best],
        ratios=columns["log2_ratio"][best],
        is_changed=columns["q_any"][best] <= fdr,
        is_selected=columns["q_value"][best] <= fdr,
        names=names_at(features, best[:40]),
        are_counts=are_counts,
    )
    caption = f"Each feature's change in spread against its change in mean, for {test.label}."
    if are_counts:
        caption += " A change of mean alone can put a feature anywhere in the shaded band."
    caption += (
        " An infinite ratio is drawn at the edge. Right: the p-values for any change in spread, "
        "against those that chance alone would give."
    )
    panels = [changes, partial(feature_plots.qq, p_values=columns["p_any"][best])]
    return Section(caption, 3.1, panels, (1.6, 1))


def _by_replicate(
    test: SpreadTest, numbers: Ints, titles: Sequence[str], are_counts: bool
) -> Section:
    """Draw each replicate's own spread, for the features with these `numbers` among all."""
    spreads = test.evidence.spreads.take(np.searchsorted(test.evidence.kept, numbers))
    estimates = np.maximum(spreads.estimates(test.model.fit(spreads).spreads)[0], 0)
    model = test.layout.model
    draw = partial(
        plots.by_replicate,
        response=model.response,
        replicates=model.pseudobulk.replicates,
        unit="CV of the true level" if are_counts else "Spread, over its mean",
    )
    panels = [
        partial(draw, title=title, spreads=np.sqrt(own) if are_counts else own, weights=weights)
        for title, own, weights in zip(titles, estimates, spreads.sizes, strict=True)
    ]
    caption = (
        "The leading features' spread within each replicate. A larger dot has more rows, and "
        "grey lines join the same replicate."
    )
    rows = -(-len(panels) // 3)
    return Section(caption, 1.6 * rows, panels, (1, 1, 1), rows)


def _methods(settings: Settings) -> Iterator[str]:
    yield from prose.preparation(settings)
    yield from prose.normalisation(settings)
    of_rows = settings["spread_of"] == "rows"
    where = f"within each {settings['replicates']}" if of_rows else "between subjects"
    if settings["are_counts"]:
        yield (
            "Library sizes were scaled by TMM (Robinson and Oshlack 2010). The dispersion of each "
            f"feature's true level {where} was estimated through its Laplace transform, which is "
            "free of counting noise."
        )
    else:
        yield f"Spread {where} was measured by the absolute deviations from a robust centre."
    within = f" within each {', '.join(settings['each'])}" if settings["each"] else ""
    yield f"It was regressed{within} on {settings['model']}, with a log link."
    test = "moderated t-tests (Smyth 2004)" if of_rows else "t-tests, corrected for skewness"
    yield f"The contrasts ({'; '.join(settings['contrasts'])}) had {test}."
    if settings["are_counts"]:
        yield (
            "A change counted as beyond the mean if it differed, on the same side, both from a "
            "constant dispersion and from one that falls in proportion as the mean rises."
        )
    yield prose.FALSE_DISCOVERY_RATE
