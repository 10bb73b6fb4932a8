"""The panels of a test of spread."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.variables import Variable
from eccf_cli.plots import style
from eccf_cli.plots.features import name_points
from eccf_cli.plots.style import BLUE, GREY, RED, Axes, label


def spread_by_mean(
    axes: Axes,
    folds: Floats,
    ratios: Floats,
    is_changed: Bools,
    is_selected: Bools,
    names: Sequence[str],
    are_counts: bool,
) -> None:
    """Draw the log₂ ratios of spread against those of means. `names` are the first features'."""
    known = np.abs(ratios[np.isfinite(ratios)])
    tallest = np.abs(ratios[np.isfinite(ratios) & is_changed]).max(initial=0.1)
    edge = 1.05 * max(tallest, np.quantile(known, 0.99) if known.size else 1)
    heights = np.clip(ratios, -edge, edge)
    ends = 1.1 * np.nanmax(np.abs(folds), initial=0.1) * np.array([-1, 1])
    if are_counts:
        look = {"color": "#F0E442", "alpha": 0.35, "linewidth": 0}
        axes.fill_between(ends, 0, -ends / 2, label="what the mean explains", **look)
    axes.axhline(0, color="black", linewidth=0.5)
    groups = [(~is_changed, GREY, "no change found")]
    if are_counts:
        groups.append((is_changed & ~is_selected, BLUE, "changes, as the mean may explain"))
    groups.append((is_selected, RED, "beyond the mean" if are_counts else "changes in spread"))
    dots = style.dots(min(folds.size, 400)) | {"rasterized": folds.size > 2000}
    for rows, colour, name in groups:
        axes.scatter(folds[rows], heights[rows], color=colour, **dots)
        axes.plot([], [], "o", color=colour, markersize=3, label=f"{name} ({rows.sum():,})")
    axes.set(xlim=ends, ylim=(-1.06 * edge, 1.06 * edge), xlabel="log₂ fold change of the mean")
    axes.set_ylabel(f"log₂ ratio of {'CVs' if are_counts else 'standard deviations'}")
    axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=2, columnspacing=0.6, borderaxespad=0
    )
    named = np.flatnonzero((is_changed & ~np.isnan(ratios))[: len(names)])
    name_points(axes, folds[named], heights[named], [names[k] for k in named.tolist()])


def by_replicate(
    axes: Axes,
    title: str,
    response: Variable,
    replicates: Ints,
    spreads: Floats,
    weights: Floats,
    unit: str,
) -> None:
    """Draw a dot for each pseudobulk sample that has any weight."""
    places = response.values
    colours = np.full(places.size, BLUE)
    if response.is_categorical:
        shown, name = style.shown_levels(response)
        order = {code: place for place, code in enumerate(shown)}
        places = np.array([order.get(code, np.nan) for code in response.codes.tolist()])
        colours = np.array([style.colour(int(x) % 6) for x in np.nan_to_num(places)])
        places = places + 0.4 * ((0.618 * replicates) % 1 - 0.5)
        style.level_ticks(axes, [(response.levels or ())[code] for code in shown])
    else:
        name = label(response.name)
    is_drawn = (weights > 0) & ~np.isnan(places)
    for replicate in np.flatnonzero(np.bincount(replicates[is_drawn]) > 1):
        own = np.flatnonzero(is_drawn & (replicates == replicate))
        own = own[np.argsort(places[own])]
        axes.plot(places[own], spreads[own], color=GREY, linewidth=0.4, zorder=1)
    areas = np.clip(600 / is_drawn.sum(), 4, 24) * (0.15 + weights / weights.max())
    axes.scatter(
        places[is_drawn], spreads[is_drawn], areas[is_drawn], colours[is_drawn], linewidths=0
    )
    axes.set(title=title, xlabel=name, ylabel=unit, ylim=(0, 1.08 * spreads[is_drawn].max() or 1))
