"""One feature against the response, which is always on the x-axis."""

from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.variables import SurvivalTimes, Variable, joint_codes, sliced
from eccf_cli.methods.result import Relation
from eccf_cli.outputs.plots import style
from eccf_cli.outputs.plots.style import BLUE, GREY, MOST_POINTS, RED, label


def draw(axes: Any, relation: Relation, unit: str) -> None:
    present = ~np.isnan(relation.feature.values)
    feature, response = relation.feature.take(present), relation.response.take(present)
    replicates = relation.replicates and relation.replicates.take(present)
    facts = f"n = {present.sum():,}"
    if replicates:
        facts += f", {len(replicates.levels or ()):,} replicates"
    if relation.q_value is not None and not np.isnan(relation.q_value):
        facts = f"{style.chance('q', relation.q_value)}, {facts}"
    where = f" in {label(relation.subset, 16)}" if relation.subset else ""
    axes.set_title(f"{label(feature.name, 30)}{where}\n{facts}")
    against(axes, feature, response, replicates, unit)


def against(
    axes: Any,
    feature: Variable,
    response: Variable,
    replicates: Variable | None = None,
    unit: str = "",
) -> None:
    axes.set(xlabel=label(response.name), ylabel="" if feature.is_categorical else unit)
    if isinstance(response, SurvivalTimes):
        _survival(axes, feature, response)
    elif response.is_categorical:
        shown, title = style.shown_levels(response)
        if feature.is_categorical:
            _shares(axes, feature, response, shown)
        elif replicates:
            _by_replicate(axes, feature.values, response, shown, replicates)
        else:
            _boxes(axes, [feature.values[response.codes == code] for code in shown])
        style.level_ticks(axes, [(response.levels or ())[code] for code in shown])
        axes.set_xlabel(
            "" if len(shown) == 2 and response.name in (response.levels or ()) else title
        )
    elif feature.is_categorical:
        shown = style.shown_levels(feature)[0]
        _boxes(axes, [response.values[feature.codes == code] for code in shown], sideways=True)
        axes.set_yticks(range(len(shown)), [label((feature.levels or ())[k], 14) for k in shown])
    elif feature.values.size > MOST_POINTS:
        axes.hexbin(response.values, feature.values, gridsize=40, bins="log", cmap="cividis_r")
    else:
        axes.scatter(response.values, feature.values, color=BLUE, **style.dots(feature.values.size))
        _running_quartiles(axes, feature.values, response)


def _boxes(axes: Any, groups: list[Floats], sideways: bool = False) -> None:
    generator, turn = np.random.default_rng(0), -1 if sideways else 1
    look = style.dots(min(sum(map(len, groups)), MOST_POINTS))
    for place, own in enumerate(groups):
        some = own[style.some(own.size, MOST_POINTS // len(groups))]
        jitter = place + generator.uniform(-0.26, 0.26, some.size)
        axes.scatter(*(jitter, some)[::turn], color=style.colour(place % 6), **look)
        low, middle, high = np.percentile(own, [25, 50, 75])
        left, right = place - 0.33, place + 0.33
        outline = [left, left, right, right, left], [low, high, high, low, low]
        axes.plot(*outline[::turn], color="black", linewidth=0.5)
        axes.plot(*([left, right], [middle, middle])[::turn], color="black", linewidth=1.2)


def _running_quartiles(axes: Any, values: Floats, response: Variable) -> None:
    slices = min(8, values.size // 15)
    if slices >= 3:
        table = pd.DataFrame({"x": response.values, "y": values}).groupby(
            sliced(response, slices).codes
        )
        x, (low, middle, high) = table.x.median(), (table.y.quantile(q) for q in (0.25, 0.5, 0.75))
        axes.fill_between(x, low, high, color=RED, alpha=0.15, linewidth=0)
        axes.plot(x, middle, color=RED)


def _by_replicate(
    axes: Any, values: Floats, response: Variable, shown: list[int], replicates: Variable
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
    axes.vlines(x, points[0.05], points[0.95], colours, linewidth=0.2 * width)
    axes.vlines(x, points[0.25], points[0.75], colours, linewidth=width)
    edge = "black" if values.size > len(points) else "none"
    axes.scatter(
        x, points["mean"], max(3 * width, 5), colours, edgecolors=edge, linewidths=0.4, zorder=3
    )


def _shares(axes: Any, feature: Variable, response: Variable, shown: list[int]) -> None:
    shares = pd.crosstab(response.codes, feature.codes, normalize="index").to_numpy()[shown]
    below, kinds = np.zeros(len(shown)), style.shown_levels(feature)[0]
    for k, code in enumerate(kinds):
        name = label((feature.levels or ())[code], 10)
        axes.bar(
            range(len(shown)), shares[:, code], bottom=below, color=style.colour(k), label=name
        )
        below = below + shares[:, code]
    axes.set(ylabel="Share of samples", ylim=(0, 1))
    if len(kinds) <= len(style.COLOURS):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=0.8, borderaxespad=0)


def kaplan_meier(times: Floats, events: Bools) -> tuple[Floats, Floats]:
    """The curve's steps, from time 0 to the last time."""
    distinct, deaths = np.unique(times[events], return_counts=True)
    at_risk = times.size - np.searchsorted(np.sort(times), distinct)
    surviving = np.cumprod(np.append(1.0, 1 - deaths / at_risk))
    return np.array([0, *distinct, times.max()]), np.append(surviving, surviving[-1])


def _thirds(feature: Variable) -> Variable:
    if feature.is_categorical:
        return feature
    thirds = sliced(feature, 3)
    if thirds.is_constant:  # the highest value is that of over two thirds
        thirds = Variable("", 1.0 * (feature.values == feature.values.max()), ("", ""))
    names = ("low", "middle", "high") if len(thirds.levels or ()) == 3 else ("low", "high")
    return Variable(feature.name, thirds.values, names)


def _survival(axes: Any, feature: Variable, times: SurvivalTimes) -> None:
    groups, end = _thirds(feature), times.values.max()
    largest = sorted(np.argsort(-np.bincount(groups.codes), kind="stable")[:4].tolist())
    axes.set(xlim=(-0.05 * end, 1.03 * end), ylim=(0, 1.03), ylabel="Share without the event")
    axes.locator_params(axis="x", nbins=5)
    ticks = [tick for tick in axes.get_xticks() if 0 <= tick <= end]

    def write(text: str, x: float, line: int, **look: Any) -> None:
        place, offset = ("data", "axes fraction"), (0, -28 - 7.5 * line)
        axes.annotate(
            text, (x, 0), offset, place, "offset points", size=6, annotation_clip=False, **look
        )

    write("At risk", -0.12 * end, 0, ha="right")
    for line, (code, colour) in enumerate(
        zip(largest, (BLUE, "#666666", RED, style.GREEN), strict=False), 1
    ):
        own = times.take(groups.codes == code)
        colour = RED if line == len(largest) == 2 else colour
        axes.step(*kaplan_meier(own.values, own.events), where="post", color=colour)
        write(label((groups.levels or ())[code], 8), -0.12 * end, line, ha="right", color=colour)
        for tick in ticks:
            write(f"{(own.values >= tick).sum():,}", tick, line, ha="center", color=colour)
