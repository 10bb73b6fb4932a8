"""A panel in words and pictures."""

from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from eccf_cli.data.variables import Variable
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.models.panel_fit import PanelFit
from eccf_cli.methods.result import Description
from eccf_cli.methods.select.search import LOOK_AHEAD, Panel
from eccf_cli.methods.select.validation import PanelValidation
from eccf_cli.plots import relations
from eccf_cli.plots.selection import evidence_path
from eccf_cli.plots.style import Axes, Section, chance, label
from eccf_cli.settings import Settings
from eccf_cli.stats.measures import MEASURES

_MOST_PLOTTED = 9
_MOST_NAMED = 5


def describe(
    panel: Panel,
    names: Sequence[str],
    threshold: float,
    cv: PanelValidation | None,
    table: pd.DataFrame,
    settings: Settings,
) -> Description:
    chosen = panel.fit.chosen
    response = prose.response(settings)
    count = prose.how_many(len(chosen), "was", "were")
    led_by = prose.led_by([names[k] for k in chosen[:_MOST_NAMED]], len(chosen))
    finding = (
        f"Of {counted((table['status'] == 'ok').sum(), 'feature')}, {count} selected for "
        f"{response}{led_by}. "
    )
    finding += f"Held-out {cv}." if cv else "The panel was not checked on held-out samples."
    steps = []
    on_path = {feature for feature, _ in panel.path}
    for feature, p_value in panel.path:
        final = feature if feature in chosen else panel.replaced.get(feature, feature)
        is_swapped = final != feature and final in chosen
        name = (
            f"{label(names[feature], 10)}→{label(names[final], 10)}"
            if is_swapped
            else names[feature]
        )
        steps.append((name, p_value, final in chosen))
        on_path.add(final)
    later = [names[k] for k in chosen if k not in on_path and names[k] not in settings["given"]]
    caption = (
        "The features in the order in which they were tried. The evidence rises at a step whose "
        f"p-value is below {threshold:.2g}, and falls at any other. Filled points are in the "
        "final panel, and an arrow shows a like feature that later took one's place."
    )
    caption += f" After that the search also added {', '.join(later)}." if later else ""
    sections = [
        Section(
            caption, 2.7, [partial(evidence_path, steps=steps, threshold=threshold)], (1.6, 0.4)
        )
    ]
    if shown := chosen[:_MOST_PLOTTED]:
        caption = (
            "Each chosen feature, in its standard deviations, against what the other chosen "
            "features and the covariates leave of the response."
        )
        caption += f" Only the first {len(shown)} are drawn." * (len(shown) < len(chosen))
        panels = [partial(_given_the_others, panel, names, k) for k in range(len(shown))]
        rows = -(-len(shown) // 3)
        sections.append(Section(caption, 1.85 * rows, panels, (1, 1, 1), rows))
    substitutes = [
        ", ".join(names[j] for j in panel.substitutes[k][:_MOST_NAMED]) or None for k in chosen
    ]
    table = table.copy()
    table.insert(5, "substitutes", pd.Series(substitutes, dtype=object))
    return Description(finding, list(_methods(settings, cv)), sections, table)


def _given_the_others(panel: Panel, names: Sequence[str], place: int, axes: Axes) -> None:
    fit = panel.fit
    feature = panel.fit.chosen[place]
    others = PanelFit.of(fit.problem, [k for k in fit.chosen if k != feature])
    kind = fit.problem.response
    x = fit.problem.values[feature]
    left = others.residuals
    column = int(abs(x @ left).argmax())
    relations.along(axes, Variable("", left[:, column]), Variable("", x))
    what = (kind.as_variable.levels or ())[column + 1] if kind.is_grouped else kind.as_variable.name
    what = "events" if len(kind.column_names) > 1 and not kind.is_grouped else label(what, 16)
    form = label(panel.form(place, [names[k] for k in fit.chosen]), 20)
    axes.set(
        title=f"{label(names[feature], 30)}\n{form}, {chance('p', panel.p_values[feature])}",
        ylabel=f"Residual of {what}",
    )


def _methods(settings: Settings, cv: PanelValidation | None) -> Iterator[str]:
    yield from prose.preparation(settings)
    if settings["replicates"]:
        yield f"The rows of each {settings['replicates']} were averaged."
    always = [*settings["covariates"], *settings["given"]]
    yield (
        f"Features were selected stepwise for {prose.response(settings)}"
        + (f", with {', '.join(always)} always in the model." if always else ".")
    )
    yield (
        "At each step, every candidate was tested in the linear, logistic or Cox model so far: by "
        f"its normal scores, by {MEASURES['ech'].title}, and by its products with the chosen "
        "features. The p-values were joined by their Cauchy combination (Liu and Xie 2020)."
    )
    yield (
        f"The search looked {LOOK_AHEAD} steps past its best evidence, and swapped a feature for a "
        "like one that did better. A feature was kept if its p-value given the others was at most "
        f"{settings['error_rate']:g} over the number of candidates. Those p-values do not allow "
        "for the search."
    )
    if cv:
        yield f"The whole selection was repeated in {cv.folds} folds, which gave a held-out {cv}."
