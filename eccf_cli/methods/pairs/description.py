"""Many responses in words and pictures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.data.names import readable_names
from eccf_cli.data.study import Study
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.figures import PLOTTED_FEATURES, leading_features
from eccf_cli.methods.pairs.plan import PairPlan
from eccf_cli.methods.result import Description
from eccf_cli.plots import pairs as plots
from eccf_cli.plots.style import Section
from eccf_cli.settings import Settings
from eccf_cli.stats.hypothesis import Comparison

_MOST_FEATURES = 30
_MOST_RESPONSES = 25


def describe(
    rows: pd.DataFrame,
    table: pd.DataFrame,
    tested: int,
    fdr: float,
    origin: tuple[Study, PairPlan] | None,
    settings: Settings,
) -> Description:
    """Describe the pairs. `rows` and `table` are the same ones, as they are kept and as written."""
    best = rows.dropna(subset="p_value").sort_values("p_value", kind="stable")
    best = best.assign(partner=table["response"])
    sections = []
    if "distance" in best and len(best):
        caption = "Each written pair's p-value against the feature's distance from the response."
        panel = partial(
            plots.by_distance,
            distances=best["distance"].to_numpy(),
            p_values=best["p_value"].to_numpy(),
            is_hit=best["selected"].to_numpy(),
        )
        sections.append(Section(caption, 2.6, [panel]))
    elif len(best):
        sections.append(_heat_map(best, fdr))
    else:
        sections.append(Section("No pair is under the limit of --write-below.", 0.5, [plots.blank]))
    top = best.head(PLOTTED_FEATURES)
    if origin is not None and len(top):
        study, plan = origin
        hypotheses = [
            replace(plan.hypothesis(k), comparison=Comparison()) for k in top["response"].tolist()
        ]
        for section in leading_features(
            study, top["position"].to_numpy(), hypotheses, top["q_value"].to_numpy(), fdr
        ):
            sections.append(
                replace(section, caption=section.caption.replace("features.", "pairs.", 1))
            )
    hits = int(rows["selected"].sum())
    first = top.head(min(3, hits))
    names = [
        f"{name} with {other}" for name, other in zip(_names(first), first["partner"], strict=True)
    ]
    finding = (
        f"Of {counted(tested, 'pair')} of a feature and a response, "
        f"{prose.how_many(hits, 'is a hit', 'are hits')} at a false discovery rate of "
        f"{fdr:g}{prose.led_by(names, hits)}."
    )
    return Description(finding, list(_methods(settings)), sections)


def _names(rows: pd.DataFrame) -> list[str]:
    columns = (name for name in rows if name.startswith("annotation."))
    annotation = {
        name.removeprefix("annotation."): rows[name].to_numpy(object, na_value=None)
        for name in columns
    }
    return readable_names(rows["feature"].to_numpy(object), annotation)


def _heat_map(best: pd.DataFrame, fdr: float) -> Section:
    """Draw the features and the responses of the strongest pairs against each other."""
    responses = best["partner"].drop_duplicates().head(_MOST_RESPONSES)
    best = best[best["partner"].isin(responses)]
    features = best.drop_duplicates("position").head(_MOST_FEATURES)
    shown = best[best["position"].isin(features["position"])]
    signs = np.where(shown["direction"].isin(["down"]), -1, 1)
    shown = shown.assign(strength=-signs * np.log10(shown["p_value"]), hit=1.0 * shown["selected"])
    strengths, hits = (
        shown.pivot(index="position", columns="partner", values=name)
        .reindex(index=features["position"], columns=responses)
        .to_numpy()
        for name in ("strength", "hit")
    )
    caption = (
        f"The {len(features)} features and {len(responses)} responses with the strongest pairs. "
        f"Blue is a feature that falls as a number rises. A dot is q ≤ {fdr:g}, and a grey pair "
        "is not in the table."
    )
    panel = partial(
        plots.heat_map,
        strengths=strengths,
        is_hit=hits == 1,
        features=_names(features),
        responses=responses.tolist(),
    )
    return Section(caption, 1.5 + 0.11 * len(features), [panel])


def _methods(settings: Settings) -> Iterator[str]:
    yield from prose.preparation(settings)
    window = settings["window"]
    near = "" if window is None else f" that lay within {window:,} bases of it"
    yield (
        f"Each of {counted(settings['responses'], 'response')} was tested, on the samples that "
        f"it had, against every feature{near}, by {prose.measure(settings)}."
    )
    yield from prose.design(settings)
    yield (
        "P-values were adjusted for the false discovery rate over all the pairs "
        "(Benjamini and Hochberg 1995)."
    )
