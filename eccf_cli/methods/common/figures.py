"""The sections that the figures of several methods share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.names import readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable
from eccf_cli.plots.relations import is_indicator
from eccf_cli.plots.responses import draw_feature, draw_samples, how_to_read, panel_height
from eccf_cli.plots.style import Axes, Panel, Section, chance, label, wrapped
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.responses.base import Response

PLOTTED_FEATURES = 6
BY_RANK = "The scores in the order of rank, with the selected features marked."

_UNITS = {
    "log": "ln value",
    "log1p": "ln(1 + value)",
    "logcpm": "log₂(1 + CPM)",
    "tmm": "log₂(1 + CPM), by TMM",
    "lognorm": "ln(1 + per 10,000)",
    "proportion": "Share of the total",
    "clr": "Centred log-ratio",
    "rank": "Rank",
}


def leading_features(
    study: Study,
    positions: Ints,
    hypotheses: Sequence[Hypothesis],
    q_values: Floats | None = None,
    fdr: float = 0.05,
) -> list[Section]:
    """Return a panel for each feature, against the response of its hypothesis."""
    if not positions.size:
        return []
    block = study.features.at(positions)
    unit = _UNITS.get(study.features.view.transform.name, "Value")
    names = readable_names(block.names, block.annotation)
    panels = []
    for k, (feature, hypothesis) in enumerate(zip(block.variables(), hypotheses, strict=False)):
        feature = feature if hypothesis.rows is None else feature.take(hypothesis.rows)
        q_value = np.nan if q_values is None else q_values[k]
        panels.append(
            partial(_relation, replace(feature, name=names[k]), hypothesis, q_value, fdr, unit)
        )
    kind = hypotheses[0].observed_kind
    rows = -(-len(panels) // 3)
    reading = how_to_read(block.variable(0), kind, hypotheses[0].design.replicates)
    return [
        Section(
            f"The leading features. {reading}", rows * panel_height(kind), panels, (1, 1, 1), rows
        )
    ]


def _relation(
    feature: Variable, hypothesis: Hypothesis, q_value: float, fdr: float, unit: str, axes: Axes
) -> None:
    present = np.flatnonzero(~np.isnan(feature.values))
    subset = hypothesis.comparison.subset
    hypothesis = hypothesis.take(present)
    # Even noise looks convincing once the best of thousands is picked, above all as survival
    # curves.
    facts = (
        ["not tested"]
        if np.isnan(q_value)
        else [chance("q", q_value) + " (no hit)" * bool(q_value > fdr)]
    )
    replicates = hypothesis.design.replicates
    count = len(replicates.levels or ()) if replicates else present.size
    facts.append(f"{count:,} replicates" if replicates else f"n = {count:,}")
    where = f" in {label(subset, 24)}" if subset else ""
    axes.set_title(f"{wrapped(label(feature.name, 28) + where, 28)}\n{', '.join(facts)}")
    unit = "Share of the rows" if is_indicator(feature.take(present)) else unit
    axes.set_ylabel("" if feature.is_categorical else unit)
    draw_feature(axes, feature.take(present), hypothesis.observed_kind, replicates)


@dataclass(frozen=True)
class Beside:
    """A second panel, with the words that follow "Right:" in the caption."""

    caption: str
    panel: Panel


def sample_map(
    points: Floats,
    titles: Sequence[str],
    kind: Response,
    caption: str,
    beside: Beside | None,
    title: str = "",
) -> Section:
    """Return the samples on one or two axes, marked by the response."""

    def positions(axes: Axes) -> None:
        draw_samples(axes, points, titles, kind)
        if title:
            axes.set_title(title)

    height = max(3.2, 0.7 + 0.125 * min(len(kind.as_variable.levels or ()), 20))
    if beside is None:
        return Section(caption, height, [positions], (1.4, 0.6))
    return Section(
        f"{caption} Right: {beside.caption}", height, [positions, beside.panel], (1.4, 1)
    )
