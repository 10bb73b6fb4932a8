"""Sequencing depth by level, from the figures in a run record."""

import numpy as np

from eccf_cli.plots import style
from eccf_cli.plots.style import Axes, Section
from eccf_cli.settings import Depth


def depth_section(depth: Depth, response: str, is_matched: bool) -> Section:
    what = "Reads in a sample" if depth["measure"] == "total" else "Features detected in a sample"
    low, first, median, third, high = np.array(list(depth["percentiles"].values())).T
    places = np.arange(median.size)

    def boxes(axes: Axes) -> None:
        colours = [style.colour(k % 6) for k in places]
        axes.vlines(places, low, high, "black", linewidth=0.6, zorder=0)
        axes.bar(places, third - first, 0.6, first, color=colours, edgecolor="black", linewidth=0.5)
        axes.hlines(median, places - 0.3, places + 0.3, "black", linewidth=1.2)
        style.level_ticks(axes, list(depth["percentiles"]))
        axes.set(xlabel=style.label(response), ylabel=what, ylim=(0, 1.05 * high.max()))
        axes.yaxis.set_major_formatter("{x:,.0f}")
        where = f" in {style.label(depth['subset'])}" if depth["subset"] else ""
        axes.set_title(
            f"Depth{where}: {depth['ratio']:.2f}-fold, {style.chance('p', depth['p_value'])}"
        )

    caption = (
        f"{what}, by {response}{', before depth was matched' * is_matched}. A box spans the "
        "quartiles, and its line the 5th to 95th percentiles. The ratio allows for the design."
    )
    return Section(caption, 2.3, [boxes], (min(places.size, 12) + 1, max(11 - places.size, 0.01)))
