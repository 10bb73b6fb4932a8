"""One feature against the response, which is always on the x-axis."""

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, joint_codes, sliced
from eccf_cli.plots import style
from eccf_cli.plots.style import BLUE, GREY, MOST_POINTS, RED, Axes, label

_BOXES = "Each dot is a sample, and each box spans the quartiles, with a line at the median."


def is_indicator(feature: Variable) -> bool:
    """Tell whether a numeric feature is only ever 0 or 1, so that its mean is a share."""
    values = feature.values[~np.isnan(feature.values)]
    return not feature.is_categorical and bool(((values == 0) | (values == 1)).all())


def by_level(axes: Axes, feature: Variable, groups: Variable, replicates: Variable | None) -> None:
    shown, title = style.shown_levels(groups)
    if feature.is_categorical:
        _shares(axes, feature, groups, shown)
    elif is_indicator(feature) and not replicates:
        shares = [feature.values[groups.codes == code].mean() for code in shown]
        axes.bar(range(len(shown)), shares, color=[style.colour(k % 6) for k in range(len(shown))])
    elif replicates:
        _by_replicate(axes, feature.values, groups, shown, replicates)
    else:
        _boxes(axes, [feature.values[groups.codes == code] for code in shown])
    style.level_ticks(axes, [(groups.levels or ())[code] for code in shown])
    axes.set_xlabel("" if len(shown) == 2 and groups.name in (groups.levels or ()) else title)


def how_to_read_levels(feature: Variable, replicates: Variable | None) -> str:
    if feature.is_categorical:
        return "The bars show the share of each level's samples that has each value."
    if is_indicator(feature):
        dots = "Each dot is one replicate's share in one level. Grey lines join the same replicate."
        return dots if replicates else "Each bar is a share of the level's rows."
    if replicates is not None:
        return (
            "Each dot is one replicate's mean in one level, on bars that span its quartiles and "
            "its 5th to 95th percentiles. Grey lines join the same replicate."
        )
    return _BOXES


def how_to_read_along(feature: Variable) -> str:
    if feature.is_categorical:
        return _BOXES
    return (
        "Each dot is a sample. Where there are enough, the line and the band follow the median "
        "and the quartiles."
    )


def along(axes: Axes, feature: Variable, numbers: Variable) -> None:
    if feature.is_categorical:
        shown = style.shown_levels(feature)[0]
        _boxes(axes, [numbers.values[feature.codes == code] for code in shown], sideways=True)
        axes.set_yticks(range(len(shown)), [label((feature.levels or ())[k], 14) for k in shown])
    elif feature.values.size > MOST_POINTS:
        axes.hexbin(numbers.values, feature.values, gridsize=40, bins="log", cmap="cividis_r")
    else:
        axes.scatter(numbers.values, feature.values, color=BLUE, **style.dots(feature.values.size))
        _running_quartiles(axes, feature.values, numbers)


def _boxes(axes: Axes, groups: list[Floats], sideways: bool = False) -> None:
    generator = np.random.default_rng(0)
    turn = -1 if sideways else 1
    look = style.dots(min(sum(map(len, groups)), MOST_POINTS))
    for place, group in enumerate(groups):
        some = group[style.some(group.size, MOST_POINTS // len(groups))]
        jitter = place + generator.uniform(-0.26, 0.26, some.size)
        axes.scatter(*(jitter, some)[::turn], color=style.colour(place % 6), **look)
        low, middle, high = np.percentile(group, [25, 50, 75])
        left = place - 0.33
        right = place + 0.33
        outline = [left, left, right, right, left], [low, high, high, low, low]
        axes.plot(*outline[::turn], color="black", linewidth=0.5)
        axes.plot(*([left, right], [middle, middle])[::turn], color="black", linewidth=1.2)


def _running_quartiles(axes: Axes, values: Floats, response: Variable) -> None:
    slices = min(8, values.size // 15)
    if slices >= 3:
        table = pd.DataFrame({"x": response.values, "y": values}).groupby(
            sliced(response, slices).codes
        )
        x = table.x.median()
        (low, middle, high) = (table.y.quantile(q) for q in (0.25, 0.5, 0.75))
        axes.fill_between(x, low, high, color=RED, alpha=0.15, linewidth=0)
        axes.plot(x, middle, color=RED)


def _by_replicate(
    axes: Axes, values: Floats, response: Variable, shown: list[int], replicates: Variable
) -> None:
    """For each replicate in each level: its mean, its quartiles and its 5th to 95th percentiles."""
    table = pd.DataFrame({"replicate": replicates.codes, "level": response.codes, "value": values})
    table["level"] = table["level"].map({code: place for place, code in enumerate(shown)})
    by_point = table.groupby(["replicate", "level"])["value"]
    points = by_point.quantile([0.05, 0.25, 0.75, 0.95]).unstack().assign(mean=by_point.mean())
    points = points.reset_index()
    is_paired = joint_codes([replicates, response]).max() > replicates.codes.max()
    among = points["replicate"] if is_paired else points.groupby("level")["replicate"]
    place = among.rank(method="dense")
    count = place.max() if is_paired else place.groupby(points["level"]).transform("max")
    x = points["level"] + 0.7 * ((place - 0.5) / count - 0.5)
    colours = [style.colour(int(level) % 6) for level in points["level"]]
    width = float(np.clip(60 / len(points), 0.4, 3.5))
    for rows in points.groupby("replicate").indices.values() if is_paired else ():
        axes.plot(x[rows], points["mean"][rows], color=GREY, linewidth=0.4, zorder=1)
    if is_indicator(Variable("", values)):
        axes.set_ylim(0, 1.08 * points["mean"].max() or 1)
    else:
        axes.vlines(x, points[0.05], points[0.95], colours, linewidth=0.2 * width)
        axes.vlines(x, points[0.25], points[0.75], colours, linewidth=width)
    edge = "black" if values.size > len(points) else "none"
    axes.scatter(
        x, points["mean"], max(3 * width, 5), colours, edgecolors=edge, linewidths=0.4, zorder=3
    )


def _shares(axes: Axes, feature: Variable, response: Variable, shown: list[int]) -> None:
    shares = pd.crosstab(response.codes, feature.codes, normalize="index").to_numpy()[shown]
    below = np.zeros(len(shown))
    kinds = style.shown_levels(feature)[0]
    for k, code in enumerate(kinds):
        name = label((feature.levels or ())[code], 10)
        axes.bar(
            range(len(shown)), shares[:, code], bottom=below, color=style.colour(k), label=name
        )
        below = below + shares[:, code]
    axes.set(ylabel="Share of samples", ylim=(0, 1))
    if len(kinds) <= len(style.COLOURS):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=0.8, borderaxespad=0)
