"""Which panels a result gets, and the caption that says how to read them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.data.variables import SurvivalTimes
from eccf_cli.methods.result import Figures, Relation, shown_response
from eccf_cli.methods.screen.effects import WELCH
from eccf_cli.outputs.plots import features, relations, samples, style

Panel = Callable[[Any], None]

_UNITS = {
    "log": "ln value",
    "log1p": "ln(1 + value)",
    "logcpm": "log₂(1 + CPM)",
    "lognorm": "ln(1 + per 10,000)",
    "proportion": "Share of the total",
    "clr": "Centred log-ratio",
    "rank": "Rank",
}


@dataclass(frozen=True)
class Section:
    caption: str
    height: float  # inches
    panels: Sequence[Panel]
    widths: Sequence[float] = (1,)  # of its columns
    rows: int = 1


def sections_of(table: pd.DataFrame, figures: Figures, settings: dict[str, Any]) -> list[Section]:
    if figures.coordinates is not None:
        return [_of_samples(table, figures)]
    return list(_of_features(table if figures.table is None else figures.table, figures, settings))


def _of_features(
    table: pd.DataFrame, figures: Figures, settings: dict[str, Any]
) -> Iterator[Section]:
    if figures.dots is not None:
        caption = (
            "The leading markers of each level, in the order of the levels. A dot's area is the "
            "share of that level's samples in which the feature is detected. Its colour is the "
            "level's mean, from the feature's lowest to its highest."
        )
        longest = min(26, max(map(len, figures.dots.names)))
        height = max(1.9, 0.16 * len(figures.dots.levels)) + 0.2 + 0.055 * longest
        yield Section(caption, height, [partial(features.dot_plot, dots=figures.dots)])
        return
    yield _overview(table, settings.get("fdr") or 0.05)
    if figures.relations:
        unit = _UNITS.get(settings["transform"], "Value")
        panels = [partial(relations.draw, relation=each, unit=unit) for each in figures.relations]
        rows, response = -(-len(panels) // 3), figures.relations[0].response
        longest = min(22, max(map(len, response.levels or ("",))))
        slanted = 0.04 * longest if longest * len(response.levels or ()) > 30 else 0
        height = 2.3 if isinstance(response, SurvivalTimes) else 1.75 + slanted
        caption = f"The leading features. {_how_to_read(figures.relations[0])}"
        yield Section(caption, rows * height, panels, (1, 1, 1), rows)


def _how_to_read(relation: Relation) -> str:
    if isinstance(relation.response, SurvivalTimes):
        return (
            "Each panel has Kaplan–Meier curves for the low, middle and high third of a feature, "
            "or for each of its levels, with the numbers still at risk below."
        )
    if not relation.response.is_categorical:
        return (
            "Each dot is a sample. Where there are enough, the line and the band follow the median "
            "and the quartiles."
        )
    if relation.feature.is_categorical:
        return "The bars show the share of each level's samples that has each value."
    if relation.replicates is not None:
        return (
            "Each dot is one replicate's mean in one level, on bars that span its quartiles and "
            "its 5th to 95th percentiles. Grey lines join the same replicate."
        )
    return "Each dot is a sample, and each box spans the quartiles, with a line at the median."


def _overview(table: pd.DataFrame, level: float) -> Section:
    p_values = table["p_value"].dropna().to_numpy() if "p_value" in table else np.empty(0)
    pairs = table[["level", "reference"]].dropna().drop_duplicates() if "reference" in table else []
    several = "subset" in table or ("level" in table and table["rank"].duplicated().any())
    panels: list[Panel]
    if several and len(p_values):
        caption = f"The number of features at q ≤ {level:g} in each part of the analysis."
        panels = [partial(features.hits_by_group, table=table, level=level)]
    elif len(p_values) and len(pairs) == 1 and WELCH in table and table["log2_fc"].notna().any():
        caption = (
            f"Each feature's fold change against its p-value. Those at q ≤ {level:g} are coloured. "
            "Triangles differ in distribution, but hardly in position: a t-test of their means "
            "gives p > 0.05, and their AUC is between 0.35 and 0.65."
        )
        panels = [partial(features.volcano, table=table, level=level)]
    else:
        caption = "The scores in the order of rank, with the selected features marked."
        panels = [partial(features.score_by_rank, table=table)]
    if len(p_values):
        caption += " Right: the p-values against those that chance alone would give, on the line."
        panels.append(partial(features.qq, p_values=p_values))
    for x, y in (("score", "conditional_score"), ("mc", "cmc")):
        if y in table:
            caption += " Right: each feature's score alone, against its score given other features."
            panels.append(partial(features.two_scores, table=table, x=x, y=y))
    return Section(caption, 2.9, panels, (1.6, 1))


def _of_samples(table: pd.DataFrame, figures: Figures) -> Section:
    points, response = figures.coordinates, shown_response(figures.response)
    assert points is not None
    facts = _facts(table, len(points))

    def positions(axes: Any) -> None:
        samples.samples(axes, points, figures.axes, response)
        if figures.dispersion is None and facts:
            axes.set_title(facts)

    panels: list[Panel] = [positions]
    if "dir1" not in table:
        caption = (
            "The samples on the main axes of the kernel's space, where alike samples are near."
        )
    elif figures.axes[0].startswith("Held-out"):
        caption = "Each sample's scores under the fit that did not see it, so any pattern is real."
    else:
        caption = "The samples along the fitted directions. The fit saw them, which flatters it."
    if (spread := figures.dispersion) is not None:

        def distances(axes: Any) -> None:
            relations.against(axes, spread.feature, spread.response)
            axes.set(ylabel=spread.feature.name, title=facts.replace(": ", ":\n"))  # it is narrow

        caption += " Right: the distances to each group's centre, which are what the table tests."
        panels.append(distances)
    elif figures.null is not None:
        caption += " Right: the statistic under each permutation, and the observed one."
        panels.append(partial(samples.null_histogram, null=figures.null))
    elif figures.eigenvalues is not None:
        caption += " Right: the eigenvalues from which the number of directions was chosen."
        panels.append(partial(samples.scree, eigenvalues=figures.eigenvalues, dim=points.shape[1]))
    height = max(3.2, 0.7 + 0.125 * min(len(response.levels or ()), 20))
    return Section(caption, height, panels, (1.4, 1) if len(panels) > 1 else (1.4, 0.6))


def _facts(table: pd.DataFrame, n: int) -> str:
    """What the table says, as a panel's title."""
    if "source" in table:
        terms = table.iloc[: table["source"].str.startswith("Residual").argmax()].head(4)
        lines = [f"{style.label(t.source, 24)}: R² = {t.r2:.2g}" for t in terms.itertuples()]
    elif "measure" in table:
        terms = table.head(4)
        lines = [f"{t.measure} score = {t.score:.2g}" for t in terms.itertuples()]
    else:
        return ""
    p_values = ["" if pd.isna(p) else f", {style.chance('p', p)}" for p in terms["p_value"]]
    return "\n".join(map(str.__add__, lines, p_values)) + f", n = {n:,}"
