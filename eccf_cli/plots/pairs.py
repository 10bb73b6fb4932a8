"""The panels of a screen of many responses."""

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.plots import style
from eccf_cli.plots.style import GREY, MOST_POINTS, RED, Axes, label


def heat_map(
    axes: Axes, strengths: Floats, is_hit: Bools, features: list[str], responses: list[str]
) -> None:
    """Draw features × responses of signed −log₁₀ p, with a dot on each hit."""
    edge = float(np.clip(np.nanmax(np.abs(strengths)), 3, 20))
    axes.set_facecolor("#E4E4E4")
    drawn = axes.imshow(strengths, cmap="RdBu_r", vmin=-edge, vmax=edge, aspect="auto")
    axes.figure.colorbar(drawn, ax=axes, label="−log₁₀ p, with its sign", shrink=0.7)
    rows, columns = np.nonzero(is_hit)
    axes.scatter(columns, rows, 7, "white", edgecolors="black", linewidths=0.4)
    axes.set_yticks(range(len(features)), [label(name, 30) for name in features], size=6)
    style.level_ticks(axes, responses)
    axes.set(xlim=(-0.5, len(responses) - 0.5), ylim=(len(features) - 0.5, -0.5))


def blank(axes: Axes) -> None:
    """Draw nothing, for a table with no rows."""
    axes.set_axis_off()


def by_distance(axes: Axes, distances: Floats, p_values: Floats, is_hit: Bools) -> None:
    """Draw the pairs, which come best first. Of very many weak ones, only some are drawn."""
    rows = np.union1d(
        np.arange(min(is_hit.size, 5 * MOST_POINTS)), style.some(is_hit.size, 5 * MOST_POINTS)
    )
    for chosen, colour, name in ((~is_hit, GREY, "others"), (is_hit, RED, "hits")):
        own = rows[chosen[rows]]
        x, y = distances[own] / 1000, -np.log10(p_values[own])
        axes.scatter(x, y, color=colour, **style.dots(min(rows.size, 600)) | {"rasterized": True})
        axes.plot([], [], "o", color=colour, markersize=3, label=f"{name} ({chosen.sum():,})")
    axes.set(xlabel="Distance from the response (kb)", ylabel="−log₁₀ p", ylim=(0, None))
    axes.legend()
