"""Panels about gene sets."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.plots.style import BLUE, RED, Axes, label


def _colours(directions: Sequence[str | None]) -> list[str]:
    return [BLUE if direction == "down" else RED for direction in directions]


def barcodes(
    axes: Axes,
    names: Sequence[str],
    places: Sequence[Floats],
    directions: Sequence[str | None],
    is_signed: bool,
) -> None:
    """`places` has each set's members, as shares of the way up the ranking."""
    axes.eventplot(
        places,
        colors=_colours(directions),
        linelengths=0.7,
        linewidths=0.4,
        lineoffsets=range(len(names)),
    )
    axes.scatter([np.median(each) for each in places], range(len(names)), 12, "black", zorder=3)
    axes.set_yticks(range(len(names)), [label(name, 44) for name in names], size=6)
    axes.set_xticks(
        [0, 0.5, 1],
        ["most down" if is_signed else "weakest", "", "most up" if is_signed else "strongest"],
    )
    axes.set(xlim=(-0.01, 1.01), ylim=(len(names) - 0.4, -0.6), xlabel="Place among all features")


def q_values(axes: Axes, values: Floats, directions: Sequence[str | None], level: float) -> None:
    axes.barh(range(values.size), -np.log10(values), 0.7, color=_colours(directions))
    axes.axvline(-np.log10(level), color="black", linewidth=0.6)
    axes.set(yticks=[], ylim=(values.size - 0.4, -0.6), xlabel="−log₁₀ q")
