"""A screen's figure. It takes further passes over the matrix, which merged shards do not have."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.names import natural_key, readable_names
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import apply_test
from eccf_cli.methods.common.figures import BY_RANK, PLOTTED_FEATURES, leading_features
from eccf_cli.methods.common.ranked import Ranking
from eccf_cli.methods.scoring.scores import OK, Scores
from eccf_cli.methods.screen.plan import Origin
from eccf_cli.methods.screen.screened import Screened
from eccf_cli.methods.spread.support import changes_in_spread
from eccf_cli.plots import features as plots
from eccf_cli.plots.genome import manhattan
from eccf_cli.plots.style import Axes, Panel, Section

_MOST_DOTS = 48  # features
_MOST_LEVELS = 60


def with_effects(screened: Screened, origin: Origin | None) -> Screened:
    """Add the effect sizes, which a figure and a report show whether or not the table has them.

    A scan's do without, since they would cost far more than the scan.
    """
    if origin is None or origin.plan.has_effects or screened.outline.of_sets or screened.loci:
        return screened
    plan = replace(origin.plan, has_effects=True, scoring=replace(origin.plan.scoring, tests=False))
    plan = plan.with_scale(origin.study, screened.outline.logged, Journal())
    outline = replace(screened.outline, effects=plan.effect_names)
    results = apply_test(plan, origin.study.features, "Effect sizes", reports=False)
    scores = replace(screened.scores, effects=Scores.of(results.columns).effects)
    return Screened(screened.features, scores, outline)


def sections(
    screened: Screened, ranking: Ranking, origin: Origin | None, marked: Bools
) -> list[Section]:
    """Return the parts of the figure. `marked` has the entries that a dot plot may show."""
    scores = screened.scores
    comparisons = screened.outline.comparisons
    if origin is None or screened.outline.of_sets:
        return [_overview(screened, ranking, None)]
    if len(comparisons) > 1 and comparisons[0].subset is None:
        return [_dots(screened, ranking, origin, marked) or _overview(screened, ranking, None)]
    tests, columns = (
        x[:PLOTTED_FEATURES] for x in ranking.leading(scores.status == OK, scores.p_value)
    )
    positions = screened.features.positions[columns]
    hypotheses = [origin.plan.hypotheses[k] for k in tests]
    leading = leading_features(
        origin.study, positions, hypotheses, scores.q_value[tests, columns], screened.outline.level
    )
    return [_overview(screened, ranking, origin), *leading]


def _overview(screened: Screened, ranking: Ranking, origin: Origin | None) -> Section:
    scores = screened.scores
    outline = screened.outline
    level = screened.outline.level
    p_values = scores.p_value[~np.isnan(scores.p_value)]
    first = outline.comparisons[0]
    if p_values.size and (first.subset is not None or len(outline.comparisons) > 1):
        caption = f"The number of features at q ≤ {level:g} in each part of the analysis."
        hits: Counter[str] = Counter()
        for comparison, q_values in zip(outline.comparisons, scores.q_value, strict=True):
            hits[comparison.subset or str(comparison)] += int((q_values <= level).sum())
        noun = "level" if first.subset is None else "subset"
        panel: Panel = partial(plots.hits_by_group, hits=hits, noun=noun, fdr=level)
    elif loci := screened.loci:
        caption = "Each variant's p-value along the genome. The dashed line is at 5 × 10⁻⁸."
        panel = partial(
            manhattan, loci=loci, p_values=scores.p_value[0], names_of=screened.names_of
        )
    elif volcano := _volcano(screened, origin):
        panel = volcano
        caption = (
            f"Each feature's fold change against its p-value. Those at q ≤ {level:g} are coloured. "
            "Any triangles are hits that `eccf spread` selects, and whose means give p > 0.05."
        )
    else:
        caption = BY_RANK
        panel = partial(_by_rank, ranking, scores.score)
    if not p_values.size:
        return Section(caption, 2.9, [panel], (1.6, 1))
    caption += " Right: the p-values against those that chance alone would give, on the line."
    return Section(caption, 2.9, [panel, partial(plots.qq, p_values=p_values)], (1.6, 1))


def _by_rank(ranking: Ranking, scores: Floats, axes: Axes) -> None:
    plots.score_by_rank(axes, ranking.ranks.ravel(), scores.ravel(), ranking.selected.ravel())


def _volcano(screened: Screened, origin: Origin | None) -> Panel | None:
    """Return a volcano plot, if every feature compares the same two levels."""
    scores = screened.scores
    outline = screened.outline
    first = screened.outline.comparisons[0]
    if not outline.has_fold_changes:
        return None
    shown = np.flatnonzero(~np.isnan(scores.p_value[0]) & ~np.isnan(scores.effects["log2_fc"][0]))
    effects = {name: values[0, shown] for name, values in scores.effects.items()}
    pairs = {(first.level or "", first.reference or "")}
    if first.level is None:
        pairs = set(zip(effects["level"], effects["reference"], strict=True))
    if len(pairs) != 1 or not shown.size:
        return None
    hit = scores.q_value[0, shown] <= outline.level
    in_spread = hit & (np.abs(effects["t"]) < 1.96) & (origin is not None)
    if origin is not None:
        positions = screened.features.positions[shown[in_spread]]
        hypothesis = origin.plan.hypotheses[0]
        in_spread[in_spread] = changes_in_spread(origin.study, hypothesis, positions, outline.level)
    points = (
        effects["log2_fc"],
        scores.p_value[0, shown],
        hit,
        in_spread,
        pairs.pop(),
        outline.level,
    )
    return lambda axes: plots.volcano(axes, *points, lambda rows: screened.names_of(shown[rows]))


def _dots(screened: Screened, ranking: Ranking, origin: Origin, marked: Bools) -> Section | None:
    marked = marked & ~screened.features.categorical
    groups = origin.plan.whole.levels
    tests = {str(each): k for k, each in enumerate(screened.outline.comparisons)}
    levels = sorted(groups.levels or (), key=natural_key)
    if len(levels) > _MOST_LEVELS:  # those with most markers, and the reference
        most = [*sorted(tests, key=lambda name: -marked[tests[name]].sum())[:_MOST_DOTS]]
        levels = [x for x in levels if x in (*most, screened.outline.comparisons[0].reference)]
    each = int(np.clip(_MOST_DOTS // len(levels), 1, 5))
    shown: dict[int, int] = {}  # Each feature once, under the first level that it marks.
    for owner, name in enumerate(levels):
        if name in tests:
            order = ranking.order[tests[name]]
            fresh = (column for column in order[marked[tests[name], order]] if column not in shown)
            shown |= dict.fromkeys(list(islice(fresh, each)), owner)
    if not shown:
        return None
    owners, columns = np.array([[*shown.values()], [*shown]])
    block = origin.study.features.at(screened.features.positions[columns])
    members = 1.0 * (groups.labels()[:, None] == np.array(levels, object))
    values = block.dense()
    with np.errstate(invalid="ignore"):
        means = np.nan_to_num(values) @ members / (~np.isnan(values) @ members)
    percentages = 100 * (block.detections() @ members) / members.sum(axis=0)
    names = readable_names(block.names, block.annotation)
    caption = (
        "The leading markers of each level, in the order of the levels. A dot's area is the share "
        "of that level's samples in which the feature is detected. Its colour is the level's mean, "
        "from the feature's lowest to its highest."
    )
    height = max(1.9, 0.16 * len(levels)) + 0.2 + 0.055 * min(26, max(map(len, names)))
    dots = levels, names, owners, percentages.T, means.T
    return Section(caption, height, [lambda axes: plots.dot_plot(axes, *dots)])
